"""Where the paper's methods end up: on their defaults, in the two traps, and on a9a."""

import dataclasses

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import jadmm
from jadmm import losses, methods, operators, penalties

from ..shared import datasets, needs_shared, optimised
from .small import BATCH, DEFAULTS, KEY, last, model, output, slow_except, states

EPOCHS = 5000
# What each rate allows after EPOCHS. The other methods converge linearly.
TOLERANCE = {"asvrg": 1e-4, "stoc": 1e-2, "opg": 1e-2}


def assert_near_optimum(name, problem, excess):
    assert excess(output(DEFAULTS[name], problem, EPOCHS)) < TOLERANCE.get(name, 1e-6)


@pytest.mark.parametrize("kind", slow_except(["unit", "binary", "gaussian"], "unit"))
@pytest.mark.parametrize("name", slow_except(DEFAULTS, "asvrg"))
def test_defaults_approach_the_optimum_with_weights_and_an_intercept(name, kind):
    # 70 rows leave the last blocks of SAG and SDCA one row short.
    options = {"weights": np.arange(70.0) % 4, "intercept": True}
    for l2 in (0.0, 0.01):
        small = model(70, kind, l1=0.003, l2=l2)
        assert_near_optimum(name, small.problem(**options), small.excess(**options))


@pytest.mark.slow
@pytest.mark.parametrize("name", DEFAULTS)
def test_defaults_approach_the_optimum_on_three_rows(name):
    small = model(3, loss="huber_hinge", l1=0.1, l2=0.3)
    assert_near_optimum(name, small.problem(), small.excess())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["asvrg", "sag", "sdca"])
def test_defaults_approach_the_optimum_on_sparse_rows(name):
    small = model(70, "binary", loss="squared")
    sparse = dataclasses.replace(small, X=sp.csr_array(small.X))
    assert_near_optimum(name, sparse.problem(), small.excess())


@pytest.mark.slow
def test_the_dual_reset_ends_at_the_wrong_point_without_full_row_rank():
    small, settings = model(), {"batch_size": BATCH, "beta": 0.01, "step_size": 0.15}
    problem, excess = small.problem(), small.excess()
    reset = methods.asvrg_strongly_convex(reset_dual=True, theta=0.8, **settings)
    early, late = (excess(output(reset, problem, epochs)) for epochs in (300, 3000))
    assert late == pytest.approx(early, rel=0.2)
    assert late > 1e-5
    kept = methods.asvrg_strongly_convex(theta=0.8, **settings)
    assert excess(output(kept, problem, 600)) < 1e-7

    # With the edges' weights at zero, A acts as I and the reset is right.
    plain = operators.graph_guided(np.array([[0, 1]] * 4), 5, weights=np.zeros(4))
    problem = jadmm.Problem(problem.loss, problem.penalty, A=plain)
    assert_allclose(output(reset, problem, 600), output(kept, problem, 600), atol=1e-8)


@pytest.mark.slow
def test_gamma_one_fails_as_theta_shrinks():
    small, settings = model(), {"batch_size": BATCH, "beta": 1.0, "step_size": 0.15}
    problem, excess = small.problem(), small.excess()
    errors = [excess(s.x) for s in states(methods.asvrg(gamma=1.0, **settings), problem, 200)]
    assert errors[-1] > 100 * min(errors)
    assert excess(output(methods.asvrg(**settings), problem, 200)) < min(errors)


@pytest.mark.slow
def test_run_resumes_exactly_and_a_far_too_large_step_is_not_converged():
    problem = model(loss="squared").problem()

    def run(init, step_size=0.02):
        method = methods.svrg(batch_size=BATCH, step_size=step_size, beta=1e-3)
        return jadmm.run(problem, method, epochs=3, key=KEY, init=init), method

    start = jadmm.run(problem, methods.svrg(batch_size=BATCH), epochs=0)
    halfway, method = run(start)
    assert_allclose(run(halfway)[0].x, last(method, problem, 6).x, atol=1e-14)
    for step_size in (3.0, 1e3, 1e30):
        assert not run(start, step_size)[0].converged


@pytest.mark.slow
def test_solve_reports_a_far_too_large_step():
    problem = model(loss="squared").problem()
    for step_size in (30.0, 1e3):
        method = methods.asvrg(batch_size=BATCH, step_size=step_size, beta=1e-3)
        with pytest.warns(jadmm.ConvergenceWarning):
            assert not jadmm.solve(problem, method).converged
    assert jadmm.solve(problem, methods.asvrg(batch_size=BATCH, step_size=0.02, beta=0.1)).converged


@needs_shared
def test_algorithm_2_on_a9a_is_ten_times_closer_than_svrg():
    reference = datasets()
    (X, labels), edges = reference.load("a9a"), reference.edges("a9a")
    wanted = {"data": "a9a", "graph": "given", "loss": "logistic", "l1": 1e-5, "l2": 0.0}
    (case,) = (case for case in reference.cases() if wanted.items() <= case.items())
    A = operators.graph_guided(edges, X.shape[1])
    problem = jadmm.Problem(losses.logistic(X, labels), penalties.l1(1e-5), A=A)
    matrix = reference.operator(edges, X.shape[1])

    def gaps(method):
        xs = [state.x for state in states(method, problem, 100, optimised(method.epoch))]
        values = [
            reference.objective(xs[k], X, labels, matrix, "logistic", 1e-5, 0) for k in (9, 29, 99)
        ]
        return np.array(values) / case["optimum"] - 1

    accelerated = gaps(methods.asvrg(batch_size=20, beta=1e-4))
    # The figures after 10, 30 and 100 epochs of an independent implementation.
    assert_allclose(accelerated, [1.8e-3, 1.5e-4, 5.4e-6], rtol=0.3)
    assert gaps(methods.svrg(batch_size=20, beta=1e-4))[-1] > 10 * accelerated[-1]

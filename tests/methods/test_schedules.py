"""Steps and betas that differ by epoch, by column and by row."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jadmm
from jadmm import losses, methods, penalties

from . import transcriptions
from .small import (
    BATCH,
    KEY,
    A,
    D,
    N,
    assert_follows,
    assert_resumes,
    last,
    model,
    output,
    slow_except,
)

RNG = np.random.default_rng(2)
STEPS, BETAS = RNG.uniform(0.02, 0.2, (4, D)), RNG.uniform(0.05, 1, (4, len(A)))
THETAS = np.array([0.9, 0.5, 0.7, 0.3])


def by_epoch(table):
    return lambda epoch: jnp.asarray(table)[epoch]


def follows(name, tables, **given):
    """Checks the method on schedules that read the `tables`, but for the settings `given`."""
    schedules = {setting: by_epoch(table) for setting, table in tables.items()}
    method = getattr(methods, name)(batch_size=BATCH, **schedules | given)
    readers = {setting: table.__getitem__ for setting, table in tables.items()}
    assert_follows(method, model().problem(), transcriptions.rescaled(name, model(), **readers))
    return method


def test_schedules_of_arrays_give_algorithm_2_on_a_rescaled_problem_and_resume():
    assert_resumes(follows("asvrg", {"step_size": STEPS, "beta": BETAS}), model().problem())


def test_schedules_of_scalars_give_algorithm_1():
    tables = {"step_size": STEPS[:, 0], "beta": BETAS[:, 0], "theta": THETAS}
    follows("asvrg_strongly_convex", tables)


def test_svrg_takes_a_warm_up_and_an_array():
    tables = {"step_size": 1e-300 + 0.05 * np.arange(4), "beta": BETAS[[0] * 4]}
    follows("svrg", tables, step_size=optax.linear_schedule(0, 0.2, 4), beta=BETAS[0])


def test_an_intercept_keeps_its_default_step():
    # From x = 0, one step on all rows moves each entry by its step times the gradient.
    small = model(loss="squared")
    loss = losses.squared(small.X, small.labels + 2, intercept=True)
    method = methods.svrg(batch_size=N, inner_steps=1, step_size=STEPS[0], gamma=1.0)
    steps = np.append(STEPS[0], 1 / (2.5 * ((small.X**2).sum(axis=1).max() + 1)))
    descent = np.c_[small.X, np.ones(N)].T @ (small.labels + 2) / N
    assert_allclose(last(method, jadmm.Problem(loss, penalties.l1(0.1)), 1).x, steps * descent)


@pytest.mark.parametrize(
    "general", slow_except([False, True], False), ids=["y = A x", "a general B"]
)
def test_the_optimum_stays_under_penalties_that_couple_rows(general):
    small, (x, b, y) = model(), (cp.Variable(size) for size in (D, (), len(A)))
    B = -np.eye(len(A)) + general * 0.3 * np.eye(len(A), k=1)
    penalty = penalties.blocks(
        (penalties.group_lasso(0.1, [0, 1, 0, 1]), 4),
        (penalties.nuclear(0.1, (2, 2)), 4),
        (penalties.l1(0.1), 1),
    )
    h = cp.norm(y[0:4:2]) + cp.norm(y[1:4:2]) + cp.normNuc(cp.reshape(y[4:8], (2, 2), "C"))
    f = cp.sum_squares(small.X @ x + b - small.labels) / (2 * N)
    reference = cp.Problem(cp.Minimize(f + 0.1 * (h + cp.abs(y[8]))), [A @ x + B @ y == 0])
    reference.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)

    loss = losses.squared(small.X, small.labels, intercept=True)
    problem = jadmm.Problem(loss, penalty, A, B if general else None)
    # Beta never settles, so a dual that kept an earlier epoch's scale would leave the optimum.
    method = methods.asvrg_strongly_convex(
        batch_size=BATCH, step_size=STEPS[0] / 4, beta=lambda epoch: by_epoch(BETAS)(epoch % 4)
    )
    assert_allclose(output(method, problem, 300), np.append(x.value, b.value), atol=2e-5)


def test_the_history_has_each_epochs_derivative_in_the_schedules_and_shows_a_bad_value():
    small = model()

    def outcome(tables):
        method = methods.asvrg(batch_size=BATCH, **jax.tree.map(by_epoch, tables))
        solution = jadmm.run(small.problem(), method, epochs=4, key=KEY, check=False)
        return solution.history.objective, (solution.history.objective, solution.status)

    def transcribed(tables):
        readers = {setting: table.__getitem__ for setting, table in tables.items()}
        epochs = itertools.islice(transcriptions.rescaled("asvrg", small, **readers), 4)
        return np.array([small.value(x) + small.l1 * np.abs(A @ x).sum() for x, *_ in epochs])

    fit = jax.jit(jax.jacrev(outcome, has_aux=True))
    # Learning starts from equal values, where the norm of the rescaled A is a repeated eigenvalue.
    tied = {"step_size": 0 * STEPS + 0.1, "beta": 0 * BETAS + 0.3, "theta": THETAS}
    distinct = tied | {"step_size": STEPS, "beta": BETAS}
    for tables, history in ((distinct, transcribed), (tied, lambda tables: fit(tables)[1][0])):
        jacobians, (values, _) = fit(tables)
        assert_allclose(values, history(tables), rtol=1e-12)
        for name, table in tables.items():
            direction = table * np.random.default_rng(0).normal(size=table.shape)
            slopes = np.tensordot(jacobians[name], direction, table.ndim)
            assert np.abs(slopes).min() > 1e-5
            for h in (1e-8, -1e-8):
                moved = history(tables | {name: table + h * direction})
                assert_allclose((moved - history(tables)) / h, slopes, rtol=2e-3)
    for name, table in tied.items():
        wrong = table.copy()
        wrong[2] *= -1
        assert fit(tied | {name: wrong})[1][1] == jadmm.Status.DIVERGED


@pytest.mark.parametrize("make", [methods.asvrg, methods.svrg])
def test_float64_settings_leave_a_float32_problem_in_float32(make):
    small = model()
    loss = losses.logistic(small.X.astype(np.float32), small.labels, intercept=True)
    problem = jadmm.Problem(loss, penalties.group_lasso(0.1, np.arange(len(A)) // 3), A=A)
    method = make(step_size=by_epoch(STEPS), beta=BETAS[0])
    state = jax.eval_shape(lambda: method.epoch(problem, method.init(problem)))
    assert all(leaf.dtype != np.float64 for leaf in jax.tree.leaves(state))

"""Which method runs, what `explain` says of it, and the two methods asked for by name."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import jadmm
from jadmm import losses, methods, operators, penalties

from ..oracle import assert_solves, random_case

L1, rng = penalties.l1(0.1), np.random.default_rng(0)


def logistic(n, d, density=None):
    X = np.ones((n, d)) if density is None else sp.random_array((n, d), density=density, rng=rng)
    return losses.logistic(X, np.arange(n) % 2)


def signal(d, **options):
    return losses.squared(operators.identity(d), np.ones(d), **options)


def test_the_method_its_hessian_and_its_wrappers():
    def told(loss, A=None):
        found = jadmm.explain(jadmm.Problem(loss, L1, A))
        return found.method, found.rule, found.hessian, *found.wrappers

    newton, asvrg, chain = "prox_newton", "preconditioned_asvrg", operators.differences(3000)
    gram, dense = "the Gram matrix, formed once", "exact, as a dense matrix"
    sparse, rows = "exact, as a sparse matrix", "exact, as a diagonal plus the rows of X"
    sampled = "a dense matrix from a sample of the rows"
    nystrom = "a diagonal plus a few leading directions"
    assert told(losses.squared(np.ones((5000, 3)), np.ones(5000))) == (newton, "gram", gram)
    assert told(logistic(1000, 20)) == (newton, "dense", dense)
    assert told(logistic(5000, 20)) == (asvrg, "sampled", sampled)
    assert told(logistic(2**19, 2)) == (asvrg, "tall", sampled)
    assert told(signal(3000), chain) == (newton, "sparse", sparse)
    assert told(logistic(50, 3000), chain) == (newton, "rows", rows)
    assert told(logistic(3000, 3000, 0.03), chain) == (asvrg, "wide", nystrom)
    assert told(logistic(3000, 3000, 0.03)) == (newton, "dense", dense, "working set")  # in cache
    assert told(logistic(5000, 3000, 0.03)) == (asvrg, "sampled", dense, "working set")
    assert told(logistic(80, 600, 0.1)) == (newton, "rows", rows)
    hinge = losses.hinge(np.ones((100, 3000)), np.arange(100) % 2)
    assert told(hinge) == (newton, "dense", dense, "working set", "smoothing")


def test_the_printed_reasons_are_those_of_the_problem():
    plain = str(jadmm.explain(jadmm.Problem(logistic(5000, 20), L1)))
    assert "Reason: Few columns, and many rows: 5,000 x 20." in plain
    assert "Hessian: a dense matrix from a sample" in plain and "Wrappers: none" in plain
    assert "kink" not in plain and "holds columns at zero" not in plain
    hinge = losses.hinge(np.ones((100, 3000)), np.arange(100) % 2)
    wrapped = str(jadmm.explain(jadmm.Problem(hinge, L1)))
    assert "The loss has a kink" in wrapped and "of the 3,000" in wrapped


def test_explain_compiles_nothing(caplog):
    problem = jadmm.Problem(signal(900), L1, operators.grid((30, 30)))
    with jax.log_compiles():
        assert "nested dissection" in str(jadmm.explain(problem))
    assert not caplog.records
    with pytest.raises(TypeError, match="problem must be a"):
        jadmm.explain(problem.loss)


def test_advice():
    def advice(loss, A=None):
        return " ".join(jadmm.explain(jadmm.Problem(loss, L1, A)).advice)

    edges, image = np.c_[np.arange(870), np.arange(30, 900)], signal(900)
    assert advice(logistic(100, 20)) == advice(image, operators.graph(edges, 900)) == ""
    assert "nearly full" in advice(logistic(100, 20, 0.9))
    assert "nearly all zeros" in advice(losses.squared(np.eye(100), np.ones(100)))
    assert "without entries" in advice(
        signal(3000), operators.from_function(jax.numpy.cumsum, (3000, 3000))
    )
    assert "Without the intercept" in advice(
        signal(900, intercept=True), operators.differences(900)
    )

    def traced(edges):
        assert "traced" in advice(image, operators.graph(edges, 900))

    jax.eval_shape(traced, edges)


@pytest.mark.parametrize(
    ("method", "case"),
    [
        (methods.prox_newton(), random_case(n=1500)),
        pytest.param(
            methods.preconditioned_asvrg(), random_case("squared"), marks=pytest.mark.slow
        ),
        (methods.preconditioned_asvrg(), random_case("hinge")),
    ],
    ids=["newton on many rows", "asvrg on few", "asvrg smoothed"],
)
def test_either_method_takes_the_problem_of_the_other(method, case):
    def solved(seed):
        return jadmm.solve(case.problem(), method, key=jax.random.key(seed), polish=False)

    first, second = assert_solves(case, solved(0)), solved(1)
    assert (first.x != second.x).any() == (case.loss == "squared")  # only that one draws batches


def test_prox_newton_says_why_it_cannot_take_a_problem():
    problem = jadmm.Problem(logistic(3000, 5000, 0.02), L1, operators.differences(5000))
    with pytest.raises(ValueError, match=r"exact Hessian.*over 4096 columns"):
        jadmm.solve(problem, methods.prox_newton())


def test_the_default_still_answers_to_each_hook():
    problem, method = random_case().problem(), methods.auto()
    prepared, state = method.prepare(problem), jax.eval_shape(method.init, problem)
    assert method.shortcut(problem) is None and method.lanes_at_once(problem) > 1
    state = jax.eval_shape(method.advance, prepared, state)
    assert jax.eval_shape(method.report, prepared, state).point.x.shape == state.x.shape
    assert {"auto.beta", "auto.care"} <= set(method.warm_start(method.save(state)))

"""Wide problems whose answers are sparse, and the way back when they are not."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import jadmm
from jadmm.methods._base import advance, begin

from ..oracle import Case, assert_solves

N, D = 400, 1300
rng = np.random.default_rng(0)
X = sp.random_array((N, D), density=0.02, random_state=rng, data_sampler=rng.standard_normal)
X = X.toarray()
SIGNAL = X[:, :20].sum(axis=1) + 0.3 * rng.normal(size=N)
LASSO = Case(X, SIGNAL, "squared", operator="identity", sparse=True, intercept=True)
MODELS = {
    "lasso": LASSO,
    "groups": LASSO.but(penalty="group", groups=np.arange(D) // 5),
    "graph": LASSO.but(
        operator="graph_guided", edges=np.c_[: D - 1, 1:D], loss="logistic", targets=np.sign(SIGNAL)
    ),
}
advance_once = jax.jit(advance)


@pytest.mark.parametrize(
    "name", ["lasso", *(pytest.param(name, marks=pytest.mark.slow) for name in ("groups", "graph"))]
)
def test_sparse_and_dense_answers(name):
    case = MODELS[name]
    assert jadmm.methods.auto().shortcut(case.problem()) is not None
    sparse = case.but(strength=6e-3 if name == "groups" else 4e-3)
    few = assert_solves(sparse)
    assert 0 < np.count_nonzero(few.y[-D:]) < 250 and few.epochs < 30
    assert jadmm.solve(sparse.problem(), init=few).epochs <= 2
    many = assert_solves(case.but(strength=1e-4, l2=1e-2))
    assert np.count_nonzero(many.y[-D:]) > 400


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lasso", "graph"])
def test_an_epoch_reads_only_a_narrow_set_while_few_columns_are_needed(name):
    case = MODELS[name]
    method = jadmm.methods.auto().shortcut(case.problem())
    narrow, wide = method.sizes

    def epoch_after_the_optimum(case):
        start = jadmm.solve(case.problem())
        problem = method.prepare(case.problem())
        state = begin(method, problem, jax.random.key(0), start.state)
        return np.count_nonzero(start.y[-D:]), advance_once(method, problem, state)

    strengths = {"lasso": (8e-3, 2.5e-3), "graph": (4e-3, 1.6e-3)}[name]
    (few, cheap), (many, dear) = (epoch_after_the_optimum(case.but(strength=s)) for s in strengths)
    assert 0 < few < narrow / 2 and narrow < many < wide
    assert np.count_nonzero(cheap.move) <= narrow + 1 < np.count_nonzero(dear.move)
    assert (cheap.passes - 2) / (dear.passes - 2) == pytest.approx(narrow / wide)


@pytest.mark.slow
def test_a_path_on_dense_columns_that_outgrows_the_set():
    case = LASSO.but(
        X=rng.normal(size=(170, 2100)) + 50, targets=rng.normal(size=170), sparse=False, l2=0.3
    )
    strengths = np.geomspace(0.3, 1e-3, 3)
    fits = jadmm.sweep(case.problem(), strengths)
    assert np.count_nonzero(fits.y[0]) < 100 and np.count_nonzero(fits.y[-1]) > 400
    for k, strength in enumerate(strengths):
        own = case.but(strength=strength)
        lane = jax.tree.map(lambda leaf, k=k: leaf[k], fits)
        assert_solves(own, lane, own.but(X=own.X - 50).optimum().objective)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["squared", "quantile"])
def test_under_jit_one_search_takes_both_stages_as_python_does(loss):
    case = LASSO.but(loss=loss, l2=1e-2)
    fit = jax.jit(lambda strength: jadmm.solve(case.but(strength=strength).problem()))
    for strength, overflows in ((4e-3, False), (1e-4, True)):
        own = case.but(strength=strength)
        found = assert_solves(own, fit(strength))
        assert (np.count_nonzero(found.y) > 320) == overflows and found.polished
        assert abs(found.epochs - jadmm.solve(own.problem()).epochs) <= 2


@pytest.mark.slow
def test_lanes_that_end_in_different_stages_each_get_their_derivative():
    case, strengths = LASSO.but(l2=1e-2), np.array([4e-3, 1e-4])

    def size(strength):
        return (jadmm.solve(case.but(strength=strength).problem(), tol=1e-10).x ** 2).sum()

    def swept(strengths):
        return (jadmm.sweep(case.problem(), strengths, tol=1e-10, chunk_size=2).x ** 2).sum()

    def expected(strength):
        """On the pattern, x moves by -H^-1 signs."""
        x = case.but(strength=strength).optimum().x
        active = np.abs(x) > 1e-6
        Z = X[:, active] - X[:, active].mean(axis=0)
        H = Z.T @ Z / N + case.l2 * np.eye(active.sum())
        return -2 * x[active] @ np.linalg.solve(H, np.sign(x[active]))

    for slopes in (jax.vmap(jax.grad(size)), jax.grad(swept)):
        np.testing.assert_allclose(jax.jit(slopes)(strengths), [*map(expected, strengths)], 2e-3)


@pytest.mark.slow
def test_a_few_rows_on_a_network_without_factors():
    own, n, d = np.random.default_rng(1), 12, 4000
    X, edges = own.normal(size=(n, d)), own.integers(0, d, (3 * d, 2))
    case = Case(X, X[:, :5].sum(axis=1), "squared", edges=edges, strength=0.1, intercept=True)
    problem = case.problem()
    assert problem.structure is None and problem.bandwidth == 0
    assert jadmm.methods.auto().shortcut(problem).sizes == (32 * n,)
    found = assert_solves(case)
    assert 0 < np.count_nonzero(found.y[-d:]) < 300 and found.epochs < 30


@pytest.mark.slow
def test_the_derivative():
    def size(strength):
        return (jadmm.solve(LASSO.but(strength=strength).problem(), tol=1e-10).x ** 2).sum()

    above, below = ((LASSO.but(strength=4e-3 + h).optimum().x ** 2).sum() for h in (1e-6, -1e-6))
    np.testing.assert_allclose(jax.jit(jax.grad(size))(4e-3), (above - below) / 2e-6, rtol=1e-3)

"""A large sparse X, whose working set has no capacity."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import jadmm
from jadmm._data import as_rows
from jadmm._data.chosen import ChosenColumns
from jadmm._drivers.arguments import checked_job, solving
from jadmm.methods.default.growing_set import GrowingSet

from ..oracle import Case, assert_solves
from ..random_problems.draws import cases
from ..random_problems.structures import Structure

N, D = 900, 1300
rng = np.random.default_rng(0)
X = rng.normal(size=(N, D)) * (rng.random((N, D)) < 0.02)
X[:, :12] = rng.normal(size=(N, 12))
SIGNAL = X[:, 8:60].sum(axis=1) + 0.3 * rng.normal(size=N)
LASSO = Case(X, SIGNAL, "squared", operator="identity", sparse=True, intercept=True, strength=6e-3)
# So many rows that the dense Hessian is not the first choice.
TALL = LASSO.but(copies=np.tile(np.arange(N), 4), weighted=False)


@jax.jit
def products(rows, chosen, x, r):
    part = ChosenColumns.of(rows, chosen)
    batch = part.take(np.arange(5), distinct=True)
    simple = part.matvec(x), part.rmatvec(r), part.squares_matvec(x), part.squares_rmatvec(r)
    return part.share, *simple, batch.matvec(x), part.gram(r)


@pytest.mark.parametrize("share", [0, 0.02, 0.4, 0.9])
def test_products_with_the_chosen_columns_cost_what_their_entries_do(share):
    M = np.random.default_rng(1).normal(size=(2000, 200))
    M[np.abs(M) < 1] = 0
    chosen, x, r = rng.random(200) < share, rng.normal(size=200), rng.normal(size=2000)
    cost, *found = products(as_rows(sp.csr_array(M), "X"), chosen, x, r)
    M = M * chosen
    expected = M @ x, r @ M, M**2 @ x, r @ M**2, M[:5] @ x, (M.T * r) @ M
    for own, value in zip(found, expected, strict=True):
        np.testing.assert_allclose(own, value, atol=1e-9)
    assert cost == pytest.approx(min(2 * chosen.mean(), 1), abs=0.02)


def stages(case):
    options = solving(10, True, False)
    return checked_job(case.problem(), jadmm.methods.auto(), None, None, None, options).stages()


def test_one_search_serves_a_plain_penalty_and_a_smooth_loss():
    assert [type(stage) for stage in stages(LASSO)] == [GrowingSet]
    assert "grows" in str(jadmm.explain(LASSO.problem()))
    groups = LASSO.but(penalty="group", groups=np.arange(D) // 5)
    for other in (groups, LASSO.but(loss="quantile"), LASSO.but(sparse=False, X=np.tile(X, 2))):
        assert GrowingSet not in map(type, stages(other))


def test_the_set_grows_with_the_answer_and_holds_the_unpenalised_columns():
    each = TALL.but(strength=np.full(D, 6e-3))
    few = assert_solves(each)
    assert 0 < np.count_nonzero(few.y) < 100 and few.polished
    assert jadmm.solve(each.problem(), init=few).epochs <= 1
    many = assert_solves(each.but(strength=each.strength / 12))
    assert np.count_nonzero(many.y) > 450 and many.epochs < 20
    free = assert_solves(each.but(strength=each.strength * (np.arange(D) >= 400)))
    assert free.y[:400].all() and free.epochs < 20


@pytest.mark.slow
@pytest.mark.parametrize("copies", [1, 4])
def test_on_a_graph_the_method_after_the_set_reads_only_the_needed_columns(copies):
    own = np.random.default_rng(2)
    M = own.normal(size=(N, D)) * (own.random((N, D)) < 0.03)
    targets = M[:, :350].sum(axis=1) + 0.3 * own.normal(size=N)
    case = LASSO.but(X=M, targets=targets, operator="graph_guided", edges=np.c_[: D - 1, 1:D])
    case = case.but(copies=np.tile(np.arange(N), copies), weighted=False, strength=1.2e-2)
    _, last = stages(case)
    assert last.screens and last.hurries == (copies == 4)
    found = assert_solves(case)
    assert 300 < np.count_nonzero(found.y[-D:]) < 500 and found.polished
    assert np.diff(found.history.passes[: found.epochs])[-1] < 1 + 0.9 * 32 / (1 + last.hurries)


@pytest.mark.slow
@pytest.mark.parametrize("unpenalised", [0, 400])
def test_the_proof_on_a_few_columns_is_true_and_tight(unpenalised):
    case = TALL.but(strength=2e-3 * (np.arange(D) >= unpenalised))
    optimum = case.optimum().objective
    for tol in (1e-3, 1e-5, 1e-7):
        found = jadmm.solve(case.problem(), tol=tol, polish=False)
        excess = case.objective(found.x, found.intercept) / optimum - 1
        assert found.converged and excess - 1e-10 <= found.gap <= 100 * excess + 1e-8


@pytest.mark.slow
def test_few_ill_conditioned_columns_get_their_exact_hessian():
    mixed = X.copy()
    mixed[:, :12] = X[:, :12] * np.geomspace(1, 1e-4, 12) @ np.linalg.qr(X[:12, :12])[0]
    strength = 6e-3 * (np.arange(D) >= 12)
    assert assert_solves(TALL.but(X=mixed, strength=strength)).epochs < 35


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 5])
def test_columns_that_find_no_room_stay_where_the_line_search_left_them(seed):
    (case,) = cases(Structure.named("growing_set-huber_hinge-l1-identity-intercept-float64"), seed)
    found = assert_solves(case)
    assert found.history.objective[: found.epochs].max() < case.objective(np.zeros(1280), 0.0)


@pytest.mark.slow
def test_a_block_of_strengths_without_an_intercept():
    case, strengths = LASSO.but(intercept=False), np.array([1e-2, 5e-4])
    fits = jadmm.sweep(case.problem(), strengths, chunk_size=2, polish=False)
    assert np.count_nonzero(fits.y[0]) < 100 and np.count_nonzero(fits.y[1]) > 400
    for k, strength in enumerate(strengths):
        assert_solves(case.but(strength=strength), fits[k])


@pytest.mark.slow
@pytest.mark.parametrize("operator", ["identity", "graph_guided"])
def test_a_block_keeps_a_tall_and_fairly_full_X_sparse_for_its_set(operator):
    own, strengths = np.random.default_rng(3), np.array([2e-2, 1e-2])
    M = own.normal(size=(340, D)) * (own.random((340, D)) < 0.04)
    case = TALL.but(X=M, targets=M[:, :60].sum(axis=1), copies=np.tile(np.arange(340), 4))
    case = case.but(operator=operator, edges=np.c_[: D - 1, 1:D])
    assert stages(case)[-1].reads_columns
    fits = jadmm.sweep(case.problem(), strengths, chunk_size=2, polish=False)
    for k, strength in enumerate(strengths):
        assert_solves(case.but(strength=strength), fits[k])


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["cox", "hinge", "logistic"])
@pytest.mark.parametrize("operator", ["identity", "graph_guided"])
def test_every_kind_of_loss_has_a_traced_block_and_its_derivative(loss, operator):
    own, n = np.random.default_rng(4), 1500
    M, labels = sp.random_array((n, D), density=0.04, random_state=own), own.random(n) < 0.5
    f = getattr(jadmm.losses, loss)(M, *[own.random(n)] * (loss == "cox"), labels)
    A = jadmm.operators.graph_guided(np.c_[: D - 1, 1:D], D) if operator != "identity" else None
    problem = jadmm.Problem(f, jadmm.penalties.l1(1.0), A)
    slopes = jax.grad(lambda strengths: jadmm.sweep(problem, strengths, chunk_size=2).x.sum())
    assert jax.eval_shape(slopes, np.ones(3)).shape == (3,)


@pytest.mark.slow
def test_the_derivative_in_the_strength():
    def size(strength):
        return (jadmm.solve(LASSO.but(strength=strength).problem(), tol=1e-10).x ** 2).sum()

    # On the pattern, x moves by -H^-1 signs.
    x = LASSO.but(strength=1e-3).optimum().x
    active = np.abs(x) > 1e-6
    Z = X[:, active] - X[:, active].mean(axis=0)
    expected = -2 * x[active] @ np.linalg.solve(Z.T @ Z / N, np.sign(x[active]))
    np.testing.assert_allclose(jax.jit(jax.grad(size))(1e-3), expected, rtol=1e-3)

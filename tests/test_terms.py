import pickle

import cvxpy as cp
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jadmm
from jadmm import Problem, losses, operators, penalties
from jadmm._drivers.lanes import Lanes

N, D = 40, 6
rng = np.random.default_rng(0)
X = rng.normal(size=(N, D))
TARGETS = X @ [1, 1, 1, 0, 0, -2] + rng.normal(size=N)
EDGES = np.array([(0, 1), (1, 2), (0, 2), (3, 4), (2, 3)])
G = np.eye(D)[EDGES[:, 0]] - np.eye(D)[EDGES[:, 1]]
GROUPS = np.repeat(np.arange(3), 2)
LOSS, L1 = losses.squared(X, TARGETS), penalties.l1(1.0)


def make(lasso=0.05, fused=0.1):
    graph = operators.graph(EDGES, D)
    return Problem.from_terms(LOSS, lasso=penalties.l1(lasso), fused=(penalties.l1(fused), graph))


def optimum(penalty):
    x = cp.Variable(D)
    objective = cp.sum_squares(X @ x - TARGETS) / (2 * N) + penalty(x)
    cp.Problem(cp.Minimize(objective)).solve(cp.SCS, eps=1e-11)
    return x.value


def fused_optimum(lasso, fused):
    return optimum(lambda x: lasso * cp.norm1(x) + fused * cp.norm1(G @ x))


def assert_same(found, expected):
    found = found.replace(terms=None)
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    jax.tree.map(np.testing.assert_array_equal, found, expected)


def test_terms_give_the_problem_that_one_builds_by_hand():
    """So they reach the same solvers: a chain's, and the working set."""
    chain, graph = operators.differences(D), operators.graph(EDGES, D)
    assert_same(Problem.from_terms(LOSS, fused=(L1, chain)), Problem(LOSS, L1, chain))
    assert_same(Problem.from_terms(LOSS, lasso=L1), Problem(LOSS, L1))
    by_hand = Problem(
        LOSS, penalties.l1(np.repeat([1.0, 0.5], [5, D])), operators.graph_guided(EDGES, D)
    )
    assert_same(Problem.from_terms(LOSS, fused=(L1, graph), lasso=penalties.l1(0.5)), by_hand)
    first, second = ((L1, operators.graph(edges, D)) for edges in (EDGES[:2], EDGES[2:]))
    assert_same(Problem.from_terms(LOSS, a=first, b=second, lasso=penalties.l1(0.5)), by_hand)


def test_grids_by_name_have_their_axes_in_the_order_of_the_dict():
    grids = {"fused": [0.02, 0.3], "lasso": [0.1, 0.5, 0.01]}
    fits = jadmm.sweep(make(), grids, tol=1e-10, chunk_size=2)
    assert fits.x.shape == (2, 3, D)
    for i, j in np.ndindex(2, 3):
        expected = fused_optimum(grids["lasso"][j], grids["fused"][i])
        np.testing.assert_allclose(fits.x[i, j], expected, atol=1e-5)
    y, dual = make().split(fits.y), make().split(fits.dual)
    assert list(y) == ["lasso", "fused"]
    np.testing.assert_allclose(y["fused"], fits.x @ G.T, atol=1e-5)
    np.testing.assert_allclose(np.abs(dual["lasso"]).max(axis=-1), [grids["lasso"]] * 2, rtol=1e-5)


@pytest.mark.slow
def test_unlike_penalties_relative_values_and_a_term_that_keeps_its_strength():
    own = np.array([1.0, 2.0, 0.5])
    problem = Problem.from_terms(
        LOSS, fused=(penalties.l1(0.1), G), groups=penalties.group_lasso(own, GROUPS)
    )
    fits = jadmm.sweep(problem, {"groups": [0.2]}, relative=True, tol=1e-10)

    def penalty(x):
        norms = cp.hstack([cp.norm2(x[k == GROUPS]) for k in range(3)])
        return 0.1 * cp.norm1(G @ x) + 0.2 * own @ norms

    np.testing.assert_allclose(fits.x[0], optimum(penalty), atol=1e-5)


@pytest.mark.slow
def test_gradients_reach_each_term():
    def size(lasso, fused):
        return jadmm.sweep(make(lasso=lasso), {"fused": fused[None]}, tol=1e-10).x[0] @ np.arange(D)

    at, step = np.array([0.05, 0.1]), 1e-4
    changes = [fused_optimum(*(at + h)) - fused_optimum(*(at - h)) for h in step * np.eye(2)]
    expected = np.array(changes) @ np.arange(D) / (2 * step)
    np.testing.assert_allclose(jax.jit(jax.grad(size, (0, 1)))(*at), expected, rtol=1e-4)


@pytest.mark.slow
def test_no_penalty_and_no_strengths():
    weights, targets = rng.uniform(size=(2, N)), rng.normal(size=(3, N))
    fits = jadmm.sweep(Problem(LOSS), weights=weights, targets=targets, tol=1e-10)
    assert fits.x.shape == (2, 3, D)
    for root, found in zip(np.sqrt(weights), fits.x, strict=True):
        expected = np.linalg.lstsq(root[:, None] * X, root[:, None] * targets.T)[0]
        np.testing.assert_allclose(found, expected.T, atol=1e-5)
    assert_same(Problem.from_terms(LOSS), Problem(LOSS))


def least_lasso(fused):
    """The least strength that makes x zero, beside a graph term of this strength."""
    u, v = cp.Variable(D), cp.Variable(len(G))
    holds = [u + G.T @ v == X.T @ TARGETS / N, cp.abs(v) <= fused]
    return cp.Problem(cp.Minimize(cp.norm_inf(u)), holds).solve(cp.CLARABEL)


@pytest.mark.parametrize("fused", [0.0, 0.1, 5.0])
def test_the_grid_of_one_term_starts_at_the_least_strength_that_makes_it_zero(fused):
    problem = Problem.from_terms(LOSS, lasso=(L1, np.eye(D)), fused=(penalties.l1(fused), G))
    grid = jadmm.strength_grid(problem, 2, term="lasso")
    assert 1 <= grid[0] / least_lasso(fused) <= 1.1


def test_a_term_that_the_others_hold_at_zero_gets_the_grid_without_them():
    """A strong lasso makes x zero, so no strength on the first term is needed."""
    problem = Problem.from_terms(LOSS, lasso=(L1, np.eye(D)), fused=(L1, np.eye(D)[:5]))
    problem = problem.with_strengths({"fused": 0.0, "lasso": 100.0})
    last = X[:, 5] * (X[:, 5] @ TARGETS) / (X[:, 5] @ X[:, 5])
    least = np.abs(X[:, :5].T @ (TARGETS - last)).max() / N
    assert 1 <= jadmm.strength_grid(problem, 2, term="fused")[0] / least <= 1.1


@given(st.permutations(range(4)), st.permutations(range(3)), st.permutations(range(2)))
def test_lanes_go_from_the_strongest_through_neighbours(a, b, c):
    ranks = [np.array(own, float) for own in (b, a, c)]
    order = np.asarray(Lanes(None, tuple(ranks), None, ("b", "a", "c"), False).order())
    assert sorted(order) == list(range(24))
    way = np.column_stack(
        [own[k] for own, k in zip(ranks, np.unravel_index(order, (3, 4, 2)), strict=True)]
    )
    assert way[0].tolist() == [2, 3, 1] and (np.abs(np.diff(way, axis=0)).sum(axis=1) == 1).all()


def test_terms_survive_a_pickle_and_new_strengths_keep_the_structure():
    problem = pickle.loads(pickle.dumps(make())).with_strengths({"fused": np.arange(5)})
    assert problem.penalty.strength.tolist() == [0.05] * D + [0, 1, 2, 3, 4]
    assert jax.tree.structure(problem) == jax.tree.structure(make())


def test_replacing_a_term_whose_strengths_differ_warns():
    grids = {"fused": [0.02, 0.3], "lasso": [0.1, 0.5, 0.01]}  # as above, for the same program
    with pytest.warns(UserWarning, match="relative=True"):
        fits = jadmm.sweep(make(lasso=np.arange(D)), grids, tol=1e-10, chunk_size=2)
    np.testing.assert_allclose(fits.x[0, 0], fused_optimum(0.1, 0.02), atol=1e-5)


BOXED = Problem.from_terms(LOSS, lasso=L1, limits=penalties.box(0, 1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Problem.from_terms(X, a=L1), "loss must come from"),
        (lambda: Problem.from_terms(LOSS, a=0.1), "term 'a' must be a penalty"),
        (lambda: Problem.from_terms(LOSS, a=(G, L1)), "term 'a' must be a penalty"),
        (lambda: Problem.from_terms(LOSS, a=L1, b=(L1, G.T)), "term 'b' must have 6 columns"),
        (lambda: Problem.from_terms(LOSS, a=(L1, np.nan * G)), "term 'a' must be finite"),
        (lambda: make(fused=np.ones(D)), r"term 'fused'.*shape \(5,\)"),
        (lambda: make().split(np.ones(D)), "last axis has 11 entries"),
        (lambda: Problem(LOSS, L1).split(np.ones(D)), "split needs named terms"),
        (lambda: make().with_strengths({"lasso": -1}), "term 'lasso'.*non-negative"),
        (lambda: jadmm.sweep(make(), {"laso": [1]}), r"no term 'laso'.*\['lasso', 'fused'\]"),
        (lambda: jadmm.sweep(make(), {"lasso": 1.0}), r"term 'lasso'.*shape \(S,\)"),
        (lambda: jadmm.sweep(make(), {"fused": [-1]}), "term 'fused'.*non-negative"),
        (lambda: jadmm.sweep(make(), {"fused": np.ones((2, D))}), r"term 'fused'.*\(5,\)"),
        (lambda: jadmm.sweep(BOXED, {"limits": [1]}), "term 'limits'.*no strength"),
        (lambda: jadmm.sweep(Problem(LOSS, L1), {"a": [1]}), "Problem.from_terms"),
        (lambda: jadmm.sweep(Problem(LOSS), [1.0]), "has no penalty"),
        (lambda: jadmm.sweep(make()), "needs strengths, targets or weights"),
        (lambda: jadmm.strength_grid(Problem(LOSS)), "has no penalty"),
        (lambda: jadmm.strength_grid(make(), term="laso"), "no term 'laso'"),
        (lambda: jadmm.strength_grid(BOXED, term="limits"), "term 'limits'.*no strength"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()

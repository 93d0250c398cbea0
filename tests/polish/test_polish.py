"""The verified pattern, beside Clarabel's, closed forms, and the derivative on it."""

import itertools
import pickle

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jadmm
from jadmm import losses, methods, operators, penalties
from jadmm._verify.polish.snapping import snapped

from ..oracle import Case, D, assert_solves, random_case

CASE = random_case()


def assert_polished(case, solution=None, atol=1e-6):
    """x and the zeros of y are Clarabel's, and x has those zeros exactly."""
    exact = case.optimum(precise=True)
    solution = assert_solves(case, solution, exact.objective)
    assert solution.polished
    assert_allclose(solution.x, exact.x, atol=atol)
    assert_array_equal(solution.y == 0, np.abs(exact.y) < atol)
    assert_array_equal(case.matrix() @ np.asarray(solution.x) == 0, solution.y == 0)
    return solution


@pytest.mark.parametrize("strength", [0.002, 0.02, 0.06, 1.0])
def test_zeros_and_fused_cycles(strength):
    assert_polished(CASE.but(strength=strength))


@pytest.mark.parametrize(
    "case",
    [
        CASE.but(
            penalty="sparse_group", operator="identity", groups=np.arange(D) // 2, strength=0.08
        ),
        random_case("hinge", l2=0.05, intercept=True),
    ],
    ids=["sparse groups", "rows on a kink"],
)
def test_other_patterns(case):
    assert 0 < np.count_nonzero(assert_polished(case, atol=1e-5).y) < case.matrix().shape[0]


@pytest.mark.slow
def test_a_published_method_is_polished_too():
    assert_polished(CASE, jadmm.solve(CASE.problem(), methods.svrg()))


@pytest.mark.slow
def test_rare_levels_of_a_factor_on_sampled_rows():
    edges, rng = np.array(list(itertools.combinations(range(8), 2))), np.random.default_rng(1)
    shares = np.geomspace(1, 3e-3, 8)
    levels = rng.choice(8, 20_000, p=shares / shares.sum())
    counts = rng.poisson(0.1 * np.exp(rng.normal(0, 0.2, 8)[levels]))
    loss = losses.poisson(np.eye(8)[levels], counts)
    problem = jadmm.Problem(loss, penalties.l1(2e-5), operators.graph(edges, 8))
    assert jadmm.explain(problem).method == "preconditioned_asvrg"
    solution, rows = jadmm.solve(problem), np.bincount(levels)
    means = np.bincount(levels, counts) / rows
    merged = Case(
        np.eye(8), means, "poisson", weights=rows, strength=2e-5, edges=edges, operator="graph"
    )
    exact = merged.optimum(precise=True)
    assert solution.polished and 1 < len(np.unique(solution.x)) < 8
    # The peer leaves about 1e-6 between the rarest levels, far below any real difference.
    fused = np.abs(exact.y) < 1e-4
    assert np.abs(exact.y[~fused]).min() > 1e-2
    assert merged.objective(np.asarray(solution.x), 0) <= merged.objective(exact.x, 0) + 1e-14
    assert_array_equal(solution.x[edges[:, 0]] == solution.x[edges[:, 1]], fused)


def test_without_the_polish_the_proof_is_the_same_and_the_claim_is_not_made():
    plain, polished = (jadmm.solve(CASE.problem(), polish=flag) for flag in (False, True))
    assert plain.converged and not plain.polished and "polished=False" in repr(plain)
    assert polished.objective <= plain.objective and "polished=True" in repr(polished)


def test_a_point_that_is_far_off_is_not_called_polished():
    separable = CASE.but(targets=np.sign(CASE.X[:, 0]), strength=0.0)
    with pytest.warns(jadmm.ConvergenceWarning):
        assert not jadmm.solve(separable.problem()).polished


def test_a_solution_that_was_stored_without_the_field_is_not_polished():
    solution = jadmm.solve(CASE.problem())
    old = object.__new__(jadmm.Solution)
    old.__setstate__({k: v for k, v in solution.__getstate__().items() if k != "polished"})
    assert not old.polished and pickle.loads(pickle.dumps(solution)).polished
    assert jax.tree.structure(old) == jax.tree.structure(solution)


@pytest.mark.parametrize("dtype", [pytest.param(np.float64, marks=pytest.mark.slow), np.float32])
def test_the_derivative_at_a_vertex_of_a_linear_programme(dtype):
    """Row 0 is fitted exactly and x[1] is held at 0, so x[0] = targets[0] / X[0, 0]."""
    X, targets = dtype([[1.25, 1.0], [-0.5, 2.0], [-0.1, 0.5]]), dtype([1.5, -1.0, 0.1])

    def total(targets):
        problem = jadmm.Problem(losses.quantile(X, targets), penalties.box(0, np.inf))
        return jadmm.solve(problem).x.sum()

    assert_allclose(jax.jit(jax.grad(total))(targets), [0.8, 0, 0], atol=1e-4)


@pytest.mark.slow
def test_first_and_second_derivatives_at_and_beside_a_kink():
    # f = |x - t|^2 / 4 with l2 = 0.5, so x is t shrunk by 2 strength, and halved.
    def size(strength):
        loss = losses.squared(np.eye(2), [3.0, 1.0], l2=0.5)
        return (jadmm.solve(jadmm.Problem(loss, penalties.l1(strength))).x ** 2).sum()

    both = jax.jit(lambda s: jax.jvp(jax.grad(size), (s,), (1.0,)))
    assert_allclose(both(0.25), [-3, 4], rtol=1e-8)
    slope, curvature = both(0.5)  # the second entry is just leaving
    assert slope == pytest.approx(-2) and 2 - 1e-6 <= curvature <= 4 + 1e-6


snap = jax.jit(snapped)


@given(seed=st.integers(0, 2**32 - 1), kind=st.sampled_from([np.asarray, sp.csr_array]))
def test_snapping_is_the_projection_on_the_held_rows(seed, kind):
    rng, d = np.random.default_rng(seed), 12
    A = np.zeros((14, d))
    for row in A[:12]:  # differences and sums
        row[rng.choice(d, 2, replace=False)] = rng.uniform(0.5, 2) * rng.choice([-1, 1], 2)
    A[12:, :2] = np.diag([2.0, -1.0])
    held, x, weights = rng.random(14) < 0.5, rng.normal(size=d), rng.uniform(0.1, 10, d)
    operator = jadmm.Problem(losses.squared(np.eye(d), x), penalties.l1(1.0), kind(A)).A
    found, scaled = (
        np.asarray(snap(operator, x, held, np.zeros(14), weights)),
        A[held] / weights**0.5,
    )
    assert_allclose(found, x - np.linalg.pinv(scaled) @ A[held] @ x / weights**0.5, atol=1e-12)
    assert not (A[held] * found).sum(axis=1).any()

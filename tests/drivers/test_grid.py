import cvxpy as cp
import jax
import numpy as np
import pytest

import jadmm
from jadmm import losses, operators, penalties

N, D = 50, 12
rng = np.random.default_rng(0)
X = rng.normal(size=(N, D)) + 0.5
TARGETS = X @ np.repeat([2.0, 0.0, -1.0], 4) + rng.normal(size=N) + 3
EDGES = [(j, k) for j in range(D) for k in (j + 1, j + 3) if k < D]
GROUPS = np.repeat(np.arange(3), 5)
OVERLAP = np.concatenate([np.arange(5), np.arange(3, 8), np.arange(7, 12)])


def by_group(u):
    return cp.max(cp.hstack([cp.norm2(u[group == GROUPS]) for group in range(3)]))


def spectral(u):
    return cp.sigma_max(cp.reshape(u, (3, 4), order="C"))


# Each kind gives a penalty, its operator and its dual norm.
KINDS = {
    "guided": lambda: (penalties.l1(1.0), operators.graph_guided(EDGES, D), cp.norm_inf),
    "differences": lambda: (penalties.l1(1.0), operators.differences(D, 2), cp.norm_inf),
    "grid": lambda: (penalties.l1(1.0), operators.grid((3, 4)), cp.norm_inf),
    "groups": lambda: (penalties.group_lasso(1.0, GROUPS), operators.select(OVERLAP, D), by_group),
    "nuclear": lambda: (penalties.nuclear(1.0, (3, 4)), operators.identity(D), spectral),
}


def least_strength(operator, dual_norm, intercept):
    A = np.column_stack([operator @ column for column in np.eye(D)])
    x, offset, u = cp.Variable(D), cp.Variable(), cp.Variable(len(A))
    residuals = X @ x + intercept * offset - TARGETS
    cp.Problem(cp.Minimize(cp.sum_squares(residuals)), [A @ x == 0]).solve(cp.CLARABEL)
    # The projection removes the solver's rounding, which would leave no feasible multiplier.
    gradient = np.linalg.pinv(A) @ A @ X.T @ residuals.value / N
    return cp.Problem(cp.Minimize(dual_norm(u)), [A.T @ u == -gradient]).solve(cp.CLARABEL)


@pytest.mark.parametrize(
    ("kind", "intercept", "dtype"),
    [
        pytest.param("guided", True, np.float32, marks=pytest.mark.slow),
        pytest.param("differences", False, np.float32, marks=pytest.mark.slow),
        ("grid", True, np.float64),
        pytest.param("groups", False, np.float64, marks=pytest.mark.slow),
        pytest.param("nuclear", True, np.float64, marks=pytest.mark.slow),
    ],
)
def test_first_strength_is_nearly_the_least_that_makes_y_zero(kind, intercept, dtype):
    penalty, A, dual_norm = KINDS[kind]()
    loss = losses.squared(X.astype(dtype), TARGETS.astype(dtype), intercept=intercept)
    problem = jadmm.Problem(loss, penalty, A)
    strengths = jadmm.strength_grid(problem, 3, ratio=0.25)
    assert strengths.dtype == dtype
    np.testing.assert_allclose(strengths / strengths[0], [1, 0.5, 0.25], rtol=1e-6)
    assert 1 <= strengths[0] / least_strength(A, dual_norm, intercept) <= 1.2
    y = jadmm.sweep(problem, strengths).y
    assert not y[0].any() and y[1].any()


@pytest.mark.slow
def test_the_grid_under_jit():
    penalty, A, dual_norm = KINDS["grid"]()
    problem = jadmm.Problem(losses.squared(X, TARGETS, intercept=True), penalty, A)
    assert 1 <= jax.jit(jadmm.strength_grid)(problem)[0] / least_strength(A, dual_norm, True) <= 1.2


def test_targets_that_need_no_strength_still_get_a_grid():
    loss = losses.squared(X, np.zeros(N), intercept=True)
    strengths = jadmm.strength_grid(jadmm.Problem(loss, *KINDS["grid"]()[:2]), 3)
    assert (np.diff(strengths) < 0).all() and strengths[-1] > 0


@pytest.mark.parametrize(
    ("penalty", "options", "message"),
    [
        (penalties.box(0, 1), {}, "no strength"),
        (penalties.l1(1), {"count": 0}, "count must be at least 1"),
        (penalties.l1(1), {"ratio": 2}, "ratio must be below 1"),
        (penalties.l1(1), {"ratio": 0}, "ratio must be finite and positive"),
    ],
)
def test_bad_arguments(penalty, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jadmm.strength_grid(jadmm.Problem(losses.squared(X, TARGETS), penalty), **options)

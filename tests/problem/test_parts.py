"""The penalties and operators for images and groups, and a user's own, through the solver."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jadmm
from jadmm import losses, operators, penalties

from ..marks import slow_except
from ..own_parts import ElasticNet, Lasso, NonNegative, Pairs, Ring, SparseRing

rng = np.random.default_rng(0)
D = 12
X = rng.normal(size=(40, D))
TARGETS = X @ np.repeat([1.0, 0.0, -1.0], 4) + 0.3 * rng.normal(size=40)
GROUPS, POSITIONS = np.arange(D) // 3, np.cumsum(rng.uniform(0.2, 2, D))
MASK = np.arange(16).reshape(4, 4) % 5 > 0


def columns(y, count):
    return cp.sum(cp.norm(cp.reshape(y, (count, y.size // count), "C"), axis=0))


def rows(y, width):
    return cp.sum(cp.norm(cp.reshape(y, (y.size // width, width), "C"), axis=1))


# The penalty from its strength, A, and CVXPY's penalty at strength 1 with its constraints.
CASES = {
    "bounded l1": (
        lambda s: penalties.l1(s, lower=0, upper=0.9),
        None,
        lambda y: (cp.norm1(y), [y >= 0, y <= 0.9]),
    ),
    "sparse group": (
        lambda s: penalties.sparse_group(s, GROUPS, 0.3),
        None,
        lambda y: (0.3 * cp.norm1(y) + 0.7 * rows(y, 3), []),
    ),
    "total variation": (
        lambda s: penalties.isotropic(s, 2),
        lambda: operators.gradient((4, 4), MASK),
        lambda y: (columns(y, 2), []),
    ),
    "convex trend": (
        lambda s: penalties.l1(s, lower=0),
        lambda: operators.differences(D, 2, POSITIONS),
        lambda y: (cp.norm1(y), [y >= 0]),
    ),
    "own lasso": (Lasso, lambda: Ring(D), lambda y: (cp.norm1(y), [])),
    "own groups": (Pairs, lambda: SparseRing(D), lambda y: (rows(y, 2), [])),
    "own elastic net": (ElasticNet, None, lambda y: (cp.norm1(y) + cp.sum_squares(y) / 2, [])),
    "own cone": (
        lambda s: NonNegative(),
        lambda: operators.differences(D),
        lambda y: (0, [y >= 0]),
    ),
}


def problem(kind, strength=0.1, dtype=float):
    penalty, A, _ = CASES[kind]
    loss = losses.squared(X.astype(dtype), TARGETS.astype(dtype))
    return jadmm.Problem(loss, penalty(strength), A and A())


def optimum(kind, strength=0.1):
    x, (_, A, model) = cp.Variable(D), CASES[kind]
    h, bounds = model(np.asarray(A().to_dense()) @ x if A else x)
    objective = cp.sum_squares(X @ x - TARGETS) / (2 * len(X)) + strength * h
    tight = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
    return cp.Problem(cp.Minimize(objective), bounds).solve("CLARABEL", **tight), x.value


@pytest.mark.parametrize("kind", slow_except(CASES, "sparse group", "total variation"))
def test_the_optimum_is_reached_with_a_true_bound(kind):
    for strength in (0.003, 0.1, 1.0):
        solution, best = jadmm.solve(problem(kind, strength)), optimum(kind, strength)[0]
        assert solution.converged and solution.objective == pytest.approx(best, rel=1e-6)
        assert solution.objective - best <= solution.gap * solution.objective + 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("kind", CASES)
def test_certify_bounds_the_gap_tightly(kind):
    solution, best = jadmm.solve(problem(kind, 1.0)), optimum(kind, 1.0)[0]
    assert solution.objective - best - 1e-9 <= jadmm.certify(problem(kind, 1.0), solution) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["sparse group", "own groups"])
def test_float32(kind):
    solution = jadmm.solve(problem(kind, dtype=np.float32))
    assert solution.converged and solution.x.dtype == np.float32
    assert solution.objective == pytest.approx(optimum(kind)[0], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["bounded l1", "own elastic net"])
def test_a_grid_begins_where_y_turns_zero(kind):
    strengths = jadmm.strength_grid(problem(kind), 2, ratio=0.9)
    slopes = X.T @ TARGETS / len(X)
    least = slopes.max() if kind == "bounded l1" else np.abs(slopes).max()
    assert least <= strengths[0] < 1.03 * least
    path = jadmm.sweep(problem(kind), strengths)
    assert path.y.any(axis=1).tolist() == [False, True]
    assert path.objective[1] == pytest.approx(optimum(kind, float(strengths[1]))[0], rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["total variation", "own groups"])
def test_the_derivative_in_the_strength(kind):
    w = np.arange(D) % 5 - 1.0
    slope = jax.grad(lambda strength: jadmm.solve(problem(kind, strength), tol=1e-10).x @ w)(0.1)
    difference = (optimum(kind, 0.101)[1] - optimum(kind, 0.099)[1]) @ w / 0.002
    assert slope == pytest.approx(difference, rel=1e-3)


def deblurring(side):
    frequency = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side)[None, :])
    response = np.exp(-20 * frequency**2)

    def blur(x):
        return jnp.fft.irfft2(response * jnp.fft.rfft2(x.reshape(side, side))).ravel()

    blurred = np.random.default_rng(0).normal(size=side**2)
    loss = losses.squared(operators.from_function(blur, (side**2, side**2)), blurred)
    return jadmm.Problem(
        loss, penalties.isotropic(0.1 / side**2, 2), operators.gradient((side, side))
    )


@pytest.mark.slow
def test_deblurring_takes_the_memory_of_a_few_dozen_images():
    memory = jax.jit(jadmm.solve).lower(deblurring(512)).compile().memory_analysis()
    assert memory.temp_size_in_bytes + memory.argument_size_in_bytes < 84 * 512**2 * 8


@pytest.mark.slow
def test_an_X_without_entries_gets_the_same_optimum_and_a_proof():
    side, n = 48, 48**2
    shift = sp.eye_array(n, k=1) + sp.eye_array(n, k=1 - n)
    blur = operators.from_function(lambda x: (2 * x + jnp.roll(x, -1)) / 3, (n, n))
    image = np.kron(rng.normal(size=(4, 4)), np.ones((12, 12))).ravel() + rng.normal(size=n) / 4
    step, same = (
        sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side)),
        sp.eye_array(side),
    )
    x, edges = cp.Variable(n), sp.vstack([sp.kron(step, same), sp.kron(same, step)])
    fit = cp.sum_squares((2 * x + shift @ x) / 3 - image) / 2
    best = cp.Problem(cp.Minimize(fit + 0.2 * cp.norm1(edges @ x))).solve("CLARABEL") / n
    assert not blur.has_entries
    loss = losses.squared(blur, image)
    found = jadmm.solve(
        jadmm.Problem(loss, penalties.l1(0.2 / n), operators.grid((side, side))), tol=1e-5
    )
    assert found.converged and -1e-7 < found.objective / best - 1 <= found.gap + 1e-7

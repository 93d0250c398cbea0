"""Signals, images and graphs, on which K is exact: few epochs, proofs and derivatives."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse as sp

import jadmm
from jadmm import Status, losses, operators, penalties

N, SIDE = 600, 24
EPOCHS = 40


def walk(n):
    return 7 + np.cumsum(0.1 * np.random.default_rng(0).normal(size=n))


def least(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(solver="CLARABEL")
    assert problem.status == "optimal"
    return problem.value


def assert_proven(problem, optimum):
    found = jadmm.solve(problem, max_epochs=EPOCHS)
    assert found.converged and abs(found.objective / optimum - 1) < 2e-6
    return found


def sparse(A):
    return sp.csr_array(np.asarray(A.to_dense()))


@pytest.mark.parametrize("strength", [1e-3, 1.0, 1e4])
def test_total_variation_on_a_chain_with_holes_takes_two_epochs_at_most(strength):
    weights, b, x = np.random.default_rng(1).integers(0, 3, N), walk(N), cp.Variable(N)
    optimum = least(weights @ cp.square(x - b) / 2 + strength * cp.tv(x)) / weights.sum()
    loss = losses.squared(sp.eye_array(N), b, weights=weights)
    problem = jadmm.Problem(loss, penalties.l1(strength / weights.sum()), operators.differences(N))
    assert assert_proven(problem, optimum).epochs <= 2


@pytest.mark.slow
@pytest.mark.parametrize(("lower", "upper"), [(-np.inf, 0), (0, np.inf), (-1e-3, 2e-3)])
def test_bounds_on_second_differences(lower, upper):
    b, x = walk(N), cp.Variable(N)
    bends = cp.diff(x, 2)
    bounds = [bends >= lower] * (lower > -np.inf) + [bends <= upper] * (upper < np.inf)
    loss, A = losses.squared(sp.eye_array(N), b), operators.differences(N, 2)
    optimum = least(cp.sum_squares(x - b) / 2, bounds) / N
    assert_proven(jadmm.Problem(loss, penalties.box(lower, upper), A), optimum)


@pytest.mark.slow
def test_a_cubic_trend_that_rounding_keeps_from_a_proof_stalls_early_with_the_right_x():
    n = 20_000
    t, b = np.linspace(-1, 1, n), walk(n)
    cubic = np.polynomial.Legendre.fit(t, b, 3)(t)
    dual = b - cubic
    for _ in range(4):
        dual = np.cumsum(dual)[:-1]
    loss, penalty = losses.squared(sp.eye_array(n), b), penalties.l1(1.1 * abs(dual).max() / n)
    with pytest.warns(jadmm.ConvergenceWarning):
        found = jadmm.solve(jadmm.Problem(loss, penalty, operators.differences(n, 4)))
    assert found.status == Status.STALLED and found.epochs <= EPOCHS and not found.y.any()
    np.testing.assert_allclose(found.x, cubic, atol=1e-4)


@pytest.mark.slow
def test_non_negative_deconvolution():
    rng, lags, x = np.random.default_rng(0), np.arange(-6, 7), cp.Variable(N, nonneg=True)
    X = sp.diags_array(list(np.exp(-(lags**2) / 8)), offsets=lags, shape=(N, N), format="csr")
    b = X @ ((rng.random(N) < 0.1) * rng.exponential(size=N)) + 0.01 * rng.normal(size=N)
    optimum = least(cp.sum_squares(X @ x - b) / 2 + 0.02 * cp.sum(x)) / N
    assert_proven(jadmm.Problem(losses.squared(X, b), penalties.l1(0.02 / N, lower=0)), optimum)


def image():
    rows, columns = np.mgrid[:SIDE, :SIDE] / SIDE
    noise = 0.05 * np.random.default_rng(0).normal(size=rows.shape)
    return ((np.hypot(rows - 0.4, columns - 0.5) < 0.3) + 0.5 * rows + noise).ravel()


@pytest.mark.parametrize("strength", [0.005, 0.2])
def test_isotropic_inpainting(strength):
    seen, A = np.random.default_rng(1).random(SIDE**2) < 0.2, operators.gradient((SIDE, SIDE))
    X, b, x = sp.eye_array(SIDE**2, format="csr")[seen], image()[seen], cp.Variable(SIDE**2)
    lengths = cp.norm(cp.reshape(sparse(A) @ x, (2, SIDE**2), order="C"), axis=0)
    optimum = least(cp.sum_squares(X @ x - b) / 2 + strength * cp.sum(lengths)) / len(b)
    penalty = penalties.isotropic(strength / len(b), 2)
    assert_proven(jadmm.Problem(losses.squared(X, b), penalty, A), optimum)


@pytest.mark.slow
def test_few_spectra_fused_along_a_chain_in_a_sweep():
    rng, n, d = np.random.default_rng(0), 20, 300
    X = 3 + np.cumsum(rng.normal(size=(n, d)), axis=1) / 10
    b = X[:, 100:130].sum(axis=1) + rng.normal(size=n)
    A = operators.graph_guided(np.c_[np.arange(d - 1), np.arange(1, d)], d)
    problem = jadmm.Problem(losses.squared(X, b, intercept=True), penalties.l1(1.0), A)
    found = jadmm.sweep(problem, [1.0, 0.1, 1e-3], max_epochs=EPOCHS)
    assert found.converged.all()
    for strength, objective in zip([1.0, 0.1, 1e-3], found.objective, strict=True):
        x = cp.Variable(d)
        f = cp.sum_squares(X @ x + cp.Variable() - b) / (2 * n)
        optimum = least(f + strength * cp.norm1(sparse(A) @ x))
        assert objective == pytest.approx(optimum, rel=2e-6)


PATHS = {
    "signs": lambda: (operators.differences(SIDE**2), penalties.l1),
    "riccati": lambda: (operators.differences(SIDE**2, 2), penalties.l1),
    "fronts": lambda: (operators.gradient((SIDE, SIDE)), lambda s: penalties.isotropic(s, 2)),
}


@pytest.mark.parametrize(
    "path", ["signs", *(pytest.param(p, marks=pytest.mark.slow) for p in ("riccati", "fronts"))]
)
def test_the_gradient_of_a_short_run_is_that_of_its_output(path):
    (A, penalty), rng = PATHS[path](), np.random.default_rng(0)
    X, probe = sp.eye_array(SIDE**2), rng.normal(size=SIDE**2)

    def output(t):
        loss = losses.squared(X, image() + t * probe, weights=1 + (0.1 + t) * probe**2)
        problem = jadmm.Problem(loss, penalty((0.11 + t) / SIDE**2), A)
        return probe @ jadmm.run(problem, epochs=2, check=False).x

    both = jax.jit(jax.value_and_grad(output))
    slope = (float(both(1e-7)[0]) - float(both(-1e-7)[0])) / 2e-7
    assert float(both(0.0)[1]) == pytest.approx(slope, rel=1e-4)


@pytest.mark.slow
def test_the_derivative_of_an_optimum_on_a_grid_averages_over_fused_regions():
    A, probe = operators.grid((SIDE, SIDE)), np.random.default_rng(0).normal(size=SIDE**2)

    def output(b):
        problem = jadmm.Problem(losses.squared(sp.eye_array(SIDE**2), b), penalties.l1(2e-4), A)
        found = jadmm.solve(problem, tol=1e-11)
        return probe @ found.x, found.y

    gradient, y = jax.jit(jax.grad(output, has_aux=True))(image())
    fused = sparse(A)[np.asarray(y) == 0]
    regions = sp.csgraph.connected_components(fused.T @ fused)[1]
    expected = (np.bincount(regions, probe) / np.bincount(regions))[regions]
    np.testing.assert_allclose(gradient, expected, atol=1e-5)


@pytest.mark.slow
def test_large_fused_regions_on_linearised_rows():
    side, rng = 100, np.random.default_rng(0)
    cells, signal = rng.permutation(side**2).reshape(side, side), rng.normal(size=side**2)
    edges = np.vstack([np.c_[c[1:].ravel(), c[:-1].ravel()] for c in (cells, cells.T)])
    signal[cells[:, : side // 2]] += 1
    loss = losses.squared(sp.eye_array(side**2, format="csr"), signal)

    @jax.jit
    def solve(edges):  # traced edges have no factors
        A = operators.graph(edges, side**2)
        return jadmm.solve(jadmm.Problem(loss, penalties.l1(1 / side**2), A), max_epochs=60)

    x, found = cp.Variable(side**2), solve(edges)
    objective = cp.sum_squares(x - signal) / 2 + cp.norm1(x[edges[:, 0]] - x[edges[:, 1]])
    least = cp.Problem(cp.Minimize(objective)).solve("CLARABEL")
    x.value = np.asarray(found.x)
    assert found.converged and objective.value <= least * (1 + 1e-6)

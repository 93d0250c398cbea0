"""An accelerator's recurrences, run on this device, beside NumPy or an optimality condition."""

import jax
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jadmm
from jadmm import losses, operators, penalties
from jadmm._base import device
from jadmm._linalg import banded, chain
from jadmm._verify.polish.snapping import snapped

from ..marks import slow_except
from .programs import longest_scan

seeds = st.integers(0, 2**32 - 1)


def accelerated(function):
    """The compiled function, with an accelerator's choices."""
    compiled = jax.jit(function)

    def call(*args):
        with device.targeting(device.GPU):
            return compiled(*args)

    return call


def riccati_solve(h, beta, v, r, gaps=None):
    return chain.riccati_solver(h, beta, gaps)(v, r)


def band_solve(bands, least, vector):
    return banded.band_solver(bands, least)(vector)


riccati, band = accelerated(riccati_solve), accelerated(band_solve)
signs_of = accelerated(chain.total_variation_signs)


@pytest.mark.parametrize("order", slow_except([1, 2, 3, 4], 1, 2))
@given(seed=seeds)
def test_riccati_recursion(order, seed):
    rng, D = np.random.default_rng(seed), np.diff(np.eye(30), order, axis=0)
    h = np.where(rng.random(30) < 0.3, 1e-3, rng.exponential(size=30))
    beta = 10 ** rng.uniform(-3, 3, len(D)) * (rng.random(len(D)) < 0.8)
    v, r = rng.normal(size=30), rng.normal(size=len(D))
    expected = np.linalg.solve(np.diag(h) + D.T @ (beta[:, None] * D), v + D.T @ r)
    x, Dx = riccati(h, beta, v, r)
    assert_allclose(np.r_[x, Dx], np.r_[expected, D @ expected], atol=1e-7 * abs(expected).max())


@pytest.mark.slow
@given(seed=seeds)
def test_riccati_recursion_at_uneven_positions(seed):
    rng = np.random.default_rng(seed)
    A = operators.differences(30, 3, positions=np.cumsum(rng.uniform(0.3, 3, 30)))
    D, beta, v = np.asarray(A.to_dense()), 10 ** rng.uniform(-2, 3, 27), rng.normal(size=30)
    expected = np.linalg.solve(np.eye(30) + D.T @ (beta[:, None] * D), v)
    x, Dx = riccati(np.ones(30), beta, v, 0 * beta, A.gaps)
    assert_allclose(np.r_[x, Dx], np.r_[expected, D @ expected], atol=1e-9)


@pytest.mark.slow
def test_riccati_recursion_holds_a_beta_past_all_digits():
    t = np.linspace(-1, 1, 5000)
    v = np.random.default_rng(0).normal(size=len(t)) + np.exp(t)
    x, _ = riccati(np.ones_like(t), np.full(len(t) - 4, 1e40), v, np.zeros(len(t) - 4))
    assert_allclose(x, np.polynomial.Legendre.fit(t, v, 3)(t), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2])
def test_the_gradient_of_a_riccati_solve(order):
    rng, D = np.random.default_rng(0), np.diff(np.eye(30), order, axis=0)
    h, beta = rng.exponential(size=30), rng.exponential(size=len(D))
    v, w = rng.normal(size=(2, 30))
    x, adjoint = np.linalg.solve(np.diag(h) + D.T @ (beta[:, None] * D), np.c_[v, w]).T
    gradient = jax.grad(lambda *given: w @ riccati_solve(*given, 0 * beta)[0], (0, 1, 2))
    expected = np.r_[-adjoint * x, -(D @ adjoint) * (D @ x), adjoint]
    assert_allclose(np.concatenate(accelerated(gradient)(h, beta, v)), expected, atol=1e-10)


@given(seed=seeds, scale=st.sampled_from([1e-3, 0.3, 3.0, 1e3]))
def test_total_variation_signs_meet_the_optimality_conditions(seed, scale):
    rng = np.random.default_rng(seed)
    h, v = rng.exponential(size=40) + 1e-6, rng.normal(size=40)
    strengths = scale * rng.exponential(size=39) * (rng.random(39) < 0.9)
    signs = np.asarray(signs_of(h, v, strengths))
    runs, pulls = np.cumsum(np.r_[0, signs != 0]), np.diff(np.r_[0, signs * strengths, 0])
    x = (np.bincount(runs, v + pulls) / np.bincount(runs, h))[runs]
    assert (np.sign(np.diff(x)) == signs).all()
    assert (abs(np.cumsum(h * x - v)[:-1]) <= strengths + 1e-8).all()


def random_bands(width, d):
    bands = np.random.default_rng(0).normal(size=(width + 1, d))
    bands[0] = 1 + 2 * abs(bands[1:]).max(initial=0) * width
    return bands * (np.arange(d) >= np.arange(width + 1)[:, None])


def solved_by_scipy(bands, vector):
    lower = [np.roll(row, -k) for k, row in enumerate(bands)]
    return scipy.linalg.solveh_banded(lower, vector, lower=True)


@pytest.mark.parametrize("shape", slow_except([(1, 2), (1, 64), (2, 37), (3, 4), (4, 70)], (2, 37)))
def test_cyclic_reduction(shape):
    bands, vector = random_bands(*shape), np.sin(np.arange(shape[1]))
    found = band(bands, np.ones_like(vector), vector)
    assert_allclose(found, solved_by_scipy(bands, vector), atol=1e-12)


@pytest.mark.slow
def test_the_gradient_of_cyclic_reduction():
    bands, (v, w) = random_bands(2, 37), np.random.default_rng(1).normal(size=(2, 37))
    x, adjoint = solved_by_scipy(bands, v), solved_by_scipy(bands, w)
    pairs = [adjoint * np.roll(x, k) + (k > 0) * x * np.roll(adjoint, k) for k in range(3)]
    found = accelerated(jax.grad(lambda bands: w @ band_solve(bands, np.ones(37), v)))(bands)
    assert_allclose(found, -np.array(pairs) * (bands != 0), atol=1e-12)


def test_snapping_along_a_chain():
    A, held = operators.differences(6), np.array([1, 0, 1, 1, 0], bool)
    found = accelerated(snapped)(A, np.arange(6.0), held, np.zeros(5), np.ones(6))
    assert_array_equal(found, [0, 0, 2, 2, 2, 5])


def signal(kind, n):
    loss = losses.squared(operators.identity(n), np.sin(np.arange(n) / 50))
    A = operators.differences(n, 1 + (kind == "trend"))
    A = operators.stack(A, operators.identity(n)) if kind == "band" else A
    return jadmm.Problem(loss, penalties.l1(1 / n), A)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["chain", "trend", "band"])
def test_no_loop_of_a_solve_or_its_derivative_goes_over_the_points(kind):
    problem = signal(kind, 5000)
    gradient = jax.grad(lambda strength: jadmm.solve(problem.with_strengths(strength)).x[0])
    assert longest_scan(gradient, 1e-3, platform="cpu") >= 4999
    assert longest_scan(gradient, 1e-3, platform="cuda") < 100


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["chain", "trend", "band"])
def test_both_ways_agree_in_type_inside_shard_map_and_lower(kind):
    mesh, problem = jax.make_mesh((1,), ("lanes",)), signal(kind, 5000)

    @jax.shard_map(mesh=mesh, in_specs=jax.P("lanes"), out_specs=jax.P("lanes"))
    def fit(strengths):
        return jadmm.solve(problem.with_strengths(strengths[0])).x

    strengths = jax.device_put(np.ones(1), jax.NamedSharding(mesh, jax.P("lanes")))
    program = jax.jit(fit).trace(strengths).lower(lowering_platforms=("cuda",))
    assert "lapack" not in program.as_text()


@pytest.mark.slow
def test_the_gradient_of_a_chain_in_its_strength():
    b = np.repeat([0.0, 3, -2, 1], 20) + np.sin(np.arange(80)) / 10

    def half_square(strength):
        loss = losses.squared(operators.identity(80), b)
        problem = jadmm.Problem(loss, penalties.l1(strength / 80), operators.differences(80))
        return (jadmm.solve(problem).x ** 2).sum() / 2

    # The optimum has four runs, which the strength moves by D^T sign(D x) / 20.
    levels = b.reshape(4, 20).mean(axis=1) - 2.0 * np.array([-1, 2, -2, 1]) / 20
    assert_allclose(accelerated(jax.grad(half_square))(2.0), -abs(np.diff(levels)).sum(), rtol=1e-6)

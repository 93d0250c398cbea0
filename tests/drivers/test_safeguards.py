"""No false claim under rounding, and never a worse answer than the solver already had."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from scipy import optimize, special

import jadmm
from jadmm import losses, methods, penalties

from ..oracle import Case, assert_solves, random_case

pytestmark = pytest.mark.filterwarnings("ignore::jadmm.ConvergenceWarning")
CASE = random_case()


@pytest.mark.slow
@pytest.mark.parametrize("large", ["intercept", "offset"])
def test_rounding_at_a_kink_is_charged_to_first_order(large):
    claims = 0
    for seed in range(12):
        case = random_case("quantile", seed, operator="identity", level=0.9)
        level, rng = 10.0 ** (2 + seed % 4), np.random.default_rng(seed)
        shift = np.float32(level * (rng.uniform(1, 2, len(case.X)) if large == "offset" else 1))
        X, targets = np.float32(case.X), np.float32(case.targets + shift)
        own = {"offset": shift} if large == "offset" else {"intercept": True}
        found = jadmm.solve(case.but(X=X, targets=targets, **own).problem())
        exact = case.but(
            X=np.float64(X), targets=np.float64(targets) - shift, intercept=large != "offset"
        )
        intercept = float(found.intercept) - (level if large == "intercept" else 0)
        excess = exact.objective(found.x, intercept) / exact.optimum().objective - 1
        assert excess <= found.gap + 1e-7, seed
        claims += bool(found.converged)
    assert claims >= (12 if large == "offset" else 6)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["quantile", "huber", "poisson"])
def test_a_chain_with_missing_samples(loss):
    for seed in range(4):
        rng, d = np.random.default_rng(seed), 300
        levels = np.repeat(rng.normal(size=6), d // 6)
        targets = (
            rng.poisson(1e3 * np.exp(levels))
            if loss == "poisson"
            else levels + rng.standard_t(3, d)
        )
        options = {"weights": 1.0 * (rng.random(d) > 0.4), "delta": 0.3, "design": "identity"}
        strength = (30 if loss == "poisson" else 1) / d
        case = Case(
            sp.eye_array(d),
            1.0 * targets,
            loss,
            strength=strength,
            operator="differences",
            **options,
        )
        assert_solves(case)


@pytest.mark.slow
def test_the_hinge_on_sparse_columns_that_outnumber_the_rows():
    rng = np.random.default_rng(0)
    X = sp.random_array((60, 520), density=0.05, rng=rng, data_sampler=rng.standard_normal)
    labels = np.sign(X @ (np.arange(520) < 50) + 0.3 * rng.normal(size=60))
    assert_solves(
        Case(X.toarray(), labels, "hinge", strength=0.01, operator="identity", sparse=True)
    )


def test_a_start_that_is_worse_than_the_cold_one_is_dropped():
    cold, warm = (jadmm.solve(CASE.problem(), init=np.full(CASE.X.shape[1], v)) for v in (0.0, 1e6))
    assert warm.converged and warm.epochs == cold.epochs
    np.testing.assert_array_equal(warm.x, cold.x)


def test_the_best_point_comes_back_from_a_method_that_leaves_it():
    class Wandering(methods.Method):
        def advance(self, problem, state):  # the optimum is at 2
            x = jax.numpy.where(state.epochs == 1, 1.9, 10.0 * (state.epochs + 1))[None]
            return state.replace(x=x, y=x, dual=jax.numpy.ones(1))

    problem = jadmm.Problem(losses.squared([[1.0]], [3.0]), penalties.l1(1.0))
    found = jadmm.solve(problem, Wandering(), max_epochs=5, polish=False)
    assert found.status == jadmm.Status.MAX_EPOCHS and found.x == found.state["x"] == 1.9
    assert found.objective == pytest.approx(2.505) and 0.002 - 1e-9 <= found.gap < 0.1


@pytest.mark.slow
def test_lanes_that_share_no_curvature_converge_as_they_do_alone():
    case = random_case("huber", n=1100, delta=1e-3, operator="identity", intercept=True)
    strengths = 1e-3 * np.geomspace(0.3, 1e-4, 8)
    fits = jadmm.sweep(case.problem(), strengths, polish=False, chunk_size=8)
    assert fits.converged.all()
    assert_solves(case.but(strength=strengths[3]), jax.tree.map(lambda leaf: leaf[3], fits))


@pytest.mark.slow
def test_the_gap_of_an_unfinished_run_is_a_useful_bound():
    rng = np.random.default_rng(0)
    X = 1.0 * (rng.random((2000, 20)) < np.geomspace(0.5, 1e-3, 20))  # rare columns separate
    labels = np.sign(X @ rng.normal(0, 2, 20) + rng.logistic(size=2000))
    case = Case(X, labels, strength=1e-5, operator="identity")
    found = jadmm.run(case.problem(), methods.asvrg(), epochs=10)

    def objective(parts):  # of x's positive and negative parts
        margins = labels * (X @ (parts[:20] - parts[20:]))
        slopes = -(labels * special.expit(-margins)) @ X / len(X)
        return np.logaddexp(0, -margins).mean() + 1e-5 * parts.sum(), np.r_[slopes, -slopes] + 1e-5

    options = {"jac": True, "bounds": [(0, None)] * 40, "tol": 1e-14}
    excess = found.objective / optimize.minimize(objective, np.zeros(40), **options).fun - 1
    assert 1e-6 < excess <= found.gap < 0.2


@pytest.mark.slow
def test_debug_nans_and_a_transfer_guard_after_an_ordinary_solve():
    problem = CASE.problem()
    jadmm.solve(problem)
    with jax.transfer_guard("disallow"):
        jadmm.solve(problem)
    with jax.debug_nans(True):
        assert jadmm.solve(problem).converged


@pytest.mark.slow
def test_the_gradient_of_a_sparse_run_is_exact_under_strict_promotion(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    X = sp.random_array((3000, 300), density=0.02, rng=np.random.default_rng(0))

    def first(strength):
        problem = jadmm.Problem(losses.logistic(X, np.arange(3000) % 2), penalties.l1(strength))
        return jadmm.run(problem, epochs=2, check=False).x[0]

    with jax.numpy_dtype_promotion("strict"):
        program = jax.jit(jax.grad(first)).lower(0.1).as_text()
    products = [line for line in program.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.slow
def test_strengths_spread_over_devices_by_shard_map():
    code = """
import jax, numpy as np, jadmm
jax.config.update("jax_num_cpu_devices", 2)
mesh, spec = jax.sharding.Mesh(np.array(jax.devices()), ("i",)), jax.P("i")
loss = jadmm.losses.squared(np.eye(2), [3.0, 0.5])
one = lambda s: jadmm.solve(jadmm.Problem(loss, jadmm.penalties.l1(s[0]))).x[None]
x = jax.jit(jax.shard_map(one, mesh=mesh, in_specs=spec, out_specs=spec))(np.float32([0.1, 0.5]))
np.testing.assert_allclose(x, [[2.8, 0.3], [2, 0]], atol=1e-4)
"""
    subprocess.run(
        [sys.executable, "-c", code], cwd=Path(__file__).parents[2], env=os.environ, check=True
    )

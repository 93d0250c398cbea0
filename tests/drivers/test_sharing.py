"""Batches under the user's own `vmap`, whose lanes share one decomposition."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jadmm
from jadmm import Status
from jadmm._base.control import any_lane
from jadmm._drivers.sharing import admm

from ..oracle import D, N, assert_solves, random_case

LANES = 8
RNG = np.random.default_rng(1)
DIRECTION = RNG.normal(size=D)
STRENGTHS = np.geomspace(0.2, 0.002, LANES)
BOOTSTRAPS = RNG.poisson(1.0, (LANES, N)) + 0.0


def batch_of(case, **own):
    """The lanes, and what gives their solutions, with the slopes of DIRECTION.x in the strength."""
    lanes = [
        case.but(**{name: values[k] for name, values in own.items()}, strength=strength)
        for k, strength in enumerate(STRENGTHS)
    ]

    def along(strength, own):
        # Unpolished, a slope is only as good as x, and so as the root of tol.
        problem = case.but(strength=strength, **own).problem()
        solution = jadmm.solve(problem, polish=False, tol=1e-9)
        return solution.x @ DIRECTION, solution

    return lanes, jax.jit(jax.vmap(jax.grad(along, has_aux=True)))


def slope_by_differences(case):
    ends = (case.but(strength=case.strength * (1 + h)).optimum(precise=True) for h in (1e-3, -1e-3))
    return np.subtract(*(end.x @ DIRECTION for end in ends)) / (2e-3 * case.strength)


def lane(fits, k):
    return jax.tree.map(lambda leaf: leaf[k], fits)


@functools.cache
def regressions():
    case = random_case("squared", intercept=True)
    targets = case.targets + RNG.normal(size=(LANES, N)) + 50
    return *batch_of(case, targets=targets), targets


def assert_agrees(lanes, slopes, fits):
    for k, case in enumerate(lanes):
        assert_solves(case, lane(fits, k))
        np.testing.assert_allclose(slopes[k], slope_by_differences(case), rtol=2e-3, atol=1e-3)


def test_lanes_with_their_own_targets_and_strengths_finish_in_the_head_start():
    lanes, solve, targets = regressions()
    slopes, fits = solve(STRENGTHS, {"targets": targets})
    assert_agrees(lanes, slopes, fits)
    assert (fits.epochs == 1).all()
    np.testing.assert_array_equal(fits.history.gap[:, 0], fits.gap)


def test_a_lane_of_nan_changes_no_other():
    _, solve, targets = regressions()
    slopes, fits = solve(STRENGTHS, {"targets": targets})
    spoilt = np.where(np.arange(LANES)[:, None] == 3, np.nan, targets)
    new_slopes, new = solve(STRENGTHS, {"targets": spoilt})
    others = np.arange(LANES) != 3
    assert new.status[3] == Status.DIVERGED and np.isnan(new_slopes[3])
    np.testing.assert_array_equal(new.x[others], fits.x[others])
    np.testing.assert_allclose(new_slopes[others], slopes[others], rtol=1e-3, atol=1e-4)


@pytest.mark.slow
def test_bootstraps_of_a_logistic_group_lasso():
    groups = {"penalty": "group", "groups": np.arange(D) // 2, "operator": "identity"}
    lanes, solve = batch_of(random_case(intercept=True, l2=0.01, **groups), weights=BOOTSTRAPS)
    slopes, fits = solve(STRENGTHS, {"weights": BOOTSTRAPS})
    assert_agrees(lanes, slopes, fits)
    assert (fits.epochs == 1).all()


@pytest.mark.slow
def test_unfinished_lanes_go_on_with_factors_of_their_own(monkeypatch):
    monkeypatch.setattr(admm, "MOST_ROUNDS", 1)
    case = random_case("squared")  # no other test has this program, which is traced with the limit
    targets = case.targets + RNG.normal(size=(LANES, N))
    lanes, solve = batch_of(case, targets=targets)
    slopes, fits = solve(STRENGTHS, {"targets": targets})
    assert_agrees(lanes, slopes, fits)
    assert (fits.epochs > 1).any()


def test_polished_lanes_have_the_optimum_itself():
    case = random_case("squared", n=4)  # the Hessian is singular
    fits = jax.vmap(lambda strength: jadmm.solve(case.but(strength=strength).problem()))(STRENGTHS)
    assert fits.polished.all()
    for k, strength in enumerate(STRENGTHS):
        optimum = case.but(strength=strength).optimum(precise=True)
        np.testing.assert_allclose(fits.x[k], optimum.x, atol=1e-6)
        np.testing.assert_array_equal(fits.y[k] == 0, np.abs(optimum.y) < 1e-7)


@pytest.mark.parametrize(("name", "count"), [(None, 0), ("targets", 1), ("X", 0)])
def test_there_is_one_decomposition_if_x_is_shared_and_otherwise_none(name, count):
    case = random_case("squared", intercept=True)

    def solve(value):
        return jadmm.solve(case.but(**{name or "targets": value}).problem(), polish=False).x

    value = jnp.asarray(getattr(case, name or "targets"))
    given = (jax.vmap(solve), jnp.stack([value] * LANES)) if name else (solve, value)
    text = str(jax.make_jaxpr(given[0])(given[1]))
    found = [line for line in text.splitlines() if "= eigh[" in line]
    assert len(found) == count and not any(f"[{LANES}," in line for line in found)


def test_any_lane_is_the_same_in_all_lanes_of_nested_maps():
    flags = np.array([[False, False], [False, True]])
    nested = jax.vmap(jax.vmap(any_lane, out_axes=None), out_axes=None)
    assert nested(flags) and not nested(0 * flags > 0) and not any_lane(jnp.asarray(False))

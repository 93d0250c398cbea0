"""The penalties' proxes and dual sides against CVXPY, and the defaults against closed forms."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jadmm
from jadmm import losses, penalties

from ..own_parts import ElasticNet, Lasso, NonNegative, Pairs

pytestmark = pytest.mark.core

GROUPS, EACH = np.array([0, 2, 0, 1, 2, 2]), np.array([0.2, 1.5, 0.5])
LOWER, UPPER = np.array([0, -np.inf, -1, 0.5, -np.inf, -2]), np.array([np.inf, 0, 1, 2, np.inf, -1])


def sparse_group(strengths, ratio):
    def h(y):
        parts = [y[np.flatnonzero(k == GROUPS)] for k in range(3)]
        terms = [ratio * cp.norm1(part) + (1 - ratio) * cp.norm(part) for part in parts]
        return cp.hstack(terms) @ np.broadcast_to(strengths, 3), []

    return penalties.sparse_group(strengths, GROUPS, ratio), h


def bounded(y):
    low, high = np.flatnonzero(np.isfinite(LOWER)), np.flatnonzero(np.isfinite(UPPER))
    return 0.7 * cp.norm1(y), [y[low] >= LOWER[low], y[high] <= UPPER[high]]


CASES = {
    "sparse group": sparse_group(EACH, 0.3),
    "only groups": sparse_group(EACH, 0.0),
    "only entries": sparse_group(EACH, 1.0),
    "isotropic": (
        penalties.isotropic(EACH, 2),
        lambda y: (cp.norm(cp.reshape(y, (2, 3), "C"), axis=0) @ EACH, []),
    ),
    "bounded": (penalties.l1(0.7, lower=LOWER, upper=UPPER), bounded),
    "ball": (penalties.l1_ball(4.0), lambda y: (0, [cp.norm1(y) <= 4])),
    "own lasso": (Lasso(0.7), lambda y: (0.7 * cp.norm1(y), [])),
    "own cone": (NonNegative(), lambda y: (0, [y >= 0])),
    "own elastic net": (
        ElasticNet(0.7),
        lambda y: (0.7 * cp.norm1(y) + 0.35 * cp.sum_squares(y), []),
    ),
}


@jax.jit
def sides(h, v, step):
    s = h.project(v)
    inside = s / jax.numpy.maximum(h.gauge(s), 1)
    y = h.prox(v, step)
    return y, h.value(y), s, h.conjugate_inside(inside), h.conjugate(v), h.gauge(v)


@pytest.mark.parametrize("kind", CASES)
@settings(max_examples=6)
@given(seed=st.integers(0, 2**32 - 1), step=st.floats(0.1, 3))
def test_prox_and_conjugate_match_cvxpy(kind, seed, step):
    (penalty, model), v, y = CASES[kind], np.random.default_rng(seed).normal(size=6), cp.Variable(6)
    h, bounds = model(y)
    prox, value, s, conjugate, outside, gauge = map(np.asarray, sides(penalty, v, step))
    least = cp.Problem(cp.Minimize(h + cp.sum_squares(y - v) / (2 * step)), bounds).solve(
        "CLARABEL"
    )
    assert value + np.sum((prox - v) ** 2) / (2 * step) == pytest.approx(least, abs=1e-6)

    def supremum(s):
        return cp.Problem(cp.Maximize(s @ y - h), bounds).solve("CLARABEL")

    assert conjugate == pytest.approx(supremum((1 - 1e-7) * s), abs=1e-5)
    assert outside == pytest.approx(supremum(v), abs=1e-5)
    if 0 < gauge < np.inf:
        assert supremum(v / gauge / 1.001) < np.inf == supremum(v / gauge * 1.01)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("strength", [1e-6, 1.0, 1e5])
def test_the_defaults_find_the_dual_ball_of_a_lasso(strength, dtype):
    s = (strength * np.array([0.5, -0.25, 1, -3])).astype(dtype)
    radius, room, projected, gauge = defaults(Lasso(dtype(strength)), s)
    np.testing.assert_allclose(radius, strength, rtol=0.01)
    np.testing.assert_allclose(room[:3] / strength, [0.5, 0.75, 0], atol=0.01)
    np.testing.assert_allclose(projected / strength, [0.5, -0.25, 1, -1], rtol=1e-6)
    assert 3 <= gauge * (1 + 1e-6) < 3.01


@jax.jit
def defaults(h, s):
    return h.subgradient_size(s), h.room(s), h.project(s), h.gauge(s)


def test_the_default_gauge_keeps_its_digits_near_one():
    gauge = defaults(Lasso(np.float64(1)), np.array([0, 0, 0, 1 + 1e-11]))[3]
    assert 1e-11 <= gauge - 1 < 1.01e-11


def test_the_defaults_where_the_conjugate_is_finite_everywhere_or_on_a_cone():
    s = np.array([0.5, -1.5, -3, -0.1])
    _, room, projected, gauge = defaults(ElasticNet(1.0), s)
    np.testing.assert_allclose(room, [0.5, 0.5, 2, 0.9], atol=1e-6)
    assert gauge == 0 and (projected == s).all()
    assert ElasticNet(1.0).zeroing_factor(s) == pytest.approx(3, rel=1e-2)
    radius, room, projected, gauge = defaults(NonNegative(), s)
    assert gauge == np.inf and not radius.any() and (projected == np.minimum(s, 0)).all()
    np.testing.assert_allclose(room[1:], -s[1:])


def test_a_value_that_can_be_infinite_marks_a_constraint():
    loss = losses.squared(np.eye(2), [1.0, 2.0])
    assert jadmm.Problem(loss, NonNegative()).penalty.is_constraint
    assert not jadmm.Problem(loss, Lasso(1.0)).penalty.is_constraint


def inf(y):
    """Its name is printed in a jaxpr."""
    return jax.numpy.abs(y).sum()


def cost_of_sign(y):
    return jax.numpy.asarray(np.array([0, np.inf]))[(y < 0).any().astype(int)]


@pytest.mark.parametrize(
    ("value", "infinite"),
    [
        (cost_of_sign, True),
        (jax.jit(cost_of_sign), True),
        (lambda y: jax.lax.cond((y < 0).any(), lambda: np.inf, lambda: 0.0), True),
        (lambda y: jax.numpy.where(y < 0, np.full(2, np.inf), 0).sum(), True),
        (jax.jit(inf), False),
        (jax.jit(lambda y: jax.numpy.abs(y).max(initial=-np.inf)), False),
    ],
)
def test_infinity_is_found_among_the_numbers_and_not_the_names(value, infinite):
    class Own(NonNegative):
        def value(self, y):
            return value(y)

    assert Own().fitted(2, float).is_constraint == infinite


def test_strengths_are_replaced_or_scaled_in_the_blocks_that_have_them():
    parts = penalties.l1([1.0, 2.0], lower=0), NonNegative(), Pairs(3.0), penalties.box(0, 9)
    h, y = penalties.blocks(*((part, 2) for part in parts)), np.tile([3.0, 4.0], 4)
    assert [np.asarray(strength).tolist() for strength in h.strengths()] == [[1, 2], 3]
    assert h.scaled(jax.numpy.asarray(2.0)).value(y) == 2 * (11 + 15)
    assert h.with_strength(jax.numpy.asarray(2.0)).value(y) == 2 * (7 + 5)
    with pytest.raises(TypeError, match="field named strength"):
        NonNegative().with_strength(1.0)


@pytest.mark.parametrize("kind", ["sparse group", "isotropic"])
def test_derivatives_where_a_group_is_zero(kind):
    h, v = CASES[kind][0], np.where(GROUPS == 2 if "group" in kind else [1, 0, 0] * 2, 0, 3.0)
    zero, slopes = (
        v == 0,
        jax.jit(jax.grad(lambda h, v: h.value(v) + h.prox(v, 1.0).sum(), (0, 1), allow_int=True)),
    )
    by_penalty, by_v = slopes(h, v)
    assert (
        np.isfinite(by_penalty.strength).all() and np.isfinite(by_v).all() and not by_v[zero].any()
    )


def test_group_numbers_are_only_labels():
    y, huge = np.array([3.0, 1.0, 4.0]), np.array([2**40, 2**32, 2**40])
    for make in (penalties.group_lasso, lambda *args: penalties.sparse_group(*args, 0)):
        assert make(1.0, huge).count == 2 and make(1.0, huge).value(y) == 6
        assert jax.jit(lambda groups, make=make: make(1.0, groups).value(y))(huge) == 6


LOSS = losses.squared(np.eye(3), np.ones(3))
REFUSED = {
    "l1_ratio must be from 0 to 1": lambda: penalties.sparse_group(1.0, [0], 1.5),
    "groups must be numbers from 0": lambda: penalties.sparse_group(1.0, [0, -1]),
    "group numbers with a strength": lambda: penalties.group_lasso([1.0, 2.0], [0, 2**32]),
    "radius must be finite and non-negative": lambda: penalties.l1_ball(-1),
    "upper - lower": lambda: penalties.l1(1.0, lower=1, upper=0),
    "lower must be a scalar or": lambda: jadmm.Problem(LOSS, penalties.l1(1.0, lower=[0, 0])),
    "axes must divide": lambda: jadmm.Problem(LOSS, penalties.isotropic(1.0, 2)),
    "axes must be at least 1": lambda: penalties.isotropic(1.0, 0),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_arguments(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()

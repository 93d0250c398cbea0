"""The constants behind the published methods' defaults are safe, and smooth at ties."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jadmm
from jadmm import losses, methods, operators, penalties
from jadmm._problem import smoothness
from jadmm.methods.published.base import admm_for

from .small import A, D, N, model


def assert_smooth(function, at, h=1e-8):
    """The function's slope along a random direction equals both one-sided differences."""
    direction = np.random.default_rng(0).normal(size=np.shape(at))
    along = jax.jit(lambda at: jax.jvp(function, (at,), (direction,)))
    value, slope = map(np.asarray, along(at))
    for step in (h, -h):
        difference = (np.asarray(along(at + step * direction)[0]) - value) / step
        assert_allclose(difference, slope, atol=2e-3 * np.abs(value).max())
    return value


def test_the_soft_maximum_is_exact_at_ties_and_clear_leads_and_never_far_below():
    def largest(first, rest):
        values = np.append(first, np.full(9999, rest)).astype(np.float32)
        return float(jax.jit(smoothness.soft_max, static_argnums=1)(values, smoothness.BROAD))

    assert [largest(3, 3), largest(3, 2.5), largest(0, 0), largest(2.0**100, 1)] == [
        3,
        3,
        0,
        2**100,
    ]
    found = [largest(1, rest) for rest in np.linspace(0.9, 1, 30)]
    assert min(found) >= 10_000 ** (-1 / smoothness.BROAD) and max(found) <= 1


def test_the_default_step_and_beta_are_smooth_where_every_maximum_is_tied():
    # Rows of length 1, a zero column, and A^T A = I. The strength puts beta exactly at L / a = 1.
    X = np.c_[model(kind="unit").X, np.zeros(N)]
    strength = (2 / (D + 1)) ** -0.5 / 15

    def defaults(change):
        rows, weights, diagonal, own = np.split(
            np.arange(len(change)), np.cumsum([X.size, N, D + 1])
        )
        moved = X + change[rows].reshape(X.shape)
        loss = losses.squared(moved, np.ones(N), weights=1 + change[weights])
        penalty = penalties.l1(strength * (1 + change[own[0]]))
        steps = (
            methods.asvrg().init(jadmm.Problem(loss, penalty, jnp.diag(1 + change[diagonal]))).steps
        )
        return jnp.stack([steps.eta, steps.beta, steps.a])

    found = assert_smooth(defaults, np.zeros(X.size + N + D + 2), h=1e-6)
    assert_allclose(found, [1 / 2.5, 1, 1])


def test_the_weighted_norm_of_a_wide_operator_is_a_close_and_smooth_upper_bound():
    d = smoothness.CHEAP_COLUMNS + 1

    @jax.jit
    def norm(rows, columns):
        return smoothness.squared_norm(operators.differences(d), rows, rows=rows, columns=columns)

    exact = 2 + 2 * np.cos(np.pi / d)
    assert (
        exact <= assert_smooth(lambda rows: norm(rows, np.ones(d)), np.ones(d - 1)) <= 1.05 * exact
    )
    rows, columns = np.split(np.random.default_rng(0).uniform(0.1, 2, 2 * d - 1), [d - 1])
    matrix = np.sqrt(rows)[:, None] * np.diff(np.eye(d), axis=0) * np.sqrt(columns)
    assert 1 <= norm(rows, columns) / np.linalg.norm(matrix, 2) ** 2 <= 1.05 + 1e-9


def test_the_y_step_is_exact_and_smooth_at_a_traced_B_that_is_diagonal():
    loss, penalty = model().problem().loss, penalties.group_lasso(0.1, np.arange(len(A)) // 3)

    def metric(B):
        return admm_for(jadmm.Problem(loss, penalty, A, B), jnp.asarray(0.5)).y_metric

    assert assert_smooth(metric, -2 * np.eye(len(A))) == pytest.approx(0.5 * 4)

"""One fit's loss on each row without that row, by a Newton step (Rad and Maleki, 2020)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base.settings import ROUNDING_UNITS
from .._linalg import diagonal_of, epsilon
from .._verify.polish import Split
from ..losses._finite_sum import FiniteSum
from ..losses._linear import LinearLoss
from ._freedom import Hat, hat_of
from ._pattern import Fit, has_linear_pattern

# The result is NaN if its estimated error is above this share of it.
MOST_ERROR = 0.1
# A row's step is unknown if the error of its leverage h is above this share of 1 - h.
MOST_LEVERAGE_ERROR = 0.5
# Without a row of more than this leverage, the fit is unlikely to keep its pattern.
HIGH_LEVERAGE = 0.9


def left_out_loss(fit: Fit, shared: Array | None) -> Array:
    """The weighted mean of each row's loss without that row, or NaN if it cannot be trusted."""
    loss, hat = fit.problem.loss, hat_of(fit, shared)
    without_each = _without_each_example if isinstance(loss, FiniteSum) else _without_each_row
    terms, errors = without_each(hat)
    value, errors = loss.mean(terms), loss.weigh(lax.stop_gradient(errors))
    # The rows' errors are independent. Each is measured in the mean's units, where none overflows.
    unit = jnp.maximum(loss.mean(jnp.abs(terms)), jnp.finfo(terms.dtype).tiny)
    return jnp.where(jnp.sum((errors / unit) ** 2) <= MOST_ERROR**2, value, jnp.nan)


def _without_each_row(hat: Hat) -> tuple[Array, Array]:
    """Each row's loss without that row, and an estimate of its error.

    The row's predictions move by (I - B W)^-1 B g, for its influence B, curvature W and slope g.
    """
    loss, x = hat.loss, hat.fit.x
    assert isinstance(loss, LinearLoss)
    t, (B, B_errors) = loss.predict(x), hat.own_influence()
    identity = jnp.eye(loss.width, dtype=x.dtype)

    def curvatures(unit: Array) -> Array:
        return jax.jvp(loss.slopes, (t,), (jnp.broadcast_to(unit.reshape(loss.outputs), t.shape),))[
            1
        ]

    def losses_after(moves: Array) -> Array:
        return loss.terms(x, t + moves.reshape(t.shape)).reshape(loss.n, -1).sum(axis=1)

    W = jax.vmap(curvatures, out_axes=-1)(identity).reshape(B.shape)
    slopes, rest = loss.slopes(t).reshape(loss.n, -1, 1), identity[None] - _times(B, W)
    gain = 1 / rest if loss.width == 1 else jnp.linalg.inv(rest)
    moves = _times(gain, _times(B, slopes))
    terms = losses_after(moves)

    # The gain's trace is the sum of 1 / (1 - h) over the row's leverages h.
    leverage_errors = (B_errors * jnp.diagonal(W, axis1=1, axis2=2)).sum(axis=1)
    gains = jnp.trace(gain, axis1=1, axis2=2)
    relative = leverage_errors * gains
    errors = jnp.abs(losses_after(moves * (1 + relative[:, None, None])) - terms)
    errors = jnp.where((relative >= 0) & (relative <= MOST_LEVERAGE_ERROR), errors, jnp.inf)

    # One row can dominate the mean, and its long step may not end at the fit without it.
    rises = terms - losses_after(jnp.zeros_like(t))
    row = jnp.arange(loss.n) == jnp.argmax(loss.weigh(rises))
    pulls = jnp.where(row[:, None, None], slopes + _times(W, moves), 0).reshape(t.shape)
    second = _second_step(hat, row, lax.stop_gradient(pulls)).reshape(moves.shape)
    unfinished = jnp.abs(losses_after(moves + _times(gain, second)) - terms)
    # The second step shows an entry that reaches its kink, but not one that the penalty releases.
    h, high = hat.fit.problem.penalty, gains - (loss.width - 1) > 1 / (1 - HIGH_LEVERAGE)
    unseen = high & (hat.fit.held.any() | h.is_constraint | (not has_linear_pattern(h)))
    return terms, errors + jnp.where(row, jnp.where(unseen, rises, 0) + unfinished, 0)


def _second_step(hat: Hat, row: Array, pulls: Array) -> Array:
    """The move of the predictions in a second Newton step without the `row`, with the same P.

    `pulls` is that row's slope after the first step, by the quadratic model, and zero elsewhere.
    """
    fit, loss, h = hat.fit, hat.loss, hat.fit.problem.penalty
    t, step = loss.predict(fit.x), hat.solve(loss.pull_back(pulls))
    others = loss.slopes(t + loss.predict(step))
    others = jnp.where(jnp.expand_dims(row, range(1, t.ndim)), 0, others)
    gradient = loss.pull_back(others - loss.slopes(t)) + loss.ridge * step
    if has_linear_pattern(h):  # an entry of y may have crossed its kink
        term, slope = Split.of(fit.problem).terms[0], jax.grad(h.value)
        moved = jnp.where(fit.held, fit.y, fit.y + term.matvec(step))
        gradient = gradient + term.rmatvec(slope(moved) - slope(fit.y))
    else:  # the penalty is taken to follow its quadratic model
        first = jax.jvp(loss.slopes, (t,), (loss.predict(step),))[1]
        gradient = gradient + loss.pull_back(pulls - first) - loss.ridge * step
    return -loss.predict(hat.solve(gradient))


def _times(left: Array, right: Array) -> Array:
    """Each row's matrix product. XLA would call a routine for each, even of 1 x 1 matrices."""
    return left * right if left.shape[-1] == 1 else left @ right


def _without_each_example(hat: Hat) -> tuple[Array, Array]:
    """Each example's loss without that example, and an estimate of its error.

    x moves by (I - w P H)^-1 w P g, for the example's weight w, Hessian H and gradient g.
    """
    loss, x, P = hat.loss, hat.fit.x, hat.inverse
    assert isinstance(loss, FiniteSum)

    def left_out(own: tuple[Any, Array]) -> tuple[Array, Array]:
        example, weight = own

        def term(x: Array) -> Array:
            return loss.function(x, example).astype(x.dtype)

        H = weight * jax.hessian(term)(x)
        gain = jnp.linalg.inv(jnp.eye(len(x), dtype=x.dtype) - P @ H)
        step = gain @ (weight * P @ jax.grad(term)(x))
        leverage_error = ROUNDING_UNITS * epsilon(x) * diagonal_of(P) @ diagonal_of(H)
        relative = leverage_error * jnp.abs(jnp.trace(gain) - (len(x) - 1))
        value = term(x + step)
        error = jnp.abs(term(x + (1 + relative) * step) - value)
        return value, jnp.where(relative <= MOST_LEVERAGE_ERROR, error, jnp.inf)

    return lax.map(left_out, (loss.data, loss.weigh(jnp.ones(loss.n, x.dtype))))

"""The line search that decides how much of an epoch's move to keep.

The inner steps are inexact, so x trails the constraint, and that alone can raise h(A x) on a good
move. So a move must lower the Lagrangian f(x) + u.A x, and may raise the objective itself only by
an allowance that shrinks with the error (Li and Fukushima's rule, 2000).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ..._base import control
from ..._base.pytree import choose
from ..._linalg import dot, epsilon
from ..._problem import Point, Problem
from ..._verify.report import value_rounding
from ...losses._base import Snapshot
from .second_order import DAMPING_RATE, LEAST_DAMPING, MOST_DAMPING, S

# The search gives up once the move has lost this share of its digits.
LOST_DIGITS = 0.75


def search_line(
    problem: Problem,
    state: S,
    proposal: Point,
    Az: Array,
    wanted: Array,
    linear: Array | None = None,
    by_gram: bool = False,
) -> tuple[S, Array]:
    """Moves the state towards `proposal`, whose image under A is `Az`, and adapts the damping.

    Also returns whether the whole move lowered the Lagrangian, which shows that the model was good.
    The point stays where it is unless the move is `wanted`. `linear` is u.A (z - x), if the caller
    knows that more exactly than `Az` gives it. With `by_gram`, f is quadratic and is evaluated from
    its Gram matrix, without reading X.
    """
    loss, old = problem.loss, state.snapshot
    move = jnp.where(wanted, proposal.x - old.x, 0)
    shift = (
        loss.curvature(old, 0).matvec(move)
        if by_gram
        else loss.predict(old.x + move) - old.predictions
    )
    fixed, at, step, moves = stop_gradient((problem, old, move, shift))
    slope = dot(at.gradient, step)

    def value_at(s: Array) -> Array:
        if by_gram:
            return at.value + s * (slope + s * dot(step, moves) / 2)
        return fixed.loss.value_at(at.x + s * step, at.predictions + s * moves)

    costs = _costs_of(fixed, at.x, *stop_gradient((Az, proposal.dual, linear)))
    costs = costs._replace(linear=jnp.where(wanted, costs.linear, jnp.nan))
    rounding = value_rounding(at.value, at.x, state.diagonal)
    kept, value, modelled = _backtrack(value_at, at.value, slope, costs, state.allowance, rounding)

    x, shift = old.x + kept * jnp.where(kept > 0, move, 0), jnp.where(kept > 0, shift, 0)
    if by_gram:
        snapshot = Snapshot(x, old.predictions, value, old.gradient + kept * shift)
    else:
        t = old.predictions + kept * shift
        snapshot = Snapshot(x, t, value, loss.gradient_at(x, t))
    # A move that was only too long has shown which rows bend, and they get their own curvature.
    rise = jnp.where(kept > 0, DAMPING_RATE, DAMPING_RATE**2)
    damping = state.damping * jnp.where(modelled, 1 / DAMPING_RATE, rise)
    least = jnp.full_like(damping, LEAST_DAMPING * epsilon(x))
    if problem.penalty.is_constraint and loss.can_vanish is False:
        # Separable rows can take such a loss, and its curvature with it, far below that floor.
        least = least.at[0].multiply(jnp.minimum(jnp.abs(value), 1))
    new = state.replace(
        x=loss.to_user(x),
        snapshot=snapshot,
        move=move,
        shifts=state.shifts if loss.is_quadratic else jnp.abs(shift) * jnp.minimum(2 * kept, 1),
        damping=jnp.clip(damping, least, MOST_DAMPING),
        trust=jnp.inf * state.trust,
    )
    return new, modelled


class Costs(NamedTuple):
    """What the whole move adds to h."""

    linear: Array  # as the multiplier predicts it
    actual: Array  # at A x itself; minus infinity where h may not be finite there


def _costs_of(problem: Problem, x: Array, Az: Array, dual: Array, linear: Array | None) -> Costs:
    """What the move from x to z adds to h. `linear` is u.A (z - x), if that is already known."""
    Ax = problem.padded_A.matvec(x)
    predicted = dot(dual, Az - Ax) if linear is None else linear
    if not (problem.is_composite and problem.penalty.has_conjugate):
        return Costs(predicted, jnp.full_like(predicted, -jnp.inf))
    before = problem.penalty.value(Ax)
    actual = problem.penalty.value(Az) - before
    # A poor multiplier must not refuse a real gain, nor promise more than h has to give.
    return Costs(jnp.clip(predicted, -before, actual) if linear is None else linear, actual)


class Step(NamedTuple):
    fraction: Array
    value: Array  # f at that fraction of the move
    modelled: Array  # whether the whole move lowered the Lagrangian, so that the model was good


def _backtrack(
    value_at: Callable[[Array], Array],
    value: Array,
    slope: Array,
    costs: Costs,
    allowance: Array,
    rounding: Array,
) -> Step:
    """Takes the whole move, or halves it while that helps if its merit exceeds `rounding`.

    The merit is the larger of the Lagrangian's rise and the objective's rise beyond the allowance.
    f has this `value` and `slope` at the start, and `value_at` gives f at a fraction of the move.
    By convexity, a fraction of the move adds at most that fraction of its cost to h.
    """
    # The merit is convex, so if it rises from the start no fraction helps.
    hopeless = ~(slope + costs.linear < 0)

    def halve(search: Any) -> Any:
        fraction, best, _ = search
        found = value_at(fraction)
        lagrangian = found - value + fraction * costs.linear
        merit = jnp.maximum(lagrangian, found - value + fraction * costs.actual - allowance)
        whole = (fraction == 1) & (merit <= rounding)
        better = whole | (merit < best[2])
        done = whole | hopeless | (~better & (best[0] > 0))
        modelled = jnp.where(fraction == 1, (lagrangian <= rounding).astype(value.dtype), best[3])
        best = choose(
            better, jnp.stack([fraction, found, merit, modelled]), best.at[3].set(modelled)
        )
        return fraction / 2, best, done | (fraction < epsilon(value) ** LOST_DIGITS)

    start = (jnp.ones_like(value), np.zeros(4, value.dtype), jnp.asarray(False))
    fraction, found, _, modelled = control.while_loop(lambda search: ~search[-1], halve, start)[1]
    return Step(fraction, jnp.where(fraction > 0, found, value), modelled > 0)

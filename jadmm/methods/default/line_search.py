"""How much of an epoch's move to keep.

The inner steps are inexact, so x trails the constraint, and that alone can raise h(A x) on a good
move. So a move must lower the Lagrangian f(x) + u.A x, and may raise the objective itself only by
an allowance that shrinks with the error (Li and Fukushima's rule, 2000).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base import control
from ..._base.pytree import choose
from ..._linalg import dot, epsilon
from ..._problem import Problem

# The search gives up once the move has lost this share of its digits.
LOST_DIGITS = 0.75


class Costs(NamedTuple):
    """What the whole move adds to h."""

    linear: Array  # as the multiplier predicts it
    actual: Array  # at A x itself; minus infinity where h may not be finite there


def costs_of(problem: Problem, x: Array, Az: Array, dual: Array, linear: Array | None) -> Costs:
    """For the move from x to z. `linear` is u.A (z - x), if it is known more exactly."""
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
    value: Array  # of f there
    modelled: Array  # whether the whole move lowered the Lagrangian, so that the model was good


def line_search(
    value_at: Callable[[Array], Array],
    value: Array,
    slope: Array,
    costs: Costs,
    allowance: Array,
    rounding: Array,
) -> Step:
    """The whole move, unless its merit exceeds `rounding`. Then it is halved while that helps.

    f has this `value` and `slope` at the start, and `value_at` a fraction of the move. By
    convexity, a fraction of the move adds at most that fraction of its cost to h.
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

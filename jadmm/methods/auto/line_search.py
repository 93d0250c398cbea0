"""The safeguard of `auto`: how much of an epoch's move to keep."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._linalg import dot, epsilon
from ..._problem import Problem
from ..._pytree import choose
from ...losses import Loss
from ...losses._base import Snapshot


def penalty_change(problem: Problem, x: Array, move: Array, dual: Array) -> Array:
    """What the move is taken to cost h: u.A move, which ignores that x trails the constraint."""
    Ax, A_move = problem.padded_A.matvec(x), problem.padded_A.matvec(move)
    if not (problem.is_composite and problem.penalty.has_conjugate):
        return dot(dual, A_move)
    # A poor multiplier must not refuse a real gain, nor promise more than h has to give.
    before, after = problem.penalty.value(Ax), problem.penalty.value(Ax + A_move)
    return jnp.clip(dot(dual, A_move), -before, after - before)


def line_search(
    loss: Loss, old: Snapshot, move: Array, shift: Array, pull: Array, rounding: Array
) -> tuple[Array, Array]:
    """The fraction s of `move` to keep, and f there. It takes no pass over X.

    The merit is f(x + s move) - f(x) + s pull, where `pull` is the penalty's change and `shift` is
    X move. The whole move stands unless that exceeds `rounding`; then s is halved while it helps.
    """
    # The merit is convex in s, so if it rises from the start no fraction helps.
    hopeless = ~(dot(old.gradient, move) + pull < 0)

    def halve(search: Any) -> Any:
        fraction, best, _ = search
        value = loss.value_at(old.x + fraction * move, old.predictions + fraction * shift)
        merit = value - old.value + fraction * pull
        whole = (fraction == 1) & (merit <= rounding)
        better = whole | (merit < best[2])
        done = whole | hopeless | (~better & (best[0] > 0)) | (fraction < epsilon(value) ** 0.75)
        return fraction / 2, choose(better, jnp.stack([fraction, value, merit]), best), done

    start = (jnp.ones_like(old.value), np.zeros(3, old.value.dtype), jnp.asarray(False))
    best = lax.while_loop(lambda search: ~search[-1], halve, start)[1]
    return best[0], jnp.where(best[0] > 0, best[1], old.value)

"""The safeguard of `auto`: how much of an epoch's move to keep."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..._linalg import epsilon
from ..._problem import Problem
from ..._pytree import choose
from ...losses import Loss
from ...losses._base import Snapshot

# Below this fraction of the move, the epoch is dropped.
SHORTEST = 1e-9


def rounding(value: Array, x: Array, diagonal: Array) -> Array:
    """About how much rounding there is in a value of f at x."""
    from_predictions = jnp.sqrt(2 * jnp.abs(value) * (diagonal @ x**2))
    return 8 * epsilon(x) * (jnp.abs(value) + from_predictions)


def penalty_change(problem: Problem, x: Array, move: Array, dual: Array) -> Array:
    """What the move is taken to cost h: u.A move, which ignores that x trails the constraint."""
    Ax, A_move = problem.padded_A.matvec(x), problem.padded_A.matvec(move)
    if not (problem.is_composite and problem.penalty.has_conjugate):
        return dual @ A_move
    # A poor multiplier must not refuse a real gain, nor promise more than h has to give.
    before, after = problem.penalty.value(Ax), problem.penalty.value(Ax + A_move)
    return jnp.clip(dual @ A_move, -before, after - before)


def line_search(
    loss: Loss, old: Snapshot, move: Array, shift: Array, pull: Array, diagonal: Array
) -> tuple[Array, Array]:
    """The fraction of `move` to keep, and f there. It takes no pass over X.

    The merit is the Lagrangian, where `pull` is the penalty's change and `shift` is the move of
    the predictions. The whole move stands unless that rises; then it is halved while that helps.
    """
    allowance = rounding(old.value, old.x, diagonal)

    def halve(search: Any) -> Any:
        fraction, best, best_value, best_merit, _ = search
        value = loss.value_at(old.x + fraction * move, old.predictions + fraction * shift)
        merit = value - old.value + fraction * pull
        whole = (fraction == 1) & (merit <= allowance)
        better = whole | (merit < best_merit)
        done = whole | (~better & (best > 0)) | (fraction < SHORTEST)
        kept = choose(better, (fraction, value, merit), (best, best_value, best_merit))
        return fraction / 2, *kept, done

    one = jnp.ones_like(old.value)
    start = (one, 0 * one, old.value, 0 * one, jnp.asarray(False))
    _, fraction, value, _, _ = lax.while_loop(lambda search: ~search[-1], halve, start)
    return fraction, value

"""What the two rules for the optimum's derivative, `implicit` and `fixed_point`, have in common."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero

from .._problem import Problem

# A backward solve counts if its relative error is within this multiple of the default tol.
ACCEPTED = 10


def partial_jvp(function: Callable[[Problem], Any], problem: Problem, tangent: Problem) -> Any:
    """The derivative along `tangent`, which spends nothing on leaves that do not change."""
    leaves, structure = jax.tree.flatten(problem)
    changes = jax.tree.leaves(tangent)
    moving = {k: change for k, change in enumerate(changes) if not isinstance(change, SymbolicZero)}

    def of_moving(values: dict[int, Array]) -> Any:
        own = [values.get(*item) for item in enumerate(leaves)]
        result = function(jax.tree.unflatten(structure, own))
        # In reverse mode this zero carries a failure's NaN to every input, past any `where`.
        link = sum(0 * value.sum() for value in values.values())
        return jax.tree.map(lambda leaf: leaf + link, result)

    return jax.jvp(of_moving, ({k: leaves[k] for k in moving},), (moving,))[1]


@jax.custom_jvp
def pinned(value: Array, nearby: Array) -> Array:
    """Exactly `value`, with the derivative of `nearby`. A sum would move it off its kink."""
    return value


@pinned.defjvp
def _pinned_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return pinned(*primals), tangents[1]

"""Recurrences in log2(n) steps on all rows at once, for an accelerator.

Small matrices come as arrays of shape (n, rows, columns).
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import control

T = TypeVar("T")


def prefixes(join: Callable[[T, T], T], rows: T) -> T:
    """For each row, all the rows up to it, combined by an associative `join(earlier, later)`.

    This is Sklansky's scheme: each step joins the last row of a block to every row of the next.
    So a row that changes nothing repeats its predecessor to the last bit, as it would in a loop.
    One scan traces far faster than the levels of `lax.associative_scan`.
    """
    n = len(jax.tree.leaves(rows)[0])
    places = jnp.arange(n, dtype=np.int32)

    def step(old: T, size: Array) -> tuple[T, None]:
        ends = jnp.maximum((places & -size) - 1, 0)
        new = join(jax.tree.map(lambda a: a.at[ends].get(mode="promise_in_bounds"), old), old)
        return jax.tree.map(lambda a, b: where_rows(places & size > 0, a, b), new, old), None

    return control.scan(step, rows, 2 ** np.arange((n - 1).bit_length(), dtype=np.int32))[0]


def where_rows(mask: Array, if_true: Array, if_false: Any) -> Array:
    """`jnp.where` with a mask on the first axis."""
    return jnp.where(mask.reshape(-1, *[1] * (if_true.ndim - 1)), if_true, if_false)


def times(a: Array, b: Array) -> Array:
    """The products of small matrices, as sums that XLA fuses with their neighbours."""
    return (a[..., None] * b[:, None]).sum(axis=2)


def affine_scan(
    step: Callable[[list[Array], Any], Any], start: list[Array], rows: Any, reverse: bool = False
) -> Any:
    """`lax.scan` for a step that is affine in its list of scalars, and works on arrays of them."""
    if reverse:
        last, outputs = affine_scan(step, start, jax.tree.map(jnp.flip, rows))
        return last, jax.tree.map(jnp.flip, outputs)
    n, k, first = len(jax.tree.leaves(rows)[0]), len(start), jnp.stack(start)[None, :, None]
    columns = jax.tree.map(lambda values: values[:, None], rows)

    def advanced(states: Array) -> Array:
        return jnp.stack(step(list(states.swapaxes(0, 1)), columns)[0], axis=1)

    def join(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        return times(later[0], earlier[0]), times(later[0], earlier[1]) + later[1]

    def before(states: Array) -> Array:
        return jnp.concatenate([first, states[:-1]])

    # Each round adds what the states miss of the recurrence. Products of matrices can cancel, which
    # leaves neighbouring states far less consistent than a loop does, so those take a second round.
    def corrected(_: Any, states: Array) -> Array:
        return states + prefixes(join, (matrices, advanced(before(states)) - states))[1]

    units = jnp.broadcast_to(jnp.eye(k, dtype=first.dtype), (n, k, k))
    matrices = jax.jvp(advanced, *control.varying(((0 * units,), (units,))))[1]
    states = control.fori_loop(0, min(k, 2), corrected, jnp.zeros((n, k, 1), first.dtype))
    return list(states[-1, :, 0]), step(list(before(states)[:, :, 0].T), rows)[1]

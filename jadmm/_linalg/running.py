"""First-order recurrences along an axis: cumulative sums and maxima that can decay and restart."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import control, device

# Up to this length one loop runs about as fast as two short ones, and compiles in half the time.
SHORT = 512


class Semiring(NamedTuple):
    """The addition and multiplication of a recurrence, with their neutral elements."""

    plus: Callable[[Array, Array], Array]
    times: Callable[[Array, Array], Array]
    zero: float
    one: float


SUM = Semiring(jnp.add, jnp.multiply, 0.0, 1.0)
MAXIMUM = Semiring(jnp.maximum, jnp.add, -math.inf, 0.0)
LOG_SUM = Semiring(jnp.logaddexp, jnp.add, -math.inf, 0.0)


@jax.jit(static_argnames="ring", inline=True)  # traces the two algorithms once for each shape
def running(factors: Array, values: Array, ring: Semiring = SUM) -> Array:
    """c[j] = factors[j] c[j - 1] + values[j] in the ring, for (n,) factors and (n, ...) values.

    The algorithm follows the platform that the program is compiled for.
    """
    factors = factors.reshape(-1, *[1] * (values.ndim - 1))
    return device.select(
        lambda: _in_runs(factors, values, ring), lambda: _by_doubling(factors, values, ring)
    )


def running_back(factors: Array, values: Array, ring: Semiring = SUM) -> Array:
    """The transpose of `running`: c[j] = factors[j + 1] c[j + 1] + values[j]."""
    return running(previous(factors[::-1], ring.zero), values[::-1], ring)[::-1]


def previous(values: Array, first: Array | float) -> Array:
    """Each row's predecessor."""
    return jnp.concatenate([jnp.full_like(values[:1], first), values[:-1]])


def _by_doubling(factors: Array, values: Array, ring: Semiring) -> Array:
    """The recurrence in log2(n) steps on all rows at once, for an accelerator.

    After the step with the shift s, row j holds the recurrence over the 2 s rows that end at j
    (Hillis and Steele, 1986). One loop traces far faster than `lax.associative_scan`'s levels.
    """
    rows = jnp.arange(len(factors), dtype=np.int32)

    def step(old: tuple[Array, Array], shift: Array) -> tuple[Any, None]:
        inside, earlier = (rows >= shift).reshape(factors.shape), jnp.maximum(rows - shift, 0)
        products, sums = old
        joined = ring.plus(ring.times(products, sums[earlier]), sums)
        return (ring.times(products, products[earlier]), jnp.where(inside, joined, sums)), None

    shifts = 2 ** np.arange((len(rows) - 1).bit_length(), dtype=np.int32)
    # The first factor multiplies nothing, and its powers must not overflow.
    return control.scan(step, (factors.at[0].set(ring.one), values), shifts)[0][1]


def _in_runs(factors: Array, values: Array, ring: Semiring) -> Array:
    """The recurrence for a CPU, which compiles a loop over scalars into one kernel.

    Other long axes are cut into sqrt(n) runs that advance together. That takes 2 sqrt(n) steps, and
    no sum has more terms than that, so float32 keeps its digits.
    """
    n = len(factors)
    if n <= SHORT or (values.ndim == 1 and (values.dtype == jnp.float64 or ring is MAXIMUM)):
        return _in_turn(factors, values, ring)[1]
    length = math.isqrt(n - 1) + 1

    def runs(array: Array) -> Array:
        padded = jnp.pad(array, [(0, -n % length)] + [(0, 0)] * (array.ndim - 1))
        return padded.reshape(-1, length, *array.shape[1:]).swapaxes(0, 1)

    products, own = _in_turn(runs(factors), runs(values), ring)
    ends = _in_turn(products[-1], own[-1], ring)[1]
    whole = ring.plus(ring.times(products, previous(ends, ring.zero)[None]), own)
    return whole.swapaxes(0, 1).reshape(-1, *values.shape[1:])[:n]


def _in_turn(factors: Array, values: Array, ring: Semiring) -> tuple[Array, Array]:
    """The running products of the factors, and the recurrence, one row at a time."""

    def step(old: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[Any, Any]:
        new = ring.times(row[0], old[0]), ring.plus(ring.times(row[0], old[1]), row[1])
        return new, new

    start = jnp.full_like(factors[0], ring.one), jnp.full_like(values[0], ring.zero)
    return control.scan(step, start, (factors, values))[1]

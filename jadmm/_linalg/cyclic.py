"""Block cyclic reduction: a band's Cholesky factor in logarithmic depth, for an accelerator.

Cut into blocks of its width, the matrix is tridiagonal. Each step eliminates every other block of
those that are left, which couples its two neighbours. All steps work on arrays of the full length,
so that they make one loop.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import control
from .prefix import times, where_rows


@jax.jit
def reduced(bands: Array, least_pivots: Array) -> Array:
    """For each block, L^-1 [its coupling to the left, that to the right, I] as it is eliminated.

    The arguments are `band_solver`'s, and L is the Cholesky factor of the block's own part.
    """
    w, d = len(bands) - 1, bands.shape[1]
    padding, (i, j) = (0, -d % w), np.indices((w, w))
    padded = jnp.pad(bands, ((0, 0), padding)).at[0, d:].set(1).reshape(w + 1, -1, w).swapaxes(0, 1)
    least = jnp.pad(least_pivots, padding, constant_values=1).reshape(-1, w)
    own = padded[:, abs(i - j), np.maximum(i, j)]
    left = jnp.where((i <= j)[None], padded[:, np.minimum(w + i - j, w), i], 0).at[0].set(0)
    identity = jnp.broadcast_to(jnp.eye(w, dtype=bands.dtype), own.shape)

    def eliminate(old: tuple[Array, Array, Array], stride: Array) -> tuple[Any, None]:
        (own, left, factors), (going, staying) = old, _roles(len(least), stride)
        # The other blocks get a harmless pivot, so that no derivative meets an overflow.
        parts = where_rows(going, own, identity), left, _moved(left, stride).mT, identity
        table = jnp.concatenate(parts, axis=2)
        for a in range(w):
            row = table[:, a] / jnp.sqrt(jnp.maximum(table[:, a, a], least[:, a]))[:, None]
            below = jnp.where(np.arange(w)[None] > a, row[:, :w], 0)
            table = (table - below[:, :, None] * row[:, None]).at[:, a].set(row)
        factors = where_rows(going, table[:, :, w:], factors)
        before, after = _moved(factors, -stride), _moved(factors, stride)[:, :, :w]
        updates = times(before[:, :, w : 2 * w].mT, before[:, :, : 2 * w])
        own = where_rows(staying, own - updates[:, :, w:] - times(after.mT, after), own)
        return (own, where_rows(staying, -updates[:, :, :w], 0), factors), None

    return control.scan(eliminate, (own, left, blank(bands)), _strides(len(own)))[0][2]


def blank(bands: Array) -> Array:
    """Zeros in the shape of the result of `reduced`."""
    w = len(bands) - 1
    return jnp.zeros((-(-bands.shape[1] // w), w, 3 * w), bands.dtype)


@jax.jit
def solved(factors: Array, vector: Array) -> Array:
    """Solves with the matrix whose `reduced` form is given."""
    (count, w, _), (left, right, inverse) = factors.shape, jnp.split(factors, 3, axis=2)

    def down(b: Array, stride: Array) -> tuple[Array, None]:
        going, staying = _roles(count, stride)
        b = where_rows(going, times(inverse, b), b)
        passed = _moved(times(right.mT, b), -stride) + _moved(times(left.mT, b), stride)
        return where_rows(staying, b - passed, b), None

    def up(x: Array, stride: Array) -> tuple[Array, None]:
        rest = x - times(left, _moved(x, -stride)) - times(right, _moved(x, stride))
        return where_rows(_roles(count, stride)[0], times(inverse.mT, rest), x), None

    b = jnp.pad(vector, (0, -len(vector) % w)).reshape(count, w, 1)
    b = control.scan(down, b, _strides(count))[0]
    return control.scan(up, b, _strides(count), reverse=True)[0].ravel()[: len(vector)]


def _strides(count: int) -> np.ndarray:
    return 2 ** np.arange(count.bit_length(), dtype=np.int32)


def _roles(count: int, stride: Array) -> tuple[Array, Array]:
    """Which blocks the step with this stride eliminates, and which it leaves for later steps."""
    phase = jnp.arange(1, count + 1, dtype=np.int32) & (2 * stride - 1)
    return phase == stride, phase == 0


def _moved(blocks: Array, shift: Array) -> Array:
    """Block j + shift in place j, with zeros past the ends."""
    places = jnp.arange(len(blocks), dtype=np.int32) + shift
    return blocks.at[places].get(mode="fill", fill_value=0, wrap_negative_indices=False)

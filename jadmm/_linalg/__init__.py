"""Small numerical pieces that several layers share."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base import control, device
from .._base.settings import STAGE

Map = Callable[[Array], Array]


def epsilon(array: Any) -> float:
    """The rounding unit of an array's dtype."""
    return float(jnp.finfo(array.dtype).eps)


def divide(numerator: Any, denominator: Array, otherwise: Any = 0.0) -> Array:
    """The quotient, with `otherwise` (and a finite derivative) where the denominator is zero."""
    zero = denominator == 0
    return jnp.where(zero, otherwise, numerator / jnp.where(zero, 1, denominator))


@jax.jit(inline=True)  # traced once for each shape
def flushed(values: Array) -> Array:
    """The values with subnormal numbers set to zero, as a CPU has them and a GPU does not.

    Such a number has lost digits, and its reciprocal overflows although it is not zero.
    """
    tiny = jnp.finfo(values.dtype).tiny
    return device.select(lambda: values, lambda: jnp.where(jnp.abs(values) < tiny, 0, values))


def root(square: Array) -> Array:
    """The square root, with derivative zero at zero."""
    zero = square == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, square)))


def total(values: Array) -> Array:
    """The sum of a vector, in a form that XLA on a CPU compiles to fewer kernels than `sum`."""
    if not _is_staged(values):
        return values.sum()
    return 2 * total(_folded(values).sum(axis=1) / 2)  # the factors keep the stages apart


def dot(a: Array, b: Array) -> Array:
    """The dot product of two vectors, summed with `total` where that compiles fewer kernels."""
    return (
        total(a * b) if len(a) <= STAGE or _is_staged(a) else jnp.matmul(a, b, precision="highest")
    )


def largest(values: Array) -> Array:
    """An array's largest magnitude, or zero if it is empty. It saves kernels as `total` does."""
    if values.ndim != 1 or not _is_staged(values):
        return jnp.max(jnp.abs(values), initial=0)
    return largest(-jnp.abs(_folded(values)).max(axis=1))


def _is_staged(values: Array) -> bool:
    """Whether XLA would split a reduction of this length into several kernels.

    A shorter one is a single kernel, and a longer one is handed to a library.
    """
    return STAGE < len(values) <= 4096


def _folded(values: Array) -> Array:
    """The vector as a matrix of `STAGE` columns, padded with zeros."""
    return jnp.pad(values, (0, -len(values) % STAGE)).reshape(-1, STAGE)


def diagonal_of(matrix: Array) -> Array:
    """A square matrix's diagonal, taken as a slice, since `jnp.diagonal` compiles a kernel."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def peak(values: Array) -> Array:
    """The maximum, safe to differentiate.

    The derivative of `max` looks for equal values, and finds none if XLA rounds them differently.
    """
    return values[jnp.argmax(values)]


def positive(diagonal: Array) -> Array:
    """Replaces each entry that is not positive by the geometric mean of those that are."""
    seen = (diagonal > 0).astype(diagonal.dtype)
    typical = jnp.exp(divide(total(jnp.log(jnp.where(diagonal > 0, diagonal, 1))), total(seen)))
    return jnp.where(diagonal > 0, diagonal, typical)


def rounded(values: Array, bits: int = 0) -> Array:
    """Rounds each value to `bits` bits after its leading one. The result's derivative is zero."""
    return lax.reduce_precision(lax.stop_gradient(values), jnp.finfo(values.dtype).nexp, bits)


def inexact(factors: Array) -> Array:
    """Each factor's magnitude, or zero for a power of two, which multiplies without rounding."""
    return jnp.where(factors == rounded(factors), 0, jnp.abs(factors))


def noise(shape: tuple[int, ...], dtype: Any, seed: Any = 0) -> Array:
    """Uniform numbers in [0, 1) from an integer hash, which compiles far faster than a PRNG."""
    bits = lax.iota(np.uint32, int(np.prod(shape))).reshape(shape)
    bits = lax.optimization_barrier(bits + 1) * np.uint32(0x9E3779B9) + jnp.asarray(seed, np.uint32)
    for shift, odd in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * np.uint32(odd)
    return ((bits ^ (bits >> 16)) >> 8).astype(dtype) / 2**24


def top_eigenvalue(apply: Map, size: int, dtype: Any) -> Array:
    """The largest eigenvalue of a positive semi-definite map, approached from below."""

    @jax.checkpoint
    def iterate(_: Any, vector: Array) -> Array:
        image = apply(vector)
        return divide(image, root(image @ image))

    # These steps come within a few percent even of a tightly clustered eigenvalue.
    vector = control.fori_loop(0, 60, iterate, noise((size,), dtype) - 0.5)
    return vector @ apply(vector)

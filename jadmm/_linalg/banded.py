"""Solves with a symmetric positive definite band matrix.

The recurrences carry tuples of scalars, which XLA compiles into one tight loop on a CPU.
An accelerator uses `cyclic` in their place.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._base import control, device
from .._base.pytree import Pytree
from . import cyclic, epsilon


class BandFactor(Pytree):
    """The factors L D L^T of a band matrix. Calling it on a vector solves with the matrix."""

    pivots: Array
    lower: list[Array]  # entry i of the k-th is L[i, i - k], from k = 1
    upper: list[Array]  # and L[i + k, i]

    def __call__(self, vector: Array) -> Array:
        if not self.lower:
            return vector / self.pivots
        return _substitute(self.upper, _substitute(self.lower, vector) / self.pivots, reverse=True)


class CyclicFactor(Pytree):
    """A band matrix after cyclic reduction. Calling it on a vector solves with the matrix."""

    blocks: Array

    def __call__(self, vector: Array) -> Array:
        return cyclic.solved(self.blocks, vector)


class EitherFactor(Pytree):
    """Both factors, while the device is unknown. One is all zeros, which the compiler drops."""

    cpu: BandFactor
    accelerator: CyclicFactor

    def __call__(self, vector: Array) -> Array:
        return device.select(lambda: self.cpu(vector), lambda: self.accelerator(vector))


def band_solver(bands: Array, least_pivots: Array) -> BandFactor | CyclicFactor | EitherFactor:
    """The factors of the matrix whose entry (i, i - k) is `bands[k, i]`.

    `least_pivots` are known lower bounds on D, which keep rounding from breaking the factors.
    """
    width = len(bands) - 1
    if width == 0:
        return BandFactor(bands[0], [], [])

    # A diagonal raised past its rounding keeps the matrix definite.
    bands = bands.at[0].multiply(1 + 2 * width * epsilon(bands))

    def in_turn() -> BandFactor:
        return _eliminated(bands, least_pivots)

    def at_once() -> CyclicFactor:
        return CyclicFactor(cyclic.reduced(bands, least_pivots))

    if device.is_declared():
        return in_turn() if device.target().is_cpu else at_once()
    zero = jnp.zeros_like(bands[0])
    return device.select(
        lambda: EitherFactor(in_turn(), CyclicFactor(cyclic.blank(bands))),
        lambda: EitherFactor(BandFactor(zero, [zero] * width, [zero] * width), at_once()),
    )


def _eliminated(bands: Array, least_pivots: Array) -> BandFactor:
    """L D L^T by Gaussian elimination, one row after the other."""
    width = len(bands) - 1

    def eliminate(earlier: Any, row: Any) -> tuple[Any, Any]:
        # Each row of the factors is (D[i], L[i, i - 1], ..., L[i, i - width]).
        *entries, least = row
        scaled: dict[int, Array] = {}
        for k in range(width, 0, -1):
            scaled[k] = entries[k] - sum(scaled[j] * earlier[k - 1][j - k] for j in scaled)
        multipliers = [scaled[k] / earlier[k - 1][0] for k in range(1, width + 1)]
        pivot = entries[0] - sum(scaled[k + 1] * m for k, m in enumerate(multipliers))
        factors = (jnp.maximum(pivot, least), *multipliers)
        return (factors, *earlier[:-1]), factors

    one, zero = jnp.ones((), bands.dtype), jnp.zeros((), bands.dtype)
    _, (pivots, *lower) = control.scan(
        eliminate, ((one, *[zero] * width),) * width, (*bands, least_pivots)
    )
    upper = [jnp.roll(band, -k) for k, band in enumerate(lower, start=1)]
    return BandFactor(pivots, lower, upper)


def _substitute(bands: Sequence[Array], vector: Array, reverse: bool = False) -> Array:
    """Solves with a unit triangular band matrix: a lower one, or an upper one if `reverse`."""

    def step(earlier: tuple[Array, ...], row: Any) -> tuple[tuple[Array, ...], Array]:
        value, *entries = row
        for entry, known in zip(entries, earlier, strict=True):
            value = value - entry * known
        return (value, *earlier[:-1]), value

    start = (jnp.zeros((), vector.dtype),) * len(bands)
    return control.scan(step, start, (vector, *bands), reverse=reverse)[1]

"""Solves with a symmetric positive definite band matrix.

The recurrences carry tuples of scalars, which XLA compiles into one tight loop on a CPU.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._base import control
from .._base.pytree import Pytree
from . import epsilon


class BandFactor(Pytree):
    """The factors L D L^T of a band matrix. Calling it on a vector solves with the matrix."""

    pivots: Array
    lower: list[Array]  # entry i of the k-th is L[i, i - k], from k = 1
    upper: list[Array]  # and L[i + k, i]

    def __call__(self, vector: Array) -> Array:
        if not self.lower:
            return vector / self.pivots
        return _substitute(self.upper, _substitute(self.lower, vector) / self.pivots, reverse=True)


def band_solver(bands: Array, least_pivots: Array) -> BandFactor:
    """The factors of the matrix whose entry (i, i - k) is `bands[k, i]`.

    `least_pivots` are known lower bounds on D, which keep rounding from breaking the factors.
    """
    width = len(bands) - 1
    if width == 0:
        return BandFactor(bands[0], [], [])

    # A diagonal raised past its rounding keeps the matrix definite.
    bands = bands.at[0].multiply(1 + 2 * width * epsilon(bands))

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

"""Differences on a grid, with their entries applied by slices and never listed.

The lists take about as much memory as thirty images, which would undo what a matrix-free X saves.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._base.pytree import static
from .._data.base import Rows
from ._base import Operator, Padded, Wrapper
from ._composite import Stack
from ._structured import Differences, ForwardDifferences, Identity


class NeighbourSums(Operator):
    """The matrix |D| for first differences D along one axis of a grid: it adds up neighbours.

    With `padded` it has a row of zeros for each last cell, as `ForwardDifferences` has.
    """

    grid: tuple[int, ...] = static()
    axis: int = static()
    padded: bool = static()

    @property
    def shape(self) -> tuple[int, int]:
        d = math.prod(self.grid)
        return d if self.padded else d - d // self.grid[self.axis], d

    def matvec(self, x: Array) -> Array:
        cells, length = x.reshape(self.grid), self.grid[self.axis]
        first, second = (lax.slice_in_dim(cells, k, length - 1 + k, axis=self.axis) for k in (0, 1))
        margins = [(0, int(self.padded and axis == self.axis)) for axis in range(cells.ndim)]
        return jnp.pad(first + second, margins).ravel()


class SignRows(Rows):
    """A matrix of -1, 0 and 1 applied as an operator. Its magnitudes are also its squares."""

    operator: Operator
    magnitudes: Operator
    precision: Any = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    @property
    def dtype(self) -> Any:
        return self.precision

    def matvec(self, x: Array) -> Array:
        return self.operator.matvec(x)

    def rmatvec(self, r: Array) -> Array:
        return self.operator.rmatvec(r)

    def squares_matvec(self, x: Array) -> Array:
        return self.magnitudes.matvec(x)

    def squares_rmatvec(self, r: Array) -> Array:
        return self.magnitudes.rmatvec(r)

    def gram(self, weights: Array) -> Array:
        return self.operator.entries(self.dtype).gram(weights)

    def take(self, index: Array, *, distinct: bool) -> Rows:
        return self.operator.entries(self.dtype).take(index, distinct=distinct)

    def map(self, function: Callable[[Array], Array]) -> "SignRows":
        """The matrix of `function(entry)`, for a function that takes -1 and 1 to 1, and 0 to 0."""
        return self.replace(operator=self.magnitudes)


class Unlisted(Wrapper):
    """An operator whose `entries` are `SignRows`, so that they take no memory."""

    magnitudes: Operator

    def matvec(self, x: Array) -> Array:
        return self.operator.matvec(x)

    def rmatvec(self, u: Array) -> Array:
        return self.operator.rmatvec(u)

    def entries(self, dtype: Any) -> Any:
        return SignRows(self.operator, self.magnitudes, jnp.dtype(dtype))


def unlisted(A: Operator) -> Operator:
    """Wraps an operator that is made of differences on an image as `Unlisted`; others are kept."""
    magnitudes = _magnitudes(A)
    return A if magnitudes is None or isinstance(A, Identity) else Unlisted(A, magnitudes)


def _magnitudes(A: Operator) -> Operator | None:
    """The operator |A| if A is made of first differences on a grid and identities, or else None."""
    if isinstance(A, Identity):
        return A
    if isinstance(A, ForwardDifferences | Differences) and len(A.grid) > 1 and A.row_length == 2:
        return NeighbourSums(A.grid, A.axis, isinstance(A, ForwardDifferences))
    if isinstance(A, Padded) and (inner := _magnitudes(A.operator)) is not None:
        return A.replace(operator=inner)
    if isinstance(A, Stack) and all(parts := tuple(map(_magnitudes, A.parts))):
        return A.replace(parts=parts)
    return None

"""Operators that are applied from their structure."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.pytree import static
from .._base.settings import MAX_BANDWIDTH
from .._data.base import UNCHECKED
from ._base import Operator
from ._entries import Triples, from_stencil


class Identity(Operator):
    """The d x d identity matrix."""

    d: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.d, self.d

    def matvec(self, x: Array) -> Array:
        return x

    def rmatvec(self, u: Array) -> Array:
        return u

    def nonzeros(self) -> Triples:
        return from_stencil(jnp.arange(self.d, dtype=np.int32)[:, None], 1.0)

    @property
    def row_length(self) -> int:
        return 1

    @property
    def bandwidth(self) -> int:
        return 0

    @property
    def known_diagonal(self) -> float:
        return 1.0


class Stencil(Operator):
    """A matrix with equally many entries in each row, such as a graph's incidence matrix.

    Row i of its product is the sum over k of `values[k, i] * x[columns[k, i]]`.
    """

    columns: Array
    values: Array
    d: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.columns.shape[-1], self.d

    def matvec(self, x: Array) -> Array:
        first, *rest = (
            values * x.at[columns].get(**UNCHECKED)
            for values, columns in zip(self.values, self.columns, strict=True)
        )
        return sum(rest, first)

    def rmatvec(self, u: Array) -> Array:
        terms = (self.values * u[None, :]).ravel()
        return jnp.zeros(self.d, terms.dtype).at[self.columns.ravel()].add(terms, **UNCHECKED)

    def nonzeros(self) -> Triples:
        return from_stencil(self.columns.T, self.values.T)

    @property
    def row_length(self) -> int:
        return self.columns.shape[-2]

    @property
    def bandwidth(self) -> int:
        return self.columns.shape[-2] - 1


class Differences(Operator):
    """Differences of some order along one axis of x, read as an array of shape `grid`."""

    grid: tuple[int, ...] = static()
    axis: int = static()
    order: int = static()

    @property
    def _lengths(self) -> tuple[int, ...]:
        lengths = enumerate(self.grid)
        return tuple(max(k - self.order, 0) if axis == self.axis else k for axis, k in lengths)

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self._lengths), math.prod(self.grid)

    def matvec(self, x: Array) -> Array:
        return jnp.diff(x.reshape(self.grid), self.order, self.axis).ravel()

    def rmatvec(self, u: Array) -> Array:
        if not u.size:
            return jnp.zeros(self.shape[1], u.dtype)
        margins = [(self.order,) * 2 if a == self.axis else (0, 0) for a in range(len(self.grid))]
        padded = jnp.pad(u.reshape(self._lengths), margins)
        return (-1) ** self.order * jnp.diff(padded, self.order, self.axis).ravel()

    @property
    def _stride(self) -> int:
        return math.prod(self.grid[self.axis + 1 :])

    def nonzeros(self) -> Triples:
        cells = jnp.arange(self.shape[1], dtype=np.int32).reshape(self.grid)
        first, steps = cells[tuple(map(slice, self._lengths))].ravel(), range(self.order + 1)
        columns = first[:, None] + self._stride * jnp.arange(len(steps), dtype=np.int32)[None, :]
        values = [(-1.0) ** (self.order - k) * math.comb(self.order, k) for k in steps]
        return from_stencil(columns, np.array([values]))

    @property
    def row_length(self) -> int:
        return self.order + 1

    @property
    def bandwidth(self) -> int:
        return self.order if self._stride == 1 and self.order <= MAX_BANDWIDTH else 0


class ForwardDifferences(Operator):
    """First differences along one axis of a grid, with a row of zeros for each last cell."""

    grid: tuple[int, ...] = static()
    axis: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.grid), math.prod(self.grid)

    def _pad(self, values: Array, before: int) -> Array:
        axes = range(len(self.grid))
        return jnp.pad(values, [(before, 1) if axis == self.axis else (0, 0) for axis in axes])

    def matvec(self, x: Array) -> Array:
        return self._pad(jnp.diff(x.reshape(self.grid), axis=self.axis), 0).ravel()

    def rmatvec(self, u: Array) -> Array:
        inner = lax.slice_in_dim(u.reshape(self.grid), 0, self.grid[self.axis] - 1, axis=self.axis)
        return -jnp.diff(self._pad(inner, 1), axis=self.axis).ravel()

    @property
    def _stride(self) -> int:
        return math.prod(self.grid[self.axis + 1 :])

    def nonzeros(self) -> Triples:
        inside = lax.broadcasted_iota(np.int32, self.grid, self.axis) < self.grid[self.axis] - 1
        inside, cells = inside.reshape(-1, 1), jnp.arange(self.shape[1], dtype=np.int32)[:, None]
        columns = cells + jnp.where(inside, np.array([[0, self._stride]], np.int32), 0)
        return from_stencil(columns, jnp.where(inside, np.array([[-1.0, 1.0]]), 0))

    @property
    def row_length(self) -> int:
        return 2

    @property
    def bandwidth(self) -> int:
        return int(self._stride == 1)


class Band(Operator):
    """Trend filtering's differences at uneven positions t, stored as the diagonals of a band.

    Row i of its product is the sum over k of `values[k, i] * x[i + k]`, and `gaps[k - 1, i]` is
    (t[i + k] - t[i]) / k.
    """

    values: Array
    gaps: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[-1], self.values.shape[-1] + self.row_length - 1

    def matvec(self, x: Array) -> Array:
        first, *rest = (row * x[k : k + len(row)] for k, row in enumerate(self.values))
        return sum(rest, first)

    def rmatvec(self, u: Array) -> Array:
        last = self.row_length - 1
        first, *rest = (jnp.pad(row * u, (k, last - k)) for k, row in enumerate(self.values))
        return sum(rest, first)

    def nonzeros(self) -> Triples:
        rows, steps = (lax.broadcasted_iota(np.int32, self.values.T.shape, k) for k in (0, 1))
        return from_stencil(rows + steps, self.values.T)

    @property
    def row_length(self) -> int:
        return self.values.shape[-2]

    @property
    def bandwidth(self) -> int:
        return self.row_length - 1 if self.row_length - 1 <= MAX_BANDWIDTH else 0

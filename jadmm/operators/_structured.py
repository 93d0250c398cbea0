"""Operators that are applied from their structure."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._data.sparse import UNCHECKED
from .._pytree import static
from ._base import MAX_BANDWIDTH, Entries, Operator, from_stencil


class Identity(Operator):
    d: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.d, self.d

    def matvec(self, x: Array) -> Array:
        return x

    def rmatvec(self, u: Array) -> Array:
        return u

    def entries(self, dtype: Any) -> Entries:
        return from_stencil(jnp.arange(self.d)[:, None], jnp.ones((), dtype), self.d)

    @property
    def bandwidth(self) -> int:
        return 0

    @property
    def diagonal(self) -> float:
        return 1.0


class Stencil(Operator):
    """Row i is the sum over k of `values[k, i] * x[columns[k, i]]`."""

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
        terms = self.values * u[None, :]
        return jnp.zeros(self.d, terms.dtype).at[self.columns].add(terms, **UNCHECKED)

    def entries(self, dtype: Any) -> Entries:
        return from_stencil(self.columns.T, self.values.T, self.d)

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

    def entries(self, dtype: Any) -> Entries:
        d, steps = self.shape[1], range(self.order + 1)
        first = jnp.arange(d).reshape(self.grid)[tuple(map(slice, self._lengths))].ravel()
        columns = jnp.stack([first + k * self._stride for k in steps], axis=1)
        values = [(-1) ** (self.order - k) * math.comb(self.order, k) for k in steps]
        return from_stencil(columns, jnp.asarray([values], dtype), d)

    @property
    def bandwidth(self) -> int:
        return self.order if self._stride == 1 and self.order <= MAX_BANDWIDTH else 0

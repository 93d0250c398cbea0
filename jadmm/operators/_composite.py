"""Operators that stack or repeat others, and the one that wraps a function."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.pytree import Function, static
from .._base.settings import MAX_BANDWIDTH
from .._data.sparse import from_entries
from ._base import Operator, Wrapper
from ._entries import Entries, in_row_order, listed


class Stack(Operator):
    """Operators with equally many columns, one above another."""

    parts: tuple[Operator, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return sum(part.shape[0] for part in self.parts), self.parts[0].shape[1]

    def matvec(self, x: Array) -> Array:
        return jnp.concatenate([part.matvec(x) for part in self.parts])

    def rmatvec(self, u: Array) -> Array:
        pieces = jnp.split(u, np.cumsum([part.shape[0] for part in self.parts[:-1]], dtype=int))
        first, *rest = (part.rmatvec(u) for part, u in zip(self.parts, pieces, strict=True))
        return sum(rest, first)

    @property
    def has_entries(self) -> bool:
        return all(part.has_entries for part in self.parts)

    def entries(self, dtype: Any) -> Entries:
        if not self.has_entries:
            return Operator.entries(self, dtype)
        return in_row_order(self.parts, np.dtype(dtype))

    @property
    def bandwidth(self) -> int:
        return max(part.bandwidth for part in self.parts)


class PerOutput(Wrapper):
    """The operator applied to each column of `x.reshape(d, k)`."""

    k: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape[0] * self.k, self.operator.shape[1] * self.k

    def matvec(self, x: Array) -> Array:
        columns = x.reshape(self.operator.shape[1], self.k)
        return jax.vmap(self.operator.matvec, 1, 1)(columns).ravel()

    def rmatvec(self, u: Array) -> Array:
        columns = u.reshape(self.operator.shape[0], self.k)
        return jax.vmap(self.operator.rmatvec, 1, 1)(columns).ravel()

    def entries(self, dtype: Any) -> Entries:
        if not self.has_entries:
            return Operator.entries(self, dtype)
        (rows, columns, values), longest = listed(self.operator, dtype)
        k, outputs = self.k, jnp.arange(self.k, dtype=np.int32)[None, :]
        lengths = jnp.zeros(self.operator.shape[0], np.int32).at[rows].add(1)
        starts = jnp.cumsum(lengths, dtype=np.int32) - lengths
        # Row i becomes k rows in a run, which begins k times as far along as row i did.
        firsts = jnp.arange(len(rows), dtype=np.int32) + (k - 1) * starts[rows]
        places = (firsts[:, None] + outputs * lengths[rows][:, None]).ravel()
        order = jnp.zeros_like(places).at[places].set(jnp.arange(len(places), dtype=np.int32))
        entry, output = jax.lax.optimization_barrier((order // k, order % k))
        rows, columns = rows[entry] * k + output, columns[entry] * k + output
        return from_entries(rows, columns, values[entry], self.shape, longest)

    @property
    def bandwidth(self) -> int:
        width = self.operator.bandwidth * self.k
        return width if width <= MAX_BANDWIDTH else 0

    @property
    def known_diagonal(self) -> Array | float | None:
        own = self.operator.known_diagonal
        return own if own is None or jnp.ndim(own) == 0 else jnp.repeat(own, self.k)


class FromFunction(Operator):
    """A user's linear function as an operator, with its adjoint if the user gave one."""

    forward: Function
    adjoint: Function | None
    lengths: tuple[int, int] = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.lengths

    def matvec(self, x: Array) -> Array:
        return self.forward(x).astype(x.dtype)

    def rmatvec(self, u: Array) -> Array:
        if self.adjoint is None:
            return Operator.rmatvec(self, u)
        return self.adjoint(u).astype(u.dtype)

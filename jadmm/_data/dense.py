"""Rows stored as one dense array."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .._base.settings import COPY_ENTRIES, GRAM_ROWS, MEMORY_ENTRIES
from .base import Rows, exact_means, fold_blocks, with_block_rows

# Columns up to which X^T r is quicker as a sum than as a product.
THIN_COLUMNS = 64


@jax.custom_batching.custom_vmap
def _as_a_sum(r: Array, X: Array) -> Array:
    return (X * r[:, None]).sum(axis=0)


@_as_a_sum.def_vmap
def _as_a_product(_: int, batched: list[bool], r: Array, X: Array) -> tuple[Array, bool]:
    return jax.vmap(_product, [0 if axis else None for axis in batched])(r, X), True


def _product(a: Array, b: Array) -> Array:
    """a @ b, in full precision also where a user calls it outside the solver."""
    return jnp.matmul(a, b, precision="highest")


@jax.custom_jvp
def _weighted_sum(r: Array, X: Array) -> Array:
    """r @ X. Batched or differentiated it is a product, which holds no copy of X."""
    return _as_a_sum(r, X)


@functools.partial(_weighted_sum.defjvp, symbolic_zeros=True)
def _weighted_sum_jvp(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    (r, X), (dr, dX) = primals, tangents
    pairs = (pair for pair in ((dr, X), (r, dX)) if SymbolicZero not in map(type, pair))
    return _weighted_sum(r, X), functools.reduce(jnp.add, (_product(*pair) for pair in pairs))


class DenseRows(Rows):
    """Products that need a changed copy of X go block by block, so no second X is ever held."""

    values: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[-2], self.values.shape[-1]

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    def matvec(self, x: Array) -> Array:
        # In this order the lanes of a `vmap` come first, and the result need not be transposed.
        return lax.dot_general(x, self.values, (((0,), (1,)), ((), ())), precision="highest")

    def rmatvec(self, r: Array) -> Array:
        # On a tall, thin X the CPU computes X^T r as a sum twice as fast as it does as a product.
        thin = self.shape[1] <= THIN_COLUMNS and self.values.size >= COPY_ENTRIES
        return _weighted_sum(r, self.values) if thin else _product(r, self.values)

    def squares_matvec(self, x: Array) -> Array:
        return self.stack_blocks(lambda X: _product(X * X, x), x)

    def squares_rmatvec(self, r: Array) -> Array:
        return self._sum_blocks(lambda X, w: _product(w, X * X), r, self.shape[1:])

    def gram(self, weights: Array) -> Array:
        shape = (self.shape[1],) * 2
        return self._sum_blocks(lambda X, w: (X * w[:, None]).T @ X, weights, shape, GRAM_ROWS)

    def to_dense(self) -> Array:
        return self._block(0, self.shape[0])

    def means(self, weights: Array) -> Array:
        return exact_means(self, weights)

    def centred(self, means: Array) -> "DenseRows":
        return CentredRows(self.values, means[None, :]).copied_if_small()

    def take_columns(self, index: Array) -> "DenseRows":
        return DenseRows(jnp.take(self.values, index, axis=1, mode="clip"))

    def _block(self, first: Any, size: int) -> Array:
        return lax.dynamic_slice_in_dim(self.values, first, size)

    def stack_blocks(self, term: Callable[[Array], Array], x: Array) -> Array:
        def in_blocks(size: int) -> Array:
            if size == (n := self.shape[0]):
                return term(self.to_dense())

            def step(result: Array, first: Array, _: Array) -> Array:
                own = term(self._block(first, size))
                return lax.dynamic_update_slice_in_dim(result, own, first, 0)

            # Plain zeros would be moved out of the loop over epochs, and held there for good.
            return fold_blocks(n, size, step, jnp.full(n, 0 * x[0], self.dtype))

        return with_block_rows(self.shape, in_blocks)

    def _sum_blocks(
        self,
        term: Callable[[Array, Array], Array],
        weights: Array,
        shape: tuple[int, ...],
        least: int = 1,
    ) -> Array:
        def in_blocks(size: int) -> Array:
            if size == (n := self.shape[0]):
                return term(self.to_dense(), weights)

            def step(total: Array, first: Array, fresh: Array) -> Array:
                w = jnp.where(fresh, lax.dynamic_slice_in_dim(weights, first, size), 0)
                return total + term(self._block(first, size), w)

            return fold_blocks(n, size, step, jnp.zeros(shape, self.dtype))

        return with_block_rows(self.shape, in_blocks, least)

    def map(self, function: Callable[[Array], Array]) -> "DenseRows":
        return DenseRows(function(self.values))

    def take(self, index: Array, *, distinct: bool) -> "DenseRows":
        return DenseRows(self.values.at[index].get(mode="promise_in_bounds"))


class CentredRows(DenseRows):
    """`values * scale - shift` in the type of `shift`, formed one block at a time.

    So `values` may be of a narrower type, or lie in a file.
    """

    shift: Array  # (1, d)
    scale: Array | None = None  # (1, d); None is ones

    @property
    def dtype(self) -> Any:
        return self.shift.dtype

    def _converted(self, values: Array) -> Array:
        values = values.astype(self.dtype)
        return (values if self.scale is None else values * self.scale) - self.shift

    def _block(self, first: Any, size: int) -> Array:
        return self._converted(super()._block(first, size))

    def copied_if_small(self) -> DenseRows:
        """The matrix as a plain array, where that is quicker and takes little memory."""
        n, d = self.shape  # a flat X's blocks would have too few rows to be quick
        small = n * d <= (MEMORY_ENTRIES // 4 if n < d else COPY_ENTRIES)
        return DenseRows(self._converted(self.values)) if small else self

    def matvec(self, x: Array) -> Array:
        return self.stack_blocks(lambda X: _product(X, x), x)

    def rmatvec(self, r: Array) -> Array:
        return self._sum_blocks(lambda X, w: _product(w, X), r, self.shape[1:])

    def centred(self, means: Array) -> DenseRows:
        return self.replace(shift=self.shift + means[None, :]).copied_if_small()

    def map(self, function: Callable[[Array], Array]) -> DenseRows:
        return DenseRows(function(self.to_dense()))

    def take(self, index: Array, *, distinct: bool) -> DenseRows:
        return DenseRows(self._converted(super().take(index, distinct=distinct).values))

    def take_columns(self, index: Array) -> DenseRows:
        values, scale = super().take_columns(index).values, self.scale
        part = CentredRows(values, self.shift[:, index], None if scale is None else scale[:, index])
        narrow = values.dtype != self.dtype and values.size > MEMORY_ENTRIES // 4
        return part if narrow else DenseRows(part.to_dense())

"""Rows stored as one dense array."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .base import Rows, block_rows, fold_blocks

# Rows per block of a Gram matrix: fewer would leave the matrix product short of its peak speed.
GRAM_ROWS = 2048
# On a tall, thin X the CPU computes X^T r as a sum twice as fast as it does as a product.
THIN_COLUMNS = 64
TALL_ENTRIES = 2**22


@jax.custom_batching.custom_vmap
def _as_a_sum(r: Array, X: Array) -> Array:
    return (X * r[:, None]).sum(axis=0)


@_as_a_sum.def_vmap
def _as_a_product(_: int, batched: list[bool], r: Array, X: Array) -> tuple[Array, bool]:
    return jax.vmap(_product, [0 if axis else None for axis in batched])(r, X), True


def _product(r: Array, X: Array) -> Array:
    return jnp.dot(r, X, precision="highest")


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
        return self.values @ x

    def rmatvec(self, r: Array) -> Array:
        thin = self.shape[1] <= THIN_COLUMNS and self.values.size >= TALL_ENTRIES
        return _weighted_sum(r, self.values) if thin else r @ self.values

    def squares_matvec(self, x: Array) -> Array:
        n, size = self.shape[0], block_rows(self.shape)

        def step(result: Array, first: Array, _: Array) -> Array:
            block = lax.dynamic_slice_in_dim(self.values, first, size)
            return lax.dynamic_update_slice_in_dim(result, (block * block) @ x, first, 0)

        # Plain zeros would be moved out of the loop over epochs, and held there for good.
        return fold_blocks(n, size, step, jnp.full(n, 0 * x[0], self.dtype))

    def squares_rmatvec(self, r: Array) -> Array:
        total = jnp.zeros(self.shape[1], self.dtype)
        return self._sum_blocks(lambda X, w: w @ (X * X), r, total, block_rows(self.shape))

    def gram(self, weights: Array) -> Array:
        total = jnp.zeros((self.shape[1],) * 2, self.dtype)
        size = block_rows(self.shape, GRAM_ROWS)
        return self._sum_blocks(lambda X, w: (X * w[:, None]).T @ X, weights, total, size)

    def _sum_blocks(
        self, term: Callable[[Array, Array], Array], weights: Array, zero: Array, size: int
    ) -> Array:
        def step(total: Array, first: Array, fresh: Array) -> Array:
            block, w = (lax.dynamic_slice_in_dim(a, first, size) for a in (self.values, weights))
            return total + term(block, jnp.where(fresh, w, 0))

        return fold_blocks(self.shape[0], size, step, zero) if self.shape[0] else zero

    def map(self, function: Callable[[Array], Array]) -> "DenseRows":
        return DenseRows(function(self.values))

    def take(self, index: Array, *, distinct: bool) -> "DenseRows":
        return DenseRows(self.values.at[index].get(mode="promise_in_bounds"))

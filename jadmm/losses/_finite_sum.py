"""Losses given by a function of x and one example."""

import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base.pytree import Function, describe, static
from .._base.settings import CPU_LANES
from .._data.base import fold_blocks, with_block_rows
from .._linalg import divide, flushed, noise
from ._base import Curvature, Loss, Snapshot, Storage


class FiniteSum(Loss):
    """The mean of `function(x, example)` over the leading axis of `data`, with the ridge term."""

    function: Function
    data: Any
    d: int = static()

    @property
    def n(self) -> int:
        return len(jax.tree.leaves(self.data)[0])

    @property
    def dim(self) -> int:
        return self.d

    @property
    def storage(self) -> Storage:
        entries = sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(self.data))
        return Storage(entries, is_sparse=False, is_sharded=False)

    def predict(self, x: Array) -> Array:
        return jnp.zeros(0, self.dtype)

    def terms(self, x: Array, predictions: Any = None) -> Array:
        return jax.vmap(self.function, (None, 0))(x, self.data).astype(self.dtype)

    def gradient_at(self, x: Array, predictions: Array) -> Array:
        return jax.grad(self.value_at)(x, predictions)

    def take(self, index: Array, scale: Array | float, *, distinct: bool) -> Self:
        data = jax.tree.map(lambda leaf: leaf[index], self.data)
        return self.replace(data=data, weights=self.taken_weights(index, scale))

    def curvature(
        self, snapshot: Snapshot, floor: Any, reach: Array | None = None
    ) -> "ExampleCurvature":
        share = divide(floor, 2 * self.mean(jnp.abs(self.terms(snapshot.x))))
        return ExampleCurvature(self, snapshot.x, share)

    def __repr__(self) -> str:
        return f"finite_sum({self.function!r}, {self.n} x {self.dim}, l2={describe(self.l2)})"


class ExampleCurvature(Curvature):
    """A finite sum's Hessian, plus `share` times the mean of g g^T over its examples' gradients g.

    The second part gives a scale to directions in which the loss is linear at the snapshot.
    """

    loss: FiniteSum
    x: Array
    share: Array

    def matvec(self, v: Array) -> Array:
        _, change = jax.jvp(self.loss.terms, (self.x,), (v,))
        (outer,) = jax.vjp(self.loss.terms, self.x)[1](self.loss.weigh(change))
        return jax.jvp(self.loss.gradient, (self.x,), (v,))[1] + self.share * outer

    def dense(self) -> Array:
        identity = jnp.eye(self.loss.dim, dtype=self.loss.dtype)
        return lax.map(self.matvec, identity, batch_size=CPU_LANES)

    def diagonal(self) -> Array:
        def add(total: Array, squares: Array, first: Array, fresh: Array) -> Array:
            return total + jnp.where(fresh[:, None], squares, 0).sum(axis=0)

        return flushed(self._fold_squares(add, self.loss.ridge))

    def row_traces(self, scale: Array, centre: Array | None = None) -> Array:
        def store(traces: Array, squares: Array, first: Array, fresh: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(traces, squares @ (1 / scale), first, 0)

        return self._fold_squares(store, jnp.zeros(self.loss.n, self.loss.dtype))

    def _fold_squares(self, fold: Callable[..., Array], start: Array) -> Array:
        """Folds `fold` over the diagonals of the examples' Hessians, a block of examples at a time.

        Each diagonal is estimated from one Hessian product. That is exact for a term of rank one,
        as in a linear model, and too small otherwise.
        """
        loss = self.loss
        probe = noise((loss.dim,), loss.dtype) - 0.5
        probe = probe + jnp.sign(probe)

        def squares(example: Any) -> Array:
            gradient = jax.grad(lambda x: loss.function(x, example))
            slope, image = jax.jvp(gradient, (self.x,), (probe,))
            return divide(image**2, jnp.abs(probe @ image)) + self.share * slope**2

        def step(carry: Array, first: Array, fresh: Array) -> Array:
            block = loss.take(first + jnp.arange(len(fresh)), 1.0, distinct=True)
            weighted = jax.vmap(block.weigh, 1, 1)(jax.vmap(squares)(block.data))
            return fold(carry, weighted, first, fresh)

        return with_block_rows(
            (loss.n, loss.dim), lambda size: fold_blocks(loss.n, size, step, start)
        )

    def gradient_change(self, move: Array, limit: float) -> Array:
        return self.loss.gradient_change(self.x + move, self.x)

    def take(self, index: Array, scale: Array | float) -> Self:
        return self.replace(loss=self.loss.take(index, scale, distinct=False))

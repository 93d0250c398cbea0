"""A matrix with a last column of ones that is never stored."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .base import Rows


class WithOnes(Rows):
    """[X, 1]."""

    X: Rows

    @property
    def shape(self) -> tuple[int, int]:
        return self.X.shape[0], self.X.shape[1] + 1

    @property
    def dtype(self) -> Any:
        return self.X.dtype

    def matvec(self, x: Array) -> Array:
        return self.X.matvec(x[:-1]) + x[-1]

    def rmatvec(self, r: Array) -> Array:
        return jnp.append(self.X.rmatvec(r), r.sum())

    def squares_matvec(self, x: Array) -> Array:
        return self.X.squares_matvec(x[:-1]) + x[-1]

    def squares_rmatvec(self, r: Array) -> Array:
        return jnp.append(self.X.squares_rmatvec(r), r.sum())

    def gram(self, weights: Array) -> Array:
        border = self.rmatvec(weights)
        return jnp.block([[self.X.gram(weights), border[:-1, None]], [border[None, :]]])

    def take(self, index: Array, *, distinct: bool) -> "WithOnes":
        return WithOnes(self.X.take(index, distinct=distinct))

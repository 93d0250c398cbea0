"""The constraint that y lies in a ball of the l1 norm."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from .._base import control
from .._base.settings import ROUNDING_UNITS
from .._linalg import Map, divide, dot, epsilon, largest
from ._base import Penalty


class L1Ball(Penalty):
    """The constraint |y|_1 <= radius. It equals the lasso whose strength is max|s|."""

    is_constraint = True

    radius: Array

    def value(self, y: Array) -> Array:
        outside = jnp.abs(y).sum() > self.radius * (1 + ROUNDING_UNITS * epsilon(y))
        return jnp.where(outside, jnp.inf, 0).astype(y.dtype)

    def prox(self, v: Array, step: Any) -> Array:
        """Soft thresholding, at the threshold that Michelot's iteration finds (see Condat, 2016).

        Sizes are measured down from the largest, so that a v far outside keeps the radius's digits.
        """
        sizes = jnp.abs(v)
        depths = lax.stop_gradient(largest(v)) - sizes

        def level(kept: Array) -> Array:
            count = kept.sum().astype(v.dtype)
            return divide(self.radius + jnp.where(kept, depths, 0).sum(), count)

        def drop(state: tuple[Array, Array]) -> tuple[Array, Array]:
            kept = state[0] & (depths <= level(state[0]))
            return kept, (kept != state[0]).any()

        start = jnp.ones(v.shape, bool), jnp.ones((), bool)
        kept, _ = control.while_loop(lambda state: state[1], drop, start)
        y = jnp.where(kept, level(kept) - depths, 0)
        y = y * lax.stop_gradient(divide(self.radius, y.sum(), 1))  # the sum's rounding
        return jnp.where(sizes.sum() <= self.radius, v, jnp.sign(v) * y)

    def prox_stiffness(self, y: Array, s: Array, weights: Array) -> Map:
        """An active ball holds the zeros of y, and the sum of the other entries' magnitudes."""
        active, signs = largest(s) > 0, jnp.sign(y)
        normal = divide(signs, dot(signs, signs))
        return lambda v: jnp.where(active, jnp.where(y == 0, v, normal * dot(signs, v)), 0)

    def fitted(self, size: int, dtype: Any) -> Self:
        return self

    def conjugate(self, s: Array) -> Array:
        return self.radius * largest(s)

    def conjugate_inside(self, s: Array) -> Array:
        return self.conjugate(s)

    def project(self, s: Array) -> Array:
        return s

    def gauge(self, s: Array) -> Array:
        return jnp.zeros((), s.dtype)

    def room(self, s: Array) -> Array:
        return largest(s) - jnp.abs(s)

    def subgradient_size(self, like: Array) -> Array:
        return jnp.zeros_like(like)

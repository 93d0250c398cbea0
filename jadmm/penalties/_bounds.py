"""Bounds on each entry of y, alone and with the l1 norm."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from ._base import Penalty, check_fits, inside_or_inf
from ._norms import largest_ratio, soft_threshold


class Box(Penalty):
    """The constraint lower <= y <= upper."""

    separable = True
    is_constraint = True

    lower: Array
    upper: Array

    def value(self, y: Array) -> Array:
        return jnp.where(((y < self.lower) | (y > self.upper)).any(), jnp.inf, 0).astype(y.dtype)

    def prox(self, v: Array, step: Any) -> Array:
        y = jnp.where(v <= self.lower, self.lower, jnp.where(v >= self.upper, self.upper, v))
        # Traced bounds in the wrong order give 0 / 0, and no NaN is made for bounds in order.
        return y + 0 / (self.lower <= self.upper).astype(y.dtype)

    def fitted(self, size: int, dtype: Any) -> Self:
        check_fits(self.lower, "lower", size, "entry of y")
        check_fits(self.upper, "upper", size, "entry of y")
        return self

    def conjugate(self, s: Array) -> Array:
        return inside_or_inf(self, s)

    def conjugate_inside(self, s: Array) -> Array:
        return jnp.sum(s * jnp.where(s > 0, self.upper, jnp.where(s < 0, self.lower, 0)))

    def project(self, s: Array) -> Array:
        unbounded = jnp.isinf(jnp.where(s > 0, self.upper, self.lower))
        return jnp.where(unbounded, 0, s)

    def gauge(self, s: Array) -> Array:
        return jnp.where((s != self.project(s)).any(), jnp.inf, 0).astype(s.dtype)

    def room(self, s: Array) -> Array:
        return jnp.abs(s)

    def subgradient_size(self, like: Array) -> Array:
        return jnp.zeros_like(like)


class BoundedL1(Box):
    """strength |y| between the bounds.

    In each entry, s y - strength |y| is largest at the upper bound if s > strength, at the lower
    one if s < -strength, and otherwise at the feasible point nearest to zero.
    """

    strength: Array

    def value(self, y: Array) -> Array:
        return Box.value(self, y) + jnp.sum(self.strength * y * jnp.sign(y))

    def prox(self, v: Array, step: Any) -> Array:
        return Box.prox(self, soft_threshold(v, step * self.strength), step)

    def fitted(self, size: int, dtype: Any) -> Self:
        check_fits(self.strength, "strength", size, "entry of y")
        return Box.fitted(self, size, dtype)

    def with_strength(self, strength: Array) -> Self:
        return self.replace(strength=strength)

    def conjugate_inside(self, s: Array) -> Array:
        end = jnp.where(s > 0, self.upper, self.lower)
        at_end = (jnp.abs(s) > self.strength) & jnp.isfinite(end)
        y = jnp.where(at_end, end, jnp.clip(0, self.lower, self.upper))
        return jnp.sum((s - self.strength * jnp.sign(y)) * y)

    def _unbounded(self, s: Array) -> Array:
        return jnp.isinf(jnp.where(s > 0, self.upper, self.lower))

    def project(self, s: Array) -> Array:
        return jnp.where(self._unbounded(s), jnp.clip(s, -self.strength, self.strength), s)

    def gauge(self, s: Array) -> Array:
        return largest_ratio(jnp.where(self._unbounded(s), jnp.abs(s), 0), self.subgradient_size(s))

    def zeroing_factor(self, s: Array) -> Array:
        free = jnp.where(s > 0, self.upper > 0, self.lower < 0)
        factor = largest_ratio(jnp.where(free, jnp.abs(s), 0), self.subgradient_size(s))
        return factor + Box.value(self, jnp.zeros_like(s))

    def room(self, s: Array) -> Array:
        # h* has a kink at strength if y can be positive, and at -strength if y can be negative.
        s, farthest = self.project(s), jnp.abs(s) + self.strength
        above = jnp.where(self.upper > 0, jnp.abs(s - self.strength), farthest)
        return jnp.minimum(above, jnp.where(self.lower < 0, jnp.abs(s + self.strength), farthest))

    def subgradient_size(self, like: Array) -> Array:
        return jnp.broadcast_to(self.strength, like.shape)

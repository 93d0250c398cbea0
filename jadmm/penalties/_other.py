"""Penalties on slices of y, and a penalty made of two functions."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.pytree import Function, static
from .._linalg import Map
from ._base import Penalty


class Blocks(Penalty):
    """A sum of penalties, each on its own consecutive slice of y."""

    parts: tuple[Penalty, ...]
    sizes: tuple[int, ...] = static()

    def slices(self, vector: Array) -> list[Array]:
        return jnp.split(vector, np.cumsum(self.sizes[:-1], dtype=int))

    def _each(self, method: str, *vectors: Array) -> list[Any]:
        """Calls a method of every part on its slices of the vectors."""
        slices = map(self.slices, vectors)
        return [getattr(part, method)(*own) for part, *own in zip(self.parts, *slices, strict=True)]

    def _sum(self, method: str, vector: Array) -> Array:
        first, *rest = self._each(method, vector)
        return sum(rest, first)

    def value(self, y: Array) -> Array:
        return self._sum("value", y)

    def prox(self, v: Array, step: Any) -> Array:
        return jnp.concatenate(self._each("prox_each", v, jnp.broadcast_to(step, v.shape)))

    def prox_each(self, v: Array, steps: Any) -> Array:
        return self.prox(v, steps)

    def prox_stiffness(self, y: Array, s: Array, weights: Array) -> Map:
        parts = self._each("prox_stiffness", y, s, weights)
        return lambda v: jnp.concatenate(
            [part(own) for part, own in zip(parts, self.slices(v), strict=True)]
        )

    def block_max(self, values: Array) -> Array:
        return jnp.concatenate(self._each("block_max", values))

    def fitted(self, size: int, dtype: Any) -> Self:
        if sum(self.sizes) != size:
            raise ValueError(
                f"the sizes of the blocks must add up to the {size} entries of y; "
                f"found {self.sizes}"
            )
        pairs = zip(self.parts, self.sizes, strict=True)
        return self.replace(parts=tuple(part.fitted(size, dtype) for part, size in pairs))

    @property
    def is_constraint(self) -> bool:  # type: ignore[override]
        return any(part.is_constraint for part in self.parts)

    def strengths(self) -> list[Array]:
        return [strength for part in self.parts for strength in part.strengths()]

    @property
    def has_strength(self) -> bool:
        return any(part.has_strength for part in self.parts)

    def _varied(self, method: str, value: Array) -> Self:
        if not self.has_strength:
            raise TypeError("none of the blocks has a strength to vary")
        parts = (getattr(part, method)(value) if part.has_strength else part for part in self.parts)
        return self.replace(parts=tuple(parts))

    def with_strength(self, strength: Array) -> Self:
        return self._varied("with_strength", strength)

    def scaled(self, factor: Array) -> Self:
        return self._varied("scaled", factor)

    @property
    def has_conjugate(self) -> bool:
        return all(part.has_conjugate for part in self.parts)

    def conjugate(self, s: Array) -> Array:
        return self._sum("conjugate", s)

    def conjugate_inside(self, s: Array) -> Array:
        return self._sum("conjugate_inside", s)

    def project(self, s: Array) -> Array:
        return jnp.concatenate(self._each("project", s))

    def gauge(self, s: Array) -> Array:
        return jnp.stack(self._each("gauge", s)).max()

    def zeroing_factor(self, s: Array) -> Array:
        if not all(part.has_strength for part in self.parts):
            raise TypeError(f"strength_grid needs a penalty made of norms; found {self!r}")
        return jnp.stack(self._each("zeroing_factor", s)).max()

    def room(self, s: Array) -> Array:
        return jnp.concatenate(self._each("room", s))

    def subgradient_size(self, like: Array) -> Array:
        return jnp.concatenate(self._each("subgradient_size", like))


class Custom(Penalty):
    """A penalty from a user's value and prox, whose closed-over arrays can be differentiated."""

    value_function: Function
    prox_function: Function

    def value(self, y: Array) -> Array:
        return jnp.asarray(self.value_function(y), y.dtype)

    def prox(self, v: Array, step: Any) -> Array:
        return self.prox_function(v, jnp.ravel(step)[0].astype(v.dtype)).astype(v.dtype)

    def fitted(self, size: int, dtype: Any) -> Self:
        y, step = np.zeros(size, dtype), np.ones((), dtype)
        traced = self.replace(
            value_function=self.value_function.hoisted(y),
            prox_function=self.prox_function.hoisted(y, step),
        )
        return Penalty.fitted(traced, size, dtype)

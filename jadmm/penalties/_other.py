"""Boxes, penalties on slices, and the user's own."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._pytree import Function, static
from ._base import DualPenalty, Penalty, one_block


class Box(DualPenalty):
    lower: Array
    upper: Array

    def value(self, y: Array) -> Array:
        return jnp.where(((y < self.lower) | (y > self.upper)).any(), jnp.inf, 0).astype(y.dtype)

    def prox(self, v: Array, step: Any) -> Array:
        y = jnp.where(v <= self.lower, self.lower, jnp.where(v >= self.upper, self.upper, v))
        return jnp.where(self.lower <= self.upper, y, jnp.nan)

    def project(self, s: Array) -> Array:
        unbounded = jnp.isinf(jnp.where(s > 0, self.upper, self.lower))
        return jnp.where(unbounded, 0, s)

    def room(self, s: Array) -> Array:
        return jnp.abs(s)

    def gauge(self, s: Array) -> Array:
        return jnp.where((s != self.project(s)).any(), jnp.inf, 0).astype(s.dtype)

    def conjugate(self, s: Array) -> Array:
        return s @ jnp.where(s > 0, self.upper, jnp.where(s < 0, self.lower, 0))

    @property
    def is_constraint(self) -> bool:
        return True

    def fitted(self, size: int, dtype: Any) -> Self:
        for name, bound in (("lower", self.lower), ("upper", self.upper)):
            if bound.shape not in ((), (size,)):
                raise ValueError(
                    f"{name} must be a scalar or have one value per entry of y, shape ({size},); "
                    f"found shape {bound.shape}"
                )
        return self


class Blocks(DualPenalty):
    parts: tuple[Penalty, ...]
    sizes: tuple[int, ...] = static()

    def _each(self, method: str, *vectors: Array) -> list[Array]:
        """Calls a method of every part on its slices of the vectors."""
        slices = (jnp.split(vector, np.cumsum(self.sizes[:-1], dtype=int)) for vector in vectors)
        return [getattr(part, method)(*own) for part, *own in zip(self.parts, *slices, strict=True)]

    def value(self, y: Array) -> Array:
        return jnp.stack(self._each("value", y)).sum()

    def prox(self, v: Array, step: Any) -> Array:
        return jnp.concatenate(self._each("prox", v, jnp.broadcast_to(step, v.shape)))

    def block_max(self, values: Array) -> Array:
        return jnp.concatenate(self._each("block_max", values))

    def radius(self, like: Array) -> Array:
        return jnp.concatenate(self._each("radius", like))

    def project(self, s: Array) -> Array:
        return jnp.concatenate(self._each("project", s))

    def room(self, s: Array) -> Array:
        return jnp.concatenate(self._each("room", s))

    def gauge(self, s: Array) -> Array:
        return jnp.stack(self._each("gauge", s)).max()

    def conjugate(self, s: Array) -> Array:
        return jnp.stack(self._each("conjugate", s)).sum()

    @property
    def is_constraint(self) -> bool:
        return any(part.is_constraint for part in self.parts)

    @property
    def has_conjugate(self) -> bool:
        return all(part.has_conjugate for part in self.parts)

    def with_strength(self, strength: Array) -> Self:
        fixed = [isinstance(part, Box | Custom) for part in self.parts]
        if all(fixed):
            raise TypeError("none of the blocks has a strength to vary")
        pairs = zip(self.parts, fixed, strict=True)
        return self.replace(parts=tuple(p if f else p.with_strength(strength) for p, f in pairs))

    def fitted(self, size: int, dtype: Any) -> Self:
        if sum(self.sizes) != size:
            raise ValueError(
                f"the sizes of the blocks must add up to the {size} entries of y; "
                f"found {self.sizes}"
            )
        pairs = zip(self.parts, self.sizes, strict=True)
        return self.replace(parts=tuple(part.fitted(size, dtype) for part, size in pairs))


class Custom(Penalty):
    value_function: Function
    prox_function: Function

    def value(self, y: Array) -> Array:
        return jnp.asarray(self.value_function(y), y.dtype)

    def prox(self, v: Array, step: Any) -> Array:
        return self.prox_function(v, jnp.ravel(step)[0].astype(v.dtype)).astype(v.dtype)

    def block_max(self, values: Array) -> Array:
        return one_block(values)

    def fitted(self, size: int, dtype: Any) -> Self:
        y, step = np.zeros(size, dtype), np.ones((), dtype)
        found = jax.eval_shape(lambda y, step: (self.value(y), self.prox(y, step)), y, step)
        if [result.shape for result in found] != [(), (size,)]:
            raise ValueError(
                f"for y of shape ({size},), value must return a scalar and prox the same shape; "
                f"found shapes {found[0].shape} and {found[1].shape}"
            )
        return self.replace(
            value_function=self.value_function.hoisted(y),
            prox_function=self.prox_function.hoisted(y, step),
        )

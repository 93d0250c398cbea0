"""What the solvers may ask of a penalty h."""

from abc import abstractmethod
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from .._pytree import Pytree


class Penalty(Pytree):
    """A closed convex function h(y) with a cheap proximal map.

    >>> import jax.numpy as jnp
    >>> from jadmm import penalties
    >>> h, y = penalties.l1(2.0), jnp.array([3.0, -1.0])
    >>> float(h.value(y)), h.prox(y, 0.5).tolist()
    (8.0, [2.0, 0.0])
    """

    @abstractmethod
    def value(self, y: Array) -> Array:
        """h(y), a scalar, for y of shape (q,)."""

    @abstractmethod
    def prox(self, v: Array, step: Any) -> Array:
        """The y that minimises h(y) + |y - v|^2 / (2 step), for v of shape (q,).

        `step` is a scalar, or one value per entry that is constant within each group or matrix.
        """

    def prox_each(self, v: Array, steps: Array) -> Array:
        """`prox` with one step for each entry, constant on each block of `block_max`."""
        return self.prox(v, steps)

    @abstractmethod
    def fitted(self, size: int, dtype: Any) -> Self:
        """The penalty for a y of this size, or an error if it cannot be one."""

    def block_max(self, values: Array) -> Array:
        """Each entry replaced by the largest among those that the prox couples with it."""
        return values

    def radius(self, like: Array) -> Array:
        """The size of a subgradient in each entry, or zero if the penalty sets none."""
        return jnp.zeros_like(like)

    def with_strength(self, strength: Array) -> Self:
        raise TypeError(f"a {type(self).__name__.lower()} penalty has no strength to vary")

    @property
    def is_constraint(self) -> bool:
        """Whether h is known to be infinite somewhere."""
        return False

    @property
    def has_conjugate(self) -> bool:
        return isinstance(self, DualPenalty)


class DualPenalty(Penalty):
    """A non-negative penalty whose conjugate h* is known, so that a solution can be certified."""

    @abstractmethod
    def project(self, s: Array) -> Array:
        """The nearest point at which h* is finite."""

    @abstractmethod
    def room(self, s: Array) -> Array:
        """How far each entry of s may move before h* is no longer linear."""

    @abstractmethod
    def gauge(self, s: Array) -> Array:
        """The least factor by which s must be divided for h* to be finite."""

    def conjugate(self, s: Array) -> Array:
        """h*(s), for an s whose gauge is at most 1."""
        return jnp.zeros((), s.dtype)


def one_block(values: Array) -> Array:
    """`Penalty.block_max` for a prox that couples every entry."""
    return jnp.full_like(values, jnp.max(values, initial=-jnp.inf))

"""What the solvers may ask of a penalty h, and the answers that follow from its value and prox."""

from abc import abstractmethod
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from .._base.program import mentions_infinity
from .._base.pytree import Pytree, overrides
from .._base.settings import ROUNDING_UNITS
from .._linalg import Map, epsilon
from . import _duality


class Penalty(Pytree):
    """A closed convex function h(y) with a cheap proximal map.

    A subclass needs `value` and `prox`. With `conjugate` its solutions are certified, and with a
    field named `strength` it can be swept. Every other member has a default that follows from
    those.

    >>> class Ridge(Penalty):
    ...     strength: float
    ...     def value(self, y):
    ...         return self.strength * (y @ y) / 2
    ...     def prox(self, v, step):
    ...         return v / (1 + step * self.strength)
    ...     def conjugate(self, s):
    ...         return s @ s / (2 * self.strength)
    >>> h, y = Ridge(2.0), jnp.array([3.0, -1.0])
    >>> float(h.value(y)), h.prox(y, 0.5).tolist(), h.has_conjugate
    (10.0, [1.5, -0.5], True)
    """

    separable: ClassVar[bool] = False
    """Whether h is a sum over the entries of y, and `prox` takes one step for each."""

    is_constraint: ClassVar[bool] = False
    """Whether h is known to be infinite somewhere."""

    @abstractmethod
    def value(self, y: Array) -> Array:
        """h(y), a scalar, for y of shape (q,)."""

    @abstractmethod
    def prox(self, v: Array, step: Any) -> Array:
        """The y that minimises h(y) + |y - v|^2 / (2 step), for a scalar step."""

    def prox_each(self, v: Array, steps: Any) -> Array:
        """`prox` with one step for each entry, constant on each block of `block_max`."""
        steps = jnp.asarray(steps, v.dtype)
        if not self.separable and steps.ndim:
            steps = steps[0] if steps.size else jnp.ones((), v.dtype)
        return self.prox(v, steps).astype(v.dtype)

    def block_max(self, values: Array) -> Array:
        """Each entry replaced by the largest among those that the prox couples with it."""
        return values if self.separable else one_block(values)

    def fitted(self, size: int, dtype: Any) -> Self:
        """The penalty for a y of this size, or an error if it cannot be one."""
        y, step = jax.ShapeDtypeStruct((size,), dtype), jax.ShapeDtypeStruct((), dtype)
        program = jax.make_jaxpr(lambda y: self.value(y))(y)
        found = [*program.out_avals, jax.eval_shape(lambda v, step: self.prox(v, step), y, step)]
        if (shapes := [jnp.shape(result) for result in found]) != [(), (size,)]:
            raise ValueError(
                f"for y of shape ({size},), value must return a scalar and prox the same shape; "
                f"found shapes {shapes[0]} and {shapes[-1]}"
            )
        # The certificate evaluates h at A x, unless h may be infinite there.
        if self.has_conjugate and not self.is_constraint and mentions_infinity(program):
            declared = any("is_constraint" in vars(cls) for cls in _below_penalty(self))
            return self if declared else self.replace(is_constraint=True)
        return self

    # Not public: the product with I - J, for the Jacobian J of the prox with the steps 1 / weights,
    # where that returns y with the subgradient s. For a large weight, I - J is about h's curvature
    # over the weight, and the difference below keeps few of its digits. So the built-in penalties
    # that couple their entries give closed forms.
    def prox_stiffness(self, y: Array, s: Array, weights: Array) -> Map:
        moved = jax.linearize(lambda v: self.prox_each(v, 1 / weights), y + s / weights)[1]
        return lambda v: v - moved(v)

    # Sweeps.

    def strengths(self) -> list[Array]:
        """The values that `with_strength` replaces."""
        own: Any = self
        return [own.strength] if hasattr(own, "strength") else []

    @property
    def has_strength(self) -> bool:
        """Whether `with_strength` applies."""
        return bool(self.strengths()) or overrides(self, Penalty, "with_strength")

    def with_strength(self, strength: Array) -> Self:
        """The penalty with another strength. By default, its field `strength` is replaced."""
        shape = jnp.shape(self._own_strength())
        return self.replace(strength=strength if strength.ndim else jnp.full(shape, strength))

    def scaled(self, factor: Array) -> Self:
        """The penalty with its own strengths multiplied by `factor`."""
        return self.with_strength(factor * jnp.asarray(self._own_strength(), factor.dtype))

    def _own_strength(self) -> Array:
        if not (strengths := self.strengths()):
            raise TypeError(
                f"a {type(self).__name__.lower()} penalty has no strength to vary. A subclass "
                "needs a field named strength, or the methods with_strength and strengths"
            )
        return strengths[0]

    # The certificate. s is a subgradient of h, of y's shape.

    @property
    def has_conjugate(self) -> bool:
        """Whether `conjugate` is known, so that a solution can be certified."""
        return overrides(self, Penalty, "conjugate")

    def conjugate(self, s: Array) -> Array:
        """h*(s), the supremum over y of s . y - h(y). It is inf outside its domain."""
        raise TypeError(f"a {type(self).__name__} penalty has no conjugate")

    def conjugate_inside(self, s: Array) -> Array:
        """h*(s), for an s that is in the domain but for rounding."""
        factors = jnp.asarray([1, 1 - ROUNDING_UNITS * epsilon(s)], s.dtype)
        at, within = jax.vmap(lambda factor: self.conjugate(factor * s))(factors).astype(s.dtype)
        return jnp.where(jnp.isfinite(at), at, within)

    def project(self, s: Array) -> Array:
        """The nearest point at which h* is finite."""
        return _duality.project(self.prox_each, s)

    def gauge(self, s: Array) -> Array:
        """The least factor by which s must be divided for h* to be finite, or slightly more."""
        return _duality.least_divisor(lambda s: jnp.isfinite(self.conjugate(s)), s)

    def zeroing_factor(self, s: Array) -> Array:
        """The least factor on h that makes s a subgradient at y = 0, or slightly more."""
        # Those subgradients are the points where h*(s) = -h(0).
        least = -self.value(jnp.zeros_like(s))
        return _duality.least_divisor(lambda s: self.conjugate(s) <= least, s)

    def room(self, s: Array) -> Array:
        """About how far each entry of s may move before h* has a kink or becomes infinite."""
        return _duality.room(self.prox_each, s, self.subgradient_size(s))

    def subgradient_size(self, like: Array) -> Array:
        """The size of a subgradient in each entry, or zero if the penalty sets none."""
        if not self.has_conjugate:
            return jnp.zeros_like(like)
        return _duality.subgradient_size(self.prox_each, like)


def _below_penalty(penalty: Penalty) -> list[type]:
    return [cls for cls in type(penalty).__mro__ if cls is not Penalty]


def inside_or_inf(penalty: Penalty, s: Array) -> Array:
    """`Penalty.conjugate`, for a penalty that has its own `gauge` and `conjugate_inside`."""
    inside = penalty.gauge(s) <= 1 + ROUNDING_UNITS * epsilon(s)
    return jnp.where(inside, penalty.conjugate_inside(s), jnp.inf)


def one_block(values: Array) -> Array:
    """`Penalty.block_max` for a prox that couples every entry."""
    return jnp.full_like(values, jnp.max(values, initial=-jnp.inf))


def check_fits(value: Array, name: str, count: int, per: str) -> None:
    if value.shape not in ((), (count,)):
        raise ValueError(
            f"{name} must be a scalar or have one value per {per}, shape ({count},); "
            f"found shape {value.shape}"
        )

"""The interface of a loss l(t, target) of one sample's prediction t."""

from abc import abstractmethod
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from .._base.pytree import Pytree
from .._data import inputs
from .._linalg import divide, epsilon


class Family(Pytree):
    """A convex loss l(t, target) of a prediction t. Subclass it and pass it to `glm`.

    Only `value` is needed. With `conjugate` too, `converged` is a proof. The other members have
    defaults, and are overridden for speed or accuracy. All act entry by entry on arrays of one
    shape. Annotated fields are numbers that can be traced and differentiated.

    >>> from jadmm import losses
    >>> class Scaled(Family):
    ...     sigma: float
    ...
    ...     def value(self, t, target):
    ...         return (t - target) ** 2 / (2 * self.sigma**2)
    ...
    ...     def conjugate(self, r, target):
    ...         return r * target + (self.sigma * r) ** 2 / 2
    >>> float(losses.glm(Scaled(2.0), [[1.0]], [4.0]).value([0.0]))
    2.0
    """

    #: Whether l is half the squared error, so that the Gram matrix can stand for X.
    is_quadratic: ClassVar[bool] = False
    #: Whether l depends on t - target alone, so that an intercept can take the targets' mean.
    is_location: ClassVar[bool] = False
    #: Whether l is known to be at least 0.
    non_negative: ClassVar[bool] = False
    #: Whether l is half the deviance of a likelihood, so that AIC and BIC apply.
    is_deviance: ClassVar[bool] = False
    #: Whether the targets are classes, which do not widen the dtype.
    takes_labels: ClassVar[bool] = False
    #: Whether l is a softmax over a row's outputs, with the Hessian diag(w) - w w^T / sum(w).
    is_softmax: ClassVar[bool] = False

    @abstractmethod
    def value(self, t: Array, target: Array) -> Array:
        """l(t, target), which must be convex and smooth in t."""

    def slope(self, t: Array, target: Array) -> Array:
        """dl/dt."""
        return jax.grad(lambda t: self.value(t, target).sum())(t)

    def curvature(self, t: Array, target: Array) -> Array:
        """d2l/dt2."""
        return jax.jvp(lambda t: self.slope(t, target), (t,), (jnp.ones_like(t),))[1]

    def curvature_within(self, t: Array, reach: Array, target: Array) -> Array:
        """The steeper secant of the slope over [t - reach, t] and [t, t + reach]."""
        # Over less than the square root of the rounding unit, a secant is only rounding.
        reach = reach + epsilon(t) ** 0.5 * (1 + jnp.abs(t))
        here, above, below = (self.slope(at, target) for at in (t, t + reach, t - reach))
        return divide(jnp.maximum(above - here, here - below), reach)

    @property
    def max_curvature(self) -> Array | float | None:
        """A bound on `curvature` for all t, if there is one."""
        return None

    def conjugate(self, r: Array, target: Array) -> Array:
        """l*(r), the supremum over t of r t - l(t); inf or NaN where that is infinite."""
        return jnp.full_like(r, jnp.inf)

    def fenchel_gap(self, t: Array, r: Array, target: Array) -> Array:
        """l(t) + l*(r) - r t, or a bound on it: zero where r is the slope at t, else positive."""
        value, conjugate = self.value(t, target), self.conjugate(r, target)
        rounding = epsilon(t) * (jnp.abs(value) + jnp.abs(conjugate) + jnp.abs(r * t))
        return value + conjugate - r * t + rounding

    def project(self, r: Array, target: Array) -> Array:
        """The nearest r at which l* is finite."""
        return r

    def room(self, t: Array, target: Array) -> Array:
        """How freely the slope at t can move and keep l* finite, on the scale of `curvature`."""
        return self.curvature(t, target)

    def conjugate_prox(self, u: Array, step: Array, target: Array) -> Array:
        """The r that minimises l*(r) + (r - u)^2 / (2 step). Only `methods.sdca` needs it."""
        raise ValueError(
            f"sdca needs the conjugate's prox, which {self.name} does not have. Use auto or asvrg"
        )

    def checked_targets(self, targets: Any, name: str, dtype: Any) -> Array:
        """Finite targets as the array that `value` takes, or an error if they are out of range."""
        return inputs.to_device(targets, dtype)

    def take(self, index: Array) -> Self:
        """The family on the rows at `index`. One with a number for each row overrides this."""
        return self

    def is_non_negative(self, target: Array) -> Array | bool:
        """Whether l is at least 0 for every t, which l*(0) <= 0 shows."""
        return self.non_negative or (self.conjugate(jnp.zeros_like(target), target) <= 0).all()

    def can_vanish(self, target: Array) -> Array | bool:
        """Whether l can be exactly zero at a finite t: for each target, or once for all."""
        return True

    @property
    def has_conjugate(self) -> bool:
        """Whether `conjugate` or `fenchel_gap` has been given."""
        own = type(self)
        return own.conjugate is not Family.conjugate or own.fenchel_gap is not Family.fenchel_gap

    @property
    def name(self) -> str:
        """What messages call this loss."""
        return "".join("_" * c.isupper() + c.lower() for c in type(self).__name__).lstrip("_")

"""The built-in losses of real targets, and a user's function as a family."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlog1py

from .._base.pytree import Function
from .._data import inputs
from .._linalg import divide
from ._family import Family


def optax_losses() -> Any:
    """Imported on first use, as it would add a third to the time that `import jadmm` takes."""
    import optax

    return optax.losses


class Squared(Family):
    is_quadratic = True
    is_location = True
    non_negative = True

    @property
    def max_curvature(self) -> float:
        return 1.0

    def value(self, t: Array, target: Array) -> Array:
        return (t - target) ** 2 / 2

    def slope(self, t: Array, target: Array) -> Array:
        return t - target

    def curvature(self, t: Array, target: Array) -> Array:
        return jnp.ones_like(t)

    def conjugate(self, r: Array, target: Array) -> Array:
        return r * (target + r / 2)

    def conjugate_prox(self, u: Array, step: Array, target: Array) -> Array:
        return (u - step * target) / (1 + step)

    def fenchel_gap(self, t: Array, r: Array, target: Array) -> Array:
        return (t - target - r) ** 2 / 2  # the general form cancels on large targets


class Huber(Family):
    is_location = True
    non_negative = True

    delta: Array

    @property
    def max_curvature(self) -> float:
        return 1.0

    def value(self, t: Array, target: Array) -> Array:
        return optax_losses().huber_loss(t, target, delta=self.delta)

    def slope(self, t: Array, target: Array) -> Array:
        return self.project(t - target, target)

    def curvature_within(self, t: Array, reach: Array, target: Array) -> Array:
        # The share of the way towards the target that lies within delta, whatever the units.
        beyond = jnp.abs(t - target) - self.delta
        inside = jnp.clip(reach - beyond, 0, 2 * self.delta)
        return jnp.where(beyond <= 0, 1, divide(inside, reach))

    def conjugate(self, r: Array, target: Array) -> Array:
        return jnp.where(jnp.abs(r) <= self.delta, r * (target + r / 2), jnp.inf)

    def conjugate_prox(self, u: Array, step: Array, target: Array) -> Array:
        return self.project((u - step * target) / (1 + step), target)

    def fenchel_gap(self, t: Array, r: Array, target: Array) -> Array:
        slope = self.slope(t, target)
        return (slope - r) * (t - target - (slope + r) / 2)

    def project(self, r: Array, target: Array) -> Array:
        return jnp.clip(r, -self.delta, self.delta)

    def room(self, t: Array, target: Array) -> Array:
        slope = self.slope(t, target)
        # A GPU's float32 quotient of equal numbers need not be 1.
        return jnp.where(
            jnp.abs(slope) < self.delta, jnp.maximum(1 - (slope / self.delta) ** 2, 0), 0
        )


def _exp(t: Array) -> Array:
    """exp(t), held where its square would overflow. A step that goes there is refused anyway."""
    return jnp.exp(jnp.minimum(t, jnp.finfo(t.dtype).maxexp / 3))


def _log_ratio(t: Array, target: Array) -> Array:
    """z = t - log(target), in which a deviance does not cancel; 0 where the target is."""
    return jnp.where(target == 0, 0, t - jnp.log(jnp.where(target == 0, 1, target)))


class Deviance(Family):
    """Half the deviance under a log link, so that a target of 0 is fitted only in the limit."""

    non_negative = True
    is_deviance = True

    def can_vanish(self, target: Array) -> Array:
        return target > 0


class Poisson(Deviance):
    def value(self, t: Array, target: Array) -> Array:
        z = _log_ratio(t, target)
        return jnp.where(target == 0, jnp.exp(t), target * (jnp.expm1(z) - z))

    def slope(self, t: Array, target: Array) -> Array:
        return _exp(t) - target

    def curvature(self, t: Array, target: Array) -> Array:
        return _exp(t)

    def conjugate(self, r: Array, target: Array) -> Array:
        zero = jnp.zeros_like(r)
        return self.value(zero, r + target) - self.value(zero, target)

    def fenchel_gap(self, t: Array, r: Array, target: Array) -> Array:
        return self.value(t, r + target)

    def project(self, r: Array, target: Array) -> Array:
        return jnp.maximum(r, -target)

    def checked_targets(self, targets: Any, name: str, dtype: Any) -> Array:
        return inputs.to_device(
            inputs.require(targets, lambda c: c >= 0, name, "at least 0"), dtype
        )


class Tweedie(Deviance):
    """With a = 2 - power and b = power - 1, l is exp(a t) / a + target exp(-b t) / b + constant."""

    power: Array

    def _terms(self, t: Array, target: Array) -> tuple[Array, Array]:
        return _exp((2 - self.power) * t), target * _exp((1 - self.power) * t)

    def value(self, t: Array, target: Array) -> Array:
        a, b, z = 2 - self.power, self.power - 1, _log_ratio(t, target)
        rising = divide(jnp.expm1(a * z), a, z + a * z * z / 2)
        positive = jnp.where(target == 0, 1, target) ** a * (rising + jnp.expm1(-b * z) / b)
        return jnp.where(target == 0, divide(jnp.exp(a * t), a, jnp.nan), positive)

    def slope(self, t: Array, target: Array) -> Array:
        rising, falling = self._terms(t, target)
        return rising - falling

    def fenchel_gap(self, t: Array, r: Array, target: Array) -> Array:
        # l* has no closed form, but each exponential's has. Any split of r between the two gives
        # a bound, and the split by their curvatures is exact to second order.
        (rising, falling), a, b = self._terms(t, target), 2 - self.power, self.power - 1
        step = divide(r - (rising - falling), a * rising + b * falling)

        def entropy(change: Array) -> Array:
            return xlog1py(1 + change, change) - change

        second = jnp.where(target == 0, 0, falling * entropy(-b * step) / b)
        return rising * divide(entropy(a * step), a) + second

    def checked_targets(self, targets: Any, name: str, dtype: Any) -> Array:
        targets = inputs.require(targets, lambda c: c >= 0, name, "at least 0")
        if not isinstance(self.power, jax.core.Tracer) and float(self.power) == 2:
            targets = inputs.require(targets, lambda c: c > 0, name, "positive for the gamma")
        return inputs.to_device(targets, dtype)


class LinearModel(Family):
    function: Function

    def value(self, t: Array, target: Array) -> Array:
        return jax.vmap(self.function)(t, target).astype(t.dtype)

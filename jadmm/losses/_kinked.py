"""Losses that are linear on both sides of one kink, and their smoothing by a barrier.

With z = t - target, such a loss is the largest r z for r = low + p and a share p in [0, 1]. Adding
mu log(4 p (1 - p)) to that makes it smooth, and leaves a Fenchel-Young gap of at most mu a row.
"""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from .._data import inputs
from ._base import Loss, Snapshot
from ._families import optax_losses
from ._family import Family
from ._linear import LinearLoss


class Kinked(Family):
    non_negative = True

    @abstractmethod
    def low(self, target: Array) -> Array:
        """The slope on the left of the kink. That on the right is one more."""

    def slope(self, t: Array, target: Array) -> Array:
        return self.project(jnp.sign(t - target), target)

    def curvature(self, t: Array, target: Array) -> Array:
        return jnp.zeros_like(t)

    def conjugate(self, r: Array, target: Array) -> Array:
        return jnp.where(r == self.project(r, target), r * target, jnp.inf)

    def conjugate_prox(self, u: Array, step: Array, target: Array) -> Array:
        return self.project(u - step * target, target)

    def fenchel_gap(self, t: Array, r: Array, target: Array) -> Array:
        return (self.slope(t, target) - r) * (t - target)

    def project(self, r: Array, target: Array) -> Array:
        return jnp.clip(r, self.low(target), self.low(target) + 1)


class Hinge(Kinked):
    takes_labels = True

    def low(self, target: Array) -> Array:
        return -(1 + target) / 2

    def value(self, t: Array, target: Array) -> Array:
        return optax_losses().hinge_loss(t, target)

    def checked_targets(self, targets: Any, name: str, dtype: Any) -> Array:
        return inputs.signs(targets, name, dtype)


class Quantile(Kinked):
    is_location = True

    level: Array  # a scalar, or one for each row

    def take(self, index: Array) -> Self:
        return self.replace(level=self.level[index]) if self.level.ndim else self

    def low(self, target: Array) -> Array:
        return -self.level

    def value(self, t: Array, target: Array) -> Array:
        return jnp.where(t < target, -self.level, 1 - self.level) * (t - target)


def is_kinked(loss: Loss) -> bool:
    """Whether the loss has a kink, smoothed or not."""
    return isinstance(loss, LinearLoss) and isinstance(loss.family, Kinked | StandIn)


def kinked_loss(loss: Loss) -> LinearLoss:
    assert isinstance(loss, LinearLoss)
    return loss


def central_shares(z: Array, mu: Array) -> Array:
    """(p, 1 - p) at which z / mu = 1 / (1 - p) - 1 / p, each without a difference that cancels."""
    far = jnp.hypot(z / mu, 2) + jnp.abs(z / mu)
    small, large = 2 / (2 + far), far / (2 + far)
    return jnp.where(z[None] > 0, jnp.stack([large, small]), jnp.stack([small, large]))


class Smoothing(NamedTuple):
    """The width mu, and estimates of (p, 1 - p) as an interior-point method keeps them."""

    width: Array
    shares: Array  # (2, n)

    @staticmethod
    def stored(saved: Mapping[str, Array], loss: Loss) -> "Smoothing | None":
        """The smoothing in a saved state, if it has one that fits the loss."""
        width, shares = saved.get("auto.width"), saved.get("auto.shares")
        if width is None or shares is None or shares.shape != (2, loss.n) or not is_kinked(loss):
            return None
        return lax.stop_gradient(
            Smoothing(jnp.asarray(width, loss.dtype), jnp.asarray(shares, loss.dtype))
        )

    def saved(self) -> dict[str, Array]:
        return {"auto.width": self.width, "auto.shares": self.shares}

    @staticmethod
    def guessed(loss: Loss, snapshot: Snapshot, tol: Any) -> "Smoothing":
        """One for a point that came without: as wide as a gap of tol allows."""
        width = jnp.maximum(tol * snapshot.value / 4, jnp.finfo(loss.dtype).tiny ** 0.25)
        return Smoothing(
            width, central_shares(kinked_loss(loss).distances(snapshot.predictions), width)
        )

    def slopes(self, loss: Loss) -> Array:
        """The rows' slopes that these shares stand for."""
        model = self.model(loss, self.shares[0])
        assert isinstance(model.family, StandIn)
        return model.family.from_shares(self.shares, model.targets)

    def model(self, loss: Loss, z: Array) -> LinearLoss:
        """The quadratic loss that has these slopes at the distances z, and their curvature."""
        linear = kinked_loss(loss)
        return linear.replace(family=Linearised(linear.family, *self, z))


class StandIn(Family):
    """A smooth stand-in for a kinked loss. Its dual side is that loss's, and so is a proof."""

    non_negative = True

    exact: Family
    mu: Array
    shares: Array

    def take(self, index: Array) -> Self:
        return self.replace(exact=self.exact.take(index), shares=self.shares[:, index])

    @staticmethod
    def weights(central: Array, shares: Array, mu: Array) -> Array:
        """dp/dz, from linearising the products that define p, with one factor at `shares`.

        That predicts a row's slope far better than the second derivative does.
        """
        first, second = central * shares
        return first * second / (mu * (first + second))

    def from_shares(self, shares: Array, target: Array) -> Array:
        assert isinstance(self.exact, Kinked)
        low = self.exact.low(target)
        return jnp.where(shares[0] < shares[1], low + shares[0], (low + 1) - shares[1])

    def curvature_within(self, t: Array, reach: Array, target: Array) -> Array:
        return self.curvature(t, target)

    def fenchel_gap(self, t: Array, r: Array, target: Array) -> Array:
        return self.exact.fenchel_gap(t, r, target)

    def project(self, r: Array, target: Array) -> Array:
        return self.exact.project(r, target)


class Barrier(StandIn):
    def value(self, t: Array, target: Array) -> Array:
        p, rest = central_shares(t - target, self.mu)
        return self.slope(t, target) * (t - target) + self.mu * jnp.log(4 * p * rest)

    def slope(self, t: Array, target: Array) -> Array:
        return self.from_shares(central_shares(t - target, self.mu), target)

    def curvature(self, t: Array, target: Array) -> Array:
        return self.weights(central_shares(t - target, self.mu), self.shares, self.mu)


class Linearised(StandIn):
    z: Array

    def take(self, index: Array) -> Self:
        return super().take(index).replace(z=self.z[index])

    def value(self, t: Array, target: Array) -> Array:
        change = t - target - self.z
        linear = self.from_shares(self.shares, target) * (t - target)
        return linear + self.curvature(t, target) * change**2 / 2

    def slope(self, t: Array, target: Array) -> Array:
        return self.from_shares(self.shares, target) + self.curvature(t, target) * (
            t - target - self.z
        )

    def curvature(self, t: Array, target: Array) -> Array:
        return self.weights(self.shares, self.shares, self.mu)

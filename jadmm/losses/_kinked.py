"""Losses that are linear on both sides of one kink, and what is known of their rows during a solve.

With z = t - target, such a loss is the largest r z for r = low + p and a share p in [0, 1]. Adding
mu log(4 p (1 - p)) to that makes it smooth, and leaves a Fenchel-Young gap of at most mu a row.

The slope of a row on its kink does not follow from x, so it is carried beside x. `KinkState` is
that knowledge as the methods and the polish compute with it. `Smoothing` is the part of it that x
cannot give back, which is what a report and `solution.state` hold.
"""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from .._data import inputs
from .._linalg import divide
from ._base import Loss, Snapshot
from ._families import optax_losses
from ._family import Family
from ._linear import LinearLoss


class Kinked(Family):
    """A loss whose slope jumps by 1 where the prediction meets the target."""

    non_negative = True

    @abstractmethod
    def low(self, target: Array) -> Array:
        """The slope on the left of the kink. The slope on the right is larger by 1."""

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
    """A loss for which `is_kinked` holds, with the type that it is then known to have."""
    assert isinstance(loss, LinearLoss)
    return loss


def central_shares(z: Array, mu: Array) -> Array:
    """The shares (p, 1 - p) that a barrier of width mu gives rows at the distances z.

    They solve z / mu = 1 / (1 - p) - 1 / p, and neither is formed by a difference that cancels.
    """
    far = jnp.hypot(z / mu, 2) + jnp.abs(z / mu)
    small, large = 2 / (2 + far), far / (2 + far)
    return jnp.where(z[None] > 0, jnp.stack([large, small]), jnp.stack([small, large]))


def barrier_curvature(central: Array, shares: Array, mu: Array) -> Array:
    """dp/dz as a primal-dual interior-point method takes it, from the `central` shares at z.

    It linearises the products that define p, with one factor at the estimated `shares`. That
    predicts a row's slope far better than the barrier's second derivative does.
    """
    first, second = central * shares
    return first * second / (mu * (first + second))


class KinkState(NamedTuple):
    """Each row's distance z and share p, and the rate dp/dz at which the two may be traded.

    A row on its kink has a distance near 0 and a large curvature. A row off it has a share near 0
    or 1 and a small curvature. All three arrays have the shape (n,).
    """

    distance: Array
    share: Array
    curvature: Array

    def slopes(self, loss: Any) -> Array:
        return loss.family.low(loss.targets) + self.share

    def stored_form(self, width: Array) -> "Smoothing":
        return Smoothing.of(width, self.share)

    def distance_by_share(self, softened: Array) -> tuple[Array, Array]:
        """The line z = compliance * p - anchor through each row's state, as those two arrays.

        Both are zero, which is the kink itself, unless the loss is to stay `softened`.
        """
        soft = softened & (self.curvature > 0)
        compliance = jnp.where(soft, divide(1, self.curvature), 0)
        return compliance, jnp.where(soft, compliance * self.share - self.distance, 0)


class Smoothing(NamedTuple):
    """A `KinkState` without its distances, and with one barrier width mu for its curvatures.

    Both p and 1 - p are kept, since either can be far below the rounding of 1.
    """

    width: Array
    shares: Array  # (2, n)

    @staticmethod
    def of(width: Array, share: Array) -> "Smoothing":
        return Smoothing(width, jnp.stack([share, 1 - share]))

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
        """A smoothing for a point that came without one, as wide as a gap of tol allows."""
        width = jnp.maximum(tol * snapshot.value / 4, jnp.finfo(loss.dtype).tiny ** 0.25)
        return Smoothing(
            width, central_shares(kinked_loss(loss).distances(snapshot.predictions), width)
        )

    @property
    def curvature(self) -> Array:
        return barrier_curvature(self.shares, self.shares, self.width)

    def at(self, distances: Array) -> KinkState:
        """The whole state, for the point whose rows lie at these distances from their kinks."""
        return KinkState(distances, self.shares[0], self.curvature)

    def slopes(self, loss: Loss) -> Array:
        """The rows' slopes that these shares stand for."""
        linear = kinked_loss(loss)
        return _slopes(linear.family, self.shares, linear.targets)

    def model(self, loss: Loss, z: Array) -> LinearLoss:
        """The quadratic loss that has these slopes at the distances z, and their curvature."""
        linear = kinked_loss(loss)
        return linear.replace(family=QuadraticModel(linear.family, self, z))

    def barrier(self, loss: Loss) -> LinearLoss:
        """The loss smoothed by the logarithmic barrier of this width."""
        linear = kinked_loss(loss)
        return linear.replace(family=Barrier(linear.family, self))


def _slopes(family: Family, shares: Array, target: Array) -> Array:
    """low + p, measured from the nearer end of its range so that no digit of a share is lost."""
    assert isinstance(family, Kinked)
    low = family.low(target)
    return jnp.where(shares[0] < shares[1], low + shares[0], (low + 1) - shares[1])


class StandIn(Family):
    """A smooth stand-in for a kinked loss.

    Its Fenchel-Young gap and its feasible slopes are those of the `exact` loss, so a bound that is
    computed with it holds for that loss.
    """

    non_negative = True

    exact: Family
    smoothing: Smoothing

    def take(self, index: Array) -> Self:
        exact, shares = self.exact.take(index), self.smoothing.shares[:, index]
        return self.replace(exact=exact, smoothing=self.smoothing._replace(shares=shares))

    def curvature_within(self, t: Array, reach: Array, target: Array) -> Array:
        return self.curvature(t, target)

    def fenchel_gap(self, t: Array, r: Array, target: Array) -> Array:
        return self.exact.fenchel_gap(t, r, target)

    def project(self, r: Array, target: Array) -> Array:
        return self.exact.project(r, target)


class Barrier(StandIn):
    """The loss with the logarithmic barrier on its shares."""

    def value(self, t: Array, target: Array) -> Array:
        p, rest = central_shares(t - target, mu := self.smoothing.width)
        return self.slope(t, target) * (t - target) + mu * jnp.log(4 * p * rest)

    def slope(self, t: Array, target: Array) -> Array:
        return _slopes(self.exact, central_shares(t - target, self.smoothing.width), target)

    def curvature(self, t: Array, target: Array) -> Array:
        mu, shares = self.smoothing
        return barrier_curvature(central_shares(t - target, mu), shares, mu)


class QuadraticModel(StandIn):
    """For each row, the parabola with the smoothing's slope and curvature at the distance z."""

    z: Array

    def take(self, index: Array) -> Self:
        return super().take(index).replace(z=self.z[index])

    def value(self, t: Array, target: Array) -> Array:
        change = t - target - self.z
        linear = _slopes(self.exact, self.smoothing.shares, target) * (t - target)
        return linear + self.curvature(t, target) * change**2 / 2

    def slope(self, t: Array, target: Array) -> Array:
        at_z = _slopes(self.exact, self.smoothing.shares, target)
        return at_z + self.curvature(t, target) * (t - target - self.z)

    def curvature(self, t: Array, target: Array) -> Array:
        return self.smoothing.curvature

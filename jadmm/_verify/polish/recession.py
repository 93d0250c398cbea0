"""Tells a minimum from a point that is only far along a direction in which the loss keeps falling.

Where the data are separated (Albert and Anderson, 1984), or a group has no events, the loss falls
exponentially along a direction of recession. Newton's steps soon gain less than rounding there, so
they cannot show that no minimum exists. But the point has then gone far along that direction, and
the Hessian is flat along it. So the polish projects x on the flat directions that no penalty or
ridge acts on, and this module looks at the loss on both sides of x along the result.
"""

import jax.numpy as jnp
from jax import Array

from ..._base.settings import ROUNDING_UNITS
from ..._linalg import epsilon, largest, positive
from ...losses import Loss
from ...losses._base import Snapshot
from ...losses._families import Huber
from ...losses._kinked import is_kinked
from ...losses._labels import HuberHinge
from ...losses._linear import LinearLoss
from ..systems import SingleEntryRows
from .terms import Split

# A change counts as none if it is below this share of the one that it is compared with.
NEGLIGIBLE = 0.05


def can_recede(loss: Loss) -> bool:
    """Whether the loss could lack a minimum. A piecewise quadratic has one (Frank and Wolfe)."""
    if isinstance(loss, LinearLoss) and isinstance(loss.family, Huber | HuberHinge):
        return False
    return not (loss.is_quadratic or is_kinked(loss))


def has_loose_entry(split: Split, x: Array, penalised: Array) -> Array:
    """Whether an entry of x could have run off: neither the ridge nor a row of its own stops it."""
    loss, A = split.problem.loss, split.problem.padded_A
    loose = (loss.ridge == 0) & (SingleEntryRows.of(A, penalised, x).capacity == 0)
    # An intercept is on the scale of the predictions, and so its own size tells.
    far = (jnp.arange(len(x)) < loss.dim) | (jnp.exp(-jnp.abs(x)) < epsilon(x) ** 0.5)
    return (loose & far).any()


def unsaturated_diagonal(loss: Loss, snapshot: Snapshot) -> Array:
    """The Hessian's diagonal if every row had a typical curvature, which defines what is flat."""
    return positive(loss.curvature(snapshot, 1.0).diagonal())


def recedes(loss: Loss, snapshot: Snapshot, direction: Array) -> Array:
    """Whether the loss rises behind the snapshot along `direction`, and never does ahead of it."""
    direction = jnp.where(loss.ridge > 0, 0, direction)
    shift = loss.predict(direction)

    def terms(distance: float) -> Array:
        values = loss.terms(
            snapshot.x + distance * direction, snapshot.predictions + distance * shift
        ).reshape(loss.n, -1)
        return values if loss.weights is None else jnp.where(loss.weights[:, None] > 0, values, 0)

    here = terms(0)
    ahead, behind, size = terms(1) - here, terms(-1) - here, loss.mean(jnp.abs(here))
    # About a minimum the loss rises alike on both sides, or some row's does ahead.
    noise = jnp.abs(loss.mean(ahead)) / NEGLIGIBLE + ROUNDING_UNITS * epsilon(size) * size
    found = (loss.mean(behind) > noise) & (ahead <= NEGLIGIBLE * (jnp.abs(here) + size)).all()
    if loss.can_vanish is not True:
        return found
    # A user's loss may be exactly flat past some point, and then has its minimum there. A tail
    # that never ends has risen halfway back, but by next to nothing.
    halfway = (terms(-0.5) - here).ravel()[jnp.argmax(behind)]
    return found & (halfway > 0) & (halfway < NEGLIGIBLE * largest(behind.ravel()))

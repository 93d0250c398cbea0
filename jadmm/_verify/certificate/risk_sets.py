"""The slopes of Cox's loss in a dual point. docs/survival.md has the proof."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg import divide, total
from ...losses._cox_curvature import RiskCurvature


class RiskSlopes(NamedTuple):
    """The counterpart of `repair.Slopes` for a loss whose rows are not independent.

    Its r is not the slopes themselves, but the shift X v that has moved them from those at x.
    """

    curvature: RiskCurvature
    value: Array  # f at x
    share: float = 1.0

    @property
    def first(self) -> Array:
        return jnp.zeros_like(self.curvature.bounds)

    @property
    def diagonal(self) -> Array:
        """The D for which sqrt(2 f D) is the size of the terms that the gradient sums.

        The expected events cancel the observed, and they may do so in a column without curvature.
        """
        events = total(self.curvature.loss.given.masses)
        return self.curvature.diagonal() * jnp.maximum(divide(events, 2 * jnp.abs(self.value)), 1)

    def with_room_at(self, r: Array) -> "RiskSlopes":
        return self

    def moved(self, r: Array, v: Array, e: Array) -> tuple[Array, Array]:
        shift = self.curvature.loss.predict(v)
        return r + shift, self.curvature.pull_back(shift)

    def gap(self, r: Array, scale: Array) -> Array:
        # f* is convex, and f*(0) <= 0 since f >= 0.
        return self.curvature.repair_gap(r) + (1 - scale) * jnp.abs(self.value)

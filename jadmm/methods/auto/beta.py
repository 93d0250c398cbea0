"""One beta for each row of the constraint, adapted to the penalty's curvature along that row."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._linalg import divide, epsilon, largest, rounded
from ..._problem import Point, Problem
from ...losses._base import Snapshot
from ...operators._entrywise import magnitudes_times
from ...penalties._base import one_block
from . import settings
from .metrics import Metric


class BetaRange(NamedTuple):
    natural: Array  # the loss's curvature along each row
    first: Array
    lowest: Array
    highest: Array
    exact: Array  # the rows that the metric does not linearise

    def clip(self, beta: Array) -> Array:
        return jnp.clip(beta, self.lowest, self.highest)

    def settled(self, beta: Array, leeway: Array) -> Array:
        """An epoch's beta: a power of two in range, and within `leeway` of the first."""
        near = jnp.clip(beta, self.first / leeway, self.first * leeway)
        return rounded(self.clip(jnp.where(beta > 0, near, self.first)))


def pooled(problem: Problem, values: Array) -> Array:
    """The largest value among the rows whose beta must move together."""
    separate = problem.B_diagonal is not None and problem.A.has_entries
    return problem.penalty.block_max(values) if separate else one_block(values)


def _blended(problem: Problem, values: Array) -> Array:
    """Likewise, the geometric mean of the largest and the smallest."""
    return jnp.sqrt(pooled(problem, values)) * lax.rsqrt(pooled(problem, 1 / values))


def beta_range(problem: Problem, metric: Metric, snapshot: Snapshot, point: Point) -> BetaRange:
    curvature, exact = metric.natural_beta(problem.padded_A), metric.exact_rows(problem)
    natural, first, needed, eps = curvature, curvature, curvature, epsilon(curvature)
    if (diagonal := problem.B_diagonal) is not None:
        gain = largest(snapshot.gradient**2 / metric.diagonal) / 2
        energy = jnp.maximum(jnp.abs(snapshot.value) + problem.penalty.value(point.y), gain)
        # |y| is at most energy / radius, so a row on columns of tiny scale is this stiff at least.
        radius = divide(problem.penalty.subgradient_size(point.y), jnp.abs(diagonal))
        least = divide(radius**2, energy)
        natural = _blended(problem, curvature + least)
        share = jnp.where(least > 0, least / natural, 1e-4)
        first = pooled(problem, natural * jnp.sqrt(jnp.sqrt(share)))
        # A strength far past what holds y at zero leaves the multipliers well inside their bounds.
        # A row's own share would not do: with too low a beta, its multiplier never gets to grow.
        shares = jnp.minimum(divide(point.dual, radius) ** 2, 1)
        needed = _blended(problem, curvature + least * divide(shares.sum(), (radius > 0).sum()))
    # A step moves the columns that linearised rows fuse by about the share needed / beta of their
    # way, and an epoch's steps must be able to cover it.
    highest = jnp.where(exact, natural * metric.beta_limit(problem), settings.STEPS * needed)
    if diagonal is not None:
        highest = -pooled(problem, -highest)
    return BetaRange(natural, first, natural * eps, highest, exact)


class Travel(NamedTuple):
    """How far things moved in the second half of an epoch."""

    dual: Array  # summed over the steps
    By: Array  # likewise
    z: Array  # net


def without_remnants(
    problem: Problem, y: Array, span: BetaRange, travel: Travel, value: Array
) -> Array:
    """y, without the entries that are too small to matter and are still on their way to zero.

    Where the multiplier is not unique it can settle on its bound, and then y only tends to zero.
    """
    unique = problem.A.known_diagonal is not None
    if unique or not (problem.is_composite and problem.penalty.has_conjugate):
        return y
    size = pooled(problem, jnp.abs(y))
    fading = (size < pooled(problem, travel.By)) & (problem.penalty.subgradient_size(y) > 0)
    return jnp.where(fading & (span.natural * size**2 < settings.REMNANT * jnp.abs(value)), 0, y)


def adapted(problem: Problem, beta: Array, span: BetaRange, point: Point, travel: Travel) -> Array:
    """Moves beta towards the secant of h: how far u travelled, over how far B y did.

    So beta grows on the rows where y is held at a kink or a bound, and shrinks where y is free. A
    linearised row also resists its columns moving together, so there that move counts too.
    """
    eps, root = epsilon(beta), jnp.sqrt(beta)
    size, drag = (magnitudes_times(problem.padded_A, v) for v in (jnp.abs(point.x), travel.z))
    primal_path = travel.By + jnp.where(span.exact, 0, settings.DRAG * drag)
    lam, By = jnp.abs(point.dual) / beta, jnp.abs(problem.By(point.y))
    rounding = 100 * eps * (size + lam + By)
    dual, primal = (
        pooled(problem, root * jnp.maximum(path - rounding, 0))
        for path in (travel.dual / beta, primal_path)
    )
    ratio = divide(dual, primal, jnp.where(dual > 0, settings.BETA_RATE, 1))
    # y is found as a difference with lam, so a huge lam would cost it its digits.
    lam, By = pooled(problem, root * lam), pooled(problem, root * By)
    least = jnp.minimum(eps ** (1 / 3) * divide(lam, By), 1)
    return beta * jnp.clip(jnp.maximum(ratio, least), 1 / settings.BETA_RATE, settings.BETA_RATE)

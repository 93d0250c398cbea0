"""One beta for each row of A: its range, and the secant rule that adapts it between epochs.

The best beta is h's curvature along the row: infinite where y is held at a kink or a bound, and
zero where y is free. The rule is a spectral one, row by row (Xu, Figueiredo and Goldstein,
"Adaptive ADMM with spectral penalty parameter selection", 2017).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._kkt import Hessian
from ..._kkt.beta import block_max, block_mean, least_stiffness, scales_of
from ..._linalg import divide, epsilon, largest, rounded
from ..._problem import Point, Problem
from ...losses._base import Snapshot
from ...operators._entrywise import magnitudes_times

# The most that beta changes in an epoch: faster finds the active set sooner, and loses it too.
RATE = 4.0
# A warm start's beta may lie this many times less far below a cold start's than above it. If y must
# now be held at a kink or change its sign, a low beta takes epochs to move the multiplier that far.
LOW_DOUBT = 16.0
# The most that beta may exceed the curvature on a linearised row. A step moves the columns that
# such rows fuse by about the inverse of this share of their way, which an epoch must cover.
LINEARISED_LIMIT = 32
# How much the common move of a linearised row's columns counts: more frees fused columns, and
# fuses them more slowly.
COMMON_MOVE = 0.3
# A path that is shorter than this many rounding units of its terms is rounding.
PATH_ROUNDING = 100
# The share of its digits that y keeps. It is found as a difference with u / beta.
Y_DIGITS = 1 / 3
# An entry of y whose curvature costs under this share of f cannot be told from zero.
NEGLIGIBLE = 1e-6


class BetaRange(NamedTuple):
    """The scales and limits of beta, each with one value for each row of A."""

    natural: Array  # the problem's curvature along each row
    first: Array  # a cold start's beta
    highest: Array
    exact: Array  # the rows that the factor does not linearise

    def for_epoch(self, beta: Array, trust: Array) -> Array:
        """An epoch's beta: a power of two in range, and within the factor `trust` of the first."""
        near = jnp.clip(beta, self.first / jnp.maximum(trust / LOW_DOUBT, 1), self.first * trust)
        lowest = self.natural * epsilon(beta)
        return rounded(jnp.clip(jnp.where(beta > 0, near, self.first), lowest, self.highest))


def beta_range(problem: Problem, hessian: Hessian, snapshot: Snapshot, point: Point) -> BetaRange:
    curvature, exact = hessian.natural_beta(problem.padded_A), hessian.exact_rows(problem)
    gain = largest(snapshot.gradient**2 / hessian.diagonal) / 2
    size = jnp.maximum(jnp.abs(snapshot.value) + problem.penalty.value(point.y), gain)
    natural, first = scales_of(problem, curvature, point.y, size)
    if problem.B_diagonal is None:
        needed = curvature
    else:
        # A strength far past what holds y at zero leaves the multipliers well inside their bounds.
        # A row's own share would not do: with too low a beta, its multiplier never gets to grow.
        radius = problem.multiplier_sizes(point.y)
        used = divide(jnp.minimum(divide(point.dual, radius) ** 2, 1).sum(), (radius > 0).sum())
        needed = block_mean(problem, curvature + used * least_stiffness(problem, point.y, size))
    highest = jnp.where(exact, natural * hessian.beta_limit(problem), LINEARISED_LIMIT * needed)
    if problem.B_diagonal is not None:
        highest = -block_max(problem, -highest)
    return BetaRange(natural, first, highest, exact)


class PathLengths(NamedTuple):
    """How far u, B y and z moved in the second half of an epoch's steps."""

    dual: Array  # the sum of the steps' magnitudes
    By: Array  # the sum of the steps' magnitudes
    z: Array  # the net move


def adapt_by_secant(
    problem: Problem, beta: Array, span: BetaRange, point: Point, paths: PathLengths
) -> Array:
    """Moves beta towards the secant of h: the length of u's path over that of B y's.

    A linearised row also resists its columns moving together, so there that move counts too.
    """
    eps, root, A = epsilon(beta), jnp.sqrt(beta), problem.padded_A
    primal_path = paths.By + jnp.where(span.exact, 0, COMMON_MOVE * magnitudes_times(A, paths.z))
    lam, By = jnp.abs(point.dual) / beta, jnp.abs(problem.By(point.y))
    rounding = PATH_ROUNDING * eps * (magnitudes_times(A, jnp.abs(point.x)) + lam + By)
    dual, primal = (
        block_max(problem, root * jnp.maximum(path - rounding, 0))
        for path in (paths.dual / beta, primal_path)
    )
    ratio = divide(dual, primal, jnp.where(dual > 0, RATE, 1))
    lam, By = block_max(problem, root * lam), block_max(problem, root * By)
    least = jnp.minimum(eps**Y_DIGITS * divide(lam, By), 1)
    return beta * jnp.clip(jnp.maximum(ratio, least), 1 / RATE, RATE)


def zero_vanishing_entries(
    problem: Problem, y: Array, span: BetaRange, paths: PathLengths, value: Array
) -> Array:
    """y, without the entries that are too small to matter and are still on their way to zero.

    Where the multiplier is not unique it can settle on its bound, and then y only tends to zero.
    """
    unique = problem.A.known_diagonal is not None
    if unique or not (problem.is_composite and problem.penalty.has_conjugate):
        return y
    size = block_max(problem, jnp.abs(y))
    falling = (size < block_max(problem, paths.By)) & (problem.penalty.subgradient_size(y) > 0)
    return jnp.where(falling & (span.natural * size**2 < NEGLIGIBLE * jnp.abs(value)), 0, y)

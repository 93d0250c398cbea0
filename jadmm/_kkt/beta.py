"""The weights of the rows of A in K, which may differ along and across each group of a norm.

A free group's norm has the curvature radius / |y| across the group's direction n, and none along
it. One weight cannot suit both. So a group's block of the weights is
    across (I - n n^T) + along n n^T = across I - r r^T,
with the downdate r = sqrt(across - along) n.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._linalg import divide, epsilon, root
from .._problem import Problem
from .._problem.structure import is_entrywise
from ..penalties._base import one_block

# The share of its digits that `along` may lose to `across`, as it is left by their difference.
ANISOTROPY_DIGITS = 0.5
# A bound has no strength to compare with the loss's curvature. It counts as a weak penalty.
BOUND_SHARE = 1e-4


class Beta(NamedTuple):
    """The weights of the rows of A. Where there are no groups, they are diag(`along`)."""

    along: Array
    across: Array
    direction: Array | None = None
    groups: Array | None = None  # each row's group: the number of its first row, or p for none

    @staticmethod
    def of(weights: Array) -> "Beta":
        return Beta(weights, weights)

    @staticmethod
    def turned(groups: Array, u: Array, along: Array, across: Array) -> "Beta":
        """The weights for groups whose direction is that of u."""
        size = group_norms(groups, u)
        return Beta(along, jnp.where(size > 0, across, along), divide(u, size), groups)

    def total(self, values: Array) -> Array:
        """Each group's sum, on all its rows."""
        assert self.groups is not None
        return group_sums(self.groups, values)

    @property
    def downdate(self) -> Array | None:
        return None if self.direction is None else root(self.across - self.along) * self.direction

    def times(self, v: Array) -> Array:
        """The product of the weights' block-diagonal matrix with v."""
        r = self.downdate
        return self.across * v if r is None else self.across * v - r * self.total(r * v)


def groups_of(problem: Problem) -> Array | None:
    """Each row's group, as in `Beta`, or None unless K's factors can hold the groups' blocks."""
    return None if problem.structure is None else problem.structure.groups


def group_sums(groups: Array, values: Array) -> Array:
    """Each group's sum, on all its rows."""
    return jax.ops.segment_sum(values, groups, len(values) + 1)[groups]


def group_norms(groups: Array, values: Array) -> Array:
    """Each group's norm, on all its rows, and zero outside the groups."""
    return jnp.where(groups < len(values), root(group_sums(groups, values * values)), 0)


def most_anisotropy(like: Array) -> float:
    """The largest ratio of `across` to `along`."""
    return epsilon(like) ** -ANISOTROPY_DIGITS


class Scales(NamedTuple):
    """The weights at which each row of A is as stiff as the problem is along it."""

    natural: Array
    balanced: Array  # lower, since a free row wants no weight at all and a held one any amount


def scales_of(problem: Problem, curvature: Array, y: Array, size: Array) -> Scales:
    """Scales for beta, from the loss's `curvature` along each row and the objective's `size`."""
    if problem.B_diagonal is None:
        return Scales(curvature, curvature)
    least = least_stiffness(problem, y, size)
    natural = block_mean(problem, curvature + least)
    share = jnp.where(least > 0, least / natural, BOUND_SHARE)
    return Scales(natural, block_max(problem, natural * jnp.sqrt(jnp.sqrt(share))))


def least_stiffness(problem: Problem, y: Array, size: Array) -> Array:
    """The least curvature to assume along each row of A, even if its columns have a tiny scale.

    A penalty of strength s keeps |y| below size / s, which makes the row as stiff as s^2 / size.
    """
    return divide(problem.multiplier_sizes(y) ** 2, size)


def block_max(problem: Problem, values: Array) -> Array:
    """The largest value among the rows whose weights must move together."""
    separate = problem.B_diagonal is not None and problem.A.has_entries
    return problem.penalty.block_max(values) if separate else one_block(values)


def block_mean(problem: Problem, values: Array) -> Array:
    """The geometric mean of the largest and smallest value among rows that share a weight."""
    if is_entrywise(problem.penalty) and problem.A.has_entries:
        return values
    return jnp.sqrt(block_max(problem, values)) * lax.rsqrt(block_max(problem, 1 / values))

"""A beta that differs along and across each group of a norm.

A free group's norm has the curvature radius / |y| across the group's direction n, and none along
it. One beta cannot suit both. So a group's block of the augmented term is
    across (I - n n^T) + along n n^T = across I - r r^T,
with the relief r = sqrt(across - along) n.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._linalg import divide, epsilon, root, rounded
from ..._problem import Point, Problem


class Beta(NamedTuple):
    """The augmented term's weights. Where there are no groups, they are diag(along)."""

    along: Array
    across: Array
    direction: Array | None = None
    groups: Array | None = None  # each row's group: the number of its first row, or p for none

    def total(self, values: Array) -> Array:
        """Each group's sum, on all its rows."""
        assert self.groups is not None
        return jax.ops.segment_sum(values, self.groups, len(values) + 1)[self.groups]

    @property
    def relief(self) -> Array | None:
        return None if self.direction is None else root(self.across - self.along) * self.direction

    def times(self, v: Array) -> Array:
        r = self.relief
        return self.across * v if r is None else self.across * v - r * self.total(r * v)


def groups_of(problem: Problem) -> Array | None:
    """`Beta.groups`, if the factors of K have room for the groups' blocks."""
    return None if problem.structure is None else problem.structure.groups


def beta_for(
    problem: Problem, along: Array, point: Point, mu: Array | None, highest: Array
) -> Beta:
    """With the curvature across each group, smoothed on the scale of mu."""
    groups = groups_of(problem)
    if groups is None or mu is None:
        return Beta(along, along)
    plain, (x, y, u) = Beta(along, along, None, groups), point
    size = jnp.where(groups < len(u), root(plain.total(u * u)), 0)
    # Where u has yet to turn towards A x, too low a beta along it would let y run out instead.
    Ax = problem.shifted(problem.padded_A.matvec(x))
    length, free = root(plain.total(Ax * Ax)), plain.total(y * y)
    least = divide(size * length - plain.total(u * Ax), length**2)
    along = jnp.where((size > 0) & (free > 0), rounded(jnp.clip(least, along, highest)), along)
    across = jnp.minimum(along + divide(size, root(free + mu / along)), highest)
    # `along` is left as a difference, so the ratio must not take all its digits.
    across = rounded(jnp.clip(across, along, along * epsilon(u) ** -0.5))
    return Beta(along, across, divide(u, size), groups)


def free_to_turn(problem: Problem, V: Array, u: Array, natural: Array) -> Beta:
    """The certificate's weights V, raised to `natural` across each group.

    A multiplier on its ball's surface has no room outwards, but turning it costs only second order.
    """
    groups = groups_of(problem)
    if groups is None:
        return Beta(V, V)
    size = jnp.where(groups < len(u), root(Beta(V, V, None, groups).total(u * u)), 0)
    across = jnp.where(size > 0, problem.penalty.block_max(jnp.maximum(V, natural)), V)
    along = problem.penalty.block_max(jnp.maximum(V, epsilon(u) ** 0.4 * across))
    return Beta(jnp.minimum(along, across), across, divide(u, size), groups)


def prox_input(beta: Beta, radius: Array, v: Array, u: Array) -> Array:
    """The point whose prox, at the step 1 / along, minimises h(y) - u.y + |y - v|^2 / 2 in beta.

    With w = u + beta v split along and across n, a free group has y = s e and the multiplier
    radius e, where e = w_along / (along s + radius) + w_across / (across s + radius) has norm 1.
    """
    if beta.direction is None:
        return v + u / beta.along
    n, w = beta.direction, u + beta.times(v)
    height = beta.total(n * w)
    rest = w - height * n
    squares = height**2, beta.total(rest**2)
    turned = beta.across > beta.along
    free = turned & (squares[0] + squares[1] > radius**2)
    a, b, radius = (jnp.where(free, value, 1) for value in (*squares, radius))

    def newton(_: int, s: Array) -> Array:  # on 1 / |e|, which is nearly linear in s
        p, q = 1 / (beta.along * s + radius), 1 / (beta.across * s + radius)
        square = a * p**2 + b * q**2
        slope = a * beta.along * p**3 + b * beta.across * q**3
        return s + square * (jnp.sqrt(square) - 1) / slope

    least = jnp.maximum((root(a) - radius) / beta.along, (jnp.sqrt(a + b) - radius) / beta.across)
    s = lax.fori_loop(0, 4, newton, least)  # they rise to the root, and converge quadratically
    p, q = 1 / (beta.along * s + radius), 1 / (beta.across * s + radius)
    e = (p * height * n + q * rest) * lax.rsqrt(a * p**2 + b * q**2)
    return jnp.where(
        free, (s + radius / beta.along) * e, jnp.where(turned, w / beta.along, v + u / beta.along)
    )

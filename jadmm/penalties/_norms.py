"""The l1 norm, and sums of the Euclidean norms of groups."""

from abc import abstractmethod
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base import control
from .._base.pytree import static
from .._linalg import Map, divide, epsilon, largest, root, total
from ._base import Penalty, check_fits, inside_or_inf


class Norm(Penalty):
    """A strength times a norm. Its conjugate is zero on a ball of the dual norm."""

    strength: Array

    @abstractmethod
    def dual_norms(self, s: Array) -> Array:
        """For each entry, the dual norm of the block of s that holds it."""

    def prox_each(self, v: Array, steps: Any) -> Array:
        return self.prox(v, steps)

    def with_strength(self, strength: Array) -> Self:
        return self.replace(strength=strength)

    def conjugate(self, s: Array) -> Array:
        return inside_or_inf(self, s)

    def conjugate_inside(self, s: Array) -> Array:
        return jnp.zeros((), s.dtype)

    def project(self, s: Array) -> Array:
        return s * jnp.minimum(divide(self.subgradient_size(s), self.dual_norms(s)), 1)

    def gauge(self, s: Array) -> Array:
        return largest_ratio(self.dual_norms(s), self.subgradient_size(s))

    def zeroing_factor(self, s: Array) -> Array:
        return self.gauge(s)

    def room(self, s: Array) -> Array:
        return jnp.maximum(self.subgradient_size(s) - self.dual_norms(s), 0)

    def subgradient_size(self, like: Array) -> Array:
        return jnp.broadcast_to(self.strength, like.shape)


def largest_ratio(sizes: Array, limits: Array) -> Array:
    """The largest of sizes / limits, where 0 / 0 is 0."""
    return largest(divide(sizes, limits, jnp.where(sizes > 0, jnp.inf, 0)))


def soft_threshold(v: Array, threshold: Array) -> Array:
    # Written with `where`, the derivative at a tie is one side's and not a blend of both.
    inside = (jnp.abs(v) <= threshold) & (threshold > 0)
    return jnp.where(inside, 0, v - jnp.sign(v) * threshold)


def _shrink_blocks(v: Array, norms: Array, threshold: Array) -> Array:
    inside = (norms <= threshold) & (threshold > 0)
    return jnp.where(inside, 0, v * (1 - divide(threshold, norms)))


def _group_stiffness(sums: Map, y: Array, threshold: Array) -> Map:
    """`Penalty.prox_stiffness` of groups, each of which is curved across y and flat along it.

    `sums` gives each entry the sum over its group.
    """
    norms = root(sums(y * y))
    direction, share = divide(y, norms), divide(threshold, norms + threshold)
    return lambda v: share * (v - direction * sums(direction * v))


class L1(Norm):
    separable = True

    def value(self, y: Array) -> Array:
        return total(jnp.ravel(self.strength * y * jnp.sign(y)))

    def prox(self, v: Array, step: Any) -> Array:
        return soft_threshold(v, step * self.strength)

    def dual_norms(self, s: Array) -> Array:
        return jnp.abs(s)

    def fitted(self, size: int, dtype: Any) -> Self:
        check_fits(self.strength, "strength", size, "entry of y")
        return self


class Isotropic(Norm):
    """The group lasso whose groups are the columns of `y.reshape(axes, -1)`."""

    axes: int = static()

    def _norms(self, y: Array) -> Array:
        first, *rest = jnp.reshape(y * y, (self.axes, -1))
        return root(sum(rest, first))

    def value(self, y: Array) -> Array:
        return jnp.sum(self.strength * self._norms(y))

    def prox(self, v: Array, step: Any) -> Array:
        return _shrink_blocks(v, self.dual_norms(v), step * self.subgradient_size(v))

    def prox_stiffness(self, y: Array, s: Array, weights: Array) -> Map:
        def sums(values: Array) -> Array:
            return jnp.tile(values.reshape(self.axes, -1).sum(axis=0), self.axes)

        return _group_stiffness(sums, y, self.subgradient_size(y) / weights)

    def dual_norms(self, s: Array) -> Array:
        return jnp.tile(self._norms(s), self.axes)

    def subgradient_size(self, like: Array) -> Array:
        return jnp.tile(jnp.broadcast_to(self.strength, (len(like) // self.axes,)), self.axes)

    def block_max(self, values: Array) -> Array:
        return jnp.tile(values.reshape(self.axes, -1).max(axis=0), self.axes)

    def fitted(self, size: int, dtype: Any) -> Self:
        if size % self.axes:
            raise ValueError(f"axes must divide the {size} entries of y; found {self.axes}")
        check_fits(self.strength, "strength", size // self.axes, "column of y.reshape(axes, -1)")
        return self


class GroupLasso(Norm):
    """The sum of the groups' Euclidean norms, each times its strength."""

    groups: Array
    count: int = static()  # a bound on the group numbers

    def _sums(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.groups, self.count)

    def value(self, y: Array) -> Array:
        return jnp.sum(self.strength * root(self._sums(y * y)))

    def prox(self, v: Array, step: Any) -> Array:
        return _shrink_blocks(v, self.dual_norms(v), step * self.subgradient_size(v))

    def prox_stiffness(self, y: Array, s: Array, weights: Array) -> Map:
        threshold = self.subgradient_size(y) / weights
        return _group_stiffness(lambda values: self._sums(values)[self.groups], y, threshold)

    def dual_norms(self, s: Array) -> Array:
        return root(self._sums(s * s))[self.groups]

    def subgradient_size(self, like: Array) -> Array:
        return jnp.broadcast_to(self.strength, (self.count,))[self.groups]

    def block_max(self, values: Array) -> Array:
        return jax.ops.segment_max(values, self.groups, self.count)[self.groups]

    def fitted(self, size: int, dtype: Any) -> Self:
        if self.groups.shape != (size,):
            raise ValueError(
                f"groups must give the group of each of the {size} entries of y; "
                f"found shape {self.groups.shape}"
            )
        check_fits(self.strength, "strength", self.count, "group")
        return self


class SparseGroup(GroupLasso):
    """strength (a |y|_1 + b sum of the groups' norms), with a = l1_ratio and b = 1 - a.

    Its dual ball is the sum of a cube of half-width a and a round ball of radius b.
    """

    l1_ratio: Array

    def _group_norms(self, s: Array) -> Array:
        return GroupLasso.dual_norms(self, s)

    def value(self, y: Array) -> Array:
        entries = jnp.sum(self.subgradient_size(y) * y * jnp.sign(y))
        return self.l1_ratio * entries + (1 - self.l1_ratio) * GroupLasso.value(self, y)

    def prox(self, v: Array, step: Any) -> Array:
        threshold = step * self.subgradient_size(v)
        v = soft_threshold(v, self.l1_ratio * threshold)
        return _shrink_blocks(v, self._group_norms(v), (1 - self.l1_ratio) * threshold)

    def prox_stiffness(self, y: Array, s: Array, weights: Array) -> Map:
        groups = self.replace(strength=(1 - self.l1_ratio) * self.strength)
        across = GroupLasso.prox_stiffness(groups, y, s, weights)
        zero = (y == 0) & (self.l1_ratio * self.subgradient_size(y) > 0)
        return lambda v: jnp.where(zero, v, across(v))

    def dual_norms(self, s: Array) -> Array:
        """The largest of s . n / (a |n|_1 + b |n|_2) over n, by Dinkelbach's iteration.

        At the ratio t so far, n = soft_threshold(s, a t) does better unless t is the largest. This
        is Newton's method on |soft_threshold(s, a t)| = b t, and it rises to the root.
        """
        sizes, a = lax.stop_gradient((jnp.abs(s), self.l1_ratio))

        def improve(pair: tuple[Array, Array]) -> tuple[Array, Array]:
            t = pair[0]
            n = jnp.maximum(sizes - a * t[self.groups], 0)
            sums = jax.vmap(self._sums)(jnp.stack([n * sizes, n, n * n]))
            return jnp.maximum(divide(sums[0], a * sums[1] + (1 - a) * jnp.sqrt(sums[2])), t), t

        def rising(pair: tuple[Array, Array]) -> Array:
            return (pair[0] > pair[1] * (1 + 4 * epsilon(s))).any()

        t = jnp.maximum(jax.ops.segment_max(sizes, self.groups, self.count), 0)
        return control.while_loop(rising, improve, (t, jnp.zeros_like(t)))[0][self.groups]

    def project(self, s: Array) -> Array:
        cube, ball = (
            self.l1_ratio * self.subgradient_size(s),
            (1 - self.l1_ratio) * self.subgradient_size(s),
        )
        clipped = jnp.clip(s, -cube, cube)
        norms = self._group_norms(s - clipped)
        return jnp.where(norms <= ball, s, clipped + (s - clipped) * divide(ball, norms))

    def room(self, s: Array) -> Array:
        cube, ball = (
            self.l1_ratio * self.subgradient_size(s),
            (1 - self.l1_ratio) * self.subgradient_size(s),
        )
        norms = self._group_norms(soft_threshold(s, cube))
        return jnp.maximum(cube - jnp.abs(s), 0) + jnp.maximum(ball - norms, 0)

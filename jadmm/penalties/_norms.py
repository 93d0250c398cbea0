"""The l1, group and nuclear norms."""

from abc import abstractmethod
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from .._linalg import divide, largest, root
from .._pytree import static
from ._base import DualPenalty, one_block


class Norm(DualPenalty):
    """A strength times a norm. Its conjugate is zero on a ball of the dual norm."""

    strength: Array

    @abstractmethod
    def _dual_norms(self, s: Array) -> Array:
        """For each entry, the dual norm of the block of s that holds it."""

    def radius(self, like: Array) -> Array:
        return jnp.broadcast_to(self.strength, like.shape)

    def with_strength(self, strength: Array) -> Self:
        return self.replace(strength=strength)

    def project(self, s: Array) -> Array:
        return s * jnp.minimum(divide(self.radius(s), self._dual_norms(s)), 1)

    def room(self, s: Array) -> Array:
        return jnp.maximum(self.radius(s) - self._dual_norms(s), 0)

    def gauge(self, s: Array) -> Array:
        norms = self._dual_norms(s)
        return largest(divide(norms, self.radius(s), jnp.where(norms > 0, jnp.inf, 0)))


class L1(Norm):
    def value(self, y: Array) -> Array:
        return jnp.sum(self.strength * y * jnp.sign(y))

    def prox(self, v: Array, step: Any) -> Array:
        threshold = step * self.strength
        # Written with `where`, the derivative at a tie is one side's and not a blend of both.
        inside = (jnp.abs(v) <= threshold) & (threshold > 0)
        return jnp.where(inside, 0, v - jnp.sign(v) * threshold)

    def _dual_norms(self, s: Array) -> Array:
        return jnp.abs(s)

    def fitted(self, size: int, dtype: Any) -> Self:
        if self.strength.shape not in ((), (size,)):
            raise ValueError(
                f"strength must be a scalar or have one value per entry of y, shape ({size},); "
                f"found shape {self.strength.shape}"
            )
        return self


class GroupLasso(Norm):
    groups: Array
    count: int = static()  # a bound on the group numbers

    def _norms(self, y: Array) -> Array:
        return root(jax.ops.segment_sum(y * y, self.groups, self.count))

    def value(self, y: Array) -> Array:
        return jnp.sum(self.strength * self._norms(y))

    def prox(self, v: Array, step: Any) -> Array:
        norms, threshold = self._dual_norms(v), step * self.radius(v)
        inside = (norms <= threshold) & (threshold > 0)
        return jnp.where(inside, 0, v * (1 - divide(threshold, norms)))

    def _dual_norms(self, s: Array) -> Array:
        return self._norms(s)[self.groups]

    def radius(self, like: Array) -> Array:
        return jnp.broadcast_to(self.strength, (self.count,))[self.groups]

    def block_max(self, values: Array) -> Array:
        return jax.ops.segment_max(values, self.groups, self.count)[self.groups]

    def fitted(self, size: int, dtype: Any) -> Self:
        if self.groups.shape != (size,):
            raise ValueError(
                f"groups must give the group of each of the {size} entries of y; "
                f"found shape {self.groups.shape}"
            )
        if self.strength.shape not in ((), (self.count,)):
            raise ValueError(
                f"strength must be a scalar or have one value per group, shape ({self.count},); "
                f"found shape {self.strength.shape}"
            )
        return self


class Nuclear(Norm):
    shape: tuple[int, int] = static()

    def _singular_values(self, y: Array) -> Array:
        return jnp.linalg.svd(_finite(y).reshape(self.shape), compute_uv=False) + 0 * y.sum()

    def value(self, y: Array) -> Array:
        return self.strength * self._singular_values(y).sum()

    def prox(self, v: Array, step: Any) -> Array:
        threshold = jnp.ravel(step * self.strength)[0]
        matrix = _finite(v).reshape(self.shape)
        if self.shape[0] < self.shape[1]:
            return _shrink(matrix.T, threshold).T.ravel() + 0 * v
        return _shrink(matrix, threshold).ravel() + 0 * v

    def _dual_norms(self, s: Array) -> Array:
        return jnp.full_like(s, self._singular_values(s)[0])

    def block_max(self, values: Array) -> Array:
        return one_block(values)

    def fitted(self, size: int, dtype: Any) -> Self:
        if self.shape[0] * self.shape[1] != size:
            raise ValueError(f"shape must hold the {size} entries of y; found {self.shape}")
        if self.strength.ndim:
            raise ValueError(f"strength must be a scalar; found shape {self.strength.shape}")
        return self


def _finite(values: Array) -> Array:
    """Shields LAPACK's SVD, which can hang on inf. Callers add `0 * values` to pass NaN on."""
    return jnp.where(jnp.isfinite(values), values, 0)


@jax.custom_jvp
def _shrink(matrix: Array, threshold: Array) -> Array:
    """Soft-thresholds the singular values of a matrix with at least as many rows as columns."""
    U, sigma, Vt = jnp.linalg.svd(matrix, full_matrices=False)
    return (U * jnp.maximum(sigma - threshold, 0)[None, :]) @ Vt


@_shrink.defjvp
def _shrink_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # The SVD's own derivative divides by differences of singular values. The divided differences
    # of the shrinkage stay finite where those repeat or vanish.
    (matrix, threshold), (d_matrix, d_threshold) = primals, tangents
    U, sigma, Vt = jnp.linalg.svd(matrix, full_matrices=False)
    kept = (sigma > threshold) | (threshold == 0)
    shrunk = jnp.where(kept, sigma - threshold, 0)
    a, b, shrunk_a, shrunk_b = sigma[:, None], sigma[None, :], shrunk[:, None], shrunk[None, :]
    both = kept[:, None] & kept[None, :]
    symmetric = jnp.where(both, 1, divide(shrunk_a - shrunk_b, a - b))
    skew = divide(shrunk_a + shrunk_b, a + b, both)
    turned = d_matrix @ Vt.T
    core = U.T @ turned
    inside = symmetric * (core + core.T) / 2 + skew * (core - core.T) / 2
    inside = inside - jnp.diag(jnp.where(kept, d_threshold, 0))
    outside = (turned - U @ core) * divide(shrunk, sigma, kept)[None, :]
    return (U * shrunk[None, :]) @ Vt, (U @ inside + outside) @ Vt

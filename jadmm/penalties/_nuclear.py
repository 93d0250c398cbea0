"""The nuclear norm: the sum of a matrix's singular values."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from .._base.pytree import static
from .._linalg import divide
from ._norms import Norm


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

    def dual_norms(self, s: Array) -> Array:
        return jnp.full_like(s, self._singular_values(s)[0])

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
@jax.default_matmul_precision("highest")
def _shrink(matrix: Array, threshold: Array) -> Array:
    """Soft-thresholds the singular values of a matrix with at least as many rows as columns."""
    U, sigma, Vt = jnp.linalg.svd(matrix, full_matrices=False)
    return (U * jnp.maximum(sigma - threshold, 0)[None, :]) @ Vt


@_shrink.defjvp
@jax.default_matmul_precision("highest")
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
    skew = divide(shrunk_a + shrunk_b, a + b, both.astype(a.dtype))
    turned = d_matrix @ Vt.T
    core = U.T @ turned
    inside = symmetric * (core + core.T) / 2 + skew * (core - core.T) / 2
    inside = inside - jnp.diag(jnp.where(kept, d_threshold, 0))
    outside = (turned - U @ core) * divide(shrunk, sigma, kept.astype(a.dtype))[None, :]
    return (U * shrunk[None, :]) @ Vt, (U @ inside + outside) @ Vt

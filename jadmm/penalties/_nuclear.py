"""The nuclear norm: the sum of a matrix's singular values."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from .._base.pytree import static
from .._linalg import Map, divide, largest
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

    def prox_stiffness(self, y: Array, s: Array, weights: Array) -> Map:
        def tall(v: Array) -> Array:
            return v.reshape(self.shape).T if wide else v.reshape(self.shape)

        # y and s share their singular vectors. In this sum neither is lost in the other's rounding.
        wide, size = self.shape[0] < self.shape[1], jnp.where(largest(y) > 0, largest(y), 1)
        threshold = jnp.where(self.strength > 0, size, 0)
        both = _finite(y + divide(size, self.strength) * s)
        U, values, Vt = jnp.linalg.svd(tall(both), full_matrices=False)
        kept = (values > threshold) | (threshold == 0)
        removed = jnp.minimum(values, threshold) / size * self.strength / weights[0]
        values = jnp.where(kept, values - threshold, 0) + removed

        def product(v: Array) -> Array:
            image = _spectral_derivative(U, values, Vt, removed, ~kept, tall(v))
            return (image.T if wide else image).ravel()

        return product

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
    (matrix, threshold), (d_matrix, d_threshold) = primals, tangents
    U, sigma, Vt = jnp.linalg.svd(matrix, full_matrices=False)
    kept = (sigma > threshold) | (threshold == 0)
    shrunk = jnp.where(kept, sigma - threshold, 0)
    change = _spectral_derivative(U, sigma, Vt, shrunk, kept, d_matrix)
    return (U * shrunk[None, :]) @ Vt, change - (U * jnp.where(kept, d_threshold, 0)[None, :]) @ Vt


def _spectral_derivative(
    U: Array, sigma: Array, Vt: Array, images: Array, moving: Array, change: Array
) -> Array:
    """The derivative along `change` of a map that replaces the singular values by their `images`.

    The map has the slope 1 at those that are `moving`, and 0 at the others. The SVD's own
    derivative divides by differences of singular values. These divided differences stay finite
    where they repeat or vanish.
    """
    a, b, image_a, image_b = sigma[:, None], sigma[None, :], images[:, None], images[None, :]
    both = moving[:, None] & moving[None, :]
    symmetric = jnp.where(both, 1, divide(image_a - image_b, a - b))
    skew = divide(image_a + image_b, a + b, both.astype(a.dtype))
    turned = change @ Vt.T
    core = U.T @ turned
    inside = symmetric * (core + core.T) / 2 + skew * (core - core.T) / 2
    outside = (turned - U @ core) * divide(images, sigma, moving.astype(a.dtype))[None, :]
    # The difference leaves its rounding in the range of U, from where it is taken out again.
    return (U @ (inside - U.T @ outside) + outside) @ Vt

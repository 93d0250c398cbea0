"""One decomposition that makes K diagonal for every multiple of a fixed beta.

With V^T (M + A^T beta A) V = I and V^T M V = diag(e), the matrix a M + b A^T beta A is
diag(a e + b (1 - e)) in the basis V (Golub and Van Loan, "Matrix Computations", section 8.7).
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._base.settings import ROUNDING_UNITS
from .._data import DenseRows, SparseRows
from .._linalg import dot, epsilon
from .._linalg.cholesky import inverse_factor
from .._problem import Problem
from ..losses._base import Curvature
from .base import Factor
from .beta import Beta, block_max
from .dense import DenseHessian, dense_hessian

# The share of the digits by which the certificate's weights on A lie below `beta`. They matter only
# along what M leaves flat.
SLIGHT_DIGITS = 1 / 2


class Diagonalised(Factor):
    """The factor K^-1 = V diag(eigenvalues)^-1 V^T."""

    V: Array
    eigenvalues: Array

    def solve(self, vector: Array) -> Array:
        return self.V @ (vector @ self.V / self.eigenvalues)


class SpectralHessian(DenseHessian):
    """A dense M, with the V, e and beta of this module's docstring, and the product A V."""

    V: Array
    AV: Array
    e: Array
    beta: Array

    def eigenvalues(self, a: Any, b: Any) -> Array:
        """The diagonal of a M + b A^T beta A in the basis V."""
        return a * self.e + b * (1 - self.e)

    def admitted(self, beta: Beta) -> Beta:
        return Beta.of(jnp.where(beta.across > 0, self._slight * self.beta, 0))

    def factor(self, problem: Problem, beta: Beta, weight: Any = 1.0) -> Factor:
        """Factors K for the weights that `admitted` returns, whatever `beta` is."""
        return Diagonalised(self.V, self.eigenvalues(weight, self._slight))

    def stretch(self, move: Array, change: Array) -> Array:
        """The multiple of M that a gradient's `change` over a `move` shows, both in the basis V."""
        return dot(change, change / self.e) / dot(change, move)

    @property
    def _slight(self) -> float:
        return epsilon(self.e) ** SLIGHT_DIGITS


def spectral_hessian(problem: Problem, curvature: Curvature) -> SpectralHessian:
    """The Hessian with its decomposition, which lanes that have one `curvature` can share.

    Nothing else in it depends on the targets or the strengths.
    """
    A, dtype = problem.padded_A, problem.loss.dtype
    unit = ROUNDING_UNITS * float(jnp.finfo(dtype).eps)
    M = dense_hessian(curvature, None, unit)
    beta, entries = block_max(problem, M.natural_beta(A)), A.entries(dtype)
    R = inverse_factor(M.matrix + entries.gram(beta))
    e, Q = jnp.linalg.eigh(R @ M.matrix @ R.T)
    V = R.T @ Q
    assert isinstance(entries, DenseRows | SparseRows)
    AV = entries.to_dense() @ V
    return SpectralHessian(M.diagonal, M.scale, M.matrix, V, AV, jnp.clip(e, unit, 1), beta)

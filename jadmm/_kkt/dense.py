"""The Hessian as a dense matrix, with a Cholesky factor of K."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from .._linalg import diagonal_of, epsilon, positive
from .._linalg.cholesky import cholesky_solver
from .._problem import Problem
from ..losses._base import Curvature
from .base import DAMPING, Factor, Hessian, Plain, centred_diagonal
from .beta import Beta

# A sample's diagonal is topped up only if it falls short of H's by this factor. On a column with a
# large mean, making up a few percent of sampling error would swamp the curvature that matters.
SHORTFALL = 1.2


class DenseHessian(Hessian):
    matrix: Array

    def factor(self, problem: Problem, beta: Beta, weight: Any = 1.0) -> Factor:
        return self.factor_with(
            problem.padded_A.entries(self.scale.dtype).gram(beta.across), weight
        )

    def factor_with(self, matrix: Array, weight: Any = 1.0) -> Factor:
        """Factors weight * M + matrix."""
        return Plain(cholesky_solver(weight * self.matrix + matrix))

    def exact_rows(self, problem: Problem) -> Array:
        return jnp.ones(problem.A.shape[0], bool)

    def damped(self, extra: Array) -> Self:
        return self.replace(matrix=self.matrix + jnp.diag(extra))

    def renewed(self, curvature: Curvature) -> Hessian:
        return dense_hessian(curvature, None, DAMPING * epsilon(self.scale))


def dense_hessian(curvature: Curvature, diagonal: Array | None, share: Any) -> DenseHessian:
    """The dense Hessian from all the rows, or from a sample of them and H's exact `diagonal`.

    The damping is `share` of the diagonal without the columns' means.
    """
    matrix = curvature.dense()
    found = diagonal_of(matrix)
    missed = 0 if diagonal is None else jnp.maximum(diagonal - SHORTFALL * found, 0)
    diagonal = found if diagonal is None else diagonal
    variation = centred_diagonal(found, curvature.centre()) + missed
    filled = jnp.maximum(positive(diagonal), found)
    scale = jnp.where(variation > 0, variation, filled)
    extra = missed + share * jnp.where(diagonal > 0, variation, scale)
    return DenseHessian(filled, scale, matrix + jnp.diag(extra))

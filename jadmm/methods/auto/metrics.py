"""The metric M, a cheap stand-in for the loss's curvature H, and its dense form."""

from abc import abstractmethod
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from ..._linalg import Map, diagonal_of, divide, epsilon, largest, positive
from ..._linalg.cholesky import cholesky_solver
from ..._pytree import Pytree
from ...losses._base import Curvature
from ...operators import Operator


class Metric(Pytree):
    is_exact: ClassVar[bool] = False  # whether `solver` linearises no row of any A

    diagonal: Array  # H's, made positive
    scale: Array  # M's stiffness in each coordinate, apart from a few shared directions

    @abstractmethod
    def solver(self, weight: Any, A: Operator, beta: Array) -> Map:
        """Solves with weight M + A^T diag(beta) A, or with a matrix that is no smaller."""

    @abstractmethod
    def exact_rows(self, A: Operator) -> Array:
        """The rows of A that `solver` does not linearise."""

    def regular(self) -> Self:
        """The metric with enough of a diagonal to be solved with to nearly full precision."""
        return self

    def natural_beta(self, A: Operator) -> Array:
        """For each row of A, the curvature of the loss along it."""
        compliance = A.entries(self.scale.dtype).squares_matvec(1 / self.scale)
        return divide(1, compliance, 1 / largest(1 / self.scale))


class DenseMetric(Metric):
    is_exact = True

    matrix: Array

    def regular(self) -> Self:
        return self.replace(matrix=self.matrix + jnp.diag(epsilon(self.scale) ** 0.5 * self.scale))

    def solver(self, weight: Any, A: Operator, beta: Array) -> Map:
        return cholesky_solver(weight * self.matrix + A.entries(beta.dtype).gram(beta))

    def exact_rows(self, A: Operator) -> Array:
        return jnp.ones(A.shape[0], bool)


def spread(diagonal: Array, centre: Array) -> Array:
    """H's diagonal without the columns' means; zero for a constant column."""
    variation = diagonal - centre**2
    return jnp.where(variation > 100 * epsilon(diagonal) * diagonal, variation, 0)


def dense_metric(curvature: Curvature, diagonal: Array | None, damping: Any) -> DenseMetric:
    """The metric from all rows, or from a sample of them and the exact `diagonal`."""
    matrix = curvature.dense()
    found = diagonal_of(matrix)
    diagonal = found if diagonal is None else diagonal
    # Only a real shortfall is made up: on a column with a large mean, a few percent of sampling
    # error would swamp the curvature that matters. For that reason damping skips the means too.
    missed = jnp.maximum(diagonal - 1.2 * found, 0)
    variation = spread(found, curvature.centre()) + missed
    filled = jnp.maximum(positive(diagonal), found)
    scale = jnp.where(variation > 0, variation, filled)
    extra = missed + damping * jnp.where(diagonal > 0, variation, scale)
    return DenseMetric(filled, scale, matrix + jnp.diag(extra))

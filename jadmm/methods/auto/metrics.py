"""The metric M, a cheap stand-in for the loss's curvature H, and its dense form."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from ..._linalg import Map, diagonal_of, divide, epsilon, largest, positive
from ..._linalg.cholesky import cholesky_solver
from ..._problem import Problem
from ..._pytree import Pytree
from ...losses._base import Curvature
from ...operators import Operator
from ...operators._entrywise import squares_times
from .groups import Beta

# (z, A z, gradient, target, u) -> (z', A z'); see `Metric.linear_step`.
LinearStep = Callable[[Array, Array, Array, Array, Array], tuple[Array, Array]]


class Metric(Pytree):
    is_exact: ClassVar[bool] = False  # whether `solver` linearises no row of any A

    diagonal: Array  # H's, made positive
    scale: Array  # M's stiffness in each coordinate, apart from a few shared directions

    @abstractmethod
    def solver(
        self, weight: Any, problem: Problem, beta: Array, relief: Array | None = None
    ) -> Map:
        """Solves with weight M + A^T diag(beta) A, or with a matrix that is no smaller.

        A `relief` lowers beta along each of the structure's groups; see `groups`.
        """

    @abstractmethod
    def exact_rows(self, problem: Problem) -> Array:
        """The rows of A that `solver` does not linearise."""

    def linear_step(self, problem: Problem, beta: Beta) -> LinearStep:
        """Minimises (gradient + A^T u).z' + |z' - z|^2 / 2 in M + |A z' - target|^2 / 2 in beta."""
        A, solve = problem.padded_A, self.solver(1.0, problem, beta.across, beta.relief)

        def step(z: Array, Az: Array, gradient: Array, target: Array, u: Array) -> Any:
            # A z follows the moves. Formed anew it would have z's rounding, which beta amplifies.
            move = solve(gradient + A.rmatvec(u + beta.times(Az - target)))
            return z - move, Az - A.matvec(move)

        return step

    def beta_limit(self, problem: Problem) -> float:
        """The largest multiple of `natural_beta` that `linear_step` can hold."""
        return epsilon(self.scale) ** -0.75  # which leaves M a quarter of its digits in K

    def regular(self) -> Self:
        """The metric with enough of a diagonal to be solved with to nearly full precision."""
        return self

    def natural_beta(self, A: Operator) -> Array:
        """For each row of A, the curvature of the loss along it."""
        compliance = squares_times(A, 1 / self.scale)
        return divide(1, compliance, 1 / largest(1 / self.scale))


class DenseMetric(Metric):
    is_exact = True

    matrix: Array

    def regular(self) -> Self:
        return self.replace(matrix=self.matrix + jnp.diag(epsilon(self.scale) ** 0.5 * self.scale))

    def solver(
        self, weight: Any, problem: Problem, beta: Array, relief: Array | None = None
    ) -> Map:
        return cholesky_solver(
            weight * self.matrix + problem.padded_A.entries(beta.dtype).gram(beta)
        )

    def exact_rows(self, problem: Problem) -> Array:
        return jnp.ones(problem.A.shape[0], bool)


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

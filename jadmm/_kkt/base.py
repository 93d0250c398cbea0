"""What every Hessian and every factor offers."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._base.pytree import Pytree
from .._linalg import divide, epsilon, largest
from .._problem import Problem
from ..losses._base import Curvature
from ..operators import Operator
from ..operators._entrywise import squares_times
from .beta import Beta

T = TypeVar("T")

# The first damping of a Hessian from all the rows, as a share of its diagonal. It keeps M definite.
DAMPING = 1e-6
# The share of its digits that M may lose in K to a large beta.
BETA_DIGITS = 0.75


class Factor(Pytree):
    """A factorisation of K, or of a matrix that is no smaller."""

    @abstractmethod
    def solve(self, vector: Array) -> Array:
        """K^-1 vector."""

    def solve_rows(self, A: Operator, vector: Array, rows: Array) -> tuple[Array, Array]:
        """v = K^-1 (vector + A^T rows), and A v."""
        v = self.solve(vector + A.rmatvec(rows))
        return v, A.matvec(v)

    def x_step(
        self, A: Operator, beta: Beta, z: Array, Az: Array, gradient: Array, target: Array, u: Array
    ) -> tuple[Array, Array]:
        """ADMM's step to the z' that minimises, and its A z':

        (gradient + A^T u).z' + |z' - z|^2 / 2 in M + |A z' - target|^2 / 2 in beta.
        """
        # A z follows the moves. Formed anew it would have z's rounding, which beta amplifies.
        move, A_move = self.solve_rows(A, gradient, u + beta.times(Az - target))
        return z - move, Az - A_move


class Plain(Factor):
    """One of the factorisations in `_linalg`."""

    solver: Callable[[Array], Array]

    def solve(self, vector: Array) -> Array:
        return self.solver(vector)


class Hessian(Pytree):
    """M: the loss's Hessian H with some damping, or a cheaper stand-in for that."""

    diagonal: Array  # H's, made positive
    scale: Array  # M's stiffness in each coordinate, apart from a few shared directions

    @abstractmethod
    def factor(self, problem: Problem, beta: Beta, weight: Any = 1.0) -> Factor:
        """That of weight M + A^T beta A, with the rows that are not `exact_rows` linearised."""

    @abstractmethod
    def exact_rows(self, problem: Problem) -> Array:
        """The rows of A that `factor` does not linearise."""

    @abstractmethod
    def damped(self, extra: Array) -> Self:
        """The Hessian with at least this much more on its diagonal."""

    @abstractmethod
    def renewed(self, curvature: Curvature) -> "Hessian":
        """One of the same form from all the rows of another curvature, with next to no damping."""

    def admitted(self, beta: Beta) -> Beta:
        """The weights to use in place of these, for a caller that is free to choose."""
        return beta

    def beta_limit(self, problem: Problem) -> float:
        """The largest multiple of `natural_beta` that `factor` can hold."""
        return epsilon(self.scale) ** -BETA_DIGITS

    def natural_beta(self, A: Operator) -> Array:
        return curvature_along(A, self.scale)


def curvature_along(A: Operator, diagonal: Array) -> Array:
    """For each row of A, the curvature along it of a loss with this diagonal Hessian."""
    return divide(1, squares_times(A, 1 / diagonal), 1 / largest(1 / diagonal))


def centred_diagonal(diagonal: Array, centre: Array) -> Array:
    """H's diagonal without the columns' means; zero for a constant column."""
    variation = diagonal - centre**2
    return jnp.where(variation > 100 * epsilon(diagonal) * diagonal, variation, 0)


def blank(build: Callable[..., T], *arguments: Any) -> T:
    """Zeros in the shape of `build(*arguments)`, for a loop that carries it to start from."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(build, *arguments))

"""The interfaces of a model M of the Hessian, and of a factor of K = M + A^T beta A."""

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
        """Returns K^-1 vector."""

    def solve_rows(self, A: Operator, vector: Array, rows: Array) -> tuple[Array, Array]:
        """Returns v = K^-1 (vector + A^T rows), and A v."""
        v = self.solve(vector + A.rmatvec(rows))
        return v, A.matvec(v)

    def x_step(
        self, A: Operator, beta: Beta, z: Array, Az: Array, gradient: Array, target: Array, u: Array
    ) -> tuple[Array, Array]:
        """ADMM's x-step from z. Returns z' and A z', for the z' that minimises

        (gradient + A^T u).z' + |z' - z|_M^2 / 2 + |A z' - target|_beta^2 / 2.
        """
        # A z follows the moves. Formed anew it would have z's rounding, which beta amplifies.
        move, A_move = self.solve_rows(A, gradient, u + beta.times(Az - target))
        return z - move, Az - A_move


class Plain(Factor):
    """A factor that is just one of the solvers in `_linalg`."""

    solver: Callable[[Array], Array]

    def solve(self, vector: Array) -> Array:
        return self.solver(vector)


class Hessian(Pytree):
    """M: the loss's Hessian H with some damping, or a cheaper stand-in for that."""

    diagonal: Array  # the diagonal of H, with its zeros made positive
    scale: Array  # M's stiffness in each coordinate, apart from a few shared directions

    @abstractmethod
    def factor(self, problem: Problem, beta: Beta, weight: Any = 1.0) -> Factor:
        """Factors weight * M + A^T beta A. Rows outside `exact_rows` are bounded by a diagonal."""

    @abstractmethod
    def exact_rows(self, problem: Problem) -> Array:
        """A mask of the rows of A that `factor` holds exactly, and does not linearise."""

    @abstractmethod
    def damped(self, extra: Array) -> Self:
        """The Hessian with at least this much more on its diagonal."""

    @abstractmethod
    def renewed(self, curvature: Curvature) -> "Hessian":
        """A Hessian of the same form from all the rows of another curvature, hardly damped."""

    def admitted(self, beta: Beta) -> Beta:
        """The weights nearest to `beta` that `factor` supports, for a caller free to choose."""
        return beta

    def beta_limit(self, problem: Problem) -> float:
        """The largest multiple of `natural_beta` that `factor` can hold."""
        return epsilon(self.scale) ** -BETA_DIGITS

    def natural_beta(self, A: Operator) -> Array:
        """For each row of A, the beta at which the row is as stiff as M is along it."""
        return curvature_along(A, self.scale)


def curvature_along(A: Operator, diagonal: Array) -> Array:
    """For each row of A, the curvature along it of a loss with this diagonal Hessian."""
    return divide(1, squares_times(A, 1 / diagonal), 1 / largest(1 / diagonal))


def centred_diagonal(diagonal: Array, centre: Array) -> Array:
    """The diagonal that H would have with centred columns. A constant column gets zero."""
    variation = diagonal - centre**2
    return jnp.where(variation > 100 * epsilon(diagonal) * diagonal, variation, 0)


def blank(build: Callable[..., T], *arguments: Any) -> T:
    """Zeros in the shape of `build(*arguments)`, for a loop that carries it to start from."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(build, *arguments))

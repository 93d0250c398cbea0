"""The Hessian of a wide problem: diagonal plus low rank, so that no d x d matrix is formed.

The low-rank part is either X itself, or a Nystrom approximation from a few products with H
(Frangella, Tropp and Udell, "Randomized Nystrom preconditioning", 2023).
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base import control
from .._base.settings import ROUNDING_UNITS
from .._linalg import divide, epsilon, noise, positive
from .._problem import Problem
from ..losses import Loss
from ..losses._base import Curvature
from ..losses._cox import RiskCurvature
from ..losses._curvature import RowCurvature
from .base import DAMPING, Factor, Hessian, centred_diagonal
from .beta import Beta
from .sparse import exact_rows, sparse_factor

# The rank of the approximation. Each direction takes a pass over a sparse X, and four copies of x
# without entries. A dense product takes eight directions in about the time of one.
RANK = {"dense": 32, "sparse": 4, "matrix-free": 1}
# Subspace iterations from a random basis. The last epoch's basis needs one.
COLD_ITERATIONS = 3
# The least diagonal for a solve to full precision, as a share of H's. With less, rounding in
# Woodbury's identity stalls it.
LEAST_BASE = 1e-2


class Shear(NamedTuple):
    """The change of variables T that lets the intercept take the columns' means.

    T^T H T is the curvature of centred columns, and A T = A. Without an intercept, T = I.
    """

    means: Array | None

    def apply(self, v: Array) -> Array:
        return v if self.means is None else v.at[-1].add(-(self.means @ v))

    def adjoint(self, v: Array) -> Array:
        return v if self.means is None else v - v[-1] * self.means


class Sheared(Factor):
    """A factor of K, from the `inner` factor of T^T K T for a `Shear` T."""

    inner: Factor
    shear: Shear

    def solve(self, vector: Array) -> Array:
        return self.shear.apply(self.inner.solve(self.shear.adjoint(vector)))


class LowRankHessian(Hessian):
    """The model M with T^T M T = diag(base) + F^T F, where T is the `shear`."""

    base: Array
    F: Array  # (rank, d)
    shear: Shear
    basis: Array | None  # the leading directions, unless F holds all the rows

    def factor(self, problem: Problem, beta: Beta, weight: Any = 1.0) -> Factor:
        inner = sparse_factor(problem, weight * self.base, beta, F=weight**0.5 * self.F)
        return Sheared(inner, self.shear)

    def exact_rows(self, problem: Problem) -> Array:
        return exact_rows(problem)

    def damped(self, extra: Array) -> Self:
        return self.replace(base=jnp.maximum(self.base + extra, LEAST_BASE * self.scale))

    def renewed(self, curvature: Curvature) -> Hessian:
        if self.basis is None:
            return rows_hessian(curvature, 1.0)
        return nystrom_hessian(curvature, columns_of(curvature), self.basis, True, 0, 1.0)


class Columns(NamedTuple):
    """The diagonal of H and the columns' means, which take one pass over X each."""

    diagonal: Array
    centre: Array
    shear: Shear
    scale: Array  # each column's curvature apart from its mean


def columns_of(curvature: Curvature) -> Columns:
    diagonal, centre = curvature.diagonal(), curvature.centre()
    shear, constants = Shear(None), diagonal
    if curvature.loss.size == curvature.loss.dim + 1:
        shear = Shear(divide(centre, centre[-1]).at[-1].set(0))
        constants = jnp.zeros_like(diagonal).at[-1].set(diagonal[-1])
    variation = centred_diagonal(diagonal, centre)
    scale = positive(jnp.where(variation > 0, variation, constants))
    return Columns(positive(diagonal), centre, shear, scale)


def rows_hessian(curvature: Curvature, damping: Any) -> LowRankHessian:
    """The exact H, with one row of F for each row of X. `damping` multiplies `DAMPING`."""
    assert isinstance(curvature, RowCurvature | RiskCurvature)
    diagonal, _, shear, scale = columns_of(curvature)
    F = jax.vmap(shear.adjoint)(curvature.root())
    # Woodbury's identity cancels, so the diagonal must stay above the rounding of the rest.
    rounding = ROUNDING_UNITS * epsilon(scale) * ((F * F) @ (1 / scale)).sum()
    level = jnp.maximum(damping, 1) * jnp.maximum(rounding, DAMPING)
    return LowRankHessian(diagonal, scale, curvature.loss.ridge + level * scale, F, shear, None)


def random_basis(loss: Loss) -> Array:
    storage = loss.storage
    kind = "matrix-free" if storage.is_matrix_free else "sparse" if storage.is_sparse else "dense"
    return noise((min(RANK[kind], loss.size), loss.size), loss.dtype) - 0.5


def nystrom_hessian(
    curvature: Curvature, columns: Columns, basis: Array, cold: Any, variance: Any, damping: Any
) -> LowRankHessian:
    """The model that is exact in H's leading directions, and a diagonal bound in the others.

    The directions are iterated from `basis`, for longer if that is `cold`, which means random. A
    batch's `variance` is added to the diagonal, so that noisy steps stay stable.
    """
    # Eigenvectors have no derivative where their values meet.
    curvature, (diagonal, _, shear, scale) = lax.stop_gradient((curvature, columns))
    iterations, damping = jnp.where(cold, COLD_ITERATIONS, 1), jnp.maximum(damping, 1)
    values, basis = _leading_directions(curvature, shear, scale, basis, iterations)
    # The smallest eigenvalue found stands for all those that were not.
    base = damping * (values[0] + DAMPING + lax.stop_gradient(variance)) * scale
    F = jnp.sqrt(damping * (values - values[0]))[:, None] * basis * jnp.sqrt(scale)[None, :]
    return LowRankHessian(diagonal, base, base, F, shear, basis)


def _leading_directions(
    curvature: Curvature, shear: Shear, scale: Array, basis: Array, iterations: Any
) -> tuple[Array, Array]:
    """Eigenvalues (ascending) and eigenvectors (rows) of T^T H T, with column j scaled by scale[j].

    They come from subspace iteration on the rows of `basis`, and Nystrom's approximation.
    """
    unit = lax.rsqrt(scale)

    def apply(vector: Array) -> Array:
        return unit * shear.adjoint(curvature.matvec(shear.apply(unit * vector)))

    def iterate(_: Any, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        tests = _orthonormal(pair[1])
        # Batched sparse products would hold a copy of the non-zeros for each direction.
        sparse = curvature.loss.storage.is_sparse
        return tests, lax.map(apply, tests) if sparse else jax.vmap(apply)(tests)

    tests, images = control.fori_loop(0, iterations, iterate, (basis, basis))
    shift = 10 * epsilon(images) * (jnp.linalg.norm(images) + 1)
    images = images + shift * tests
    values, vectors = jnp.linalg.eigh(tests @ images.T)
    root = (vectors * lax.rsqrt(jnp.maximum(values, shift))[None, :]).T @ images
    values, vectors = jnp.linalg.eigh(root @ root.T)
    values = jnp.maximum(values, shift)
    return values, (vectors * lax.rsqrt(values)[None, :]).T @ root


def _orthonormal(rows: Array) -> Array:
    """Orthonormalises by Gram-Schmidt, twice over. LAPACK's QR would leave its threads spinning."""

    def add(k: Array, done: Array) -> Array:
        row = rows[k]
        for _ in range(2):
            row = row - (done @ row) @ done
        return done.at[k].set(divide(row, jnp.linalg.norm(row)))

    return control.fori_loop(0, len(rows), add, jnp.zeros_like(rows))

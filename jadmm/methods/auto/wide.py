"""The metric of a wide problem: diagonal plus low rank, so that no d x d matrix is formed."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._linalg import Map, divide, epsilon, positive
from ..._problem import Problem
from ..._settings import ROUNDING_UNITS
from ...losses._base import Curvature
from ...losses._curvature import RowCurvature
from . import settings
from .metrics import Metric, spread
from .sparse import exact_rows, sparse_solver


class Shear(NamedTuple):
    """The change of variables T that lets the intercept take the columns' means.

    T^T H T is the curvature of centred columns, and A T = A. Without an intercept, T = I.
    """

    means: Array | None

    def apply(self, v: Array) -> Array:
        return v if self.means is None else v.at[-1].add(-(self.means @ v))

    def adjoint(self, v: Array) -> Array:
        return v if self.means is None else v - v[-1] * self.means


class LowRankMetric(Metric):
    """T^T M T = diag(base) + factor^T factor."""

    base: Array
    factor: Array  # (rank, d)
    shear: Shear

    def regular(self) -> Self:
        # With less of a diagonal, rounding in Woodbury's identity stalls the solve.
        return self.replace(base=jnp.maximum(self.base, 1e-2 * self.scale))

    def solver(
        self, weight: Any, problem: Problem, beta: Array, relief: Array | None = None
    ) -> Map:
        solve = sparse_solver(
            problem, weight * self.base, beta, relief, factor=weight**0.5 * self.factor
        )
        return lambda vector: self.shear.apply(solve(self.shear.adjoint(vector)))

    def exact_rows(self, problem: Problem) -> Array:
        return exact_rows(problem)


def column_scales(curvature: Curvature, diagonal: Array, centre: Array) -> tuple[Shear, Array]:
    """The shear, and each column's curvature apart from its mean."""
    shear, constants = Shear(None), diagonal
    if curvature.loss.size == curvature.loss.dim + 1:
        shear = Shear(divide(centre, centre[-1]).at[-1].set(0))
        constants = jnp.zeros_like(diagonal).at[-1].set(diagonal[-1])
    variation = spread(diagonal, centre)
    return shear, positive(jnp.where(variation > 0, variation, constants))


def from_all_rows(
    curvature: Curvature, shear: Shear, scale: Array, care: Array
) -> tuple[Array, Array, Array]:
    """The scale, base and factor that give H itself, with one direction for each row of X."""
    assert isinstance(curvature, RowCurvature)
    factor = jax.vmap(shear.adjoint)(curvature.root())
    # Woodbury's identity cancels, so the diagonal must stay above the rounding of the rest.
    rounding = ROUNDING_UNITS * epsilon(scale) * ((factor * factor) @ (1 / scale)).sum()
    level = care * jnp.maximum(rounding, settings.DAMPING)
    return scale, curvature.loss.ridge + level * scale, factor


def from_directions(
    values: Array, basis: Array, variance: Any, scale: Array, care: Array
) -> tuple[Array, Array, Array]:
    """The scale, base and factor from H's leading eigenvalues, and a batch's variance."""
    # The smallest eigenvalue found stands for all those that were not.
    level = care * (values[0] + settings.DAMPING + variance)
    factor = jnp.sqrt(care * (values - values[0]))[:, None] * basis * jnp.sqrt(scale)[None, :]
    return level * scale, level * scale, factor


def leading_directions(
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

    tests, images = lax.fori_loop(0, iterations, iterate, (basis, basis))
    shift = 10 * epsilon(images) * (jnp.linalg.norm(images) + 1)
    images = images + shift * tests
    values, vectors = jnp.linalg.eigh(tests @ images.T)
    root = (vectors * lax.rsqrt(jnp.maximum(values, shift))[None, :]).T @ images
    values, vectors = jnp.linalg.eigh(root @ root.T)
    values = jnp.maximum(values, shift)
    return values, (vectors * lax.rsqrt(values)[None, :]).T @ root


def _orthonormal(rows: Array) -> Array:
    """Gram-Schmidt, twice over. LAPACK's QR would wake its threads; see `cholesky`."""

    def add(k: Array, done: Array) -> Array:
        row = rows[k]
        for _ in range(2):
            row = row - (done @ row) @ done
        return done.at[k].set(divide(row, jnp.linalg.norm(row)))

    return lax.fori_loop(0, len(rows), add, jnp.zeros_like(rows))

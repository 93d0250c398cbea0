"""Solves with the sparse part of K, and the metric of a loss whose own curvature is sparse.

docs/linear-step.md has the formulas.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._data import SparseRows
from ..._linalg import Map, epsilon, positive, rounded
from ..._linalg.banded import band_solver
from ..._linalg.chain import riccati_solver
from ..._linalg.cholesky import cholesky_solver
from ..._problem import Problem
from ..._settings import CPU_LANES
from ..._structure import chain_order, has_diagonal_curvature
from ...losses._base import Curvature
from ...losses._curvature import RowCurvature
from ...losses._linear import LinearLoss
from ...operators._structured import Band
from . import settings
from .groups import Beta
from .metrics import LinearStep, Metric


def exact_rows(problem: Problem) -> Array:
    """The rows of A that `sparse_solver` does not linearise."""
    A = problem.padded_A
    if problem.structure is not None:
        return jnp.ones(A.shape[0], bool)
    entries = A.entries(problem.loss.dtype)
    if not isinstance(entries, SparseRows):
        return jnp.zeros(A.shape[0], bool)
    rows, columns, _ = entries.entries()
    last = jax.ops.segment_max(columns, rows, A.shape[0])
    return last <= jax.ops.segment_min(columns, rows, A.shape[0]) + problem.bandwidth


def sparse_solver(
    problem: Problem,
    diagonal: Array,
    beta: Array,
    relief: Array | None,
    W: Array | None = None,
    factor: Array | None = None,
) -> Map:
    """Solves with diag(diagonal) + A^T diag(beta) A + X^T diag(W) X + factor^T factor.

    Where no structure is known, the rows of A outside its band are linearised.
    """
    structure, A = problem.structure, problem.padded_A
    dense = [] if factor is None else [factor]
    if structure is not None and len(rows := structure.long_rows):
        units = jax.nn.one_hot(rows, len(beta), dtype=beta.dtype)
        dense.append(jnp.sqrt(beta[rows])[:, None] * jax.vmap(A.rmatvec)(units))
        beta = beta.at[rows].set(0)
    if structure is None or structure.fronts is None:
        solve = _by_band(problem, diagonal, beta)
    else:
        solve = _by_fronts(problem, diagonal, beta, relief, W)
    return _with_low_rank(solve, jnp.concatenate(dense)) if dense else solve


def _by_band(problem: Problem, diagonal: Array, beta: Array) -> Map:
    A, exact = problem.padded_A, exact_rows(problem)
    entries, width = A.entries(beta.dtype), problem.bandwidth
    if problem.structure is None:  # a^T a <= |a|_1 diag(|a|)
        magnitudes = entries.map(jnp.abs)
        row_sums = magnitudes.matvec(jnp.ones_like(diagonal))
        diagonal = diagonal + magnitudes.rmatvec(jnp.where(exact, 0, beta * row_sums))
    bands = diagonal[None, :]
    if isinstance(entries, SparseRows):
        bands = jnp.pad(bands, ((0, width), (0, 0)))
        for i, j, values in entries.pairs(jnp.where(exact, beta, 0), width):
            place = jnp.abs(i - j), jnp.maximum(i, j)
            bands = bands.at[place].add(jnp.where(i == j, 2 * values, values), mode="drop")
    return band_solver(bands, diagonal)


def _by_fronts(
    problem: Problem, diagonal: Array, beta: Array, relief: Array | None, W: Array | None
) -> Map:
    structure, loss, d = problem.structure, problem.loss, problem.loss.dim
    assert structure is not None and structure.fronts is not None
    parts: list[tuple[Any, Array]] = [(problem.A.entries(beta.dtype), beta)]
    if structure.groups is not None:  # one more row r^T A for each group, of weight -1
        E, r = parts[0][0], jnp.zeros_like(beta) if relief is None else relief
        turned = E.replace(
            values=E.values * r[E.owners][:, None], owners=structure.groups[E.owners]
        )
        parts.append(
            (turned.replace(owners=jnp.minimum(turned.owners, len(r) - 1)), -jnp.ones_like(r))
        )
    if structure.with_X:
        assert isinstance(loss, LinearLoss)
        parts.append((loss.X, jnp.zeros(loss.n, loss.dtype) if W is None else W))
    values = jnp.concatenate([E.values.ravel() for E, _ in parts])
    weighted = jnp.concatenate([(E.values * w[E.owners][:, None]).ravel() for E, w in parts])
    substitute = structure.fronts.solver(*lax.stop_gradient((diagonal[:d], values, weighted)))

    def product(v: Array) -> Array:
        return sum((E.rmatvec(w * E.matvec(v)) for E, w in parts), diagonal[:d] * v)

    def solve(v: Array) -> Array:
        found = lax.custom_linear_solve(product, v[:d], lambda _, v: substitute(v), symmetric=True)
        return jnp.concatenate([found, v[d:] / diagonal[d:]])

    return solve


def _with_low_rank(solve: Map, F: Array) -> Map:
    """Woodbury's identity: (S + F^T F)^-1 = S^-1 - S^-1 F^T (I + F S^-1 F^T)^-1 F S^-1."""
    solved = jax.vmap(solve)(F) if len(F) > CPU_LANES else lax.map(solve, F)
    solve_small = cholesky_solver(jnp.eye(len(F), dtype=F.dtype) + F @ solved.T)
    return lambda v: solve(v) - solve_small(solved @ v) @ solved


class SparseMetric(Metric):
    """H itself. Its block for the coefficients is diag(base) + X^T diag(W) X."""

    base: Array  # ends with the intercept's own curvature
    W: Array | None  # None where H is diagonal
    border: Array | None  # H's column for the intercept, with a last entry of zero

    def exact_rows(self, problem: Problem) -> Array:
        return exact_rows(problem)

    def is_chain(self, problem: Problem) -> bool:
        return bool(chain_order(problem.A)) and self.W is None and self.border is None

    def beta_limit(self, problem: Problem) -> float:
        limit = super().beta_limit(problem)
        if not self.is_chain(problem):
            return limit
        # Holding a run of length d takes d^(2 k) times the curvature, and more if it is uneven.
        needed = limit * float(problem.loss.dim) ** (2 * chain_order(problem.A))
        return min(needed, float(jnp.finfo(self.base.dtype).max) ** 0.75)

    def solver(
        self, weight: Any, problem: Problem, beta: Array, relief: Array | None = None
    ) -> Map:
        if self.is_chain(problem):
            steer = riccati_solver(weight * self.base, beta, _gaps(problem))
            return lambda v: steer(v, jnp.zeros_like(beta))[0]
        W = None if self.W is None else weight * self.W
        solve = sparse_solver(problem, weight * self.base, beta, relief, W)
        if self.border is None:
            return solve
        # The intercept is eliminated last. Where A leaves a constant free, its pivot is zero.
        border, own = weight * self.border, weight * self.base[-1]
        direction = (-solve(border)).at[-1].set(1)
        pivot = jnp.maximum(own + border @ direction, epsilon(own) ** 0.5 * own)
        return lambda v: solve(v.at[-1].set(0)) + direction * (direction @ v / pivot)

    def linear_step(self, problem: Problem, beta: Beta) -> LinearStep:
        if not self.is_chain(problem):
            return super().linear_step(problem, beta)
        # A z is never formed from z, whose rounding a huge beta would amplify.
        steer = riccati_solver(self.base, beta.along, _gaps(problem))
        return lambda z, _, gradient, target, u: steer(
            self.base * z - gradient, beta.times(target) - u
        )


def _gaps(problem: Problem) -> Array | None:
    return problem.A.gaps if isinstance(problem.A, Band) else None


def sparse_metric(curvature: Curvature, diagonal: Array, care: Any) -> SparseMetric:
    """`care` is the factor on the first damping."""
    assert isinstance(curvature, RowCurvature)
    loss, share = curvature.loss, settings.DAMPING * care
    scale = jnp.where(diagonal > 0, diagonal, rounded(positive(diagonal)))
    border = None
    if loss.intercept:
        border = loss.pull_back(curvature.W).at[-1].set(0)
    if has_diagonal_curvature(loss):
        base = jnp.where(diagonal > 0, diagonal * jnp.maximum(1, share), share * scale)
        return SparseMetric(positive(diagonal), scale, base, None, border)
    base = (loss.ridge + share * scale).at[loss.dim :].add(diagonal[loss.dim :])
    return SparseMetric(positive(diagonal), scale, base, loss.weigh(curvature.W), border)

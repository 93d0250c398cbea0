"""Factors of the sparse part of K, and the Hessian of a loss whose own curvature is sparse."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base.settings import ROUNDING_UNITS
from .._data import SparseRows
from .._linalg import epsilon, positive, rounded
from .._linalg.banded import band_solver
from .._linalg.chain import Riccati, riccati_solver
from .._linalg.cholesky import Cholesky, cholesky_solver
from .._linalg.multifrontal import FrontFactors
from .._problem import Problem
from .._problem.structure import chain_order, has_diagonal_curvature
from ..losses._base import Curvature
from ..losses._curvature import RowCurvature
from ..losses._kinked import is_kinked
from ..losses._linear import LinearLoss
from ..operators import Operator
from ..operators._structured import Band
from .base import DAMPING, Factor, Hessian, Plain
from .beta import Beta

# Right sides from which a sparse solve is quicker on all at once than on each in turn.
BATCHED_SOLVES = 8


class Dissected(Factor):
    """A factor by nested dissection of diag(diagonal) + the sum of E^T diag(w) E over the parts.

    The intercepts have only their diagonal entries.
    """

    fronts: FrontFactors
    diagonal: Array
    parts: list[tuple[SparseRows, Array]]

    def solve(self, vector: Array) -> Array:
        d = self.parts[0][0].shape[1]

        def product(v: Array) -> Array:  # derivatives come from this, and not through the fronts
            return sum((E.rmatvec(w * E.matvec(v)) for E, w in self.parts), self.diagonal[:d] * v)

        v = lax.custom_linear_solve(
            product, vector[:d], lambda _, v: self.fronts(v), symmetric=True
        )
        return jnp.concatenate([v, vector[d:] / self.diagonal[d:]])


class Woodbury(Factor):
    """A factor of a sparse S plus a low-rank F^T F, by Woodbury's identity.

    (S + F^T F)^-1 = S^-1 - S^-1 F^T (I + F S^-1 F^T)^-1 F S^-1.
    """

    sparse: Factor
    solved: Array  # F S^-1
    small: Cholesky

    def solve(self, vector: Array) -> Array:
        return self.sparse.solve(vector) - self.small(self.solved @ vector) @ self.solved


class Bordered(Factor):
    """A factor of K that eliminates the intercept last, after the `rest` for the coefficients."""

    rest: Factor
    direction: Array
    pivot: Array

    def solve(self, vector: Array) -> Array:
        along = self.direction @ vector / self.pivot
        return self.rest.solve(vector.at[-1].set(0)) + along * self.direction


class Chain(Factor):
    """A factor of diag(h) + A^T diag(beta) A for differences A, by Riccati's recursion.

    It gives A v directly, which differencing the solution v would lose to rounding.
    """

    h: Array
    riccati: Riccati

    def solve(self, vector: Array) -> Array:
        return self.riccati(vector, jnp.zeros_like(vector[len(self.riccati.gains) :]))[0]

    def solve_rows(self, A: Operator, vector: Array, rows: Array) -> tuple[Array, Array]:
        return self.riccati(vector, rows)

    def x_step(
        self, A: Operator, beta: Beta, z: Array, Az: Array, gradient: Array, target: Array, u: Array
    ) -> tuple[Array, Array]:
        return self.riccati(self.h * z - gradient, beta.times(target) - u)


def exact_rows(problem: Problem) -> Array:
    """The rows of A that `sparse_factor` does not linearise."""
    A = problem.padded_A
    if problem.structure is not None:
        return jnp.ones(A.shape[0], bool)
    entries = A.entries(problem.loss.dtype)
    if not isinstance(entries, SparseRows):
        return jnp.zeros(A.shape[0], bool)
    rows, columns, _ = entries.entries()
    last = jax.ops.segment_max(columns, rows, A.shape[0])
    return last <= jax.ops.segment_min(columns, rows, A.shape[0]) + problem.bandwidth


def sparse_factor(
    problem: Problem, diagonal: Array, beta: Beta, W: Array | None = None, F: Array | None = None
) -> Factor:
    """Factors diag(diagonal) + A^T beta A + X^T diag(W) X + F^T F.

    Where no structure is known, the rows of A outside its band are linearised.
    """
    structure, A, weights = problem.structure, problem.padded_A, beta.across
    dense = [] if F is None else [F]
    if structure is not None and len(rows := structure.long_rows):
        units = jax.nn.one_hot(rows, len(weights), dtype=weights.dtype)
        dense.append(jnp.sqrt(weights[rows])[:, None] * jax.vmap(A.rmatvec)(units))
        weights = weights.at[rows].set(0)
    if structure is None or structure.fronts is None:
        factor = _by_band(problem, diagonal, weights)
    else:
        factor = _by_fronts(problem, diagonal, weights, beta.downdate, W)
    if not dense:
        return factor
    F = jnp.concatenate(dense)
    solved = jax.vmap(factor.solve)(F) if len(F) > BATCHED_SOLVES else lax.map(factor.solve, F)
    return Woodbury(factor, solved, cholesky_solver(jnp.eye(len(F), dtype=F.dtype) + F @ solved.T))


def _by_band(problem: Problem, diagonal: Array, beta: Array) -> Factor:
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
    return Plain(band_solver(bands, diagonal))


def _by_fronts(
    problem: Problem, diagonal: Array, beta: Array, downdate: Array | None, W: Array | None
) -> Factor:
    structure, loss = problem.structure, problem.loss
    assert structure is not None and structure.fronts is not None
    parts: list[tuple[Any, Array]] = [(problem.A.entries(beta.dtype), beta)]
    if structure.groups is not None:  # one more row r^T A for each group, of weight -1
        E, r = parts[0][0], jnp.zeros_like(beta) if downdate is None else downdate
        owners = jnp.minimum(structure.groups[E.owners], len(r) - 1)
        merged = E.replace(values=E.values * r[E.owners][:, None], owners=owners)
        parts.append((merged, -jnp.ones_like(r)))
    if structure.with_X:
        assert isinstance(loss, LinearLoss)
        parts.append((loss.X, jnp.zeros(loss.n, loss.dtype) if W is None else W))
    values = jnp.concatenate([E.values.ravel() for E, _ in parts])
    weighted = jnp.concatenate([(E.values * w[E.owners][:, None]).ravel() for E, w in parts])
    fronts = structure.fronts.solver(*lax.stop_gradient((diagonal[: loss.dim], values, weighted)))
    # Only a derivative multiplies by the parts, so loops need not carry their copies by columns.
    return Dissected(fronts, diagonal, [(E.replace(by_columns=None), w) for E, w in parts])


class SparseHessian(Hessian):
    """The exact, sparse H. Its block for the coefficients is diag(base) + X^T diag(W) X."""

    base: Array  # ends with the intercept's own curvature
    W: Array | None  # None where H is diagonal
    border: Array | None  # H's column for the intercept, with a last entry of zero

    @property
    def is_diagonal(self) -> bool:
        return self.W is None and self.border is None

    def is_chain(self, problem: Problem) -> bool:
        return self.is_diagonal and bool(chain_order(problem.A))

    def exact_rows(self, problem: Problem) -> Array:
        return exact_rows(problem)

    def damped(self, extra: Array) -> Self:
        return self.replace(base=self.base + extra)

    def renewed(self, curvature: Curvature) -> Hessian:
        return sparse_hessian(curvature, epsilon(self.scale))

    def beta_limit(self, problem: Problem) -> float:
        limit = super().beta_limit(problem)
        if not self.is_chain(problem):
            return limit
        # Holding a run of length d takes d^(2 k) times the curvature, and more if it is uneven.
        needed = limit * float(problem.loss.dim) ** (2 * chain_order(problem.A))
        return min(needed, float(jnp.finfo(self.base.dtype).max) ** 0.75)  # short of overflow

    def factor(self, problem: Problem, beta: Beta, weight: Any = 1.0) -> Factor:
        base = weight * self.base
        if self.is_chain(problem):
            gaps = problem.A.gaps if isinstance(problem.A, Band) else None
            return Chain(base, riccati_solver(base, beta.along, gaps))
        rest = sparse_factor(problem, base, beta, None if self.W is None else weight * self.W)
        if self.border is None:
            return rest
        border, own = weight * self.border, base[-1]
        direction = (-rest.solve(border)).at[-1].set(1)
        # Where A leaves a constant free the pivot is zero, so it keeps half the digits of `own`.
        # Under a kink `own` is huge, and that would swamp the rows off it.
        least = ROUNDING_UNITS * epsilon(own) if is_kinked(problem.loss) else epsilon(own) ** 0.5
        return Bordered(rest, direction, jnp.maximum(own + border @ direction, least * own))


def sparse_hessian(curvature: Curvature, damping: Any) -> SparseHessian:
    """The exact H in sparse form, with `damping` times `DAMPING` of its diagonal added."""
    assert isinstance(curvature, RowCurvature)
    loss, share, diagonal = curvature.loss, DAMPING * damping, curvature.diagonal()
    scale = jnp.where(diagonal > 0, diagonal, rounded(positive(diagonal)))
    border = loss.pull_back(curvature.W).at[-1].set(0) if loss.intercept else None
    if has_diagonal_curvature(loss):
        # An entry without data is set by its neighbours' multipliers, which cancel but for their
        # rounding. With less curvature than this, that rounding would throw it far off.
        missing = jnp.maximum(share, epsilon(diagonal) ** 0.5) * scale
        if is_kinked(loss):  # the rows on their kinks are no measure for it
            missing = jnp.minimum(missing, rounded(scale.min()))
        base = jnp.where(diagonal > 0, diagonal * jnp.maximum(1, share), missing)
        return SparseHessian(positive(diagonal), scale, base, None, border)
    base = (loss.ridge + share * scale).at[loss.dim :].add(diagonal[loss.dim :])
    return SparseHessian(positive(diagonal), scale, base, loss.weigh(curvature.W), border)

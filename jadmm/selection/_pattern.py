"""The polish's solve on a fit's pattern, and the number of parameters that the pattern leaves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._kkt import from_all_rows
from .._kkt.dense import DenseHessian
from .._linalg import Map, diagonal_of, epsilon, positive
from .._problem import Point, Problem
from .._problem.structure import chain_order, has_kinks_alone, is_entrywise
from .._verify.polish import Split, pattern_at
from .._verify.polish.pattern import MOST_STEPS
from .._verify.polish.snapping import clusters_of, links_of
from .._verify.report import Report
from ..losses._base import Curvature
from ..methods.default.auto import form_for
from ..penalties import Penalty
from ..penalties._ball import L1Ball
from ..penalties._bounds import BoundedL1, Box
from ..penalties._norms import L1, GroupLasso, Isotropic, SparseGroup
from ..penalties._other import Blocks


class Fit(NamedTuple):
    """One lane of a solution, on its centred problem and at its own strengths."""

    problem: Problem
    x: Array  # with the intercepts, in the centred coordinates
    y: Array
    dual: Array

    def curvature(self) -> Curvature:
        loss = self.problem.loss
        return loss.curvature(loss.snapshot(self.x), 0.0)


def pattern_solve(fit: Fit, matrix: Array | None, aim: float) -> Map:
    """v -> P v, for P = N (N^T H N)^-1 N^T, or NaN if the solve's error stays far above `aim`.

    N spans the pattern. H is the loss's Hessian, which `matrix` may give, plus the penalty's. It is
    damped a little, so that P exists where x is not unique.
    """
    fixed, dense = lax.stop_gradient((fit, matrix))
    problem, loss = fixed.problem, fixed.problem.loss
    if dense is None:
        hessian = from_all_rows(fixed.curvature(), epsilon(fit.x), form=form_for(problem))
    else:
        diagonal = positive(diagonal_of(dense))
        hessian = DenseHessian(diagonal, diagonal, dense)
    point, zero = Point(fixed.x, fixed.y, fixed.dual), jnp.zeros((), loss.dtype)
    report = Report(point, loss.snapshot(fixed.x), zero, hessian.diagonal, hessian)
    pattern = pattern_at(Split.of(problem), report)[0].factored(hessian)
    if dense is not None:
        pattern = pattern._replace(product=dense.dot)  # so that no solve reads X

    def solve(v: Array) -> Array:
        step = pattern.step(v, [jnp.zeros_like(fixed.y)], aim, MOST_STEPS, pattern.damping)
        return jnp.where(step.error <= aim**0.5, step.dx, jnp.nan)

    if not _has_linear_pattern(problem.penalty):
        return solve
    product = fit.curvature().matvec if matrix is None else matrix.dot

    def whole(v: Array) -> Array:
        """H v. Only its derivative is used, as in dP = -P dH P."""
        term, slope = Split.of(fit.problem).terms[0], jax.grad(fit.problem.penalty.value)
        return product(v) + term.rmatvec(jax.jvp(slope, (fit.y,), (term.matvec(v),))[1])

    return lambda v: lax.custom_linear_solve(whole, v, lambda _, v: solve(v), symmetric=True)


def _has_linear_pattern(penalty: Penalty) -> bool:
    """Whether N stays as it is while the fit moves, as it does not for a matrix of low rank."""
    if isinstance(penalty, Blocks):
        return all(map(_has_linear_pattern, penalty.parts))
    return is_entrywise(penalty) or isinstance(penalty, GroupLasso | Isotropic | L1Ball)


def held_entries(penalty: Penalty, y: Array, s: Array) -> Array:
    """The entries of y that are zero or at a bound, for the subgradient s there."""
    if isinstance(penalty, Blocks):
        own = zip(penalty.parts, penalty.slices(y), penalty.slices(s), strict=True)
        return jnp.concatenate([held_entries(*part) for part in own])
    if isinstance(penalty, Box):
        at_bound = (y == penalty.lower) | (y == penalty.upper)
        return at_bound | (y == 0) if isinstance(penalty, BoundedL1) else at_bound
    if isinstance(penalty, L1 | SparseGroup | L1Ball):
        return y == 0
    if isinstance(penalty, GroupLasso | Isotropic):
        return penalty.block_max(jnp.abs(y)) == 0
    # A user's penalty holds the entries that do not follow the argument of its prox.
    moved = jax.jvp(lambda v: penalty.prox_each(v, 1.0), (y + s,), (1 + jnp.abs(y),))[1]
    return (y == 0) | (moved == 0)


def free_parameters(fit: Fit) -> tuple[Array, Array]:
    """The dimension of the pattern, and whether the form of A allows it to be counted."""
    problem, loss = fit.problem, fit.problem.loss
    assert has_kinks_alone(problem.penalty, False)
    held = held_entries(problem.penalty, fit.y, problem.subgradient(fit.dual))
    if chain_order(problem.A):  # its rows are independent
        return loss.size - held.sum(), jnp.asarray(True)
    if not problem.A.has_entries:
        return jnp.asarray(0), jnp.asarray(False)
    found = clusters_of(links_of(problem.A, loss.dtype), loss.dim, held)
    empty = problem.A.entries(loss.dtype).squares_matvec(jnp.ones(loss.dim, loss.dtype)) == 0
    known = (~held | found.joining | found.fixing | empty).all()
    return found.free_roots.sum() + loss.size - loss.dim, known

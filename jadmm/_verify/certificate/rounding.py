"""What rounding costs a point, and what counts as an objective of zero."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.settings import ROUNDING_UNITS
from ..._data import SparseRows
from ..._linalg import divide, dot, epsilon, inexact, rounded
from ..._problem import Point, Problem
from ..._problem.structure import has_diagonal_curvature, is_tall
from ...losses import Loss
from ...losses._base import Snapshot
from ...losses._kinked import is_kinked
from ...losses._linear import LinearLoss
from ...operators._entrywise import product_rounding
from ..report import Report


def default_tol(dtype: Any) -> float:
    """The relative gap at which a solve in this dtype stops, unless it is given another."""
    return 1e-6 if dtype == np.float64 else 1e-4


def zero_scale(loss: Loss) -> Array:
    """The part of f(0) that a constant cannot explain: var(terms) / (4 mean(terms)), at x = 0.

    For least squares that is about half the targets' variance, whatever their mean. Where the terms
    are all equal, it is f(0).
    """
    zero = lax.optimization_barrier(jnp.zeros(loss.size, loss.dtype))
    if loss.can_vanish is False:
        return jnp.zeros((), loss.dtype)
    predictions = jnp.full_like(loss.predict(zero), zero[0])  # XLA folds a constant at length
    terms = jnp.abs(loss.terms(zero, predictions)).reshape(loss.n, -1).sum(axis=1)
    size = loss.mean(terms)
    size = size + loss.mean(terms - size)  # now exact for equal terms
    variation = size * loss.mean(divide(terms - size, size) ** 2) / 4
    return jnp.nan_to_num(jnp.where(variation > 0, variation, size), posinf=0)


def loss_charge(loss: Loss, snapshot: Snapshot, diagonal: Array) -> Array:
    """By how much f at the returned x and intercept may exceed the value that was computed.

    With e^2 = eps^2 sum_j H_jj x_j^2 for the predictions' rounding, that is sqrt(f) e + e^2 / 2.
    A kink has no such H, and in float32 one large row would make sqrt(f) e exceed tol. There the
    first order is charged row by row, for one more pass over X.
    """
    x, f, eps = snapshot.x, jnp.abs(snapshot.value), epsilon(snapshot.x)
    square = eps**2 * dot(diagonal, x**2)
    cost = 4 * eps * f + square / 2
    cost = cost + float(jnp.finfo(x.dtype).tiny) / eps**2  # below this, the bound's terms underflow
    if not isinstance(loss, LinearLoss):
        return cost + jnp.sqrt(f * square)
    by_rows = is_kinked(loss) or (loss.dtype == np.float32 and not is_tall(loss))
    cost = cost + (_rows_charge(loss, snapshot) if by_rows else jnp.sqrt(f * square))
    if loss.origin is not None:
        error = loss.origin.rounding(x)
        if is_kinked(loss):  # each row on its kink pays to first order, whichever way it moves
            rises = (loss.value_at(x, snapshot.predictions + side * error) for side in (-1, 1))
            return cost + jnp.maximum(jnp.maximum(*rises) - f, 0)
        slope, curvature = jnp.abs(snapshot.gradient[loss.dim :]), diagonal[loss.dim :]
        return cost + error @ (slope + curvature * error / 2)
    if loss.dtype == np.float32 and not loss.storage.is_matrix_free:
        # An error of eps sqrt(2 f H_jj) in the gradient hides error^2 / (2 v_j) of progress along
        # a column's variation v_j. In float64 that needs a mean of 1e11 deviations.
        weights = loss.weigh(jnp.ones(loss.n, loss.dtype))
        means = loss.X.means(weights)
        ratios = divide(means**2, loss.X.centred(means).squares_rmatvec(weights))
        cost = cost + f * (ROUNDING_UNITS * eps) ** 2 * ratios.max()
    return cost


def _rows_charge(loss: LinearLoss, snapshot: Snapshot) -> Array:
    """The rows' slopes times their rounding. A row on its kink pays whichever way it moves."""
    (x, predictions, _, _), X = snapshot, loss.design
    if isinstance(X, SparseRows) and has_diagonal_curvature(loss):
        X = X.map(inexact)
    error = jnp.sqrt(loss.to_rows(X.squares_matvec, x**2))
    if loss.offset is not None:
        error = error + jnp.abs(loss.with_offset(predictions)) / 2
    error = epsilon(x) * error + (0 if loss.lost is None else loss.lost)
    slopes = jnp.abs(loss.slopes(predictions))
    if is_kinked(loss):
        on_kink = jnp.abs(loss.distances(predictions)) <= ROUNDING_UNITS * error
        slopes = jnp.where(on_kink, 1, slopes)
    return loss.mean(slopes * error) / 2


def penalty_charge(problem: Problem, point: Point) -> Array:
    """What the rounding of A x may hide in h or in the constraint."""
    (x, y, dual), A = point, problem.padded_A
    if A.known_diagonal is not None:
        return jnp.zeros((), x.dtype)
    error = product_rounding(A, x)
    # A row on equal entries cancels exactly, which shows in its product with x's trailing digits.
    error = jnp.minimum(error, jnp.abs(A.matvec(x - rounded(x, jnp.finfo(x.dtype).nmant // 2))))
    sizes = problem.multiplier_sizes(y) if problem.is_composite else 0
    return dot(jnp.maximum(sizes, jnp.abs(dual)), error)


class ZeroLevels(NamedTuple):
    """Up to these values, f and h are zero but for rounding."""

    f: Array
    h: Array


def zero_levels(problem: Problem, report: Report, unexplained: Array) -> ZeroLevels:
    """The levels at the report's point, for a loss whose `zero_scale` is `unexplained`."""
    (x, y, _), diagonal, eps = report.point, report.diagonal, epsilon(unexplained)
    unit = ROUNDING_UNITS * eps
    # Where x is large and cancels, rounding blurs real differences, so the level has a cap.
    f = jnp.minimum(unit**2 * dot(diagonal, x**2), default_tol(x.dtype) * eps * unexplained)
    # An x near zero is blurred on its columns' scale, which a tiny column or a flat loss would make
    # huge, so that level has a cap too.
    radius = problem.multiplier_sizes(y)
    slopes = unit * problem.padded_A.entries(x.dtype).map(jnp.abs).rmatvec(radius)
    scale, gradient, most = unexplained, report.snapshot.gradient, eps
    if not (problem.loss.has_conjugate and problem.penalty.has_conjugate):
        # Where every term of f(0) is zero, as for a linear loss, the slope gives the scale.
        scale, most = (
            jnp.where(unexplained > 0, unexplained, dot(gradient, gradient / diagonal)),
            eps**0.75,
        )
    near_zero = jnp.minimum(dot(slopes, jnp.sqrt(scale / diagonal)), most * scale)
    h = jnp.minimum(dot(slopes, jnp.abs(x)), default_tol(x.dtype) * unexplained) + near_zero
    return ZeroLevels(jnp.where(unexplained > 0, f, near_zero), h)

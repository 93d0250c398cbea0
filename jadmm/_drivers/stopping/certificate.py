"""A bound on objective - optimum, by duality. docs/certificate.md has the proof and the symbols.

A dual point is a slope r for each row, a slope q for the ridge and a multiplier u, with
X^T r + q + A^T u = 0. The objective then exceeds the dual objective by the sum of the three
Fenchel-Young gaps. The slopes at x miss that equation by a small residual, so they are repaired:

1. Solve (X^T W X + l2 I + A^T V A) v = residual, and subtract W X v, l2 v and V A v. W and V are
   each slope's room to move, so this is the cheapest repair to second order.
2. Move what is left, e, into the ridge or into the rows of A that have a single entry. What neither
   can take must be at the level of rounding, or else step 1 is repeated on it.
3. Scale the whole point until the multiplier is feasible.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._linalg import divide, dot, epsilon, kept_in_loop, largest
from ..._linalg.krylov import factored_cg
from ..._problem import Problem
from ..._settings import CHEAP_COLUMNS, KRYLOV_STEPS, ROUNDING_UNITS
from ..._structure import is_tall
from ...losses._curvature import RowCurvature
from ...losses._kinked import is_kinked
from ...losses._linear import LinearLoss
from ...methods._base import Pool, Report
from ...methods.auto.groups import free_to_turn
from ...methods.auto.metrics import DenseMetric, Metric
from . import settings
from .multiplier import Multiplier, Repair


def applies(problem: Problem) -> bool:
    """Whether the problem's dual is known."""
    known = problem.loss.has_conjugate and problem.penalty.has_conjugate
    return known and problem.B_diagonal is not None


def is_non_negative(problem: Problem) -> Array:
    """Whether the dual point 0 shows that the objective is at least 0."""
    loss = problem.loss
    assert isinstance(loss, LinearLoss)
    least_h = -problem.penalty.conjugate_inside(jnp.zeros(problem.y_size, loss.dtype))
    return (least_h >= 0) & loss.family.is_non_negative(loss.targets)


def stride(problem: Problem) -> int:
    """One row in this many takes the first repair, which makes its bound that much looser."""
    loss = problem.loss
    return settings.TALL_STRIDE if is_tall(loss) and applies(problem) and not is_kinked(loss) else 1


def bound(problem: Problem, report: Report, enough: Array, pool: Pool | None = None) -> Array:
    """An upper bound on objective - optimum. It stops improving the bound at `enough`."""
    repaired = functools.partial(_repaired, problem, report, enough, pool)
    if (step := stride(problem)) == 1:
        return repaired(None)
    # The term that is always zero keeps XLA from copying these rows once and holding them.
    quick = repaired(jnp.arange(0, problem.loss.n, step, np.int32) - (enough < 0).astype(np.int32))
    return lax.cond(quick <= enough, lambda: quick, lambda: jnp.minimum(quick, repaired(None)))


class _Round(NamedTuple):
    repair: Repair
    r: Array
    e: Array
    bound: Array
    number: Array


def _can_share(loss: LinearLoss, metric: Metric) -> bool:
    """Whether one Gram matrix costs less than the passes of all the lanes' CG steps."""
    narrow = isinstance(metric, DenseMetric) and loss.size <= CHEAP_COLUMNS
    return narrow and not (loss.is_quadratic or loss.storage.is_sparse)


def _shared(curvature: RowCurvature, metric: Metric, pool: Pool) -> tuple[RowCurvature, Metric]:
    """One W for all the lanes, and its exact metric, with which few CG steps are left."""
    common = curvature.replace(W=pool.largest(curvature.W))
    exact = common.dense() + jnp.diag(epsilon(common.W) ** 0.5 * metric.scale)
    return common, metric.replace(matrix=exact)


def _repaired(
    problem: Problem, report: Report, enough: Array, pool: Pool | None, rows: Array | None
) -> Array:
    """The bound from moving the slopes of the given rows, or of all."""
    point, snapshot, _, diagonal, metric, smoothing = report
    loss, A, predictions, eps = (
        problem.loss,
        problem.padded_A,
        snapshot.predictions,
        epsilon(point.x),
    )
    assert isinstance(loss, LinearLoss) and metric is not None
    if smoothing is not None:
        loss = smoothing.model(loss, loss.distances(predictions))
    # By convexity, scaling the other rows' slopes by s costs at most 1 - s times their gap at 0.
    share, others = 1.0, 0 * enough
    if rows is not None:
        share, others = len(rows) / loss.n, loss.gap_at_zero(snapshot)
        loss, predictions = loss.take(rows, 1.0, distinct=True), predictions[rows]
    family, at_x = loss.family, loss.with_offset(predictions)
    curvature = RowCurvature(loss, predictions, family.room(at_x, loss.targets))
    if pool is not None and rows is None and smoothing is None and _can_share(loss, metric):
        curvature, metric = _shared(curvature, metric, pool)

    multiplier = Multiplier(problem, point, snapshot.value, jnp.minimum(diagonal, metric.diagonal))
    size, residual = multiplier.size, snapshot.gradient + A.rmatvec(multiplier.u)
    if pool is not None:  # a lane that is over must not keep the others in the loops below
        residual = jnp.where(pool.active, residual, 0)
    guess = multiplier.gap(multiplier.u) + dot(residual, residual / metric.diagonal)
    guess = jnp.clip(guess, eps * size, size)
    natural = metric.natural_beta(A) + divide(multiplier.radius**2, size)
    # Where x is not unique, rounding alone would otherwise send v far along the flat directions.
    faint = 2 * ROUNDING_UNITS * eps * metric.scale
    first_order = smoothing is not None or rows is not None
    allowed = multiplier.allowance(jnp.maximum(enough / 4, eps * size), first_order)
    if loss.intercept:  # the slopes take the intercept's e, which adds to each column's
        spare = jnp.min(allowed[: loss.dim] * lax.rsqrt(metric.diagonal[: loss.dim])) / 2
        spare = spare * jnp.sqrt(metric.diagonal[loss.dim :])
        allowed = jnp.append(allowed[: loss.dim], jnp.maximum(allowed[loss.dim :], spare))

    def weights(old: _Round) -> Array:
        # With V = room^2 / gap, a repair that costs no more than the gap stays feasible (Dikin).
        # The second term keeps the system regular, and costs about the gap where it is needed.
        V = (
            divide(multiplier.room(old.repair) ** 2, guess)
            + divide(multiplier.radius, size) ** 2 * guess
        )
        stuck = (old.number > 0) & jnp.isinf(old.bound)
        V = jnp.where(stuck & (multiplier.radius > 0), jnp.maximum(V, natural), V)
        most = jnp.where(stuck, eps**-0.25, eps**-0.75).astype(V.dtype)
        return jnp.minimum(V, natural * jnp.where(metric.exact_rows(problem), most, 1))

    def progress(_: Repair, e: Array) -> tuple[Array, Array]:
        excess = largest(divide(e, allowed, 2 * jnp.sign(e)))
        return excess, excess <= 1

    def next_round(old: _Round) -> _Round:
        t = kept_in_loop(at_x, old.number)  # on a tall X, its terms would take much memory
        V = free_to_turn(problem, weights(old), multiplier.u, natural)
        step, _ = factored_cg(
            lambda v: Repair(v, V.times(A.matvec(v))),
            lambda step: curvature.matvec(step.v) + faint * step.v + A.rmatvec(step.dual),
            metric.solver(share, problem, V.across, V.relief),
            old.e,
            progress,
            min(KRYLOV_STEPS, 2 * len(residual) + 8),
        )
        change = curvature.response(loss.predict(step.v))
        if loss.intercept:
            left = old.e[loss.dim :] - loss.weigh(change).sum(axis=0).reshape(-1)
            shift = curvature.intercept_step(left).reshape((1, *loss.outputs))
            change = change + curvature.response(jnp.broadcast_to(shift, t.shape))
        # e is computed afresh from X and the slopes as they end up, not trusted to the solve.
        r = family.project(old.r - change, loss.targets)
        change = jnp.where(r == old.r - change, change, old.r - r)
        removed = loss.pull_back(change) + loss.ridge * step.v + A.rmatvec(step.dual)
        repair, e = multiplier.with_right_signs(old.repair.plus(step), old.e - removed)
        scale, gaps = multiplier.finished(repair, e)
        gaps = gaps + jnp.abs(loss.mean(family.fenchel_gap(t, scale * r, loss.targets)))
        gaps = gaps + (1 - scale) * others
        return _Round(repair, r, e, jnp.fmin(gaps, old.bound), old.number + 1)

    none = Repair(jnp.zeros_like(point.x), jnp.zeros_like(multiplier.u))
    start = _Round(
        none,
        loss.slopes(predictions),
        residual,
        jnp.full_like(size, jnp.inf),
        jnp.zeros((), np.int32),
    )

    def unfinished(old: _Round) -> Array:
        wanted = jnp.isinf(old.bound)
        if smoothing is not None:  # slopes that met their bounds leave an e that is dear to place
            wanted = wanted | ((old.bound > enough) & ~progress(old.repair, old.e)[1])
        return wanted & (old.number < settings.ROUNDS)

    last = lax.while_loop(unfinished, next_round, start)
    trivial = jnp.where(is_non_negative(problem), size + multiplier.hidden(multiplier.u), jnp.inf)
    return jnp.fmin(last.bound, trivial) + 4 * eps * jnp.abs(multiplier.h)

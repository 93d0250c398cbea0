"""A rigorous bound on objective - optimum, by duality.

A dual point is a slope r for each row, a slope q for the ridge and a multiplier u, with
X^T r + q + A^T u = 0. The objective then exceeds the dual objective by the sum of the three
Fenchel-Young gaps. The slopes at x miss that equation by a small residual, so they are repaired:

1. Solve (X^T W X + l2 I + A^T V A) v = residual, and subtract W X v, l2 v and V A v. W and V are
   each slope's room to move, so this is the cheapest repair to second order.
2. Move what is left into the ridge, or into the rows of A that have a single entry. What neither
   can take must be at the level of rounding. If it is not, step 1 is repeated on what is left, with
   an even V that is easier to solve with. If that fails too, there is no bound.
3. Scale the whole point until the multiplier is feasible.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._linalg import divide, epsilon, factored_cg, root
from ..._problem import Point, Problem
from ...losses._base import Snapshot
from ...losses._linear import LinearLoss
from ...losses._pointwise import DualPointwise
from ...methods.auto.metrics import ROUNDING_MARGIN
from ...methods.auto.survey import Plan, preconditioner
from .finisher import ROUNDING_UNITS, Finisher, Repair

# Conjugate-gradient steps at most, with a dense and with a low-rank preconditioner.
NARROW_STEPS = 60
WIDE_STEPS = 300
# The repair stops once what is left of the residual adds less than this share to the bound.
GOOD_ENOUGH = 0.25
# A column whose own terms vanish has those of this share of its natural gradient.
LEAST_TERMS = 1e-3
# Solves at most: the first finds the cheapest repair, and the others remove what it left.
ROUNDS = 3
# V on linearised rows, in natural betas: more would tighten the bound and slow the solve.
LINEARISED_ROOM = 1.0
# From this many rows on, the repair first tries to move only every so many rows' slopes.
TALL_ROWS = 2**19
TALL_STRIDE = 32
TALL_PART = 2**18


def applies(problem: Problem) -> bool:
    """Whether the problem's dual is known."""
    return (
        problem.loss.has_conjugate
        and problem.penalty.has_conjugate
        and problem.B_diagonal is not None
    )


def stride(problem: Problem, plan: Plan) -> int:
    """One row in this many takes the first repair, which makes its bound that much looser."""
    n = problem.loss.n
    tall = applies(problem) and plan.narrow and n >= max(TALL_ROWS, 2**10 * problem.loss.dim)
    return max(TALL_STRIDE, n // TALL_PART) | 1 if tall else 1


def bound(problem: Problem, point: Point, snapshot: Snapshot, plan: Plan, enough: Array) -> Array:
    """An upper bound on objective - optimum. It stops improving the bound at `enough`."""

    def from_all_rows() -> Array:
        return _repaired(problem, point, snapshot, plan, enough, None)

    if (step := stride(problem, plan)) == 1:
        return from_all_rows()
    # The term that is always zero keeps XLA from copying these rows once and holding them.
    rows = jnp.arange(0, problem.loss.n, step) - (enough < 0)
    quick = _repaired(problem, point, snapshot, plan, enough, rows)
    return lax.cond(quick <= enough, lambda: quick, lambda: jnp.minimum(quick, from_all_rows()))


class _Round(NamedTuple):
    repair: Repair
    r: Array
    left: Array
    bound: Array
    number: Array


def _repaired(
    problem: Problem,
    point: Point,
    snapshot: Snapshot,
    plan: Plan,
    enough: Array,
    rows: Array | None,
) -> Array:
    """The bound from moving the slopes of the given rows, or of all."""
    loss, A, x, t = problem.loss, problem.padded_A, point.x, snapshot.predictions
    assert isinstance(loss, LinearLoss) and isinstance(loss.pointwise, DualPointwise)
    pointwise, ridge, eps = loss.pointwise, loss.ridge, epsilon(x)
    # By convexity, shrinking the slopes of the other rows costs at most that share of the loss.
    other_rows = 0 if rows is None else snapshot.value
    if rows is not None:
        loss, t = loss.take(rows, 1.0, distinct=True), t[rows]
    r = loss.slopes(t)
    W = pointwise.room(r)
    curvature = loss.curvature(snapshot._replace(predictions=t), W)
    metric = preconditioner(curvature, plan)

    share = jnp.ones_like(snapshot.value) if loss.weights is None else loss.weights.sum()
    term_sizes = root(divide(loss.mean(r * r, loss.design.squares_rmatvec), share))
    least_sizes = LEAST_TERMS * jnp.sqrt(snapshot.value * metric.diagonal)
    finish = Finisher(problem, point, jnp.maximum(term_sizes, least_sizes))
    objective, residual = snapshot.value + finish.h, snapshot.gradient + A.rmatvec(finish.u)
    guess = finish.penalty_gap(finish.u) + residual @ (residual / metric.diagonal)
    guess = jnp.clip(guess, eps * objective, objective)
    natural = metric.natural_beta(A) + divide(finish.radius**2, objective)
    intercept_column = loss.pull_back(W) if loss.intercept else None
    # Where x is not unique, rounding alone would otherwise send v far along the flat directions.
    faint = 2 * ROUNDING_UNITS * eps * metric.scale

    def weights(old: _Round) -> Array:
        # With V = room^2 / gap, a repair that costs no more than the gap stays feasible (Dikin).
        # The second term keeps the system regular, and costs about the gap where it is needed.
        V = divide(finish.room(old.repair) ** 2, guess)
        V = V + divide(finish.radius, objective) ** 2 * guess
        V = jnp.where((old.number > 0) & (finish.radius > 0), jnp.maximum(V, natural), V)
        most = jnp.where(old.number > 0, eps**-0.25, ROUNDING_MARGIN / eps)
        return jnp.minimum(V, natural * jnp.where(metric.exact_rows(A), most, LINEARISED_ROOM))

    def judge(old: _Round, step: Repair, left: Array) -> tuple[Array, Array]:
        repair, solved = old.repair.plus(step), abs(left) <= finish.noise / ROUNDING_UNITS
        v = repair.v
        ridge_gap = v @ (ridge * v) / 2
        rows_gap = jnp.abs((v @ (residual - left) - A.matvec(v) @ repair.dual) / 2 - ridge_gap)
        least = rows_gap + ridge_gap + finish.penalty_gap(finish.u - repair.dual)
        if intercept_column is not None:
            left = left - divide(left[-1], intercept_column[-1]) * intercept_column
        shrink, gaps, stuck = finish(*finish.mended(repair, left))
        cost = rows_gap + gaps + (1 - shrink) * other_rows
        good = (stuck == 0) & ((cost <= enough / 2) | (cost <= (1 + GOOD_ENOUGH) * least))
        return jnp.where(stuck > 0, objective * (1 + stuck), cost), good | solved.all()

    def next_round(old: _Round) -> _Round:
        V = weights(old)
        step, _ = factored_cg(
            lambda v: Repair(v, V * A.matvec(v)),
            lambda step: curvature.matvec(step.v) + faint * step.v + A.rmatvec(step.dual),
            metric.solver(1.0, A, V),
            old.left,
            functools.partial(judge, old),
            NARROW_STEPS if plan.narrow else WIDE_STEPS,
        )
        change = W * loss.predict(step.v)
        if intercept_column is not None:  # only the slopes can take the intercept's residual
            change = change + W * divide(old.left[-1] - loss.mean(change), intercept_column[-1])
        # The residual is computed afresh from the slopes as they end up, not trusted to the solve.
        new_r = pointwise.project(old.r - change, loss.targets)
        change = jnp.where(new_r == old.r - change, change, old.r - new_r)
        removed = loss.pull_back(change) + ridge * step.v + A.rmatvec(step.dual)
        repair, left = finish.mended(old.repair.plus(step), old.left - removed)
        shrink, gaps, stuck = finish(repair, left)
        rows_gap = loss.mean(pointwise.fenchel_gap(t, shrink * new_r, loss.targets))
        total = jnp.abs(rows_gap) + gaps + (1 - shrink) * other_rows
        return _Round(repair, new_r, left, jnp.where(stuck > 0, jnp.inf, total), old.number + 1)

    none = Repair(jnp.zeros_like(x), jnp.zeros_like(finish.u))
    start = _Round(none, r, residual, jnp.full_like(objective, jnp.inf), jnp.zeros((), int))
    last = lax.while_loop(
        lambda old: jnp.isinf(old.bound) & (old.number < ROUNDS), next_round, start
    )
    # The zero dual point is always feasible, since both terms of the objective are non-negative.
    total = jnp.fmin(last.bound, objective + jnp.abs(finish.u) @ finish.violation)
    return total + eps * (4 * objective + root(term_sizes**2 @ x**2))

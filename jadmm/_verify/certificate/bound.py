"""A bound on objective - optimum, by duality. docs/certificate.md has the proof and the symbols.

A dual point is a slope r for each row, a slope q for the ridge and a multiplier u, with
X^T r + q + A^T u = 0. The objective then exceeds the dual objective by the sum of the three
Fenchel-Young gaps. The slopes at x miss that equation by a small residual, so they are repaired:

1. Solve (X^T W X + l2 I + A^T V A) v = residual, and subtract W X v, l2 v and V A v. W and V are
   each slope's room to move, so this is the cheapest repair to second order. See `repair`.
2. Move what is left, e, into the ridge or into the rows of A that have a single entry. What neither
   can take must be at the level of rounding, or else step 1 is repeated on it. See `multiplier`.
3. Scale the whole point until the multiplier is feasible.

Only `_round` and `Multiplier.finished` must be right for it to hold. The rest makes it tight.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base import control
from ..._linalg import epsilon
from ..._problem import Problem
from ..._problem.structure import is_tall
from ...losses._kinked import is_kinked
from ..report import Pool, Report
from ..systems import Change
from . import narrowing
from .multiplier import Multiplier
from .repair import Repair, Slopes
from .risk_sets import RiskSlopes

# Solves in a repair at most: the first finds the cheapest, and the others remove what it left.
ROUNDS = 3
# On a tall X, the repair first tries to move only one slope in this many.
TALL_STRIDE = 33


def has_dual(problem: Problem) -> bool:
    """Whether the problem's dual is known."""
    known = problem.loss.has_conjugate and problem.penalty.has_conjugate
    return known and problem.B_diagonal is not None


def is_non_negative(problem: Problem) -> Array:
    """Whether the dual point 0 shows that the objective is at least 0."""
    loss = problem.loss
    least_h = -problem.penalty.conjugate_inside(jnp.zeros(problem.y_size, loss.dtype))
    return (least_h >= 0) & loss.is_non_negative


def stride(problem: Problem) -> int:
    """One row in this many takes the first repair, which makes its bound that much looser."""
    loss = problem.loss
    return TALL_STRIDE if is_tall(loss) and has_dual(problem) and not is_kinked(loss) else 1


def bound(problem: Problem, report: Report, enough: Array, pool: Pool | None = None) -> Array:
    """An upper bound on objective - optimum. It stops improving the bound at `enough`."""

    def by_moving(rows: Array | None) -> Array:
        return _repaired(problem, report, Slopes.of(problem.loss, report, rows), enough, pool)

    if (step := stride(problem)) == 1:
        return by_moving(None)
    # A second copy of the repair, which saves most of the passes over a tall X. The term that is
    # always zero keeps XLA from copying these rows once and holding them, a 33rd of X, throughout.
    quick = by_moving(jnp.arange(0, problem.loss.n, step, np.int32) - (enough < 0).astype(np.int32))
    return control.cond(quick <= enough, lambda: quick, lambda: jnp.minimum(quick, by_moving(None)))


class _Dual(NamedTuple):
    """A candidate for a dual point, which misses its equation by the residual e."""

    change: Change  # of q and u
    r: Array
    e: Array  # X^T r + q + A^T u
    bound: Array  # the best so far
    rounds: Array


def _repaired(
    problem: Problem, report: Report, slopes: Slopes | RiskSlopes, enough: Array, pool: Pool | None
) -> Array:
    assert report.hessian is not None
    x, snapshot = report.point.x, report.snapshot
    diagonal = jnp.minimum(report.diagonal, report.hessian.diagonal)
    diagonal = slopes.diagonal if isinstance(slopes, RiskSlopes) else diagonal
    multiplier = Multiplier(problem, report.point, snapshot.value, diagonal)
    residual = snapshot.gradient + problem.padded_A.rmatvec(multiplier.u)
    if pool is not None:  # a lane that is over must not keep the others in the loops below
        residual = jnp.where(pool.active, residual, 0)
        if pool.has_mean_hessian and isinstance(slopes, Slopes):  # that then solves step 1
            slopes = slopes.averaged(pool)
    repair = Repair(problem, report, slopes, multiplier, residual, enough)

    most = ROUNDS + (0 if repair.narrowing is None else narrowing.ROUNDS)

    def unfinished(dual: _Dual) -> Array:
        # Slopes that met their bounds leave an e that is dear to place.
        improvable = (dual.bound > enough) & ((repair.excess(dual.e) > 1) | (dual.rounds == 0))
        return (jnp.isinf(dual.bound) | improvable) & (dual.rounds < most)

    none, unknown = Change(jnp.zeros_like(x), jnp.zeros_like(multiplier.u)), jnp.inf + 0 * enough
    # A round without step 1 comes first far from the optimum, and where there is little to repair.
    skips = repair.is_far | (repair.excess(residual) <= 1)
    start = _Dual(none, slopes.first, residual, unknown, -skips.astype(np.int32))
    last = control.while_loop(unfinished, lambda dual: _round(repair, dual), start)
    at_zero = multiplier.size + multiplier.hidden(multiplier.u)
    least = jnp.fmin(last.bound, jnp.where(is_non_negative(problem), at_zero, jnp.inf))
    return least + 4 * epsilon(x) * jnp.abs(multiplier.h)


def _round(repair: Repair, old: _Dual) -> _Dual:
    slopes, multiplier = repair.slopes.with_room_at(old.r), repair.multiplier
    A, stuck = repair.problem.padded_A, (old.rounds > 0) & jnp.isinf(old.bound)
    # Step 1. Unless a lane wants it, nothing is factored.
    step = control.cond(
        control.any_lane(old.rounds >= 0),
        lambda: repair.step(slopes.curvature, old.change, old.e, stuck, old.rounds),
        lambda: Change(*map(jnp.zeros_like, old.change)),
    )
    r, removed = slopes.moved(old.r, step.v, old.e)
    # e is computed afresh from X and the slopes as they end up, not trusted to the solve.
    e = old.e - (removed + multiplier.ridge * step.v + A.rmatvec(step.dual))
    change, e = multiplier.with_right_signs(old.change.plus(step), e)
    # Steps 2 and 3.
    scale, gaps = multiplier.finished(change, e)
    gaps = gaps + slopes.gap(r, scale)
    return _Dual(change, r, e, jnp.fmin(gaps, old.bound), old.rounds + 1)

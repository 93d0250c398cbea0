"""The certificate's step 1: the cheapest change of the slopes that removes a residual."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.settings import KRYLOV_STEPS, ROUNDING_UNITS
from ..._kkt import Beta
from ..._kkt.base import BETA_DIGITS
from ..._kkt.beta import groups_of, most_anisotropy
from ..._linalg import divide, epsilon, largest
from ..._problem import Problem
from ..._problem.structure import is_tall
from ...losses import Loss
from ...losses._cox import Cox
from ...losses._curvature import RowCurvature
from ...losses._linear import LinearLoss
from ..report import Pool, Report, decrement
from ..systems import Change, solve_weighted
from . import narrowing
from .multiplier import Multiplier
from .risk_sets import RiskSlopes

# Placing the residual that step 1 leaves may cost this share of the bound that is aimed at.
PLACING_SHARE = 0.25
# A point whose gap is guessed above this may be too far off for a linear repair to help.
FAR = 1e-5
# After a round that gave no bound, the system is damped by this share of the digits. Long steps
# along a flat direction leave their rounding on the rows with a large V.
STUCK_DIGITS = 2 / 3


class Slopes(NamedTuple):
    """The rows whose slopes may move. Their curvature is each one's room to do so."""

    curvature: RowCurvature
    share: float  # of all the rows
    others: Array | float  # the other rows' gap at slopes of zero
    lean: bool  # whether each round computes the room again, which saves memory on a tall X

    @staticmethod
    def of(loss: Loss, report: Report, rows: Array | None) -> "Slopes | RiskSlopes":
        """The slopes of the given `rows`, or of all the rows if that is None."""
        if isinstance(loss, Cox):
            return RiskSlopes(loss.curvature(report.snapshot, 0.0), report.snapshot.value)
        assert isinstance(loss, LinearLoss)
        predictions, share, others = report.snapshot.predictions, 1.0, 0.0
        if report.smoothing is not None:
            loss = report.smoothing.model(loss, loss.distances(predictions))
        if rows is not None:
            share, others = len(rows) / loss.n, loss.gap_at_zero(report.snapshot)  # type: ignore[assignment]
            loss, predictions = loss.take(rows, 1.0, distinct=True), predictions[rows]
        return Slopes(_room(loss, predictions), share, others, is_tall(loss))

    def averaged(self, pool: Pool) -> "Slopes":
        """These slopes with each row's room averaged over the lanes of a `vmap`."""
        return self._replace(
            curvature=self.curvature.replace(W=pool.mean(self.curvature.W)), lean=False
        )

    @property
    def first(self) -> Array:
        """The slopes at the report's point, from which the repair starts."""
        return self.curvature.loss.slopes(self.curvature.predictions)

    def with_room_at(self, r: Array) -> "Slopes":
        """These slopes, with no room left for a row that used over half of it to get to r."""
        loss = self.curvature.loss
        if self.lean:  # tied to r, nothing is computed ahead of the loop and held
            t, targets, _ = lax.optimization_barrier((self.curvature.predictions, loss.targets, r))
            fresh = _room(loss.replace(targets=targets), t)
            return self._replace(curvature=fresh, lean=False).with_room_at(r)
        further = 2 * r - self.first
        if loss.outputs:  # a row's slopes are then bounded together
            return self
        movable = (r == self.first) | (loss.family.project(further, loss.targets) == further)
        return self._replace(curvature=self.curvature.replace(W=movable * self.curvature.W))

    def moved(self, r: Array, v: Array, e: Array) -> tuple[Array, Array]:
        """The slopes less W X v, kept feasible, and by how much that lowers X^T r.

        They also take what is left of the intercept's e, which nothing else can.
        """
        curvature, loss = self.curvature, self.curvature.loss
        change = curvature.response(loss.predict(v))
        if loss.intercept:
            left = e[loss.dim :] - loss.weigh(change).sum(axis=0).reshape(-1)
            shift = curvature.intercept_step(left).reshape((1, *loss.outputs))
            change = change + curvature.response(jnp.broadcast_to(shift, r.shape))
        new = loss.family.project(r - change, loss.targets)
        return new, loss.pull_back(jnp.where(new == r - change, change, r - new))

    def gap(self, r: Array, scale: Array) -> Array:
        """The Fenchel-Young gap of all the rows, when their slopes are multiplied by `scale`."""
        loss = self.curvature.loss
        # Tied to `scale`, the terms of a tall X are not computed ahead of the loop and held.
        t = lax.optimization_barrier((loss.with_offset(self.curvature.predictions), scale))[0]
        own = jnp.abs(loss.mean(loss.family.fenchel_gap(t, scale * r, loss.targets)))
        return own + (1 - scale) * self.others  # by convexity


def _room(loss: LinearLoss, predictions: Array) -> RowCurvature:
    room = loss.family.room(loss.with_offset(predictions), loss.targets)
    return RowCurvature(loss, predictions, room)


class Repair:
    """The linear system of step 1. Any solution, however rough, leaves the bound valid."""

    def __init__(
        self,
        problem: Problem,
        report: Report,
        slopes: Slopes | RiskSlopes,
        multiplier: Multiplier,
        residual: Array,
        enough: Array,
    ) -> None:
        assert report.hessian is not None
        self.problem, self.slopes, self.multiplier = problem, slopes, multiplier
        self.hessian, size, eps = report.hessian, multiplier.size, epsilon(residual)
        partial = report.smoothing is not None or slopes.share < 1 or isinstance(slopes, RiskSlopes)
        # Under a kink the diagonal says little, as the rows off it have no curvature.
        error = report.decrement if report.smoothing else decrement(residual, self.hessian.diagonal)
        guess = multiplier.gap(multiplier.u) + 2 * error
        self.guess, self.is_far = jnp.clip(guess, eps * size, size), guess > FAR * size
        self.natural = self.hessian.natural_beta(problem.padded_A) + divide(
            multiplier.radius**2, size
        )
        budget = jnp.maximum(PLACING_SHARE * enough, eps * size)
        self.allowed = self._with_intercept(multiplier.allowance(budget, first_order=partial))
        self.narrowing = None
        if not partial and narrowing.applies(problem, self.hessian, slopes.curvature):
            self.narrowing = narrowing.Narrowing.of(multiplier, self.allowed, self.hessian.diagonal)
            self.allowed = self.narrowing.allowed

    def _with_intercept(self, allowed: Array) -> Array:
        """The allowed residual, with the intercepts' entries raised as far as the columns permit.

        The slopes absorb an intercept's residual, which adds to that of each column. It may use up
        half of their allowance.
        """
        d, diagonal = self.problem.loss.dim, self.hessian.diagonal
        if d == len(allowed):
            return allowed
        spare = jnp.min(allowed[:d] * lax.rsqrt(diagonal[:d])) * jnp.sqrt(diagonal[d:]) / 2
        return jnp.append(allowed[:d], jnp.maximum(allowed[d:], spare))

    def excess(self, e: Array, allowed: Array | None = None) -> Array:
        """The factor by which e is too large to be placed cheaply."""
        return largest(divide(e, self.allowed if allowed is None else allowed, 2 * jnp.sign(e)))

    def _weights(self, change: Change, stuck: Array) -> Beta:
        """The weights V of A's rows, which are large where a multiplier has room to move.

        If the last round was `stuck`, multipliers on their bounds move too.
        """
        problem, multiplier, eps = self.problem, self.multiplier, epsilon(self.guess)
        # With V = room^2 / gap, a repair that costs no more than the gap stays feasible (Dikin).
        # The second term keeps the system regular, and costs about the gap where it is needed.
        V = divide(multiplier.room(change) ** 2, self.guess)
        V = V + divide(multiplier.radius, multiplier.size) ** 2 * self.guess
        V = jnp.where(stuck & (multiplier.radius > 0), jnp.maximum(V, self.natural), V)
        most = jnp.where(stuck, eps ** (BETA_DIGITS - 1), eps**-BETA_DIGITS).astype(V.dtype)
        V = jnp.minimum(V, self.natural * jnp.where(self.hessian.exact_rows(problem), most, 1))
        if (groups := groups_of(problem)) is None:
            return Beta.of(V)
        # A multiplier on its ball's surface has no room outwards, but it turns at second order.
        across = problem.penalty.block_max(jnp.maximum(V, self.natural))
        along = problem.penalty.block_max(jnp.maximum(V, across / most_anisotropy(V)))
        return Beta.turned(groups, multiplier.u, along, across)

    def step(self, curvature: Any, change: Change, e: Array, stuck: Array, number: Array) -> Change:
        """The change that removes the residual e in the round of this number, or zeros below 0."""
        A, V = self.problem.padded_A, self.hessian.admitted(self._weights(change, stuck))
        # Where x is not unique, rounding would otherwise send v far along the flat directions.
        scale = self.slopes.diagonal if isinstance(self.slopes, RiskSlopes) else self.hessian.scale
        shares = epsilon(e) ** STUCK_DIGITS, 2 * ROUNDING_UNITS * epsilon(e)
        damping = jnp.where(stuck, *shares).astype(e.dtype) * scale
        factor, allowed = self.hessian.factor(self.problem, V, self.slopes.share), self.allowed
        if self.narrowing is not None:
            moving, allowed, curvature = self.narrowing.in_round(number, curvature)
            factor, e = narrowing.Masked(factor, moving), jnp.where(moving, e, 0)

        def progress(_: Change, left: Array) -> tuple[Array, Array]:
            return (excess := self.excess(left, allowed)), excess <= 1

        return solve_weighted(
            lambda v: curvature.matvec(v) + damping * v,
            A,
            V,
            factor,
            e,
            progress,
            jnp.where(number >= 0, min(KRYLOV_STEPS, 2 * len(e) + 8), 0).astype(np.int32),
        )[0]

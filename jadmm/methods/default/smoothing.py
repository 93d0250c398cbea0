"""An inner method on a loss with a kink, smoothed by a barrier whose width mu tends to zero.

The rows' slopes take Newton's steps of their own, as the dual variables of a primal-dual
interior-point method do. docs/wrappers.md has the formulas.
"""

from collections.abc import Mapping
from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from ..._base.pytree import choose
from ..._base.settings import ROUNDING_UNITS
from ..._linalg import epsilon, rounded
from ..._problem import Problem
from ..._verify.report import Pool, Report, start_error
from ...losses._base import Snapshot
from ...losses._kinked import Smoothing, barrier_curvature, central_shares, kinked_loss
from .._base import State
from .second_order import (
    LEAST_DAMPING,
    Centring,
    SavingState,
    SecondOrder,
    SecondOrderState,
)

# The first width, as a share of the loss.
FIRST_WIDTH = 0.25
# The factor by which the width falls.
WIDTH_RATE = 8.0
# The width falls only once the smooth problem's error is below this many widths.
CENTRALITY = 8.0
# The width also waits while Newton's step takes more shares out of (0, 1) than this many for each
# column, or than this share of all the rows.
ESCAPED_ROWS, ESCAPED_SHARE = 0.3, 0.01
# The width stops at this share of the objective's digits, since the rows' curvature spans its
# inverse square.
WIDTH_DIGITS = 2 / 3
# The most that a row's distance from the bounds of its slope falls in an epoch.
TO_BOUNDARY = 8.0
# A smoothed kink takes about this many times the epochs of a smooth loss.
SLOWER = 3


class SmoothingState(SavingState):
    inner: SecondOrderState  # on the smoothed loss
    smoothing: Smoothing
    value: Array  # the loss without its smoothing

    def saved(self) -> dict[str, Array]:
        return self.inner.saved() | self.smoothing.saved()


class Smoothed(Centring[SmoothingState]):
    """Each epoch takes one of the `inner` method on the smoothed loss, and may narrow it."""

    inner: SecondOrder[Any]

    @property
    def _is_first_order(self) -> bool:
        """Whether the inner Hessian is only a bound, so that a width takes many epochs."""
        return getattr(self.inner, "form", None) == "nystrom"

    def start(self, problem: Problem, state: State) -> SmoothingState:
        loss = kinked_loss(problem.loss)
        x = loss.from_user(state.x)
        predictions = loss.predict(x)
        value = stop_gradient(loss.value_at(x, predictions))
        size = value + stop_gradient(problem.penalty.value(state.y))
        width = rounded(FIRST_WIDTH * jnp.where(size > 0, size, 1))
        smoothing = Smoothing(width, central_shares(loss.distances(predictions), width))
        inner = self.inner.start(_smoothed_problem(problem, smoothing), state)
        return SmoothingState(**vars(state), inner=inner, smoothing=smoothing, value=value)

    def advance(self, problem: Problem, state: SmoothingState) -> SmoothingState:
        loss, (width, shares), old = kinked_loss(problem.loss), state.smoothing, state.inner
        # The rows' curvature spans many orders of magnitude, which a floor or damping would hide.
        damping = jnp.full_like(old.damping, LEAST_DAMPING * epsilon(width))
        start = old if self._is_first_order else old.restarted()
        start = start.replace(damping=damping, allowance=old.allowance + width)
        new = self.inner.advance(_smoothed_problem(problem, state.smoothing), start)
        new = new.replace(passes=new.passes + 1, epochs=state.epochs + 1)

        # The shares that Newton's step predicts, kept inside (0, 1).
        central = central_shares(loss.distances(old.snapshot.predictions), width)
        change = barrier_curvature(central, shares, width) * loss.predict(new.move)
        predicted = central + jnp.stack([change, -change])
        escaped = loss.mean((predicted < 0).any(axis=0).astype(width.dtype))
        shares = _keep_interior(predicted, jnp.minimum(central, shares))

        few = min(ESCAPED_ROWS * loss.size / loss.n, ESCAPED_SHARE)
        falls = (new.error <= CENTRALITY * width) & (escaped <= few)
        falls = falls & (not self._is_first_order or _has_caught_up(old, new, width))
        falls = falls & (width > epsilon(width) ** WIDTH_DIGITS * jnp.abs(new.objective))
        smoothing = Smoothing(jnp.where(falls, width / WIDTH_RATE, width), shares)
        new = choose(falls, new.restarted(), new) if self._is_first_order else new
        return _change_smoothing(problem, state, new, smoothing).replace(passes=new.passes)

    def report(self, problem: Problem, state: SmoothingState) -> Report:
        report = self.inner.report(problem, state.inner)
        return report._replace(
            snapshot=report.snapshot._replace(value=state.value),
            decrement=report.decrement + state.smoothing.width,
            diagonal=state.diagonal,
            smoothing=state.smoothing,
        )

    def resume(
        self, problem: Problem, state: SmoothingState, saved: Mapping[str, Array]
    ) -> SmoothingState:
        if (stored := Smoothing.stored(saved, problem.loss)) is None:
            return state
        # The width starts at the error that the stored slopes leave in this problem. A linear
        # programme's error is of first order in the residual, hence the root.
        loss, (x, t, _, _) = stop_gradient((kinked_loss(problem.loss), state.inner.snapshot))
        model = stored.model(loss, loss.distances(t))
        snapshot = Snapshot(x, t, state.value, model.gradient_at(x, t))
        error = start_error(problem, snapshot, state.inner.point, state.diagonal)
        rows = loss.mean(
            loss.family.fenchel_gap(loss.with_offset(t), model.slopes(t), loss.targets)
        )
        cold = state.smoothing.width
        width = jnp.fmin(jnp.maximum(rounded(rows + jnp.sqrt(error) * cold), stored.width), cold)
        shares = _keep_interior(stored.shares, central_shares(loss.distances(t), width))
        state = _change_smoothing(problem, state, state.inner, Smoothing(width, shares))
        inner = self.inner.resume(_smoothed_problem(problem, state.smoothing), state.inner, saved)
        return state.replace(inner=inner, epochs=inner.epochs)

    def gives_up(self, problem: Problem, state: SmoothingState, epochs: Array) -> Array | bool:
        return self.inner.gives_up(problem, state.inner, epochs // SLOWER)

    def pooled(self, pool: Pool) -> Self:
        return self  # each lane has its own few rows on the kink

    def lanes_at_once(self, problem: Problem) -> int:
        return self.inner.lanes_at_once(problem)


def _has_caught_up(old: SecondOrderState, new: SecondOrderState, width: Array) -> Array:
    """Whether the residual's cost to first order is down to the width, or no more is to be had.

    A bound on the Hessian grows as 1 / width in every direction, so its decrement understates
    the squared residual by that factor. Without this test the width runs ahead, and x freezes.
    """
    size = jnp.abs(new.objective)
    small = new.decrement * (size / width) ** 2 <= CENTRALITY**2 * width
    return small | (jnp.abs(old.objective - new.objective) <= ROUNDING_UNITS * epsilon(size) * size)


def _keep_interior(shares: Array, earlier: Array) -> Array:
    """The shares, kept from falling by more than `TO_BOUNDARY` times from the `earlier` ones."""
    shares = jnp.maximum(shares, earlier / TO_BOUNDARY)
    return shares / shares.sum(axis=0, keepdims=True)


def _smoothed_problem(problem: Problem, smoothing: Smoothing) -> Problem:
    return problem.replace(loss=smoothing.barrier(problem.loss))


def _change_smoothing(
    problem: Problem, state: SmoothingState, inner: SecondOrderState, smoothing: Smoothing
) -> SmoothingState:
    """The state under a new smoothing, with the inner snapshot's value and gradient to match."""
    smooth, (x, t, _, _) = _smoothed_problem(problem, smoothing), inner.snapshot
    value, exact = (stop_gradient(p.loss.value_at(x, t)) for p in (smooth, problem))
    snapshot = Snapshot(x, t, value, smooth.loss.gradient_at(x, t))
    objective = inner.objective + value - inner.snapshot.value
    inner = inner.replace(snapshot=snapshot, objective=objective)
    point = {"x": inner.x, "y": inner.y, "dual": inner.dual}
    return state.replace(**point, inner=inner, smoothing=smoothing, value=exact)

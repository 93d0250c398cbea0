"""The state, warm starts and curvature that `prox_newton` and `preconditioned_asvrg` share.

Whatever adapts in an epoch is either differentiated or piecewise constant, so that the derivative
of an epoch is that of its output.
"""

from collections.abc import Mapping
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from ..._base import device
from ..._kkt import Hessian
from ..._linalg import epsilon
from ..._problem import Point, Problem
from ..._verify.report import Report, start_error
from ...losses._base import Curvature, Loss, Snapshot
from ...losses._kinked import KinkState, Smoothing
from .._base import Method, State, lanes_within_memory

# The floor under a row's curvature at the start, as a share of a typical row's. Without it, rows
# on a flat part of the loss would allow steps of any length.
CURVATURE_FLOOR = 0.1
# The floor and the damping are divided by this after a whole move that lowers the Lagrangian, as
# in Levenberg and Marquardt's method. They are multiplied by it after a part of a move, and by its
# square after none.
DAMPING_RATE = 4.0
# The factors on the floor and the damping stay between this many rounding units and this value.
LEAST_DAMPING, MOST_DAMPING = 100, 1e12
# A warm start's problem may differ, so it has at least the damping that three good epochs leave.
WARM_DAMPING = DAMPING_RATE**-3
# The factor by which any warm start's beta may differ from a cold start's.
WARM_TRUST = 16.0
# The line search's allowance follows the error down, by this factor in an epoch at most.
ALLOWANCE_RATE = 8.0


class SavingState(State):
    """A state that knows its own stored form. The names are those of the method `auto`."""

    def saved(self) -> dict[str, Array]:
        return {"x": self.x, "y": self.y, "dual": self.dual, "auto.epochs": self.epochs}


class SecondOrderState(SavingState):
    """The current point with f and its gradient there, and all that adapts between epochs.

    `snapshot.x` has the intercept of the centred loss, and `x` has the user's.
    """

    snapshot: Snapshot
    move: Array  # the change of x that the last inner steps proposed
    shifts: Array  # how far each prediction last moved
    beta: Array  # zero until the first Hessian gives it a scale
    trust: Array  # the factor by which beta may differ from a cold start's
    damping: Array  # the factors on the first floor and the first damping
    allowance: Array  # by how much the next move may raise the objective
    hessian: Hessian
    decrement: Array  # an estimate of the objective's excess due to grad f + A^T u
    error: Array  # the decrement, plus what it costs that x and y miss the constraint
    objective: Array
    kinks: KinkState | None  # only where ADMM splits off the rows of a loss with a kink

    @property
    def smoothing(self) -> Smoothing | None:
        """The stored form of `kinks`. The error stands in for a barrier's width."""
        if self.kinks is None:
            return None
        size = jnp.abs(self.objective)
        width = (
            jnp.clip(self.error, epsilon(size) * size, size) + jnp.finfo(size.dtype).tiny ** 0.25
        )
        return self.kinks.stored_form(width)

    @property
    def point(self) -> Point:
        return Point(self.snapshot.x, self.y, self.dual)

    def restarted(self) -> Self:
        """The state with its inner iterate and momentum reset, for a loss that has changed."""
        return self

    def saved(self) -> dict[str, Array]:
        own = {"beta": self.beta, "care": self.damping, "diagonal": self.diagonal}
        own["objective"] = self.objective
        saved = super().saved() | {f"auto.{name}": value for name, value in own.items()}
        return saved if (smoothing := self.smoothing) is None else saved | smoothing.saved()


T = TypeVar("T", bound=SavingState)
S = TypeVar("S", bound=SecondOrderState)


class Centring(Method[T]):
    """A method that works on the centred loss, and whose whole state helps a neighbouring solve."""

    name = "auto"
    centres = True

    def prepare(self, problem: Problem) -> Problem:
        return problem.centred()

    def warm_start(self, saved: dict[str, Array]) -> dict[str, Array]:
        return saved

    def on_needed_columns(self, problem: Problem) -> Self:
        """The method with its passes held to the columns that can be active, if it can do so."""
        return self

    def save(self, state: T) -> dict[str, Array]:
        return state.saved()


class SecondOrder(Centring[S]):
    """A method whose epoch builds a Hessian at the snapshot, steps in it, and searches a line."""

    def first_kinks(self, problem: Problem, fields: dict[str, Any]) -> KinkState | None:
        """The rows' first state under a kink, given the other `fields` of the first state."""
        return None

    def resume(self, problem: Problem, state: S, saved: Mapping[str, Array]) -> S:
        if state.kinks is not None and (stored := Smoothing.stored(saved, problem.loss)):
            state = _resume_kinks(problem.loss, state, stored)
        own = {"epochs": "epochs", "beta": "beta", "damping": "care", "diagonal": "diagonal"}
        found: dict[str, Any] = {field: saved.get(f"auto.{name}") for field, name in own.items()}
        if any(v is None or v.shape != getattr(state, f).shape for f, v in found.items()):
            return state
        found = {
            f: stop_gradient(jnp.asarray(v, getattr(state, f).dtype)) for f, v in found.items()
        }
        # beta has learned which rows h holds. That is worth the more, the nearer the start is.
        error = start_error(problem, state.snapshot, state.point, found["diagonal"])
        return state.replace(
            **found | {"damping": jnp.clip(found["damping"], WARM_DAMPING, 1)},
            trust=jnp.fmax(jax.lax.rsqrt(error), WARM_TRUST),
        )

    def report(self, problem: Problem, state: S) -> Report:
        known = state.decrement, state.diagonal, state.hessian, state.smoothing
        return Report(state.point, state.snapshot, *known)


def _resume_kinks(loss: Loss, state: S, stored: Smoothing) -> S:
    """The state with the slopes that were saved, and the curvature that they suggest."""
    assert state.kinks is not None
    (z, _, first), x = state.kinks, state.snapshot.x
    held = stored.curvature > first
    W = first * jnp.where(held, WARM_TRUST, 1 / WARM_TRUST).astype(first.dtype)
    kinks = KinkState(jnp.where(held, 0, z), stored.shares[0], W)
    gradient = loss.pull_back(kinks.slopes(loss)) + loss.ridge * x
    return state.replace(kinks=kinks, snapshot=state.snapshot._replace(gradient=gradient))


def first_fields(problem: Problem, state: State) -> dict[str, Any]:
    """The fields of a `SecondOrderState` at the start, all but the Hessian."""
    loss = problem.loss
    snapshot, one = loss.snapshot(loss.from_user(state.x)), jnp.ones((), loss.dtype)
    snapshot = snapshot._replace(value=stop_gradient(snapshot.value))
    objective = objective_at(problem, snapshot, state.y)
    return vars(state) | {
        "passes": one,
        "snapshot": snapshot,
        "move": jnp.zeros_like(state.x),
        "shifts": jnp.zeros_like(snapshot.predictions, shape=0 if loss.is_quadratic else None),
        "beta": jnp.zeros_like(state.dual),
        "trust": one,
        "damping": jnp.ones(2, loss.dtype),
        "allowance": jnp.abs(objective),
        "decrement": jnp.inf * one,
        "error": jnp.inf * one,
        "objective": objective,
        "kinks": None,
    }


def curvature_at(problem: Problem, state: SecondOrderState) -> Curvature:
    """The rows' curvature over the distance that each last moved, with the floor under it."""
    return problem.loss.curvature(state.snapshot, floor_at(state), state.shifts)


def floor_at(state: SecondOrderState) -> Array:
    """The least curvature that a row is given, as a share of a typical row's."""
    return CURVATURE_FLOOR * state.damping[0]


def record_error(problem: Problem, state: S, decrement: Array, slack: Array) -> S:
    """The state with these estimates of its error, and the allowance lowered towards them."""
    error = stop_gradient(decrement + slack)
    return state.replace(
        decrement=stop_gradient(decrement),
        error=error,
        allowance=jnp.fmin(jnp.maximum(error, state.allowance / ALLOWANCE_RATE), state.allowance),
        objective=objective_at(problem, state.snapshot, state.y),
    )


def objective_at(problem: Problem, snapshot: Snapshot, y: Array) -> Array:
    Ax = problem.padded_A.matvec(snapshot.x)
    return stop_gradient(snapshot.value + problem.penalty_value(Ax, y))


def lanes_for(problem: Problem, dense: bool, side: float | None = None) -> int:
    """How many lanes of a sweep to take at once, if each has factors of `side` squared entries.

    Factors that are not `dense` take most of a solve's time, and gain little from `vmap`. A CPU
    then takes one lane at a time, so that each can start from its neighbour's solution.
    """
    size = problem.loss.size
    side = side or (size if dense else (size * min(size, problem.loss.n)) ** 0.5)
    if not dense and device.target(problem).is_cpu:
        return 1
    return lanes_within_memory(problem, int(8 * side**2))

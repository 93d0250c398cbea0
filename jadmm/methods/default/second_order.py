"""What `prox_newton`, `preconditioned_asvrg` and their wrappers have in common.

Whatever adapts in an epoch is either differentiated or piecewise constant, so that the derivative
of an epoch is that of its output.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from ..._kkt import Hessian
from ..._linalg import divide, dot, epsilon
from ..._problem import Point, Problem
from ..._verify.report import Report, decrement, value_rounding
from ...losses._base import Curvature, Loss, Snapshot
from ...losses._kinked import Smoothing, StandIn
from .._base import Method, State, lanes_within_memory
from .line_search import costs_of, line_search

# The floor under a row's curvature at the start, as a share of a typical row's. Without it, rows
# on a flat part of the loss would allow steps of any length.
CURVATURE_FLOOR = 0.1
# The floor and the damping are divided by this after a move that the model foresaw, and multiplied
# by its square after any other, as in Levenberg and Marquardt's method.
DAMPING_RATE = 4.0
# Their factors stay between this many rounding units and this much.
LEAST_DAMPING, MOST_DAMPING = 100, 1e12
# A warm start's problem may differ, so it has at least the damping that three good epochs leave.
WARM_DAMPING = DAMPING_RATE**-3
# The factor by which any warm start's beta may differ from a cold start's.
WARM_TRUST = 16.0
# The line search's allowance follows the error down, by this factor in an epoch at most.
ALLOWANCE_RATE = 8.0


class Kinks(NamedTuple):
    """The rows of a loss with a kink, where ADMM splits them off; see `envelope`."""

    y: Array  # each row's distance from its kink, as the prox gives it
    p: Array  # its slope, less that on the left of the kink
    W: Array  # its envelope's curvature

    @property
    def shares(self) -> Array:
        return jnp.stack([self.p, 1 - self.p])

    def slopes(self, loss: Any) -> Array:
        return loss.family.low(loss.targets) + self.p


class SavingState(State):
    """A state that knows its own stored form. The names are those of the method `auto`."""

    def saved(self) -> dict[str, Array]:
        return {"x": self.x, "y": self.y, "dual": self.dual, "auto.epochs": self.epochs}


class SecondOrderState(SavingState):
    """`snapshot` is measured from the centred loss's origin, and `x` from the user's."""

    snapshot: Snapshot
    move: Array  # what the last inner steps proposed
    shifts: Array  # how far each prediction last moved
    beta: Array  # zero until the first Hessian gives it a scale
    trust: Array  # the factor by which beta may differ from a cold start's
    damping: Array  # the factors on the first floor and the first damping
    allowance: Array  # by how much the next move may raise the objective
    hessian: Hessian
    decrement: Array  # as in `Report`
    error: Array  # that, and what it costs that x and y miss the constraint
    objective: Array
    kinks: Kinks | None

    @property
    def smoothing(self) -> Smoothing | None:
        """The slopes of the `kinks`, with the error for their width."""
        if self.kinks is None:
            return None
        size = jnp.abs(self.objective)
        width = (
            jnp.clip(self.error, epsilon(size) * size, size) + jnp.finfo(size.dtype).tiny ** 0.25
        )
        return Smoothing(width, self.kinks.shares)

    @property
    def point(self) -> Point:
        return Point(self.snapshot.x, self.y, self.dual)

    def restarted(self) -> Self:
        """The state without what it remembers of the way here, for a loss that has changed."""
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

    def save(self, state: T) -> dict[str, Array]:
        return state.saved()


class SecondOrder(Centring[S]):
    """A method whose epoch builds a Hessian at the snapshot, steps in it, and searches a line."""

    def first_kinks(self, problem: Problem, fields: dict[str, Any]) -> Kinks | None:
        """Those of the first state, which has these `fields`."""
        return None

    def resume(self, problem: Problem, state: S, saved: Mapping[str, Array]) -> S:
        if state.kinks is not None and (stored := Smoothing.stored(saved, problem.loss)):
            state = _with_stored_kinks(problem.loss, state, stored)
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


def _with_stored_kinks(loss: Loss, state: S, stored: Smoothing) -> S:
    """The state with the slopes that were saved, and the curvature that they suggest."""
    assert state.kinks is not None
    (z, _, first), x = state.kinks, state.snapshot.x
    held = StandIn.weights(stored.shares, stored.shares, stored.width) > first
    W = first * jnp.where(held, WARM_TRUST, 1 / WARM_TRUST).astype(first.dtype)
    kinks = Kinks(jnp.where(held, 0, z), stored.shares[0], W)
    gradient = loss.pull_back(kinks.slopes(loss)) + loss.ridge * x
    return state.replace(kinks=kinks, snapshot=state.snapshot._replace(gradient=gradient))


def first_fields(problem: Problem, state: State) -> dict[str, Any]:
    """Those of a `SecondOrderState` at the start, but for the Hessian."""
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
    return CURVATURE_FLOOR * state.damping[0]


def searched(
    problem: Problem,
    state: S,
    proposal: Point,
    Az: Array,
    wanted: Array,
    linear: Array | None = None,
    by_gram: bool = False,
) -> tuple[S, Array]:
    """The state at the next snapshot, and whether the model foresaw the move to `proposal`.

    It stays where it is unless the move is `wanted`. `linear` is as in `costs_of`. `by_gram`, f is
    its own model and X is not read.
    """
    loss, old = problem.loss, state.snapshot
    move = jnp.where(wanted, proposal.x - old.x, 0)
    shift = (
        loss.curvature(old, 0).matvec(move)
        if by_gram
        else loss.predict(old.x + move) - old.predictions
    )
    fixed, at, step, moves = stop_gradient((problem, old, move, shift))
    slope = dot(at.gradient, step)

    def value_at(s: Array) -> Array:
        if by_gram:
            return at.value + s * (slope + s * dot(step, moves) / 2)
        return fixed.loss.value_at(at.x + s * step, at.predictions + s * moves)

    costs = costs_of(fixed, at.x, *stop_gradient((Az, proposal.dual, linear)))
    costs = costs._replace(linear=jnp.where(wanted, costs.linear, jnp.nan))
    rounding = value_rounding(at.value, at.x, state.diagonal)
    kept, value, modelled = line_search(value_at, at.value, slope, costs, state.allowance, rounding)

    x, shift = old.x + kept * jnp.where(kept > 0, move, 0), jnp.where(kept > 0, shift, 0)
    if by_gram:
        snapshot = Snapshot(x, old.predictions, value, old.gradient + kept * shift)
    else:
        t = old.predictions + kept * shift
        snapshot = Snapshot(x, t, value, loss.gradient_at(x, t))
    damping = state.damping * jnp.where(modelled, 1 / DAMPING_RATE, DAMPING_RATE**2)
    new = state.replace(
        x=loss.to_user(x),
        snapshot=snapshot,
        move=move,
        shifts=state.shifts if loss.is_quadratic else jnp.abs(shift) * jnp.minimum(2 * kept, 1),
        damping=jnp.clip(damping, LEAST_DAMPING * epsilon(x), MOST_DAMPING),
        trust=jnp.inf * state.trust,
    )
    return new, modelled


def measured(problem: Problem, state: S, decrement: Array, slack: Array) -> S:
    """The state with these estimates of its error."""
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


def start_error(problem: Problem, snapshot: Snapshot, point: Point, diagonal: Array) -> Array:
    """About the relative error of a point that may come from another problem; inf if unknown."""
    problem, snapshot, (x, y, dual) = stop_gradient((problem, snapshot, point))
    penalty, A = problem.penalty, problem.padded_A
    if problem.B_diagonal is None or not penalty.has_conjugate:
        return jnp.full_like(snapshot.value, jnp.inf)
    s, h = penalty.project(problem.subgradient(dual)), penalty.value(y)
    residual = snapshot.gradient + A.rmatvec(-s / problem.B_diagonal)
    error = decrement(residual, diagonal) + problem.slack(A.matvec(x), y, dual)
    error = error + jnp.abs(h + penalty.conjugate_inside(s) - dot(s, y))
    return divide(error, jnp.abs(snapshot.value + h), jnp.inf)


def lanes_for(problem: Problem, dense: bool, side: float | None = None) -> int:
    """The lanes at a time, where each has factors of about `side` squared entries.

    Unless they are `dense`, those take most of the time. On a CPU a lane then gains most from
    starting at its neighbour.
    """
    size = problem.loss.size
    side = side or (size if dense else (size * min(size, problem.loss.n)) ** 0.5)
    if not dense and jax.default_backend() == "cpu":
        return 1
    return lanes_within_memory(problem, int(8 * side**2))

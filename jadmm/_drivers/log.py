"""A loop's settings, what it records of its epochs, and the `Solution` that it makes of that."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.lax import stop_gradient

from .._data import inputs
from .._linalg import epsilon
from .._problem import Point, Problem
from .._solution import History, SavedState, Solution, Status
from .._verify.certificate import Test
from .._verify.certificate.verdict import VIOLATION_DIGITS
from .._verify.report import value_rounding
from ..methods._base import Method, State
from .progress import Bar

RUNNING = -1
# Epochs without a change beyond rounding, after which the test is made whatever the estimate says.
PATIENCE = 10
# An estimate has changed if it has fallen below this share of the lowest so far.
PROGRESS = 0.9
# The most epochs in a history. Its last entry then stands for all the later ones.
LONGEST_HISTORY = 100_000


class Settings(NamedTuple):
    """What a loop is told besides its problem, its method and its start."""

    max_epochs: Any  # an integer, which may be traced
    history: int  # the rows of the log's history
    polish: bool
    bar: Bar
    lanes: tuple[str, ...] = ()  # the named axes of enclosing `vmap`s, along which work is shared
    batched: bool = False  # whether there may be a `vmap` of the user's around the solve


class Earlier(NamedTuple):
    """What a loop takes over from the stage before it."""

    epochs: Any
    passes: Any
    status: Any  # RUNNING, unless that stage has left nothing to do
    history: Any  # (epochs, 3)

    @staticmethod
    def of(solution: Solution, max_epochs: int) -> "Earlier":
        xp = inputs.namespace(solution.status)
        status = xp.where(is_final(solution, max_epochs), solution.status, np.int32(RUNNING))
        return Earlier(solution.epochs, solution.passes, status, xp.stack(solution.history, -1))


def is_final(solution: Solution, max_epochs: int) -> Array:
    """Whether a later stage has nothing to add."""
    return solution.converged | (solution.epochs >= max_epochs)


class Log(NamedTuple):
    """What the loop knows about its progress."""

    epochs: Array
    objective: Array
    estimate: Array
    best: Array  # the lowest estimate so far
    idle: Array  # epochs for which nothing has changed but rounding
    history: Array  # (epochs, 3): the objective, the estimate and the passes
    first: Array | None = None  # the epoch in the history's first row, if that is not 0


def first_log(length: int, dtype: Any, earlier: Earlier | None = None) -> Log:
    """An empty log, or one that goes on from an `earlier` stage's."""
    zero, inf = jnp.zeros((), np.int32), jnp.full((), jnp.inf, dtype)
    if earlier is not None:
        return Log(earlier.epochs, inf, inf, inf, zero, earlier.history)
    return Log(zero, inf, inf, inf, zero, jnp.zeros((length, 3), dtype))


def observe(test: Test, method: Method[Any], state: State, log: Log, bar: Bar) -> Log:
    """Records the epoch that led to `state`."""
    report = method.report(test.problem, state)
    objective, estimate, violation = test.estimate(report)
    blur = value_rounding(objective, report.point.x, state.diagonal)
    still = (jnp.abs(objective - log.objective) <= blur) & (estimate >= PROGRESS * log.best)
    still = still & (violation <= epsilon(objective) ** VIOLATION_DIGITS)
    row = jnp.stack([objective, estimate, state.passes])
    place = log.epochs if log.first is None else log.epochs - log.first
    history = lax.dynamic_update_index_in_dim(log.history, row, place, 0)
    bar.update(log.epochs + 1, estimate)
    best, idle = jnp.minimum(log.best, estimate), jnp.where(still, log.idle + 1, 0)
    if (settled := method.is_settled(test.problem, state)) is not None:
        idle = jnp.where(settled, PATIENCE, idle)
    return Log(log.epochs + 1, objective, estimate, best, idle, history, log.first)


def status_of(objective: Array, gap: Array, tol: Any, stalled: Any, spent: Any) -> Array:
    status = jnp.where(spent, np.int32(Status.MAX_EPOCHS), np.int32(RUNNING))
    status = jnp.where(stalled, np.int32(Status.STALLED), status)
    status = jnp.where(gap <= tol, np.int32(Status.CONVERGED), status)
    return jnp.where(~jnp.isfinite(objective) | jnp.isnan(gap), np.int32(Status.DIVERGED), status)


class Answer(NamedTuple):
    """A point in the user's coordinates, and what is known of it."""

    point: Point
    objective: Array
    gap: Array
    polished: Array


def solution_of(
    problem: Problem,
    answer: Answer,
    status: Array,
    log: Log,
    passes: Array,
    saved: dict[str, Array],
) -> Solution:
    """The last entry of the history gets the answer's values, and those past it NaN."""
    length, (point, objective, gap, polished) = len(log.history), answer
    ahead = jnp.arange(length, dtype=np.int32) - jnp.minimum(log.epochs, length) + 1
    padding = np.inf if jax.debug_nans.value else np.nan
    history = (
        jnp.where(ahead > 0, padding, jnp.where(ahead == 0, value, column))
        for column, value in zip(
            log.history.T, stop_gradient((objective, gap, passes)), strict=True
        )
    )
    x, intercept = problem.loss.split(point.x)
    return Solution(
        x=x,
        intercept=intercept,
        y=point.y,
        dual=point.dual,
        objective=objective,
        gap=gap,
        status=status,
        epochs=log.epochs,
        passes=passes,
        history=History(*history),
        state=SavedState(saved),
        polished=polished,
    )


def with_result(solution: Solution, objective: Any, gap: Any) -> Solution:
    """A solution on the host with these values, which also become its history's last entry."""
    epochs, length = solution.epochs, solution.history.gap.shape[-1]
    last = np.arange(length) == np.minimum(epochs, length)[..., None] - 1
    ends = zip(solution.history, (objective, gap, solution.passes), strict=True)
    columns: Any = (np.where(last, np.asarray(end)[..., None], old) for old, end in ends)
    return solution.replace(objective=objective, gap=gap, history=History(*columns))

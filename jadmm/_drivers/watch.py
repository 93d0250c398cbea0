"""What a loop records of its epochs, and the `Solution` that it makes of that."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.lax import stop_gradient

from .._linalg import epsilon
from .._problem import Point, Problem
from .._solution import History, SavedState, Solution, Status
from ..methods._base import Method, State, value_rounding
from .progress import Bar
from .stopping import Test, settings

RUNNING = -1


class Watch(NamedTuple):
    """What the loop knows about its progress."""

    epochs: Array
    objective: Array
    estimate: Array
    violation: Array
    best: Array  # the lowest estimate so far
    idle: Array  # epochs for which nothing has changed but rounding
    history: Array  # (epochs, 3)


def first_watch(length: int, dtype: Any) -> Watch:
    """A history has 100,000 epochs at most. Its last entry then stands for all the later ones."""
    zero, inf = jnp.zeros((), np.int32), jnp.full((), jnp.inf, dtype)
    return Watch(zero, inf, inf, inf, inf, zero, jnp.zeros((min(length, 100_000), 3), dtype))


def observe(test: Test, method: Method[Any], state: State, watch: Watch, bar: Bar) -> Watch:
    """Records the epoch that led to `state`."""
    report = method.report(test.problem, state)
    objective, estimate, violation = test.estimate(report)
    blur = value_rounding(objective, report.point.x, state.diagonal)
    still = (jnp.abs(objective - watch.objective) <= blur) & (estimate >= 0.9 * watch.best)
    still = still & (violation <= epsilon(objective) ** (1 / 3))
    row = jnp.stack([objective, estimate, state.passes])
    history = lax.dynamic_update_index_in_dim(watch.history, row, watch.epochs, 0)
    bar.update(watch.epochs + 1, estimate)
    best, idle = jnp.minimum(watch.best, estimate), jnp.where(still, watch.idle + 1, 0)
    if (settled := method.is_settled(test.problem, state)) is not None:
        idle = jnp.where(settled, settings.PATIENCE, idle)
    return Watch(watch.epochs + 1, objective, estimate, violation, best, idle, history)


def status_of(objective: Array, gap: Array, tol: Any, stalled: Any, spent: Any) -> Array:
    status = jnp.where(spent, np.int32(Status.MAX_EPOCHS), np.int32(RUNNING))
    status = jnp.where(
        gap <= tol, np.int32(Status.CONVERGED), jnp.where(stalled, np.int32(Status.STALLED), status)
    )
    return jnp.where(~jnp.isfinite(objective) | jnp.isnan(gap), np.int32(Status.DIVERGED), status)


def solution_of(
    problem: Problem,
    point: Point,
    saved: dict[str, Array],
    passes: Array,
    watch: Watch,
    gap: Array,
    status: Array,
) -> Solution:
    """The last entry of the history gets the tested values, and those past it NaN."""
    length = len(watch.history)
    ahead = jnp.arange(length, dtype=np.int32) - jnp.minimum(watch.epochs, length) + 1
    padding = np.inf if jax.debug_nans.value else np.nan
    last = stop_gradient((watch.objective, gap, passes))
    history = (
        jnp.where(ahead > 0, padding, jnp.where(ahead == 0, value, column))
        for column, value in zip(watch.history.T, last, strict=True)
    )
    x, intercept = problem.loss.split(point.x)
    return Solution(
        x=x,
        intercept=intercept,
        y=point.y,
        dual=point.dual,
        objective=watch.objective,
        gap=gap,
        status=status,
        epochs=watch.epochs,
        passes=passes,
        history=History(*history),
        state=SavedState(saved),
    )

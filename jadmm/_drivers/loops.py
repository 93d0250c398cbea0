"""The two loops over epochs: until the gap is small, and a fixed number of times."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.lax import stop_gradient

from .._linalg import divide, epsilon
from .._problem import Point, Problem
from .._pytree import full_precision
from .._solution import History, Solution, Status
from ..methods._base import Method, State, advance, begin
from ..methods.auto.line_search import rounding
from ..methods.auto.survey import plan_for
from .implicit import with_derivatives
from .progress import Bar
from .stopping import Judge, certificate, default_tol, judge_for

RUNNING = -1
# Epochs without a change beyond rounding, after which the test is made whatever the estimate says.
PATIENCE = 10
# After a failed test, the estimate must fall by a factor in this range before the next one.
RETRY_RANGE = (1e-3, 0.5)
# An estimate may never fall that far, so the demand lapses once the epochs have grown by half.
LEAST_WAIT = 5


class Watch(NamedTuple):
    """What the loop knows about its progress."""

    epochs: Array
    objective: Array
    estimate: Array
    best: Array  # the lowest estimate so far
    idle: Array  # epochs for which nothing has changed but rounding
    history: History


class Search(NamedTuple):
    state: State
    watch: Watch
    threshold: Array  # the estimate below which the gap is tested
    lapse: Array  # the epoch from which the first threshold holds again
    gap: Array
    status: Array


def _first_watch(length: int, dtype: Any) -> Watch:
    zero, inf = jnp.zeros((), np.int32), jnp.full((), jnp.inf, dtype)
    return Watch(zero, inf, inf, inf, zero, History(*[jnp.full(length, jnp.nan, dtype)] * 3))


def _observe(judge: Judge, method: Method[Any], state: State, watch: Watch, bar: Bar) -> Watch:
    """Records the epoch that led to `state`."""
    report = method.report(judge.problem, state)
    objective, estimate, violation = judge.estimate(report, state.diagonal)
    blur = rounding(objective, report.point.x, state.diagonal)
    still = (jnp.abs(objective - watch.objective) <= blur) & (estimate >= 0.9 * watch.best)
    still = still & (violation <= epsilon(objective) ** 0.5)
    row = (objective, estimate, state.passes)
    history = (column.at[watch.epochs].set(v) for column, v in zip(watch.history, row, strict=True))
    bar.update(watch.epochs + 1, estimate)
    best, idle = jnp.minimum(watch.best, estimate), jnp.where(still, watch.idle + 1, 0)
    return Watch(watch.epochs + 1, objective, estimate, best, idle, History(*history))


def _with_gap(watch: Watch, gap: Array) -> Watch:
    last = jnp.arange(len(watch.history.gap)) == watch.epochs - 1
    return watch._replace(
        history=watch.history._replace(gap=jnp.where(last, gap, watch.history.gap))
    )


def _status(objective: Array, gap: Array, tol: Any, stalled: Any, spent: Any) -> Array:
    cases = [~jnp.isfinite(objective) | jnp.isnan(gap), gap <= tol, stalled, spent]
    outcomes = [Status.DIVERGED, Status.CONVERGED, Status.STALLED, Status.MAX_EPOCHS]
    return jnp.select(cases, [np.int32(outcome) for outcome in outcomes], np.int32(RUNNING))


def _solution(
    problem: Problem,
    method: Method[Any],
    point: Point,
    objective: Array,
    state: State,
    watch: Watch,
    gap: Array,
    status: Array,
) -> Solution:
    d = problem.loss.dim
    return Solution(
        x=point.x[:d],
        intercept=point.x[d:].sum(),
        y=point.y,
        dual=point.dual,
        objective=objective,
        gap=gap,
        status=status,
        epochs=watch.epochs,
        passes=state.passes,
        history=watch.history,
        state=method.save(state),
    )


@functools.partial(jax.jit, static_argnames=("max_epochs", "progress"))
@full_precision
def until_converged(
    problem: Problem,
    method: Method[Any],
    tol: Array,
    key: Array,
    saved: Mapping[str, Array],
    max_epochs: int,
    progress: bool,
) -> Solution:
    fixed, method, tol, saved = stop_gradient((problem, method, tol, saved))
    dtype, bar = fixed.loss.dtype, Bar(progress, max_epochs)
    state = begin(method, fixed, key, saved)
    first = method.report(fixed, state)
    judge = judge_for(fixed, plan_for(fixed, method.metric_limit), first)
    first_threshold = tol / certificate.stride(fixed, judge.plan)

    def epoch(search: Search) -> Search:
        state = advance(method, fixed, search.state)
        return search._replace(state=state, watch=_observe(judge, method, state, search.watch, bar))

    def untested(search: Search) -> Array:
        watch = search.watch
        finite = jnp.isfinite(watch.objective) | (watch.epochs == 0)
        going = (search.status == RUNNING) & (watch.epochs < max_epochs) & (watch.idle < PATIENCE)
        threshold = jnp.where(watch.epochs < search.lapse, search.threshold, first_threshold)
        return going & finite & (watch.estimate >= threshold)

    # With the test in an outer loop, lanes under `vmap` take it together and not at every epoch.
    def test(search: Search) -> Search:
        state, watch, threshold, _, last_gap, _ = lax.while_loop(untested, epoch, search)
        report = method.report(fixed, state)
        objective = judge.estimate(report, state.diagonal).objective
        gap = judge.gap(report, state.diagonal, tol)
        gap = jnp.where(jnp.isnan(watch.estimate), jnp.nan, gap)
        stalled = (watch.idle >= PATIENCE) & (gap > last_gap / 2)
        status = _status(objective, gap, tol, stalled, watch.epochs >= max_epochs)
        lower = watch.estimate * jnp.clip(divide(tol, 2 * gap), *RETRY_RANGE)
        threshold = jnp.where(watch.epochs > 0, jnp.minimum(lower, threshold), threshold)
        watch = watch._replace(objective=objective, estimate=threshold, idle=0 * watch.idle)
        lapse = watch.epochs + jnp.maximum(watch.epochs // 2, LEAST_WAIT)
        return Search(state, _with_gap(watch, gap), threshold, lapse, gap, status)

    watch = _first_watch(max_epochs, dtype)
    if "dual" in saved:  # a warm start may need no epoch at all
        watch = watch._replace(estimate=judge.estimate(first, state.diagonal).gap)
    running = jnp.asarray(RUNNING, np.int32)
    search = Search(state, watch, first_threshold, watch.epochs, watch.best, running)
    search = lax.while_loop(lambda search: search.status == RUNNING, test, search)
    bar.close(search.gap)

    close = search.gap <= jnp.maximum(tol, default_tol(dtype))
    solved = close & (search.status != Status.DIVERGED)
    found = method.output(search.state), search.watch.objective
    point, objective = with_derivatives(judge.plan, problem, *found, solved)
    ending = search.state, search.watch, search.gap, search.status
    return _solution(problem, method, point, objective, *ending)


@functools.partial(jax.jit, static_argnames=("epochs", "progress"))
@full_precision
def for_epochs(
    problem: Problem,
    method: Method[Any],
    key: Array,
    saved: Mapping[str, Array],
    epochs: int,
    progress: bool,
) -> Solution:
    fixed, fixed_method = stop_gradient((problem, method))
    dtype, bar = fixed.loss.dtype, Bar(progress, epochs)
    state = begin(method, problem, key, saved)
    first = fixed_method.report(fixed, stop_gradient(state))
    judge = judge_for(fixed, plan_for(fixed, method.metric_limit), first)

    # Reverse mode stores each epoch's state, and computes its inner steps again.
    checkpointed = jax.checkpoint(lambda state: advance(method, problem, state), prevent_cse=False)

    def epoch(_: Any, carry: tuple[State, Watch]) -> tuple[State, Watch]:
        state = checkpointed(carry[0])
        return state, _observe(judge, fixed_method, stop_gradient(state), carry[1], bar)

    watch = _first_watch(epochs, dtype)
    if epochs:
        state, watch = lax.fori_loop(0, epochs, epoch, (state, watch))

    point, last, tol = method.output(state), stop_gradient(state), default_tol(dtype)
    gap = judge.gap(fixed_method.report(fixed, last), last.diagonal, jnp.asarray(tol, dtype))
    objective = problem.loss.value_at(point.x, problem.loss.predict(point.x))
    objective = objective + problem.penalty_value(problem.padded_A.matvec(point.x), point.y)
    bar.close(gap)
    status = _status(objective, gap, tol, False, True)
    return _solution(problem, method, point, objective, state, _with_gap(watch, gap), gap, status)

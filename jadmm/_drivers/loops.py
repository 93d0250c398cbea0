"""The two loops over epochs: until the gap is small, and a fixed number of times."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.lax import stop_gradient

from .._linalg import divide, epsilon
from .._problem import Point, Problem
from .._solution import History, SavedState, Solution, Status
from ..methods._base import Method, Pool, State, advance, begin, value_rounding
from .implicit import with_derivatives
from .progress import Bar
from .stopping import Test, certificate, default_tol, settings, test_for

RUNNING = -1
# A history has at most this many epochs. Its last entry then stands for all the later ones.
LONGEST_HISTORY = 100_000


class Forms(NamedTuple):
    """A problem as the method takes it, and as the stopping test does."""

    prepared: Problem
    test: Test


def forms_of(problem: Problem, method: Method[Any]) -> Forms:
    prepared = method.prepare(problem)
    fixed = stop_gradient(prepared)
    return Forms(prepared, test_for(fixed if method.centres else fixed.centred()))


class Watch(NamedTuple):
    """What the loop knows about its progress."""

    epochs: Array
    objective: Array
    estimate: Array
    violation: Array
    best: Array  # the lowest estimate so far
    idle: Array  # epochs for which nothing has changed but rounding
    history: Array  # (epochs, 3)


class Search(NamedTuple):
    state: State
    watch: Watch
    threshold: Array  # the estimate below which the gap is tested
    lapse: Array  # the epoch from which the first threshold holds again
    gap: Array
    status: Array


def _first_watch(length: int, dtype: Any) -> Watch:
    zero, inf = jnp.zeros((), np.int32), jnp.full((), jnp.inf, dtype)
    return Watch(
        zero, inf, inf, inf, inf, zero, jnp.zeros((min(length, LONGEST_HISTORY), 3), dtype)
    )


def _observe(test: Test, method: Method[Any], state: State, watch: Watch, bar: Bar) -> Watch:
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
    return Watch(watch.epochs + 1, objective, estimate, violation, best, idle, history)


def _status(objective: Array, gap: Array, tol: Any, stalled: Any, spent: Any) -> Array:
    status = jnp.where(spent, np.int32(Status.MAX_EPOCHS), np.int32(RUNNING))
    status = jnp.where(
        gap <= tol, np.int32(Status.CONVERGED), jnp.where(stalled, np.int32(Status.STALLED), status)
    )
    return jnp.where(~jnp.isfinite(objective) | jnp.isnan(gap), np.int32(Status.DIVERGED), status)


def _solution(
    problem: Problem,
    method: Method[Any],
    point: Point,
    state: State,
    watch: Watch,
    gap: Array,
    status: Array,
) -> Solution:
    """The last entry of the history gets the tested values, and those past it NaN."""
    length = len(watch.history)
    ahead = jnp.arange(length, dtype=np.int32) - jnp.minimum(watch.epochs, length) + 1
    padding = np.inf if jax.debug_nans.value else np.nan
    last = stop_gradient((watch.objective, gap, state.passes))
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
        passes=state.passes,
        history=History(*history),
        state=SavedState(method.save(state)),
    )


def until_converged(
    problem: Problem,
    forms: Forms,
    method: Method[Any],
    tol: Array,
    key: Array,
    saved: Mapping[str, Array],
    max_epochs: int,
    bar: Bar,
    lanes: tuple[str, ...] = (),
) -> Solution:
    """`solve`. The `lanes` are named axes of enclosing `vmap`s, along which work may be shared."""
    (fixed, test), method, tol, saved = stop_gradient((forms, method, tol, saved))
    dtype, state = fixed.loss.dtype, begin(method, fixed, key, saved)
    first_threshold = tol / certificate.stride(fixed)

    def untested(search: Search) -> Array:
        watch = search.watch
        finite = jnp.isfinite(watch.objective) | (watch.epochs == 0)
        going = (
            (search.status == RUNNING)
            & (watch.epochs < max_epochs)
            & (watch.idle < settings.PATIENCE)
        )
        threshold = jnp.where(watch.epochs < search.lapse, search.threshold, first_threshold)
        # Now and then the test is made whatever the estimate, which rounding can hold up.
        going = going & (watch.epochs < 2 * jnp.maximum(search.lapse, 2 * settings.PATIENCE))
        return going & finite & (watch.estimate >= threshold)

    def epoch(search: Search) -> Search:
        own = method.pooled(Pool(untested(search), lanes)) if lanes else method
        state = advance(own, fixed, search.state)
        return search._replace(state=state, watch=_observe(test, method, state, search.watch, bar))

    # With the test in an outer loop, lanes under `vmap` take it together and not at every epoch.
    def tested(search: Search) -> Search:
        state, watch, threshold, _, last_gap, _ = lax.while_loop(untested, epoch, search)
        state = method.refresh(fixed, state)
        objective, gap, limited = test.verdict(
            method.report(test.problem, state), watch.violation, tol
        )
        gap = jnp.where(jnp.isnan(watch.estimate), watch.estimate, gap)
        stalled = ((watch.idle >= settings.PATIENCE) | limited) & (gap > last_gap / 2)
        status = _status(objective, gap, tol, stalled, watch.epochs >= max_epochs)
        # The estimate must now fall about as far as the gap has to. It may never do so, so that
        # demand lapses once the epochs have grown by half.
        lower = watch.estimate * jnp.clip(divide(tol, 2 * gap), 1e-3, 0.5)
        threshold = jnp.where(watch.epochs > 0, jnp.minimum(lower, threshold), threshold)
        lapse = watch.epochs + jnp.maximum(watch.epochs, settings.PATIENCE) // 2
        watch = watch._replace(objective=objective, estimate=jnp.inf + 0 * tol, idle=0 * watch.idle)
        return Search(state, watch, threshold, lapse, gap, status)

    watch = _first_watch(max_epochs, dtype)
    if "dual" in saved:  # a warm start may need no epoch at all
        _, estimate, violation = test.estimate(method.report(test.problem, state))
        watch = watch._replace(estimate=estimate, violation=violation)
    running = jnp.asarray(RUNNING, np.int32)
    search = Search(state, watch, first_threshold, watch.epochs, watch.best, running)
    state, watch, _, _, gap, status = lax.while_loop(lambda s: s.status == RUNNING, tested, search)
    bar.close(gap)

    solved = (gap <= jnp.maximum(tol, default_tol(dtype))) & (status != Status.DIVERGED.value)
    found = Point(*method.output(state)), watch.objective
    report = method.report(test.problem, state)
    point, objective = with_derivatives(problem, *found, report.metric, report.smoothing, solved)
    return _solution(
        problem, method, point, state, watch._replace(objective=objective), gap, status
    )


def for_epochs(
    problem: Problem,
    forms: Forms,
    method: Method[Any],
    key: Array,
    saved: Mapping[str, Array],
    epochs: int,
    check: bool,
    bar: Bar,
) -> Solution:
    """`run`."""
    (prepared, test), fixed_method = forms, stop_gradient(method)
    dtype, state = problem.loss.dtype, begin(method, prepared, key, saved)

    # Reverse mode stores each epoch's state, and computes its inner steps again.
    checkpointed = jax.checkpoint(lambda state: advance(method, prepared, state), prevent_cse=False)

    def epoch(_: Any, carry: tuple[State, Watch]) -> tuple[State, Watch]:
        state = checkpointed(carry[0])
        return state, _observe(test, fixed_method, stop_gradient(state), carry[1], bar)

    watch = _first_watch(epochs, dtype)
    if epochs:
        state, watch = lax.fori_loop(0, epochs, epoch, (state, watch))

    point, gap, tol = Point(*method.output(state)), watch.estimate, jnp.asarray(-1, dtype)
    if check:
        last, tol = (
            fixed_method.refresh(test.problem, stop_gradient(state)),
            jnp.asarray(default_tol(dtype), dtype),
        )
        report = fixed_method.report(test.problem, last)
        if not epochs:  # no epoch has built a metric, or measured the violation
            report = report._replace(metric=None)
            watch = watch._replace(violation=test.estimate(report).infeasibility)
        gap = test.verdict(report, watch.violation, tol).gap
    loss = prepared.loss
    x = loss.from_user(point.x)
    objective = loss.value_at(x, loss.predict(x))
    objective = objective + problem.penalty_value(problem.padded_A.matvec(x), point.y)
    bar.close(gap)
    status = _status(objective, gap, tol, False, True)
    return _solution(
        problem, method, point, state, watch._replace(objective=objective), gap, status
    )

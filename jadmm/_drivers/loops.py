"""The two loops over epochs: until the gap is small, and a fixed number of times."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.lax import stop_gradient

from .._linalg import divide
from .._problem import Point, Problem
from .._solution import Solution, Status
from ..methods._base import Method, Pool, Report, State, advance, begin
from .implicit import with_derivatives
from .progress import Bar
from .stopping import Test, certificate, default_tol, settings, test_for
from .watch import RUNNING, Watch, first_watch, observe, solution_of, status_of


class Forms(NamedTuple):
    """A problem as the method takes it, and as the stopping test does."""

    prepared: Problem
    test: Test


def forms_of(problem: Problem, method: Method[Any]) -> Forms:
    prepared = method.prepare(problem)
    fixed = stop_gradient(prepared)
    return Forms(prepared, test_for(fixed if method.centres else fixed.centred()))


class Search(NamedTuple):
    state: State
    watch: Watch
    threshold: Array  # the estimate below which the gap is tested
    lapse: Array  # the epoch from which the first threshold holds again
    gap: Array
    status: Array


class Ending(NamedTuple):
    saved: dict[str, Array]
    passes: Array
    watch: Watch
    gap: Array
    status: Array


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
    forms, method, tol, saved = stop_gradient((forms, method, tol, saved))
    search = functools.partial(_search, forms, tol, key, max_epochs, bar, lanes)
    zero, watch = jnp.zeros_like(tol), first_watch(max_epochs, tol.dtype)
    end = Ending(dict(saved), zero, watch, watch.best, jnp.asarray(RUNNING, np.int32))
    if (shortcut := method.shortcut(forms.prepared)) is None:
        end, report = search(method, end)
        metric, smoothing = report.metric, report.smoothing
    else:
        end, metric, smoothing = search(shortcut, end)[0], None, None
        over = (end.status == Status.CONVERGED.value) | (end.watch.epochs >= max_epochs)
        # Under `vmap` both branches run, and a lane that is over takes no epoch for its status.
        fresh = end._replace(status=jnp.where(over, end.status, RUNNING))
        end = lax.cond(over, lambda: end, lambda: search(method, fresh)[0])
    bar.close(end.gap)

    close = end.gap <= jnp.maximum(tol, default_tol(tol.dtype))
    found = Point(*(end.saved[name] for name in Point._fields)), end.watch.objective
    solved = close & (end.status != Status.DIVERGED.value)
    point, objective = with_derivatives(problem, *found, metric, smoothing, solved)
    return solution_of(problem, point, *end._replace(watch=end.watch._replace(objective=objective)))


def _search(
    forms: Forms,
    tol: Array,
    key: Array,
    max_epochs: int,
    bar: Bar,
    lanes: tuple[str, ...],
    method: Method[Any],
    start: Ending,
) -> tuple[Ending, Report]:
    """Takes epochs while the estimate is high, tests the gap, and goes on until that decides."""
    fixed, test = forms
    state = begin(method, fixed, key, start.saved)
    state = state.replace(passes=state.passes + start.passes)
    first_threshold, unknown = tol / certificate.stride(fixed), jnp.full_like(tol, jnp.inf)

    def given_up(search: Search) -> Array:
        return jnp.asarray(method.gives_up(fixed, search.state, search.watch.epochs))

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
        return going & finite & ~given_up(search) & (watch.estimate >= threshold)

    def epoch(search: Search) -> Search:
        own = method.pooled(Pool(untested(search), lanes)) if lanes else method
        state = advance(own, fixed, search.state)
        return search._replace(state=state, watch=observe(test, method, state, search.watch, bar))

    # With the test in an outer loop, lanes under `vmap` take it together and not at every epoch.
    def tested(search: Search) -> Search:
        search = lax.while_loop(untested, epoch, search)
        state, watch, threshold, _, last_gap, _ = search
        state = method.refresh(fixed, state)
        aim = jnp.where(
            given_up(search) & (watch.estimate >= first_threshold), 1, tol
        )  # hopeless, so brief
        report = method.report(test.problem, state)
        pool = Pool(search.status == RUNNING, lanes) if lanes else None
        objective, gap, limited = test.verdict(report, watch.violation, aim, pool)
        gap = jnp.where(jnp.isnan(watch.estimate), watch.estimate, gap)
        stalled = ((watch.idle >= settings.PATIENCE) | limited) & (gap > last_gap / 2)
        status = status_of(
            objective, gap, tol, stalled | given_up(search), watch.epochs >= max_epochs
        )
        # The estimate must now fall about as far as the gap has to. It may never do so, so that
        # demand lapses once the epochs have grown by half.
        lower = watch.estimate * jnp.clip(divide(tol, 2 * gap), 1e-3, 0.5)
        threshold = jnp.where(watch.epochs > 0, jnp.minimum(lower, threshold), threshold)
        lapse = watch.epochs + jnp.maximum(watch.epochs, settings.PATIENCE) // 2
        watch = watch._replace(
            objective=objective, estimate=unknown, idle=jnp.zeros_like(watch.idle)
        )
        return Search(state, watch, threshold, lapse, gap, status)

    watch = start.watch._replace(estimate=unknown)
    if "dual" in start.saved:  # a warm start may need no epoch at all
        _, estimate, violation = test.estimate(method.report(test.problem, state))
        watch = watch._replace(estimate=estimate, violation=violation)
    search = Search(state, watch, first_threshold, watch.epochs, unknown, start.status)
    state, watch, _, _, gap, status = lax.while_loop(lambda s: s.status == RUNNING, tested, search)
    ending = Ending(method.save(state), state.passes, watch, gap, status)
    return ending, method.report(test.problem, state)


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
        return state, observe(test, fixed_method, stop_gradient(state), carry[1], bar)

    watch = first_watch(epochs, dtype)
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
    status = status_of(objective, gap, tol, False, True)
    watch = watch._replace(objective=objective)
    return solution_of(problem, point, method.save(state), state.passes, watch, gap, status)

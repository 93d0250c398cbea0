"""A whole job as one JAX program, which any transformation can take.

The loops over blocks and over epochs are JAX's here. `stepping` runs the same loops from Python.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from .._base import control
from .._base.pytree import choose
from .._kkt import blank
from .._problem import Point, Problem
from .._solution import Solution, Status
from ..methods._base import Given, Method, begin
from ..methods.default.either import Either
from .compiling import driver
from .fixed_epochs import FixedEpochs
from .forms import Forms, cold_start, forms_of, with_placeholders, without_worse_start
from .implicit import Linearisation, differentiable
from .job import Job
from .lanes import in_rows, with_shared_data
from .log import (
    LONGEST_HISTORY,
    RUNNING,
    Answer,
    Earlier,
    Settings,
    first_log,
    is_final,
    solution_of,
)
from .progress import Bar
from .search import Search
from .sharing import can_share, head_start

Stages = tuple[Method[Any], ...]
Saved = Mapping[str, Array]

# The head start counts as one epoch, but may take as many steps as this many.
HEAD_START_EPOCHS = 16


def in_one_program(job: Job, is_transformed: bool) -> Solution:
    """The job's solution. If it `is_transformed`, there may be a `vmap` around it."""
    solves, rest = math.prod(job.lanes.shape), job.replace(problem=None)
    return _solve(job.problem, rest, job.stages(), solves=solves, is_transformed=is_transformed)


@driver("is_transformed")
def _solve(problem: Problem, job: Job, stages: Stages, is_transformed: bool) -> Solution:
    job, (epochs, _, polish, progress, block) = job.replace(problem=problem), job.options
    settings = Settings(epochs, min(epochs, LONGEST_HISTORY), polish, Bar(), block.pooled_axes)
    if job.lanes.shape:
        return _all_lanes(job, stages, settings)
    settings = settings._replace(bar=Bar(progress, epochs), batched=is_transformed)
    found = _one_lane(job, problem, forms_of(problem, stages[-1]), stages, job.init, settings)
    settings.bar.close(found.gap)
    return found


def _one_lane(
    job: Job, problem: Problem, forms: Forms, stages: Stages, saved: Saved, settings: Settings
) -> Solution:
    """Takes the stages in turn from the `saved` start, and attaches the derivative."""
    if job.options.check is not None:
        return FixedEpochs(forms, stages[0], job.options.check, settings).run(job.key, saved)
    forms, stages, tol, saved = stop_gradient((forms, stages, job.tol, saved))
    key, known = job.key, Linearisation(None, None, None)
    if job.init:
        saved = without_worse_start(
            forms.prepared, saved, cold_start(stages[0], forms.prepared, key)
        )

    if stages[1:]:
        found, known = _in_two_stages(forms, stages, tol, key, saved, settings)
        return differentiable(problem, found, known, tol, settings.batched)

    def after(earlier: Callable[[], Solution], search: Search) -> Solution:
        # A lane that is over takes no epoch, and if all are, nothing runs.
        def go_on() -> Solution:
            before = earlier()
            found = search.run(key, dict(before.state), Earlier.of(before, settings.max_epochs))[0]
            return choose(over, before, found)

        over = is_final(earlier(), settings.max_epochs)
        return control.cond(control.any_lane(~over), go_on, earlier)

    search = Search(forms, stages[0], tol, settings)
    able = settings.batched and settings.max_epochs >= HEAD_START_EPOCHS
    if not (able and stages[0].takes_head_start and can_share(problem)):
        found, known = search.run(key, saved)
    elif settings.polish:
        first = _head_start(stop_gradient(problem), search, key, saved)()
        found, known = search.run(key, dict(first.state), Earlier.of(first, settings.max_epochs))
    else:
        found = after(_head_start(stop_gradient(problem), search, key, saved), search)
    return differentiable(problem, found, known, tol, settings.batched)


def _in_two_stages(
    forms: Forms, stages: Stages, tol: Array, key: Array, saved: Saved, settings: Settings
) -> tuple[Solution, Linearisation]:
    """A loop of one search, which takes the shortcut and then, if any lane needs it, the last."""

    @jax.jit(inline=True)  # the loop needs the result's shape first, and this traces it once
    def run(forms: Forms, method: Either, tol: Array, *start: Any) -> Any:
        return Search(forms, method, tol, settings).run(*start)

    def stage(is_first: Array, state: Saved, earlier: Earlier) -> Any:
        given = Given(*(flag | ~is_first for flag in given_at_first))
        return run(forms, Either((stages[0], stages[1]), is_first), tol, key, state, earlier, given)

    def step(carry: Any) -> Any:
        count, (before, _) = carry
        earlier = choose(count == 0, nothing, Earlier.of(before, settings.max_epochs))
        new = stage(count == 0, choose(count == 0, first, dict(before.state)), earlier)
        return count + 1, choose(earlier.status == RUNNING, new, carry[1])

    def unfinished(carry: Any) -> Array:
        count, (before, _) = carry
        needed = control.any_lane(~is_final(before, settings.max_epochs))
        return (count == 0) | ((count == 1) & needed)

    first, given_at_first = with_placeholders(
        blank(cold_start, stages[0], forms.prepared, key), saved
    )
    log = first_log(settings.history, tol.dtype)
    nothing = Earlier(log.epochs, 0 * tol, jnp.asarray(RUNNING, np.int32), log.history)
    start = np.int32(0), blank(stage, jnp.asarray(True), first, nothing)
    return control.while_loop(unfinished, step, start)[1]  # type: ignore[no-any-return]


def _head_start(
    problem: Problem, search: Search, key: Array, saved: Saved
) -> Callable[[], Solution]:
    """The steps that lanes with the same X and A take together, as a solution to go on from.

    The result is a function, because the solution's large history is made only where it is used.
    """
    method, tol, settings = search.method, search.tol, search.settings
    state = method.save(begin(method, search.prepared, key, saved))
    start = Point(*(state[name] for name in Point._fields))
    head = head_start(problem, start, tol, proves=not settings.polish)  # else the search does
    status = jnp.where(head.gap <= tol, np.int32(Status.CONVERGED), np.int32(Status.MAX_EPOCHS))

    def solution() -> Solution:
        log = first_log(settings.history, tol.dtype)
        log = log._replace(epochs=(head.passes > 0).astype(np.int32))
        answer = Answer(head.point, head.objective, head.gap, jnp.asarray(False))
        return solution_of(problem, answer, status, log, head.passes, state | head.point._asdict())

    return solution


def _all_lanes(job: Job, stages: Stages, settings: Settings) -> Solution:
    lanes, block, method = job.lanes, job.options.block, stages[-1]
    (F, S, T), order = lanes.counts, jnp.asarray(lanes.order())
    groups, strengths = in_rows(F * T, block.groups), in_rows(S, block.strengths)
    bar, solving = Bar(job.options.progress, F * S * T, "lane"), job.options.check is None
    shared = with_shared_data(job.problem, lanes.mean_weights(), stages, solving, bool(block.shape))

    def solve_group(group: Array) -> Solution:
        own = lanes.group(shared, group)
        forms = forms_of(own, method)

        def solve_lane(start: Saved, position: Array) -> Solution:
            def of_lane(values: Array) -> Array:
                flat = values.reshape(F * S * T, *values.shape[len(lanes.shape) :])
                return flat[lanes.number(group, order[position])]

            start = jax.tree.map(of_lane, dict(job.init)) if job.has_own_starts else start
            lane = lanes.at_strength(own, order[position])
            return _one_lane(job, lane, forms.with_penalty(lane.penalty), stages, start, settings)

        def solve_block(start: Saved, positions: Array) -> tuple[Saved, Solution]:
            found = _together(lambda position: solve_lane(start, position), positions, "strengths")
            bar.finish(group * S + positions, found.gap)
            return _next_start(start, found) if job.is_chained else start, found

        start = {} if job.has_own_starts else job.init
        if job.is_chained:
            first = lanes.at_strength(forms.prepared, order[0])
            start = method.warm_start(cold_start(stages[0], first, job.key))
        return _in_turn(solve_block, start, strengths)

    found = _in_turn(lambda _, ids: (None, _together(solve_group, ids, "groups")), None, groups)

    def arranged(leaf: Array) -> Array:
        tail = leaf.shape[4:]
        leaf = leaf.reshape(groups.size, strengths.size, *tail)[: F * T, jnp.argsort(order)]
        return jnp.swapaxes(leaf.reshape(F, T, S, *tail), 1, 2).reshape(lanes.shape + tail)

    return jax.tree.map(arranged, found)


def _together(function: Callable[[Array], Any], numbers: Any, axis: str) -> Any:
    """`vmap` over the numbers, or a plain call for one."""
    if len(numbers) == 1:
        return jax.tree.map(lambda leaf: leaf[None], function(numbers[0]))
    return jax.vmap(function, axis_name=axis)(numbers)


def _in_turn(step: Callable[[Any, Array], tuple[Any, Any]], start: Any, rows: np.ndarray) -> Any:
    """The outputs of `lax.scan`, with no loop for one row."""
    if len(rows) == 1:
        return jax.tree.map(lambda leaf: leaf[None], step(start, jnp.asarray(rows[0]))[1])
    return control.scan(step, start, jnp.asarray(rows))[1]


def _next_start(start: Saved, found: Solution) -> Saved:
    """The state of the block's weakest lane that converged, or else the block's own start."""
    last = len(found.status) - 1 - jnp.argmax(found.converged[::-1])
    state = stop_gradient({name: found.state[name][last] for name in start})
    return choose(found.converged[last], state, dict(start))

"""`solve` and `run` on a prepared problem: until the gap is small, and a fixed number of epochs."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from .._base import control
from .._base.pytree import choose
from .._problem import Point, Problem
from .._solution import Solution
from .._verify.certificate import default_tol
from ..methods._base import Method, State, advance, begin
from .forms import Forms, Stages, completed
from .head_start import after_head_start, wants_head_start
from .implicit import Linearisation, differentiable
from .log import Answer, Log, first_log, observe, solution_of, status_of
from .progress import Bar
from .search import Search, Settings, is_final


def until_converged(
    problem: Problem,
    forms: Forms,
    stages: Stages,
    tol: Array,
    key: Array,
    saved: Mapping[str, Array],
    earlier: Solution | None,
    settings: Settings,
) -> Solution:
    """Takes the stages in turn, from a `saved` start or after an `earlier` stage's solution."""
    forms, stages, tol, saved, earlier = stop_gradient((forms, stages, tol, saved, earlier))

    def after(earlier: Callable[[], Solution], method: Method[Any]) -> Solution:
        # A lane that is over takes no epoch, and if all are, nothing runs.
        def go_on() -> Solution:
            before = earlier()
            found = Search(forms, method, tol, settings).run(key, dict(before.state), before)[0]
            return choose(over, before, found)

        over = is_final(earlier(), settings.max_epochs)
        return control.cond(control.any_lane(~over), go_on, earlier)

    def given(solution: Solution) -> Callable[[], Solution]:
        return lambda: solution

    known = Linearisation(None, None, None)
    if earlier is None:
        method, stages = stages[0], stages[1:]
        search = Search(forms, method, tol, settings)
        if not wants_head_start(problem, method, settings):
            earlier, known = search.run(key, saved, None)
        elif settings.polish:
            first = after_head_start(stop_gradient(problem), search, key, saved)()
            earlier, known = search.run(key, dict(first.state), first)
        else:
            earlier = after(after_head_start(stop_gradient(problem), search, key, saved), method)
    # Outside a transformation a later stage is compiled only if it is needed; see `staging`.
    for method in stages:
        earlier, known = after(given(earlier), method), Linearisation(None, None, None)
    settings.bar.close(earlier.gap)
    return differentiable(problem, earlier, known, tol, settings.batched)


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
    (prepared, test), fixed_method = forms, stop_gradient(method)
    dtype, state = problem.loss.dtype, begin(method, prepared, key, saved)

    # Reverse mode stores each epoch's state, and computes its inner steps again.
    checkpointed = jax.checkpoint(lambda state: advance(method, prepared, state), prevent_cse=False)

    def epoch(_: Any, carry: tuple[State, Log]) -> tuple[State, Log]:
        state = checkpointed(carry[0])
        return state, observe(test, fixed_method, stop_gradient(state), carry[1], bar)

    log = first_log(epochs, dtype)
    if epochs:
        state, log = control.fori_loop(0, epochs, epoch, (state, log))

    point, gap, tol = Point(*method.output(state)), log.estimate, jnp.asarray(-1, dtype)
    if check:
        tol, last = jnp.asarray(default_tol(dtype), dtype), stop_gradient(state)
        report = fixed_method.report(test.problem, fixed_method.refresh(test.problem, last))
        if not epochs:  # no epoch has built a Hessian
            report = report._replace(metric=None)
        gap = test.verdict(completed(test.problem, report, tol), tol).gap
    loss = prepared.loss
    x = loss.from_user(point.x)
    objective = loss.value_at(x, loss.predict(x))
    objective = objective + problem.penalty_value(problem.padded_A.matvec(x), point.y)
    bar.close(gap)
    answer = Answer(point, objective, gap, jnp.asarray(False))
    status = status_of(objective, gap, tol, False, True)
    return solution_of(problem, answer, status, log, state.passes, method.save(state))

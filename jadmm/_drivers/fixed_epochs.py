"""The loop of `run`: an exact number of epochs, which can be differentiated as they stand."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from .._base import control
from .._base.pytree import full_precision
from .._problem import Point, Problem
from .._solution import Solution
from .._verify.certificate import default_tol
from ..methods._base import Given, Method, State, advance, begin
from .forms import Forms, completed, saved_state
from .log import Answer, Earlier, Log, Settings, first_log, observe, solution_of, status_of
from .tangents import partial_jvp


class Progress(NamedTuple):
    state: State
    log: Log


class FixedEpochs:
    """One method on one problem, with the steps of `search.Search`. It has no tests to carry."""

    def __init__(self, forms: Forms, method: Method[Any], check: bool, settings: Settings) -> None:
        (self.prepared, self.test), self.method = forms, method
        self.check, self.settings = check, settings

    def run(self, key: Array, saved: Mapping[str, Array]) -> Solution:
        """All the steps as one program, in which the history's objectives have derivatives."""
        progress, _ = self.start(key, saved)
        if not (epochs := self.settings.max_epochs):
            return self.solution(progress, None, has_hessian=False)

        def epoch(progress: Progress, _: None) -> tuple[Progress, Array]:
            new = self.epoch(progress, None)
            point = Point(*self.method.output(new.state))
            return new, _as_objective(new.log.objective, (self.prepared, point))

        # As the outputs of a scan, objectives that nothing reads add no work to a gradient.
        progress, objectives = control.scan(epoch, progress, length=epochs)
        found = self.solution(progress, None)
        earlier = objectives[: self.settings.history - 1]
        history = found.history._replace(objective=jnp.append(earlier, found.objective))
        return found.replace(history=history)

    def start(
        self,
        key: Array,
        saved: Mapping[str, Array],
        earlier: Earlier | None = None,
        given: Given | None = None,
    ) -> tuple[Progress, None]:
        log = first_log(self.settings.history, self.prepared.loss.dtype)
        return Progress(begin(self.method, self.prepared, key, saved, given), log), None

    def needs_epoch(self, progress: Progress, tests: None) -> Array:
        return progress.log.epochs < self.settings.max_epochs

    def epoch(self, progress: Progress, tests: None) -> Progress:
        # Reverse mode stores each epoch's state, and computes its inner steps again.
        step = jax.checkpoint(lambda s: advance(self.method, self.prepared, s), prevent_cse=False)
        state = step(progress.state)
        fixed = stop_gradient((self.method, state))
        return Progress(state, observe(self.test, *fixed, progress.log, self.settings.bar))

    def judge(self, progress: Progress, tests: None, stop: Any = False) -> tuple[Progress, None]:
        return progress, None

    def solution(self, progress: Progress, tests: None, has_hessian: bool = True) -> Solution:
        (state, log), problem, dtype = progress, self.test.problem, self.prepared.loss.dtype
        point, gap, tol = Point(*self.method.output(state)), log.estimate, jnp.asarray(-1, dtype)
        if self.check:
            method, last = stop_gradient((self.method, state))
            tol = jnp.asarray(default_tol(dtype), dtype)
            report = method.report(problem, method.refresh(problem, last))
            report = report if has_hessian else report._replace(hessian=None)
            gap = self.test.verdict(completed(problem, report, tol), tol).gap
        objective = _objective(self.prepared, point)
        answer = Answer(point, objective, gap, jnp.asarray(False))
        status = status_of(objective, gap, tol, False, True)
        saved = saved_state(self.method, problem, state)
        return solution_of(problem, answer, status, log, state.passes, saved)


def _objective(problem: Problem, point: Point) -> Array:
    loss, x = problem.loss, problem.loss.from_user(point.x)
    penalty = problem.penalty_value(problem.padded_A.matvec(x), point.y)
    return loss.value_at(x, loss.predict(x)) + penalty


@jax.custom_jvp
def _as_objective(value: Array, at: tuple[Problem, Point]) -> Array:
    """The objective's known `value` at a point, with its derivative. Only that takes a pass."""
    return value


@functools.partial(_as_objective.defjvp, symbolic_zeros=True)
@full_precision
def _as_objective_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    objective = jax.checkpoint(lambda at: _objective(*at), prevent_cse=False)
    return _as_objective(*primals), partial_jvp(objective, primals[1], tangents[1])

"""A problem in the forms that the methods and the stopping test take, and reports on it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.lax import stop_gradient

from .._data import inputs
from .._kkt import from_all_rows
from .._linalg import epsilon, positive
from .._problem import Point, Problem
from .._verify.certificate import Test, default_tol, test_for
from .._verify.report import Report, report_at
from ..losses._kinked import Smoothing, is_kinked
from ..methods._base import Given, Method, State, begin
from ..methods.default.auto import form_for
from ..penalties import Penalty


class Forms(NamedTuple):
    """A problem as the method takes it, and as the stopping test does."""

    prepared: Problem
    test: Test

    def with_penalty(self, penalty: Penalty) -> "Forms":
        """The forms at another strength, which needs no new pass over X."""
        judged = self.test.problem.replace(penalty=stop_gradient(penalty))
        return Forms(self.prepared.replace(penalty=penalty), self.test._replace(problem=judged))


def forms_of(problem: Problem, method: Method[Any], differentiated: bool = True) -> Forms:
    prepared = method.prepare(problem)
    fixed = stop_gradient(prepared) if differentiated else prepared
    return Forms(prepared, test_for(fixed if method.centres else fixed.centred()))


def completed(problem: Problem, report: Report, tol: Any) -> Report:
    """The report with a Hessian and, under a kink, slopes for the rows, if the method has none."""
    loss, snapshot = problem.loss, report.snapshot
    if is_kinked(loss) and report.smoothing is None:
        report = report._replace(smoothing=Smoothing.guessed(loss, snapshot, tol))
    if report.hessian is not None:
        return report
    # Under a kink only its form counts, since each user renews it.
    curvature = loss.curvature(snapshot, 1.0 if is_kinked(loss) else epsilon(snapshot.x) ** 0.5)
    return report._replace(
        hessian=from_all_rows(curvature, epsilon(snapshot.x), form=form_for(problem))
    )


def report_of(problem: Problem, point: Point, smoothing: Smoothing | None, tol: Any) -> Report:
    """The whole report on a centred problem, for a point that comes without a method's state."""
    loss = problem.loss
    zero = lax.optimization_barrier(jnp.zeros(loss.size, loss.dtype))
    diagonal = positive(loss.curvature(loss.snapshot_at_zero(zero), 1.0).diagonal())
    report = completed(
        problem, report_at(problem, point, diagonal)._replace(smoothing=smoothing), tol
    )
    assert report.hessian is not None
    return report if is_kinked(loss) else report._replace(diagonal=report.hessian.diagonal)


def saved_state(method: Method[Any], problem: Problem, state: State) -> dict[str, Array]:
    """The method's named arrays. Under a kink they include slopes for the rows, as `solve`'s do."""
    saved, loss = method.save(state), problem.loss
    if not is_kinked(loss) or Smoothing.stored(saved, loss) is not None:
        return saved
    snapshot = loss.snapshot(loss.from_user(stop_gradient(saved["x"])))
    return saved | Smoothing.guessed(loss, snapshot, default_tol(loss.dtype)).saved()


def cold_start(method: Method[Any], problem: Problem, key: Array) -> dict[str, Array]:
    """The named arrays of the method's first state on a prepared problem."""
    method, problem = stop_gradient((method, problem))
    return method.save(begin(method, problem, key, {}))


def with_placeholders(
    blank: Mapping[str, Any], saved: Mapping[str, Any]
) -> tuple[dict[str, Any], Given]:
    """What of `saved` fits a `blank` state, with the rest of that, and which parts are real."""
    xp = inputs.namespace(blank["x"])
    own = {
        name: values if values.dtype == zeros.dtype else xp.asarray(values, zeros.dtype)
        for name, zeros in blank.items()
        if (values := saved.get(name)) is not None and values.shape == zeros.shape
    }
    return {**blank, **own}, Given("x" in saved, "dual" in saved, len(own) == len(blank))


def without_worse_start(
    problem: Problem, saved: Mapping[str, Array], cold: dict[str, Array]
) -> dict[str, Array]:
    """The `saved` start, or the `cold` one where that is feasible and has the lower objective."""
    loss, penalty, y = problem.loss, problem.penalty, saved.get("y", cold["y"])

    def terms(start: Mapping[str, Array]) -> tuple[Array, Array]:
        """f, and h at A x - c."""
        x = loss.from_user(start["x"])
        h = (
            penalty.value(problem.shifted(problem.padded_A.matvec(x)))
            if problem.B is None
            else jnp.inf
        )
        return loss.value_at(x, loss.predict(x)), jnp.asarray(h, x.dtype)

    (f, h), to_beat = terms(saved), jnp.add(*terms(cold))
    if not (problem.is_composite and penalty.has_conjugate):  # x meets a constraint only nearly
        h = penalty.value(penalty.prox(y, jnp.asarray(epsilon(y) ** 2, y.dtype)))
    worse = ~((f + h <= to_beat) & jnp.isfinite(f))

    def chosen(name: str, value: Array) -> Array:
        fits = name in cold and value.shape == cold[name].shape
        return jnp.where(worse, cold[name], value.astype(cold[name].dtype)) if fits else value

    return {name: chosen(name, value) for name, value in saved.items()}

"""The head start of a solve: ADMM in the shared basis, with the usual proof."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base import control
from ..._base.pytree import choose
from ..._kkt.spectral import SpectralHessian
from ..._linalg import Map, divide, dot, epsilon
from ..._problem import Point, Problem
from ..._verify.certificate import test_for
from ..._verify.report import Report
from ...losses._base import Snapshot
from ...losses._curvature import RowCurvature
from ...losses._linear import LinearLoss
from .admm import MOST_ROUNDS, STEPS, Iterate, Model, Residuals, iterated
from .lanes import if_shared

# The proof is first tried when the estimate is this share of tol, and at most this many times.
FIRST_SHARE, TESTS = 0.5, 3


class HeadStart(NamedTuple):
    point: Point  # in the user's coordinates
    objective: Array
    gap: Array
    passes: Array  # zero if there was no head start, and then the point is the one that was given


def head_start(problem: Problem, start: Point, tol: Array, proves: bool) -> HeadStart:
    """What the lanes of an enclosing `vmap` reach together from the `start`.

    Unless it `proves` its points, their gap is infinite, and no certificate is compiled for them.
    """
    return if_shared(functools.partial(_together, proves), _none, problem, start, tol)


def _none(start: Point, tol: Array) -> HeadStart:
    return HeadStart(start, jnp.full_like(tol, jnp.inf), jnp.full_like(tol, jnp.inf), 0 * tol)


class _Attempt(NamedTuple):
    snapshot: Snapshot
    iterate: Iterate
    aim: Array
    objective: Array
    gap: Array
    tests: Array


def _together(
    proves: bool, problem: Problem, hessian: SpectralHessian, exact: bool, start: Point, tol: Array
) -> HeadStart:
    loss, test = problem.loss, test_for(problem)
    snapshot = loss.snapshot(loss.from_user(start.x))
    rows = loss.curvature(snapshot, 1.0)
    assert isinstance(rows, RowCurvature)
    curvature = loss.mean(rows.W.reshape(loss.n, -1).mean(axis=1))

    # Each attempt solves for the move from the last, which also refines away the basis's rounding.
    def attempt(old: _Attempt) -> _Attempt:
        model, value = _model(problem, hessian, exact, old.snapshot)

        def estimate(now: Iterate, residuals: Residuals) -> Array:
            Ax = residuals.Ax if problem.c is None else residuals.Ax + problem.c
            error = dot(residuals.dual, residuals.dual / hessian.eigenvalues(*now.multiples))
            size = jnp.abs(value(now.w) + problem.penalty.value(now.y))
            size = jnp.maximum(size, epsilon(size) ** 0.5 * test.zero_scale)
            return divide(error + problem.slack(Ax, now.y, now.u), size)

        first = old.iterate._replace(w=jnp.zeros_like(hessian.e), error=jnp.inf + 0 * tol)
        last = iterated(model, first, estimate, old.aim)
        new = loss.snapshot(old.snapshot.x + hessian.V @ last.w)
        if not proves:
            objective = new.value + problem.penalty.value(last.y)
            return old._replace(
                snapshot=new, iterate=last, objective=objective, tests=old.tests + 1
            )
        diagonal = last.multiples.hessian * hessian.diagonal
        report = Report(Point(new.x, last.y, last.u), new, last.error, diagonal, hessian)
        verdict = test.verdict(report, tol)
        aim = last.error * FIRST_SHARE * jnp.clip(tol / verdict.gap, epsilon(tol) ** 0.25, 1)
        return _Attempt(new, last, aim, verdict.objective, verdict.gap, old.tests + 1)

    def unfinished(now: _Attempt) -> Array:
        return (now.gap > tol) & (now.tests < TESTS) & (now.iterate.rounds < MOST_ROUNDS)

    model, none = _model(problem, hessian, exact, snapshot)[0], _none(start, tol)
    first = Iterate.first(model, start.y, start.dual, curvature)
    begun = _Attempt(
        snapshot, first, FIRST_SHARE * tol, none.gap, none.gap, jnp.zeros((), np.int32)
    )
    last = control.while_loop(unfinished, attempt, begun) if proves else attempt(begun)
    point = Point(loss.to_user(last.snapshot.x), last.iterate.y, last.iterate.u)
    passes = 1 + 2 * last.tests + (0 if exact else STEPS * last.iterate.rounds)
    found = HeadStart(point, last.objective, last.gap, passes.astype(tol.dtype))
    # Linearised steps have no line search. Where they went astray, the lane starts afresh.
    fell = last.snapshot.value <= snapshot.value + problem.penalty.value(start.y)
    return choose((last.gap <= tol) | (fell & jnp.isfinite(last.objective)), found, none)


def _model(
    problem: Problem, hessian: SpectralHessian, exact: bool, at: Snapshot
) -> tuple[Model, Map]:
    """The problem in the move V w from the snapshot, and f as a function of w."""
    loss, V, slope = problem.loss, hessian.V, at.gradient @ hessian.V
    assert isinstance(loss, LinearLoss)

    def gradient(w: Array) -> Array:
        if exact:
            return slope + hessian.e * w
        return loss.gradient_at(x := at.x + V @ w, loss.predict(x)) @ V

    def value(w: Array) -> Array:
        if exact:
            return at.value + dot(w, slope + hessian.e * w / 2)
        return loss.value_at(x := at.x + V @ w, loss.predict(x))

    def prox(v: Array, beta: Array) -> Array:
        return problem.penalty.prox_each(v, 1 / beta)

    offset = problem.shifted(problem.padded_A.matvec(at.x))
    return Model(hessian, exact, gradient, prox, offset), value

"""How far a point is from the optimum: a cheap estimate, and the test behind `CONVERGED`.

Everything here works on the centred problem. docs/converged.md states the rules.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg import divide, epsilon
from ..._problem import Problem
from ..._settings import ROUNDING_UNITS
from ...losses._kinked import Smoothing, is_kinked, kinked_loss
from ...methods._base import Pool, Report
from ...methods.auto import preconditioner
from . import certificate, rounding
from .residuals import infeasibility, residuals
from .rounding import default_tol

__all__ = ["Estimate", "Test", "certificate", "completed", "default_tol", "test_for"]


class Estimate(NamedTuple):
    objective: Array
    gap: Array  # it can be far too small, so it only says when the real test is worth its cost
    infeasibility: Array


class Verdict(NamedTuple):
    objective: Array
    gap: Array  # the larger of the relative error and the infeasibility; at least eps
    limited: Array  # whether the dtype cannot show tol here


class Test(NamedTuple):
    """The stopping test of one problem."""

    problem: Problem
    spread: Array  # the scale for an objective that goes to zero; see `rounding.spread`

    def estimate(self, report: Report) -> Estimate:
        problem, (x, y, dual), diagonal = self.problem, report.point, report.diagonal
        Ax = problem.padded_A.matvec(x)
        objective = report.snapshot.value + problem.penalty_value(Ax, y)
        size = jnp.maximum(jnp.abs(objective), epsilon(x) ** 0.5 * self.spread)
        error = report.decrement + problem.slack(Ax, y, dual)
        gap = divide(error, size, jnp.sign(error))
        if problem.is_composite and problem.penalty.has_conjugate:
            return Estimate(objective, gap, jnp.zeros_like(gap))
        # How far each coordinate would have to move to change f by its own size.
        reach = jnp.sqrt(jnp.maximum(self.spread, jnp.abs(objective)) / diagonal)
        reach = jnp.maximum(reach, jnp.abs(report.snapshot.gradient) / diagonal)
        violation = infeasibility(problem, report.point, reach)
        return Estimate(objective, jnp.maximum(gap, violation), violation)

    def verdict(
        self, report: Report, violation: Array, tol: Array, pool: Pool | None = None
    ) -> Verdict:
        problem, (x, y, _), eps = self.problem, report.point, epsilon(tol)
        report, f = completed(problem, report, tol), report.snapshot.value
        h = problem.penalty_value(problem.padded_A.matvec(x), y)
        size, f_charge = (
            jnp.abs(f + h),
            rounding.loss_charge(problem.loss, report.snapshot, report.diagonal),
        )
        charge = f_charge + rounding.penalty_charge(problem, report.point)
        zero = rounding.zero_levels(problem, report, self.spread)
        # An optimum of zero has no relative gap. It is reached once nothing but rounding is left.
        vanished = (jnp.abs(h) <= zero.h) & ((f_charge <= eps * self.spread) | (self.spread == 0))
        if certificate.applies(problem):
            error = certificate.bound(problem, report, tol * size / (1 + tol), pool)
            gap = divide(error + charge, jnp.maximum(size - error - charge, eps * size), 1)
            if (possible := problem.loss.can_vanish) is not False:
                vanished = vanished & possible & (f <= zero.f)
                gap = jnp.where(vanished & certificate.is_non_negative(problem), 0, gap)
        else:
            x_residual, y_residual, newton, error = residuals(problem, report)
            vanished = vanished & problem.loss.can_vanish & (jnp.abs(f) <= zero.f)
            vanished = vanished & (newton <= zero.f + zero.h)
            gap = jnp.maximum(x_residual, divide(error + charge, size, jnp.sign(error + charge)))
            gap = jnp.maximum(y_residual, jnp.where(vanished, 0, gap))
        gap = jnp.maximum(jnp.maximum(gap, violation), eps)
        # Rounding alone exceeds tol, and the rest of the error is down to its size.
        limited = (charge > tol * size) & (error <= ROUNDING_UNITS * charge)
        limited = limited & (size > eps**0.5 * self.spread) & (violation <= eps ** (1 / 3))
        return Verdict(f + h, gap, limited)


def completed(problem: Problem, report: Report, tol: Array) -> Report:
    """The report with a metric and, under a kink, slopes for the rows, if the method has none."""
    loss, snapshot = problem.loss, report.snapshot
    if is_kinked(loss):
        smoothing = report.smoothing or Smoothing.guessed(loss, snapshot, tol)
        loss = smoothing.model(loss, kinked_loss(loss).distances(snapshot.predictions))
        snapshot = snapshot._replace(gradient=loss.gradient_at(snapshot.x, snapshot.predictions))
        report = report._replace(snapshot=snapshot, smoothing=smoothing)
    if report.metric is not None and report.smoothing is None:
        return report
    curvature = loss.curvature(snapshot, epsilon(tol) ** (0.5 if report.smoothing is None else 2))
    return report._replace(metric=preconditioner(problem, curvature))


def test_for(problem: Problem) -> Test:
    return Test(problem, rounding.spread(problem.loss))

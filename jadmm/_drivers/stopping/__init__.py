"""How far a point is from the optimum: a cheap estimate, and the test behind `CONVERGED`.

Everything here works on the centred problem. docs/converged.md states the rules.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg import divide, epsilon
from ..._problem import Problem
from ...methods._base import Report
from ...methods.auto import preconditioner
from . import certificate, rounding
from .residuals import infeasibility, residual_gap
from .rounding import default_tol

__all__ = ["Estimate", "Test", "certificate", "default_tol", "test_for", "with_metric"]


class Estimate(NamedTuple):
    objective: Array
    gap: Array  # it can be far too small, so it only says when the real test is worth its cost
    infeasibility: Array


class Test(NamedTuple):
    """The stopping test of one problem. `diagonal` is always that of f's curvature."""

    problem: Problem
    spread: Array  # the scale for an objective that goes to zero; see `rounding.spread`

    def estimate(self, report: Report, diagonal: Array) -> Estimate:
        problem, (x, y, dual) = self.problem, report.point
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

    def gap(
        self, report: Report, diagonal: Array, violation: Array, tol: Array
    ) -> tuple[Array, Array]:
        """The objective, and its relative error or the `violation`; at least the rounding unit."""
        problem, (x, y, _), eps = self.problem, report.point, epsilon(diagonal)
        report = with_metric(problem, report)
        objective = report.snapshot.value + problem.penalty_value(problem.padded_A.matvec(x), y)
        charge = rounding.charge(problem.loss, report.snapshot, diagonal)
        zero = rounding.zero_levels(problem, report, diagonal, self.spread)
        if certificate.applies(problem):
            bound = (
                certificate.bound(problem, report, tol * jnp.abs(objective) / (1 + tol)) + charge
            )
            gap = divide(
                bound, jnp.maximum(jnp.abs(objective) - bound, eps * jnp.abs(objective)), 1
            )
            f = report.snapshot.value
            if problem.loss.can_vanish:
                vanished = (f + charge <= zero.f) & (jnp.abs(objective - f) <= zero.h)
                # Only a loss that cannot be negative is at its minimum for being zero.
                gap = jnp.where(vanished & certificate.is_non_negative(problem), 0, gap)
        else:
            gap = residual_gap(problem, report, diagonal, charge, zero)
        return objective, jnp.maximum(jnp.maximum(gap, violation), eps)


def with_metric(problem: Problem, report: Report) -> Report:
    """The report with a metric, which is built here if the method has none."""
    if report.metric is not None:
        return report
    curvature = problem.loss.curvature(report.snapshot, epsilon(report.point.x) ** 0.5)
    return report._replace(metric=preconditioner(problem, curvature))


def test_for(problem: Problem) -> Test:
    return Test(problem, rounding.spread(problem.loss))

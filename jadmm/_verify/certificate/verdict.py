"""The stopping test: the bound or the residuals, and the charges for rounding, as a gap."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._base.settings import ROUNDING_UNITS
from ..._linalg import divide, epsilon
from ..._problem import Problem
from ...losses._kinked import kinked_loss
from ..report import Pool, Report
from . import bound, rounding
from .residuals import infeasibility, residuals

# A violation past this share of the digits is no longer put down to rounding.
VIOLATION_DIGITS = 1 / 3


class Estimate(NamedTuple):
    """A cheap guess at a point's gap, which is made after every epoch."""

    objective: Array
    gap: Array  # it can be far too small, so it only says when the real test is worth its cost
    infeasibility: Array


class Verdict(NamedTuple):
    """The outcome of the stopping test at a point."""

    objective: Array
    gap: Array  # the larger of the relative error and the infeasibility; at least eps
    floor: Array  # a lower bound on the optimum, or minus infinity
    charge: Array  # for the objective's rounding
    limited: Array  # whether the dtype cannot show tol here


class Test(NamedTuple):
    """The stopping test of one problem. A report that it judges has a Hessian."""

    problem: Problem
    zero_scale: Array  # the scale for an objective that goes to zero

    @property
    def looseness(self) -> int:
        """About the factor by which the bound exceeds a good estimate."""
        return bound.stride(self.problem)

    def estimate(self, report: Report) -> Estimate:
        """Guesses the gap from the method's own decrement, with no pass over X."""
        problem, (x, y, dual) = self.problem, report.point
        Ax = problem.padded_A.matvec(x)
        objective = report.snapshot.value + problem.penalty_value(Ax, y)
        size = jnp.maximum(jnp.abs(objective), epsilon(x) ** 0.5 * self.zero_scale)
        error, violation = (
            report.decrement + problem.slack(Ax, y, dual),
            self._violation(report, objective),
        )
        return Estimate(
            objective, jnp.maximum(divide(error, size, jnp.sign(error)), violation), violation
        )

    def _violation(self, report: Report, objective: Array) -> Array:
        problem, diagonal = self.problem, report.diagonal
        if problem.is_composite and problem.penalty.has_conjugate:
            return jnp.zeros_like(objective)
        # How far each coordinate would have to move to change f by its own size.
        units = jnp.sqrt(jnp.maximum(self.zero_scale, jnp.abs(objective)) / diagonal)
        units = jnp.maximum(units, jnp.abs(report.snapshot.gradient) / diagonal)
        return infeasibility(problem, report.point, units)

    def zero_level(self, report: Report) -> Array:
        """The objective that counts as an optimum of zero, or -inf if there can be none."""
        problem, level = self.problem, rounding.zero_levels(self.problem, report, self.zero_scale).f
        possible = bound.has_dual(problem) and problem.loss.can_vanish & bound.is_non_negative(
            problem
        )
        return jnp.where(possible, level, -jnp.inf)

    def verdict(self, report: Report, tol: Array, pool: Pool | None = None) -> Verdict:
        """Bounds the gap, and stops tightening the bound once it is below tol."""
        problem, (x, y, _), eps = self.problem, report.point, epsilon(tol)
        report, f = _with_slopes(problem, report), report.snapshot.value
        h = problem.penalty_value(problem.padded_A.matvec(x), y)
        size, violation = jnp.abs(f + h), self._violation(report, f + h)
        f_charge = rounding.loss_charge(problem.loss, report.snapshot, report.diagonal)
        charge = f_charge + rounding.penalty_charge(problem, report.point)
        zero, scale = rounding.zero_levels(problem, report, self.zero_scale), self.zero_scale
        # An optimum of zero has no relative gap. It is reached once nothing but rounding is left.
        vanished = (jnp.abs(h) <= zero.h) & ((f_charge <= eps * scale) | (scale == 0))
        if bound.has_dual(problem):
            error = bound.bound(problem, report, tol * size / (1 + tol), pool)
            gap, floor = relative(error + charge, size), f + h - error - charge
            if (possible := problem.loss.can_vanish) is not False:
                vanished = vanished & possible & (f <= zero.f)
                gap = jnp.where(vanished & bound.is_non_negative(problem), 0, gap)
        else:
            x_residual, y_residual, newton, error = residuals(problem, report)
            vanished = vanished & problem.loss.can_vanish & (jnp.abs(f) <= zero.f)
            vanished = vanished & (newton <= zero.f + zero.h)
            gap = jnp.maximum(x_residual, divide(error + charge, size, jnp.sign(error + charge)))
            gap, floor = (
                jnp.maximum(y_residual, jnp.where(vanished, 0, gap)),
                jnp.full_like(f, -jnp.inf),
            )
        # Rounding alone exceeds tol, and the rest of the error is down to its size.
        limited = (charge > tol * size) & (error <= ROUNDING_UNITS * charge)
        limited = limited & (size > eps**0.5 * scale) & (violation <= eps**VIOLATION_DIGITS)
        return Verdict(f + h, jnp.maximum(jnp.maximum(gap, violation), eps), floor, charge, limited)


def relative(error: Array, size: Array) -> Array:
    """The error over the least that the optimum can be, for an objective of this size."""
    return divide(error, jnp.maximum(size - error, epsilon(size) * size), 1)


def absolute_bound(problem: Problem, report: Report) -> Array:
    """The bound on objective - optimum with its charges, or inf if the dual is not known."""
    if not bound.has_dual(problem):
        return jnp.full_like(report.snapshot.value, jnp.inf)
    report = _with_slopes(problem, report)
    error = bound.bound(problem, report, jnp.zeros_like(report.snapshot.value))
    error = error + rounding.loss_charge(problem.loss, report.snapshot, report.diagonal)
    error = error + rounding.penalty_charge(problem, report.point)
    return jnp.where(jnp.isnan(error), jnp.inf, error)


def _with_slopes(problem: Problem, report: Report) -> Report:
    """Under a kink, the report with the gradient and the Hessian that its rows' slopes give."""
    if report.smoothing is None:
        return report
    assert report.hessian is not None
    loss, (x, t, value, _) = kinked_loss(problem.loss), report.snapshot
    model = report.smoothing.model(loss, loss.distances(t))
    snapshot = report.snapshot._replace(gradient=model.gradient_at(x, t))
    hessian = report.hessian.renewed(model.curvature(snapshot, epsilon(value) ** 2))
    return report._replace(snapshot=snapshot, hessian=hessian)


def test_for(problem: Problem) -> Test:
    """The stopping test of a centred problem."""
    return Test(problem, rounding.zero_scale(problem.loss))

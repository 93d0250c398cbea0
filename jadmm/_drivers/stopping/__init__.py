"""How far a point is from the optimum: a cheap estimate, and the test behind `CONVERGED`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._linalg import divide, epsilon
from ..._problem import Problem
from ...methods._base import Report
from ...methods.auto.survey import Plan
from . import certificate
from .residuals import infeasibility, residual_gap

# An objective within this many rounding units of zero is at its minimum.
ZERO_UNITS = 8


def default_tol(dtype: Any) -> float:
    return 1e-6 if dtype == np.float64 else 1e-4


class Estimate(NamedTuple):
    objective: Array
    gap: Array  # it can be far too small, so it only says when the real test is worth its cost
    infeasibility: Array


class Judge(NamedTuple):
    problem: Problem
    plan: Plan
    energy: Array  # |f(0)|, the scale for an objective that goes to zero

    def estimate(self, report: Report, diagonal: Array) -> Estimate:
        problem, (x, y, dual) = self.problem, report.point
        Ax = problem.padded_A.matvec(x)
        objective = report.snapshot.value + problem.penalty_value(Ax, y)
        size = jnp.maximum(jnp.abs(objective), epsilon(x) ** 0.5 * self.energy)
        error = report.decrement + problem.slack(Ax, y, dual)
        gap = divide(error, size, jnp.sign(error))
        if problem.is_composite and problem.penalty.has_conjugate:
            return Estimate(objective, gap, jnp.zeros_like(gap))
        reach = jnp.sqrt(jnp.maximum(self.energy, jnp.abs(objective)) / diagonal)
        reach = jnp.maximum(reach, jnp.abs(report.snapshot.gradient) / diagonal)
        violation = infeasibility(problem, report.point, reach)
        return Estimate(objective, jnp.maximum(gap, violation), violation)

    def gap(self, report: Report, diagonal: Array, tol: Array) -> Array:
        """The relative error and infeasibility; never below the rounding unit."""
        problem, (point, snapshot, _), eps = self.problem, report, epsilon(diagonal)
        objective, _, violation = self.estimate(report, diagonal)
        if certificate.applies(problem):
            bound = certificate.bound(
                problem, point, snapshot, self.plan, tol * objective / (1 + tol)
            )
            gap = divide(bound, jnp.maximum(objective - bound, eps * objective), 1)
            gap = jnp.where(self._vanished(report, diagonal, objective), 0, gap)
        else:
            energy = jnp.maximum(self.energy, jnp.abs(objective))
            gap = residual_gap(problem, point, snapshot, self.plan, diagonal, energy)
        return jnp.maximum(jnp.maximum(gap, violation), eps)

    def _vanished(self, report: Report, diagonal: Array, objective: Array) -> Array:
        """Whether f and h are both zero but for rounding, where no relative gap exists."""
        problem, x, f = self.problem, report.point.x, report.snapshot.value
        if not problem.loss.can_vanish:
            return jnp.asarray(False)
        unit = ZERO_UNITS * epsilon(x)
        magnitudes = problem.padded_A.entries(x.dtype).map(jnp.abs)
        radius = problem.penalty.radius(report.point.y)
        own, natural = (
            unit * radius @ jnp.abs(problem.subgradient(magnitudes.matvec(size)))
            for size in (jnp.abs(x), jnp.sqrt(self.energy / diagonal))
        )
        # An x near zero is blurred on its columns' scale, which a tiny column would make huge.
        h_level = own + jnp.minimum(natural, epsilon(x) ** 0.75 * self.energy)
        # Where x is large and cancels, rounding blurs real differences, so the level has a cap.
        f_level = unit**2 * (self.energy + diagonal @ x**2)
        f_level = jnp.minimum(f_level, default_tol(x.dtype) * epsilon(x) * self.energy)
        return (f <= f_level) & (objective - f <= h_level)


def judge_for(problem: Problem, plan: Plan, first: Report) -> Judge:
    loss = problem.loss
    if not loss.can_vanish:
        return Judge(problem, plan, jnp.zeros((), loss.dtype))
    zeros = (jnp.zeros_like(values) for values in first.snapshot[:2])
    energy = jnp.nan_to_num(jnp.abs(loss.value_at(*zeros)), posinf=0)
    return Judge(problem, plan, jnp.where(energy > 0, energy, jnp.abs(first.snapshot.value)))

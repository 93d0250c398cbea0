"""The certificate's steps 2 and 3, which do not read X."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg import divide, epsilon, largest
from ..._problem import Point, Problem
from ...operators._base import single_entry_rows

# A residual within this many rounding units of the terms that it sums counts as zero.
ROUNDING_UNITS = 8


class Repair(NamedTuple):
    """Step 1's solution. V can be huge, so its term is summed along with v."""

    v: Array
    dual: Array  # V A v

    def plus(self, other: "Repair") -> "Repair":
        return Repair(self.v + other.v, self.dual + other.dual)


class Finished(NamedTuple):
    shrink: Array  # the factor on the whole dual point
    gaps: Array  # of the penalty and the ridge
    stuck: Array  # the largest residual that has nowhere to go, in units of rounding


class Finisher:
    """Makes a repaired dual point feasible. `term_sizes` are those of the sums in X^T r."""

    def __init__(self, problem: Problem, point: Point, term_sizes: Array) -> None:
        penalty, diagonal, x = problem.penalty, problem.B_diagonal, point.x
        assert diagonal is not None
        self.problem, self.penalty, self.x, self.ridge = problem, penalty, x, problem.loss.ridge
        Ax = problem.padded_A.matvec(x)
        self.y = Ax if problem.is_composite else point.y
        self.h = penalty.value(self.y)
        self.violation = jnp.abs(problem.violation(Ax, self.y))
        self.diagonal = diagonal
        self.u = self.feasible(point.dual)
        self.radius = penalty.radius(self.y) / jnp.abs(diagonal)

        entries = problem.padded_A.entries(x.dtype)
        magnitudes = entries.map(jnp.abs)
        sizes = term_sizes + magnitudes.rmatvec(jnp.abs(self.u)) + self.ridge * jnp.abs(x)
        self.noise = ROUNDING_UNITS * epsilon(x) * sizes
        # A row with a single entry can take its column's residual without touching the others.
        self.takers = jnp.where(single_entry_rows(entries), self.radius, 0)
        self.capacity = entries.squares_rmatvec(self.takers)
        self.reach = magnitudes.rmatvec(self.takers)

    def feasible(self, u: Array) -> Array:
        return -self.penalty.project(self.problem.subgradient(u)) / self.diagonal

    def room(self, repair: Repair) -> Array:
        s = self.problem.subgradient(self.u - repair.dual)
        return self.penalty.room(s) / jnp.abs(self.diagonal)

    def penalty_gap(self, u: Array) -> Array:
        s = self.problem.subgradient(u)
        gap = self.h + self.penalty.conjugate_inside(s) - s @ self.y + jnp.abs(u) @ self.violation
        return jnp.abs(gap)

    def mended(self, repair: Repair, left: Array) -> tuple[Repair, Array]:
        """The repair and residual without multipliers of the wrong sign, which no scaling mends."""
        if not self.penalty.is_constraint:
            return repair, left
        u = self.u - repair.dual
        wrong = (self.radius == 0) & (u != self.feasible(u))
        dual = jnp.where(wrong, self.u, repair.dual)
        return repair._replace(dual=dual), left + self.problem.padded_A.rmatvec(repair.dual - dual)

    def __call__(self, repair: Repair, left: Array) -> Finished:
        problem, x, ridge = self.problem, self.x, self.ridge
        dropped = jnp.clip(left, -self.noise, self.noise)
        left = left - dropped
        by_ridge = divide(left**2, 2 * ridge).sum()
        by_rows = self.h * largest(divide(left, self.reach))
        to_ridge = jnp.where((ridge > 0) & ((by_ridge < by_rows) | (self.capacity == 0)), left, 0)
        to_rows = self.takers * problem.padded_A.matvec(divide(left - to_ridge, self.capacity))
        u = self.u - repair.dual - to_rows
        shrink = 1 / jnp.maximum(self.penalty.gauge(problem.subgradient(u)), 1)
        q_error = shrink * (ridge * (x - repair.v) - to_ridge) - ridge * x
        gaps = self.penalty_gap(shrink * u) + divide(q_error**2, 2 * ridge).sum()
        stuck = jnp.where(self.capacity == 0, left - to_ridge, 0)
        stuck = largest(divide(stuck, self.noise, jnp.sign(stuck)))
        return Finished(shrink, gaps + jnp.abs(dropped) @ jnp.abs(x), stuck)

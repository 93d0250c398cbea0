"""Steps 2 and 3 of the duality bound, which place what is left of a residual and do not read X.

`bound` lists the steps, and e is the residual X^T r + q + A^T u of the dual point.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base import device
from ..._base.settings import ROUNDING_UNITS
from ..._linalg import divide, dot, epsilon, flushed, total
from ..._problem import Point, Problem
from ...losses._kinked import is_kinked
from ..systems import Change, SingleEntryRows


class Multiplier:
    """The part of a dual point that belongs to h and the ridge. f and `diagonal` are at x."""

    def __init__(self, problem: Problem, point: Point, f: Array, diagonal: Array) -> None:
        assert problem.B_diagonal is not None
        penalty, x, self.B = problem.penalty, point.x, problem.B_diagonal
        self.problem, self.penalty, self.x, self.ridge = problem, penalty, x, problem.loss.ridge
        Ax = problem.padded_A.matvec(x)
        self.y = Ax if problem.is_composite else point.y
        self.h = penalty.value(self.y)
        self.size = jnp.abs(f) + jnp.abs(self.h)
        self.violation = jnp.abs(problem.violation(Ax, self.y))
        self.u = self.feasible(point.dual)
        self.radius = problem.multiplier_sizes(self.y)

        # The terms that sum to e_j have about the size sqrt(2 f H_jj) + (|A|^T |u|)_j. Rows on a
        # kink have slopes though their loss is zero, so there the objective stands for f.
        f = self.size if is_kinked(problem.loss) else f
        entries = problem.padded_A.entries(x.dtype)
        terms = jnp.sqrt(2 * jnp.abs(f) * diagonal) + entries.map(jnp.abs).rmatvec(jnp.abs(self.u))
        self.noise = ROUNDING_UNITS * epsilon(x) * terms
        # A row with a single entry can take its column's e without touching the others.
        self.single = SingleEntryRows.of(problem.padded_A, self.radius**2, x)

    def feasible(self, u: Array) -> Array:
        """The nearest multiplier to u at which the conjugate of h is finite."""
        return -self.penalty.project(self.problem.subgradient(u)) / self.B

    def _is_feasible(self, u: Array) -> Array:
        """Which entries `feasible` would keep, found without its division by B, which rounds."""
        s = self.problem.subgradient(u)
        return s == self.penalty.project(s)

    def room(self, change: Change) -> Array:
        """How far each multiplier can still move after this change, before it meets a bound."""
        s = self.problem.subgradient(self.u - change.dual)
        return jnp.abs(self.penalty.room(s) / self.B)

    def hidden(self, u: Array) -> Array | float:
        """What the constraint's violation may hide of the objective."""
        return 0.0 if self.problem.is_composite else dot(jnp.abs(u), self.violation)

    def gap(self, u: Array) -> Array:
        """The Fenchel-Young gap h(y) + h*(s) - s.y at s = -B^T u, plus what is `hidden`."""
        s = self.problem.subgradient(u)
        gap = self.h + self.penalty.conjugate_inside(s) - dot(s, self.y)
        return jnp.abs(gap + self.hidden(u))

    def allowance(self, budget: Array, first_order: bool) -> Array:
        """For each column, an |e_j| that step 2 can place at a cost of about `budget`.

        A multiplier that is past its bound by the share d costs d h + d^2 f, or d (h + f) if
        scaling the slopes is priced at `first_order`.
        """
        share = jnp.minimum(divide(budget, jnp.abs(self.h), 1), jnp.sqrt(divide(budget, self.size)))
        share = divide(budget, self.size) if first_order else share
        by_ridge = jnp.sqrt(2 * self.ridge * budget / len(self.x))
        placed = jnp.maximum(share * jnp.sqrt(self.single.capacity), by_ridge)
        return jnp.maximum(placed, self.noise / ROUNDING_UNITS)

    def with_right_signs(self, change: Change, e: Array) -> tuple[Change, Array]:
        """The change and e without multipliers of the wrong sign, which no scaling mends."""
        if not self.penalty.is_constraint:
            return change, e
        u = self.u - change.dual
        dual = jnp.where((self.radius == 0) & ~self._is_feasible(u), self.u, change.dual)
        return change._replace(dual=dual), e + self.problem.padded_A.rmatvec(change.dual - dual)

    def finished(self, change: Change, e: Array) -> tuple[Array, Array]:
        """Places e, and gives the factor that makes the dual point feasible and the gap it leaves.

        That is the gap of h and the ridge. It is inf if some of e has nowhere to go.
        """
        problem, x, ridge = self.problem, self.x, self.ridge
        rounding = jnp.clip(e, -self.noise, self.noise)
        e = e - rounding
        # The ridge takes e_j at the cost e_j^2 / (2 l2), and the rows at h |e_j| / radius at most.
        cheaper = len(x) * jnp.abs(e) * jnp.sqrt(self.single.capacity) <= 2 * ridge * jnp.abs(
            self.h
        )
        to_ridge = jnp.where((ridge > 0) & cheaper, e, 0)
        to_rows = self.single.spread(e - to_ridge)
        left = jnp.where(self.single.capacity == 0, e - to_ridge, 0)
        u, left = self._on_bounds(self.u - change.dual - to_rows, left)
        scale = 1 / jnp.maximum(_past_division(self.penalty.gauge(problem.subgradient(u))), 1)
        q_error = scale * (ridge * (x - change.v) - to_ridge) - ridge * x
        by_column = divide(q_error**2, 2 * ridge) + jnp.abs(rounding * x)
        by_column = jnp.where(flushed(left) != 0, jnp.inf, by_column)
        return scale, self.gap(scale * u) + total(by_column)

    def _on_bounds(self, u: Array, e: Array) -> tuple[Array, Array]:
        """Moves e into the multipliers u of a constraint's bounds, if their signs allow it."""
        if not self.penalty.is_constraint:
            return u, e
        bounds = SingleEntryRows.of(self.problem.padded_A, self.radius == 0, self.x)
        new = u - bounds.spread(e)
        right = ((new == u) | self._is_feasible(new)).all()
        return jnp.where(right, new, u), jnp.where(right & (bounds.capacity > 0), 0, e)


def _past_division(gauge: Array) -> Array:
    """The gauge, raised past what a device loses in two quotients: itself, and its reciprocal."""
    if gauge.dtype != np.float32:
        return gauge
    margin = 1 + 2 * device.DIVISION_UNITS * epsilon(gauge)
    return device.select(lambda: gauge, lambda: margin * gauge)

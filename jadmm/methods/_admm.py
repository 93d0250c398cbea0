"""The steps that every ADMM method shares, in the scaled dual lam = u / beta."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base.settings import EIGENVALUE_MARGIN
from .._linalg import peak, top_eigenvalue
from .._problem import Problem


class Admm(NamedTuple):
    """The augmented term beta/2 |A x + B y - c + lam|^2; beta is a scalar or one value a row."""

    problem: Problem
    beta: Array
    y_metric: Array  # a diagonal no smaller than B^T beta B, and equal to it where that can be

    def y_step(self, Ax: Array, y: Array, lam: Array) -> Array:
        """Minimises h(y) plus the augmented term, linearised at `y` unless B is diagonal."""
        problem = self.problem
        if problem.B is None:
            return problem.penalty.prox_each(problem.shifted(Ax) + lam, 1 / self.beta)
        pull = problem.subgradient(self.multiplier(Ax, y, lam))
        return problem.penalty.prox_each(y + pull / self.y_metric, 1 / self.y_metric)

    def multiplier(self, Ax: Array, y: Array, lam: Array) -> Array:
        """The unscaled multiplier after a dual step, beta (A x + B y - c + lam)."""
        return self.beta * (self.problem.shifted(Ax) + lam + self.problem.By(y))

    def gradient(self, Ax: Array, y: Array, lam: Array) -> Array:
        """The augmented term's gradient in x."""
        return self.problem.padded_A.rmatvec(self.multiplier(Ax, y, lam))

    def dual_step(self, Ax: Array, y: Array, lam: Array) -> Array:
        return lam + self.problem.violation(Ax, y)

    def follow(self, x: Array, y: Array, lam: Array) -> tuple[Array, Array]:
        """The y-step and the dual step that follow a new x."""
        Ax = self.problem.padded_A.matvec(x)
        y = self.y_step(Ax, y, lam)
        return y, self.dual_step(Ax, y, lam)


def admm_steps(problem: Problem, beta: Array) -> Admm:
    """The steps for this beta, with the diagonal metric in which the y-step is taken."""
    B, dtype = problem.B, beta.dtype
    if B is None:
        return Admm(problem, beta, beta)
    rows = jnp.broadcast_to(beta, B.shape[:1])
    entries = B.entries(dtype)
    metric = entries.squares_rmatvec(rows)
    metric = jnp.where(metric > 0, metric, rows.mean())
    if B.known_diagonal is None:
        unit, magnitudes = metric**-0.5, entries.map(jnp.abs)
        # The bound by magnitudes is exactly 1 for a diagonal B, which keeps that step exact.
        bound = peak(unit * magnitudes.rmatvec(rows * magnitudes.matvec(unit)))
        top = top_eigenvalue(
            lambda v: unit * B.rmatvec(rows * B.matvec(unit * v)), len(unit), dtype
        )
        metric = metric * jnp.maximum(jnp.minimum(bound, EIGENVALUE_MARGIN * top), 1)
    return Admm(problem, beta, problem.penalty.block_max(metric))

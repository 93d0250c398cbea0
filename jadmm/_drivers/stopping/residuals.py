"""The stopping test where no dual is known: optimality residuals, with a wide margin."""

import jax.numpy as jnp
from jax import Array

from ..._linalg import conjugate_gradients, divide, epsilon, largest, root
from ..._problem import Point, Problem
from ...losses._base import Snapshot
from ...methods.auto.survey import Plan, preconditioner

# The factor on Newton's estimate of the error, which holds only to second order.
MARGIN = 100.0
# How much of the residual the penalty is assumed to absorb: more would risk stopping early.
ABSORPTION = 1e-4
MAX_STEPS = 50


def infeasibility(problem: Problem, point: Point, column_scale: Array) -> Array:
    """The worst violation of the constraint, relative to the size of its terms.

    Where all of those vanish, a rounding's worth of x's natural size `column_scale` stands in.
    """
    magnitudes = problem.padded_A.entries(point.x.dtype).map(jnp.abs)
    Ax, By = problem.padded_A.matvec(point.x), problem.By(point.y)
    size = jnp.maximum(largest(magnitudes.matvec(jnp.abs(point.x))), largest(By))
    size = jnp.maximum(size, epsilon(Ax) ** 0.5 * magnitudes.matvec(column_scale))
    violation = problem.violation(Ax, point.y)
    return largest(divide(violation, size, jnp.sign(violation)))


def residual_gap(
    problem: Problem, point: Point, snapshot: Snapshot, plan: Plan, diagonal: Array, energy: Array
) -> Array:
    """The largest of the relative dual residuals and the estimated relative error."""
    loss, A, (x, y, u), eps = problem.loss, problem.padded_A, point, epsilon(point.x)
    Ax = A.matvec(x)
    objective = jnp.abs(snapshot.value + problem.penalty_value(Ax, y))
    residual = snapshot.gradient + A.rmatvec(u)
    force = jnp.maximum(snapshot.gradient @ (snapshot.gradient / diagonal), 2 * energy)
    x_residual = root(divide(residual @ (residual / diagonal), force))

    # -B^T u must be a subgradient of h at y, so a prox step along it must leave y where it is.
    s = problem.subgradient(u)
    y_size = (
        largest(y) + eps**0.5 * largest(A.entries(x.dtype).squares_matvec(force / diagonal)) ** 0.5
    )
    step = divide(y_size, largest(s) + divide(force, y_size * max(len(y), 1)), 1)
    step = jnp.where(step > 0, step, 1)
    y_residual = divide(largest(problem.penalty.prox_each(y + step * s, step) - y), y_size)

    # A small gradient proves little where the curvature is small too, so take a Newton step.
    curvature = loss.curvature(snapshot, loss.stiffness(snapshot, eps))
    metric = preconditioner(curvature, plan)
    V = ABSORPTION * jnp.minimum(divide(objective, Ax @ Ax, jnp.inf), metric.natural_beta(A))

    def judge(v: Array, left: Array) -> tuple[Array, Array]:
        solved = left @ (left / diagonal) <= eps * residual @ (residual / diagonal)
        return -(residual @ v), solved

    v, _ = conjugate_gradients(
        lambda v: curvature.matvec(v) + A.rmatvec(V * A.matvec(v)),
        metric.solver(1.0, A, V),
        residual,
        judge,
        MAX_STEPS,
    )
    error = MARGIN * jnp.abs(residual @ v) / 2 + problem.slack(Ax, y, u) + 4 * eps * objective
    floor = eps**0.5 * jnp.maximum(energy, force / 2)
    # An objective near zero has no scale of its own. Then x must also have stopped moving, which
    # it never does where the minimum is not attained.
    moving = divide(diagonal @ v**2, diagonal @ x**2 + snapshot.gradient**2 @ (1 / diagonal))
    parts = [x_residual, y_residual, divide(error, jnp.maximum(objective, floor))]
    return jnp.stack([*parts, jnp.where(objective < floor, moving, 0)]).max()

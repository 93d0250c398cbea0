"""Feasibility, and the stopping test where no dual is known: residuals, with a wide margin."""

import jax.numpy as jnp
from jax import Array

from ..._base.settings import KRYLOV_STEPS
from ..._kkt import Beta
from ..._linalg import divide, epsilon, largest, root
from ..._problem import Point, Problem
from ...operators._entrywise import magnitudes_times, squares_times
from ..report import Report
from ..systems import Change, solve_weighted

# The factor on Newton's estimate of the error, which holds only to second order.
NEWTON_MARGIN = 100.0
# The share of the loss's curvature that the penalty is assumed to add. More would stop early.
ABSORPTION = 1e-4


def infeasibility(problem: Problem, point: Point, units: Array) -> Array:
    """The largest |A x + B y - c|_i over row i's own scale, that of its bound or of c_i.

    A row whose bound is zero has only its terms |A| |x|, or a rounding's worth of x's natural size
    `units`. Such rows can conflict only through a bound that is not zero, so their terms count
    only as far as the active bounds do beside their own terms.
    """
    (x, y, dual), eps = point, epsilon(point.x)
    terms = magnitudes_times(problem.padded_A, jnp.abs(x) + eps**0.5 * units)
    # y is at a bound where the projection onto h's domain refuses a move along the subgradient.
    outward = y + jnp.sign(problem.subgradient(dual)) * jnp.abs(y)
    held = problem.penalty.prox(outward, jnp.asarray(eps**2, y.dtype)) == y
    bound = jnp.abs(problem.shifted(problem.By(jnp.where(held, y, 0))))
    share = jnp.min(jnp.where((bound > 0) & (dual != 0), divide(bound, terms, 1), 1), initial=1)
    scale = jnp.maximum(jnp.abs(problem.shifted(problem.By(y))), share * terms)
    violation = problem.violation(problem.padded_A.matvec(x), y)
    return largest(divide(violation, scale, jnp.sign(violation)))


def residuals(problem: Problem, report: Report) -> tuple[Array, ...]:
    """The relative dual residuals in x and y, Newton's gain past rounding, and the estimated error.

    Vectors of forces are measured by |g|^2 = sum_j g_j^2 / H_jj, which has the objective's units.
    """
    (x, y, u), snapshot, _, diagonal, hessian, _ = report
    assert hessian is not None
    loss, A, eps = problem.loss, problem.padded_A, epsilon(x)
    Ax = A.matvec(x)
    h = problem.penalty_value(Ax, y)
    objective = jnp.abs(snapshot.value + h)
    residual = snapshot.gradient + A.rmatvec(u)
    force = jnp.maximum(snapshot.gradient @ (snapshot.gradient / diagonal), 2 * objective)
    # The predictions' rounding leaves a residual of this size, which is charged to the gap.
    blur = jnp.sqrt(len(x) * eps**2 * (diagonal @ x**2))
    size = jnp.maximum(root(residual @ (residual / diagonal)) - blur, 0)
    x_residual = divide(size, jnp.sqrt(force), jnp.sign(size))

    # -B^T u must be a subgradient of h at y, so a prox step along it must leave y where it is.
    s = problem.subgradient(u)
    y_size = largest(y) + (eps * largest(squares_times(A, force / diagonal))) ** 0.5
    step = divide(y_size, largest(s) + divide(force, y_size * max(len(y), 1)), 1)
    step = jnp.where(step > 0, step, 1)
    moved = problem.penalty.prox_each(y + step * s, step)
    y_residual = divide(largest(moved - y), y_size)
    # That step's gain counts too: where f is flat, y_size is huge and would hide any move.
    gain = jnp.abs(problem.penalty.value(y) - problem.penalty.value(moved) - s @ (y - moved))

    # A small gradient proves little where the curvature is small too, so take a Newton step.
    curvature = loss.curvature(snapshot, eps)
    V = jnp.minimum(divide(objective, Ax @ Ax, jnp.inf), hessian.natural_beta(A))
    weights, most = Beta.of(ABSORPTION * V), min(KRYLOV_STEPS, 4 * len(x) + 8)

    def progress(step: Change, left: Array) -> tuple[Array, Array]:
        solved = left @ (left / diagonal) <= eps * residual @ (residual / diagonal)
        return -(residual @ step.v), solved

    factor = hessian.factor(problem, weights)
    change, _ = solve_weighted(curvature.matvec, A, weights, factor, residual, progress, most)
    newton = jnp.abs(residual @ change.v) / 2
    error = NEWTON_MARGIN * newton + gain + problem.slack(Ax, y, u) + 4 * eps * jnp.abs(h)
    return x_residual, y_residual, newton - eps * force, error

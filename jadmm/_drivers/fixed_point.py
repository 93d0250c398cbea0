"""Derivatives of the optimum where B is not diagonal, so that y cannot be eliminated.

The optimum w = (x, y, u) is a fixed point of one ADMM step T, so (I - dT/dw) dw = dT/dp dp for a
change dp of the problem. Where u is not unique that system is singular but consistent, and GMRES
still finds the one dx and dy.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.lax import stop_gradient

from .._kkt import Beta
from .._linalg import Map, epsilon
from .._linalg.gmres import gmres
from .._problem import Point, Problem
from .._verify.certificate import default_tol
from .._verify.polish.pattern import AIM_DIGITS
from .._verify.report import Report
from ..losses._kinked import kinked_loss
from ..methods._admm import admm_steps
from .tangents import ACCEPTED, partial_jvp


def by_fixed_point(
    centred: Callable[[Problem], Problem],
    given: Problem,
    tangent: Problem,
    point: Point,
    report: Report,
    solved: Array,
) -> tuple[Point, Array]:
    """The derivatives of the centred point and of the objective, along `tangent`.

    A loss with a kink is differentiated as the quadratic of its smoothing.
    """
    fixed, snapshot, hessian = stop_gradient(centred(given)), report.snapshot, report.hessian
    assert hessian is not None

    def smooth(problem: Problem) -> Problem:
        problem = centred(problem)
        if report.smoothing is None:
            return problem
        distances = kinked_loss(fixed.loss).distances(snapshot.predictions)
        return problem.replace(loss=report.smoothing.model(problem.loss, distances))

    if report.smoothing is None:
        hessian = hessian.damped(epsilon(point.x) ** 0.5 * hessian.scale)
    else:
        hessian = hessian.renewed(stop_gradient(smooth(given)).loss.curvature(snapshot, 0.0))
    beta = hessian.natural_beta(fixed.padded_A)
    admm, solve = admm_steps(fixed, beta), hessian.factor(fixed, Beta.of(beta)).solve
    offset = fixed.violation(fixed.padded_A.matvec(snapshot.x), report.point.y)

    def step(problem: Problem, point: Point) -> Point:
        steps, lam = admm._replace(problem=problem), point.dual / beta
        Ax = problem.padded_A.matvec(point.x) - offset
        y = steps.y_step(Ax, point.y, lam)
        x = point.x - solve(problem.loss.gradient(point.x) + steps.gradient(Ax, y, lam))
        return Point(x, y, beta * steps.dual_step(problem.padded_A.matvec(x) - offset, y, lam))

    # In these units the step's norm weighs x, y and u alike.
    x_metric = hessian.scale + fixed.padded_A.entries(beta.dtype).squares_rmatvec(beta)
    units, unravel = ravel_pytree(Point(x_metric, admm.y_metric, 1 / beta))
    units, linear = jnp.sqrt(units), jax.linearize(functools.partial(step, smooth(given)), point)[1]

    def system(w: Array) -> Array:
        return w - units * ravel_pytree(linear(unravel(w / units)))[0]

    change = partial_jvp(lambda problem: step(smooth(problem), point), given, tangent)
    checked = functools.partial(_checked, solved)
    w = lax.custom_linear_solve(system, units * ravel_pytree(change)[0], checked, checked)
    lagrangian = _lagrangian(smooth(given), point, admm.y_metric)
    return unravel(w / units), partial_jvp(lambda p: lagrangian(smooth(p)), given, tangent)


def _checked(solved: Array, apply: Map, target: Array) -> Array:
    w, residual = gmres(apply, jnp.where(solved, target, 0), epsilon(target) ** AIM_DIGITS)
    succeeded = solved & (jnp.linalg.norm(residual) <= ACCEPTED * default_tol(target.dtype))
    return jnp.where(succeeded | (target == 0).all(), w, jnp.nan)


def _lagrangian(problem: Problem, point: Point, y_metric: Array) -> Callable[[Problem], Array]:
    """A function of the problem with the optimal objective's derivative (the envelope theorem)."""
    (x, y, u), s = point, problem.subgradient(point.dual)
    # This term vanishes for a norm. For a constraint it is the multiplier times the bound's move.
    hidden = jnp.nan_to_num(jax.grad(problem.penalty.value)(y)) - s

    def value(problem: Problem) -> Array:
        f, h = problem.loss.value_at(x, problem.loss.predict(x)), problem.penalty
        bound = hidden @ h.prox_each(y + s / y_metric, 1 / y_metric)
        return f + h.value(y) + bound + u @ problem.violation(problem.padded_A.matvec(x), y)

    return value

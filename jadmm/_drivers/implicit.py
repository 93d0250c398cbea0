"""Derivatives of the optimum, from the optimality conditions.

The optimum w = (x, y, u) is a fixed point of one ADMM step T, so (I - dT/dw) dw = dT/dp dp for a
change dp of the problem. In a curvature metric, with a large beta on the rows that h holds and a
small one on the others, T nearly solves the linearised problem, and GMRES needs few steps. Where u
is not unique the system is singular but consistent, and GMRES still finds the one dx and dy.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jax.lax import stop_gradient

from .._linalg import Map, divide, epsilon, noise
from .._linalg.gmres import gmres
from .._problem import Point, Problem
from .._pytree import choose, full_precision
from ..losses._kinked import Smoothing, kinked_loss
from ..methods._admm import admm_steps
from ..methods._base import Report
from ..methods.auto.beta import BetaRange, beta_range, pooled
from ..methods.auto.metrics import Metric
from .stopping import completed, default_tol


@jax.custom_jvp
def with_derivatives(
    problem: Problem,
    point: Point,
    objective: Array,
    metric: Metric | None,
    smoothing: Smoothing | None,
    solved: Array,
) -> tuple[Point, Array]:
    """The optimum and its objective as functions of the problem; NaN in slope unless `solved`.

    `metric` is the method's own, of the centred problem, if it has one. A loss with a kink is
    differentiated as the quadratic of its `smoothing`, which tends to the same derivative.
    """
    return point, objective


@functools.partial(with_derivatives.defjvp, symbolic_zeros=True)
@full_precision
def _jvp(primals: Any, tangents: Any) -> Any:
    given, _, _, metric, smoothing, solved = primals
    answer, objective = with_derivatives(*primals)
    # The origin is held fixed: any origin gives the same problem.
    fixed, smoothing = stop_gradient((given.centred(), smoothing))
    origin, found = fixed.loss, answer._replace(x=fixed.loss.from_user(answer.x))
    snapshot = origin.snapshot(stop_gradient(found.x))
    report = Report(found, snapshot, objective, snapshot.x, stop_gradient(metric), smoothing)
    report = completed(fixed, report, jnp.asarray(default_tol(origin.dtype), origin.dtype))
    assert report.metric is not None
    snapshot, metric = (
        report.snapshot,
        report.metric if report.smoothing else report.metric.regular(),
    )

    def centred(problem: Problem) -> Problem:
        loss = problem.loss.centred_like(origin)
        if report.smoothing is not None:
            loss = report.smoothing.model(loss, kinked_loss(origin).distances(snapshot.predictions))
        return problem.replace(loss=loss)

    problem = centred(given)
    span = beta_range(fixed, metric, snapshot, stop_gradient(found))

    point = at_rest = _on_the_graph(problem, found, span.first)
    if _moves(tangents[0].A) and problem.is_composite:
        point = _with_empty_rows_free(problem, point, span.first)
    beta = _sharp_beta(fixed, stop_gradient(point), span)
    x_solve = metric.solver(1.0, fixed, beta)
    step, point = _fixed_point_map(problem, point, x_solve, beta, metric)

    # In these units the step's norm weighs x, y and u alike.
    y_metric = admm_steps(fixed, beta).y_metric
    units, unravel = ravel_pytree(Point(_x_metric(fixed, metric, beta), y_metric, 1 / beta))
    units = jnp.sqrt(units)
    _, linear = jax.linearize(lambda point: step(problem, point), point)
    change = _partial_jvp(lambda given: step(centred(given), point), given, tangents[0])

    def system(w: Array) -> Array:
        return w - units * ravel_pytree(linear(unravel(w / units)))[0]

    # Transposed, rounding leaves a residual of beta's size that is rough along fused runs. It has
    # no effect, which the x-step's whole matrix sees and the units, its diagonal, do not.
    def transposed_norm(w: Array) -> Array:
        x, rest = w[: len(point.x)] * units[: len(point.x)], w[len(point.x) :]
        return jnp.sqrt(jnp.abs(x @ x_solve(x)) + rest @ rest)

    forward, reverse = (
        functools.partial(_solve, solved, norm) for norm in (jnp.linalg.norm, transposed_norm)
    )
    w = lax.custom_linear_solve(system, units * ravel_pytree(change)[0], forward, reverse)
    lagrangian = _lagrangian(problem, at_rest._replace(x=point.x), point.dual, y_metric)
    slope = _partial_jvp(lambda given: lagrangian(centred(given)), given, tangents[0])
    motion = unravel(w / units)
    motion = motion._replace(x=jax.jvp(fixed.loss.to_user, (point.x,), (motion.x,))[1])
    return (answer, objective), (motion, slope * jnp.where(solved, 1, jnp.nan).astype(slope.dtype))


def _solve(solved: Array, norm: Map, apply: Map, target: Array) -> Array:
    """The solution, or NaN if its residual is too large in `norm`.

    It aims far lower, since the residual weighs held and free rows unequally and hides some errors.
    """
    w, residual = gmres(apply, jnp.where(solved, target, 0), epsilon(target) ** 0.7)
    left, whole = lax.map(norm, jnp.stack([residual, divide(target, jnp.linalg.norm(target))]))
    succeeded = solved & (left <= 10 * default_tol(target.dtype) * whole)
    return jnp.where(succeeded | (target == 0).all(), w, jnp.nan)


def _partial_jvp(function: Callable[[Problem], Any], problem: Problem, tangent: Problem) -> Any:
    """The derivative along `tangent`, which spends nothing on leaves that do not change."""
    leaves, structure = jax.tree.flatten(problem)
    changes = jax.tree.leaves(tangent)
    moving = {k: change for k, change in enumerate(changes) if not isinstance(change, SymbolicZero)}

    def of_moving(values: dict[int, Array]) -> Any:
        result = function(
            jax.tree.unflatten(structure, [values.get(*item) for item in enumerate(leaves)])
        )
        # In reverse mode this zero carries a failure's NaN to every input, past any `where`.
        link = sum(0 * value.sum() for value in values.values())
        return jax.tree.map(lambda leaf: leaf + link, result)

    return jax.jvp(of_moving, ({k: leaves[k] for k in moving},), (moving,))[1]


def _on_the_graph(problem: Problem, point: Point, beta: Array) -> Point:
    """The point with y and u moved so that -B^T u is exactly a subgradient of h at y."""
    if (diagonal := problem.B_diagonal) is None:
        return point
    metric = admm_steps(stop_gradient(problem), beta).y_metric
    # A zero of y stays one, also where a multiplier that is not unique has settled on its bound.
    inward = jnp.where(point.y == 0, epsilon(metric) ** 0.5, 0).astype(metric.dtype)
    v = point.y + (1 - inward) * problem.subgradient(point.dual) / metric
    y = problem.penalty.prox_each(v, 1 / metric)
    return Point(point.x, y, -metric * (v - y) / diagonal)


def _moves(tangent: Any) -> bool:
    return not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangent))


def _with_empty_rows_free(problem: Problem, point: Point, beta: Array) -> Point:
    """The point as the limit from above, on the rows of A that have a weight of 0.

    Such a row allows any multiplier. With a tiny weight w, y = w a.x would be off its kink, and the
    multiplier on its bound. The row's direction a survives in the signs of its zeros.
    """
    fixed, x = stop_gradient((problem, point.x))
    entries, penalty = fixed.padded_A.entries(x.dtype), fixed.penalty
    empty = penalty.block_max(entries.squares_matvec(jnp.ones_like(x))) == 0
    direction = entries.map(lambda zeros: jnp.copysign(jnp.ones_like(zeros), zeros)).matvec(x)
    direction = divide(direction, penalty.block_max(jnp.abs(direction)))
    v = 2 * direction * penalty.subgradient_size(direction) / beta
    y = penalty.prox_each(v, 1 / beta)
    return Point(point.x, *choose(empty, (y, beta * (v - y)), (point.y, point.dual)))


def _sharp_beta(problem: Problem, point: Point, span: BetaRange) -> Array:
    """h's curvature along each row, from the prox's response to a random nudge."""
    if problem.B_diagonal is None:
        return span.natural
    step = 1 / admm_steps(problem, span.first).y_metric
    nudge = 1 + noise(point.y.shape, point.y.dtype)
    v = point.y + step * problem.subgradient(point.dual)
    _, moved = jax.jvp(lambda v: problem.penalty.prox_each(v, step), (v,), (nudge,))
    held, free = (pooled(problem, jnp.abs(part)) for part in (nudge - moved, moved))
    # A higher cap suits long fused runs, and brings rounding closer to the kink.
    lowest, highest = span.first * epsilon(v) ** 0.25, span.natural * 1e-3 * epsilon(v) ** -0.7
    beta = span.first * divide(held, free, jnp.inf)
    return span.clip(jnp.clip(beta, lowest, highest))


def _x_metric(problem: Problem, metric: Metric, beta: Array) -> Array:
    return metric.scale + problem.padded_A.entries(beta.dtype).squares_rmatvec(beta)


def _fixed_point_map(
    problem: Problem, point: Point, solve: Map, beta: Array, metric: Metric
) -> tuple[Callable[[Problem, Point], Point], Point]:
    """One ADMM step with the full gradient, and the point at which to linearise it."""
    admm = admm_steps(stop_gradient(problem), beta)

    # Fused columns that differ slightly would make the system inconsistent around a cycle.
    def project(_: Any, x: Array) -> Array:
        violation = problem.violation(problem.padded_A.matvec(x), point.y)
        return x - solve(problem.padded_A.rmatvec(beta * violation))

    count = 3 if metric.is_exact else 100  # an exact step gains the factor by which beta is large
    x = lax.fori_loop(0, count, project, point.x)
    offset = stop_gradient(problem.violation(problem.padded_A.matvec(x), point.y))

    def step(problem: Problem, point: Point) -> Point:
        steps, lam = admm._replace(problem=problem), point.dual / beta
        Ax = problem.padded_A.matvec(point.x) - offset
        y = steps.y_step(Ax, point.y, lam)
        x = point.x - solve(problem.loss.gradient(point.x) + steps.gradient(Ax, y, lam))
        return Point(x, y, beta * steps.dual_step(problem.padded_A.matvec(x) - offset, y, lam))

    return step, point._replace(x=x)


def _lagrangian(
    problem: Problem, point: Point, u: Array, y_metric: Array
) -> Callable[[Problem], Array]:
    """A function of the problem with the optimal objective's derivative (the envelope theorem)."""
    x, y, s = point.x, point.y, problem.subgradient(point.dual)
    # This term vanishes for a norm. For a constraint it is the multiplier times the bound's move.
    hidden = jnp.nan_to_num(jax.grad(problem.penalty.value)(y)) - s

    def value(problem: Problem) -> Array:
        f = problem.loss.value_at(x, problem.loss.predict(x))
        h = problem.penalty.value(y) + hidden @ problem.penalty.prox_each(
            y + s / y_metric, 1 / y_metric
        )
        return f + h + u @ problem.violation(problem.padded_A.matvec(x), y)

    return value

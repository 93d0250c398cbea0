"""The inner steps and the rule for beta, where K is factored exactly and M is the curvature itself.

Then only beta limits the rate, so it moves as the weights of an interior-point method do, and a
factorisation serves few steps. docs/linear-step.md has the formulas.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._data import SparseRows
from ..._linalg import Map, divide, epsilon, largest
from ..._linalg.chain import riccati_solver, total_variation_signs
from ..._problem import Point, Problem
from ..._structure import chain_order
from ...losses._base import Curvature, Snapshot
from ...penalties._norms import L1
from . import settings
from .beta import BetaRange, pooled
from .groups import Beta, groups_of, prox_input
from .metrics import LinearStep, Metric
from .plan import Plan
from .sparse import SparseMetric


class Steps(NamedTuple):
    """Where the steps ended."""

    point: Point  # the multiplier is exactly a subgradient of h at y
    Az: Array
    gradients: tuple[Array, Array]  # the estimates of grad f before and after the last step
    held: Array  # c - B y before the last step


def steps_for(
    problem: Problem,
    snapshot: Snapshot,
    start: Point,
    curvature: Curvature,
    metric: Metric,
    beta: Beta,
    plan: Plan,
) -> Steps:
    change: Map = functools.partial(curvature.gradient_change, limit=1.0)
    if isinstance(metric, SparseMetric) and metric.W is None and metric.border is None:
        is_l1 = problem.is_composite and isinstance(problem.penalty, L1)
        if is_l1 and chain_order(problem.A) == 1:
            return total_variation_step(problem, snapshot, metric)
        if problem.loss.is_quadratic:  # its steps need not read X
            change = functools.partial(jnp.multiply, curvature.diagonal())
    linear_step = metric.linear_step(problem, beta)
    return relaxed_steps(problem, snapshot, start, change, linear_step, beta, plan.steps)


def relaxed_steps(
    problem: Problem,
    snapshot: Snapshot,
    start: Point,
    change: Map,
    linear_step: LinearStep,
    beta: Beta,
    count: int,
) -> Steps:
    """Over-relaxed ADMM. `change(move)` estimates how grad f differs from the snapshot's."""
    B, radius = problem.B_diagonal, problem.penalty.subgradient_size(start.y)
    assert B is not None

    @jax.checkpoint
    def step(old: Steps, _: Any) -> tuple[Steps, None]:
        (z, y, u), gradient = old.point, old.gradients[1]
        held = -problem.shifted(problem.By(y))  # the A z that would meet the constraint
        z, Az = linear_step(z, old.Az, gradient, held, u)
        v = prox_input(beta, radius, problem.shifted(held + settings.RELAXATION * (Az - held)), u)
        new_y = problem.penalty.prox_each(-v / B, 1 / (B**2 * beta.along))
        point = Point(z, new_y, beta.along * (v + problem.By(new_y)))
        return Steps(point, Az, (gradient, snapshot.gradient + change(z - snapshot.x)), held), None

    Az = problem.padded_A.matvec(start.x)
    return lax.scan(step, Steps(start, Az, (snapshot.gradient,) * 2, Az), length=count)[0]


def residual(problem: Problem, steps: Steps, beta: Beta) -> Array:
    """|B dy|^2 + |A z + B y - c|^2 in beta, over the last step. It is zero at a fixed point."""
    held = -problem.shifted(problem.By(steps.point.y))
    return jnp.abs(sum(v @ beta.times(v) for v in (held - steps.held, held - steps.Az)))


def total_variation_step(problem: Problem, snapshot: Snapshot, metric: SparseMetric) -> Steps:
    """The limit of the steps on f's model, for an l1 penalty on first differences.

    Given the signs of y, the linear step with a beta of infinity on the rows that are zero, and of
    0 on the others, is that limit. Signs are piecewise constant, so its derivative is right.
    """
    h, strengths = metric.base, problem.penalty.subgradient_size(snapshot.x[1:])
    v = h * snapshot.x - snapshot.gradient
    signs = total_variation_signs(*lax.stop_gradient((h, v, strengths)))
    infinity = lax.stop_gradient(h.sum()) * len(h) / epsilon(h)
    beta, u = jnp.where(signs == 0, infinity, 0), signs * strengths
    z, Az = riccati_solver(h, beta)(v, -u)
    u = jnp.clip(u + beta * Az, -strengths, strengths)
    gradient = snapshot.gradient + h * (z - snapshot.x)
    point = Point(z, jnp.where(signs * Az > 0, Az, 0), u)
    return Steps(point, Az, (gradient, gradient), point.y)


def unplaced(problem: Problem, snapshot: Snapshot, point: Point, curvature: Curvature) -> Array:
    """About the share of h that the certificate will pay for the columns that have no data.

    No slope can take their residual, so it goes to multipliers that may be on their bounds.
    """
    A, radius = problem.padded_A, problem.multiplier_sizes(point.y)
    capacity = A.entries(radius.dtype).map(jnp.abs).rmatvec(radius)
    shares = divide(snapshot.gradient + A.rmatvec(point.dual), capacity)
    share = largest(jnp.where(curvature.diagonal() == 0, shares, 0))
    # A group's multiplier can turn, at a cost between the first order and the second.
    return share if groups_of(problem) is None else share**1.5


def within_rounding(problem: Problem, metric: Metric, span: BetaRange, x: Array) -> BetaRange:
    """The range in which beta times the rounding of A x leaves the multiplier half its digits."""
    eps, radius = epsilon(x), problem.multiplier_sizes(jnp.zeros(problem.y_size, x.dtype))
    entries = problem.padded_A.entries(x.dtype)
    if problem.penalty.is_constraint and isinstance(entries, SparseRows):
        # A bound gives its multiplier no scale, and the multiplier grows only as fast as beta does.
        # So a bound on k-th differences starts with the beta that holds a run of some length.
        counts = entries.map(lambda values: jnp.sign(values) ** 2).matvec(jnp.ones_like(x))
        held = span.natural * settings.FIRST_RUN ** (2 * jnp.minimum(counts - 1, 3))
        span = span._replace(first=jnp.where((radius == 0) & (counts > 1), held, span.first))
    if isinstance(metric, SparseMetric) and metric.is_chain(problem):
        return span
    size = entries.map(jnp.abs).matvec(jnp.abs(x))
    most = jnp.maximum(divide(radius, eps**0.5 * size, jnp.inf), span.natural * eps**-0.25)
    highest = jnp.where(radius > 0, jnp.minimum(span.highest, most), span.highest)
    return span._replace(first=pooled(problem, span.first), highest=-pooled(problem, -highest))


def sharpened(problem: Problem, beta: Array, point: Point, mu: Array) -> Array:
    """Moves each beta towards room^2 / mu where h holds y, and towards mu / y^2 where y is free.

    Those are a logarithmic barrier's curvatures, for a mu that follows the steps' residual.
    """
    (_, y, u), penalty, eps = point, problem.penalty, epsilon(beta)
    assert problem.B_diagonal is not None
    B, rate = jnp.abs(jnp.asarray(problem.B_diagonal, beta.dtype)), settings.DIRECT_BETA_RATE
    unit = jnp.sqrt(divide(mu, beta)) / B  # the move of y that costs mu

    # y's distance from the nearest kink: 0 under a norm, or a bound within sight.
    radius, size = penalty.subgradient_size(y), pooled(problem, jnp.abs(y))
    distance = sight = rate**0.5 * unit
    if penalty.is_constraint:
        for side in (sight, -sight):
            refused = jnp.abs(penalty.prox_each(y + side, jnp.zeros_like(y)) - (y + side))
            distance = jnp.minimum(distance, sight - refused)
    distance = jnp.where(radius > 0, jnp.minimum(distance, size), distance)
    room = penalty.room(problem.subgradient(u)) / (B**2 * beta)
    t = pooled(problem, divide(distance - room, unit))
    proposed = beta * jnp.exp(-2 * jnp.arcsinh(t / 2))

    # y is found as a difference with u / beta, so a tiny beta would cost it its digits.
    least = jnp.where(t > 0, eps**0.5 * divide(radius, B**2 * size), 0)
    return pooled(problem, jnp.clip(jnp.maximum(proposed, least), beta / rate, beta * rate))

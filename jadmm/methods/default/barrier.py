"""The barrier rule, which adapts beta as an interior-point method adapts its weights.

It suits a piecewise linear h, or a sum of norms, where K = M + A^T beta A is factored exactly. Only
beta then limits ADMM's rate, so it moves fast, and a factor serves few steps.
docs/prox-newton.md has the formulas.
"""

import jax.numpy as jnp
from jax import Array, lax

from ..._base import control
from ..._data import SparseRows
from ..._kkt import Beta, Hessian
from ..._kkt.beta import block_max, group_norms, group_sums, groups_of, most_anisotropy
from ..._kkt.sparse import SparseHessian
from ..._linalg import divide, epsilon, largest, root, rounded
from ..._problem import Point, Problem
from ...losses._base import Curvature, Snapshot
from .beta import BetaRange

# The barrier's mu is this multiple of the rows' mean residual. A smaller one would trust the
# present pattern of y too soon.
CENTERING = 100.0
# The most that beta changes in an epoch.
RATE = 256.0
# The length of the runs that a bound on differences holds at the start.
FIRST_RUN = 32.0
# The share of their digits that u keeps beside beta A x, and y beside u / beta.
KEPT_DIGITS = 0.5
# However weak the penalty, beta may take this share of the curvature's digits.
ALLOWED_DIGITS = 0.25
# Newton's steps in the prox of a group. They rise to the root, and converge quadratically.
PROX_STEPS = 4


def barrier_range(problem: Problem, hessian: Hessian, span: BetaRange, x: Array) -> BetaRange:
    """The range in which beta does not turn the rounding of A x into noise in the multiplier."""
    eps, radius = epsilon(x), problem.multiplier_sizes(jnp.zeros(problem.y_size, x.dtype))
    entries = problem.padded_A.entries(x.dtype)
    if problem.penalty.is_constraint and isinstance(entries, SparseRows):
        # A bound gives its multiplier no scale, and the multiplier grows only as fast as beta does.
        # So a bound on k-th differences starts with the beta that holds a run of some length.
        counts = entries.map(lambda values: jnp.sign(values) ** 2).matvec(jnp.ones_like(x))
        held = span.natural * FIRST_RUN ** (2 * jnp.minimum(counts - 1, 3))
        span = span._replace(first=jnp.where((radius == 0) & (counts > 1), held, span.first))
    if isinstance(hessian, SparseHessian) and hessian.is_chain(problem):
        return span
    rounding = eps ** (1 - KEPT_DIGITS) * entries.map(jnp.abs).matvec(jnp.abs(x))
    most = jnp.maximum(divide(radius, rounding, jnp.inf), span.natural * eps**-ALLOWED_DIGITS)
    highest = jnp.where(radius > 0, jnp.minimum(span.highest, most), span.highest)
    return span._replace(
        first=block_max(problem, span.first), highest=-block_max(problem, -highest)
    )


def next_mu(residual: Array, size: Array, rows: int) -> Array:
    """The barrier's mu, from ADMM's residual over this many rows and the objective's size."""
    return (CENTERING * residual + epsilon(size) * size) / max(rows, 1)


def rescale(beta: Array, t: Array) -> Array:
    """The next weights, for t = (beta^1/2 distance - room / beta^1/2) / mu^1/2.

    t is positive on a row that is off its kink, whose weight then falls. It is negative on a row
    whose multiplier has room, whose weight then rises.
    """
    return beta * jnp.clip(jnp.exp(-2 * jnp.arcsinh(t / 2)), 1 / RATE, RATE)


def adapt_beta(problem: Problem, beta: Array, point: Point, mu: Array) -> Array:
    """Moves each beta towards room^2 / mu where h holds y, and towards mu / y^2 where y is free.

    Those are a logarithmic barrier's curvatures, for a mu that follows the steps' residual.
    """
    (_, y, u), penalty = point, problem.penalty
    assert problem.B_diagonal is not None
    B = jnp.abs(jnp.asarray(problem.B_diagonal, beta.dtype))
    unit = jnp.sqrt(divide(mu, beta)) / B  # the move of y that costs mu

    # y's distance from the nearest kink: 0 under a norm, or a bound within sight.
    radius, size = penalty.subgradient_size(y), block_max(problem, jnp.abs(y))
    distance = sight = RATE**0.5 * unit
    if penalty.is_constraint:
        for side in (sight, -sight):
            refused = jnp.abs(penalty.prox_each(y + side, jnp.zeros_like(y)) - (y + side))
            distance = jnp.minimum(distance, sight - refused)
    distance = jnp.where(radius > 0, jnp.minimum(distance, size), distance)
    room = penalty.room(problem.subgradient(u)) / (B**2 * beta)
    t = block_max(problem, divide(distance - room, unit))
    least = jnp.where(t > 0, epsilon(y) ** (1 - KEPT_DIGITS) * divide(radius, B**2 * size), 0)
    return block_max(problem, jnp.maximum(rescale(beta, t), jnp.minimum(least, beta * RATE)))


def cost_of_empty_columns(
    problem: Problem, snapshot: Snapshot, point: Point, curvature: Curvature
) -> Array:
    """About the share of h that the certificate will pay for the columns that have no data.

    No slope can take their residual, so it goes to multipliers that may be on their bounds.
    """
    A, radius = problem.padded_A, problem.multiplier_sizes(point.y)
    capacity = A.entries(radius.dtype).map(jnp.abs).rmatvec(radius)
    shares = divide(snapshot.gradient + A.rmatvec(point.dual), capacity)
    share = largest(jnp.where(curvature.diagonal() == 0, shares, 0))
    # A group's multiplier can turn, at a cost between the first order and the second.
    return share if groups_of(problem) is None else share**1.5


def with_groups(
    problem: Problem, along: Array, point: Point, mu: Array | None, highest: Array
) -> Beta:
    """The weights `along`, joined by each group's curvature across its direction.

    That curvature is infinite at a group of zeros, so it is smoothed on the scale of mu.
    """
    groups, (x, y, u) = groups_of(problem), point
    if groups is None or mu is None:
        return Beta.of(along)
    # Where u has yet to turn towards A x, too low a beta along it would let y run out instead.
    Ax, size = problem.shifted(problem.padded_A.matvec(x)), group_norms(groups, u)
    length, free = group_norms(groups, Ax), group_sums(groups, y * y)
    least = divide(size * length - group_sums(groups, u * Ax), length**2)
    along = jnp.where((size > 0) & (free > 0), rounded(jnp.clip(least, along, highest)), along)
    across = jnp.minimum(along + divide(size, root(free + mu / along)), highest)
    across = rounded(jnp.clip(across, along, along * most_anisotropy(u)))
    return Beta.turned(groups, u, along, across)


def prox_input(beta: Beta, radius: Array, v: Array, u: Array) -> Array:
    """The point whose prox, at the step 1 / along, minimises h(y) - u.y + |y - v|^2 / 2 in beta.

    With w = u + beta v split along and across n, a free group has y = s e and the multiplier
    radius e, where e = w_along / (along s + radius) + w_across / (across s + radius) has norm 1.
    """
    assert beta.direction is not None
    n, w = beta.direction, u + beta.times(v)
    height = beta.total(n * w)
    rest = w - height * n
    squares = height**2, beta.total(rest**2)
    turned = beta.across > beta.along
    free = turned & (squares[0] + squares[1] > radius**2)
    a, b, radius = (jnp.where(free, value, 1) for value in (*squares, radius))

    def newton(_: int, s: Array) -> Array:  # on 1 / |e|, which is nearly linear in s
        p, q = 1 / (beta.along * s + radius), 1 / (beta.across * s + radius)
        square = a * p**2 + b * q**2
        slope = a * beta.along * p**3 + b * beta.across * q**3
        return s + square * (jnp.sqrt(square) - 1) / slope

    least = jnp.maximum((root(a) - radius) / beta.along, (jnp.sqrt(a + b) - radius) / beta.across)
    s = control.fori_loop(0, PROX_STEPS, newton, least)
    p, q = 1 / (beta.along * s + radius), 1 / (beta.across * s + radius)
    e = (p * height * n + q * rest) * lax.rsqrt(a * p**2 + b * q**2)
    plain = jnp.where(turned, w / beta.along, v + u / beta.along)
    return jnp.where(free, (s + radius / beta.along) * e, plain)

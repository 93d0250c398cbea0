"""What a method tells the drivers, the certificate and the polish about its point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._base.pytree import Pytree, static
from .._base.settings import ROUNDING_UNITS
from .._kkt import Hessian
from .._linalg import divide, dot, epsilon
from .._problem import Point, Problem
from ..losses._base import Snapshot
from ..losses._kinked import Smoothing


class Report(NamedTuple):
    """A method's output on the centred problem."""

    point: Point
    snapshot: Snapshot
    decrement: Array  # an estimate of the objective's excess due to grad f + A^T u
    diagonal: Array  # the loss's curvature in each coordinate, which gives errors their scale
    hessian: Hessian | None = None  # a model of f's Hessian, if the method has built one
    smoothing: Smoothing | None = None  # the method's estimate of the slopes, where f has a kink


class Pool(Pytree):
    """Lanes of a `vmap` that may share work."""

    active: Array  # whether this lane takes part
    axes: tuple[str, ...] = static()
    has_mean_hessian: bool = static(default=False)  # whether the lanes' reports share that one

    def largest(self, values: Array) -> Array:
        """The maximum over the active lanes, of values that are at least 0. It is not batched."""
        return lax.pmax(jnp.where(self.active & jnp.isfinite(values), values, 0), self.axes)

    def mean(self, values: Array) -> Array:
        """The mean over the active lanes. It is not batched."""
        share = divide(self.active, lax.psum(self.active.astype(values.dtype), self.axes))
        values = jnp.where(jnp.isfinite(values), values, 0)
        for axis in self.axes:  # the CPU sums long rows ten times as fast in a product
            share, values = lax.all_gather((share, values), axis)
        return jnp.tensordot(share, values, len(self.axes))


def report_at(problem: Problem, point: Point, diagonal: Array) -> Report:
    """The report on a point in the user's coordinates. It takes a pass over X."""
    snapshot = problem.loss.snapshot(problem.loss.from_user(point.x))
    residual = snapshot.gradient + problem.padded_A.rmatvec(point.dual)
    return Report(point._replace(x=snapshot.x), snapshot, decrement(residual, diagonal), diagonal)


def decrement(residual: Array, diagonal: Array) -> Array:
    """What Newton's step on a gradient would gain, if the Hessian were this diagonal."""
    return dot(residual, residual / diagonal) / 2


def start_error(problem: Problem, snapshot: Snapshot, point: Point, diagonal: Array) -> Array:
    """About the relative error of a point that may come from another problem; inf if unknown."""
    problem, snapshot, (x, y, dual) = lax.stop_gradient((problem, snapshot, point))
    penalty, A = problem.penalty, problem.padded_A
    if problem.B_diagonal is None or not penalty.has_conjugate:
        return jnp.full_like(snapshot.value, jnp.inf)
    s, h = penalty.project(problem.subgradient(dual)), penalty.value(y)
    residual = snapshot.gradient + A.rmatvec(-s / problem.B_diagonal)
    error = decrement(residual, diagonal) + problem.slack(A.matvec(x), y, dual)
    error = error + jnp.abs(h + penalty.conjugate_inside(s) - dot(s, y))
    return divide(error, jnp.abs(snapshot.value + h), jnp.inf)


def value_rounding(value: Array, x: Array, diagonal: Array) -> Array:
    """About how much rounding there is in a value of f at x: its own, and the predictions'."""
    from_predictions = jnp.sqrt(2 * jnp.abs(value) * dot(diagonal, x**2))
    return ROUNDING_UNITS * epsilon(x) * (jnp.abs(value) + from_predictions)

"""The steps of ADMM with which proximal Newton minimises one quadratic model plus h."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from ..._kkt import Beta, Hessian
from ..._kkt.sparse import SparseHessian
from ..._linalg import dot, epsilon
from ..._linalg.chain import riccati_solver, total_variation_signs
from ..._problem import Point, Problem
from ...losses._base import Snapshot
from .._admm import admm_steps
from . import barrier
from .beta import PathLengths

# The steps' over-relaxation, between 1 and 2 (Eckstein and Bertsekas, 1992).
RELAXATION = 1.6


class Iterate(NamedTuple):
    """ADMM's point, and what its last step leaves for judging the error and adapting beta."""

    point: Point  # z, y, and a multiplier that is exactly a subgradient of h at y
    Az: Array
    gradients: tuple[Array, Array]  # the model's gradient before and after the last step
    target: Array  # c - B y before the last step
    move: Array  # the change of z in the last step
    paths: PathLengths | None  # None unless the secant rule adapts beta


def relaxed_steps(
    problem: Problem, start: Point, beta: Beta, rule: str
) -> tuple[Iterate, Callable[..., Iterate]]:
    """The first iterate, and the function that takes the relaxed steps of y and u after z's.

    That function adds the step to the secant rule's path lengths with the weight `counted`.
    """
    admm = admm_steps(*stop_gradient((problem, beta.along)))._replace(problem=problem)
    radius = problem.penalty.subgradient_size(start.y)

    def y_step(old: Iterate, z: Array, Az: Array, target: Array, counted: Array) -> Iterate:
        (_, y, u), paths = old.point, old.paths
        relaxed, lam = target + RELAXATION * (Az - target), u / admm.beta
        if beta.direction is not None:
            v = problem.shifted(relaxed)
            lam = barrier.prox_input(beta, radius, v, u) - v
        new_y = admm.y_step(relaxed, y, lam)
        new_u = admm.multiplier(relaxed, new_y, lam)
        if paths is not None:
            moves = PathLengths(abs(new_u - u), abs(problem.By(new_y - y)), z - old.point.x)
            paths = jax.tree.map(lambda a, b: a + counted * b, paths, stop_gradient(moves))
        return Iterate(Point(z, new_y, new_u), Az, old.gradients, target, z - old.point.x, paths)

    z, Az = start.x, problem.padded_A.matvec(start.x)
    none = PathLengths(*map(jnp.zeros_like, (Az, Az, z))) if rule == "secant" else None
    return Iterate(start, Az, (z, z), Az, z, none), y_step


def total_variation_step(problem: Problem, snapshot: Snapshot, hessian: Hessian) -> Iterate:
    """The model's minimum for an l1 penalty on first differences, by dynamic programming.

    Given the signs of y, the x-step with a beta of infinity on the rows that are zero, and of 0 on
    the others, is that minimum. Signs are piecewise constant, so its derivative is right.
    """
    assert isinstance(hessian, SparseHessian)
    h, strengths = hessian.base, problem.penalty.subgradient_size(snapshot.x[1:])
    level = stop_gradient(dot(h, snapshot.x) / h.sum())  # its digits would be lost to the signs
    v = h * (snapshot.x - level) - snapshot.gradient
    signs = total_variation_signs(*stop_gradient((h, v, strengths)))
    infinity = stop_gradient(h.sum()) * len(h) / epsilon(h)
    beta, u = jnp.where(signs == 0, infinity, 0), signs * strengths
    z, Az = riccati_solver(h, beta)(v, -u)
    u = jnp.clip(u + beta * Az, -strengths, strengths)
    gradient, y = h * z - v, jnp.where(signs * Az > 0, Az, 0)
    return Iterate(Point(z + level, y, u), Az, (gradient, gradient), y, 0 * z, None)


def admm_residual(problem: Problem, last: Iterate, beta: Beta) -> Array:
    """The last step's |B dy|^2 + |A z + B y - c|^2, weighted by beta. A fixed point has 0."""
    target = -problem.shifted(problem.By(last.point.y))
    return jnp.abs(sum(dot(v, beta.times(v)) for v in (target - last.target, target - last.Az)))

"""The linear solve on a pattern, by ADMM in the shared basis.

It minimises dx.H dx / 2 - a.dx + q(A dx - b), where q is h's second-order term at the solution.
The prox of q is the derivative of the prox of h.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._kkt.spectral import SpectralHessian
from ..._linalg import Map, divide, dot
from ..._problem import Problem
from ..._verify.polish import Contact
from ..._verify.polish.pattern import Step
from ...losses._curvature import RowCurvature
from ...losses._linear import LinearLoss
from ...losses._origin import Origin
from .admm import STEPS, Iterate, Model, Residuals, iterated
from .lanes import if_shared


class Linear(NamedTuple):
    """The right sides a and b at x, whose held multipliers lie inside their bounds."""

    x: Array
    origin: Origin | None  # from which the intercepts in x, a and dx are measured
    contact: Contact
    held: Array
    a: Array
    b: Array


def shared_step(problem: Problem, system: Linear, aim: Array) -> Step:
    """Solves the system as `Pattern.step` does. The error is inf if the lanes share nothing."""
    return if_shared(_together, _none, problem, system, jnp.asarray(aim, system.a.dtype))


def _none(system: Linear, aim: Array) -> Step:
    error, steps = jnp.full_like(aim, jnp.inf), jnp.zeros((), jnp.int32)
    zeros = jnp.zeros_like(system.a), [jnp.zeros_like(system.b)]
    return Step(*zeros, error, steps, jnp.asarray(False))


def _together(
    problem: Problem, hessian: SpectralHessian, exact: bool, system: Linear, aim: Array
) -> Step:
    (x, origin, contact, held, a, b), loss, h, V = system, problem.loss, problem.penalty, hessian.V
    assert isinstance(loss, LinearLoss)
    to_own: Map = jnp.asarray
    if not exact and origin is not None:  # lanes with their own weights have their own origins
        shift = Origin(*jax.tree.map(jnp.subtract, loss.origin, origin))
        x = shift.moved(x, 1)
        to_own = jax.linearize(lambda z: shift.moved(z, -1), x)[1]
        (a,) = jax.linear_transpose(to_own, x)(a)
    pull, curvature = a @ V, loss.curvature(loss.snapshot(x), 0.0)
    assert isinstance(curvature, RowCurvature)

    def gradient(w: Array) -> Array:
        return (hessian.e * w if exact else curvature.matvec(V @ w) @ V) - pull

    def prox(v: Array, beta: Array) -> Array:
        at = contact.y + contact.s / beta
        moved = jax.jvp(lambda v: h.prox_each(v, 1 / beta), (at,), (v,))[1]
        return jnp.where(held, 0, moved)

    model = Model(hessian, exact, gradient, prox, -b)
    typical = loss.mean(curvature.W.reshape(loss.n, -1).mean(axis=1))
    beta = typical * hessian.beta
    size = dot(pull, pull) / typical + dot(beta * held, b * b)

    def error_of(now: Iterate, residuals: Residuals) -> Array:
        primal = residuals.Ax - now.y
        square = dot(residuals.dual, residuals.dual) / typical + dot(beta, primal * primal)
        return jnp.sqrt(divide(square, size))

    last = iterated(model, Iterate.first(model, 0 * b, 0 * b, typical), error_of, aim)
    return Step(to_own(V @ last.w), [last.u], last.error, STEPS * last.rounds, jnp.asarray(False))

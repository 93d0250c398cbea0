"""Over-relaxed ADMM in the shared basis, for min F(w) + h(A V w + offset).

Each lane has its own multiple of beta. Where F's Hessian is not the shared one, the x-step is
linearised in the lane's own multiple of that.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base import control
from ..._kkt.spectral import SpectralHessian
from ..._linalg import Map, divide, dot

# The steps between two looks at the error, and the most such rounds. By then, factors of each
# lane's own would have been cheaper.
STEPS, MOST_ROUNDS = 10, 100
# Between 1 and 2 (Eckstein and Bertsekas, 1992).
RELAXATION = 1.7
# The most that a multiple changes in a round, and the rounds in which that of beta may.
RATE, ADAPTING = 2.0, 8


class Model(NamedTuple):
    hessian: SpectralHessian
    exact: bool  # whether F is quadratic, with that Hessian
    gradient: Map  # of F
    prox: Callable[[Array, Array], Array]  # of h, given its argument and each row's weight
    offset: Array


class Multiples(NamedTuple):
    """The factors by which one lane scales the shared Hessian and its beta."""

    hessian: Array
    beta: Array


class Iterate(NamedTuple):
    w: Array
    y: Array
    u: Array  # a subgradient of h at y
    multiples: Multiples
    error: Array
    rounds: Array

    @staticmethod
    def first(model: Model, y: Array, u: Array, curvature: Array) -> "Iterate":
        """At w = 0, for rows that have about this `curvature`."""
        multiples, w = Multiples(curvature, RATE * curvature), jnp.zeros_like(model.hessian.e)
        return Iterate(w, y, u, multiples, jnp.inf * curvature, jnp.zeros((), np.int32))


class Residuals(NamedTuple):
    Ax: Array  # with the offset
    dual: Array  # grad F + (A V)^T u


def iterated(
    model: Model, start: Iterate, error_of: Callable[[Iterate, Residuals], Array], aim: Any
) -> Iterate:
    """Takes rounds until the error is at most `aim`, or NaN, or the rounds are spent."""

    def one_round(old: Iterate) -> Iterate:
        new, residuals = _round(model, old)
        return new._replace(error=error_of(new, residuals))

    return control.while_loop(
        lambda now: (now.error > aim) & (now.rounds < MOST_ROUNDS), one_round, start
    )


def _round(model: Model, old: Iterate) -> tuple[Iterate, Residuals]:
    hessian, (a, b) = model.hessian, old.multiples
    AV, beta, eigenvalues = hessian.AV, b * hessian.beta, hessian.eigenvalues(a, b)
    constant = -model.gradient(jnp.zeros_like(old.w)) if model.exact else None

    # y and u are carried as v = y + u / beta, as in Douglas and Rachford's method.
    def step(_: Any, carry: Any) -> Any:
        w, v = carry[0], carry[1]
        y, gradient = model.prox(v, beta), None if model.exact else model.gradient(w)
        pull = constant if gradient is None else a * hessian.e * w - gradient
        new = (pull + (beta * (2 * y - v - model.offset)) @ AV) / eigenvalues
        v = v + RELAXATION * (AV @ new + model.offset - y)
        return new, v, None if model.exact else (w, gradient)

    first: Any = old.w, old.y + old.u / beta, None if model.exact else (old.w, old.w)
    w, v, before = control.fori_loop(0, STEPS, step, first)
    y, gradient = model.prox(v, beta), model.gradient(w)
    u = beta * (v - y)
    if not model.exact:
        shown = hessian.stretch(w - before[0], gradient - before[1])
        a = jnp.where(shown > 0, jnp.maximum(shown, a / RATE), a)
    # The secant rule, as in `methods/_beta.py`, but for all the rows at once.
    du, dy = u - old.u, y - old.y
    ratio = divide(dot(du, du / beta), dot(dy, beta * dy), jnp.inf) ** 0.25
    b = jnp.where(old.rounds < ADAPTING, b * jnp.clip(ratio, 1 / RATE, RATE), b)
    new = Iterate(w, y, u, Multiples(a, b), old.error, old.rounds + 1)
    return new, Residuals(AV @ w + model.offset, gradient + u @ AV)

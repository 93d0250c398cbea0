"""The shape of a conjugate h*, found from the prox of h and the values of h* alone.

Moreau's identity is the tool: p = w - prox(t w, t) / t is a subgradient of h at prox(t w, t), and
it is the prox of h* / t at w. These results only steer the certificate. Its bound comes from the
values of h*, so it holds however rough they are.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base import control
from .._linalg import epsilon

Prox = Callable[[Array, Any], Array]


def _power_of_two(like: Array, exponent: float) -> float:
    """About eps^exponent. Multiplying and dividing by it are exact."""
    return 2.0 ** round(exponent * math.log2(epsilon(like)))


def project(prox: Prox, s: Array) -> Array:
    """The projection on the domain of h*, which is the prox of h* / t for a huge t."""
    s, t = lax.stop_gradient(s), _power_of_two(s, -1.5)
    excess = lax.stop_gradient(prox(t * s, t)) / t
    return jnp.where(jnp.abs(excess) > epsilon(s) * jnp.abs(s), s - excess, s)


def least_divisor(holds: Callable[[Array], Array], s: Array) -> Array:
    """The least g, from above, for which `holds(s / g)`. That must stay true as g grows.

    The bisection is on w, with log g = eps sinh(w): a bound needs g - 1 to a few digits, and 17
    halvings give three. It covers |log g| < 30, where squares of the quotients still fit float32.
    """
    eps = epsilon(s)
    end = jnp.asarray(math.asinh(30 / eps), s.dtype)

    def divisor(w: Array) -> Array:
        return jnp.exp(eps * jnp.sinh(w))

    def halve(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low + high) / 2
        inside = holds(s / divisor(middle))
        return jnp.where(inside, low, middle), jnp.where(inside, middle, high)

    low, high = control.fori_loop(0, 17, halve, (-end, end))
    return jnp.where(low == -end, 0, jnp.where(high == end, jnp.inf, divisor(high)))


def room(prox: Prox, s: Array, size: Array) -> Array:
    """The distance outwards from s to the subgradients at y = 0, or to the end of h*'s domain.

    Both are prox points of h* / t at a multiple of s: for a tiny t, and for a huge one.
    """
    far = s * _power_of_two(s, -0.25)

    def distance(t: Array) -> Array:
        y = prox(t * far, t)
        return jnp.where(y == 0, jnp.inf, jnp.abs(far - y / t - s))

    steps = jnp.asarray([_power_of_two(s, 1), _power_of_two(s, -1)], s.dtype)
    nearest = jax.vmap(distance)(steps).min(axis=0)
    return lax.stop_gradient(jnp.fmin(nearest, jnp.maximum(jnp.abs(s), size)))


def subgradient_size(prox: Prox, like: Array) -> Array:
    """The smaller of the subgradients near y = 1 and y = -1, or zero if h has neither."""

    def measured(w: Array) -> Array:
        y = prox(jnp.full_like(like, jnp.sign(w)), 1 / jnp.abs(w))
        moved = jnp.abs(jnp.sign(w) - y)
        # If y moved far, the step was too long to tell. If it did not move, it was too short.
        return jnp.where(moved < 0.25, jnp.abs(w) * moved, jnp.inf)

    sizes = 2.0 ** np.array([-16, 0, 16, 32])  # a step between two leaves float32 two digits
    found = jax.vmap(measured)(jnp.asarray(np.r_[sizes, -sizes], like.dtype))
    found = found.reshape(2, len(sizes), len(like))
    first = jnp.isfinite(found).argmax(axis=1, keepdims=True)
    size = jnp.take_along_axis(found, first, axis=1).min(axis=(0, 1))
    return lax.stop_gradient(jnp.where(jnp.isfinite(size), size, 0))

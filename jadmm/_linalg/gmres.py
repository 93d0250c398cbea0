"""Restarted GMRES for systems that may be singular.

JAX's own divides by zero once the Krylov space is exhausted, and does not report its residual.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from .._base import control
from .._base.pytree import choose
from . import Map, divide, epsilon


def gmres(apply: Map, target: Array, tol: float) -> tuple[Array, Array]:
    """Solves `apply(w) = target` approximately. Returns w, and the residual divided by |target|."""
    size = jnp.linalg.norm(target)
    unit = divide(target, size)

    def cycle(carry: Any) -> Any:
        w, residual, _, cycles = carry
        trial = w + _cycle(apply, residual, tol)
        left = unit - apply(trial)
        error, reached = jnp.linalg.norm(residual), jnp.linalg.norm(left)
        w, residual = choose(reached < error, (trial, left), (w, residual))
        return w, residual, reached < 0.99 * error, cycles + 1

    def unsolved(carry: Any) -> Array:
        _, residual, improving, cycles = carry
        return (jnp.linalg.norm(residual) > tol) & improving & (cycles < 50)

    start = (jnp.zeros_like(unit), unit, jnp.asarray(True), jnp.asarray(0))
    w, residual, *_ = control.while_loop(unsolved, cycle, start)
    return w * size, residual


def _cycle(apply: Map, residual: Array, tol: float) -> Array:
    """One cycle of GMRES: the correction in one Krylov space that leaves the least residual."""
    count, dtype = min(80, len(residual)), residual.dtype  # more vectors cost more than they save
    length = jnp.linalg.norm(residual)

    def extend(carry: Any) -> Any:
        # `rotation` is the product of the Givens rotations that make the Hessenberg matrix R.
        k, basis, R, rotation, _ = carry
        vector, column = apply(basis[k]), jnp.zeros(count + 1, dtype)
        for _ in range(2):
            overlap = basis @ vector
            vector, column = vector - overlap @ basis, column + overlap
        below = jnp.linalg.norm(vector)
        column = rotation @ column
        pivot = jnp.hypot(column[k], below)
        # A vanishing pivot means that the space has reached the system's null space.
        sound = pivot > 100 * epsilon(residual)
        cos, sin = divide(column[k], pivot), divide(below, pivot)
        upper, lower = rotation[k], rotation[k + 1]
        turned = (
            rotation.at[k].set(cos * upper + sin * lower).at[k + 1].set(cos * lower - sin * upper)
        )
        rotation = jnp.where(sound, turned, rotation)
        R = jnp.where(sound, R.at[:, k].set(column[:count].at[k].set(pivot)), R)
        going = sound & (length * jnp.abs(rotation[k + 1, 0]) > tol / 2) & (k + 1 < count)
        return k + sound, basis.at[k + 1].set(divide(vector, below)), R, rotation, going

    basis = jnp.zeros((count + 1, len(residual)), dtype).at[0].set(divide(residual, length))
    identities = (jnp.eye(n, dtype=dtype) for n in (count, count + 1))
    start = (jnp.asarray(0), basis, *identities, jnp.asarray(True))
    k, basis, R, rotation, _ = control.while_loop(lambda carry: carry[-1], extend, start)
    projected = jnp.where(jnp.arange(count) < k, length * rotation[:count, 0], 0)
    return solve_triangular(R, projected) @ basis[:count]

"""Solves with a dense positive semi-definite matrix."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import Map, epsilon


def cholesky_solver(matrix: Array) -> Map:
    """Solves with the matrix, whose diagonal is raised just past its rounding."""
    # Two products per solve are several times faster in a loop than two triangular solves.
    inverse = inverse_factor(matrix)
    return lambda vector: (inverse @ vector) @ inverse


@jax.custom_jvp
def inverse_factor(matrix: Array) -> Array:
    """The inverse R of the lower Cholesky factor, so that R^T R is the matrix's inverse."""
    diagonal, identity = jnp.diagonal(matrix), jnp.eye(len(matrix), dtype=matrix.dtype)
    diagonal = jnp.where(diagonal > 0, diagonal, 1)

    # How far rounding has pushed the matrix below zero is only known once a factorisation fails.
    def retry(attempt: tuple[Array, Array]) -> tuple[Array, Array]:
        jittered = matrix + identity * (attempt[0] * diagonal[None, :])
        return 16 * attempt[0], lax.linalg.cholesky(jittered, symmetrize_input=False)

    def failed(attempt: tuple[Array, Array]) -> Array:
        return ~(attempt[1][-1, -1] > 0) & (attempt[0] < 1)

    first = jnp.asarray(4 * epsilon(matrix), matrix.dtype)
    _, factor = lax.while_loop(failed, retry, (first, jnp.zeros_like(matrix)))
    return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


@inverse_factor.defjvp
def _inverse_factor_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # This dR is not triangular, but gives d(R^T R) = -K^-1 dK K^-1, and only that product is used.
    R = inverse_factor(*primals)
    with jax.default_matmul_precision("highest"):
        return R, -(R @ tangents[0] @ R.T) @ R / 2

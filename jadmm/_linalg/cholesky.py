"""Solves with a dense positive semi-definite matrix."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import Map, diagonal_of, epsilon


def cholesky_solver(matrix: Array) -> Map:
    """Solves with the matrix, whose diagonal is raised just past its rounding."""
    # Two products per solve are several times faster in a loop than two triangular solves.
    inverse = inverse_factor(matrix)
    return lambda vector: inverse @ (vector @ inverse)


@jax.custom_jvp
def inverse_factor(matrix: Array) -> Array:
    """The inverse R of the upper Cholesky factor, so that R R^T is the matrix's inverse."""
    identity, diagonal = jnp.eye(len(matrix), dtype=matrix.dtype), diagonal_of(matrix)

    # How far rounding has pushed the matrix below zero is only known once a factorisation fails.
    def retry(attempt: tuple[Array, Array]) -> tuple[Array, Array]:
        jitter = attempt[0] * jnp.where(diagonal > 0, diagonal, 1)
        factor = lax.linalg.cholesky(matrix + identity * jitter[:, None], symmetrize_input=False)
        return 16 * attempt[0], factor

    def failed(attempt: tuple[Array, Array]) -> Array:
        return ~(attempt[1][-1, -1] > 0) & (attempt[0] < 1)

    first = jnp.asarray(4 * epsilon(matrix), matrix.dtype)
    _, lower = lax.while_loop(failed, retry, (first, jnp.zeros_like(matrix)))
    return lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True).T


@inverse_factor.defjvp
def _inverse_factor_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # This dR is not triangular, but gives d(R R^T) = -K^-1 dK K^-1, and only that product is used.
    R = inverse_factor(*primals)
    with jax.default_matmul_precision("highest"):
        return R, -R @ (R.T @ tangents[0] @ R) / 2

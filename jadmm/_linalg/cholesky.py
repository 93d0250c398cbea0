"""Solves with a dense positive semi-definite matrix."""

import jax.numpy as jnp
from jax import Array, lax

from . import Map, epsilon

# Rows eliminated at once: more make the products faster and the pivot blocks slower.
BLOCK = 32


def cholesky_solver(matrix: Array) -> Map:
    """Solves with the matrix, whose diagonal is raised just past its rounding."""
    diagonal = jnp.diagonal(matrix)
    scale = lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    unit = matrix * scale[:, None] * scale[None, :]

    # How far rounding has pushed the matrix below zero is only known once a factorisation fails.
    def retry(attempt: tuple[Array, Array]) -> tuple[Array, Array]:
        jittered = unit + attempt[0] * jnp.eye(len(unit), dtype=unit.dtype)
        return 16 * attempt[0], lax.platform_dependent(jittered, cpu=by_blocks, default=by_library)

    def failed(attempt: tuple[Array, Array]) -> Array:
        return ~jnp.isfinite(attempt[1][-1, -1]) & (attempt[0] < 1)

    first = jnp.asarray(4 * epsilon(matrix), matrix.dtype)
    _, inverse = lax.while_loop(failed, retry, (first, jnp.full_like(matrix, jnp.nan)))
    # Two products per solve are several times faster in a loop than two triangular solves.
    inverse = inverse * scale[None, :]
    return lambda vector: (inverse @ vector) @ inverse


def by_library(matrix: Array) -> Array:
    """The inverse of the lower Cholesky factor."""
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


def by_blocks(matrix: Array) -> Array:
    """`by_library` without LAPACK, whose threads spin after a call and starve XLA's own.

    Block rows of [matrix, I] are eliminated from the top. One array holds both halves: a finished
    row has the inverse on its left, and on its right the part of L^T that is still needed.
    """
    d = len(matrix)
    if d == 1:
        return lax.rsqrt(matrix)
    steps = -(-d // BLOCK) if d > BLOCK else d
    block = -(-d // steps)
    size = steps * block
    padded = jnp.eye(size, dtype=matrix.dtype).at[:d, :d].set(matrix)
    rows, columns = jnp.arange(block)[:, None], jnp.arange(size)[None, :]

    def eliminate(step: Array, work: Array) -> Array:
        first = step * block
        above = lax.dynamic_slice_in_dim(work, first, block, axis=1)
        row = lax.dynamic_slice_in_dim(padded, first, block)
        pivot = lax.dynamic_slice_in_dim(row, first, block, axis=1) - above.T @ above
        work = jnp.where((columns >= first) & (columns < first + block), 0, work)
        row = jnp.where(columns >= first + block, row, columns == first + rows) - above.T @ work
        return lax.dynamic_update_slice_in_dim(work, by_blocks(pivot) @ row, first, axis=0)

    return lax.fori_loop(0, steps, eliminate, jnp.zeros_like(padded))[:d, :d]

"""Solves with a dense positive semi-definite matrix."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base import control, device
from .._base.pytree import Pytree, full_precision
from . import epsilon

# After a call on more rows than the first, LAPACK's threads spin and starve XLA's own, which slows
# a whole solve by a third. So up to the second, it is given only blocks of that many rows.
LAPACK_ROWS = (31, 1024)


class Cholesky(Pytree):
    """The inverse of a matrix, held as R^T R. Calling it on a vector solves with the matrix."""

    R: Array

    def __call__(self, vector: Array) -> Array:
        # Two products per solve are several times faster in a loop than two triangular solves.
        return (self.R @ vector) @ self.R


def cholesky_solver(matrix: Array) -> Cholesky:
    """Factors a matrix, after raising its diagonal just enough that rounding leaves it definite."""
    return Cholesky(inverse_factor(matrix))


@jax.custom_jvp
def inverse_factor(matrix: Array) -> Array:
    """The inverse R of the lower Cholesky factor, so that R^T R is the matrix's inverse."""
    d = len(matrix)

    def blocks(target: device.Target) -> int:
        return -(-d // LAPACK_ROWS[0]) if target.is_cpu and d <= LAPACK_ROWS[1] else 1

    return device.with_size(blocks, lambda count: _inverse_factor(matrix, count))


def _inverse_factor(matrix: Array, blocks: int) -> Array:
    d, blocked = len(matrix), blocks > 1
    size = blocks * -(-d // blocks)
    identity = jnp.eye(size, dtype=matrix.dtype)
    padded = jnp.pad(matrix, (0, size - d)) + jnp.finfo(matrix.dtype).tiny * identity

    # How far rounding has pushed the matrix below zero is only known once a factorisation fails.
    def retry(attempt: tuple[Array, Array]) -> tuple[Array, Array]:
        raised = padded * (1 + attempt[0] * identity)
        return 16 * attempt[0], _by_blocks(raised, blocks) if blocked else _by_library(raised)

    def failed(attempt: tuple[Array, Array]) -> Array:
        return ~(attempt[1][-1, -1] > 0) & (attempt[0] < 1)

    first = jnp.asarray(4 * epsilon(matrix), matrix.dtype)
    return control.while_loop(failed, retry, (first, jnp.zeros_like(padded)))[1][:d, :d]


def _by_library(matrix: Array) -> Array:
    """The inverse of the lower Cholesky factor, from one call each to factor and to solve."""
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    identity = (np if len(matrix) <= LAPACK_ROWS[0] else jnp).eye(len(matrix), dtype=matrix.dtype)
    return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


def _by_blocks(matrix: Array, blocks: int) -> Array:
    """The inverse of the lower Cholesky factor, by eliminating block rows of [matrix, I].

    One array holds both halves: a finished row has the inverse on its left, and on its right the
    part of L^T that is still needed.
    """
    block = len(matrix) // blocks
    rows, columns = np.arange(block)[:, None], np.arange(len(matrix))[None, :]

    def eliminate(step: Array, work: Array) -> Array:
        first = (step * block).astype(np.uint32)  # a sign would cost a kernel
        above = lax.dynamic_slice_in_dim(work, first, block, axis=1)
        row = lax.dynamic_slice_in_dim(matrix, first, block)
        product = above.T @ work
        pivot = lax.dynamic_slice_in_dim(row - product, first, block, axis=1)
        own = (columns >= first) & (columns < first + block)
        row = jnp.where(own, columns == first + rows, jnp.where(columns < first, 0, row) - product)
        row = _by_library(pivot) @ row
        # Zeros that wait for the new row let XLA update in place. They also pass a failure on.
        zeros = jnp.full_like(above, 0 * row[0, 0])
        work = lax.dynamic_update_slice_in_dim(work, zeros, first, axis=1)
        return lax.dynamic_update_slice_in_dim(work, row, first, axis=0)

    return control.fori_loop(0, blocks, eliminate, jnp.zeros_like(matrix))


@inverse_factor.defjvp
@full_precision
def _inverse_factor_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # This dR is not triangular, but gives d(R^T R) = -K^-1 dK K^-1, and only that product is used.
    R = inverse_factor(*primals)
    return R, -(R @ tangents[0] @ R.T) @ R / 2

"""The quadratic form r^T M r of each row r of a matrix, with no copy of that matrix."""

import jax.numpy as jnp
from jax import Array

from .._base import control
from .._data import DenseRows, Rows, SparseRows, WithOnes
from .._data.base import UNCHECKED
from .._data.sparse import segments_for


def row_forms(X: Rows, M: Array) -> Array:
    """The diagonal of X M X^T, shape (n,), for M of shape (d, d)."""
    if isinstance(X, WithOnes):
        return row_forms(X.X, M[:-1, :-1]) + X.X.matvec(M[:-1, -1] + M[-1, :-1]) + M[-1, -1]
    if isinstance(X, DenseRows):
        return X.stack_blocks(lambda block: ((block @ M) * block).sum(axis=1), M[0])
    if isinstance(X, SparseRows):
        return _by_pairs(X, M)

    def add_column(j: Array, forms: Array) -> Array:
        return forms + X.matvec(M[j]) * X.matvec(jnp.zeros_like(M[j]).at[j].set(1))

    return control.fori_loop(0, len(M), add_column, jnp.zeros(X.shape[0], M.dtype))


def _by_pairs(X: SparseRows, M: Array) -> Array:
    """Round g pairs each segment with the one g places further along its row."""
    (count, width), both = X.values.shape, (M + M.T).ravel()

    def add_pairs(gap: Array, sums: Array) -> Array:
        other = jnp.arange(count) + gap
        owners, columns, values = (
            array.at[other].get(mode="clip") for array in (X.owners, X.columns, X.values)
        )
        # Written out, the sum joins the gathers in one kernel.
        products = sum(
            X.values[:, i]
            * values[:, j]
            * both.at[X.columns[:, i] * X.d + columns[:, j]].get(**UNCHECKED)
            for i in range(width)
            for j in range(width)
        )
        paired = (owners == X.owners) & (other < count)
        return sums + jnp.where(paired, products, 0) / jnp.where(gap == 0, 2, 1)

    rounds = segments_for(X.longest[0], 1, width)
    sums = control.fori_loop(0, rounds, add_pairs, jnp.zeros(count, M.dtype))
    return jnp.zeros(X.shape[0], M.dtype).at[X.owners].add(sums, **UNCHECKED)

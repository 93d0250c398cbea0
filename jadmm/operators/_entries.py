"""An operator's entries, as the kinds of matrix that the solvers work with."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.pytree import cast_floats, full_precision, is_traced
from .._base.settings import MAX_BANDWIDTH
from .._data import DenseRows, SparseRows, inputs
from .._data.convert import merged_entries
from .._data.matrix_free import LinearMap, MatrixFreeRows
from .._data.sparse import from_entries

Entries = DenseRows | SparseRows | MatrixFreeRows
Triples = tuple[Array, Array, Array]


def from_stencil(columns: Array, values: Any) -> Triples:
    """The (rows, columns, values) of the matrix whose row i holds `values[i]` in `columns[i]`."""
    rows = lax.broadcasted_iota(np.int32, columns.shape, 0)
    return rows.ravel(), columns.ravel(), jnp.broadcast_to(values, columns.shape).ravel()


def listed(A: Any, dtype: Any) -> tuple[Triples, int]:
    """An operator's (rows, columns, values) in row order, and the most entries in one row."""
    if (length := A.row_length) is not None:
        rows, columns, values = A.nonzeros()
    elif isinstance(entries := A.entries(dtype), SparseRows):
        (rows, columns, values), length = entries.entries(), entries.longest[0]
    else:
        columns = lax.broadcasted_iota(np.int32, entries.shape, 1)
        (rows, columns, values), length = from_stencil(columns, entries.values), A.shape[1]
    rows, columns = jnp.asarray(rows, np.int32), jnp.asarray(columns, np.int32)
    return (rows, columns, jnp.asarray(values, dtype)), length


# A solve asks for the entries in several places, and `jit` traces them once.
@jax.jit(static_argnames="dtype")
def in_row_order(parts: tuple[Any, ...], dtype: Any) -> SparseRows:
    """Stacks the entries of operators that have them into one sparse matrix."""
    blocks, longest, p = [], 1, 0
    for part in parts:
        (rows, columns, values), length = listed(part, dtype)
        blocks.append((rows + p, columns, values))
        longest, p = max(longest, length), p + part.shape[0]
    triples = tuple(map(jnp.concatenate, zip(*blocks, strict=True)))
    # XLA would otherwise fold everything that follows from these constants, at great length.
    rows, columns, values = lax.optimization_barrier(triples)
    return from_entries(rows, columns, values, (p, parts[0].shape[1]), longest)


def unordered(triples: Triples, shape: tuple[int, int], dtype: Any) -> SparseRows:
    """Builds a sparse matrix from entries in any order. The values of repeated positions add up."""
    rows, rows_valid = inputs.indices(triples[0], "the rows of nonzeros", shape[0], "numbers")
    columns, valid = inputs.indices(triples[1], "the columns of nonzeros", shape[1], "numbers")
    values = jnp.asarray(triples[2], dtype) * (rows_valid * valid).astype(dtype)
    longest = shape[1] if is_traced(rows) else int(np.bincount(rows).max(initial=1))
    rows, columns, values = lax.optimization_barrier((rows, columns, values))
    return merged_entries(rows, columns, values, shape, longest)


@full_precision
def dense_matrix(A: LinearMap, dtype: Any) -> Array:
    """An operator's dense matrix, from its products with the unit vectors of its shorter side."""
    A, (p, d) = cast_floats(A, dtype), A.shape
    units = jnp.eye(min(p, d), dtype=dtype)
    matrix = jax.vmap(A.matvec, out_axes=1)(units) if d <= p else jax.vmap(A.rmatvec)(units)
    return matrix.astype(dtype)


def as_scipy(A: Any, dtype: Any) -> Any:
    """The operator as a SciPy matrix, or None unless it is concrete and has sparse entries."""
    if is_traced(A) or not A.has_entries:
        return None
    if not isinstance(jax.eval_shape(lambda: A.entries(dtype)), SparseRows):
        return None
    import scipy.sparse

    with jax.ensure_compile_time_eval():
        triples = jax.jit(lambda A: A.entries(dtype).entries())(A)
    if is_traced(triples):
        return None
    rows, columns, values = map(np.asarray, triples)
    matrix = scipy.sparse.csr_array((values, (rows, columns)), shape=A.shape)
    matrix.eliminate_zeros()
    return matrix


def band(rows: np.ndarray, columns: np.ndarray) -> int:
    """The bandwidth of A^T A if it is narrow; otherwise 1, which still covers chains."""
    first = np.full(rows.max(initial=0) + 1, inputs.MAX_INDEX)
    np.minimum.at(first, rows, columns)
    span = int((columns - first[rows]).max(initial=0))
    return span if span <= MAX_BANDWIDTH else 1

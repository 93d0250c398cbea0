"""Turns any matrix that a user may pass into `Rows`."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._pytree import cast_floats, is_traced
from . import inputs, sparse
from .base import Rows
from .dense import DenseRows
from .mesh import row_axes
from .sharded import ShardedRows
from .sparse import SparseRows


def as_rows(matrix: Any, name: str, *beside: Any, whole: bool = False) -> Rows:
    """Checked rows, in the widest floating type among the matrix and the arrays `beside` it.

    An array that is split by rows among devices is worked on shard by shard. A `whole` matrix,
    such as an operator's, is neither sharded nor padded.
    """
    if isinstance(matrix, ShardedRows):
        if whole:
            raise TypeError(f"{name} cannot come from jadmm.sharding; pass the matrix itself")
        return cast_floats(matrix, inputs.float_dtype(matrix, *beside))
    if isinstance(matrix, Rows):
        return matrix
    if _is_instance(matrix, "jax.experimental.sparse", "BCSR"):
        matrix = matrix.to_bcoo()
    if _is_instance(matrix, "jax.experimental.sparse", "BCOO"):
        return _from_bcoo(matrix, name, beside, whole)
    if _is_instance(matrix, "pandas", "DataFrame") and hasattr(matrix, "sparse"):
        matrix = matrix.sparse.to_coo() if _fills_with_zero(matrix) else matrix
    if is_scipy_sparse(matrix):
        return _from_scipy(matrix, name, beside, whole)
    values = inputs.numbers(matrix, name)
    check_shape(values.shape, name)
    stored = inputs.to_device(values, inputs.float_dtype(values, *beside))
    # The stored copy also shows overflow in a narrower dtype, but an outer `jit` hides its values.
    inputs.check_finite(values if is_traced(stored) else stored, name)
    # A concrete array shows its sharding and its devices; a copy made under an outer `jit` may not.
    if not whole and isinstance(values, jax.Array) and (layout := row_axes(values)):
        return ShardedRows(DenseRows(stored), len(stored), *layout)
    return DenseRows(stored)


def is_scipy_sparse(matrix: Any) -> bool:
    return any(_is_instance(matrix, "scipy.sparse", kind) for kind in ("sparray", "spmatrix"))


def _is_instance(value: Any, module: str, name: str) -> bool:
    # Whoever holds such a value has imported its module; importing it here would slow start-up.
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def _fills_with_zero(frame: Any) -> bool:
    return frame.shape[1] > 0 and all(dtype.fill_value == 0 for dtype in frame.dtypes)


def check_shape(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 2:
        raise ValueError(f"{name} must be a matrix of shape (rows, columns); found shape {shape}")
    inputs.count(shape[0], f"the number of rows of {name}", minimum=0)
    inputs.count(shape[1], f"the number of columns of {name}")


def checked_csr(matrix: Any, name: str) -> Any:
    """A SciPy matrix as CSR with finite, sorted and distinct entries."""
    check_shape(matrix.shape, name)
    if matrix.dtype.kind == "c":
        raise TypeError(f"{name} must be real; found dtype {matrix.dtype}")
    # SciPy caches flags on a matrix and sorts it in place, so work on a new object.
    csr = sys.modules["scipy.sparse"].csr_array(matrix)
    if not csr.has_canonical_format:
        csr = csr.copy()
        csr.sum_duplicates()
    if (bad := inputs.first_where(~np.isfinite(csr.data[: csr.nnz]))) is not None:
        row = np.searchsorted(csr.indptr, bad[0], side="right") - 1
        raise ValueError(
            f"{name} must be finite; found {csr.data[bad]} at row {row}, column {csr.indices[bad]}"
        )
    return csr


def _from_scipy(matrix: Any, name: str, beside: tuple[Any, ...], whole: bool) -> SparseRows:
    inputs.count(matrix.nnz, f"the number of non-zeros of {name}", minimum=0)
    csr = checked_csr(matrix, name)
    (n, d), dtype = csr.shape, inputs.float_dtype(matrix, *beside)
    width = 1 if whole else sparse.width_for(csr.nnz, n)
    segments = sparse.segments_for(csr.nnz, n, width) if n else 0
    values, *places = sparse.segmented(csr, n, segments, width)
    columns, owners, starts = (inputs.to_device(array, np.int32) for array in places)
    longest = sparse.measured(np.diff(csr.indptr))
    return SparseRows(inputs.to_device(values, dtype), columns, owners, starts, d, longest)


def _from_bcoo(matrix: Any, name: str, beside: tuple[Any, ...], whole: bool) -> SparseRows:
    check_shape(matrix.shape, name)
    if matrix.n_batch or matrix.n_dense:
        matrix = matrix.update_layout(n_batch=0, n_dense=0)
    (n, d), values = matrix.shape, matrix.data
    if not is_traced(matrix):
        import scipy.sparse

        rows, columns = np.asarray(matrix.indices).T
        real = (rows < n) & (columns < d)  # BCOO pads with indices that are out of range
        entries = (np.asarray(values)[real], (rows[real], columns[real]))
        return _from_scipy(scipy.sparse.coo_array(entries, shape=(n, d)), name, beside, whole)

    rows, columns = matrix.indices.astype(np.int32).T
    values = jnp.where((rows < n) & (columns < d), values, 0).astype(
        inputs.float_dtype(values, *beside)
    )
    rows, columns = jnp.minimum(rows, n - 1), jnp.minimum(columns, d - 1)
    order = jnp.lexsort((columns, rows))
    rows, columns, values = rows[order], columns[order], values[order]
    # Repeated entries merge, and the slots that this frees become zeros past the last row's end.
    new = jnp.ones(len(rows), bool).at[1:].set((jnp.diff(rows) != 0) | (jnp.diff(columns) != 0))
    slots = jnp.cumsum(new) - 1
    merged = sparse.from_entries(
        jnp.full_like(rows, n - 1).at[slots].set(rows),
        jnp.zeros_like(columns).at[slots].set(columns),
        jnp.zeros_like(values).at[slots].add(values),
        (n, d),
        row_length=d,
    )
    return merged.replace(starts=jnp.minimum(merged.starts, new.sum(dtype=np.int32)))

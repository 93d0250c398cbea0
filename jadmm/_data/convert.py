"""Turns any matrix that a user may pass into `Rows`."""

import sys
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.mesh import row_axes
from .._base.pytree import cast_floats, is_traced
from . import inputs, sparse
from .base import Rows
from .dense import CentredRows, DenseRows
from .matrix_free import LinearMap
from .segments import ColumnCopy, column_width, segmented, segments_for, width_for
from .sharded import ShardedRows
from .sparse import SparseRows
from .stored import is_read_only_map, stays_as_stored

M = TypeVar("M", bound=LinearMap)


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
    if isinstance(matrix, LinearMap):
        dtype = operator_dtype(checked_operator(matrix, name), *beside)
        return _operator_rows(matrix, dtype)
    if callable(matrix) or hasattr(matrix, "matvec"):
        raise TypeError(
            f"{name} must be a matrix or a jadmm operator; found {type(matrix).__name__}. Write it "
            "in JAX, and pass operators.from_function(matvec, shape)"
        )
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
    # A concrete array shows its sharding and its devices; a copy made under an outer `jit` may not.
    layout = row_axes(values) if isinstance(values, jax.Array) and not whole else None
    dtype = inputs.float_dtype(values, *beside)
    if not (whole or layout) and stays_as_stored(values):
        return _as_stored(values, name, dtype)
    stored = inputs.to_device(values, dtype)
    # The stored copy also shows overflow in a narrower dtype, but an outer `jit` hides its values.
    inputs.check_finite(values if is_traced(stored) else stored, name)
    return ShardedRows(DenseRows(stored), len(stored), *layout) if layout else DenseRows(stored)


def _as_stored(values: Any, name: str, dtype: np.dtype) -> DenseRows:
    """Rows that keep their own type, and that a CPU reads in place if they are mapped."""
    inputs.check_finite(values, name)
    if is_read_only_map(values):
        values = jax.device_put(values, may_alias=True)
    else:
        values = inputs.to_device(values, values.dtype)
    if values.dtype == dtype:
        return DenseRows(values)
    return CentredRows(values, inputs.to_device(np.zeros((1, values.shape[1])), dtype))


@jax.jit(static_argnames="dtype")
def _operator_rows(operator: LinearMap, dtype: Any) -> Rows:
    return cast_floats(operator, dtype).entries(dtype)


def operator_dtype(operator: Any, *beside: Any) -> np.dtype:
    """The widest floating type among an operator's arrays and those `beside` it."""
    arrays = [leaf for leaf in jax.tree.leaves(operator) if hasattr(leaf, "dtype")]
    return inputs.float_dtype(*arrays, *beside)


def checked_operator(operator: M, name: str) -> M:
    """The operator. If its class is a user's, its `shape` and `matvec` must agree."""
    if type(operator).__module__.startswith("jadmm."):
        return operator
    shape = getattr(operator, "shape", None)
    if not isinstance(shape, tuple | list):
        raise TypeError(f"{name} must have a shape (rows, columns); found {shape!r}")
    check_shape(tuple(shape), name)
    x = jax.ShapeDtypeStruct((shape[1],), operator_dtype(operator))
    found = jax.eval_shape(lambda A, x: A.matvec(x), cast_floats(operator, x.dtype), x)
    if getattr(found, "shape", None) != (shape[0],) or found.dtype.kind == "c":
        raise ValueError(
            f"{name} has shape {shape}, so its matvec must return a real vector of shape "
            f"({shape[0]},); found {found}"
        )
    return operator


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
        raise TypeError(f"{name} must be real; found dtype {matrix.dtype}. {inputs.COMPLEX_ADVICE}")
    scipy_sparse = sys.modules["scipy.sparse"]
    matrix = matrix if matrix.format in ("csr", "csc", "bsr", "coo") else matrix.tocsr()
    _check_indices(matrix, name)
    # Repeated integers are summed as floats, since a narrow type would wrap.
    summed_in = float if matrix.dtype.kind in "iu" else matrix.dtype
    if matrix.format == "coo":
        data = matrix.data.astype(summed_in, copy=False)
        matrix = scipy_sparse.coo_array((data, matrix.coords), shape=matrix.shape)
    # SciPy caches flags on a matrix and sorts it in place, so work on a new object.
    csr = scipy_sparse.csr_array(matrix)
    if not csr.has_canonical_format:
        arrays = csr.data.astype(summed_in), csr.indices.copy(), csr.indptr.copy()
        csr = scipy_sparse.csr_array(arrays, shape=csr.shape)
        csr.sum_duplicates()
    if (bad := inputs.first_where(~np.isfinite(csr.data[: csr.nnz]))) is not None:
        row = np.searchsorted(csr.indptr, bad[0], side="right") - 1
        raise ValueError(
            f"{name} must be finite; found {csr.data[bad]} at row {row}, column {csr.indices[bad]}"
        )
    return csr


def _check_indices(matrix: Any, name: str) -> None:
    """SciPy does not look at the indices of a compressed matrix, and would read past its ends."""
    axes: Any
    if matrix.format == "coo":
        axes = zip(("row", "column"), matrix.coords, matrix.shape, strict=True)
    else:
        starts = matrix.indptr
        if starts[0] or starts[-1] > len(matrix.indices) or (starts[1:] < starts[:-1]).any():
            raise ValueError(
                f"the indptr of {name} must rise from 0 to at most {len(matrix.indices)}, the "
                f"number of its indices; found {starts}"
            )
        axis = int(matrix.format != "csc")
        length = matrix.shape[axis] // getattr(matrix, "blocksize", (1, 1))[axis]
        axes = [(("row", "column")[axis], matrix.indices[: starts[-1]], length)]
    for what, indices, length in axes:
        _check_range(indices, length, f"the {what} indices of {name}")


def _check_range(indices: np.ndarray, length: int, name: str) -> None:
    low, high = indices.min(initial=0), indices.max(initial=0)
    if indices.size and (low < 0 or high >= length):
        raise ValueError(
            f"{name} must be from 0 to {length - 1} (numbering starts at 0); "
            f"found {low if low < 0 else high}"
        )


def _from_scipy(matrix: Any, name: str, beside: tuple[Any, ...], whole: bool) -> SparseRows:
    inputs.count(matrix.nnz, f"the number of non-zeros of {name}", minimum=0)
    csr = checked_csr(matrix, name)
    (n, d), dtype = csr.shape, inputs.float_dtype(matrix, *beside)

    def on_device(csr: Any, width: int) -> list[Array]:
        count = segments_for(csr.nnz, csr.shape[0], width) if n else 0
        return list(jax.device_put(segmented(csr, csr.shape[0], count, width, dtype)))

    values, columns, owners, starts = on_device(csr, 1 if whole else width_for(csr.nnz, n))
    width, longest = column_width(values.size, d), sparse.measured(np.diff(csr.indptr))
    copy = None if width is None else ColumnCopy(*on_device(csr.T.tocsr(), width))
    return SparseRows(values, columns, owners, starts, d, longest, copy)


def _from_bcoo(matrix: Any, name: str, beside: tuple[Any, ...], whole: bool) -> SparseRows:
    check_shape(matrix.shape, name)
    if matrix.n_batch or matrix.n_dense:
        matrix = matrix.update_layout(n_batch=0, n_dense=0)
    (n, d), values = matrix.shape, matrix.data
    # BCOO pads with zeros, or with entries whose row and column are both past the end.
    if not is_traced(matrix):
        import scipy.sparse

        (rows, columns), values = np.asarray(matrix.indices).T, np.asarray(values)
        real = ((rows < n) & (columns < d)) | (((rows < n) | (columns < d)) & (values != 0))
        _check_range(rows[real], n, f"the row indices of {name}")
        _check_range(columns[real], d, f"the column indices of {name}")
        entries = (values[real], (rows[real], columns[real]))
        return _from_scipy(scipy.sparse.coo_array(entries, shape=(n, d)), name, beside, whole)

    widest = jax.dtypes.canonicalize_dtype(np.int64)
    rows, columns = jnp.clip(matrix.indices.astype(widest), -1, inputs.MAX_INDEX).astype(np.int32).T
    dtype = inputs.float_dtype(values, *beside)
    values = jnp.where((rows < n) | (columns < d), values.astype(dtype), 0)
    inside = (rows >= 0) & (rows < n) & (columns >= 0) & (columns < d)
    values = jnp.where(inside, values, 1 - inputs.nan_unless(inside | (values == 0), dtype))
    return merged_entries(rows, columns, values, (n, d), row_length=d)


def merged_entries(
    rows: Array, columns: Array, values: Array, shape: tuple[int, int], row_length: int
) -> SparseRows:
    """A matrix from traced entries in any order, with repeats."""
    rows, columns = jnp.clip(rows, 0, shape[0] - 1), jnp.clip(columns, 0, shape[1] - 1)
    order = jnp.lexsort((columns, rows))
    rows, columns, values = rows[order], columns[order], values[order]
    # Repeated entries merge, and the slots that this frees become zeros past the last row's end.
    new = jnp.ones(len(rows), bool).at[1:].set((jnp.diff(rows) != 0) | (jnp.diff(columns) != 0))
    slots = jnp.cumsum(new, dtype=np.int32) - 1
    merged = sparse.from_entries(
        jnp.full_like(rows, shape[0] - 1).at[slots].set(rows),
        jnp.zeros_like(columns).at[slots].set(columns),
        jnp.zeros_like(values).at[slots].add(values),
        shape,
        row_length,
    )
    return merged.replace(starts=jnp.minimum(merged.starts, new.sum(dtype=np.int32)))

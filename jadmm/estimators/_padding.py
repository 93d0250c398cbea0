"""Rounds small problems up to a few shapes, since compiling takes far longer than solving them.

The padding has no effect on the optimum: rows of weight zero, columns of zeros and self loops.
The smallest shape has 384 rows, 32 columns, 256 edges and 4 classes. A larger one would be shared
by more problems, and slow the smallest of them.
"""

from typing import Any

import jax
import numpy as np
import scipy.sparse

from .._base.settings import CHEAP_COLUMNS, COPY_ENTRIES, DENSE_SPEEDUP
from .._data import Rows, SparseRows, as_rows
from .._data.inputs import to_device

# Stored entries up to which X is copied and padded. Beyond, solving outweighs compiling.
SMALL = 2**20


def bucket(size: int, least: int = 1) -> int:
    """The next of 2, 3, 4, 6, 8, 12, ..., and at least `least`."""
    unit = 1 << max(size.bit_length() - 2, 0)
    return max(-(-size // unit) * unit, least)


def padded(array: np.ndarray, length: int, axis: int = -1, mode: Any = "constant") -> np.ndarray:
    """The array, extended to `length` along one axis as by `numpy.pad`."""
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, length - array.shape[axis])
    return np.pad(array, widths, mode)


def is_small(X: Any) -> bool:
    return X.size <= SMALL  # for a sparse matrix, the stored entries


def _is_tiny(X: Any) -> bool:
    """Whether a solve is so quick that all such problems should share one program."""
    return X.shape[0] * X.shape[1] <= 2**16


def working_dtype(X: Any) -> Any:
    """A small X is copied anyway, and one dtype halves the number of programs."""
    if jax.default_backend() == "tpu":  # it has no float64
        return np.float32
    return np.float64 if is_small(X) else X.dtype


def padded_edges(count: int, X: Any) -> int:
    """How many edges the sweep has. Unless X is tiny, a lasso stays one, which is quicker."""
    shared = is_small(X) and (count or _is_tiny(X))
    return bucket(count, 256) if shared else count


def padded_targets(targets: np.ndarray, X: Any, n: int) -> np.ndarray:
    """(T, rows) as (at least T, n), by repeating the last of each."""
    count = max(len(targets), 4) if _is_tiny(X) else len(targets)
    return padded(padded(targets, n, mode="edge"), count, 0, "edge")


def padded_rows(X: Any) -> Rows:
    """X, a NumPy array or a CSR matrix, on the device."""
    if not is_small(X):
        return as_rows(X, "X")
    # Rows beyond the columns of a flat X would cost it its factors in the few rows.
    n, d = bucket(X.shape[0], 1 if X.shape[1] > CHEAP_COLUMNS // 2 else 384), max(X.shape[1], 32)
    X = X.astype(working_dtype(X))
    if scipy.sparse.issparse(X) and n * d > np.clip(DENSE_SPEEDUP * X.nnz, 2**16, COPY_ENTRIES):
        X.resize(n, d)
        return _with_bucketed_entries(as_rows(X, "X"))
    X = X.toarray() if scipy.sparse.issparse(X) else X
    return as_rows(padded(padded(X, n, axis=0), d), "X")


def _with_bucketed_entries(rows: Rows) -> Rows:
    """Adds zeros past the last row's end, and loosens the bounds on the rows' lengths."""
    assert isinstance(rows, SparseRows)
    size, width = bucket(len(rows.values)), rows.values.shape[1]

    def grown(array: Any, mode: str) -> Any:
        return to_device(padded(np.asarray(array), size, 0, mode), array.dtype)

    return rows.replace(
        values=grown(rows.values, "constant"),
        columns=grown(rows.columns, "edge"),
        owners=grown(rows.owners, "edge"),
        longest=tuple(min(1 << (most - 1).bit_length(), size * width) for most in rows.longest),
    )

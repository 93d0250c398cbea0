"""Rounds small problems up to a few shapes, since compiling takes far longer than solving them.

The padding has no effect on the optimum: rows of weight zero, columns of zeros and self loops.
"""

from typing import Any

import numpy as np
import scipy.sparse

from .._data import Rows, SparseRows, as_rows
from .._data.inputs import to_device

# Stored entries up to which X is copied and padded. Beyond, solving outweighs compiling.
SMALL = 2**20
# Rows times columns up to which a sparse X shares the programs of dense ones.
TINY = 2**16
# A sparse X of up to this many cells, and this many for each entry, is quicker to sweep as a dense
# one: 2.9 times on the newsgroups, which have 25 cells for each entry.
DENSE_CELLS = 2**22
CELLS_PER_ENTRY = 32
# The smallest shape. A larger one is shared by more problems, and slows the smallest of them.
LEAST_ROWS = 384
LEAST_COLUMNS = 32
LEAST_EDGES = 256
LEAST_CLASSES = 4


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


def working_dtype(X: Any) -> Any:
    """A small X is copied anyway, and one dtype halves the number of programs."""
    return np.float64 if is_small(X) else X.dtype


def padded_edges(count: int, X: Any) -> int:
    """How many edges the sweep has. Unless X is tiny, a lasso stays one, which is quicker."""
    shared = is_small(X) and (count or X.shape[0] * X.shape[1] <= TINY)
    return bucket(count, LEAST_EDGES) if shared else count


def padded_targets(targets: np.ndarray, X: Any, n: int) -> np.ndarray:
    """(T, rows) as (at least T, n), by repeating the last of each."""
    count = max(len(targets), LEAST_CLASSES) if X.shape[0] * X.shape[1] <= TINY else len(targets)
    return padded(padded(targets, n, mode="edge"), count, 0, "edge")


def padded_rows(X: Any) -> Rows:
    """X, a NumPy array or a CSR matrix, on the device."""
    if not is_small(X):
        return as_rows(X, "X")
    n, d = bucket(X.shape[0], LEAST_ROWS), max(X.shape[1], LEAST_COLUMNS)
    X = X.astype(working_dtype(X))
    if scipy.sparse.issparse(X) and n * d > np.clip(CELLS_PER_ENTRY * X.nnz, TINY, DENSE_CELLS):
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

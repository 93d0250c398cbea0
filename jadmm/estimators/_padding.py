"""Rounds a small problem's columns and edges up to a few shapes, so that fits share a program.

The solver pads the rows itself, for every loss but Cox's. A learned graph has other edges on every
training set, so without this each fit of a search would compile. The padding has no effect on the
optimum: columns of zeros, self loops and rows of weight zero.
"""

from typing import Any

import numpy as np
import scipy.sparse

from .._base import device
from .._base.settings import COPY_ENTRIES, DENSE_SPEEDUP
from .._data import DenseRows, Rows, as_rows, inputs
from .._data.dense import CentredRows
from .._drivers.padding import FEW_ROWS, SMALL, bucket
from ._blocks import float_type

# The smallest shape. A larger one would be shared by more problems, and slow the smallest of them.
LEAST_COLUMNS, LEAST_EDGES = 32, 256
# Up to this many cells a solve is so quick that sparse X and the lasso share the general program.
TINY = 2**16


def padded(array: np.ndarray, length: int, axis: int = -1, mode: Any = "constant") -> np.ndarray:
    """The array, extended to `length` along one axis as by `numpy.pad`."""
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, length - array.shape[axis])
    return np.pad(array, widths, mode)


def is_small(X: Any) -> bool:
    """Whether X has so few stored entries that compiling outweighs solving, and a copy is cheap."""
    return X.size <= SMALL


def working_dtype(X: Any) -> Any:
    """The dtype of the fit. A small X is copied anyway, and one dtype halves the programs."""
    if not device.target().has_float64:
        return np.float32
    return np.float64 if is_small(X) else float_type(X)


def padded_edges(count: int, X: Any) -> int:
    """How many edges the sweep has. Unless X is tiny, a lasso stays one, which is quicker."""
    shared = is_small(X) and (count or X.shape[0] * X.shape[1] <= TINY)
    return max(bucket(count, 1 << max(count.bit_length() - 2, 0)), LEAST_EDGES) if shared else count


def kept_on_device(X: np.ndarray, divisors: np.ndarray) -> Rows:
    """X as it is stored, for a solver that converts and divides its columns a block at a time."""
    zeros = np.zeros((1, X.shape[1]), working_dtype(X))
    rows = as_rows(X, "X", zeros)
    if (divisors == 1).all():
        return rows
    assert isinstance(rows, DenseRows)
    shift, scale = (inputs.to_device(row, zeros.dtype) for row in (zeros, 1 / divisors[None]))
    return CentredRows(rows.values, shift, scale)


def on_device(X: Any, pad_rows: bool) -> Rows:
    """X, a NumPy array or a CSR matrix, as the solver takes it."""
    if not is_small(X):
        return as_rows(X, "X")
    (n, d), X = X.shape, X.astype(working_dtype(X))
    n, d = bucket(n, FEW_ROWS if d <= FEW_ROWS else 1) if pad_rows else n, max(d, LEAST_COLUMNS)
    if scipy.sparse.issparse(X) and n * d > np.clip(DENSE_SPEEDUP * X.nnz, TINY, COPY_ENTRIES):
        X.resize(n, d)
        return as_rows(X, "X")
    X = X.toarray() if scipy.sparse.issparse(X) else X
    return as_rows(padded(padded(X, n, axis=0), d), "X")

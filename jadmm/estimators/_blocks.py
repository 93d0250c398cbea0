"""Products on the host with an X that may be narrow or on disk, and is then never copied whole."""

from typing import Any, NamedTuple

import numpy as np

from .._base.settings import CACHE_ENTRIES
from .._data.stored import is_read_only_map, row_blocks


class Subset(NamedTuple):
    """Some rows of a matrix that `is_kept`, which are read only when they are multiplied."""

    X: np.ndarray
    rows: np.ndarray


def is_kept(X: Any) -> bool:
    """Whether X is a large array of numbers, mapped or narrow, that no step may convert."""
    if not isinstance(X, np.ndarray) or X.dtype.kind not in "biuf" or X.size <= CACHE_ENTRIES:
        return False
    return X.dtype.itemsize <= 2 or is_read_only_map(X)


def float_type(X: Any) -> Any:
    """The type of X's numbers on the host: float32 if it is stored so, and otherwise float64."""
    return np.float32 if X.dtype == np.float32 else np.float64


def rows_of(X: Any, rows: np.ndarray) -> Any:
    """X[rows], as `times` takes it."""
    return Subset(X, rows) if is_kept(X) else X[rows]


def times(X: Any, coef: np.ndarray) -> np.ndarray:
    """X @ coef, for a matrix or a `Subset`."""
    X, rows = X if isinstance(X, Subset) else (X, None)
    if not is_kept(X):
        return X @ coef  # type: ignore[no-any-return]
    count, dtype = len(X if rows is None else rows), float_type(X)
    product = np.empty((count, *coef.shape[1:]), np.result_type(dtype, coef))
    for own in row_blocks(count, X.shape[1]):
        product[own] = X[own if rows is None else rows[own]].astype(dtype, copy=False) @ coef
    return product


def transposed_times(X: Any, values: np.ndarray) -> np.ndarray:
    """X.T @ values, in float64."""
    if not is_kept(X):
        return np.asarray(X.T @ values.astype(X.dtype, copy=False), float)
    return np.asarray(sum(X[own].astype(float).T @ values[own] for own in row_blocks(*X.shape)))

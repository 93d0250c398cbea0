"""Finds a table's factors, and gives each of their levels a column."""

import itertools
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.utils import check_array

from .._data import inputs
from .._data.tables import as_pandas

# Every pair of a nominal factor's levels is an edge, and each fit of a sweep keeps a few numbers
# for each edge. These have 124,750 pairs, so each takes 60 MB in a default cross-validation.
MOST_NOMINAL_LEVELS = 500

KINDS = '"nominal", "ordered" or a list of pairs of levels'

# Each factor's levels, by its place among the table's columns. Pickles hold this, so it is plain.
Levels = Mapping[int, list[Any]]


def is_frame(X: Any) -> bool:
    """Whether X is a pandas DataFrame, as every table is after `as_pandas`."""
    return hasattr(X, "iloc") and hasattr(X, "columns")


def as_table(X: Any) -> Any:
    """X as a DataFrame, CSR matrix or array, whose columns can be read one at a time."""
    if is_frame(X):
        return X
    if scipy.sparse.issparse(X):
        return scipy.sparse.csr_array(X)
    table = np.asarray(X) if hasattr(X, "shape") else np.array(X, object)
    if table.ndim != 2:
        raise ValueError(f"X must have shape (rows, columns); found {table.shape}")
    return table


def implied_factors(X: Any) -> dict[int, Any]:
    """The kind of each category or text column of a DataFrame."""
    kinds = {}
    for j, dtype in enumerate(X.dtypes if is_frame(X) else []):
        if hasattr(dtype, "categories"):
            kinds[j] = "ordered" if dtype.ordered else "nominal"
        elif dtype.kind in "OU" and any(isinstance(entry, str) for entry in X.iloc[:, j]):
            kinds[j] = "nominal"
    return kinds


def place_of(column: Any, argument: str, d: int, names: np.ndarray | None) -> int:
    """The number of a column that is given by its name or its number."""
    if isinstance(column, str) and names is not None and column in names:
        return names.tolist().index(column)
    if isinstance(column, Integral) and not isinstance(column, bool) and 0 <= int(column) < d:
        return int(column)
    known = f"among X's, {names.tolist()}, nor " if names is not None else ""
    advice = (
        '. X has no column names; in a Pipeline, keep them with set_output(transform="pandas")'
        if names is None and isinstance(column, str)
        else ""
    )
    raise ValueError(
        f"{argument} names the column {column!r}, which is not {known}a number from 0 to "
        f"{d - 1}{advice}"
    )


def by_place(
    given: Mapping[Any, Any], argument: str, d: int, names: np.ndarray | None
) -> dict[int, Any]:
    """A dict whose keys are columns' names or numbers, with numbers alone for keys."""
    keys: dict[int, Any] = {}
    for key in given:
        if (j := place_of(key, argument, d, names)) in keys:
            raise ValueError(
                f"{argument} names the column {label(j, names)} twice, as {keys[j]!r} and as "
                f"{key!r}; keep one"
            )
        keys[j] = key
    return {j: given[key] for j, key in keys.items()}


def find_levels(
    table: Any, kinds: Mapping[int, Any], names: np.ndarray | None
) -> tuple[Levels, dict[int, np.ndarray]]:
    """Each factor's levels, and its edges as (E, 2) places among them."""
    levels, edges = {}, {}
    for j, kind in sorted(kinds.items()):
        column, name = _column(table, j), label(j, names)
        pairs = _checked_pairs(kind, name)
        own, named = _coded(column, name)[0], {level for pair in pairs for level in pair}
        if named and not named & set(own):
            raise ValueError(
                f"factors names the levels {_some(named)} of column {name}, which has none of "
                f"them; it has {_some(own)}"
            )
        if not hasattr(column, "cat"):  # a fold of the rows may lack a level that the pairs name
            own = _sorted({*own, *named}, name)
        elif unknown := named - set(own):
            raise ValueError(
                f"factors names the levels {_some(unknown)}, which are not among the categories "
                f"of column {name}, {_some(own)}"
            )
        levels[j], edges[j] = own, _edges(kind if isinstance(kind, str) else pairs, own, name)
    return levels, edges


def _checked_pairs(kind: Any, name: str) -> list[tuple[Any, ...]]:
    def is_listing(value: Any) -> bool:
        return isinstance(value, Iterable) and not isinstance(value, str)

    if isinstance(kind, str) and kind in ("nominal", "ordered"):
        return []
    kind = as_pandas(kind, "factors")
    rows = kind.itertuples(index=False) if is_frame(kind) else kind
    pairs = [tuple(p) if is_listing(p) else () for p in rows] if is_listing(rows) else [()]
    if any(len(pair) != 2 for pair in pairs):
        raise ValueError(f"factors must give column {name} {KINDS}; found {kind!r}")
    return [tuple(end.item() if isinstance(end, np.generic) else end for end in p) for p in pairs]


def _edges(kind: Any, levels: list[Any], name: str) -> np.ndarray:
    count = len(levels)
    if kind == "ordered":
        return np.column_stack([np.arange(count - 1), np.arange(1, count)])
    if kind != "nominal":
        places = dict(zip(levels, itertools.count()))
        return np.array([[places[end] for end in pair] for pair in kind], int).reshape(-1, 2)
    if count > MOST_NOMINAL_LEVELS:
        raise ValueError(
            f"column {name} has {count} levels, and a nominal factor, which joins every pair, "
            f"may have at most {MOST_NOMINAL_LEVELS}. Drop it if it is an id; or merge its rare "
            'levels, or give it "ordered" or a list of pairs in factors'
        )
    return np.column_stack(np.triu_indices(count, 1))


def first_places(levels: Levels, d: int) -> np.ndarray:
    """(d + 1,): where each of the table's columns begins among the coefficients, then their end."""
    widths = np.ones(d, int)
    widths[list(levels)] = [len(own) for own in levels.values()]
    return np.concatenate([[0], np.cumsum(widths)])


def encoded(
    table: Any, levels: Levels, names: np.ndarray | None, allow_unknown: bool = False
) -> tuple[Any, dict[int, np.ndarray]]:
    """The matrix with a column for each level, and each factor's rows whose level is unknown.

    Those rows, and the rows of a factor's first level, have no entry among the factor's columns.
    The matrix is sparse, unless the numeric columns make a dense one the smaller.
    """
    n, d = inputs.count(table.shape[0], "the number of rows of X"), table.shape[1]
    numeric, firsts = np.setdiff1d(np.arange(d), list(levels)), first_places(levels, d)
    numbers = scipy.sparse.coo_array(_numbers(table, numeric, names))
    entries = [(numbers.data, numbers.row, firsts[numeric][numbers.col])]
    unknown = {}
    for j, known in levels.items():
        codes = _codes(_column(table, j), known, label(j, names), allow_unknown)
        rows, unknown[j] = np.flatnonzero(codes > 0), np.flatnonzero(codes < 0)
        entries.append((np.ones(len(rows), numbers.dtype), rows, firsts[j] + codes[rows]))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    index = np.int32 if max(len(values), n) <= inputs.MAX_INDEX else np.int64
    places = rows.astype(index), columns.astype(index)
    matrix = scipy.sparse.csr_array((values, places), shape=(n, firsts[-1]))
    smaller = n * firsts[-1] * values.itemsize <= matrix.data.nbytes + matrix.indices.nbytes
    return matrix.toarray() if smaller else matrix, unknown


def _numbers(table: Any, places: np.ndarray, names: np.ndarray | None) -> Any:
    """The columns that are no factors, checked while their places in the table are known."""
    if not len(places):
        return np.zeros((table.shape[0], 0))
    part = table.iloc[:, places] if is_frame(table) else table[:, places]
    inputs.refuse_times(part, "X")
    try:
        numbers = check_array(
            part, accept_sparse="coo", dtype=[np.float64, np.float32], ensure_all_finite=False
        )
    except ValueError as error:
        for j in places:
            column = np.asarray(_column(table, j), object)
            if text := next((entry for entry in column if _is_word(entry)), None):
                raise ValueError(
                    f"column {label(j, names)} must hold numbers, or be a factor in fit; "
                    f"found {text!r}"
                ) from error
        raise
    numbers = scipy.sparse.coo_array(numbers)
    if (bad := inputs.first_where(~np.isfinite(numbers.data))) is not None:
        raise ValueError(
            f"X must be finite; found {numbers.data[bad]} at row {numbers.row[bad]}, column "
            f"{label(places[numbers.col[bad]], names)}. The estimators take no NaN or inf"
        )
    return numbers


def _is_word(entry: Any) -> bool:
    try:
        float(entry if isinstance(entry, str) else 0)
    except ValueError:
        return True
    return False


def _codes(column: Any, known: list[Any], name: str, allow_unknown: bool) -> np.ndarray:
    """Each row's place among the known levels, or -1."""
    (own, codes), places = _coded(column, name), dict(zip(known, itertools.count()))
    found = np.array([places.get(level, -1) for level in own], int)[codes]
    if not allow_unknown and (bad := inputs.first_where(found < 0)) is not None:
        raise ValueError(
            f"column {name} has the level {own[codes[bad]]!r} at row {bad[0]}, which fit never "
            f"knew of; its levels are {_some(known)}. To allow for a level that has no training "
            'rows, make the column a category that lists it, or set handle_unknown="mean"'
        )
    return found


def _coded(column: Any, name: str) -> tuple[list[Any], np.ndarray]:
    """The column's categories or distinct values, and each row's place among them."""
    if hasattr(column, "cat"):
        values, codes = column.cat.categories.tolist(), np.asarray(column.cat.codes)
    elif hasattr(column, "factorize"):
        codes, distinct = column.factorize()
        values = distinct.tolist()
    elif column.dtype.kind == "O":
        places: dict[Any, int] = {}
        codes = np.array([places.setdefault(entry, len(places)) for entry in column], int)
        values = list(places)
    else:
        distinct, codes = np.unique(column, return_inverse=True)
        values = distinct.tolist()
    # pandas codes a missing value as -1, which here is the last entry.
    missing = np.array([*map(_is_missing, values), True])[codes]
    if (bad := inputs.first_where(missing)) is not None:
        raise ValueError(
            f"column {name} is a factor, and has a missing value at row {bad[0]}. Give those "
            'rows a level of their own, such as "unknown", or drop them'
        )
    return values, codes


def _is_missing(value: Any) -> bool:
    """Whether it is None, NaN, NaT or pandas' NA, whose comparisons are neither true nor false."""
    same = value == value
    return value is None or not (isinstance(same, bool | np.bool_) and same)


def _sorted(levels: set[Any], name: str) -> list[Any]:
    try:
        return sorted(levels)
    except TypeError:
        kinds = {type(level).__name__: level for level in levels}
        raise TypeError(
            f"the levels of column {name} must be of one type; found {_some(kinds.values())}"
        ) from None


def _column(table: Any, j: int) -> Any:
    if is_frame(table):
        return table.iloc[:, j]
    return table[:, [j]].toarray()[:, 0] if scipy.sparse.issparse(table) else table[:, j]


def label(j: int, names: np.ndarray | None) -> str:
    """What a message calls column j."""
    return str(j) if names is None else repr(names[j])


def _some(levels: Iterable[Any]) -> str:
    shown = sorted(map(repr, levels)) if isinstance(levels, set) else list(map(repr, levels))
    return f"[{', '.join(shown[:10])}{', ...' if len(shown) > 10 else ''}]"

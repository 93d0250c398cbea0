"""Rewrites any table that narwhals reads as the equal pandas table.

Only pandas' tables then reach the rest of the package, so equal tables from pandas, polars and
Arrow give one result or one error.
"""

import sys
from typing import Any

import numpy as np


def as_pandas(value: Any, name: str) -> Any:
    """A table as a DataFrame, and a table's column as a Series. Anything else is returned as it is.

    So is every table where pandas or narwhals is not installed: the core requires neither.
    """
    if isinstance(value, np.ndarray) or np.isscalar(value) or value is None:
        return value
    if "pandas" in sys.modules and hasattr(value, "iloc"):
        pandas = sys.modules["pandas"]
        if isinstance(value, pandas.DataFrame | pandas.Series):
            return _with_plain_categories(value, pandas)
    if "pyarrow" in sys.modules and isinstance(value, sys.modules["pyarrow"].Array):
        value = sys.modules["pyarrow"].chunked_array([value])  # the form that narwhals reads
    if not any(hasattr(value, own) for own in ("__arrow_c_stream__", "collect", "columns")):
        return value
    try:
        import narwhals.stable.v2 as nw
        import pandas as pd
    except ImportError:
        return value
    table = nw.from_native(value, allow_series=True, pass_through=True)
    if table is value and hasattr(value, "__arrow_c_stream__") and hasattr(value, "schema"):
        table = nw.from_arrow(value, backend="pyarrow")  # such as a record batch
    if isinstance(table, nw.LazyFrame):
        raise TypeError(f"{name} is a lazy table, which has no rows yet; collect it first")
    if isinstance(table, nw.DataFrame):
        return pd.DataFrame({own.name: _entries(own) for own in table.iter_columns()}, copy=False)
    if isinstance(table, nw.Series) and not table.dtype.is_nested():
        return pd.Series(_entries(table))
    return value


def _entries(column: Any) -> Any:
    """A narwhals Series as a NumPy array, or as a pandas Categorical with the same levels."""
    import narwhals.stable.v2 as nw
    import pandas as pd

    if column.dtype.is_nested():
        return pd.Series(column.to_list(), dtype=object)
    if column.dtype not in (nw.Categorical, nw.Enum):
        return column.to_numpy()
    values = column.to_list()
    # A polars Categorical shares its categories with every other, so only its values say anything.
    if column.dtype == nw.Categorical and column.implementation.is_polars():
        return pd.Categorical(values)
    if column.dtype == nw.Enum:
        return pd.Categorical(values, list(column.dtype.categories), ordered=True)
    levels = [level for level in column.cat.get_categories().to_list() if not pd.isna(level)]
    return pd.Categorical(values, levels, ordered=nw.is_ordered_categorical(column))


def _with_plain_categories(table: Any, pd: Any) -> Any:
    """pandas can hold Arrow's dictionary columns, but does not treat them as categories."""

    def is_dictionary(dtype: Any) -> bool:
        return hasattr(getattr(dtype, "pyarrow_dtype", None), "index_type")

    def converted(column: Any) -> Any:
        return as_pandas(column.array.__arrow_array__(), "a column").array

    if isinstance(table, pd.Series):
        return pd.Series(converted(table)) if is_dictionary(table.dtype) else table
    if places := [j for j, dtype in enumerate(table.dtypes) if is_dictionary(dtype)]:
        table = table.copy()
        for j in places:
            table.isetitem(j, converted(table.iloc[:, j]))
    return table

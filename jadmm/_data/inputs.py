"""The one place where users' arrays are converted and checked.

Shapes are always checked, and values whenever they are concrete. A traced value that is out of
range becomes NaN, which the drivers report as `DIVERGED`. Concrete work is done in NumPy, since
each eager JAX operation would compile on its first use.
"""

import datetime
import functools
import importlib
import math
import operator
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.mesh import compiler_shards, is_spread
from .._base.pytree import is_traced
from .stored import row_blocks
from .tables import as_pandas

MAX_INDEX = np.iinfo(np.int32).max
REAL = (int, float, np.integer, np.floating, np.bool_)
COMPLEX_ADVICE = "Write it as real pairs; see 'Complex data' in the manual's page on losses"
TIMES = (np.datetime64, np.timedelta64, datetime.date, datetime.timedelta)


def namespace(*arrays: Any) -> Any:
    """NumPy for host arrays and `jax.numpy` for everything else."""
    return np if all(isinstance(a, np.ndarray | np.generic) for a in arrays) else jnp


def numbers(value: Any, name: str) -> Any:
    """Any container of real numbers as a NumPy or JAX array, without a copy where possible."""
    if isinstance(value, jax.Array):
        array: Any = value
    elif is_traced(value):
        array = jnp.asarray(value)
    else:
        array = _host_numbers(value, name)
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{name} must be real; found dtype {array.dtype}. {COMPLEX_ADVICE}")
    return array


def _host_numbers(value: Any, name: str) -> np.ndarray:
    if value is None:
        raise TypeError(f"{name} must hold numbers; found None")
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill or drop them")
    value = as_pandas(value, name)
    refuse_times(value, name)
    if _mixes_numeric_columns(value):
        return value.to_numpy(dtype=float, na_value=np.nan)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be rectangular; its rows differ in length") from error
    if array.dtype.kind in "biufc" or jnp.issubdtype(array.dtype, jnp.floating):
        return array
    refuse_times(array, name)  # those of a list
    if hasattr(value, "isna"):  # pandas' missing values, which NumPy cannot convert
        array = np.where(np.asarray(value.isna()), np.nan, array.astype(object))
    kinds = set(map(type, array.flat))
    if times := [kind.__name__ for kind in kinds if issubclass(kind, TIMES)]:
        raise _times_error(name, min(times))
    if all(issubclass(kind, REAL) for kind in kinds):
        return array.astype(float)
    position, entry = next(item for item in np.ndenumerate(array) if not isinstance(item[1], REAL))
    column = position[-1] if array.ndim == 2 else None
    column = value.columns[column] if hasattr(value, "columns") else column
    where = "" if column is None else f" in column {column!r}"
    found = entry.item() if isinstance(entry, np.generic) else entry
    raise TypeError(
        f"{name} must hold numbers; found {found!r}{where}. Encode text as numbers first"
    )


def refuse_times(value: Any, name: str) -> None:
    """NumPy would read dates and durations as counts of whichever unit they are stored in."""
    framed = hasattr(value, "isna") and hasattr(value, "columns")
    dtypes = value.dtypes.items() if framed else [(None, getattr(value, "dtype", None))]
    for column, dtype in dtypes:
        if getattr(dtype, "kind", None) in ("m", "M"):
            raise _times_error(name, f"{dtype} in column {column!r}" if framed else dtype)


def _times_error(name: str, found: Any) -> TypeError:
    return TypeError(
        f"{name} must hold numbers, not dates or durations; found {found}. Choose a unit: "
        'divide durations, or dates less the first, by np.timedelta64(1, "D") for days'
    )


def _mixes_numeric_columns(value: Any) -> bool:
    """Whether it is a frame of numbers that NumPy would turn into one Python object an entry."""
    if not hasattr(value, "isna") or not hasattr(value, "columns"):
        return False
    dtypes = set(value.dtypes)
    kinds = {dtype.kind for dtype in dtypes}
    nullable = any(hasattr(dtype, "numpy_dtype") for dtype in dtypes)
    return kinds <= set("biuf") and (nullable or ("b" in kinds and len(dtypes) > 1))


def float_dtype(*arrays: Any) -> np.dtype:
    """The widest floating type among the arrays, at least float32, as far as JAX allows."""
    sizes = [a.dtype.itemsize for a in arrays if jnp.issubdtype(a.dtype, jnp.floating)]
    widest = np.float32 if sizes and max(sizes) <= 4 else np.float64
    return jax.dtypes.canonicalize_dtype(widest)


def to_device(array: Any, dtype: Any) -> Array:
    """A JAX array that shares no memory with a NumPy array that the caller may change later."""
    if isinstance(array, jax.Array):
        return array if array.dtype == dtype and not array.weak_type else array.astype(dtype)
    if np.dtype(dtype).kind in "iu" and array.size and not np.can_cast(array.dtype, dtype):
        limits, ends = np.iinfo(dtype), (array.min().item(), array.max().item())
        if wrapped := [end for end in ends if not limits.min <= end <= limits.max]:
            raise ValueError(
                f"integers in the data must fit {limits.dtype}; found {wrapped[0]}. "
                "Pass them as floats, or turn on jax_enable_x64"
            )
    own = aligned(array.shape, dtype)
    with np.errstate(over="ignore"):
        own[...] = array
    return jax.device_put(own)


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array on a 64-byte boundary, which JAX on a CPU adopts without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.empty(size + 64, np.uint8)
    offset = -buffer.ctypes.data % 64
    return buffer[offset : offset + size].view(dtype).reshape(shape)


def is_on_host(array: Array) -> bool:
    """Whether a concrete array lies on one CPU device, where NumPy reads it without a copy."""
    return not is_spread(array) and next(iter(array.devices())).platform == "cpu"


def beside(array: Any, values: Any) -> Any:
    """A tree of new arrays on the device to which `array` is committed, or on the default one."""
    return jax.device_put(values, array.device if getattr(array, "committed", False) else None)


def first_where(mask: Any) -> tuple[int, ...] | None:
    """The position of the first true entry, if there is one."""
    if not mask.any():
        return None
    if is_spread(mask):
        return tuple(int(i) for i in _first_on_shards(mask))
    return tuple(int(i) for i in np.unravel_index(int(mask.argmax()), mask.shape))


@compiler_shards
def _first_on_shards(mask: Array) -> list[Array]:
    """One axis at a time, since a flat position can be past int32."""
    position = []
    while mask.ndim:
        position.append(mask.any(axis=range(1, mask.ndim)).argmax())
        mask = _entry(mask, (position[-1],))
    return position


@compiler_shards
def _entry(array: Array, position: tuple[Any, ...]) -> Array:
    """`array[position]` as a masked sum, which never gathers a sharded array."""
    for index in position:
        here = (jnp.arange(len(array)) == index).reshape((-1,) + (1,) * (array.ndim - 1))
        array = jnp.where(here, array, 0).sum(axis=0).astype(array.dtype)
    return array


def _found(array: Any, position: tuple[int, ...]) -> str:
    value = _entry(array, position) if is_spread(array) else array[position]
    if len(position) == 2:
        return f"found {value} at row {position[0]}, column {position[1]}"
    return f"found {value} at row {position[0]}" if position else f"found {value}"


def _least_values(array: Any, count: int) -> list[Any]:
    """The `count` least distinct values, or all if there are fewer."""
    if not is_spread(array):
        return namespace(array).unique(array)[:count].tolist()
    values, top = [array.min().item()], array.max().item()
    while len(values) < count and values[-1] < top:
        values.append(jnp.where(array > values[-1], array, top).min().item())
    return values


@jax.jit
def _sums_to_finite(array: Array) -> Array:
    return jnp.isfinite(array.sum())


def check_finite(array: Any, name: str) -> None:
    """Refuses NaN and inf in concrete data."""
    if is_traced(array) or not jnp.issubdtype(array.dtype, jnp.floating):
        return
    if isinstance(array, jax.Array) and is_on_host(array):
        array = np.asarray(array)  # NumPy compiles nothing for a new shape
    with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
        # A sum needs no mask of the array's size.
        if isinstance(array, jax.Array):
            position = None if _sums_to_finite(array) else first_where(~jnp.isfinite(array))
        else:
            finite = np.isfinite(array.sum(dtype=float if array.dtype.itemsize <= 2 else None))
            position = None if finite else _first_not_finite(array)
        if position is not None:
            raise ValueError(f"{name} must be finite; {_found(array, position)}")


def _first_not_finite(array: np.ndarray) -> tuple[int, ...] | None:
    """The position of the first NaN or inf. A matrix may lie in a file, so it goes by blocks."""
    if array.ndim != 2:
        return first_where(~np.isfinite(array))
    for rows in row_blocks(*array.shape):
        if (position := first_where(~np.isfinite(array[rows]))) is not None:
            return rows.start + position[0], position[1]
    return None


def nan_unless(valid: Array, dtype: Any) -> Array:
    """1 where `valid`, and 0 / 0 elsewhere. A NaN constant would set off `jax.debug_nans`."""
    ones = valid.astype(dtype)
    return ones / ones


def require(array: Any, holds: Any, name: str, needed: str) -> Any:
    """Refuses a concrete array where `holds(array)` is false; a traced one gets NaN there."""
    if is_traced(array):
        dtype = array.dtype if jnp.issubdtype(array.dtype, jnp.floating) else float_dtype()
        return array.astype(dtype) * nan_unless(holds(array), dtype)
    with jax.ensure_compile_time_eval():
        position = first_where(~holds(array))
        if position is not None:
            raise ValueError(f"{name} must be {needed}; {_found(array, position)}")
    return array


def non_negative(
    value: Any, name: str, *, max_ndim: int = 0, strict: bool = False, dtype: Any = None
) -> Array:
    """A finite scalar (or vector) that is at least zero, or above zero if `strict`."""
    array = numbers(value, name)
    if array.ndim > max_ndim:
        allowed = "a scalar or a vector" if max_ndim else "a scalar"
        raise ValueError(f"{name} must be {allowed}; found shape {array.shape}")
    above, needed = (operator.gt, "positive") if strict else (operator.ge, "non-negative")
    array = require(array, lambda a: above(a, 0) & (a < np.inf), name, f"finite and {needed}")
    return to_device(array, dtype or float_dtype(array))


def positive(value: Any, name: str) -> Array | None:
    """A positive scalar, or None for a setting that is left to its default."""
    return None if value is None else non_negative(value, name, strict=True)


def count(value: Any, name: str, minimum: int = 1) -> int:
    """A size: a plain integer that int32 can index."""
    if is_traced(value):
        raise TypeError(f"{name} fixes array shapes, so it must be a plain integer, not traced")
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer; found {value!r}")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}; found {value}")
    if value > MAX_INDEX:
        raise ValueError(f"{name} must fit int32 indexing (at most {MAX_INDEX}); found {value}")
    return operator.index(value)


def vector(value: Any, name: str, length: int, per: str) -> Any:
    """A finite vector with one entry `per` something. A single column counts as a vector."""
    array = numbers(value, name)
    if array.shape not in ((length,), (length, 1)):
        raise ValueError(
            f"{name} must have shape ({length},), one entry per {per}; found shape {array.shape}"
        )
    with jax.ensure_compile_time_eval():
        array = array if array.ndim == 1 else array.reshape(length)
    check_finite(array, name)
    return array


@functools.partial(jax.jit, static_argnames="dtype")
def _signs_or_nan(labels: Array, dtype: Any) -> Array:
    return signs(labels, "labels", dtype)


def signs(labels: Any, name: str, dtype: Any) -> Array:
    """Labels in {-1, 1}, {0, 1} or booleans as -1 and 1."""
    with jax.ensure_compile_time_eval():
        # On the device, one compiled pass is far cheaper than the eager steps below.
        if isinstance(labels, Array) and not is_traced(labels):
            converted = _signs_or_nan(labels, dtype)
            if _sums_to_finite(converted):
                return converted
        one, zero = labels == 1, labels == 0
        minus = labels < 0 if labels.dtype.kind in "bu" else labels == -1
        valid = (one | zero).all(axis=-1, keepdims=True) | (one | minus).all(axis=-1, keepdims=True)
        if is_traced(labels):
            # A product, since `where` on the unsharded `valid` would gather sharded labels.
            return (2 * one.astype(dtype) - 1) * nan_unless(valid, dtype)
        if not valid.all():
            found = _least_values(labels, 7)
            advice = "For other classes use jadmm.one_vs_rest or jadmm.estimators"
            if labels.min() >= 0 and labels.max() <= 1:
                advice = "For shares of successes use losses.binomial"
            raise ValueError(
                f"{name} must be {{-1, 1}}, {{0, 1}} or booleans; found the values "
                f"{found[:6]}{' and more' if len(found) > 6 else ''}. {advice}"
            )
        return to_device(2 * one.astype(np.int8) - 1, dtype)


def shares(weights: Any, n: int, dtype: Any) -> tuple[Array, Array]:
    """Sample weights, scaled to sum to one, and their sum before that."""
    array = require(vector(weights, "weights", n, "row"), lambda w: w >= 0, "weights", "at least 0")
    with jax.ensure_compile_time_eval():
        array = array.astype(float if isinstance(array, np.ndarray) else dtype)
        total = array.sum()
        if not is_traced(total) and total == 0:
            raise ValueError("weights are all zero; at least one must be positive")
        return to_device(array / total, dtype), to_device(total, dtype)


def missing(given: Any, labels: np.ndarray) -> np.ndarray:
    """Where `labels`, the flat array made from `given`, is NaN or None."""
    if hasattr(given, "isna"):  # pandas
        return np.asarray(given.isna()).ravel()
    if labels.dtype.kind in "OU":  # among strings, NumPy has turned NaN into the text "nan"
        return np.array([x is None or x != x for x in np.asarray(given, object).ravel()])
    return labels != labels


def integers(value: Any, name: str) -> Any:
    array = numbers(value, name)
    if array.size and not jnp.issubdtype(array.dtype, jnp.integer):
        raise TypeError(f"{name} must be integers; found dtype {array.dtype}")
    return array


def indices(value: Any, name: str, bound: int, what: str) -> tuple[Any, Any]:
    """Integers in [0, bound), and a factor that is 1 for each, or NaN if it is out of range.

    Only traced indices can get NaN. JAX would clamp them silently.
    """
    array = integers(value, name)
    if is_traced(array):
        last = min(bound - 1, jnp.iinfo(array.dtype).max) if array.size else 0
        inside = (array >= 0) & (array <= last)
        return array.astype(np.int32), nan_unless(inside, float_dtype())
    needed = f"{what} from 0 to {bound - 1} (numbering starts at 0)"
    array = require(np.asarray(array), lambda i: (i >= 0) & (i < bound), name, needed)
    return array.astype(np.int32), np.ones(array.shape, float_dtype())


def check_square_fits(size: int, limit: int, who: str, advice: str) -> None:
    """Refuses a dense square matrix past `limit`, before it is allocated."""
    if size > limit:
        raise ValueError(
            f"{who} needs a dense {size} x {size} matrix, past max_dense_columns={limit}. "
            f"Raise max_dense_columns, or {advice}"
        )


def optional(module: str, extra: str) -> ModuleType:
    """Imports a package that only an extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this part of jadmm needs {module}. Install jadmm's extra '{extra}': "
            f"in a clone of the project, pip install '.[{extra}]'"
        ) from error

"""Checks a user's times, events, entries and strata, and sorts them into risk sets.

What is concrete is compared on the host, at its own precision, even if other arguments are traced.
"""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.pytree import is_traced
from .._base.settings import ROUNDING_UNITS
from .._data import inputs
from .._data.tables import as_pandas
from ._intervals import Intervals
from ._risk_sets import RiskSets

# The share of their size by which two tied times may differ, as in `aeqSurv` of R's survival.
TIE_TOLERANCE = 2.0**-26


@jax.numpy_dtype_promotion("standard")
def risk_sets(
    times: Any, events: Any, entry: Any, strata: Any, ties: Any, weights: Any, n: int, dtype: Any
) -> RiskSets:
    """The risk sets of n rows. Traced values that would be refused make the loss NaN."""
    efron = checked_ties(ties) == "efron"
    times, events = _vector(times, "times", n), _vector(events, "events", n)
    entry = None if entry is None else _vector(entry, "entry", n)
    strata, valid = _stratum_numbers(strata, n)
    checked = inputs.require(times, lambda t: (t >= 0) & (t < np.inf), "times", "at least 0")
    valid = valid & (checked == checked)
    needed = "1 for an event and 0 if censored"
    events = inputs.require(events, lambda e: (e == 0) | (e == 1), "events", needed).astype(dtype)
    _check_some_event(events, weights)

    times, entry = with_rounding_tied(times, entry)
    times, entry = _ranks(times, entry)
    if entry is not None:
        valid = valid & (entry <= times)
    if is_traced((times, events, entry, strata)):
        valid = jnp.all(valid) & (events.sum() > 0)
        events = events * inputs.nan_unless(valid, dtype)

    xp: Any = jnp if is_traced(events) else np
    order = xp.lexsort((1 - events, times, strata))[::-1]
    times, events, strata = (xp.asarray(a)[order] for a in (times, events, strata))
    position = xp.arange(n, dtype=np.int32)
    opens = (strata != xp.roll(strata, 1)) | (position == 0)
    starts = opens | (times != xp.roll(times, 1)) | (xp.roll(events, 1) != 1)
    highest = np.maximum.accumulate if xp is np else lax.cummax
    first = highest(xp.where(starts, position, 0))
    last = -highest(-xp.where(xp.roll(starts, -1), position, n)[::-1])[::-1]
    intervals = None
    if entry is not None:
        intervals = Intervals.of(_first_before_entry(times, xp.asarray(entry)[order], strata))
    order, places, first, last = (
        inputs.to_device(a, np.int32) for a in (order, xp.argsort(order), first, last)
    )
    events, opens = inputs.to_device(events, dtype), inputs.to_device(opens, bool)
    return RiskSets(order, places, events, opens, first, last, intervals, efron)


def checked_ties(ties: Any) -> str:
    if not isinstance(ties, str) or ties not in ("efron", "breslow"):
        raise ValueError(f'ties must be "efron" or "breslow"; found {ties!r}')
    return ties


def _vector(value: Any, name: str, n: int) -> Any:
    array = inputs.vector(value, name, n, "row of X")
    array = array if is_traced(array) else np.asarray(array)
    return array.astype(np.int32) if array.dtype == bool else array


def _check_some_event(events: Any, weights: Any) -> None:
    if is_traced(events):
        return
    counted = events if weights is None or is_traced(weights) else events * np.asarray(weights)
    if not counted.any():
        found = "no event has a positive weight" if events.any() else "every row is censored"
        raise ValueError(f"the partial likelihood needs at least one event; {found}")


def with_rounding_tied(times: Any, entry: Any) -> tuple[Any, Any]:
    """The times, and the entries or None, with those that differ only by rounding made equal.

    A run of close times takes its least, and so does an entry just below one. A concrete entry
    that is not before its row's time is refused.
    """
    xp = inputs.namespace(times)
    rising = xp.sort(times)
    span = rising[-1] - rising[0]
    apart = xp.append(True, ~_are_close(rising[:-1], rising[1:], span))
    highest = np.maximum.accumulate if xp is np else lax.cummax
    tied = highest(xp.where(apart, rising, rising[0]))[xp.searchsorted(rising, times)]
    if entry is None:
        return tied, None
    rising, entry = _comparable(xp.sort(tied), entry)
    xp = inputs.namespace(rising)
    following = rising[xp.minimum(xp.searchsorted(rising, entry), len(rising) - 1)]
    is_close = _are_close(entry, following, rising[-1] - rising[0])
    moved = xp.where((entry < following) & is_close, following, entry)
    if xp is np and (row := inputs.first_where(moved >= tied)) is not None:
        raise ValueError(
            f"entry must be before the row's time, by more than rounding; found the entry "
            f"{entry[row]} and the time {times[row]} at row {row[0]}"
        )
    return tied, moved


def _comparable(times: Any, entry: Any) -> tuple[Any, Any]:
    """Both on the host or both traced, with traced integers never rounded to float32."""
    if is_traced(times) == is_traced(entry):
        return times, entry

    def like(concrete: np.ndarray, traced: Any, rounded: Any) -> Any:
        if jnp.issubdtype(traced.dtype, jnp.floating):
            return inputs.to_device(concrete, traced.dtype)
        whole = rounded(concrete) if concrete.dtype.kind == "f" else concrete
        return inputs.to_device(whole.astype(np.int64), traced.dtype)

    if is_traced(times):
        return times, like(entry, times, np.floor)
    return like(times, entry, np.ceil), entry


def _are_close(low: Any, high: Any, span: Any) -> Any:
    """Whether times differ only by float64's rounding, given the span of all the times.

    R measures the difference against the mean time, which also ties distinct seconds since 1970,
    and the short ones among times of many magnitudes. This uses the smaller of the time and the
    span, and takes whole numbers as exact.
    """
    xp = inputs.namespace(low, high)
    allowed = TIE_TOLERANCE * xp.maximum(
        xp.minimum(high, span), ROUNDING_UNITS * TIE_TOLERANCE * high
    )
    whole = (low % 1 == 0) & (high % 1 == 0)
    return (low == high) | (~whole & (1.0 * high - 1.0 * low <= allowed))


def _ranks(times: Any, entry: Any) -> tuple[Any, Any]:
    """How many times are below each time, and how many are at or below each entry.

    A row is at risk at the times whose rank is from its entry's up to its own.
    """
    xp = inputs.namespace(times)
    rising = xp.sort(times)
    ranks = xp.searchsorted(rising, times).astype(np.int32)
    if entry is None:
        return ranks, None
    rising, entry = _comparable(rising, entry)
    xp = inputs.namespace(rising)
    counts = xp.searchsorted(rising, entry, side="right").astype(np.int32)
    return ranks, xp.where(xp.isfinite(entry), counts, len(times))


def _first_before_entry(times: Any, entry: Any, strata: Any) -> Any:
    """For sorted ranks, the first position at which each row is not yet at risk."""
    xp, n = inputs.namespace(times), len(times)
    is_time = xp.arange(2 * n) >= n
    merged = xp.lexsort((is_time, xp.append(entry, times), xp.append(strata, strata)))
    return n - xp.cumsum(is_time[merged])[xp.argsort(merged)[:n]]


def _stratum_numbers(strata: Any, n: int) -> tuple[Any, Any]:
    """A number for each row's stratum, and whether no traced label is NaN."""
    if strata is None:
        return np.zeros(n, np.int32), True
    if not is_traced(strata):
        return stratum_labels(strata, n)[1].astype(np.int32), True
    labels = inputs.numbers(strata, "strata")
    _check_shape(labels.shape, n)
    labels = labels.reshape(n, -1)
    order = jnp.lexsort(labels.T)
    opens = (labels[order] != jnp.roll(labels[order], 1, axis=0)).any(axis=1)
    return jnp.cumsum(opens)[jnp.argsort(order)], (labels == labels).all()


def stratum_labels(strata: Any, n: int) -> tuple[list[Any], np.ndarray]:
    """The distinct labels, and each row's place among them. A row of several labels is a tuple."""
    columns = _columns(strata, n)
    if len(columns) == 1:
        return _distinct(columns[0])
    labels, places = zip(*map(_distinct, columns), strict=True)
    rows, combined = np.unique(np.column_stack(places), axis=0, return_inverse=True)
    tuples = [tuple(own[k] for own, k in zip(labels, row, strict=True)) for row in rows]
    return tuples, combined.ravel()


def _columns(strata: Any, n: int) -> list[np.ndarray]:
    """One array for each column of labels. Columns of different types keep their own."""
    strata = as_pandas(strata, "strata")
    if hasattr(strata, "iloc") and strata.ndim == 2:
        _check_shape(strata.shape, n)
        return [_objects(column.tolist()) for _, column in strata.items()]
    is_array = isinstance(strata, np.ndarray | jnp.ndarray) and not strata.dtype.names
    if np.ma.is_masked(strata):
        strata, is_array = strata.tolist(), False  # the masked entries become None
    labels = np.asarray(strata, None if is_array else object)  # NumPy would make 1 and "1" equal
    if labels.ndim == 1 and labels.dtype == object:
        lengths = {len(label) if isinstance(label, tuple) else 0 for label in labels}
        if len(lengths) == 1 and (width := lengths.pop()):
            labels = np.column_stack([_objects([row[k] for row in labels]) for k in range(width)])
    _check_shape(labels.shape, n)
    return list(labels.reshape(n, -1).T)


def _objects(labels: list[Any]) -> np.ndarray:
    return np.fromiter(labels, object, len(labels))


def _check_shape(shape: tuple[int, ...], n: int) -> None:
    if shape[:1] != (n,) or len(shape) > 2 or 0 in shape:
        raise ValueError(
            f"strata must have shape ({n},) or ({n}, k), one label or row of labels per row of X; "
            f"found {shape}"
        )


def _distinct(column: np.ndarray) -> tuple[list[Any], np.ndarray]:
    """One column's distinct labels, and each row's place among them."""
    if column.dtype == object:  # labels of mixed types cannot be sorted
        seen: dict[Any, int] = {}
        places = np.array([seen.setdefault(label, len(seen)) for label in column])
        labels = list(seen)
    else:
        values, places = np.unique(column, return_inverse=True)
        labels = values.tolist()
    if (row := inputs.first_where(np.array(list(map(_is_missing, labels)))[places])) is not None:
        raise ValueError(f"strata must not be missing; found NaN or None at row {row[0]}")
    _refuse_two_spellings(labels)
    return labels, places


def _is_missing(label: Any) -> bool:
    equal = label == label  # for pandas' NA it is NA again
    return label is None or not (isinstance(equal, bool | np.bool_) and equal)


def _refuse_two_spellings(labels: list[Any]) -> None:
    """Text such as "1" beside the number 1 may be meant as one stratum, or as two."""
    others = {label: label for label in labels if not isinstance(label, str)}
    others |= {str(label): label for label in others}
    for text in (label for label in labels if others and isinstance(label, str)):
        readings: list[Any] = [text]
        with contextlib.suppress(ValueError):
            readings.append(float(text))
        if same := [others[reading] for reading in readings if reading in others]:
            raise ValueError(
                f"strata must spell each label in one way; found {text!r} beside {same[0]!r}. "
                "Give them one type"
            )

"""Checks a user's arguments, and builds a loss from them."""

import warnings
from typing import Any

import jax
import numpy as np
from jax import Array

from .._base.pytree import Function, cast_floats, is_traced
from .._data import as_rows, inputs
from ._cox import Cox
from ._family import Family
from ._linear import LinearLoss
from ._survival_data import risk_sets


def linear_loss(
    family: Family,
    X: Any,
    targets: Any,
    name: str,
    l2: Any,
    weights: Any,
    intercept: bool,
    offset: Any,
    many: bool = False,
) -> LinearLoss:
    """The loss of a family. Messages call the targets `name`; `many` lets them be a matrix."""
    if not isinstance(intercept, bool | np.bool_):
        raise TypeError(f"intercept must be True or False; found {intercept!r}")
    listed = isinstance(targets, list | tuple)  # Python's numbers have no width of their own
    targets = inputs.numbers(targets, name)
    rows = as_rows(X, "X", *([] if family.takes_labels or listed else [targets]))
    n, dtype = inputs.count(rows.shape[0], "the number of rows of X"), rows.dtype
    if many and targets.ndim == 2 and targets.shape[1] > 1:
        if len(targets) != n:
            raise ValueError(f"{name} must have {n} rows, as X has; found {len(targets)}")
        inputs.count(targets.shape[1] * (rows.shape[1] + 1), "the number of coefficients")
        inputs.check_finite(targets, name)
    else:
        targets = inputs.vector(targets, name, n, "row of X")
    converted = family.checked_targets(targets, name, dtype)
    return LinearLoss(
        *common_fields(l2, weights, n, dtype),
        X=rows,
        targets=converted,
        family=cast_floats(family, dtype),
        offset=None if offset is None else _offset(offset, targets.shape, dtype),
        origin=None,
        gram=None,
        lost=None,
        intercept=bool(intercept),
        outputs=targets.shape[1:],
    )


def cox_loss(
    X: Any,
    times: Any,
    events: Any,
    entry: Any,
    ties: Any,
    strata: Any,
    l2: Any,
    weights: Any,
    offset: Any,
) -> Cox:
    rows = as_rows(X, "X")
    n, dtype = inputs.count(rows.shape[0], "the number of rows of X"), rows.dtype
    l2, shares, total = common_fields(l2, weights, n, dtype)
    sets = risk_sets(times, events, entry, strata, ties, shares, n, dtype)
    offset = None if offset is None else _offset(offset, (n,), dtype)
    return Cox(l2, shares, total, rows, sets, offset, weighed=None, is_centred=False)


def _offset(offset: Any, shape: tuple[int, ...], dtype: Any) -> Array:
    offset = inputs.numbers(offset, "offset")
    if offset.shape not in (shape, (*shape, 1)):
        raise ValueError(f"offset must have the predictions' shape {shape}; found {offset.shape}")
    try:
        inputs.check_finite(offset, "offset")
    except ValueError as error:
        raise ValueError(f"{error}. If it is the log of an exposure, drop rows with none") from None
    return inputs.to_device(offset.reshape(shape), dtype)


def one_hot(labels: Any, num_classes: int | None) -> Any:
    """Labels from 0 to k - 1 as an (n, k) matrix. A traced label out of range gives NaN."""
    labels = inputs.numbers(labels, "labels")
    if labels.shape[1:] not in ((), (1,)) or not labels.ndim or not labels.size:
        raise ValueError(f"labels must have shape (n,) with n >= 1; found {labels.shape}")
    labels = inputs.vector(labels, "labels", len(labels), "row of X")
    with jax.ensure_compile_time_eval():
        labels = labels.astype(np.int32) if labels.dtype == bool else labels
        if counted := num_classes is None:
            if is_traced(labels):
                raise TypeError("num_classes is needed, since the labels are traced")
            num_classes = max(int(labels.max()) + 1, 2)
            if num_classes > max(len(labels), 2**10):
                raise ValueError(
                    f"labels must number the classes from 0 to k - 1; found {num_classes - 1} "
                    f"among {len(labels)} rows. Renumber them, or pass num_classes"
                )
        k = inputs.count(num_classes, "num_classes", minimum=2)
        needed = f"whole numbers from 0 to {k - 1}"
        valid = inputs.require(
            labels, lambda c: (c >= 0) & (c < k) & (c % 1 == 0), "labels", needed
        )
        members = valid[:, None] == np.arange(k).astype(valid.dtype)[None, :]
        if counted and (absent := np.flatnonzero(~np.asarray(members.any(axis=0)))).size:
            warnings.warn(
                f"no row has the class {', '.join(map(str, absent[:6]))} of the {k} from 0 to "
                f"{k - 1}, so an intercept for it has no minimum. Number the labels from 0 without "
                "gaps, or pass num_classes if the class is meant to be empty",
                UserWarning,
                stacklevel=3,
            )
        return members.astype(valid.dtype) + 0 * valid[:, None]


def shares_and_trials(counts: Any, weights: Any) -> tuple[Any, Any]:
    """For (n, 2) successes and failures, each row's share, and its trials times its weight."""
    inputs.check_finite(counts, "counts")
    counts = inputs.require(counts, lambda c: c >= 0, "successes and failures", "at least 0")
    with jax.ensure_compile_time_eval():
        counts = counts.astype(inputs.float_dtype(counts))
        trials = counts.sum(axis=1)
        inputs.require(trials.sum(), lambda total: total > 0, "the number of trials", "positive")
        # A GPU's float32 quotient of equal numbers need not be 1.
        shares, xp = counts[:, 0] / (trials + (trials == 0)), inputs.namespace(counts)
        shares = xp.where((counts[:, 0] == trials) & (trials > 0), 1, xp.minimum(shares, 1))
        if weights is None:
            return shares, trials
        weights = inputs.vector(weights, "weights", len(counts), "row")
        return shares, trials * inputs.require(weights, lambda w: w >= 0, "weights", "at least 0")


def common_fields(l2: Any, weights: Any, n: int, dtype: Any) -> tuple[Array, Any, Any]:
    shares, total = (None, None) if weights is None else inputs.shares(weights, n, dtype)
    return inputs.non_negative(l2, "l2", dtype=dtype), shares, total


def scalar_function(fn: Any, *example: Any) -> Function:
    if not callable(fn):
        raise TypeError(f"fn must be a function; found {type(fn).__name__}")
    function = Function.of(fn)
    result = jax.eval_shape(lambda *args: function(*args), *example)
    if getattr(result, "shape", None) != ():
        raise ValueError(f"fn must return one scalar for one sample; found {result}")
    return function.hoisted(*example)

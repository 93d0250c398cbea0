"""Checks a user's arguments, and builds a loss from them."""

from typing import Any

import jax
import numpy as np
from jax import Array

from .._data import as_rows, inputs
from .._pytree import Function, cast_floats, is_traced
from ._family import Family
from ._linear import LinearLoss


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
    """`name` is what messages call the targets, which may be a matrix if `many` is set."""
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
        intercept=bool(intercept),
        outputs=targets.shape[1:],
    )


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
        if num_classes is None:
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
        return members.astype(valid.dtype) + 0 * valid[:, None]


def common_fields(l2: Any, weights: Any, n: int, dtype: Any) -> tuple[Array, Array | None]:
    shares = None if weights is None else inputs.shares(weights, n, dtype)
    return inputs.non_negative(l2, "l2", dtype=dtype), shares


def scalar_function(fn: Any, *example: Any) -> Function:
    if not callable(fn):
        raise TypeError(f"fn must be a function; found {type(fn).__name__}")
    function = Function.of(fn)
    result = jax.eval_shape(lambda *args: function(*args), *example)
    if getattr(result, "shape", None) != ():
        raise ValueError(f"fn must return one scalar for one sample; found {result}")
    return function.hoisted(*example)

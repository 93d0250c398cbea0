"""Losses f(x): weighted means over samples.

Every loss takes these keywords:

- `l2`: adds l2/2 |x|^2.
- `weights`: (n,) sample weights. Weight 2 equals a repeated row, and weight 0 a dropped one.
- `intercept` (not `finite_sum`): adds an unpenalised constant to the predictions X x.

X has shape (n, d). It may be an array, nested lists, a DataFrame, any SciPy sparse matrix or a
BCOO, and sets the dtype; real targets in float64 widen a float32 X.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._data import as_rows, inputs
from .._pytree import Function, cast_floats
from ._base import Loss
from ._finite_sum import FiniteSum
from ._linear import LinearLoss
from ._pointwise import Elementwise, HuberHinge, Logistic, Pointwise, Squared

__all__ = ["Loss", "finite_sum", "huber_hinge", "linear_model", "logistic", "squared"]


def logistic(
    X: Any, labels: Any, *, l2: Any = 0.0, weights: Any = None, intercept: bool = False
) -> Loss:
    """The mean of log(1 + exp(-label * prediction)). `labels`: (n,) in {-1, 1}, {0, 1} or bool.

    >>> round(float(logistic([[1.0], [2.0]], [True, False]).value([0.0])), 4)
    0.6931
    """
    return _linear(Logistic(), X, labels, l2, weights, intercept)


def squared(
    X: Any, targets: Any, *, l2: Any = 0.0, weights: Any = None, intercept: bool = False
) -> Loss:
    """The mean of (prediction - target)^2 / 2, for `targets` of shape (n,).

    >>> float(squared([[1.0], [2.0]], [3.0, 2.0]).value([1.0]))
    1.0
    """
    return _linear(Squared(), X, targets, l2, weights, intercept)


def huber_hinge(
    X: Any,
    labels: Any,
    width: Any = 0.5,
    *,
    l2: Any = 0.0,
    weights: Any = None,
    intercept: bool = False,
) -> Loss:
    """The mean of the SVM's hinge, rounded over `width`. `labels`: as for `logistic`.

    With slack s = max(1 - label * prediction, 0), a term is s^2 / (2 width) up to s = width and
    s - width / 2 beyond.

    >>> float(huber_hinge([[1.0], [2.0]], [1, -1]).value([0.0]))
    0.75
    """
    width = inputs.non_negative(width, "width", strict=True)
    return _linear(HuberHinge(width), X, labels, l2, weights, intercept)


def linear_model(
    fn: Callable[[Array, Array], Array],
    X: Any,
    targets: Any,
    *,
    l2: Any = 0.0,
    weights: Any = None,
    intercept: bool = False,
) -> Loss:
    """The mean of `fn(prediction, target)`, for `targets` of shape (n,).

    `fn` is elementwise, written in JAX, and smooth and convex in the prediction. Its curvature
    need not be bounded. Each new function object compiles anew.

    >>> poisson = lambda t, count: jnp.exp(t) - count * t
    >>> float(linear_model(poisson, [[1.0], [2.0]], [3, 7]).value([0.0]))
    1.0
    """
    loss = _linear(Elementwise(_function(fn)), X, targets, l2, weights, intercept)
    scalar = np.zeros((), loss.dtype)
    return loss.replace(pointwise=Elementwise(_scalar_function(fn, scalar, scalar)))


def finite_sum(
    fn: Callable[[Array, Any], Array], data: Any, dim: int, *, l2: Any = 0.0, weights: Any = None
) -> Loss:
    """The mean of `fn(x, example)` over the leading axis of the pytree `data`.

    `fn` maps x of shape (dim,) and one example to a scalar. It is written in JAX, and is smooth
    and convex in x. Each new function object compiles anew.

    >>> distance = lambda x, point: jnp.sum((x - point) ** 2)
    >>> float(finite_sum(distance, np.array([[1.0, 0.0], [0.0, 3.0]]), 2).value([0.0, 0.0]))
    5.0
    """
    dim = inputs.count(dim, "dim")
    leaves, structure = jax.tree.flatten(data)
    leaves = [inputs.numbers(leaf, "data") for leaf in leaves]
    if len({leaf.shape[:1] for leaf in leaves}) != 1 or not leaves[0].ndim:
        raise ValueError(
            "data must be a pytree of arrays that share their leading axis; "
            f"found shapes {[leaf.shape for leaf in leaves[:8]]}"
        )
    n, dtype = (
        inputs.count(len(leaves[0]), "the number of rows of data"),
        inputs.float_dtype(*leaves),
    )
    stored = []
    for leaf in leaves:
        inputs.check_finite(leaf, "data")
        own = dtype if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf.dtype
        stored.append(inputs.to_device(leaf, jax.dtypes.canonicalize_dtype(own)))
    example = jax.tree.unflatten(
        structure, [np.zeros(leaf.shape[1:], leaf.dtype) for leaf in stored]
    )
    function = _scalar_function(fn, np.zeros(dim, dtype), example)
    return FiniteSum(
        *_common(l2, weights, n, dtype), function, jax.tree.unflatten(structure, stored), dim
    )


def _linear(
    pointwise: Pointwise, X: Any, targets: Any, l2: Any, weights: Any, intercept: bool
) -> LinearLoss:
    if not isinstance(intercept, bool | np.bool_):
        raise TypeError(f"intercept must be True or False; found {intercept!r}")
    name = "labels" if pointwise.takes_labels else "targets"
    listed = isinstance(targets, list | tuple)  # Python's numbers have no width of their own
    targets = inputs.numbers(targets, name)
    rows = as_rows(X, "X", *([] if pointwise.takes_labels or listed else [targets]))
    n, dtype = inputs.count(rows.shape[0], "the number of rows of X"), rows.dtype
    common = _common(l2, weights, n, dtype)
    loss = LinearLoss(*common, rows, targets, cast_floats(pointwise, dtype), bool(intercept))
    targets = inputs.vector(targets, name, n, "row of X")
    return loss.replace(targets=loss.converted_targets(targets, name))


def _common(l2: Any, weights: Any, n: int, dtype: Any) -> tuple[Array, Array | None]:
    shares = None if weights is None else inputs.shares(weights, n, dtype)
    return inputs.non_negative(l2, "l2", dtype=dtype), shares


def _function(fn: Any) -> Function:
    if not callable(fn):
        raise TypeError(f"fn must be a function; found {type(fn).__name__}")
    return Function.of(fn)


def _scalar_function(fn: Any, *example: Any) -> Function:
    function = _function(fn)
    result = jax.eval_shape(lambda *args: function(*args), *example)
    if getattr(result, "shape", None) != ():
        raise ValueError(f"fn must return one scalar for one sample; found {result}")
    return function.hoisted(*example)

"""Losses f(x): weighted means over samples.

Every loss takes these keywords:

- `l2`: adds l2/2 |x|^2.
- `weights`: (n,) sample weights. Weight 2 equals a repeated row, and weight 0 a dropped one.

All but `finite_sum` are losses of the predictions t = X x + intercept + offset, and also take:

- `intercept`: whether to fit an unpenalised constant. `cox` has none.
- `offset`: known terms, of t's shape, such as the log of an exposure.

X has shape (n, d). It may be an array, nested lists, a DataFrame, any SciPy sparse matrix, a BCOO
or an operator, and sets the dtype; real targets in float64 widen a float32 X. With k outputs, t
has shape (n, k), and `x.reshape(d, k)` is the matrix of coefficients.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._data import inputs
from ._base import Loss
from ._build import (
    common_fields,
    cox_loss,
    linear_loss,
    one_hot,
    scalar_function,
    shares_and_trials,
)
from ._families import Huber, LinearModel, Poisson, Squared, Tweedie
from ._family import Family
from ._finite_sum import FiniteSum
from ._kinked import Hinge, Quantile
from ._labels import Binomial, HuberHinge, Logistic, Multinomial

__all__ = [
    "Family",
    "Loss",
    "binomial",
    "cox",
    "finite_sum",
    "glm",
    "hinge",
    "huber",
    "huber_hinge",
    "linear_model",
    "logistic",
    "multinomial",
    "poisson",
    "quantile",
    "squared",
    "tweedie",
]


def logistic(
    X: Any,
    labels: Any,
    *,
    l2: Any = 0.0,
    weights: Any = None,
    intercept: bool = False,
    offset: Any = None,
) -> Loss:
    """The mean of log(1 + exp(-label t)). `labels`: (n,) in {-1, 1}, {0, 1} or booleans.

    >>> round(float(logistic([[1.0], [2.0]], [True, False]).value([0.0])), 4)
    0.6931
    """
    return linear_loss(Logistic(), X, labels, "labels", l2, weights, intercept, offset)


def binomial(
    X: Any,
    shares: Any,
    *,
    l2: Any = 0.0,
    weights: Any = None,
    intercept: bool = False,
    offset: Any = None,
) -> Loss:
    """Half the mean binomial deviance of the chances sigmoid(t).

    `shares` is (n,), from 0 to 1, and `weights` are then the numbers of trials. Or it is (n, 2),
    the counts of successes and failures, whose sums multiply any `weights`.

    >>> round(float(binomial([[1.0], [1.0]], [[3, 0], [1, 1]]).value([0.0])), 4)
    0.4159
    """
    given = inputs.numbers(shares, "shares")
    if given.shape[1:] == (2,):
        shares, weights = shares_and_trials(given, weights)
    return linear_loss(Binomial(), X, shares, "shares", l2, weights, intercept, offset)


def squared(
    X: Any,
    targets: Any,
    *,
    l2: Any = 0.0,
    weights: Any = None,
    intercept: bool = False,
    offset: Any = None,
) -> Loss:
    """The mean of (t - target)^2 / 2, summed over the outputs. `targets`: (n,), or (n, k).

    >>> float(squared([[1.0], [2.0]], [3.0, 2.0]).value([1.0]))
    1.0
    """
    return linear_loss(Squared(), X, targets, "targets", l2, weights, intercept, offset, many=True)


def huber(
    X: Any,
    targets: Any,
    delta: Any = 1.0,
    *,
    l2: Any = 0.0,
    weights: Any = None,
    intercept: bool = False,
    offset: Any = None,
) -> Loss:
    """The mean of Huber's loss, which resists outliers. `targets`: (n,).

    With r = |t - target|, a term is r^2 / 2 up to r = delta, and delta (r - delta / 2) beyond.

    >>> float(huber([[1.0], [1.0]], [1.0, 4.0]).value([0.0]))
    2.0
    """
    family = Huber(inputs.non_negative(delta, "delta", strict=True))
    return linear_loss(family, X, targets, "targets", l2, weights, intercept, offset)


def poisson(
    X: Any,
    counts: Any,
    *,
    l2: Any = 0.0,
    weights: Any = None,
    intercept: bool = False,
    offset: Any = None,
) -> Loss:
    """The mean of exp(t) - c t + c log c - c, half the deviance. `counts`: (n,), from 0 up.

    >>> float(poisson([[1.0], [1.0]], [1, 0]).value([0.0]))
    0.5
    """
    return linear_loss(Poisson(), X, counts, "counts", l2, weights, intercept, offset)


def tweedie(
    X: Any,
    targets: Any,
    power: Any = 1.5,
    *,
    l2: Any = 0.0,
    weights: Any = None,
    intercept: bool = False,
    offset: Any = None,
) -> Loss:
    """Half the mean Tweedie deviance of exp(t), for a `power` in (1, 2]. `targets`: (n,).

    Targets are at least 0. The power 2 is the gamma, whose targets must be positive.

    >>> float(tweedie([[1.0], [1.0]], [1.0, 0.0]).value([0.0]))
    1.0
    """
    power = inputs.numbers(power, "power")
    power = inputs.require(power, lambda p: (p > 1) & (p <= 2), "power", "above 1 and at most 2")
    family = Tweedie(inputs.non_negative(power, "power"))
    return linear_loss(family, X, targets, "targets", l2, weights, intercept, offset)


def huber_hinge(
    X: Any,
    labels: Any,
    width: Any = 0.5,
    *,
    l2: Any = 0.0,
    weights: Any = None,
    intercept: bool = False,
    offset: Any = None,
) -> Loss:
    """The mean of the SVM's hinge, rounded over `width`. `labels`: as for `logistic`.

    With slack s = max(1 - label t, 0), a term is s^2 / (2 width) up to s = width and
    s - width / 2 beyond.

    >>> float(huber_hinge([[1.0], [2.0]], [1, -1]).value([0.0]))
    0.75
    """
    family = HuberHinge(inputs.non_negative(width, "width", strict=True))
    return linear_loss(family, X, labels, "labels", l2, weights, intercept, offset)


def hinge(
    X: Any,
    labels: Any,
    *,
    l2: Any = 0.0,
    weights: Any = None,
    intercept: bool = False,
    offset: Any = None,
) -> Loss:
    """The mean of max(0, 1 - label t): the SVM's loss, exactly. `labels`: as for `logistic`.

    >>> float(hinge([[1.0], [2.0]], [1, -1]).value([0.5]))
    1.25
    """
    return linear_loss(Hinge(), X, labels, "labels", l2, weights, intercept, offset)


def quantile(
    X: Any,
    targets: Any,
    level: Any = 0.5,
    *,
    l2: Any = 0.0,
    weights: Any = None,
    intercept: bool = False,
    offset: Any = None,
) -> Loss:
    """The mean of max(level r, (level - 1) r), for r = target - t and a `level` in (0, 1).

    `targets` has shape (n,). `level` is a scalar, or (n,) with one for each row.

    >>> float(quantile([[1.0], [1.0]], [4.0, -2.0], level=0.75).value([0.0]))
    1.75
    """
    level = inputs.numbers(level, "level")
    level = inputs.require(level, lambda q: (q > 0) & (q < 1), "level", "between 0 and 1")
    loss = linear_loss(Quantile(level), X, targets, "targets", l2, weights, intercept, offset)
    level = inputs.vector(level, "level", loss.n, "row of X") if level.ndim else level
    return loss.replace(family=Quantile(inputs.to_device(level, loss.dtype)))


def multinomial(
    X: Any,
    labels: Any,
    num_classes: int | None = None,
    *,
    l2: Any = 0.0,
    weights: Any = None,
    intercept: bool = False,
    offset: Any = None,
) -> Loss:
    """The mean softmax cross-entropy of k outputs. `labels`: (n,), from 0 to k - 1.

    `num_classes` is k. It is one more than the largest label by default, and must be given if the
    labels are traced. A solution's intercepts sum to zero.

    >>> round(float(multinomial([[1.0], [2.0], [3.0]], [0, 1, 2]).value([0.0, 0.0, 0.0])), 4)
    1.0986
    """
    targets = one_hot(labels, num_classes)
    return linear_loss(
        Multinomial(), X, targets, "labels", l2, weights, intercept, offset, many=True
    )


def cox(
    X: Any,
    times: Any,
    events: Any,
    *,
    entry: Any = None,
    ties: str = "efron",
    strata: Any = None,
    l2: Any = 0.0,
    weights: Any = None,
    offset: Any = None,
) -> Loss:
    """Half the deviance of Cox's partial likelihood, over the total weight.

    A row's hazard is exp(t) times a baseline, which takes the place of an intercept. The rows are
    not independent, so the methods that sample them refuse this loss.

    Args:
        X: (n, d).
        times: (n,), from 0 up: when the event came, or the row was censored. Times that
            differ only by rounding tie.
        events: (n,): 1 for an event, and 0 if censored.
        entry: (n,), each before its row's time. A row is at risk at the times s with
            entry < s <= time. That gives late entry, and covariates that change with time, as one
            row for each period. By default a row is at risk from the start.
        ties: "efron" or "breslow". Efron's rule counts the rows in a tie, so under it a weight of 2
            is not the same as a repeated row.
        strata: (n,) labels of any kind, tuples too, or a table whose rows are the labels. Each
            stratum has its own baseline.
        l2: As for every loss.
        weights: (n,).
        offset: (n,).

    >>> round(float(cox([[1.0], [0.0]], [3.0, 5.0], [1, 0]).value([0.0])), 4)  # log(2) / 2
    0.3466
    >>> float(cox([[1.0], [0.0]], [3.0, 5.0], [1, 0], entry=[0.0, 4.0]).value([0.0]))  # no rival
    0.0
    """
    return cox_loss(X, times, events, entry, ties, strata, l2, weights, offset)


def glm(
    family: Family,
    X: Any,
    targets: Any,
    *,
    l2: Any = 0.0,
    weights: Any = None,
    intercept: bool = False,
    offset: Any = None,
) -> Loss:
    """The mean of `family.value(t, target)` for your own `Family`. `targets`: (n,).

    >>> class Quartic(Family):
    ...     def value(self, t, target):
    ...         return (t - target) ** 4
    >>> float(glm(Quartic(), [[1.0]], [2.0]).value([0.0]))
    16.0
    """
    if not isinstance(family, Family):
        raise TypeError(f"family must be an instance of a losses.Family; found {family!r}")
    return linear_loss(family, X, targets, "targets", l2, weights, intercept, offset)


def linear_model(
    fn: Callable[[Array, Array], Array],
    X: Any,
    targets: Any,
    *,
    l2: Any = 0.0,
    weights: Any = None,
    intercept: bool = False,
    offset: Any = None,
) -> Loss:
    """The mean of `fn(t, target)`, for `targets` of shape (n,).

    `fn` takes two scalars, is written in JAX, and is smooth and convex in t. Its curvature need
    not be bounded. For a proof of the gap, use `glm`.

    >>> quartic = lambda t, target: (t - target) ** 4
    >>> float(linear_model(quartic, [[1.0], [2.0]], [1, 3]).value([0.0]))
    41.0
    """
    loss = linear_loss(Squared(), X, targets, "targets", l2, weights, intercept, offset)
    scalar = np.zeros((), loss.dtype)
    return loss.replace(family=LinearModel(scalar_function(fn, scalar, scalar)))


def finite_sum(
    fn: Callable[[Array, Any], Array], data: Any, dim: int, *, l2: Any = 0.0, weights: Any = None
) -> Loss:
    """The mean of `fn(x, example)` over the leading axis of the pytree `data`.

    `fn` maps x of shape (dim,) and one example to a scalar. It is written in JAX, and is smooth
    and convex in x.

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
    function = scalar_function(fn, np.zeros(dim, dtype), example)
    return FiniteSum(
        *common_fields(l2, weights, n, dtype), function, jax.tree.unflatten(structure, stored), dim
    )

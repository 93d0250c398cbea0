"""Penalties h(y)."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.pytree import Function, is_traced
from .._data import inputs
from ._ball import L1Ball
from ._base import Penalty
from ._bounds import BoundedL1, Box
from ._norms import L1, GroupLasso, Isotropic, SparseGroup
from ._nuclear import Nuclear
from ._other import Blocks, Custom

__all__ = [
    "Penalty",
    "blocks",
    "box",
    "custom",
    "group_lasso",
    "isotropic",
    "l1",
    "l1_ball",
    "nuclear",
    "sparse_group",
]


def l1(strength: Any, *, lower: Any = None, upper: Any = None) -> Penalty:
    """The sum of `strength * abs(y)`, and infinite unless `lower <= y <= upper`.

    Each argument is a scalar or has y's shape (q,). `lower=0` gives the non-negative lasso.

    >>> float(l1([1.0, 10.0]).value(np.array([2.0, -3.0])))
    32.0
    >>> l1(1.0, lower=0).prox(np.array([3.0, -3.0]), 1.0).tolist()
    [2.0, 0.0]
    """
    strength = inputs.non_negative(strength, "strength", max_ndim=1)
    if lower is None and upper is None:
        return L1(strength)
    lower, upper = _bounds(-np.inf if lower is None else lower, np.inf if upper is None else upper)
    return BoundedL1(lower, upper, strength)


def group_lasso(strength: Any, groups: Any) -> Penalty:
    """The sum of the groups' Euclidean norms, each times its strength.

    Args:
        strength: A scalar, or one value per group number.
        groups: (q,) integers from 0: the group of each entry of y. For groups that overlap,
            repeat their members with `operators.select`.

    >>> float(group_lasso(2.0, [0, 0, 1]).value(np.array([3.0, 4.0, 1.0])))
    12.0
    """
    return GroupLasso(*_grouped(strength, groups))


def sparse_group(strength: Any, groups: Any, l1_ratio: Any = 0.5) -> Penalty:
    """`strength * (l1_ratio * sum(abs(y)) + (1 - l1_ratio) * the sum of the groups' norms)`.

    It selects groups, and entries within them. `strength` and `groups` are as for `group_lasso`,
    and `l1_ratio` is a scalar from 0 to 1.

    >>> float(sparse_group(2.0, [0, 0, 1]).value(np.array([3.0, 4.0, 1.0])))
    14.0
    """
    ratio = inputs.numbers(l1_ratio, "l1_ratio")
    ratio = inputs.require(ratio, lambda r: (r >= 0) & (r <= 1), "l1_ratio", "from 0 to 1")
    return SparseGroup(*_grouped(strength, groups), inputs.non_negative(ratio, "l1_ratio"))


def _grouped(strength: Any, groups: Any) -> tuple[Array, Array, int]:
    strength = inputs.non_negative(strength, "strength", max_ndim=1)
    groups = inputs.integers(groups, "groups")
    if groups.ndim != 1:
        raise ValueError(f"groups must be a vector of group numbers; found shape {groups.shape}")
    if strength.ndim:
        count = len(strength)
    elif is_traced(groups):
        count = len(groups)
        ranks = jnp.unique(groups, return_inverse=True, size=count)[1].astype(groups.dtype)
        groups = jnp.where((groups >= count).any() & (groups >= 0), ranks, groups)
    else:
        groups = inputs.require(np.asarray(groups), lambda g: g >= 0, "groups", "numbers from 0")
        # Small numbers are kept, so that a sweep can give each its own strength. Large ones are
        # renumbered in order, since every number up to the largest takes memory.
        if groups.max(initial=0) >= max(len(groups), 4096):
            groups = np.unique(groups, return_inverse=True)[1]
        count = int(groups.max(initial=0)) + 1
    groups, valid = inputs.indices(groups, "groups", count, "group numbers with a strength,")
    strength = strength * valid.prod().astype(strength.dtype) if is_traced(valid) else strength
    return strength, inputs.to_device(groups, np.int32), count


def isotropic(strength: Any, axes: int) -> Penalty:
    """`strength` times the sum of the norms of the columns of `y.reshape(axes, -1)`.

    With `operators.gradient` and the image's number of axes, this is isotropic total variation.
    `strength` is a scalar, or has one value per column.

    >>> float(isotropic(1.0, 2).value(np.array([3.0, 1.0, 4.0, 0.0])))
    6.0
    """
    strength = inputs.non_negative(strength, "strength", max_ndim=1)
    return Isotropic(strength, inputs.count(axes, "axes"))


def nuclear(strength: Any, shape: tuple[int, int]) -> Penalty:
    """A scalar `strength` times the sum of the singular values of `y.reshape(shape)`.

    >>> float(nuclear(1.0, (2, 2)).value(np.array([3.0, 0.0, 0.0, -4.0])))
    7.0
    """
    if np.shape(shape) != (2,):
        raise ValueError(f"shape must be (rows, columns); found {shape!r}")
    rows, columns = (inputs.count(length, "each length in shape") for length in shape)
    return Nuclear(inputs.non_negative(strength, "strength"), (rows, columns))


def box(lower: Any, upper: Any) -> Penalty:
    """Zero where `lower <= y <= upper` and infinite elsewhere.

    Each bound is a scalar or has y's shape (q,), and may be infinite.

    >>> box(0.0, np.inf).prox(np.array([-1.0, 2.0]), 1.0).tolist()
    [0.0, 2.0]
    """
    return Box(*_bounds(lower, upper))


def l1_ball(radius: Any) -> Penalty:
    """Zero where `sum(abs(y)) <= radius`, a scalar, and infinite elsewhere.

    This is the lasso as a constraint. The largest entry of `abs(solution.dual)` is the strength at
    which `l1` has the same solution.

    >>> l1_ball(3.0).prox(np.array([4.0, -3.0, 1.0]), 1.0).tolist()
    [2.0, -1.0, 0.0]
    """
    return L1Ball(inputs.non_negative(radius, "radius"))


def _bounds(lower: Any, upper: Any) -> list[Array]:
    lower, upper = inputs.numbers(lower, "lower"), inputs.numbers(upper, "upper")
    if lower.ndim and upper.ndim and lower.shape != upper.shape:
        raise ValueError(f"lower and upper must match; found shapes {lower.shape}, {upper.shape}")
    lower = inputs.require(lower, lambda bound: bound < np.inf, "lower", "a number below inf")
    upper = inputs.require(upper, lambda bound: bound > -np.inf, "upper", "a number above -inf")
    if not is_traced((lower, upper)):
        width = np.asarray(upper, float) - np.asarray(lower, float)
        inputs.require(width, lambda width: width >= 0, "upper - lower", "at least 0")
    return [inputs.to_device(bound, inputs.float_dtype(bound)) for bound in (lower, upper)]


def blocks(*parts: tuple[Penalty, int]) -> Penalty:
    """Each `(penalty, size)` on its own consecutive slice of y.

    >>> blocks((l1(1.0), 1), (box(0.0, 1.0), 2)).prox(np.array([3.0, 3.0, -3.0]), 1.0).tolist()
    [2.0, 1.0, 0.0]
    """
    pairs = [isinstance(part, tuple | list) and len(part) == 2 for part in parts]
    if not parts or not all(pairs) or not all(isinstance(part[0], Penalty) for part in parts):
        raise TypeError(f"blocks takes one or more (penalty, size) pairs; found {parts!r}")
    sizes = tuple(inputs.count(size, "the size of a block", minimum=0) for _, size in parts)
    return Blocks(tuple(penalty for penalty, _ in parts), sizes)


def custom(value: Callable[[Array], Array], prox: Callable[[Array, Array], Array]) -> Penalty:
    """Your own convex penalty, written in JAX.

    Args:
        value: Maps y of shape (q,) to the scalar h(y).
        prox: Maps v of shape (q,) and a scalar step to the minimiser of
            h(y) + |y - v|^2 / (2 step).

    >>> ridge = custom(lambda y: y @ y / 2, lambda v, step: v / (1 + step))
    >>> ridge.prox(np.array([4.0]), 1.0).tolist()
    [2.0]
    """
    if not (callable(value) and callable(prox)):
        raise TypeError(f"value and prox must be functions; found {value!r} and {prox!r}")
    return Custom(Function.of(value), Function.of(prox))

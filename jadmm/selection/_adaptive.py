"""The adaptive lasso (Zou, 2006), for any sum of norms of entries or groups."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._base.pytree import full_precision
from .._data import inputs
from .._linalg import epsilon, root
from .._problem import Problem
from .._solution import Solution
from ..penalties import Penalty
from ..penalties._bounds import BoundedL1
from ..penalties._norms import L1, GroupLasso, Isotropic
from ..penalties._other import Blocks
from ._fits import checked_lanes

# A zero's strength over the weakest other. It stands for infinity across any grid in use, and its
# product with the rounding of A x stays far below tol.
HELD = 1e6


def adaptive(problem: Problem, solution: Solution, power: Any = 1.0) -> Problem:
    """The problem with each strength divided by the size of its entry or group of y, to a power.

    What a first fit found large is then shrunk less. Where it found zero, the strength is about
    1e6 times the weakest (3e3 in float32), so zeros stay zero. A strength of zero stays zero too.
    Sweep the result with `relative=True`.

    Args:
        problem: Its own strengths are divided. Terms without a strength are left as they are.
        solution: A first fit. A sweep's leading axes come first in each array of the new penalty.
        power: A scalar, at least 0.

    >>> import numpy as np
    >>> import jadmm
    >>> loss = jadmm.losses.squared(np.eye(2), [3.0, 1.5])
    >>> problem = Problem(loss, jadmm.penalties.l1(0.5))
    >>> np.round(adaptive(problem, jadmm.solve(problem)).penalty.strength, 2).tolist()
    [0.25, 1.0]
    """
    checked_lanes(problem, solution, "adaptive")
    if not problem.penalty.has_strength:
        raise TypeError(f"adaptive needs a penalty with a strength; found {problem.penalty!r}")
    power = inputs.non_negative(power, "power", dtype=problem.loss.dtype)
    return problem.replace(penalty=_for_each_lane(problem.penalty, solution.y, power))


@jax.jit
@full_precision
def _for_each_lane(penalty: Penalty, y: Array, power: Array) -> Penalty:
    if y.ndim == 1:
        return _adapted(penalty, y.astype(power.dtype), power)
    return jax.vmap(lambda own: _for_each_lane(penalty, own, power))(y)


def _adapted(penalty: Penalty, y: Array, power: Array) -> Penalty:
    if not penalty.has_strength:
        return penalty
    if isinstance(penalty, Blocks):
        pairs = zip(penalty.parts, penalty.slices(y), strict=True)
        return penalty.replace(parts=tuple(_adapted(part, own, power) for part, own in pairs))
    if isinstance(penalty, GroupLasso):
        sizes = root(jax.ops.segment_sum(y * y, penalty.groups, penalty.count))
    elif isinstance(penalty, Isotropic):
        sizes = root((y * y).reshape(penalty.axes, -1).sum(axis=0))
    elif isinstance(penalty, L1 | BoundedL1) or penalty.separable:
        sizes = jnp.abs(y)
    else:
        raise TypeError(
            f"adaptive needs a strength for each entry or group, which {penalty!r} cannot have"
        )
    zero = sizes == 0
    factors = jnp.where(zero, 1, sizes) ** -power
    # The multiplier at a zero is within the old strength, so it is held against that one too.
    weakest = jnp.maximum(jnp.where(zero.all(), 1, factors.min(where=~zero, initial=jnp.inf)), 1)
    held = jnp.maximum(min(HELD, epsilon(y) ** -0.5) * weakest, factors.max(initial=0))
    return penalty.scaled(jnp.where(zero, held, factors))

"""A fit's own strengths, which differ from its problem's if it is a lane of a sweep."""

import jax
import jax.numpy as jnp
from jax import Array

from .._linalg import divide, largest, root
from ..penalties import Penalty
from ..penalties._bounds import BoundedL1
from ..penalties._norms import L1, GroupLasso, Isotropic, Norm
from ..penalties._other import Blocks


def penalty_of_fit(penalty: Penalty, y: Array, s: Array) -> Penalty:
    """The penalty with strengths that give the pattern and the curvature of a fit with y and s.

    A group that is not zero has its strength as the dual norm of the subgradient s. For one that is
    zero, any larger strength will do. An l1 norm has no curvature, so only its zeros need one.
    """
    if not penalty.has_strength:
        return penalty
    if isinstance(penalty, Blocks):
        own = zip(penalty.parts, penalty.slices(y), penalty.slices(s), strict=True)
        return penalty.replace(parts=tuple(penalty_of_fit(*part) for part in own))
    if isinstance(penalty, L1 | BoundedL1):
        return penalty.with_strength(jnp.where(y == 0, _inside(jnp.abs(s), y != 0), 0))
    if not isinstance(penalty, Norm):
        # A user's penalty is taken to be proportional to its strength. s.y is its slope along y.
        factor = divide(s @ y, jax.jvp(penalty.value, (y,), (y,))[1], 1)
        return penalty.scaled(jnp.where(factor > 0, factor, 1).astype(y.dtype))
    if isinstance(penalty, GroupLasso):
        # s.y is each group's value. Unlike a sparse group's dual norm, it can be differentiated.
        unit = jax.grad(penalty.with_strength(jnp.ones((), y.dtype)).value)(y)
        work, value = (jax.ops.segment_sum(v * y, penalty.groups, penalty.count) for v in (s, unit))
        sizes = root(jax.ops.segment_sum(s * s, penalty.groups, penalty.count))
        # The dual norm of a sparse group is at most its Euclidean norm.
        return penalty.with_strength(_inside(divide(jnp.abs(work), value, sizes), value > 0))
    strengths = _inside(penalty.dual_norms(s), penalty.block_max(jnp.abs(y)) > 0)
    if isinstance(penalty, Isotropic):
        return penalty.with_strength(strengths[: len(y) // penalty.axes])
    return penalty.with_strength(strengths[0])


def _inside(norms: Array, active: Array) -> Array:
    """Twice the norm where a block is not active, and never zero there."""
    above = 2 * jnp.where(norms > 0, norms, largest(norms))
    return jnp.where(active, norms, jnp.where(above > 0, above, 1))

"""Two cheap rounds of the repair on a working set's problem, which read only some columns of X.

The first moves the columns whose multipliers are near their bounds; the others' multipliers take
whatever that leaves them. An unpenalised column has no multiplier, so its residual must fall to
rounding. That takes many steps, which the second round makes on those columns alone.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._data import SparseRows
from ..._data.chosen import ChosenColumns
from ..._kkt import Factor, Hessian
from ..._kkt.restricted import RestrictedHessian
from ..._problem import Problem
from ...losses._curvature import RowCurvature
from ...operators._structured import Identity
from ...penalties._norms import L1
from ..systems import Change
from .multiplier import Multiplier

ROUNDS = 2
# A multiplier is near its bound if it has less than this share of it left as room.
NEAR_SHARE = 0.1
# The first round leaves an unpenalised column this share of the others' least allowance, since
# the second passes that on to them.
PASSED_ON = 1 / 4


def applies(problem: Problem, hessian: Hessian, curvature: Any) -> bool:
    plain = isinstance(problem.A, Identity) and isinstance(problem.penalty, L1)
    X = curvature.loss.single_design if isinstance(curvature, RowCurvature) else None
    by_columns = isinstance(X, SparseRows) and X.by_columns is not None
    return plain and by_columns and isinstance(hessian, RestrictedHessian)


class Masked(Factor):
    """A factor whose solutions are zero outside the `moving` entries."""

    whole: Factor
    moving: Array

    def solve(self, vector: Array) -> Array:
        return jnp.where(self.moving, self.whole.solve(vector), 0)


class Narrowing(NamedTuple):
    """Masks and allowed residuals, each with an entry for every entry of x."""

    near: Array
    unpenalised: Array
    rough: Array  # what the first round may leave
    allowed: Array  # what can be placed, counting the room of the multipliers that are not near

    @staticmethod
    def of(multiplier: Multiplier, allowed: Array, diagonal: Array) -> "Narrowing":
        intercepts = 0, len(allowed) - len(multiplier.u)
        room = multiplier.room(Change(allowed, jnp.zeros_like(multiplier.u)))
        room, radius = jnp.pad(room, intercepts), jnp.pad(multiplier.radius, intercepts)
        near, unpenalised = room <= NEAR_SHARE * radius, radius == 0
        allowed = jnp.where(near, allowed, jnp.maximum(allowed, room))
        least = jnp.min(jnp.where(unpenalised, jnp.inf, allowed * lax.rsqrt(diagonal)))
        spare = jnp.nan_to_num(PASSED_ON * least, posinf=0) * jnp.sqrt(diagonal)
        rough = jnp.where(unpenalised, jnp.maximum(allowed, spare), allowed)
        return Narrowing(near, unpenalised, rough, allowed)

    def in_round(self, number: Array, curvature: RowCurvature) -> tuple[Array, Array, RowCurvature]:
        """The entries that move, the residual that they may keep, and their curvature."""
        loss = curvature.loss
        second = (number == 1) & self.unpenalised[: loss.dim].any()
        moving = jnp.where(number <= 0, self.near, self.unpenalised | ~second)
        part = loss.replace(X=ChosenColumns.of(loss.X, moving[: loss.dim]))
        allowed = jnp.where(number <= 0, self.rough, self.allowed)
        return moving, allowed, curvature.replace(loss=part)

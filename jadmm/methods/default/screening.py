"""A working set inside the method for wide problems, where a graph or groups fill the first set.

All the columns stay in the problem, so no shape changes. But an epoch's model couples only those
that are off zero or near their bound, and its products read only their entries. The line search
and the next gradient take all of X.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._data.chosen import ChosenColumns
from ..._problem import Problem
from ...losses._base import Curvature
from ...losses._curvature import RowCurvature
from .second_order import SecondOrderState
from .working_set import NEAR_BOUND, score_columns


class Screened(RowCurvature):
    """The curvature of the chosen columns, and only a diagonal for the others."""

    outside: Array  # that diagonal, less the ridge

    def matvec(self, v: Array) -> Array:
        return super().matvec(v) + self.outside * v

    def diagonal(self) -> Array:
        return super().diagonal() + self.outside

    def gradient_change(self, move: Array, limit: float) -> Array:
        return super().gradient_change(move, limit) + self.outside * move


def screened(problem: Problem, state: SecondOrderState, curvature: Curvature) -> Screened:
    """The curvature on the columns that this state needs."""
    assert isinstance(curvature, RowCurvature)
    loss: Any = curvature.loss
    chosen = score_columns(problem, state.snapshot, state.y, state.dual, 0)[1] >= NEAR_BOUND
    X = ChosenColumns.of(loss.X, chosen)
    X = X.replace(chosen=chosen | (X.share >= 1))  # the others then cost nothing more
    inside = jnp.pad(X.chosen, (0, loss.size - loss.dim), constant_values=True)
    outside = jnp.where(inside, 0, jnp.maximum(state.diagonal - loss.ridge, 0))
    return Screened(loss.replace(X=X), curvature.predictions, curvature.W, outside)

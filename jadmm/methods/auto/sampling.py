"""Importance sampling of rows."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._linalg import divide, noise
from ...losses._base import Curvature
from .plan import Plan

# The share of draws that ignore importance, so that no row's reweighting is huge.
UNIFORM_SHARE = 0.1
# No row is drawn more often than this per batch, so one outlier cannot crowd out the rest.
MAX_REPEATS = 2
GOLDEN_RATIO = (5**0.5 - 1) / 2


class Sample(NamedTuple):
    """An epoch's batches. Each, weighted by its scales, is an unbiased estimate of all rows."""

    rows: Array  # (steps, batch_size)
    scales: Array  # (steps, batch_size)
    variance: Array  # of a batch's curvature, on the scale of the traces that it was drawn by


def draw(curvature: Curvature, traces: Array, plan: Plan, seed: Array) -> Sample:
    """Batches in which a row's chance follows its trace."""
    loss, b = curvature.loss, plan.batch_size
    importance = traces
    for _ in range(3):
        importance = jnp.minimum(divide(importance, importance.sum()), MAX_REPEATS / b)
    capped = importance >= MAX_REPEATS / b
    chances = (1 - UNIFORM_SHARE) * divide(importance, importance.sum())
    chances = chances + UNIFORM_SHARE * loss.weigh(jnp.ones((), loss.dtype))
    chances = chances / chances.sum()

    # One row from each of `count` equal strata. Within a stratum, successive batches step by the
    # golden ratio, so any run of batches covers the rows evenly.
    count = curvature.affordable(chances, b)
    strata = jnp.arange(b, dtype=loss.dtype)[None, :]
    turns = np.arange(plan.steps, dtype=loss.dtype)[:, None] * GOLDEN_RATIO
    within = (noise((1, b), loss.dtype, seed) + turns) % 1
    rows = curvature.locate(chances, (strata % count + within) / count)
    scales = jnp.where(strata < count, divide(1, count * chances[rows]), 0)

    left_to_chance = (jnp.where(capped, 0, values).sum() for values in (traces, chances))
    return Sample(rows, scales, divide(*left_to_chance) / count)

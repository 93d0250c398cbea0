"""Importance sampling of rows."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._linalg import divide, noise, rounded
from ...losses._base import Curvature
from . import settings
from .plan import Plan


class Sample(NamedTuple):
    """An epoch's batches. Each, weighted by its scales, is an unbiased estimate of all rows."""

    rows: Array  # (steps, batch_size)
    scales: Array  # (steps, batch_size)
    variance: Array  # of a batch's curvature, on the scale of the traces that it was drawn by


def draw(curvature: Curvature, traces: Array, plan: Plan, seed: Array) -> Sample:
    """Batches in which row i's chance follows its trace, w_i W_i sum_j X_ij^2 / H_jj."""
    loss, b, total = curvature.loss, plan.batch_size, traces.sum()
    # The cap of about two draws a batch keeps one outlier from crowding out the rest.
    importance = jnp.minimum(divide(traces, total), 2 / b)
    uniform = settings.UNIFORM_SHARE * loss.weigh(jnp.ones((), loss.dtype))
    # Rounded chances make the draws, and so the whole epoch, smooth in the problem's numbers.
    chances = rounded(importance + uniform, bits=1)
    chances = chances / chances.sum()

    # One row from each of `count` equal strata. Within a stratum, successive batches step by the
    # golden ratio, so any run of batches covers the rows evenly.
    count = curvature.affordable(chances, b)
    strata = np.arange(b, dtype=loss.dtype)[None, :]
    turns = (np.arange(plan.steps)[:, None] * (5**0.5 - 1) / 2).astype(loss.dtype)
    within = (noise((1, b), loss.dtype, seed) + turns) % 1
    rows = curvature.locate(chances, (strata % count + within) / count)
    scales = jnp.where(strata < count, divide(1, count * chances[rows]), 0)

    left_to_chance = (jnp.where(importance < 2 / b, v, 0).sum() for v in (traces, chances))
    return Sample(rows, scales, divide(*left_to_chance) / count)

"""Importance sampling of rows, and the Hessian from a sample."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import control
from .._linalg import divide, noise, positive, rounded
from ..losses import Loss
from ..losses._base import Curvature, Snapshot
from .dense import DenseHessian, dense_hessian

# The share of draws that ignore importance, so that no row's weight in a batch is huge.
UNIFORM_SHARE = 0.1
# The most draws that a row can expect in a batch, so that one outlier cannot crowd out the rest.
MOST_DRAWS = 2
# Batches that make up a sampled Hessian.
HESSIAN_BATCHES = 8


class Sample(NamedTuple):
    """An epoch's batches. Each, weighted by its scales, is an unbiased estimate of all rows."""

    rows: Array  # (steps, batch_size)
    scales: Array  # (steps, batch_size)
    variance: Array  # a batch's curvature varies by this much, on the scale of the rows' traces


def draw(curvature: Curvature, traces: Array, shape: tuple[int, int], seed: Array) -> Sample:
    """Batches in which row i's chance follows its trace, w_i W_i sum_j X_ij^2 / H_jj."""
    loss, (steps, b) = curvature.loss, shape
    importance = jnp.minimum(divide(traces, traces.sum()), MOST_DRAWS / b)
    uniform = UNIFORM_SHARE * loss.weigh(jnp.ones((), loss.dtype))
    # Rounded chances make the draws, and so the whole epoch, smooth in the problem's numbers.
    chances = rounded(importance + uniform, bits=1)
    chances = chances / chances.sum()

    # One row from each of `count` equal strata. Within a stratum, successive batches step by the
    # golden ratio, so any run of batches covers the rows evenly.
    count = curvature.affordable(chances, b)
    strata = np.arange(b, dtype=loss.dtype)[None, :]
    turns = (np.arange(steps)[:, None] * (5**0.5 - 1) / 2).astype(loss.dtype)
    within = (noise((1, b), loss.dtype, seed) + turns) % 1
    rows = curvature.locate(chances, (strata % count + within) / count)
    scales = jnp.where(strata < count, divide(1, count * chances[rows]), 0)

    uncapped = (jnp.where(importance < MOST_DRAWS / b, v, 0).sum() for v in (traces, chances))
    return Sample(rows, scales, divide(*uncapped) / count)


def draw_by_diagonal(
    curvature: Curvature, shape: tuple[int, int], seed: Array
) -> tuple[Sample, Array]:
    """Batches drawn by importance, and H's diagonal. Each takes a pass over X."""
    diagonal = curvature.diagonal()
    return draw(curvature, curvature.row_traces(positive(diagonal)), shape, seed), diagonal


def draw_from_tall(
    loss: Loss,
    snapshot: Snapshot,
    floor: Array,
    reach: Array,
    shape: tuple[int, int],
    seed: Array,
    uniformly: Array,
) -> tuple[Curvature, Sample, Array]:
    """The curvature of the drawn rows alone, the batches among those rows, and H's diagonal.

    Drawn `uniformly`, no other row is read. A tall X has large batches, which mostly see all that
    matters.
    """
    steps, b = shape

    def evenly() -> tuple[Array, Array, Array]:
        stride = loss.n // (steps * b)
        within = (stride * noise((steps * b,), loss.dtype, seed)).astype(np.int32)
        rows = (stride * jnp.arange(steps * b, dtype=np.int32) + within).reshape(b, steps).T
        return rows, jnp.full(shape, loss.n / b, loss.dtype), jnp.zeros(loss.size, loss.dtype)

    def by_importance() -> tuple[Array, Array, Array]:
        sample, diagonal = draw_by_diagonal(loss.curvature(snapshot, floor, reach), shape, seed)
        return sample.rows.astype(np.int32), sample.scales, diagonal

    rows, scales, diagonal = control.cond(uniformly, evenly, by_importance)
    rows = rows.ravel()
    drawn = snapshot._replace(predictions=snapshot.predictions[rows])
    own_reach = None if loss.is_quadratic else reach[rows]
    curvature = loss.take(rows, 1.0, distinct=False).curvature(drawn, floor, own_reach)
    seen = (curvature.diagonal() - loss.ridge) * (loss.n / (steps * b)) + loss.ridge
    sample = Sample(jnp.arange(steps * b, dtype=np.int32).reshape(shape), scales, 0 * floor)
    return curvature, sample, jnp.where(uniformly, seen, diagonal)


def sampled_hessian(
    curvature: Curvature, sample: Sample, diagonal: Array, damping: Any
) -> DenseHessian:
    """Estimates H from the sample's first batches.

    On m rows the estimate has a relative variance of about d / m, so that is its first damping.
    """
    rows, scales = (values[:HESSIAN_BATCHES].T.ravel() for values in sample[:2])
    part = curvature.take(rows, scales / HESSIAN_BATCHES)
    return dense_hessian(part, diagonal, damping * len(diagonal) / len(rows))

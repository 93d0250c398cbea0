"""The survey of a very tall X, which reads only the rows that it draws while all goes well."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._linalg import noise, positive
from ...losses import Loss
from ...losses._base import Curvature, Snapshot
from .metrics import Metric
from .plan import Plan
from .sampling import Sample, draw
from .survey import sampled_metric


def tall_survey(
    loss: Loss,
    snapshot: Snapshot,
    floor: Array,
    reach: Array,
    care: Any,
    plan: Plan,
    seed: Array,
    calm: Array,
) -> tuple[Curvature, Metric, Sample]:
    """The curvature of the drawn rows alone, the metric, and the batches among those rows.

    Weighing the rows by importance takes two passes over X. While the solve is `calm`, they are
    drawn evenly instead: a tall X has large batches, which mostly see all that matters.
    """
    steps, b = plan.steps, plan.batch_size

    def evenly() -> tuple[Array, Array, Array]:
        stride = loss.n // (steps * b)
        within = (stride * noise((steps * b,), loss.dtype, seed)).astype(np.int32)
        rows = (stride * jnp.arange(steps * b, dtype=np.int32) + within).reshape(b, steps).T
        return rows, jnp.full((steps, b), loss.n / b, loss.dtype), jnp.zeros(loss.size, loss.dtype)

    def by_importance() -> tuple[Array, Array, Array]:
        curvature = loss.curvature(snapshot, floor, reach)
        diagonal = curvature.diagonal()
        sample = draw(curvature, curvature.row_traces(positive(diagonal)), plan, seed)
        return sample.rows.astype(np.int32), sample.scales, diagonal

    rows, scales, diagonal = lax.cond(calm, evenly, by_importance)
    rows = rows.ravel()
    drawn = snapshot._replace(predictions=snapshot.predictions[rows])
    curvature = loss.take(rows, 1.0, distinct=False).curvature(drawn, floor, reach[rows])
    seen = (curvature.diagonal() - loss.ridge) * (loss.n / (steps * b)) + loss.ridge
    diagonal = jnp.where(calm, seen, diagonal)
    sample = Sample(jnp.arange(steps * b, dtype=np.int32).reshape(steps, b), scales, 0 * floor)
    return curvature, sampled_metric(curvature, sample, diagonal, care), sample

"""The curvature metric, and the sample of rows that goes with it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg import noise
from ...losses import Loss
from ...losses._base import Curvature
from .metrics import EXACT_DAMPING, Metric, dense_metric, positive
from .plan import HESSIAN_BATCHES, Plan, plan_for
from .sampling import Sample, draw
from .wide import LowRankMetric, column_scales, from_all_rows, from_directions, leading_directions

__all__ = ["Metric", "Plan", "Sample", "first_basis", "plan_for", "preconditioner", "survey"]

# Damping at its start, as a share of the diagonal. A sample needs enough to cover what it missed.
SAMPLED_DAMPING = 0.03
# Directions in the low-rank part. Each costs a pass over sparse rows, and little over dense ones.
SPARSE_RANK = 4
DENSE_RANK = 32
# Subspace iterations from a random basis; a basis kept from the last epoch needs one.
COLD_ITERATIONS = 3
# How much of the penalty's stiffness counts. More would slow the dual on the rows that it holds.
PINNED_SHARE = 1 / 16
# With less of a diagonal, rounding in Woodbury's identity stalls the solve for derivatives.
REGULAR_BASE = 1e-2


class Survey(NamedTuple):
    metric: Metric
    sample: Sample
    basis: Array


def first_basis(loss: Loss, plan: Plan) -> Array:
    """Random directions from which a wide problem's low-rank part is found."""
    rank = SPARSE_RANK if loss.storage.is_sparse else DENSE_RANK
    rank = 0 if plan.narrow or plan.exact else rank
    return noise((min(rank, loss.size), loss.size), loss.dtype) - 0.5


def survey(
    curvature: Curvature,
    plan: Plan,
    seed: Array,
    damping: Any,
    pinned: Any,
    basis: Array,
    cold: Any,
) -> Survey:
    """An epoch's metric and batches. A `damping` above 1 makes the metric more careful.

    `pinned` is the stiffness that the penalty adds to each coordinate. Coordinates that it holds
    still add no noise and limit no step, so the sample and the eigenvalues look past them.
    """
    diagonal, pinned = curvature.diagonal(), PINNED_SHARE * pinned
    if plan.narrow:
        sample = draw(curvature, curvature.row_traces(positive(diagonal) + pinned), plan, seed)
        if plan.exact:
            return Survey(dense_metric(curvature, None, EXACT_DAMPING * damping), sample, basis)
        rows, scales = (values[:HESSIAN_BATCHES].T.ravel() for values in sample[:2])
        part = curvature.take(rows, scales / HESSIAN_BATCHES)
        return Survey(dense_metric(part, diagonal, SAMPLED_DAMPING * damping), sample, basis)

    centre = curvature.centre()
    shear, scale = column_scales(curvature, diagonal, centre)
    held, care = scale + pinned, jnp.maximum(damping, 1)
    sample = draw(curvature, curvature.row_traces(held, centre), plan, seed)
    if plan.exact:
        parts = from_all_rows(curvature, shear, scale, held, care)
    else:
        iterations = jnp.where(cold, COLD_ITERATIONS, 1)
        values, basis = leading_directions(curvature, shear, held, basis, iterations)
        variance = sample.variance if plan.gradient == "sampled" else 0
        parts = from_directions(values, basis, variance, scale, held, care)
    return Survey(LowRankMetric(positive(diagonal), *parts, shear), sample, basis)


def preconditioner(curvature: Curvature, plan: Plan, regular: bool = False) -> Metric:
    """A metric for linear systems in H. A `regular` one is damped even if it is exact."""
    plan = plan if plan.narrow else plan._replace(gradient="full")
    damping = 0.0 if plan.exact and not regular else 0.1
    seed, basis = jnp.zeros((), jnp.uint32), first_basis(curvature.loss, plan)
    metric = survey(curvature, plan, seed, damping, 0.0, basis, True).metric
    if regular and isinstance(metric, LowRankMetric):
        return metric.replace(base=jnp.maximum(metric.base, REGULAR_BASE * metric.scale))
    return metric

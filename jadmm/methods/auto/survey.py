"""Builds an epoch's metric, and the sample of rows that goes with it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._linalg import epsilon, noise, positive, rounded
from ..._problem import Problem
from ...losses import Loss
from ...losses._base import Curvature
from ...losses._kinked import is_kinked
from . import settings
from .metrics import Metric, dense_metric
from .plan import Plan, plan_for
from .sampling import Sample, draw
from .sparse import sparse_metric
from .wide import LowRankMetric, column_scales, from_all_rows, from_directions, leading_directions


class Survey(NamedTuple):
    metric: Metric
    sample: Sample | None
    basis: Array


def first_basis(loss: Loss, plan: Plan) -> Array:
    """Random directions from which a wide problem's low-rank part is found."""
    if plan.narrow or plan.exact:
        return jnp.zeros((0, loss.size), loss.dtype)
    rank = settings.SPARSE_RANK if loss.storage.is_sparse else settings.DENSE_RANK
    rank = 1 if loss.storage.is_matrix_free else rank  # each direction takes four copies of x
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
    """An epoch's metric and batches. `damping` is a factor on the first damping.

    `pinned` is the curvature that the penalty adds to each coordinate. Coordinates that it holds
    still add no noise and limit no step, so a wide problem's sample and eigenvalues look past them.
    """
    diagonal = curvature.diagonal()
    if plan.narrow:
        sample = draw(curvature, curvature.row_traces(positive(diagonal)), plan, seed)
        if plan.exact:
            return Survey(
                dense_metric(curvature, None, settings.EXACT_DAMPING * damping), sample, basis
            )
        rows, scales = (values[: settings.HESSIAN_BATCHES].T.ravel() for values in sample[:2])
        part = curvature.take(rows, scales / settings.HESSIAN_BATCHES)
        return Survey(
            dense_metric(part, diagonal, settings.SAMPLED_DAMPING * damping), sample, basis
        )

    if plan.sparse:
        return Survey(sparse_metric(curvature, diagonal, damping), None, basis)

    if not plan.exact:  # eigenvectors have no derivative where their values meet
        curvature, diagonal = lax.stop_gradient((curvature, diagonal))
    centre = curvature.centre()
    shear, scale = column_scales(curvature, diagonal, centre)
    held, care = (
        scale + settings.PINNED_SHARE * rounded(pinned + 0 * scale),
        jnp.maximum(damping, 1),
    )
    sample = draw(curvature, curvature.row_traces(held, centre), plan, seed)
    if plan.exact:
        parts = from_all_rows(curvature, shear, scale, held, care)
    else:
        iterations = jnp.where(cold, settings.COLD_ITERATIONS, 1)
        values, basis = leading_directions(curvature, shear, held, basis, iterations)
        variance = sample.variance if plan.gradient == "sampled" else 0
        parts = from_directions(values, basis, variance, scale, held, care)
    return Survey(LowRankMetric(positive(diagonal), *parts, shear), sample, basis)


def preconditioner(problem: Problem, curvature: Curvature, limit: int | None = None) -> Metric:
    """A metric for linear systems in H, for the callers that have none from an epoch of `auto`."""
    plan = plan_for(problem, limit)
    plan = plan if plan.narrow else plan._replace(gradient="full")
    damping = epsilon(curvature.loss.l2) if is_kinked(problem.loss) else settings.WARM_SAFETY
    seed, basis = jnp.zeros((), jnp.uint32), first_basis(curvature.loss, plan)
    return survey(curvature, plan, seed, damping, 0.0, basis, True).metric

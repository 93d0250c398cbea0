"""Builds an epoch's metric, and the sample of rows that goes with it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._linalg import epsilon, noise, positive
from ..._problem import Problem
from ..._settings import CPU_LANES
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
    rank = settings.RANK_PASSES * (1 if loss.storage.is_sparse else CPU_LANES)
    rank = 1 if loss.storage.is_matrix_free else rank  # each direction takes four copies of x
    return noise((min(rank, loss.size), loss.size), loss.dtype) - 0.5


def survey(
    curvature: Curvature, plan: Plan, seed: Array, care: Any, basis: Array, cold: Any
) -> Survey:
    """An epoch's metric and batches. `care` is the factor on the first damping."""
    diagonal = curvature.diagonal()
    if plan.narrow:
        sample = draw(curvature, curvature.row_traces(positive(diagonal)), plan, seed)
        if plan.exact:
            return Survey(dense_metric(curvature, None, settings.DAMPING * care), sample, basis)
        return Survey(sampled_metric(curvature, sample, diagonal, care), sample, basis)
    if plan.sparse:
        return Survey(sparse_metric(curvature, diagonal, care), None, basis)

    if not plan.exact:  # eigenvectors have no derivative where their values meet
        curvature, diagonal = lax.stop_gradient((curvature, diagonal))
    centre, care = curvature.centre(), jnp.maximum(care, 1)
    shear, scale = column_scales(curvature, diagonal, centre)
    sample = draw(curvature, curvature.row_traces(scale, centre), plan, seed)
    if plan.exact:
        parts = from_all_rows(curvature, shear, scale, care)
    else:
        # A random basis needs a few iterations, and the last epoch's only one.
        values, basis = leading_directions(curvature, shear, scale, basis, jnp.where(cold, 3, 1))
        variance = sample.variance if plan.gradient == "sampled" else 0
        parts = from_directions(values, basis, variance, scale, care)
    return Survey(LowRankMetric(positive(diagonal), *parts, shear), sample, basis)


def sampled_metric(curvature: Curvature, sample: Sample, diagonal: Array, care: Any) -> Metric:
    """H on the first batches. On m rows its variance is about d / m, which is the first damping."""
    rows, scales = (values[: settings.HESSIAN_BATCHES].T.ravel() for values in sample[:2])
    part = curvature.take(rows, scales / settings.HESSIAN_BATCHES)
    return dense_metric(part, diagonal, care * len(diagonal) / len(rows))


def preconditioner(problem: Problem, curvature: Curvature, limit: int | None = None) -> Metric:
    """A metric for linear systems in H, for the callers that have none from an epoch of `auto`."""
    plan = plan_for(problem, limit)
    plan = plan if plan.narrow else plan._replace(gradient="full")
    care = epsilon(curvature.loss.l2) if is_kinked(problem.loss) else settings.CARE_RATE**-3
    seed, basis = jnp.zeros((), jnp.uint32), first_basis(curvature.loss, plan)
    return survey(curvature, plan, seed, care, basis, True).metric

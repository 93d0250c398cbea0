"""The inner steps of `auto`: the paper's, with K^-1 in place of eta / (gamma theta)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._linalg import Map, dot, total
from ..._problem import Point
from ..._settings import COPY_ENTRIES
from ...losses._base import Curvature, Snapshot
from .._admm import Admm
from . import settings
from .beta import Travel
from .metrics import DenseMetric
from .survey import Metric, Plan, Sample


class Estimator(NamedTuple):
    """`change(batch, move)` estimates grad f(snapshot + move) - grad f(snapshot)."""

    change: Callable[[Any, Array], Array]
    batches: Any  # one for each step, along the leading axis


def estimator_for(
    curvature: Curvature, metric: Metric, sample: Sample | None, plan: Plan
) -> Estimator:
    limit, storage = 1 / plan.step_size, curvature.loss.storage
    if plan.gradient == "full":
        return Estimator(lambda _, move: curvature.gradient_change(move, limit), None)
    if plan.gradient in ("metric", "gram"):
        assert isinstance(metric, DenseMetric)
        return Estimator(lambda _, move: metric.matrix @ move, None)
    assert sample is not None
    rows, scales = sample.rows, sample.scales
    if storage.is_sharded:  # one exchange fetches all the epoch's rows
        curvature = curvature.take(rows.T.ravel(), 1.0)
        rows = jnp.arange(rows.size).reshape(rows.T.shape).T
    if rows.size * storage.row_cost <= COPY_ENTRIES:  # one gather is several times faster
        batches = jax.vmap(curvature.take)(rows, scales)
        return Estimator(lambda batch, move: batch.gradient_change(move, limit), batches)
    return Estimator(
        lambda batch, move: curvature.take(*batch).gradient_change(move, limit), (rows, scales)
    )


class Outcome(NamedTuple):
    last: Point  # z, y and the multiplier after the last step
    proposal: Point  # the next snapshot, the last y, and the multiplier's mean once it has settled
    travel: Travel
    stable: Array


class _Iterate(NamedTuple):
    x: Array | None  # only where it glides; elsewhere it stays at the snapshot
    z: Array
    Az: Array
    y: Array
    lam: Array
    dual: Array


def inner_steps(
    admm: Admm,
    snapshot: Snapshot,
    start: Point,
    theta: Array,
    estimator: Estimator,
    solve: Map,
    plan: Plan,
    diagonal: Array,
) -> Outcome:
    """With `plan.glides`, each step is an epoch of the paper's Algorithm 1 with b = n and m = 1."""
    problem, A, half = admm.problem, admm.problem.padded_A, plan.steps // 2

    def towards(x: Array | None, z: Array) -> Array:
        """(1 - theta) x + theta z, less the snapshot."""
        return theta * (z - snapshot.x) if x is None else x - snapshot.x + theta * (z - x)

    def augmented(s: _Iterate) -> Array:
        return admm.beta * problem.violation(s.Az, s.y) ** 2

    @jax.checkpoint
    def step(carry: tuple[_Iterate, Any], inputs: tuple[Array, Any]) -> tuple[Any, None]:
        (old, sums), (settled, batch) = carry, inputs
        gradient = snapshot.gradient + estimator.change(batch, towards(old.x, old.z))
        y = admm.y_step(old.Az, old.y, old.lam)
        dual = admm.multiplier(old.Az, y, old.lam)
        z = old.z - solve(gradient + A.rmatvec(dual))
        x = None if old.x is None else old.x + theta * (z - old.x)
        Az = A.matvec(z)

        paths = lax.stop_gradient((abs(dual - old.dual), abs(problem.By(y - old.y))))
        sums = jax.tree.map(lambda so_far, term: so_far + settled * term, sums, (z, dual, *paths))
        return (_Iterate(x, z, Az, y, admm.dual_step(Az, y, old.lam), dual), sums), None

    z, y, u = start
    first = _Iterate(snapshot.x if plan.glides else None, z, A.matvec(z), y, u / admm.beta, u)
    zeros, settled = jax.tree.map(jnp.zeros_like, (z, u, u, u)), np.arange(plan.steps) >= half
    last, sums = lax.scan(step, (first, zeros), (settled.astype(z.dtype), estimator.batches))[0]
    z_mean, dual_mean = sums[0] / half, sums[1] / half
    x = snapshot.x + towards(None, z_mean) if last.x is None else last.x
    growth = total(augmented(last) / settings.RUNAWAY - augmented(first) - u * first.lam)
    energy = jnp.abs(snapshot.value) + dot(snapshot.gradient, snapshot.gradient / diagonal)
    return Outcome(
        last=Point(last.z, last.y, admm.beta * last.lam),
        proposal=Point(x, last.y, dual_mean),
        travel=Travel(sums[2], sums[3], lax.stop_gradient(2 * abs(last.z - z_mean))),
        stable=growth <= energy,
    )

"""ASVRG-ADMM in a curvature metric: the default method.

The paper's z-subproblem (its equation 6) leaves the metric G free. Here G is the loss's curvature
and the subproblem is solved exactly, which takes the data's conditioning out of the rate. The
sampling, the metric, beta, the line search and the restarts adapt between epochs. The paper's
proofs do not cover that, and derivatives treat all of it as constant.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ... import theory
from ..._data import inputs
from ..._linalg import Map, epsilon
from ..._problem import Point, Problem
from ..._pytree import choose, static
from ...losses._base import STIFFNESS_FLOOR, Snapshot
from .._admm import admm_steps
from .._base import Method, Report, State
from .beta import adapted, beta_range, pinned_stiffness, without_remnants
from .inner import Outcome, estimator_for, inner_steps
from .line_search import line_search, penalty_change
from .survey import first_basis, plan_for, survey

# Factors on (caution, damping) after an epoch that was cut short, and after one that stood.
# Caution sets the floor under the rows' curvature. Damping covers what the sample missed, and
# falls more slowly, because a direction that was missed once will be missed again.
AFTER_FAILURE = (4.0, 16.0)
AFTER_SUCCESS = (0.25, 0.5)
MOST_CARE = 1e12
# A warm start trusts what an earlier call had learned only this far: its problem may differ.
LEAST_RESUMED_CARE = 1e-2
# An epoch that cuts the error by this factor is doing well, and momentum would only slow it.
FAST_PROGRESS = 0.3
# With momentum x trails z. Restart once, at the present pace, it is this many epochs behind.
LAG_EPOCHS = 10
# Where every step has momentum, an epoch's thetas add up to this. Less suits flatter problems.
GLIDE = 4.0


class AutoState(State):
    predictions: Array  # these three are the snapshot at x
    value: Array
    gradient: Array
    z: Array
    z_dual: Array  # the multiplier that goes with z; `dual` is a mean and goes with x
    theta: Array
    beta: Array  # zero until the first metric gives it a scale
    stiffness: Array
    care: Array  # (caution, damping)
    basis: Array
    objective: Array
    error: Array
    decrement: Array

    @property
    def snapshot(self) -> Snapshot:
        return Snapshot(self.x, self.predictions, self.value, self.gradient)


class Auto(Method[AutoState]):
    name = "auto"
    carried = ("beta", "care", "diagonal")

    max_dense_columns: int | None = static()

    @property
    def metric_limit(self) -> int | None:
        return self.max_dense_columns

    def start(self, problem: Problem, common: dict[str, Array]) -> AutoState:
        loss, x = problem.loss, common["x"]
        snapshot = loss.snapshot(x)
        one = jnp.ones((), loss.dtype)
        return AutoState(
            **common | {"passes": one},
            diagonal=jnp.ones_like(x),
            predictions=snapshot.predictions,
            value=stop_gradient(snapshot.value),
            gradient=snapshot.gradient,
            z=x,
            z_dual=common["dual"],
            theta=one,
            beta=jnp.zeros_like(common["dual"]),
            stiffness=stop_gradient(loss.stiffness(snapshot, 1.0)),
            care=jnp.ones(2, loss.dtype),
            basis=first_basis(loss, plan_for(problem, self.max_dense_columns)),
            objective=jnp.inf * one,
            error=jnp.inf * one,
            decrement=0 * one,
        )

    def resume(self, problem: Problem, state: AutoState, saved: Mapping[str, Array]) -> AutoState:
        resumed = super().resume(problem, state, saved)
        if resumed is state:
            return state
        care = stop_gradient(jnp.clip(resumed.care, LEAST_RESUMED_CARE, 1))
        stiffness = stop_gradient(problem.loss.stiffness(state.snapshot, care[0]))
        return resumed.replace(care=care, stiffness=stiffness)

    def report(self, problem: Problem, state: AutoState) -> Report:
        return Report(self.output(state), state.snapshot, state.decrement)

    def advance(self, problem: Problem, state: AutoState) -> AutoState:
        plan = plan_for(problem, self.max_dense_columns)
        fixed, old = stop_gradient((problem, state))  # all that the adaptation may look at

        curvature = fixed.loss.curvature(old.snapshot, old.stiffness)
        pinned, cold = pinned_stiffness(fixed, old.beta), old.error == jnp.inf
        metric, sample, basis = survey(
            curvature, plan, _seed(old), old.care[1], pinned, old.basis, cold
        )
        span = beta_range(fixed, metric, old.snapshot, self.output(old))
        beta = span.clip(jnp.where(old.beta > 0, old.beta, span.first))
        theta = old.theta * (GLIDE / plan.steps if plan.glides else 1)
        weight = theta / plan.step_size
        solve = metric.solver(weight, fixed.padded_A, beta)

        inner = inner_steps(
            admm_steps(fixed, beta)._replace(problem=problem),
            state.snapshot,
            Point(state.z, state.y, state.z_dual),
            theta,
            estimator_for(
                problem.loss.curvature(state.snapshot, old.stiffness), metric, sample, plan
            ),
            solve,
            plan,
            jnp.abs(old.value) + old.gradient @ (old.gradient / metric.diagonal),
        )
        state = state.replace(
            diagonal=metric.diagonal,
            basis=basis,
            passes=state.passes + 1 + plan.rows_drawn / problem.loss.n,
        )
        new, kept = _moved(problem, state, inner)

        seen = stop_gradient(new)
        new = _with_momentum(fixed, old, new, kept, lambda v: weight * solve(v))
        # An epoch that ran away says nothing about beta.
        next_beta = adapted(fixed, beta, span, self.output(seen), inner.travel)
        y = without_remnants(fixed, new.y, span, inner.travel, seen.value)
        usable = inner.stable & jnp.isfinite(next_beta)
        return new.replace(y=y, beta=jnp.where(usable, next_beta, beta))


def _moved(problem: Problem, state: AutoState, inner: Outcome) -> tuple[AutoState, Array]:
    """The next snapshot with its rows' curvature, and the fraction of the move that it keeps."""
    loss, (fixed, old) = problem.loss, stop_gradient((problem, state))
    move = inner.proposal.x - state.x
    shift = loss.predict(state.x + move) - state.predictions
    seen_move, seen_shift, seen = stop_gradient((move, shift, inner))
    pull = penalty_change(fixed, old.x, seen_move, seen.proposal.dual)
    pull = jnp.where(seen.stable, pull, jnp.nan)
    kept, value = line_search(fixed.loss, old.snapshot, seen_move, seen_shift, pull, old.diagonal)
    x = state.x + jnp.where(kept > 0, kept * move, 0)
    predictions = state.predictions + jnp.where(kept > 0, kept * shift, 0)
    snapshot = Snapshot(x, predictions, value, loss.gradient_at(x, predictions))

    factors = jnp.where(kept < 1, np.array(AFTER_FAILURE), np.array(AFTER_SUCCESS))
    care = jnp.clip(old.care * factors.astype(x.dtype), 100 * epsilon(x), MOST_CARE)
    reach = jnp.where(kept > 0, jnp.abs(seen_shift) * jnp.minimum(2 * kept, 1), 0)
    floor = STIFFNESS_FLOOR * care[0]
    stiffness = fixed.loss.restiffened(stop_gradient(snapshot), floor, reach, old.stiffness)

    y, dual, z_dual = choose(
        jnp.isfinite(pull),
        (inner.last.y, inner.proposal.dual, inner.last.dual),
        (state.y, state.dual, state.dual),
    )
    iterates = {"y": y, "dual": dual, "z": inner.last.x, "z_dual": z_dual}
    return state.replace(**snapshot._asdict(), **iterates, care=care, stiffness=stiffness), kept


def _with_momentum(
    problem: Problem, old: AutoState, state: AutoState, kept: Array, solve: Map
) -> AutoState:
    """Estimates the error, and restarts the momentum unless it is needed and is helping."""
    new = stop_gradient(state)
    Ax = problem.padded_A.matvec(new.x)
    objective = new.value + problem.penalty_value(Ax, new.y)
    residual = new.gradient + problem.padded_A.rmatvec(new.dual)
    decrement, slack = jnp.abs(residual @ solve(residual)) / 2, problem.slack(Ax, new.y, new.dual)
    restart = (
        (kept < 1)
        | (decrement + slack < FAST_PROGRESS * old.error)
        | (slack >= LAG_EPOCHS * (old.objective - objective))
        | ((new.x - old.x) @ residual > 0)
    )
    return state.replace(
        z=jnp.where(restart & ((old.theta < 1) | (kept < 1)), state.x, state.z),
        theta=jnp.where(restart, 1, theory.next_theta(old.theta)),
        objective=objective,
        error=decrement + slack,
        decrement=decrement,
    )


def _seed(state: AutoState) -> Array:
    """One word from the key and the epoch, for `noise` to scramble."""
    words = jax.random.key_data(state.key)
    odd = np.uint32(0x9E3779B9) * (2 * np.arange(len(words), dtype=np.uint32) + 3)
    return (words * odd).sum(dtype=np.uint32) + state.epochs.astype(np.uint32) * np.uint32(
        0x7FEB352D
    )


def auto(*, max_dense_columns: int | None = None) -> Method[Any]:
    """ASVRG-ADMM in a curvature metric, with restarts. It needs no tuning.

    Args:
        max_dense_columns: Past this many columns no d x d matrix is formed, and the metric is
            diagonal plus low rank. The default is 2,048, or 512 if X is sparse and A is not dense.

    >>> import jadmm
    >>> loss = jadmm.losses.squared(np.eye(2), [3.0, 0.5])
    >>> solution = jadmm.solve(jadmm.Problem(loss, jadmm.penalties.l1(0.5)), auto())
    >>> np.round(solution.y, 2).tolist()
    [2.0, 0.0]
    """
    if max_dense_columns is not None:
        max_dense_columns = inputs.count(max_dense_columns, "max_dense_columns", minimum=0)
    return Auto(max_dense_columns)

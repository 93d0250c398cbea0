"""An epoch of `auto`. The steps are numbered as in docs/auto.md.

Whatever adapts is either differentiated or piecewise constant, so that the derivative of an epoch
is that of its output.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ... import theory
from ..._linalg import Map, dot, epsilon
from ..._problem import Point, Problem
from ..._pytree import choose
from ...losses._base import Curvature, Snapshot
from .._admm import admm_steps
from .._base import Pool, State, value_rounding
from . import direct, settings
from .beta import BetaRange, adapted, beta_range, without_remnants
from .groups import beta_for
from .inner import estimator_for, inner_steps
from .line_search import line_search, penalty_change
from .metrics import Metric
from .plan import Plan
from .survey import Survey, survey
from .tall import tall_survey


class AutoState(State):
    """`snapshot` and z are measured from the centred loss's origin, and `x` from the user's."""

    snapshot: Snapshot
    move: Array  # what the last inner steps proposed
    reach: Array  # how far each prediction last moved
    z: Array
    z_dual: Array  # the multiplier that goes with z; `dual` is a mean and goes with x
    theta: Array
    beta: Array  # zero until the first metric gives it a scale
    barrier: Array | None  # the mu that beta was set for, where groups have two
    leeway: Array  # the factor by which beta may differ from a cold start's
    care: Array  # the factors on the first floor and the first damping
    metric: Metric
    basis: Array
    objective: Array
    error: Array
    decrement: Array


def survey_at(
    problem: Problem, state: AutoState, plan: Plan, pool: Pool | None
) -> tuple[Curvature, Survey]:
    """Steps 1 to 3: the rows' curvature W, the batches and the metric M."""
    loss, floor = problem.loss, settings.CURVATURE_FLOOR * state.care[0]
    care, epochs = state.care[1], state.epochs
    if plan.tall and pool is None:
        calm = (epochs < 3) & (care <= 1)  # where even draws suffice, three epochs mostly do
        seed = _seed(state.key, epochs)
        curvature, metric, sample = tall_survey(
            loss, state.snapshot, floor, state.reach, care, plan, seed, calm
        )
        return curvature, Survey(metric, sample, state.basis)
    shared = curvature = loss.curvature(state.snapshot, floor, state.reach)
    if pool is not None and plan.narrow and plan.gradient != "full" and not loss.is_quadratic:
        shared = curvature.pooled(pool.largest)
        care, epochs = pool.largest(care), pool.largest(epochs)
    seed, cold = _seed(state.key, epochs), state.error == jnp.inf
    return curvature, survey(shared, plan, seed, care, state.basis, cold)


def epoch(problem: Problem, state: AutoState, plan: Plan, pool: Pool | None) -> AutoState:
    fixed, old = stop_gradient((problem, state))
    curvature, (metric, sample, basis) = survey_at(problem, state, plan, pool)
    seen = stop_gradient(metric)

    # Step 4: K = theta M / eta + A^T diag(beta) A.
    span = beta_range(fixed, seen, old.snapshot, Point(old.snapshot.x, old.y, old.dual))
    if plan.direct:
        span = direct.within_rounding(fixed, seen, span, old.snapshot.x)
    beta = span.settled(old.beta, old.leeway)
    passes = state.passes + plan.passes(problem.loss.n)
    state = state.replace(metric=metric, diagonal=seen.diagonal, basis=basis, passes=passes)
    if plan.direct:
        return _direct_epoch(problem, state, curvature, beta, span, plan)
    theta = old.theta * (settings.GLIDE / plan.steps if plan.glides else 1)
    weight = theta / plan.step_size
    solve = metric.solver(weight, problem, beta)

    # Step 5: the paper's inner loop.
    inner = inner_steps(
        admm_steps(fixed, beta)._replace(problem=problem),
        state.snapshot,
        Point(state.z, state.y, state.z_dual),
        theta,
        estimator_for(curvature, metric, sample, plan),
        solve,
        plan,
        seen.diagonal,
    )

    # Steps 6 to 8: the line search, beta and the momentum.
    wanted = inner.stable if pool is None else inner.stable & pool.active  # else, no search
    new, kept = _moved(problem, state, inner.proposal, wanted, plan)
    y, dual, z_dual = choose(
        inner.stable,
        (inner.last.y, inner.proposal.dual, inner.last.dual),
        (state.y, state.dual, state.dual),
    )
    new = new.replace(y=y, dual=dual, z=inner.last.x, z_dual=z_dual)
    new = _with_momentum(fixed, old, new, kept, lambda v: weight * solve(v))
    point = stop_gradient(Point(new.snapshot.x, new.y, new.dual))
    next_beta = adapted(fixed, beta, span, point, inner.travel)
    return new.replace(
        x=problem.loss.to_user(new.snapshot.x),
        y=without_remnants(fixed, new.y, span, inner.travel, new.snapshot.value),
        # An epoch that ran away says nothing about beta.
        beta=jnp.where(inner.stable & jnp.isfinite(next_beta), next_beta, beta),
        leeway=jnp.inf * old.leeway,
    )


def _direct_epoch(
    problem: Problem,
    state: AutoState,
    curvature: Curvature,
    along: Array,
    span: BetaRange,
    plan: Plan,
) -> AutoState:
    """Steps 4 to 7 where K is exact. The last step is the next snapshot, with no momentum."""
    start = Point(state.snapshot.x, state.y, state.dual)
    beta = beta_for(problem, along, start, state.barrier, span.highest)
    steps = direct.steps_for(problem, state.snapshot, start, curvature, state.metric, beta, plan)
    fixed, seen, weights = stop_gradient((problem, steps, beta))
    residual = direct.residual(fixed, seen, weights)
    stable = jnp.isfinite(residual + seen.point.x.sum())
    new, _ = _moved(problem, state, steps.point, stable, plan, seen.gradients[1])
    y, dual = choose(stable, (steps.point.y, steps.point.dual), (state.y, state.dual))

    # The errors are read from the steps: A x, formed anew, can be mostly rounding.
    snapshot = stop_gradient(new.snapshot)
    missed = snapshot.gradient - seen.gradients[0]
    decrement = (residual + missed @ (missed / state.diagonal)) / 2
    h = fixed.penalty_value(seen.Az, seen.point.y)
    size = jnp.abs(snapshot.value + h)
    error = decrement + fixed.slack(seen.Az, seen.point.y, seen.point.dual)
    if plan.sparse:
        decrement += direct.unplaced(
            fixed, snapshot, seen.point, stop_gradient(curvature)
        ) * jnp.abs(h)
    mu = (settings.BARRIER * residual + epsilon(size) * size) / max(len(along), 1)
    next_beta = direct.sharpened(fixed, weights.along, seen.point, mu)
    return new.replace(
        x=problem.loss.to_user(new.snapshot.x),
        y=y,
        dual=dual,
        # Factors that fail have lost the metric in beta's rounding.
        beta=jnp.where(stable, next_beta, jnp.sqrt(along) * jnp.sqrt(span.first)),
        barrier=None if state.barrier is None else jnp.where(stable, mu, state.barrier),
        leeway=jnp.inf * state.leeway,
        objective=objective_at(fixed, snapshot, y),
        error=jnp.where(stable, error, size),
        decrement=jnp.where(stable, decrement, jnp.inf),
    )


def _moved(
    problem: Problem,
    state: AutoState,
    proposal: Point,
    stable: Array,
    plan: Plan,
    gradient: Array | None = None,
) -> tuple[AutoState, Array]:
    """The state at the next snapshot, and the fraction of the move that it keeps.

    `gradient` is the estimate of grad f at the proposal, if A^T u is known to balance it.
    """
    loss, old, move = problem.loss, state.snapshot, proposal.x - state.snapshot.x
    reach = state.reach
    if plan.gradient == "gram":  # f is its own model, and X is not read
        move, kept = jnp.where(stable, move, 0), stable.astype(loss.dtype)
        change = loss.curvature(old, 0).matvec(move)
        value = stop_gradient(old.value + dot(move, old.gradient + change / 2))
        snapshot = Snapshot(old.x + move, old.predictions, value, old.gradient + change)
    elif plan.direct and loss.is_quadratic:
        kept, snapshot = (
            stable.astype(loss.dtype),
            loss.snapshot(jnp.where(stable, proposal.x, old.x)),
        )
        snapshot = snapshot._replace(value=stop_gradient(snapshot.value))
    else:
        shift = loss.predict(old.x + move) - old.predictions
        fixed, before, step, moves, dual = stop_gradient((problem, old, move, shift, proposal.dual))
        pull = penalty_change(fixed, before.x, step, dual) if gradient is None else -gradient @ step
        pull = jnp.where(stable, pull, jnp.nan)
        rounding = value_rounding(before.value, before.x, state.diagonal)
        kept, value = line_search(fixed.loss, before, step, moves, pull, rounding)
        move, shift = jnp.where(kept > 0, move, 0), jnp.where(kept > 0, shift, 0)
        x, t = old.x + kept * move, old.predictions + kept * shift
        snapshot = Snapshot(x, t, value, loss.gradient_at(x, t))
        if not loss.is_quadratic:
            reach = jnp.abs(shift) * jnp.minimum(2 * kept, 1)

    factor = jnp.where(kept < 1, settings.CARE_RATE**2, 1 / settings.CARE_RATE)
    care = jnp.clip(state.care * factor, 100 * epsilon(move), 1e12)
    move = jnp.where(stable, proposal.x - old.x, 0)
    return state.replace(snapshot=snapshot, reach=reach, care=care, move=move), kept


def warm_care(care: Array) -> Array:
    """The care of a warm start, whose problem may differ: that of three good epochs at least."""
    return stop_gradient(jnp.clip(care, settings.CARE_RATE**-3, 1))


def objective_at(problem: Problem, snapshot: Snapshot, y: Array) -> Array:
    return stop_gradient(
        snapshot.value + problem.penalty_value(problem.padded_A.matvec(snapshot.x), y)
    )


def _with_momentum(
    problem: Problem, old: AutoState, state: AutoState, kept: Array, solve: Map
) -> AutoState:
    """Estimates the error, and restarts the momentum unless it is needed and is helping."""
    new, y, dual = stop_gradient((state.snapshot, state.y, state.dual))
    objective, residual = (
        objective_at(problem, new, y),
        new.gradient + problem.padded_A.rmatvec(dual),
    )
    decrement = stop_gradient(jnp.abs(dot(residual, solve(residual))) / 2)
    slack = problem.slack(problem.padded_A.matvec(new.x), y, dual)
    restart = (
        (kept < 1)
        | (decrement + slack < settings.FAST_PROGRESS * old.error)
        | (slack >= old.objective - objective)  # x trails z by more than an epoch's progress
        | (dot(new.x - old.snapshot.x, residual) > 0)
    )
    return state.replace(
        z=jnp.where(restart & ((old.theta < 1) | (kept < 1)), state.snapshot.x, state.z),
        theta=jnp.where(restart, 1, theory.next_theta(old.theta)),
        objective=objective,
        error=decrement + slack,
        decrement=decrement,
    )


def _seed(key: Array, epochs: Array) -> Array:
    """One word from the key and the epoch, for `noise` to scramble."""
    words = jax.random.key_data(key)
    odd = np.uint32(0x9E3779B9) * (2 * np.arange(len(words), dtype=np.uint32) + 3)
    return (words * odd).sum(dtype=np.uint32) + epochs.astype(np.uint32) * np.uint32(0x7FEB352D)

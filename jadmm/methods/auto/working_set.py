"""`auto` on the few columns that can be active, where the penalty holds most of x at zero.

Each epoch chooses the columns anew, takes an epoch of `auto` on them alone, and finds the
multipliers of all the others. The stopping test and its proof are those of the whole problem.
"""

from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._linalg import Map, divide, dot
from ..._problem import Point, Problem
from ..._pytree import static
from ...losses._base import Snapshot
from ...penalties._norms import Norm
from .._base import Pool, Report, State
from . import settings
from .epoch import warm_care
from .metrics import Metric
from .plan import wide_lanes
from .restriction import Restriction, graph_of, restriction
from .wrapper import Wrapper


def capacity(problem: Problem) -> int:
    """The columns in the set: about those whose metric costs as much as a few dozen passes."""
    loss = problem.loss
    columns = min(8 * loss.storage.row_cost**0.5, loss.n + 64, 4 * settings.LEAST_SET)
    return max(64 * round(columns / 64), settings.LEAST_SET)


class SetMetric(Metric):
    """The set's own metric, and the diagonal for the columns outside it."""

    inside: Metric
    chosen: Restriction

    def solver(
        self, weight: Any, problem: Problem, beta: Array, relief: Array | None = None
    ) -> Map:
        A, (entries, rows, _) = problem.padded_A, self.chosen
        solve = self.inside.solver(weight, self.chosen.problem(problem), beta[rows])
        diagonal = weight * self.scale + A.entries(beta.dtype).squares_rmatvec(beta)
        return lambda vector: (vector / diagonal).at[entries].set(solve(vector[entries]))

    def exact_rows(self, problem: Problem) -> Array:
        inside = self.inside.exact_rows(self.chosen.problem(problem))
        return jnp.ones(problem.A.shape[0], bool).at[self.chosen.rows].set(inside)


class SetState(State):
    """`diagonal` stays that of the start. The other fields are those of `AutoState`."""

    snapshot: Snapshot
    scores: Array  # rising with the multiplier that a column needs, and highest if it is not zero
    free: Array  # how many columns are off zero
    beta: Array
    leeway: Array
    care: Array
    reach: Array
    metric: SetMetric
    objective: Array
    decrement: Array


class WorkingSet(Wrapper[SetState]):
    carried = ("beta", "care")

    size: int = static()

    def lanes_at_once(self, problem: Problem) -> int:
        return wide_lanes(problem, self.size)

    def pooled(self, pool: Pool) -> Self:
        return self.replace(auto=self.auto.pooled(pool))

    def gives_up(self, problem: Problem, state: SetState, epochs: Array) -> Array:
        # A set that suffices is found in a few epochs. After 30, its columns are going in circles.
        return (state.free > settings.FULL_SET * self.size) | (epochs >= 30)

    def start(self, problem: Problem, state: State) -> SetState:
        snapshot = problem.loss.snapshot(problem.loss.from_user(state.x))
        _, scores, free = _multipliers(problem, snapshot, state.y, state.dual, 0)
        one = jnp.ones_like(snapshot.value)
        first = SetState(
            **vars(state) | {"passes": one},
            snapshot=snapshot,
            scores=scores,
            free=free,
            beta=jnp.zeros_like(state.dual),
            leeway=settings.BETA_RATE**2 * one,
            care=jnp.ones(2, one.dtype),
            reach=jnp.zeros_like(
                snapshot.predictions, shape=0 if problem.loss.is_quadratic else None
            ),
            metric=None,  # type: ignore[arg-type]
            objective=jnp.inf * one,
            decrement=jnp.inf * one,
        )
        chosen, _, inner = jax.eval_shape(self._restricted, problem, first)
        inside, chosen = jax.tree.map(jnp.zeros_like, (inner.metric, chosen))
        return first.replace(metric=SetMetric(state.diagonal, state.diagonal, inside, chosen))

    def _restricted(self, problem: Problem, state: SetState) -> tuple[Restriction, Problem, Any]:
        pool = self.auto.pool
        scores = state.scores if pool is None else pool.largest(state.scores)
        chosen = restriction(problem, scores, self.size)
        part, (entries, rows, _) = chosen.problem(problem), chosen
        x = state.snapshot.x[entries]
        first = State(x, state.y[rows], state.dual[rows], state.key, state.epochs, state.passes, x)
        inner = self.auto.start(part, first).replace(
            beta=state.beta[rows], leeway=state.leeway, care=state.care, reach=state.reach
        )
        return chosen, part, inner

    def advance(self, problem: Problem, state: SetState) -> SetState:
        chosen, part, inner = self._restricted(problem, state)
        (entries, rows, _), loss, new = chosen, problem.loss, self.auto.advance(part, inner)
        x, t = jnp.zeros_like(state.x).at[entries].set(new.snapshot.x), new.snapshot.predictions
        value = new.snapshot.value
        if loss.is_quadratic:  # such an epoch may not have read X
            t = part.loss.predict(new.snapshot.x)
            value = loss.value_at(x, t)
        snapshot = Snapshot(x, t, value, loss.gradient_at(x, t))
        y, dual = jnp.zeros_like(state.y).at[rows].set(new.y), state.dual.at[rows].set(new.dual)
        dual, scores, free = _multipliers(problem, snapshot, y, dual, settings.FLOW_STEPS)
        outside = (snapshot.gradient + problem.padded_A.rmatvec(dual)).at[entries].set(0)
        share = part.loss.dim / loss.dim
        return state.replace(
            x=loss.to_user(x),
            y=y,
            dual=dual,
            passes=state.passes + 1 + share * new.passes,
            snapshot=snapshot,
            scores=scores,
            free=free,
            beta=jnp.zeros_like(state.beta).at[rows].set(new.beta),
            leeway=new.leeway,
            care=new.care,
            reach=new.reach,
            metric=SetMetric(state.diagonal, state.diagonal, new.metric, chosen),
            objective=new.objective,
            decrement=new.decrement + dot(outside, outside / state.diagonal) / 2,
        )

    def report(self, problem: Problem, state: SetState) -> Report:
        point = Point(state.snapshot.x, state.y, state.dual)
        return Report(point, state.snapshot, state.decrement, state.diagonal, state.metric)

    def save(self, state: SetState) -> dict[str, Array]:
        own = {"auto.diagonal": state.diagonal, "auto.objective": state.objective}
        return super().save(state) | own

    def resume(self, problem: Problem, state: SetState, saved: Mapping[str, Array]) -> SetState:
        resumed = super().resume(problem, state, saved)
        return resumed.replace(care=warm_care(resumed.care))


def _multipliers(
    problem: Problem, snapshot: Snapshot, y: Array, dual: Array, steps: int
) -> tuple[Array, Array, Array]:
    """The multiplier that best holds the zero columns, their scores, and how many are not zero.

    Column j needs u_j = -(gradient + G^T u_G)_j on its own row. Projected gradient steps on u_G
    pass what exceeds its bound on to its neighbours.
    """
    penalty, graph, d = problem.penalty, graph_of(problem), problem.loss.dim
    assert isinstance(penalty, Norm)
    bounds, gradient = penalty.subgradient_size(y), snapshot.gradient[:d]
    held, on_edges = penalty.block_max(jnp.abs(y))[-d:] == 0, dual[:-d]
    if graph is not None and len(on_edges):
        sizes = graph.replace(values=jnp.abs(graph.values))
        rate = divide(1, sizes.matvec(sizes.rmatvec(jnp.ones_like(on_edges))))
        rate = jnp.where(held[graph.columns].all(axis=0), rate, 0)
        target = settings.FULL_SET * bounds[-d:]  # short of the bound, so that steps arrive

        def flow(_: Any, u: Array) -> Array:
            force = gradient + graph.rmatvec(u)
            excess = force - jnp.clip(force, -target, target)
            return jnp.clip(u - 1.5 * rate * graph.matvec(excess), -bounds[:-d], bounds[:-d])

        on_edges = lax.fori_loop(0, steps, flow, on_edges)
        gradient = gradient + graph.rmatvec(on_edges)
    needed = jnp.append(on_edges, jnp.where(held, -gradient, dual[-d:]))
    ratios = divide(penalty.dual_norms(needed)[-d:], bounds[-d:], jnp.inf)
    scores = jnp.where(held, 1 - 1 / (1 + ratios), 2)
    return penalty.project(needed), scores, jnp.sum(~held)

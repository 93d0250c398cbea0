"""ASVRG-ADMM in a curvature metric: the default method.

The paper's z-subproblem (its equation 6) leaves the metric G free. Here G is the loss's curvature
and the subproblem is solved exactly, which takes the data's conditioning out of the rate.
"""

from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from ..._data import inputs
from ..._linalg import dot, epsilon
from ..._problem import Point, Problem
from ..._pytree import static
from ...losses._kinked import is_kinked
from ...losses._linear import LinearLoss
from .._base import Method, Pool, Report, State, lanes_within_memory
from . import settings
from .epoch import AutoState, epoch, objective_at, survey_at, warm_care
from .groups import groups_of
from .plan import Plan, plan_for, wide_lanes
from .survey import first_basis


class Auto(Method[AutoState]):
    name = "auto"
    carried = ("beta", "care", "diagonal")
    centres = True

    pool: Pool | None
    max_dense_columns: int | None = static()

    def suited_to(self, problem: Problem) -> Method[Any]:
        from .smoothing import Smoothed  # it builds on this module

        return Smoothed(self) if is_kinked(problem.loss) else self

    def shortcut(self, problem: Problem) -> Method[Any] | None:
        from .restriction import can_restrict, graph_of
        from .working_set import WorkingSet, capacity

        plan = self._plan(problem)
        if not can_restrict(problem) or self._forms_gram(problem) or plan.sparse:
            return None
        if groups_of(problem) is not None:  # a set's state has no place for their second beta
            return None
        size = columns = capacity(problem)
        n = problem.loss.n
        if plan.exact and not plan.narrow and 2 * n <= size:
            if plan.direct and graph_of(problem) is not None:
                return None  # a set's graph would be linearised
            # Factors in the few rows allow a set with room for fused columns, which outnumber them.
            size, columns = max(size, 32 * n), n
        allowed = self.max_dense_columns is None or columns <= self.max_dense_columns
        pays = allowed and 4 * size <= problem.loss.dim
        return WorkingSet(Auto(None, columns), size) if pays else None

    def prepare(self, problem: Problem) -> Problem:
        loss = problem.loss.centred()
        if isinstance(loss, LinearLoss) and self._forms_gram(problem):
            loss = loss.with_gram()
        return problem.replace(loss=loss)

    def lanes_at_once(self, problem: Problem) -> int:
        size = problem.loss.size
        if self._plan(problem).narrow:
            return lanes_within_memory(problem, 8 * size**2)
        return wide_lanes(problem, (size * min(size, problem.loss.n)) ** 0.5)

    def warm_start(self, saved: dict[str, Array]) -> dict[str, Array]:
        return saved

    def pooled(self, pool: Pool) -> Self:
        return self.replace(pool=pool)

    def _plan(self, problem: Problem) -> Plan:
        return plan_for(problem, self.max_dense_columns)

    def _forms_gram(self, problem: Problem) -> bool:
        return problem.loss.is_quadratic and self._plan(problem).gradient in ("gram", "metric")

    def start(self, problem: Problem, state: State) -> AutoState:
        loss, plan = problem.loss, self._plan(problem)
        snapshot, one = loss.snapshot(loss.from_user(state.x)), jnp.ones((), loss.dtype)
        first = AutoState(
            **vars(state) | {"passes": one, "diagonal": jnp.ones_like(state.x)},
            snapshot=snapshot._replace(value=stop_gradient(snapshot.value)),
            reach=jnp.zeros_like(snapshot.predictions, shape=0 if loss.is_quadratic else None),
            move=jnp.zeros_like(state.x),
            z=snapshot.x,
            z_dual=state.dual,
            theta=one,
            beta=jnp.zeros_like(state.dual),
            barrier=jnp.inf * one if plan.direct and groups_of(problem) is not None else None,
            leeway=one,
            care=jnp.ones(2, loss.dtype),
            metric=None,  # type: ignore[arg-type]
            basis=first_basis(loss, plan),
            objective=jnp.inf * one,
            error=jnp.inf * one,
            decrement=jnp.inf * one,
        )
        if self._forms_gram(problem):  # with the metric at hand, a start can be tested at once
            metric = survey_at(problem, first, plan, None)[1].metric
            residual = snapshot.gradient + problem.padded_A.rmatvec(state.dual)
            decrement = stop_gradient(dot(residual, residual / metric.diagonal) / 2)
            return first.replace(metric=metric, diagonal=metric.diagonal, decrement=decrement)
        shapes = jax.eval_shape(lambda p, s: survey_at(p, s, plan, None), problem, first)[1].metric
        return first.replace(metric=jax.tree.map(jnp.zeros_like, shapes))

    def save(self, state: AutoState) -> dict[str, Array]:
        own = {"auto.objective": state.objective, "auto.barrier": state.barrier}
        return super().save(state) | {name: v for name, v in own.items() if v is not None}

    def resume(self, problem: Problem, state: AutoState, saved: Mapping[str, Array]) -> AutoState:
        resumed = super().resume(problem, state, saved)
        if resumed is state:
            return state
        # beta has learned which rows h holds. Another problem keeps two epochs' worth of that.
        objective = objective_at(problem, state.snapshot, state.y)
        then = jnp.asarray(saved.get("auto.objective", jnp.inf), objective.dtype)
        same = jnp.abs(then - objective) <= epsilon(objective) ** 0.6 * jnp.abs(objective)
        if state.barrier is not None and "auto.barrier" in saved:
            barrier = stop_gradient(jnp.asarray(saved["auto.barrier"], then.dtype))
            resumed = resumed.replace(barrier=jnp.where(same, barrier, jnp.inf))
        return resumed.replace(
            beta=stop_gradient(resumed.beta),
            leeway=jnp.where(same, jnp.inf, settings.BETA_RATE**2 * state.leeway),
            care=warm_care(resumed.care),
        )

    def report(self, problem: Problem, state: AutoState) -> Report:
        point = Point(state.snapshot.x, state.y, state.dual)
        return Report(point, state.snapshot, state.decrement, state.diagonal, state.metric)

    def is_settled(self, problem: Problem, state: AutoState) -> Array | None:
        if not self._plan(problem).direct:
            return None
        # The steps' own error is negligible, and far below what the rounding of A x adds to it.
        x, eps = state.snapshot.x, epsilon(state.error)
        measured = problem.slack(problem.padded_A.matvec(x), state.y, state.dual)
        size = jnp.abs(state.snapshot.value + problem.penalty.value(state.y))
        return 100 * state.error < jnp.minimum(measured, eps**0.5 * size)

    def refresh(self, problem: Problem, state: AutoState) -> AutoState:
        if self._plan(problem).gradient != "gram":
            return state
        # The Gram matrix squares the condition number. A pass over X removes what that has cost.
        return state.replace(snapshot=problem.loss.snapshot(state.snapshot.x))

    def advance(self, problem: Problem, state: AutoState) -> AutoState:
        return epoch(problem, state, self._plan(problem), self.pool)


def auto(*, max_dense_columns: int | None = None) -> Method[Any]:
    """ASVRG-ADMM in a curvature metric, with restarts. It needs no tuning.

    Args:
        max_dense_columns: Past this many columns no d x d matrix is formed, and the metric is
            diagonal plus low rank. The default is 2,048, or 512 if X is sparse and A is not dense.

    >>> import jadmm
    >>> loss = jadmm.losses.squared(jnp.eye(2), [3.0, 0.5])
    >>> solution = jadmm.solve(jadmm.Problem(loss, jadmm.penalties.l1(0.5)), auto())
    >>> [round(entry, 2) for entry in solution.y.tolist()]
    [2.0, 0.0]
    """
    if max_dense_columns is not None:
        max_dense_columns = inputs.count(max_dense_columns, "max_dense_columns", minimum=0)
    return Auto(None, max_dense_columns)

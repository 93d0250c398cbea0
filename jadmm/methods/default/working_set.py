"""An inner method on the few columns that can be active, where the penalty holds most of x at zero.

Each epoch chooses the columns anew, takes an epoch on them alone, and finds the multipliers of all
the others. The stopping test and its proof are those of the whole problem. Columns are ranked by
their distance from the dual constraint, as in Johnson and Guestrin's Blitz (2015).
"""

import functools
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base import control
from ..._base.pytree import static
from ..._kkt import blank
from ..._kkt.restricted import RestrictedHessian, Restriction, layout_of, restriction
from ..._linalg import divide, dot
from ..._problem import Problem
from ..._verify.report import Pool
from ...losses._base import Snapshot
from ...penalties._norms import Norm
from .._base import State
from .second_order import WARM_TRUST, SecondOrder, SecondOrderState, first_fields, lanes_for

# The set is given up once this share of it is off zero, or after this many epochs.
FULL = 0.9
MOST_EPOCHS = 30
# The projected gradient steps that pass a zero column's excess along the graph's edges, and their
# length, which must be under 2.
FLOW_STEPS, FLOW_RATE = 20, 1.5
# They aim each multiplier at this share of its bound, so that a few steps bring it inside.
FLOW_TARGET = 0.9
# The score of a zero column whose multiplier is on its bound.
ON_BOUND = 0.5
# That of one whose multiplier is at nine tenths of its bound. No set that grows takes any below.
NEAR_BOUND = 0.9 / 1.9

# What the inner method takes over from one set to the next, besides the point and beta.
KEPT = ("trust", "damping", "shifts", "allowance", "kinks")


class SetState(SecondOrderState):
    """The state on the whole problem. Its `diagonal` keeps its first value."""

    scores: Array  # higher for a column that needs a larger multiplier, highest if it is not zero
    free: Array  # how many columns are off zero


class WorkingSet(SecondOrder[SetState]):
    """The `inner` method on a set of columns, of the least of the `sizes` that has room."""

    inner: SecondOrder[Any]
    sizes: tuple[int, ...] = static()
    pool: Pool | None = None

    def start(self, problem: Problem, state: State) -> SetState:
        fields = first_fields(problem, state)
        _, scores, free = score_columns(problem, fields["snapshot"], state.y, state.dual, 0)
        fields["kinks"] = self.inner.first_kinks(problem, fields)
        fields["trust"] = WARM_TRUST * fields["trust"]
        first = SetState(**fields, hessian=None, scores=scores, free=free)  # type: ignore[arg-type]

        def hessian(first: SetState) -> RestrictedHessian:
            chosen = restriction(problem, first.scores, self.sizes[-1])
            inside = self._inner_start(chosen.problem(problem), first, chosen).hessian
            return RestrictedHessian(first.diagonal, first.diagonal, inside, chosen)

        diagonal = state.diagonal
        return first.replace(
            hessian=blank(hessian, first).replace(diagonal=diagonal, scale=diagonal)
        )

    def _inner_start(self, part: Problem, state: SetState, chosen: Restriction) -> Any:
        rows, x = chosen.rows, state.snapshot.x[chosen.entries]
        diagonal = state.diagonal[chosen.entries]
        first = State(
            x, state.y[rows], state.dual[rows], state.key, state.epochs, state.passes, diagonal
        )
        kept = {name: getattr(state, name) for name in KEPT}
        return self.inner.start(part, first).replace(beta=state.beta[rows], **kept)

    def _on_set(
        self, problem: Problem, state: SetState, scores: Array, widest: Restriction, size: int
    ) -> SetState:
        """Takes an epoch on `size` columns. The gradient and the scores are left to the caller."""
        chosen = widest if size == self.sizes[-1] else restriction(problem, scores, size, widest)
        loss, part, rows = problem.loss, chosen.problem(problem), chosen.rows
        new = self.inner.advance(part, self._inner_start(part, state, chosen))

        def whole(values: Array) -> Array:
            return jnp.zeros_like(state.x).at[chosen.entries].set(values)

        x, t, value = whole(new.snapshot.x), new.snapshot.predictions, new.snapshot.value
        if loss.is_quadratic:  # such an epoch may not have read X
            t = part.loss.predict(new.snapshot.x)
            value = loss.value_at(x, t)
        inside = (
            new.hessian if chosen is widest else widest.widened(new.hessian, size, state.diagonal)
        )
        return state.replace(
            **{name: getattr(new, name) for name in (*KEPT, "objective", "decrement", "error")},
            y=jnp.zeros_like(state.y).at[rows].set(new.y),
            dual=state.dual.at[rows].set(new.dual),
            passes=state.passes + 1 + new.passes * part.loss.dim / loss.dim,
            snapshot=state.snapshot._replace(x=x, predictions=t, value=value),
            move=whole(new.move),
            beta=jnp.zeros_like(state.beta).at[rows].set(new.beta),
            hessian=RestrictedHessian(state.diagonal, state.diagonal, inside, widest),
        )

    def on_columns(
        self, problem: Problem, state: SetState, scores: Array, widest: Restriction
    ) -> tuple[SetState, Array]:
        """Takes an epoch on the best columns. The gradient and the scores are left to the caller.

        Also gives the inverse curvature of each entry of x whose error the state does not count.
        """
        needed, sizes = jnp.sum(scores >= ON_BOUND), np.array(self.sizes, np.int32)
        level = sum(control.any_lane(needed > FULL * size).astype(np.int32) for size in sizes[:-1])
        epoch = functools.partial(self._on_set, problem, state, scores, widest)
        new = control.switch(level, [functools.partial(epoch, size) for size in self.sizes])
        was_in = widest.among_first(jnp.asarray(sizes)[level])
        return new, (1 / state.diagonal).at[widest.entries].multiply(~was_in)

    def advance(self, problem: Problem, state: SetState) -> SetState:
        scores = state.scores if self.pool is None else self.pool.largest(state.scores)
        loss, widest = problem.loss, restriction(problem, scores, self.sizes[-1])
        new, uncounted = self.on_columns(problem, state, scores, widest)

        x, t, _, _ = new.snapshot
        slopes = loss.slopes(t) if new.kinks is None else new.kinks.slopes(loss)
        snapshot = new.snapshot._replace(gradient=loss.pull_back(slopes) + loss.ridge * x)
        dual, scores, free = score_columns(problem, snapshot, new.y, new.dual, FLOW_STEPS)
        residual = snapshot.gradient + problem.padded_A.rmatvec(dual)
        outside = dot(residual, uncounted * residual) / 2
        return new.replace(
            x=loss.to_user(x),
            dual=dual,
            snapshot=snapshot,
            scores=scores,
            free=free,
            decrement=new.decrement + outside,
            error=new.error + outside,
        )

    def gives_up(self, problem: Problem, state: SetState, epochs: Array) -> Array | bool:
        return (state.free > FULL * self.sizes[-1]) | (epochs >= MOST_EPOCHS)

    def followed_by(self, problem: Problem, last: Any) -> Any:
        return last.on_needed_columns(problem)

    def pooled(self, pool: Pool) -> Self:
        return self.replace(inner=self.inner.pooled(pool), pool=pool)

    def lanes_at_once(self, problem: Problem) -> int:
        return lanes_for(problem, dense=False, side=self.sizes[-1])


def score_columns(
    problem: Problem, snapshot: Snapshot, y: Array, dual: Array, steps: int
) -> tuple[Array, Array, Array]:
    """The multiplier that best holds the zero columns, their scores, and how many are not zero.

    Column j needs u_j = -(gradient + G^T u_G)_j on its own row. Projected gradient steps on u_G
    pass what exceeds its bound on to its neighbours.
    """
    penalty, layout = problem.penalty, layout_of(problem)
    assert isinstance(penalty, Norm) and layout is not None
    (graph, edges, columns), bounds = layout, penalty.subgradient_size(y)
    gradient, on_edges = snapshot.gradient[: problem.loss.dim], dual[edges]
    held = penalty.block_max(jnp.abs(y))[columns] == 0
    if graph is not None and len(on_edges):
        sizes = graph.replace(values=jnp.abs(graph.values))
        rate = divide(FLOW_RATE, sizes.matvec(sizes.rmatvec(jnp.ones_like(on_edges))))
        rate, target = (
            jnp.where(held[graph.columns].all(axis=0), rate, 0),
            FLOW_TARGET * bounds[columns],
        )

        def flow(_: Any, u: Array) -> Array:
            force = gradient + graph.rmatvec(u)
            excess = force - jnp.clip(force, -target, target)
            return jnp.clip(u - rate * graph.matvec(excess), -bounds[edges], bounds[edges])

        on_edges = control.fori_loop(0, steps, flow, on_edges)
        gradient = gradient + graph.rmatvec(on_edges)
    needed = dual.at[edges].set(on_edges).at[columns].set(jnp.where(held, -gradient, dual[columns]))
    ratios = divide(penalty.dual_norms(needed)[columns], bounds[columns], jnp.inf)
    scores = jnp.where(held, 1 - 1 / (1 + ratios), 2)
    return penalty.project(needed), scores, jnp.sum(~held)

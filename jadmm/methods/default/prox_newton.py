"""Proximal Newton: the exact Hessian and full gradients, with ADMM on each quadratic model.

The outer method is that of Lee, Sun and Saunders ("Proximal Newton-type methods for minimizing
composite functions", 2014). The steps are numbered as in docs/prox-newton.md.
"""

import functools
from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ..._base import control
from ..._base.pytree import choose, static
from ..._base.settings import BLOCK_ENTRIES, CHEAP_ROWS
from ..._kkt import Beta, Factor, Form, Hessian, blank, from_all_rows
from ..._kkt.beta import groups_of
from ..._kkt.dense import DenseHessian
from ..._kkt.sparse import SparseHessian
from ..._linalg import Map, dot, epsilon
from ..._problem import Point, Problem
from ..._verify.report import Pool, decrement
from ...losses._base import Curvature
from ...losses._linear import LinearLoss
from .._base import State
from . import barrier
from .beta import BetaRange, adapt_by_secant, beta_range, zero_vanishing_entries
from .inner_admm import Iterate, admm_residual, relaxed_steps, total_variation_step
from .line_search import search_line
from .second_order import (
    SecondOrder,
    SecondOrderState,
    curvature_at,
    first_fields,
    lanes_for,
    record_error,
)

# ADMM's steps on one model. Under the barrier rule beta moves fast, so a factor serves fewer.
STEPS = {"secant": 64, "barrier": 16}
# The numbers of steps that one pass over X may serve. Each divides half an epoch's steps.
STRIDES = (1, 2, 4, 8)
# ADMM has settled once their own error is this far below what the rounding of A x adds.
SETTLED = 100
# Steps whose residual exceeds the objective by this share of the digits have diverged.
DIVERGENCE_DIGITS = 0.75


class NewtonState(SecondOrderState):
    z: Array  # ADMM's iterate, which goes on where the line search holds x back
    mu: Array | None  # the barrier rule's mu, kept only where groups have two betas each

    @property
    def iterate(self) -> Point:
        return Point(self.z, self.y, self.dual)

    def restarted(self) -> Self:
        return self.replace(z=self.snapshot.x)

    def saved(self) -> dict[str, Array]:
        return super().saved() | ({} if self.mu is None else {"auto.barrier": self.mu})


class ProxNewton(SecondOrder[NewtonState]):
    """Proximal Newton with a Hessian of one `form`, and the "secant" or "barrier" `rule` for beta.

    With `by_programme`, h is total variation on a chain, and dynamic programming replaces ADMM.
    """

    takes_head_start = True

    form: Form = static()
    rule: str = static()
    by_programme: bool = static(default=False)
    many_rows: bool = static(default=False)  # whether a pass is too dear for every step
    shares: bool = static(default=False)  # whether the lanes of a sweep take one Hessian for all
    pool: Pool | None = None

    def start(self, problem: Problem, state: State) -> NewtonState:
        first = self.first_state(problem, first_fields(problem, state), None)
        build = functools.partial(from_all_rows, form=self.form)
        given = curvature_at(problem, first), first.damping[1]
        if self.form != "gram":
            return first.replace(hessian=blank(build, *given))
        # With the Hessian at hand, a warm start can be tested at once.
        hessian, (_, _, dual) = build(*given), first.point
        residual = first.snapshot.gradient + problem.padded_A.rmatvec(dual)
        estimate = stop_gradient(decrement(residual, hessian.diagonal))
        return first.replace(hessian=hessian, diagonal=hessian.diagonal, decrement=estimate)

    def first_state(self, problem: Problem, fields: dict[str, Any], hessian: Any) -> NewtonState:
        grouped = self.rule == "barrier" and groups_of(problem) is not None
        mu = fields["error"] if grouped else None
        return NewtonState(**fields, hessian=hessian, z=fields["snapshot"].x, mu=mu)

    def advance(self, problem: Problem, state: NewtonState) -> NewtonState:
        # Step 1: the model.
        curvature = curvature_at(problem, state)
        common, damping = curvature, state.damping[1]
        if self.pool is not None:
            common, damping = curvature.pooled(self.pool.largest), self.pool.largest(damping)
        hessian = from_all_rows(common, damping, form=self.form)
        state = state.replace(hessian=hessian, diagonal=stop_gradient(hessian.diagonal))

        # Step 2: beta, and the factor of K = M + A^T beta A.
        span, along, beta = self.beta_for(problem, state, stop_gradient(hessian))

        # Step 3: the model's minimum.
        factor = None if self.by_programme else hessian.factor(problem, beta)
        if factor is None:
            last = total_variation_step(problem, state.snapshot, hessian)
            state = state.replace(allowance=0 * state.allowance)  # its x does not trail y
        else:
            change, reads = _gradient_change(curvature, hessian, self.many_rows)
            stride = _stride(problem, hessian) if reads else 1
            last = self._steps(problem, state, change, stride, factor, beta)
            state = state.replace(passes=state.passes + reads * STEPS[self.rule] // stride)

        # Step 4: the line search.
        residual = admm_residual(*stop_gradient((problem, last, beta)))
        z, y, dual = last.point
        stable = jnp.isfinite(residual + stop_gradient(z).sum())
        if problem.is_composite:
            size = abs(state.objective) + decrement(state.snapshot.gradient, state.diagonal)
            stable = stable & (epsilon(z) ** DIVERGENCE_DIGITS * residual <= size)
        # Where K is exact, A^T u balances the model's gradient, and A z may be mostly rounding.
        balanced = self.rule == "barrier" and not self.by_programme
        linear = -dot(last.gradients[1], z - state.snapshot.x) if balanced else None
        by_gram = self._uses_gram(problem)
        new, modelled = search_line(problem, state, last.point, last.Az, stable, linear, by_gram)
        y, dual = choose(stable, (y, dual), (state.y, state.dual))
        z = jnp.where(modelled, z, new.snapshot.x)
        new = new.replace(y=y, dual=dual, z=z, passes=state.passes + (not by_gram))

        # Step 5: the next beta, and the error.
        fixed, last = stop_gradient((problem, last))
        new = self.adapt(fixed, new, last, *stop_gradient((residual, span, beta, factor)))
        if self.rule == "barrier" and isinstance(hessian, SparseHessian):
            share = barrier.cost_of_empty_columns(
                *stop_gradient((fixed, new.snapshot, new.point, curvature))
            )
            h = jnp.abs(fixed.penalty_value(last.Az, last.point.y))
            new = new.replace(decrement=new.decrement + jnp.nan_to_num(share * h))
        # Factors that fail have lost M in beta's rounding.
        safer = jnp.sqrt(along) * jnp.sqrt(span.first)
        return new.replace(beta=jnp.where(stable & jnp.isfinite(new.beta), new.beta, safer))

    def beta_for(
        self, problem: Problem, state: NewtonState, hessian: Hessian, limit: float | None = None
    ) -> tuple[BetaRange, Array, Beta]:
        """This epoch's beta: its range, one value for each row, and the form with groups' blocks.

        If a `limit` is given, the range ends at that multiple of the natural beta.
        """
        fixed, old = stop_gradient((problem, state))
        span = beta_range(fixed, hessian, old.snapshot, old.point)
        if self.rule == "barrier":
            span = barrier.barrier_range(fixed, hessian, span, old.snapshot.x)
        if limit is not None:
            span = span._replace(highest=jnp.minimum(span.highest, limit * span.natural))
        along = span.for_epoch(old.beta, old.trust)
        beta = barrier.with_groups(problem, along, state.point, state.mu, span.highest)
        return span, along, beta

    def _steps(
        self,
        problem: Problem,
        state: NewtonState,
        change: Map,
        stride: int,
        factor: Factor,
        beta: Beta,
    ) -> Iterate:
        """Over-relaxed ADMM on the model, whose gradient at z is grad f + change(z - x).

        `change` is called once in `stride` steps, and M updates the gradient in the others.
        """
        A, (x, _, _, gradient), count = problem.padded_A, state.snapshot, STEPS[self.rule]
        first, y_step = relaxed_steps(problem, state.iterate, beta, self.rule)

        def step(old: Iterate, model: Array, counted: Array) -> Iterate:
            (z, y, u) = old.point
            target = -problem.shifted(problem.By(y))  # the A z that would meet the constraint
            z, Az = factor.x_step(A, beta, z, old.Az, model, target, u)
            return y_step(old, z, Az, target, counted)._replace(gradients=(model, model))

        @jax.checkpoint
        def steps(old: Iterate, counted: Array) -> tuple[Iterate, None]:
            z, model = old.point.x, gradient + change(old.point.x - x)
            if stride == 1:
                return step(old, model, counted), None
            M = state.hessian
            assert isinstance(M, DenseHessian)

            def carried(_: Any, now: Iterate) -> Iterate:
                return step(now, model + M.matrix @ (now.point.x - z), counted)

            return control.fori_loop(0, stride, carried, old), None

        second_half = np.arange(0, count, stride) >= count // 2
        last = control.scan(steps, first, second_half.astype(x.dtype))[0]
        return last._replace(gradients=(last.gradients[0], gradient + change(last.point.x - x)))

    def adapt(
        self,
        problem: Problem,
        state: NewtonState,
        last: Iterate,
        residual: Array,
        span: BetaRange,
        beta: Beta,
        factor: Factor | None,
        extra: tuple[Any, int] = (0, 0),
    ) -> NewtonState:
        """The state with an estimate of its error, and with the next epoch's beta.

        If ADMM has also split off the rows of X, `extra` holds their error and their number.
        """
        snapshot, point = stop_gradient((state.snapshot, state.point))
        (x, y, dual), A = point, problem.padded_A
        if factor is not None and last.paths is not None:
            left, paths = (
                snapshot.gradient + A.rmatvec(dual),
                last.paths._replace(z=abs(last.paths.z)),
            )
            estimate = jnp.abs(dot(left, factor.solve(left))) / 2 + extra[0]
            return record_error(
                problem, state, estimate, problem.slack(A.matvec(x), y, dual)
            ).replace(
                y=zero_vanishing_entries(problem, state.y, span, paths, snapshot.value),
                beta=adapt_by_secant(problem, beta.along, span, point, paths),
            )
        # The errors are read from the steps: A x, formed anew, can be mostly rounding.
        missed = decrement(snapshot.gradient - last.gradients[0], state.diagonal)
        if state.kinks is None:  # where f is linear, only the move shows that z is under way
            missed = jnp.maximum(missed, dot(last.move, state.diagonal * last.move) / 2)
        estimate = jnp.nan_to_num(residual / 2 + missed + extra[0], nan=jnp.inf)
        size = jnp.abs(snapshot.value + problem.penalty_value(last.Az, y))
        mu = barrier.next_mu(residual, size, len(dual) + extra[1])
        return record_error(problem, state, estimate, problem.slack(last.Az, y, dual)).replace(
            beta=barrier.adapt_beta(problem, beta.along, point, mu),
            mu=None if state.mu is None else jnp.where(mu < jnp.inf, mu, state.mu),
        )

    def prepare(self, problem: Problem) -> Problem:
        loss = problem.loss.centred()
        if self.form == "gram" and isinstance(loss, LinearLoss):
            loss = loss.with_gram()
        return problem.replace(loss=loss)

    def _uses_gram(self, problem: Problem) -> bool:
        """Whether the epochs take f from the Gram matrix, and never read X."""
        return self.form == "gram" and problem.loss.n > CHEAP_ROWS

    def refresh(self, problem: Problem, state: NewtonState) -> NewtonState:
        if not self._uses_gram(problem):
            return state
        # The Gram matrix squares the condition number. A pass over X removes what that has cost.
        return state.replace(snapshot=problem.loss.snapshot(state.snapshot.x))

    def resume(
        self, problem: Problem, state: NewtonState, saved: Mapping[str, Array]
    ) -> NewtonState:
        state = super().resume(problem, state, saved)
        if state.mu is None or "auto.barrier" not in saved:
            return state
        error = jnp.abs(state.objective) / state.trust**2 / len(state.dual)
        stored = stop_gradient(jnp.asarray(saved["auto.barrier"], error.dtype))
        return state.replace(mu=jnp.maximum(stored, error))

    def is_settled(self, problem: Problem, state: NewtonState) -> Array | None:
        if self.rule != "barrier":
            return None
        slack = problem.slack(problem.padded_A.matvec(state.snapshot.x), state.y, state.dual)
        size = jnp.abs(state.snapshot.value + problem.penalty.value(state.y))
        return SETTLED * state.error < jnp.minimum(slack, epsilon(size) ** 0.5 * size)

    def pooled(self, pool: Pool) -> Self:
        return self.replace(pool=pool) if self.shares else self

    def lanes_at_once(self, problem: Problem) -> int:
        return lanes_for(problem, dense=self.form in ("gram", "dense"))


def _gradient_change(curvature: Curvature, hessian: Hessian, by_matrix: bool) -> tuple[Map, bool]:
    """How the model's gradient changes with a move, and whether that takes a pass over X.

    Where passes are cheap it is f's own change, capped at what the Hessian predicts for each row.
    A step then goes on where the floor under the curvature would have stopped it, which saves
    over half the epochs.
    """
    quadratic = curvature.loss.is_quadratic
    if isinstance(hessian, DenseHessian) and (by_matrix or quadratic):
        return functools.partial(jnp.matmul, hessian.matrix), False
    if isinstance(hessian, SparseHessian) and hessian.is_diagonal and quadratic:
        return functools.partial(jnp.multiply, curvature.diagonal()), False
    return functools.partial(curvature.gradient_change, limit=1.0), True


def _stride(problem: Problem, hessian: Hessian) -> int:
    """The number of ADMM steps that one pass over X serves: about as many as cost what it does.

    Only a pass sees a row leave a flat part of the loss. On nearly square data most rows lie near
    such a point, so progress goes by passes, and a step without one would save little anyway.
    """
    loss = problem.loss
    if loss.n * loss.size <= BLOCK_ENTRIES or not isinstance(hessian, DenseHessian):
        return 1
    return min(STRIDES, key=lambda stride: abs(stride - loss.n / loss.size))

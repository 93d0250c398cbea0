"""Proximal Newton: the exact Hessian and full gradients, with ADMM on each quadratic model.

The outer method is that of Lee, Sun and Saunders ("Proximal Newton-type methods for minimizing
composite functions", 2014). The steps are numbered as in docs/prox-newton.md.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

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
from ..._linalg.chain import riccati_solver, total_variation_signs
from ..._problem import Point, Problem
from ..._verify.report import Pool, decrement
from ...losses._base import Curvature, Snapshot
from ...losses._linear import LinearLoss
from .._admm import admm_steps
from .._base import State
from . import barrier
from .beta import BetaRange, Paths, beta_range, by_secant, without_vanishing
from .second_order import (
    SecondOrder,
    SecondOrderState,
    curvature_at,
    first_fields,
    lanes_for,
    measured,
    searched,
)

# ADMM's steps on one model. Under the barrier rule beta moves fast, so a factor serves fewer.
STEPS = {"secant": 64, "barrier": 16}
# The numbers of steps that one pass over X may serve. Each divides half an epoch's steps.
STRIDES = (1, 2, 4, 8)
# Their over-relaxation, between 1 and 2 (Eckstein and Bertsekas, 1992).
RELAXATION = 1.6
# The steps have settled once their own error is this far below what the rounding of A x adds.
SETTLED = 100
# Steps whose residual exceeds the objective by this share of the digits have diverged.
DIVERGENCE_DIGITS = 0.75


class NewtonState(SecondOrderState):
    z: Array  # ADMM's iterate, which goes on where the line search holds x back
    barrier: Array | None  # the mu that beta was set for, where groups have two

    def restarted(self) -> Self:
        return self.replace(z=self.snapshot.x)

    def saved(self) -> dict[str, Array]:
        return super().saved() | ({} if self.barrier is None else {"auto.barrier": self.barrier})


class Iterate(NamedTuple):
    point: Point  # z, y, and a multiplier that is exactly a subgradient of h at y
    Az: Array
    gradients: tuple[Array, Array]  # of the model, before and after the last step
    target: Array  # c - B y before the last step
    move: Array  # of z, in the last step
    paths: Paths | None  # for the secant rule


class ProxNewton(SecondOrder[NewtonState]):
    """`rule` adapts beta: "secant" or "barrier". With `by_programme`, no ADMM step is needed."""

    takes_head_start = True

    form: Form = static()
    rule: str = static()
    by_programme: bool = static(default=False)
    many_rows: bool = static(default=False)  # whether a pass is too dear for every step
    shares: bool = static(default=False)  # whether the lanes of a sweep take one Hessian for all
    pool: Pool | None = None

    def start(self, problem: Problem, state: State) -> NewtonState:
        fields, grouped = first_fields(problem, state), groups_of(problem) is not None
        barrier = fields["error"] if self.rule == "barrier" and grouped else None
        first = NewtonState(**fields, hessian=None, z=fields["snapshot"].x, barrier=barrier)  # type: ignore[arg-type]
        build = functools.partial(from_all_rows, form=self.form)
        given = curvature_at(problem, first), first.damping[1]
        if self.form != "gram":
            return first.replace(hessian=blank(build, *given))
        # With the Hessian at hand, a warm start can be tested at once.
        hessian, (_, _, dual) = build(*given), first.point
        residual = first.snapshot.gradient + problem.padded_A.rmatvec(dual)
        estimate = stop_gradient(decrement(residual, hessian.diagonal))
        return first.replace(hessian=hessian, diagonal=hessian.diagonal, decrement=estimate)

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
            last = _total_variation_step(problem, state.snapshot, hessian)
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
        by_gram = self._tracks(problem)
        new, modelled = searched(problem, state, last.point, last.Az, stable, linear, by_gram)
        y, dual = choose(stable, (y, dual), (state.y, state.dual))
        z = jnp.where(modelled, z, new.snapshot.x)
        new = new.replace(y=y, dual=dual, z=z, passes=state.passes + (not by_gram))

        # Step 5: the next beta, and the error.
        fixed, last = stop_gradient((problem, last))
        new = self.adapted(fixed, new, last, *stop_gradient((residual, span, beta, factor)))
        if self.rule == "barrier" and isinstance(hessian, SparseHessian):
            share = barrier.unabsorbed(*stop_gradient((fixed, new.snapshot, new.point, curvature)))
            h = jnp.abs(fixed.penalty_value(last.Az, last.point.y))
            new = new.replace(decrement=new.decrement + jnp.nan_to_num(share * h))
        # Factors that fail have lost M in beta's rounding.
        safer = jnp.sqrt(along) * jnp.sqrt(span.first)
        return new.replace(beta=jnp.where(stable & jnp.isfinite(new.beta), new.beta, safer))

    def beta_for(
        self, problem: Problem, state: NewtonState, hessian: Hessian, limit: float | None = None
    ) -> tuple[BetaRange, Array, Beta]:
        """beta's range, within `limit` times the natural one, and beta without and with groups."""
        fixed, old = stop_gradient((problem, state))
        span = beta_range(fixed, hessian, old.snapshot, old.point)
        if self.rule == "barrier":
            span = barrier.barrier_range(fixed, hessian, span, old.snapshot.x)
        if limit is not None:
            span = span._replace(highest=jnp.minimum(span.highest, limit * span.natural))
        along = span.settled(old.beta, old.trust)
        beta = barrier.with_groups(problem, along, state.point, state.barrier, span.highest)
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

        That is evaluated once in `stride` steps, and M carries it through the others.
        """
        A, (x, _, _, gradient), count = problem.padded_A, state.snapshot, STEPS[self.rule]
        first, y_step = y_stepper(problem, state, beta, self.rule)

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

    def adapted(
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
        """The state with its error and the next beta. `extra` has other rows' error and number."""
        snapshot, point = stop_gradient((state.snapshot, state.point))
        (x, y, dual), A = point, problem.padded_A
        if factor is not None and last.paths is not None:
            left, paths = (
                snapshot.gradient + A.rmatvec(dual),
                last.paths._replace(z=abs(last.paths.z)),
            )
            estimate = jnp.abs(dot(left, factor.solve(left))) / 2 + extra[0]
            return measured(problem, state, estimate, problem.slack(A.matvec(x), y, dual)).replace(
                y=without_vanishing(problem, state.y, span, paths, snapshot.value),
                beta=by_secant(problem, beta.along, span, point, paths),
            )
        # The errors are read from the steps: A x, formed anew, can be mostly rounding.
        missed = decrement(snapshot.gradient - last.gradients[0], state.diagonal)
        if state.kinks is None:  # where f is linear, only the move shows that z is under way
            missed = jnp.maximum(missed, dot(last.move, state.diagonal * last.move) / 2)
        estimate = jnp.nan_to_num(residual / 2 + missed + extra[0], nan=jnp.inf)
        size = jnp.abs(snapshot.value + problem.penalty_value(last.Az, y))
        mu = barrier.centred(residual, size, len(dual) + extra[1])
        return measured(problem, state, estimate, problem.slack(last.Az, y, dual)).replace(
            beta=barrier.by_barrier(problem, beta.along, point, mu),
            barrier=None if state.barrier is None else jnp.where(mu < jnp.inf, mu, state.barrier),
        )

    def prepare(self, problem: Problem) -> Problem:
        loss = problem.loss.centred()
        if self.form == "gram" and isinstance(loss, LinearLoss):
            loss = loss.with_gram()
        return problem.replace(loss=loss)

    def _tracks(self, problem: Problem) -> bool:
        """Whether the epochs take f from the Gram matrix, and never read X."""
        return self.form == "gram" and problem.loss.n > CHEAP_ROWS

    def refresh(self, problem: Problem, state: NewtonState) -> NewtonState:
        if not self._tracks(problem):
            return state
        # The Gram matrix squares the condition number. A pass over X removes what that has cost.
        return state.replace(snapshot=problem.loss.snapshot(state.snapshot.x))

    def resume(
        self, problem: Problem, state: NewtonState, saved: Mapping[str, Array]
    ) -> NewtonState:
        state = super().resume(problem, state, saved)
        if state.barrier is None or "auto.barrier" not in saved:
            return state
        error = jnp.abs(state.objective) / state.trust**2 / len(state.dual)
        stored = stop_gradient(jnp.asarray(saved["auto.barrier"], error.dtype))
        return state.replace(barrier=jnp.maximum(stored, error))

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


def y_stepper(
    problem: Problem, state: NewtonState, beta: Beta, rule: str
) -> tuple[Iterate, Callable[..., Iterate]]:
    """The first iterate, and the relaxed steps of y and u that follow a step to z."""
    admm = admm_steps(*stop_gradient((problem, beta.along)))._replace(problem=problem)
    radius = problem.penalty.subgradient_size(state.y)

    def y_step(old: Iterate, z: Array, Az: Array, target: Array, counted: Array) -> Iterate:
        (_, y, u), paths = old.point, old.paths
        relaxed, lam = target + RELAXATION * (Az - target), u / admm.beta
        if beta.direction is not None:
            v = problem.shifted(relaxed)
            lam = barrier.prox_input(beta, radius, v, u) - v
        new_y = admm.y_step(relaxed, y, lam)
        new_u = admm.multiplier(relaxed, new_y, lam)
        if paths is not None:
            moves = Paths(abs(new_u - u), abs(problem.By(new_y - y)), z - old.point.x)
            paths = jax.tree.map(lambda a, b: a + counted * b, paths, stop_gradient(moves))
        return Iterate(Point(z, new_y, new_u), Az, old.gradients, target, z - old.point.x, paths)

    z, Az = state.z, problem.padded_A.matvec(state.z)
    none = Paths(*map(jnp.zeros_like, (Az, Az, z))) if rule == "secant" else None
    return Iterate(Point(z, state.y, state.dual), Az, (z, z), Az, z, none), y_step


def _gradient_change(curvature: Curvature, hessian: Hessian, by_matrix: bool) -> tuple[Map, bool]:
    """How the model's gradient changes with a move, and whether that takes a pass over X.

    Where passes are cheap it is f's own change, held to what the Hessian predicts for each row.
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


def _total_variation_step(problem: Problem, snapshot: Snapshot, hessian: Hessian) -> Iterate:
    """The model's minimum for an l1 penalty on first differences, by dynamic programming.

    Given the signs of y, the x-step with a beta of infinity on the rows that are zero, and of 0 on
    the others, is that minimum. Signs are piecewise constant, so its derivative is right.
    """
    assert isinstance(hessian, SparseHessian)
    h, strengths = hessian.base, problem.penalty.subgradient_size(snapshot.x[1:])
    level = stop_gradient(dot(h, snapshot.x) / h.sum())  # its digits would be lost to the signs
    v = h * (snapshot.x - level) - snapshot.gradient
    signs = total_variation_signs(*stop_gradient((h, v, strengths)))
    infinity = stop_gradient(h.sum()) * len(h) / epsilon(h)
    beta, u = jnp.where(signs == 0, infinity, 0), signs * strengths
    z, Az = riccati_solver(h, beta)(v, -u)
    u = jnp.clip(u + beta * Az, -strengths, strengths)
    gradient, y = h * z - v, jnp.where(signs * Az > 0, Az, 0)
    return Iterate(Point(z + level, y, u), Az, (gradient, gradient), y, 0 * z, None)


def admm_residual(problem: Problem, last: Iterate, beta: Beta) -> Array:
    """|B dy|^2 + |A z + B y - c|^2 in beta, over the last step. It is zero at a fixed point."""
    target = -problem.shifted(problem.By(last.point.y))
    return jnp.abs(sum(dot(v, beta.times(v)) for v in (target - last.target, target - last.Az)))

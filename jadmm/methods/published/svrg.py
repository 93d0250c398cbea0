"""SVRG-ADMM (Zheng and Kwok, 2016): variance reduction without momentum."""

from typing import Any

from jax import Array

from ... import theory
from ..._base.pytree import static
from ..._base.settings import DENSE_LIMIT
from ..._data import inputs
from ..._problem import Point, Problem
from ...losses import Loss
from .._admm import admm_steps
from .._base import Method, State
from ._exact import reset_dual
from ._paper import (
    STEP_MARGIN,
    AveragingState,
    PaperMethod,
    batch_size_for,
    optional_count,
    over_batches,
)


class SvrgState(AveragingState):
    """`x` is the snapshot, and `mean` the mean of the snapshots."""

    iterate: Array
    rate: Array  # eta / gamma


class Svrg(PaperMethod[SvrgState]):
    name = "svrg"
    carried = ("x", "mean", "iterate")

    step_size: Array | None
    gamma: Array | None
    batch_size: int | None = static()
    inner_steps: int | None = static()
    strongly_convex: bool = static()
    reset_dual: bool = static()
    average: bool = static()
    max_dense_columns: int = static()

    def start(self, problem: Problem, state: State) -> SvrgState:
        s, x = self._scales(problem), state.x
        eta = 1 / (STEP_MARGIN * s.L) if self.step_size is None else self.step_size
        gamma = theory.gamma_min(eta, s.beta, s.a, 1) if self.gamma is None else self.gamma
        return SvrgState(**vars(state), mean=x, beta=s.beta, iterate=x, rate=eta / gamma)

    def advance(self, problem: Problem, state: SvrgState) -> SvrgState:
        loss, A, admm = problem.loss, problem.padded_A, admm_steps(problem, state.beta)
        b = batch_size_for(loss, self.batch_size)
        m = self.inner_steps or 2 * loss.n // b
        snapshot, gradient = state.x, loss.gradient(state.x)

        def step(carry: tuple[Array, ...], batch: Loss) -> tuple[Array, ...]:
            x, Ax, y, lam, total = carry
            y = admm.y_step(Ax, y, lam)
            estimate = batch.gradient_change(x, snapshot) + gradient
            x = x - state.rate * (estimate + admm.gradient(Ax, y, lam))
            Ax = A.matvec(x)
            return x, Ax, y, admm.dual_step(Ax, y, lam), total + x

        x = snapshot if self.strongly_convex else state.iterate
        dual = (
            reset_dual(problem, gradient, self.max_dense_columns) if self.reset_dual else state.dual
        )
        start: tuple[Array, ...] = (x, A.matvec(x), state.y, dual / state.beta, 0 * x)
        x, _, y, lam, total = over_batches(loss, state, b, m, step, start)
        return state.replace(
            x=total / m,
            mean=state.averaged(total / m),
            iterate=x,
            y=y,
            dual=state.beta * lam,
            passes=state.passes + 1 + 2 * m * b / loss.n,
        )

    def output(self, state: SvrgState) -> Point:
        return state.output(self.average)


def svrg(
    *,
    batch_size: int | None = None,
    inner_steps: int | None = None,
    step_size: Any = None,
    beta: Any = None,
    gamma: Any = None,
    strongly_convex: bool = False,
    reset_dual: bool = False,
    average: bool = False,
    max_dense_columns: int = DENSE_LIMIT,
) -> Method[Any]:
    """SVRG-ADMM, which is ASVRG-ADMM with theta = 1. The shared arguments are those of `asvrg`.

    Args:
        strongly_convex: Whether each epoch starts from the snapshot, not from the last iterate.
        reset_dual: As in `asvrg_strongly_convex`: wrong unless A has full row rank.
        average: Whether x is the mean of all snapshots, as in the proof, or the last one.

    >>> import jadmm
    >>> loss = jadmm.losses.squared([[1.0], [1.0]], [2.0, 4.0])
    >>> solution = jadmm.run(jadmm.Problem(loss, jadmm.penalties.l1(1.0)), svrg(), epochs=50)
    >>> round(float(solution.x[0]), 2)
    2.0
    """
    return Svrg(
        inputs.positive(beta, "beta"),
        inputs.positive(step_size, "step_size"),
        inputs.positive(gamma, "gamma"),
        optional_count(batch_size, "batch_size"),
        optional_count(inner_steps, "inner_steps"),
        bool(strongly_convex),
        bool(reset_dual),
        bool(average),
        inputs.count(max_dense_columns, "max_dense_columns"),
    )

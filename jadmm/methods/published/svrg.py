"""SVRG-ADMM (Zheng and Kwok, 2016): variance reduction without momentum."""

from typing import Any

from jax import Array

from ..._base.pytree import static
from ..._base.settings import DENSE_LIMIT
from ..._data import inputs
from ..._problem import Point, Problem
from ...losses import Loss
from .._base import Method, State
from .base import AveragingState, admm_for, optional_count, optional_number
from .dense_steps import reset_dual
from .sampling import batch_size_for, over_batches
from .schedules import ScheduledMethod, Steps, checked_setting


class SvrgState(AveragingState):
    """`x` is the snapshot, and `mean` the mean of the snapshots."""

    iterate: Array
    steps: Steps


class Svrg(ScheduledMethod[SvrgState]):
    name = "svrg"
    carried = ("x", "mean", "iterate")

    gamma: Array | None
    batch_size: int | None = static()
    inner_steps: int | None = static()
    strongly_convex: bool = static()
    reset_dual: bool = static()
    average: bool = static()
    max_dense_columns: int = static()

    def start(self, problem: Problem, state: State) -> SvrgState:
        steps = self._first_steps(problem, self._scales(problem))
        return SvrgState(**vars(state), mean=state.x, iterate=state.x, steps=steps)

    def advance(self, problem: Problem, state: SvrgState) -> SvrgState:
        steps = self._current_steps(problem, state.steps, state.epochs)
        loss, A, admm = problem.loss, problem.padded_A, admm_for(problem, steps.beta)
        rate = steps.eta / (steps.gamma_min(1) if self.gamma is None else self.gamma)
        b = batch_size_for(loss, self.batch_size)
        m = self.inner_steps or 2 * loss.n // b
        snapshot, gradient = state.x, loss.gradient(state.x)

        def step(carry: tuple[Array, ...], batch: Loss) -> tuple[Array, ...]:
            x, Ax, y, lam, total = carry
            y = admm.y_step(Ax, y, lam)
            estimate = batch.gradient_change(x, snapshot) + gradient
            x = x - rate * (estimate + admm.gradient(Ax, y, lam))
            Ax = A.matvec(x)
            return x, Ax, y, admm.dual_step(Ax, y, lam), total + x

        x = snapshot if self.strongly_convex else state.iterate
        dual = (
            reset_dual(problem, gradient, self.max_dense_columns) if self.reset_dual else state.dual
        )
        start: tuple[Array, ...] = (x, A.matvec(x), state.y, dual / steps.beta, 0 * x)
        x, _, y, lam, total = over_batches(loss, state, b, m, step, start)
        return state.replace(
            x=total / m,
            mean=state.averaged(total / m),
            iterate=x,
            y=y,
            dual=steps.beta * lam,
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
        checked_setting(beta, "beta"),
        checked_setting(step_size, "step_size"),
        optional_number(gamma, "gamma"),
        optional_count(batch_size, "batch_size"),
        optional_count(inner_steps, "inner_steps"),
        bool(strongly_convex),
        bool(reset_dual),
        bool(average),
        inputs.count(max_dense_columns, "max_dense_columns"),
    )

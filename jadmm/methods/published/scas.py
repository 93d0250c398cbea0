"""SCAS-ADMM (Zhao, Li and Zhou, 2015): an SVRG loop for x, then one y-step and one dual step."""

from typing import Any

from jax import Array

from ..._base.pytree import static
from ..._data import inputs
from ..._problem import Point, Problem
from ...losses import Loss
from .._base import Method, State
from .base import AveragingState, PaperMethod, admm_for, optional_count, optional_number
from .sampling import batch_size_for, over_batches


class ScasState(AveragingState):
    beta: Array
    step_size: Array


class Scas(PaperMethod[ScasState]):
    name = "scas"
    carried = ("x", "mean")

    step_size: Array | None
    batch_size: int | None = static()
    inner_steps: int | None = static()
    average: bool = static()

    def start(self, problem: Problem, state: State) -> ScasState:
        s = self._scales(problem)
        L = s.batch_smoothness(self.batch_size)
        eta = 1 / (L + s.beta * s.a) if self.step_size is None else self.step_size
        return ScasState(**vars(state), mean=state.x, beta=s.beta, step_size=eta)

    def advance(self, problem: Problem, state: ScasState) -> ScasState:
        loss, admm, lam = problem.loss, admm_for(problem, state.beta), state.dual / state.beta
        b = batch_size_for(loss, self.batch_size)
        m = self.inner_steps or max(loss.n // b, 2)
        gradient = loss.gradient(state.x)

        def step(carry: tuple[Array, Array], batch: Loss) -> tuple[Array, Array]:
            w, total = carry
            estimate = batch.gradient_change(w, state.x) + gradient
            w = w - state.step_size * (
                estimate + admm.gradient(problem.padded_A.matvec(w), state.y, lam)
            )
            return w, total + w

        # The mean takes in the starting point, so m points need m - 1 steps.
        x = over_batches(loss, state, b, m - 1, step, (state.x, state.x))[1] / m
        y, lam = admm.follow(x, state.y, lam)
        passes = state.passes + 1 + 2 * (m - 1) * b / loss.n
        return state.replace(x=x, mean=state.averaged(x), y=y, dual=state.beta * lam, passes=passes)

    def output(self, state: ScasState) -> Point:
        return state.output(self.average)


def scas(
    *,
    batch_size: int | None = None,
    inner_steps: int | None = None,
    step_size: Any = None,
    beta: Any = None,
    average: bool = False,
) -> Method[Any]:
    """SCAS-ADMM, with a constant step and epoch length. `batch_size`, `beta`: as in `asvrg`.

    Args:
        inner_steps: m, the number of points that an epoch averages; at least 2. Default: n / b.
        step_size: Default: 1 / (L_b + beta |A^T A|), for a batch's smoothness L_b.
        average: Whether x is the mean over the epochs, as in the proof, or the last one.

    >>> import jadmm
    >>> loss = jadmm.losses.squared([[1.0], [1.0]], [2.0, 4.0])
    >>> solution = jadmm.run(jadmm.Problem(loss, jadmm.penalties.l1(1.0)), scas(), epochs=50)
    >>> round(float(solution.x[0]), 2)
    2.0
    """
    return Scas(
        optional_number(beta, "beta"),
        optional_number(step_size, "step_size"),
        optional_count(batch_size, "batch_size"),
        None if inner_steps is None else inputs.count(inner_steps, "inner_steps", minimum=2),
        bool(average),
    )

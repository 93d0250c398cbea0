"""ASVRG-ADMM: Algorithms 1 and 2 of Liu, Shang and Cheng (AAAI 2017), line by line."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ... import theory
from ..._base.pytree import static
from ..._base.settings import DENSE_LIMIT
from ..._data import inputs
from ..._problem import Problem
from .._admm import admm_steps
from .._base import Method, State
from ._exact import reset_dual
from ._paper import STEP_MARGIN, PaperMethod, batch_size_for, optional_count, over_batches


class AsvrgState(State):
    """`x` is the snapshot. `y` is the last output of the prox, and `y_mean` the paper's y."""

    z: Array
    y_mean: Array
    theta: Array
    step_size: Array
    beta: Array
    a: Array


class Inner(NamedTuple):
    z: Array
    Az: Array
    y: Array
    lam: Array
    z_sum: Array
    y_sum: Array


class Asvrg(PaperMethod[AsvrgState]):
    """What the two algorithms have in common."""

    step_size: Array | None
    gamma: Array | None
    theta: Array | None
    batch_size: int | None = static()
    inner_steps: int | None = static()

    def start(self, problem: Problem, state: State) -> AsvrgState:
        scales, n = self._scales(problem), problem.loss.n
        eta = 1 / (STEP_MARGIN * scales.L) if self.step_size is None else self.step_size
        theta = self.theta
        if theta is None:
            b = batch_size_for(problem.loss, self.batch_size)
            # The formula covers only the steps that the proof does. Larger ones start at 1.
            covered = scales.L * eta * (1 + theory.delta(b, n)) < 1
            theta = theory.first_theta(jnp.where(covered, eta, 0), scales.L, b, n).astype(eta.dtype)
        return AsvrgState(
            **vars(state),
            z=state.x,
            y_mean=state.y,
            theta=theta,
            step_size=eta,
            beta=scales.beta,
            a=scales.a,
        )

    def _inner_loop(self, problem: Problem, state: AsvrgState, gradient: Array) -> AsvrgState:
        """Lines 4 to 11 of either algorithm; `gradient` is the full one at the snapshot."""
        loss, A, admm = problem.loss, problem.padded_A, admm_steps(problem, state.beta)
        b = batch_size_for(loss, self.batch_size)
        m = self.inner_steps or 2 * loss.n // b
        snapshot, theta, eta = state.x, state.theta, state.step_size
        gamma = (
            theory.gamma_min(eta, state.beta, state.a, theta) if self.gamma is None else self.gamma
        )

        def step(s: Inner, batch: Any) -> Inner:
            x = (1 - theta) * snapshot + theta * s.z
            estimate = batch.gradient_change(x, snapshot) + gradient
            y = admm.y_step(s.Az, s.y, s.lam)
            z = s.z - eta * (estimate + admm.gradient(s.Az, y, s.lam)) / (gamma * theta)
            Az = A.matvec(z)
            return Inner(z, Az, y, admm.dual_step(Az, y, s.lam), s.z_sum + z, s.y_sum + y)

        z, y, lam = state.z, state.y_mean, state.dual / state.beta
        last = over_batches(loss, state, b, m, step, Inner(z, A.matvec(z), y, lam, 0 * z, 0 * y))
        return state.replace(
            x=(1 - theta) * snapshot + theta * last.z_sum / m,
            y_mean=(1 - theta) * y + theta * last.y_sum / m,
            y=last.y,
            z=last.z,
            dual=state.beta * last.lam,
            passes=state.passes + 1 + 2 * m * b / loss.n,
        )


class GeneralConvex(Asvrg):
    """Algorithm 2: z and the dual go on from epoch to epoch, and theta falls."""

    name = "asvrg"
    carried = ("z", "y_mean", "theta")

    def advance(self, problem: Problem, state: AsvrgState) -> AsvrgState:
        state = self._inner_loop(problem, state, problem.loss.gradient(state.x))
        return state.replace(theta=theory.next_theta(state.theta))


class StronglyConvex(Asvrg):
    """Algorithm 1: every epoch starts from the snapshot, and theta is constant."""

    name = "asvrg_strongly_convex"
    carried = ("y_mean",)

    reset_dual: bool = static()
    max_dense_columns: int = static()

    def advance(self, problem: Problem, state: AsvrgState) -> AsvrgState:
        gradient = problem.loss.gradient(state.x)
        state = state.replace(z=state.x)
        if self.reset_dual:  # line 12, moved to where the gradient is at hand
            state = state.replace(dual=reset_dual(problem, gradient, self.max_dense_columns))
        return self._inner_loop(problem, state, gradient)


def asvrg(
    *,
    batch_size: int | None = None,
    inner_steps: int | None = None,
    step_size: Any = None,
    beta: Any = None,
    gamma: Any = None,
    theta: Any = None,
) -> Method[Any]:
    """The paper's Algorithm 2, for any convex f. Its gap falls as 1 / epochs^2.

    Args:
        batch_size: b, drawn without replacement. Default: 20, or the cube root of n if larger.
        inner_steps: m. Default: 2 n / b.
        step_size: eta. Default: 1 / (2.5 L).
        beta: The weight of the augmented term. Default: from the strength and the data's scale.
        gamma: Default: gamma_min at each epoch. The paper's experiments use 1, which can diverge.
        theta: The first momentum weight. Default: `theory.first_theta`, or 1 for a step too large
            for that formula.

    >>> import jadmm
    >>> loss = jadmm.losses.squared([[1.0], [1.0]], [2.0, 4.0])
    >>> solution = jadmm.run(jadmm.Problem(loss, jadmm.penalties.l1(1.0)), asvrg(), epochs=200)
    >>> round(float(solution.x[0]), 2)
    2.0
    """
    return GeneralConvex(*_settings(batch_size, inner_steps, step_size, beta, gamma, theta))


def asvrg_strongly_convex(
    *,
    batch_size: int | None = None,
    inner_steps: int | None = None,
    step_size: Any = None,
    beta: Any = None,
    gamma: Any = None,
    theta: Any = None,
    reset_dual: bool = False,
    max_dense_columns: int = DENSE_LIMIT,
) -> Method[Any]:
    """The paper's Algorithm 1, for strongly convex f. It converges linearly.

    The arguments are those of `asvrg`, with `theta` constant, and:

    Args:
        reset_dual: True follows the paper, and converges to the wrong point unless A has full row
            rank, which [G; I] never has. The default keeps the dual, and is right for every A.
        max_dense_columns: The limit on the d x d pseudo-inverse that `reset_dual` needs.

    >>> import jadmm
    >>> loss = jadmm.losses.squared([[1.0], [1.0]], [2.0, 4.0], l2=1.0)
    >>> problem = jadmm.Problem(loss, jadmm.penalties.l1(1.0))
    >>> round(float(jadmm.run(problem, asvrg_strongly_convex(), epochs=200).x[0]), 2)
    1.0
    """
    settings = _settings(batch_size, inner_steps, step_size, beta, gamma, theta)
    limit = inputs.count(max_dense_columns, "max_dense_columns")
    return StronglyConvex(*settings, bool(reset_dual), limit)


def _settings(
    batch_size: Any, inner_steps: Any, step_size: Any, beta: Any, gamma: Any, theta: Any
) -> tuple[Array | None, Array | None, Array | None, Array | None, int | None, int | None]:
    if theta is not None:
        theta = inputs.require(
            inputs.numbers(theta, "theta"), lambda t: t <= 1, "theta", "at most 1"
        )
    return (
        inputs.positive(beta, "beta"),
        inputs.positive(step_size, "step_size"),
        inputs.positive(gamma, "gamma"),
        inputs.positive(theta, "theta"),
        optional_count(batch_size, "batch_size"),
        optional_count(inner_steps, "inner_steps"),
    )

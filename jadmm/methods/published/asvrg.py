"""ASVRG-ADMM: Algorithms 1 and 2 of Liu, Shang and Cheng (AAAI 2017), line by line."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ... import theory
from ..._base.pytree import static
from ..._base.settings import DENSE_LIMIT
from ..._data import inputs
from ..._problem import Problem, smoothness
from .._base import Method, State
from .base import Scales, Setting, admm_for, optional_count, optional_number
from .dense_steps import reset_dual
from .sampling import batch_size_for, over_batches
from .schedules import ScheduledMethod, Steps, at_epoch, checked_setting


class AsvrgState(State):
    """`x` is the snapshot. `y` is the last output of the prox, and `y_mean` the paper's y."""

    z: Array
    y_mean: Array
    theta: Array
    steps: Steps


class Inner(NamedTuple):
    """What the inner loop carries. `lam` is the paper's lambda, the dual divided by beta."""

    z: Array
    Az: Array
    y: Array
    lam: Array
    z_sum: Array
    y_sum: Array


class Asvrg(ScheduledMethod[AsvrgState]):
    """The start and the inner loop, which the two algorithms have in common."""

    gamma: Array | None
    theta: Setting
    batch_size: int | None = static()
    inner_steps: int | None = static()

    def start(self, problem: Problem, state: State) -> AsvrgState:
        scales = self._scales(problem)
        steps = self._first_steps(problem, scales)
        theta = at_epoch(self.theta, "theta", 0, self._default_theta(scales, steps.eta))
        return AsvrgState(**vars(state), z=state.x, y_mean=state.y, theta=theta, steps=steps)

    def _default_theta(self, scales: Scales, eta: Array) -> Array:
        """theta_0 = 1 - L eta delta(b) / (1 - L eta), or 1 for a step too large for the proof."""
        loss = scales.curvature.loss
        b = batch_size_for(loss, self.batch_size)
        L_eta = smoothness.scaled_smoothness(scales.curvature, eta) if eta.ndim else scales.L * eta
        covered = L_eta * (1 + theory.delta(b, loss.n)) < 1
        return theory.first_theta(jnp.where(covered, L_eta, 0), 1, b, loss.n).astype(eta.dtype)

    def _inner_loop(self, problem: Problem, state: AsvrgState, gradient: Array) -> AsvrgState:
        """Lines 4 to 11 of either algorithm; `gradient` is the full one at the snapshot."""
        steps = self._current_steps(problem, state.steps, state.epochs)
        snapshot, theta, eta, beta = state.x, state.theta, steps.eta, steps.beta
        if callable(self.theta):
            theta = at_epoch(self.theta, "theta", state.epochs, theta)
        gamma = steps.gamma_min(theta) if self.gamma is None else self.gamma
        loss, A, admm = problem.loss, problem.padded_A, admm_for(problem, beta)
        b = batch_size_for(loss, self.batch_size)
        m = self.inner_steps or 2 * loss.n // b

        def step(s: Inner, batch: Any) -> Inner:
            x = (1 - theta) * snapshot + theta * s.z
            estimate = batch.gradient_change(x, snapshot) + gradient
            y = admm.y_step(s.Az, s.y, s.lam)
            z = s.z - eta * (estimate + admm.gradient(s.Az, y, s.lam)) / (gamma * theta)
            Az = A.matvec(z)
            return Inner(z, Az, y, admm.dual_step(Az, y, s.lam), s.z_sum + z, s.y_sum + y)

        z, y, lam = state.z, state.y_mean, state.dual / beta
        last = over_batches(loss, state, b, m, step, Inner(z, A.matvec(z), y, lam, 0 * z, 0 * y))
        return state.replace(
            x=(1 - theta) * snapshot + theta * last.z_sum / m,
            y_mean=(1 - theta) * y + theta * last.y_sum / m,
            y=last.y,
            z=last.z,
            theta=theta,
            dual=beta * last.lam,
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

    `step_size`, `beta` and `theta` may each be a function of the epoch, counted from 0, such as an
    optax schedule. It is given a traced integer, and may close over traced arrays.

    Args:
        batch_size: b, drawn without replacement. Default: 20, or the cube root of n if larger.
        inner_steps: m. Default: 2 n / b.
        step_size: eta: a scalar, or (d,) for a step for each column, with which an intercept keeps
            the default. Default: 1 / (2.5 L).
        beta: The weight of the augmented term: a scalar, or (p,) for one for each row of A. Rows
            that the prox couples, as in a group, share their mean. Default: from the strength and
            the data's scale.
        gamma: Default: gamma_min at each epoch. The paper's experiments use 1, which can diverge.
        theta: The first momentum weight, or a schedule that gives every epoch's. Default:
            `theory.first_theta` at the first step, or 1 for a step too large for that formula.

    >>> import jadmm
    >>> loss = jadmm.losses.squared([[1.0], [1.0]], [2.0, 4.0])
    >>> solution = jadmm.run(jadmm.Problem(loss, jadmm.penalties.l1(1.0)), asvrg(), epochs=200)
    >>> round(float(solution.x[0]), 2)
    2.0
    >>> steps = jnp.array([0.4, 0.2, 0.1])  # the last one also serves any later epochs
    >>> method = asvrg(step_size=lambda epoch: steps[epoch])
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

    The arguments are those of `asvrg`, with `theta` constant unless it is a schedule, and:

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
) -> tuple[Setting, Setting, Array | None, Setting, int | None, int | None]:
    return (
        checked_setting(beta, "beta"),
        checked_setting(step_size, "step_size"),
        optional_number(gamma, "gamma"),
        checked_setting(theta, "theta"),
        optional_count(batch_size, "batch_size"),
        optional_count(inner_steps, "inner_steps"),
    )

"""STOC-ADMM (Ouyang, He, Tran and Gray, 2013): a stochastic gradient and an exact x-step.

OPG-ADMM differs only in its x-step and its step sizes, so it takes its epoch from here.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax import Array

from ..._base.pytree import Function, static
from ..._base.settings import DENSE_LIMIT
from ..._data import inputs
from ..._problem import Point, Problem
from ...losses import Loss
from .._admm import Admm
from .._base import Method, State
from .base import AveragingState, PaperMethod, Setting, admm_for, optional_count, optional_number
from .dense_steps import Eigenbasis, eigenbasis
from .sampling import batch_size_for, over_batches

if TYPE_CHECKING:
    import optax


XStep = Callable[[Array, Array, Array, Array, Array], Array]


class DecayingState(AveragingState):
    beta: Array
    first_step: Array
    a: Array  # |A^T A|
    basis: Eigenbasis | None  # for the exact x-step


class Decaying(PaperMethod[DecayingState]):
    """ADMM with plain stochastic gradients, whose noise a decaying step must average out."""

    carried = ("x", "mean")

    mu: Array | None
    batch_size: int | None = static()
    average: bool = static()

    @abstractmethod
    def _schedule(self, state: DecayingState) -> "optax.Schedule":
        """The method's own step as a function of the number of steps taken."""

    @abstractmethod
    def _x_step(self, admm: Admm, state: DecayingState) -> XStep:
        """The function (x, y, lam, gradient, step) -> the next x."""

    def start(self, problem: Problem, state: State) -> DecayingState:
        s, chosen = self._scales(problem), self.step_size
        # The step decays, so it can start above the stable limit of 2 / L_b.
        default = 4 / s.batch_smoothness(self.batch_size)
        first = default if chosen is None or isinstance(chosen, Function) else chosen
        own = {"mean": state.x, "beta": s.beta, "first_step": first, "a": s.a}
        return DecayingState(**vars(state), **own, basis=None)

    def advance(self, problem: Problem, state: DecayingState) -> DecayingState:
        loss, admm = problem.loss, admm_for(problem, state.beta)
        b = batch_size_for(loss, self.batch_size)
        m, x_step = loss.n // b, self._x_step(admm, state)
        schedule = self.step_size if isinstance(self.step_size, Function) else self._schedule(state)

        def step(carry: tuple[Array, ...], batch: Loss) -> tuple[Array, ...]:
            x, y, lam, total, count = carry
            x = x_step(x, y, lam, batch.gradient(x), jnp.asarray(schedule(count), loss.dtype))
            return x, *admm.follow(x, y, lam), total + x, count + 1

        lam = state.dual / state.beta
        start: tuple[Array, ...] = (state.x, state.y, lam, 0 * state.x, state.epochs * m)
        x, y, lam, total, _ = over_batches(loss, state, b, m, step, start)
        return state.replace(
            x=x,
            mean=state.averaged(total / m),
            y=y,
            dual=state.beta * lam,
            passes=state.passes + m * b / loss.n,
        )

    def output(self, state: DecayingState) -> Point:
        return state.output(self.average)


def inverse_root(first: Array) -> "optax.Schedule":
    """first / sqrt(k) at step k = 1, 2, ..."""
    return lambda count: first / jnp.sqrt(jnp.asarray(count + 1, first.dtype))


def inverse_linear(slope: Array, shift: Any) -> "optax.Schedule":
    """1 / (slope k + shift) at step k = 1, 2, ..."""
    return lambda count: 1 / (slope * jnp.asarray(count + 1, slope.dtype) + shift)


def step_settings(step_size: Any, mu: Any) -> tuple[Setting, Array | None]:
    """The checked `step_size` and `mu`. A schedule is a function of the number of steps taken."""
    if step_size is not None and mu is not None:
        raise ValueError("step_size and mu each set the steps; found both, so pass only one")
    if callable(step_size):
        return Function.of(step_size).hoisted(0), None
    return optional_number(step_size, "step_size"), optional_number(mu, "mu")


class Stoc(Decaying):
    name = "stoc"

    max_dense_columns: int = static()

    def _schedule(self, state: DecayingState) -> "optax.Schedule":
        return inverse_root(state.first_step) if self.mu is None else inverse_linear(self.mu, 0)

    def start(self, problem: Problem, state: State) -> DecayingState:
        basis = eigenbasis(problem, self.max_dense_columns, "stoc", "use opg")
        return super().start(problem, state).replace(basis=basis)

    def _x_step(self, admm: Admm, state: DecayingState) -> XStep:
        basis = state.basis
        assert basis is not None

        def x_step(x: Array, y: Array, lam: Array, gradient: Array, eta: Array) -> Array:
            # The equation is multiplied by eta, since a schedule may begin or end at a step of 0.
            target = x - eta * (gradient + admm.gradient(0 * lam, y, lam))
            return basis.solve(admm._replace(beta=eta * admm.beta), jnp.ones_like(eta), target)

        return x_step


def stoc(
    *,
    batch_size: int | None = None,
    step_size: Any = None,
    mu: Any = None,
    beta: Any = None,
    average: bool = True,
    max_dense_columns: int = DENSE_LIMIT,
) -> Method[Any]:
    """STOC-ADMM. An epoch is n / b steps. `batch_size`, `beta`: as in `asvrg`.

    Args:
        step_size: eta_0, for the steps eta_0 / sqrt(k); or an optax schedule, which gives the
            step from the number of steps taken. Default: eta_0 = 4 / L_b, as in `sag`.
        mu: f's strong convexity, to take the steps 1 / (mu k) instead.
        average: Whether x is the mean of all iterates, as in the proof, or the last one.
        max_dense_columns: The limit on the d x d matrix of the x-step.

    >>> import jadmm
    >>> loss = jadmm.losses.squared([[1.0], [1.0]], [2.0, 4.0])
    >>> solution = jadmm.run(jadmm.Problem(loss, jadmm.penalties.l1(1.0)), stoc(), epochs=200)
    >>> round(float(solution.x[0]), 1)
    2.0
    """
    return Stoc(
        optional_number(beta, "beta"),
        *step_settings(step_size, mu),
        optional_count(batch_size, "batch_size"),
        bool(average),
        inputs.count(max_dense_columns, "max_dense_columns"),
    )

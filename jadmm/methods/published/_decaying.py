"""The epoch of the two methods that use plain stochastic gradients and a decaying step."""

from abc import abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax import Array

from ..._base.pytree import Function, static
from ..._data import inputs
from ..._problem import Point, Problem
from ...losses import Loss
from .._admm import Admm, admm_steps
from .._base import State
from ._exact import Eigenbasis
from ._paper import AveragingState, PaperMethod, batch_size_for, over_batches

if TYPE_CHECKING:
    import optax


XStep = Callable[[Array, Array, Array, Array, Array], Array]


class DecayingState(AveragingState):
    first_step: Array
    a: Array
    basis: Eigenbasis | None


class Decaying(PaperMethod[DecayingState]):
    carried = ("x", "mean")

    step_size: Array | Function | None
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
        loss, admm = problem.loss, admm_steps(problem, state.beta)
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


def step_settings(step_size: Any, mu: Any) -> tuple[Array | Function | None, Array | None]:
    if step_size is not None and mu is not None:
        raise ValueError("step_size and mu each set the steps; found both, so pass only one")
    if callable(step_size):
        return Function.of(step_size).hoisted(0), None
    return inputs.positive(step_size, "step_size"), inputs.positive(mu, "mu")

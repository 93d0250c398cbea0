"""STOC-ADMM (Ouyang, He, Tran and Gray, 2013): a stochastic gradient and an exact x-step."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax import Array

from ..._base.pytree import static
from ..._base.settings import DENSE_LIMIT
from ..._data import inputs
from ..._problem import Problem
from .._admm import Admm
from .._base import Method, State
from ._decaying import Decaying, DecayingState, XStep, inverse_linear, inverse_root, step_settings
from ._exact import eigenbasis
from ._paper import optional_count

if TYPE_CHECKING:
    import optax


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
        inputs.positive(beta, "beta"),
        *step_settings(step_size, mu),
        optional_count(batch_size, "batch_size"),
        bool(average),
        inputs.count(max_dense_columns, "max_dense_columns"),
    )

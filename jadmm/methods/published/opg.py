"""OPG-ADMM (Suzuki, 2013): a stochastic gradient and a linearised x-step."""

from typing import TYPE_CHECKING, Any

from jax import Array

from ... import theory
from .._admm import Admm
from .._base import Method
from .base import optional_count, optional_number
from .stoc import Decaying, DecayingState, XStep, inverse_linear, inverse_root, step_settings

if TYPE_CHECKING:
    import optax


class Opg(Decaying):
    name = "opg"

    def _schedule(self, state: DecayingState) -> "optax.Schedule":
        if self.mu is not None:  # the shift keeps the linearisation valid from the first step
            return inverse_linear(self.mu, state.beta * state.a)
        gamma = theory.gamma_min(state.first_step, state.beta, state.a, 1)
        return inverse_root(state.first_step / gamma)

    def _x_step(self, admm: Admm, state: DecayingState) -> XStep:
        def x_step(x: Array, y: Array, lam: Array, gradient: Array, step: Array) -> Array:
            return x - step * (gradient + admm.gradient(admm.problem.padded_A.matvec(x), y, lam))

        return x_step


def opg(
    *,
    batch_size: int | None = None,
    step_size: Any = None,
    mu: Any = None,
    beta: Any = None,
    average: bool = True,
) -> Method[Any]:
    """OPG-ADMM. An epoch is n / b steps. `batch_size`, `beta`: as in `asvrg`.

    Args:
        step_size: eta_0, for the steps eta_0 / (gamma sqrt(k)) with gamma = 1 + eta_0 beta
            |A^T A|; or an optax schedule, which gives the whole step from the number of steps
            taken. Default: eta_0 = 4 / L_b, as in `sag`.
        mu: f's strong convexity, to take the steps 1 / (mu k + beta |A^T A|) instead.
        average: Whether x is the mean of all iterates, as in the proof, or the last one.

    >>> import jadmm, optax
    >>> loss = jadmm.losses.squared([[1.0], [1.0]], [2.0, 4.0])
    >>> method = opg(step_size=optax.linear_schedule(0.5, 0.1, 50), average=False)
    >>> solution = jadmm.run(jadmm.Problem(loss, jadmm.penalties.l1(1.0)), method, epochs=100)
    >>> round(float(solution.x[0]), 2)
    2.0
    """
    return Opg(
        optional_number(beta, "beta"),
        *step_settings(step_size, mu),
        optional_count(batch_size, "batch_size"),
        bool(average),
    )

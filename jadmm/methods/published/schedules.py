"""The step and beta of ASVRG-ADMM and SVRG-ADMM: numbers, arrays, or functions of the epoch.

A step for each column and a beta for each row give the paper's algorithm on a problem whose columns
and constraints are rescaled. So the optimum is the same, and the paper's formulas hold with L and
|A^T A| measured in those scales. States keep the unscaled dual, which a new beta does not disturb.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ... import theory
from ..._base.pytree import Function
from ..._data import inputs
from ..._problem import Problem, smoothness
from .._base import S
from .base import PaperMethod, Scales, Setting, block_means, sharpness_for

# The default step is 1 / (this times L); the paper asks for more than 2.
STEP_MARGIN = 2.5


class Steps(NamedTuple):
    """One epoch's settings, and the constants from which a schedule's next ones are found."""

    eta: Array  # a scalar, or one for each entry of x
    beta: Array  # a scalar, or one for each row of A
    coupling: Array  # eta beta |A^T A|; with arrays, the squared norm of beta^1/2 A eta^1/2
    default_eta: Array
    a: Array  # |A^T A|

    def gamma_min(self, theta: Any) -> Array:
        """1 + eta beta |A^T A| / theta."""
        return theory.gamma_min(1, 1, self.coupling, theta)


class ScheduledMethod(PaperMethod[S]):
    """A method whose step and beta may differ by column, by row and by epoch."""

    def _first_steps(self, problem: Problem, scales: Scales) -> Steps:
        eta, beta, a = 1 / (STEP_MARGIN * scales.L), scales.beta, scales.a
        return self._steps_at(problem, Steps(eta, beta, a, eta, a), 0)

    def _current_steps(self, problem: Problem, last: Steps, epoch: Array) -> Steps:
        scheduled = isinstance(self.step_size, Function) or isinstance(self.beta, Function)
        return self._steps_at(problem, last, epoch) if scheduled else last

    def _steps_at(self, problem: Problem, last: Steps, epoch: Array | int) -> Steps:
        loss = problem.loss
        eta = at_epoch(self.step_size, "step_size", epoch, last.default_eta)
        beta = at_epoch(self.beta, "beta", epoch, last.beta)
        _check_length(eta, "step_size", loss.dim, "entry of x, without the intercept")
        _check_length(beta, "beta", problem.A.shape[0], "row of A")
        if eta.ndim:
            eta = jnp.concatenate([eta, jnp.full(loss.size - loss.dim, last.default_eta)])
        if problem.B_diagonal is not None:  # the prox of a group takes one step for all its rows
            beta = block_means(problem.penalty, beta)
        if eta.ndim or beta.ndim:
            A, sharpness = problem.padded_A, sharpness_for(self.beta)
            coupling = smoothness.squared_norm(A, eta, sharpness, rows=beta, columns=eta)
        else:
            coupling = eta * beta * last.a
        return last._replace(eta=eta, beta=beta, coupling=coupling)


def checked_setting(value: Any, name: str) -> Setting:
    """A user's `step_size`, `beta` or `theta`. Of a schedule, the first value is checked here."""
    if value is None or not callable(value):
        return None if value is None else _checked(value, name, scheduled=False)
    try:
        schedule = Function.of(value).hoisted(0)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"the schedule of {name} is called with a traced epoch, so it must index a JAX array, "
            "not a list or a NumPy array, and branch with jnp.where"
        ) from error
    _checked(schedule(0), name, scheduled=True)
    return schedule


def at_epoch(setting: Setting, name: str, epoch: Array | int, default: Array) -> Array:
    """The setting's value in this epoch, or NaN where a schedule has left the allowed range."""
    if isinstance(setting, Function):
        return _checked(setting(jnp.asarray(epoch)), name, scheduled=True).astype(default.dtype)
    return default if setting is None else setting


def _checked(value: Any, name: str, scheduled: bool) -> Array:
    label = f"the value of {name}'s schedule" if scheduled else name
    may_be_zero = scheduled and name == "step_size"  # as at the start of a warm-up
    array = inputs.non_negative(value, label, max_ndim=int(name != "theta"), strict=not may_be_zero)
    return inputs.require(array, lambda t: t <= 1, label, "at most 1") if name == "theta" else array


def _check_length(value: Array, name: str, length: int, per: str) -> None:
    if value.shape not in ((), (length,)):
        raise ValueError(
            f"{name} must be a scalar or have shape ({length},), one value per {per}; found shape "
            f"{value.shape}. For a value per epoch, pass a function: lambda epoch: values[epoch]"
        )

"""Tries the other method where proximal Newton has stalled on a loss with a kink.

Its envelopes end on a vertex of the linear programme, where an edge can be lost in the factor's
rounding. The barrier of the other method comes from inside, and seldom fails on the same problem.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._problem import Problem
from .._solution import SavedState, Solution, Status
from .._verify.certificate import default_tol
from ..losses._kinked import is_kinked
from ..methods import Method
from ..methods.default.auto import Auto
from .compiling import is_outermost

# The barrier needs 15 to 40 epochs where it succeeds.
EPOCHS = 100


def other_method(problem: Problem, method: Method[Any]) -> Method[Any] | None:
    """The one to try, if the user has left the choice open. A stall in float32 has its own cure."""
    loss = problem.loss
    able = is_kinked(loss) and loss.dtype == np.float64 and not loss.storage.is_sharded
    return method.alternative(problem) if able and isinstance(method, Auto) else None


def retried(solution: Solution, solve_lane: Callable[[int], Solution]) -> Solution:
    """The solution, with each stalled lane replaced if `solve_lane(number)` converges.

    The lanes are numbered in a row. A lane's epochs and history are then those of the new solve.
    """
    if not is_outermost(solution):
        return solution
    status, gap = jax.device_get((solution.status, solution.gap))
    stalled = np.flatnonzero((status == Status.STALLED) & (gap > default_tol(gap.dtype)))
    if not len(stalled):
        return solution
    result = jax.tree.map(np.array, jax.device_get(solution))
    for number in stalled:
        found, lane = (
            jax.device_get(solve_lane(int(number))),
            np.unravel_index(number, status.shape),
        )
        if found.status == Status.CONVERGED:
            _write(result, lane, found)
    return jax.device_put(result)


def _write(result: Solution, lane: tuple[Any, ...], found: Solution) -> None:
    """Puts a single solution, whose history may be shorter, in a lane of NumPy arrays."""
    state = {name: found.state.get(name, values[lane]) for name, values in result.state.items()}
    missing = result.history.gap.shape[-1] - len(found.history.gap)
    history = jax.tree.map(lambda v: np.pad(v, (0, missing), constant_values=np.nan), found.history)
    found = found.replace(
        state=SavedState(state), history=history, passes=found.passes + result.passes[lane]
    )
    for values, own in zip(jax.tree.leaves(result), jax.tree.leaves(found), strict=True):
        values[lane] = own

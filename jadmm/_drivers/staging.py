"""The rare steps of a solve, called from Python so that they are compiled only if needed."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._solution import Solution, Status
from .compiling import is_outermost
from .forms import Stages

# A gap above this, and this many times the method's own estimate, is worth another dual point.
LOOSE_GAP, LOOSE_FACTOR = 1e-2, 100


def staged(
    call: Callable[[Stages, Solution | None], Solution], stages: Stages, epochs: int, given: Any
) -> Solution:
    """`call(stages, earlier)`. Where what is `given` is traced, one program has them all."""
    if len(stages) == 1 or not is_outermost(given):
        return call(stages, None)
    solution = call(stages[:1], None)
    status, taken = jax.device_get((solution.status, solution.epochs))
    return (
        solution
        if ((status == Status.CONVERGED) | (taken >= epochs)).all()
        else call(stages[1:], solution)
    )


def tightened(solution: Solution, optimum: Callable[[], Solution], tol: Any) -> Solution:
    """The solution with its gap measured from the `optimum`'s bound, if its own is far too loose.

    A method's x can be nearly optimal while its multiplier is not, and no small repair mends that.
    """
    if not is_outermost(solution):
        return solution
    gap, objective, epochs, history = jax.device_get(
        (solution.gap, solution.objective, solution.epochs, solution.history.gap)
    )
    last = min(int(epochs), len(history)) - 1
    if last < 1 or not gap > max(LOOSE_GAP, LOOSE_FACTOR * history[last - 1]):
        return solution
    least, least_gap = jax.device_get(((found := optimum()).objective, found.gap))
    if not 0 < least <= objective < np.inf or not least_gap < gap:
        return solution
    # The status stands, so the gap stays above tol.
    gap = np.clip(objective * (1 + least_gap) / least - 1, 2 * jax.device_get(tol), gap).astype(
        gap.dtype
    )
    gaps = jax.device_put(np.where(np.arange(len(history)) == last, gap, history))
    return solution.replace(gap=jax.device_put(gap), history=solution.history._replace(gap=gaps))

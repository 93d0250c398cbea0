"""The fit without a penalty on a pattern, as in the relaxed lasso (Meinshausen, 2007)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._drivers.drive import warn_unless_converged
from .._drivers.solve import solve
from .._problem import Problem
from .._solution import Solution
from ..penalties import Penalty, box
from ..penalties._bounds import Box
from ..penalties._nuclear import Nuclear
from ..penalties._other import Blocks
from ._fits import checked_lanes, over_lanes
from ._pattern import Fit


def refit(problem: Problem, solution: Solution) -> Solution:
    """The solution that minimises the loss alone on the pattern, for each lane.

    Entries and groups of y that are zero or at a bound stay there. The others lose their penalty,
    and keep any bounds. The loss keeps its l2, and is the result's `objective`.

    >>> import jadmm
    >>> problem = Problem(jadmm.losses.squared(np.eye(2), [3.0, 0.5]), jadmm.penalties.l1(0.5))
    >>> np.round(refit(problem, jadmm.solve(problem)).x, 2).tolist()
    [3.0, 0.0]
    """
    checked_lanes(problem, solution, "refit")
    # Built here, since the structure of A can be read only while it is concrete.
    boxed = Problem(problem.loss, box(-np.inf, np.inf), problem.A, problem.B, problem.c)
    found = jax.device_put(over_lanes(_refit, problem, solution, boxed.analysis))
    warn_unless_converged(found)
    return found


def _refit(fit: Fit, analysis: Any) -> Solution:
    problem, y = fit.problem, fit.y
    limits = Box(*jnp.where(fit.held[None, :], y[None, :], _bounds(problem.penalty, y)))
    start = lax.stop_gradient({"x": fit.x, "y": y, "dual": jnp.zeros_like(fit.dual)})
    return solve(problem.replace(penalty=limits, analysis=analysis), init=start)


def _bounds(penalty: Penalty, y: Array) -> Array:
    """The lower and the upper bound of each entry, shape (2, q)."""
    if isinstance(penalty, Blocks):
        return jnp.hstack([*map(_bounds, penalty.parts, penalty.slices(y))])
    if isinstance(penalty, Nuclear):
        raise TypeError("refit needs a pattern of entries or groups, and nuclear has only a rank")
    ends = (penalty.lower, penalty.upper) if isinstance(penalty, Box) else (-np.inf, np.inf)
    return jnp.stack([jnp.full_like(y, end) for end in ends])

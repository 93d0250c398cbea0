"""A solution, or a sweep of them, checked against its problem."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.pytree import is_traced
from .._problem import Problem
from .._solution import ConvergenceWarning, Solution
from ._pattern import Fit
from ._strengths import penalty_of_fit


def checked_lanes(problem: Any, solution: Any, who: str) -> tuple[int, ...]:
    """The solution's leading axes. It warns of lanes whose pattern was not verified."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a jadmm.Problem; found {type(problem).__name__}")
    if not isinstance(solution, Solution):
        raise TypeError(
            f"solution must be the result of solve or sweep; found {type(solution).__name__}"
        )
    found = tuple(np.shape(field)[-1] for field in (solution.x, solution.y, solution.dual))
    if found != (needed := (problem.loss.dim, problem.y_size, problem.A.shape[0])):
        raise ValueError(
            f"the solution is of another problem: its x, y and dual have the lengths {found}, "
            f"and this problem's have {needed}"
        )
    if not is_traced(solution.polished) and not (polished := np.asarray(solution.polished)).all():
        count = f"{(~polished).sum()} of the {polished.size} solutions are"
        warnings.warn(
            f"{count if polished.ndim else 'the solution is'} not polished, so {who} may read a "
            "wrong pattern of zeros. Solve with polish=True and, if need be, a lower tol",
            ConvergenceWarning,
            stacklevel=3,
        )
    return np.shape(solution.x)[:-1]


def point_of(solution: Solution) -> tuple[Array, ...]:
    """What is read of a solution. The rest differs by method, and would compile again."""
    return solution.x, solution.intercept, solution.y, solution.dual


def over_lanes(function: Callable[[Fit], Any], problem: Problem, point: Any, most: int = 1) -> Any:
    """The function at each lane of `point_of` a solution, for `most` lanes at a time."""
    loss, shape = problem.loss, point[0].shape[:-1]
    count = math.prod(shape)

    def lane(number: Array) -> Any:
        x, intercept, y, dual = (
            field.reshape(count, *field.shape[len(shape) :])[number].astype(loss.dtype)
            for field in point
        )
        own = problem.replace(penalty=penalty_of_fit(problem.penalty, y, problem.subgradient(dual)))
        return function(Fit(own, loss.from_user(loss.join(x, intercept)), y, dual))

    blocks = -(-count // most)
    size = -(-count // blocks)
    numbers = jnp.minimum(jnp.arange(blocks * size), count - 1)  # so that no block is left over
    found = lax.map(lane, numbers, batch_size=size if size > 1 else None)
    return jax.tree.map(lambda field: field[:count].reshape(shape + field.shape[1:]), found)

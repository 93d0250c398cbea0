"""The lanes' common head start, as a solution that a search goes on from."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._problem import Point, Problem
from .._solution import Solution, Status
from ..methods._base import Method, begin
from .log import Answer, first_log, solution_of
from .search import Search, Settings
from .sharing import can_share, head_start

# The head start counts as one epoch, but may take as many steps as this many.
LEAST_EPOCHS = 16


def wants_head_start(problem: Problem, method: Method[Any], settings: Settings) -> bool:
    able = settings.batched and method.takes_head_start and settings.max_epochs >= LEAST_EPOCHS
    return able and can_share(problem)


def after_head_start(
    problem: Problem, search: Search, key: Array, saved: Mapping[str, Array]
) -> Callable[[], Solution]:
    """What makes the solution. Its history is large, so it is made only where it is used."""
    method, tol, settings = search.method, search.tol, search.settings
    state = method.save(begin(method, search.prepared, key, saved))
    start = Point(*(state[name] for name in Point._fields))
    head = head_start(problem, start, tol, proves=not settings.polish)  # else the search does
    status = jnp.where(head.gap <= tol, np.int32(Status.CONVERGED), np.int32(Status.MAX_EPOCHS))

    def solution() -> Solution:
        log = first_log(settings.max_epochs, tol.dtype)
        log = log._replace(epochs=(head.passes > 0).astype(np.int32))
        answer = Answer(head.point, head.objective, head.gap, jnp.asarray(False))
        return solution_of(problem, answer, status, log, head.passes, state | head.point._asdict())

    return solution

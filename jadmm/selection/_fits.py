"""A solution, or a sweep of them, checked against its problem and taken lane by lane."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from .._base.pytree import is_traced
from .._drivers.compiling import driver, is_outermost
from .._problem import Problem
from .._solution import ConvergenceWarning, Solution
from ..losses._kinked import Smoothing, is_kinked
from ._pattern import Fit, penalty_of_fit


def checked_lanes(problem: Any, solution: Any, who: str, gives_nan: bool = False) -> Any:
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
        outcome = "gives NaN" if gives_nan else "may read a wrong pattern of zeros"
        warnings.warn(
            f"{count if polished.ndim else 'the solution is'} not polished, so {who} {outcome}. "
            "Solve with polish=True and, if need be, a lower tol"
            + ", or pass require_polished=False to trust the pattern as it is"
            * gives_nan,
            ConvergenceWarning,
            stacklevel=3,
        )
    return np.shape(solution.x)[:-1]


class _Lane(NamedTuple):
    """What is read of a solution. The rest differs by method, and would compile again."""

    x: Array
    intercept: Array
    y: Array
    dual: Array
    polished: Array
    smoothing: Smoothing | None


def over_lanes(
    function: Callable[..., Any], problem: Problem, solution: Solution, shared: Any, most: int = 1
) -> Any:
    """`function(fit, shared)` at each lane, for `most` lanes at a time, with the lanes' axes.

    Outside a transformation Python loops over blocks of one size, so that one program serves any
    number of lanes, and the result is on the host.
    """
    shape = np.shape(solution.x)[:-1]
    count, lanes = math.prod(shape), _lanes_of(problem, solution)
    size, on_host = most if count > 1 else 1, is_outermost((problem, lanes, shared))
    blocks = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)

    def in_blocks(field: Any) -> Any:
        field = field if is_traced(field) else np.asarray(field)
        return field.reshape(count, *field.shape[len(shape) :])[blocks]

    def of_block(block: _Lane) -> Any:
        return _of_block(problem, block, shared, function=function)

    lanes = jax.tree.map(in_blocks, lanes)
    if on_host:
        each = [of_block(jax.tree.map(lambda v, k=k: v[k], lanes)) for k in range(len(blocks))]
        found = jax.tree.map(lambda *fields: np.stack(fields), *each)
    else:
        found = lax.map(of_block, lanes)
    return jax.tree.map(
        lambda v: v.reshape(blocks.size, *v.shape[2:])[:count].reshape(shape + v.shape[2:]), found
    )


def _lanes_of(problem: Problem, solution: Solution) -> _Lane:
    shape, state, smoothing = np.shape(solution.x)[:-1], dict(solution.state or ()), None
    shares = state.get("auto.shares")
    if is_kinked(problem.loss) and shares is not None and shares.shape[-1] == problem.loss.n:
        smoothing = Smoothing(state["auto.width"], shares)
    polished = solution.polished | np.zeros(shape, bool)
    return _Lane(solution.x, solution.intercept, solution.y, solution.dual, polished, smoothing)


@driver("function")
def _of_block(problem: Problem, block: _Lane, shared: Any, function: Callable[..., Any]) -> Any:
    problem = problem.centred()
    loss = problem.loss

    def of_lane(lane: _Lane) -> Any:
        floats = lane.y, lane.dual, lane.smoothing
        y, dual, smoothing = jax.tree.map(lambda v: v.astype(loss.dtype), floats)
        own = problem.replace(penalty=penalty_of_fit(problem.penalty, y, problem.subgradient(dual)))
        x = loss.from_user(loss.join(lane.x, lane.intercept))
        return function(Fit(own, x, y, dual, lane.polished, smoothing), shared)

    if len(block.x) > 1:
        return jax.vmap(of_lane)(block)
    return jax.tree.map(lambda v: v[None], of_lane(jax.tree.map(lambda v: v[0], block)))

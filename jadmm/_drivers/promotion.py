"""Finishes in float64 a solve that has stalled in float32, and rounds its answer."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from .._certificate import has_dual
from .._problem import Problem
from .._settings import COPY_ENTRIES, ROUNDING_UNITS
from .._solution import Solution, Status
from ..methods import Method
from ..methods.auto import Auto
from .compiling import is_outermost

# The share of tol that float64 aims at. The rest is left for the rounding of its answer.
TOL_SHARE = 1 / 16


def can_promote(problem: Problem, method: Method[Any]) -> bool:
    """Whether a copy in float64 is small, and the objective alone judges a rounded point."""
    storage = problem.loss.storage
    if problem.loss.dtype != np.float32 or jax.default_backend() == "tpu":
        return False
    listed = problem.A.has_entries and not (storage.is_matrix_free or storage.is_sharded)
    small = problem.loss.n * storage.row_cost <= COPY_ENTRIES
    return (
        isinstance(method, Auto) and problem.is_composite and has_dual(problem) and listed and small
    )


def promoted(
    solution: Solution,
    tol: Array,
    given: Any,
    go_on: Callable[[Any, Array, Solution], Solution],
    objectives: Callable[[Any, Array, Array], Array],
) -> Solution:
    """The solution, with each stalled lane replaced if float64 finds it a lower point or a proof.

    `go_on(given, tol, solution)` continues the solve, and `objectives(given, x, intercept)`
    evaluates its lanes. Both get their numbers in float64.
    """
    if not is_outermost(solution):
        return solution
    (status, aim), eps = jax.device_get((solution.status, tol)), np.finfo(np.float32).eps
    if not (stalled := status == Status.STALLED).any() or aim < ROUNDING_UNITS * eps:
        return solution
    with jax.enable_x64(True):
        given, old = _in(np.float64, (given, solution))
        exact = jax.device_get(go_on(given, _in(np.float64, TOL_SHARE * aim), old))
        new = _in(np.float32, exact)
        before, after = (
            np.asarray(objectives(given, *_in(np.float64, (each.x, each.intercept))))
            for each in (old, new)
        )
    with np.errstate(all="ignore"):
        # The bound on the optimum holds for the rounded point too. Zero has no relative gap.
        gap = np.where(exact.objective > 0, after / exact.objective * (1 + exact.gap) - 1, np.inf)
    gap = np.maximum(np.where(after == exact.objective, exact.gap, gap), eps)
    gap = np.where(after < before, np.fmin(gap, jax.device_get(solution.gap)), gap)
    proven = gap <= aim
    new = _with_result(new, after, gap).replace(
        status=np.where(proven, Status.CONVERGED, status).astype(status.dtype),
        polished=exact.polished & proven,
    )
    better = np.asarray(stalled & (proven | (after < before)))

    def chosen(a: Any, b: Array) -> Array:
        lanes = better.reshape(better.shape + (1,) * (b.ndim - better.ndim))
        return jax.device_put(np.where(lanes, jax.device_get(a), jax.device_get(b)).astype(b.dtype))

    return jax.tree.map(chosen, new, solution)


@jax.jit
def objective_of(problem: Problem, x: Array, intercept: Array) -> Array:
    return problem.loss.value(x, intercept) + problem.penalty.value(problem.A.matvec(x))


def _in(dtype: Any, tree: Any) -> Any:
    """The tree with its floating-point arrays in `dtype`. On the host, nothing compiles."""

    def converted(leaf: Any) -> Any:
        values = np.asarray(jax.device_get(leaf))
        with np.errstate(over="ignore"):
            return jax.device_put(values.astype(dtype)) if values.dtype.kind == "f" else leaf

    return jax.tree.map(converted, tree)


def _with_result(solution: Solution, objective: Any, gap: Any) -> Solution:
    """The solution with these values, which also end its history."""
    epochs, history = jax.device_get((solution.epochs, solution.history))
    length = history.gap.shape[-1]
    last = np.arange(length) == np.minimum(epochs, length)[..., None] - 1
    history = history._replace(
        objective=np.where(last, objective[..., None], history.objective),
        gap=np.where(last, np.asarray(gap)[..., None], history.gap),
    )
    return solution.replace(objective=objective, gap=gap, history=history)

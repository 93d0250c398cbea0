"""Finishes in float64 a solve that has stalled in float32, and rounds its answer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._base.program import Bound
from .._base.pytree import cast_floats, full_precision
from .._base.settings import COPY_ENTRIES, ROUNDING_UNITS
from .._problem import Point, Problem
from .._solution import Solution, Status
from .._verify.certificate import Test, test_for
from ..methods import Method
from ..methods.default.auto import Auto
from .compiling import is_outermost
from .forms import report_of

# The share of tol that float64 aims at. The rest is left for the rounding of its answer.
TOL_SHARE = 1 / 16


class Quality(NamedTuple):
    objective: Any
    infeasibility: Any
    zero_level: Any  # that of float32


def can_promote(problem: Problem, method: Method[Any], solution: Solution, tol: Array) -> bool:
    """Whether some lane has stalled, and the problem has a small copy in float64."""
    loss = problem.loss
    if loss.dtype != np.float32 or jax.default_backend() == "tpu" or not is_outermost(solution):
        return False
    small = loss.n * loss.storage.row_cost <= COPY_ENTRIES and not loss.storage.is_sharded
    if not (small and isinstance(method, Auto)):
        return False
    status, aim = jax.device_get((solution.status, tol))
    reachable = aim >= ROUNDING_UNITS * np.finfo(np.float32).eps
    return bool(reachable and (status == Status.STALLED).any()) and _keeps_float64(problem)


def _keeps_float64(problem: Problem) -> bool:
    """Whether the user's own functions, which so far have only met float32, work in float64."""

    def parts(problem: Problem, x: Array, y: Array) -> Any:
        h, Ax = problem.penalty, problem.padded_A.matvec(x)
        adjoints = problem.padded_A.rmatvec(Ax), problem.subgradient(Ax)
        return problem.loss.snapshot(x), Ax, problem.By(y), adjoints, h.value(y), h.prox(y, x[0])

    x, y = (jax.ShapeDtypeStruct((k,), np.float64) for k in (problem.loss.size, problem.y_size))
    try:
        wide = _widened(problem)
        with jax.enable_x64(True):
            results = jax.eval_shape(parts, wide, x, y)
    except (TypeError, ValueError):  # JAX refuses mixed dtypes with either
        return False
    return all(result.dtype == np.float64 for result in jax.tree.leaves(results))


def promoted(
    solution: Solution,
    tol: Array,
    given: Any,
    go_on: Callable[[Any, Array, Solution], Solution],
    judge: Callable[[Any, Point, Array], Quality],
) -> Solution:
    """The solution, with each stalled lane replaced if float64 finds it a lower point or a proof.

    `go_on(given, tol, solution)` continues the solve, and `judge(given, point, intercept)`
    evaluates its lanes. Both get their numbers in float64.
    """
    status, old_gap, aim = jax.device_get((solution.status, solution.gap, tol))
    given, old = _widened((given, solution))
    with jax.enable_x64(True):
        exact = jax.device_get(go_on(given, _in(np.float64, TOL_SHARE * aim), old))
        new = _in(np.float32, exact)
        (before, _, _), (after, outside, zero) = (
            jax.device_get(judge(given, *_in(np.float64, (Point(s.x, s.y, s.dual), s.intercept))))
            for s in (old, new)
        )
    with np.errstate(all="ignore"):
        # The bound on the optimum holds for the rounded point too. Zero has no relative gap.
        moved = np.where(after == exact.objective, 0, np.abs(after / exact.objective - 1))
        gap = np.where(after <= zero, 0, exact.gap + moved * (1 + exact.gap))
    lower = (after < before) & (outside <= aim)
    gap = np.maximum(np.where(lower, np.fmin(gap, old_gap), gap), outside)
    gap = np.maximum(gap, np.finfo(np.float32).eps)
    proven = gap <= aim
    new = _with_result(new, after, gap).replace(
        status=np.where(proven, Status.CONVERGED, status).astype(status.dtype),
        polished=exact.polished & proven,
    )
    # A point that stays gets its true objective, which the rounding of a huge intercept can raise.
    kept = _with_result(solution, before.astype(np.float32), old_gap)
    return _chosen(status == Status.STALLED, _chosen(proven | lower, new, kept), solution)


def _chosen(lanes: Any, yes: Solution, no: Solution) -> Solution:
    """Each lane from one of the two, in the dtypes of the second. On the host, nothing compiles."""

    def leaf(a: Any, b: Any) -> Array:
        wide = np.reshape(lanes, np.shape(lanes) + (1,) * (b.ndim - np.ndim(lanes)))
        return jax.device_put(np.where(wide, *jax.device_get((a, b))).astype(b.dtype))

    return jax.tree.map(leaf, yes, no)


@jax.jit
@full_precision
def quality_of(problem: Problem, point: Point, intercept: Array) -> Quality:
    """That of a point as the user gets it, with x apart from its intercept."""
    x, centred = point.x, problem.centred()
    h = problem.penalty_value(problem.A.matvec(x), point.y)
    whole = point._replace(x=problem.loss.join(x, intercept))
    test, report = test_for(centred), report_of(centred, whole, None, 0.0)
    zero = Test.zero_level(*cast_floats((test, report), np.float32))
    return Quality(problem.loss.value(x, intercept) + h, test.estimate(report).infeasibility, zero)


def _widened(tree: Any) -> Any:
    """The tree in float64, with the user's functions traced again."""

    def traced(leaf: Any) -> Any:
        return leaf.func.widened(leaf.constants) if isinstance(leaf, Bound) else leaf

    tree = jax.tree.map(traced, tree, is_leaf=lambda node: isinstance(node, Bound))
    with jax.enable_x64(True):
        return _in(np.float64, tree)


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

"""The two things that a call does only outside a transformation, where Python can look at a result.

A fit of the default method that stalls in float32 is finished in float64, and its answer rounded.
Another method's very loose gap is measured again, from the default method's bound on the optimum.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._base import device
from .._base.program import Bound
from .._base.pytree import cast_floats, is_traced
from .._base.settings import COPY_ENTRIES, ROUNDING_UNITS
from .._data import inputs
from .._problem import Point, Problem
from .._solution import Solution, Status
from .._verify.certificate import Test, default_tol, test_for
from ..methods import Method, auto
from .compiling import driver
from .forms import report_of
from .log import with_result

# The share of tol that float64 aims at. The rest is left for the rounding of its answer.
TOL_SHARE = 1 / 16
# A gap above this, and this many times the method's own estimate, is worth another dual point.
LOOSE_GAP, LOOSE_FACTOR = 1e-2, 100

FLOAT64 = "finishing in float64"


class Quality(NamedTuple):
    objective: Any
    infeasibility: Any
    zero_level: Any  # the objective that float32 cannot tell from zero


def rescues(problem: Problem) -> tuple[str, ...]:
    """What the default method may try on this problem outside a transformation, in sentences."""
    able = can_widen(problem, auto(), default_tol(problem.loss.dtype))
    return (f"Outside a transformation, a fit that stalls is retried by {FLOAT64}.",) * able


def can_widen(problem: Problem, method: Method[Any], tol: Any) -> bool:
    """Whether a stall could be cured in float64, and the problem has a small copy in it."""
    loss = problem.loss
    if loss.dtype != np.float32 or not device.target(problem).has_float64 or is_traced(problem):
        return False
    small = loss.n * loss.storage.row_cost <= COPY_ENTRIES and not loss.storage.is_sharded
    reachable = float(tol) >= ROUNDING_UNITS * np.finfo(np.float32).eps
    return bool(small and method.is_default and reachable) and _keeps_float64(problem)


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


def finish_in_float64(
    problem: Problem, solution: Solution, tol: Array, go_on: Callable[..., Solution]
) -> Solution:
    """A stalled solution, replaced if float64 finds a lower point or a proof for its rounding.

    `go_on(problem, tol, solution)` continues the solve. It gets its numbers in float64.
    """
    solution, aim = jax.device_get((solution, tol))
    wide, old, status, old_gap = (
        _widened(problem),
        _in(np.float64, solution),
        solution.status,
        solution.gap,
    )
    with jax.enable_x64(True):
        exact = jax.device_get(go_on(wide, np.float64(TOL_SHARE * aim), old))
        new = _in(np.float32, exact)
        (before, _, _), (after, outside, zero) = (
            jax.device_get(_quality(wide, *_in(np.float64, (Point(s.x, s.y, s.dual), s.intercept))))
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
    new = with_result(new, after, gap).replace(
        status=np.where(proven, Status.CONVERGED, status).astype(status.dtype),
        polished=exact.polished & proven,
    )
    # A point that stays gets its true objective, which the rounding of a huge intercept can raise.
    kept = with_result(solution, before.astype(np.float32), old_gap)
    return by_lane(proven | lower, new, kept)


def by_lane(lanes: Any, yes: Solution, no: Solution) -> Solution:
    """Each lane from one of the two, in the dtypes of the second. On the host, nothing compiles."""

    def leaf(a: Any, b: Any) -> np.ndarray:
        wide = np.reshape(lanes, np.shape(lanes) + (1,) * (b.ndim - np.ndim(lanes)))
        return np.where(wide, np.asarray(a), np.asarray(b)).astype(b.dtype)

    return jax.tree.map(leaf, yes, no)


@driver()
def _quality(problem: Problem, point: Point, intercept: Array) -> Quality:
    """The objective and the infeasibility of a point as the user gets it."""
    x, centred = point.x, problem.centred()
    h = problem.penalty_value(problem.A.matvec(x), point.y)
    whole = point._replace(x=problem.loss.join(x, intercept))
    test, report = test_for(centred), report_of(centred, whole, None, 0.0)
    zero = Test.zero_level(*cast_floats((test, report), np.float32))
    return Quality(problem.loss.value(x, intercept) + h, test.estimate(report).infeasibility, zero)


def _widened(tree: Any) -> Any:
    """The tree in float64, on the same device, with the user's functions traced again."""

    def traced(leaf: Any) -> Any:
        return leaf.func.widened(leaf.constants) if isinstance(leaf, Bound) else leaf

    def wide(leaf: Any) -> Any:
        if isinstance(leaf, Array) and not inputs.is_on_host(leaf):
            return cast_floats(leaf, np.float64)
        return inputs.beside(leaf, _in(np.float64, leaf))

    tree = jax.tree.map(traced, tree, is_leaf=lambda node: isinstance(node, Bound))
    with jax.enable_x64(True):
        return jax.tree.map(wide, tree)


def _in(dtype: Any, tree: Any) -> Any:
    """The tree on the host, where nothing compiles, with its floating-point arrays in `dtype`."""

    def converted(leaf: Any) -> Any:
        values = np.asarray(leaf)
        with np.errstate(over="ignore"):
            return values.astype(dtype) if values.dtype.kind == "f" else leaf

    return jax.tree.map(converted, tree)


def with_useful_gap(solution: Solution, optimum: Callable[[], Solution], tol: Any) -> Solution:
    """The solution with its gap measured from the `optimum`'s bound, if its own is far too loose.

    A method's x can be nearly optimal while its multiplier is not, and no small repair mends that.
    """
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
    tighter = np.clip(objective * (1 + least_gap) / least - 1, 2 * jax.device_get(tol), gap)
    gaps = np.where(np.arange(len(history)) == last, tighter, history)
    gap, gaps = jax.device_put(
        (tighter.astype(gap.dtype), gaps.astype(gap.dtype)), solution.gap.sharding
    )
    return solution.replace(gap=gap, history=solution.history._replace(gap=gaps))

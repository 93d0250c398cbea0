"""Many solves in one compiled call."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._data import inputs
from .._problem import Problem
from .._pytree import Pytree, is_traced, static
from .._solution import Solution
from ..losses._linear import LinearLoss
from ..methods import Method, auto
from ..methods.auto.survey import plan_for
from .solve import check_arguments, run, solve, warn_unless_converged

# The working memory that a sweep aims to stay within, by taking its lanes in chunks.
MEMORY_BUDGET = 2**31
CACHE_BUDGET = 2**23
STATIC_OPTIONS = ("epochs", "max_epochs", "progress")


class Lanes(Pytree):
    """A problem and the values that vary; the lanes are all their combinations, in this order."""

    problem: Problem
    weights: Array | None
    strengths: Array
    targets: Array | None

    @property
    def _varying(self) -> dict[str, Array]:
        named = {name: getattr(self, name) for name in ("weights", "strengths", "targets")}
        return {name: values for name, values in named.items() if values is not None}

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(values) for values in self._varying.values())

    def __getitem__(self, lane: Array) -> Problem:
        places = zip(self._varying.items(), jnp.unravel_index(lane, self.shape), strict=True)
        own = {name: values[place] for (name, values), place in places}
        penalty = self.problem.penalty.with_strength(own.pop("strengths"))
        return self.problem.replace(loss=self.problem.loss.replace(**own), penalty=penalty)


class Options(Pytree):
    traced: dict[str, Any]
    fixed: tuple[tuple[str, Any], ...] = static()


def sweep(
    problem: Problem,
    strengths: Any,
    *,
    targets: Any = None,
    chunk_size: int | None = None,
    **options: Any,
) -> Solution:
    """Solves the problem for every strength and every row of `targets`, under one `vmap`.

    X is shared by the lanes. Each field of the result has the leading axes (S,) or (S, T).

    Args:
        problem: Its penalty's strength, and its targets if `targets` is given, are replaced.
        strengths: (S,), or (S, k) for a penalty with one strength per entry or group.
        targets: (T, n), such as `one_vs_rest` gives.
        chunk_size: The most lanes at a time. By default, what fits in 2 GB, or in a CPU's cache.
        **options: For `solve`, or for `run` if `epochs` is among them. `init` is one start for
            every lane, or an earlier sweep of the same shape.

    >>> from jadmm import losses, penalties
    >>> problem = Problem(losses.squared(np.eye(2), [3.0, 0.5]), penalties.l1(1.0))
    >>> np.round(sweep(problem, [2.0, 0.5]).y, 2).tolist()
    [[0.0, 0.0], [2.0, 0.0]]
    """
    options = {name: value for name, value in options.items() if value is not None}
    check_arguments(problem, options.get("method", auto()))
    lanes = Lanes(problem, None, _strengths(problem, strengths), _targets(problem, targets))
    solution = solve_lanes(lanes, chunk_size, options)
    if "epochs" not in options:
        warn_unless_converged(solution)
    return solution


def _strengths(problem: Problem, strengths: Any) -> Array:
    strengths = inputs.numbers(strengths, "strengths")
    if strengths.ndim not in (1, 2) or not len(strengths):
        raise ValueError(f"strengths must have shape (S,) or (S, k); found {strengths.shape}")
    dtype = problem.loss.dtype
    example = inputs.to_device(np.zeros(strengths.shape[1:]), dtype)
    problem.penalty.with_strength(example).fitted(problem.y_size, dtype)  # checks its shape
    return inputs.non_negative(strengths, "strengths", max_ndim=2, dtype=dtype)


def _targets(problem: Problem, targets: Any) -> Array | None:
    if targets is None:
        return None
    loss, targets = problem.loss, inputs.numbers(targets, "targets")
    if not isinstance(loss, LinearLoss):
        raise TypeError(f"targets need a loss that has them; found {loss!r}")
    if targets.ndim != 2 or targets.shape[1] != loss.n or not len(targets):
        raise ValueError(f"targets must have shape (T, {loss.n}); found {targets.shape}")
    inputs.check_finite(targets, "targets")
    return loss.converted_targets(targets, "targets")


def solve_lanes(lanes: Lanes, chunk_size: int | None, options: dict[str, Any]) -> Solution:
    """`sweep` without its checks and its warning. The lanes' weights must each sum to one."""
    options = dict(options)
    if chunk_size is None:
        lane_bytes = _lane_bytes(lanes.problem, options.get("method", auto()))
        chunk_size = max(_budget(lanes.problem) // lane_bytes, 1)
    chunks = -(-math.prod(lanes.shape) // inputs.count(chunk_size, "chunk_size"))
    fixed = tuple((name, options.pop(name)) for name in STATIC_OPTIONS if name in options)
    if "tol" in options:
        options["tol"] = inputs.non_negative(options["tol"], "tol")
    if isinstance(options.get("init"), Solution):
        options["init"] = options["init"].state
    elif "init" in options and not hasattr(options["init"], "items"):
        options["init"] = inputs.vector(options["init"], "init", lanes.problem.loss.dim, "column")
    return _compiled(lanes, Options(options, fixed), chunks)


def _budget(problem: Problem) -> int:
    """A CPU gains from more lanes than fit its cache only where they share reads of a large X."""
    loss = problem.loss
    if jax.default_backend() != "cpu":
        return MEMORY_BUDGET
    shared = 0 if loss.storage.is_sparse else loss.n * loss.storage.row_cost * loss.dtype.itemsize
    return int(np.clip(shared, CACHE_BUDGET, MEMORY_BUDGET))


def _lane_bytes(problem: Problem, method: Method[Any]) -> int:
    """Roughly what one lane holds: vectors, a sample of rows, the metric and sparse products."""
    loss, plan = problem.loss, plan_for(problem, method.metric_limit)
    n, d, storage = loss.n, loss.dim, loss.storage
    metric = d * (6 * d + 2 * min(n, 16 * plan.batch_size)) if plan.narrow else 200 * d
    metric += 3 * n * d if plan.exact and not plan.narrow else 0
    products = 2 * n * storage.row_cost if storage.is_sparse else 0
    return int(loss.dtype.itemsize * (12 * n + 40 * (d + problem.A.shape[0]) + metric + products))


@functools.partial(jax.jit, static_argnames="chunks")
def _compiled(lanes: Lanes, options: Options, chunks: int) -> Solution:
    shape, count = lanes.shape, math.prod(lanes.shape)
    keywords = options.traced | dict(options.fixed)
    init = keywords.pop("init", None)
    own_starts = hasattr(init, "items") and init["x"].shape[:-1] == shape

    def one(lane: Array) -> Solution:
        place = jnp.unravel_index(lane, shape)
        start = {name: values[place] for name, values in init.items()} if own_starts else init
        return (run if "epochs" in keywords else solve)(lanes[lane], init=start, **keywords)

    # The last lane is repeated to make the chunks equal, so that they share one program.
    size = -(-count // chunks)
    numbers = jnp.minimum(jnp.arange(chunks * size), count - 1)
    found = lax.map(one, numbers, batch_size=size if size > 1 else None)
    return jax.tree.map(lambda leaf: leaf[:count].reshape(shape + leaf.shape[1:]), found)


def one_vs_rest(labels: Any) -> tuple[np.ndarray, np.ndarray]:
    """The sorted classes, shape (K,), and for each its targets in {-1, 1}, shape (K, n).

    `labels` has shape (n,), and may hold any values. They set a shape, so they cannot be traced.

    >>> classes, targets = one_vs_rest(["b", "a", "b"])
    >>> classes.tolist(), targets.tolist()
    (['a', 'b'], [[-1, 1, -1], [1, -1, 1]])
    """
    if is_traced(labels):
        raise TypeError("labels set the number of classes, so call one_vs_rest outside jit")
    given, labels = labels, np.asarray(labels)
    if labels.shape[1:] not in ((), (1,)) or not labels.ndim or not labels.size:
        raise ValueError(f"labels must have shape (n,) with n >= 1; found {labels.shape}")
    labels = labels.ravel()
    if (missing := inputs.first_where(_missing(given, labels))) is not None:
        raise ValueError(f"labels must not be missing; found NaN or None at row {missing[0]}")
    classes, numbers = np.unique(labels, return_inverse=True)
    return classes, np.where(numbers == np.arange(len(classes))[:, None], 1, -1).astype(np.int8)


def _missing(given: Any, labels: np.ndarray) -> np.ndarray:
    if hasattr(given, "isna"):  # pandas
        return np.asarray(given.isna()).ravel()
    if labels.dtype.kind in "OU":  # among strings, NumPy has turned NaN into the text "nan"
        return np.array([x is None or x != x for x in np.asarray(given, object).ravel()])
    return labels != labels

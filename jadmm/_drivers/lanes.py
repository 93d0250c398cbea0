"""The compiled part of a sweep: blocks of lanes that share work.

A group is one choice of weights and targets. Its strengths go from strong to weak in blocks, each
under one `vmap` and started from the last. A block may hold several groups.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base import control
from .._base.pytree import Pytree, choose, static
from .._base.settings import DENSE_SPEEDUP, MEMORY_ENTRIES
from .._data import DenseRows, SparseRows
from .._data.dense import CentredRows
from .._problem import Point, Problem
from .._solution import Solution
from ..losses._cox import Cox
from ..losses._linear import LinearLoss
from ..methods._base import Method, begin
from .compiling import driver
from .forms import Forms, Stages, forms_of, without_worse_start
from .loops import for_epochs, until_converged
from .progress import Bar
from .promotion import Quality, quality_of
from .search import Settings

# The share of the working memory that a dense or centred copy of X may take.
DENSE_SHARE = 1 / 8


class Lanes(Pytree):
    """The values that vary. The lanes are all their combinations, in this order."""

    weights: Array | None  # (F, n); each row sums to one
    grids: tuple[Array, ...]  # of strengths, each (S_k,) or (S_k, k)
    targets: Array | None  # (T, n), or (T, n, k)
    names: tuple[str, ...] = static()  # each grid's term; none for a grid on the whole penalty
    relative: bool = static()

    @property
    def grid_shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.grids))

    @property
    def counts(self) -> tuple[int, int, int]:
        """F, S and T, with 1 for what does not vary. S counts the points of all the grids."""
        F, T = (1 if values is None else len(values) for values in (self.weights, self.targets))
        return F, math.prod(self.grid_shape), T

    @property
    def shape(self) -> tuple[int, ...]:
        given = (self.weights, *self.grids, self.targets)
        return tuple(len(values) for values in given if values is not None)

    def order(self) -> Array:
        """The numbers of the S strengths, from the strongest on, each next to the one before.

        The way runs to and fro along the longest grid, whose steps are likely to be the shortest.
        """
        numbers, shape = jnp.zeros(1, np.int32), self.grid_shape
        for axis in sorted(range(len(shape)), key=shape.__getitem__):
            ranked = strong_to_weak(self.grids[axis]) * math.prod(shape[axis + 1 :])
            back = np.arange(len(numbers))[:, None] % 2 == 1
            runs = jnp.where(back, ranked[None, ::-1], ranked[None, :])
            numbers = (numbers[:, None] + runs).ravel()
        return numbers

    def group(self, problem: Problem, number: Array) -> Problem:
        fold, target = jnp.divmod(number, self.counts[2])
        own = {} if self.weights is None else {"weights": self.weights[fold]}
        own |= {} if self.targets is None else {"targets": self.targets[target]}
        return problem.replace(loss=problem.loss.replace(**own))

    def at_strength(self, problem: Problem, number: Array) -> Problem:
        if not self.grids:
            return problem
        places = jnp.unravel_index(number, self.grid_shape) if self.names else (number,)
        values = [grid[place] for grid, place in zip(self.grids, places, strict=True)]
        return problem.with_strengths(by_name(self.names, values), relative=self.relative)

    def lane(self, problem: Problem, number: Any) -> Problem:
        """The problem of one lane, where all are numbered in a row."""
        fold, strength, target = jnp.unravel_index(number, self.counts)
        return self.at_strength(self.group(problem, fold * self.counts[2] + target), strength)


def strong_to_weak(grid: Array) -> Array:
    """The order of a grid of shape (S,) or (S, k)."""
    return jnp.argsort(-lax.stop_gradient(grid).reshape(len(grid), -1).sum(axis=1))


def by_name(names: tuple[str, ...], values: Sequence[Any]) -> Any:
    """One value for each grid, in the form that the grids came in: a dict, or the value alone."""
    return dict(zip(names, values, strict=True)) if names else values[0]


class Block(NamedTuple):
    """The most lanes at a time, and the most strengths among them."""

    lanes: int
    strengths: int


class Options(NamedTuple):
    """What is fixed at compile time. With `check` of None, the lanes run until they converge."""

    epochs: int
    check: bool | None
    progress: bool
    polish: bool
    block: Block


@driver("options")
def solve_lanes(
    problem: Problem,
    lanes: Lanes,
    method: Method[Any],
    stages: Stages,
    tol: Array,
    key: Array,
    init: Mapping[str, Array],
    earlier: Solution | None,
    options: Options,
) -> Solution:
    """`init` is empty, one start for all the lanes, or has the lanes' leading axes.

    The problem is prepared for `method`. The `stages` solve it, after any `earlier` one.
    """
    (F, S, T), solving = lanes.counts, options.check is None
    strengths = _even_blocks(S, options.block.strengths)
    groups = _even_blocks(F * T, max(options.block.lanes // strengths.shape[1], 1))
    # Neighbouring strengths have a like curvature, and so do their folds. Classes do not.
    axes: tuple[str, ...] = ("strengths",) if strengths.shape[1] > 1 else ()
    axes += ("groups",) if axes and T == 1 and groups.shape[1] > 1 else ()
    order = lanes.order()
    own_starts = "x" in init and init["x"].ndim > 1
    chained = solving and not init and earlier is None and len(strengths) > 1
    bar, silent = Bar(options.progress, F * S * T, "lane"), Bar(False, 0)
    batched = bool(axes) or groups.shape[1] > 1
    problem = _dense_if_small(problem) if batched else problem
    shared = _with_shared_origin(problem, lanes, method, solving, batched)

    def cold(prepared: Problem) -> dict[str, Array]:
        first, prepared = lax.stop_gradient((stages[0], prepared))
        return first.save(begin(first, prepared, key, {}))

    def solve_group(group: Array) -> Solution:
        own = lanes.group(shared, group)
        forms = forms_of(own, method)

        def solve_lane(start: Mapping[str, Array], position: Array) -> Solution:
            number = order[position]

            def of_lane(values: Array) -> Array:
                shape = F, S, T, *values.shape[len(lanes.shape) :]
                return values.reshape(shape)[group // T, number, group % T]

            start = jax.tree.map(of_lane, dict(init)) if own_starts else start
            lane = lanes.at_strength(own, number)
            penalty, test = lane.penalty, forms.test
            test = test._replace(problem=test.problem.replace(penalty=lax.stop_gradient(penalty)))
            ready = Forms(forms.prepared.replace(penalty=penalty), test)
            if options.check is not None:
                return for_epochs(
                    lane, ready, method, key, start, options.epochs, options.check, silent
                )
            if init and earlier is None:
                start = without_worse_start(
                    *lax.stop_gradient((ready.prepared, dict(start))), cold(ready.prepared)
                )
            settings = Settings(options.epochs, options.polish, silent, axes)
            before = jax.tree.map(of_lane, earlier)
            return until_converged(lane, ready, stages, tol, key, start, before, settings)

        def solve_block(start: Mapping[str, Array], positions: Array) -> tuple[Any, Solution]:
            found = _together(lambda position: solve_lane(start, position), positions, "strengths")
            bar.finish((group * S + positions), found.gap)
            return _next_start(start, found) if chained else start, found

        start = {} if own_starts else init
        if chained:
            start = method.warm_start(cold(lanes.at_strength(forms.prepared, order[0])))
        return _in_turn(solve_block, start, strengths)

    found = _in_turn(lambda _, ids: (None, _together(solve_group, ids, "groups")), None, groups)

    def arranged(leaf: Array) -> Array:
        tail = leaf.shape[4:]
        leaf = leaf.reshape(groups.size, strengths.size, *tail)[: F * T, jnp.argsort(order)]
        return jnp.swapaxes(leaf.reshape(F, T, S, *tail), 1, 2).reshape(lanes.shape + tail)

    return jax.tree.map(arranged, found)


@jax.jit
def qualities_of(given: tuple[Problem, Lanes], point: Point, intercept: Array) -> Quality:
    """Each lane's `quality_of`."""
    (problem, lanes), rank = given, len(given[1].shape)

    def of_lane(lane: Any) -> Quality:
        return quality_of(lanes.lane(problem, lane[0]), *lane[1:])

    numbers = np.arange(math.prod(lanes.counts), dtype=np.int32)
    flat = jax.tree.map(lambda v: v.reshape(len(numbers), *v.shape[rank:]), (point, intercept))
    return jax.tree.map(lambda v: v.reshape(lanes.shape), lax.map(of_lane, (numbers, *flat)))


def _even_blocks(count: int, most: int) -> np.ndarray:
    """The numbers below `count` in rows of equal length. The last is repeated to fill them."""
    blocks = -(-count // most)
    numbers = np.arange(blocks * -(-count // blocks), dtype=np.int32)
    return np.minimum(numbers, count - 1).reshape(blocks, -1)


def _together(function: Callable[[Array], Any], numbers: Any, axis: str) -> Any:
    """`vmap`. A lane alone is spared it, which would turn each `cond` into both its branches."""
    if len(numbers) == 1:
        return jax.tree.map(lambda leaf: leaf[None], function(numbers[0]))
    return jax.vmap(function, axis_name=axis)(numbers)


def _in_turn(step: Callable[[Any, Array], tuple[Any, Any]], start: Any, rows: np.ndarray) -> Any:
    """The outputs of `lax.scan`, with no loop for one row."""
    if len(rows) == 1:
        return jax.tree.map(lambda leaf: leaf[None], step(start, jnp.asarray(rows[0]))[1])
    return control.scan(step, start, jnp.asarray(rows))[1]


def _next_start(start: Mapping[str, Array], found: Solution) -> dict[str, Array]:
    """The state of the block's weakest lane that converged, or else the block's own start."""
    last = len(found.status) - 1 - jnp.argmax(found.converged[::-1])
    state = lax.stop_gradient({name: found.state[name][last] for name in start})
    return choose(found.converged[last], state, dict(start))


def _dense_if_small(problem: Problem) -> Problem:
    """The problem with a dense X, if products of many lanes with that are far faster."""
    loss = problem.loss
    if not (isinstance(loss, LinearLoss | Cox) and isinstance(loss.X, SparseRows)):
        return problem
    n, d = loss.X.shape
    if d > n or n * d > min(DENSE_SHARE * MEMORY_ENTRIES, DENSE_SPEEDUP * loss.X.values.size):
        return problem
    return problem.replace(loss=loss.replace(X=DenseRows(loss.X.to_dense())))


def _with_shared_origin(
    problem: Problem, lanes: Lanes, method: Method[Any], solving: bool, batched: bool
) -> Problem:
    """The problem with X centred once for all lanes. `batched` ones get a copy, if that fits."""
    loss = problem.loss
    if not isinstance(loss, LinearLoss | Cox) or not method.centres:
        return problem
    weights = None if lanes.weights is None else jnp.nan_to_num(lanes.weights).mean(axis=0)
    shares = None if weights is None else weights / weights.sum()
    loss = loss.with_centred_columns(shares, frozen=solving)
    X = loss.X
    if batched and isinstance(X, CentredRows) and X.values.size <= DENSE_SHARE * MEMORY_ENTRIES:
        return problem.replace(loss=loss.replace(X=DenseRows(X.to_dense())))
    return problem if weights is None else problem.replace(loss=loss)

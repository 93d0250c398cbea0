"""The compiled part of a sweep: blocks of lanes that share work.

A group is one choice of weights and targets. Its strengths go from strong to weak in blocks, each
under one `vmap` and started from the last. Where strengths are few, a block holds several groups.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._data import DenseRows, SparseRows
from .._problem import Problem
from .._pytree import Pytree, choose, static
from .._settings import CPU_LANES, DENSE_SPEEDUP, MEMORY_ENTRIES
from .._solution import Solution
from ..losses._linear import LinearLoss
from ..methods._base import Method, begin
from .compiling import driver
from .loops import Forms, for_epochs, forms_of, until_converged
from .progress import Bar


class Lanes(Pytree):
    """The values that vary. The lanes are all their combinations, in this order."""

    weights: Array | None  # (F, n); each row sums to one
    strengths: Array  # (S,) or (S, k)
    targets: Array | None  # (T, n), or (T, n, k)
    relative: bool = static()

    @property
    def counts(self) -> tuple[int, int, int]:
        """F, S and T, with 1 for what does not vary."""
        F, T = (1 if values is None else len(values) for values in (self.weights, self.targets))
        return F, len(self.strengths), T

    @property
    def shape(self) -> tuple[int, ...]:
        given = (self.weights, self.strengths, self.targets)
        return tuple(len(values) for values in given if values is not None)

    def group(self, problem: Problem, number: Array) -> Problem:
        fold, target = jnp.divmod(number, self.counts[2])
        own = {} if self.weights is None else {"weights": self.weights[fold]}
        own |= {} if self.targets is None else {"targets": self.targets[target]}
        return problem.replace(loss=problem.loss.replace(**own))

    def at_strength(self, problem: Problem, number: Array) -> Problem:
        penalty, value = problem.penalty, self.strengths[number]
        return problem.replace(
            penalty=penalty.scaled(value) if self.relative else penalty.with_strength(value)
        )


class Options(NamedTuple):
    """What is fixed at compile time. With `check` of None, the lanes run until they converge."""

    epochs: int
    check: bool | None
    progress: bool
    block: int  # the most lanes at a time


@driver("options")
def solve_lanes(
    problem: Problem,
    lanes: Lanes,
    method: Method[Any],
    tol: Array,
    key: Array,
    init: Mapping[str, Array],
    options: Options,
) -> Solution:
    """`init` is empty, one start for all the lanes, or has the lanes' leading axes."""
    (F, S, T), solving = lanes.counts, options.check is None
    strengths = _even_blocks(S, options.block)
    groups = _even_blocks(F * T, max(options.block // strengths.shape[1], 1))
    # Only neighbouring strengths have a like curvature. Classes and folds share the passes alone.
    axes = ("strengths",) if strengths.shape[1] > 1 else ()
    order = jnp.argsort(-lax.stop_gradient(lanes.strengths).reshape(S, -1).sum(axis=1))
    own_starts = "x" in init and init["x"].ndim > 1
    chained = solving and not init and len(strengths) > 1
    bar, silent = Bar(options.progress, F * S * T, "lane"), Bar(False, 0)
    problem = _dense_if_small(problem) if axes or groups.shape[1] > 1 else problem
    shared = _with_shared_origin(problem, lanes, method, solving)

    def solve_group(group: Array) -> Solution:
        own = lanes.group(shared, group)
        forms = forms_of(own, method)

        def solve_lane(start: Mapping[str, Array], position: Array) -> Solution:
            number = order[position]
            if own_starts:
                place = group // T, number, group % T
                start = {
                    k: v.reshape((F, S, T, *v.shape[len(lanes.shape) :]))[place]
                    for k, v in init.items()
                }
            lane = lanes.at_strength(own, number)
            penalty, test = lane.penalty, forms.test
            test = test._replace(problem=test.problem.replace(penalty=lax.stop_gradient(penalty)))
            ready = Forms(forms.prepared.replace(penalty=penalty), test)
            if options.check is not None:
                return for_epochs(
                    lane, ready, method, key, start, options.epochs, options.check, silent
                )
            return until_converged(
                lane, ready, method, tol, key, start, options.epochs, silent, axes
            )

        def solve_block(start: Mapping[str, Array], positions: Array) -> tuple[Any, Solution]:
            found = _together(lambda position: solve_lane(start, position), positions, "strengths")
            bar.finish((group * S + positions), found.gap)
            return _next_start(start, found) if chained else start, found

        start = {} if own_starts else init
        if chained:
            first = lax.stop_gradient(lanes.at_strength(forms.prepared, order[0]))
            start = lax.stop_gradient(method.warm_start(method.save(begin(method, first, key, {}))))
        return _in_turn(solve_block, start, strengths)

    found = _in_turn(lambda _, ids: (None, _together(solve_group, ids)), None, groups)

    def arranged(leaf: Array) -> Array:
        tail = leaf.shape[4:]
        leaf = leaf.reshape(groups.size, strengths.size, *tail)[: F * T, jnp.argsort(order)]
        return jnp.swapaxes(leaf.reshape(F, T, S, *tail), 1, 2).reshape(lanes.shape + tail)

    return jax.tree.map(arranged, found)


def _even_blocks(count: int, most: int) -> np.ndarray:
    """The numbers below `count` in rows of equal length. The last is repeated to fill them."""
    blocks = -(-count // most)
    numbers = np.arange(blocks * -(-count // blocks), dtype=np.int32)
    return np.minimum(numbers, count - 1).reshape(blocks, -1)


def _together(function: Callable[[Array], Any], numbers: Any, axis: str | None = None) -> Any:
    """`vmap`. A lane alone is spared it, which would turn each `cond` into both its branches."""
    if len(numbers) == 1:
        return jax.tree.map(lambda leaf: leaf[None], function(numbers[0]))
    return jax.vmap(function, axis_name=axis)(numbers)


def _in_turn(step: Callable[[Any, Array], tuple[Any, Any]], start: Any, rows: np.ndarray) -> Any:
    """The outputs of `lax.scan`, with no loop for one row."""
    if len(rows) == 1:
        return jax.tree.map(lambda leaf: leaf[None], step(start, jnp.asarray(rows[0]))[1])
    return lax.scan(step, start, jnp.asarray(rows))[1]


def _next_start(start: Mapping[str, Array], found: Solution) -> dict[str, Array]:
    """The state of the block's weakest lane that converged, or else the block's own start."""
    last = len(found.status) - 1 - jnp.argmax(found.converged[::-1])
    state = lax.stop_gradient({name: found.state[name][last] for name in start})
    return choose(found.converged[last], state, dict(start))


def _dense_if_small(problem: Problem) -> Problem:
    """The problem with a dense X, if products of many lanes with that are far faster."""
    loss = problem.loss
    if not (isinstance(loss, LinearLoss) and isinstance(loss.X, SparseRows)):
        return problem
    n, d = loss.X.shape
    if d > n or n * d > min(MEMORY_ENTRIES // CPU_LANES, DENSE_SPEEDUP * loss.X.values.size):
        return problem
    return problem.replace(loss=loss.replace(X=DenseRows(loss.X.to_dense())))


def _with_shared_origin(
    problem: Problem, lanes: Lanes, method: Method[Any], solving: bool
) -> Problem:
    """The problem with X centred once for all lanes, where their weights differ."""
    loss = problem.loss
    if lanes.weights is None or not isinstance(loss, LinearLoss) or not method.centres:
        return problem
    weights = jnp.nan_to_num(lanes.weights).mean(axis=0)
    return problem.replace(loss=loss.with_centred_columns(weights / weights.sum(), frozen=solving))

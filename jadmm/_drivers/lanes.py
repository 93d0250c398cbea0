"""The lanes of a sweep: what varies among them, how they form blocks, and what they share.

A lane is one fit. A group is one choice of weights and targets; its strengths go from strong to
weak in blocks, each started from the last. A block's lanes run under `vmap`, and it may hold
several groups.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .._base import device
from .._base.pytree import Pytree, static
from .._base.settings import DENSE_SPEEDUP
from .._data import DenseRows, SparseRows, inputs
from .._data.dense import CentredRows
from .._problem import Problem
from ..losses._cox import Cox
from ..losses._linear import LinearLoss

# The share of the working memory that a dense or centred copy of X may take.
DENSE_SHARE = 1 / 8


class Lanes(Pytree):
    """The values that vary. The lanes are all their combinations, in this order."""

    weights: Any = None  # (F, n); each row sums to one
    grids: tuple[Array, ...] = ()  # of strengths, each (S_k,) or (S_k, k)
    targets: Any = None  # (T, n), or (T, n, k)
    names: tuple[str, ...] = static(default=())  # each grid's term; none for the whole penalty
    relative: bool = static(default=False)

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

    def order(self) -> Any:
        """The numbers of the S strengths, from the strongest on, each next to the one before.

        The way runs to and fro along the longest grid, whose steps are likely to be the shortest.
        """
        xp, shape = inputs.namespace(*self.grids), self.grid_shape
        numbers = xp.zeros(1, np.int32)
        for axis in sorted(range(len(shape)), key=shape.__getitem__):
            totals = self.grids[axis].reshape(shape[axis], -1).sum(axis=1)
            ranked = xp.argsort(-totals, stable=True) * math.prod(shape[axis + 1 :])
            back = np.arange(len(numbers))[:, None] % 2 == 1
            numbers = (numbers[:, None] + xp.where(back, ranked[None, ::-1], ranked[None])).ravel()
        return numbers

    def number(self, group: Any, strength: Any) -> Any:
        """The place of a lane in the flattened result."""
        _, S, T = self.counts
        return (group // T * S + strength) * T + group % T

    def group(self, problem: Problem, number: Any) -> Problem:
        """The problem with the weights and targets of one of the F T groups."""
        fold, target = divmod(number, self.counts[2])
        own = {} if self.weights is None else {"weights": self.weights[fold]}
        own |= {} if self.targets is None else {"targets": self.targets[target]}
        return problem.replace(loss=problem.loss.replace(**own)) if own else problem

    def at_strength(self, problem: Problem, number: Any) -> Problem:
        """The problem at one of the S strengths."""
        if not self.grids:
            return problem
        xp = inputs.namespace(number)
        places = xp.unravel_index(number, self.grid_shape) if self.names else (number,)
        values = [grid[place] for grid, place in zip(self.grids, places, strict=True)]
        return problem.with_strengths(by_name(self.names, values), relative=self.relative)

    def mean_weights(self) -> Any:
        """The rows' shares in the mean over the F rows of weights, if those vary."""
        if self.weights is None:
            return None
        weights = inputs.namespace(self.weights).nan_to_num(self.weights).mean(axis=0)
        return weights / weights.sum()


def by_name(names: tuple[str, ...], values: Sequence[Any]) -> Any:
    """One value for each grid, in the form that the grids came in: a dict, or the value alone."""
    return dict(zip(names, values, strict=True)) if names else values[0]


class Block(NamedTuple):
    """How many groups a block holds, and how many strengths of each."""

    groups: int = 1
    strengths: int = 1
    pools_groups: bool = False  # folds have a like curvature, and classes do not

    @property
    def shape(self) -> tuple[int, ...]:
        """The leading axes of its arrays. A lane alone is spared the `vmap`, which would turn each
        `cond` into both its branches."""
        return tuple(size for size in (self.groups, self.strengths) if size > 1)

    @property
    def pooled_axes(self) -> tuple[str, ...]:
        """The names of the `vmap` axes along which lanes may share a Hessian."""
        axes = ("strengths",) * (self.strengths > 1)
        return axes + ("groups",) * (bool(axes) and self.pools_groups and self.groups > 1)


def in_rows(count: int, length: int) -> np.ndarray:
    """The numbers below `count` in rows of this length. The last is repeated to fill them."""
    return np.minimum(np.arange(-(-count // length) * length, dtype=np.int32), count - 1).reshape(
        -1, length
    )


def with_shared_data(
    problem: Problem, weights: Array | None, stages: Sequence[Any], frozen: bool, batched: bool
) -> Problem:
    """The problem with X in the form that all lanes can share, centred at the mean `weights`.

    `batched` lanes get a dense copy of a small X, since its products with many vectors are far
    faster, unless one of the `stages` reads it by columns. `frozen` means have no derivative.
    """
    loss = problem.loss
    if not isinstance(loss, LinearLoss | Cox):
        return problem
    X, (n, d) = loss.X, loss.X.shape
    copies = batched and n * d <= DENSE_SHARE * device.target().lane_entries
    may_fill = copies and d <= n and not any(method.reads_columns for method in stages)
    if may_fill and isinstance(X, SparseRows) and n * d <= DENSE_SPEEDUP * X.values.size:
        loss = loss.replace(X=DenseRows(X.to_dense()))
    if stages[-1].centres:
        loss = loss.with_centred_columns(weights, frozen=frozen)
    if copies and isinstance(loss.X, CentredRows):
        loss = loss.replace(X=DenseRows(loss.X.to_dense()))
    return problem.replace(loss=loss)

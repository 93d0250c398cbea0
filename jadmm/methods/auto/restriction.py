"""A problem on a few of its columns, with the others held at zero."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._data import DenseRows, SparseRows
from ..._problem import Problem
from ..._structure import Scattered, shapes_of
from ...losses._kinked import is_kinked
from ...losses._linear import LinearLoss
from ...operators import Operator
from ...operators._composite import Stack
from ...operators._structured import Identity, Stencil
from ...penalties._norms import L1, GroupLasso


def graph_of(problem: Problem) -> Stencil | None:
    """G, if A is [G; I]."""
    parts = problem.A.parts if isinstance(problem.A, Stack) else ()
    guided = len(parts) == 2 and isinstance(parts[0], Stencil) and isinstance(parts[1], Identity)
    return parts[0] if guided else None  # type: ignore[return-value]


def can_restrict(problem: Problem) -> bool:
    """Whether the penalty is on x itself, so that it can hold columns at zero."""
    loss, penalty = problem.loss, problem.penalty
    plain = isinstance(problem.A, Identity) and isinstance(penalty, L1 | GroupLasso)
    guided = graph_of(problem) is not None and isinstance(penalty, L1)
    if not (isinstance(loss, LinearLoss) and isinstance(loss.X, DenseRows | SparseRows)):
        return False
    return (plain or guided) and problem.is_composite and not (loss.outputs or is_kinked(loss))


class Restriction(NamedTuple):
    """The chosen entries of x, with any intercept last, and the rows of A that touch them."""

    entries: Array
    rows: Array
    A: Operator  # those rows, on the chosen columns

    def problem(self, whole: Problem) -> Problem:
        loss, penalty = whole.loss, whole.penalty
        assert isinstance(loss, LinearLoss) and isinstance(loss.X, DenseRows | SparseRows)
        X = loss.X.take_columns(self.entries[: self.A.shape[1]])
        if isinstance(penalty, GroupLasso):
            penalty = penalty.replace(groups=penalty.groups[self.rows])
        elif isinstance(penalty, L1) and penalty.strength.ndim:
            penalty = penalty.replace(strength=penalty.strength[self.rows])
        loss = loss.replace(X=X, origin=None)
        unordered = Scattered(shapes_of(loss, self.A))  # the columns come in order of their scores
        return whole.replace(loss=loss, penalty=penalty, A=self.A, analysis=unordered)


def restriction(problem: Problem, scores: Array, capacity: int) -> Restriction:
    """The restriction to the `capacity` columns of highest score."""
    d, graph = problem.loss.dim, graph_of(problem)
    columns = _highest(scores, capacity)
    entries = jnp.append(columns, np.arange(d, problem.loss.size, dtype=np.int32))
    if graph is None:
        return Restriction(entries, columns, Identity(capacity))
    # Room for the edges of columns with twice the mean degree. Those of the best come first.
    slots = jnp.full(d, -1, np.int32).at[columns].set(jnp.arange(capacity, dtype=np.int32))
    count = graph.shape[0]
    priority = jnp.where(slots[graph.columns] >= 0, 1 + scores[graph.columns], 0).max(axis=0)
    edges = _highest(priority, min(count, -(-4 * count * capacity // d)))
    ends = slots[graph.columns[:, edges]]
    G = Stencil(jnp.maximum(ends, 0), jnp.where(ends >= 0, graph.values[:, edges], 0), capacity)
    return Restriction(entries, jnp.append(edges, count + columns), Stack((G, Identity(capacity))))


def _highest(scores: Array, count: int) -> Any:
    return lax.top_k(scores.astype(np.float32), count)[1]  # the CPU is quick only in float32

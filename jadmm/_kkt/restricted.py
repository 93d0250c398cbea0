"""A problem on a few of its columns, with the others held at zero, and its Hessian."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.pytree import Pytree
from .._data import DenseRows, SparseRows
from .._linalg import positive
from .._problem import Problem
from .._problem.structure import Scattered, shapes_of
from ..losses._base import Curvature
from ..operators import Operator
from ..operators._composite import Stack
from ..operators._structured import Identity, Stencil
from ..penalties._norms import L1, GroupLasso
from .base import Factor, Hessian
from .beta import Beta
from .dense import DenseHessian

# The restriction has room for the edges of columns with this multiple of the mean degree.
DEGREE_MARGIN = 2


class Layout(NamedTuple):
    """Where the rows of A are, if A is I, [G; I] or [I; G]."""

    graph: Stencil | None
    edges: slice
    columns: slice


def layout_of(problem: Problem) -> Layout | None:
    A, d = problem.A, problem.loss.dim
    if isinstance(A, Identity):
        return Layout(None, slice(0, 0), slice(0, d))
    match A.parts if isinstance(A, Stack) else ():
        case (Stencil() as G, Identity()):
            return Layout(G, slice(0, G.shape[0]), slice(G.shape[0], G.shape[0] + d))
        case (Identity(), Stencil() as G):
            return Layout(G, slice(d, d + G.shape[0]), slice(0, d))
    return None


def can_restrict(problem: Problem) -> bool:
    """Whether the penalty is on x itself, so that it can hold columns at zero."""
    loss, layout = problem.loss, layout_of(problem)
    if not isinstance(loss.single_design, DenseRows | SparseRows):
        return False
    if layout is None or not problem.is_composite:
        return False
    return isinstance(problem.penalty, L1 | GroupLasso if layout.graph is None else L1)


class Restriction(Pytree):
    """The chosen entries of x, with any intercept last, and the rows of A that touch them."""

    entries: Array
    rows: Array
    A: Operator  # those rows, on the chosen columns

    def loss(self, whole: Any) -> Any:
        return whole.on_columns(self.entries[: self.A.shape[1]])

    def problem(self, whole: Problem) -> Problem:
        loss, penalty = self.loss(whole.loss), whole.penalty
        if isinstance(penalty, GroupLasso):
            penalty = penalty.replace(groups=penalty.groups[self.rows])
        elif isinstance(penalty, L1) and penalty.strength.ndim:
            penalty = penalty.replace(strength=penalty.strength[self.rows])
        unordered = Scattered(shapes_of(loss, self.A))  # the columns come in order of their scores
        return whole.replace(loss=loss, penalty=penalty, A=self.A, analysis=unordered)

    def among_first(self, count: Any) -> Any:
        """Which of the entries a narrower restriction, of `count` columns, has too."""
        places = np.arange(len(self.entries), dtype=np.int32)
        return (places < count) | (places >= self.A.shape[1])

    def widened(self, narrow: Hessian, count: int, diagonal: Array) -> DenseHessian:
        """Extends the Hessian on the first `count` columns to all of these, by H's `diagonal`."""
        assert isinstance(narrow, DenseHessian)
        known, own = self.among_first(count), diagonal[self.entries]
        places = np.maximum(np.cumsum(known) - 1, 0)
        block = narrow.matrix[places][:, places]
        return DenseHessian(
            jnp.where(known, narrow.diagonal[places], own),
            jnp.where(known, narrow.scale[places], own),
            jnp.where(jnp.outer(known, known), block, jnp.diag(own)),
        )


def restriction(
    problem: Problem, scores: Array, capacity: int, wider: Restriction | None = None
) -> Restriction:
    """The restriction to the `capacity` columns of highest score, or to the first of a `wider`."""
    d, layout = problem.loss.dim, layout_of(problem)
    assert layout is not None
    graph = layout.graph
    columns = _highest(scores, capacity) if wider is None else wider.entries[:capacity]
    entries = jnp.append(columns, np.arange(d, problem.loss.size, dtype=np.int32))
    if graph is None:
        return Restriction(entries, columns, Identity(capacity))
    slots = jnp.full(d, -1, np.int32).at[columns].set(jnp.arange(capacity, dtype=np.int32))
    count = graph.shape[0]
    # The edges of the best columns come first.
    priority = jnp.where(slots[graph.columns] >= 0, 1 + scores[graph.columns], 0).max(axis=0)
    edges = _highest(priority, min(count, -(-2 * DEGREE_MARGIN * count * capacity // d)))
    ends = slots[graph.columns[:, edges]]
    G = Stencil(jnp.maximum(ends, 0), jnp.where(ends >= 0, graph.values[:, edges], 0), capacity)
    rows = jnp.append(layout.edges.start + edges, layout.columns.start + columns)
    return Restriction(entries, rows, Stack((G, Identity(capacity))))


def _highest(scores: Array, count: int) -> Any:
    return lax.top_k(scores.astype(np.float32), count)[1]  # the CPU is quick only in float32


class Restricted(Factor):
    """A factor on the chosen `entries`, and a `diagonal` for all the others."""

    inside: Factor
    entries: Array
    diagonal: Array

    def solve(self, vector: Array) -> Array:
        return (
            (vector / self.diagonal).at[self.entries].set(self.inside.solve(vector[self.entries]))
        )


class RestrictedHessian(Hessian):
    """The Hessian on the chosen columns, and the diagonal for the others."""

    inside: Hessian
    chosen: Restriction

    def factor(self, problem: Problem, beta: Beta, weight: Any = 1.0) -> Factor:
        part, weights = self.chosen.problem(problem), beta.across
        inside = self.inside.factor(part, Beta.of(weights[self.chosen.rows]), weight)
        rows = problem.padded_A.entries(weights.dtype).squares_rmatvec(weights)
        return Restricted(inside, self.chosen.entries, weight * self.scale + rows)

    def exact_rows(self, problem: Problem) -> Array:
        inside = self.inside.exact_rows(self.chosen.problem(problem))
        return jnp.ones(problem.A.shape[0], bool).at[self.chosen.rows].set(inside)

    def damped(self, extra: Array) -> Self:
        return self.replace(inside=self.inside.damped(extra[self.chosen.entries]))

    def renewed(self, curvature: Curvature) -> Hessian:
        inside = self.inside.renewed(curvature.replace(loss=self.chosen.loss(curvature.loss)))
        diagonal = positive(curvature.diagonal())
        return RestrictedHessian(diagonal, diagonal, inside, self.chosen)

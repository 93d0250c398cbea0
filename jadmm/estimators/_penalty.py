"""What the l1 penalty does to each coefficient and to each edge."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._data import inputs
from .._data.tables import as_pandas
from ._factors import by_place, label
from ._graph import Graph, joined


def checked_factors(given: Any, d: int, names: np.ndarray | None) -> np.ndarray:
    """`penalty_factors` as a new array with one number for each of X's d columns."""

    def checked(factor: Any, j: int) -> float:
        inputs.non_negative(factor, f"penalty_factors for column {label(j, names)}")
        return float(factor)

    given, factors = as_pandas(given, "penalty_factors"), np.ones(d)
    if hasattr(given, "iloc") and any(isinstance(key, str) for key in given.index):
        given = dict(given)  # a Series need not list the names in X's order
    if isinstance(given, Mapping):
        for j, factor in by_place(given, "penalty_factors", d, names).items():
            factors[j] = checked(factor, j)
    elif given is not None:
        factors = np.array(inputs.numbers(given, "penalty_factors"), float)
        if factors.shape != (d,):
            raise ValueError(
                f"penalty_factors must be a dict, or have shape ({d},): one number for each "
                f"column of X, where a factor is one column. Found shape {factors.shape}"
            )
        if bad := inputs.first_where(~np.isfinite(factors) | (factors < 0)):
            checked(factors[bad], *bad)
    return factors


class Penalty(NamedTuple):
    """l1 (sum of (sizes + fusion anchors) |w| + fusion sum over edges of |differences|).

    A factor's first level has an empty column and no edges: each edge to it is an anchor, which
    pulls the other end to 0.
    """

    graph: Graph
    sizes: np.ndarray  # (d,)
    anchors: np.ndarray  # (d,)
    first: np.ndarray  # (d,): the mask of the first levels
    idle: float  # the size of an empty column. Any but 0 holds its coefficient at 0.

    @classmethod
    def of(
        cls,
        graph: Graph,
        numeric: np.ndarray,
        first: np.ndarray,
        sparsity: float,
        factors: np.ndarray,
    ) -> "Penalty":
        """Builds it from masks of the numeric columns and first levels, and the penalty factors."""
        graph = Graph(graph.edges, graph.weights * factors[graph.edges].mean(axis=1))
        ends, idle = first[graph.edges], sparsity or 1.0
        others = graph.edges[ends[:, ::-1] & ~ends]
        sizes = np.where(first, idle, sparsity * numeric * factors)
        anchors = factors * np.bincount(others, minlength=len(first))
        return cls(graph.only(~ends.any(axis=1)), sizes, anchors, first, idle)

    def on_columns(self, fusion: Any) -> np.ndarray:
        """The strengths at l1 = 1: (d,), or (S, d) for S fusions."""
        return self.sizes + np.multiply.outer(fusion, self.anchors)

    def zeroed(self, fusion: float) -> np.ndarray:
        """(d,): the coefficients that a large l1 sets to 0, and not merely to each other."""
        sets = joined(self.graph.edges[self.graph.weights * fusion != 0], len(self.sizes))
        return np.isin(sets, sets[self.on_columns(fusion) > 0])

    def flat_directions(self, l1: float, fusion: float) -> scipy.sparse.csc_array:
        """(d, m): a basis of the directions that cost nothing. Its entries are -1, 0 and 1.

        Each moves one connected set of coefficients, none of which is pulled to 0.
        """
        d = len(self.sizes)
        own, negated = self.graph.only(self.graph.weights * l1 * fusion != 0).signed_sets(d)
        sets, pulled = np.minimum(own, negated), (l1 * self.on_columns(fusion) > 0) | self.first
        free = np.flatnonzero(~np.isin(sets, sets[pulled]) & (own != negated))
        found, firsts, numbers = np.unique(sets[free], return_index=True, return_inverse=True)
        signs = np.where(own[free] == own[free[firsts]][numbers], 1.0, -1.0)
        return scipy.sparse.csc_array((signs, (free, numbers)), shape=(d, len(found)))

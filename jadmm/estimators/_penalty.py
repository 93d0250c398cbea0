"""What the penalty does to each coefficient, and the units in which the solver sees it."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from .._base.settings import BLOCK_ENTRIES, ROUNDING_UNITS
from ._graph import Graph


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
    def of(cls, graph: Graph, sparse: np.ndarray, first: np.ndarray, sparsity: float) -> "Penalty":
        """From masks, (d,), of the coefficients that `sparsity` acts on and of the first levels."""
        ends, idle = first[graph.edges], sparsity or 1.0
        others = graph.edges[ends[:, ::-1] & ~ends]
        sizes = np.where(first, idle, sparsity * sparse)
        anchors = np.bincount(others, minlength=len(first))
        return cls(graph.only(~ends.any(axis=1)), sizes, anchors, first, idle)

    def on_columns(self, fusion: Any) -> np.ndarray:
        """The strengths at l1 = 1: (d,), or (S, d) for S fusions."""
        return self.sizes + np.multiply.outer(fusion, self.anchors)

    def strengths(self, l1s: np.ndarray, fusions: np.ndarray, edges: int, d: int) -> np.ndarray:
        """(S, edges + d) for S pairs, where the edges and columns may have been padded."""
        padding = np.full((len(l1s), d - len(self.sizes)), self.idle)
        on_edges = np.repeat(fusions[:, None], edges, axis=1)
        return l1s[:, None] * np.hstack([on_edges, self.on_columns(fusions), padding])

    def zeroed(self, fusion: float) -> np.ndarray:
        """(d,): the coefficients that a large l1 sets to 0, and not merely to each other."""
        sets = joined(self.graph.edges[self.graph.weights * fusion != 0], len(self.sizes))
        return np.isin(sets, sets[self.on_columns(fusion) > 0])


def joined(edges: np.ndarray, d: int) -> np.ndarray:
    """(d,): the number of each node's connected set."""
    links = scipy.sparse.coo_array((np.ones(len(edges)), tuple(edges.T)), shape=(d, d))
    return connected_components(links, directed=False)[1]


def units(
    X: Any, weights: np.ndarray, standardized: np.ndarray, free: np.ndarray, l2: float
) -> np.ndarray | None:
    """(d,): what each column is divided by, from two masks; None if all are left as they are.

    A loss has one l2 for all its columns. Those that are to be `free` of it are therefore
    enlarged, until l2 is lost beside their own curvature.
    """
    free = free & (l2 > 0)
    if not (standardized.any() or free.any()):
        return None
    mean, deviation = _mean_and_deviation(X, weights)
    eps = float(np.finfo(X.dtype).eps)
    varies = deviation > ROUNDING_UNITS * eps * np.abs(mean)
    # The last quarter of the digits is far below any tol, and is left to the solver.
    size = np.where(varies, deviation, np.abs(mean) + (mean == 0))
    lost = size * np.sqrt(eps**0.75 / (l2 or 1))
    return np.where(free, lost, np.where(standardized & varies, deviation, 1))


def divided(X: Any, units: np.ndarray) -> Any:
    if not scipy.sparse.issparse(X):
        return X / units.astype(X.dtype)
    values = X.data / units.astype(X.dtype)[X.indices]
    return scipy.sparse.csr_array((values, X.indices, X.indptr), shape=X.shape)


def _mean_and_deviation(X: Any, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each column. The mean is taken off before squaring, so a large one does not cancel."""
    (n, d), shares = X.shape, weights / weights.sum()
    mean: Any
    first: Any
    if scipy.sparse.issparse(X):
        own = np.repeat(shares, np.diff(X.indptr))
        mean = np.bincount(X.indices, own * X.data, d)
        full = np.bincount(X.indices, own > 0, d) == np.count_nonzero(shares)
        on_zeros = np.where(full, 0, np.maximum(1 - np.bincount(X.indices, own, d), 0))
        stored = np.bincount(X.indices, own * (X.data - mean[X.indices]) ** 2, d)
        first = np.bincount(X.indices, own * (X.data - mean[X.indices]), d) - on_zeros * mean
        second = stored + on_zeros * mean**2
    else:
        step = max(BLOCK_ENTRIES // d, 1)
        blocks = [slice(start, start + step) for start in range(0, n, step)]
        mean, first, second = sum(shares[rows] @ X[rows] for rows in blocks), 0, 0
        for rows in blocks:
            rest = X[rows] - mean
            first, second = first + shares[rows] @ rest, second + shares[rows] @ rest**2
    return mean, np.sqrt(np.maximum(second - first**2, 0))  # `first` is the mean's own rounding

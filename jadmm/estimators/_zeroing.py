"""The least l1 at which the penalty is zero at the optimum, by minimum cuts.

With g the loss's gradient there and P the penalty at l1 = 1, it is the largest -g.w / P(w).
P is a sum over w's level sets, so a largest ratio is found among vectors of -1, 0 and 1: sets of
the nodes of `Graph.signed`. Dinkelbach's method takes the set that gains most at the ratio so
far, which is a minimum cut, until none gains.
"""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from ._graph import Graph


def zeroing_strength(
    gradient: np.ndarray, graph: Graph, sparsity: Any, fusion: float, positive: Any
) -> float:
    """For a gradient of shape (d,). `sparsity` and `positive` are scalars, or have that shape.

    Along any direction in which the penalty stays zero, the gradient must be zero.
    """
    d = len(gradient)
    pull = np.concatenate([-gradient, np.where(positive, -np.inf, gradient)])
    links, sizes = fusion * graph.signed(d), np.tile(np.broadcast_to(sparsity, d), 2)
    alone = sizes + links.sum(axis=1)
    best = float(np.max(pull[alone > 0] / alone[alone > 0], initial=0))
    while (inside := _best_set(pull - best * sizes, best * links)).any():
        size = sizes[inside].sum() + inside @ (links @ (1.0 - inside))
        if not (size > 0 and pull[inside].sum() / size > best):
            break
        best = float(pull[inside].sum() / size)
    return best


def _best_set(gains: np.ndarray, links: scipy.sparse.csr_array) -> np.ndarray:
    """The mask that maximises its nodes' gains less the links that leave it."""
    count, total = len(gains), gains[gains > 0].sum()
    if not total or not links.nnz:
        return gains > 0
    source, sink, nodes, pairs = count, count + 1, np.arange(count), links.tocoo()
    tails = np.concatenate([pairs.row, np.where(gains > 0, source, nodes)]).astype(np.int32)
    heads = np.concatenate([pairs.col, np.where(gains > 0, nodes, sink)]).astype(np.int32)
    shares = np.minimum(np.concatenate([pairs.data, np.abs(gains)]), total) / total
    # SciPy's flows are int32, and an edge's residual can be twice its capacity.
    capacities = np.rint(2**29 * shares).astype(np.int32)
    network = scipy.sparse.csr_array((capacities, (tails, heads)), shape=(count + 2, count + 2))
    unused = network - maximum_flow(network, source, sink).flow > 0
    return np.isin(nodes, breadth_first_order(unused, source, return_predecessors=False))

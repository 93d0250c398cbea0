"""The least l1 at which the penalty is zero at the optimum, by minimum cuts.

With g the loss's gradient there and P the penalty at l1 = 1, it is the largest -g.w / P(w).
P is a sum over w's level sets, so a largest ratio is found among vectors of -1, 0 and 1: sets of
the nodes of `Graph.signed`. Dinkelbach's method takes the set that gains most at the ratio so
far, which is a minimum cut, until none gains.

`strength_grid` finds that strength for any norm, but by solves, and to within a tenth. For a graph
this is exact, and needs no solve unless some columns are unpenalised.
"""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from .._drivers.grid import ATTEMPTS, LEAP
from ._graph import Graph
from ._model import Model


def first_strength(model: Model, weights: np.ndarray, fusions: np.ndarray) -> float:
    """An l1 at which the penalty is zero for every fusion; if any l1 will do, 1."""
    least = {fusions.min(), min(fusions[fusions > 0], default=0)}
    # A percent above the least, so that rounding keeps no coefficient.
    return 1.01 * max(least_strength(model, weights, own) for own in least) or 1.0


def least_strength(model: Model, weights: np.ndarray, fusion: float) -> float:
    """The least l1 at which the penalty is zero at the optimum.

    Where the loss has many slopes at that fit, as the hinge has, it is an upper bound.
    """
    penalty, zeroed = model.penalty, model.penalty.zeroed(fusion)
    gradients = np.hstack([null.gradient(model.X) for null in model.nulls(weights)]).T
    gradients /= model.scaled.units
    if not zeroed.all():  # the fit of the other columns has no closed form
        gradients = _solved_gradients(model, weights, fusion, gradients)
    parts = penalty.graph, penalty.on_columns(fusion), fusion, model.positive & zeroed
    return max(zeroing_strength(gradient, *parts) for gradient in gradients)


def _solved_gradients(
    model: Model, weights: np.ndarray, fusion: float, rough: np.ndarray
) -> np.ndarray:
    """(T k, d): the loss's gradient where the penalty is zero, from the multipliers there."""
    graph, columns = model.penalty.graph, model.penalty.on_columns(fusion) * ~model.penalty.first
    costs = np.concatenate([fusion * np.abs(graph.weights), columns])
    if not costs.any():
        return 0 * rough
    touched = (columns > 0) | np.isin(np.arange(len(columns)), graph.edges)
    l1 = 2 * np.abs(rough[:, touched]).sum(axis=1).max() / costs[costs > 0].min() or 1.0
    for attempt in range(ATTEMPTS // 2):
        terms, dual = model.terms(weights, l1 * LEAP**attempt, fusion)
        if not terms[:, costs > 0].any():
            break
    # The bounds' multipliers are left out where they hold a set that could move as one.
    on_edges, on_columns = np.split(np.hstack(list(dual)), [len(graph.edges)])
    on_columns = on_columns * (model.scaled.stretch * model.penalty.zeroed(fusion))[:, None]
    return -(graph.pulls(on_edges * bool(fusion), len(columns)) + on_columns).T


def zeroing_strength(
    gradient: np.ndarray, graph: Graph, sparsity: Any, fusion: float, positive: Any
) -> float:
    """The penalty's dual norm of a gradient of shape (d,).

    `sparsity` and `positive` are scalars, or have that shape. Along any direction in which the
    penalty stays zero, the gradient must be zero.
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

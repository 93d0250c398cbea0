"""Nested dissection, on the host: an order of elimination for a sparse matrix, and its fronts.

A separator cuts the matrix's graph into two halves that share no edge, and each half is cut in
turn. Halves are eliminated before their separator, so the fill stays inside one dense front for
each. The cuts are at medians, so the fronts of one depth have like sizes and form one batch.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from .._base.settings import LEAF


class Stage(NamedTuple):
    """A batch of fronts, as node numbers in the order of elimination. An empty slot holds d."""

    pivots: np.ndarray  # (fronts, slots): the nodes that each front eliminates
    border: np.ndarray  # (fronts, slots): the later nodes that they are coupled to by then

    @property
    def entries(self) -> int:
        """The number of entries in the factors of this stage's fronts."""
        return self.pivots.size * (self.pivots.shape[1] + self.border.shape[1])

    @property
    def work(self) -> int:
        """Roughly the number of multiplications that factoring this stage's fronts takes."""
        return self.entries * (self.pivots.shape[1] + self.border.shape[1])


def padded_size(size: int) -> int:
    """Rounds a size up to three leading bits, so that data of similar size shares a program."""
    unit = 1 << max(int(size).bit_length() - 3, 0)
    return -(-int(size) // unit) * unit


def dissect(graph: Any, most_work: float) -> list[Stage] | None:
    """Dissects a symmetric sparsity pattern into stages, the leaves of the tree first.

    It returns None if factoring them would take over `most_work` multiplications.
    """
    d, (i, j) = graph.shape[0], graph.tocsr().tocoo().coords
    i, j = i[i != j], j[i != j]
    depth, piece = np.full(d, -1), np.zeros(d, np.int64)
    inner, widths = (i, j), list[int]()
    while (largest := np.bincount(piece[depth < 0]).max(initial=0)) > LEAF:
        nodes = np.flatnonzero(depth < 0)
        side, separator = _bisected(d, nodes, piece, *inner)
        width = int(np.bincount(piece[separator]).max(initial=0))
        if width**3 << len(widths) > most_work:
            return None
        if 3 * width > largest:  # the halves would be smaller than the separator
            break
        depth[separator] = len(widths)
        widths.append(width)
        piece = np.where(depth < 0, 2 * piece + side, piece)
        kept = (depth[inner[0]] < 0) & (depth[inner[1]] < 0)
        inner = inner[0][kept], inner[1][kept]
    depth[depth < 0] = len(widths)
    tops = _tops([*widths, int(largest)], d)
    stage = np.searchsorted(-tops, -depth)
    stages = _fronts(i, j, stage, piece >> (depth - tops[stage]), tops)
    return stages if sum(stage.work for stage in stages) <= most_work else None


def _tops(widths: list[int], d: int) -> np.ndarray:
    """Groups the tree's depths into stages, and returns the depth nearest the root in each.

    `widths` has the most pivots that a piece has at each depth. Two depths share a stage while that
    wastes under about 3,000 multiplications for each node. It halves the program, at the cost of
    some zeros in the fronts.
    """
    tops, pivots, shared = [len(widths) - 1], widths[-1], True
    for depth in reversed(range(len(widths) - 1)):
        pivots = 2 * pivots + widths[depth]
        if pivots <= LEAF or (not shared and pivots**3 << depth <= 3000 * d):
            tops[-1], shared = depth, True
        else:
            tops.append(depth)
            pivots, shared = widths[depth], False
    return np.array(tops)


def _bisected(
    d: int, nodes: np.ndarray, piece: np.ndarray, i: np.ndarray, j: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each node's side of its piece's cut, and whether it is in the separator.

    A breadth-first search from a far end orders a piece, and the cut is at that order's middle.
    Each search starts where the last one ended, and each piece keeps its smallest separator.
    """
    pointers = np.concatenate([[0], np.cumsum(np.bincount(i, minlength=d))])
    graph = sp.csr_array((np.ones(len(j)), j, pointers), shape=(d, d))
    component = csgraph.connected_components(graph, connection="strong")[1]
    counts = np.bincount(piece[nodes], minlength=piece.max() + 1)
    middles, least = np.cumsum(counts) - counts // 2, np.full(len(counts), d + 1)
    side, separator, order = np.zeros(d, bool), np.zeros(d, bool), nodes
    groups = piece * d + component
    for search in range(3):
        ends = np.full(d, -1)
        ends[component[order]] = order
        order = _breadth_first(pointers, j, ends[ends >= 0])
        if not search:
            continue
        order = order[np.argsort(groups[order], kind="stable")]
        later = np.zeros(d, bool)
        later[order] = np.arange(len(order)) >= middles[piece[order]]
        crossing = later[i] & ~later[j]
        for border in (i[crossing], j[crossing]):
            cut = np.zeros(d, bool)
            cut[border] = True
            sizes = np.bincount(piece[cut], minlength=len(counts))
            better, least = (sizes < least)[piece], np.minimum(sizes, least)
            side, separator = np.where(better, later, side), np.where(better, cut, separator)
    return side, separator


def _breadth_first(pointers: np.ndarray, neighbours: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The nodes in the order of one breadth-first search from all the `starts` at once."""
    d, neighbours = len(pointers) - 1, np.concatenate([neighbours, starts])
    parts = np.ones(len(neighbours)), neighbours, np.append(pointers, len(neighbours))
    graph = sp.csr_array(parts, shape=(d + 1, d + 1))
    return csgraph.breadth_first_order(graph, d, return_predecessors=False)[1:]


def _fronts(
    i: np.ndarray, j: np.ndarray, stage: np.ndarray, front: np.ndarray, tops: np.ndarray
) -> list[Stage]:
    """Lists the pivots and the border of every front, stage by stage.

    A front's border is its pivots' later neighbours, and what is left of its children's borders.
    """
    d, stages = len(stage), []
    order = np.lexsort((front, stage))
    rank = np.argsort(order)
    owners, border, below = np.zeros(0, np.int64), np.zeros(0, np.int64), tops[0]
    for number, top in enumerate(tops):
        pivots, edges = order[stage[order] == number], stage[i] == number
        owners = np.concatenate([owners >> (below - top), front[i[edges]]])
        border, below = np.concatenate([border, j[edges]]), top
        keys = (owners * d + rank[border])[stage[border] > number]
        owners, ranks = np.divmod(np.unique(keys), d)
        border = order[ranks]
        lists = (front[pivots], pivots), (owners, border)
        if len(pivots):
            stages.append(Stage(*(_table(rows, nodes, 1 << top, d) for rows, nodes in lists)))
    return stages


def _table(owners: np.ndarray, nodes: np.ndarray, count: int, d: int) -> np.ndarray:
    """A table with a row of nodes for each owner, padded with d. The owners must ascend."""
    slots = np.arange(len(owners)) - np.searchsorted(owners, owners)
    table = np.full((count, padded_size(slots.max(initial=-1) + 1)), d, np.int32)
    table[owners, slots] = nodes
    return table

"""Turns an estimator's `graph` parameter into edges."""

import sys
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from .. import graphs
from .._base.settings import DENSE_LIMIT
from .._data import inputs
from .._data.tables import as_pandas

KINDS = (
    '"learn", None, pairs of column numbers or names, an adjacency matrix, a networkx graph or '
    "the boolean mask of a grid"
)


class Graph(NamedTuple):
    """Weighted edges between coefficients. G is the matrix with one row for each."""

    edges: np.ndarray  # (E, 2)
    weights: np.ndarray  # (E,); a negative one pulls its pair towards opposite values

    def differences(self, w: np.ndarray) -> np.ndarray:
        """G w, shape (E, k), for w of shape (d, k)."""
        (i, j), weights = self.edges.T, self.weights[:, None]
        return np.abs(weights) * w[i] - weights * w[j]

    def pulls(self, u: np.ndarray, d: int) -> np.ndarray:
        """G^T u, shape (d, k), for u of shape (E, k)."""
        (i, j), weights, total = self.edges.T, self.weights[:, None], np.zeros((d, u.shape[1]))
        np.add.at(total, i, np.abs(weights) * u)
        np.add.at(total, j, -weights * u)
        return total

    def only(self, kept: np.ndarray) -> "Graph":
        return Graph(self.edges[kept], self.weights[kept])

    def signed(self, d: int) -> scipy.sparse.csr_array:
        """A symmetric (2 d, 2 d) adjacency with no negative entry: node j + d stands for -w[j]."""
        (i, j), sizes = self.edges.T, np.abs(self.weights) * (self.edges[:, 0] != self.edges[:, 1])
        j = j + d * (self.weights < 0)
        tails, heads = np.concatenate([i, i + d]), np.concatenate([j, (j + d) % (2 * d)])
        ends = np.concatenate([tails, heads]), np.concatenate([heads, tails])
        return scipy.sparse.csr_array((np.tile(sizes, 4), ends), shape=(2 * d, 2 * d))

    def signed_sets(self, d: int) -> np.ndarray:
        """(2, d): the numbers of the connected sets of `signed` that hold each w[j] and -w[j]."""
        links = self.signed(d)
        links.eliminate_zeros()
        return connected_components(links, directed=False)[1].reshape(2, d)


def joined(edges: np.ndarray, d: int) -> np.ndarray:
    """(d,): the number of each node's connected set."""
    links = scipy.sparse.coo_array((np.ones(len(edges)), tuple(edges.T)), shape=(d, d))
    return connected_components(links, directed=False)[1]


def unweighted(edges: Any) -> Graph:
    return Graph(np.array(edges, np.intp).reshape(-1, 2), np.ones(len(edges)))


def check_learnable(shape: tuple[int, ...]) -> None:
    if len(shape) == 2 and shape[1] > DENSE_LIMIT:
        raise ValueError(
            f'graph="learn" takes at most {DENSE_LIMIT} columns; found {shape[1]}. '
            "Pass graph=None or edges, which jadmm.graphs.learn can find with a higher limit"
        )


def learned_graph(X: Any, alpha: Any, weights: np.ndarray) -> Graph:
    inputs.non_negative(alpha, "graph_alpha", strict=True)
    return unweighted(graphs.learn(X, float(alpha), weights=weights))


def given_graph(graph: Any, d: int, names: np.ndarray | None) -> Graph:
    """Reads any `graph` but "learn", for d columns with these names, if they have any."""
    graph = as_pandas(graph, "graph")
    if graph is None:
        return unweighted([])
    if scipy.sparse.issparse(graph):
        return _from_adjacency(graph, d)
    if "networkx" in sys.modules and isinstance(graph, sys.modules["networkx"].Graph):
        return _from_networkx(graph, d, names)
    if isinstance(graph, str) or not hasattr(graph, "__len__"):
        raise ValueError(f"graph must be {KINDS}; found {graph!r}")
    array = np.asarray(graph) if hasattr(graph, "shape") else np.array(list(graph), object)
    if not array.size:
        return unweighted([])
    if array.dtype.kind == "O" and all(isinstance(entry, Real | np.bool_) for entry in array.flat):
        array = np.array(array.tolist())
    tuples = not hasattr(graph, "shape") and all(isinstance(pair, tuple) for pair in graph)
    kind = _reading(array, d, tuples)
    if kind == "mask":
        return _from_mask(array)
    if kind == "adjacency":
        return _from_adjacency(_in_column_order(graph, array, names), d)
    return unweighted(_column_numbers(array, d, names))


def _reading(array: np.ndarray, d: int, tuples: bool) -> str:
    """Whether an array holds "pairs", an "adjacency" matrix or a "mask"."""
    kind, square = array.dtype.kind, array.shape == (d, d)
    paired = array.ndim == 2 and array.shape[1] == 2 and kind != "b"
    if paired and (tuples or not square or kind in "OU"):
        return "pairs"
    if paired and kind in "iu" and np.isin(array, [0, 1]).all():
        raise ValueError(
            "graph could be two edges or a 2 x 2 adjacency matrix. Pass edges as a list of tuples, "
            "or the matrix as scipy.sparse.csr_array(graph)"
        )
    cells = kind == "b" and array.sum() == d
    if cells and square and d > 1:
        raise ValueError(
            f"graph could be an adjacency matrix or the mask of a grid with {d} cells. Pass the "
            "matrix as scipy.sparse.csr_array(graph), or the mask with one more axis, graph[None]"
        )
    if cells or (square and kind in "biuf"):
        return "mask" if cells else "adjacency"
    if kind == "b":
        raise ValueError(
            f"graph, as a mask, must have {d} true cells, one for each column of X; "
            f"found {array.sum()} in shape {array.shape}"
        )
    raise ValueError(
        f"graph must be {KINDS}; found an array of shape {array.shape} and dtype {array.dtype}, "
        f"where pairs have shape (E, 2), an adjacency matrix ({d}, {d}) and a mask dtype bool"
    )


def _from_mask(mask: np.ndarray) -> Graph:
    """Links neighbours along each axis. The true cells, in C order, are X's columns."""
    numbers, edges = np.where(mask, np.cumsum(mask).reshape(mask.shape) - 1, -1), []
    for axis in range(mask.ndim):
        lines = np.moveaxis(numbers, axis, 0)
        pairs = np.column_stack([lines[:-1].ravel(), lines[1:].ravel()])
        edges.append(pairs[(pairs >= 0).all(axis=1)])
    return unweighted(np.concatenate(edges))


def _from_networkx(graph: Any, d: int, names: np.ndarray | None) -> Graph:
    for node in graph:
        if not isinstance(node, str | Integral):
            raise TypeError(
                f"graph's nodes must be column numbers or names; found {node!r}. "
                "Rename them with networkx.relabel_nodes"
            )
    links = list(graph.edges(data="weight", default=1))
    if not links:
        return unweighted([])
    pairs = _column_numbers(np.array([link[:2] for link in links], object), d, names)
    weights = inputs.numbers([link[2] for link in links], "graph's weights")
    return _from_adjacency(scipy.sparse.coo_array((weights, tuple(pairs.T)), shape=(d, d)), d)


def _in_column_order(graph: Any, matrix: np.ndarray, names: np.ndarray | None) -> np.ndarray:
    """A DataFrame whose columns are named, as X's are, need not list them in X's order."""
    own = list(getattr(graph, "columns", []))
    if names is None or not any(isinstance(name, str) for name in own):
        return matrix
    if set(own) != set(names):
        raise ValueError(f"graph's columns must be X's, {names.tolist()}; found {own}")
    rows = list(graph.index) if set(getattr(graph, "index", [])) == set(own) else own
    return matrix[np.ix_(*([order.index(name) for name in names] for order in (rows, own)))]


def _column_numbers(pairs: np.ndarray, d: int, names: np.ndarray | None) -> np.ndarray:
    if pairs.dtype.kind in "OU":
        pairs = _numbered(pairs.tolist(), names)
    return inputs.indices(pairs, "graph's edges", d, "column numbers")[0]


def _numbered(pairs: list[list[Any]], names: np.ndarray | None) -> np.ndarray:
    numbers = {} if names is None else {name: number for number, name in enumerate(names)}
    for name in (end for pair in pairs for end in pair if isinstance(end, str)):
        if names is None:
            raise ValueError(
                f"graph names the column {name!r}, but X has no column names. Pass a DataFrame; "
                'in a Pipeline, keep the names with set_output(transform="pandas")'
            )
        if name not in numbers:
            raise ValueError(f"graph names the column {name!r}, which is not among X's: {names}")
    return np.array([[numbers.get(end, end) for end in pair] for pair in pairs])


def _from_adjacency(matrix: Any, d: int) -> Graph:
    """One edge for each pair with an entry on either side of the diagonal."""
    if matrix.shape != (d, d):
        raise ValueError(f"graph must have shape ({d}, {d}) to match X; found {matrix.shape}")
    entries = scipy.sparse.coo_array(matrix, dtype=float, copy=True)
    entries.sum_duplicates()
    real = (entries.row != entries.col) & (entries.data != 0)
    pairs, values = np.sort(np.column_stack(entries.coords)[real], axis=1), entries.data[real]
    inputs.check_finite(values, "graph's entries")
    edges, first, numbers = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
    differ = ~np.isclose(values, values[first][numbers.ravel()], atol=0)
    if (place := inputs.first_where(differ)) is not None:
        i, j = pairs[place]
        raise ValueError(f"graph must be symmetric; its entries ({i}, {j}) and ({j}, {i}) differ")
    return Graph(edges.astype(np.intp), values[first])

"""Turns an estimator's `graph` parameter into edges."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .. import graphs
from .._data import Rows, inputs
from .._smoothness import DENSE_LIMIT

KINDS = '"learn", None, pairs of column numbers or names, or a SciPy sparse adjacency matrix'


class Graph(NamedTuple):
    edges: np.ndarray  # (E, 2)
    weights: np.ndarray  # (E,); a negative one pulls its pair towards opposite values


def unweighted(edges: Any) -> Graph:
    return Graph(np.array(edges, np.intp).reshape(-1, 2), np.ones(len(edges)))


def check_learnable(shape: tuple[int, ...]) -> None:
    if len(shape) == 2 and shape[1] > DENSE_LIMIT:
        raise ValueError(
            f'graph="learn" takes at most {DENSE_LIMIT} columns; found {shape[1]}. '
            "Pass graph=None or edges, which jadmm.graphs.learn can find with a higher limit"
        )


def learned_graph(rows: Rows, alpha: Any, weights: np.ndarray) -> Graph:
    alpha = inputs.non_negative(alpha, "graph_alpha", strict=True)
    return unweighted(graphs.learn(rows, alpha, weights=weights))


def given_graph(graph: Any, d: int, names: np.ndarray | None) -> Graph:
    """Any `graph` but "learn", for d columns with these names, if they have any."""
    if graph is None:
        return unweighted([])
    if scipy.sparse.issparse(graph):
        return _from_adjacency(graph, d)
    if isinstance(graph, str) or not hasattr(graph, "__len__"):
        raise ValueError(f"graph must be {KINDS}; found {graph!r}")
    pairs = np.asarray(graph) if hasattr(graph, "shape") else np.array(list(graph), object)
    if not pairs.size:
        return unweighted([])
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f"graph must be {KINDS}; found an array of shape {pairs.shape}")
    if pairs.dtype.kind in "OU":
        pairs = _numbered(pairs.tolist(), names)
    return unweighted(inputs.indices(pairs, "graph's edges", d, "column numbers")[0])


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

"""Linear operators for A and B. Each has `@`, `.T` and `.shape`, and none is stored densely."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._data import inputs
from .._pytree import is_traced
from ._base import Operator, Stack, as_operator
from ._structured import Differences, Identity, Stencil

__all__ = [
    "Operator",
    "differences",
    "graph",
    "graph_guided",
    "grid",
    "identity",
    "select",
    "stack",
]


def identity(d: int) -> Operator:
    """x itself: shape (d, d).

    >>> (identity(2) @ [3.0, 4.0]).tolist()
    [3.0, 4.0]
    """
    return Identity(inputs.count(d, "d"))


def graph(edges: Any, d: int, weights: Any = None, signs: Any = None) -> Operator:
    """One row `weight * (x[i] - sign * x[j])` for each edge (i, j): shape (E, d).

    Args:
        edges: (E, 2) column numbers, from 0. A repeated edge counts twice, and a self loop is a
            row of zeros.
        d: The number of columns.
        weights: A scalar or (E,); 1 by default.
        signs: A scalar or (E,); -1 pulls a pair towards opposite values.

    >>> (graph([(0, 1), (1, 2)], 3, weights=[1, 10]) @ [1.0, 2.0, 4.0]).tolist()
    [-1.0, -20.0]
    """
    d = inputs.count(d, "d")
    pairs = inputs.numbers(edges, "edges")
    pairs = np.zeros((0, 2), int) if pairs.size == 0 else pairs
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f"edges must have shape (E, 2), one pair a row; found {pairs.shape}")
    with jax.ensure_compile_time_eval():
        pairs, valid = inputs.indices(pairs, "edges", d, "column numbers")
        weights, signs = _per_edge(weights, "weights", pairs), _per_edge(signs, "signs", pairs)
        weights = weights * valid.prod(axis=1) * (pairs[:, 0] != pairs[:, 1])
        values = inputs.namespace(weights, signs).stack([weights, -signs * weights])
        return _stencil(pairs.T, values, d)


def _per_edge(value: Any, name: str, pairs: Any) -> Any:
    array = inputs.numbers(1.0 if value is None else value, name)
    if array.ndim == 0:
        array = inputs.namespace(array).broadcast_to(array, (len(pairs),))
    return inputs.vector(array, name, len(pairs), "edge").astype(inputs.float_dtype())


def _stencil(columns: Any, values: Any, d: int) -> Operator:
    columns = columns.clip(0, d - 1) if is_traced(columns) else columns
    values = inputs.to_device(values, inputs.float_dtype(values))
    return Stencil(inputs.to_device(columns, np.int32), values, d)


def graph_guided(edges: Any, d: int, weights: Any = None, signs: Any = None) -> Operator:
    """`graph` above `identity`, the paper's [G; I]: shape (E + d, d).

    >>> (graph_guided([(0, 1)], 2) @ [5.0, 3.0]).tolist()
    [2.0, 5.0, 3.0]
    """
    return stack(graph(edges, d, weights, signs), identity(d))


def differences(d: int, order: int = 1) -> Operator:
    """`numpy.diff(x, order)`, for the fused lasso and trend filtering: shape (d - order, d).

    >>> (differences(4, order=2) @ [0.0, 1.0, 4.0, 9.0]).tolist()
    [2.0, 2.0]
    """
    return Differences((inputs.count(d, "d"),), 0, inputs.count(order, "order", minimum=0))


def grid(shape: Sequence[int] | int) -> Operator:
    """Differences between neighbours of `x.reshape(shape)`, one axis after another.

    With `penalties.l1` this is anisotropic total variation.

    >>> (grid((2, 2)) @ [0.0, 1.0, 10.0, 12.0]).tolist()
    [10.0, 11.0, 1.0, 2.0]
    """
    lengths = tuple(inputs.count(k, "each length in shape") for k in np.atleast_1d(shape))
    inputs.count(len(lengths), "the number of axes in shape")
    inputs.count(len(lengths) * int(np.prod(lengths, dtype=object)), "the size of the grid")
    return Stack(tuple(Differences(lengths, axis, 1) for axis in range(len(lengths))))


def select(indices: Any, d: int) -> Operator:
    """`x[indices]`, with repeats allowed, for overlapping groups: shape (len(indices), d).

    >>> (select([0, 1, 1], 3) @ [7.0, 8.0, 9.0]).tolist()
    [7.0, 8.0, 8.0]
    """
    d = inputs.count(d, "d")
    with jax.ensure_compile_time_eval():
        columns, valid = inputs.indices(indices, "indices", d, "column numbers")
        if columns.ndim != 1:
            raise ValueError(f"indices must be a vector; found shape {columns.shape}")
        return _stencil(columns[None, :], valid[None, :], d)


def stack(*operators: Any) -> Operator:
    """Operators, or dense or sparse matrices, with equally many columns, one above another.

    >>> stack(differences(5), identity(5)).shape
    (9, 5)
    """
    parts = tuple(as_operator(part, f"operator {k}") for k, part in enumerate(operators))
    if len({part.shape[1] for part in parts}) != 1:
        raise ValueError(
            "stack needs one or more operators with equally many columns; "
            f"found shapes {[part.shape for part in parts]}"
        )
    return Stack(parts)

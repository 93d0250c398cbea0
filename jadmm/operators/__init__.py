"""Linear operators for A, B and X. Each has `@`, `.T` and `.shape`, and none is stored densely."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from .._base.pytree import Function, is_traced
from .._data import inputs
from ._base import Operator, converted
from ._checks import adjoint_fault, linearity_fault
from ._composite import FromFunction, PerOutput, Stack
from ._structured import Band, Differences, ForwardDifferences, Identity, Stencil

__all__ = [
    "Operator",
    "differences",
    "from_function",
    "gradient",
    "graph",
    "graph_guided",
    "grid",
    "identity",
    "per_output",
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
        distinct = (pairs[:, 0] != pairs[:, 1]).astype(weights.dtype)
        weights = weights * valid.prod(axis=1) * distinct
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


def differences(d: int, order: int = 1, positions: Any = None) -> Operator:
    """`numpy.diff(x, order)`, for the fused lasso and trend filtering: shape (d - order, d).

    With increasing `positions` t of shape (d,), it is trend filtering's operator for uneven
    spacing: D(1) takes plain differences, and D(k + 1) = D(1) diag(k / (t[k:] - t[:-k])) D(k).
    So it is zero on polynomials in t of degree below `order`.

    >>> (differences(4, order=2) @ [0.0, 1.0, 4.0, 9.0]).tolist()
    [2.0, 2.0]
    >>> (differences(3, order=2, positions=[0, 1, 5]) @ [0.0, 2.0, 10.0]).tolist()
    [0.0]
    """
    d, order = inputs.count(d, "d"), inputs.count(order, "order", minimum=0)
    if positions is None:
        return Differences((d,), 0, order)
    t = inputs.vector(positions, "positions", d, "entry of x")
    if not is_traced(t):
        t = np.asarray(t, {"i": np.int64, "u": np.uint64}.get(t.dtype.kind, float))
    xp, dtype = inputs.namespace(t), inputs.float_dtype() if is_traced(t) else float
    # Integers are subtracted as they are: timestamps have more digits than a float.
    steps = xp.where(t[1:] > t[:-1], t[1:] - t[:-1], 0).astype(dtype)
    if not is_traced(t) and (bad := inputs.first_where(steps <= 0)) is not None:
        row = bad[0] + 1
        raise ValueError(f"positions must increase; found {t[row]} after {t[row - 1]} at row {row}")
    if order >= d:
        return Differences((d,), 0, order)
    steps = inputs.require(steps, lambda step: step > 0, "the steps of positions", "positive")
    values, spans, gaps = xp.ones((1, d), dtype), 0 * steps, xp.ones((0, d), dtype)
    for k in range(order):
        if k:
            spans = spans[: d - k] + steps[k - 1 :]
            values = values * (k / spans)[None, :]
            gaps = xp.vstack([gaps, xp.pad(spans / k, (0, k), constant_values=1)])
        values = xp.pad(values[:, 1:], ((1, 0), (0, 0))) - xp.pad(values[:, :-1], ((0, 1), (0, 0)))
    return Band(*(inputs.to_device(part, inputs.float_dtype()) for part in (values, gaps)))


def grid(shape: Sequence[int] | int, mask: Any = None) -> Operator:
    """Differences between neighbours of `x.reshape(shape)`, one axis after another.

    With `penalties.l1` this is anisotropic total variation. With a boolean `mask` of that shape, x
    has one entry for each true cell, in C order, and each pair of true neighbours has a row.

    >>> (grid((2, 2)) @ [0.0, 1.0, 10.0, 12.0]).tolist()
    [10.0, 11.0, 1.0, 2.0]
    >>> (grid((2, 2), mask=[[True, True], [True, False]]) @ [0.0, 1.0, 10.0]).tolist()
    [10.0, 1.0]
    """
    lengths = _grid_lengths(shape)
    if mask is None:
        return Stack(tuple(Differences(lengths, axis, 1) for axis in range(len(lengths))))
    pairs, d = _neighbours(lengths, mask)
    pairs = pairs[:, pairs[0] != pairs[1]]
    return _stencil(pairs, np.broadcast_to([[-1.0], [1.0]], pairs.shape), d)


def gradient(shape: Sequence[int] | int, mask: Any = None) -> Operator:
    """Forward differences of `x.reshape(shape)`, one block of d rows an axis: shape (axes d, d).

    A row is zero where the neighbour is outside the grid or the mask. With `penalties.isotropic`
    this is isotropic total variation. `mask` is as for `grid`.

    >>> (gradient((2, 2)) @ [0.0, 1.0, 10.0, 12.0]).reshape(2, -1).tolist()
    [[10.0, 11.0, 0.0, 0.0], [1.0, 0.0, 2.0, 0.0]]
    """
    lengths = _grid_lengths(shape)
    if mask is None:
        return Stack(tuple(ForwardDifferences(lengths, axis) for axis in range(len(lengths))))
    pairs, d = _neighbours(lengths, mask)
    return _stencil(pairs, np.where(pairs[0] != pairs[1], [[-1.0], [1.0]], 0), d)


def _grid_lengths(shape: Sequence[int] | int) -> tuple[int, ...]:
    lengths = tuple(inputs.count(k, "each length in shape") for k in np.atleast_1d(shape))
    inputs.count(len(lengths), "the number of axes in shape")
    inputs.count(len(lengths) * math.prod(lengths), "the size of the grid")
    return lengths


def _neighbours(lengths: tuple[int, ...], mask: Any) -> tuple[np.ndarray, int]:
    """The pairs (cell, next true neighbour) of a masked grid, and the number d of true cells.

    The pairs have shape (2, axes * d), one axis after another. A cell with no such neighbour is
    paired with itself.
    """
    if is_traced(mask):
        raise TypeError("mask sets the size of x, so it cannot be traced; make it with NumPy")
    mask = np.asarray(inputs.numbers(mask, "mask"))
    if mask.shape != lengths:
        raise ValueError(f"mask must have the grid's shape {lengths}; found shape {mask.shape}")
    mask = inputs.require(mask, lambda m: (m == 0) | (m == 1), "mask", "boolean").astype(bool)
    d = inputs.count(int(mask.sum()), "the number of true cells in mask")
    cells = np.arange(d, dtype=np.int32)
    numbers = np.full(lengths, -1, np.int32)
    numbers[mask] = cells
    pairs = []
    for axis in range(len(lengths)):
        following = np.roll(numbers, -1, axis)
        np.moveaxis(following, axis, 0)[-1] = -1
        pairs.append([cells, np.where(following[mask] < 0, cells, following[mask])])
    return np.concatenate(pairs, axis=1), d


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
    parts = tuple(converted(part, f"operator {k}") for k, part in enumerate(operators))
    if len({part.shape[1] for part in parts}) != 1:
        raise ValueError(
            "stack needs one or more operators with equally many columns; "
            f"found shapes {[part.shape for part in parts]}"
        )
    inputs.count(sum(part.shape[0] for part in parts), "the number of rows", minimum=0)
    nested = (part.parts if isinstance(part, Stack) else (part,) for part in parts)
    return Stack(tuple(part for parts in nested for part in parts))


def per_output(A: Any, k: int) -> Operator:
    """A, of shape (p, d), applied to each column of `x.reshape(d, k)`: shape (p k, d k).

    The result is flat in the same way, so `y.reshape(p, k)` has one column for each output.

    >>> (per_output(differences(2), 2) @ [1.0, 10.0, 3.0, 40.0]).tolist()
    [2.0, 30.0]
    """
    A, k = converted(A, "A"), inputs.count(k, "k")
    inputs.count(k * max(A.shape), "k times the size of A")
    return Identity(A.d * k) if isinstance(A, Identity) else PerOutput(A, k)


def from_function(
    matvec: Callable[[Array], Array],
    shape: tuple[int, int],
    rmatvec: Callable[[Array], Array] | None = None,
) -> Operator:
    """A linear JAX function, such as a convolution or an FFT, as an operator.

    Unless they close over traced values, both functions are tested on random vectors.

    Args:
        matvec: Maps a real vector of shape (columns,) to one of shape (rows,).
        shape: (rows, columns).
        rmatvec: The adjoint. By default JAX transposes `matvec`.

    >>> A = from_function(jax.numpy.cumsum, (3, 3))
    >>> (A @ [1.0, 2.0, 4.0]).tolist(), (A.T @ [1.0, 2.0, 4.0]).tolist()
    ([1.0, 3.0, 7.0], [7.0, 6.0, 4.0])
    """
    if not callable(matvec) or not (rmatvec is None or callable(rmatvec)):
        raise TypeError(f"matvec and rmatvec must be functions; found {matvec!r} and {rmatvec!r}")
    if np.shape(shape) != (2,):
        raise ValueError(f"shape must be (rows, columns); found {shape!r}")
    p, d = (inputs.count(length, "each length in shape") for length in shape)
    dtype = inputs.float_dtype()
    forward = _vector_function(matvec, "matvec", d, p)
    adjoint = None if rmatvec is None else _vector_function(rmatvec, "rmatvec", p, d)
    A = FromFunction(forward, adjoint, (p, d))
    if not is_traced(A):
        with jax.ensure_compile_time_eval():
            fault = linearity_fault(A, dtype) or (adjoint and adjoint_fault(A, dtype))
        if fault:
            raise ValueError(fault)
    return A


def _vector_function(function: Callable[..., Any], name: str, takes: int, gives: int) -> Function:
    """Traces a user's function of a vector, and checks the length and dtype of its result."""
    example = jax.ShapeDtypeStruct((takes,), inputs.float_dtype())
    try:
        traced = Function.of(function).hoisted(example)
    except jax.errors.JAXTypeError as error:
        raise TypeError(f"{name} must be written in JAX, but tracing it failed") from error
    found = jax.eval_shape(lambda x: traced(x), example)
    if getattr(found, "shape", None) != (gives,) or found.dtype.kind == "c":
        raise ValueError(
            f"{name} must map a vector of shape ({takes},) to a real one of shape ({gives},); "
            f"found {found}"
        )
    return traced

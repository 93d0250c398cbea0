"""Which coefficients a solution fuses, and which it holds at zero."""

from typing import Any

import jax
import numpy as np

from .._base.pytree import is_traced
from .._problem import Problem
from .._solution import Solution
from ..operators import Operator
from ..operators._entries import as_scipy
from ._fits import checked_lanes


def clusters(problem: Problem, solution: Solution) -> np.ndarray:
    """A number for each coefficient, shape (..., d): fused ones share it, and zeros have -1.

    A row of A with two entries is an edge, and fuses its coefficients where that entry of A x is
    exactly zero. A row with one entry then holds its coefficient at zero, with all that are fused
    to it. Longer rows, such as second differences, join nothing. The clusters are numbered from 0
    in the order of their first coefficients. It needs concrete values, so it cannot be traced.

    >>> import jadmm
    >>> from jadmm import losses, operators, penalties
    >>> loss = losses.squared(np.eye(4), [3.0, 3.1, 0.0, -2.0])
    >>> problem = Problem(loss, penalties.l1(0.1), operators.graph_guided([(0, 1)], 4))
    >>> clusters(problem, jadmm.solve(problem)).tolist()
    [0, 0, -1, 1]
    """
    shape = checked_lanes(problem, solution, "clusters")
    if is_traced((problem.A, problem.B, problem.c, solution.y)):
        raise TypeError("clusters needs concrete values; call it outside jit, vmap and grad")
    A, y = _matrix(problem.A, "A", problem.loss.dtype), np.asarray(solution.y)
    B = None if problem.B is None else _matrix(problem.B, "B", problem.loss.dtype)
    c = 0 if problem.c is None else np.asarray(problem.c)
    numbers = np.empty((*shape, problem.loss.dim), np.int32)
    for lane in np.ndindex(shape):
        Ax = c + y[lane] if B is None else c - B @ y[lane]
        numbers[lane] = _numbered(A[np.flatnonzero(Ax == 0)])
    return numbers


def _matrix(operator: Operator, name: str, dtype: Any) -> Any:
    import scipy.sparse

    if not operator.has_entries:
        raise TypeError(f"clusters needs the entries of {name}, which {operator!r} does not give")
    with jax.ensure_compile_time_eval():
        sparse = as_scipy(operator, dtype)
        return scipy.sparse.csr_array(np.asarray(operator.to_dense())) if sparse is None else sparse


def _numbered(rows: Any) -> np.ndarray:
    """The clusters, from the rows of A on which A x is zero."""
    d, lengths, starts = rows.shape[1], np.diff(rows.indptr), rows.indptr[:-1]
    edges = starts[lengths == 2]
    i, j = rows.indices[edges], rows.indices[edges + 1]
    # Node d + j stands for -x[j]. A cycle of signed edges that joins the two holds x[j] at zero.
    j = j + d * (np.sign(rows.data[edges]) == np.sign(rows.data[edges + 1]))
    single = rows.indices[starts[lengths == 1]]
    i, j = np.append(i, single), np.append(j, single + d)
    own, negated = _components(np.append(i, i + d), np.append(j, (j + d) % (2 * d)), 2 * d)
    free, numbers = own != negated, np.full(d, -1)
    found = np.unique(np.minimum(own, negated)[free], return_index=True, return_inverse=True)
    numbers[free] = np.argsort(np.argsort(found[1]))[found[2]]
    return numbers


def _components(i: np.ndarray, j: np.ndarray, nodes: int) -> np.ndarray:
    import scipy.sparse.csgraph

    graph = scipy.sparse.coo_array((np.ones(len(i)), (i, j)), shape=(nodes, nodes))
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1].reshape(2, -1)

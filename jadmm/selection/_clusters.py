"""Which coefficients a solution fuses, and which it holds at zero."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.pytree import full_precision, is_traced
from .._problem import Problem
from .._solution import Solution
from .._verify.polish.snapping import Links, clusters_of, links_of
from ..operators import Operator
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
    if not problem.A.has_entries:
        raise TypeError(f"clusters needs the entries of A, which {problem.A!r} does not give")
    y, numbers = np.asarray(solution.y), np.empty((*shape, problem.loss.dim), np.int32)
    for lane in np.ndindex(shape):
        given = problem.A, problem.B, problem.c, y[lane].astype(problem.loss.dtype)
        with jax.core.eval_context():  # concrete arguments give a concrete result inside a `jit`
            numbers[lane] = _numbered(*_of_fit(*given))
    return numbers


def cluster_numbers(edges: np.ndarray, fused: np.ndarray, zero: np.ndarray) -> np.ndarray:
    """`clusters` for (E, 2) edges, from masks of the `fused` edges and the `zero` coefficients."""
    nodes, is_edge = np.arange(len(zero)), np.repeat([1, 0], [len(edges), len(zero)])
    i, j = (np.append(ends, nodes).astype(np.int32) for ends in edges.T)
    links = Links(*jax.device_put((i, j, np.ones_like(is_edge), -is_edge)))
    return _numbered(*_of_links(links, len(zero), np.append(fused, zero).astype(bool)))


@jax.jit
@full_precision
def _of_fit(A: Operator, B: Operator | None, c: Array | None, y: Array) -> tuple[Array, Array]:
    Ax = (y if B is None else -B.matvec(y)) + (0 if c is None else c)
    i, j, a, b = links_of(A, y.dtype)
    # Coefficients in a fixed ratio move as one too, so only the entries' signs count.
    return _of_links(Links(i, j, jnp.sign(a), jnp.sign(b)), A.shape[1], Ax == 0)


@jax.jit(static_argnames="d")
def _of_links(links: Links, d: int, held: Array) -> tuple[Array, Array]:
    found = clusters_of(links, d, held)
    return found.roots, found.free


def _numbered(roots: Array, free: Array) -> np.ndarray:
    """The free clusters numbered in the order of their roots, and -1 for the rest."""
    mask, numbers = np.asarray(free), np.full(len(roots), -1)
    numbers[mask] = np.unique(np.asarray(roots)[mask], return_inverse=True)[1]
    return numbers

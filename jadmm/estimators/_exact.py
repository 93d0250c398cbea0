"""Gives x the exact zeros and fused pairs that the solver found in y.

x and y differ by the solver's tolerance. That is not small on a column with a large scale or mean,
so no change to x is kept unless the objective confirms it.
"""

from collections.abc import Iterator

import jax
import numpy as np
import scipy.sparse
from jax import Array
from scipy.sparse.csgraph import connected_components

from .._problem import Problem
from .._pytree import full_precision
from ..losses._linear import LinearLoss
from ._graph import Graph


def with_exact_structure(
    problem: Problem, graph: Graph, x: np.ndarray, y: np.ndarray, room: float
) -> np.ndarray:
    """x, which ends with any intercept, at an objective higher by at most the share `room`.

    The problem's A is [G; I], and the rows of G begin with the graph's edges.
    """
    d, objective = problem.loss.dim, float(_objective(problem, x))
    mean, spread = (np.asarray(moment, float) for moment in _moments(problem.loss))
    fused, zero = y[: len(graph.edges)] == 0, y[-d:] == 0
    graph = Graph(graph.edges[fused], graph.weights[fused])
    for w in _candidates(x[:d], zero, graph, spread, room * objective):
        candidate = np.concatenate([w, x[d:] + mean @ (x[:d] - w)]).astype(x.dtype)
        if float(_objective(problem, candidate)) <= (1 + room) * objective:
            return candidate
    return x


def _candidates(
    w: np.ndarray, zero: np.ndarray, fused: Graph, spread: np.ndarray, budget: float
) -> Iterator[np.ndarray]:
    """Coefficients with all of y's structure, with its zeros, and with its cheapest zeros."""
    yield _fused(w, zero, fused, spread)
    yield np.where(zero, 0, w)
    shifts = np.where(zero, np.sqrt(spread) * np.abs(w), np.inf)
    order = np.argsort(shifts)
    cheap = np.cumsum(shifts[order])[np.argsort(order)] <= np.sqrt(budget / 2)
    yield np.where(cheap, 0, w)


def _fused(w: np.ndarray, zero: np.ndarray, fused: Graph, spread: np.ndarray) -> np.ndarray:
    """Each connected set of coefficients at its mean, in which the widest columns move least."""
    # Node j + d stands for -w[j], so that an edge of negative weight is an equality too.
    d, (i, j) = len(w), fused.edges.T
    j = j + d * (fused.weights < 0)
    links = np.concatenate([i, i + d]), np.concatenate([j, (j + d) % (2 * d)])
    adjacency = scipy.sparse.coo_array((np.ones(2 * len(i)), links), shape=(2 * d, 2 * d))
    sets = connected_components(adjacency, directed=False)[1]
    mass = np.tile(spread + 1e-30 * (spread.max() or 1), 2)
    means = np.bincount(sets, mass * np.concatenate([w, -w])) / np.bincount(sets, mass)
    means[sets[np.tile(zero, 2)]] = 0
    return (means[sets[:d]] - means[sets[d:]]) / 2


@jax.jit
@full_precision
def _objective(problem: Problem, x: Array) -> Array:
    loss = problem.loss
    return loss.value_at(x, loss.predict(x)) + problem.penalty.value(problem.padded_A.matvec(x))


@jax.jit
@full_precision
def _moments(loss: LinearLoss) -> tuple[Array, Array]:
    """The part of each column that an intercept can take over, and the mean square of the rest."""
    assert loss.weights is not None
    mean = loss.intercept * loss.X.rmatvec(loss.weights)
    return mean, abs(loss.X.squares_rmatvec(loss.weights) - mean**2)

"""Gives the solver's coefficients the exact zeros and fused pairs that it found in y.

x and y differ by the solver's tolerance. That is not small on a column with a large scale or mean,
so no change to x is kept unless the objective confirms it.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse.csgraph import connected_components

from ._graph import Graph
from ._objective import Fit, Objective


def with_exact_structure(
    objective: Objective, strengths: np.ndarray, found: Fit, y: np.ndarray, allowance: float
) -> Fit:
    """`found`, rounded at an objective that is higher by at most the share `allowance`.

    `strengths` has shape (E + d,) and y (E + d, k): the graph's edges, then the columns.
    """
    (d, k), graph = found.coef.shape, objective.graph
    fused, zero = y[:-d] == 0, y[-d:] == 0
    if objective.positive:
        found = objective.moved(found, np.maximum(found.coef, 0))
    value = objective.value(found, strengths)
    limit = (1 + allowance) * value
    if objective.null_value <= (limit if zero.all() else value):
        return objective.null
    spread = np.repeat(objective.spread, k)
    equal = graph.per_output(k).only(fused.ravel())
    for w in _candidates(found.coef.ravel(), zero.ravel(), equal, spread, limit - value):
        candidate = objective.moved(found, w.reshape(d, k))
        feasible = not objective.positive or (w >= 0).all()
        if feasible and objective.value(candidate, strengths) <= limit:
            return objective.with_exact_ties(candidate)
    return objective.with_exact_ties(found)


def _candidates(
    w: np.ndarray, zero: np.ndarray, fused: Graph, spread: np.ndarray, budget: float
) -> Iterator[np.ndarray]:
    """Coefficients with all of y's structure, with its zeros, and with its cheapest zeros."""
    if len(fused.edges):
        yield _fused(w, zero, fused, spread)
    yield np.where(zero, 0, w)
    shifts = np.where(zero, np.sqrt(spread) * np.abs(w), np.inf)
    order = np.argsort(shifts)
    cheap = np.cumsum(shifts[order])[np.argsort(order)] <= np.sqrt(budget / 2)
    yield np.where(cheap, 0, w)


def _fused(w: np.ndarray, zero: np.ndarray, fused: Graph, spread: np.ndarray) -> np.ndarray:
    """Each connected set of coefficients at its mean, in which the widest columns move least."""
    d = len(w)
    sets = connected_components(fused.signed(d), directed=False)[1]
    mass = np.tile(spread + 1e-30 * (spread.max() or 1), 2)
    means = np.bincount(sets, mass * np.concatenate([w, -w])) / np.bincount(sets, mass)
    means[sets[np.tile(zero, 2)]] = 0
    return (means[sets[:d]] - means[sets[d:]]) / 2

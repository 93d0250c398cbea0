"""From the folds' scores to a place in the grid. Host arrays stay on the host."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._data import inputs


def mean_and_error(scores: Any, totals: Any) -> tuple[Any, Any]:
    """The mean of (F, ...) scores and its standard error, for folds of total weight (F,)."""
    xp = inputs.namespace(scores, totals)
    shares = (totals / totals.sum()).reshape((-1,) + (1,) * (scores.ndim - 1))
    with np.errstate(invalid="ignore"):  # an infinite score has no spread
        mean = (shares * scores).sum(axis=0)
        variance = (shares * (scores - mean[None]) ** 2).sum(axis=0)
    return mean, xp.sqrt(variance / max(len(scores) - 1, 1))


def best_place(values: Any, grids: Sequence[Any]) -> tuple[Any, ...]:
    """The index of the lowest value, with an axis for each grid. Of ties it is the strongest."""
    xp = inputs.namespace(values, *grids)
    values = xp.where(xp.isnan(values), xp.inf, values)
    lowest, rounding = values.min(), 8 * xp.finfo(values.dtype).eps
    limit = lowest + rounding * xp.where(xp.isfinite(lowest), xp.abs(lowest), 0)
    return _strongest(values <= limit, values, _heights(grids, xp), xp)


def one_se_place(mean: Any, error: Any, grids: Sequence[Any]) -> tuple[Any, ...]:
    """The strongest place within one standard error of the best, and in no grid weaker than it."""
    xp, best = inputs.namespace(mean, error, *grids), best_place(mean, grids)
    heights = _heights(grids, xp)
    own = heights[(slice(None), *best)].reshape((-1,) + (1,) * mean.ndim)
    within = (mean <= mean[best] + error[best]) | (heights == own).all(axis=0)
    return _strongest(within & (heights >= own).all(axis=0), mean, heights, xp)


def _heights(grids: Sequence[Any], xp: Any) -> Any:
    """For each grid and place, the share of that grid's strengths that are weaker.

    Ranks make the terms comparable whatever their units. They are over a common denominator.
    """
    totals = [grid.reshape(len(grid), -1).sum(axis=1) for grid in grids]
    places = int(np.prod([len(grid) for grid in grids]))
    ranks = [(own[None, :] < own[:, None]).sum(axis=1) * (places // len(own)) for own in totals]
    return xp.stack(xp.meshgrid(*ranks, indexing="ij"))


def _strongest(allowed: Any, values: Any, heights: Any, xp: Any) -> tuple[Any, ...]:
    """The highest allowed place, and of equally high ones that with the lowest value."""
    height = xp.where(allowed, heights.sum(axis=0), -1)
    capped = xp.nan_to_num(values, nan=xp.finfo(values.dtype).max)
    flat = xp.argmin(xp.where(height == height.max(), capped, xp.inf))
    return tuple(xp.unravel_index(flat, values.shape))

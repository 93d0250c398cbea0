"""The best fit with no coefficients, on the host. The grid of strengths begins at it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ._blocks import transposed_times
from ._losses import HostLoss, RowLoss


@dataclass
class Null:
    """The fit of the intercepts alone, for one linear model with k outputs."""

    loss: HostLoss
    rows: np.ndarray  # the m rows that have weight: the loss may overflow on the others
    weights: np.ndarray  # (m,), summing to one
    y: np.ndarray  # (m, ...)
    offset: np.ndarray  # (m, 1)
    fit_intercept: bool

    @cached_property
    def intercept(self) -> np.ndarray:
        """(k,): the best intercepts. Classes of equal weight get equal ones."""
        if self.fit_intercept and isinstance(self.loss, RowLoss):
            return self.loss.best_constant(self.y, self.weights, self.offset)
        return np.zeros(self.loss.outputs(self.y))

    def gradient(self, X: Any) -> np.ndarray:
        """(d, k): the loss's gradient in the coefficients."""
        slopes = self.loss.slope(self.intercept + self.offset, self.y, self.weights)
        pulls = np.zeros((X.shape[0], slopes.shape[1]))
        pulls[self.rows] = self.weights[:, None] * slopes
        return transposed_times(X, pulls)

    def with_exact_ties(self, b: np.ndarray, bare: np.ndarray) -> np.ndarray:
        """A fit's intercepts, in closed form for the `bare` outputs, which have no coefficients.

        Rounding would otherwise choose among classes of equal weight. In a softmax those classes'
        chances keep one ratio in all rows, which at best is that of their weights.
        """
        with np.errstate(divide="ignore"):  # a fold may lack any count or success
            known = bare.any() and np.isfinite(self.intercept).all()
        if len(b) == 1 or (known and bare.all()):
            return self.intercept if known else b
        if known:
            logs, b = self.intercept[bare], b.copy()
            b[bare] = logs + (logsumexp(b[bare]) - logsumexp(logs))
        return b - b.mean()

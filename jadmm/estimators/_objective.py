"""One linear model's objective in NumPy, for the small work before and after the sweep."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.special import logsumexp

from ._graph import Graph
from ._losses import HostLoss


class Fit(NamedTuple):
    coef: np.ndarray  # (d, k)
    intercept: np.ndarray  # (k,)


@dataclass
class Objective:
    loss: HostLoss
    X: Any  # (n, d)
    rows: np.ndarray  # the m rows that have weight: the loss may overflow on the others
    weights: np.ndarray  # (m,), summing to one
    y: np.ndarray  # (m, k)
    offset: np.ndarray  # (m, 1)
    mean: np.ndarray  # (d,), from `moments`
    spread: np.ndarray
    graph: Graph
    l2: float
    fit_intercept: bool
    positive: bool

    def value(self, fit: Fit, strengths: np.ndarray) -> float:
        """With one strength for each edge and then one for each column."""
        w = fit.coef
        products = (self.X @ w.astype(self.X.dtype))[self.rows]
        sizes = np.abs(np.concatenate([self.graph.differences(w), w]))
        penalty = (strengths @ sizes).sum() + self.l2 / 2 * np.vdot(w, w)
        return self._mean_loss(products + fit.intercept + self.offset) + float(penalty)

    def _mean_loss(self, t: np.ndarray) -> float:
        return float((self.weights @ self.loss.value(t, self.y)).sum())

    @cached_property
    def null(self) -> Fit:
        """The best fit with no coefficients. Classes of equal weight get equal intercepts."""
        coef = np.zeros((self.X.shape[1], self.y.shape[1]))
        if not self.fit_intercept:
            return Fit(coef, coef[0])
        return Fit(coef, self.loss.best_constant(self.y, self.weights, self.offset))

    @cached_property
    def null_value(self) -> float:
        return self._mean_loss(self.null.intercept + self.offset)

    def null_gradient(self) -> np.ndarray:
        """(d, k): the loss's gradient in the coefficients, at `null`."""
        slopes = self.loss.slope(self.null.intercept + self.offset, self.y, self.weights)
        pulls = np.zeros((self.X.shape[0], self.y.shape[1]), self.X.dtype)
        pulls[self.rows] = self.weights[:, None] * slopes
        return np.asarray(self.X.T @ pulls, float)

    def moved(self, fit: Fit, coef: np.ndarray) -> Fit:
        """The fit with other coefficients, and an intercept that keeps the mean prediction."""
        return Fit(coef, fit.intercept + self.mean @ (fit.coef - coef))

    def with_exact_ties(self, fit: Fit) -> Fit:
        """A softmax's intercepts with mean 0, and exact among the classes with no coefficients.

        Those classes' chances keep one ratio in all rows, which at best is that of their weights.
        """
        if len(fit.intercept) == 1 or not self.fit_intercept:
            return fit
        b, bare = fit.intercept.copy(), ~fit.coef.any(axis=0)
        if bare.any():
            logs = self.null.intercept[bare]
            b[bare] = logs + (logsumexp(b[bare]) - logsumexp(logs))
        return Fit(fit.coef, b - b.mean())


def moments(X: Any, weights: np.ndarray, intercept: bool) -> tuple[np.ndarray, np.ndarray]:
    """The part of each column that an intercept can take over, and the mean square of the rest."""
    weights = weights.astype(X.dtype)  # so that X is not widened
    mean = np.asarray(intercept * (X.T @ weights), float)
    if scipy.sparse.issparse(X):
        return mean, np.abs(X.power(2).T @ weights - mean**2)
    return mean, np.abs(np.einsum("i,ij,ij->j", weights, X, X) - mean**2)

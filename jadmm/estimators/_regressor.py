"""Least squares with the graph-guided penalty."""

from typing import Any

import numpy as np
from sklearn.base import RegressorMixin

from .._data import inputs
from .._drivers.solve import MAX_EPOCHS
from ._base import GraphGuided
from ._cross_validation import CrossValidated
from ._losses import HostLoss, Squared


class Regressor(RegressorMixin, GraphGuided):
    @property
    def _loss(self) -> HostLoss:
        return Squared()

    def _targets(self, y: np.ndarray, sample_weight: np.ndarray) -> np.ndarray:
        return inputs.vector(y, "y", len(y), "row").astype(float)[None, :]

    def _set_coefficients(self, coef: np.ndarray, intercept: np.ndarray) -> None:
        self.coef_, self.intercept_ = coef[0], float(intercept[0])

    def predict(self, X: Any) -> np.ndarray:
        """The predictions, shape (n,), for X of shape (n, d)."""
        return self._predictions(X)


class GraphGuidedRegressor(Regressor):
    """Least squares whose coefficients are sparse, and equal along the edges of a graph.

    The loss is the mean of (prediction - y)^2 / 2, so with `graph=None` this is the lasso. The
    arguments and attributes are `GraphGuidedClassifier`'s, with `coef_` of shape (d,) and a scalar
    `intercept_`.

    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(100, 3))
    >>> model = GraphGuidedRegressor(l1=0.1, graph=[(0, 1)]).fit(X, X @ [2.0, 2.1, 0.0])
    >>> bool(model.coef_[0] == model.coef_[1]), float(model.coef_[2])
    (True, 0.0)
    """

    def __init__(
        self,
        l1: float = 0.01,
        l2: float = 0.0,
        graph: Any = "learn",
        fit_intercept: bool = True,
        *,
        graph_alpha: float = 0.1,
        tol: float | None = None,
        max_epochs: int = MAX_EPOCHS,
    ) -> None:
        self.l1 = l1
        self.l2 = l2
        self.graph = graph
        self.fit_intercept = fit_intercept
        self.graph_alpha = graph_alpha
        self.tol = tol
        self.max_epochs = max_epochs


class GraphGuidedRegressorCV(CrossValidated, Regressor):
    """`GraphGuidedRegressor` with l1 chosen by cross-validation, from one sweep.

    The further arguments and attributes are `GraphGuidedClassifierCV`'s. The default `scoring` is
    the negated mean squared error.

    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(100, 3))
    >>> GraphGuidedRegressorCV([1.0, 0.01], cv=2).fit(X, X @ [2.0, 2.0, 0.0]).l1_
    0.01
    """

    _default_scoring = "neg_mean_squared_error"

    def __init__(
        self,
        l1s: Any = 10,
        l2: float = 0.0,
        graph: Any = "learn",
        fit_intercept: bool = True,
        *,
        ratio: float = 1e-3,
        cv: Any = None,
        scoring: Any = None,
        graph_alpha: float = 0.1,
        tol: float | None = None,
        max_epochs: int = MAX_EPOCHS,
    ) -> None:
        self.l1s = l1s
        self.l2 = l2
        self.graph = graph
        self.fit_intercept = fit_intercept
        self.ratio = ratio
        self.cv = cv
        self.scoring = scoring
        self.graph_alpha = graph_alpha
        self.tol = tol
        self.max_epochs = max_epochs

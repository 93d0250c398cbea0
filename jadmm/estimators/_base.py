"""What all the estimators share: checking input, fitting and the linear prediction."""

import functools
from abc import ABC, abstractmethod
from typing import Any, Self

import jax
import numpy as np
from sklearn.base import BaseEstimator, is_regressor
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .. import losses
from .._data import inputs
from .._drivers.stopping import default_tol
from ._graph import check_learnable, given_graph, learned_graph
from ._losses import HostLoss
from ._model import Model
from ._padding import is_small, padded, padded_rows, working_dtype

FORMATS: dict[str, Any] = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


class GraphGuided(BaseEstimator, ABC):
    """The fitted attributes are NumPy's, so that a pickle depends on no version of JAX."""

    l1: float
    l2: float
    graph: Any
    fit_intercept: bool
    graph_alpha: float
    tol: float | None
    max_epochs: int

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fits to X of shape (n, d), dense or sparse, and y and `sample_weight` of shape (n,)."""
        l1 = setting(self.l1, "l1")
        X, y, sample_weight = self._checked(X, y, sample_weight)
        with precision_for(X):
            model = self._model(X, y, sample_weight)
            self._fit_at(l1, model, self._weights(y, sample_weight))
        return self

    @property
    @abstractmethod
    def _loss(self) -> HostLoss: ...

    @abstractmethod
    def _targets(self, y: np.ndarray, sample_weight: np.ndarray) -> np.ndarray:
        """(T, n): one row for each linear model."""

    @abstractmethod
    def _set_coefficients(self, coef: np.ndarray, intercept: np.ndarray) -> None:
        """Stores arrays of shapes (T, d) and (T,)."""

    @property
    def _learns_graph(self) -> bool:
        return isinstance(self.graph, str) and self.graph == "learn"

    def _weights(self, y: np.ndarray, sample_weight: np.ndarray) -> np.ndarray:
        """Each row's weight in the loss."""
        return sample_weight

    def _checked(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, np.ndarray, np.ndarray]:
        if self._learns_graph:
            check_learnable(getattr(X, "shape", ()))  # before X is converted
        # NaN in X is left to the core, which says where it is.
        X, y = validate_data(
            self, X, y, y_numeric=is_regressor(self), ensure_all_finite=False, **FORMATS
        )
        if self._learns_graph:
            check_learnable(X.shape)
        if sample_weight is None or np.isscalar(sample_weight):
            sample_weight = np.full(len(y), 1 if sample_weight is None else sample_weight)
        weights = np.array(inputs.vector(sample_weight, "sample_weight", len(y), "row"), float)
        inputs.require(weights, lambda w: w >= 0, "sample_weight", "at least 0")
        if not weights.any():
            raise ValueError("sample_weight is all zero; at least one weight must be positive")
        return X, y, weights

    def _model(self, X: Any, y: np.ndarray, sample_weight: np.ndarray) -> Model:
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise TypeError(f"fit_intercept must be True or False; found {self.fit_intercept!r}")
        l2, max_epochs = setting(self.l2, "l2"), inputs.count(self.max_epochs, "max_epochs")
        tol = default_tol(working_dtype(X)) if self.tol is None else setting(self.tol, "tol")
        loss = functools.partial(
            getattr(losses, self._loss.name), l2=l2, intercept=self.fit_intercept
        )
        targets, d = self._targets(y, sample_weight), X.shape[1]
        try:
            rows = padded_rows(X)
        except ValueError as error:
            raise ValueError(f"{error}. The estimators take no NaN or inf") from None
        if self._learns_graph:
            graph = learned_graph(rows, self.graph_alpha, padded(sample_weight, rows.shape[0]))
        else:
            graph = given_graph(self.graph, d, getattr(self, "feature_names_in_", None))
        return Model(loss, self._loss, rows, d, targets, graph, is_small(X), tol, max_epochs)

    def _fit_at(self, l1: float, model: Model, weights: np.ndarray) -> None:
        fits = model.fit(weights[None, :], np.array([l1]))
        self._set_coefficients(fits.coef[0, 0].copy(), fits.intercept[0, 0])
        self.edges_, self.edge_weights_ = model.graph
        self.n_iter_ = int(fits.epochs.max())

    def _predictions(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "coef_")
        return validate_data(self, X, reset=False, **FORMATS) @ self.coef_.T + self.intercept_

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def precision_for(X: Any) -> Any:
    """A context in which JAX computes in the dtype for X, on this thread only."""
    return jax.enable_x64(working_dtype(X) == np.float64)


def setting(value: Any, name: str) -> float:
    """A non-negative scalar, without rounding it to JAX's current precision."""
    inputs.non_negative(value, name)
    return float(value)

"""What all the estimators share: checking input, fitting and the linear prediction."""

import inspect
import warnings
from abc import ABC, abstractmethod
from typing import Any, Self

import jax
import numpy as np
from sklearn.base import BaseEstimator, is_regressor
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

from .._data import inputs
from .._drivers.stopping import default_tol
from ._graph import check_learnable, given_graph, learned_graph
from ._losses import HostLoss
from ._model import Fits, Model
from ._padding import padded_rows, working_dtype

FORMATS: dict[str, Any] = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


class GraphGuided(BaseEstimator, ABC):
    """The fitted attributes are NumPy's, so that a pickle depends on no version of JAX."""

    l2: float
    loss: str
    graph: Any
    fit_intercept: bool
    sparsity: float
    fusion: Any
    positive: bool
    graph_alpha: float
    tol: float | None
    max_epochs: int

    @abstractmethod
    def _loss_and_targets(
        self, y: np.ndarray, sample_weight: np.ndarray
    ) -> tuple[HostLoss, np.ndarray]:
        """The targets have shape (T, n, k), for T linear models with k outputs each."""

    @abstractmethod
    def _shaped(self, coef: np.ndarray, intercept: np.ndarray) -> tuple[Any, Any]:
        """`coef_` and `intercept_`, or their paths, from arrays of shapes (..., K, d), (..., K)."""

    @property
    def _learns_graph(self) -> bool:
        return isinstance(self.graph, str) and self.graph == "learn"

    def _weights(self, y: np.ndarray, sample_weight: np.ndarray) -> np.ndarray:
        """Each row's weight in the loss."""
        return sample_weight

    def _checked(
        self, X: Any, y: Any, sample_weight: Any, offset: Any
    ) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray | None]:
        if self._learns_graph:
            check_learnable(getattr(X, "shape", ()))  # before X is converted
        # NaN in X is left to the core, which says where it is.
        regressor = is_regressor(self)
        options = {"y_numeric": regressor, "multi_output": regressor, "ensure_all_finite": False}
        X, y = validate_data(self, X, y, **options, **FORMATS)
        if self._learns_graph:
            check_learnable(X.shape)
        y = y.toarray() if hasattr(y, "toarray") else y
        y = column_or_1d(y, warn=True) if y.shape[1:] == (1,) else y
        if sample_weight is None or np.isscalar(sample_weight):
            sample_weight = np.full(len(y), 1 if sample_weight is None else sample_weight)
        weights = np.array(inputs.vector(sample_weight, "sample_weight", len(y), "row"), float)
        inputs.require(weights, lambda w: w >= 0, "sample_weight", "at least 0")
        if not weights.any():
            raise ValueError("sample_weight is all zero; at least one weight must be positive")
        return X, y, weights, None if offset is None else checked_offset(offset, y.shape)

    def _model(
        self, X: Any, y: np.ndarray, sample_weight: np.ndarray, offset: np.ndarray | None
    ) -> Model:
        dtype = working_dtype(X)
        settings: dict[str, Any] = {
            "sparsity": setting(self.sparsity, "sparsity"),
            "l2": setting(self.l2, "l2"),
            "fit_intercept": switch(self.fit_intercept, "fit_intercept"),
            "positive": switch(self.positive, "positive"),
            "tol": default_tol(dtype) if self.tol is None else setting(self.tol, "tol"),
            "max_epochs": inputs.count(self.max_epochs, "max_epochs"),
        }
        if offset is not None and self.loss == "squared":  # each output may have its own
            y, offset = y - offset, None
        loss, targets = self._loss_and_targets(y, sample_weight)
        try:
            rows = padded_rows(X)
        except ValueError as error:
            raise ValueError(f"{error}. The estimators take no NaN or inf") from None
        X = X.astype(dtype, copy=False)
        if self._learns_graph:
            graph = learned_graph(X, self.graph_alpha, sample_weight)
        else:
            graph = given_graph(self.graph, X.shape[1], getattr(self, "feature_names_in_", None))
        return Model(loss, X, rows, targets, offset, graph, **settings)

    def _keep(self, model: Model, fits: Fits, lane: tuple[int, int]) -> None:
        self.coef_, self.intercept_ = self._shaped(fits.coef[lane], fits.intercept[lane])
        self.edges_, self.edge_weights_ = model.graph
        self.n_iter_ = int(fits.epochs[lane])

    def _predictions(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "coef_")
        return validate_data(self, X, reset=False, **FORMATS) @ self.coef_.T + self.intercept_

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An earlier release's pickle gets the defaults of the arguments that were added since."""
        arguments = inspect.signature(type(self)).parameters.values()
        state = {p.name: p.default for p in arguments if p.default is not p.empty} | state
        super().__setstate__({"fusion_": state.get("fusion")} | state if "l1_" in state else state)


class OneStrength(GraphGuided):
    """An estimator that is given its l1."""

    l1: float
    warm_start: bool

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fits to X of shape (n, d), dense or sparse, and y and `sample_weight` of shape (n,)."""
        return self._fit(X, y, sample_weight, None)

    def _fit(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> Self:
        if np.ndim(self.fusion):
            raise ValueError(
                f"fusion must be a scalar; found {self.fusion!r}. The CV estimators take a list"
            )
        l1, fusion = setting(self.l1, "l1"), setting(self.fusion, "fusion")
        start = getattr(self, "_start", {}) if switch(self.warm_start, "warm_start") else None
        X, y, sample_weight, offset = self._checked(X, y, sample_weight, offset)
        with precision_for(X):
            model = self._model(X, y, sample_weight, offset)
            weights = self._weights(y, sample_weight)
            fits = model.fit(weights[None, :], np.array([l1]), np.array([fusion]), start)
        self._keep(model, fits, (0, 0))
        self._start = fits.start
        if not fits.coef.any():
            least = model.zeroing_strength(weights, fusion) if model.sparsity else 0.0
            warnings.warn(_all_zero(l1, least), UserWarning, stacklevel=3)
        return self


def _all_zero(l1: float, least: float) -> str:
    if not least:
        return "coef_ is all zero, and would be at any l1: no column improves on the intercept"
    return (
        f"coef_ is all zero at l1={l1:g}; a coefficient can enter only below "
        f"l1={min(least, l1):.3g}. Lower l1, give the columns unit variance, or let a CV "
        "estimator choose l1"
    )


def precision_for(X: Any) -> Any:
    """A context in which JAX computes in the dtype for X, on this thread only."""
    return jax.enable_x64(working_dtype(X) == np.float64)


def setting(value: Any, name: str) -> float:
    """A non-negative scalar, without rounding it to JAX's current precision."""
    inputs.non_negative(value, name)
    return float(value)


def switch(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; found {value!r}")
    return bool(value)


def checked_offset(offset: Any, shape: tuple[int, ...]) -> np.ndarray:
    """A finite array of the predictions' shape. One of shape (n,) serves all of k outputs."""
    array = np.asarray(inputs.numbers(offset, "offset"), float)
    if array.shape not in (shape, shape[:1], (shape[0], 1)):
        raise ValueError(f"offset must have the predictions' shape, {shape}; found {array.shape}")
    advice = "finite (drop the rows whose exposure is 0)"
    inputs.require(array, np.isfinite, "offset", advice)
    return array.reshape(shape[0], -1) if len(shape) == 2 else array.ravel()

"""What all the estimators share: checking input, fitting and the linear prediction."""

import inspect
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from sklearn.base import BaseEstimator, is_regressor
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, check_X_y, column_or_1d, validate_data

from .._data import inputs
from .._data.convert import checked_csr, is_scipy_sparse
from .._data.tables import as_pandas
from .._verify.certificate import default_tol
from . import _factors, _summary
from ._blocks import Subset, is_kept, times
from ._graph import Graph, check_learnable, given_graph, learned_graph, unweighted
from ._losses import HostLoss, RowLoss
from ._model import ConvergenceWarning, Fits, Model, placed
from ._padding import working_dtype
from ._penalty import Penalty, checked_factors
from ._separation import no_optimum, unbounded
from ._units import Columns
from ._zeroing import least_strength

FORMATS: dict[str, Any] = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


class Data(NamedTuple):
    """What `fit` was given, checked."""

    X: Any  # (n, d), with a column for each level of a factor
    y: np.ndarray
    sample_weight: np.ndarray  # (n,)
    offset: np.ndarray | None
    level_edges: dict[int, np.ndarray]  # for each factor, as `_factors.find_levels` gives them


class GraphGuided(BaseEstimator, ABC):
    """The base of every estimator. Fitted attributes are NumPy's, so a pickle needs no JAX."""

    # Not a parameter: `SelectFromModel` reads it, and then keeps the coefficients that are not 0.
    # It takes `coef_` to have one entry for each column of X, so it cannot select among factors.
    penalty = "l1"

    l2: float
    loss: str
    graph: Any
    fit_intercept: bool
    sparsity: float
    fusion: Any
    positive: bool
    factors: Any
    unpenalised: Any
    penalty_factors: Any
    handle_unknown: str
    standardize: bool
    graph_alpha: float
    tol: float | None
    max_epochs: int
    # Defaults for the attributes that a pickle from an earlier release lacks.
    _has_offset = False
    _levels: Mapping[int, list[Any]] = MappingProxyType({})
    _penalised: np.ndarray | None = None
    _column_means: np.ndarray | None = None

    @abstractmethod
    def _loss_and_targets(
        self, y: np.ndarray, sample_weight: np.ndarray
    ) -> tuple[HostLoss, np.ndarray]:
        """The loss, and targets of shape (T, n, k) for T linear models with k outputs each."""

    @abstractmethod
    def _shaped(self, coef: np.ndarray, intercept: np.ndarray) -> tuple[Any, Any]:
        """`coef_` and `intercept_`, or their paths, from arrays of shapes (..., K, d), (..., K)."""

    @property
    def _learns_graph(self) -> bool:
        return isinstance(self.graph, str) and self.graph == "learn"

    def _weights(self, y: np.ndarray, sample_weight: np.ndarray) -> np.ndarray:
        """Each row's weight in the loss."""
        return sample_weight

    @property
    def _names(self) -> np.ndarray | None:
        return getattr(self, "feature_names_in_", None)

    def _places(self, columns: Any, argument: str) -> list[int]:
        """The numbers of X's columns, from their names or numbers."""
        listed = isinstance(columns, Iterable) and not isinstance(columns, str)
        columns = columns if listed else [] if columns is None else [columns]
        return [_factors.place_of(c, argument, self.n_features_in_, self._names) for c in columns]

    def _penalty_factors(self) -> np.ndarray:
        """One factor for each of X's columns. It is 0 for those in `unpenalised`."""
        factors = checked_factors(self.penalty_factors, self.n_features_in_, self._names)
        factors[self._places(self.unpenalised, "unpenalised")] = 0
        return factors

    @property
    def _allows_unknown(self) -> bool:
        if not (isinstance(self.handle_unknown, str) and self.handle_unknown in ("error", "mean")):
            raise ValueError(
                f'handle_unknown must be "error" or "mean"; found {self.handle_unknown!r}'
            )
        return self.handle_unknown == "mean"

    def _encoded(self, X: Any, y: Any, implied: dict[int, Any]) -> tuple[Any, dict[int, Any]]:
        """X with a column for each level, and each factor's edges."""
        table = _factors.as_table(X)
        validate_data(self, X, y, skip_check_array=True)
        given = _factors.by_place(self.factors or {}, "factors", self.n_features_in_, self._names)
        kinds = implied | given
        for j in np.flatnonzero(self._penalty_factors() == 0).tolist():
            if isinstance(kinds.get(j), str) and kinds[j] == "nominal":
                kinds[j] = "ordered"  # its edges will be dropped, so it needs no limit on them
        self._levels, edges = _factors.find_levels(table, kinds, self._names)
        return _factors.encoded(table, self._levels, self._names)[0], edges

    def _checked(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> Data:
        """Checks `fit`'s arguments, and records X's column names and levels."""
        if not (self.factors is None or isinstance(self.factors, Mapping)):
            raise TypeError(
                f"factors must be None, or a dict from columns to {_factors.KINDS}; "
                f"found {self.factors!r}"
            )
        _ = self._allows_unknown  # a wrong value is refused now, and not only in `predict`
        if self._learns_graph:
            check_learnable(getattr(X, "shape", ()))  # before X is converted
        X, y = as_pandas(X, "X"), as_pandas(y, "y")
        if is_scipy_sparse(X):  # SciPy would sort the caller's own arrays, at the first chance
            X = checked_csr(X, "X")
        # NaN in X is left to the core, which says where it is.
        if regressor := is_regressor(self):
            inputs.refuse_times(y, "y")
        elif hasattr(y, "isna") and (gap := inputs.first_where(np.asarray(y.isna()))):
            raise ValueError(
                f"y has a missing value at row {gap[0]}; drop the rows with NaN or None"
            )
        options = {"y_numeric": regressor, "multi_output": regressor, "ensure_all_finite": False}
        if (implied := _factors.implied_factors(X)) or self.factors:
            X, level_edges = self._encoded(X, y, implied)
            X, y = check_X_y(X, y, estimator=self, **options, **FORMATS)
        else:
            inputs.refuse_times(X, "X")
            X, y = validate_data(
                self, X, y, **options, **({"dtype": None} if is_kept(X) else FORMATS)
            )
            self._levels, level_edges = {}, {}
        if self._learns_graph:
            check_learnable((len(y), self.n_features_in_))
        y = y.toarray() if hasattr(y, "toarray") else y
        y = column_or_1d(y, warn=True) if y.shape[1:] == (1,) else y
        weights = checked_weights(sample_weight, len(y))
        offset = (
            None
            if offset is None
            else checked_offset(offset, y.shape[: 1 if self.loss == "cox" else 2])
        )
        self._column_means = weights / weights.sum() @ X if self._levels else None
        return Data(X, y, weights, offset, level_edges)

    def _model(self, data: Data) -> Model:
        """Checks the parameters, records the graph, and builds what every fit to `data` shares."""
        (X, y, sample_weight, offset, _), dtype = data, working_dtype(data.X)
        settings: dict[str, Any] = {
            "l2": setting(self.l2, "l2"),
            "fit_intercept": switch(self.fit_intercept, "fit_intercept"),
            "positive": switch(self.positive, "positive"),
            "tol": default_tol(dtype) if self.tol is None else setting(self.tol, "tol"),
            "max_epochs": inputs.count(self.max_epochs, "max_epochs"),
        }
        sparsity = setting(self.sparsity, "sparsity")
        self._has_offset = offset is not None and bool(offset.any())
        if offset is not None and self.loss == "squared":  # each output may have its own
            y, offset = y - offset, None
        loss, targets = self._loss_and_targets(y, sample_weight)
        settings["fit_intercept"] &= isinstance(loss, RowLoss)

        starts = _factors.first_places(self._levels, self.n_features_in_)
        owners = np.repeat(np.arange(self.n_features_in_), np.diff(starts))
        numeric = ~np.isin(owners, list(self._levels))
        first = ~numeric & np.isin(np.arange(len(owners)), starts)
        factors = self._penalty_factors()[owners]
        standardized = numeric & switch(self.standardize, "standardize")
        X = X if is_kept(X) else X.astype(dtype, copy=False)
        columns = Columns(X, standardized, factors, settings.pop("l2"))
        scaled, rows = placed(columns, sample_weight, loss)

        graph = self._graph(data, starts, numeric)
        unpenalised = np.isin(owners, self._places(self.unpenalised, "unpenalised"))
        kept = factors[graph.edges].any(axis=1) & ~unpenalised[graph.edges].any(axis=1)
        self.edges_, self.edge_weights_ = graph = graph.only(kept)
        penalty = Penalty.of(graph, numeric, first, sparsity, factors)
        return Model(loss, columns, scaled, rows, targets, offset, penalty, **settings)

    def _graph(self, data: Data, starts: np.ndarray, numeric: np.ndarray) -> Graph:
        """The edges between coefficients: those of numeric columns, then those of each factor."""
        if not self._learns_graph:
            edges, weights = given_graph(self.graph, self.n_features_in_, self._names)
            if factors := np.intersect1d(edges, list(self._levels)).astype(int).tolist():
                raise ValueError(
                    f"graph joins the column {_factors.label(factors[0], self._names)}, which is "
                    "a factor. Give the pairs of its levels in factors"
                )
            edges = starts[edges]
        elif numeric.any():
            X = data.X if numeric.all() else data.X[:, np.flatnonzero(numeric)]
            edges, weights = learned_graph(X, self.graph_alpha, data.sample_weight)
            edges = np.flatnonzero(numeric)[edges]
        else:
            edges, weights = unweighted([])
        edges = np.concatenate([edges, *(starts[j] + own for j, own in data.level_edges.items())])
        return Graph(edges, np.pad(weights, (0, len(edges) - len(weights)), constant_values=1))

    def _keep(self, fits: Fits, lane: tuple[int, int], data: Data, weights: np.ndarray) -> None:
        """Sets the fitted attributes from one lane, which was fitted with these weights."""
        self.coef_, self.intercept_ = self._shaped(fits.coef[lane], fits.intercept[lane])
        self._penalised = fits.penalised[lane].copy() if self.standardize else None
        self.n_iter_ = int(fits.epochs[lane])

    def _warn_if_unbounded(
        self, model: Model, weights: np.ndarray, l1: float, fusion: float
    ) -> None:
        """Warns of the coefficients in `coef_` that have no finite optimum."""
        if places := unbounded(model, np.atleast_2d(self.coef_), weights, l1, fusion):
            warnings.warn(no_optimum(self.coef_names_[places]), ConvergenceWarning, stacklevel=4)

    def _predictions(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "coef_")
        if isinstance(X, Subset):  # a fold's rows, which `fit` has checked
            return times(X, self.coef_.T) + self.intercept_  # type: ignore[no-any-return]
        X = as_pandas(X, "X")
        if is_kept(X) and not self._levels:
            X = validate_data(self, X, reset=False, dtype=None, ensure_all_finite=False)
            inputs.check_finite(X, "X")
            return times(X, self.coef_.T) + self.intercept_  # type: ignore[no-any-return]
        if not self._levels:
            inputs.refuse_times(X, "X")
            return validate_data(self, X, reset=False, **FORMATS) @ self.coef_.T + self.intercept_
        table = _factors.as_table(X)
        validate_data(self, X, reset=False, skip_check_array=True)
        X, unknown = _factors.encoded(table, self._levels, self._names, self._allows_unknown)
        predictions = X @ self.coef_.T + self.intercept_
        starts = _factors.first_places(self._levels, self.n_features_in_)
        for j in (j for j, rows in unknown.items() if len(rows)):
            if self._column_means is None:
                raise ValueError('handle_unknown="mean" needs a model that this release has fitted')
            own = slice(starts[j], starts[j + 1])
            predictions[unknown[j]] += self.coef_[..., own] @ self._column_means[own]
        return predictions

    @property
    def _entries(self) -> list[tuple[Any, Any]]:
        check_is_fitted(self, "coef_")
        return _summary.entries(self._levels, self.n_features_in_, self._names)

    @property
    def coef_names_(self) -> np.ndarray:
        """(d,): a name for each entry of `coef_`'s last axis, such as "age" or "town=Oslo"."""
        return np.array([_summary.entry_name(*entry) for entry in self._entries], object)

    def summary(self) -> Any:
        """A DataFrame with each entry of `coef_`: its column, level, coefficient and cluster.

        Fused coefficients share a cluster. Those at 0, as are a factor's first level and the
        levels fused with it, have the cluster -1. A numeric column's level is None. If `coef_` has
        several rows, a first column gives the "class" or "output", and each has its own clusters.
        """
        entries, coef = self._entries, np.atleast_2d(self.coef_)
        labels = (
            {"output": np.arange(len(coef))} if is_regressor(self) else {"class": self.classes_}
        )
        penalised = coef if self._penalised is None else self._penalised
        graph = Graph(self.edges_, self.edge_weights_)
        return _summary.summary(entries, coef, penalised, graph, labels if len(coef) > 1 else {})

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
        data = self._checked(X, y, sample_weight, offset)
        with precision_for(data.X):
            model, weights = self._model(data), self._weights(data.y, data.sample_weight)
            fits = model.fit(weights[None, :], np.array([l1]), np.array([fusion]), start)
        self._keep(fits, (0, 0), data, weights)
        self._start = fits.start
        self._warn_if_unbounded(model, weights, l1, fusion)
        model.warn_if_short([fits])
        if not fits.coef.any():
            with precision_for(data.X):
                least = least_strength(model, weights, fusion)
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
    """A boolean argument. Other values are refused, since "no" would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; found {value!r}")
    return bool(value)


def checked_weights(sample_weight: Any, n: int) -> np.ndarray:
    """(n,): weights that are finite, at least 0 and not all 0. None gives ones."""
    if sample_weight is None or np.isscalar(sample_weight):
        sample_weight = np.full(n, 1 if sample_weight is None else sample_weight)
    weights = np.array(inputs.vector(sample_weight, "sample_weight", n, "row"), float)
    inputs.require(weights, lambda w: w >= 0, "sample_weight", "at least 0")
    if not weights.any():
        raise ValueError("sample_weight is all zero; at least one weight must be positive")
    return weights


def checked_offset(offset: Any, shape: tuple[int, ...]) -> np.ndarray:
    """A finite array of the predictions' shape. One of shape (n,) serves all of k outputs."""
    array = np.asarray(inputs.numbers(offset, "offset"), float)
    if array.shape not in (shape, shape[:1], (shape[0], 1)):
        raise ValueError(f"offset must have the predictions' shape, {shape}; found {array.shape}")
    advice = "finite (drop the rows whose exposure is 0)"
    inputs.require(array, np.isfinite, "offset", advice)
    return array.reshape(shape[0], -1) if len(shape) == 2 else array.ravel()

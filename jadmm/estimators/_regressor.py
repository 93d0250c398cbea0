"""Graph-guided regression: squared, robust, quantile, counts, shares, survival."""

import warnings
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if

from .._base.settings import MAX_EPOCHS
from .._data import inputs
from ..losses._survival_data import checked_ties
from . import _survival
from ._base import Data, GraphGuided, OneStrength, checked_offset, checked_weights, setting
from ._blocks import times
from ._cross_validation import CrossValidated, Fold
from ._losses import (
    Binomial,
    HostLoss,
    Huber,
    LogLink,
    Poisson,
    Quantile,
    RowLoss,
    Squared,
    Tweedie,
)
from ._model import Fits, Model

LOSSES = ["squared", "huber", "quantile", "poisson", "tweedie", "binomial", "cox"]


def _within(value: Any, name: str, low: float, high: float, closed: bool = False) -> float:
    value = setting(value, name)
    if not (low < value < high or (closed and value == high)):
        raise ValueError(f"{name} must be in ({low}, {high}{']' if closed else ')'}; found {value}")
    return value


class Regressor(RegressorMixin, GraphGuided):
    """The losses, targets, predictions and scores of both regressors."""

    delta: float
    level: float
    power: float
    ties: str
    # For "cox" with strata: the labels that the numbers in y stand for, and each label's baseline.
    _strata: list[Any] | None = None
    _baselines: dict[Any, _survival.Baseline] | None = None

    @property
    def _loss(self) -> HostLoss:
        match self.loss:
            case "squared":
                return Squared()
            case "huber":
                return Huber(_within(self.delta, "delta", 0, np.inf))
            case "quantile":
                return Quantile(_within(self.level, "level", 0, 1))
            case "poisson":
                return Poisson()
            case "tweedie":
                return Tweedie(_within(self.power, "power", 1, 2, closed=True))
            case "binomial":
                return Binomial()
            case "cox":
                return _survival.Cox(checked_ties(self.ties))
        raise ValueError(f"loss must be one of {LOSSES}; found {self.loss!r}")

    def _observed(self, y: Any, sample_weight: Any, strata: Any) -> tuple[Any, Any, Any]:
        """y and the weights as the loss takes them, and the strata's labels or None."""
        if self.loss == "cox":
            y, labels = _survival.packed(y, strata)
            return y, sample_weight, labels
        if strata is not None:
            raise ValueError(f'strata needs loss="cox"; found loss={self.loss!r}')
        return *self._as_shares(y, sample_weight), None

    def _as_shares(self, y: Any, sample_weight: Any) -> tuple[Any, Any]:
        """Turns binomial successes and failures into shares, whose weights count the trials."""
        if self.loss != "binomial" or np.shape(y)[1:] != (2,):
            return y, sample_weight
        counts, needed = np.asarray(inputs.numbers(y, "y"), float), "finite and at least 0"
        inputs.require(counts, lambda c: (c >= 0) & (c < np.inf), "successes and failures", needed)
        if not (trials := counts.sum(axis=1)).any():
            raise ValueError("y is all zero; successes and failures need at least one trial")
        shares = counts[:, 0] / np.where(trials > 0, trials, 1)
        return shares, trials * checked_weights(sample_weight, len(trials))

    def _loss_and_targets(
        self, y: np.ndarray, sample_weight: np.ndarray
    ) -> tuple[HostLoss, np.ndarray]:
        loss, y = self._loss, np.asarray(inputs.numbers(y, "y"), float)
        if self.loss == "cox":
            if not y[:, 1] @ sample_weight:
                found = "none has a positive weight" if y[:, 1].any() else "every row is censored"
                raise ValueError(f'loss="cox" needs at least one event in y; {found}')
            return loss, y[None]
        if y.ndim == 2 and self.loss != "squared":
            raise ValueError(
                f"y must have shape (n,) for loss={self.loss!r}; found {y.shape}. "
                'Only "squared" takes several outputs'
            )
        if isinstance(loss, LogLink):
            inputs.require(y, lambda y: y >= 0, "y", f"at least 0 for loss={self.loss!r}")
            if loss == Tweedie(2):
                inputs.require(y, lambda y: y > 0, "y", "positive for power=2")
            if not y @ sample_weight:
                raise ValueError(f"y is all zero; loss={self.loss!r} needs a positive value")
        if self.loss == "binomial":
            needed = "from 0 to 1 (give counts as two columns: successes and failures)"
            inputs.require(y, lambda y: (y >= 0) & (y <= 1), "y", needed)
            if not (y @ sample_weight and (1 - y) @ sample_weight):
                raise ValueError('loss="binomial" needs both a success and a failure in y')
        # The loss and the penalty are sums over the outputs, so each output is a model of its own.
        return loss, np.atleast_2d(y.T)[..., None]

    def _shaped(self, coef: np.ndarray, intercept: np.ndarray) -> tuple[Any, Any]:
        if intercept.shape[-1] > 1:
            return coef.copy(), intercept.copy()
        only = intercept[..., 0].copy()
        return coef[..., 0, :].copy(), only if only.ndim else float(only)

    def _keep(self, fits: Fits, lane: tuple[int, int], data: Data, weights: np.ndarray) -> None:
        super()._keep(fits, lane, data, weights)
        if not isinstance(loss := self._loss, _survival.Cox):
            return
        found = loss.baselines(_on_all_rows(data, self.coef_), data.y, weights)
        if self._strata is None:
            self._baseline, self._baselines = found[0], None
        else:
            self._baselines = {self._strata[place]: own for place, own in found.items()}

    def _linear(self, X: Any, offset: Any) -> np.ndarray:
        t = self._predictions(X)
        return t if offset is None else t + checked_offset(offset, t.shape)

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The predictions, (n,) or (n, k), for X of shape (n, d).

        For "poisson" and "tweedie" they are exp(X coef + intercept + offset), so with no `offset`
        they are rates for an exposure of 1. For "binomial" they are the chances of a success. For
        "cox" they are the relative risks, exp(X coef + offset).
        """
        return self._loss.mean(self._linear(X, offset))

    @available_if(lambda self: self.loss == "cox")
    def predict_survival(
        self, X: Any, times: Any, offset: Any = None, *, strata: Any = None
    ) -> np.ndarray:
        """For "cox": each row's chance of lasting beyond each of m times, shape (n, m).

        A scalar time gives shape (n,). The baseline hazard follows the fit's rule for `ties`. The
        chances step down at the training rows' events, and stay level after the last. A model that
        was fitted with `strata` needs each row's.
        """
        t = self._linear(X, offset)
        if (strata is None) != (self._baselines is None):
            raise ValueError(
                "the model was fitted with strata, so each row needs its own; pass strata="
                if strata is None
                else "the model was fitted without strata, so it has one baseline; pass none"
            )
        if self._baselines is None:
            return _survival.survival(t, times, [self._baseline], np.zeros(len(t), int))
        return _survival.survival(t, times, *_survival.by_label(self._baselines, strata, len(t)))

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, *, strata: Any = None
    ) -> float:
        """The R^2 of `predict(X, offset)`.

        For "cox" it is Harrell's concordance, which compares each event with the rows of its
        stratum that are at risk at its time and outlast it.
        """
        if strata is None and self.loss == "cox" and self._baselines is not None:
            warnings.warn(
                "the model was fitted with strata, and is scored across them. Pass strata= (one "
                "label for all, if that is meant). In scikit-learn's model selection, turn on "
                "metadata routing and call "
                "set_fit_request(strata=True).set_score_request(strata=True)",
                UserWarning,
                stacklevel=2,
            )
        if offset is None and self._has_offset:
            warnings.warn(
                "the model was fitted with an offset, and is scored without one. Pass offset= "
                "(zeros, if none is meant). In scikit-learn's model selection, turn on metadata "
                "routing and call set_fit_request(offset=True).set_score_request(offset=True)",
                UserWarning,
                stacklevel=2,
            )
        y, sample_weight, _ = self._observed(y, sample_weight, strata)
        if self.loss == "cox":
            t = inputs.vector(self._linear(X, offset), "X", len(y), "row of y")
            return _survival.concordance(t, y, checked_weights(sample_weight, len(y)))
        return float(r2_score(y, self.predict(X, offset), sample_weight=sample_weight))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = self.loss == "squared"
        tags.target_tags.positive_only = self.loss in ("poisson", "tweedie", "binomial")
        return tags


class GraphGuidedRegressor(OneStrength, Regressor):
    """Regression whose coefficients are sparse, and equal along the edges of a graph.

    With the default loss, the mean of (prediction - y)^2 / 2, and `graph=None`, this is the lasso.
    The arguments and attributes that are not listed here are `GraphGuidedClassifier`'s.

    Args:
        loss: "squared", "huber", "quantile", "poisson", "tweedie", "binomial" or "cox", as in
            `jadmm.losses`. For "binomial", y holds shares and `sample_weight` the trials, or y has
            shape (n, 2): the successes and the failures. For "cox", y has shape (n, 2), the time
            and then 1 for an event or 0 if censored, or is scikit-survival's structured array.
            With shape (n, 3) the entry comes first, and a row is at risk only after it. The model
            has no intercept.
        delta: For "huber": the size of residual beyond which the loss is linear.
        level: For "quantile": which one, between 0 and 1.
        power: For "tweedie": above 1 and at most 2, which is the gamma.
        ties: For "cox": "efron" or "breslow", the rule for events that share a time.

    Attributes:
        coef_: (d,), or (k, d) if y has shape (n, k).
        intercept_: A scalar, or (k,).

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
        loss: str = "squared",
        delta: float = 1.0,
        level: float = 0.5,
        power: float = 1.5,
        ties: str = "efron",
        sparsity: float = 1.0,
        fusion: float = 1.0,
        positive: bool = False,
        factors: Any = None,
        unpenalised: Any = (),
        penalty_factors: Any = None,
        handle_unknown: str = "error",
        standardize: bool = False,
        graph_alpha: float = 0.1,
        tol: float | None = None,
        max_epochs: int = MAX_EPOCHS,
        warm_start: bool = False,
    ) -> None:
        self.l1 = l1
        self.l2 = l2
        self.graph = graph
        self.fit_intercept = fit_intercept
        self.loss = loss
        self.delta = delta
        self.level = level
        self.power = power
        self.ties = ties
        self.sparsity = sparsity
        self.fusion = fusion
        self.positive = positive
        self.factors = factors
        self.unpenalised = unpenalised
        self.penalty_factors = penalty_factors
        self.handle_unknown = handle_unknown
        self.standardize = standardize
        self.graph_alpha = graph_alpha
        self.tol = tol
        self.max_epochs = max_epochs
        self.warm_start = warm_start

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, strata: Any = None
    ) -> Self:
        """Fits to X of shape (n, d), dense or sparse, and y of shape (n,) or (n, k).

        `sample_weight` has shape (n,). `offset`, such as the log of an exposure, has y's shape and
        is added to X coef + intercept. For "cox", `strata` has a label or a row of labels for each
        row, as in `losses.cox`, and each stratum gets its own baseline.
        """
        y, sample_weight, self._strata = self._observed(y, sample_weight, strata)
        return self._fit(X, y, sample_weight, offset)


class GraphGuidedRegressorCV(CrossValidated, Regressor):
    """`GraphGuidedRegressor` with l1 chosen by cross-validation, from one sweep.

    The further arguments and attributes are `GraphGuidedClassifierCV`'s. The default `scoring` is
    the negated held-out loss: the mean squared error, Huber loss, pinball loss or deviance.

    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(100, 3))
    >>> GraphGuidedRegressorCV([1.0, 0.01], cv=2).fit(X, X @ [2.0, 2.0, 0.0]).l1_
    0.01
    """

    def __init__(
        self,
        l1s: Any = 10,
        l2: float = 0.0,
        graph: Any = "learn",
        fit_intercept: bool = True,
        *,
        loss: str = "squared",
        delta: float = 1.0,
        level: float = 0.5,
        power: float = 1.5,
        ties: str = "efron",
        sparsity: float = 1.0,
        fusion: Any = 1.0,
        positive: bool = False,
        factors: Any = None,
        unpenalised: Any = (),
        penalty_factors: Any = None,
        handle_unknown: str = "error",
        standardize: bool = False,
        ratio: float = 1e-3,
        cv: Any = None,
        scoring: Any = None,
        criterion: str = "cv",
        graph_alpha: float = 0.1,
        tol: float | None = None,
        max_epochs: int = MAX_EPOCHS,
    ) -> None:
        self.l1s = l1s
        self.l2 = l2
        self.graph = graph
        self.fit_intercept = fit_intercept
        self.loss = loss
        self.delta = delta
        self.level = level
        self.power = power
        self.ties = ties
        self.sparsity = sparsity
        self.fusion = fusion
        self.positive = positive
        self.factors = factors
        self.unpenalised = unpenalised
        self.penalty_factors = penalty_factors
        self.handle_unknown = handle_unknown
        self.standardize = standardize
        self.ratio = ratio
        self.cv = cv
        self.scoring = scoring
        self.criterion = criterion
        self.graph_alpha = graph_alpha
        self.tol = tol
        self.max_epochs = max_epochs

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        groups: Any = None,
        *,
        offset: Any = None,
        strata: Any = None,
        **params: Any,
    ) -> Self:
        """Chooses `l1_` and `fusion_`, and fits with them to all rows, as `GraphGuidedRegressor`.

        `groups`, of shape (n,), goes to the splitter. Held-out rows are scored with their `offset`
        and `strata`.
        With metadata routing on, `params` go to the splitter or the scorer that requests them.
        """
        y, sample_weight, self._strata = self._observed(y, sample_weight, strata)
        return self._fit(X, y, sample_weight, groups, offset, **params)

    def _split_labels(self, y: np.ndarray) -> np.ndarray | None:
        return y[:, 1].astype(int) if self.loss == "cox" else None

    def _scorer_targets(self, y: np.ndarray) -> tuple[Any, dict[str, Any]]:
        if self.loss != "cox":
            return y, {}
        if self._strata is None:
            return _survival.as_given(y), {}
        places = _survival.Outcomes(*y.T).strata.astype(int)
        return _survival.as_given(y), {"strata": [self._strata[place] for place in places]}

    def _held_out_loss(self, model: Model, data: Data, fold: Fold, fits: Fits) -> np.ndarray:
        """The mean held-out loss of each fit, doubled for the squared error and the deviances."""
        if isinstance(loss := model.loss, _survival.Cox):  # it needs the training rows too
            held = data.sample_weight * np.bincount(fold.test, minlength=len(data.y))
            lanes = (_on_all_rows(data, coef) for coef in fits.coef[0, :, 0])
            return np.array([loss.held_out_deviance(t, data.y, fold.weights, held) for t in lanes])
        assert isinstance(loss, RowLoss)
        halved = loss.family.is_deviance or loss.family.is_quadratic
        return (1 + halved) * super()._held_out_loss(model, data, fold, fits)


def _on_all_rows(data: Data, coef: np.ndarray) -> np.ndarray:
    """X coef + offset, in float64."""
    return np.asarray(times(data.X, coef), float) + (0 if data.offset is None else data.offset)

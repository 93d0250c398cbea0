"""Regression with the graph-guided penalty: squared, robust, quantile, and for counts."""

from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import make_scorer, mean_pinball_loss, mean_tweedie_deviance, r2_score
from sklearn.utils import Tags

from .._data import inputs
from .._settings import MAX_EPOCHS
from ._base import GraphGuided, OneStrength, checked_offset, setting
from ._cross_validation import CrossValidated
from ._losses import HostLoss, Huber, LogLink, Poisson, Quantile, Squared, Tweedie

LOSSES = ["squared", "huber", "quantile", "poisson", "tweedie"]


def _within(value: Any, name: str, low: float, high: float, closed: bool = False) -> float:
    value = setting(value, name)
    if not (low < value < high or (closed and value == high)):
        raise ValueError(f"{name} must be in ({low}, {high}{']' if closed else ')'}; found {value}")
    return value


class Regressor(RegressorMixin, GraphGuided):
    delta: float
    level: float
    power: float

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
        raise ValueError(f"loss must be one of {LOSSES}; found {self.loss!r}")

    def _loss_and_targets(
        self, y: np.ndarray, sample_weight: np.ndarray
    ) -> tuple[HostLoss, np.ndarray]:
        loss, y = self._loss, np.asarray(inputs.numbers(y, "y"), float)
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
        # The loss and the penalty are sums over the outputs, so each output is a model of its own.
        return loss, np.atleast_2d(y.T)[..., None]

    def _shaped(self, coef: np.ndarray, intercept: np.ndarray) -> tuple[Any, Any]:
        if intercept.shape[-1] > 1:
            return coef.copy(), intercept.copy()
        only = intercept[..., 0].copy()
        return coef[..., 0, :].copy(), only if only.ndim else float(only)

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The predictions, (n,) or (n, k), for X of shape (n, d).

        For "poisson" and "tweedie" they are exp(X coef + intercept + offset), so with no `offset`
        they are rates for an exposure of 1.
        """
        t = self._predictions(X)
        return self._loss.mean(t if offset is None else t + checked_offset(offset, t.shape))

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """The R^2 of `predict(X, offset)`, whatever the loss."""
        return float(r2_score(y, self.predict(X, offset), sample_weight=sample_weight))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = self.loss == "squared"
        tags.target_tags.positive_only = self.loss in ("poisson", "tweedie")
        return tags


class GraphGuidedRegressor(OneStrength, Regressor):
    """Regression whose coefficients are sparse, and equal along the edges of a graph.

    With the default loss, the mean of (prediction - y)^2 / 2, and `graph=None`, this is the lasso.
    The arguments and attributes that are not listed here are `GraphGuidedClassifier`'s.

    Args:
        loss: "squared", "huber", "quantile", "poisson" or "tweedie", as in `jadmm.losses`.
        delta: For "huber": the size of residual beyond which the loss is linear.
        level: For "quantile": which one, between 0 and 1.
        power: For "tweedie": above 1 and at most 2, which is the gamma.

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
        sparsity: float = 1.0,
        fusion: float = 1.0,
        positive: bool = False,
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
        self.sparsity = sparsity
        self.fusion = fusion
        self.positive = positive
        self.graph_alpha = graph_alpha
        self.tol = tol
        self.max_epochs = max_epochs
        self.warm_start = warm_start

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> Self:
        """Fits to X of shape (n, d), dense or sparse, and y of shape (n,) or (n, k).

        `sample_weight` has shape (n,). `offset`, such as the log of an exposure, has y's shape and
        is added to X coef + intercept.
        """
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
        sparsity: float = 1.0,
        fusion: Any = 1.0,
        positive: bool = False,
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
        self.loss = loss
        self.delta = delta
        self.level = level
        self.power = power
        self.sparsity = sparsity
        self.fusion = fusion
        self.positive = positive
        self.ratio = ratio
        self.cv = cv
        self.scoring = scoring
        self.graph_alpha = graph_alpha
        self.tol = tol
        self.max_epochs = max_epochs

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, *, offset: Any = None
    ) -> Self:
        """Chooses `l1_` and `fusion_`, and fits with them to all rows, as `GraphGuidedRegressor`.

        `groups`, of shape (n,), goes to the splitter. Held-out rows are scored with their `offset`.
        """
        return self._fit(X, y, sample_weight, groups, offset)

    def _default_scoring(self) -> Any:
        match self._loss:
            case Huber() as loss:
                return make_scorer(_mean_loss, greater_is_better=False, loss=loss)
            case Quantile(level):
                return make_scorer(mean_pinball_loss, greater_is_better=False, alpha=level)
            case Tweedie(power):
                return make_scorer(mean_tweedie_deviance, greater_is_better=False, power=power)
            case Poisson():
                return "neg_mean_poisson_deviance"
        return "neg_mean_squared_error"


def _mean_loss(y: Any, predicted: Any, *, loss: HostLoss, sample_weight: Any = None) -> float:
    return float(np.average(loss.value(predicted, y), weights=sample_weight))

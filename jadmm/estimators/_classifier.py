"""Logistic regression and the smoothed SVM with the graph-guided penalty."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import log_expit, softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets

from .._drivers.solve import MAX_EPOCHS
from ._base import GraphGuided, setting
from ._cross_validation import CrossValidated
from ._losses import HostLoss, HuberHinge, Logistic

LOSSES = {loss.name: loss for loss in (Logistic(), HuberHinge())}
# The share of a fold's weight that goes to a class which it lacks: less takes more epochs.
ABSENT_SHARE = 1e-6


class Classifier(ClassifierMixin, GraphGuided):
    loss: str
    class_weight: Any

    @property
    def _loss(self) -> HostLoss:
        if not isinstance(self.loss, str) or self.loss not in LOSSES:
            raise ValueError(f"loss must be one of {list(LOSSES)}; found {self.loss!r}")
        return LOSSES[self.loss]

    def _targets(self, y: np.ndarray, sample_weight: np.ndarray) -> np.ndarray:
        check_classification_targets(y)
        # A class without weight is dropped like its rows: its intercept would have no minimum.
        classes = np.unique(y[self._weights(y, sample_weight) > 0])
        if len(classes) < 2:
            raise ValueError(
                f"y must hold at least 2 classes with positive weight; found {len(classes)} "
                f"class{'' if len(classes) else 'es'}: {classes.tolist()}"
            )
        self.classes_ = classes
        positives = classes[1:] if len(classes) == 2 else classes
        return np.where(y[None, :] == positives[:, None], 1, -1).astype(np.int8)

    def _weights(self, y: np.ndarray, sample_weight: np.ndarray) -> np.ndarray:
        chosen = self.class_weight
        if chosen is None:
            return sample_weight
        classes, numbers = np.unique(y, return_inverse=True)
        if isinstance(chosen, str) and chosen == "balanced":
            totals = np.bincount(numbers, sample_weight)
            return sample_weight / np.where(totals > 0, totals, 1)[numbers]
        if not isinstance(chosen, Mapping):
            raise ValueError(f'class_weight must be None, "balanced" or a dict; found {chosen!r}')
        labels = classes.tolist()
        # As in scikit-learn, spare keys pass if no class is left out: a fold may lack a class.
        if (spare := [key for key in chosen if key not in labels]) and set(labels) - set(chosen):
            raise ValueError(f"class_weight names {spare}, but y's classes are {labels}")
        factors = [setting(chosen.get(label, 1), "class_weight") for label in labels]
        return sample_weight * np.array(factors)[numbers]

    def _set_coefficients(self, coef: np.ndarray, intercept: np.ndarray) -> None:
        self.coef_, self.intercept_ = coef, intercept

    def decision_function(self, X: Any) -> np.ndarray:
        """For X of shape (n, d), each class's score, (n, K); of two, the second's, (n,)."""
        scores = self._predictions(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        """The class with the highest score, shape (n,)."""
        best = self._class_scores(X).argmax(axis=1)
        return self.classes_[best]

    @available_if(lambda self: self.loss == "logistic")
    def predict_proba(self, X: Any) -> np.ndarray:
        """Each class's probability against the rest, scaled to sum to one: shape (n, K)."""
        return softmax(log_expit(self._class_scores(X)), axis=1)

    def _class_scores(self, X: Any) -> np.ndarray:
        scores = self._predictions(X)
        return np.hstack([-scores, scores]) if scores.shape[1] == 1 else scores


class GraphGuidedClassifier(Classifier):
    """A linear classifier whose coefficients are sparse, and equal along the edges of a graph.

    More than two classes are fitted one against the rest, all under one `vmap`.

    Args:
        l1: The strength on the coefficients' sizes and on their differences along edges.
        l2: Adds l2/2 |coef|^2.
        loss: "logistic", or "huber_hinge" for a smoothed SVM, which has no `predict_proba`.
        graph: "learn", None, pairs of column numbers or names, or a SciPy sparse adjacency matrix.
        fit_intercept: Whether to add an unpenalised intercept.
        class_weight: None, "balanced" or a dict from labels to factors on their rows' weights.
        graph_alpha: For `graph="learn"`; larger gives fewer edges.
        tol: On the objective's relative error. By default 1e-6, or 1e-4 for a large float32 X.
        max_epochs: Stopping here gives a `ConvergenceWarning`.

    Attributes:
        classes_: (K,) labels.
        coef_: (K, d), or (1, d) for two classes. Its zeros are exact.
        intercept_: (K,) or (1,).
        edges_: (E, 2) column numbers.
        edge_weights_: (E,): an adjacency matrix's entries, and otherwise ones.
        n_iter_: The most epochs that a class took.

    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(100, 3))
    >>> labels = np.where(X[:, 0] + X[:, 1] > 0, "high", "low")
    >>> model = GraphGuidedClassifier(l1=0.05, graph=[(0, 1)]).fit(X, labels)
    >>> model.predict([[1.0, 1.0, 0.0]]).tolist(), float(model.coef_[0, 2])
    (['high'], 0.0)
    """

    def __init__(
        self,
        l1: float = 0.01,
        l2: float = 0.0,
        loss: str = "logistic",
        graph: Any = "learn",
        fit_intercept: bool = True,
        *,
        class_weight: Any = None,
        graph_alpha: float = 0.1,
        tol: float | None = None,
        max_epochs: int = MAX_EPOCHS,
    ) -> None:
        self.l1 = l1
        self.l2 = l2
        self.loss = loss
        self.graph = graph
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.graph_alpha = graph_alpha
        self.tol = tol
        self.max_epochs = max_epochs


class GraphGuidedClassifierCV(CrossValidated, Classifier):
    """`GraphGuidedClassifier` with l1 chosen by cross-validation, from one sweep.

    Args:
        l1s: The strengths to try, or how many, on a log grid from where `coef_` is zero.
        ratio: That grid's last strength over its first.
        cv: A number of stratified folds (5 by default), a splitter or a list of index pairs.
        scoring: A scikit-learn scorer or its name; by default, accuracy.

    Attributes:
        l1s_: (S,) strengths, descending.
        scores_: (folds, S) held-out scores.
        l1_: The largest strength with the best mean score. `coef_` is fitted with it to all rows.

    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(100, 3))
    >>> GraphGuidedClassifierCV([1.0, 0.01], cv=2).fit(X, X[:, 0] > 0).l1_
    0.01
    """

    _default_scoring = "accuracy"

    def __init__(
        self,
        l1s: Any = 10,
        l2: float = 0.0,
        loss: str = "logistic",
        graph: Any = "learn",
        fit_intercept: bool = True,
        *,
        ratio: float = 1e-3,
        cv: Any = None,
        scoring: Any = None,
        class_weight: Any = None,
        graph_alpha: float = 0.1,
        tol: float | None = None,
        max_epochs: int = MAX_EPOCHS,
    ) -> None:
        self.l1s = l1s
        self.l2 = l2
        self.loss = loss
        self.graph = graph
        self.fit_intercept = fit_intercept
        self.ratio = ratio
        self.cv = cv
        self.scoring = scoring
        self.class_weight = class_weight
        self.graph_alpha = graph_alpha
        self.tol = tol
        self.max_epochs = max_epochs

    def _fold_weights(self, y: np.ndarray, weights: np.ndarray, train: np.ndarray) -> np.ndarray:
        # With no weight at all, a rare class's intercept would fall without end.
        own = super()._fold_weights(y, weights, train)
        absent = np.isin(y, np.setdiff1d(self.classes_, y[own > 0])) * weights
        return own + ABSENT_SHARE * own.sum() * absent / (absent.sum() or 1)

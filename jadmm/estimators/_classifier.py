"""Logistic regression, the softmax and the SVM with the graph-guided penalty."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import log_expit, softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets

from .._base.settings import MAX_EPOCHS
from ._base import Data, GraphGuided, OneStrength, setting
from ._cross_validation import CrossValidated, Fold
from ._losses import Hinge, HostLoss, HuberHinge, Logistic, Multinomial

LOSSES = {loss.name: loss for loss in (Logistic(), Multinomial(), Hinge(), HuberHinge())}


class Classifier(ClassifierMixin, GraphGuided):
    class_weight: Any

    def _loss_and_targets(
        self, y: np.ndarray, sample_weight: np.ndarray
    ) -> tuple[HostLoss, np.ndarray]:
        if not isinstance(self.loss, str) or self.loss not in LOSSES:
            raise ValueError(f"loss must be one of {list(LOSSES)}; found {self.loss!r}")
        check_classification_targets(y)
        # A class without weight is dropped like its rows: its intercept would have no minimum.
        classes = np.unique(y[self._weights(y, sample_weight) > 0])
        if len(classes) < 2:
            raise ValueError(
                f"y must hold at least 2 classes with positive weight; found {len(classes)} "
                f"class{'' if len(classes) else 'es'}: {classes.tolist()}"
            )
        self.classes_ = classes
        if self._is_softmax:
            return Multinomial(), (y[:, None] == classes)[None].astype(np.int8)
        positives = classes[1:] if len(classes) == 2 else classes
        signs = np.where(y == positives[:, None], 1, -1).astype(np.int8)
        return LOSSES["logistic" if self.loss == "multinomial" else self.loss], signs[..., None]

    @property
    def _is_softmax(self) -> bool:
        """The softmax of two classes is logistic regression, with one row of coefficients."""
        return self.loss == "multinomial" and len(self.classes_) > 2

    def _weights(self, y: np.ndarray, sample_weight: np.ndarray) -> np.ndarray:
        chosen = self.class_weight
        if chosen is None:
            return sample_weight
        classes, numbers = np.unique(y, return_inverse=True)
        if isinstance(chosen, str) and chosen == "balanced":
            totals = np.bincount(numbers, sample_weight)
            each = totals.sum() / np.count_nonzero(totals)  # BIC reads the sum, so it is kept
            return sample_weight * each / np.where(totals > 0, totals, 1)[numbers]
        if not isinstance(chosen, Mapping):
            raise ValueError(f'class_weight must be None, "balanced" or a dict; found {chosen!r}')
        labels = classes.tolist()
        # As in scikit-learn, spare keys pass if no class is left out: a fold may lack a class.
        if (spare := [key for key in chosen if key not in labels]) and set(labels) - set(chosen):
            raise ValueError(f"class_weight names {spare}, but y's classes are {labels}")
        factors = [setting(chosen.get(label, 1), "class_weight") for label in labels]
        return sample_weight * np.array(factors)[numbers]

    def _shaped(self, coef: np.ndarray, intercept: np.ndarray) -> tuple[Any, Any]:
        return coef.copy(), intercept.copy()

    def decision_function(self, X: Any) -> np.ndarray:
        """For X of shape (n, d), each class's score, (n, K); of two, the second's, (n,)."""
        scores = self._predictions(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        """The class with the highest score, shape (n,)."""
        best = self._class_scores(X).argmax(axis=1)
        return self.classes_[best]

    @available_if(lambda self: self.loss in ("logistic", "multinomial"))
    def predict_proba(self, X: Any) -> np.ndarray:
        """Each class's probability, (n, K). One against the rest, they are scaled to sum to one."""
        scores = self._class_scores(X)
        return softmax(scores if self._is_softmax else log_expit(scores), axis=1)

    def _class_scores(self, X: Any) -> np.ndarray:
        scores = self._predictions(X)
        return np.hstack([-scores, scores]) if scores.shape[1] == 1 else scores


class GraphGuidedClassifier(OneStrength, Classifier):
    """A linear classifier whose coefficients are sparse, and equal along the edges of a graph.

    It needs a suitable `l1`, which `GraphGuidedClassifierCV` finds. If every coefficient is zero,
    a warning gives the `l1` below which one can enter.

    Args:
        l1: The strength on the coefficients' sizes and on their differences along edges.
        l2: Adds l2/2 |coef|^2.
        loss: "logistic", "hinge" (the SVM) or "huber_hinge" (a smoothed SVM), each of which fits
            one class against the rest; or "multinomial", the softmax of all classes. The SVMs
            have no `predict_proba`.
        graph: "learn"; None; pairs of column numbers or names; a dense or sparse (d, d) adjacency
            matrix; a networkx graph; or the boolean mask of a grid, with d true cells.
        fit_intercept: Whether to add an unpenalised intercept.
        sparsity: The factor on `l1` for the coefficients' sizes.
        fusion: The factor on `l1` for their differences along edges.
        positive: Whether to keep every coefficient at or above 0.
        factors: A dict from column names or numbers to "nominal" (every pair of levels is an edge),
            "ordered" (neighbouring levels are) or a list of pairs of levels. A table's category
            and text columns need no entry. Each level has a coefficient, the first of them is 0,
            and `sparsity` leaves them alone.
        unpenalised: Names or numbers of columns that neither `l1` nor `l2` touches.
        penalty_factors: One number for each column of X, or a dict by name or number with 1 for
            the rest. It multiplies that column's share of the `l1` and `l2` terms, and a factor's
            edges. An edge between numeric columns takes the mean of its two. They are not rescaled.
        handle_unknown: What a level that `fit` never knew of gets: an "error", or the "mean" of
            its factor's coefficients over the training rows, weighted by `sample_weight`.
        standardize: Whether `l1` and `l2` act on each numeric column's coefficient times its
            standard deviation. `coef_` keeps X's units.
        class_weight: None, "balanced" or a dict from labels to factors on their rows' weights.
        graph_alpha: For `graph="learn"`; larger gives fewer edges.
        tol: On the objective's relative error. By default 1e-6, or 1e-4 for a large float32 X.
        max_epochs: Stopping here gives a `ConvergenceWarning`.
        warm_start: Whether `fit` starts from the last fit's solution, if that has its shape.

    Attributes:
        classes_: (K,) labels.
        coef_: (K, d), or (1, d) for two classes, where d counts each level of a factor. Its zeros
            are exact.
        intercept_: (K,) or (1,).
        edges_: (E, 2) places along `coef_`'s last axis. Without factors, they are column numbers.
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
        sparsity: float = 1.0,
        fusion: float = 1.0,
        positive: bool = False,
        factors: Any = None,
        unpenalised: Any = (),
        penalty_factors: Any = None,
        handle_unknown: str = "error",
        standardize: bool = False,
        class_weight: Any = None,
        graph_alpha: float = 0.1,
        tol: float | None = None,
        max_epochs: int = MAX_EPOCHS,
        warm_start: bool = False,
    ) -> None:
        self.l1 = l1
        self.l2 = l2
        self.loss = loss
        self.graph = graph
        self.fit_intercept = fit_intercept
        self.sparsity = sparsity
        self.fusion = fusion
        self.positive = positive
        self.factors = factors
        self.unpenalised = unpenalised
        self.penalty_factors = penalty_factors
        self.handle_unknown = handle_unknown
        self.standardize = standardize
        self.class_weight = class_weight
        self.graph_alpha = graph_alpha
        self.tol = tol
        self.max_epochs = max_epochs
        self.warm_start = warm_start


class GraphGuidedClassifierCV(CrossValidated, Classifier):
    """`GraphGuidedClassifier` with l1 chosen by cross-validation.

    The arguments and attributes that are not listed here are `GraphGuidedClassifier`'s.

    Args:
        l1s: The strengths to try, or how many, on a log grid from where `coef_` is zero.
        fusion: One factor, or a list of U to choose from.
        ratio: That grid's last strength over its first.
        cv: A number of stratified folds (5 by default), a splitter or a list of index pairs.
        scoring: A scikit-learn scorer or its name; by default, accuracy. A warning says when
            accuracy cannot tell the chosen fit from predicting the commonest class.
        criterion: "cv" takes the best mean score. "one_se" takes, at that fusion, the largest l1
            whose mean is within one standard error of it. "aic", "bic" and "loo" (approximate
            leave-one-out) are those of `jadmm.selection`, and use neither `cv` nor `scoring`.

    Attributes:
        l1s_: (S,) strengths, descending.
        scores_: (folds, S) held-out scores, or (folds, U, S) for a list of fusions. Without
            folds it has one row: the negated criterion.
        l1_: The chosen strength, with which `coef_` is fitted to all rows. Of equal scores the
            lowest held-out loss wins, and then the largest strength.
        fusion_: The chosen fusion; of ties that remain, the largest.
        coef_path_: (S, *coef_.shape): the fit to all rows at each of `l1s_`, with `fusion_`.
        intercept_path_: (S, *intercept_.shape).

    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(100, 3))
    >>> GraphGuidedClassifierCV([1.0, 0.01], cv=2).fit(X, X[:, 0] > 0).l1_
    0.01
    """

    def __init__(
        self,
        l1s: Any = 10,
        l2: float = 0.0,
        loss: str = "logistic",
        graph: Any = "learn",
        fit_intercept: bool = True,
        *,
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
        self.class_weight = class_weight
        self.graph_alpha = graph_alpha
        self.tol = tol
        self.max_epochs = max_epochs

    def _default_scoring(self) -> Any:
        return "accuracy"

    def _check_choice(self, data: Data, folds: list[Fold], score: float) -> None:
        """Warns if the accuracy is within a standard error of always predicting one class."""
        if not (self.scoring is None or self.scoring == "accuracy"):
            return
        held = data.sample_weight * (sum(np.bincount(f.test, minlength=len(data.y)) for f in folds))
        totals = np.bincount(np.unique(data.y, return_inverse=True)[1], held)
        constant, weights = totals.max() / totals.sum(), data.sample_weight[held > 0]
        error = np.sqrt(constant * (1 - constant) * (weights @ weights)) / weights.sum()
        if score <= constant + error:
            warnings.warn(
                f"accuracy cannot tell the chosen fit from a constant: it scores {score:.4f}, and "
                f"always predicting the commonest class scores {constant:.4f}. Choose l1 by "
                f'scoring="{"neg_log_loss" if hasattr(self, "predict_proba") else "roc_auc"}" or '
                'by "balanced_accuracy"',
                UserWarning,
                stacklevel=4,
            )

    def _split_labels(self, y: np.ndarray) -> np.ndarray:
        return y

    def _fold_weights(self, y: np.ndarray, weights: np.ndarray, train: np.ndarray) -> np.ndarray:
        # With no weight at all, a rare class's intercept would fall without end. With less than
        # a millionth, it takes more epochs.
        own = super()._fold_weights(y, weights, train)
        absent = np.isin(y, np.setdiff1d(self.classes_, y[own > 0])) * weights
        return own + 1e-6 * own.sum() * absent / (absent.sum() or 1)

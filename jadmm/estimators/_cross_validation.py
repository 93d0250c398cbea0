"""Chooses l1 from one sweep over folds, strengths and classes."""

import copy
import inspect
import warnings
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv

from .._data import inputs
from ._base import GraphGuided, precision_for
from ._model import Fits, Model

# Mean scores that differ by less than this share differ by rounding, and the sparser model wins.
TIE = 1e-12


class CrossValidated(GraphGuided):
    """A fold is a vector of weights that is zero on its held-out rows, so the folds share X."""

    l1s: Any
    ratio: float
    cv: Any
    scoring: Any
    _default_scoring: ClassVar[str]

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Chooses `l1_` and fits with it to all of X, of shape (n, d).

        y, `sample_weight` and `groups`, which goes to the splitter, have shape (n,).
        """
        weighted = sample_weight is not None
        X, y, sample_weight = self._checked(X, y, sample_weight)
        scorer = check_scoring(self, self.scoring or self._default_scoring)
        if weighted and not (weighted := _takes_weights(scorer)):
            message = "scoring takes no sample_weight, so held-out rows count equally in scores_"
            warnings.warn(message, UserWarning, stacklevel=2)
        with precision_for(X):
            model, weights = self._model(X, y, sample_weight), self._weights(y, sample_weight)
            folds = self._folds(X, y, sample_weight, groups)
            self.l1s_ = self._strengths(model, weights)
            training = [self._fold_weights(y, sample_weight, train) for train, _ in folds]
            fits = model.fit(np.stack(training), self.l1s_)

            self.scores_ = np.empty(fits.epochs.shape[:2])
            for fold, (_, test) in enumerate(folds):
                options = {"sample_weight": sample_weight[test]} if weighted else {}
                held_out = X[test], y[test]
                for k in range(len(self.l1s_)):
                    self.scores_[fold, k] = scorer(self._lane(fits, fold, k), *held_out, **options)
            self.l1_ = float(self.l1s_[_best(self.scores_.mean(axis=0))])
            self._fit_at(self.l1_, model, weights)
        return self

    def _folds(self, X: Any, y: np.ndarray, weights: np.ndarray, groups: Any) -> list[Any]:
        splitter, rows = check_cv(self.cv, y, classifier=is_classifier(self)), np.arange(len(y))
        folds = [(rows[train], rows[test]) for train, test in splitter.split(X, y, groups)]
        folds = [fold for fold in folds if all(weights[part].any() for part in fold)]
        if not folds:
            raise ValueError("cv gave no fold with weight in both its training and held-out rows")
        return folds

    def _fold_weights(self, y: np.ndarray, weights: np.ndarray, train: np.ndarray) -> np.ndarray:
        return self._weights(y, weights * np.bincount(train, minlength=len(y)))

    def _strengths(self, model: Model, weights: np.ndarray) -> np.ndarray:
        if np.ndim(self.l1s) == 0:
            return model.strengths(weights, inputs.count(self.l1s, "l1s"), self.ratio)
        if not inputs.non_negative(self.l1s, "l1s", max_ndim=1).size:
            raise ValueError("l1s must be a count or hold at least one strength; found none")
        return np.sort(np.asarray(self.l1s, float))[::-1].copy()

    def _lane(self, fits: Fits, fold: int, strength: int) -> Self:
        """The fitted estimator that a scorer sees. It is given arrays, without column names."""
        lane = copy.copy(self)
        lane.__dict__.pop("feature_names_in_", None)
        lane._set_coefficients(fits.coef[fold, strength], fits.intercept[fold, strength])
        return lane


def _takes_weights(scorer: Any) -> bool:
    """scikit-learn's own scorers pass any keyword on, so their metric is asked in their place."""
    if hasattr(scorer, "get_metadata_routing"):
        return "sample_weight" in scorer.get_metadata_routing().score.requests
    parameters = inspect.signature(scorer).parameters.values()
    return any(p.name == "sample_weight" or p.kind is p.VAR_KEYWORD for p in parameters)


def _best(scores: np.ndarray) -> int:
    if np.isnan(scores).all():
        raise ValueError("every strength's mean score is NaN; check scoring and the folds' sizes")
    top = np.nanmax(scores)
    return int(np.argmax(np.isclose(scores, top, rtol=TIE, atol=0)))

"""Chooses l1 and the fusion from one sweep over folds, strengths and classes."""

import copy
import inspect
import warnings
from abc import abstractmethod
from typing import Any, Self

import numpy as np
from sklearn.base import is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv

from .._data import inputs
from ._base import GraphGuided, precision_for, setting
from ._model import Fits, Model


class CrossValidated(GraphGuided):
    """A fold is a vector of weights that is zero on its held-out rows, so the folds share X.

    All the rows are one more such vector, so the final fit comes from the same sweep.
    """

    l1s: Any
    ratio: float
    cv: Any
    scoring: Any

    @abstractmethod
    def _default_scoring(self) -> Any: ...

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Chooses `l1_` and `fusion_`, and fits with them to all of X, of shape (n, d).

        y, `sample_weight` and `groups`, which goes to the splitter, have shape (n,).
        """
        return self._fit(X, y, sample_weight, groups, None)

    def _fit(self, X: Any, y: Any, sample_weight: Any, groups: Any, offset: Any) -> Self:
        weighted, fusions = sample_weight is not None, _listed(self.fusion, "fusion")
        X, y, sample_weight, offset = self._checked(X, y, sample_weight, offset)
        scorer = check_scoring(self, self.scoring or self._default_scoring())
        if weighted and not (weighted := _takes_weights(scorer)):
            message = "scoring takes no sample_weight, so held-out rows count equally in scores_"
            warnings.warn(message, UserWarning, stacklevel=3)
        with precision_for(X):
            model = self._model(X, y, sample_weight, offset)
            weights = self._weights(y, sample_weight)
            folds = self._folds(X, y, sample_weight, groups)
            l1s = self._strengths(model, weights, fusions)
            training = [self._fold_weights(y, sample_weight, train) for train, _ in folds]
            lanes = np.tile(l1s, len(fusions)), np.repeat(fusions, len(l1s))
            fits = model.fit(np.stack([*training, weights]), *lanes)

        scores: np.ndarray = np.empty((len(folds), len(fusions) * len(l1s)))
        for fold, (_, test) in enumerate(folds):
            options = {"sample_weight": sample_weight[test]} if weighted else {}
            held_out, shift = (X[test], y[test]), 0.0 if offset is None else offset[test]
            for k in range(scores.shape[1]):
                scores[fold, k] = scorer(self._lane(fits, (fold, k), shift), *held_out, **options)
        scores = scores.reshape(len(folds), len(fusions), len(l1s))
        u, s = _best(scores.mean(axis=0), fusions)
        self.l1s_, self.l1_, self.fusion_ = l1s, float(l1s[s]), float(fusions[u])
        self.scores_ = scores if np.ndim(self.fusion) else scores[:, 0]
        path = -1, slice(u * len(l1s), (u + 1) * len(l1s))
        self.coef_path_, self.intercept_path_ = self._shaped(fits.coef[path], fits.intercept[path])
        self._keep(model, fits, (-1, u * len(l1s) + s))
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

    def _strengths(self, model: Model, weights: np.ndarray, fusions: np.ndarray) -> np.ndarray:
        if np.ndim(self.l1s):
            return np.sort(_listed(self.l1s, "l1s"))[::-1].copy()
        count, ratio = inputs.count(self.l1s, "l1s"), setting(self.ratio, "ratio")
        if not 0 < ratio < 1:
            raise ValueError(f"ratio must be positive and below 1; found {ratio}")
        return model.first_strength(weights, fusions) * ratio ** np.linspace(0, 1, count)

    def _lane(self, fits: Fits, lane: tuple[int, int], offset: Any) -> Self:
        """The fitted estimator that a scorer sees. It is given arrays, without column names.

        A scorer passes no offset to `predict`, so the held-out rows' is added to the intercept.
        """
        fitted = copy.copy(self)
        fitted.__dict__.pop("feature_names_in_", None)
        fitted.coef_, intercept = self._shaped(fits.coef[lane], fits.intercept[lane])
        fitted.intercept_ = intercept + offset
        return fitted


def _listed(values: Any, name: str) -> np.ndarray:
    if not inputs.non_negative(values, name, max_ndim=1).size:
        raise ValueError(f"{name} must hold at least one value; found none")
    return np.array(values, float, ndmin=1)


def _takes_weights(scorer: Any) -> bool:
    """scikit-learn's own scorers pass any keyword on, so their metric is asked in their place."""
    parameters = inspect.signature(getattr(scorer, "_score_func", scorer)).parameters.values()
    return any(p.name == "sample_weight" or p.kind is p.VAR_KEYWORD for p in parameters)


def _best(scores: np.ndarray, fusions: np.ndarray) -> tuple[int, int]:
    """The place of the best of (fusions, l1s) scores: among ties the largest l1, then fusion."""
    if np.isnan(scores).all():
        raise ValueError("every strength's mean score is NaN; check scoring and the folds' sizes")
    tied = np.isclose(scores, np.nanmax(scores), rtol=1e-12, atol=0)  # the rest is rounding
    s = int(tied.any(axis=0).argmax())
    return int(np.where(tied[:, s], fusions, -1).argmax()), s

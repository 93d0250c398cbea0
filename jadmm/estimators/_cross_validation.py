"""Chooses l1 and the fusion from one sweep over folds, strengths and classes."""

import copy
import inspect
import warnings
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn.base import is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv

from .._data import inputs
from ..selection._choice import best_place, mean_and_error, one_se_place
from ._base import Data, GraphGuided, precision_for, setting
from ._model import Fits, Model

BY_FOLDS = ["cv", "one_se"]
CRITERIA = [*BY_FOLDS, "aic", "bic", "loo"]

# The scores of one fold's fits, from its number, its training weights and its held-out rows.
FoldScorer = Callable[[Data, Fits, int, np.ndarray, np.ndarray], list[float]]


class CrossValidated(GraphGuided):
    """A fold is a vector of weights that is zero on its held-out rows, so the folds share X.

    All the rows are one more such vector, so the final fit comes from the same sweep. The rules of
    the choice are `selection.cross_validate`'s; scikit-learn gives the folds and the scores.
    """

    l1s: Any
    ratio: float
    cv: Any
    scoring: Any
    criterion: str

    @abstractmethod
    def _default_scoring(self) -> Any: ...

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Chooses `l1_` and `fusion_`, and fits with them to all of X, of shape (n, d).

        y, `sample_weight` and `groups`, which goes to the splitter, have shape (n,).
        """
        return self._fit(X, y, sample_weight, groups, None)

    def _fit(self, X: Any, y: Any, sample_weight: Any, groups: Any, offset: Any) -> Self:
        if not isinstance(self.criterion, str) or self.criterion not in CRITERIA:
            raise ValueError(f"criterion must be one of {CRITERIA}; found {self.criterion!r}")
        fusions, data = _listed(self.fusion, "fusion"), self._checked(X, y, sample_weight, offset)
        with precision_for(data.X):
            model, weights = self._model(data), self._weights(data.y, data.sample_weight)
            if by_folds := self.criterion in BY_FOLDS:
                scorer, folds = self._scorer(sample_weight is not None), self._folds(data, groups)
            else:
                model.check_criterion(self.criterion)
                folds = []
            l1s = self._strengths(model, weights, fusions, len(folds) + 1)
            training = [self._fold_weights(data.y, data.sample_weight, train) for train, _ in folds]
            lanes = np.tile(l1s, len(fusions)), np.repeat(fusions, len(l1s))
            fits = model.fit(np.stack([*training, weights]), *lanes)
            if by_folds:
                scores = np.array(
                    [scorer(data, fits, k, training[k], test) for k, (_, test) in enumerate(folds)]
                )
                totals = np.array([data.sample_weight[test].sum() for _, test in folds])
            else:
                scores, totals = -model.criterion(self.criterion, fits, weights), np.ones(1)

        scores = scores.reshape(-1, len(fusions), len(l1s))
        u, s = _chosen(scores, totals, l1s, fusions, self.criterion == "one_se")
        self.l1s_, self.l1_, self.fusion_ = l1s, float(l1s[s]), float(fusions[u])
        self.scores_ = scores if np.ndim(self.fusion) else scores[:, 0]
        path = -1, slice(u * len(l1s), (u + 1) * len(l1s))
        self.coef_path_, self.intercept_path_ = self._shaped(fits.coef[path], fits.intercept[path])
        self._keep(fits, (-1, u * len(l1s) + s), data, weights)
        return self

    def _scorer(self, weighted: bool) -> FoldScorer:
        scorer = check_scoring(self, self.scoring or self._default_scoring())
        if weighted and not (weighted := _takes_weights(scorer)):
            message = "scoring takes no sample_weight, so held-out rows count equally in scores_"
            warnings.warn(message, UserWarning, stacklevel=4)

        def scores(data: Data, fits: Fits, fold: int, training: Any, test: Any) -> list[float]:
            options = {"sample_weight": data.sample_weight[test]} if weighted else {}
            X, y, count = data.X[test], data.y[test], fits.coef.shape[1]
            lanes = (self._lane(fits, (fold, k), data, training, test) for k in range(count))
            return [scorer(lane, X, y, **options) for lane in lanes]

        return scores

    def _folds(self, data: Data, groups: Any) -> list[Any]:
        X, y, weights = data.X, data.y, data.sample_weight
        splitter, rows = check_cv(self.cv, y, classifier=is_classifier(self)), np.arange(len(y))
        folds = [(rows[train], rows[test]) for train, test in splitter.split(X, y, groups)]
        folds = [fold for fold in folds if all(weights[part].any() for part in fold)]
        if not folds:
            raise ValueError("cv gave no fold with weight in both its training and held-out rows")
        return folds

    def _fold_weights(self, y: np.ndarray, weights: np.ndarray, train: np.ndarray) -> np.ndarray:
        return self._weights(y, weights * np.bincount(train, minlength=len(y)))

    def _strengths(
        self, model: Model, weights: np.ndarray, fusions: np.ndarray, sweeps: int
    ) -> np.ndarray:
        if np.ndim(self.l1s):
            return np.sort(_listed(self.l1s, "l1s"))[::-1].copy()
        count, ratio = inputs.count(self.l1s, "l1s"), setting(self.ratio, "ratio")
        if not 0 < ratio < 1:
            raise ValueError(f"ratio must be positive and below 1; found {ratio}")
        first = model.first_strength(weights, fusions, (sweeps, len(fusions) * count))
        return first * ratio ** np.linspace(0, 1, count)

    def _lane(
        self, fits: Fits, lane: tuple[int, int], data: Data, training: Any, test: Any
    ) -> Self:
        """The fitted estimator that a scorer sees. It takes matrices, with factors encoded.

        A scorer passes no offset to `predict`, so the held-out rows' is added to the intercept.
        """
        fitted = copy.copy(self)
        fitted._keep(fits, lane, data, training)  # noqa: SLF001
        if data.offset is not None:
            fitted.intercept_ = fitted.intercept_ + data.offset[test]
        fitted.__dict__.pop("feature_names_in_", None)
        fitted.__dict__.update(_has_offset=False, _levels={}, n_features_in_=data.X.shape[1])
        return fitted


def _listed(values: Any, name: str) -> np.ndarray:
    if not inputs.non_negative(values, name, max_ndim=1).size:
        raise ValueError(f"{name} must hold at least one value; found none")
    return np.array(values, float, ndmin=1)


def _takes_weights(scorer: Any) -> bool:
    """scikit-learn's own scorers pass any keyword on, so their metric is asked in their place."""
    parameters = inspect.signature(getattr(scorer, "_score_func", scorer)).parameters.values()
    return any(p.name == "sample_weight" or p.kind is p.VAR_KEYWORD for p in parameters)


def _chosen(
    scores: np.ndarray, totals: np.ndarray, l1s: np.ndarray, fusions: np.ndarray, one_se: bool
) -> tuple[int, int]:
    """A place in (folds, fusions, l1s) scores. Of ties it has the largest l1, then fusion."""
    mean, error = mean_and_error(-scores.astype(float), totals)
    if np.isnan(mean).all():
        raise ValueError("every strength's mean score is NaN; check scoring and the folds' sizes")
    ranks = np.argsort(
        np.lexsort([grid.ravel() for grid in np.broadcast_arrays(fusions[:, None], l1s)])
    )
    u, s = np.unravel_index(best_place(mean.ravel(), [ranks])[0], mean.shape)
    return int(u), int(one_se_place(mean[u], error[u], [l1s])[0] if one_se else s)

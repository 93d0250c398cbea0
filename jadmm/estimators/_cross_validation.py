"""Chooses l1 and the fusion by cross-validation, or by a criterion that needs no folds."""

import copy
import inspect
import warnings
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from sklearn.base import is_classifier
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter

from .._base.settings import MEMORY_ENTRIES, ROUNDING_UNITS
from .._data import inputs
from .._drivers.sweep import sweep
from ..selection._choice import mean_and_error, one_se_place
from ..selection._folds import USUAL_FOLDS
from . import _scoring
from ._base import Data, GraphGuided, precision_for, setting
from ._blocks import rows_of
from ._model import Fits, Model
from ._zeroing import first_strength

BY_FOLDS = ["cv", "one_se"]
CRITERIA = [*BY_FOLDS, "aic", "bic", "loo"]


class Fold(NamedTuple):
    """One split of the rows."""

    train: np.ndarray  # row numbers
    test: np.ndarray  # row numbers
    weights: np.ndarray  # (n,): those with which the fold is fitted


# Maps a fold and its S fits to their S scores.
FoldScorer = Callable[[Fold, Fits], np.ndarray]


class CrossValidated(GraphGuided):
    """An estimator that chooses its l1. scikit-learn gives the folds and the scores.

    A fold is a vector of weights that is zero on its held-out rows, so the folds share X. All the
    rows are one more such vector, so the final fit comes from the same sweep.
    """

    l1s: Any
    ratio: float
    cv: Any
    scoring: Any
    criterion: str
    # `groups` reaches `fit` through a Pipeline or a search if the splitter requests it.
    __metadata_request__fit: ClassVar = {"groups": False}

    def _default_scoring(self) -> Any:
        """The name of the default scorer, or None for the negated held-out loss."""
        return None

    def _split_labels(self, y: np.ndarray) -> np.ndarray | None:
        """The labels by which folds are stratified, or None if the default folds are not."""
        return None

    def _scorer_targets(self, y: np.ndarray) -> tuple[Any, dict[str, Any]]:
        """Rows of y in the user's form, and the keywords for a scorer that takes them."""
        return y, {}

    def _held_out_loss(self, model: Model, data: Data, fold: Fold, fits: Fits) -> np.ndarray:
        """(S,): the mean loss of a fold's fits on its held-out rows."""
        held = np.bincount(fold.test, minlength=len(data.y))
        return model.held_out_loss(fits, held * self._weights(data.y, data.sample_weight))

    def _check_choice(self, data: Data, folds: list[Fold], score: float) -> None:
        """Warns if the chosen fit's mean score shows that the scoring is unsuitable."""

    def get_metadata_routing(self) -> MetadataRouter:
        """How `fit` routes metadata: to the splitter and the scorer, as each of them requests."""
        return _scoring.router(self)

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, **params: Any
    ) -> Self:
        """Chooses `l1_` and `fusion_`, and fits with them to all of X, of shape (n, d).

        y, `sample_weight` and `groups`, which goes to the splitter, have shape (n,). With metadata
        routing on, `params` go to the splitter or the scorer that requests them.
        """
        return self._fit(X, y, sample_weight, groups, None, **params)

    def _fit(
        self, X: Any, y: Any, sample_weight: Any, groups: Any, offset: Any, **params: Any
    ) -> Self:
        if not isinstance(self.criterion, str) or self.criterion not in CRITERIA:
            raise ValueError(f"criterion must be one of {CRITERIA}; found {self.criterion!r}")
        _scoring.refuse_unrouted(params)
        fusions, data = _listed(self.fusion, "fusion"), self._checked(X, y, sample_weight, offset)
        with precision_for(data.X):
            model, weights = self._model(data), self._weights(data.y, data.sample_weight)
            folds: list[Fold] = []
            if self.criterion in BY_FOLDS:
                weighted = sample_weight is not None
                folds, scorer = self._folds_and_scorer(model, data, weighted, groups, params)
            else:
                model.check_criterion(self.criterion)
            l1s = self._strengths(model, weights, fusions, len(folds))
            lanes = np.tile(l1s, len(fusions)), np.repeat(fusions, len(l1s))
            *by_fold, fits = self._fits(model, data, folds, weights, lanes)
            model.warn_if_short([*by_fold, fits])
            if folds:
                scores = np.array(list(map(scorer, folds, by_fold)), float)
                totals = np.array([data.sample_weight[fold.test].sum() for fold in folds])
            else:
                scores, totals = -model.criterion(self.criterion, fits, weights), np.ones(1)

        scores = scores.reshape(-1, len(fusions), len(l1s))
        mean, error = mean_and_error(-scores, totals)
        best = _lowest(mean, ROUNDING_UNITS * np.finfo(float).eps)
        if folds and best.sum() > 1:
            pairs = zip(folds, by_fold, strict=True)
            losses = totals @ np.array([self._held_out_loss(model, data, *pair) for pair in pairs])
            best &= _lowest(np.where(best, losses.reshape(best.shape), np.nan), model.tol)
        u, s = self._place(best, mean, error, l1s, fusions)

        self.l1s_, self.l1_, self.fusion_ = l1s, float(l1s[s]), float(fusions[u])
        self.scores_ = scores if np.ndim(self.fusion) else scores[:, 0]
        path = 0, slice(u * len(l1s), (u + 1) * len(l1s))
        self.coef_path_, self.intercept_path_ = self._shaped(fits.coef[path], fits.intercept[path])
        self._keep(fits, (0, u * len(l1s) + s), data, weights)
        self._warn_if_unbounded(model, weights, self.l1_, self.fusion_)
        if folds:
            self._check_choice(data, folds, -mean[u, s])
        return self

    def _fits(
        self, model: Model, data: Data, folds: list[Fold], weights: np.ndarray, lanes: Any
    ) -> list[Fits]:
        """The fits of each fold, and then those of all rows.

        A fold that is standardised on its own training rows has an X, and so a sweep, of its own.
        """
        if not (self.standardize and folds):
            fits = model.fit(np.stack([*(fold.weights for fold in folds), weights]), *lanes)
            return [fits.row(f) for f in range(len(folds) + 1)]
        found = []
        for fold in folds:
            training = data.sample_weight * np.bincount(fold.train, minlength=len(weights))
            found.append(model.standardised_on(training).fit(fold.weights[None], *lanes))
        return [*found, model.fit(weights[None], *lanes)]

    def _place(
        self,
        best: np.ndarray,
        mean: np.ndarray,
        error: np.ndarray,
        l1s: np.ndarray,
        fusions: np.ndarray,
    ) -> tuple[int, int]:
        """The chosen fusion's and l1's places, from arrays of shape (fusions, l1s)."""
        if self.criterion not in BY_FOLDS and not np.isfinite(mean).any():
            raise ValueError(
                f'criterion="{self.criterion}" is not finite at any strength: each fit has failed, '
                'or all but interpolates the data. Try larger l1s, or criterion="cv"'
            )
        if np.isnan(mean).all():
            raise ValueError(
                "every strength's mean score is NaN; check scoring and the folds' sizes"
            )
        u, s = max(np.argwhere(best).tolist(), key=lambda p: (l1s[p[1]], fusions[p[0]]))
        if self.criterion == "one_se":
            s = int(one_se_place(mean[u], error[u], [l1s])[0])
        return u, s

    def _folds_and_scorer(
        self, model: Model, data: Data, weighted: bool, groups: Any, params: dict[str, Any]
    ) -> tuple[list[Fold], FoldScorer]:
        scorer = _scoring.scorer_for(self.scoring or self._default_scoring())
        weights = data.sample_weight if weighted else None
        named = {"groups": groups, "offset": data.offset}
        to_splitter, keywords = _scoring.routed(self, scorer, weights, named, params)
        folds = self._folds(data, to_splitter)
        if scorer is None:
            return folds, lambda fold, fits: -self._held_out_loss(model, data, fold, fits)
        if is_classifier(self):
            scorer = _scoring.with_labels(scorer, self.classes_)

        def scores(fold: Fold, fits: Fits) -> np.ndarray:
            test = fold.test
            if "sample_weight" in keywords:  # a row without weight may be of a dropped class
                test = test[np.ravel(keywords["sample_weight"])[test] > 0]
            # scikit-learn's own scorers only hand X to the estimator. A user's may look at it.
            X = rows_of(data.X, test) if isinstance(self.scoring, str | None) else data.X[test]
            y, offered = self._scorer_targets(data.y[test])
            own = {name: value for name, value in offered.items() if _scoring.takes(scorer, name)}
            own |= _scoring.on_rows(keywords, test, len(data.y))
            count = fits.coef.shape[1]
            lanes = (self._lane(fits, (0, s), data, fold.weights, test) for s in range(count))
            return np.array([scorer(lane, X, y, **own) for lane in lanes], float)

        if self.scoring:
            _try_scorer(scores, folds, model.near_null(self._weights(data.y, data.sample_weight)))
        return folds, scores

    def _folds(self, data: Data, keywords: dict[str, Any]) -> list[Fold]:
        X, y, weights = data.X, data.y, data.sample_weight
        labels, rows = self._split_labels(y), np.arange(len(y))
        splitter = check_cv(self.cv, labels, classifier=labels is not None)
        stratified = labels is not None and isinstance(splitter, _scoring.STRATIFIED)
        targets = labels if stratified else self._scorer_targets(y)[0]
        if hasattr(splitter, "get_n_splits"):
            count, most = splitter.get_n_splits(X, targets, **keywords), MEMORY_ENTRIES // len(y)
            if count > (most := max(most, USUAL_FOLDS)):
                raise ValueError(
                    f"cv gives {count:,} folds, each with a weight for all {len(y):,} rows, and "
                    f'the limit is {most:,}. Use fewer folds; criterion="loo" needs none'
                )
        folds = []
        for train, test in splitter.split(X, targets, **keywords):
            if weights[train := rows[train]].any() and weights[test := rows[test]].any():
                folds.append(Fold(train, test, self._fold_weights(y, weights, train)))
        if not folds:
            raise ValueError("cv gave no fold with weight in both its training and held-out rows")
        return folds

    def _fold_weights(self, y: np.ndarray, weights: np.ndarray, train: np.ndarray) -> np.ndarray:
        return self._weights(y, weights * np.bincount(train, minlength=len(y)))

    def _strengths(
        self, model: Model, weights: np.ndarray, fusions: np.ndarray, folds: int
    ) -> np.ndarray:
        given = _listed(self.l1s, "l1s") if np.ndim(self.l1s) else None
        count = inputs.count(self.l1s, "l1s") if given is None else len(given)
        most = inspect.signature(sweep).parameters["max_lanes"].default
        if (fits := (folds + 1) * len(fusions) * count * len(model.targets)) > most:
            raise ValueError(
                f"cv, l1s and fusion ask for {fits:,} fits, and the limit is {most:,}. Use fewer "
                "folds or a coarser grid"
            )
        if given is not None:
            return np.sort(given)[::-1].copy()
        ratio = setting(self.ratio, "ratio")
        if not 0 < ratio < 1:
            raise ValueError(f"ratio must be positive and below 1; found {ratio}")
        first = first_strength(model, weights, fusions)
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


def _lowest(values: np.ndarray, tolerance: float) -> np.ndarray:
    """The mask of the values that equal the lowest to a relative tolerance. NaN counts as inf."""
    values = np.where(np.isnan(values), np.inf, values)
    least = values.min()
    return values <= least + (tolerance * abs(least) if np.isfinite(least) else 0)


def _try_scorer(scores: FoldScorer, folds: list[Fold], fit: Fits) -> None:
    """Scores a stand-in fit on each fold, so that a scorer that must fail does so before the sweep.

    NaN is blamed on a fold only if the same fit gets a number on all the rows.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for number, fold in enumerate(folds):
            where = f"fold {number}, which holds out {len(fold.test)} rows"
            try:
                is_nan = np.isnan(scores(fold, fit)).any()
            except Exception as error:
                error.add_note(f"scoring was tried, before any fit, on {where}")
                raise
            whole = fold._replace(test=np.arange(len(fold.weights)))
            if is_nan and not np.isnan(scores(whole, fit)).any():
                raise ValueError(
                    f"scoring gives NaN on {where}, so every mean score would be NaN. Use fewer "
                    "or stratified folds, or another scoring"
                )

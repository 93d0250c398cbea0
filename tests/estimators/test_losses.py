"""Each loss beyond the defaults, against CVXPY and scikit-learn."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax
from scipy.stats import binom
from sklearn.linear_model import (
    LogisticRegression,
    PoissonRegressor,
    QuantileRegressor,
    TweedieRegressor,
)
from sklearn.metrics import mean_poisson_deviance, r2_score
from sklearn.svm import SVC

from jadmm.estimators import (
    GraphGuidedClassifier,
    GraphGuidedClassifierCV,
    GraphGuidedRegressor,
    GraphGuidedRegressorCV,
)
from tests.estimators import data
from tests.estimators.data import COUNTS, EDGES, EXPOSURE, LABELS, NOISY, WEIGHTS, D, N, X, Y

OFFSET = np.log(EXPOSURE)


@pytest.mark.parametrize(
    ("options", "y"),
    [
        ({"loss": "huber", "delta": 0.3}, NOISY),
        ({"loss": "quantile", "level": 0.8}, NOISY),
        ({"loss": "poisson"}, COUNTS),
        ({"loss": "tweedie", "power": 1.3}, COUNTS),
        ({"loss": "tweedie", "power": 2}, COUNTS + 0.5),
    ],
    ids=lambda value: value["loss"] if isinstance(value, dict) else "",
)
def test_regression_with_an_offset_is_optimal_and_its_warning_is_sharp(options, y):
    def fitted(l1):
        return GraphGuidedRegressor(l1, graph=EDGES, **options).fit(X, y, WEIGHTS, offset=OFFSET)

    model = fitted(0.02)
    data.assert_optimal(model, X, y, options["loss"], WEIGHTS, offset=OFFSET)
    t = X @ model.coef_ + model.intercept_ + OFFSET
    np.testing.assert_allclose(model.predict(X, OFFSET), t if y is NOISY else np.exp(t))
    with pytest.warns(UserWarning, match="all zero") as caught:
        fitted(1e3)
    least = float(str(caught[0].message).split("below l1=")[1].split(". ")[0])
    assert fitted(0.97 * least).coef_.any()
    with pytest.warns(UserWarning, match="all zero"):
        fitted(1.01 * least)


def test_held_out_counts_are_scored_with_their_offsets():
    folds = [(np.arange(N)[k::2], np.arange(N)[1 - k :: 2]) for k in range(2)]
    model = GraphGuidedRegressorCV(2, graph=EDGES, loss="poisson", cv=folds)
    model.fit(X, COUNTS, offset=OFFSET)
    assert not model.coef_path_[0].any() and model.l1_ == model.l1s_[1]
    plain = GraphGuidedRegressor(model.l1_, graph=EDGES, loss="poisson")
    plain.fit(X, COUNTS, np.arange(N) % 2 == 0, offset=OFFSET)
    deviance = mean_poisson_deviance(COUNTS[1::2], plain.predict(X, OFFSET)[1::2])
    assert model.scores_[0, 1] == pytest.approx(-deviance, rel=1e-2)


COUNTED = np.column_stack([data.SUCCESSES, data.TRIALS - data.SUCCESSES])


def test_successes_and_failures_are_shares_weighted_by_their_trials():
    model = GraphGuidedRegressor(0.02, graph=EDGES, loss="binomial")
    model.fit(X, pd.DataFrame(COUNTED), WEIGHTS, offset=OFFSET)
    data.assert_optimal(model, X, data.SHARES, "binomial", WEIGHTS * data.TRIALS, offset=OFFSET)
    chances = expit(X @ model.coef_ + model.intercept_ + OFFSET)
    np.testing.assert_allclose(model.predict(X, OFFSET), chances)
    r2 = r2_score(data.SHARES, chances, sample_weight=data.TRIALS)
    assert model.score(X, COUNTED, offset=OFFSET) == pytest.approx(r2)


def test_held_out_trials_are_scored_by_their_deviance():
    model = GraphGuidedRegressorCV(2, graph=EDGES, loss="binomial", ratio=0.97, cv=2)
    first, second = model.fit(X, COUNTED, offset=np.zeros(N)).coef_path_
    assert not first.any() and second.any()
    model.set_params(l1s=[1e3, 1e2]).fit(X, COUNTED, offset=np.zeros(N))
    trials, successes = data.TRIALS[:45], data.SUCCESSES[:45]
    chance = data.SUCCESSES[45:].sum() / data.TRIALS[45:].sum()
    best, fitted = (binom.logpmf(successes, trials, p).sum() for p in (data.SHARES[:45], chance))
    assert model.scores_[0, 0] == pytest.approx(-2 * (best - fitted) / trials.sum())


def test_the_svm_is_optimal():
    model = GraphGuidedClassifier(0.02, 0.01, "hinge", EDGES).fit(X, NOISY > 0, WEIGHTS)
    data.assert_optimal(model, X, np.sign(NOISY), "hinge", WEIGHTS)


def test_the_softmax_is_optimal():
    model = GraphGuidedClassifier(0.03, 0.01, "multinomial", EDGES, fusion=2.0)
    model.fit(X, LABELS, WEIGHTS)
    W, b, own = cp.Variable((D, 3)), cp.Variable((1, 3)), LABELS[:, None] == model.classes_
    t = X @ W + np.ones((N, 1)) @ b
    terms = cp.log_sum_exp(t, axis=1) - cp.sum(cp.multiply(own, t), axis=1)
    objective = WEIGHTS / WEIGHTS.sum() @ terms + data.penalty(model, W, data.incidence(D))
    optimum = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL, canon_backend="SCIPY")
    np.testing.assert_allclose(model.predict_proba(X), softmax(t.value, axis=1), atol=2e-3)
    assert (model.coef_ == 0).tolist() == (np.abs(W.value.T) < 1e-6).tolist()
    W.value, b.value = model.coef_.T, model.intercept_[None]
    assert objective.value <= optimum * (1 + 1e-6)


def test_the_softmax_grid_starts_where_the_coefficients_vanish():
    model = GraphGuidedClassifierCV(2, loss="multinomial", graph=EDGES, ratio=0.97, cv=2)
    first, second = model.set_params(scoring="neg_log_loss").fit(X, LABELS).coef_path_
    assert not first.any() and second.any()


@pytest.mark.slow
def test_translation_from_scikit_learn():
    """The rows of docs/translation.md."""
    C, total, tight = 0.2, WEIGHTS.sum(), {"tol": 1e-10, "max_iter": 10**4}
    for theirs, l1, l2, options, y in [
        (PoissonRegressor(alpha=0.3, **tight), 0, 0.3, {"loss": "poisson"}, COUNTS),
        (TweedieRegressor(power=1.5, alpha=0.3, **tight), 0, 0.3, {"loss": "tweedie"}, COUNTS),
        (
            QuantileRegressor(quantile=0.7, alpha=0.05),
            0.05,
            0,
            {"loss": "quantile", "level": 0.7},
            Y,
        ),
        (SVC(kernel="linear", C=C, tol=1e-10), 0, 1 / (C * total), {"loss": "hinge"}, NOISY > 0),
        (LogisticRegression(C=C, **tight), 0, 1 / (C * total), {"loss": "multinomial"}, LABELS),
    ]:
        kind = GraphGuidedClassifier if y.dtype.kind in "bU" else GraphGuidedRegressor
        ours = kind(l1, l2, graph=None, tol=1e-9, **options).fit(X, y, WEIGHTS)
        theirs.fit(np.repeat(X, WEIGHTS, axis=0), np.repeat(y, WEIGHTS))
        np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-3)
        np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "given", "message"),
    [
        ({"loss": "logistic"}, {}, "loss must be one of"),
        ({"loss": "huber", "delta": 0}, {}, r"delta must be in \(0, inf\)"),
        ({"loss": "quantile", "level": 1}, {}, r"level must be in \(0, 1\)"),
        ({"loss": "tweedie", "power": 1}, {}, r"power must be in \(1, 2\]"),
        ({"loss": "tweedie", "power": 2}, {}, "y must be positive for power=2"),
        ({"loss": "poisson"}, {"y": Y}, "y must be at least 0"),
        ({"loss": "poisson"}, {"y": 0 * Y}, "y is all zero"),
        ({"loss": "binomial"}, {}, "y must be from 0 to 1 .*two columns"),
        ({"loss": "binomial"}, {"y": 0 * Y}, "both a success and a failure"),
        ({"loss": "binomial"}, {"y": -COUNTED}, "successes and failures must be finite and at"),
        ({"loss": "binomial"}, {"y": 0 * COUNTED}, "at least one trial"),
        ({"loss": "huber"}, {"y": X}, 'Only "squared" takes several outputs'),
        ({}, {"offset": OFFSET[1:]}, r"offset must have the predictions' shape, \(90,\)"),
        ({}, {"offset": np.where(COUNTS, 0, -np.inf)}, "offset must be finite.*exposure is 0"),
    ],
)
def test_bad_input(options, given, message):
    with pytest.raises(ValueError, match=message):
        GraphGuidedRegressor(**options).fit(**{"X": X, "y": COUNTS} | given)

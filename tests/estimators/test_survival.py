"""Cox's model in the regressors, against sums over risk sets and pairs in NumPy."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import approx_fprime, minimize

from jadmm.estimators import GraphGuidedRegressor, GraphGuidedRegressorCV, _survival
from tests.estimators.data import EDGES, WEIGHTS, N, X, Y

rng = np.random.default_rng(2)
TIMES, EVENTS = np.ceil(8 * rng.exponential(np.exp(-Y / 4))), rng.random(N) < 0.7
OUTCOMES, OFFSET = np.column_stack([TIMES, EVENTS]), 0.3 * rng.normal(size=N)


def half_deviance(t, y, weights):
    """Efron's rule, as in R's survival package, less its value for a saturated model."""
    total, risks = 0.0, weights * np.exp(t)
    for time in np.unique(y[(y[:, 1] > 0) & (weights > 0), 0]):
        tied = (y[:, 0] == time) & (y[:, 1] > 0) & (weights > 0)
        gone = np.arange(tied.sum()) / tied.sum()
        sets = risks[y[:, 0] >= time].sum() - gone * risks[tied].sum()
        total += weights[tied].mean() * np.log(sets / ((1 - gone) * weights[tied].sum())).sum()
        total -= weights[tied] @ t[tied]
    return total


def drawn(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(3, 40)
    y = np.column_stack([rng.integers(0, 6, n), rng.random(n) < 0.6]).astype(float)
    y[:2] = [[1, 1], [2, 0]]
    return rng.integers(-3, 4, n) / 2, y, rng.uniform(0.5, 2, n)


@given(st.integers(0, 10**6), st.sampled_from([0.0, 1e4]))
def test_the_partial_likelihood_and_its_slopes(seed, shift):
    t, y, weights = drawn(seed)
    loss, shifted = _survival.Cox(), t[:, None] + shift
    assert loss.total(shifted, y, weights) == pytest.approx(half_deviance(t, y, weights))
    slopes = approx_fprime(t, half_deviance, 1e-7, y, weights)
    np.testing.assert_allclose(weights * loss.slope(shifted, y, weights)[:, 0], slopes, atol=1e-5)


@given(st.integers(0, 10**6))
def test_the_concordance_is_that_of_all_pairs(seed):
    t, y, weights = drawn(seed)
    (time, event), (other, seen) = y.T[:, :, None], y.T[:, None, :]
    pairs = event * ((time < other) | ((time == other) & (seen == 0))) * np.outer(weights, weights)
    agreeing = (1 + np.sign(t[:, None] - t[None, :])) / 2
    assert _survival.concordance(t, y, weights) == pytest.approx(
        np.average(agreeing, weights=pairs)
    )


def cox(l1=0.0, **options):
    return GraphGuidedRegressor(l1, graph=EDGES, loss="cox", tol=1e-10, **options)


def test_a_ridge_fit_and_its_survival_curves():
    def objective(w):
        return half_deviance(X @ w + OFFSET, OUTCOMES, WEIGHTS) / WEIGHTS.sum() + 0.05 * w @ w

    model = cox(l2=0.1).fit(X, OUTCOMES, WEIGHTS, offset=OFFSET)
    np.testing.assert_allclose(model.coef_, minimize(objective, np.zeros(6)).x, atol=1e-4)
    risks, times = np.exp(X @ model.coef_ + OFFSET), np.array([3, 0, 7.5, 1e3])
    np.testing.assert_allclose(model.predict(X, OFFSET), risks)
    at_risk = (TIMES[None, :] >= TIMES[:, None]) @ (WEIGHTS * risks)
    jumps = WEIGHTS * EVENTS / np.where(at_risk > 0, at_risk, 1)
    expected = np.exp(-np.outer(risks, (TIMES[None, :] <= times[:, None]) @ jumps))
    opened = pickle.loads(pickle.dumps(model))
    np.testing.assert_allclose(opened.predict_survival(X, times, OFFSET), expected)
    np.testing.assert_allclose(opened.predict_survival(X, 3, OFFSET), expected[:, 0])
    assert model.intercept_ == 0 and not hasattr(GraphGuidedRegressor(), "predict_survival")


def test_spellings_of_y_and_columns_with_large_means():
    model = cox(0.02).fit(X, OUTCOMES, offset=0 * OFFSET)  # with one, it shares a program
    records = np.array(list(zip(EVENTS, TIMES, strict=True)), [("dead", bool), ("days", float)])
    for y in (records, records[["days", "dead"]], pd.DataFrame({"days": TIMES, "dead": EVENTS})):
        shifted = cox(0.02).fit(X + 1e4, y, offset=0 * OFFSET)
        np.testing.assert_allclose(shifted.coef_, model.coef_, atol=1e-4)
        chances = shifted.predict_survival(X + 1e4, [5])
        np.testing.assert_allclose(chances, model.predict_survival(X, [5]), atol=1e-4)
        assert shifted.score(X + 1e4, y) == pytest.approx(model.score(X, OUTCOMES), abs=1e-3)
    assert model.score(X, OUTCOMES) > 0.7 and model.coef_[0] == model.coef_[1] > 0


def test_folds_are_scored_as_glmnet_scores_them():
    model = GraphGuidedRegressorCV(2, graph=EDGES, loss="cox", ratio=0.97, cv=2)
    first, second = model.fit(X, OUTCOMES, WEIGHTS, offset=OFFSET).coef_path_
    assert not first.any() and second.any()
    model.set_params(l1s=[0.1, 0.02], tol=1e-10).fit(X, OUTCOMES, WEIGHTS, offset=OFFSET)
    training = WEIGHTS * (np.arange(N) >= 45)
    plain = cox(0.02).fit(X, OUTCOMES, training, offset=OFFSET)
    whole, rest = (
        half_deviance(X @ plain.coef_ + OFFSET, OUTCOMES, w) for w in (WEIGHTS, training)
    )
    assert model.scores_[0, 1] == pytest.approx(-2 * (whole - rest) / WEIGHTS[:45].sum(), rel=1e-3)

    model.set_params(scoring=GraphGuidedRegressorCV.score).fit(X, OUTCOMES, WEIGHTS, offset=OFFSET)
    expected = plain.score(X[:45], OUTCOMES[:45], WEIGHTS[:45], OFFSET[:45])
    assert model.scores_[0, 1] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (TIMES, r"shape \(n, 2\), time then event.*found shape \(90,\)"),
        (OUTCOMES[:, ::-1], "second column must be 1 for an event and 0 if censored"),
        (OUTCOMES * [-1, 1], "times in y must be finite and at least 0"),
        (OUTCOMES * [np.nan, 1], "times in y must be finite"),
        (OUTCOMES * [1, 0], "every row is censored"),
        (np.zeros(N, [("time", float), ("event", int)]), "a boolean event and a time"),
    ],
)
def test_bad_input(y, message):
    with pytest.raises(ValueError, match=message):
        cox().fit(X, y)

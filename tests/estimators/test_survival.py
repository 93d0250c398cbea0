"""Cox's model in the regressors, against sums over risk sets and pairs in NumPy."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import approx_fprime, minimize
from sklearn.model_selection import KFold

from jadmm import losses
from jadmm.estimators import GraphGuidedRegressor, GraphGuidedRegressorCV, _survival
from tests.estimators.data import EDGES, WEIGHTS, N, X, Y

rng = np.random.default_rng(2)
TIMES, EVENTS = np.ceil(8 * rng.exponential(np.exp(-Y / 4))), rng.random(N) < 0.7
OUTCOMES, OFFSET = np.column_stack([TIMES, EVENTS]), 0.3 * rng.normal(size=N)
ENTRY, SITES = (
    np.floor(TIMES * rng.random(N)),
    np.array(["east", "west", "north"])[np.arange(N) % 3],
)
PERIODS = np.column_stack([ENTRY, OUTCOMES])


def risk_sets(t, y, weights, strata=0, ties="efron"):
    """For each tie, as in R's survival package: its stratum, time and rows, the shares of it that
    are gone, and the sum over the risk set for each of its events."""
    entry, (times, events) = y[:, 0] if y.shape[1] == 3 else -1, y.T[-2:]
    strata, died = np.broadcast_to(strata, len(y)), (events > 0) & (weights > 0)
    risks = weights * np.exp(t)
    for stratum, time in set(zip(strata[died], times[died], strict=True)):
        at_risk = (strata == stratum) & (entry < time) & (time <= times)
        tied = at_risk & died & (times == time)
        gone = (ties == "efron") * np.arange(tied.sum()) / tied.sum()
        yield stratum, time, tied, gone, risks[at_risk].sum() - gone * risks[tied].sum()


def half_deviance(t, y, weights, *options):
    return sum(
        weights[tied].mean() * np.log(sums / ((1 - gone) * weights[tied].sum())).sum()
        - weights[tied] @ t[tied]
        for _, _, tied, gone, sums in risk_sets(t, y, weights, *options)
    )


def curves(t, y, weights, times, strata=0, ties="efron"):
    hazards = sum(
        np.outer(np.broadcast_to(strata, len(y)) == stratum, time <= times)
        * (weights[tied].mean() / sums).sum()
        for stratum, time, tied, _, sums in risk_sets(t, y, weights, strata, ties)
    )
    return np.exp(-np.exp(t)[:, None] * hazards)


def all_pairs(t, y, weights, strata):
    """Harrell's concordance."""
    (time, event), (other, seen) = y.T[-2:, :, None], y.T[-2:, None, :]
    pairs = event * ((time < other) | ((time == other) & (seen == 0))) * np.outer(weights, weights)
    pairs *= (strata[:, None] == strata[None, :]) & (
        (y[None, :, 0] if y.shape[1] == 3 else -1) < time
    )
    agreeing = (1 + np.sign(t[:, None] - t[None, :])) / 2
    return np.average(agreeing, weights=pairs)


def drawn(seed, late):
    rng = np.random.default_rng(seed)
    n = rng.integers(3, 40)
    entry, strata = rng.integers(-1, 4, n), late * rng.integers(0, 3, n)
    y = np.column_stack([entry, entry + rng.integers(1, 4, n), rng.random(n) < 0.6]).astype(float)
    y[:2], strata[:2] = [[0, 1, 1], [0, 2, 0]], 0
    return rng.integers(-3, 4, n) / 2, y if late else y[:, 1:], rng.uniform(0.5, 2, n), strata


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("late", [False, True])
@given(seed=st.integers(0, 10**6), shift=st.sampled_from([0.0, 1e4]))
def test_the_partial_likelihood_and_its_slopes(ties, late, seed, shift):
    t, y, weights, strata = drawn(seed, late)
    loss, arguments = (
        _survival.Cox(ties),
        (t[:, None] + shift, _survival.packed(y, strata)[0], weights),
    )
    assert loss.total(*arguments) == pytest.approx(
        half_deviance(t, y, weights, strata, ties), abs=1e-8
    )
    slopes = approx_fprime(t, half_deviance, 1e-7, y, weights, strata, ties)
    np.testing.assert_allclose(weights * loss.slope(*arguments)[:, 0], slopes, atol=1e-5)


def test_a_huge_risk_that_enters_late_leaves_the_earlier_sets_alone():
    t, y, weights, strata = drawn(0, True)
    t = t + 200 * (y[:, 0] == 3)
    found = _survival.Cox().total(t[:, None], _survival.packed(y, strata)[0], weights)
    assert found == pytest.approx(half_deviance(t, y, weights, strata), rel=1e-12)


@pytest.mark.parametrize("late", [False, True])
@given(seed=st.integers(0, 10**6))
def test_the_concordance_is_that_of_all_pairs(late, seed):
    t, y, weights, strata = drawn(seed, late)
    found = _survival.concordance(t, _survival.packed(y, strata)[0], weights)
    assert found == pytest.approx(all_pairs(t, y, weights, strata))


def cox(l1=0.0, **options):
    return GraphGuidedRegressor(l1, graph=EDGES, loss="cox", tol=1e-10, **options)


def test_a_ridge_fit_and_its_survival_curves():
    def objective(w):
        return half_deviance(X @ w + OFFSET, OUTCOMES, WEIGHTS) / WEIGHTS.sum() + 0.05 * w @ w

    model = cox(l2=0.1).fit(X, OUTCOMES, WEIGHTS, offset=OFFSET)
    np.testing.assert_allclose(model.coef_, minimize(objective, np.zeros(6)).x, atol=1e-4)
    risks, times = np.exp(X @ model.coef_ + OFFSET), np.array([3, 0, 7.5, 1e3])
    np.testing.assert_allclose(model.predict(X, OFFSET), risks)
    expected = curves(np.log(risks), OUTCOMES, WEIGHTS, times)
    opened = pickle.loads(pickle.dumps(model))
    np.testing.assert_allclose(opened.predict_survival(X, times, OFFSET), expected)
    np.testing.assert_allclose(opened.predict_survival(X, 3, OFFSET), expected[:, 0])
    assert model.intercept_ == 0 and not hasattr(GraphGuidedRegressor(), "predict_survival")
    with pytest.raises(ValueError, match="fitted without strata"):
        model.predict_survival(X, 3, strata=SITES)

    for name in ("ties", "_strata", "_baselines"):  # which an earlier release's pickle lacks
        del model.__dict__[name]
    older = pickle.loads(pickle.dumps(model))
    np.testing.assert_allclose(older.predict_survival(X, times, OFFSET), expected)
    expected = all_pairs(risks, OUTCOMES, WEIGHTS, np.zeros(N))
    assert older.score(X, OUTCOMES, WEIGHTS, OFFSET) == pytest.approx(expected)


EITHER = pytest.mark.parametrize(
    ("y", "ties"), [(OUTCOMES, "efron"), pytest.param(PERIODS, "breslow", marks=pytest.mark.slow)]
)


@EITHER
def test_each_stratum_has_its_own_baseline(y, ties):
    def objective(w):
        return half_deviance(X @ w + OFFSET, y, WEIGHTS, SITES, ties) / WEIGHTS.sum() + 0.05 * w @ w

    table = pd.DataFrame({"east": SITES == "east", "initial": [site[0] for site in SITES]})
    model = cox(l2=0.1, ties=ties).fit(X, y, WEIGHTS, offset=OFFSET, strata=table)
    np.testing.assert_allclose(approx_fprime(model.coef_, objective), 0, atol=1e-5)
    times, pairs = np.array([3, 0, 7.5, 1e3]), list(table.itertuples(index=False, name=None))
    expected = curves(X @ model.coef_ + OFFSET, y, WEIGHTS, times, SITES, ties)
    found = pickle.loads(pickle.dumps(model)).predict_survival(
        X[:0:-1], times, OFFSET[:0:-1], strata=pairs[:0:-1]
    )
    np.testing.assert_allclose(found, expected[:0:-1])
    with pytest.raises(ValueError, match="fitted with strata"):
        model.predict_survival(X, 3)
    with pytest.raises(ValueError, match=r"found \(True, 's'\), which has no baseline"):
        model.predict_survival(X[:1], 3, strata=[(True, "s")])
    with pytest.warns(UserWarning, match="scored across them"):
        model.score(X, y, offset=OFFSET)
    expected = all_pairs(X @ model.coef_ + OFFSET, y, WEIGHTS, SITES)
    assert model.score(X, y, WEIGHTS, OFFSET, strata=table) == pytest.approx(expected)


def test_times_that_differ_by_rounding_give_one_fit_and_one_curve():
    began = np.random.default_rng(1).uniform(20, 80, N)
    years = np.column_stack([(began + TIMES / 365) - began, EVENTS])
    found, whole = (cox(0.02).fit(X, y, offset=0 * OFFSET) for y in (years, OUTCOMES))
    np.testing.assert_allclose(found.coef_, whole.coef_, atol=1e-9)
    np.testing.assert_allclose(found.predict_survival(X, 3 / 365), whole.predict_survival(X, 3))
    assert found.score(X, years) == whole.score(X, OUTCOMES)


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


@EITHER
def test_folds_are_scored_by_the_deviance_that_they_add(y, ties):
    rows = {"offset": OFFSET, "strata": SITES}
    model = GraphGuidedRegressorCV(2, graph=EDGES, loss="cox", ties=ties, ratio=0.97, cv=KFold(2))
    first, second = model.fit(X, y, WEIGHTS, **rows).coef_path_
    assert not first.any() and second.any()
    model.set_params(l1s=[0.1, 0.02], tol=1e-10).fit(X, y, WEIGHTS, **rows)
    training = WEIGHTS * (np.arange(N) >= 45)
    plain = cox(0.02, ties=ties).fit(X, y, training, **rows)
    t = X @ plain.coef_ + OFFSET
    whole, rest = (half_deviance(t, y, w, SITES, ties) for w in (WEIGHTS, training))
    assert model.scores_[0, 1] == pytest.approx(-2 * (whole - rest) / WEIGHTS[:45].sum(), rel=1e-3)

    model.set_params(scoring=GraphGuidedRegressorCV.score).fit(X, y, WEIGHTS, **rows)
    expected = plain.score(X[:45], y[:45], WEIGHTS[:45], OFFSET[:45], strata=SITES[:45])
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
        (PERIODS[:, ::-1], "third column must be 1 for an event"),
        (PERIODS * [np.nan, 1, 1], "entries in y must be finite"),
        (np.c_[np.where(np.arange(N) == 7, TIMES, 0), OUTCOMES], "entry must be before.*at row 7"),
    ],
)
def test_bad_input(y, message):
    with pytest.raises(ValueError, match=message):
        cox().fit(X, y)


def test_bad_arguments():
    with pytest.raises(ValueError, match='ties must be "efron" or "breslow"'):
        cox(ties="exact").fit(X, OUTCOMES)
    with pytest.raises(ValueError, match='strata needs loss="cox"'):
        GraphGuidedRegressor().fit(X, Y, strata=SITES)
    with pytest.raises(ValueError, match="found '1' beside 1"):
        cox().fit(X, OUTCOMES, strata=[1, "1"] * (N // 2))


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table])
def test_every_table_gives_the_same_strata_and_refuses_durations(table):
    ids = 2**60 + np.arange(N) % 2  # which a float would merge
    y, labels = _survival.packed(OUTCOMES, table({"site": SITES, "id": ids, "dose": np.ones(N)}))
    rows = zip(SITES.tolist(), ids.tolist(), strict=True)
    assert [labels[int(place)] for place in y[:, 3]] == [(*row, 1.0) for row in rows]
    with pytest.raises(ValueError, match=r"missing.*row 1"):
        _survival.packed(OUTCOMES[:2], table({"site": ["east", None]}))
    durations = table({"time": TIMES.astype("m8[ms]"), "event": EVENTS})
    with pytest.raises(TypeError, match="durations"):
        cox().fit(X, durations)
    for name in ("times", "entry"):
        with pytest.raises(TypeError, match=f"{name} must hold numbers, not dates or durations"):
            losses.cox(X, **{"times": TIMES, "events": EVENTS, name: durations["time"]})

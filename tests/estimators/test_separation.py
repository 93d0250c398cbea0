"""Coefficients with no finite optimum, against a linear program with every margin written out."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.optimize import linprog
from sklearn.exceptions import ConvergenceWarning

from jadmm.estimators import (
    GraphGuidedClassifier,
    GraphGuidedClassifierCV,
    GraphGuidedRegressor,
    _separation,
)
from tests.estimators.data import COUNTS, EDGES, NOISY, N, X

LOSSES = ["logistic", "multinomial", "binomial", "poisson", "tweedie", "cox"]


def named(X, y, loss="logistic", weights=None, l1=0.0, coef=None, **options):
    """The coefficients that a fit would warn of. Finding them takes no solve."""
    classifies = loss in ("logistic", "multinomial", "hinge", "huber_hinge")
    kind = GraphGuidedClassifier if classifies else GraphGuidedRegressor
    estimator = kind(l1, loss=loss, **{"graph": None} | options)
    y, weights = (y, weights) if classifies else estimator._observed(y, weights, None)[:2]
    data = estimator._checked(X, y, weights, None)
    model = estimator._model(data)
    rows = len(model.targets) * model.loss.outputs(model.targets[0])
    coef = np.zeros((rows, data.X.shape[1])) if coef is None else coef
    return _separation.unbounded(model, coef, data.sample_weight, l1, estimator.fusion)


def drawn(loss, rng, n):
    if loss == "cox":
        return np.c_[rng.integers(1, 6, n), np.r_[1, rng.random(n - 1) < 0.3]]
    values = {"multinomial": [0, 1, 2], "logistic": [0, 1], "binomial": [0, 1, 0, 1, 0, 1, 0.5]}
    return rng.permutation(np.resize(values.get(loss, [2, 0, 0, 0]), n))


def is_separable(X, y, loss, positive, intercept):
    Z = np.c_[X, np.full(len(X), intercept)]
    if loss == "cox":
        G = [Z[i] - Z[j] for i in np.flatnonzero(y[:, 1]) for j in np.where(y[:, 0] >= y[i, 0])[0]]
    elif loss == "multinomial":
        G = [np.kron(np.eye(3)[c] - e, z) for z, c in zip(Z, y, strict=True) for e in np.eye(3)]
    else:
        G = [*-Z[y < (1 if loss in ("logistic", "binomial") else np.inf)], *Z[y > 0]]
    G = np.array(G)
    bounds = [(0 if positive else -1, 1)] * X.shape[1] + [(-1, 1)]
    bounds *= G.shape[1] // Z.shape[1]
    return linprog(-G.sum(axis=0), -G, np.zeros(len(G)), bounds=bounds).fun < -1e-7


@pytest.mark.parametrize("loss", LOSSES)
def test_a_warning_comes_exactly_when_a_linear_program_finds_a_direction(loss):
    outcomes = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        n, d, (positive, intercept) = rng.integers(7, 24), rng.integers(1, 6), rng.random(2) < 0.4
        design = rng.integers(-2, 3, (n, d)) * (rng.random((n, d)) < rng.uniform(0.1, 1, d))
        y, options = drawn(loss, rng, n), {"positive": positive, "fit_intercept": not intercept}
        wild = (design + 1e4 * (not intercept)) * 2.0 ** rng.integers(-20, 20, d)
        wild = scipy.sparse.csr_array(wild) if seed % 3 == 0 else wild
        found = named(wild, y, loss, standardize=bool(seed % 2), **options)
        outcomes.append(is_separable(design, y, loss, positive, not intercept))
        assert bool(found) == outcomes[-1], seed
        assert not found or is_separable(design[:, found], y, loss, positive, not intercept), seed
    assert 4 <= sum(outcomes) <= 36


LABELS = NOISY > 1
MARKER = 1.0 * (LABELS & (np.arange(N) % 9 == 0))  # it is 1 on a few positive rows


def test_only_the_columns_to_blame_are_named():
    assert named(X, LABELS) == []
    assert named(np.c_[X, MARKER], LABELS) == [6]
    assert named(X, X[:, 2] > 0.3) == [2]
    assert sorted(named(X, X[:, 1] > X[:, 4])) == [1, 4]
    assert sorted(named(np.c_[X, X[:, 0] + MARKER], LABELS)) == [0, 6]
    assert sorted(named(np.c_[MARKER, X, ~LABELS * (np.arange(N) < 9)], LABELS)) == [0, 7]


@pytest.mark.parametrize(
    ("options", "places"),
    [
        ({"l1": 1e-12}, []),
        ({"l2": 1e-12}, []),
        ({"loss": "hinge"}, []),
        ({"loss": "huber_hinge"}, []),
        ({"weights": 1 - MARKER}, []),
        ({"l1": 0.1, "l2": 0.1, "unpenalised": [0, 6]}, [6]),
        ({"l1": 0.1, "l2": 0.1, "penalty_factors": {6: 0}}, [6]),
        ({"l1": 0.1, "penalty_factors": {6: 0}, "graph": [(0, 6)]}, []),
        ({"l1": 0.1, "sparsity": 0, "graph": EDGES}, [6]),
        ({"l1": 0.1, "sparsity": 0, "graph": [(0, 6)]}, []),
    ],
    ids=str,
)
def test_any_penalty_on_the_direction_makes_the_optimum_finite(options, places):
    assert named(np.c_[X, MARKER], LABELS, **options) == places


def test_fused_columns_escape_together_and_follow_the_sign_of_their_edge():
    for sign, places in [(-1, [0, 1]), (1, [])]:
        graph = scipy.sparse.coo_array(([sign], ([0], [1])), (6, 6))
        assert named(X, X[:, 0] > X[:, 1], l1=0.1, sparsity=0, graph=graph) == places


def test_finite_optima_that_look_infinite():
    line = np.linspace(-1, 1, N)
    overlapping = np.r_[line, 1e-8, -1e-8][:, None], np.r_[line > 0, False, True]
    assert named(*overlapping) == []
    assert named(np.r_[X, 1e12 * X[:1]], np.r_[LABELS, LABELS[0]]) == []
    assert named(np.c_[X, X[:, 0], X[:, 1] - X[:, 2], np.ones(N), np.zeros(N)], LABELS) == []
    shares = np.c_[np.full(N, 0.3) + MARKER * 2**-53, np.full(N, 0.3)]  # their sum only rounds
    assert named(shares, LABELS, l1=0.1, sparsity=0, graph=[(0, 1)]) == []


def test_groups_without_a_count_among_too_many_levels_to_search(monkeypatch):
    monkeypatch.setattr(_separation, "MOST_UNKNOWNS", 8)
    monkeypatch.setattr(_separation, "COPY_ENTRIES", 0)
    level = np.arange(N) % 30
    counts, coef = (1 + COUNTS) * ~np.isin(level, [11, 25]), np.full((1, 30), 0.1)
    coef[0, [11, 25]] = -20
    table = pd.DataFrame({"level": pd.Categorical(level)})
    assert sorted(named(table, counts, "poisson", l1=1, coef=coef, unpenalised=0)) == [11, 25]
    wide = np.random.default_rng(0).normal(size=(400, 20))
    assert len(named(wide, wide.sum(axis=1) > 0, coef=np.ones((1, 20)))) == 20


def test_the_highest_score_in_each_risk_set_with_late_entry_and_strata():
    rng = np.random.default_rng(0)
    entry, strata, scores = rng.integers(0, 30, N), rng.integers(0, 3, N), rng.normal(size=N)
    y = np.c_[entry + rng.integers(1, 20, N), rng.random(N) < 0.6, entry, strata].astype(float)
    at_risk = (entry < y[:, :1]) & (y[:, :1] <= y[:, 0]) & (strata[:, None] == strata)
    wanted = np.where(at_risk, scores, -np.inf).argmax(axis=1)[y[:, 1] > 0]
    np.testing.assert_array_equal(_separation._highest_at_risk(y)(scores), wanted)


@pytest.mark.filterwarnings("ignore:.*fits stopped with")
@pytest.mark.parametrize(
    "model",
    [GraphGuidedClassifier(0.1), GraphGuidedClassifierCV([0.1, 0.01], cv=2)],
    ids=["plain", "cv"],
)
def test_fit_warns_and_names_the_column(model):
    table = pd.DataFrame({"size": X[:, 0], "marker": MARKER, "other": X[:, 1]})
    with pytest.warns(ConvergenceWarning, match="coefficient of 'marker' has no finite optimum"):
        model.set_params(graph=None, unpenalised=["size", "marker"]).fit(table, LABELS)
    assert np.isfinite(model.coef_).all()

"""Factors, unpenalised columns and standardising, against CVXPY on dummies made by pandas."""

import copy
import itertools
import pickle
import pickletools

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

from jadmm.estimators import (
    GraphGuidedClassifier,
    GraphGuidedRegressor,
    GraphGuidedRegressorCV,
    _factors,
    _units,
)
from tests.estimators.data import EDGES, LOSSES, WEIGHTS, N, X, Y

rng = np.random.default_rng(1)
TOWN, SIZE = rng.integers(0, 4, N), rng.integers(0, 3, N)
TOWNS, SIZES = ["Alta", "Bergen", "Molde", "Oslo"], ["small", "medium", "large"]
TABLE = pd.DataFrame(
    {
        "age": 50 + 10 * X[:, 0],
        "town": np.array(TOWNS)[TOWN],
        "size": pd.Categorical.from_codes(SIZE, SIZES, ordered=True),
        "score": 0.1 * X[:, 1],
    }
)
EFFECT = X[:, 0] + X[:, 1] + 2 * (TOWN > 1) + 1.5 * (SIZE > 1) + 0.3 * rng.normal(size=N)
DUMMIES = np.column_stack([TABLE["age"], np.eye(4)[TOWN], np.eye(3)[SIZE], TABLE["score"]])
NUMERIC, FIRST = [0, 8], [1, 5]
PAIRS = [*itertools.combinations(range(1, 5), 2), (5, 6), (6, 7)]


def expected(model, y, pairs=PAIRS, loss="squared", free=(), weights=None, factors=(1, 1, 1, 1)):
    """CVXPY's coefficients and predictions."""
    shares = np.full(N, 1 / N) if weights is None else weights / weights.sum()
    deviations = np.sqrt(shares @ (DUMMIES - shares @ DUMMIES) ** 2)
    w, b, (i, j) = cp.Variable(9), cp.Variable(), np.array(pairs).T
    v = cp.multiply(np.where(np.isin(range(9), NUMERIC) & model.standardize, deviations, 1), w)
    p = np.repeat(factors, [1, 4, 3, 1]) * ~np.isin(range(9), free)
    sizes = model.sparsity * p[NUMERIC] @ cp.abs(v[NUMERIC])
    penalty = model.l1 * (sizes + model.fusion * (p[i] + p[j]) / 2 @ cp.abs(v[i] - v[j]))
    penalty += model.l2 / 2 * p @ cp.square(v)
    objective = shares @ LOSSES[loss](DUMMIES @ w + b, y, model) + penalty
    cp.Problem(cp.Minimize(objective), [w[FIRST] == 0]).solve(cp.CLARABEL)
    return w.value, DUMMIES @ w.value + b.value


def regressor(l1=0.03, **options):
    return GraphGuidedRegressor(l1, **{"graph": None, "tol": 1e-10} | options)


def test_levels_are_fused_and_summarised():
    model = regressor(sparsity=0.1, fusion=1.5).fit(TABLE, EFFECT, WEIGHTS)
    coef, predictions = expected(model, EFFECT, weights=WEIGHTS)
    np.testing.assert_allclose(model.coef_, coef, atol=1e-4)
    np.testing.assert_allclose(model.predict(TABLE), predictions, atol=1e-4)
    names = ["age", *(f"town={t}" for t in TOWNS), *(f"size={s}" for s in SIZES), "score"]
    assert model.coef_names_.tolist() == names and model.n_features_in_ == 4
    assert model.edges_.tolist() == np.array(PAIRS).tolist()
    summary = model.summary()
    assert summary.to_dict("list") == {
        "column": ["age", *["town"] * 4, *["size"] * 3, "score"],
        "level": [None, *TOWNS, *SIZES, None],
        "coefficient": model.coef_.tolist(),
        "cluster": [0, -1, -1, 1, 1, -1, -1, 2, 3],
    }


def test_predictions_do_not_depend_on_the_first_level():
    other = TABLE.assign(town=pd.Categorical(TABLE["town"], TOWNS[::-1]))
    models = [regressor().fit(table, EFFECT) for table in (TABLE, other)]
    assert models[1].coef_[1] == 0 and models[1].coef_names_[1] == "town=Oslo"
    for model, table in itertools.product(models, (TABLE, other)):
        np.testing.assert_allclose(model.predict(table), expected(model, EFFECT)[1], atol=1e-4)


CODES = np.column_stack([TABLE["age"], TOWN, SIZE, TABLE["score"]])


@pytest.mark.parametrize(
    "table",
    [
        CODES,
        scipy.sparse.csc_matrix(CODES),
        pd.DataFrame(CODES),
        TABLE.assign(size=SIZE).to_numpy(),
        TABLE.assign(size=SIZE).to_numpy().tolist(),
        TABLE.assign(size=SIZE).convert_dtypes(),
        TABLE.astype({"town": object}).set_axis(range(N, 0, -1)),
    ],
)
def test_containers_of_one_table(table):
    before = copy.deepcopy(table)
    model = regressor(factors={1: "nominal", 2: "ordered"}).fit(table, EFFECT)
    np.testing.assert_allclose(model.predict(table), expected(model, EFFECT)[1], atol=1e-4)
    assert not np.any((table != before).data if scipy.sparse.issparse(table) else table != before)


def test_pairs_of_levels_beside_a_graph_of_columns():
    roads = [("Oslo", "Alta"), ("Molde", "Oslo"), ("Bergen", "Molde")]
    model = regressor(factors={"town": roads}, graph=[("age", "score")]).fit(TABLE, EFFECT)
    pairs = [(0, 8), (4, 1), (3, 4), (2, 3), (5, 6), (6, 7)]
    assert model.edges_.tolist() == np.array(pairs).tolist()
    np.testing.assert_allclose(model.coef_, expected(model, EFFECT, pairs)[0], atol=1e-4)


def test_a_learned_graph_joins_numeric_columns_only():
    table = TABLE.assign(score=X[:, 0] + TOWN)
    edges = regressor(graph="learn").fit(table, EFFECT).edges_
    assert edges.tolist() == np.array([(0, 8), *PAIRS]).tolist()
    assert len(regressor(graph="learn").fit(TABLE[["size"]], EFFECT).edges_) == 2


@pytest.mark.parametrize("absent", ["Alta", "Molde"])
def test_a_known_level_needs_no_training_rows(absent):
    rows = np.asarray(TABLE["town"] != absent)
    roads = list(itertools.combinations(TOWNS, 2))
    for table, factors in [(TABLE.astype({"town": "category"}), None), (TABLE, {"town": roads})]:
        model = regressor(factors=factors).fit(table[rows], EFFECT[rows])
        predictions = expected(model, EFFECT, weights=rows)[1]  # it takes the others' median
        np.testing.assert_allclose(model.predict(table), predictions, atol=1e-4)


@pytest.mark.parametrize("l2", [0.0, 0.3])
@pytest.mark.parametrize("standardize", [False, True])
def test_unpenalised_columns_and_standardising(standardize, l2):
    options = {"l2": l2, "standardize": standardize, "graph": [(0, 3)]}
    for columns, free, pairs in [
        ((), (), [(0, 8), *PAIRS]),
        (["score", "town"], (1, 2, 3, 4, 8), PAIRS[-2:]),
    ]:
        model = regressor(0.1, unpenalised=columns, **options).fit(TABLE, EFFECT, WEIGHTS)
        coef = expected(model, EFFECT, pairs, free=free, weights=WEIGHTS)[0]
        np.testing.assert_allclose(model.coef_, coef, atol=1e-4)


@pytest.mark.parametrize(("standardize", "l2"), [(False, 0), (True, 0.3), (False, 0.3)])
@pytest.mark.parametrize("factors", [(0.5, 2, 0.25, 3), (2, 0, 1, 0), (0, 1, 3, 0.1)])
def test_penalty_factors_scale_both_terms_and_the_edges(factors, standardize, l2):
    options = {"l2": l2, "standardize": standardize, "graph": [(0, 3)], "penalty_factors": factors}
    for fusion in (0.3, 1e3):  # the second fuses the two numeric columns
        model = regressor(fusion=fusion, **options).fit(TABLE, EFFECT, WEIGHTS)
        coef = expected(model, EFFECT, [(0, 8), *PAIRS], weights=WEIGHTS, factors=factors)[0]
        np.testing.assert_allclose(model.coef_, coef, atol=1e-4)
    assert len(set(model.summary()["cluster"][NUMERIC])) == 1


def test_spellings_of_penalty_factors():
    named = {"score": 0.1, "town": 3}
    wanted = expected(regressor(), EFFECT, factors=(1, 3, 1, 0.1))[0]
    for factors in (named, pd.Series(named), {3: 0.1, 1: 3}, pd.Series([1, 3, 1, 0.1])):
        model = regressor(penalty_factors=factors).fit(TABLE, EFFECT)
        np.testing.assert_allclose(model.coef_, wanted, atol=1e-4)


@pytest.mark.parametrize("outputs", [EFFECT, np.c_[EFFECT, Y]], ids=["one", "two"])
def test_an_unknown_level_takes_the_weighted_mean_of_its_factor(outputs):
    model = regressor(handle_unknown="mean").fit(TABLE, outputs, WEIGHTS)
    each = [model.predict(TABLE.assign(town=town)) for town in TOWNS]
    wanted = model.predict(TABLE)
    wanted[7] = np.average(each, 0, np.bincount(TOWN, WEIGHTS))[7]
    np.testing.assert_allclose(model.predict(changed("town", "Hamar")), wanted)
    with pytest.raises(ValueError, match="missing value at row 7"):
        model.predict(changed("town", None))


def test_standardised_columns_are_fused_in_their_own_units():
    scales = np.array([1e3, 1, 1e-3, 1, 1, 1])
    model = regressor(0.2, graph=EDGES, standardize=True).fit(X * scales + 1e3, Y)
    plain = regressor(0.2, graph=EDGES).fit(X / X.std(axis=0), Y)
    np.testing.assert_allclose(model.coef_ * scales * X.std(axis=0), plain.coef_, atol=1e-4)
    assert model.summary()["cluster"].tolist() == [0, 0, 0, -1, -1, 1]
    assert model.summary()["column"].tolist() == list(range(6)) and model.coef_names_[5] == "x5"


@given(st.integers(0, 10**6), st.sampled_from([np.asarray, scipy.sparse.csr_array]))
def test_units_are_weighted_deviations_and_a_constant_column_has_none(seed, storage):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(30, 4)) * (rng.random((30, 4)) < 0.7) * [1, 1, 0, 0]
    weights = rng.integers(0, 4, 30)
    matrix += np.outer(weights > 0, [0, 1e9, 0, 0.1])
    found = _units.Columns(storage(matrix), np.ones(4, bool), np.ones(4), 0.0).scaled(weights).units
    deviations = np.repeat(matrix, weights, axis=0).std(axis=0)
    np.testing.assert_allclose(found, [*deviations[:2], 1, 1], rtol=1e-6)


def test_each_class_has_its_own_clusters():
    labels = np.array(["low", "middle", "high"])[np.digitize(EFFECT, [0.5, 2.5])]
    model = GraphGuidedClassifier(0.01, graph=None, standardize=True, tol=1e-10).fit(TABLE, labels)
    assert model.summary().columns[0] == "class"
    for label, part in model.summary().groupby("class"):
        coef = expected(model, np.where(labels == label, 1, -1), loss="logistic")[0]
        np.testing.assert_allclose(part["coefficient"], coef, atol=2e-3)
        assert (part["cluster"] == -1).tolist() == (np.abs(coef) < 1e-5).tolist()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sparsity": 0},
        {"unpenalised": ["age", "town"]},
        {"unpenalised": "age", "l2": 0.1},
        {"penalty_factors": [9, 4, 2, 5], "l2": 0.1},
        {"penalty_factors": [9, 4, 2, 5], "l2": 0.1, "unpenalised": "age"},
    ],
    ids=str,
)
def test_the_grid_starts_where_the_penalty_vanishes(options):
    model = GraphGuidedRegressorCV(2, graph=None, ratio=0.97, cv=2, standardize=True, **options)
    first, second = model.fit(TABLE, EFFECT).coef_path_
    free = np.isin(model.summary()["column"], options.get("unpenalised", []))
    free[NUMERIC] |= "sparsity" in options
    assert not first[~free].any() and second[~free].any()
    assert np.count_nonzero(first[free]) == np.count_nonzero(DUMMIES[:, free].any(0)) - free[1]


def test_cross_validation_equals_a_grid_search_of_a_pipeline_and_pickles_plainly():
    options = {"cv": 2, "scoring": "neg_mean_squared_error"}
    model = GraphGuidedRegressorCV([0.1, 0.01], graph=None, **options).fit(TABLE, EFFECT)
    search = GridSearchCV(Pipeline([("fit", regressor())]), {"fit__l1": [0.1, 0.01]}, **options)
    results = search.fit(TABLE, EFFECT).cv_results_
    scores = [results[f"split{fold}_test_score"] for fold in range(2)]
    np.testing.assert_allclose(model.scores_, scores, rtol=1e-2)
    stored = pickle.dumps(model)
    words = {word for _, word, _ in pickletools.genops(stored) if isinstance(word, str)}
    assert {w for w in words if w.startswith(("jax", "jadmm", "pandas"))} == {"jadmm.estimators"}
    assert pickle.loads(stored).summary().equals(model.summary())
    assert not hasattr(clone(model), "coef_names_")


def test_select_from_model_needs_one_coefficient_for_each_column():
    selector = SelectFromModel(regressor()).fit(TABLE, EFFECT)
    with pytest.raises((ValueError, IndexError)):
        selector.transform(TABLE)


def test_factors_are_stored_sparsely():
    table = pd.DataFrame({"day": np.arange(10_000) % 5000})
    matrix = _factors.encoded(table, {0: list(range(5000))}, None)[0]
    assert matrix.shape == (10_000, 5000) and matrix.nnz == 9998


def changed(column, value):
    return TABLE.assign(**{column: TABLE[column].where(np.arange(N) != 7, value)})


@pytest.mark.parametrize(
    ("options", "table", "message"),
    [
        ({"factors": ["town"]}, TABLE, "factors must be None, or a dict"),
        ({"factors": {"city": "nominal"}}, TABLE, "factors names the column 'city'.*'town'"),
        ({"factors": {"town": "nominal"}}, CODES, "X has no column names"),
        ({"unpenalised": [4]}, TABLE, "unpenalised names the column 4.*from 0 to 3"),
        ({"unpenalised": [True] * 4}, CODES, "unpenalised names the column True"),
        ({"factors": {"town": "ordinal"}}, TABLE, "give column 'town' .*found 'ordinal'"),
        ({"factors": {"town": ["Alta", "Oslo"]}}, TABLE, "a list of pairs of levels"),
        ({"factors": {"town": [(0, 1)]}}, TABLE, r"\[0, 1\] of column 'town', which has none"),
        ({"factors": {"size": [("small", "big")]}}, TABLE, "'big'.*categories of column 'size'"),
        ({"graph": [("age", "town")]}, TABLE, "graph joins the column 'town', which is a factor"),
        ({"factors": {"town": "nominal", 1: "ordered"}}, TABLE, "'town' twice, as 'town' and as 1"),
        ({"penalty_factors": {"age": 2, 0: 2}}, TABLE, "penalty_factors names .*'age' twice"),
        ({"penalty_factors": {"city": 2}}, TABLE, "penalty_factors names the column 'city'"),
        ({"penalty_factors": {"age": -1}}, TABLE, "for column 'age' must be finite and non-neg"),
        ({"penalty_factors": [1, 1, np.nan, 1]}, TABLE, "for column 'size' must be finite"),
        ({"penalty_factors": [1, np.inf, 1, 1]}, CODES, "for column 1 must be finite"),
        ({"penalty_factors": np.ones(9)}, TABLE, r"shape \(4,\).*Found shape \(9,\)"),
        ({"handle_unknown": "ignore"}, CODES, 'handle_unknown must be "error" or "mean"'),
        ({"standardize": "yes"}, TABLE, "standardize must be True or False"),
        ({}, changed("town", None), "'town' is a factor, and has a missing value at row 7"),
        ({}, changed("size", np.nan), "'size' is a factor, and has a missing value at row 7"),
        ({}, changed("town", None).convert_dtypes(), "missing value at row 7"),
        ({"factors": {0: "ordered"}}, changed("age", np.nan)[["age"]].to_numpy(), "at row 7"),
        ({}, changed("score", np.inf), "found inf at row 7, column 'score'"),
        ({"standardize": True}, changed("score", np.inf)[["age", "score"]], "row 7, column 1"),
        ({}, TABLE.assign(town=[3, *TABLE["town"][1:]]), "'town' must be of one type"),
        ({"factors": {1: "nominal"}}, TABLE.to_numpy(), "column 2 must hold numbers, or be a"),
        ({}, pd.DataFrame({"id": np.arange(10**5).astype(str)}), "'id' has 100000 levels.*500"),
    ],
)
def test_bad_input(options, table, message):
    with pytest.raises((ValueError, TypeError), match=message):
        regressor(**options).fit(table, np.resize(EFFECT, len(table)))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (changed("town", "Hamar"), "'town' has the level 'Hamar' at row 7, which fit never knew"),
        (changed("town", None), "'town' is a factor, and has a missing value at row 7"),
        (TABLE.drop(columns="size"), "now missing:\n- size"),
    ],
)
def test_bad_input_to_predict(table, message):
    with pytest.raises(ValueError, match=message):
        regressor().fit(TABLE, EFFECT).predict(table)

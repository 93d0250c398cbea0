import pickle
import pickletools
import subprocess
import sys
import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import ElasticNet, Lasso, LogisticRegression, Ridge
from sklearn.metrics import get_scorer, make_scorer
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from jadmm.estimators import (
    GraphGuidedClassifier,
    GraphGuidedClassifierCV,
    GraphGuidedRegressor,
    GraphGuidedRegressorCV,
    _padding,
)
from tests.estimators.data import EDGES, LABELS, NAMES, NOISY, WEIGHTS, D, N, X, Y, assert_optimal


def test_regressor_has_exact_zeros_and_fused_pairs():
    model = GraphGuidedRegressor(0.2, 0.01, EDGES).fit(X, Y, WEIGHTS)
    expected = assert_optimal(model, X, Y, weights=WEIGHTS)
    assert (model.coef_ == 0).tolist() == (np.abs(expected) < 1e-6).tolist()
    assert model.coef_[0] == model.coef_[1] == model.coef_[2] > model.coef_[3] == 0


@pytest.mark.parametrize("l1", [1e-3, 0.3])
def test_exact_zeros_do_no_harm_on_columns_with_large_scales_and_means(l1):
    wild = X * [1e5, 1, 1e-4, 1e4, 1e-3, 1] + [0, 1e4, 0, 1e6, 10, 0]
    model = GraphGuidedRegressor(l1, graph=EDGES).fit(wild, Y)
    assert_optimal(model, wild, Y)
    assert model.predict(wild).mean() == pytest.approx(Y.mean(), abs=0.01)


def test_each_class_is_optimal_with_sample_and_class_weights():
    model = GraphGuidedClassifier(0.02, graph=EDGES, class_weight={"low": 3})
    model.fit(X, LABELS, WEIGHTS)
    assert model.classes_.tolist() == ["high", "low", "middle"]
    weights = WEIGHTS * np.where(LABELS == "low", 3, 1)
    for row, label in enumerate(model.classes_):
        assert_optimal(model, X, np.where(label == LABELS, 1, -1), "logistic", weights, row)


def test_svm_in_float32_without_an_intercept_on_an_X_too_large_to_pad(monkeypatch):
    monkeypatch.setattr(_padding, "SMALL", 0)
    single = X.astype(np.float32)
    model = GraphGuidedClassifier(0.02, 0.01, "huber_hinge", EDGES, False).fit(single, NOISY > 0)
    assert_optimal(model, single, np.sign(NOISY), "huber_hinge", tol=1e-4)
    assert model.coef_.dtype == np.float32 and not hasattr(model, "predict_proba")


@pytest.mark.slow
def test_sparse_samples_of_different_sizes_share_a_program(caplog):
    wide = scipy.sparse.random_array((500, 200), density=0.025, rng=0, format="csr")
    targets = wide[:, :5].sum(axis=1) + 0.1 * np.random.default_rng(1).normal(size=500)
    model = GraphGuidedRegressor(1e-3, graph=EDGES).fit(wide, targets)
    assert_optimal(model, wide.toarray(), targets)
    assert wide.shape == (500, 200) and _padding.on_device(wide, False).is_sparse
    assert _padding.on_device(np.ones((60, 401)), True).shape == (64, 401)  # it stays flat
    with jax.log_compiles():
        model.fit(wide[:-7], targets[:-7])
    assert [line for line in caplog.messages if line.startswith("Compiling")] == []


def test_every_way_to_give_a_graph():
    frame, upper = (
        pd.DataFrame(X, columns=NAMES),
        scipy.sparse.coo_array(([1] * 3, EDGES.T), (D, D)),
    )
    named = [("a", "b"), ("b", "c"), ("d", "e")]
    symmetric = upper + upper.T + scipy.sparse.eye_array(D)
    for graph in (EDGES.tolist(), named, pd.DataFrame(named), upper, symmetric):
        model = GraphGuidedRegressor(0.2, graph=graph).fit(frame, Y)
        np.testing.assert_array_equal(model.edges_, EDGES)
    assert_optimal(model, X, Y)
    twins = np.column_stack([X, X[:, 2] + 0.1 * X[:, 4] ** 2])
    assert GraphGuidedRegressor(graph_alpha=0.5).fit(twins, Y).edges_.tolist() == [[2, 6]]


def test_adjacency_entries_are_weights_and_signs():
    graph = scipy.sparse.coo_array(([0.1, -20.0], ([0, 5], [1, 2])), (D, D))
    model = GraphGuidedRegressor(0.1, graph=graph).fit(X, Y)
    assert_optimal(model, X, Y, G=np.array([[0.1, -0.1, 0, 0, 0, 0], [0, 0, 20, 0, 0, 20]]))
    assert model.coef_[2] == -model.coef_[5] != 0


@pytest.mark.parametrize(
    ("searched", "plain", "y", "scoring"),
    [
        (GraphGuidedRegressorCV, GraphGuidedRegressor, Y, "neg_mean_squared_error"),
        (GraphGuidedClassifierCV, GraphGuidedClassifier, LABELS, "neg_log_loss"),
    ],
)
def test_cross_validation_equals_a_grid_search(searched, plain, y, scoring):
    options, frame = {"cv": GroupKFold(2), "scoring": scoring}, pd.DataFrame(X, columns=NAMES)
    data = {"sample_weight": WEIGHTS, "groups": np.arange(N) % 5}
    model = searched([0.01, 0.1], graph=EDGES, **options).fit(frame, y, **data)
    totals = [WEIGHTS[test].sum() for _, test in GroupKFold(2).split(X, y, data["groups"])]

    def best(results):  # scikit-learn's own mean counts the folds alike
        return int((totals @ np.array([results[f"split{k}_test_score"] for k in (0, 1)])).argmax())

    # Before 1.7, scikit-learn's search passes the weights to its scorer only on request.
    with config_context(enable_metadata_routing=True):
        options["scoring"] = get_scorer(scoring).set_score_request(sample_weight=True)
        weighted = plain(graph=EDGES).set_fit_request(sample_weight=True)
        search = GridSearchCV(weighted, {"l1": [0.1, 0.01]}, refit=best, **options)
        search.fit(frame, y, **data)
    expected = [search.cv_results_[f"split{fold}_test_score"] for fold in range(2)]
    np.testing.assert_allclose(model.scores_, expected, rtol=1e-3)
    assert model.l1_ == search.best_params_["l1"]
    np.testing.assert_allclose(model.coef_, search.best_estimator_.coef_, atol=1e-6)


def test_a_fold_that_lacks_a_class_never_predicts_it():
    labels, rows = np.where(np.arange(N) < 2, 2, Y > 0), np.arange(N)
    folds = [(rows[2:], rows[:2]), (rows[::2], rows[1::2])]
    model = GraphGuidedClassifierCV([0.1, 0.01], cv=folds).fit(X, labels)
    assert not model.scores_[0].any() and model.scores_[1].max() > 0.8


def test_default_grid_starts_where_the_coefficients_vanish():
    model = GraphGuidedRegressorCV(2, graph=None, cv=2).fit(X, Y)
    least = np.abs(X.T @ (Y - Y.mean())).max() / N
    assert least <= model.l1s_[0] <= 1.1 * least  # the margin for an A that is not diagonal
    assert model.l1s_[1] == pytest.approx(model.l1s_[0] / 1000)
    with pytest.warns(UserWarning, match=f"all zero.*only below l1={least:.3g}"):
        assert not GraphGuidedRegressor(model.l1s_[0], graph=None).fit(X, Y).coef_.any()


def test_other_rows_columns_folds_strengths_and_classes_compile_nothing(caplog):
    GraphGuidedClassifierCV(2, graph=EDGES, cv=2).fit(X, Y > 1)
    with jax.log_compiles():
        GraphGuidedClassifier().fit(X[:30, :4], LABELS[:30])
        options = {"fusion": [0, 1], "sparsity": 0, "standardize": True}
        GraphGuidedClassifierCV(3, graph=EDGES[:2], cv=3, **options).fit(X[:70, :5], NOISY[:70] > 1)
    assert [line for line in caplog.messages if line.startswith("Compiling")] == []


def test_pipeline_keeps_names_and_pickles_without_jax():
    frame, scaler = pd.DataFrame(X, columns=NAMES), StandardScaler().set_output(transform="pandas")
    model = GraphGuidedClassifierCV([0.1, 0.01], graph=[("a", "b")], cv=2)
    pipeline = make_pipeline(scaler, model).fit(frame, LABELS)
    stored = pickle.dumps(pipeline)
    words = {word for _, word, _ in pickletools.genops(stored) if isinstance(word, str)}
    assert {word for word in words if word.startswith(("jax", "jadmm"))} == {"jadmm.estimators"}
    np.testing.assert_array_equal(pickle.loads(stored).predict(frame), pipeline.predict(frame))


def test_float64_without_the_global_setting():
    with jax.enable_x64(False):
        model = GraphGuidedRegressor(0.2, graph=EDGES, tol=1e-10).fit(X, Y)
        assert not jax.config.jax_enable_x64
    assert model.coef_.dtype == np.float64
    assert_optimal(model, X, Y, tol=1e-9)


def test_stopping_short_warns_with_advice():
    with pytest.warns(ConvergenceWarning, match="1 of 1 fits stopped.*raise tol"):
        GraphGuidedRegressor(tol=0).fit(X, Y)


def test_translation_from_scikit_learn():
    """The rows of docs/translation.md."""
    labels, tight, C, total = NOISY > 0, {"tol": 1e-10, "max_iter": 10**5}, 0.2, WEIGHTS.sum()
    logistic = {"C": C, "solver": "saga", "random_state": 0} | tight
    for theirs, l1, l2 in [
        (Lasso(0.2, **tight), 0.2, 0),
        (ElasticNet(0.2, l1_ratio=0.3, **tight), 0.2 * 0.3, 0.2 * 0.7),
        (Ridge(5.0), 0, 5.0 / total),
        (LogisticRegression(**logistic), 0, 1 / (C * total)),
        (LogisticRegression(l1_ratio=1, **logistic), 1 / (C * total), 0),
        (LogisticRegression(l1_ratio=0.3, **logistic), 0.3 / (C * total), 0.7 / (C * total)),
    ]:
        classifies = isinstance(theirs, LogisticRegression)
        ours, y = (GraphGuidedClassifier, labels) if classifies else (GraphGuidedRegressor, Y)
        ours, theirs = (
            ours(l1, l2, graph=None, tol=1e-10).fit(X, y, WEIGHTS),
            theirs.fit(X, y, WEIGHTS),
        )
        np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-4)
        np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "data", "message"),
    [
        ({"l1": -1}, {}, "l1 must be finite and non-negative"),
        ({"loss": "squared"}, {}, "loss must be one of"),
        ({"fit_intercept": "yes"}, {}, "fit_intercept must be"),
        ({"graph": "auto"}, {}, 'graph must be "learn"'),
        ({"graph": np.eye(D - 1)}, {}, "found an array of shape"),
        ({"sparsity": -1}, {}, "sparsity must be finite and non-negative"),
        ({"fusion": [1, 2]}, {}, "The CV estimators take a list"),
        ({"positive": 1}, {}, "positive must be True or False"),
        ({"graph": [(1, D)]}, {}, "numbering starts at 0"),
        ({"graph": [(0.5, 1)]}, {}, "must be integers"),
        ({"graph": [("a", "b")]}, {}, "X has no column names"),
        ({"graph": [("a", "z")]}, {"X": pd.DataFrame(X, columns=NAMES)}, "'z', which is not"),
        ({"graph": scipy.sparse.eye_array(2)}, {}, r"shape \(6, 6\)"),
        ({"graph": scipy.sparse.csr_array(X[:D])}, {}, "symmetric"),
        ({"class_weight": {"top": 2}}, {}, "class_weight names"),
        ({"class_weight": {"low": -2}}, {}, "class_weight must be"),
        ({}, {"y": ["a"] * N}, "found 1 class"),
        ({}, {"sample_weight": LABELS == "low"}, "found 1 class"),
        ({}, {"sample_weight": -WEIGHTS}, "sample_weight must be at least 0"),
        ({}, {"X": np.where(X[4, 2] == X, np.nan, X)}, "row 4, column 2"),
        ({}, {"X": scipy.sparse.eye_array(N, 5000)}, "at most 4096 columns"),
    ],
)
def test_bad_input(options, data, message):
    with pytest.raises((ValueError, TypeError), match=message):
        GraphGuidedClassifier(**options).fit(**{"X": X, "y": LABELS} | data)


@pytest.mark.slow
def test_extras_are_imported_on_first_use_and_say_how_to_install_them():
    script = """
import sys, jadmm
assert not {"sklearn", "matplotlib"} & set(sys.modules)
sys.modules.update(sklearn=None, matplotlib=None)
for part in ("estimators", "plot"):
    try:
        getattr(jadmm, part)
    except ImportError as error:
        print(error)
"""
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert "[sklearn]" in output and "[plot]" in output


@pytest.mark.parametrize("class_weight", [None, "balanced"])
@pytest.mark.parametrize("counts", [(45, 45), (10, 40, 40), (7, 33, 50)])
def test_classes_of_equal_weight_tie_exactly_and_the_first_wins(counts, class_weight):
    labels = np.random.default_rng(0).permutation(np.repeat(np.arange(len(counts)), counts))
    model = GraphGuidedClassifier(10.0, graph=EDGES, class_weight=class_weight)
    with pytest.warns(UserWarning, match="all zero"):
        model.fit(X, labels, np.full(N, 0.1))
    shares = np.array(counts) / N if class_weight is None else np.full(len(counts), 1 / len(counts))
    chances = model.predict_proba(X)
    np.testing.assert_allclose(chances[0], shares, rtol=1e-10)
    assert len(set(chances[0])) == len(set(shares))
    assert (model.predict(X) == shares.argmax()).all()


def absolute_error(y, predicted):
    return np.abs(y - predicted).mean()


@pytest.mark.parametrize(
    "scoring",
    [
        lambda model, X, y: -absolute_error(y, model.predict(X)),
        make_scorer(absolute_error, greater_is_better=False),
    ],
)
def test_a_scorer_that_takes_no_weights_gets_none_and_a_warning_says_so(scoring):
    model = GraphGuidedRegressorCV([100.0, 0.1], graph=EDGES, cv=2, scoring=scoring)
    with pytest.warns(UserWarning, match="takes no sample_weight"):
        model.fit(X, Y, WEIGHTS)
    constant = np.average(Y[45:], weights=WEIGHTS[45:])
    assert model.scores_[0, 0] == pytest.approx(-absolute_error(Y[:45], constant))


@pytest.mark.parametrize("dtype", [float, np.int8])
def test_too_many_columns_to_learn_a_graph_are_refused_before_any_copy(dtype):
    wide = np.zeros((4, 200_000), dtype)
    tracemalloc.start()
    with pytest.raises(ValueError, match="at most 4096 columns"):
        GraphGuidedRegressor().fit(wide, np.arange(4.0))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < wide.nbytes / 2


@pytest.mark.parametrize(("sparsity", "fusion"), [(0.2, 3.0), (0.0, 1.0), (2.0, 0.0)])
@pytest.mark.parametrize("positive", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_sparsity_fusion_and_positive(sparsity, fusion, positive):
    options = {"sparsity": sparsity, "fusion": fusion, "positive": positive}
    model = GraphGuidedRegressor(0.1, graph=EDGES, **options).fit(X, Y)
    expected = assert_optimal(model, X, Y)
    assert (model.coef_ == 0).tolist() == (np.abs(expected) < 1e-6).tolist()
    assert model.coef_[5] == 0 if positive else model.coef_[5] < 0


def test_a_list_of_fusions_equals_a_grid_search_and_the_path_is_optimal():
    options = {"cv": 2, "scoring": "neg_mean_squared_error"}
    model = GraphGuidedRegressorCV([0.01, 0.1], graph=EDGES, fusion=[0.0, 5.0], **options).fit(X, Y)
    grid = {"fusion": [0.0, 5.0], "l1": [0.1, 0.01]}
    search = GridSearchCV(GraphGuidedRegressor(graph=EDGES), grid, **options).fit(X, Y)
    expected = [search.cv_results_[f"split{fold}_test_score"] for fold in range(2)]
    np.testing.assert_allclose(model.scores_, np.reshape(expected, (2, 2, 2)), rtol=1e-3)
    assert {"fusion": model.fusion_, "l1": model.l1_} == search.best_params_
    for l1, coef, intercept in zip(
        model.l1s_, model.coef_path_, model.intercept_path_, strict=True
    ):
        step = GraphGuidedRegressor(l1, fusion=model.fusion_)
        step.coef_, step.intercept_ = coef, intercept
        assert_optimal(step, X, Y)
    assert (model.coef_ == model.coef_path_[model.l1s_ == model.l1_]).all()


def test_without_sparsity_the_grid_starts_where_every_edge_is_fused():
    model = GraphGuidedRegressorCV(2, graph=EDGES, sparsity=0, fusion=2.0, cv=2).fit(X, Y)
    first, last = model.coef_path_
    assert first[0] == first[1] == first[2] != 0 and first[3] == first[4] and last[0] != last[1]


def test_several_outputs_each_with_its_own_offset():
    targets, offset = np.column_stack([Y, NOISY]), X[:, :2] ** 2
    model = GraphGuidedRegressor(0.1, graph=EDGES).fit(X, targets, offset=offset)
    for row in range(2):
        assert_optimal(model, X, targets[:, row], offset=offset[:, row], row=row)
    expected = X @ model.coef_.T + model.intercept_ + offset
    np.testing.assert_allclose(model.predict(X, offset), expected)


def test_a_warm_start_goes_on_from_the_last_fit():
    model = GraphGuidedRegressor(0.1, graph=EDGES, warm_start=True).fit(X, Y)
    cold = model.n_iter_
    assert pickle.loads(pickle.dumps(model)).fit(X, Y).n_iter_ <= min(2, cold - 1)
    assert_optimal(model.set_params(l1=0.3).fit(X, NOISY), X, NOISY)
    assert_optimal(model.fit(X[:, :5], Y), X[:, :5], Y)


@pytest.mark.parametrize("searched", [False, True])
def test_a_pickle_that_lacks_the_later_arguments(searched):
    model = GraphGuidedRegressorCV([0.1, 0.01], cv=2) if searched else GraphGuidedRegressor()
    expected, parameters = model.fit(X, Y).predict(X), model.get_params()
    later = "loss delta level power sparsity fusion positive warm_start _start fusion_ coef_path_"
    later += " penalty_factors handle_unknown _column_means"
    for name in later.split():
        vars(model).pop(name, None)
    opened = pickle.loads(pickle.dumps(model))
    assert clone(opened).get_params() == parameters and "fusion" not in repr(opened)
    assert not searched or opened.fusion_ == 1
    np.testing.assert_array_equal(opened.predict(X), expected)
    np.testing.assert_array_equal(opened.fit(X, Y).predict(X), expected)

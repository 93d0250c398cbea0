"""What SciPy, scikit-learn, pandas and JAX lead a user of the estimators to expect."""

import copy

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn import config_context
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import cross_val_score

from jadmm import graphs, losses
from jadmm.estimators import GraphGuidedRegressor, GraphGuidedRegressorCV, _padding

from .data import EDGES, D, N, X, Y, assert_optimal


@pytest.mark.parametrize("small", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize("dtype", [float, np.int16])
@pytest.mark.parametrize("kind", ["csr_array", "csr_matrix", "csc_array"])
def test_an_unsorted_read_only_sparse_matrix_is_left_alone(kind, dtype, small, monkeypatch):
    dense = np.rint(4 * X).astype(dtype)
    matrix = getattr(scipy.sparse, kind)(dense[::-1, ::-1])[np.arange(N)[::-1]]
    matrix = matrix[:, np.arange(D)[::-1]]
    assert not copy.deepcopy(matrix).has_sorted_indices
    for array in (matrix.data, matrix.indices, matrix.indptr):
        array.flags.writeable = False
    if not small:
        monkeypatch.setattr(_padding, "SMALL", 0)
    model = GraphGuidedRegressor(0.1, graph=EDGES).fit(matrix, Y)
    assert_optimal(model, dense, Y)
    np.testing.assert_allclose(model.predict(matrix), dense @ model.coef_ + model.intercept_)
    np.testing.assert_array_equal(graphs.learn(matrix), graphs.learn(dense))


def test_select_from_model_keeps_small_coefficients_beside_a_large_one():
    selector = SelectFromModel(GraphGuidedRegressor(0.1, graph=None))
    assert selector.fit(X, X @ [30, 1, 0, 0, 0, 1]).get_support(True).tolist() == [0, 1, 5]


@pytest.mark.slow
def test_a_fold_counts_by_its_weight():
    """The last third of the rows say the opposite of the rest, and weigh almost nothing."""
    y, weights = X[:, 0] * np.repeat([1, 1, -5], N // 3), np.repeat([1, 1, 1e-3], N // 3)
    model = GraphGuidedRegressorCV([0.8, 0.01], graph=None, cv=3).fit(X, y, weights)
    assert model.scores_.mean(axis=0).argmax() == 0 and model.l1_ == 0.01


@pytest.mark.slow
def test_a_score_that_lacks_the_offset_of_the_fit_warns():
    model, offset = GraphGuidedRegressor(0.01, graph=None), 10 * X[:, 0] ** 2
    with pytest.warns(UserWarning, match="scored without one"):
        cross_val_score(model, X, Y + offset, cv=2, params={"offset": offset})
    with config_context(enable_metadata_routing=True):
        model.set_fit_request(offset=True).set_score_request(offset=True)
        assert cross_val_score(model, X, Y + offset, cv=2, params={"offset": offset}).min() > 0.99
    searched = GraphGuidedRegressorCV([0.1, 0.01], graph=None, cv=3)
    searched.set_params(scoring=lambda model, X, y: model.score(X, y))
    assert searched.fit(X, Y + offset, offset=offset).scores_.min() > 0.99
    assert searched.fit(X, Y).score(X, Y) > 0.9


@pytest.mark.slow
def test_a_tpu_is_asked_for_no_float64(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    model = GraphGuidedRegressor(0.2, graph=EDGES).fit(X, Y)
    assert model.coef_.dtype == np.float32
    assert_optimal(model, X, Y, tol=1e-4)


def test_a_column_of_dates_is_named():
    frame = pd.DataFrame({"size": [1.0, 2, 3], "day": pd.date_range("2024-01-01", periods=3)})
    for use in (losses.squared, GraphGuidedRegressor().fit):
        for table in (frame, frame[["day"]]):
            with pytest.raises(TypeError, match=r"not dates.*in column 'day'"):
                use(table, [1.0, 2, 3])

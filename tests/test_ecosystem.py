"""What JAX, SciPy, scikit-learn, pandas and optax lead a user to expect."""

import copy
import datetime
import functools
import gc
import pickle
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.sparse
from sklearn import config_context
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import cross_val_score

import jadmm
from jadmm import graphs, losses, methods, operators, penalties
from jadmm.estimators import GraphGuidedRegressor, GraphGuidedRegressorCV, _padding
from tests.estimators.data import EDGES, D, N, X, Y, assert_optimal


@pytest.mark.parametrize("small", [True, False])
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


def test_a_fold_counts_by_its_weight():
    """The last third of the rows say the opposite of the rest, and weigh almost nothing."""
    y, weights = X[:, 0] * np.repeat([1, 1, -5], N // 3), np.repeat([1, 1, 1e-3], N // 3)
    model = GraphGuidedRegressorCV([0.8, 0.01], graph=None, cv=3).fit(X, y, weights)
    assert model.scores_.mean(axis=0).argmax() == 0 and model.l1_ == 0.01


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


def test_a_tpu_is_asked_for_no_float64(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    model = GraphGuidedRegressor(0.2, graph=EDGES).fit(X, Y)
    assert model.coef_.dtype == np.float32
    assert_optimal(model, X, Y, tol=1e-4)


def test_a_step_of_zero_leaves_x_where_it_is():
    """One step an epoch, of sizes 0, 0.1 and 0. With A = I and y = 0 the second is closed form."""
    problem = jadmm.Problem(losses.squared(X, Y), penalties.l1(0.1))
    schedule = optax.warmup_cosine_decay_schedule(0.0, 0.1, 1, 2)
    method = methods.stoc(step_size=schedule, batch_size=N, beta=2.0, average=False)
    x = jadmm.run(problem, method, epochs=3, check=False).x
    np.testing.assert_allclose(x, 0.1 * X.T @ Y / N / (1 + 0.1 * 2.0), rtol=1e-6)


DAYS = pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-05"])


@pytest.mark.parametrize(
    "times",
    [
        *(pd.Series(DAYS.as_unit(unit)) for unit in ("s", "us", "ns")),
        DAYS.as_unit("ns").tz_localize("UTC"),
        pd.Series((DAYS - DAYS[0]).as_unit("ns")),
        np.array([1, 2, "NaT"], "timedelta64[D]"),
        [np.timedelta64(k, "ns") for k in range(3)],
        np.array([0.5, np.timedelta64(1, "D"), 3], object),
        [datetime.date(2024, 1, k) for k in (1, 2, 5)],
    ],
)
def test_dates_and_durations_are_refused_in_every_unit(times):
    with pytest.raises(TypeError, match=r"positions must hold numbers, not dates.*timedelta64"):
        operators.differences(3, 2, positions=times)


def test_a_column_of_dates_is_named():
    frame = pd.DataFrame({"size": [1.0, 2, 3], "day": DAYS})
    for use in (losses.squared, GraphGuidedRegressor().fit):
        for table in (frame, frame[["day"]]):
            with pytest.raises(TypeError, match=r"not dates.*in column 'day'"):
                use(table, [1.0, 2, 3])


def test_a_class_that_no_row_has_is_named_unless_the_classes_are_counted():
    with pytest.warns(UserWarning, match="no row has the class 0, 2 of the 4"):
        losses.multinomial(np.eye(3), [1, 3, 1])
    assert losses.multinomial(np.eye(3), [1, 3, 1], num_classes=4).dim == 12


def product(M, x):
    return M @ x


CLOSURES = {
    "lambda": lambda M: lambda x: M @ x,
    "partial": lambda M: functools.partial(product, M),
    "pytree": lambda M: jax.tree_util.Partial(product, M),
}


@pytest.mark.parametrize("array", [jnp.array, np.array])
@pytest.mark.parametrize("kind", CLOSURES)
def test_a_compiled_program_does_not_keep_its_closure_alive(kind, array):
    def use():
        M = array(X)
        loss = losses.squared(operators.from_function(CLOSURES[kind](M), X.shape), Y)
        assert value(loss) == pytest.approx(((X.sum(axis=1) - Y) ** 2).mean() / 2)
        return weakref.ref(M)

    matrix = use()
    gc.collect()
    assert matrix() is None


@jax.jit
def value(loss):
    return loss.value(jnp.ones(D))


@pytest.mark.parametrize("kind", ["partial", "pytree"])
def test_a_closure_can_be_pickled_after_an_equal_one_is_gone(kind):
    for factor in (1.0, 2.0):
        loss = losses.squared(operators.from_function(CLOSURES[kind](factor * X), X.shape), Y)
        gc.collect()
        for _ in range(2):
            loss = pickle.loads(pickle.dumps(copy.deepcopy(loss)))
            gc.collect()
        assert value(loss) == pytest.approx(((factor * X.sum(axis=1) - Y) ** 2).mean() / 2)
        del loss
        gc.collect()

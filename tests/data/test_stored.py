"""A large X that is narrow or lies in a file is used as it is stored."""

import tracemalloc

import jax
import numpy as np
import pytest

import jadmm
from jadmm import graphs, losses
from jadmm._data import as_rows
from jadmm.estimators import GraphGuidedClassifierCV, GraphGuidedRegressor

from ..oracle import Case, assert_solves

N, D = 2**17, 40  # more than the solver would copy
rng = np.random.default_rng(0)
# The rows repeat, so that CVXPY's problem stays small.
PATTERNS = rng.integers(0, 3, (64, D)) * rng.integers(1, 40, D)
PATTERNS[:, 1] = PATTERNS[:, 0] + rng.integers(0, 2, 64)
SIGNAL = (PATTERNS / PATTERNS.std(axis=0))[:, :4].sum(axis=1) + rng.normal(size=64)
ROWS = rng.permutation(N) % 64
X, TARGETS = PATTERNS.astype(np.int8)[ROWS], SIGNAL[ROWS]


def mapped(folder, array, mode="r"):
    np.save(folder / "X.npy", array)
    return np.load(folder / "X.npy", mmap_mode=mode)


def is_in_place(rows, array):
    return rows.values.unsafe_buffer_pointer() == array.ctypes.data


@pytest.mark.parametrize("dtype", [np.int8, np.float32, np.float64])
def test_only_a_map_that_cannot_be_written_is_used_in_place(tmp_path, dtype):
    array = mapped(tmp_path, X.astype(dtype))
    for part in (array, array[64:]):
        assert is_in_place(losses.squared(part, np.zeros(len(part))).X, part)
    for mode in ("r+", "c"):
        writable = np.load(tmp_path / "X.npy", mmap_mode=mode)
        view = writable.view()
        view.flags.writeable = False
        rows = as_rows(view, "X")
        writable[0, 0] += 1
        assert not is_in_place(rows, view) and np.asarray(rows.values)[0, 0] == view[0, 0] - 1


@jax.jit
def products(X, x, r):
    rows, index = as_rows(X, "X", x), np.array([5, 2, 7])
    rows = rows.centred(x)
    parts = rows.take(index, distinct=True).values, rows.take_columns(index).rmatvec(r)
    return rows.matvec(x), rows.rmatvec(r), rows.squares_rmatvec(r), rows.gram(r), *parts


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, bool, np.float16, jax.numpy.bfloat16])
def test_narrow_types_are_widened_by_blocks(dtype):
    narrow, x, r = X.astype(dtype), rng.normal(size=D), rng.normal(size=N)
    rows, M = as_rows(narrow, "X", x), narrow.astype(float) - x[None]
    assert rows.values.dtype == dtype and rows.dtype == np.float64
    program = products.lower(narrow, x, r).compile()
    assert program.memory_analysis().temp_size_in_bytes < M.nbytes / 3
    expected = M @ x, r @ M, r @ M**2, (M.T * r) @ M, M[[5, 2, 7]], r @ M[:, [5, 2, 7]]
    for found, value in zip(program(narrow, x, r), expected, strict=True):
        np.testing.assert_allclose(found, value, rtol=1e-9, atol=1e-6)


def test_a_hole_in_a_file_is_named(tmp_path):
    holed = X.astype(np.float16)
    holed[100_000, 3] = np.nan
    with pytest.raises(ValueError, match="found nan at row 100000, column 3"):
        losses.squared(mapped(tmp_path, holed), TARGETS)


def test_a_graph_is_learned_from_narrow_rows(tmp_path):
    expected = graphs.learn(PATTERNS.astype(float), 0.6).tolist()
    assert [0, 1] in expected
    for given in (mapped(tmp_path, X), jax.device_put(X)):
        assert graphs.learn(given, 0.6).tolist() == expected


@pytest.mark.slow
def test_a_solve_from_a_file(tmp_path):
    case = Case(1.0 * PATTERNS, SIGNAL, "squared", operator="identity", strength=0.5)
    case = case.but(intercept=True)
    loss = losses.squared(mapped(tmp_path, X), TARGETS, intercept=True)
    assert_solves(case, jadmm.solve(jadmm.Problem(loss, jadmm.penalties.l1(case.strength))))


@pytest.mark.slow
def test_an_estimator_standardises_and_predicts_without_a_copy(tmp_path):
    units, array = PATTERNS.std(axis=0), mapped(tmp_path, X)
    case = Case(PATTERNS / units, SIGNAL, "squared", operator="identity", strength=0.1)
    optimum = case.but(intercept=True).optimum()
    model = GraphGuidedRegressor(l1=0.1, graph=None, standardize=True).fit(array, TARGETS)
    np.testing.assert_allclose(model.coef_ * units, optimum.x, atol=1e-4)
    tracemalloc.start()  # it sees NumPy's arrays, and by now nothing is left to compile
    try:
        predictions = model.fit(array, TARGETS).predict(array)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * X.size / 2
    np.testing.assert_allclose(predictions, (PATTERNS @ model.coef_ + model.intercept_)[ROWS])


@pytest.mark.slow
@pytest.mark.parametrize("scoring", [None, lambda model, X, y: model.score(X[:, :], y)])
def test_cross_validation_from_a_file_scores_as_on_the_few_rows(tmp_path, scoring):
    labels, first = np.median(SIGNAL) < SIGNAL, np.arange(64) < 40

    def fitted(X, rows):
        folds = [(np.flatnonzero(first[rows]), np.flatnonzero(~first[rows]))]
        options = {"graph": None, "cv": folds, "scoring": scoring, "unpenalised": [2]}
        return GraphGuidedClassifierCV([1.0, 0.3], l2=0.1, **options).fit(X, labels[rows])

    large, small = fitted(mapped(tmp_path, X), ROWS), fitted(PATTERNS, np.arange(64))
    np.testing.assert_allclose(large.scores_, small.scores_)
    np.testing.assert_allclose(large.coef_path_, small.coef_path_, atol=1e-4)

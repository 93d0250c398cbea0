"""Problems that are hard for the default method, and its wide form."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp

import jadmm
from jadmm._linalg import banded, cholesky

from ..oracle import Case, assert_solves, random_case
from ..random_problems import draw


def chain(d):
    return np.c_[np.arange(d - 1), np.arange(1, d)]


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["logistic", "huber_hinge"])
@pytest.mark.parametrize("n", [70, 5000], ids=["as many columns as rows", "sampled Hessian"])
def test_separable_data_with_unscaled_columns_and_large_means(loss, n):
    rng, d = np.random.default_rng(0), 60 if n == 70 else 12
    X = rng.normal(size=(n, d))
    labels = np.sign(X @ rng.normal(size=d) + 0.02 * rng.normal(size=n))
    for means in (0, 1):
        moved = (X + means * rng.uniform(0, 300, d)) * 10 ** rng.uniform(-1, 2, d)
        case = Case(moved, labels, loss, strength=1e-4, edges=chain(d), intercept=True)
        assert_solves(case)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "operator", "dtype"),
    [("squared", "identity", np.float32), ("huber_hinge", "graph_guided", np.float64)],
)
def test_few_rows_of_many_correlated_columns_with_large_means(loss, operator, dtype):
    rng, d = np.random.default_rng(1), 2100
    case = random_case(loss, n=50, d=d, operator=operator, strength=0.002, intercept=True)
    X = sum(np.roll(case.X, k, axis=1) for k in range(10)) / 3 + 10
    X[:, 0], X[:, 1] = 100, 0
    edges = rng.integers(0, d, (d, 2))
    case = case.but(X=X.astype(dtype), targets=case.targets.astype(dtype), edges=edges)
    solution = jadmm.solve(case.problem(), max_epochs=60)
    assert_solves(case, solution, tol=1e-6 if dtype == np.float64 else 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "d"), [(1500, 1000), (6000, 30)], ids=["all rows", "batches"])
def test_word_counts_with_an_intercept_in_the_wide_metric(n, d):
    rng, frequencies = np.random.default_rng(0), 1 / np.arange(1, d + 1)
    X = sp.csr_array(rng.multinomial(30, frequencies / frequencies.sum(), n).astype(float))
    signal = X @ (rng.normal(size=d) * (rng.random(d) < 0.3))
    labels = np.sign((signal - signal.mean()) / signal.std() + 0.3 * rng.normal(size=n) - 0.5)
    edges = rng.integers(0, d, (d, 2))
    case = Case(X, labels, "huber_hinge", strength=3e-4, edges=edges, intercept=True, sparse=True)
    method = jadmm.methods.auto(max_dense_columns=0)
    assert_solves(case, jadmm.solve(case.problem(), method, max_epochs=60))


@pytest.mark.slow
def test_steps_that_run_away_are_not_kept():
    # In float32, on these awkward draws, the inner steps now and then diverge.
    solve = jax.jit(lambda problem: jadmm.solve(problem, max_epochs=200))  # jit, so no warning
    for seed in range(30):
        case = draw(seed, "huber_hinge", "box", "identity", "float32", True, n=6000, d=24)
        solution = solve(case.problem())
        history = np.asarray(solution.history.objective[: int(solution.epochs)])
        assert np.isfinite(history).all() and solution.status != jadmm.Status.DIVERGED, seed
        # No epoch ran off, and the last point is as good as the best that meets the bounds.
        assert history.max() <= 2 * case.objective(np.zeros(24), 0), seed
        if seed < 3:
            assert solution.objective <= case.optimum().objective * (1 + 1e-3), seed


@pytest.mark.slow
def test_trend_filtering_on_a_long_series():
    n, rng = 10_000, np.random.default_rng(0)
    signal = np.interp(np.arange(n), [0, 2000, 5000, n], [0, 2, -1, 1]) + 0.3 * rng.normal(size=n)
    assert_solves(
        Case(sp.eye_array(n), signal, "squared", strength=0.01, operator="trend", sparse=True)
    )


@pytest.mark.slow
def test_isotonic_regression():
    n = 1000
    series = np.sqrt(np.arange(n) / n) + 0.2 * np.random.default_rng(0).normal(size=n)
    case = Case(sp.eye_array(n), series, "squared", sparse=True, operator="differences")
    exact = scipy.optimize.isotonic_regression(series).x
    optimum = np.mean((exact - series) ** 2) / 2
    assert_solves(case.but(penalty="box", lower=0, upper=np.inf), optimum=optimum)


@pytest.mark.slow
@pytest.mark.parametrize("strength", [2e-4, 0.5], ids=["patches", "all fused"])
def test_total_variation_with_missing_pixels(strength):
    rng, eye = np.random.default_rng(0), sp.eye_array(40, format="csr")
    image = np.kron(rng.random((4, 4)), np.ones((10, 10))) + 0.2 * rng.normal(size=(40, 40))
    A = sp.vstack([sp.kron(eye[1:] - eye[:-1], eye), sp.kron(eye, eye[1:] - eye[:-1])])
    seen = rng.random(1600) < 0.5
    X = sp.eye_array(1600, format="csr")[seen]
    case = Case(X, image.ravel()[seen], "squared", strength=strength, operator=A, sparse=True)
    assert_solves(case, jadmm.solve(case.but(operator=jadmm.operators.grid((40, 40))).problem()))


@pytest.mark.slow
def test_wide_sparse_rows_of_very_different_lengths_form_no_square_matrix():
    rng, n, d = np.random.default_rng(0), 3000, 700
    X = sp.random_array((n, d), density=0.01, rng=rng).tolil()
    X[5] = rng.normal(size=d)
    labels = np.sign(X @ rng.normal(size=d) + 0.5 * rng.normal(size=n) + 1e-9)
    case = Case(X.tocsr(), labels, strength=2e-4, edges=chain(d), sparse=True)
    assert_solves(case)
    program = str(jax.make_jaxpr(jadmm.solve)(case.problem()))
    assert f"{d},{d}]" not in program and f"{n},{d}]" not in program


@pytest.mark.parametrize("d", [1, 7, 70])
def test_inverse_cholesky_factor(d):
    root = np.random.default_rng(0).normal(size=(2 * d, d))
    expected = np.linalg.inv(np.linalg.cholesky(root.T @ root))
    np.testing.assert_allclose(
        jax.jit(cholesky.inverse_factor)(root.T @ root), expected, atol=1e-12
    )


@pytest.mark.parametrize("width", [0, 1, 3])
def test_band_solver(width):
    rng = np.random.default_rng(0)
    root = np.triu(np.tril(rng.normal(size=(20, 20))), -width)
    matrix, target = np.eye(20) + root @ root.T, rng.normal(size=20)
    bands = np.stack([np.r_[np.zeros(k), np.diagonal(matrix, -k)] for k in range(width + 1)])
    found = jax.jit(lambda bands: banded.band_solver(bands, np.ones(20))(target))(bands)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, target))


def test_an_epoch_of_newtons_method_reads_a_large_X_less_often_than_a_small_one():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(700, 200))
    labels = np.sign(X[:, :5].sum(axis=1) + rng.normal(size=700))
    large = assert_solves(Case(X, labels, operator="identity", strength=0.01, intercept=True))
    small = jadmm.solve(random_case("logistic", intercept=True).problem())
    assert large.polished and large.epochs < 8
    assert large.passes / large.epochs < small.passes / small.epochs / 2


@pytest.mark.slow
def test_separable_data_in_a_ball_whose_optimum_is_far_below_rounding():
    rng, radius = np.random.default_rng(0), 1000.0
    X = rng.normal(size=(12, 8))
    labels = np.sign(X[:, :3].sum(axis=1))
    problem = jadmm.Problem(jadmm.losses.logistic(X, labels), jadmm.penalties.l1_ball(radius))
    found = jadmm.solve(problem)
    # At such margins the loss is the mean of exp(-margin), whose logarithm a peer can minimise.
    x = cp.Variable(8)
    margins = (labels[:, None] * X) @ x
    least = cp.Problem(cp.Minimize(cp.log_sum_exp(-margins)), [cp.norm1(x) <= radius]).solve()
    assert found.converged and found.objective < 1e-30
    np.testing.assert_allclose(np.log(12 * found.objective), least, atol=1e-4)
    np.testing.assert_allclose(found.x, x.value, atol=1e-2)

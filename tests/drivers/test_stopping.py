"""The verdict depends on neither the origin nor the units, and rounding is never forgiven."""

import math
import warnings

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import jadmm
from jadmm import Status, losses, methods, penalties
from jadmm.losses._origin import Origin

from ..oracle import Case, D, N, half_square, random_case

CASE = random_case("squared", intercept=True, operator="identity", strength=0.1)
SHIFTS = 10 ** np.array([7.0, 0, 3, 5, 7, 1])


def quietly(problem, *method):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jadmm.ConvergenceWarning)
        return jadmm.solve(problem, *method)


def true_gap(case, solution):
    """At the returned x and intercept, on the data as stored, by exact shifts in float64."""
    X, targets, x = (np.asarray(a, float) for a in (case.X, case.targets, solution.x))
    means, level = X.mean(axis=0), targets.mean()
    centred = case.but(X=X - means, targets=targets - level, loss="squared")
    intercept = float(solution.intercept) + means @ x - level
    return centred.objective(x, intercept) / centred.optimum().objective - 1


@pytest.mark.parametrize(
    "options",
    [{}, {"loss": "own_squared"}, pytest.param({"sparse": True}, marks=pytest.mark.slow)],
    ids=["proof", "residuals", "sparse"],
)
def test_a_constant_in_the_targets_or_a_column_changes_only_the_intercept(options):
    plain = jadmm.solve(CASE.but(**options).problem())
    for columns, level in ((SHIFTS, 0), (0, 1e7), (SHIFTS, -1e7)):
        case = CASE.but(X=CASE.X + columns, targets=CASE.targets + level, **options)
        moved = jadmm.solve(case.problem())
        assert moved.converged and true_gap(case, moved) <= 1e-6
        np.testing.assert_allclose(moved.x, plain.x, atol=1e-5)


@pytest.mark.parametrize("loss", ["squared", pytest.param("own_squared", marks=pytest.mark.slow)])
def test_float32_converges_where_it_has_the_digits_and_stalls_where_not(loss):
    statuses = []
    for mean in 10 ** np.append(np.arange(8.0), 7.5):
        data = {"X": CASE.X + mean * (np.arange(D) == 0), "targets": CASE.targets + mean}
        case = CASE.but(loss=loss, **{name: np.float32(a) for name, a in data.items()})
        solution = quietly(case.problem())
        statuses.append(Status(int(solution.status)))
        assert not solution.converged or true_gap(case, solution) <= 1e-4, mean
    assert statuses[:3] == [Status.CONVERGED] * 3 and statuses[-1] == Status.STALLED


def test_the_intercept_is_moved_with_the_rounding_of_one_operation():
    rng = np.random.default_rng(0)
    for _ in range(200):
        means, x = np.float32(10 ** rng.uniform(0, 7, 40)), np.float32(rng.normal(size=41))
        level = np.float32(rng.choice([0, means @ x[:-1]]))  # the terms may cancel
        origin = Origin(means, level)
        exact = math.fsum([x[-1], level, *(-means.astype(float) * x[:-1])])
        moved, bound = jax.jit(moved_back)(origin, x)
        assert abs(float(moved) - exact) <= bound <= 1e-7 * abs(exact) + 1e-9 * means @ abs(x[:-1])


def moved_back(origin, x):
    return origin.moved(x, -1)[-1], origin.rounding(x)[0]


def test_the_warning_for_a_stall_says_what_to_do():
    case = CASE.but(X=np.float32(CASE.X), targets=np.float32(CASE.targets + 1e7))
    with pytest.warns(
        jadmm.ConvergenceWarning, match="STALLED.*tried finishing in float64.*large means"
    ):
        jadmm.solve(case.problem())


@pytest.mark.slow
@pytest.mark.parametrize("method", [methods.auto(), methods.batch()], ids=["auto", "batch"])
def test_a_gradient_between_two_large_columns_is_not_taken_for_rounding(method):
    # The optimum is near (1, -1), and at 0 the gradient is far below the columns' own rounding.
    X, targets = np.float32(CASE.X[:, :2] + 1e6), np.float32(CASE.X[:, 0] - CASE.X[:, 1])
    problem = jadmm.Problem(losses.squared(X, targets), penalties.l1(0.01))
    solution = quietly(problem, method)
    # At (1, -1) the objective is about 0.02. So the gap must cover at least the way down to that.
    exact = Case(np.float64(X), np.float64(targets), "squared", strength=0.01, operator="identity")
    excess = exact.objective(solution.x, 0) / exact.objective(np.array([1.0, -1.0]), 0) - 1
    assert not solution.converged and np.isfinite(solution.objective) and solution.gap >= excess


@pytest.mark.parametrize("loss", ["squared", "own_squared"])
@pytest.mark.parametrize("level", [0.0, 1e4])
def test_both_sides_of_the_rule_for_a_zero_objective(loss, level):
    exact = CASE.but(loss=loss, targets=np.round(8 * CASE.X) @ np.arange(D) + level, strength=0.0)
    exact = exact.but(X=np.round(8 * CASE.X))
    solution = jadmm.solve(exact.problem())
    assert solution.converged and exact.objective(solution.x, solution.intercept) < 1e-20
    # Small as they are, these optima are not zero, and are held to tol or not claimed.
    for noise in (1e-4, 1e-7, 1e-9):
        residuals = noise * np.random.default_rng(0).normal(size=N)
        targets = exact.targets + residuals
        design = np.c_[exact.X, np.ones(N)]
        least = np.linalg.lstsq(design, targets - exact.targets)[1][0] / (2 * N)
        found = quietly(exact.but(targets=targets).problem())
        error = design @ np.r_[found.x - np.arange(D), found.intercept - level]
        reached = np.mean((error - (targets - exact.targets)) ** 2) / 2
        assert found.converged or noise < 1e-4
        assert not found.converged or reached <= (1 + 1e-6) * least


@pytest.mark.slow
def test_counts_that_are_all_zero_have_no_minimum():
    loss = losses.poisson(CASE.X, np.zeros(N), intercept=True)
    solution = quietly(jadmm.Problem(loss, penalties.l1(0.1)))
    assert not solution.converged and np.isfinite(solution.intercept)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rows_that_conflict_are_judged_on_their_own_scale(dtype):
    # x0 - x1 >= 1 and x0 - x1 <= 0, while x0, x1 and the third row are far larger.
    A = np.array([[1, -1, 0], [1, -1, 0], [0, 0, 1e4]], dtype)
    for size in (1, 1e2, 1e4, 1e7):
        loss = losses.squared(np.eye(3, dtype=dtype), np.full(3, size, dtype))
        for upper, feasible in ((0, False), (2, True)):
            box = penalties.box([1, -np.inf, 0], [np.inf, upper, np.inf])
            solution = quietly(jadmm.Problem(loss, box, A))
            assert feasible or not solution.converged, size
            assert solution.converged or not feasible or size > 1, size


@pytest.mark.slow
def test_a_large_matrix_is_centred_without_a_copy():
    X = jax.ShapeDtypeStruct((200_000, 50), np.float64)

    def fit(X, targets):
        loss = losses.linear_model(half_square, X, targets, intercept=True)
        return jadmm.run(jadmm.Problem(loss, penalties.l1(0.1)), epochs=1, check=False).x

    memory = jax.jit(fit).lower(X, np.zeros(len(X))).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 8 * X.size / 2


@pytest.mark.slow
def test_products_of_a_large_centred_matrix_do_not_cancel():
    rng = np.random.default_rng(0)
    X = np.float32(rng.normal(size=(1_100_000, 4)) + np.array([0, 1e5, 0, 1e3]))
    rows, x = losses.squared(X, X[:, 0], intercept=True).centred().X, np.float32([1, 2, 3, 4])
    centred = X.astype(float) - np.asarray(rows.shift, float)
    assert np.abs(centred.mean(axis=0)).max() < 0.01
    np.testing.assert_allclose(rows.matvec(x), centred @ x, atol=1e-5)
    np.testing.assert_allclose(rows.rmatvec(X[:, 0]), X[:, 0] @ centred, rtol=1e-5, atol=0.1)


@pytest.mark.slow
def test_float32_sums_over_eight_million_sorted_sparse_rows():
    n = 8_000_000
    X = sp.csr_array((np.full(n, 0.1, np.float32), np.zeros(n, np.int32), np.arange(n + 1)))
    loss = losses.logistic(X, np.arange(n) < 0.6 * n)
    expected = -np.float32(0.1) * (0.6 - 0.4) / 2
    assert float(jax.jit(type(loss).gradient)(loss, np.zeros(1, np.float32))[0]) == pytest.approx(
        expected, rel=3e-5
    )

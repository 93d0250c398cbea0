"""Most fits here are CVXPY's or closed forms, so that no solver is compiled."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

import jadmm
from jadmm import Problem, losses, operators, penalties
from jadmm._data.matrix_free import MatrixFreeRows, measure
from jadmm.selection import (
    _iterative_hat,
    degrees_of_freedom,
    information_criterion,
    leave_one_out,
    refit,
)
from jadmm.selection._dense_hat import row_forms

from ..random_problems import freedom

N, D = 120, 6
rng = np.random.default_rng(1)
X = rng.normal(size=(N, D)) * (rng.random((N, D)) < 0.7)
ONES = np.column_stack([X, np.ones(N)])
SIGNAL = X @ [0.7, 0.7, 0.7, 0, 0, -0.5]
TARGETS, COUNTS = SIGNAL + rng.normal(size=N) + 3, rng.poisson(np.exp(SIGNAL))
CLASSES = np.digitize(TARGETS, [2.5, 3.5])
WEIGHTS = rng.integers(0, 4, N)
A = np.vstack([np.diff(np.eye(D), axis=0), np.eye(D)])
STRENGTHS = [0.3, 0.08, 0.002]
GROUPS = np.repeat(np.arange(3), 2)


def as_solution(x, intercept, y, dual, state=None):
    return jadmm.Solution(x, np.asarray(intercept), y, dual, *[None] * 6, state, np.True_)


def stacked(*fits):
    return jax.tree.map(lambda *fields: np.stack(fields), *fits)


def lasso_on_identity(targets, threshold):
    """The soft threshold, which is the lasso's fit where X is the identity."""
    x = np.sign(targets) * np.maximum(np.abs(targets) - threshold, 0)
    return as_solution(x, 0.0, x, (targets - x) / len(targets))


def optimum(fit, penalty, A, intercept=True):
    """CVXPY's solution for a loss of the predictions and a penalty on A x."""
    x, y, b = cp.Variable(A.shape[1]), cp.Variable(len(A)), cp.Variable()
    holds = [A @ x == y] + [b == 0] * (not intercept)
    problem = cp.Problem(cp.Minimize(fit(x, b) + penalty(y)), holds)
    problem.solve(cp.SCS, eps=1e-11, max_iters=10**6)
    zeroed = np.where(np.abs(y.value) < 1e-7, 0, y.value)
    return as_solution(x.value, b.value, zeroed, holds[0].dual_value)


def squares(targets=TARGETS, X=X):
    return lambda x, b: cp.sum_squares(X @ x + b - targets) / (2 * len(X))


def by_differences(penalty, A, intercept=True, step=1e-4):
    """The divergence of the fitted values in the targets, which only the range of X adds to."""

    def fitted(targets):
        fit = optimum(squares(targets), penalty, A, intercept)
        return X @ fit.x + fit.intercept

    basis = scipy.linalg.orth(ONES).T
    return sum(v @ (fitted(TARGETS + step * v) - fitted(TARGETS - step * v)) for v in basis) / (
        2 * step
    )


def poisson_loss(t):
    return np.exp(t) - COUNTS * t + scipy.special.xlogy(COUNTS, COUNTS) - COUNTS


@pytest.fixture(scope="module")
def path():
    loss = losses.poisson(scipy.sparse.csr_array(X), COUNTS, weights=WEIGHTS, intercept=True)
    problem = Problem(loss, penalties.l1(1.0), operators.graph_guided(np.c_[:5, 1:6], D))
    return problem, jadmm.sweep(problem, STRENGTHS, tol=1e-10)


def test_a_path_counts_the_free_parameters_and_weights_count_observations(path):
    problem, fits = path
    df = [scipy.linalg.null_space(A[np.asarray(y) == 0]).shape[1] + 1 for y in fits.y]
    assert len(set(df)) == 3
    np.testing.assert_allclose(degrees_of_freedom(problem, fits), df, atol=1e-6)
    t = np.asarray(fits.x) @ X.T + np.asarray(fits.intercept)[:, None]
    deviance = 2 * poisson_loss(t) @ WEIGHTS
    for kind, k in (("aic", 2), ("bic", np.log(WEIGHTS.sum()))):
        found = information_criterion(problem, fits, kind)
        np.testing.assert_allclose(found, deviance + k * np.array(df))


def test_leave_one_out_is_close_to_true_refits(path):
    problem, fits = path
    x, b, kept = cp.Variable(D), cp.Variable(), cp.Parameter(N, nonneg=True)
    t, predictions = X @ x + b, np.zeros(N)
    fit = kept @ (cp.exp(t) - cp.multiply(COUNTS, t)) / WEIGHTS.sum()
    refit = cp.Problem(cp.Minimize(fit + STRENGTHS[1] * cp.norm1(A @ x)))
    for i in np.flatnonzero(WEIGHTS):
        kept.value = WEIGHTS * (np.arange(N) != i)
        refit.solve(cp.CLARABEL)
        predictions[i] = t.value[i]
    expected = np.average(poisson_loss(predictions), weights=WEIGHTS)
    np.testing.assert_allclose(leave_one_out(problem, fits)[1], expected, rtol=0.02)


def ridge(X, targets, l2):
    """The problem, its solution, its hat matrix and each row's error under a fit without it."""
    n, d = X.shape
    Z, stiffness = np.column_stack([X, np.ones(n)]), n * l2 * np.diag([1.0] * d + [0])

    def solver(rows):
        return np.linalg.pinv(Z[rows].T @ Z[rows] + stiffness, 1e-12) @ Z[rows].T

    whole = solver(slice(None))
    x = whole @ targets
    errors = [
        Z[i] @ solver(rest) @ targets[rest] - targets[i]
        for i, rest in enumerate(~np.eye(n, dtype=bool))
    ]
    problem = Problem(losses.squared(X, targets, l2=l2, intercept=True))
    fit = as_solution(x[:-1].ravel(), x[-1], x[:-1].ravel(), np.zeros(problem.loss.dim))
    return problem, fit, Z @ whole, np.array(errors)


@given(st.integers(0, 2**20), st.sampled_from([0, 1e-3, 1.0]), st.booleans())
def test_ridge_regression_has_closed_forms(seed, l2, dependent):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(20, 4)) * 10.0 ** rng.integers(-1, 2, 4) + 3
    X[:, 3] = X[:, 0] - 2 * X[:, 1] + 1 if dependent else X[:, 3]
    targets = rng.normal(size=(20, 2))
    problem, fit, hat, errors = ridge(X, targets, l2)
    df, squares = 2 * np.trace(hat), np.sum((hat @ targets - targets) ** 2)
    np.testing.assert_allclose(degrees_of_freedom(problem, fit), df, rtol=1e-5)
    np.testing.assert_allclose(leave_one_out(problem, fit), np.sum(errors**2) / 40, rtol=1e-5)
    expected = 40 * np.log(squares / 40) + 2 * df
    np.testing.assert_allclose(information_criterion(problem, fit, "aic"), expected, atol=1e-3)


def test_leave_one_out_is_exact_at_high_leverage_and_unknown_at_a_leverage_of_one():
    rng = np.random.default_rng(0)
    X, targets = rng.normal(size=(20, 4)), rng.normal(size=(20, 2))
    X[0] *= 1e3
    problem, fit, hat, errors = ridge(X, targets, 0)
    assert hat[0, 0] > 1 - 1e-4
    np.testing.assert_allclose(leave_one_out(problem, fit), np.sum(errors**2) / 40, rtol=1e-4)
    problem, fit, *_ = ridge(np.c_[X[:, :3], np.arange(20) == 1], targets, 0)
    with pytest.warns(jadmm.ConvergenceWarning, match="decides its own prediction"):
        assert np.isnan(leave_one_out(problem, fit))


def test_leave_one_out_of_a_lasso_is_right_or_unknown_where_one_row_dominates():
    """Without that row the pattern is often another, which one Newton step cannot show."""
    Z, x, kept = cp.Parameter((20, 4)), cp.Variable(4), cp.Parameter(20)
    lasso = cp.Problem(cp.Minimize(cp.sum_squares(Z @ x - kept) / 40 + 0.1 * cp.norm1(x)))

    def solved(X, targets, rows):
        Z.value, kept.value = X * rows[:, None], targets * rows
        lasso.solve(cp.SCS, eps=1e-11)
        return np.where(np.abs(x.value) < 1e-8, 0, x.value)

    scored, outcomes = jax.jit(leave_one_out), set()
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(20, 4))
        targets = X @ [2, -2, 2, 0 if seed % 2 else 2] + rng.normal(size=20) / 3
        X[0], targets[0] = 30 * X[0], 30 * targets[0] + 30
        w = solved(X, targets, np.ones(20))
        fit = as_solution(w, 0.0, w, X.T @ (targets - X @ w) / 20)
        found = scored(Problem(losses.squared(X, targets), penalties.l1(0.1)), fit)
        errors = [X[i] @ solved(X, targets, np.arange(20) != i) - targets[i] for i in range(20)]
        outcomes.add(bool(np.isnan(found)))
        assert np.isnan(found) or found == pytest.approx(np.mean(np.square(errors)) / 2, rel=0.1)
    assert outcomes == {True, False}


@pytest.mark.parametrize("rest", [1e-2, 2e-5, 1e-7, 0])
def test_float32_tells_correlated_columns_from_dependent_ones(rest):
    """The columns' correlation is 1 - rest, and their scales span six digits."""
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(20, 1)) + rest**0.5 * rng.normal(size=(20, 4))) * [1e-3, 1, 10, 1e3]
    zero = np.zeros(4, np.float32)
    with jax.enable_x64(False):
        problem = Problem(losses.squared(np.float32(X), np.zeros(20, np.float32)))
        fit = as_solution(zero, np.float32(0), zero, zero)
        assert degrees_of_freedom(problem, fit) == (4 if rest else 1)


def test_a_lane_that_was_fitted_to_other_data_is_refused():
    X, targets = np.random.default_rng(0).normal(size=(2, 20, 4))
    problem, fit, hat, _ = ridge(X, targets[:, :2], 1.0)
    other_targets = ridge(X, targets[:, 2:], 1.0)[1]
    other_weights = ridge(X[1:], targets[1:, :2], 1.0)[1]
    for function in (degrees_of_freedom, information_criterion, leave_one_out):
        for other in (other_targets, other_weights):
            with pytest.raises(ValueError, match=r"lane \[1\] is not an optimum.*other targets"):
                function(problem, stacked(fit, other))
    found = jax.jit(degrees_of_freedom)(problem, stacked(other_targets, fit, other_weights))
    np.testing.assert_allclose(found, [np.nan, 2 * np.trace(hat), np.nan])


def test_another_number_of_lanes_compiles_nothing(caplog):
    problem, fit, *_ = ridge(*np.split(np.random.default_rng(0).normal(size=(20, 6)), [4], 1), 1.0)
    for function in (information_criterion, leave_one_out):
        function(problem, fit)
    with jax.log_compiles():
        for function in (degrees_of_freedom, information_criterion, leave_one_out):
            assert function(problem, stacked(*[stacked(fit, fit, fit)] * 2)).shape == (2, 3)
    assert "Compiling" not in caplog.text


def test_a_fit_near_interpolation_is_never_the_best():
    targets = np.append(9.0, np.linspace(-1, 1.1, 11))
    fits = stacked(*(lasso_on_identity(targets, t) for t in (20, 1.2, 0.6, 0.3, 1e-9)))
    problem = Problem(losses.squared(np.eye(12), targets), penalties.l1(1.0))
    for kind in ("aic", "bic"):
        found = np.asarray(information_criterion(problem, fits, kind))
        assert np.isinf(found).tolist() == [False] * 3 + [True] * 2 and found.argmin() == 1
    # Eight columns cannot interpolate, and the four of zeros do not count.
    problem = Problem(losses.squared(np.diag(1.0 * (np.arange(12) < 8)), targets), problem.penalty)
    fit = lasso_on_identity(targets * (np.arange(12) < 8), 1e-9)
    assert np.isfinite(information_criterion(problem, fit))


def huber_likelihood(residuals, delta):
    """Minus twice the log-likelihood of the density exp(-huber / scale), at its best scale."""

    def at(scale):
        mass = scipy.integrate.quad(lambda r: np.exp(-scipy.special.huber(delta, r) / scale), 0, 99)
        return 2 * (scipy.special.huber(delta, residuals).sum() / scale + N * np.log(2 * mass[0]))

    return scipy.optimize.minimize_scalar(at, bounds=(0.05, 3)).fun - N * np.log(2 * np.pi * np.e)


@pytest.mark.parametrize("name", ["tweedie", "huber", "quantile"])
def test_the_dispersion_is_estimated_so_that_the_unit_only_adds_a_constant(name):
    """The model is one constant, whose fit is a mean, a root or a median."""
    y, zero, state = np.abs(TARGETS), np.zeros(1), None
    if name == "tweedie":
        b, power = y.mean(), 0.5
        expected = N * np.log(np.mean(4 * (y**0.5 - b**0.5) ** 2 / b**0.5))
    elif name == "huber":
        b, power = scipy.optimize.brentq(lambda b: np.clip(y - b, -0.5, 0.5).sum(), 0, 9), 2
        expected = huber_likelihood(y - b, 0.5)
    else:
        b, power = np.sort(y)[39], 2
        expected = 2 * N * np.log(np.maximum(0.33 * (y - b), 0.67 * (b - y)).mean())
        state = kink_state(np.where(y == b, 0.6, y < b))
    for unit in (1, 1e4):
        own = {"tweedie": {"power": 1.5}, "huber": {"delta": unit / 2}, "quantile": {"level": 0.33}}
        loss = getattr(losses, name)(np.ones((N, 1)), unit * y, **own[name])
        x = zero + (np.log(unit * b) if name == "tweedie" else unit * b)
        found = information_criterion(Problem(loss), as_solution(x, 0.0, x, zero, state), "aic")
        np.testing.assert_allclose(found, expected + N * power * np.log(unit) + 2, atol=1e-3)


def kink_state(shares):
    """How a solution stores each row's slope: its share of the way from the left one's."""
    return {"auto.width": np.zeros(()), "auto.shares": np.stack([shares, 1 - shares])}


@pytest.mark.parametrize(
    ("pair", "dtype"),
    [
        ("quantile-graph", "float64"),
        pytest.param("squared-ball", "float32", marks=pytest.mark.slow),
    ],
)
def test_random_problems_are_right_or_nan(pair, dtype):
    found = freedom.judged(pair, range(40), [dtype])
    assert not [outcome for outcome in found if "wrong" in outcome], found
    assert len(found[dtype, "df", "right"]) >= (40 if dtype == "float64" else 28)


@pytest.mark.parametrize(
    ("n", "tolerance"), [(23, 1e-5), pytest.param(200, 0.03, marks=pytest.mark.slow)]
)
def test_a_long_x_is_exact_with_few_rows_and_estimated_with_many(monkeypatch, n, tolerance):
    monkeypatch.setattr(_iterative_hat, "EXACT_SOLVES", 30)
    X = np.random.default_rng(0).normal(size=(n, 41)) * np.geomspace(0.1, 100, 41)
    problem, fit, hat, errors = ridge(X, X[:, 20] + X[:, 0], 0.5)
    np.testing.assert_allclose(degrees_of_freedom(problem, fit), np.trace(hat), rtol=2 * tolerance)
    np.testing.assert_allclose(leave_one_out(problem, fit), np.mean(errors**2) / 2, rtol=tolerance)


def norms(y):
    return cp.sum(cp.norm(cp.reshape(y, (3, 2), order="C"), axis=1))


PENALTIES = {
    "groups": (penalties.group_lasso(1.0, GROUPS), lambda y: 0.2 * norms(y)),
    "sparse groups": (
        penalties.sparse_group(1.0, GROUPS, 0.5),
        lambda y: 0.1 * (norms(y) + cp.norm1(y)),
    ),
    "nuclear": (
        penalties.nuclear(1.0, (3, 2)),
        lambda y: 0.5 * cp.normNuc(cp.reshape(y, (3, 2), order="C")),
    ),
    "blocks": (
        penalties.blocks((penalties.isotropic(1.0, 2), 4), (penalties.l1(1.0, lower=0), 2)),
        lambda y: (
            0.1 * (cp.norm(y[0:4:2]) + cp.norm(y[1:4:2]) + cp.sum(y[4:]))
            + cp.transforms.indicator([y[4:] >= 0])
        ),
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param("groups", marks=pytest.mark.slow), "sparse groups", "nuclear", "blocks"]
)
def test_degrees_of_freedom_are_the_divergence_at_the_strength_of_the_fit(name):
    """The problem has the strength 1, as after a sweep, and the fit has another."""
    penalty, formula = PENALTIES[name]
    problem = Problem(losses.squared(X, TARGETS, intercept=True), penalty)
    fit = optimum(squares(), formula, np.eye(D))
    if name == "nuclear":  # a solution's y has its rank exactly
        U, values, Vt = np.linalg.svd(fit.y.reshape(3, 2), full_matrices=False)
        fit = fit.replace(y=(U * np.where(values < 1e-7, 0, values) @ Vt).ravel())
    found = degrees_of_freedom(problem, fit)
    np.testing.assert_allclose(found, by_differences(formula, np.eye(D)), atol=1e-3)


@pytest.mark.parametrize("outlier", [50.0, 1e5])
def test_a_quantile_has_a_degree_of_freedom_for_each_row_on_the_kink(outlier):
    """How far one row lies above the median changes nothing, even in float32."""
    x, b, y, r = cp.Variable(D), cp.Variable(), cp.Variable(D), cp.Variable(N)
    holds = [x == y, X @ x + b - np.append(50, TARGETS[1:]) == r]
    objective = cp.norm1(r) / (2 * N) + 0.1 * cp.sum_squares(x) + 0.02 * norms(y)
    cp.Problem(cp.Minimize(objective), holds).solve(cp.SCS, eps=1e-11, max_iters=10**6)
    w, state = (
        np.where(np.abs(y.value) < 1e-7, 0, y.value),
        kink_state(N * holds[1].dual_value + 0.5),
    )
    fit = as_solution(w, b.value, w, holds[0].dual_value, state)
    with jax.enable_x64(False):
        loss = losses.quantile(X, np.append(outlier, TARGETS[1:]), l2=0.2, intercept=True)
        found = degrees_of_freedom(Problem(loss, penalties.group_lasso(0.02, GROUPS)), fit)
    assert found == np.sum(np.abs(r.value) < 1e-7)


def newton(gradient, hessian, x):
    for _ in range(12):
        x = x - np.linalg.pinv(hessian(x), 1e-12) @ gradient(x)
    return x


@pytest.mark.slow
def test_a_softmax_takes_one_newton_step_for_each_row():
    members, ridge = np.eye(3)[CLASSES], np.repeat([0.01] * D + [0], 3)

    def gradient(x, rows=slice(None)):
        chances = scipy.special.softmax(ONES[rows] @ x.reshape(-1, 3), axis=1)
        return (ONES[rows].T @ (chances - members[rows])).ravel() / N + ridge * x

    def hessian(x, rows=slice(None)):
        p = scipy.special.softmax(ONES[rows] @ x.reshape(-1, 3), axis=1)
        W = p[:, :, None] * (np.eye(3) - p[:, None, :])
        H = np.einsum("ij,iab,ik->jakb", ONES[rows], W, ONES[rows]).reshape(len(x), -1)
        return H / N + np.diag(ridge)

    x, left_out = newton(gradient, hessian, np.zeros(len(ridge))), []
    for i, rest in enumerate(~np.eye(N, dtype=bool)):
        moved = x - np.linalg.pinv(hessian(x, rest), 1e-12) @ gradient(x, rest)
        left_out.append(-scipy.special.log_softmax(ONES[i] @ moved.reshape(-1, 3))[CLASSES[i]])
    problem = Problem(losses.multinomial(X, CLASSES, l2=0.01, intercept=True))
    fit = as_solution(x[:-3], x[-3:], x[:-3], np.zeros(3 * D))
    df = np.trace(np.linalg.pinv(hessian(x), 1e-12) @ (hessian(x) - np.diag(ridge)))
    np.testing.assert_allclose(degrees_of_freedom(problem, fit), df, rtol=1e-5)
    np.testing.assert_allclose(leave_one_out(problem, fit), np.mean(left_out), rtol=1e-5)


@pytest.mark.parametrize("solves", [2048, pytest.param(12, marks=pytest.mark.slow)])
def test_cox_with_more_columns_than_rows(monkeypatch, solves):
    """In the order of time and with no ties, row i's risk set is the rows from i on."""
    monkeypatch.setattr(_iterative_hat, "EXACT_SOLVES", solves)
    n, d = 10, 13 + (solves < 13)  # another shape, so that it is traced again
    Z, events = np.random.default_rng(0).normal(size=(n, d)), np.arange(n) % 3 > 0
    x, deviance, gradient, H = np.linspace(-0.2, 0.2, d), 0, 0, 0
    for i in np.flatnonzero(events):
        p = scipy.special.softmax(Z[i:] @ x)
        deviance -= 2 * np.log(p[0])
        gradient += (p @ Z[i:] - Z[i]) / n
        H += Z[i:].T @ (np.diag(p) - np.outer(p, p)) @ Z[i:] / n
    df = np.trace(np.linalg.solve(H + np.eye(d), H))
    problem = Problem(losses.cox(Z, np.arange(n), events, l2=1.0))
    fit = as_solution(x, 0.0, x, -gradient - x)
    np.testing.assert_allclose(information_criterion(problem, fit, "aic"), deviance + 2 * df)
    with pytest.raises(TypeError, match="independent rows"):
        leave_one_out(problem, fit)


def test_a_finite_sum_of_squares_is_least_squares():
    def term(x, example):
        return (example[0] @ x - example[1]) ** 2 / 2

    _, fit, _, errors = ridge(X, TARGETS, 0)
    x = np.append(fit.x, fit.intercept)
    problem = Problem(losses.finite_sum(term, (ONES, TARGETS), D + 1))
    found = leave_one_out(problem, as_solution(x, 0.0, x, 0 * x))
    np.testing.assert_allclose(found, np.mean(errors**2) / 2, rtol=1e-5)


def test_row_forms_of_uneven_sparse_rows_and_of_an_operator():
    M, rows = rng.normal(size=(40, 40)), rng.normal(size=(30, 40))
    rows *= rng.random(rows.shape) < np.linspace(0, 1, 30)[:, None] ** 2
    operator = operators.from_function(jnp.asarray(rows).dot, rows.shape)
    stored = losses.squared(scipy.sparse.csr_array(rows), np.zeros(30)).X
    free = MatrixFreeRows(operator, measure(operator, rows.dtype))
    for own in (stored, free):
        np.testing.assert_allclose(
            jax.jit(row_forms)(own, M), np.diag(rows @ M @ rows.T), atol=1e-12
        )


@pytest.mark.parametrize("order", [0, pytest.param(2, marks=pytest.mark.slow)])
def test_a_long_pattern_is_counted(order):
    d, rng = 600, np.random.default_rng(order)
    edges = rng.integers(d, size=(400, 2))
    long = operators.differences(d, order) if order else operators.graph_guided(edges, d)
    y = 1.0 * (rng.random(long.shape[0]) < 0.7)
    targets = 1 + d * np.asarray(long.to_dense()).T @ y  # at which x = 1 is stationary
    problem = Problem(losses.squared(operators.identity(d), targets), penalties.l1(1.0), long)
    expected = d - np.linalg.matrix_rank(np.asarray(long.to_dense())[y == 0])
    assert degrees_of_freedom(problem, as_solution(np.ones(d), 0.0, y, y)) == expected


def test_the_slope_of_the_degrees_of_freedom_of_a_group():
    """On X = I, a group of k whose targets have the norm r has 1 + (k - 1) (1 - n s / r)."""
    targets = np.array([1.0, 2.0, 2.0])
    problem = Problem(losses.squared(np.eye(3), targets), penalties.group_lasso(1.0, [0, 0, 0]))

    def df(strength):
        x = (1 - strength) * targets
        return degrees_of_freedom(problem, as_solution(x, 0.0, x, strength * targets / 3))

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(df))(0.25), [2.5, -2], rtol=1e-6)


def test_a_refit_minimises_the_loss_on_each_pattern(path):
    problem, fits = path
    refits = refit(problem, fits)
    assert refits.converged.all() and ((refits.y == 0) >= (fits.y == 0)).all()
    for y, x, intercept in zip(np.asarray(fits.y), refits.x, refits.intercept, strict=True):
        basis = scipy.linalg.block_diag(scipy.linalg.null_space(A[y == 0]), 1)
        Z = ONES @ basis
        free = newton(
            lambda v, Z=Z: Z.T @ (WEIGHTS * (np.exp(Z @ v) - COUNTS)),
            lambda v, Z=Z: (Z.T * WEIGHTS * np.exp(Z @ v)) @ Z,
            np.zeros(Z.shape[1]),
        )
        np.testing.assert_allclose(np.append(x, intercept), basis @ free, atol=1e-7)


def test_a_refit_holds_zero_groups_and_bounds():
    penalty = penalties.blocks(
        (penalties.group_lasso(1.0, [0, 0, 1, 1]), 4), (penalties.box(-1, 1), 2)
    )
    y = np.array([0.5, 0.0, 0.0, 0.0, 0.1, -1.0])
    found = refit(Problem(losses.squared(X, TARGETS - 3), penalty), as_solution(y, 0.0, y, y))
    y[[0, 1, 4]] = np.linalg.lstsq(X[:, [0, 1, 4]], TARGETS - 3 + X[:, 5])[0]
    np.testing.assert_allclose(found.x, y, atol=1e-8)
    with pytest.raises(TypeError, match="pattern of entries"):
        refit(Problem(losses.squared(X, TARGETS), PENALTIES["nuclear"][0]), found)


def test_an_unpolished_solution_warns_and_gives_nan_unless_it_is_trusted(path):
    problem, fits = path
    given, df = fits.replace(polished=np.arange(3) > 0), np.asarray(degrees_of_freedom(*path))
    with pytest.warns(jadmm.ConvergenceWarning, match="1 of the 3 solutions are not polished"):
        np.testing.assert_array_equal(degrees_of_freedom(problem, given), [np.nan, *df[1:]])
    with pytest.warns(jadmm.ConvergenceWarning, match="may read a wrong pattern"):
        np.testing.assert_array_equal(
            degrees_of_freedom(problem, given, require_polished=False), df
        )


@pytest.mark.parametrize(
    ("function", "loss", "message"),
    [
        (information_criterion, losses.huber_hinge(X, CLASSES > 0), "needs a likelihood.*huber"),
        (information_criterion, losses.hinge(X, CLASSES > 0), "needs a likelihood"),
        (information_criterion, losses.squared(X, TARGETS, weights=np.ones(N) / N), "count obs"),
        (lambda *both: information_criterion(*both, "cp"), losses.squared(X, TARGETS), "'aic'"),
        (leave_one_out, losses.quantile(X, TARGETS), "needs curvature"),
    ],
)
def test_what_is_not_defined_is_refused(function, loss, message):
    with pytest.raises((ValueError, TypeError), match=message):
        function(Problem(loss), as_solution(np.zeros(D), 0.0, np.zeros(D), np.zeros(D)))

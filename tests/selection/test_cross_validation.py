import cvxpy as cp
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jadmm import ConvergenceWarning, Problem, Status, losses, operators, penalties
from jadmm.selection import cross_validate
from jadmm.selection._choice import best_place, one_se_place
from jadmm.selection._folds import folds_of

N, D, L2 = 40, 6, 0.01
rng = np.random.default_rng(0)
X = rng.normal(size=(N, D))
TARGETS = X @ [1, 1, 1, 0, 0, -1] + 2 * rng.normal(size=N) + 3
WEIGHTS = rng.integers(0, 4, N).astype(float)
FOLDS = np.repeat([0, 1, 2], [8, 12, 20])
GRIDS = {"lasso": [0.01, 1.0, 0.2], "fused": [0.3, 0.03]}  # not in the alphabet's order
TOTALS = np.bincount(FOLDS, WEIGHTS)


def make(weights=WEIGHTS):
    loss = losses.squared(X, TARGETS, weights=weights, intercept=True, l2=L2)
    one = penalties.l1(1.0)
    return Problem.from_terms(loss, lasso=one, fused=(one, operators.differences(D)))


def predictions(weights, lasso, fused):
    x, intercept = cp.Variable(D), cp.Variable()
    fit = weights @ cp.square(X @ x + intercept - TARGETS) / (2 * weights.sum())
    penalty = L2 / 2 * cp.sum_squares(x) + lasso * cp.norm1(x) + fused * cp.norm1(cp.diff(x))
    cp.Problem(cp.Minimize(fit + penalty)).solve(cp.SCS, eps=1e-10)
    return X @ x.value + intercept.value


@pytest.fixture(scope="module")
def errors():
    """(lasso, fused, row): each row's error under the fit that left its fold out."""
    found = np.empty((3, 2, N))
    for fold, i, j in np.ndindex(3, 3, 2):
        held = fold == FOLDS
        fitted = predictions(WEIGHTS * ~held, GRIDS["lasso"][i], GRIDS["fused"][j])
        found[i, j, held] = (fitted - TARGETS)[held]
    return found


def by_fold(values):
    return np.stack([values @ (WEIGHTS * (k == FOLDS)) / TOTALS[k] for k in range(3)])


def absolute_error(loss, fit):
    return loss.weights @ abs(X @ fit.x + fit.intercept - TARGETS) + loss.l2


def test_the_record_agrees_with_separate_fits(errors):
    record, scores = cross_validate(make(), GRIDS, folds=FOLDS, tol=1e-11), by_fold(errors**2 / 2)
    mean = np.average(scores, axis=0, weights=TOTALS)
    error = np.sqrt(np.average((scores - mean) ** 2, axis=0, weights=TOTALS) / 2)
    np.testing.assert_allclose(record.scores, scores, rtol=1e-5)
    np.testing.assert_allclose(record.mean, mean, rtol=1e-5)
    np.testing.assert_allclose(record.standard_error, error, rtol=1e-4)
    i, j = np.unravel_index(mean.argmin(), mean.shape)
    assert record.best == {"lasso": GRIDS["lasso"][i], "fused": GRIDS["fused"][j]}
    assert record.solutions.x.shape == (3, 2, D) and list(record.strengths) == list(GRIDS)
    for fit, choice in ((record.solution, record.best), (record.one_se_solution, record.one_se)):
        expected = predictions(WEIGHTS, float(choice["lasso"]), float(choice["fused"]))
        np.testing.assert_allclose(X @ fit.x + fit.intercept, expected, atol=1e-5)


def test_an_own_score_may_use_numpy(errors):
    def score(loss, fit):
        return float(absolute_error(loss, fit))

    record = cross_validate(make(), GRIDS, folds=FOLDS, score=score, tol=1e-11)
    np.testing.assert_allclose(record.scores, by_fold(np.abs(errors)), rtol=1e-5)
    with pytest.raises(ValueError, match="score must return a scalar"):
        cross_validate(make(), GRIDS, folds=FOLDS, score=lambda loss, fit: fit.x)
    with pytest.raises(ValueError, match="NaN in some fold at every strength"):
        cross_validate(make(), GRIDS, folds=FOLDS, score=lambda loss, fit: np.nan)


# On a column of ones, the fit is the training mean less the strength.
MEANS = Problem(losses.squared(np.ones((4, 1)), np.zeros(4)), penalties.l1(1.0))
SEVERAL = np.array([[1.0, 2.0, 4.0, 7.0], [3.0, 1.0, 2.0, 5.0]])
ALTERNATE = [0, 1, 0, 1]


def residuals_of_means(strengths):
    """(strength, target, row): each row's error under the fit to the other fold."""
    others = (SEVERAL[:, [1, 0, 1, 0]] + SEVERAL[:, [3, 2, 3, 2]]) / 2
    return others - np.array(strengths)[:, None, None] - SEVERAL


@pytest.mark.parametrize("score", [None, lambda loss, fit: int(fit.x[0])])
def test_a_time_limit_that_leaves_folds_unfitted_chooses_nothing(score):
    with pytest.warns(ConvergenceWarning, match="TIME_LIMIT"):
        record = cross_validate(make(), GRIDS, folds=FOLDS, score=score, time_limit=1e-9)
    assert (record.solutions.status == Status.TIME_LIMIT).all() and np.isnan(record.best["lasso"])


def own_loss(loss, fit):
    return loss.value(fit.x)


@pytest.mark.parametrize("score", [None, own_loss])
def test_the_scores_of_several_targets_are_summed(score):
    strengths = np.linspace(0.1, 1.9, 10)
    record = cross_validate(MEANS, strengths, folds=ALTERNATE, targets=SEVERAL, score=score)
    each = (residuals_of_means(strengths) ** 2 / 2).sum(axis=1)
    np.testing.assert_allclose(record.scores, [each[:, k::2].mean(axis=1) for k in range(2)])
    assert record.best == strengths[each.mean(axis=1).argmin()]
    assert record.solutions.x.shape == (10, 2, 1)
    np.testing.assert_allclose(record.solution.x[:, 0], SEVERAL.mean(axis=1) - record.best)


@pytest.mark.parametrize("score", [None, pytest.param(own_loss, marks=pytest.mark.slow)])
def test_the_gradient_of_the_mean_score_under_jit(score):
    def mean(strengths):
        options = {"folds": ALTERNATE, "targets": SEVERAL, "tol": 1e-10}
        return cross_validate(MEANS, strengths, score=score, **options).mean[0]

    residuals = residuals_of_means([0.5])
    value, slope = jax.jit(jax.value_and_grad(mean))(np.array([0.5]))
    np.testing.assert_allclose([value, slope[0]], [np.mean(residuals**2), -2 * residuals.mean()])


@given(st.integers(0, 2**20))
def test_random_folds_share_out_the_rows_that_have_weight(seed):
    numbers, other = (
        np.asarray(folds_of(make().loss, 7, jax.random.key(k)).numbers) for k in (seed, seed + 1)
    )
    assert set(numbers) == set(range(7)) and (numbers != other).any()
    assert np.ptp(np.bincount(numbers[WEIGHTS > 0], minlength=7)) <= 1


@given(st.integers(0, 2**20))
def test_random_folds_share_out_the_events(seed):
    events = np.random.default_rng(seed).permutation(N) < 9
    loss = losses.cox(X, np.abs(TARGETS), events, weights=WEIGHTS)
    numbers = np.asarray(folds_of(loss, 5, jax.random.key(seed)).numbers)
    for rows in (WEIGHTS > 0, events & (WEIGHTS > 0)):
        assert np.ptp(np.bincount(numbers[rows], minlength=5)) <= 1


def test_folds_past_the_limit_are_refused_before_their_weights_exist():
    n = 1_000_000  # the weights would take terabytes
    problem = Problem(losses.squared(np.ones((n, 1)), np.ones(n)), penalties.l1(1.0))
    for folds in (n // 2, np.arange(n) // 2):
        with pytest.raises(ValueError, match=r"500000 folds.*max_folds is 134\."):
            cross_validate(problem, [0.1], folds=folds)
    assert folds_of(problem.loss, np.arange(n) % 200, None, max_folds=200).size == 200


@given(st.permutations(range(6)), st.lists(st.integers(0, 4), min_size=6, max_size=6))
def test_one_grid_follows_the_rules_of_glmnet(strengths, mean):
    strengths, mean = np.array(strengths, float), np.array(mean, float)
    error = strengths / 3
    best = strengths[mean == mean.min()].max()
    assert strengths[best_place(mean, [strengths])] == best
    expected = strengths[mean <= mean.min() + best / 3].max()
    assert strengths[one_se_place(mean, error, [strengths])] == expected


def test_two_grids_and_scores_that_failed():
    grids = [np.array([1.0, 2.0, 3.0])] * 2
    mean = np.array([[9.0, 9.0, 1.1], [9.0, 1.0, 1.3], [np.nan, 1.4, 2.0]])
    assert best_place(mean, grids) == (1, 1)
    assert one_se_place(mean, np.full((3, 3), 0.5), grids) == (1, 2)
    assert one_se_place(mean, np.full((3, 3), 0.2), grids) == (1, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "folds must be at least 2"),
        ({"folds": 2.5}, "folds must be an integer"),
        ({"folds": N}, "a fold is empty"),
        ({"folds": FOLDS + 1}, r"fold 0 of 4 is empty \(numbering starts at 0"),
        ({"folds": np.where(WEIGHTS > 0, 0, 1)}, "fold 1 of 2 is empty.*weight 0"),
        ({"folds": 0 * FOLDS}, "at least two folds"),
        ({"folds": FOLDS - 1}, "found -1 at row 0"),
        ({"folds": FOLDS[1:]}, r"folds must have shape \(40,\)"),
        ({"folds": FOLDS / 2}, "folds must be integers"),
        ({"folds": FOLDS, "max_folds": 2}, "3 folds of 40 rows.*max_folds is 2"),
        ({"targets": np.ones(N)}, r"targets must have shape \(T, 40\)"),
        ({"score": "mse"}, "score must be a function"),
        ({"weights": np.ones((2, N))}, "takes no weights"),
        ({"key": 0}, "key must come from"),
        ({"strengths": None}, "needs strengths"),
        ({"strengths": {"ridge": [1.0]}}, "no term 'ridge'"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cross_validate(make(), **{"strengths": GRIDS} | options)

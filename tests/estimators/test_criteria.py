"""The ways in which a CV estimator chooses its strength."""

import numpy as np
import pytest
from scipy.special import expit
from sklearn.metrics import log_loss, mean_poisson_deviance

from jadmm.estimators import GraphGuidedClassifierCV, GraphGuidedRegressor, GraphGuidedRegressorCV
from tests.estimators.data import COUNTS, EXPOSURE, LABELS, NOISY, WEIGHTS, N, X
from tests.estimators.test_factors import TABLE


def test_one_se_is_the_largest_strength_within_the_standard_error():
    """As cv.glmnet computes it, from the folds' total weights."""
    totals = WEIGHTS.reshape(2, -1).sum(axis=1)
    model = GraphGuidedRegressorCV(graph=None, cv=2, criterion="one_se")
    seen, y = set(), NOISY * np.repeat([1, 1.5], 45)  # so that the folds' scores differ
    for strongest in np.geomspace(0.2, 6, 15):
        model.set_params(l1s=[strongest, 1e-4]).fit(X, y, WEIGHTS)
        mean = np.average(model.scores_, 0, totals)
        error = np.sqrt(np.average((model.scores_ - mean) ** 2, 0, totals))
        place = (mean >= mean.max() - error[mean.argmax()]).argmax()
        assert model.l1_ == model.l1s_[place] and (model.coef_ == model.coef_path_[place]).all()
        seen.add((int(mean.argmax()), int(place)))
    assert {(1, 0), (1, 1)} <= seen


def free_parameters(coef):
    """The intercept and the clusters. Only fused coefficients are equal."""
    return 1 + len(set(coef) - {0})


@pytest.mark.parametrize(("criterion", "k"), [("aic", 2), ("bic", np.log(WEIGHTS.sum()))])
def test_information_criteria_count_the_clusters_of_levels(criterion, k):
    model = GraphGuidedRegressorCV(
        [0.05, 0.005], graph=None, loss="poisson", standardize=True, criterion=criterion
    )
    model.fit(TABLE, COUNTS, WEIGHTS, offset=np.log(EXPOSURE))
    kept, expected = model.coef_, []
    for step in zip(model.coef_path_, model.intercept_path_, strict=True):
        model.coef_, model.intercept_ = step
        rates = EXPOSURE * model.predict(TABLE)
        deviance = WEIGHTS.sum() * mean_poisson_deviance(COUNTS, rates, sample_weight=WEIGHTS)
        expected.append(deviance + k * free_parameters(model.coef_))
    np.testing.assert_allclose(model.scores_, [np.negative(expected)], rtol=1e-5)
    assert (kept == model.coef_path_[np.argmin(expected)]).all()


@pytest.mark.slow
def test_the_classes_criteria_are_summed_and_balancing_keeps_n():
    model = GraphGuidedClassifierCV([0.1, 0.01], graph=None, criterion="bic")
    model.set_params(class_weight="balanced").fit(X, LABELS)
    weights = N / 3 / (LABELS[:, None] == LABELS[None, :]).sum(axis=1)
    expected = np.zeros(2)
    for s, t in np.ndindex(2, 3):
        coef, own = model.coef_path_[s, t], model.classes_[t] == LABELS
        chances = expit(X @ coef + model.intercept_path_[s, t])
        expected[s] += 2 * N * log_loss(own, chances, sample_weight=weights)
        expected[s] += np.log(N) * free_parameters(coef)
    np.testing.assert_allclose(model.scores_, [-expected], rtol=1e-5)


def test_leave_one_out_is_near_true_refits():
    model = GraphGuidedRegressorCV([0.01], graph=None, criterion="loo").fit(X, NOISY)
    plain = GraphGuidedRegressor(0.01, graph=None)
    left_out = [plain.fit(X, NOISY, np.arange(N) != i).predict(X)[i] for i in range(N)]
    assert -model.scores_.item() == pytest.approx(np.mean((left_out - NOISY) ** 2) / 2, rel=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"criterion": "gcv"}, "criterion must be one of.*found 'gcv'"),
        ({"criterion": "loo", "loss": "quantile"}, 'with curvature.*found loss="quantile"'),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        GraphGuidedRegressorCV(**options).fit(X, NOISY)


def test_a_loss_without_a_likelihood_has_no_bic():
    with pytest.raises(ValueError, match='with a likelihood; found loss="hinge"'):
        GraphGuidedClassifierCV(criterion="bic", loss="hinge").fit(X, LABELS)


def test_bic_passes_over_the_fits_that_interpolate():
    wide = np.random.default_rng(0).normal(size=(20, 32))
    model = GraphGuidedRegressorCV(graph=None, criterion="bic")
    model.fit(wide, 3 * wide[:, 0] + np.random.default_rng(1).normal(size=20))
    assert np.count_nonzero(model.coef_path_[-1]) >= 18 and model.scores_[0, -1] == -np.inf
    assert model.coef_[0] > 1 and np.count_nonzero(model.coef_) <= 10
    with pytest.raises(ValueError, match="not finite at any strength"):
        model.set_params(l1s=[1e-3]).fit(wide, np.random.default_rng(1).normal(size=20))

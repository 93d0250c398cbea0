"""scikit-learn's own checks of its interface."""

import re

import pytest
from sklearn.utils.estimator_checks import check_estimator, estimator_checks_generator

from jadmm.estimators import (
    GraphGuidedClassifier,
    GraphGuidedClassifierCV,
    GraphGuidedRegressor,
    GraphGuidedRegressorCV,
)

pytestmark = pytest.mark.filterwarnings("ignore:coef_ is all zero", "ignore:accuracy cannot tell")


def named(estimator):
    return f"{type(estimator).__name__}-{estimator.loss}"


@pytest.mark.parametrize(
    "estimator",
    [
        GraphGuidedRegressor(),
        pytest.param(GraphGuidedClassifier(), marks=pytest.mark.slow),
        pytest.param(GraphGuidedRegressorCV([0.1, 0.01], cv=2), marks=pytest.mark.slow),
        pytest.param(GraphGuidedClassifierCV([0.1, 0.01], cv=2), marks=pytest.mark.slow),
    ],
    ids=named,
)
def test_check_estimator(estimator):
    results = check_estimator(estimator, on_skip=None, on_fail=None)
    assert not {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}
    assert sum(result["status"] == "passed" for result in results) > 50


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator",
    [
        *(GraphGuidedRegressor(loss=loss) for loss in ("huber", "quantile", "poisson", "tweedie")),
        *(GraphGuidedClassifier(loss=loss) for loss in ("multinomial", "hinge", "huber_hinge")),
    ],
    ids=named,
)
def test_the_checks_that_depend_on_the_loss(estimator):
    """The others read X, the parameters and the attributes, which every loss does alike."""
    wanted, count = r"check_(regress|classif|class_weight|supervised|sample_weight_eq|fit2d_1)", 0
    for own, check in estimator_checks_generator(estimator):
        if re.match(wanted, getattr(check, "func", check).__name__):
            check(own)
            count += 1
    assert count > 10

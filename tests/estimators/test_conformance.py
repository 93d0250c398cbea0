import pytest
from sklearn.utils.estimator_checks import check_estimator

from jadmm.estimators import (
    GraphGuidedClassifier,
    GraphGuidedClassifierCV,
    GraphGuidedRegressor,
    GraphGuidedRegressorCV,
)


@pytest.mark.filterwarnings("ignore:coef_ is all zero", "ignore:accuracy cannot tell")
@pytest.mark.parametrize(
    "estimator",
    [
        GraphGuidedRegressor(),
        GraphGuidedClassifier(),
        GraphGuidedRegressorCV([0.1, 0.01], cv=2),
        GraphGuidedClassifierCV([0.1, 0.01], cv=2),
        *(GraphGuidedRegressor(loss=loss) for loss in ("huber", "quantile", "poisson", "tweedie")),
        *(GraphGuidedClassifier(loss=loss) for loss in ("multinomial", "hinge", "huber_hinge")),
    ],
    ids=lambda estimator: f"{type(estimator).__name__}-{estimator.loss}",
)
def test_check_estimator(estimator):
    results = check_estimator(estimator, on_skip=None, on_fail=None)
    assert not {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}
    assert sum(result["status"] == "passed" for result in results) > 50

"""How the CV estimators make folds, score them, route metadata and break ties."""

import numpy as np
import pytest
from sklearn import config_context
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.metrics import log_loss, make_scorer, mean_squared_error
from sklearn.model_selection import GroupKFold, KFold, LeavePOut, StratifiedKFold, cross_validate
from sklearn.pipeline import make_pipeline

from jadmm.estimators import (
    GraphGuidedClassifier,
    GraphGuidedClassifierCV,
    GraphGuidedRegressor,
    GraphGuidedRegressorCV,
    _model,
)
from tests.estimators.data import EDGES, NOISY, WEIGHTS, N, X, Y

ROWS = np.arange(N)
HALVES = [(ROWS[45:], ROWS[:45]), (ROWS[:45], ROWS[45:])]
GROUPS = ROWS % 6


def searched(**options):
    return GraphGuidedRegressorCV([0.1, 0.01], **{"graph": EDGES, "cv": 2} | options)


class SweepBegan(Exception):
    pass


@pytest.fixture
def no_sweep(monkeypatch):
    def sweep(*_, **__):
        raise SweepBegan

    monkeypatch.setattr(_model, "sweep", sweep)


def test_each_fold_is_standardised_on_its_own_training_rows():
    wild = X * np.where(ROWS < 45, 1, 8)[:, None] ** np.linspace(-1, 1, 6)
    model = searched(standardize=True, l2=0.1).fit(wild, Y, WEIGHTS)
    for scores, (train, test) in zip(model.scores_, HALVES, strict=True):
        scaled = wild / np.repeat(wild[train], WEIGHTS[train], axis=0).std(axis=0)
        for score, l1 in zip(scores, model.l1s_, strict=True):
            plain = GraphGuidedRegressor(l1, 0.1, EDGES).fit(
                scaled[train], Y[train], WEIGHTS[train]
            )
            errors = (plain.predict(scaled[test]) - Y[test]) ** 2
            assert -score == pytest.approx(np.average(errors, weights=WEIGHTS[test]), rel=1e-4)


def test_equal_accuracies_go_to_the_lowest_held_out_loss_and_a_warning_says_so():
    exposed, labels = ROWS % 2, (ROWS % 8 == 1) | (ROWS == 0)
    model = GraphGuidedClassifierCV([1.0, 0.005], graph=None, cv=2)
    with pytest.warns(UserWarning, match="accuracy cannot tell the chosen fit from a constant"):
        model.fit(exposed[:, None], labels)
    assert (model.scores_[:, 0] == model.scores_[:, 1]).all() and model.l1_ == 0.005
    assert model.set_params(scoring="neg_log_loss").fit(exposed[:, None], labels).l1_ == 0.005


def test_of_equal_scores_and_losses_the_largest_l1_wins_and_then_the_largest_fusion():
    model = searched(fusion=[2.0, 1.0], scoring=lambda *_: 1.0)
    assert model.set_params(l1s=[3.0, 0.01]).fit(X, Y).l1_ == 0.01
    model.set_params(l1s=[100.0, 200.0]).fit(X, Y)  # every fit is the constant
    assert (model.l1_, model.fusion_) == (200, 2)


def test_a_scorer_knows_the_class_that_a_fold_does_not_hold_out():
    labels, (train, test) = (NOISY > 1) & (ROWS >= 30), (ROWS[30:], ROWS[:30])
    folds = [(train, test), (ROWS[::2], ROWS[1::2])]
    model = GraphGuidedClassifierCV([0.1, 0.01], graph=None, cv=folds, scoring="neg_log_loss")
    plain = GraphGuidedClassifier(0.1, graph=None).fit(X[train], labels[train])
    wanted = log_loss(labels[test], plain.predict_proba(X[test]), labels=[False, True])
    assert model.fit(X, labels).scores_[0, 0] == pytest.approx(-wanted, rel=1e-4)


SURVIVAL = np.c_[np.minimum(ROWS + 1, 40), ROWS < 39]  # in the order of time


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (GraphGuidedClassifierCV(loss="hinge", scoring="neg_log_loss"), Y > 0, "predict_proba"),
        (
            GraphGuidedClassifierCV(scoring="roc_auc", cv=HALVES),
            ROWS < 9,
            "NaN on fold 1|one class",
        ),
        (GraphGuidedClassifierCV(scoring="f1"), ROWS % 3, "multiclass"),
        (searched(scoring="r2", cv=N), Y, "NaN on fold 0, which holds out 1 rows"),
        (searched(scoring=["r2", "max_error"]), Y, "one scorer or its name"),
        (searched(scoring="best"), Y, "not a valid scoring"),
        (searched(cv=GroupKFold(2)), Y, "groups"),
        (searched(cv=LeavePOut(6)), Y, "622,614,630 folds.*limit is 1,491,308"),
        (GraphGuidedRegressorCV(10**9), Y, "6,000,000,000 fits, and the limit is 1,000,000"),
        (
            searched(loss="cox", cv=KFold(2), scoring=GraphGuidedRegressorCV.score),
            SURVIVAL,
            "(?s)needs an event.*before any fit, on fold 1",
        ),
    ],
)
def test_what_must_fail_fails_before_the_sweep(no_sweep, model, y, message):
    with pytest.raises((ValueError, TypeError, AttributeError), match=message):
        model.fit(X, y)


@pytest.mark.parametrize("cv", [3, StratifiedKFold(3, shuffle=True, random_state=0)])
def test_cox_folds_are_stratified_by_event(no_sweep, cv):
    events = []

    def scoring(model, X, y):
        events.append(y[:, 1].sum())
        return 0.0

    with pytest.raises(SweepBegan):
        searched(loss="cox", cv=cv, scoring=scoring).fit(X, SURVIVAL)
    assert events == [13, 13, 13]


@pytest.fixture
def routing():
    with config_context(enable_metadata_routing=True):
        yield


def test_a_scorer_gets_what_it_requests_and_nothing_else(routing):
    def metric(y, predicted, sample_weight=None):
        return -mean_squared_error(y, predicted, sample_weight=sample_weight)

    def scores(request, **params):
        scorer = make_scorer(metric).set_score_request(sample_weight=request)
        return searched(scoring=scorer).fit(X, Y, WEIGHTS, **params).scores_[0, 0]

    plain = GraphGuidedRegressor(0.1, graph=EDGES).fit(X[45:], Y[45:], WEIGHTS[45:])
    errors = -((plain.predict(X[:45]) - Y[:45]) ** 2)
    assert scores(False) == pytest.approx(errors.mean(), rel=1e-4)
    assert scores(True) == pytest.approx(np.average(errors, weights=WEIGHTS[:45]), rel=1e-4)
    assert searched().fit(X, Y, WEIGHTS).scores_[0, 0] == pytest.approx(scores(True))
    by_alias = scores("cost", cost=GROUPS.tolist())
    assert by_alias == pytest.approx(np.average(errors, weights=GROUPS[:45]), rel=1e-4)
    with pytest.raises(UnsetMetadataPassedError):
        scores(None)
    with pytest.raises(TypeError, match="cost"):
        searched().fit(X, Y, cost=GROUPS)


def test_groups_reach_the_splitter_through_other_routers(routing):
    model, (train, _) = searched(cv=GroupKFold(2)), HALVES[0]
    wanted = searched(cv=list(GroupKFold(2).split(train, groups=GROUPS[train])))
    wanted = wanted.fit(X[train], Y[train]).scores_
    outer = cross_validate(model, X, Y, cv=2, params={"groups": GROUPS}, return_estimator=True)
    np.testing.assert_allclose(outer["estimator"][0].scores_, wanted)
    for own in (model, searched(cv=GroupKFold(2)).set_fit_request(groups=True)):
        pipeline = make_pipeline(own).fit(X[train], Y[train], groups=GROUPS[train])
        np.testing.assert_allclose(pipeline[-1].scores_, wanted)
    # Groups that only the outer splitter wants are not forced on the estimator.
    cross_validate(searched(), X, Y, cv=GroupKFold(2), params={"groups": GROUPS})


def test_further_keywords_need_routing():
    with pytest.raises(TypeError, match=r"\['cost'\].*enable_metadata_routing"):
        searched().fit(X, Y, cost=GROUPS)

import numpy as np
import pytest

from jadmm import Status

from .oracle import random_case
from .random_problems import STRUCTURES, draw, judged, summary, trial
from .random_problems.reference import Centred, reference

# With the most of 25 draws that may have a minimum and yet not converge. float32 cannot hold a
# proof beside the largest means, which about half of its draws have.
QUICK = {
    "logistic-l1-graph_guided-dense-intercept": 0,
    "squared-box-matrix-dense-intercept": 0,
    "own_squared-l1-identity-dense-intercept": 0,
    "glm_poisson-l1-graph_guided-dense-intercept-offset": 0,
    "huber_hinge-box-identity-sparse": 1,
    "squared-l1-graph-wide": 1,
    "squared-l1-graph_guided-float32-intercept": 12,
}


@pytest.mark.parametrize("name", QUICK)
def test_problems_converge_and_never_falsely(name):
    (structure,) = (structure for structure in STRUCTURES if str(structure) == name)
    outcomes = [outcome for seed in range(25) for outcome in trial(structure, seed)]
    assert not [each for each in outcomes if each.wrong or each.status == Status.DIVERGED]
    missed = [each for each in outcomes if each.missed]
    assert len(missed) <= QUICK[name], missed
    assert summary(outcomes)["not compared"] <= 2


def test_fused_columns_of_very_different_scales_in_the_wide_metric():
    for seed in (37, 72, 81):
        (outcome,) = judged([draw(seed, "squared", "l1", "graph", "wide", False)], "wide")
        assert outcome.status == Status.CONVERGED and outcome.excess <= 1


@pytest.mark.parametrize(
    ("name", "seeds", "solvable"),
    [
        ("finite_sum-l1-graph-dense", [161], False),  # f is flat, and h is all of the objective
        ("own_squared-l1-identity-float32-intercept", [226], False),  # the intercept's rounding
        (
            "huber_hinge-l1-matrix-dense-intercept",
            [74],
            True,
        ),  # a flat f, and an optimum of 0
        ("multinomial-l1-graph_guided-dense-intercept", [27, 104, 199], True),  # a flat direction
    ],
)
def test_draws_of_rare_kinds(name, seeds, solvable):
    (structure,) = (structure for structure in STRUCTURES if str(structure) == name)
    for outcome in (outcome for seed in seeds for outcome in trial(structure, seed)):
        assert not outcome.wrong and not (solvable and outcome.missed), outcome


def test_the_reference_does_not_depend_on_the_origin():
    case = random_case("squared", intercept=True)
    case = case.but(X=np.round(case.X * 64) / 64, targets=np.round(case.targets * 64) / 64)
    moved, best = case.but(X=case.X + 2**23, targets=case.targets - 2**23), case.optimum()
    assert reference(moved).objective == pytest.approx(best.objective, rel=1e-9)
    intercept = best.intercept - 2**23 * (1 + best.x.sum())
    assert Centred.of(moved).objective(best.x, intercept) == pytest.approx(best.objective, rel=1e-9)


def test_the_reference_knows_which_problems_have_a_minimum():
    case = random_case("logistic", operator="graph")
    separable = case.but(targets=np.sign(case.X[:, 5]))  # no edge touches that column
    assert reference(case).kind == reference(separable.but(l2=0.1)).kind == "minimum"
    assert reference(separable).kind == "no minimum"
    counts = random_case("glm_poisson", intercept=True)
    assert reference(counts).kind == "minimum"
    assert reference(counts.but(targets=0 * counts.targets)).kind == "no minimum"

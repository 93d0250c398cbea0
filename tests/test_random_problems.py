import numpy as np
import pytest

import jadmm
from jadmm import Status
from jadmm.methods.default.rules import RULES

from .oracle import random_case
from .random_problems import (
    Structure,
    batches,
    cases,
    cones,
    draw,
    judged,
    patterns,
    report,
    summary,
    trial,
)
from .random_problems.reference import Centred, reference
from .random_problems.structures import FEW, LOSSES, PATHS, structures
from .random_problems.trials import route

# For each rule of the default, a structure that takes it and the number of draws.
BY_RULE = {
    "gram": ("dense-squared-box-matrix-intercept", 25),
    "dense": ("dense-logistic-l1-graph_guided-intercept", 25),
    "tall": ("tall-logistic-l1-graph-intercept", 1),
    "sampled": ("stochastic-logistic-l1-graph_guided-intercept", 3),
    "sparse": ("chain-glm_huber-l1-differences-float32", 5),
    "rows": ("sparse_wide-squared-l1-identity-offset", 2),
    "wide_batches": ("low_rank_stochastic-logistic-l1-identity-intercept", 3),
    "wide": ("low_rank-squared-l1-graph", 25),
}


def assert_draws_converge(name, count):
    outcomes = [each for seed in range(count) for each in trial(Structure.named(name), seed)]
    assert not [
        o for o in outcomes if o.wrong or o.worse or o.missed or o.status == Status.DIVERGED
    ]
    assert summary(outcomes)["not compared"] <= min(2, count // 2)
    assert any(each.converged for each in outcomes)


@pytest.mark.parametrize("rule", [rule.name for rule in RULES])
def test_each_rule_converges_and_never_falsely(rule):
    name, count = BY_RULE[rule]
    assert route(Structure.named(name)) == (rule,)
    assert_draws_converge(name, count)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "dense-own_squared-l1-identity-intercept",
        "dense-glm_poisson-l1-graph_guided-intercept-offset",
        "sparse-huber_hinge-box-identity",
        "dense-squared-l1-graph_guided-intercept-float32",
    ],
)
def test_problems_converge_and_never_falsely(name):
    assert_draws_converge(name, 25)


@pytest.mark.slow
def test_a_smoothed_hinge_on_raw_and_nearly_square_data():
    """With a pass over X in only one step of eight, each draw takes about 300 epochs or more."""
    structure = Structure.named("square-huber_hinge-l1-graph_guided")
    for outcome in (each for seed in (0, 1) for each in trial(structure, seed, max_epochs=180)):
        assert outcome.converged and not outcome.wrong, outcome


@pytest.mark.slow
def test_patterns_and_derivatives_are_those_of_the_optimum():
    structure = Structure.named("dense-logistic-l1-graph_guided-intercept")
    findings = [patterns.finding(structure, seed) for seed in range(30, 40)]
    assert not [each for each in findings if patterns.faults(each) or not each.converged]
    counts = patterns.summary(findings)
    assert counts["derivatives judged"] >= 5 and counts["polished, %"] == 100


@pytest.mark.slow
def test_a_backward_solve_that_cannot_reach_its_aim_keeps_its_solution():
    structure = Structure.named("trend-squared-l1-trend")
    errors = [patterns.finding(structure, seed).slope_error for seed in (9, 48, 50, 52)]
    assert max(errors) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "dtype", "seeds"),
    [
        ("squared", "float32", [13, 72, 74]),  # rounding in a multiplier near its bound
        ("hinge", "float32", [3, 11, 34, 6, 7, 54]),  # the last three stay at x = 0
        ("multinomial", "float64", [93]),  # the backward solve passes its best point
    ],
)
def test_derivatives_where_rounding_is_near_a_kink(loss, dtype, seeds):
    structure = Structure.named(f"dense-{loss}-l1-graph_guided-intercept-{dtype}")
    findings = [patterns.finding(structure, seed) for seed in seeds]
    assert all(each.converged and each.slope_error <= each.tolerance for each in findings)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [28, 76, 81])
def test_a_derivative_that_float32_cannot_vouch_for_is_right_or_nan_and_right_in_float64(seed):
    # The columns' scales are far apart. The backward solve misses held rows, or is all rounding.
    name = "dense-squared-l1-graph_guided-intercept-float"
    narrow, wide = (patterns.finding(Structure.named(name + bits), seed) for bits in ("32", "64"))
    assert narrow.converged and (narrow.slope_error <= 0.1 or narrow.slope_error == np.inf)
    # In float64 the first draw is too near a kink to judge.
    assert wide.polished and (seed == 28 or wide.slope_error <= 0.01)


@pytest.mark.slow
def test_each_lane_of_a_batch_agrees_with_its_single_solve():
    name = "dense-glm_poisson-l1-identity-intercept"
    lanes = [lane for seed in range(3) for lane in batches.lanes_of(name, seed, polish=True)]
    assert len(lanes) == 3 * batches.LANES and np.all(lanes)


@pytest.mark.slow
def test_fused_columns_of_very_different_scales_in_the_wide_metric():
    for seed in (37, 72, 81):
        case = draw(seed, "squared", "l1", "graph", "dense", False)
        outcome = judged(case, jadmm.solve(case.problem(), jadmm.methods.auto(max_dense_columns=0)))
        assert outcome.converged and outcome.excess <= 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "seeds", "solvable"),
    [
        ("dense-finite_sum-l1-graph", [161], False),  # f is flat, and h is all of the objective
        ("dense-own_squared-l1-identity-intercept-float32", [226], False),  # intercept's rounding
        ("dense-huber_hinge-l1-matrix-intercept", [74], True),  # a flat f, and an optimum of 0
        ("dense-multinomial-l1-graph_guided-intercept", [27, 104, 199], True),  # a flat direction
        ("dense-multinomial-l1-graph-offset", [3, 9, 10, 18], True),  # one along fused columns
        ("trend-glm_huber-l1-trend", [31, 62], True),  # a start where f is linear in every row
        ("chain-glm_huber-l1-differences-float32", [0, 14, 22, 25, 30], True),  # small units
        ("chain-quantile-l1-differences-float32", [17, 31, 42], True),  # exact differences
        (
            "sampled_hessian-hinge-l1-graph-intercept-offset-unweighted-float32",
            [13],
            False,
        ),  # kinks
        ("sparse_wide-squared-l1-identity-offset", [3, 14], True),  # too stiff for Nystrom's form
        ("matrix_free-quantile-l1-differences-warm", [3, 6, 9], True),  # x trails the smoothing
        ("dense-squared-l1_ball-identity-intercept", [20, 86, 97], True),  # twins in the support
        ("working_set-cox-l1-identity", [2], True),  # outgrows its set
    ],
)
def test_draws_of_rare_kinds(name, seeds, solvable):
    for outcome in (outcome for seed in seeds for outcome in trial(Structure.named(name), seed)):
        assert not outcome.wrong and not (solvable and outcome.missed), outcome


@pytest.mark.parametrize(
    "seeds",
    [[79, 182, 233, 383, 469, 981, 1052], [75, 680, 738, 898, 1910]],
    ids=["rounding outweighs tol times a tiny objective", "the iterate overshoots for many epochs"],
)
def test_a_hinge_does_not_stall_under_jit(seeds):
    structure = Structure.named("dense-hinge-l1-graph-intercept")
    for outcome in (outcome for seed in seeds for outcome in trial(structure, seed, jit=True)):
        assert outcome.converged and not outcome.wrong, outcome


def test_each_path_meets_offsets_warm_starts_and_both_dtypes():
    every = structures()
    assert [Structure.named(str(each)) for each in every] == every
    for name in PATHS:
        own = [each for each in every if each.path == name]
        assert {each.dtype for each in own} == {"float32", "float64"}
        assert name == "sweep" or {"offset", "warm"} <= set().union(*(each.extras for each in own))
    assert {each.loss for each in every if each.path == "tall"} == set(LOSSES)


def test_the_problems_reach_every_rule_and_wrapper():
    double = [each for each in structures() if each.dtype == "float64"]
    chosen = {(each.path, each.loss): each for each in double if each.loss in FEW}
    reached = {name for each in chosen.values() for name in route(each)}
    assert reached == {rule.name for rule in RULES} | {"working set", "smoothing"}


def test_copies_of_rows_are_the_problem_that_the_peer_gets():
    for extras in ("offset", "unweighted"):
        (case,) = cases(Structure.named(f"stochastic-logistic-l1-graph-{extras}"), 2)
        loss, x = case.problem().loss, np.linspace(-0.1, 0.1, 12)
        assert (loss.n, len(case.X)) == (3000, 64)
        assert loss.value(x) == pytest.approx(case.but(strength=0).objective(x, 0), rel=1e-12)


def test_the_judge_sees_each_kind_of_fault(tmp_path):
    case = random_case("logistic", intercept=True)
    found = jadmm.solve(case.problem())
    good = judged(case, found, "a:0")
    assert good.converged and not (good.wrong or good.worse)
    assert judged(case, found.replace(intercept=found.intercept + 0.01)).wrong
    stopped = found.replace(status=Status.STALLED, x=1.1 * found.x)
    left = judged(case, stopped, "a:0")
    assert left.missed and left.worse and not left.wrong
    forgetful = stopped.replace(history=found.history._replace(objective=np.array([np.nan])))
    assert not judged(case, forgetful).worse
    assert judged(case, forgetful, init=found).worse
    assert judged(case, forgetful.replace(x=-found.x)).worse

    with (tmp_path / "run").open("w") as file:
        report.save(file, [good])
    assert report.load(tmp_path / "run") == [good]
    assert "0 are gained and 1 lost" in report.comparison([left], [good])


def test_an_optimum_that_float32_cannot_hold_is_counted_apart():
    case = random_case("squared", intercept=True)
    found = jadmm.solve(case.problem())
    found = found.replace(x=np.float32(found.x), status=Status.STALLED)
    assert judged(case, found).missed
    assert not judged(case.but(X=case.X + 1e7), found).missed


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


@pytest.mark.parametrize("loss", cones.LOSSES)
def test_the_cone_programs_agree_with_cvxpy(loss):
    rng = np.random.default_rng(0)
    rows = {"offset": rng.normal(size=40), "weights": rng.integers(0, 3, 40)}
    case = random_case(loss, intercept=loss != "cox", l2=0.01, level=0.3, delta=0.4, **rows)
    found = cones.optimum(case, rng.uniform(0.5, 2, 6), size=0.1)
    reached = found.objective, case.objective(found.x, found.intercept)
    np.testing.assert_allclose(reached, case.optimum().objective, rtol=1e-8)

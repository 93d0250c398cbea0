"""The rules of `python -m benchmarks.speed`, on made-up times, and its peers' formulations."""

import importlib

import numpy as np
import pytest

from benchmarks import ablation
from benchmarks.speed import __main__ as command
from benchmarks.speed import peers, race, release, report, targets
from benchmarks.speed.tasks import Answer, Task
from benchmarks.speed.timing import Entry

from .oracle import random_case

RACE = targets.Race("Work", "section", ("kind",), ("a", "b"), mean=3, worst=1)


def results(*rows):
    return {"section": {f"case {k}": {"kind": "kind"} | row for k, row in enumerate(rows)}}


def test_a_mean_is_over_the_best_peer_of_every_case():
    short = {"over": 16.0, "fails": False}
    found = RACE.standing(results({"jadmm": 1, "a": 4, "b": 2}, {"jadmm": 2, "a": short}))
    assert found.mean == pytest.approx(4) and str(found) == "over 4x (2x to 8x)"
    quick_failure = {"jadmm": 1, "a": {"over": 0.1, "fails": True}, "b": 5}
    assert str(RACE.standing(results(quick_failure))) == "5x"


@pytest.mark.parametrize(
    ("second", "verdict"),
    [({"jadmm": 1, "a": 2}, "met"), ({"jadmm": 2, "a": 1}, "missed"), ({"failed": "x"}, "missed")],
)
def test_one_slow_or_failed_case_misses_a_target(monkeypatch, second, verdict):
    monkeypatch.setattr(targets, "RACES", [RACE])
    ((*_, found),) = targets.verdicts(results({"jadmm": 1, "a": 100}, second))
    assert found.strip("*") == verdict


def test_a_failed_case_is_recorded():
    row = command.measured(Entry("kind", "case", lambda: 1 / 0))
    assert row == {"kind": "kind", "failed": "division by zero"}


@pytest.mark.parametrize("start", [2, 6, 9])
def test_a_peer_gets_the_loosest_tolerance_that_reaches_the_gap(start):
    case = random_case("squared", strength=0.0)
    best = np.linalg.lstsq(case.X, case.targets)[0]
    task, calls = Task(case, case.objective(best, 0)), []

    def fit(tol):
        calls.append(tol)
        return Answer(best + (tol > 2e-5))

    k, _, reached = race._loosest(task, fit, start, np.inf, np.inf)
    assert (k, reached) == (5, True) and len(calls) == len(set(calls))


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")  # the gap is what is judged
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("loss", ["squared", "tweedie", "multinomial", "quantile"])
def test_clarabel_is_given_the_same_problem(loss, intercept):
    case = random_case(loss, l2=0.01, intercept=intercept)
    task = Task(case, case.optimum().objective)
    assert task.gap(peers.clarabel(task, 60)(1e-9)) < 1e-6


def test_every_marked_place_in_the_manual_can_be_filled():
    names = {*command.SECTIONS, "lasso", "other_lassos", "summary", "sentences", "headlines"}
    for page in (release.ROOT / "README.md", release.ROOT / "docs" / "performance.md"):
        text = page.read_text("utf-8")
        filled = report.filled(text, dict.fromkeys(names, "FILLED"))
        assert filled.count("FILLED") == text.count("<!-- end -->") > 0
        assert report.filled(text, {}) == text


def test_the_ablation_names_settings_that_exist():
    settings = {}
    for module in ablation.SETTINGS:
        settings |= vars(importlib.import_module(module))
    assert {name for off in ablation.HEURISTICS.values() for name in off} <= set(settings)

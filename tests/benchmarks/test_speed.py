"""The rules of `python -m benchmarks.speed`, on made-up times, and its peers' formulations."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from benchmarks import ablation
from benchmarks.speed import __main__ as command
from benchmarks.speed import peers, race, report, targets
from benchmarks.speed.tasks import Answer, Task
from benchmarks.speed.timing import Compiled, Entry, Timed, at_two_sizes
from jadmm.methods.default import beta

from ..oracle import random_case
from ..shared import needs_shared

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


def test_growth_leaves_out_a_first_call_that_would_use_up_the_budget():
    def program(*seconds):
        times = iter(seconds)
        return Compiled(lambda: Timed(next(times), None), 0.0, 0, 0)

    short, long = at_two_sizes(program(0.75, 0.5, 0.25, 0.5), program(6.0, 2.5), budget=1)
    assert (short.seconds, long.seconds) == (0.25, 2.5)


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


@pytest.mark.parametrize(
    ("defaults", "verdict"), [((1, 2), "met"), ((1.6, 1.6), "missed"), ((0.5, 2.6), "missed")]
)
def test_the_polish_has_a_mean_and_a_worst_cost(defaults, verdict):
    ((*_, found),) = targets.verdicts(results(*({"jadmm": 1, "default": t} for t in defaults)))
    assert found.strip("*") == verdict


def long_jobs(**more):
    row = {"kind": "job", "jadmm": 1.0, "default": 1.25, "polished": "yes", "commit": "new"} | more
    return {"long": dict.fromkeys(("steps", "trend"), row)}


def test_a_run_replaces_only_the_lines_that_it_measured_and_the_others_stay_marked():
    def run(page, name):
        new = report.table({name: {"kind": "k", "commit": "new", "jadmm": 5.0, "default": 6.0}})
        return report.filled(page, {"t": new})

    old = "| case | jadmm | a |\n|-|-|-|\n| x | 1 s | 2 s |\n| y | 3 s | 4 s |"
    page = report.outdated(f"<!-- t -->\n{old}\n<!-- end -->")
    assert report.EARLIER in page and report.outdated(page) == page
    partly = run(page, "y")
    assert partly.splitlines()[2:-2] == [
        "| case | jadmm | default | a |",
        "| --- | --- | --- | --- |",
        "| x † | 1 s |  | 2 s |",
        "| y | 5 s | 6 s |  |",
        "",
        report.SOME_EARLIER,
    ]
    assert run(partly, "y") == partly
    assert not any(mark in run(partly, "x") for mark in ("†", "earlier"))


def test_a_mean_in_the_manual_needs_every_case_and_its_peers():
    raced, alone = long_jobs(Clarabel=8.0), long_jobs(**{"without peers": True})
    assert set(report.blocks(raced, raced)) == {"long", "summary", "polish"}
    assert set(report.blocks(raced, {})) == {"long"}
    assert set(report.blocks(alone, alone)) == {"polish"}
    assert report.blocks({}, {}) == {}
    assert "| ahead | Clarabel | 8x (8x to 8x) | 2 |" in report.blocks(raced, raced)["summary"]


def test_the_readme_shows_a_first_call_only_if_it_compiled():
    def blocks(seconds):
        headline, short = targets.HEADLINES[-1], {"over": 0.1, "fails": True}
        row = {"kind": "k", "default": 1.0, "compile": seconds, "saga": short, "skglm": 2.0}
        return report.blocks({headline.section: {headline.case: row}}, {})

    assert blocks(4.0)["headlines"].endswith("| 5 s | 1 s | skglm: 2 s |")
    assert "headlines" not in blocks(0.1)


@needs_shared
def test_the_readmes_cases_exist():
    for section, case in targets.README_CASES:
        assert case in [entry.name for entry in command.SECTIONS[section].entries(race.Options())]


@needs_shared
def test_a_kind_that_was_measured_only_in_part_is_left_out():
    some = {"first_call": {"`solve` on a9a": {"kind": "first call"}}}
    assert command.whole_kinds(some) == {"first_call": {}}


def test_every_result_reaches_the_manual(tmp_path, monkeypatch):
    (tmp_path / "figures").mkdir()
    for name in ("README", "PERFORMANCE", "TIMINGS"):
        monkeypatch.setattr(report, name, Path(shutil.copy(getattr(report, name), tmp_path)))
    monkeypatch.setattr(report, "PAGES", [report.README, report.PERFORMANCE, report.TIMINGS])
    section, case = targets.NEW_PROCESS
    process = {
        "kind": "process",
        "jadmm": 7.0,
        "Clarabel": 8.0,
        "jadmm, from a compile cache": 77.0,
    }
    found = long_jobs(Clarabel=88.0) | results({"jadmm": 99.0}) | {section: {case: process}}
    report.write_manual(found, found)
    readme, performance, timings = (page.read_text("utf-8") for page in report.PAGES)
    assert "later processes take 77 s.\n\n<!-- end -->" in readme
    assert "| Signals, images, maps and volumes | ahead | Clarabel | 88x" in performance
    assert "| steps | 1 s | 1.2 s | yes | 88 s |" in timings and "| case 0 | 99 s |" in timings
    assert (tmp_path / "figures" / "speed.png").stat().st_size > 0


def test_the_ablation_names_constants_that_exist(monkeypatch):
    monkeypatch.setattr(ablation.jax, "clear_caches", lambda: None)  # other tests share programs
    usual = beta.RATE
    for changes in ablation.HEURISTICS.values():
        with ablation.constants(changes):
            assert changes.get("methods.default.beta.RATE", usual) == beta.RATE
    assert usual == beta.RATE

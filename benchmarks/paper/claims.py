"""Turns the measurements into a verdict on each claim of the paper, and into Markdown."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .race import Record

PAPER_METHODS = ("stoc", "opg", "sag", "scas", "svrg", "asvrg")
# A fitted slope this close to -2 counts as 1 / T^2.
SLOPE_MARGIN = 0.2
# To be ahead, a method needs at most this share of the other's gap, or of its work to the floor.
LEAD = 0.9
BEGIN, END = "<!-- begin generated -->", "<!-- end generated -->"


class Claim(NamedTuple):
    text: str
    rule: str
    checks: Mapping[str, bool]  # whether the rule is met, in each setting
    measured: str

    @property
    def verdict(self) -> str:
        met = [setting for setting, passed in self.checks.items() if passed]
        if len(met) == len(self.checks):
            return "holds"
        return f"holds only under a condition: {'; '.join(met)}" if met else "fails"


def slope(gaps: Sequence[float]) -> float:
    """Of log gap against log epochs, fitted from the tenth epoch on."""
    return float(np.polyfit(np.log(np.arange(10, len(gaps) + 1)), np.log(gaps[9:]), 1)[0])


def contraction(gaps: Sequence[float], floor: float) -> float:
    """The mean factor per epoch, until the gap reaches the floor."""
    steps = max(next((k for k, gap in enumerate(gaps) if gap <= floor), len(gaps) - 1), 1)
    return float((gaps[steps] / gaps[0]) ** (1 / steps))


def standing(curve: Record, floor: float, work: str, limit: float) -> tuple[float, float]:
    """The gap after `limit` passes or seconds, and the work to the floor if it is there."""
    spent = np.array(curve[work])
    gaps = np.nan_to_num(np.array(curve["gap"])[spent <= limit], nan=np.inf, posinf=np.inf)
    if len(gaps) and gaps[-1] <= floor:
        return floor, float(spent[np.argmax(gaps <= floor)])
    return float(gaps[-1]) if len(gaps) else np.inf, np.inf


def _ahead(cases: Record, text: str, winners: Sequence[str], losers: Sequence[str]) -> Claim:
    checks, measured = {}, []
    for (title, case), work in itertools.product(cases.items(), ("passes", "seconds")):
        curves = {name: case["curves"][name] for name in (*winners, *losers)}
        limit = np.inf if work == "passes" else min(curve[work][-1] for curve in curves.values())
        found = {k: standing(c, case["optimum"]["floor"], work, limit) for k, c in curves.items()}
        pair = max(winners, key=found.__getitem__), min(losers, key=found.__getitem__)
        at_floor = all(np.isfinite(found[name][1]) for name in pair)
        ours, theirs = (found[name][at_floor] for name in pair)
        setting = f"{title} by {work}"
        checks[setting] = ours < LEAD * theirs
        form = f"{{:.3g}} {work} to the floor" if at_floor else "{:.1e}"
        measured.append(
            f"{setting}: `{pair[0]}` {form.format(ours)}, `{pair[1]}` {form.format(theirs)}"
        )
    rule = f"{_names(winners)} 10% ahead of {_names(losers)}; the closest pair is shown"
    return Claim(text, rule, checks, "<br>".join(measured))


def _names(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def _experiment_claims(results: Record) -> list[Claim]:
    lasso, ridge, names = results["lasso"], results["ridge"], PAPER_METHODS
    accuracy = final_accuracies(results["svm"])

    def more_accurate(text: str, pairs: Sequence[tuple[str, str]]) -> Claim:
        checks, measured = {}, []
        for ours, theirs in pairs:
            lead = 100 * (accuracy[ours] - accuracy[theirs])
            error = lead.std(ddof=1) / len(lead) ** 0.5
            checks[f"`{ours}` against `{theirs}`"] = bool(lead.mean() > 2 * error)
            measured.append(f"`{ours}` less `{theirs}`: {lead.mean():+.2f} ± {error:.2f} points")
        rule = "the last test accuracy leads by two standard errors, paired by split"
        return Claim(text, rule, checks, "<br>".join(measured))

    return [
        _ahead(lasso, "Fused lasso: variance reduction wins", names[2:], names[:2]),
        _ahead(lasso, "Fused lasso: ASVRG-ADMM is the fastest", names[5:], names[:5]),
        _ahead(ridge, "With a ridge: SVRG-ADMM and ASVRG-ADMM lead", names[4:], names[:4]),
        _ahead(ridge, "With a ridge: Algorithm 1 beats SVRG-ADMM", ["asvrg"], ["svrg"]),
        more_accurate(
            "SVM: SVRG-ADMM and ASVRG-ADMM beat STOC-ADMM and a classical SVM",
            [(ours, theirs) for ours in ("svrg", "asvrg") for theirs in ("stoc", "classical")],
        ),
        more_accurate(
            "SVM: ASVRG-ADMM beats SVRG-ADMM",
            [("asvrg", "svrg"), ("asvrg_strongly_convex", "svrg")],
        ),
        more_accurate(
            "SVM: with the exact hinge, the graph-guided model beats a classical SVM",
            [("exact_hinge", "classical")],
        ),
    ]


def _theory_claims(results: Record) -> list[Claim]:
    momentum, rate, memory = results["momentum"], results["linear_rate"], results["memory"]
    pairs = {"l1 = 1e-5": momentum["weak"], "l1 = 1e-3": momentum["strong"]}
    slopes = {setting: slope(pair["asvrg"]) for setting, pair in pairs.items()}
    factor, floor = contraction(rate["identity"], rate["floor"]), rate["floor"]
    gammas = {
        "beta = 1e-4, l1 = 1e-5": (momentum["gamma_weak"]["one"], momentum["weak"]["asvrg"]),
        "beta = 0.1, l1 = 1e-3": tuple(momentum["gamma_strong"][k] for k in ("one", "least")),
    }
    growth = {name: sizes["whole"] / sizes["half"] for name, sizes in memory.items()}
    return [
        Claim(
            "Theorem 2: Algorithm 2's gap falls as 1/T²",
            f"log-log slope over epochs 10 to 100 at most {SLOPE_MARGIN - 2}",
            {setting: value <= SLOPE_MARGIN - 2 for setting, value in slopes.items()},
            "<br>".join(f"{setting}: slope {value:.2f}" for setting, value in slopes.items()),
        ),
        Claim(
            "Algorithm 2 is faster than SVRG-ADMM without strong convexity",
            "lower gap after 100 epochs, both at step 1/(2.5 L)",
            {setting: pair["asvrg"][-1] < pair["svrg"][-1] for setting, pair in pairs.items()},
            "<br>".join(
                f"{setting}: `asvrg` {pair['asvrg'][-1]:.1e}, `svrg` {pair['svrg'][-1]:.1e}"
                for setting, pair in pairs.items()
            ),
        ),
        Claim(
            "Theorem 1: Algorithm 1 converges linearly",
            "the gap's mean factor per epoch is within the bound, for A = I under Proposition 1",
            {"A = I": factor <= rate["bound"] < 1},
            f"factor {factor:.2f}, bound {rate['bound']:.2f}",
        ),
        Claim(
            "Algorithm 1, dual reset included, solves the paper's problems",
            "within 100 times the floor after 30 epochs",
            {
                "A has full row rank": rate["identity"][-1] <= 100 * floor,
                "A = [G; I]": rate["reset"][-1] <= 100 * floor,
            },
            f"A = I: {rate['identity'][-1]:.1e}<br>A = [G; I]: {rate['reset'][-1]:.1e}, "
            f"and {rate['kept'][-1]:.1e} with the dual kept",
        ),
        Claim(
            "The experiments' gamma = 1 can stand in for gamma_min",
            "within twice gamma_min's gap after 100 epochs",
            {setting: one[-1] <= 2 * least[-1] for setting, (one, least) in gammas.items()},
            "<br>".join(
                f"{setting}: {one[-1]:.1e}, gamma_min {least[-1]:.1e}"
                for setting, (one, least) in gammas.items()
            ),
        ),
        Claim(
            "Table 1: only SAG-ADMM and SDCA-ADMM keep a state that grows with n",
            "the state's bytes when n doubles",
            {name: (ratio > 1) == (name in ("sag", "sdca")) for name, ratio in growth.items()},
            "<br>".join(f"`{name}` {ratio:.2f}x" for name, ratio in growth.items()),
        ),
    ]


def claims(results: Record) -> list[Claim]:
    return _theory_claims(results) + _experiment_claims(results)


def final_accuracies(svm: Record) -> dict[str, np.ndarray]:
    return {k: np.array([run["accuracy"][-1] for run in runs]) for k, runs in svm["runs"].items()}


def _table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = (f"| {' | '.join(map(str, row))} |" for row in (header, ["---"] * len(header), *rows))
    return f"### {title}\n\n" + "\n".join(lines)


def _race_row(title: str, case: Record) -> list[str]:
    cells = [f"{title}, {case['train']:,} rows, {case['edges']:,} edges", f"{case['l2']:g}"]
    floor = case["optimum"]["floor"]
    for curve in case["curves"].values():
        end = next((k for k, gap in enumerate(curve["gap"]) if gap <= floor), -1)
        cells.append(f"{curve['gap'][end]:.0e} in {curve['seconds'][end]:.2f} s")
    return [*cells, _names(case["at_edge"])]


def markdown(results: Record) -> str:
    """The verdicts, and the tables behind them."""
    run, svm = results["run"], results["svm"]
    cases = [*results["lasso"].items(), *results["ridge"].items()]
    seconds = {k: np.mean([run["seconds"][-1] for run in runs]) for k, runs in svm["runs"].items()}
    sections = [
        f"Measured by `{run['command']}` in {run['seconds']:.0f} s, with JAX {run['jax']} in "
        f"float64 on {run['machine']}.",
        _table(
            "Verdicts",
            ["Claim", "Rule", "Verdict", "Measured"],
            ([c.text, c.rule, f"**{c.verdict}**", c.measured] for c in claims(results)),
        ),
        _table(
            f"Gap and time after {run['budget']['passes']} passes, or on reaching the floor",
            [
                "Data",
                "l2",
                *(f"`{name}`" for name in cases[0][1]["curves"]),
                "Step at the grid's end",
            ],
            (_race_row(title, case) for title, case in cases),
        ),
        _table(
            f"{svm['title']}: mean and standard deviation over {run['budget']['splits']} splits",
            ["Method", "Test accuracy, %", "Seconds"],
            (
                [f"`{k}`", f"{100 * a.mean():.2f} ± {100 * a.std(ddof=1):.2f}", f"{seconds[k]:.2f}"]
                for k, a in final_accuracies(svm).items()
            ),
        ),
        "`exact_hinge` is `auto` on the hinge with no smoothing. Its largest proven gap, over all "
        f"classes and splits, is {max(run['gap'][0] for run in svm['runs']['exact_hinge']):.1e}.",
        _table(
            "Memory on a9a in kB, without the data",
            ["Method", "State, half the rows", "State", "XLA's scratch space for an epoch"],
            (
                [f"`{name}`", *(f"{sizes[k] / 1000:,.0f}" for k in ("half", "whole", "scratch"))]
                for name, sizes in results["memory"].items()
            ),
        ),
    ]
    return "\n\n".join(sections) + "\n"


def with_generated(page: str, text: str) -> str:
    """The page, with `text` between its two markers."""
    if not 0 <= page.find(BEGIN) < page.find(END):
        raise ValueError(f"the page needs the line {BEGIN} and, after it, {END}")
    return f"{page[: page.find(BEGIN)]}{BEGIN}\n{text}{page[page.find(END) :]}"

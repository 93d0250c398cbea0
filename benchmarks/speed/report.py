"""Turns the measurements into tables and a plot, and fills the manual's figures with them."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from .release import RELEASE
from .targets import RACES, Race, Results, Standing, figure, rows_of, verdicts
from .timing import Row

# The races in the README's table.
HEADLINES = (
    "Graph-guided logistic regression",
    "Graph-guided least squares",
    "Signals, images, maps and volumes",
    "One logistic lasso",
    "A lasso path of 50 strengths",
    "One fit in a new process, compiling included",
)
NAMES = {"loop": "a loop of `solve`", "chain prox": "an exact prox (copt)"}
# Within this factor, the noise of the timings could change the winner.
LEVEL = 1.5


def duration(seconds: float) -> str:
    for unit, name in ((1, "s"), (1e-3, "ms"), (1e-6, "µs")):
        if seconds >= unit:
            return f"{figure(seconds / unit)} {name}"
    return f"{figure(seconds * 1e9)} ns"


def _cell(column: str, value: Any) -> str:
    if isinstance(value, dict):
        return f"{'fails after' if value['fails'] else 'over'} {duration(value['over'])}"
    if column == "compile" and (value == "" or value < 0.5):  # an earlier case's program served
        return ""
    if isinstance(value, str | int):
        return str(value).replace("|", "/")
    if column.endswith((" MB", " x")):
        return figure(value)
    return duration(value)


def markdown(header: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(line)} |" for line in (header, ["---"] * len(header), *lines))


def table(rows: Mapping[str, Row], without: Sequence[str] = ()) -> str:
    columns = dict.fromkeys(column for row in rows.values() for column in row)
    columns = [column for column in columns if column not in ("kind", *without)]
    columns.sort(key=lambda column: column in ("compile", "epochs", "failed"))
    lines = ([name, *(_cell(c, row.get(c, "")) for c in columns)] for name, row in rows.items())
    return markdown(["case", *columns], lines)


def line(name: str, row: Row) -> str:
    cells = {column: _cell(column, value) for column, value in row.items() if column != "kind"}
    return f"[{name}] " + "; ".join(f"{column} {cell}" for column, cell in cells.items() if cell)


def targets(results: Results) -> str:
    return markdown(["Work", "Target", "Measured", "Verdict"], verdicts(results))


def _public(results: Results) -> Iterator[tuple[Race, Standing]]:
    for race in RACES:
        if race.public and (found := race.standing(results)):
            yield race, found


def _covered(found: Standing) -> str:
    """The cases of a mean, by their data sets."""
    cases = [*found.ratios, *found.failed]
    names = ", ".join(dict.fromkeys(case.split(", ")[0] for case in cases))
    return names if len(cases) == 1 else f"{len(cases)}: {names}"


def _summary(results: Results, works: Sequence[str] | None = None) -> str:
    lines = (
        [race.work, NAMES.get(race.beside, race.beside), str(found), _covered(found)]
        for race, found in _public(results)
        if works is None or race.work in works
    )
    return markdown(["Work", "Beside", "Their time over ours: mean (range)", "Cases"], lines)


def _sentences(results: Results) -> str:
    groups: dict[str, list[str]] = {"jadmm is ahead": [], "It is level": [], "It is behind": []}
    for race, found in _public(results):
        place = 2 if not found.ratios else int(found.mean < LEVEL) + int(found.mean < 1 / LEVEL)
        list(groups.values())[place].append(race.work)
    return "\n".join(f"- **{key}:** {'; '.join(works)}." for key, works in groups.items() if works)


def _headlines(results: Results) -> str:
    text = _summary(results, HEADLINES)
    for name, row in rows_of(results, "tall", ("tallest",)).items():
        if "failed" not in row:
            cost = figure(row["jadmm"] / row["one gradient"])
            text += (
                f"\n\nOn {name} resampled rows of HIGGS, a solve takes {duration(row['jadmm'])}: "
                f"the cost of {cost} full gradients."
            )
    return text


def blocks(results: Results) -> dict[str, str]:
    """What the manual's marked places are filled with, by their names."""
    hidden = (RELEASE, "earlier fusions")
    found = {name: table(rows, hidden) for name, rows in results.items()}
    for name, section, kinds in (
        ("reference", "reference", ("logistic", "huber_hinge", "squared")),
        ("lasso", "reference", ("lasso",)),
        ("models", "models", ("Poisson", "Tweedie", "Huber", "multinomial", "hinge", "quantile")),
        ("other_lassos", "models", ("multinomial lasso", "Poisson lasso", "multi-task lasso")),
        ("first_call", "first_call", ("first call", "process")),
    ):
        if rows := rows_of(results, section, kinds):
            found[name] = table(rows, hidden)
    summaries = {"summary": _summary, "sentences": _sentences, "headlines": _headlines}
    return found | {name: make(results) for name, make in summaries.items()}


def filled(page: str, texts: Mapping[str, str]) -> str:
    """The page, with each text between `<!-- its name -->` and the next `<!-- end -->`."""

    def replace(match: re.Match[str]) -> str:
        name = match[1]
        return f"<!-- {name} -->\n\n{texts[name]}\n\n<!-- end -->" if name in texts else match[0]

    return re.sub(r"<!-- (\w+) -->\n.*?<!-- end -->", replace, page, flags=re.S)


def plot(results: Results, path: Path) -> None:
    """A line for each race, and a dot for each of its cases."""
    races = [(race, found) for race, found in _public(results) if found.ratios]
    drawing = Figure(figsize=(9, 1.2 + 0.36 * len(races)), layout="constrained")
    axes, labels = drawing.subplots(), []
    for line, (race, found) in enumerate(races):
        ratios = list(found.ratios.values())
        colours = ["#0072B2" if ratio >= 1 else "#D55E00" for ratio in ratios]
        axes.scatter(ratios, [line] * len(ratios), c=colours, alpha=0.6, linewidths=0)
        axes.plot(found.mean, line, "k|", markersize=14)
        labels.append(f"{race.work}\nbeside {NAMES.get(race.beside, race.beside).replace('`', '')}")
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set_yticks(range(len(races)), labels, fontsize=8)
    axes.set(xscale="log", ylim=(max(len(races), 1) - 0.5, -0.5))
    axes.set_xlabel("their time over jadmm's: a dot for each case, and the mean")
    axes.xaxis.set_major_formatter("{x:g}x")
    axes.grid(alpha=0.3)
    drawing.savefig(path, dpi=100)

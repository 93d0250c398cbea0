"""Turns the measurements into tables and a plot, and fills the manual's figures with them.

Each line of the manual's tables names the commit that it was measured on. A run replaces the lines
that it has results for, and leaves the others.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from .release import RELEASE, ROOT
from .targets import RACES, Results, Standing, commits, figure, polish_cost, rows_of, verdicts
from .timing import Row

PAGES = [ROOT / "README.md", ROOT / "docs" / "performance.md", ROOT / "docs" / "timings.md"]
# The races in the README's table.
HEADLINES = (
    "Graph-guided logistic regression",
    "Graph-guided least squares",
    "Signals, images, maps and volumes",
    "One logistic lasso",
    "A lasso path of 50 strengths",
    "One fit in a new process, compiling included",
)
NAMES = {
    "by hand": "ADMM tuned by hand, with no proof",
    "loop": "a loop of `solve`",
    "chain prox": "an exact prox (copt)",
}
# The sections in which the default is timed beside `polish=False`.
POLISHED = {
    "reference": "Classifiers and least squares",
    "models": "Other losses",
    "long": "Signals, images, maps and volumes",
    "hard": "Long fits with bounds or a Laplacian",
    "paths": "Lasso paths",
    "sweeps": "Sweeps with a graph",
    "folds": "Folds",
    "layers": "Layers under `vmap`",
    "tall": "Tall data",
}
# The columns that stand first and last in a table of cases, and those that are not shown.
FIRST = ("case", "jadmm", "default", "polished")
LAST = ("compile", "epochs", "note", "failed", "commit")
HIDDEN = ("kind", "without peers")
RATIO = "Their time over ours: mean (range)"
# Within this factor, the noise of the timings could change the winner.
LEVEL = 1.5
BLOCK = re.compile(r"<!-- (\w+) -->\n(.*?)<!-- end -->", re.S)

Line = dict[str, str]  # of a table, by its columns; the first names it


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


def _table(lines: Sequence[Line]) -> str:
    """Without the columns that are empty."""
    columns = list(dict.fromkeys(column for line in lines for column in line if line[column]))
    columns.sort(key=lambda c: FIRST.index(c) - len(FIRST) if c in FIRST else 0)
    columns.sort(key=lambda c: LAST.index(c) if c in LAST else -1)
    return markdown(columns, ([line.get(column, "") for column in columns] for line in lines))


def _lines(text: str) -> list[Line]:
    """Those of the table in a text, if it has one."""
    rows = [row[1:-1].split("|") for row in text.splitlines() if row.startswith("|")]
    cells = [[cell.strip() for cell in row] for row in rows]
    return [dict(zip(cells[0], row, strict=True)) for row in cells[2:]]


def _cells(row: Row) -> Line:
    return {column: _cell(column, value) for column, value in row.items() if column not in HIDDEN}


def table(rows: Mapping[str, Row]) -> str:
    return _table([{"case": name} | _cells(row) for name, row in rows.items()])


def line(name: str, row: Row) -> str:
    return f"[{name}] " + "; ".join(f"{key} {cell}" for key, cell in _cells(row).items() if cell)


def targets(results: Results) -> str:
    return markdown(["Work", "Target", "Measured", "Verdict"], verdicts(results))


def _covered(found: Standing) -> str:
    """The cases of a mean, by their data sets."""
    cases = [*found.ratios, *found.failed]
    names = ", ".join(dict.fromkeys(case.split(", ")[0] for case in cases))
    return names if len(cases) == 1 else f"{len(cases)}: {names}"


def _summary(results: Results) -> Iterator[Line]:
    for race in RACES:
        rows = rows_of(results, race.section, race.kinds).values()
        raced = any(peer in row for row in rows for peer in race.peers)
        if race.public and raced and not any(row.get("without peers") for row in rows):
            found = race.standing(results)
            place = int(found.mean < LEVEL) + int(found.mean < 1 / LEVEL)
            yield {
                "Work": race.work,
                "jadmm is": ("ahead", "level", "behind")[place],
                "Beside": NAMES.get(race.beside, race.beside),
                RATIO: str(found),
                "Cases": _covered(found),
                "Commit": commits(rows),
            }


def _polish(results: Results) -> Iterator[Line]:
    for section, work in POLISHED.items():
        if (cost := polish_cost(results.get(section, {}))).ratios:
            rows = [results[section][name] for name in cost.ratios]
            tallies = [row["polished"] for row in rows if "polished" in row]  # a layer gives only x
            counts = [{"yes": "1 of 1", "no": "0 of 1"}.get(each, each) for each in tallies]
            polished, fits = (sum(int(c.split(" of ")[k]) for c in counts) for k in (0, 1))
            yield {
                "Work": work,
                "The default's time over `polish=False`": str(cost),
                "Fits polished": f"{polished} of {fits}" if fits else "",
                "Cases": _covered(cost),
                "Commit": commits(rows),
            }


def _without_release(rows: Mapping[str, Row]) -> dict[str, Row]:
    return {name: {c: v for c, v in row.items() if RELEASE not in c} for name, row in rows.items()}


def blocks(results: Results, whole: Results) -> dict[str, str]:
    """The manual's marked places that there are results for, by their names.

    `whole` has only the kinds of which every case was run: no mean is taken over a part.
    """
    tables: Results = {"without_peers": {}}
    for section, rows in results.items():
        for name, row in rows.items():
            block = section
            if row.get("without peers"):  # so that the times behind a mean stay
                block = "without_peers"
            elif row["kind"].endswith("lasso"):
                block = "lasso" if section == "reference" else "other_lassos"
            tables.setdefault(block, {})[name] = row
    # The manual describes today's solver, so the earlier release's times are only printed.
    found = {name: table(_without_release(rows)) for name, rows in tables.items() if rows}
    summary = list(_summary(whole))
    shown = ("Work", "Beside", RATIO, "Commit")
    headlines = [{c: line[c] for c in shown} for line in summary if line["Work"] in HEADLINES]
    means = {"summary": summary, "headlines": headlines, "polish": list(_polish(whole))}
    found |= {name: _table(lines) for name, lines in means.items() if lines}
    for name, row in rows_of(results, "tall", ("tallest",)).items():
        if "failed" not in row:
            found["tallest"] = (
                f"On {name} resampled rows of HIGGS, a proven solve takes "
                f"{duration(row['jadmm'])}, the cost of "
                f"{figure(row['jadmm'] / row['one gradient'])} full gradients, and a polished one "
                f"{duration(row['default'])} (commit {row['commit']})."
            )
    return found


def filled(page: str, texts: Mapping[str, str]) -> str:
    """The page, with each text between `<!-- its name -->` and the next `<!-- end -->`.

    A table that stands there keeps the lines that the new one lacks.
    """

    def replace(match: re.Match[str]) -> str:
        name, text = match[1], texts.get(match[1])
        if text is None:
            return match[0]
        if new := _lines(text):
            by_name = {next(iter(line.values())): line for line in (*_lines(match[2]), *new)}
            text = _table(list(by_name.values()))
        return f"<!-- {name} -->\n\n{text}\n\n<!-- end -->"

    return BLOCK.sub(replace, page)


def plot(page: str, path: Path) -> None:
    """Draws the page's summary, so that the two always agree: each mean, with its range."""
    lines = _lines(dict(BLOCK.findall(page))["summary"])
    drawing = Figure(figsize=(9, 1.2 + 0.36 * len(lines)), layout="constrained")
    axes = drawing.subplots()
    for height, line in enumerate(lines):
        numbers = re.findall(r"([\d.,]+)x", line[RATIO].partition(";")[0])
        mean, *ends = (float(number.replace(",", "")) for number in numbers)
        colour = {"ahead": "#0072B2", "level": "#777777", "behind": "#D55E00"}[line["jadmm is"]]
        axes.plot(ends, [height] * len(ends), color=colour, alpha=0.4, linewidth=4)
        axes.plot(mean, height, "o", color=colour)
    axes.axvline(1, color="black", linewidth=0.8)
    labels = [f"{line['Work']}\nbeside {line['Beside']}".replace("`", "") for line in lines]
    axes.set_yticks(range(len(lines)), labels, fontsize=8)
    axes.set(xscale="log", ylim=(len(lines) - 0.5, -0.5))
    axes.set_xlabel("their time over jadmm's: the mean, and the range of the cases")
    axes.xaxis.set_major_formatter("{x:g}x")
    axes.grid(alpha=0.3)
    drawing.savefig(path, dpi=100)


def write_manual(results: Results, whole: Results) -> None:
    texts = blocks(results, whole)
    for page in PAGES:
        page.write_text(filled(page.read_text("utf-8"), texts), "utf-8")
    docs = ROOT / "docs"
    plot((docs / "performance.md").read_text("utf-8"), docs / "figures" / "speed.png")

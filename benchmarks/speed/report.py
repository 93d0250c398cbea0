"""Turns the measurements into tables and a plot, and fills the manual's figures with them.

A run replaces the lines that it has results for, and leaves the others. Figures that were measured
on an earlier version say so, until a run replaces them.
"""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from .release import RELEASE, ROOT
from .targets import (
    HEADLINES,
    NEW_PROCESS,
    RACES,
    Results,
    figure,
    polish_cost,
    rows_of,
    verdicts,
)
from .timing import Row

README, PERFORMANCE = ROOT / "README.md", ROOT / "docs" / "performance.md"
TIMINGS = ROOT / "benchmarks" / "timings.md"
PAGES = [README, PERFORMANCE, TIMINGS]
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
LAST = ("compile", "epochs", "note", "failed")
HIDDEN = ("kind", "without peers", "commit")
RATIO = "Their time over ours: mean (range)"
# Within this factor, the noise of the timings could change the winner.
LEVEL = 1.5
BLOCK = re.compile(r"<!-- (\w+) -->\n(.*?)<!-- end -->", re.S)
# What follows a block that is out of date as a whole, and a table in which some lines are.
EARLIER, DAGGER = "*Measured on an earlier version of jadmm.*", " †"
SOME_EARLIER = "*† Measured on an earlier version of jadmm.*"
# A first call that took less than this longer than the next found its program already compiled.
LEAST_COMPILE = 0.5

Line = dict[str, str]  # of a table, by its columns; the first names it


def duration(seconds: float) -> str:
    for unit, name in ((1, "s"), (1e-3, "ms"), (1e-6, "µs")):
        if seconds >= unit:
            return f"{figure(seconds / unit)} {name}"
    return f"{figure(seconds * 1e9)} ns"


def _cell(column: str, value: Any) -> str:
    if isinstance(value, dict):
        return f"{'fails after' if value['fails'] else 'over'} {duration(value['over'])}"
    if column == "compile" and (value == "" or value < LEAST_COMPILE):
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
                "Cases": str(found.cases),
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
                "Cases": str(cost.cases),
            }


def _headlines(results: Results) -> Iterator[Line]:
    """The README's table: the default's first and later calls, beside the quickest peer."""
    for headline in HEADLINES:
        row = results.get(headline.section, {}).get(headline.case, {})
        if "failed" in row:
            yield {"Problem": headline.work, "First call, with compiling": "failed"}
        elif (peers := [p for p in headline.peers if p in row]) and row["compile"] >= LEAST_COMPILE:
            best = min(peers, key=lambda p: math.inf if isinstance(row[p], dict) else row[p])
            yield {
                "Problem": headline.work,
                "First call, with compiling": duration(row["compile"] + row["default"]),
                "Later calls": duration(row["default"]),
                "The best other solver tried": f"{best}: {_cell(best, row[best])}",
            }


def _sentences(results: Results) -> Iterator[tuple[str, str]]:
    """The blocks that are prose, with their names."""
    section, case = NEW_PROCESS
    if "jadmm" in (row := results.get(section, {}).get(case, {})):
        text = (
            f"A whole new process that fits the first problem takes {duration(row['jadmm'])} with "
            f"its imports, where Clarabel's takes {duration(row['Clarabel'])}.\n"
            "[JAX's disk cache](docs/how-to/compile-less.md#keep-the-programs-between-runs) keeps "
            "the compiled programs, so that later processes take "
            f"{duration(row['jadmm, from a compile cache'])}."
        )
        yield "disk_cache", text
    for name, row in rows_of(results, "tall", ("tallest",)).items():
        if "failed" not in row:
            text = (
                f"On {name} resampled rows of HIGGS, a proven solve takes "
                f"{duration(row['jadmm'])}, the cost of "
                f"{figure(row['jadmm'] / row['one gradient'])} full gradients, and a polished one "
                f"{duration(row['default'])}."
            )
            yield "tallest", text


def blocks(results: Results, whole: Results) -> dict[str, str]:
    """The manual's marked places that there are results for, by their names.

    `whole` has only the kinds of which every case was run: no mean is taken over a part.
    """
    tables: Results = {}
    for section, rows in results.items():
        for name, row in rows.items():
            block = section
            if row["kind"].endswith("lasso"):
                block = "lasso" if section == "reference" else "other_lassos"
            # Only times from one run can be compared, so a race without its peers is not shown.
            # Nor are the earlier release's times, since the manual describes today's solver.
            if not row.get("without peers"):
                shown = {column: cell for column, cell in row.items() if RELEASE not in column}
                tables.setdefault(block, {})[name] = shown
    found = {name: table(rows) for name, rows in tables.items()}
    made = {"summary": _summary(whole), "polish": _polish(whole), "headlines": _headlines(results)}
    found |= {name: _table(lines) for name, each in made.items() if (lines := list(each))}
    return found | dict(_sentences(results))


def _name(line: Line) -> str:
    return next(iter(line.values())).removesuffix(DAGGER)


def _merged(old: str, new: str) -> str:
    """The new table, with the lines of the old one that it lacks. Those stay marked as earlier."""
    kept, measured = _lines(old), {_name(line): line for line in _lines(new)}
    earlier = {
        _name(line) for line in kept if EARLIER in old or _name(line) not in line.values()
    } - set(measured)
    lines = {_name(line): line for line in kept} | measured
    for name in earlier:
        lines[name] = lines[name] | {next(iter(lines[name])): name + DAGGER}
    return _table(list(lines.values())) + f"\n\n{SOME_EARLIER}" * bool(earlier)


def _block(name: str, text: str) -> str:
    return f"<!-- {name} -->\n\n{text}\n\n<!-- end -->"


def filled(page: str, texts: Mapping[str, str]) -> str:
    """The page, with each text between `<!-- its name -->` and the next `<!-- end -->`."""

    def replace(match: re.Match[str]) -> str:
        name, text = match[1], texts.get(match[1])
        if text is None:
            return match[0]
        return _block(name, _merged(match[2], text) if _lines(text) else text)

    return BLOCK.sub(replace, page)


def outdated(page: str) -> str:
    """The page, with each block marked as measured on an earlier version."""

    def replace(match: re.Match[str]) -> str:
        text = match[2].replace(SOME_EARLIER, "").replace(EARLIER, "").replace(DAGGER, "")
        return _block(match[1], f"{text.strip()}\n\n{EARLIER}")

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
    labels = [f"{_name(line)}\nbeside {line['Beside']}".replace("`", "") for line in lines]
    axes.set_yticks(range(len(lines)), labels, fontsize=8)
    axes.set(xscale="log", ylim=(len(lines) - 0.5, -0.5))
    axes.set_xlabel("their time over jadmm's: the mean, and the range of the cases")
    axes.xaxis.set_major_formatter("{x:g}x")
    axes.grid(alpha=0.3)
    drawing.savefig(path, dpi=100)


def write_manual(results: Results, whole: Results) -> None:
    """Fills the pages. A table that has no place yet gets one at the end of the timings."""
    texts, pages = blocks(results, whole), {path: path.read_text("utf-8") for path in PAGES}
    places = {name for page in pages.values() for name, _ in BLOCK.findall(page)}
    for name in sorted(texts.keys() - places):
        pages[TIMINGS] += f"\n## The section `{name}`\n\n{_block(name, '')}\n"
    for path, page in pages.items():
        path.write_text(filled(page, texts), "utf-8")
    if "summary" in texts:
        plot(PERFORMANCE.read_text("utf-8"), PERFORMANCE.with_name("figures") / "speed.png")


def outdate_manual() -> None:
    for path in PAGES:
        path.write_text(outdated(path.read_text("utf-8")), "utf-8")

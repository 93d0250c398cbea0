"""Times jadmm beside its peers, and prints each target with what was measured."""

import argparse
import json
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import jax

import jadmm

from . import control, large, layers, races, release, report, scale, startup
from .race import Options
from .targets import README_CASES, Results
from .timing import Entry, Row, free_compiled_programs


class Section(NamedTuple):
    entries: Callable[[Options], Iterator[Entry]]
    minutes: float  # roughly, on two cores
    smallest: str  # the name of its smallest case starts with this


SECTIONS = {
    section.entries.__name__: section
    for section in (
        Section(startup.first_call, 10, "`solve` on 1,000"),
        Section(control.later_calls, 4, "cancer, logistic, `solve`"),
        Section(control.control, 3, "`time_limit`"),
        Section(races.sweeps, 2, "higgs"),
        Section(races.folds, 3, "higgs, squared"),
        Section(layers.layers, 4, "heads"),
        Section(races.paths, 1.5, "higgs"),
        Section(races.long, 4, "trend"),
        Section(races.hard, 1, "concave"),
        Section(scale.tall, 1, "77,000"),
        Section(races.reference, 10, "cancer, squared"),
        Section(races.models, 7, "higgs, Huber"),
        Section(scale.tenfold, 7, "trend"),
        Section(scale.shapes, 3, "200 x 100"),
        Section(races.seeds, 2.5, "trend"),
        Section(scale.sparse, 0.5, "20,000"),
        Section(large.large, 15, "products"),
        Section(scale.derivatives, 1, "`solve`"),
    )
}


def measured(entry: Entry) -> Row:
    """A case that fails is recorded so, and the run goes on."""
    try:
        return {"kind": entry.kind} | entry.measure()
    except Exception as error:
        traceback.print_exception(error, limit=-2)
        release.stop()
        return {"kind": entry.kind, "failed": " ".join(f"{error}".split())[:120] or repr(error)}


def whole_kinds(results: Results) -> Results:
    """The results without the kinds of which some case has not been run."""
    whole = {}
    for name, rows in results.items():
        entries = SECTIONS[name].entries(Options())
        partial = {entry.kind for entry in entries if entry.name not in rows}
        whole[name] = {case: row for case, row in rows.items() if row["kind"] not in partial}
    return whole


def arguments() -> argparse.Namespace:
    listed = "\n".join(
        f"  {name:12}{section.minutes:4g} min  {section.entries.__doc__}"
        for name, section in SECTIONS.items()
    )
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.speed",
        description=__doc__,
        epilog=f"sections:\n{listed}\n\nThose that are not run keep their last results.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("sections", nargs="*", help="by default all")
    add("--only", default="", metavar="TEXT", help="the cases whose name contains this")
    add("--readme", action="store_true", help="only the five cases behind the README's figures")
    add("--without-peers", action="store_true", help="only jadmm and the earlier release")
    add("--once", action="store_true", help="time a first call in one process, not two")
    add("--smoke", action="store_true", help="each section's smallest case, to check the code")
    add("--resume", action="store_true", help="skip the cases that already have a result")
    add("--report", action="store_true", help="measure nothing; use the stored results")
    add("--prepare", action="store_true", help="only compile the earlier release: 4 minutes, once")
    add("--full", action="store_true", help="add SCS, copt and two data sets: ten more minutes")
    add("--search", action="store_true", help="look again for each peer's loosest tolerance")
    add("--out", type=Path, default=Path("results/speed"), metavar="FOLDER")
    add("--docs", action="store_true", help="put what was measured in the manual")
    add("--outdate", action="store_true", help="mark the manual's figures as old; drop the stored")
    options = parser.parse_args()
    if options.docs and not options.report and jax.config.jax_compilation_cache_dir:
        parser.error("JAX's disk cache would hide the compiling: unset JAX_COMPILATION_CACHE_DIR")
    if options.docs and options.smoke:
        parser.error("--smoke turns the optimiser down, so its times are not for --docs")
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(sorted(unknown))}")
    return options


def main() -> None:
    options = arguments()
    if options.smoke:
        import conftest  # noqa: F401  its XLA flags halve the time to compile
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jadmm.ConvergenceWarning)  # each status is checked
    if options.prepare:
        return races.prepare()
    out = options.out / "smoke" if options.smoke else options.out
    out.mkdir(parents=True, exist_ok=True)
    stored = out / "results.json"
    if options.outdate:
        stored.unlink(missing_ok=True)
        return report.outdate_manual()
    results = json.loads(stored.read_text()) if stored.exists() else {}
    settings = Options(
        options.full, options.search, not options.without_peers, 1 if options.once else 2
    )
    commit = release.present_commit()
    usual = [name for name in SECTIONS if not options.readme or name in dict(README_CASES)]
    for name in [] if options.report else options.sections or usual:
        section, rows, start = SECTIONS[name], results.setdefault(name, {}), time.perf_counter()
        for entry in section.entries(settings):
            done = options.resume and "failed" not in rows.get(entry.name, {"failed": ""})
            large = options.smoke and not entry.name.startswith(section.smallest)
            wanted = not options.readme or (name, entry.name) in README_CASES
            if options.only in entry.name and wanted and not done and not large:
                rows[entry.name] = measured(entry) | {"commit": commit}
                stored.write_text(json.dumps(results, indent=1))
                print(name, report.line(entry.name, rows[entry.name]), flush=True)
                free_compiled_programs()
        release.stop()
        print(f"{name} took {(time.perf_counter() - start) / 60:.1f} minutes\n", flush=True)

    tables = (f"## {name}\n\n{report.table(rows)}" for name, rows in results.items() if rows)
    (out / "cases.md").write_text("\n\n".join(tables) + "\n", "utf-8")
    (out / "targets.md").write_text(report.targets(results) + "\n", "utf-8")
    print(f"{report.targets(results)}\n\nEvery case is in {out / 'cases.md'}")
    if options.docs:
        report.write_manual(results, whole_kinds(results))


if __name__ == "__main__":
    main()

"""Turns off each heuristic of `auto` and of the stopping test in turn, and shows what it was worth.

It counts epochs and solved problems, not seconds, so a busy machine does not matter. The constants
are part of the compiled solver, so each line compiles each shape again.
"""

import argparse
import ast
import collections
import contextlib
import functools
import importlib
import itertools
import multiprocessing
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple
from unittest import mock

import jax
import joblib
import numpy as np

import jadmm
from tests.random_problems import draws, running, structures, trials

from .reference import datasets, structured
from .speed import signals, tasks
from .speed.timing import GAP, geometric_mean

# Each heuristic, and the constants that turn it off, by their modules under jadmm.
HEURISTICS: dict[str, dict[str, Any]] = {
    "floor under the curvature": {"methods.default.second_order.CURVATURE_FLOOR": 1e-12},
    "damping of the exact curvature": {"_kkt.base.DAMPING": 1e-14},
    "adapting the floor and the damping": {"methods.default.second_order.DAMPING_RATE": 1.0},
    "importance sampling": {"_kkt.sampling.UNIFORM_SHARE": 1e6},
    "uniform share of draws": {"_kkt.sampling.UNIFORM_SHARE": 1e-9},
    "adapting beta": {"methods.default.beta.RATE": 1.0, "methods.default.barrier.RATE": 1.0},
    "common move of linearised rows": {"methods.default.beta.COMMON_MOVE": 0.0},
    "zeroing of negligible entries": {"methods.default.beta.NEGLIGIBLE": 0.0},
    "guard against divergence": {"methods.default.preconditioned_asvrg.DIVERGENCE": 1e30},
    "momentum between epochs": {"methods.default.preconditioned_asvrg.FAST_PROGRESS": np.inf},
    "waiting to start momentum": {"methods.default.preconditioned_asvrg.FAST_PROGRESS": 0.0},
    "over-relaxation": {"methods.default.inner_admm.RELAXATION": 1.0},
    "factor on the barrier": {"methods.default.barrier.CENTERING": 1.0},
    "faster beta under the barrier rule": {"methods.default.barrier.RATE": 4.0},
    "high first beta on bounded differences": {"methods.default.barrier.FIRST_RUN": 1.0},
    "waiting for escaped rows under a kink": {
        "methods.default.smoothing.ESCAPED_ROWS": 1e9,
        "methods.default.smoothing.ESCAPED_SHARE": 1.0,
    },
    "flow along the graph's edges": {"methods.default.working_set.FLOW_STEPS": 0},
    "further rounds of repair": {"_verify.certificate.bound.ROUNDS": 1},
    "margin on Newton's estimate": {"_verify.certificate.residuals.NEWTON_MARGIN": 1.0},
    "limit on what the penalty absorbs": {"_verify.certificate.residuals.ABSORPTION": 1.0},
}
MAX_EPOCHS = 200  # what is not solved counts as this many

Lines = dict[str, dict[str, Any]]


class Result(NamedTuple):
    solved: bool
    epochs: int
    wrong: bool


@contextlib.contextmanager
def constants(changes: dict[str, Any]) -> Iterator[None]:
    """Sets each constant in its module, and in those that have imported it from there."""
    with contextlib.ExitStack() as patches:
        for path, value in changes.items():
            home, _, name = f"jadmm.{path}".rpartition(".")
            usual = getattr(importlib.import_module(home), name)
            for key, module in list(sys.modules.items()):
                if key.startswith("jadmm.") and vars(module).get(name) is usual:
                    patches.enter_context(mock.patch.object(module, name, value))
        jax.clear_caches()  # a compiled program has the old values
        yield
    jax.clear_caches()


def _of_task(task: tasks.Task) -> tuple[Any, ...]:
    def judge(found: jadmm.Solution) -> list[Result]:
        solved, answer = bool(found.converged.all()), tasks.Answer(found.x, found.intercept)
        wrong = solved and task.optimum is not None and task.gap(answer) > GAP
        return [Result(solved, int(found.epochs.sum()), wrong)]

    if task.strengths is None:
        return judge, jadmm.solve, task.problem()
    return judge, jadmm.sweep, task.problem(), task.strengths


def _of_draw(structure: structures.Structure, seed: int) -> tuple[Any, ...]:
    cases = draws.cases(structure, seed)
    known: dict[str, Any] = {}

    def reference(case: Any, **options: Any) -> Any:
        if (key := joblib.hash((case.strength, options))) not in known:  # lanes differ in that
            known[key] = trials.reference(case, **options)
        return known[key]

    def judge(found: jadmm.Solution) -> list[Result]:
        outcomes = trials.outcomes_of(cases, found, f"{structure}:{seed}", reference)
        return [Result(not each.missed, each.epochs, each.wrong) for each in outcomes]

    return judge, *trials.call_for(structure, cases)


def work(count: int) -> Iterator[tuple[str, str, list[Callable[[], tuple[Any, ...]]]]]:
    """Each job's column and name, and its problems, which share their programs."""

    def of(make: Callable[..., tasks.Task], *arguments: Any) -> Callable[[], tuple[Any, ...]]:
        return lambda: _of_task(make(*arguments))

    programs = collections.defaultdict(list)
    for case in datasets().cases():
        name = f"{case['data']}, {case['loss']}, {case['graph']}"
        programs[name].append(of(tasks.reference, case))
    yield from (("Reference cases", *program) for program in programs.items())
    for data, loss in itertools.product(("a9a", "news"), ("hinge", "quantile")):
        yield "Kinks", f"{data}, {loss}", [of(tasks.with_targets, data, loss)]
    for name in structured().JOBS:
        yield "Long and wide", name, [of(signals.job, name, 0, 0.5)]
    yield from (("Long and wide", name, [of(make)]) for name, make in signals.HARD.items())
    for n, d, per_row in ((8000, 4000, 30), (1500, 2500, None)):
        case = functools.partial(tasks.generated, n, d, per_row)
        yield "Long and wide", f"{n} x {d}", [of(lambda case=case: tasks.Task(case()))]
    for data, graph in (("news", True), ("higgs", True), ("text", False)):
        case = functools.partial(tasks.on, data, graph=graph)
        yield "Sweeps", data, [of(lambda case=case: tasks.path(case(), 24))]
    for structure in structures.structures("float64", warm=False)[::3]:
        seeds = running.seeds(structure, count)
        makers = [functools.partial(_of_draw, structure, seed) for seed in seeds]
        yield "Random problems", str(structure), makers


def measure(number: int, lines: Lines, count: int) -> list[list[Result]]:
    """For each line, the results of one job."""
    column, _, makers = list(work(count))[number]
    if column == "Random problems":
        import conftest  # noqa: F401  its XLA flags halve the time to compile
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jadmm.ConvergenceWarning)  # each status is counted
    calls, found = [make() for make in makers], []
    for changes in lines.values():
        found.append([])
        with constants(changes):
            for judge, driver, *arguments in calls:
                found[-1] += judge(driver(*arguments, max_epochs=MAX_EPOCHS, polish=False))
    return found


def _cell(results: list[Result], usual: list[Result]) -> str:
    def epochs(results: list[Result]) -> float:
        return geometric_mean(max(r.epochs, 1 if r.solved else MAX_EPOCHS) for r in results)

    solved, wrong = sum(r.solved for r in results), sum(r.wrong for r in results)
    if results is usual:
        text = f"{solved} of {len(results)}, {epochs(results):.1f} epochs"
    else:
        text = f"{solved - sum(r.solved for r in usual):+}, {epochs(results) / epochs(usual):.2f}x"
    return text + f", {wrong} WRONG" * (wrong > 0)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ablation", description=__doc__)
    add = parser.add_argument
    add("heuristics", nargs="*", help=f"words from: {'; '.join(HEURISTICS)}. By default all")
    add("--set", action="append", metavar="'MODULE.NAME=VALUE;...'", help="a line of your own")
    add("--only", default="", help="the jobs whose name has one of these comma-separated words")
    add("--draws", type=int, default=1000, help="as for tests.random_problems")
    add("--jobs", type=int, default=1, help="processes")
    options = parser.parse_args()

    lines: Lines = {"as it is": {}}
    for name, changes in HEURISTICS.items():
        if any(word in name for word in options.heuristics or ([] if options.set else [""])):
            lines[f"no {name}"] = changes
    for text in options.set or []:
        pairs = (part.split("=") for part in text.split(";"))
        lines[text] = {name.strip(): ast.literal_eval(value) for name, value in pairs}

    columns: dict[str, list[list[Result]]] = collections.defaultdict(lambda: [[] for _ in lines])
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(options.jobs, context, max_tasks_per_child=1) as pool:
        futures = {
            (column, name): pool.submit(measure, number, lines, options.draws)
            for number, (column, name, _) in enumerate(work(options.draws))
            if any(word in f"{column} {name}" for word in options.only.split(","))
        }
        for (column, name), future in futures.items():
            found = future.result()
            cells = dict(zip(lines, (_cell(results, found[0]) for results in found), strict=True))
            notable = (f"{line}: {c}" for line, c in cells.items() if c != "+0, 1.00x")
            print(name, *notable, sep="\n    ", flush=True)
            for results, more in zip(columns[column], found, strict=True):
                results += more

    print("\nThe change in problems solved, and the factor on epochs in geometric mean\n")
    print(f"| Settings | {' | '.join(columns)} |\n{'| --- ' * (len(columns) + 1)}|")
    for number, name in enumerate(lines):
        cells = (_cell(found[number], found[0]) for found in columns.values())
        print(f"| {' | '.join([name, *cells])} |")


if __name__ == "__main__":
    main()

"""Turns off each heuristic of `auto` and of the stopping test in turn, and shows what it was worth.

It counts epochs and solved problems, not seconds, so a busy machine does not matter. Each line
compiles every program again: about two minutes by default, and ten with --all.
"""

import argparse
import ast
import importlib
import multiprocessing
import warnings
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np

import jadmm
from tests import random_problems
from tests.random_problems.running import attempt, chosen, seeds

from .reference import datasets, structured
from .speed import signals, tasks
from .speed.timing import GAP, free_compiled_programs

SETTINGS = ("jadmm.methods.auto.settings", "jadmm._drivers.stopping.settings")
# Each heuristic, and the settings that turn it off.
HEURISTICS: dict[str, dict[str, Any]] = {
    "curvature floor": {"CURVATURE_FLOOR": 1e-12},
    "damping": {"SAMPLED_DAMPING": 1e-6},
    "more damping after a failure": {"AFTER_FAILURE": (1.0, 1.0)},
    "less damping after a success": {"AFTER_SUCCESS": (1.0, 1.0)},
    "importance sampling": {"UNIFORM_SHARE": 1.0},
    "uniform share of draws": {"UNIFORM_SHARE": 1e-9},
    "adapting beta": {"BETA_RATE": 1.0},
    "cap on beta": {"ROUNDING_MARGIN": 1e9},
    "momentum": {"FAST_PROGRESS": np.inf},
    "waiting to start momentum": {"FAST_PROGRESS": 0.0},
    "restart on lag": {"LAG_EPOCHS": np.inf},
    "over-relaxation": {"RELAXATION": 1.0},
    "faster beta with an exact linear step": {"DIRECT_BETA_RATE": 4.0},
    "working set": {"LEAST_SET": 2**30},
    "flow along the graph's edges": {"FLOW_STEPS": 0},
    "further rounds of repair": {"ROUNDS": 1},
    "margin on Newton's estimate": {"NEWTON_MARGIN": 1.0},
}
DEFAULTS = {
    "reference": "a9a,cancer,text",
    "long": "trend,inpaint,genes",
    "random": "logistic-l1-graph_guided,squared-box-matrix-dense,own_squared-l1-identity-dense",
}
MAX_EPOCHS = 200  # on the reference cases and long jobs; what is not solved counts as this many


def patch(changes: dict[str, Any]) -> None:
    modules = [importlib.import_module(name) for name in SETTINGS]
    for name, value in changes.items():
        if not (owners := [module for module in modules if hasattr(module, name)]):
            raise ValueError(f"{name} is in none of {', '.join(SETTINGS)}")
        setattr(owners[0], name, value)


def _cell(solved: int, count: int, epochs: float, wrong: int) -> str:
    return f"{solved} of {count} in {epochs:.1f}" + f", {wrong} WRONG" * (wrong > 0)


def _solved(work: Iterable[tasks.Task]) -> str:
    converged, epochs, wrong = [], [], 0
    for task in work:
        found = jadmm.solve(task.problem(), max_epochs=MAX_EPOCHS)
        converged.append(bool(found.converged))
        epochs.append(int(found.epochs) if converged[-1] else MAX_EPOCHS)
        wrong += converged[-1] and task.gap(tasks.Answer(found.x, found.intercept)) > GAP
        free_compiled_programs()
    return _cell(sum(converged), len(epochs), np.mean(epochs), wrong) if epochs else ""


def measure(changes: dict[str, Any], options: argparse.Namespace) -> list[str]:
    """It runs in a new process, so no program that was traced with other settings is at hand."""
    patch(changes)
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jadmm.ConvergenceWarning)

    def wanted(name: str, words: str) -> bool:
        return any(word in name for word in words.split(","))

    listed = (case for case in datasets().cases() if wanted(tasks.name(case), options.reference))
    jobs = (name for name in structured().JOBS if wanted(name, options.long))
    cells = [_solved(map(tasks.reference, listed)), _solved(map(signals.job, jobs))]
    outcomes = []
    for structure in chosen(options.random):
        _, found, error, _ = attempt(structure, seeds(structure, options.draws))
        if error:
            raise RuntimeError(f"{structure}: {error}")
        outcomes += found
    counts = random_problems.summary(outcomes)
    count, wrong = counts["with a minimum"], counts["falsely CONVERGED"]
    solved = count - sum(outcome.missed for outcome in outcomes)
    return [*cells, _cell(solved, count, counts["mean epochs"], wrong)]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ablation", description=__doc__)
    add = parser.add_argument
    add("heuristics", nargs="*", help=f"words from: {'; '.join(HEURISTICS)}. By default all")
    add("--set", action="append", metavar="'NAME=VALUE;...'", help="a line with these settings")
    for name, words in DEFAULTS.items():
        add(f"--{name}", default=words, help="comma-separated words, or none: %(default)s")
    add("--all", action="store_true", help="every reference case, long job and random structure")
    add("--draws", type=int, default=2000, help="as for tests.random_problems")
    add("--jobs", type=int, default=1, help="processes")
    options = parser.parse_args()
    import conftest  # noqa: F401  its XLA flags halve the time to compile

    if options.all:
        vars(options).update(dict.fromkeys(DEFAULTS, ""))

    lines: dict[str, dict[str, Any]] = {"as it is": {}}
    for name, changes in HEURISTICS.items():
        if any(word in name for word in options.heuristics or ([] if options.set else [""])):
            lines[f"no {name}"] = changes
    for text in options.set or []:
        pairs = (part.split("=") for part in text.split(";"))
        lines[text] = {name.strip(): ast.literal_eval(value) for name, value in pairs}

    print("Problems solved, in so many epochs on average\n")
    print("| Settings | Reference cases | Long jobs | Random problems |\n| --- | --- | --- | --- |")
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(options.jobs, context, max_tasks_per_child=1) as pool:
        futures = {name: pool.submit(measure, changes, options) for name, changes in lines.items()}
        for name, future in futures.items():
            cells = [repr(future.exception()), "", ""] if future.exception() else future.result()
            print(f"| {' | '.join([name, *cells])} |", flush=True)


if __name__ == "__main__":
    main()

"""Solves random, awkward problems, and compares each CONVERGED answer with Clarabel's."""

import argparse
import collections
import sys
from pathlib import Path

import jax
import joblib

import conftest  # noqa: F401  its XLA flags halve the time to compile

from .draws import LANES, STRUCTURES
from .reference import reference
from .running import CACHE, attempt, chosen, seeds
from .trials import summary, trial


def failures(outcomes):
    found = collections.defaultdict(list)
    for outcome in outcomes:
        if outcome.wrong or outcome.missed:
            found["WRONG" if outcome.wrong else outcome.status.name].append(outcome.seed)
    return "".join(f"\n    {name} {sorted(set(seeds))}" for name, seeds in found.items())


def table(groups):
    rows = {name: summary(outcomes) for name, outcomes in groups.items()}
    columns = ["variant", *summary([])]
    lines = [
        columns,
        ["---"] * len(columns),
        *([name, *row.values()] for name, row in rows.items()),
    ]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def replay(structure, seed):
    jax.config.update("jax_enable_x64", True)
    for case, outcome in zip(structure.cases(seed), trial(structure, seed), strict=True):
        print(structure, case.problem(), reference(case), outcome, sep="\n  ")


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.random_problems", description=__doc__)
    add = parser.add_argument
    add("--draws", type=int, default=10_000, help=f"in all; a sweep's has {len(LANES)} lanes")
    add("--first", type=int, default=0, help="the first seed")
    add("--only", default="", help="structures whose name contains one of these, such as long,box")
    add("--jobs", type=int, default=1, help="processes")
    add("--replay", type=int, metavar="SEED", help="show one draw of each chosen structure")
    add("--cache", type=Path, default=CACHE, help="where Clarabel's optima are kept")
    options = parser.parse_args()
    if not (structures := chosen(options.only)):
        parser.error("--only matches none of:\n" + "\n".join(map(str, STRUCTURES)))
    if options.replay is not None:
        for structure in structures:
            replay(structure, options.replay)
        return
    work = (
        joblib.delayed(attempt)(each, seeds(each, options.draws, options.first), options.cache)
        for each in structures
    )
    variants, errors = collections.defaultdict(list), 0
    results = joblib.Parallel(options.jobs, return_as="generator_unordered", batch_size=1)(work)
    for structure, outcomes, error, seconds in results:
        variants[structure.variant] += outcomes
        counts = summary(outcomes)
        if outcomes:
            print(
                f"{structure}: {counts['converged, %']}% of {counts['with a minimum']}, in "
                f"{counts['mean epochs']} epochs; {counts['not compared']} not compared; "
                f"{seconds:.0f} s{failures(outcomes)}",
                flush=True,
            )
        if error:
            errors += 1
            print(f"{structure}: ERROR at {error}", flush=True)
    everything = [outcome for outcomes in variants.values() for outcome in outcomes]
    print(f"\n{table({**variants, 'all': everything})}\n\n{errors} structures raised an error.")
    sys.exit(bool(errors or any(outcome.wrong for outcome in everything)))


if __name__ == "__main__":
    main()

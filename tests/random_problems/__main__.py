"""Solves random, awkward problems on every path of the solver, and judges them beside Clarabel."""

import argparse
import collections
import contextlib
import functools
import importlib
import sys
from operator import attrgetter
from pathlib import Path

import joblib
import threadpoolctl

import jadmm

from . import report
from .draws import cases
from .running import attempt, remembered, seeds
from .structures import PATHS, Structure, structures
from .trials import route, trial


def arguments():
    parser = argparse.ArgumentParser(prog="python -m tests.random_problems", description=__doc__)
    add = parser.add_argument

    def words(text):
        return text.split(",")

    add("names", nargs="*", metavar="STRUCTURE[:SEED]", help="only these structures or draws")
    add("--paths", type=words, help=f"some of {','.join(PATHS)}")
    add("--rules", type=words, help="as `jadmm.explain` names them, such as gram,rows")
    add("--losses", type=words, help="such as hinge,poisson")
    add("--penalties", type=words, help="such as l1,box")
    add("--dtype", choices=["float64", "float32"], help="every path and loss in this one")
    add("--warm", action=argparse.BooleanOptionalAction, help="warm starts everywhere, or nowhere")
    add("--draws", type=int, default=20_000, help="of a full run, which the filters take a part of")
    add("--count", type=int, help="draws of each structure, in place of its part of --draws")
    add("--first", type=int, default=0, help="the first seed")
    add("--every", type=int, default=1, metavar="K", help="only every K-th structure")
    add("--max-epochs", type=int, default=1000, help="fewer make a run with many misses quicker")
    add("--jit", action="store_true", help="under jit, where no stall is finished in float64")
    add("--optimised", action="store_true", help="under jit with XLA's optimiser on: twice as long")
    add("--accelerator", action="store_true", help="with a GPU's algorithms and division")
    add("--jobs", type=int, default=1, help="processes")
    add("--cache", type=Path, metavar="DIR", help="keep Clarabel's optima here")
    add("--save", type=Path, metavar="FILE", help="write each draw's outcome as a line of JSON")
    add("--compare", type=Path, metavar="FILE", help="say what has changed since that saved run")
    add("--list", action="store_true", help="only name the structures")
    return parser, parser.parse_args()


def chosen(options):
    if options.names:
        return [Structure.named(name) for name in options.names if ":" not in name]

    def wanted(word, words):
        return words is None or word in words or word.removeprefix("glm_") in words

    filters = options.paths, options.losses, options.penalties
    every = structures(options.dtype, options.warm)
    every = [each for each in every if all(map(wanted, each, filters))]
    if options.rules:
        every = [each for each in every if rule_of(each).split()[0] in options.rules]
    return every[:: options.every]


def how(options):
    return {"jit": options.jit or options.optimised, "max_epochs": options.max_epochs}


def on_target(accelerator, function, *args, **kwargs):
    """Calls the function, with an accelerator's choices if so asked. Each worker needs this."""
    if not accelerator:
        return function(*args, **kwargs)
    from ..devices.imitation import as_on_a_gpu  # an earlier release could not import it

    with as_on_a_gpu():
        return function(*args, **kwargs)


def replay(name, options):
    name, seed = name.split("/")[0].split(":")
    structure, reference = Structure.named(name), remembered(options.cache)
    outcomes = on_target(
        options.accelerator, trial, structure, int(seed), reference, **how(options)
    )
    for case, outcome in zip(cases(structure, int(seed)), outcomes, strict=True):
        optimum = reference(case.but(copies=None)).objective
        print(outcome, case.problem(), f"optimum {optimum}", sep="\n    ")
    return outcomes


def results(structures, options):
    def own(structure):
        if options.count:
            return range(options.first, options.first + options.count)
        return seeds(structure, options.draws, options.first)

    work = (
        joblib.delayed(on_target)(
            options.accelerator, attempt, each, own(each), options.cache, **how(options)
        )
        for each in structures
    )
    return joblib.Parallel(options.jobs, return_as="generator", batch_size=1)(work)


@functools.cache
def rule_of(structure):
    return " + ".join(route(structure))


def tables(found):
    """By rule, by path and by loss, for each dtype."""
    keys = {"rule": rule_of, "path": attrgetter("path"), "loss": attrgetter("loss")}
    if not hasattr(jadmm, "explain"):  # an earlier release
        del keys["rule"]
    for dtype in ("float64", "float32"):
        own = {structure: each for structure, each in found.items() if structure.dtype == dtype}
        for title, key in keys.items() if own else ():
            groups = collections.defaultdict(list)
            for structure in sorted(own, key=key):
                groups[key(structure)] += own[structure]
            everything = [outcome for outcomes in own.values() for outcome in outcomes]
            yield report.table(f"{title}, {dtype}", {**groups, "all": everything})


def main():
    parser, options = arguments()
    if not (structures := chosen(options)) and not options.names:
        parser.error("no structure passes these filters; --list names them all")
    if options.list:
        return print(*structures, sep="\n")
    if not options.optimised:
        importlib.import_module("conftest")  # its XLA flags halve the time to compile
    threadpoolctl.threadpool_limits(1)  # LAPACK's idle threads spin
    earlier = report.load(options.compare) if options.compare else None
    everything = [each for name in options.names if ":" in name for each in replay(name, options)]
    found, errors = {}, 0
    with options.save.open("w") if options.save else contextlib.nullcontext() as file:
        for structure, outcomes, error, seconds in results(structures, options):
            found[structure], counts = outcomes, report.summary(outcomes)
            everything += outcomes
            errors += error is not None
            print(
                f"{structure}: {counts['converged, %']}% of {sum(o.solvable for o in outcomes)}, "
                f"in {counts['mean epochs']} epochs; {counts['not compared']} not compared; "
                f"{seconds:.0f} s{report.failures(outcomes)}",
                *([f"\n    ERROR at {error}"] if error else []),
                flush=True,
            )
            if file:
                report.save(file, outcomes)
    print("", *tables(found), f"{errors} structures raised an error.", sep="\n\n")
    if earlier is not None:
        print(report.comparison(everything, earlier))
    sys.exit(bool(errors or any(outcome.wrong or outcome.worse for outcome in everything)))


if __name__ == "__main__":
    main()

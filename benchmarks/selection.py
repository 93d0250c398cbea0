"""What choosing a model costs, and how close `leave_one_out` comes.

    python -m benchmarks.selection

The data is generated: counts with exposures, on six factors with 60 levels in all. Times are
after compiling, and memory is XLA's plan for the compiled program.
"""

import argparse
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

import jadmm
from jadmm import Problem, losses, operators, penalties, selection

from .speed.timing import at_two_sizes, compiled, free_compiled_programs, in_turn, once

ORDERED, NOMINAL = (20, 12, 6), (12, 6, 4)  # each factor's levels
FOLDS, PATH = 5, 30


class Result(NamedTuple):
    work: str
    value: float
    limit: float
    details: str


def factors(n: int) -> Problem:
    """Poisson counts. Each factor's first level is held at zero, and so has no column."""
    rng, firsts = np.random.default_rng(0), np.cumsum([0, *ORDERED, *NOMINAL])
    spans = [range(*ends) for ends in itertools.pairwise(firsts)]
    chances = [rng.dirichlet(np.full(len(span), 3.0)) for span in spans]
    levels = np.column_stack([rng.choice(s, n, p=p) for s, p in zip(spans, chances, strict=True)])
    effects = np.concatenate([np.sort(rng.choice([0.0, 0.2, 0.5], len(span))) for span in spans])
    years = rng.uniform(0.1, 1, n)
    counts = rng.poisson(years * np.exp(effects[levels].sum(axis=1) - 3))
    X = scipy.sparse.csr_array(
        (np.ones(levels.size), levels.ravel(), np.arange(n + 1) * len(spans))
    )
    columns = np.setdiff1d(np.arange(firsts[-1]), firsts)

    def term(pairs: Callable[[range], Any], spans: list[range]) -> Any:
        edges = [pair for span in spans for pair in pairs(span)]
        A = np.asarray(operators.graph(edges, int(firsts[-1])).to_dense())[:, columns]
        return penalties.l1(1e-4), scipy.sparse.csr_array(A)

    return Problem.from_terms(
        losses.poisson(X[:, columns], counts, intercept=True, offset=np.log(years)),
        ordered=term(itertools.pairwise, spans[: len(ORDERED)]),
        nominal=term(functools.partial(itertools.combinations, r=2), spans[len(ORDERED) :]),
    )


def converged(solution: jadmm.Solution) -> jadmm.Solution:
    if not np.all(solution.converged):
        raise RuntimeError(f"not converged: {solution!r}")
    return solution


def criteria(problem: Problem, fits: jadmm.Solution) -> list[jax.Array]:
    each = selection.degrees_of_freedom, selection.information_criterion, selection.leave_one_out
    return [function(problem, fits) for function in each]


def fastest(**sides: Callable[[], Any]) -> dict[str, float]:
    """Each is called as a user would call it, and once before that to compile."""
    for side in sides.values():
        once(side)
    timed = in_turn({name: functools.partial(once, side) for name, side in sides.items()}, budget=3)
    return {name: each.seconds for name, each in timed.items()}


def folds(n: int) -> Iterator[Result]:
    problem = factors(n)
    grids = {"ordered": np.geomspace(1e-2, 1e-5, PATH), "nominal": np.geomspace(1e-3, 1e-5, 5)}
    singles = [
        problem.with_strengths({"ordered": ordered, "nominal": nominal})
        for ordered, nominal in itertools.product(grids["ordered"][3::6], grids["nominal"][::2])
    ]
    seconds = fastest(
        grid=lambda: converged(selection.cross_validate(problem, grids, folds=FOLDS).solutions),
        singles=lambda: [converged(jadmm.solve(single)) for single in singles],
    )
    fit, single = seconds["grid"] / ((FOLDS + 1) * PATH * 5), seconds["singles"] / len(singles)
    details = (
        f"{seconds['grid']:.3g} s in all; {1e3 * fit:.3g} ms a fit, {1e3 * single:.3g} a solve"
    )
    yield Result(f"A fit of {FOLDS} x {PATH} x 5, over a single solve", fit / single, 0.2, details)


def along_a_path(n: int) -> Iterator[Result]:
    problem, grid = factors(n), np.geomspace(1e-2, 1e-5, PATH)
    fits = converged(jadmm.sweep(problem, grid))
    seconds = fastest(path=lambda: jadmm.sweep(problem, grid), all=lambda: criteria(problem, fits))
    details = f"{seconds['all']:.3g} s and {seconds['path']:.3g} s"
    yield Result(
        "df, BIC and leave-one-out, over the path", seconds["all"] / seconds["path"], 1, details
    )


def accuracy(_: int) -> Iterator[Result]:
    """400 rows and 30 columns, so that n is always over ten times the degrees of freedom."""
    rng, (n, d) = np.random.default_rng(0), (400, 30)
    X = rng.normal(size=(n, d))
    t, grid = X @ np.repeat([0.0, 0.3, -0.1], 10), np.geomspace(0.1, 1e-3, 4)
    cases = {
        "squared": losses.squared(X, t + rng.normal(size=n), intercept=True),
        "logistic": losses.logistic(X, t > rng.logistic(size=n), intercept=True),
        "poisson": losses.poisson(X, rng.poisson(np.exp(t)), intercept=True),
    }
    for name, loss in cases.items():
        problem = Problem(loss, penalties.l1(1.0), operators.graph_guided(np.c_[: d - 1, 1:d], d))
        found = selection.leave_one_out(problem, converged(jadmm.sweep(problem, grid)))
        true = selection.cross_validate(problem, grid, folds=np.arange(n)).mean
        error = float(np.abs(found / true - 1).max())
        yield Result(
            f"Leave-one-out's error, {name}", error, 0.02, f"the worst of {len(grid)} fits"
        )


def tenfold(n: int) -> Iterator[Result]:
    grid, problems = np.geomspace(1e-2, 1e-5, 8), [factors(n), factors(10 * n)]
    works = {
        "cross_validate": (selection.cross_validate, lambda _: grid),
        "df, BIC and leave-one-out": (criteria, lambda own: converged(jadmm.sweep(own, grid))),
    }
    for name, (work, argument) in works.items():
        usual, large = (compiled(work, problem, argument(problem)) for problem in problems)
        short, long = (timed.seconds for timed in at_two_sizes(usual, large, budget=3))
        yield Result(
            f"Ten times the rows, {name}: time", long / short, 12, f"{short:.3g} s and {long:.3g} s"
        )
        details = f"{usual.memory / 1e6:.3g} MB and {large.memory / 1e6:.3g} MB"
        yield Result(
            f"Ten times the rows, {name}: memory", large.memory / usual.memory, 12, details
        )


SECTIONS = {section.__name__: section for section in (folds, along_a_path, accuracy, tenfold)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("| Work | Measured | Target | Details |\n|---|---|---|---|")
    for name in options.only:
        for work, value, limit, details in SECTIONS[name](options.rows):
            verdict = "met" if value <= limit else "missed"
            print(f"| {work} | {value:.2g} | {limit:g}, {verdict} | {details} |", flush=True)
        free_compiled_programs()


if __name__ == "__main__":
    main()

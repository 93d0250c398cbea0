"""Judges the pattern and the derivative of l1 problems, beside Clarabel's and its differences.

Each draw is also solved a small step to each side, in its strengths and its offsets. It is too near
a kink to judge if Clarabel's three patterns differ or are unclear. Its derivative is not judged
either if the two one-sided differences disagree.
"""

import argparse
import collections
import importlib
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import threadpoolctl

import jadmm
from benchmarks.reference import PRESENT, datasets

from ..oracle import Case
from . import draws, report
from .reference import Centred, reference
from .running import remembered
from .structures import LOSSES, Structure
from .trials import TOL

STEP = 1e-3
WITHIN = {"float64": 0.01, "float32": 0.1}
PROJECTIONS = 4  # the derivative is taken in reverse mode, of this many random sums of x
# A row is zero if its multiplier is inside its bound by this share. It is not zero if the
# multiplier is on the bound, and the row is this share of the objective.
INSIDE, ON_BOUND, VISIBLE = 1e-4, 1e-6, 1e-7

STRUCTURES = [
    *(f"dense-{loss}-l1-graph_guided-intercept" for loss in LOSSES),
    "dense-cox-l1-graph_guided",
    "stochastic-logistic-l1-graph_guided-intercept",
    "sparse-glm_poisson-l1-graph-intercept",
    "wide-logistic-l1-graph_guided-intercept",
    "working_set-squared-l1-identity-intercept",
    "chain-glm_huber-l1-differences",
    "trend-squared-l1-trend",
]
DATA = ("a9a", "news", "higgs")  # as a path: 2,000 of their rows, with a strength for each edge
STRUCTURES += [f"{name}-logistic-l1-graph_guided" for name in DATA if PRESENT]


class Finding(NamedTuple):
    name: str
    converged: bool
    polished: bool
    right_pattern: bool | None  # None if it is too near a kink to judge
    slope_error: float | None  # likewise
    tolerance: float


def drawn(structure, seed):
    if structure.path not in DATA:
        return draws.cases(structure, seed)[0]
    (X, labels), edges = datasets().load(structure.path), datasets().edges(structure.path)
    rng = np.random.default_rng(seed)
    rows = rng.choice(len(X), 2000, replace=False)
    strengths = 3e-4 * np.exp(0.5 * rng.normal(size=len(edges) + X.shape[1]))
    return Case(X[rows], labels[rows], structure.loss, l2=1e-4, strength=strengths, edges=edges)


def line_through(structure, seed):
    """The draw without its large means, as a function of the distance along a random line."""
    rng, centred = np.random.default_rng([seed, 3]), Centred.of(drawn(structure, seed))
    case, shape = centred.case, (centred.case.X.shape[0], *centred.case.outputs)
    offset = np.zeros(shape) if case.offset is None else case.offset
    case = draws.held(case.but(offset=offset), structure.dtype)
    factors, shifts = rng.uniform(-1, 1, case.matrix().shape[0]), rng.normal(size=shape)
    shifts = 0.1 * centred.spread * shifts

    def at(distance):
        strength = case.strength * (1 + distance * factors)
        return case.but(strength=strength, offset=case.offset + distance * shifts)

    return at, rng.normal(size=(PROJECTIONS, len(centred.units))) / centred.units


def signs(case, truth):
    """The optimum's pattern, or None if Clarabel leaves it unclear."""
    if truth.kind != "minimum" or not truth.objective or truth.slack is None:
        return None
    y = case.matrix() @ truth.x
    zero = (truth.slack > INSIDE) | (abs(case.matrix()).sum(axis=1) == 0)
    seen = case.strength * np.abs(y) > VISIBLE * truth.objective
    # Clarabel leaves both y and the slack a little off zero. The smaller share is the true zero.
    lengths = case.matrix() ** 2 @ Centred.of(case).units ** 2
    small = np.abs(y) * truth.objective <= truth.slack * case.strength * lengths / 10
    clear = np.where(zero, ~seen & small, seen & (truth.slack < ON_BOUND))
    return np.where(zero, 0, np.sign(y)) if clear.all() else None


@jax.jit
def solved(problem, further, projections):
    """The solution, and its derivative on the way to the problem `further`."""

    def project(distance):
        def moved(a, b):
            return a + distance * (b - a) if np.issubdtype(a.dtype, np.floating) else a

        solution = jadmm.solve(jax.tree.map(moved, problem, further))
        return projections @ solution.x, solution

    return jax.jacrev(project, has_aux=True)(np.zeros((), projections.dtype))


def finding(structure, seed, reference=reference):
    at, projections = line_through(structure, seed)
    with warnings.catch_warnings(), jax.enable_x64(structure.dtype == "float64"):
        warnings.simplefilter("ignore", jadmm.ConvergenceWarning)
        problems = at(0).problem(), at(1).problem()
        slope, found = jax.device_get(solved(*problems, projections.astype(structure.dtype)))
    sides = [at(distance).but(copies=None) for distance in (-STEP, 0, STEP)]
    truths = [reference(case, thorough=False) for case in sides]
    patterns, right, error = list(map(signs, sides, truths)), None, None
    if all(each is not None and np.array_equal(each, patterns[1]) for each in patterns):
        right = np.array_equal(np.sign(found.y), patterns[1])
        behind, ahead = np.diff([projections @ truth.x for truth in truths], axis=0) / STEP
        size = np.linalg.norm(behind + ahead) / 2
        if not patterns[1].any() and structure.operator in ("identity", "graph_guided"):
            error = 0.0 if np.abs(slope).max() < TOL[structure.dtype] else np.inf  # x stays at 0
        elif np.linalg.norm(ahead - behind) < WITHIN["float64"] / 2 * size:
            error = np.nan_to_num(np.linalg.norm(slope - (behind + ahead) / 2) / size, nan=np.inf)
    polished = bool(getattr(found, "polished", False))  # an earlier release can be compared
    name, tolerance = f"{structure}:{seed}", WITHIN[structure.dtype]
    return Finding(name, bool(found.converged), polished, right, error, tolerance)


def summary(findings):
    converged = [each for each in findings if each.converged]
    judged = [each for each in converged if each.right_pattern is not None]
    sloped = [each for each in judged if each.slope_error is not None]

    def percent(flags):
        return round(100 * float(np.mean(flags)), 1) if flags else "-"

    return {
        "problems": len(findings),
        "converged": len(converged),
        "patterns judged": len(judged),
        "polished, %": percent([each.polished for each in judged]),
        "right pattern, %": percent([each.right_pattern for each in judged]),
        "polished and wrong": sum(each.polished and not each.right_pattern for each in judged),
        "derivatives judged": len(sloped),
        "right derivative, %": percent([each.slope_error <= each.tolerance for each in sloped]),
    }


def faults(each):
    """What is wrong with a finding, in words."""
    if not each.converged:
        return []
    wrong = ["POLISHED AND WRONG" if each.polished else "pattern"] * (each.right_pattern is False)
    if (each.slope_error or 0) > each.tolerance:
        wrong.append(f"derivative off by {each.slope_error:.2g}, polished={each.polished}")
    return wrong


def main():
    parser = argparse.ArgumentParser(f"python -m {__spec__.name}", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", default=STRUCTURES, metavar="STRUCTURE")
    add("--dtype", choices=list(WITHIN), default="float64")
    add("--count", type=int, default=100, help="draws of a small structure; large ones get fewer")
    add("--first", type=int, default=0, help="the first seed")
    add("--cache", type=Path, metavar="DIR", help="keep Clarabel's optima here")
    options, groups = parser.parse_args(), collections.defaultdict(list)
    importlib.import_module("conftest")  # its XLA flags halve the time to compile
    threadpoolctl.threadpool_limits(1)
    for name in options.names:
        structure = Structure.named(name)._replace(dtype=options.dtype)
        share = 0.3 if structure.path in DATA else structure.share**0.5
        count = max(round(options.count * share), 1) * structure.is_available
        for seed in range(options.first, options.first + count):
            each = finding(structure, seed, remembered(options.cache))
            groups[f"{structure.path}, {structure.loss}"].append(each)
            if wrong := faults(each):
                print(each.name, *wrong, flush=True)
        jax.clear_caches()
    everything = [each for own in groups.values() for each in own]
    print(report.table(options.dtype, {**groups, "all": everything}, summary))


if __name__ == "__main__":
    main()

"""Solves batches under `vmap`, and compares each lane with its own single solve.

The lanes share X and A. They differ in their strengths, and in their targets or their weights.
"""

import argparse
import functools
import importlib
from typing import NamedTuple

import jax
import numpy as np

import jadmm

from . import draws, report
from .reference import Centred
from .structures import Structure

LANES = 8
# Each with what varies between its lanes.
BATCHES = {
    "dense-squared-l1-graph_guided-intercept": "targets",
    "dense-squared-l1-identity-intercept": "weights",
    "dense-logistic-l1-graph_guided-intercept": "targets",
    "dense-glm_poisson-l1-identity-intercept": "weights",
    "dense-glm_huber-group-identity-intercept": "weights",
}


class Lane(NamedTuple):
    """Whether a lane agrees with its single solve, which is polished."""

    value: bool
    pattern: bool
    gradient: bool


@functools.partial(jax.jit, static_argnames="polish")
def _solved(problem, direction, polish=True):
    """The derivative of direction.x in the strength's logarithm, and the solution."""

    def along(step):
        solution = jadmm.solve(problem.with_strengths(1 + step, relative=True), polish=polish)
        return direction @ solution.x, solution

    return jax.grad(along, has_aux=True)(0.0)


@functools.partial(jax.jit, static_argnames="polish")
def _batch(problem, own, strengths, direction, polish):
    def lane(own, strength):
        changed = problem.replace(loss=problem.loss.replace(**own))
        return _solved(changed.with_strengths(strength), direction, polish)

    return jax.vmap(lane)(own, strengths)


def lanes_of(name, seed, polish):
    rng, varied = np.random.default_rng([seed, 4]), BATCHES[name]
    case = draws.cases(Structure.named(name), seed)[0]
    case = case.but(l2=max(case.l2, 1e-4))  # so that x is unique
    change = {"targets": rng.permutation, "weights": lambda w: w * rng.exponential(size=len(w))}
    strengths = case.strength * 10 ** rng.uniform(-1, 1, LANES)
    singles = [
        case.but(strength=strength, **{varied: change[varied](getattr(case, varied))}).problem()
        for strength in strengths
    ]
    own = {varied: np.stack([getattr(single.loss, varied) for single in singles])}
    direction = rng.normal(size=case.X.shape[1]) / Centred.of(case).units
    slopes, fits = jax.device_get(_batch(singles[0], own, strengths, direction, polish))
    for k, single in enumerate(singles):
        slope, fit = jax.device_get(_solved(single, direction))
        if fit.polished:
            yield Lane(
                fits.converged[k] and abs(fits.objective[k] / fit.objective - 1) <= 1e-6,
                np.array_equal(np.sign(fits.y[k]), np.sign(fit.y)),
                abs(slopes[k] - slope) <= 0.01 * abs(slope) + 1e-6,
            )


def summary(lanes):
    shares = np.mean(lanes or np.ones((1, len(Lane._fields))), axis=0)
    agreed = zip(Lane._fields, shares, strict=True)
    return {"lanes": len(lanes)} | {f"{name}, %": round(100 * share, 1) for name, share in agreed}


def main():
    parser = argparse.ArgumentParser(f"python -m {__spec__.name}", description=__doc__)
    parser.add_argument("--count", type=int, default=20, help="batches of each kind")
    parser.add_argument("--unpolished", action="store_true", help="batches with polish=False")
    options = parser.parse_args()
    importlib.import_module("conftest")  # its XLA flags halve the time to compile
    jax.config.update("jax_enable_x64", True)
    groups = {
        f"{name}, {varied}": [
            lane
            for seed in range(options.count)
            for lane in lanes_of(name, seed, not options.unpolished)
        ]
        for name, varied in BATCHES.items()
    }
    everything = [lane for lanes in groups.values() for lane in lanes]
    print(report.table("batch", {**groups, "all": everything}, summary))


if __name__ == "__main__":
    main()

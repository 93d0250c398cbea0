"""One job on one device: its times, and the verdict on its answer."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

import jadmm

from ..speed.timing import in_turn, once
from .jobs import JOBS, Job

TOL = {"float32": 1e-4, "float64": 1e-6}
# A gradient may be off by this many times tol.
GRADIENT_TOLS = 100
# What NumPy's own sums may round, relative to the objective.
JUDGES_ROUNDING = 1e-12


class Task(NamedTuple):
    job: str
    dtype: str
    platform: str


class Outcome(NamedTuple):
    verdict: str
    excess: float = np.nan
    gap: float = np.nan
    epochs: float = np.nan
    first: float = np.nan  # seconds
    later: float = np.nan


def judged(job: Job, result: tuple[jadmm.Solution, Any], tol: float) -> Outcome:
    """The verdict on one call, with the figures of its worst lane."""
    (solution, derivative), tol = jax.device_get(result), job.tol or tol
    excess = np.asarray(job.excess(np.asarray(solution.x, np.float64)))
    claimed = np.where(solution.converged, np.minimum(solution.gap, tol), solution.gap)
    true = np.all(excess <= claimed + JUDGES_ROUNDING)
    if derivative is not None and np.all(solution.converged):
        true &= abs(derivative / job.derivative - 1) <= GRADIENT_TOLS * tol
    verdict = "FALSE" if not true else "ok" if np.all(solution.converged) else "short"
    return Outcome(verdict, excess.max(), np.max(solution.gap), np.max(solution.epochs))


def measured(task: Task, scale: float, compiled: Any, turn: Any) -> Outcome:
    """Runs in a process of its own. Later calls wait until all have `compiled`, and take turns."""
    try:
        if task.platform == "cpu":
            jax.config.update("jax_platforms", "cpu")
        jax.config.update("jax_enable_x64", task.dtype == "float64")
        warnings.simplefilter("ignore", jadmm.ConvergenceWarning)
        job = JOBS[task.job](scale, np.dtype(task.dtype).type)
        first = once(job.call)
        outcome = judged(job, first.result, TOL[task.dtype])
    finally:
        compiled.wait()
    with turn:
        later = in_turn({"call": lambda: once(job.call)})["call"]
        # A GPU's sums have no fixed order, so a later answer can differ.
        if not np.array_equal(first.result[0].x, later.result[0].x):
            again = judged(job, later.result, TOL[task.dtype])
            outcome = max(outcome, again, key=lambda o: ("ok", "short", "FALSE").index(o.verdict))
    return outcome._replace(first=first.seconds, later=later.seconds)

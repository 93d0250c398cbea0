"""Solves drawn problems, and judges the x and intercept that come back."""

import warnings
from typing import NamedTuple

import numpy as np

import jadmm
from jadmm import Status

from ..formulas import REAL
from .reference import Centred, penalty_rounding, reference


class Outcome(NamedTuple):
    seed: int
    kind: str  # as in `Reference`
    status: Status
    epochs: int
    # If CONVERGED: the error in objective or constraint, in tols. None if the peer is of no use.
    excess: float | None

    @property
    def wrong(self):
        return self.excess is not None and not self.excess <= 1

    @property
    def missed(self):
        return self.kind == "minimum" and self.status != Status.CONVERGED


def trial(structure, seed, reference=reference):
    """The outcome of one draw, or of each of its lanes."""
    return judged(structure.cases(seed), structure.variant, seed, reference)


def judged(cases, variant, seed=0, reference=reference):
    driver, *arguments = call_for(cases, variant)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jadmm.ConvergenceWarning)
        return outcomes_of(cases, driver(*arguments), seed, reference)


def call_for(cases, variant):
    """The driver that solves a draw, and its arguments."""
    if variant == "sweep":
        return jadmm.sweep, cases[0].problem(), np.array([case.strength for case in cases])
    method = jadmm.methods.auto(max_dense_columns=0 if variant == "wide" else None)
    return jadmm.solve, cases[0].problem(), method


def outcomes_of(cases, found, seed, reference):
    fields = [np.asarray(a) for a in (found.x, found.intercept, found.status, found.epochs)]
    lanes = zip(*fields, strict=True) if found.status.ndim else [fields]
    outcomes = []
    for case, (x, intercept, status, epochs) in zip(cases, lanes, strict=True):
        truth, status = reference(case), Status(int(status))
        excess = _excess(case, truth, x, intercept) if status == Status.CONVERGED else None
        if status == Status.CONVERGED and excess is None:
            excess = _excess(case, reference(case, thorough=True), x, intercept)
        outcomes.append(Outcome(seed, truth.kind, status, int(epochs), excess))
    return outcomes


def _excess(case, truth, x, intercept):
    if truth.kind in ("unbounded", "infeasible") or not np.isfinite([*x, np.sum(intercept)]).all():
        return np.inf
    tol, eps = 1e-4 if x.dtype == np.float32 else 1e-6, float(np.finfo(x.dtype).eps)
    centred = Centred.of(case)
    outside = centred.violation(x) / tol
    if truth.objective is None:
        return outside if outside > 1 else None
    allowed = tol * abs(truth.objective)
    # An optimum of zero has no relative gap: there both terms must be zero but for rounding,
    # on the scale of the loss at x = 0 with the targets' mean taken out.
    zero = eps * (centred.case.objective(0 * x, 0) if case.loss in REAL else 1.0)
    if abs(truth.objective) < zero:
        allowed = zero + penalty_rounding(case, x)
    above = (centred.objective(x, intercept) - truth.objective) / allowed
    peer_is_worse = above < -1 and outside == 0
    return None if peer_is_worse else max(above, outside)


def summary(outcomes):
    """Counts, with the share converged and the mean epochs among those that have a minimum."""
    solvable = [outcome for outcome in outcomes if outcome.kind == "minimum"]
    solved = [outcome for outcome in solvable if not outcome.missed]
    return {
        "problems": len(outcomes),
        "falsely CONVERGED": sum(outcome.wrong for outcome in outcomes),
        "with a minimum": len(solvable),
        "converged, %": round(100 * len(solved) / max(len(solvable), 1), 1),
        "mean epochs": round(sum(outcome.epochs for outcome in solved) / max(len(solved), 1), 1),
        "not compared": sum(outcome.excess is None for outcome in solved),
    }

"""Solves drawn problems, and judges the x and intercept that come back."""

import functools
import warnings
from typing import NamedTuple

import jax
import numpy as np

import jadmm
from jadmm import Status

from ..formulas import REAL
from . import draws
from .reference import Centred, penalty_rounding, reference

TOL = {"float64": 1e-6, "float32": 1e-4}


class Outcome(NamedTuple):
    name: str  # structure:seed, and /lane in a sweep
    kind: str  # as in `Reference`
    status: Status
    epochs: int
    # The error in objective or constraint, in tols. None if the peer is of no use.
    excess: float | None
    # False if the optimum, once rounded to the dtype, is itself not within tol.
    representable: bool = True
    # Where every x is feasible: whether the start, or an earlier epoch, was better by over tol.
    worse: bool = False

    @property
    def converged(self):
        return self.status == Status.CONVERGED

    @property
    def wrong(self):
        return self.converged and self.excess is not None and not self.excess <= 1

    @property
    def solvable(self):
        return self.kind == "minimum" and self.representable

    @property
    def missed(self):
        return self.solvable and not self.converged


def trial(structure, seed, reference=reference, jit=False, max_epochs=1000):
    """The outcome of one draw, or of each of its lanes.

    Small problems are compiled without XLA's optimiser, unless they are under `jit`.
    """
    cases, init = draws.cases(structure, seed), None
    max_epochs = min(max_epochs, structure.shapes.max_epochs)
    with warnings.catch_warnings(), jax.enable_x64(structure.dtype == "float64"):
        warnings.simplefilter("ignore", jadmm.ConvergenceWarning)
        driver, *arguments = call_for(structure, cases)
        driver = functools.partial(_jitted(driver) if jit else driver, max_epochs=max_epochs)
        if (before := draws.earlier(structure, seed, cases[0])) is not None:
            init = driver(*call_for(structure, [before])[1:])
            finite = all(np.isfinite(init.state[name]).all() for name in ("x", "y", "dual"))
            init = init if finite else None
        found = driver(*arguments, init=init)
    return outcomes_of(cases, found, f"{structure}:{seed}", reference, init)


_jitted = functools.cache(functools.partial(jax.jit, static_argnames="max_epochs"))


def call_for(structure, cases):
    """The driver that solves a draw, and its arguments."""
    if structure.path == "sweep":
        return jadmm.sweep, cases[0].problem(), np.array([case.strength for case in cases])
    method = jadmm.methods.auto(max_dense_columns=structure.shapes.max_dense_columns)
    return jadmm.solve, cases[0].problem(), method


def route(structure):
    """The rule of `methods.auto` that takes this structure, and then any wrappers."""
    limit = structure.shapes.max_dense_columns
    with jax.enable_x64(structure.dtype == "float64"):
        problem = draws.cases(structure, 0)[0].problem()
        found = jadmm.explain(problem)
        if limit is None:
            return found.rule, *found.wrappers
        # `explain` knows only the default limit. These problems are too small for a working set.
        return jadmm.methods.auto(max_dense_columns=limit).choice(
            problem
        ).rule.name, *found.wrappers


def outcomes_of(cases, found, name, reference=reference, init=None):
    found = jax.tree.map(np.asarray, found)
    if not found.status.ndim:
        return [judged(cases[0], found, name, reference, init)]
    lanes = (jax.tree.map(lambda a, i=i: a[i], found) for i in range(len(cases)))
    return [
        judged(case, lane, f"{name}/{i}", reference)
        for i, (case, lane) in enumerate(zip(cases, lanes, strict=True))
    ]


def judged(case, found, name="", reference=reference, init=None):
    case, status = case.but(copies=None), Status(int(found.status))
    truth, judge = reference(case), Judge(case, Centred.of(case), found.x.dtype)
    with np.errstate(all="ignore"):  # an answer that has blown up overflows
        excess = judge.excess(truth, found.x, found.intercept)
        if status == Status.CONVERGED and excess is None:
            truth = reference(case, thorough=True)
            excess = judge.excess(truth, found.x, found.intercept)
        outcome = Outcome(name, truth.kind, status, int(found.epochs), excess)
        if judge.dtype == np.float32 and truth.x is not None:
            rounded = judge.excess(truth, np.float32(truth.x), np.float32(truth.intercept))
            outcome = outcome._replace(representable=bool(rounded is None or rounded <= 1))
        good = excess is not None and excess <= 1
        return outcome._replace(worse=not good and judge.is_worse(outcome, truth, found, init))


class Judge(NamedTuple):
    case: object
    centred: Centred
    dtype: np.dtype

    def allowance(self, objective, x):
        """What tol allows above this objective."""
        # An optimum of zero has no relative gap: there both terms must be zero but for rounding,
        # on the scale of the loss at x = 0 with the targets' mean taken out.
        scale = self.centred.case.objective(0 * x, 0) if self.case.loss in REAL else 1.0
        zero = float(np.finfo(self.dtype).eps) * scale
        if abs(objective) < zero:
            return zero + penalty_rounding(self.case, x)
        return TOL[self.dtype.name] * abs(objective)

    def objective(self, x, intercept):
        finite = np.isfinite(x).all() and np.isfinite(intercept).all()
        return self.centred.objective(x, intercept) if finite else np.inf

    def excess(self, truth, x, intercept):
        value = self.objective(x, intercept)
        if truth.kind in ("unbounded", "infeasible") or not np.isfinite(value):
            return np.inf
        outside = float(self.centred.violation(x)) / TOL[self.dtype.name]
        if truth.objective is None:
            return outside if outside > 1 else None
        above = float((value - truth.objective) / self.allowance(truth.objective, x))
        peer_is_worse = above < -1 and outside == 0
        return None if peer_is_worse else max(above, outside)

    def rounding(self, x, intercept):
        """How far the objective rises over one rounding unit of the predictions' terms."""
        terms = self.case.shares @ abs(self.case.X) @ np.abs(x).reshape(self.case.X.shape[1], -1)
        unit = np.finfo(self.dtype).eps * terms.reshape(np.shape(intercept)).astype(float)
        sides = (self.objective(x, intercept + side * unit) for side in (-1, 1))
        return np.nan_to_num(max(max(sides) - self.objective(x, intercept), 0), posinf=0)

    def is_worse(self, outcome, truth, found, init):
        if self.case.is_constrained or truth.kind == "unbounded":
            return False
        zero = np.zeros_like(found.x)
        starts = [
            (zero, 0 * found.intercept),
            *([] if init is None else [(init.x, init.intercept)]),
        ]
        best = np.nanmin([self.objective(*map(np.nan_to_num, start)) for start in starts])
        # The history is the solver's own account, so it counts only where the peer bounds it,
        # and where the dtype can hand such a point back.
        if outcome.representable and outcome.excess is not None and truth.objective is not None:
            seen = max(np.nanmin([np.inf, *found.history.objective]), truth.objective)
            best = min(best, seen + self.rounding(found.x, found.intercept))
        value = self.objective(found.x, found.intercept)
        return not value <= best + self.allowance(best, zero if value == np.inf else found.x)

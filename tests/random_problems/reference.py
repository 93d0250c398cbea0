"""What is true of a drawn problem, found without jadmm: whether it has a minimum, and its value."""

from fractions import Fraction
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy import optimize

from ..formulas import COUNTS, REAL
from ..oracle import Case
from . import cones


class Reference(NamedTuple):
    kind: str  # "minimum", "no minimum" (an infimum only), "unbounded" or "infeasible"
    objective: float | None = None  # at Clarabel's point, if it found a usable one
    x: np.ndarray | None = None
    intercept: np.ndarray | None = None
    slack: np.ndarray | None = None  # under l1, each multiplier's share of room to its bound


class Centred(NamedTuple):
    """The same problem with its large means taken out, where float64 has the digits to judge it."""

    case: Case
    column_means: np.ndarray
    target_mean: np.ndarray
    level: float  # what is taken from every entry of x, for a signal

    @classmethod
    def of(cls, case):
        X, targets = case.X.astype(float), np.asarray(case.targets, float)
        means, mean, level = np.zeros(X.shape[1]), np.zeros(case.outputs), 0.0
        if case.loss in REAL and case.offset is not None:
            case, targets = case.but(offset=None), targets - case.offset
        if case.intercept:
            means, mean = case.shares @ X, case.shares @ targets if case.loss in REAL else mean
            means = means * (X != 0).all(axis=0) if case.sparse else means
            X = X - means
        elif case.loss == "cox":
            X = X - case.shares @ X * ((X != 0).all(axis=0) if case.sparse else 1)
        elif case.design == "identity" and case.loss in REAL:  # these operators ignore a constant
            mean = level = case.shares @ targets
        targets = targets - mean if case.loss in REAL else targets
        return cls(case.but(X=X, targets=targets), means, np.asarray(mean), level)

    def objective(self, x, intercept):
        """That of the original problem. The intercept is moved in exact arithmetic."""
        x = np.asarray(x, float)
        if self.case.intercept:
            exact = np.vectorize(Fraction, otypes=[object])
            used = np.r_[0, 1 + np.flatnonzero(self.column_means[1:])]
            moved = exact(self.column_means[used]) @ exact(x.reshape(-1, *self.case.outputs)[used])
            intercept = exact(np.asarray(intercept, float)) + moved - exact(self.target_mean)
        return self.case.objective(x - self.level, intercept)

    def original(self, x, intercept):
        """A point of the centred problem, in the coordinates of the original."""
        moved = self.column_means @ x.reshape(-1, *self.case.outputs)
        return x + self.level, self.case.intercept * (intercept + self.target_mean - moved)

    @property
    def spread(self):
        """The size of a prediction that matters."""
        case = self.case
        return np.sqrt(np.sum(case.shares @ case.targets**2)) if case.loss in REAL else 1.0

    @property
    def units(self):
        """For each entry of x, the size that moves the predictions by `spread`."""
        norms = np.sqrt(self.case.shares @ self.case.X**2)
        flat = norms <= 1e-12 * np.abs(self.column_means)
        return np.repeat(self.spread / np.where(flat, norms.max(), norms), self.case.k)

    def violation(self, x):
        """The most that any row of A x is out of bounds, on that row's own scale."""
        A, x = self.case.matrix(), np.asarray(x, float)
        y, (lower, upper) = A @ x, self.case.bounds(A.shape[0])
        if self.case.penalty == "l1_ball":
            scale = (abs(A) @ np.maximum(np.abs(x).max(), self.units)).sum()
            return max(np.abs(y).sum() - self.case.radius, 0) / scale
        if np.isinf([lower, upper]).all():
            return 0.0
        scale = abs(A) @ np.maximum(np.abs(x).max(), self.units)
        return np.max(np.abs(y - np.clip(y, lower, upper)) / np.where(scale > 0, scale, 1))


def reference(case, thorough=False):
    """Clarabel can miss the optimum in any one scaling, so `thorough` takes the best of three."""
    centred = Centred.of(case)
    kind = _kind(centred)
    if kind in ("unbounded", "infeasible"):
        return Reference(kind)
    scaled, unit = _in_units_of_the_targets(centred)
    values, size = [], 1.0
    for units in (1.0, centred.units / unit, 1.0):
        try:
            peer = cones.optimum(scaled, units, size)
        except cp.SolverError:
            continue
        x = unit * peer.x
        if case.named and case.operator == "identity":
            x = np.clip(x, *case.bounds(len(x)))
        if case.penalty == "l1_ball":
            x = x * min(case.radius / np.abs(case.matrix() @ x).sum(), 1)
        if _fits_rounding(case, centred, x, unit * peer.intercept):
            return Reference(kind)
        with np.errstate(over="ignore"):
            value = scaled.objective(x / unit, peer.intercept)
        if np.isfinite(value) and centred.violation(x) < 1e-11:
            found = centred.case.objective(x, unit * peer.intercept)
            found = found if abs(found) > penalty_rounding(case, x) else 0.0
            penalised = case.penalty == "l1" and np.all(scaled.strength)
            slack = 1 - np.abs(peer.dual) / scaled.strength if penalised else None
            values.append(
                Reference(kind, found, *centred.original(x, unit * peer.intercept), slack)
            )
            if not thorough and abs(value - peer.objective) + 1e-11 * size <= 1e-8 * abs(value):
                break
            size = max(abs(value), 1e-6)  # Clarabel's tolerances are absolute below 1
    return min(values, key=lambda each: each.objective, default=Reference(kind))


def penalty_rounding(case, x):
    """What the rounding of A x can leave in h. An objective below it is an optimum of zero."""
    terms = 0 if case.penalty in ("box", "l1_ball") else abs(case.matrix()) @ np.abs(x)
    return 16 * np.finfo(x.dtype).eps * np.sum(case.strength * terms)


def _in_units_of_the_targets(centred):
    """An equivalent problem whose targets have a spread of 1, and the factor back to x."""
    case, unit = centred.case, centred.spread
    if case.loss not in REAL or case.loss == "huber" or case.penalty == "custom" or not unit:
        return case, 1.0
    scaled = {name: getattr(case, name) / unit for name in ("targets", "lower", "upper", "delta")}
    scaled["radius"] = case.radius and case.radius / unit
    if case.loss == "quantile":
        return case.but(l2=case.l2 * unit, **scaled), unit
    return case.but(strength=case.strength / unit, **scaled), unit


def _fits_rounding(case, centred, x, intercept):
    """Whether x is huge, along columns that are dependent but for the rounding of X.

    The dtype cannot hold the predictions of such a point, and the promise leaves it out.
    """
    x, rows, error = x.reshape(case.X.shape[1], -1), case.shares > 0, centred.spread
    if case.loss in REAL:  # the fit may be far closer than the targets' spread
        residuals = centred.case.X @ x + intercept - centred.case.targets.reshape(len(rows), -1)
        error = min(error, np.mean(case.shares @ np.abs(residuals)))
    x = np.abs(x)
    rounding = np.finfo(case.X.dtype).eps * np.median((abs(case.X) @ x)[rows])
    terms = np.median((abs(centred.case.X) @ x)[rows])
    return rounding > 0.01 * error and terms > 1e3 * centred.spread


def _kind(centred):
    case = centred.case
    A = case.matrix()
    lower, upper = case.bounds(A.shape[0])
    if (lower > 0).any():  # otherwise x = 0 is feasible. Only two contradicting rows are drawn so
        return "infeasible"
    if case.loss == "poisson" and case.intercept and case.shares @ case.targets < 0:
        return "unbounded"
    return "no minimum" if _recedes(centred, A, lower, upper) else "minimum"


def _recedes(centred, A, lower, upper):
    """Whether the objective falls for ever along some direction, by a linear program.

    Along it no row's loss rises, some row's falls, and the penalty stays as it is. The other
    losses are piecewise quadratic, and so attain their infimum.
    """
    case = centred.case
    if case.loss not in ("logistic", "finite_sum", "multinomial", "binomial", "cox", *COUNTS):
        return False
    rows = np.flatnonzero(case.shares)
    reaches_all = case.named and case.operator in ("identity", "graph_guided")
    mixed = len(np.unique(case.targets[rows])) >= max(case.k, 2)
    if (case.l2 or (reaches_all and case.penalty != "box")) and (mixed or not case.intercept):
        return False  # only the intercepts are free, and rows pull them both ways
    units, targets = sp.diags_array(centred.units / centred.spread), case.targets[rows]
    X = sp.kron(sp.csr_array(case.X)[rows], sp.eye_array(case.k)) @ units
    ones = sp.kron(np.full((len(rows), 1), 1.0 * case.intercept), sp.eye_array(case.k))
    T = sp.hstack([X, ones], format="csr")  # from a direction to the change in the predictions
    if case.loss == "multinomial":
        gains, most = (
            T[np.repeat(case.k * np.arange(len(rows)) + targets.astype(int), case.k)] - T,
            1,
        )
    elif case.loss == "cox":
        strata = np.zeros(len(rows)) if case.strata is None else case.strata[rows]
        at_risk = (targets[:, None] <= targets) & (strata[:, None] == strata)
        event, other = np.nonzero(at_risk & (case.events[rows, None] == 1))
        gains, most = T[event] - T[other], 1
    elif case.loss == "binomial":
        gains, most = sp.diags_array(2.0 * (targets == 1) - 1) @ T, 1.0 * (targets % 1 == 0)
    elif case.loss in COUNTS:
        gains, most = -T, 1.0 * (targets == 0)
    else:
        gains, most = sp.diags_array(targets) @ T, 1
    A = A @ units
    A = sp.diags_array(1 / np.maximum(abs(A).sum(axis=1), 1e-300)) @ A
    free = [
        np.where(np.isinf(bound) & (case.penalty == "box"), bound, 0) for bound in (lower, upper)
    ]
    reach = np.r_[np.full(A.shape[1], 0 if case.l2 else np.inf), np.full(case.k, np.inf)]
    found = optimize.milp(
        -gains.sum(axis=0),
        bounds=(-reach, reach),
        constraints=[(gains, 0, most), (sp.hstack([A, sp.csr_array((A.shape[0], case.k))]), *free)],
    )
    return found.success and found.fun < -0.5  # a direction can be scaled until some gain is 1

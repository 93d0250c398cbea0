"""The commonest draws, handed straight to Clarabel: CVXPY would take most of a run's time."""

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..formulas import entropy
from ..oracle import Optimum


class Program:
    """A cone program. An affine vector is a constant followed by (coefficient, variable) pairs."""

    def __init__(self):
        self.costs, self.squares, self.constant = [], [], 0.0
        self.entries, self.constants, self.cones = [], [], []

    def variable(self, size, cost=0.0, square=0.0):
        """The positions of a new z, which adds cost z + square z^2 / 2 to the objective."""
        first = sum(map(len, self.costs))
        self.costs.append(np.zeros(size) + cost)
        self.squares.append(np.zeros(size) + square)
        return first + np.arange(size)

    def image(self, matrix, z, shift=0.0, **costs):
        """A variable that equals matrix z + shift."""
        matrix, first = sp.coo_array(matrix), sum(map(len, self.constants))
        image = self.variable(matrix.shape[0], **costs)
        self._add((shift, (-1, image)))
        self.entries.append((matrix.data, first + matrix.row, z[matrix.col]))
        self.cones.append(clarabel.ZeroConeT(len(image)))
        return image

    def above(self, *vectors, **costs):
        """A variable that is at least each of the vectors."""
        z = self.variable(len(vectors[0][1][1]), **costs)
        for constant, *terms in vectors:
            self._add((-constant, (1, z), *((-factor, other) for factor, other in terms)))
        self.cones.append(clarabel.NonnegativeConeT(len(z) * len(vectors)))
        return z

    def above_exp(self, vector, **costs):
        """A variable that is at least exp(vector)."""
        z = self.variable(len(vector[1][1]), **costs)
        self._add(vector, (1.0,), (0.0, (1, z)))
        self.cones += [clarabel.ExponentialConeT()] * len(z)
        return z

    def at_most_one(self, *variables):
        self._add((1.0, *((-1, z) for z in variables)))
        self.cones.append(clarabel.NonnegativeConeT(len(variables[0])))

    def _add(self, *vectors):
        """Rows for the vectors, interleaved."""
        size, first = len(vectors[0][1][1]), sum(map(len, self.constants))
        self.constants.append(np.ravel([np.zeros(size) + each[0] for each in vectors], "F"))
        for i, (_, *terms) in enumerate(vectors):
            rows = first + i + len(vectors) * np.arange(size)
            self.entries += [(np.zeros(size) + factor, rows, z) for factor, z in terms]

    def solve(self, size):
        """The minimiser, the minimum and the multipliers. Clarabel sees the objective / size."""
        q, b = np.concatenate(self.costs) / size, np.concatenate(self.constants)
        P = sp.diags_array(np.concatenate(self.squares) / size, format="csc")
        values, *places = map(np.concatenate, zip(*self.entries, strict=True))
        A = sp.csc_array((-values, tuple(places)), shape=(len(b), len(q)))
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
        found = clarabel.DefaultSolver(P, q, A, b, self.cones, settings).solve()
        if str(found.status) not in ("Solved", "AlmostSolved", "MaxIterations"):
            raise cp.SolverError(str(found.status))
        return np.array(found.x), size * found.obj_val + self.constant, size * np.array(found.z)


# Each loss takes the program, `predict(less, **costs)`, which makes a variable for the predictions
# less a constant, the rows' shares w, the targets b and the case.


def _squared(program, predict, w, b, case):
    predict(b, square=w)


def _quantile(program, predict, w, b, case):
    z, level = predict(b), np.broadcast_to(case.level, case.shares.shape)[case.shares > 0]
    program.above((0, (-level, z)), (0, (1 - level, z)), cost=w)


def _hinge(program, predict, w, b, case):
    t = predict(0)
    program.above((1, (-b, t)), (0, (0, t)), cost=w)


def _huber(program, predict, w, b, case):
    z, near = predict(b), program.variable(len(w), square=w)
    program.above((0, (1, z), (-1, near)), (0, (-1, z), (1, near)), cost=case.delta * w)


def _huber_hinge(program, predict, w, b, case):
    t, near = predict(0), program.variable(len(w), square=w / case.width)
    program.above((1, (-b, t), (-1, near)), (0, (0, t)), cost=w)


def _logistic(program, predict, w, b, case):
    signs, rarer = b, 0 * b
    if case.loss == "binomial":
        signs, rarer = np.where(b > 0.5, 1, -1), np.minimum(b, 1 - b)
    t, term = predict(0, cost=w * signs * rarer), program.variable(len(w), cost=w)
    program.at_most_one(
        program.above_exp((0, (-signs, t), (-1, term))), program.above_exp((0, (-1, term)))
    )
    program.constant -= w @ entropy(rarer)


def _deviance(program, predict, w, b, case):
    p = case.power if case.loss == "tweedie" else 1
    unit, some = np.where(b > 0, b, 1.0), b > 0
    w = w * unit ** (2 - p)
    s = predict(np.log(unit), cost=w * ((p == 2) - (p == 1) * some.astype(float)))
    if p < 2:
        program.above_exp((0, (2 - p, s)), cost=w / (2 - p))
        program.constant -= w @ some / (2 - p)
    if p > 1:
        program.above_exp((0, (1 - p, s[some])), cost=w[some] / (p - 1))
        program.constant -= w @ some / (p - 1)


def _cox(program, predict, w, b, case):
    """Each log-sum is that of the stratum's next time, the tied events and the censored rows."""
    kept = case.shares > 0
    died, strata = (
        case.events[kept] == 1,
        (0 * case.shares if case.strata is None else case.strata)[kept],
    )
    t, terms = predict(0, cost=-w * died), []  # each is (its log-sum, a summand, that one's factor)
    for stratum in np.unique(strata):
        later, own = [], strata == stratum
        for time in np.unique(b[own & died])[::-1]:
            tied, rest = own & died & (b == time), own & ~died & (b >= time)
            others = [*later, *zip(t[rest], w[rest], strict=True)]
            count = tied.sum() if case.ties == "efron" else 1
            sums = program.variable(count, cost=w[tied].sum() / count)
            for k, part in enumerate(1 - np.arange(count) / count):
                terms += [
                    (sums[k], *each)
                    for each in (*others, *zip(t[tied], part * w[tied], strict=True))
                ]
                program.constant -= w[tied].sum() / count * np.log(part * w[tied].sum())
            later, own = [(sums[0], 1.0)], own & (b < time)
    sums, summands, factors = map(np.array, zip(*terms, strict=True))
    shares = program.above_exp((np.log(factors), (1, summands), (-1, sums)))
    owners = np.unique(sums, return_inverse=True)[1]
    program.at_most_one(
        program.image(sp.coo_array((0 * factors + 1, (owners, np.arange(len(sums))))), shares)
    )


LOSSES = {
    "cox": _cox,
    "squared": _squared,
    "own_squared": _squared,
    "quantile": _quantile,
    "hinge": _hinge,
    "glm_huber": _huber,
    "huber_hinge": _huber_hinge,
    "logistic": _logistic,
    "binomial": _logistic,
    "glm_poisson": _deviance,
    "tweedie": _deviance,
}


def optimum(case, units=1.0, size=1.0):
    """`Case.optimum`."""
    if case.loss not in LOSSES or case.penalty != "l1" or case.k > 1:
        return case.optimum(units=units, size=size)
    program, kept, (n, d) = Program(), np.flatnonzero(case.shares), case.X.shape
    units = np.zeros(d) + units
    x, intercept = program.variable(d, square=case.l2 * units**2), program.variable(+case.intercept)
    X = sp.csr_array(case.X)[kept].multiply(units)
    X = sp.hstack([X, np.ones((len(kept), 1))]) if case.intercept else X
    offset = np.zeros(n) if case.offset is None else case.offset.astype(float)

    def predict(less, **costs):
        return program.image(X, np.r_[x, intercept], offset[kept] - less, **costs)

    LOSSES[case.loss](program, predict, case.shares[kept], case.targets[kept].astype(float), case)
    first = sum(map(len, program.constants))
    y = program.image(case.matrix().multiply(units), x)
    program.above((0, (1, y)), (0, (-1, y)), cost=case.strength)
    z, objective, duals = program.solve(size)
    return Optimum(units * z[x], z[intercept].sum(), z[y], objective, duals[first : first + len(y)])

"""Finds the coefficients that have no finite optimum, because the data are separated.

Some losses reach their least value only in a limit, as the logistic loss does when a margin grows.
The objective then has no minimum if some direction v costs no penalty, lowers no margin and raises
at least one (Albert and Anderson, 1984). With a row of G for each margin, that is G v >= 0 and
c.v > 0, where c is any sum of all of G's rows with positive weights.

The projection of c on the cone G v >= 0 is such a v, unless it is zero. Non-negative least squares
gives it, on a working set of G's rows. The answer depends on the data alone, and not on how far the
solver went, so a large but finite coefficient is never reported.
"""

import bisect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.optimize import nnls

from .._base.settings import COPY_ENTRIES, MEMORY_ENTRIES, ROUNDING_UNITS
from ._blocks import float_type, is_kept
from ._losses import HostLoss, Multinomial, RowLoss
from ._model import Model
from ._survival import Outcomes
from ._units import divided

# The most unknowns in a projection, whose cost grows with their cube: about a second for these.
MOST_UNKNOWNS = 256
# A warning shows this many names, so no more than these are sought one group at a time.
MOST_NAMES = 10
# The search holds this many copies of the unpenalised columns. For an X that may not fit in memory,
# it is left out where those would not.
COPIES = 4
# The error of a projection, relative to the sizes of the terms that it sums.
NOISE = 1e3 * np.finfo(float).eps


class Margins(NamedTuple):
    """The linear functions of the predictions t, of shape (n, k), that must not fall."""

    # Maps t to a sparse matrix over t.ravel(): for each row of the data, its least margin at t.
    least: Callable[[np.ndarray], Any]
    # Maps positive weights of the rows, (n,), to a positive sum of all margins, as (n, k) factors.
    total: Callable[[np.ndarray], np.ndarray]


def unbounded(
    model: Model, coef: np.ndarray, weights: np.ndarray, l1: float, fusion: float
) -> list[int]:
    """The places along the last axis of the fitted `coef`, (K, d), that have no finite optimum."""
    basis, rows = _unpenalised_directions(model, l1, fusion), np.flatnonzero(weights)
    if not basis.shape[1]:
        return []
    used, places = np.unique(basis.indices), dict[Any, Any]()
    if is_kept(model.X) and len(rows) * len(used) > MEMORY_ENTRIES // COPIES:
        return []
    basis = basis[used]
    for y, own in zip(model.targets, np.split(coef[:, used], len(model.targets)), strict=True):
        if (margins := _margins(model.loss, y[rows].astype(float))) is None:
            return []
        X = model.X[np.ix_(rows, used)].astype(float_type(model.X), copy=False)
        directions = _likeliest(basis, X, own)
        cone = _Cone(_standard_columns(X, directions, model), margins, len(own), model)
        for m in cone.separating_columns():
            places |= dict.fromkeys(used[directions[:, [m]].indices].tolist())
    return list(places)


def no_optimum(names: np.ndarray) -> str:
    """The warning for the coefficients with these names."""
    shown = ", ".join(map(repr, names[:MOST_NAMES]))
    shown += f" and {len(names) - MOST_NAMES} more" if len(names) > MOST_NAMES else ""
    subject = f"coefficient of {shown} has" if len(names) == 1 else f"coefficients of {shown} have"
    return (
        f"the {subject} no finite optimum: the data are separated, so the loss falls without end "
        "in a direction that no penalty holds, and coef_ shows only where the solver stopped. "
        "Penalise, drop or merge what is named"
    )


def _unpenalised_directions(model: Model, l1: float, fusion: float) -> scipy.sparse.csc_array:
    """(d, m): a basis, in X's units, of the directions that neither penalty nor bound holds."""
    basis = model.penalty.flat_directions(l1, fusion)
    held = abs(basis).T @ (model.columns.l2 * model.columns.factors) > 0
    held |= model.positive & (basis.sum(axis=0) < abs(basis).sum(axis=0))
    inverse = scipy.sparse.diags_array(1 / model.scaled.units)
    return scipy.sparse.csc_array(inverse @ basis[:, np.flatnonzero(~held)])


def _likeliest(basis: Any, X: Any, coef: np.ndarray) -> Any:
    """The directions in which the fit went furthest, if there are too many to search all.

    The rest are combined as the fit combined them, which finds a complete separation that needs
    them all. A smaller space can hide a separation, but cannot invent one.
    """
    k, most = len(coef), max(MOST_UNKNOWNS // len(coef), 1)
    if basis.shape[1] <= most:
        return basis
    steps = basis.T @ coef.T / basis.power(2).sum(axis=0)[:, None]
    ranges = X.max(axis=0) - X.min(axis=0)
    ranges = ranges.toarray().ravel() if scipy.sparse.issparse(ranges) else ranges
    order = np.argsort(-np.abs(steps).max(axis=1) * (abs(basis).T @ ranges))
    rest = basis[:, order[most:]] @ steps[order[most:], : k if k <= most else 0]
    return scipy.sparse.hstack([basis[:, order[:most]], scipy.sparse.csc_array(rest)], "csc")


def _standard_columns(X: Any, directions: Any, model: Model) -> Any:
    """X @ directions, with columns of a typical size of 1 that no outlier decides."""
    Z, sizes = X @ directions, abs(X) @ abs(directions)
    if scipy.sparse.issparse(Z):
        if Z.shape[0] * Z.shape[1] > COPY_ENTRIES:
            typical = abs(Z).sum(axis=0) / np.maximum((Z != 0).sum(axis=0), 1)
            return divided(scipy.sparse.csr_array(Z), np.ravel(np.where(typical > 0, typical, 1)))
        Z, sizes = Z.toarray(), sizes.toarray()
    shifts = model.fit_intercept or not isinstance(model.loss, RowLoss)  # Cox ignores a constant
    for z, size, terms in zip(Z.T, sizes.T, np.diff(directions.indptr), strict=True):
        z -= np.quantile(z, 0.5, method="lower") if shifts else 0
        if terms > 1:  # a sum that is constant but for rounding must not be scaled up to a signal
            z[np.abs(z) <= ROUNDING_UNITS * np.finfo(X.dtype).eps * size] = 0
        z /= np.median(np.abs(z[z != 0])) if z.any() else 1
    return Z


class _Cone(NamedTuple):
    """The directions that lower no margin of one linear model with k outputs."""

    Z: Any  # (n, m), dense or sparse
    margins: Margins
    k: int
    model: Model

    def separating_columns(self) -> list[int]:
        """The columns of Z in a few small groups, each of which separates the data by itself.

        Where the separation is complete, any other column can join in, and is not to blame.
        """
        left = list(range(self.Z.shape[1]))
        found: list[int] = []
        while left and (sizes := self.projection(left)).any():
            ranked = [left[m] for m in np.argsort(-sizes, kind="stable") if sizes[m]]
            if len(found) >= MOST_NAMES:
                return found + ranked
            found += ranked[: self._fewest(ranked)]
            left = [m for m in left if m not in found]
        return found

    def _fewest(self, ranked: list[int]) -> int:
        """How many of the leading columns it takes to separate the data."""
        counts = range(1, len(ranked))

        def separates(count: int) -> bool:
            return bool(self.projection(ranked[:count]).any())

        return 1 + bisect.bisect(counts, False, key=separates)

    def projection(self, columns: list[int]) -> np.ndarray:
        """How far a separating direction moves each of these columns; zeros if there is none."""
        Z, k, m = self.Z[:, columns], self.k, len(columns)
        if self.model.fit_intercept:
            stack = scipy.sparse.hstack if scipy.sparse.issparse(Z) else np.hstack
            Z = stack([Z, np.ones((Z.shape[0], 1))])
        Z = scipy.sparse.csr_array(Z) if scipy.sparse.issparse(Z) else Z
        norms = np.sqrt(1 + (Z * Z).sum(axis=1))
        c = (Z.T @ self.margins.total(1 / norms)).T.ravel()
        bounded = np.tile(np.arange(Z.shape[1]) < m * self.model.positive, k)
        bounds, active, length = np.eye(len(c))[bounded], np.zeros((0, len(c))), np.inf
        while True:
            G = np.vstack([active, bounds])
            multipliers = nnls(G.T, -c, maxiter=30 * len(G))[0] if len(G) else np.zeros(0)
            v = c + multipliers @ G
            noise = NOISE * (np.linalg.norm(c) + multipliers.sum() + len(norms))
            # Each round shortens v, so one that does not has met only rounding.
            if not 1e3 * noise < (shorter := float(np.linalg.norm(v))) < length:
                return np.zeros(m)
            t, length = Z @ v.reshape(k, -1).T, shorter
            C = self.margins.least(t)
            C = scipy.sparse.diags_array(1 / np.maximum(abs(C) @ np.repeat(norms, k), 1)) @ C
            if (least := C @ t.ravel()).min() >= -noise:
                sizes = np.abs(v.reshape(k, -1)[:, :m]).max(axis=0)
                return np.where(sizes > 1e2 * noise, sizes, 0)
            # The worst margins lie close together, so as many again are spread over all the rest.
            worst = np.argsort(least)[: 2 * len(c)]
            C = C[np.union1d(worst, np.linspace(0, len(least) - 1, 2 * len(c)).astype(int))]
            parts = [C[:, j::k] @ Z for j in range(k)]
            new = np.hstack([p.toarray() if scipy.sparse.issparse(p) else p for p in parts])
            active = np.vstack([active[multipliers[: len(active)] > 0], new[new.any(axis=1)]])


def _margins(loss: HostLoss, y: np.ndarray) -> Margins | None:
    """The margins of a loss on these targets, or None if it always attains its minimum."""
    n, k = len(y), loss.outputs(y)

    def differences(higher: np.ndarray, lower: np.ndarray) -> Any:
        rows, signs = np.tile(np.arange(len(higher)), 2), np.repeat([1.0, -1.0], len(higher))
        return scipy.sparse.csr_array((signs, (rows, np.r_[higher, lower])), (len(higher), n * k))

    def downhill(weights: np.ndarray) -> np.ndarray:
        return -weights[:, None] * loss.slope(np.zeros((n, k)), y, weights)

    if isinstance(loss, Multinomial):  # a row's own class over each other class
        starts = k * np.arange(n)
        own = starts + y.argmax(axis=1)
        return Margins(
            lambda t: differences(own, starts + np.where(y > 0, -np.inf, t).argmax(axis=1)),
            downhill,
        )
    if not isinstance(loss, RowLoss):  # Cox: an event over each row that is at risk then
        events, highest = np.flatnonzero(y[:, 1]), _highest_at_risk(y)
        return Margins(lambda t: differences(events, highest(t[:, 0])), downhill)
    # A row whose loss has a minimum must keep its prediction, so both t and -t are its margins.
    targets: Any = y[:, 0]
    open_ended = ~np.broadcast_to(loss.family.can_vanish(targets), n)
    if not open_ended.any():
        return None
    sides = open_ended * np.sign(downhill(np.ones(n))[:, 0])
    return Margins(
        lambda t: scipy.sparse.diags_array(
            np.where(open_ended, sides, np.where(t[:, 0] > 0, -1.0, 1.0)), format="csr"
        ),
        lambda weights: (weights * sides)[:, None],
    )


def _highest_at_risk(y: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A function from the rows' scores to the row with the highest in each event's risk set.

    In the order of stratum and time, a row is at risk over one run of places. Two blocks whose
    length is a power of two cover that run, and each block hands its best row to its two halves.
    """
    outcomes = Outcomes(*y.T)
    (entered, ended), events = outcomes.keys(), outcomes.events > 0
    places = np.unique(ended)
    first, stop = np.searchsorted(places, entered), np.searchsorted(places, ended) + 1
    levels = np.frexp(stop - first)[1] - 1

    def highest(scores: np.ndarray) -> np.ndarray:
        order, best = np.argsort(scores), np.full(len(places), -1)
        standing = np.argsort(order)
        for level in range(levels.max(), -1, -1):
            width, own = 1 << level, levels == level
            best[width:] = np.maximum(best[width:], best[:-width])
            for starts in (first[own], stop[own] - width):
                np.maximum.at(best, starts, standing[own])
        return order[best[stop[events] - 1]]

    return highest

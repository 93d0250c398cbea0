"""The bridge from an estimator's NumPy arrays to one sweep, and back."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import sklearn.exceptions

from .. import _solution, operators, penalties
from .._data import Rows, inputs
from .._drivers.grid import strength_grid
from .._drivers.sweep import Lanes, solve_lanes
from .._problem import Problem
from .._solution import Status
from ..losses import Loss
from ._exact import with_exact_structure
from ._graph import Graph
from ._losses import HostLoss
from ._padding import LEAST_CLASSES, LEAST_EDGES, bucket, padded

ADVICE = {
    Status.MAX_EPOCHS: "Raise max_epochs. If the classes are separable, raise l1 or l2.",
    Status.STALLED: "The precision is used up: raise tol, scale the columns or pass float64.",
    Status.DIVERGED: "The numbers overflowed: scale the columns and the targets.",
}


class ConvergenceWarning(_solution.ConvergenceWarning, sklearn.exceptions.ConvergenceWarning):
    """A filter for either library's warning catches this one."""


class Fits(NamedTuple):
    """Each field has the leading axes (weights, strengths, targets)."""

    coef: np.ndarray
    intercept: np.ndarray
    epochs: np.ndarray


class Model(NamedTuple):
    """Everything about a fit but the weights and the strength."""

    make_loss: Callable[..., Loss]  # of X, targets and weights
    loss: HostLoss
    rows: Rows  # padded
    d: int  # the columns before padding
    targets: np.ndarray  # (T, n)
    graph: Graph
    small: bool
    tol: float
    max_epochs: int

    def strengths(self, weights: np.ndarray, count: int, ratio: float) -> np.ndarray:
        """A descending log grid, at whose start every target's coefficients are zero."""
        problems = (self._problem(weights, targets) for targets in self.targets)
        grids = [np.asarray(strength_grid(problem, count, ratio=ratio)) for problem in problems]
        return np.max(grids, axis=0).astype(float)

    def fit(self, weights: np.ndarray, strengths: np.ndarray) -> Fits:
        """The optimum for each row of `weights`, each strength and each row of the targets."""
        (n, d), dtype, count = self.rows.shape, self.rows.dtype, len(self.targets)
        lanes_per_strength = max(count, LEAST_CLASSES) if self.small and count > 1 else count
        arrays = (
            padded(weights / weights.sum(axis=1, keepdims=True), n),
            strengths,
            padded(padded(self.targets, n, mode="edge"), lanes_per_strength, 0, "edge"),
        )
        problem = self._problem(weights[0], self.targets[0])
        lanes = Lanes(problem, *(inputs.to_device(array, dtype) for array in arrays))
        # Half of tol is left for making the zeros exact.
        found = solve_lanes(lanes, None, {"tol": self.tol / 2, "max_epochs": self.max_epochs})
        x, y, gap, status, epochs = (
            np.array(field)[:, :, :count]
            for field in (found.state["x"], found.y, found.gap, found.status, found.epochs)
        )
        self._warn_if_short(status, gap)
        for w, s, t in np.ndindex(status.shape):
            own = [array[k].astype(dtype) for array, k in zip(arrays, (w, s, t), strict=True)]
            loss = problem.loss.replace(weights=own[0], targets=own[2])
            lane = problem.replace(loss=loss, penalty=problem.penalty.with_strength(own[1]))
            x[w, s, t] = with_exact_structure(
                lane, self.graph, x[w, s, t], y[w, s, t], self.tol / 2 / (1 + self.tol)
            )
            if not x[w, s, t, :d].any():
                # In closed form, classes of equal weight get the very same intercept.
                own_targets = self.targets[t][:, None]
                x[w, s, t, d:] = self.loss.best_constant(own_targets, weights[w], 0 * own_targets)
        return Fits(x[..., : self.d], x[..., d:].sum(axis=-1), epochs)

    def _problem(self, weights: np.ndarray, targets: np.ndarray) -> Problem:
        (n, d), count = self.rows.shape, len(self.graph.edges)
        size = bucket(count, LEAST_EDGES) if self.small else count
        edges, pulls = (padded(array, size, axis=0) for array in self.graph)
        A = operators.graph_guided(edges, d, np.abs(pulls), np.sign(pulls))
        targets = padded(targets, n, mode="edge")
        loss = self.make_loss(self.rows, targets, weights=padded(weights, n))
        return Problem(loss, penalties.l1(1.0), A)

    def _warn_if_short(self, status: np.ndarray, gap: np.ndarray) -> None:
        for outcome, advice in ADVICE.items():
            if (short := (status == outcome) & ~(gap <= self.tol)).any():
                message = (
                    f"{short.sum()} of {short.size} fits stopped with {outcome.name}, at a gap of "
                    f"up to {gap[short].max():.1e} where tol is {self.tol:.1e}. {advice}"
                )
                warnings.warn(message, ConvergenceWarning, stacklevel=5)

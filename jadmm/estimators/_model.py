"""The bridge from an estimator's NumPy arrays to one sweep, and back."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import numpy as np
import sklearn.exceptions

from .. import _solution, losses, operators, penalties
from .._data import Rows
from .._drivers.grid import strength_grid
from .._drivers.sweep import sweep
from .._problem import Problem
from .._solution import Solution, Status
from ._exact import with_exact_structure
from ._graph import Graph
from ._losses import HostLoss
from ._objective import Fit, Objective, moments
from ._padding import padded, padded_edges, padded_targets
from ._zeroing import zeroing_strength

ADVICE = {
    Status.MAX_EPOCHS: "Raise max_epochs. If the classes are separable, raise l1 or l2.",
    Status.STALLED: "The precision is used up: raise tol, scale the columns or pass float64.",
    Status.DIVERGED: "The numbers overflowed: scale the columns and the targets.",
}

Start = dict[str, np.ndarray]


class ConvergenceWarning(_solution.ConvergenceWarning, sklearn.exceptions.ConvergenceWarning):
    """A filter for either library's warning catches this one."""


class Fits(NamedTuple):
    """For F rows of weights, S strengths and K classes or outputs."""

    coef: np.ndarray  # (F, S, K, d)
    intercept: np.ndarray  # (F, S, K)
    epochs: np.ndarray  # (F, S)
    start: Start  # from which a later sweep of this shape can go on


class Model(NamedTuple):
    """Everything about a fit but the rows' weights, l1 and the fusion."""

    loss: HostLoss
    X: Any  # (n, d), on the host
    rows: Rows  # X on the device, padded
    targets: np.ndarray  # (T, n, k): T linear models, each with k outputs
    offset: np.ndarray | None  # (n,)
    graph: Graph
    sparsity: float
    l2: float
    fit_intercept: bool
    positive: bool
    tol: float
    max_epochs: int

    def zeroing_strength(self, weights: np.ndarray, fusion: float) -> float:
        """The least l1 at which all coefficients are zero, for a sparsity above 0.

        Where the loss has many slopes at that fit, as the hinge has, it is an upper bound.
        """
        gradients = np.hstack([own.null_gradient() for own in self._objectives(weights)])
        penalty = self.graph, self.sparsity, fusion, self.positive
        return max(zeroing_strength(gradient, *penalty) for gradient in gradients.T)

    def first_strength(self, weights: np.ndarray, fusions: np.ndarray) -> float:
        """An l1 at which the penalty is zero for every fusion; if any l1 will do, 1."""
        if self.sparsity:  # a percent above the least, so that rounding keeps no coefficient
            return 1.01 * self.zeroing_strength(weights, fusions.min()) or 1.0
        if not fusions.any() or not len(self.graph.edges):
            return 1.0
        # The fit with every edge fused has no closed form, so the solver has to find it.
        A, unit = self._operator(operators.graph, self.graph), penalties.l1(1.0)
        problems = (Problem(self._loss(own, weights), unit, A) for own in self._labels)
        first = max(np.asarray(strength_grid(problem, 1)).item() for problem in problems)
        return float(first / fusions[fusions > 0].min())

    def fit(
        self, weights: np.ndarray, l1s: np.ndarray, fusions: np.ndarray, start: Start | None = None
    ) -> Fits:
        """The optimum for each row of `weights`, (F, n), and each l1 with its fusion, both (S,).

        With `start`, the sweep begins there, or at the null fits if its shapes do not match.
        """
        (count, _, k), d, graph = self.targets.shape, self.X.shape[1], self._padded_graph
        edges, columns = len(graph.edges), self.rows.shape[1]
        pairs = np.column_stack([l1s * fusions, l1s * self.sparsity])
        found = self._sweep(weights, np.repeat(pairs, [edges * k, columns * k], axis=1), start)
        x, b, y, gap, status, epochs = (
            self._by_lane(field, found)[:, :, :count]
            for field in (found.x, found.intercept, found.y, found.gap, found.status, found.epochs)
        )
        self._warn_if_short(status, gap)

        lanes, real = status.shape, np.r_[: len(self.graph.edges), edges : edges + d]
        x, b = (
            x.reshape(*lanes, -1, k)[..., :d, :].astype(float),
            b.reshape(*lanes, k).astype(float),
        )
        y = y.reshape(*lanes, -1, k)[..., real, :]
        strengths = np.repeat(pairs, [len(self.graph.edges), d], axis=1)
        allowance = self.tol / 2 / (1 + self.tol)  # the half of tol that the solver has left
        with np.errstate(all="ignore"):  # a fit that overflows fails every comparison
            for f, own_weights in enumerate(weights):
                objectives = self._objectives(own_weights)
                for s, t in np.ndindex(lanes[1:]):
                    rough = Fit(x[f, s, t], b[f, s, t])
                    x[f, s, t], b[f, s, t] = with_exact_structure(
                        objectives[t], strengths[s], rough, y[f, s, t], allowance
                    )
        return Fits(
            x.swapaxes(-1, -2).reshape(*lanes[:2], -1, d).astype(self.X.dtype),
            b.reshape(*lanes[:2], -1).astype(self.X.dtype),
            epochs.max(axis=-1),
            {name: np.array(found.state[name]) for name in ("x", "y", "dual")},
        )

    def _sweep(self, weights: np.ndarray, strengths: np.ndarray, start: Start | None) -> Solution:
        (n, d), labels, k = self.rows.shape, self._labels, self.targets.shape[2]
        graph, bounds = self._padded_graph, {}
        if self.positive:
            bounds["lower"] = np.repeat([-np.inf, 0], [len(graph.edges) * k, d * k])
        A = self._operator(operators.graph_guided, graph) if len(graph.edges) else None
        problem = Problem(self._loss(labels[0], weights[-1]), penalties.l1(1.0, **bounds), A)
        targets = padded_targets(labels, self.X, n) if len(labels) > 1 else None
        if start is not None:
            lanes = len(weights), len(strengths), *([] if targets is None else [len(targets)])
            start = self._fitting(start, lanes, strengths.shape[1], weights[-1])
        options: dict[str, Any] = {"tol": self.tol / 2, "max_epochs": self.max_epochs}
        options |= {} if start is None else {"init": start}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", _solution.ConvergenceWarning)
            return sweep(problem, strengths, targets=targets, weights=padded(weights, n), **options)

    def _fitting(self, start: Start, lanes: tuple[int, ...], q: int, weights: np.ndarray) -> Start:
        """`start` if it suits the sweep, and else the null fits, so that both run one program."""
        k, dtype = self.targets.shape[2], self.rows.dtype
        sizes = {"x": (self.rows.shape[1] + self.fit_intercept) * k, "y": q, "dual": q}
        cold = {name: np.zeros((*lanes, size), dtype) for name, size in sizes.items()}
        suits = (start[name].shape == cold[name].shape for name in cold)
        if start and all(suits) and all(np.isfinite(array).all() for array in start.values()):
            return {name: array.astype(dtype) for name, array in start.items()}
        if self.fit_intercept:
            nulls = np.stack([own.null.intercept for own in self._objectives(weights)])
            cold["x"][..., -k:] = padded(nulls, int(np.prod(lanes[2:])), 0, "edge")
        return cold

    @staticmethod
    def _by_lane(field: Any, found: Solution) -> np.ndarray:
        """The field with an axis of targets, which a sweep for one target lacks."""
        return np.asarray(field) if found.status.ndim == 3 else np.asarray(field)[:, :, None]

    @property
    def _padded_graph(self) -> Graph:
        size = padded_edges(len(self.graph.edges), self.X)
        return Graph(*(padded(array, size, axis=0) for array in self.graph))

    @property
    def _labels(self) -> np.ndarray:
        """(T, n): the targets as `jadmm.losses` takes them."""
        return self.targets.argmax(axis=2) if self.targets.shape[2] > 1 else self.targets[..., 0]

    def _loss(self, labels: np.ndarray, weights: np.ndarray) -> losses.Loss:
        n, k, options = self.rows.shape[0], self.targets.shape[2], dataclasses.asdict(self.loss)
        if k > 1:
            options["num_classes"] = k
        if self.offset is not None:
            options["offset"] = padded(self.offset, n, mode="edge")
        labels = padded(labels, n, mode="edge").astype(int if k > 1 else self.rows.dtype)
        options |= {"l2": self.l2, "weights": padded(weights, n), "intercept": self.fit_intercept}
        return getattr(losses, self.loss.name)(self.rows, labels, **options)

    def _operator(self, kind: Any, graph: Graph) -> operators.Operator:
        k = self.targets.shape[2]
        A = kind(graph.edges, self.rows.shape[1], np.abs(graph.weights), np.sign(graph.weights))
        return operators.per_output(A, k) if k > 1 else A

    def _objectives(self, weights: np.ndarray) -> list[Objective]:
        """One for each of the T linear models."""
        weights, rows = weights / weights.sum(), np.flatnonzero(weights)
        offset = np.zeros(len(rows)) if self.offset is None else self.offset[rows]
        shared: tuple[Any, ...] = (
            *moments(self.X, weights, self.fit_intercept),
            *(self.graph, self.l2, self.fit_intercept, self.positive),
        )
        return [
            Objective(self.loss, self.X, rows, weights[rows], y, offset[:, None], *shared)
            for y in self.targets[:, rows].astype(float)
        ]

    def _warn_if_short(self, status: np.ndarray, gap: np.ndarray) -> None:
        for outcome, advice in ADVICE.items():
            if (short := (status == outcome) & ~(gap <= self.tol)).any():
                message = (
                    f"{short.sum()} of {short.size} fits stopped with {outcome.name}, at a gap of "
                    f"up to {gap[short].max():.1e} where tol is {self.tol:.1e}. {advice}"
                )
                warnings.warn(message, ConvergenceWarning, stacklevel=5)

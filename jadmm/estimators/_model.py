"""The bridge from an estimator's NumPy arrays to one sweep, and back."""

import operator
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
import sklearn.exceptions

from .. import _solution, losses, operators, penalties, selection
from .._data import Rows
from .._drivers.sweep import sweep
from .._problem import Problem
from .._solution import Solution, Status
from ._blocks import is_kept, rows_of, times
from ._graph import Graph, joined
from ._losses import HostLoss, RowLoss
from ._null import Null
from ._padding import kept_on_device, on_device, padded, padded_edges
from ._penalty import Penalty
from ._units import Columns, Scaled, divided

ADVICE = {
    Status.MAX_EPOCHS: "Raise max_epochs. If the classes are separable, raise l1 or l2.",
    Status.STALLED: "Further epochs gained nothing: raise tol, scale the columns or pass float64.",
    Status.DIVERGED: "The numbers overflowed: scale the columns and the targets.",
}

Start = dict[str, np.ndarray]


class ConvergenceWarning(_solution.ConvergenceWarning, sklearn.exceptions.ConvergenceWarning):
    """A filter for either library's warning catches this one."""


class Fits(NamedTuple):
    """The results of one sweep over F rows of weights, S strengths and K classes or outputs."""

    coef: np.ndarray  # (F, S, K, d)
    penalised: np.ndarray  # `coef` in the penalty's units, where fused coefficients are equal
    intercept: np.ndarray  # (F, S, K)
    epochs: np.ndarray  # (F, S)
    status: np.ndarray  # (F, S, T)
    gap: np.ndarray  # (F, S, T)
    solution: Any  # the sweep's own `Solution`, padded

    def row(self, f: int) -> "Fits":
        """The fits with one row of weights, so that F is 1. `solution` stays whole."""
        return Fits._make([*(array[f : f + 1] for array in self[:-1]), self.solution])

    @property
    def start(self) -> Start:
        """The state from which a later sweep of this shape can go on."""
        return {name: np.array(self.solution.state[name]) for name in ("x", "y", "dual")}


def placed(columns: Columns, weights: np.ndarray, loss: HostLoss) -> tuple[Scaled, Rows]:
    """The columns' units under these weights, and X in the solver's units, padded on the device."""
    X, scaled = columns.X, columns.scaled(weights)
    try:
        if is_kept(X):
            return scaled, kept_on_device(X, scaled.divisors)
        return scaled, on_device(divided(X, scaled.divisors), not isinstance(loss, RowLoss))
    except ValueError as error:
        raise ValueError(f"{error}. The estimators take no NaN or inf") from None


class Model(NamedTuple):
    """Everything about a fit but the rows' weights, l1 and the fusion."""

    loss: HostLoss
    columns: Columns  # X as it was given
    scaled: Scaled
    rows: Rows  # X in the solver's units, padded on the device
    targets: np.ndarray  # (T, n, ...): the y of T linear models, each with k outputs
    offset: np.ndarray | None  # (n,)
    penalty: Penalty
    fit_intercept: bool
    positive: bool
    tol: float
    max_epochs: int

    @property
    def X(self) -> Any:
        """(n, d), on the host and as it was given."""
        return self.columns.X

    def standardised_on(self, weights: np.ndarray) -> "Model":
        """The same model, with the columns' deviations taken under other weights of the rows."""
        scaled, rows = placed(self.columns, weights, self.loss)
        return self._replace(scaled=scaled, rows=rows)

    def terms(self, weights: np.ndarray, l1: float, fusion: float) -> tuple[np.ndarray, np.ndarray]:
        """The penalty's terms at one optimum and their multipliers, both (T, E + d, k)."""
        found = self._sweep(weights[None], np.array([l1]), np.array([fusion]), None)
        return self._by_term(found.y, found)[0, 0], self._by_term(found.dual, found)[0, 0]

    def fit(
        self, weights: np.ndarray, l1s: np.ndarray, fusions: np.ndarray, start: Start | None = None
    ) -> Fits:
        """The optimum for each row of `weights`, (F, n), and each l1 with its fusion, both (S,).

        The sweep begins at `start`, if that is finite and has the right shapes.
        """
        d, k = self.X.shape[1], self._outputs
        found = self._sweep(weights, l1s, fusions, start)
        x, b, gap, status, epochs = (
            self._by_lane(field, found)
            for field in (found.x, found.intercept, found.gap, found.status, found.epochs)
        )
        lanes = status.shape
        x, b = x.reshape(*lanes, -1, k)[..., :d, :], b.reshape(*lanes, k).astype(float)
        x = np.maximum(x, 0) if self.positive else x  # a fit that stopped short may be outside
        for f, own_weights in enumerate(weights if self.fit_intercept else []):
            nulls = self.nulls(own_weights)
            for s, t in np.ndindex(lanes[1:]):
                b[f, s, t] = nulls[t].with_exact_ties(b[f, s, t], ~x[f, s, t].any(axis=0))
        w = np.where(self.penalty.first, 0, self._unstretched(x, found).swapaxes(-1, -2))
        w = w.reshape(*lanes[:2], -1, d)
        b = b.reshape(*lanes[:2], -1).astype(self.rows.dtype)
        coef = w / self.scaled.units.astype(w.dtype)
        return Fits(coef, w, b, epochs.max(axis=-1), status, gap, found)

    def _unstretched(self, x: np.ndarray, found: Solution) -> np.ndarray:
        """The solver's x, of shape (F, S, T, d, k), in the penalty's units.

        Fused coefficients with different stretches agree only to rounding, so they are made equal.
        """
        stretch, edges = self.scaled.stretch, self.penalty.graph.edges
        w = x / stretch.astype(x.dtype)[:, None]
        if (stretch[edges[:, 0]] == stretch[edges[:, 1]]).all():
            return w
        fused = self._by_term(found.y, found)[..., : len(edges), :] == 0
        for lane in np.argwhere(self._by_lane(found.polished, found)).tolist():
            for own, held in zip(w[*lane].T, fused[*lane].T, strict=True):
                sets, sizes = joined(edges[held], len(own)), np.full(len(own), np.inf)
                np.minimum.at(sizes, sets, np.abs(own))
                own[:] = np.sign(own) * sizes[sets]
        return w

    def held_out_loss(self, fits: Fits, weights: np.ndarray) -> np.ndarray:
        """(S,): the mean loss of the first row of fits, over weighted rows and linear models."""
        assert isinstance(self.loss, RowLoss)
        rows, count = np.flatnonzero(weights), len(self.targets)
        if not len(rows):  # `class_weight` can leave a fold without any
            return np.zeros(fits.coef.shape[1])
        X, y = rows_of(self.X, rows), self.targets[:, rows].reshape(count * len(rows), -1)
        offset = 0 if self.offset is None else self.offset[rows, None]
        shares, values = np.tile(weights[rows] / (count * weights.sum()), count), []
        for coef, intercept in zip(fits.coef[0], fits.intercept[0], strict=True):
            t = np.concatenate(np.hsplit(times(X, coef.T) + intercept + offset, count))
            values.append(shares @ self.loss.value(t, y)[:, 0])
        return np.array(values)

    def near_null(self, weights: np.ndarray) -> Fits:
        """One lane, made without a solve, whose predictions vary slightly about the best constant.

        A scorer can be tried on it before the sweep.
        """
        b = np.concatenate([null.intercept for null in self.nulls(weights)])[None, None]
        largest = max(float(self.X.max()), -float(self.X.min())) or 1
        shape = (*b.shape, self.X.shape[1])
        coef = 1e-3 / (largest * shape[-1]) * np.random.default_rng(0).uniform(size=shape)
        lanes = np.zeros((1, 1, len(self.targets)), int)
        return Fits(coef, coef, b, lanes[..., 0], lanes, lanes, None)

    def check_criterion(self, kind: str) -> None:
        """Refuses, before the fits, the losses that `selection` would refuse after them."""
        if not (self.loss.has_row_curvature if kind == "loo" else self.loss.has_likelihood):
            needed = "curvature, and independent rows" if kind == "loo" else "a likelihood"
            raise ValueError(
                f'criterion="{kind}" needs a loss with {needed}; found loss="{self.loss.name}". '
                'Use criterion="cv"'
            )

    def criterion(self, kind: str, fits: Fits, weights: np.ndarray) -> np.ndarray:
        """(S,): "aic", "bic" or "loo" of the last row of fits, summed over the linear models."""
        found, values = jax.device_get(fits.solution), []
        for t, y in enumerate(self.targets):
            lanes = (-1, slice(None), t)[: found.status.ndim]
            own = self._problem(y, weights), jax.tree.map(operator.itemgetter(lanes), found)
            is_loo = kind == "loo"
            values.append(
                selection.leave_one_out(*own, require_polished=False)
                if is_loo
                else selection.information_criterion(*own, kind, require_polished=False)
            )
        return np.sum(values, axis=0, dtype=float)

    def _sweep(
        self, weights: np.ndarray, l1s: np.ndarray, fusions: np.ndarray, start: Start | None
    ) -> Solution:
        strengths, problem = (
            self._strengths(l1s, fusions),
            self._problem(self.targets[0], weights[-1]),
        )
        targets = self.targets[..., 0] if len(self.targets) > 1 else None
        options: dict[str, Any] = {"tol": self.tol, "max_epochs": self.max_epochs}
        lanes = len(weights), len(l1s), *([] if targets is None else [len(targets)])
        sizes = {"x": problem.loss.size, "y": problem.y_size, "dual": problem.y_size}
        if start and all(
            start[name].shape == (*lanes, size) and np.isfinite(start[name]).all()
            for name, size in sizes.items()
        ):
            options["init"] = {name: start[name].astype(self.rows.dtype) for name in sizes}
        weights = padded(weights, self.rows.shape[0])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", _solution.ConvergenceWarning)
            return sweep(problem, strengths, targets=targets, weights=weights, **options)

    def _strengths(self, l1s: np.ndarray, fusions: np.ndarray) -> np.ndarray:
        """(S, q): the strength of each entry of the solver's y."""
        on_edges = np.repeat(fusions[:, None], len(self._padded_graph.edges), axis=1)
        on_columns = self.penalty.on_columns(fusions) / self.scaled.stretch
        padding = np.full((len(l1s), self.rows.shape[1] - self.X.shape[1]), self.penalty.idle)
        strengths = l1s[:, None] * np.hstack([on_edges, on_columns, padding])
        return np.repeat(strengths, self._outputs, axis=1)

    def _problem(self, y: np.ndarray, weights: np.ndarray) -> Problem:
        (edges, signed), d, k = self._padded_graph, self.rows.shape[1], self._outputs
        bounds = (
            {"lower": np.repeat([-np.inf, 0], [len(edges) * k, d * k])} if self.positive else {}
        )
        A = None
        if len(edges):
            first, second = self.scaled.stretch[edges.T]
            weights_and_signs = np.abs(signed) / first, np.sign(signed) * first / second
            A = operators.graph_guided(edges, d, *weights_and_signs)
            A = operators.per_output(A, k) if k > 1 else A
        return Problem(self._loss(y, weights), penalties.l1(1.0, **bounds), A)

    def _by_lane(self, field: Any, found: Solution) -> np.ndarray:
        """The field with the leading axes (F, S, T). A sweep for one target lacks the last."""
        array = np.asarray(field)
        return array if found.status.ndim == 3 else array[:, :, None]

    def _by_term(self, field: Any, found: Solution) -> np.ndarray:
        """y or the multipliers as (F, S, T, E + d, k), without the padding."""
        array, edges = self._by_lane(field, found), len(self._padded_graph.edges)
        real = np.r_[: len(self.penalty.graph.edges), edges : edges + self.X.shape[1]]
        return array.reshape(*array.shape[:3], -1, self._outputs)[..., real, :]

    @property
    def _padded_graph(self) -> Graph:
        size = padded_edges(len(self.penalty.graph.edges), self.X)
        return Graph(*(padded(array, size, axis=0) for array in self.penalty.graph))

    @property
    def _outputs(self) -> int:
        """k, the number of outputs of each linear model."""
        return self.loss.outputs(self.targets[0])

    def _loss(self, y: np.ndarray, weights: np.ndarray) -> losses.Loss:
        n = self.rows.shape[0]
        options = {} if self.offset is None else {"offset": padded(self.offset, n, mode="edge")}
        y, weights = padded(y, n, 0, "edge"), padded(weights, n)
        return self.loss.on_device(
            self.rows, y, self.fit_intercept, l2=self.columns.l2, weights=weights, **options
        )

    def nulls(self, weights: np.ndarray) -> list[Null]:
        """The best fit without coefficients, for each of the T linear models."""
        shares, rows = weights / weights.sum(), np.flatnonzero(weights)
        offset = np.zeros(len(rows)) if self.offset is None else self.offset[rows]
        return [
            Null(self.loss, rows, shares[rows], y, offset[:, None], self.fit_intercept)
            for y in self.targets[:, rows].astype(float)
        ]

    def warn_if_short(self, sweeps: list[Fits]) -> None:
        """Warns once for each reason for which any of these fits stopped short of `tol`."""
        status = np.concatenate([fits.status for fits in sweeps])
        gap = np.concatenate([fits.gap for fits in sweeps])
        for outcome, advice in ADVICE.items():
            if (short := status == outcome).any():
                message = (
                    f"{short.sum()} of {short.size} fits stopped with {outcome.name}, at a gap of "
                    f"up to {gap[short].max():.1e} where tol is {self.tol:.1e}. {advice}"
                )
                warnings.warn(message, ConvergenceWarning, stacklevel=4)

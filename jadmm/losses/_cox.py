"""The partial likelihood of Cox's proportional hazards model (1972).

Up to terms that are linear in t, it is a weighted sum over the events of log sum exp(t) on their
risk sets. Each such term has the mean of a row under its softmax as its gradient, and the
covariance as its Hessian.
"""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from .._base.pytree import describe, full_precision, static
from .._data import DenseRows, Rows, SparseRows
from .._linalg import dot, total
from .._linalg.running import LOG_SUM, running_back
from ._base import Loss, Snapshot, Storage
from ._cox_curvature import LateCurvature, NestedCurvature
from ._cox_curvature import RiskCurvature as RiskCurvature
from ._late_entry import LateHazards, late_hazards
from ._risk_sets import Hazards, RiskSets, Weighing, hazards, weighing


class Cox(Loss):
    """The loss that `losses.cox` returns."""

    X: Rows
    sets: RiskSets
    offset: Array | None
    weighed: Weighing | None  # once `centred` has worked it out for all the passes to come
    is_centred: bool = static()

    @property
    def n(self) -> int:
        return self.X.shape[0]

    @property
    def dim(self) -> int:
        return self.X.shape[1]

    @property
    def storage(self) -> Storage:
        return Storage.of(self.X)

    @property
    def has_independent_rows(self) -> bool:
        return False

    @property
    def single_design(self) -> Rows:
        return self.X

    def on_columns(self, index: Array) -> Self:
        assert isinstance(self.X, DenseRows | SparseRows)
        return self.replace(X=self.X.take_columns(index))

    @property
    def is_non_negative(self) -> bool:
        return True

    @property
    def has_conjugate(self) -> bool:
        """The conjugate has a bound near each gradient, which suffices; see `repair_gap`."""
        return True

    @property
    def is_deviance(self) -> bool:
        return True

    @property
    def can_vanish(self) -> Array:
        """The deviance can be zero only if each event's risk set holds nothing but its tie."""
        given = self.given
        return ~((given.masses > 0) & given.follows[self.sets.first]).any()

    @property
    def shares(self) -> Array:
        return self.weigh(jnp.ones(self.n, self.dtype))

    @property
    def given(self) -> Weighing:
        return self.weighed or weighing(self.sets, self.shares[self.sets.order])

    def _hazards(self, predictions: Array) -> Hazards | LateHazards:
        t = predictions if self.offset is None else predictions + self.offset
        summed = hazards if self.sets.intervals is None else late_hazards
        return summed(self.sets, self.given, t[self.sets.order])

    def predict(self, x: Array) -> Array:
        return self.X.matvec(x)

    def terms(self, x: Array, predictions: Array) -> Array:
        return self._hazards(predictions).terms[self.sets.places]

    def value_at(self, x: Array, predictions: Array) -> Array:
        """The value, summed in the risk sets' order, which spares putting the terms back."""
        return dot(self.given.weights, self._hazards(predictions).terms) + self.l2 * dot(x, x) / 2

    def slopes(self, predictions: Array) -> Array:
        """The expected events less the observed: minus the martingale residuals."""
        return (self._hazards(predictions).expected - self.sets.events)[self.sets.places]

    def pull_back(self, slopes: Array) -> Array:
        """The weighted mean of slope times row."""
        return self.mean(slopes, self.X.rmatvec)

    def gradient_at(self, x: Array, predictions: Array) -> Array:
        return self.pull_back(self.slopes(predictions)) + self.ridge * x

    def held_out_value(self, x: Array, held: Array) -> Array:
        """The deviance of all rows less that of the others (Verweij and van Houwelingen, 1993)."""
        t, shares = self.predict(x), self.shares
        others = self.replace(weights=jnp.where(held, 0, shares), weighed=None)
        whole, rest = (part.mean(part.terms(x, t)) for part in (self, others))
        return (whole - rest) / total(jnp.where(held, shares, 0))

    @full_precision
    def log_baseline_hazard(self, x: Any) -> Array:
        """(n,): the log of the cumulative hazard of t = 0, at each row's time and in its stratum.

        It is Breslow's estimate, or with Efron's ties its counterpart; -inf before the first event.
        """
        jumps = jnp.log(self.given.masses) - self._hazards(self.predict(self.join(x, 0))).log_sums
        return running_back(self.sets.restarts, jumps, LOG_SUM)[self.sets.first[self.sets.places]]

    def with_centred_columns(self, weights: Array | None = None, frozen: bool = True) -> Self:
        """A constant in all the predictions changes nothing, so the means are always `frozen`."""
        if self.is_centred:
            return self
        shares = self.shares if weights is None else weights
        X = self.X.centred(lax.stop_gradient(self.X.means(shares)))
        if (offset := self.offset) is not None:
            offset = offset - lax.stop_gradient(shares @ offset)
        return self.replace(X=X, offset=offset, is_centred=True)

    def centred(self) -> Self:
        return self.with_centred_columns().replace(weighed=self.given)

    def centred_like(self, other: Self) -> Self:
        return self.centred() if other.is_centred else self

    def take(self, index: Array, scale: Array | float, *, distinct: bool) -> Self:
        raise self.sampling_error("a batch")

    def curvature(
        self, snapshot: Snapshot, floor: Any, reach: Array | None = None
    ) -> RiskCurvature:
        at, given = self._hazards(snapshot.predictions), self.given
        least = floor * total(given.masses) * given.weights
        if isinstance(at, LateHazards):
            return LateCurvature.of(self, given, at, least)
        return NestedCurvature.of(self, given, at, least)

    def __repr__(self) -> str:
        options = [f"{'sparse ' if self.X.is_sparse else ''}{self.n} x {self.dim}"]
        options += ["efron" if self.sets.efron else "breslow", f"l2={describe(self.l2)}"]
        options += ["late entry"] * (self.sets.intervals is not None)
        options += ["weighted"] * (self.weights is not None)
        return f"cox({', '.join(options + ['offset'] * (self.offset is not None))})"

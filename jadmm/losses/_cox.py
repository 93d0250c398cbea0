"""The partial likelihood of Cox's proportional hazards model (1972), and its curvature.

Up to terms that are linear in t, it is a weighted sum over the events of log sum exp(t) on their
risk sets. Each such term has the mean of a row under its softmax as its gradient, and the
covariance as its Hessian.
"""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base import control
from .._base.pytree import describe, full_precision, static
from .._base.settings import CPU_LANES, GRAM_ROWS, ROUNDING_UNITS
from .._data import DenseRows, Rows, SparseRows
from .._linalg import dot, epsilon, root, total
from .._linalg.running import LOG_SUM, previous, running, running_back
from ._base import Curvature, Loss, Snapshot, Storage
from ._risk_sets import Hazards, RiskSets, Weighing, hazards, weighing


class Cox(Loss):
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
        """It is bounded near each gradient, which is all that a proof needs; see `repair_gap`."""
        return True

    @property
    def is_deviance(self) -> bool:
        return True

    @property
    def can_vanish(self) -> Array:
        """Only if no event has any but its ties in its risk set."""
        given = self.given
        return ~((given.masses > 0) & given.follows[self.sets.first]).any()

    @property
    def shares(self) -> Array:
        return self.weigh(jnp.ones(self.n, self.dtype))

    @property
    def given(self) -> Weighing:
        return self.weighed or weighing(self.sets, self.shares[self.sets.order])

    def _hazards(self, predictions: Array) -> Hazards:
        t = predictions if self.offset is None else predictions + self.offset
        return hazards(self.sets, self.given, t[self.sets.order])

    def predict(self, x: Array) -> Array:
        return self.X.matvec(x)

    def terms(self, x: Array, predictions: Array) -> Array:
        return self._hazards(predictions).terms[self.sets.places]

    def value_at(self, x: Array, predictions: Array) -> Array:
        """Summed in the risk sets' order, which spares putting the terms back."""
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
    ) -> "RiskCurvature":
        at, given, sets = self._hazards(snapshot.predictions), self.given, self.sets
        expected, least = given.weights * at.expected, floor * total(given.masses) * given.weights
        between = given.masses * at.before * (1 - at.before)
        return RiskCurvature(
            self,
            kept=at.kept,
            new=given.weights * at.relative,
            before=at.before,
            rows=jnp.maximum(at.kept * expected, given.follows * least),
            ties=jax.ops.segment_sum(between, sets.last, self.n) if sets.efron else between,
            bounds=jnp.maximum(expected, least)[sets.places],
        )

    def __repr__(self) -> str:
        options = [f"{'sparse ' if self.X.is_sparse else ''}{self.n} x {self.dim}"]
        options += ["efron" if self.sets.efron else "breslow", f"l2={describe(self.l2)}"]
        options += ["weighted"] * (self.weights is not None)
        return f"cox({', '.join(options + ['offset'] * (self.offset is not None))})"


class RiskCurvature(Curvature):
    """H as a sum of squares, by Welford's recurrence (1962), so that it never cancels.

    With m[j] the mean of X's rows up to j under weight exp(t), row j adds
    rows[j] (X[j] - m[j - 1])^2. A tie that ends there adds ties[j] (m[j] - m[before the tie])^2.
    """

    loss: Cox
    kept: Array  # m[j] = kept[j] m[j - 1] + new[j] X[j]
    new: Array
    before: Array  # as in `Hazards`
    rows: Array
    ties: Array
    bounds: Array  # in the rows' own order: H is at most about X^T diag(bounds) X + l2 I

    def _means(self, values: Array) -> Array:
        """m for (n,) or (n, d) values in the risk sets' order."""
        return running(self.kept, _scaled(self.new, values))

    def _roots(self, values: Array) -> tuple[Array, Array]:
        """The two kinds of term, before they are squared and weighted."""
        earlier = previous(means := self._means(values), 0)
        return values - earlier, means - earlier[self.loss.sets.first]

    def energy(self, shift: Array) -> Array:
        """v^T H v without l2, for the shift X v of the predictions."""
        own, tied = self._roots(shift[self.loss.sets.order])
        return total(self.rows * own**2 + (self.ties * tied**2 if self.loss.sets.efron else 0))

    def pull_back(self, shift: Array) -> Array:
        """H v without l2, likewise."""
        return self.loss.X.rmatvec(jax.grad(self.energy)(shift) / 2)

    def matvec(self, v: Array) -> Array:
        return self.pull_back(self.loss.predict(v)) + self.loss.ridge * v

    def gradient_change(self, move: Array, limit: float) -> Array:
        return self.matvec(move)

    def dense(self) -> Array:
        loss = self.loss
        # A column that is constant in each stratum has no curvature, but its gradient has rounding.
        margin = ROUNDING_UNITS * epsilon(self.rows) * self.diagonal()
        if isinstance(loss.X, DenseRows):
            return self._by_blocks(loss.X) + jnp.diag(loss.ridge + margin)
        matrix = lax.map(self.matvec, jnp.eye(loss.dim, dtype=loss.dtype), batch_size=CPU_LANES)
        return (matrix + matrix.T) / 2 + jnp.diag(margin)

    def _by_blocks(self, X: DenseRows) -> Array:
        """H without l2, holding only a block of the means at a time."""
        (n, d), sets = X.shape, self.loss.sets
        count = -(-n // GRAM_ROWS)
        size = -(-n // count)
        has_ties = sets.efron and (sets.first != sets.last).any()

        def add(old: Any, block: Any) -> tuple[Any, None]:
            matrix, mean, before = old
            start, (order, first, kept, new, rows, ties) = block
            values = X.take(order, distinct=False).values
            means = running(kept, _scaled(new, values).at[0].add(kept[0] * mean))
            earlier = previous(means, mean)

            def with_ties() -> tuple[Array, Array]:
                inside = (first >= start)[:, None]
                own = jnp.where(inside, earlier[jnp.maximum(first - start, 0)], before[None])
                return matrix + _gram(ties, means - own), own[-1]

            if sets.efron:
                matrix, before = control.cond(has_ties, with_ties, lambda: (matrix, before))
            return (matrix + _gram(rows, values - earlier), means[-1], before), None

        arrays = sets.order, sets.first, self.kept, self.new, self.rows, self.ties
        blocks = [jnp.pad(each, (0, count * size - n)).reshape(count, size) for each in arrays]
        zero = jnp.zeros(d, X.dtype)
        start = jnp.zeros((d, d), X.dtype), zero, zero
        return control.scan(add, start, (size * jnp.arange(count), blocks))[0][0]

    def root(self) -> Array:
        """A dense R, with up to 1.5 n rows, for which H = R^T R + l2 I."""
        X, sets = self.loss.X, self.loss.sets
        assert isinstance(X, DenseRows | SparseRows)
        own, tied = self._roots(X.to_dense()[sets.order])
        own, tied = _scaled(root(self.rows), own), _scaled(root(self.ties), tied)
        if not sets.efron:
            return own
        # A tie has at least two rows, so each pair of neighbours holds the end of one at most.
        return jnp.concatenate(
            [own, tied[1::2] + jnp.pad(tied[2::2], ((0, 1 - len(own) % 2), (0, 0)))]
        )

    def diagonal(self) -> Array:
        """A bound on it, which takes one pass over X."""
        return self.loss.X.squares_rmatvec(self.bounds) + self.loss.ridge

    def row_traces(self, scale: Array, centre: Array | None = None) -> Array:
        return self.bounds * self.loss.X.squares_matvec(1 / scale)

    def take(self, index: Array, scale: Array | float) -> Self:
        return self.replace(loss=self.loss.take(index, scale, distinct=False))

    def pooled(self, largest: Callable[[Array], Array]) -> Self:
        """That of the lane with the most curvature."""
        size, names = total(self.rows), ("kept", "new", "rows", "ties", "bounds")
        chosen = size == largest(size)
        return self.replace(**{name: largest(chosen * getattr(self, name)) for name in names})

    def repair_gap(self, shift: Array) -> Array:
        """A bound on the Fenchel-Young gap of the slopes less this curvature times `shift`.

        Those are the slopes of chances p (1 - shift + its mean under p) in each risk set. If none
        is negative, their divergence from p is at most its chi-squared, the variance of the shift.
        The curvature must have no floor.
        """
        given, sets, ordered = self.loss.given, self.loss.sets, shift[self.loss.sets.order]
        means = self._means(ordered)
        mixed = self.before * previous(means, 0)[sets.first] + (1 - self.before) * means[sets.last]
        within = (sets.highest(ordered, given.weights)[sets.last] - mixed <= 1) | (
            given.masses == 0
        )
        # Each log-sum is rounded on the scale of 1, however small the deviance is.
        rounding = 2 * epsilon(shift) * total(given.masses)
        return jnp.where(within.all(), self.energy(shift) + rounding, jnp.inf)


def _scaled(factors: Array, values: Array) -> Array:
    return factors.reshape(-1, *[1] * (values.ndim - 1)) * values


def _gram(weights: Array, rows: Array) -> Array:
    return _scaled(weights, rows).T @ rows

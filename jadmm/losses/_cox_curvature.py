"""The Hessian H of Cox's loss: a weighted sum of the covariances of X's rows over the risk sets.

It is written as a sum of squares about means, so that it never cancels.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base import control, device
from .._base.settings import CPU_LANES, GRAM_ROWS, MEMORY_ENTRIES, ROUNDING_UNITS
from .._data import DenseRows, SparseRows
from .._linalg import diagonal_of, epsilon, flushed, root, total
from .._linalg.cholesky import inverse_factor
from .._linalg.running import previous, running
from ._base import Curvature
from ._late_entry import LateHazards, Means, Mixture, highest, intervals_of
from ._risk_sets import Hazards, Weighing


class RiskCurvature(Curvature):
    """H = X^T K X + l2 I, where K acts on the predictions and is known by its `energy`."""

    loss: Any  # a `Cox`, whose module imports this one
    bounds: Array  # in the rows' own order: K is at most about diag(bounds)

    @abstractmethod
    def energy(self, shift: Array) -> Array:
        """v^T H v without l2, for the shift X v of the predictions."""

    @abstractmethod
    def root(self) -> Array:
        """A dense R, with up to 1.5 n rows, for which H = R^T R + l2 I."""

    @abstractmethod
    def _most_above_mean(self, values: Array) -> Array:
        """For sorted values, by how much the highest in each risk set exceeds the set's mean."""

    def pull_back(self, shift: Array) -> Array:
        """H v without l2, for the shift X v of the predictions."""
        return self.loss.X.rmatvec(jax.grad(self.energy)(shift) / 2)

    def matvec(self, v: Array) -> Array:
        return self.pull_back(self.loss.predict(v)) + self.loss.ridge * v

    def gradient_change(self, move: Array, limit: float) -> Array:
        return self.matvec(move)

    def dense(self) -> Array:
        # A column that is constant in each stratum has no curvature, but its gradient has rounding.
        margin = ROUNDING_UNITS * epsilon(self.bounds) * self.diagonal()
        return self._matrix(margin)

    @abstractmethod
    def _matrix(self, margin: Array) -> Array:
        """H + diag(margin)."""

    def diagonal(self) -> Array:
        """A bound on H's diagonal, which takes one pass over X."""
        return flushed(self.loss.X.squares_rmatvec(self.bounds) + self.loss.ridge)

    def row_traces(self, scale: Array, centre: Array | None = None) -> Array:
        return self.bounds * self.loss.X.squares_matvec(1 / scale)

    def take(self, index: Array, scale: Array | float) -> Self:
        return self.replace(loss=self.loss.take(index, scale, distinct=False))

    def repair_gap(self, shift: Array) -> Array:
        """A bound on the Fenchel-Young gap of the slopes less this curvature times `shift`.

        Those are the slopes of chances p (1 - shift + its mean under p) in each risk set. If none
        is negative, their divergence from p is at most its chi-squared, the variance of the shift.
        The curvature must have no floor.
        """
        masses = self.loss.given.masses
        within = (self._most_above_mean(shift[self.loss.sets.order]) <= 1) | (masses == 0)
        # Each log-sum is rounded on the scale of 1, however small the deviance is.
        rounding = 2 * epsilon(shift) * total(masses)
        return jnp.where(within.all(), self.energy(shift) + rounding, jnp.inf)


class NestedCurvature(RiskCurvature):
    """Without late entry the risk sets are nested, and Welford's recurrence (1962) gives H.

    With m[j] the mean of X's rows up to j under weight exp(t), row j adds
    rows[j] (X[j] - m[j - 1])^2. A tie that ends there adds ties[j] (m[j] - m[before the tie])^2.
    """

    kept: Array  # m[j] = kept[j] m[j - 1] + new[j] X[j]
    new: Array
    before: Array  # as in `Hazards`
    rows: Array
    ties: Array

    @classmethod
    def of(cls, loss: Any, given: Weighing, at: Hazards, least: Array) -> Self:
        """The curvature at the sums `at`, with no sorted row's below `least`."""
        sets, expected = loss.sets, given.weights * at.expected
        between = given.masses * at.before * (1 - at.before)
        return cls(
            loss,
            bounds=jnp.maximum(expected, least)[sets.places],
            kept=at.kept,
            new=given.weights * at.relative,
            before=at.before,
            rows=jnp.maximum(at.kept * expected, given.follows * least),
            ties=jax.ops.segment_sum(between, sets.last, loss.n) if sets.efron else between,
        )

    def _means(self, values: Array) -> Array:
        """m for (n,) or (n, d) values in the risk sets' order."""
        return running(self.kept, _scaled(self.new, values))

    def _roots(self, values: Array) -> tuple[Array, Array]:
        """The two kinds of term, before they are squared and weighted."""
        earlier = previous(means := self._means(values), 0)
        return values - earlier, means - earlier[self.loss.sets.first]

    def energy(self, shift: Array) -> Array:
        own, tied = self._roots(shift[self.loss.sets.order])
        return total(self.rows * own**2 + (self.ties * tied**2 if self.loss.sets.efron else 0))

    def _matrix(self, margin: Array) -> Array:
        loss, X = self.loss, self.loss.X
        if not isinstance(X, DenseRows):
            return _from_products(self.matvec, margin, CPU_LANES) + jnp.diag(margin)
        # A CPU's blocks fit its cache. An accelerator's are as large as memory allows, for the
        # several copies of a block that are held at once.
        few, many = -(-CPU_LANES * loss.n * loss.dim // MEMORY_ENTRIES), -(-loss.n // GRAM_ROWS)
        matrix = device.with_size(
            lambda target: many if target.is_cpu else min(few, many),
            lambda count: self._by_blocks(X, count),
        )
        return matrix + jnp.diag(loss.ridge + margin)

    def _by_blocks(self, X: DenseRows, count: int) -> Array:
        """H without l2, holding the means for only one of `count` blocks of rows at a time."""
        (n, d), sets = X.shape, self.loss.sets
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

    def pooled(self, largest: Callable[[Array], Array]) -> Self:
        """The curvature of the lane that has the most."""
        size, names = total(self.rows), ("kept", "new", "rows", "ties", "bounds")
        chosen = size == largest(size)
        return self.replace(**{name: largest(chosen * getattr(self, name)) for name in names})

    def _most_above_mean(self, values: Array) -> Array:
        sets, means = self.loss.sets, self._means(values)
        mixed = self.before * previous(means, 0)[sets.first] + (1 - self.before) * means[sets.last]
        return sets.highest(values, self.loss.given.weights)[sets.last] - mixed


class LateCurvature(RiskCurvature):
    """With late entry a risk set is a mixture of parts of chains, and of its tie.

    Its variance is the mean of those within the parts, plus that between the parts' means.
    """

    mixture: Mixture
    masses: Array  # as in `Weighing`
    lacking: Array  # what each sorted row's curvature lacks of the floor

    @classmethod
    def of(cls, loss: Any, given: Weighing, at: LateHazards, least: Array) -> Self:
        """The curvature at the sums `at`, with no sorted row's below `least`."""
        sets, expected = loss.sets, given.weights * at.expected
        own = expected * (1 - at.mixture.tied * at.mixture.within_tie)
        lacking = given.follows[sets.first] * jnp.maximum(least - own, 0)
        return cls(
            loss, jnp.maximum(expected, least)[sets.places], at.mixture, given.masses, lacking
        )

    def energy(self, shift: Array) -> Array:
        sets, mixture, masses = self.loss.sets, self.mixture, self.masses
        intervals, values = intervals_of(sets), shift[sets.order]
        means = Means.of(sets, mixture, values)
        covers = means.covers[sets.first]

        steps = intervals.on_links(values) - previous(means.links, 0)
        within_chains = mixture.kept * mixture.link_expected * steps**2
        between_levels = sets.at_first(masses * mixture.before) * intervals.gather(
            lambda at: mixture.covering.shares(at) * (means.links[at] - means.covers) ** 2, values
        )
        on_tie = sets.over_ties(masses * mixture.tied)
        within_tie = on_tie * mixture.within_tie * (values - means.ties) ** 2
        tie_to_cover = masses * mixture.before * mixture.tied * (means.ties - covers) ** 2
        floor = self.lacking * (values - covers) ** 2
        return total(within_chains) + total(between_levels + within_tie + tie_to_cover + floor)

    def _matrix(self, margin: Array) -> Array:
        # A batch holds several vectors of length n for each product: about a dense X's size in all.
        wide = self.loss.dim // CPU_LANES if isinstance(self.loss.X, DenseRows) else 0
        return _from_products(self.matvec, margin, max(CPU_LANES, wide)) + jnp.diag(margin)

    def root(self) -> Array:
        """The root from a factor of the n x n matrix K, whose squares number n log2(n)."""
        X, bounds = self.loss.X, self.bounds
        assert isinstance(X, DenseRows | SparseRows)
        K = _from_products(jax.grad(self.energy), bounds, max(CPU_LANES, len(bounds) // 8)) / 2
        # K is singular. With R^T R the inverse of K plus its rounding, (R K)^T (R K) is K.
        rounding = epsilon(K) * (bounds + (diagonal_of(K) == 0))
        return inverse_factor(K + jnp.diag(ROUNDING_UNITS * rounding)) @ (K @ X.to_dense())

    def pooled(self, largest: Callable[[Array], Array]) -> Self:
        """The curvature of the lane that has the most."""
        size = total(self.mixture.kept * self.mixture.link_expected) + total(self.lacking)
        chosen = size == largest(size)

        def shared(values: Array) -> Array:
            above, below = (chosen * jnp.maximum(sign * values, 0) for sign in (1, -1))
            return largest(above) - largest(below)  # `largest` takes nothing negative

        names = "bounds", "mixture", "masses", "lacking"
        return self.replace(**{name: jax.tree.map(shared, getattr(self, name)) for name in names})

    def _most_above_mean(self, values: Array) -> Array:
        sets, mixture = self.loss.sets, self.mixture
        means = Means.of(sets, mixture, values)
        mixed = mixture.before * means.covers[sets.first] + mixture.tied * means.ties
        return highest(sets, values, self.loss.given.weights)[2] - mixed


def _from_products(product: Callable[[Array], Array], like: Array, batch: int) -> Array:
    """The symmetric matrix with this product, on vectors like `like`, `batch` columns at a time."""
    size = len(like)
    count = -(-size // batch)
    units = jnp.eye(count * -(-size // count), size, dtype=like.dtype).reshape(count, -1, size)
    matrix = lax.map(jax.vmap(product), units).reshape(-1, size)[:size]
    return (matrix + matrix.T) / 2


def _scaled(factors: Array, values: Array) -> Array:
    return factors.reshape(-1, *[1] * (values.ndim - 1)) * values


def _gram(weights: Array, rows: Array) -> Array:
    return _scaled(weights, rows).T @ rows

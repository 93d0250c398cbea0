"""Rows stored as their non-zeros."""

import math
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.pytree import full_precision, static
from .._base.settings import CACHE_ENTRIES, DENSE_SPEEDUP, GRAM_ROWS, MAX_BANDWIDTH
from .base import UNCHECKED, Rows, fold_blocks, full_columns, with_block_rows
from .dense import DenseRows
from .pairs import gram_by_pairs, mean_square_length
from .segments import SHORT_SUM, ColumnCopy, materialised, segment_sums, segments_for


class SparseRows(Rows):
    """Non-zeros in row order, cut into segments of equal width that each belong to one row.

    Zeros fill a row's last segment and the segments past the last row, so one long row does not
    pad the others to its length. An operator's matrix has width 1.
    """

    values: Array  # (segments, width)
    columns: Array  # (segments, width)
    owners: Array  # (segments,): the row of each segment
    starts: Array  # (n + 1,): each row's first segment
    d: int = static()
    longest: tuple[int, ...] = static()  # bounds on the non-zeros in any 1, 2, 4, ... rows
    by_columns: ColumnCopy | None = None  # only of a large matrix that was built on the host

    def replace(self, **changes: Any) -> Self:
        """A changed matrix. It has no copy by columns, unless that is among the changes."""
        return super().replace(**{"by_columns": None} | changes)

    @property
    def shape(self) -> tuple[int, int]:
        return self.starts.shape[-1] - 1, self.d

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    @property
    def is_sparse(self) -> bool:
        return True

    @property
    def row_cost(self) -> float:
        return max(self.values.size / max(self.shape[0], 1), 1.0)

    def matvec(self, x: Array) -> Array:
        sums = segment_sums(self.values, self.columns, materialised(x, self.values.size))
        return jnp.zeros(self.shape[0], sums.dtype).at[self.owners].add(sums, **UNCHECKED)

    def rmatvec(self, r: Array) -> Array:
        if self.by_columns is not None:
            return self.by_columns.rmatvec(r)
        factors = materialised(r, len(self.owners)).at[self.owners].get(**UNCHECKED)
        terms = (self.values * factors[:, None]).ravel()
        columns, parts = self.columns.ravel(), len(terms) // max(self.d, SHORT_SUM)
        if terms.dtype == np.float64 or parts <= 1:
            return jnp.zeros(self.d, terms.dtype).at[columns].add(terms, **UNCHECKED)
        # A running sum of many float32 terms loses their last digits, so it is taken in parts.
        part = jnp.arange(len(terms), dtype=np.int32) // -(-len(terms) // parts)
        sums = jnp.zeros(parts * self.d, terms.dtype)
        sums = sums.at[part * self.d + columns].add(terms, **UNCHECKED)
        return sums.reshape(parts, self.d).sum(axis=0)

    def squares_matvec(self, x: Array) -> Array:
        return self.map(jnp.square).matvec(x)

    def squares_rmatvec(self, r: Array) -> Array:
        return self.map(jnp.square).rmatvec(r)

    def map(self, function: Callable[[Array], Array]) -> "SparseRows":
        """The matrix with an elementwise function applied to its stored entries."""
        copy = self.by_columns and self.by_columns.map(function)
        return self.replace(values=function(self.values), by_columns=copy)

    def take_columns(self, index: Array) -> "SparseRows | DenseRows":
        """These distinct columns, dense if small. Otherwise the others' entries stay as zeros."""
        count = len(index)
        slots = jnp.full(self.d, -1, np.int32).at[index].set(jnp.arange(count, dtype=np.int32))
        slots = slots.at[self.columns].get(**UNCHECKED)
        columns = jnp.where(slots < 0, self.columns % count, slots)
        part = self.replace(values=jnp.where(slots < 0, 0, self.values), columns=columns, d=count)
        return DenseRows(part.to_dense()) if math.prod(part.shape) <= CACHE_ENTRIES else part

    def pattern(self) -> "SparseRows":
        """1 for each non-zero."""
        return self.map(lambda values: (values != 0).astype(values.dtype))

    def means(self, weights: Array) -> Array:
        return full_columns(self, self.pattern(), weights)

    def centred(self, means: Array) -> "SparseRows":
        def shifted(values: Array, columns: Array) -> Array:
            return jnp.where(values == 0, values, values - means.at[columns].get(**UNCHECKED))

        if (copy := self.by_columns) is not None:
            copy = copy.replace(values=shifted(copy.values, copy.owners[:, None]))
        return self.replace(values=shifted(self.values, self.columns), by_columns=copy)

    def entries(self) -> tuple[Array, Array, Array]:
        """The row, column and value of every stored entry."""
        rows = jnp.broadcast_to(self.owners[:, None], self.values.shape)
        return rows.ravel(), self.columns.ravel(), self.values.ravel()

    def pairs(self, weights: Array, reach: int) -> Iterator[tuple[Array, Array, Array]]:
        """Terms (i, j, value) whose sum, plus its transpose, is X^T diag(weights) X.

        Only entries at most `reach` places apart in their row are paired.
        """
        rows, columns, values = self.entries()
        weighted = values * weights.at[rows].get(**UNCHECKED)
        yield columns, columns, weighted * values / 2
        for gap in range(1, min(reach + 1, len(rows))):
            products = jnp.where(rows[:-gap] == rows[gap:], weighted[:-gap] * values[gap:], 0)
            yield columns[:-gap], columns[gap:], products

    def gram(self, weights: Array) -> Array:
        # A running sum of many float32 terms would lose their last digits.
        if self.dtype != np.float64 and self.shape[0] >= 2**16:
            return self.gram_by_blocks(weights)
        if self.longest[0] <= MAX_BANDWIDTH + 1:  # so short that all the pairs can be listed
            terms = zip(*self.pairs(weights, self.longest[0] - 1), strict=True)
            i, j, products = map(jnp.concatenate, terms)
            total = jnp.zeros((self.d, self.d), self.dtype).at[i, j].add(products, **UNCHECKED)
            return total + total.T
        # A scattered pair costs about two sparse reads.
        few_pairs = 2 * DENSE_SPEEDUP * mean_square_length(self) < self.d**2 < 2**31
        return _sparse_gram(self, weights) if few_pairs else self.gram_by_blocks(weights)

    def gram_by_blocks(self, weights: Array) -> Array:
        """`gram`, by dense products."""
        return with_block_rows(self.shape, lambda size: self._gram_by(size, weights), GRAM_ROWS)

    def _gram_by(self, size: int, weights: Array) -> Array:
        n = self.shape[0]

        def step(total: Array, first: Array, fresh: Array) -> Array:
            block = self if size == n else self.take(first + jnp.arange(size), distinct=True)
            w = jnp.where(fresh, lax.dynamic_slice_in_dim(weights, first, size), 0)
            return total + DenseRows(block.to_dense()).gram(w)

        return fold_blocks(n, size, step, jnp.zeros((self.d, self.d), self.dtype))

    def to_dense(self) -> Array:
        rows, columns, values = self.entries()
        flat = jnp.zeros(math.prod(self.shape), self.dtype)
        return flat.at[rows * self.d + columns].add(values, **UNCHECKED).reshape(self.shape)

    def _segments_for(self, entries: int, rows: int) -> int:
        return segments_for(entries, rows, self.values.shape[-1])

    def _holds_any(self, count: int, segments: int) -> bool:
        """Whether the segments hold `count` rows however long they are."""
        return segments == count * self._segments_for(self.longest[0], 1)

    def room(self, count: int, distinct: bool) -> int:
        """The segments in a batch of `count` rows."""
        most = self._segments_for(self.longest[0], 1)
        if distinct:
            entries = self.longest[min((count - 1).bit_length(), len(self.longest) - 1)]
            return min(self._segments_for(entries, count), count * most)
        usual = len(self.owners) / max(self.shape[0], 1)
        # A quarter more than an average sample keeps most long rows, and pads little.
        return min(math.ceil(1.25 * count * usual) + 3 * most, count * most)

    def lengths(self, index: Array) -> Array:
        """The segments in each of these rows."""
        return self.starts[index + 1] - self.starts[index]

    def take(self, index: Array, *, distinct: bool) -> "SparseRows":
        return self.pack(self.starts[index], self.lengths(index), self.room(len(index), distinct))

    def pack(self, firsts: Array, lengths: Array, segments: int) -> "SparseRows":
        """The rows that begin at `firsts`, end to end. Rows past the last segment are empty."""
        count, slots = len(firsts), jnp.arange(segments, dtype=np.int32)
        if self._holds_any(count, segments):
            each = segments // count
            owners, edges = slots // each, each * jnp.arange(count + 1, dtype=np.int32)
        else:
            edges = jnp.pad(jnp.cumsum(lengths, dtype=np.int32), (1, 0))
            begun = jnp.zeros_like(slots).at[edges[1:-1]].add(1, mode="drop")
            owners = jnp.cumsum(begun, dtype=np.int32)
        offsets = slots - edges[owners]
        # Padding runs on into the next rows' columns: adding zeros to a single one would be slow.
        places = jnp.minimum(firsts[owners] + offsets, len(self.owners) - 1)
        values, columns = (a.at[places].get(**UNCHECKED) for a in (self.values, self.columns))
        values = jnp.where((offsets < lengths[owners])[:, None], values, 0)
        longest = worst_case(count, self.longest[0], values.size)
        return SparseRows(values, columns, owners, jnp.minimum(edges, segments), self.d, longest)

    def affordable(self, probabilities: Array, count: int) -> Array:
        return self.fitting(probabilities @ jnp.diff(self.starts).astype(self.dtype), count)

    def fitting(self, mean_length: Array, count: int) -> Array:
        """How many rows of this mean length fit the room of a sample of `count`."""
        segments = self.room(count, distinct=False)
        if self._holds_any(count, segments):
            return jnp.asarray(count, self.dtype)
        # A tenth is kept free for the batches whose rows happen to be long.
        return jnp.clip(jnp.floor(0.9 * segments / mean_length), 1, count)


_sparse_gram = jax.custom_jvp(gram_by_pairs)


@_sparse_gram.defjvp
@full_precision
def _sparse_gram_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _sparse_gram(*primals), jax.jvp(SparseRows.gram_by_blocks, primals, tangents)[1]


def worst_case(n: int, row_length: int, entries: int) -> tuple[int, ...]:
    """`SparseRows.longest` where only the total and a bound on one row are known."""
    return tuple(max(min(row_length << k, entries), 1) for k in range(n.bit_length() + 1))


def measured(lengths: np.ndarray) -> tuple[int, ...]:
    """`SparseRows.longest` from the rows' lengths, rounded up so that like data compiles once."""
    n, entries = len(lengths), int(lengths.sum())
    mean, most = entries / max(n, 1), lengths.max(initial=0)
    # Rows of equal, short or chance lengths get bounds that depend on the totals alone.
    for usual in sorted([math.ceil(mean), MAX_BANDWIDTH + 1, math.ceil(mean + 6 * mean**0.5 + 4)]):
        if most <= usual:
            return worst_case(n, usual, entries)
    totals = np.cumsum(np.sort(lengths)[::-1])
    bounds = []
    for k in range(n.bit_length() + 1):
        total = int(totals[min(1 << k, n) - 1])
        unit = 1 << max(total.bit_length() - 3, 0)
        bounds.append(-(-total // unit) * unit)
    return tuple(bounds)


def from_entries(
    rows: Array, columns: Array, values: Array, shape: tuple[int, int], row_length: int
) -> SparseRows:
    """A matrix from entries that are in row order, at most `row_length` to a row."""
    counts = jnp.zeros(shape[0] + 1, np.int32).at[rows + 1].add(1)
    longest = worst_case(shape[0], row_length, len(rows))
    starts = jnp.cumsum(counts, dtype=np.int32)
    return SparseRows(values[:, None], columns[:, None], rows, starts, shape[1], longest)

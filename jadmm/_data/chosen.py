"""Products with some columns of a sparse matrix, at a cost that follows their entries."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base import control, device
from .base import UNCHECKED, Rows
from .segments import segment_sums
from .sparse import SparseRows

# An entry that is read through the list costs about twice what it does in a pass over all of X.
LISTED_COST = 2
# A step of the loop reads this share of a block of dense rows, since it gathers from a vector too.
BLOCK_SHARE = 1 / 8


class ChosenColumns(Rows):
    """X with zeros outside the `chosen` columns, however many those are.

    It lists their segments in X's copy by columns, and a product loops over as many blocks of the
    list as it fills. So no shape depends on the choice, but reverse mode cannot pass through it.
    """

    X: SparseRows
    chosen: Array  # (d,): a mask
    listed: Array  # the numbers of the chosen columns' segments, and then zeros
    count: Array  # of those segments

    @staticmethod
    def of(X: SparseRows, chosen: Array) -> "ChosenColumns":
        copy = X.by_columns
        assert copy is not None
        numbers = jnp.arange(len(copy.owners), dtype=np.int32)
        kept = chosen.at[copy.owners].get(**UNCHECKED) & (numbers < copy.starts[-1])
        ends = jnp.cumsum(kept, dtype=np.int32)
        places = jnp.where(kept, ends - 1, len(numbers))
        listed = jnp.zeros_like(numbers).at[places].set(numbers, mode="drop")
        return ChosenColumns(X, chosen, listed, ends[-1])

    @property
    def shape(self) -> tuple[int, int]:
        return self.X.shape

    @property
    def dtype(self) -> Any:
        return self.X.dtype

    @property
    def is_sparse(self) -> bool:
        return True

    @property
    def share(self) -> Array:
        """What a product costs, as a share of one with all of X."""
        return jnp.minimum(LISTED_COST * self.count.astype(self.dtype) / len(self.listed), 1)

    def matvec(self, x: Array) -> Array:
        def add(total: Array, values: Array, rows: Array, owners: Array, fresh: Array) -> Array:
            factors = jnp.where(fresh, x.at[owners].get(**UNCHECKED), 0)
            return total.at[rows.ravel()].add((values * factors[:, None]).ravel(), **UNCHECKED)

        return self._product(add, self.shape[0], lambda: self.X.matvec(self._masked(x)))

    def rmatvec(self, r: Array) -> Array:
        return self._transposed(lambda values: values, r)

    def squares_rmatvec(self, r: Array) -> Array:
        return self._transposed(jnp.square, r)

    def squares_matvec(self, x: Array) -> Array:
        return self.X.squares_matvec(self._masked(x))

    def gram(self, weights: Array) -> Array:
        return jnp.where(jnp.outer(self.chosen, self.chosen), self.X.gram(weights), 0)

    def take(self, index: Array, *, distinct: bool) -> Rows:
        rows = self.X.take(index, distinct=distinct)
        return rows.replace(values=jnp.where(self.chosen[rows.columns], rows.values, 0))

    def _masked(self, x: Array) -> Array:
        return jnp.where(self.chosen, x, 0)

    def _transposed(self, function: Callable[[Array], Array], r: Array) -> Array:
        def add(total: Array, values: Array, rows: Array, owners: Array, fresh: Array) -> Array:
            sums = jnp.where(fresh, segment_sums(function(values), rows, r), 0)
            return total.at[owners].add(sums, **UNCHECKED)

        def whole() -> Array:
            return self._masked(self.X.map(function).rmatvec(r))

        return self._product(add, self.shape[1], whole)

    def _product(self, add: Callable[..., Array], length: int, whole: Callable[[], Array]) -> Array:
        """Folds `add` over the listed segments, unless a pass over the `whole` of X is quicker."""
        copy = self.X.by_columns
        assert copy is not None
        entries, most = BLOCK_SHARE * device.target().block_entries, len(self.listed)
        size = min(int(entries) // copy.values.shape[1], most)

        def step(block: Array, total: Array) -> Array:
            first = jnp.minimum(block * size, most - size)
            places = first + np.arange(size, dtype=np.int32)
            index = lax.dynamic_slice_in_dim(self.listed, first, size)
            own = (a.at[index].get(**UNCHECKED) for a in (copy.values, copy.rows, copy.owners))
            return add(total, *own, (places >= block * size) & (places < self.count))

        def by_blocks() -> Array:
            blocks, zeros = -(-self.count // size), jnp.zeros(length, self.dtype)
            return control.fori_loop(jnp.zeros_like(blocks), blocks, step, zeros)

        return control.cond(control.any_lane(self.share >= 1), whole, by_blocks)

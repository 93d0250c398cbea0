"""Rows split evenly among devices."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AbstractMesh, Mesh, PartitionSpec

from .._base.mesh import shard_count
from .._base.pytree import static
from .base import Rows, exact_means, full_columns
from .dense import DenseRows
from .sparse import SparseRows

Shard = DenseRows | SparseRows


class ShardedRows(Rows):
    """Callers see the whole matrix. Each method runs on the shards, and moves only its result."""

    is_sharded: ClassVar[bool] = True

    shards: Shard  # each leaf is the devices' own leaves, end to end
    n: int = static()
    mesh: Mesh | AbstractMesh = static()
    axes: tuple[str, ...] = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.n, self.shards.shape[1]

    @property
    def dtype(self) -> Any:
        return self.shards.dtype

    @property
    def is_sparse(self) -> bool:
        return self.shards.is_sparse

    @property
    def row_cost(self) -> float:
        return max(self.shards.values.size / self.n, 1.0) if self.is_sparse else self.shape[1]

    def _on_shards(
        self,
        function: Callable[..., Any],
        split: tuple = (),
        whole: tuple = (),
        by_row: bool = False,
    ) -> Any:
        """`function(shard, *split, *whole)` on every device, which sees its part of `split`."""
        rows, everywhere = PartitionSpec(self.axes), PartitionSpec()
        return jax.shard_map(
            function,
            mesh=self.mesh,
            in_specs=(rows,) * (1 + len(split)) + (everywhere,) * len(whole),
            out_specs=rows if by_row else everywhere,
            check_vma=False,  # the shards' own loops start from zeros that do not vary by device
        )(self.shards, *split, *whole)

    def _summed(self, function: Callable[[Shard, Array], Array], by_row: Array) -> Array:
        return self._on_shards(lambda X, r: lax.psum(function(X, r), self.axes), (by_row,))

    def _from_owners(self, values: Array, own: Array) -> Array:
        """Each entry along the first axis, from the one device where `own` is true."""
        own = own.reshape(own.shape + (1,) * (values.ndim - own.ndim))
        return lax.psum(jnp.where(own, values, 0), self.axes)

    def matvec(self, x: Array) -> Array:
        return self._on_shards(lambda X, x: X.matvec(x), whole=(x,), by_row=True)

    def rmatvec(self, r: Array) -> Array:
        return self._summed(lambda X, r: X.rmatvec(r), r)

    def squares_matvec(self, x: Array) -> Array:
        return self._on_shards(lambda X, x: X.squares_matvec(x), whole=(x,), by_row=True)

    def squares_rmatvec(self, r: Array) -> Array:
        return self._summed(lambda X, r: X.squares_rmatvec(r), r)

    def gram(self, weights: Array) -> Array:
        return self._summed(lambda X, w: X.gram(w), weights)

    def means(self, weights: Array) -> Array:
        if isinstance(self.shards, SparseRows):
            return full_columns(self, self.replace(shards=self.shards.pattern()), weights)
        return exact_means(self, weights)

    def centred(self, means: Array) -> "ShardedRows":
        shards = self._on_shards(lambda X, means: X.centred(means), whole=(means,), by_row=True)
        return self.replace(shards=shards)

    def take(self, index: Array, *, distinct: bool) -> Shard:
        def fetch(X: Shard, index: Array) -> Shard:
            own, index = index // X.shape[0] == lax.axis_index(self.axes), index % X.shape[0]
            if isinstance(X, DenseRows):
                return DenseRows(self._from_owners(X.take(index, distinct=distinct).values, own))
            # Once all know the lengths, all lay the batch out alike and fill in their own rows.
            lengths = self._from_owners(X.lengths(index), own)
            firsts = jnp.where(own, X.starts[index], 0)
            batch = X.pack(firsts, lengths, X.room(len(index), distinct))
            return batch.replace(
                values=self._from_owners(batch.values, own[batch.owners]),
                columns=self._from_owners(batch.columns, own[batch.owners]),
            )

        return self._on_shards(fetch, whole=(index,))

    def affordable(self, probabilities: Array, count: int) -> Array:
        def fitting(X: SparseRows, probabilities: Array) -> Array:
            mean_length = probabilities @ jnp.diff(X.starts).astype(X.dtype)
            return X.fitting(lax.psum(mean_length, self.axes), count)

        if not self.is_sparse:
            return super().affordable(probabilities, count)
        return self._on_shards(fitting, (probabilities,))

    def locate(self, mass: Array, fractions: Array) -> Array:
        count = shard_count(self.mesh, self.axes)

        def search(_: Shard, mass: Array, fractions: Array) -> Array:
            me, cumulative = lax.axis_index(self.axes), jnp.cumsum(mass)
            totals = self._from_owners(jnp.full(count, cumulative[-1]), jnp.arange(count) == me)
            edges = jnp.pad(jnp.cumsum(totals), (1, 0))
            wanted = fractions * edges[-1]
            # Every device finds the same owner, so rounding can never give a draw to two or none.
            own = jnp.minimum(jnp.searchsorted(edges[1:], wanted), count - 1) == me
            rows = jnp.searchsorted(cumulative, jnp.minimum(wanted - edges[me], cumulative[-1]))
            rows = me * len(mass) + jnp.minimum(rows, len(mass) - 1)
            return self._from_owners(rows.astype(np.int32), own)

        return self._on_shards(search, (mass,), (fractions,))

    def __repr__(self) -> str:
        kind, count = "sparse " * self.is_sparse, shard_count(self.mesh, self.axes)
        return f"ShardedRows({kind}{self.n} x {self.shape[1]}, {count} shards)"

"""Sums over the intervals that cover each position, with no subtraction.

Row j covers the positions p with j < p < ends[j]. Adding each row at its start and subtracting it
at its end would be simpler, but one large row would leave its rounding in every later sum.

The positions are halved again and again. Each interval belongs to the first cut that separates its
two ends, and its level is the highest bit in which they differ. On either side of a cut, its
intervals are nested, so they form a chain from the longest to the shortest. Those that cover a
position are a leading part of the chain, which a running sum gives. A position then adds one such
part from each of the log2(n) levels. This is a centred interval tree.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import control
from .._base.pytree import Pytree
from .._data import inputs

T = TypeVar("T")


class Intervals(Pytree):
    """All the chains, one after another, in m links. Each row has two links."""

    ends: Array  # (n,)
    rows: Array  # (m,): each link's row, or n for a link without one
    opens: Array  # (m,): whether a chain starts here
    lookups: Array  # (levels, n): the last link that covers the position, or 0, which is empty

    @staticmethod
    def of(ends: Any) -> "Intervals":
        """For (n,) ends, concrete or traced, with j < ends[j] <= n."""
        xp, n = inputs.namespace(ends), len(ends)
        count = n.bit_length()
        inputs.count(count << count, "the number of rows times its logarithm, with entry,")
        starts, levels = xp.arange(n, dtype=np.int32), xp.arange(count, dtype=np.int32)[:, None]

        def keys(level: Any, position: Any) -> Any:
            """They sort by level, then by chain, and in a chain from the far end to the cut."""
            mirrored = position ^ (((position >> level) & 1) * ((1 << level) - 1))
            return ((level << count) + mirrored).ravel()

        def chain_of(key: Any) -> Any:
            level = xp.maximum(key >> count, 0)
            return (key >> level) << level

        own = xp.searchsorted(1 << levels[1:, 0], starts ^ ends, side="right")
        # With a spare link every sqrt(n) positions, no link gathers more terms than that in
        # `scatter`, so float32 keeps its digits.
        spare = keys(levels, starts[None, :: math.isqrt(n)])
        links = xp.concatenate([keys(own, starts), keys(own, ends), spare, xp.array([-1])])
        rows = xp.concatenate([starts, starts, xp.full(len(spare) + 1, n)])
        order = xp.argsort(links)
        links, wanted = links[order], keys(levels, starts[None, :])
        chains, found = chain_of(links), xp.searchsorted(links, wanted) - 1
        lookups = xp.where(chains[found] == chain_of(wanted), found, 0).reshape(count, n)
        return Intervals(
            inputs.to_device(ends, np.int32),
            inputs.to_device(rows[order], np.int32),
            inputs.to_device(chains != xp.roll(chains, 1), bool),
            inputs.to_device(lookups, np.int32),
        )

    def on_links(self, values: Array, empty: Array | float = 0) -> Array:
        """(m,): the value of each link's row."""
        return jnp.append(values, jnp.asarray(empty, values.dtype))[self.rows]

    def on_rows(self, values: Array) -> Array:
        """(n,): the sum over each row's two links."""
        return jax.ops.segment_sum(values, self.rows, len(self.ends) + 1)[:-1]

    def fold(self, step: Callable[[T, Array], T], start: T) -> T:
        """Applies `step(carry, lookups)` for each level. A derivative holds one level at a time."""
        again = jax.checkpoint(step, prevent_cse=False)
        return control.scan(lambda carry, at: (again(carry, at), None), start, self.lookups)[0]

    def gather(self, terms: Callable[[Array], Array], like: Array) -> Array:
        """(n,): the sum over the levels of `terms(lookups)`, in the dtype of `like`."""
        return self.fold(lambda sums, at: sums + terms(at), jnp.zeros(len(self.ends), like.dtype))

    def scatter(self, terms: Callable[[Array], Array], like: Array) -> Array:
        """(m,): the sum of `terms(lookups)` over the positions that look up each link."""
        zeros = jnp.zeros(len(self.rows), like.dtype)
        return self.fold(lambda sums, at: sums.at[at].add(terms(at)), zeros)

"""The Gram matrix of a `SparseRows` X, from the pairs of entries in each row."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base import control, device
from .._base.settings import GRAM_ROWS
from .base import UNCHECKED


def mean_square_length(X: Any) -> float:
    """About the mean of the rows' squared numbers of entries, from the bounds `X.longest`."""
    entries = np.diff(X.longest, prepend=0).astype(float)
    rows = np.maximum(2.0 ** np.arange(-1, len(entries) - 1), 1)
    return float((entries**2 / rows).sum()) / max(X.shape[0], 1)


def gram_by_pairs(X: Any, weights: Array) -> Array:
    """X^T diag(weights) X, at a cost that follows the pairs. Reverse mode cannot pass through it.

    Round g pairs each segment with the one g places further along its row. The segments that have
    one further still are moved to the front of a list, so a long row costs the others nothing.
    """

    def segments_in_a_block(target: device.Target) -> int:
        wide = max(target.block_entries // X.values.shape[1] ** 2, GRAM_ROWS)
        return min(len(X.values), GRAM_ROWS if target.is_cpu else wide)

    return device.with_size(segments_in_a_block, lambda size: _in_blocks(X, weights, size))


def _in_blocks(X: Any, weights: Array, size: int) -> Array:
    count, d = len(X.values), X.d
    slots = np.arange(size, dtype=np.int32)

    def one_round(carry: Any) -> Any:
        gap, listed, length, total = carry

        def add_block(block: Array, carry: Any) -> Any:
            kept, survivors, total = carry
            own = lax.dynamic_slice_in_dim(listed, block * size, size)
            rows, other = X.owners[own], jnp.minimum(own + gap, count - 1)
            left = jnp.where(block * size + slots < length, X.starts[rows + 1] - own - gap, 0)
            factors = jnp.where(left > 0, weights[rows], 0) / jnp.where(gap == 0, 2, 1)
            terms = (factors[:, None] * X.values[own])[:, :, None] * X.values[other][:, None, :]
            places = X.columns[own][:, :, None] * d + X.columns[other][:, None, :]
            total = total.at[places.ravel()].add(terms.ravel(), **UNCHECKED)
            ends = survivors + jnp.cumsum(left > 1, dtype=np.int32)
            kept = kept.at[jnp.where(left > 1, ends - 1, len(kept))].set(own, mode="drop")
            return kept, ends[-1], total

        blocks, zero = -(-length // size), jnp.zeros_like(length)
        return gap + 1, *control.fori_loop(zero, blocks, add_block, (listed, zero, total))

    listed = jnp.minimum(jnp.arange(count + size, dtype=np.int32), count - 1)
    start = np.int32(0), listed, np.int32(count), jnp.zeros(d * d, X.dtype)
    half = control.while_loop(lambda carry: carry[2] > 0, one_round, start)[-1].reshape(d, d)
    return half + half.T

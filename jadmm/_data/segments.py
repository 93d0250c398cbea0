"""Non-zeros cut into segments of equal width, each within one row or within one column.

A product then gathers from its vector and adds one sum for each segment. That is several times
quicker than adding each entry on its own, which a product in the other direction has to do. So a
large matrix is stored twice, by rows and by columns.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.pytree import Pytree
from .base import UNCHECKED
from .inputs import aligned

# Stored entries up to which a product takes too little time to be worth a copy by columns.
FEW_ENTRIES = 2**15
# Terms in a running sum in float32, unless there are more columns. More would lose their digits.
SHORT_SUM = 1024


class ColumnCopy(Pytree):
    """The non-zeros of a `SparseRows` again, in segments that each belong to one column."""

    values: Array  # (segments, width)
    rows: Array  # (segments, width)
    owners: Array  # (segments,): the column of each segment
    starts: Array  # (d + 1,): each column's first segment

    def rmatvec(self, r: Array) -> Array:
        """X^T r."""
        sums = segment_sums(self.values, self.rows, materialised(r, self.values.size))
        d = len(self.starts) - 1
        parts = len(sums) // max(d, SHORT_SUM)
        if sums.dtype == np.float64 or parts <= 1:
            return jnp.zeros(d, sums.dtype).at[self.owners].add(sums, **UNCHECKED)
        # A long column's segments take turns among several running sums.
        places = self.owners * parts + jnp.arange(len(sums), dtype=np.int32) % parts
        partial = jnp.zeros(d * parts, sums.dtype).at[places].add(sums, **UNCHECKED)
        return partial.reshape(d, parts).sum(axis=1)

    def map(self, function: Callable[[Array], Array]) -> "ColumnCopy":
        return self.replace(values=function(self.values))


def segment_sums(values: Array, places: Array, vector: Array) -> Array:
    """For each segment, the sum of its values times the vector's entries at their places."""
    # Written out, the sum joins the gathers in one kernel.
    first, *rest = (
        values[:, k] * vector.at[places[:, k]].get(**UNCHECKED) for k in range(values.shape[1])
    )
    return sum(rest, first)


def materialised(vector: Array, reads: int) -> Array:
    """The vector, behind a scatter that keeps XLA from computing an entry anew for each read."""
    return vector.at[np.zeros(2, int)].add(0) if reads > max(3 * len(vector), 2**13) else vector


def segments_for(entries: int, rows: int, width: int) -> int:
    """Enough segments for the entries, however they fall among the rows."""
    return max((entries + rows * (width - 1)) // width, 1)


def width_for(entries: int, rows: int) -> int:
    """The widest segments that add less than a third in padding. Past 8 they gain no speed."""
    return min(1 << max((entries // max(rows, 1) // 3).bit_length() - 1, 0), 8)


def column_width(stored: int, d: int) -> int | None:
    """The segments' width in the copy by columns of a matrix that stores so many entries by rows.

    It is None where no copy pays. It changes only at powers of two, which padding does not cross.
    """
    width = width_for(1 << max((stored - 1).bit_length() - 1, 0), d)
    return width if stored > FEW_ENTRIES and width > 1 else None


def segmented(csr: Any, rows: int, segments: int, width: int, dtype: Any) -> tuple[np.ndarray, ...]:
    """The values, places, owners and starts of a SciPy matrix's segments, grown to these sizes.

    The arrays are new, and the large ones are such that a CPU adopts them without a copy.
    """
    lengths = np.pad(np.diff(csr.indptr), (0, rows - csr.shape[0]))
    counts = -(-lengths // width)
    starts = np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)
    owners = np.full(segments, rows - 1, np.int32)
    owners[: starts[-1]] = np.repeat(np.arange(rows, dtype=np.int32), counts)
    # Each row has a run of its own entries, and then one of padding.
    runs = np.column_stack([lengths, counts * width - lengths]).ravel()
    real = np.repeat(np.tile([True, False], rows), runs)
    values, places = aligned((segments, width), dtype), aligned((segments, width), np.int32)
    # The padding's places differ, since adding zeros to a single one would be slow.
    values[:], places[:] = 0, np.arange(width) % max(csr.shape[1], 1)
    with np.errstate(over="ignore"):
        values.reshape(-1)[: len(real)][real] = csr.data[: csr.nnz]
    places.reshape(-1)[: len(real)][real] = csr.indices[: csr.nnz]
    return values, places, owners, starts

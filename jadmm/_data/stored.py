"""Which dense matrices are used as they are stored, and how NumPy goes through one in blocks.

Any other X is copied once, in the floating type of the solve.
"""

import mmap
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .._base.settings import BLOCK_ENTRIES, CACHE_ENTRIES


def is_read_only_map(array: Any) -> bool:
    """Whether a NumPy array lies in a file that was mapped for reading alone.

    No later write of the caller's can then reach it through this map, so it needs no copy.
    """
    while isinstance(array, np.ndarray):
        array = array.base
    if not isinstance(array, mmap.mmap):
        return False
    with memoryview(array) as view:
        return view.readonly


def stays_as_stored(array: Any) -> bool:
    """Whether a dense X is large, and either mapped or of a type with at most 16 bits."""
    if not isinstance(array, np.ndarray | jax.Array) or array.size <= CACHE_ENTRIES:
        return False
    dtype = array.dtype
    if dtype.itemsize > 8 or not dtype.isnative or jax.dtypes.canonicalize_dtype(dtype) != dtype:
        return False  # JAX cannot hold it
    return dtype.itemsize <= 2 or is_read_only_map(array)


def row_blocks(count: int, width: int) -> Iterator[slice]:
    """Slices that cover `count` rows of `width` entries, each few enough to stay in the cache."""
    step = max(BLOCK_ENTRIES // max(width, 1), 1)
    return (slice(first, first + step) for first in range(0, count, step))

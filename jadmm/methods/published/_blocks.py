"""Fixed blocks of rows, and a table with one entry a block, for SAG and SDCA."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base import control
from ...losses import Loss
from .._base import State
from ._paper import batch_size_for

C = TypeVar("C")
L = TypeVar("L", bound=Loss)


class Blocks(NamedTuple):
    """Block j holds the rows j, j + number, ..., so that sorted data still gives like blocks."""

    number: int
    size: int

    def rows(self, block: Array) -> Array:
        return block + self.number * jnp.arange(self.size, dtype=np.int32)

    def loss(self, loss: L, block: Array, scale: float) -> L:
        """The block's terms with their weights times `scale`. A row past the last has weight 0."""
        rows = self.rows(block)
        weights = jnp.where(rows < loss.n, scale, 0).astype(loss.dtype)
        return loss.take(rows % loss.n, weights, distinct=True)


def blocks_for(loss: Loss, batch_size: int | None) -> Blocks:
    count = -(-loss.n // batch_size_for(loss, batch_size))
    return Blocks(count, -(-loss.n // count))


def over_table(
    state: State, table: Array, step: Callable[[C, Array, Array], tuple[C, Array]], start: C
) -> tuple[C, Array]:
    """Scans `step(carry, block, its entry) -> (carry, its new entry)` over random blocks."""
    count = len(table)
    drawn = jax.random.randint(state.epoch_key, (count,), 0, count, np.int32)

    # The next entry is read after the write. Read before it, XLA copies the table at every step.
    def visit(carry: Any, blocks: tuple[Array, Array]) -> tuple[Any, None]:
        inner, entry, table = carry
        inner, entry = jax.checkpoint(step, prevent_cse=False)(inner, blocks[0], entry)
        table = lax.dynamic_update_index_in_dim(table, entry, blocks[0], 0)
        return (inner, lax.dynamic_index_in_dim(table, blocks[1], keepdims=False), table), None

    (end, _, table), _ = control.scan(
        visit, (start, table[drawn[0]], table), (drawn, jnp.roll(drawn, -1))
    )
    return end, table

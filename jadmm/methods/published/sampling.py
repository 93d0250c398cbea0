"""How the published methods choose rows: random batches, or fixed blocks for SAG and SDCA."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base import control
from ..._base.pytree import full_precision
from ..._data import inputs
from ...losses import Loss
from .._base import State, as_key

C = TypeVar("C")
L = TypeVar("L", bound=Loss)

# Floyd's sampling compares b^2 pairs a batch; past this many per row of X, sorting is cheaper.
FLOYD_LIMIT = 500


def batches(key: Array, n: int, *, batch_size: int, steps: int) -> Array:
    """Random row numbers for a whole epoch, shape (steps, batch_size), as `asvrg` draws them.

    The batches are independent, and each is uniform among the sets of `batch_size` distinct rows.
    The order within a batch is not uniform. Drawing an epoch at once is far cheaper than
    `jax.random.choice(..., replace=False)` at each step, which sorts all n rows every time.

    Args:
        key: A random key. In a method's `advance`, pass `state.epoch_key`.
        n: The number of rows to draw from.
        batch_size: The rows in a batch; at most n.
        steps: The number of batches.

    >>> rows = batches(jax.random.key(0), 1000, batch_size=20, steps=50)
    >>> rows.shape, len(set(rows[0].tolist()))
    ((50, 20), 20)
    """
    n, size = inputs.count(n, "n"), inputs.count(batch_size, "batch_size")
    if size > n:
        raise ValueError(f"batch_size must be at most n={n}, as rows do not repeat; found {size}")
    return _compiled_draw(as_key(key), n, size, inputs.count(steps, "steps", minimum=0))


def draw_batches(key: Array, n: int, size: int, count: int) -> Array:
    """`count` independent batches, each uniform among the subsets of `size` of the n rows."""
    if size == n:
        return jnp.broadcast_to(jnp.arange(n, dtype=np.int32), (count, n))
    if size**2 > FLOYD_LIMIT * n:
        keys = jax.random.split(key, count)
        return lax.map(lambda key: jax.random.permutation(key, n)[:size].astype(np.int32), keys)

    # Floyd: the k-th pick is uniform on 0..n-size+k, and becomes that top value if it is taken.
    tops = np.arange(n - size, n, dtype=np.int32)
    picks = jax.random.randint(key, (count, size), 0, tops[None, :] + 1, np.int32)

    def settle(k: Array, picks: Array) -> Array:
        pick = picks[:, k]
        taken = ((picks == pick[:, None]) & (jnp.arange(size) < k)[None, :]).any(axis=1)
        return picks.at[:, k].set(jnp.where(taken, n - size + k, pick).astype(np.int32))

    return control.fori_loop(1, size, settle, picks)


_compiled_draw = jax.jit(full_precision(draw_batches), static_argnums=(1, 2, 3))


def batch_size_for(loss: Loss, chosen: int | None) -> int:
    """The chosen or default batch size; with fewer rows than that, all of them.

    The paper took 20 rows on its smaller data sets, and about the cube root of n on the larger.
    """
    return min(chosen or max(20, round(loss.n ** (1 / 3))), loss.n)


def over_batches(
    loss: Loss, state: State, size: int, count: int, step: Callable[[C, Loss], C], start: C
) -> C:
    """Scans `step(carry, the loss on a batch)` over the epoch's `count` random batches."""

    # Checkpointed, a step leaves reverse mode its carry to store, and not its rows of X.
    def on_rows(carry: C, rows: Array | None) -> tuple[C, None]:
        return step(carry, loss if rows is None else loss.batch(rows)), None

    drawn = None if size == loss.n else draw_batches(state.epoch_key, loss.n, size, count)
    return control.scan(jax.checkpoint(on_rows, prevent_cse=False), start, drawn, length=count)[0]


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
    """The fewest blocks of at most `batch_size` rows that cover the loss, as even as can be."""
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

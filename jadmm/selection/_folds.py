"""Which rows each fold holds out, and the weights that follow."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.pytree import full_precision, is_traced
from .._data import inputs
from ..losses import Loss


def held_out_rows(loss: Loss, folds: Any, key: Array) -> Any:
    """A mask of shape (F, n), from a count of folds or from each row's fold."""
    if is_traced(folds):
        raise TypeError("folds sets the number of fits, so it cannot be traced; close over it")
    weighted = loss.weights is not None and not is_traced(loss.weights)
    counted = np.asarray(loss.weights) > 0 if weighted else np.ones(loss.n, bool)
    if np.ndim(folds) == 0:
        count = inputs.count(folds, "folds", minimum=2)
        if count > counted.sum():
            raise ValueError(
                f"folds must be at most the {counted.sum()} rows that have weight, or a fold is "
                f"empty; found {count}"
            )
        return _dealt(loss.weights, key, loss.n, count)
    numbers = inputs.vector(np.asarray(inputs.integers(folds, "folds")), "folds", loss.n, "row")
    numbers = inputs.indices(numbers, "folds", loss.n, "fold numbers")[0]
    sizes = np.bincount(numbers, counted)
    if len(sizes) < 2:
        raise ValueError("folds must hold at least two folds; found every row in fold 0")
    if (empty := inputs.first_where(sizes == 0)) is not None:
        why = "all its rows have weight 0" if empty[0] in numbers else "numbering starts at 0"
        raise ValueError(f"fold {empty[0]} of {len(sizes)} is empty ({why})")
    return numbers[None, :] == np.arange(len(sizes))[:, None]


@jax.jit(static_argnames=("n", "count"))
@full_precision
def _dealt(weights: Array | None, key: Array, n: int, count: int) -> Array:
    """Shuffled rows go to the folds in turn, those of weight zero last, so none is left empty."""
    draws = jax.random.bits(key, (n,), np.uint32) >> 1
    draws = draws if weights is None else jnp.where(weights > 0, draws, np.uint32(2**31))
    numbers = jnp.zeros(n, np.int32).at[jnp.argsort(draws)].set(jnp.arange(n, dtype=np.int32))
    return numbers[None, :] % count == np.arange(count, dtype=np.int32)[:, None]


@jax.jit
@full_precision
def fold_weights(loss: Loss, held: Array) -> tuple[Array, Array]:
    """The weights of each fold's fit and then of all rows, (F + 1, n); each fold's total, (F,)."""
    shares = loss.weigh(jnp.ones(loss.n, loss.dtype))[None, :]
    training = jnp.vstack([jnp.where(held, 0, shares), shares])
    return training, jnp.where(held, shares, 0).sum(axis=1)

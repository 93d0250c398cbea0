"""Which rows each fold of a cross-validation holds out, and the weights that follow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.pytree import is_traced
from .._base.settings import MEMORY_ENTRIES
from .._data import inputs
from ..losses import Loss
from ..losses._cox import Cox

# The usual numbers of folds are allowed by default, however many rows there are.
USUAL_FOLDS = 20


class Folds(NamedTuple):
    """A partition of the rows."""

    numbers: Any  # (n,): the fold that holds each row out
    size: int  # the number of folds, F

    def weights(self, loss: Loss) -> tuple[Any, Any]:
        """The weights of each fold's fit and then of all rows, (F + 1, n); the folds' totals."""
        xp: Any = jnp if is_traced((self.numbers, loss.weights)) else np
        equal = np.full(loss.n, 1 / loss.n, loss.dtype)
        shares = xp.asarray(equal if loss.weights is None else loss.weights)
        numbers = xp.asarray(self.numbers)
        held = numbers[None, :] == np.arange(self.size + 1, dtype=np.int32)[:, None]
        totals = xp.where(held[:-1], shares[None, :], 0).sum(axis=1)
        return xp.where(held, 0, shares[None, :]), totals


def folds_of(loss: Loss, folds: Any, key: Array, max_folds: Any = None) -> Folds:
    """The checked folds, from their count or from each row's fold."""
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
        _check_limit(count, loss.n, max_folds)
        return Folds(_dealt(loss, key, count), count)
    numbers = inputs.vector(np.asarray(inputs.integers(folds, "folds")), "folds", loss.n, "row")
    numbers = inputs.indices(numbers, "folds", loss.n, "fold numbers")[0]
    sizes = np.bincount(numbers, counted)
    if len(sizes) < 2:
        raise ValueError("folds must hold at least two folds; found every row in fold 0")
    if (empty := inputs.first_where(sizes == 0)) is not None:
        why = "all its rows have weight 0" if empty[0] in numbers else "numbering starts at 0"
        raise ValueError(f"fold {empty[0]} of {len(sizes)} is empty ({why})")
    _check_limit(len(sizes), loss.n, max_folds)
    return Folds(numbers, len(sizes))


def _check_limit(count: int, n: int, max_folds: Any) -> None:
    default = max(MEMORY_ENTRIES // n, USUAL_FOLDS)
    limit = default if max_folds is None else inputs.count(max_folds, "max_folds", minimum=2)
    if count > limit:
        raise ValueError(
            f"{count} folds of {n} rows would take {count * n:.1e} weights, and max_folds is "
            f"{limit}. Use fewer folds, or raise max_folds; leave_one_out needs no folds"
        )


@jax.jit
def _dealt(loss: Loss, key: Array, count: int) -> Array:
    """Shuffled rows go to the folds in turn, so the folds' sizes differ by one at most.

    Survival data's events go first, and so are shared out evenly too. Rows of weight zero go last,
    so that no fold has only those.
    """
    draws = jax.random.bits(key, (loss.n,), np.uint32) >> 1
    if isinstance(loss, Cox):
        censored = loss.sets.events[loss.sets.places] == 0
        draws = draws >> 1 | censored.astype(np.uint32) << 30
    if loss.weights is not None:
        draws = jnp.where(loss.weights > 0, draws, np.uint32(2**31))
    turns = (jnp.arange(loss.n) % count).astype(np.int32)
    return jnp.zeros(loss.n, np.int32).at[jnp.argsort(draws)].set(turns)

"""What the solvers may ask of a matrix, whichever way its rows are stored."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import control, device
from .._base.pytree import Pytree
from .._base.settings import COPY_ENTRIES

T = TypeVar("T")

UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Rows(Pytree):
    """An n x d matrix X."""

    is_sharded: ClassVar[bool] = False
    is_matrix_free: ClassVar[bool] = False

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @property
    @abstractmethod
    def dtype(self) -> Any: ...

    @property
    def is_sparse(self) -> bool:
        return False

    @property
    def row_cost(self) -> float:
        """Stored entries per row."""
        return self.shape[1]

    @abstractmethod
    def matvec(self, x: Array) -> Array:
        """X x."""

    @abstractmethod
    def rmatvec(self, r: Array) -> Array:
        """X^T r."""

    @abstractmethod
    def squares_matvec(self, x: Array) -> Array:
        """(X * X) x."""

    @abstractmethod
    def squares_rmatvec(self, r: Array) -> Array:
        """(X * X)^T r."""

    @abstractmethod
    def gram(self, weights: Array) -> Array:
        """X^T diag(weights) X, dense."""

    @abstractmethod
    def take(self, index: Array, *, distinct: bool) -> "Rows":
        """The rows at `index`, held by every device.

        Distinct rows always come whole. Of a sample with repeats, sparse storage keeps as many
        leading rows as fit a budget; see `affordable`.
        """

    def means(self, weights: Array) -> Array:
        """The weighted mean of each column that `centred` can shift, and zero for the others."""
        return jnp.zeros(self.shape[1], self.dtype)

    def centred(self, means: Array) -> "Rows":
        """X less `means` in each row of positive weight, subtracted before any product."""
        return self

    def affordable(self, probabilities: Array, count: int) -> Array:
        """How many of `count` rows drawn with these probabilities `take` can expect to keep."""
        return jnp.asarray(count, self.dtype)

    def locate(self, mass: Array, fractions: Array) -> Array:
        """The rows at the given fractions of the cumulative `mass`."""
        return locate(mass, fractions)


def exact_means(X: Rows, weights: Array, shifted: Array | bool = True) -> Array:
    """`Rows.means`. A second round makes it exact for a constant column, which then vanishes."""

    def refine(_: Any, means: Array) -> Array:
        return jnp.where(shifted, means + X.centred(means).rmatvec(weights), 0)

    return control.fori_loop(0, 2, refine, jnp.zeros(X.shape[1], X.dtype))


def full_columns(X: Rows, stored: Rows, weights: Array) -> Array:
    """`Rows.means` for sparse X, where `stored` has 1 for each non-zero.

    Only columns without zeros are shifted. In the others the mean is at most sqrt(n) deviations.
    """
    counted = (weights > 0).astype(X.dtype)
    return exact_means(X, weights, stored.rmatvec(counted) >= counted.sum())


def locate(mass: Array, fractions: Array) -> Array:
    """The positions at the given fractions of the cumulative `mass`."""
    cumulative, last = running_sum(mass), len(mass) - 1
    wanted, bits = fractions * cumulative[-1], last.bit_length()

    # `jnp.searchsorted`, with one array in the loop where that has two.
    def set_bit(k: Array, below: Array) -> Array:
        trial = below + (np.int32(1) << (bits - 1 - k).astype(np.int32))
        reached = cumulative.at[trial - 1].get(mode="clip", wrap_negative_indices=False)
        return jnp.where((reached < wanted) & (trial <= last), trial, below)

    return control.fori_loop(0, bits, set_bit, jnp.zeros(fractions.shape, np.int32))


def running_sum(values: Array) -> Array:
    """`jnp.cumsum` by products with a triangle of ones, which makes a third of the kernels."""
    width = min(len(values), 128)
    runs = jnp.pad(values, (0, -len(values) % width)).reshape(-1, width)
    sums = runs @ np.triu(np.ones((width, width), values.dtype))
    if len(runs) > 1:
        sums = sums + jnp.pad(running_sum(sums[:, -1])[:-1], (1, 0))[:, None]
    return sums.ravel()[: len(values)]


def fold_blocks(n: int, size: int, step: Callable[[Any, Array, Array], Any], start: Any) -> Any:
    """Runs `step(carry, first_row, fresh)` over blocks of `size` rows, for `0 < size <= n`.

    The last block is moved back to end at row n, so `fresh` masks the rows not yet seen.
    """

    def body(block: Any, carry: Any) -> Any:
        first = jnp.minimum(block * size, n - size)
        return step(carry, first, first + jnp.arange(size) >= block * size)

    return body(0, start) if size == n else control.fori_loop(0, -(-n // size), body, start)


def with_block_rows(shape: tuple[int, int], function: Callable[[int], T], at_least: int = 1) -> T:
    """Calls `function` with the number of rows in a block of such a matrix on the device."""
    return device.with_size(lambda target: block_rows(shape, target, at_least), function)


def block_rows(shape: tuple[int, int], target: device.Target, at_least: int = 1) -> int:
    """Rows per block for a matrix of this shape, evened out so that few rows are read twice."""
    if shape[0] * shape[1] <= COPY_ENTRIES:  # a changed copy is small, and needs no loop
        return shape[0]
    blocks = max(shape[0] // max(target.block_entries // shape[1], at_least), 1)
    return -(-shape[0] // blocks)

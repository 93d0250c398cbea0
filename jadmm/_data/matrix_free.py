"""A matrix that is known only through its products."""

from abc import abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base import control
from .._base.pytree import Pytree, full_precision
from .._base.settings import EIGENVALUE_MARGIN
from .._linalg import divide, largest, noise, top_eigenvalue
from .base import Rows


class LinearMap(Pytree):
    """What `as_rows` needs of an operator."""

    if TYPE_CHECKING:  # a subclass may make it a property, a field or a class attribute

        @property
        def shape(self) -> tuple[int, int]: ...

    @abstractmethod
    def matvec(self, x: Array) -> Array: ...

    @abstractmethod
    def rmatvec(self, u: Array) -> Array: ...

    @abstractmethod
    def entries(self, dtype: Any) -> Rows: ...


class Sizes(NamedTuple):
    """Estimates for a matrix M. They only precondition, so no derivative passes through them."""

    rows: Array  # the squared norm of each row
    columns: Array  # and of each column
    norm: Array  # the spectral norm, or slightly more


@jax.jit(static_argnames="dtype")
@full_precision
def measure(M: LinearMap, dtype: Any) -> Sizes:
    M, (p, d) = lax.stop_gradient(M), M.shape
    top = top_eigenvalue(lambda x: M.rmatvec(M.matvec(x)), d, dtype)
    rows, columns = _squared_norms(M.matvec, p, d, dtype), _squared_norms(M.rmatvec, d, p, dtype)
    return lax.stop_gradient(Sizes(rows, columns, jnp.sqrt(EIGENVALUE_MARGIN * top)))


def _squared_norms(apply: Callable[[Array], Array], p: int, d: int, dtype: Any) -> Array:
    """The mean of (M z)^2 over white noise z, which is each row's squared norm.

    The logarithms are shrunk to their mean by the share of their variance that is noise, which two
    halves of the probes show. So the rows of a convolution all get the same estimate.
    """
    probes = 8  # in each half, which gives a squared norm to about a third

    def add(k: Array, halves: Array) -> Array:
        z = 12**0.5 * (noise((d,), dtype, k) - 0.5)  # signs alone could cancel in every probe
        return halves.at[k % 2].add(apply(z) ** 2 / probes)

    halves = control.fori_loop(0, 2 * probes, add, jnp.zeros((2, p), dtype))
    squares = halves.mean(axis=0)
    seen = squares > 0
    logs = jnp.log(jnp.where(seen[None, :], halves + squares[None, :] / probes, 1))
    own, count = jnp.log(jnp.where(seen, squares, 1)), jnp.maximum(seen.sum(dtype=dtype), 1)
    spread = jnp.where(seen, own - own.sum() / count, 0)
    kept = jnp.maximum(1 - divide(jnp.sum((logs[0] - logs[1]) ** 2) / 4, spread @ spread), 0)
    shrunk = jnp.where(seen, jnp.exp(kept * spread), 0)
    return shrunk * divide(squares.sum(), shrunk.sum())


class MatrixFreeRows(Rows):
    """Products and Gram matrices are exact. Products with the squared entries are estimates.

    Those take M * M to have rank one, with the row and column sums of `sizes`.
    """

    is_matrix_free: ClassVar[bool] = True

    operator: LinearMap
    sizes: Sizes
    index: Array | None = None  # the operator's rows that are kept; None is all

    @property
    def shape(self) -> tuple[int, int]:
        return self.sizes.rows.shape[-1], self.operator.shape[1]

    @property
    def dtype(self) -> Any:
        return self.sizes.norm.dtype

    @property
    def row_cost(self) -> float:
        return min(16, self.shape[1])  # about what an FFT or a filter costs for each row

    def matvec(self, x: Array) -> Array:
        product = self.operator.matvec(x).astype(x.dtype)
        return product if self.index is None else product[self.index]

    def rmatvec(self, r: Array) -> Array:
        if self.index is not None:
            r = jnp.zeros(self.operator.shape[0], r.dtype).at[self.index].add(r)
        return self.operator.rmatvec(r).astype(r.dtype)

    def squares_matvec(self, x: Array) -> Array:
        return self.sizes.rows * divide(self.sizes.columns @ x, self.sizes.columns.sum())

    def squares_rmatvec(self, r: Array) -> Array:
        return self.sizes.columns * divide(self.sizes.rows @ r, self.sizes.columns.sum())

    def gram(self, weights: Array) -> Array:
        units = jnp.eye(self.shape[1], dtype=self.dtype)
        return lax.map(lambda unit: self.rmatvec(weights * self.matvec(unit)), units)

    def take(self, index: Array, *, distinct: bool) -> "MatrixFreeRows":
        sizes = self.sizes._replace(rows=self.sizes.rows[index])
        return self.replace(sizes=sizes, index=index if self.index is None else self.index[index])

    def map(self, function: Callable[[Array], Array]) -> "Envelope":
        """A stand-in for the matrix of `function(entry)`, such as the magnitudes."""
        return Envelope(self.sizes._replace(norm=function(self.sizes.norm)))


class Envelope(Pytree):
    """Stands for |M| where only sizes matter: every product is |M|_2 times the largest entry.

    So the bound M^T diag(w) M <= diag(|M|^T (w |M| 1)) stays true: it becomes |M|_2^2 max(w).
    """

    sizes: Sizes

    def matvec(self, x: Array) -> Array:
        return jnp.full_like(self.sizes.rows, self.sizes.norm * largest(x))

    def rmatvec(self, u: Array) -> Array:
        return jnp.full_like(self.sizes.columns, self.sizes.norm * largest(u))

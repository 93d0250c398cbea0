"""The interface of a linear operator, and the operators that wrap a matrix or other operators."""

from abc import abstractmethod
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._data import DenseRows, SparseRows, as_rows, inputs
from .._data.convert import is_scipy_sparse
from .._data.sparse import from_entries
from .._pytree import Pytree, cast_floats, is_traced, static

# The widest band that is solved exactly: the cost per entry grows with its square.
MAX_BANDWIDTH = 4

Entries = DenseRows | SparseRows


class Operator(Pytree):
    """A linear map with `@`, `.T` and `.shape`. It can be negated and multiplied by a scalar.

    >>> from jadmm import operators
    >>> A = operators.differences(3)
    >>> A.shape, (A @ [1.0, 2.0, 4.0]).tolist(), (-A.T @ [1.0, 3.0]).tolist()
    ((2, 3), [1.0, 2.0], [1.0, 2.0, -3.0])
    """

    __array_ufunc__: ClassVar[None] = None  # makes NumPy defer to `__rmatmul__` and `__rmul__`

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """(rows, columns)."""

    @abstractmethod
    def matvec(self, x: Array) -> Array: ...

    @abstractmethod
    def rmatvec(self, u: Array) -> Array: ...

    @abstractmethod
    def entries(self, dtype: Any) -> Entries:
        """The operator as a matrix, for the algebra that is done once an epoch."""

    @property
    def bandwidth(self) -> int:
        """Rows that span at most this many columns further are solved exactly on wide problems."""
        return 1

    @property
    def diagonal(self) -> Array | float | None:
        """The diagonal, if the operator is known to be a diagonal matrix."""
        return None

    @property
    def T(self) -> "Operator":
        """The adjoint."""
        return Transposed(self)

    def __matmul__(self, other: Any) -> Array:
        x = inputs.numbers(other, "the right side of @")
        if x.ndim not in (1, 2) or x.shape[0] != self.shape[1]:
            raise ValueError(
                f"an operator of shape {self.shape} needs {self.shape[1]} rows on the right "
                f"of @; found shape {x.shape}"
            )
        x = inputs.to_device(x, inputs.float_dtype(x))
        apply = cast_floats(self, x.dtype).matvec
        return apply(x) if x.ndim == 1 else jax.vmap(apply, 1, 1)(x)

    def __rmatmul__(self, other: Any) -> Array:
        return (self.T @ inputs.numbers(other, "the left side of @").T).T

    def __mul__(self, factor: Any) -> "Operator":
        factor = inputs.numbers(factor, "factor")
        if factor.ndim:
            raise ValueError(f"an operator's factor must be a scalar; found shape {factor.shape}")
        inputs.check_finite(factor, "factor")
        return Scaled(self, inputs.to_device(factor, inputs.float_dtype(factor)))

    def __rmul__(self, factor: Any) -> "Operator":
        return self * factor

    def __neg__(self) -> "Operator":
        return self * -1.0

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.shape[0]} x {self.shape[1]})"


class Matrix(Operator):
    """A user's dense or sparse matrix."""

    rows: Entries
    span: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.shape

    def matvec(self, x: Array) -> Array:
        return self.rows.matvec(x)

    def rmatvec(self, u: Array) -> Array:
        return self.rows.rmatvec(u)

    def entries(self, dtype: Any) -> Entries:
        return self.rows

    @property
    def bandwidth(self) -> int:
        return self.span


class Scaled(Operator):
    """An operator with its rows multiplied by one factor, or by one factor each."""

    operator: Operator
    factor: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    def matvec(self, x: Array) -> Array:
        return self.factor * self.operator.matvec(x)

    def rmatvec(self, u: Array) -> Array:
        return self.operator.rmatvec(self.factor * u)

    def entries(self, dtype: Any) -> Entries:
        entries = self.operator.entries(dtype)
        factors = jnp.broadcast_to(self.factor, self.shape[:1])
        factors = factors[entries.owners] if isinstance(entries, SparseRows) else factors
        return entries.map(lambda values: values * factors[:, None])

    @property
    def bandwidth(self) -> int:
        return self.operator.bandwidth

    @property
    def diagonal(self) -> Array | None:
        diagonal = self.operator.diagonal
        return None if diagonal is None else self.factor * diagonal


class Transposed(Operator):
    operator: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape[1], self.operator.shape[0]

    @property
    def T(self) -> Operator:
        return self.operator

    def matvec(self, x: Array) -> Array:
        return self.operator.rmatvec(x)

    def rmatvec(self, u: Array) -> Array:
        return self.operator.matvec(u)

    def entries(self, dtype: Any) -> Entries:
        entries = self.operator.entries(dtype)
        if isinstance(entries, DenseRows):
            return DenseRows(entries.values.T)
        rows, columns, values = entries.entries()
        order = jnp.argsort(columns)
        return from_entries(columns[order], rows[order], values[order], self.shape, len(rows))


class Stack(Operator):
    parts: tuple[Operator, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return sum(part.shape[0] for part in self.parts), self.parts[0].shape[1]

    def _offsets(self) -> list[int]:
        return np.cumsum([0] + [part.shape[0] for part in self.parts[:-1]]).tolist()

    def matvec(self, x: Array) -> Array:
        return jnp.concatenate([part.matvec(x) for part in self.parts])

    def rmatvec(self, u: Array) -> Array:
        pieces = jnp.split(u, self._offsets()[1:])
        first, *rest = (part.rmatvec(u) for part, u in zip(self.parts, pieces, strict=True))
        return sum(rest, first)

    def entries(self, dtype: Any) -> Entries:
        parts = [as_sparse(part.entries(dtype)) for part in self.parts]
        shifted = [
            p.replace(owners=p.owners + k) for p, k in zip(parts, self._offsets(), strict=True)
        ]
        rows, columns, values = map(
            jnp.concatenate, zip(*(p.entries() for p in shifted), strict=True)
        )
        return from_entries(rows, columns, values, self.shape, max(p.longest[0] for p in parts))

    @property
    def bandwidth(self) -> int:
        return max(part.bandwidth for part in self.parts)


class Padded(Operator):
    """[A, 0]: the operator on x followed by an intercept, which it leaves free."""

    operator: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape[0], self.operator.shape[1] + 1

    def matvec(self, x: Array) -> Array:
        return self.operator.matvec(x[:-1])

    def rmatvec(self, u: Array) -> Array:
        return jnp.pad(self.operator.rmatvec(u), (0, 1))

    def entries(self, dtype: Any) -> Entries:
        entries = self.operator.entries(dtype)
        if isinstance(entries, DenseRows):
            return DenseRows(jnp.pad(entries.values, ((0, 0), (0, 1))))
        return entries.replace(d=self.shape[1])

    @property
    def bandwidth(self) -> int:
        return self.operator.bandwidth


def from_stencil(columns: Array, values: Array, d: int) -> SparseRows:
    """The matrix whose row i holds `values[i]` in `columns[i]`."""
    p, width = columns.shape
    rows = jnp.repeat(jnp.arange(p, dtype=np.int32), width)
    values = jnp.broadcast_to(values, columns.shape)
    # XLA would otherwise fold everything that follows from these constants, at great length.
    rows, columns, values = jax.lax.optimization_barrier((rows, columns.astype(np.int32), values))
    return from_entries(rows, columns.ravel(), values.ravel(), (p, d), width)


def single_entry_rows(entries: Entries) -> Array:
    """Which rows act on one column alone."""
    ones = jnp.ones(entries.shape[1], entries.dtype)
    return entries.map(lambda values: (values != 0).astype(values.dtype)).matvec(ones) == 1


def as_sparse(entries: Entries) -> SparseRows:
    if isinstance(entries, SparseRows):
        return entries
    columns = jnp.broadcast_to(jnp.arange(entries.shape[1]), entries.shape)
    return from_stencil(columns, entries.values, entries.shape[1])


def as_operator(matrix: Any, name: str) -> Operator:
    """An operator as it is, and any dense or sparse matrix wrapped as one."""
    if isinstance(matrix, Operator):
        return matrix
    rows = as_rows(matrix, name, whole=True)
    assert isinstance(rows, Entries)
    if is_scipy_sparse(matrix):
        return Matrix(rows, _band(*matrix.tocoo().coords))
    if isinstance(rows, SparseRows) and not is_traced(rows):
        return Matrix(rows, _band(np.asarray(rows.owners), np.asarray(rows.columns)[:, 0]))
    return Matrix(rows, span=1)


def _band(rows: np.ndarray, columns: np.ndarray) -> int:
    """The bandwidth of A^T A if it is narrow; otherwise 1, which still covers chains."""
    first = np.full(rows.max(initial=0) + 1, inputs.MAX_INDEX)
    np.minimum.at(first, rows, columns)
    span = int((columns - first[rows]).max(initial=0))
    return span if span <= MAX_BANDWIDTH else 1

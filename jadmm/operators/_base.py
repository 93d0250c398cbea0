"""The interface of a linear operator, and the operators that its arithmetic makes."""

from abc import abstractmethod
from typing import Any, ClassVar, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.pytree import cast_floats, is_traced, overrides, static
from .._base.settings import COPY_ENTRIES
from .._data import DenseRows, SparseRows, as_rows, inputs
from .._data.convert import checked_operator, is_scipy_sparse, operator_dtype
from .._data.matrix_free import LinearMap, MatrixFreeRows, Sizes, measure
from .._data.sparse import from_entries
from ._entries import Entries, Triples, as_scipy, band, dense_matrix, in_row_order, unordered


class Operator(LinearMap):
    """A linear map with `@`, `.T` and `.shape`. It can be negated and multiplied by a scalar.

    A subclass needs `matvec`, and `shape`: (rows, columns) as a property, a field or a class
    attribute. It may add `rmatvec`, and its entries as `nonzeros` or `to_dense`.

    >>> class RunningSum(Operator):
    ...     shape: tuple[int, int]
    ...     def matvec(self, x):
    ...         return jnp.cumsum(x)
    >>> A = RunningSum((3, 3))
    >>> (A @ [1.0, 2.0, 4.0]).tolist(), (-A.T @ [1.0, 2.0, 4.0]).tolist()
    ([1.0, 3.0, 7.0], [-7.0, -6.0, -4.0])
    """

    __array_ufunc__: ClassVar[None] = None  # makes NumPy defer to `__rmatmul__` and `__rmul__`

    @abstractmethod
    def matvec(self, x: Array) -> Array:
        """A x, of shape (rows,), for x of shape (columns,)."""

    def rmatvec(self, u: Array) -> Array:
        """The adjoint's product A^T u, of shape (columns,). By default JAX transposes `matvec`."""
        # `vjp` transposes as `jax.linear_transpose` does, and also takes loops and custom rules.
        zero = jnp.zeros(self.shape[1], u.dtype)
        with jax.default_matmul_precision("highest"):
            return jax.vjp(lambda x: self.matvec(x).astype(u.dtype), zero)[1](u)[0]

    def nonzeros(self) -> Triples | None:
        """The entries as three vectors (rows, columns, values), or None if they are not listed.

        The values of repeated positions add up.
        """
        return None

    @property
    def row_length(self) -> int | None:
        """The most entries that `nonzeros` lists in one row, or None if that is not known.

        A number also promises that `nonzeros` is in row order and has no repeats.
        """
        return None

    def to_dense(self) -> Array:
        """The matrix, of the operator's shape."""
        return dense_matrix(self, operator_dtype(self))

    @property
    def has_entries(self) -> bool:
        """Whether `entries` is exact. Otherwise the solvers work from products and estimates."""
        given = overrides(self, Operator, "nonzeros") or overrides(self, Operator, "to_dense")
        return given or self.shape[0] * self.shape[1] <= COPY_ENTRIES

    def entries(self, dtype: Any) -> Entries:
        """The operator as the solvers' own kind of matrix, for the algebra of preconditioning."""
        if self.row_length is not None:
            return in_row_order((self,), np.dtype(dtype))
        if (triples := self.nonzeros()) is not None:
            return unordered(triples, self.shape, dtype)
        if overrides(self, Operator, "to_dense"):
            return DenseRows(jnp.asarray(self.to_dense(), dtype))
        if self.has_entries:
            return DenseRows(dense_matrix(self, dtype))
        own = cast_floats(self, dtype)
        return MatrixFreeRows(own, measure(own, np.dtype(dtype)))

    @property
    def bandwidth(self) -> int:
        """How far a row's last column may lie past its first, for the row to count as banded.

        On wide problems the linear step is exact in such rows.
        """
        return 1

    @property
    def known_diagonal(self) -> Array | float | None:
        """The diagonal, if the operator is known to be a diagonal matrix."""
        return None

    @property
    def T(self) -> "Operator":
        """The adjoint."""
        return Transposed(self)

    @overload
    def __matmul__(self, other: "Operator") -> "Operator": ...
    @overload
    def __matmul__(self, other: Any) -> Any: ...
    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Operator) or is_scipy_sparse(other):
            return _product(self, converted(other, "the right side of @"))
        x = inputs.numbers(other, "the right side of @")
        if x.ndim not in (1, 2) or x.shape[0] != self.shape[1]:
            raise ValueError(
                f"an operator of shape {self.shape} needs {self.shape[1]} rows on the right "
                f"of @; found shape {x.shape}"
            )
        x = inputs.to_device(x, inputs.float_dtype(x))
        apply = cast_floats(self, x.dtype).matvec
        with jax.default_matmul_precision("highest"):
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

    rows: DenseRows | SparseRows
    span: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.shape

    def matvec(self, x: Array) -> Array:
        return self.rows.matvec(x)

    def rmatvec(self, u: Array) -> Array:
        return self.rows.rmatvec(u)

    @property
    def has_entries(self) -> bool:
        return True

    def entries(self, dtype: Any) -> Entries:
        return cast_floats(self.rows, dtype)

    @property
    def bandwidth(self) -> int:
        return self.span


class Wrapper(Operator):
    """An operator that is made from another, and has entries if that one has."""

    operator: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    @property
    def has_entries(self) -> bool:
        return self.operator.has_entries

    @property
    def bandwidth(self) -> int:
        return self.operator.bandwidth


class Measured(Wrapper):
    """A matrix-free operator with estimates of its entries' sizes, made once for all solves."""

    sizes: Sizes

    def matvec(self, x: Array) -> Array:
        return self.operator.matvec(x).astype(x.dtype)

    def rmatvec(self, u: Array) -> Array:
        return self.operator.rmatvec(u).astype(u.dtype)

    def entries(self, dtype: Any) -> Entries:
        return cast_floats(MatrixFreeRows(self.operator, self.sizes), dtype)

    def __repr__(self) -> str:
        return repr(self.operator)


class Scaled(Wrapper):
    """An operator with its rows multiplied by one factor, or by one factor each."""

    factor: Array

    def matvec(self, x: Array) -> Array:
        return self.factor * self.operator.matvec(x)

    def rmatvec(self, u: Array) -> Array:
        return self.operator.rmatvec(self.factor * u)

    def entries(self, dtype: Any) -> Entries:
        if not self.has_entries:
            return Operator.entries(self, dtype)
        entries = self.operator.entries(dtype)
        assert isinstance(entries, DenseRows | SparseRows)
        factors = self.factor.astype(dtype)
        if factors.ndim:
            factors = factors[entries.owners] if isinstance(entries, SparseRows) else factors
            factors = factors[:, None]
            return entries.replace(values=entries.values * factors)
        return entries.map(lambda values: values * factors)

    @property
    def known_diagonal(self) -> Array | None:
        diagonal = self.operator.known_diagonal
        return None if diagonal is None else self.factor * diagonal


class Transposed(Wrapper):
    """The adjoint of an operator."""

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
        if isinstance(entries, MatrixFreeRows):
            rows, columns, norm = entries.sizes
            return MatrixFreeRows(cast_floats(self, dtype), Sizes(columns, rows, norm))
        if isinstance(entries, DenseRows):
            return DenseRows(entries.values.T)
        rows, columns, values = entries.entries()
        order = jnp.argsort(columns)
        return from_entries(columns[order], rows[order], values[order], self.shape, len(rows))

    @property
    def bandwidth(self) -> int:
        return 1


class Padded(Wrapper):
    """The operator [A, 0], for an x that ends with `count` intercepts, which it leaves free."""

    count: int = static(default=1)

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape[0], self.operator.shape[1] + self.count

    def matvec(self, x: Array) -> Array:
        return self.operator.matvec(x[: self.operator.shape[1]])

    def rmatvec(self, u: Array) -> Array:
        return jnp.pad(self.operator.rmatvec(u), (0, self.count))

    def entries(self, dtype: Any) -> Entries:
        entries = self.operator.entries(dtype)
        if isinstance(entries, MatrixFreeRows):
            sizes = entries.sizes._replace(columns=jnp.pad(entries.sizes.columns, (0, self.count)))
            return MatrixFreeRows(cast_floats(self, dtype), sizes)
        if isinstance(entries, DenseRows):
            return DenseRows(jnp.pad(entries.values, ((0, 0), (0, self.count))))
        return entries.replace(d=self.shape[1])


class Product(Operator):
    """The composition of two operators: `right` is applied first, and then `left`."""

    left: Operator
    right: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape[0], self.right.shape[1]

    def matvec(self, x: Array) -> Array:
        return self.left.matvec(self.right.matvec(x))

    def rmatvec(self, u: Array) -> Array:
        return self.right.rmatvec(self.left.rmatvec(u))


def _product(left: Operator, right: Operator) -> Operator:
    """Composes two operators. Concrete sparse ones are multiplied out, to keep exact entries."""
    if left.shape[1] != right.shape[0]:
        raise ValueError(
            f"an operator of shape {left.shape} needs {left.shape[1]} rows on the right "
            f"of @; found shape {right.shape}"
        )
    dtype = operator_dtype((left, right))
    if (A := as_scipy(left, dtype)) is not None and (B := as_scipy(right, dtype)) is not None:
        terms = np.diff(B.indptr)[A.indices].sum(dtype=np.int64)
        if terms <= min(8 * (A.nnz + B.nnz), inputs.MAX_INDEX):  # it is still sparse
            with jax.ensure_compile_time_eval():
                return converted(A @ B, "the product")
    return Product(left, right)


def converted(matrix: Any, name: str) -> Operator:
    """Checks an operator, or wraps a dense or sparse matrix as one. Errors call it `name`."""
    if isinstance(matrix, Operator):
        return checked_operator(matrix, name)
    rows = as_rows(matrix, name, whole=True)
    assert isinstance(rows, DenseRows | SparseRows)
    if is_scipy_sparse(matrix):
        return Matrix(rows, band(*matrix.tocoo().coords))
    if isinstance(rows, SparseRows) and not is_traced(rows):
        return Matrix(rows, band(np.asarray(rows.owners), np.asarray(rows.columns)[:, 0]))
    return Matrix(rows, span=1)


def as_operator(matrix: Any, name: str) -> Operator:
    """Converts a problem's A or B, and estimates the sizes of its entries if it is matrix-free."""
    A = converted(matrix, name)
    if A.has_entries or isinstance(A, Measured):
        return A
    dtype = operator_dtype(A)
    return Measured(A, measure(cast_floats(A, dtype), dtype))

"""Products with the magnitudes or the squares of an operator's entries.

A graph keeps its own form. Its product is then a gather that joins the kernel which uses it, where
a list of entries would take three kernels.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from .._data import SparseRows
from .._data.matrix_free import MatrixFreeRows
from .._linalg import epsilon, inexact
from ._base import Operator, Padded
from ._composite import Stack
from ._structured import Identity, Stencil


def magnitudes_times(A: Operator, x: Array) -> Array:
    """The product |A| x, where |A| holds the magnitudes of A's entries."""
    return (_mapped(A, jnp.abs) or A.entries(x.dtype).map(jnp.abs)).matvec(x)


def product_rounding(A: Operator, x: Array) -> Array:
    """An estimate of the rounding error in each entry of A x.

    A row of two entries is one sum, which is rounded on the scale of its result and not of its
    terms. So the difference of two close numbers has almost no error.
    """
    entries = A.entries(x.dtype)
    if not isinstance(entries, SparseRows) or entries.longest[0] > 2:
        return epsilon(x) / 2 * magnitudes_times(A, jnp.abs(x))
    terms = (_mapped(A, inexact) or entries.map(inexact)).matvec(jnp.abs(x))
    return epsilon(x) / 2 * (terms + jnp.abs(A.matvec(x)))


def squares_times(A: Operator, x: Array) -> Array:
    """The product of x with the matrix that holds the squares of A's entries."""
    squares = _mapped(A, jnp.square)
    return A.entries(x.dtype).squares_matvec(x) if squares is None else squares.matvec(x)


def single_entry_rows(A: Operator, like: Array) -> Array:
    """A mask of the rows of A that are known to have one non-zero entry. `like` is any x."""

    def counted(values: Array) -> Array:
        return (values != 0).astype(like.dtype)

    entries = A.entries(like.dtype)
    if isinstance(entries, MatrixFreeRows):
        return jnp.zeros(A.shape[0], bool)
    return (_mapped(A, counted) or entries.map(counted)).matvec(jnp.ones_like(like)) == 1


def _mapped(A: Operator, function: Callable[[Array], Array]) -> Operator | None:
    """Applies `function` to the weights of an A that is made of graphs; None for any other A.

    Identities within A are left as they are, so `function` should take 1 to 1.
    """
    if isinstance(A, Stencil):
        return A.replace(values=function(A.values))
    if isinstance(A, Padded) and (inside := _mapped(A.operator, function)) is not None:
        return A.replace(operator=inside)
    if isinstance(A, Stack):
        parts = tuple(_mapped(part, function) for part in A.parts)
        return None if any(part is None for part in parts) else A.replace(parts=parts)
    return A if isinstance(A, Identity) else None

"""What is known of the pattern of X^T X + A^T A, which decides how the linear step is solved.

docs/hessians.md has the rules. Patterns are analysed once, on the host, when a problem is built.
"""

from typing import Any

import jax
import numpy as np
import scipy.sparse as sp
from jax import Array

from .._base.pytree import Pytree, is_traced, static
from .._base.settings import CHEAP_COLUMNS, DENSE_COLUMNS, MEMORY_ENTRIES, TALL_ROWS, WORK_PER_ENTRY
from .._data import DenseRows, SparseRows
from .._linalg.dissection import dissect
from .._linalg.multifrontal import Fronts, fronts
from ..losses import Loss
from ..losses._linear import LinearLoss
from ..operators import Operator
from ..operators._base import Matrix, Scaled
from ..operators._composite import Stack
from ..operators._structured import Band, Differences, Identity, Stencil
from ..penalties import Penalty
from ..penalties._bounds import Box
from ..penalties._norms import L1, GroupLasso, Isotropic
from ..penalties._other import Blocks

# Entries from which a row would fill the factors, and how many such rows may join them by
# Woodbury's identity.
LONG_ROW = 64
MOST_LONG_ROWS = 64
# A typical column of a local X, as a blur is, meets at most this many others.
NEIGHBOURS = 256
# Columns from which a flat X is quicker to factor in its rows.
FLAT_COLUMNS = 256
# Factors are always cheap enough if those of a matrix with this many entries would be.
FREE_ENTRIES = 2**17


class Structure(Pytree):
    """A plan for solving the linear step exactly in every row of A: by a band or sparse factors."""

    fronts: Fronts | None  # None where the short rows lie within A's bandwidth
    long_rows: Array | np.ndarray  # the rows of A that the factors leave out
    groups: Array | None = None  # each row's group, if the fronts also couple each group's rows
    with_X: bool = static(default=False)  # whether the fronts also hold X^T W X
    shapes: tuple[Any, ...] = static(default=())  # those of the data that it was found for


class Scattered(Pytree):
    """Marks an A with no cheap factors and no band. Its rows of several entries are linearised."""

    shapes: tuple[Any, ...] = static()


def shapes_of(loss: Loss, A: Operator) -> tuple[Any, ...]:
    """The shapes for which a structure was found, to detect that X or A has since been replaced."""
    return A.shape, loss.n, loss.storage


def has_diagonal_curvature(loss: Loss) -> bool:
    """Whether no row of X has two entries, so that the coefficients' curvature is diagonal."""
    if not isinstance(loss, LinearLoss) or not isinstance(loss.X, SparseRows):
        return False
    coupled = loss.outputs and (loss.intercept or loss.family.is_softmax)
    return loss.X.longest[0] == 1 and not coupled


def chain_order(A: Operator) -> int:
    """The order k if A takes the k-th differences of a vector, at any spacing; otherwise 0."""
    plain = isinstance(A, Differences) and len(A.grid) == 1 and A.shape[0] > 0
    return A.bandwidth if plain or isinstance(A, Band) else 0


def evident(A: Operator) -> Structure | None:
    """The structure that A's type shows, so that it is known even where A is traced."""
    if _is_banded(A):
        return Structure(None, np.zeros(0, np.int32))
    if isinstance(A, Matrix) and isinstance(A.rows, DenseRows) and A.shape[0] <= MOST_LONG_ROWS:
        return Structure(None, np.arange(A.shape[0], dtype=np.int32))
    return None


def _is_banded(A: Operator, read: bool = False) -> bool:
    """Whether all rows lie within A's bandwidth, by its type or, if `read`, by its edges."""
    if isinstance(A, Stack):
        return all(_is_banded(part, read) for part in A.parts)
    if isinstance(A, Scaled):
        return _is_banded(A.operator, read)
    if read and isinstance(A, Stencil) and not is_traced(A.columns):
        return bool(np.ptp(np.asarray(A.columns), axis=0).max(initial=0) <= A.bandwidth)
    return isinstance(A, Identity | Differences | Band) and A.row_length == A.bandwidth + 1


def has_few_rows(loss: Loss) -> bool:
    """Whether X is dense, and so flat that factoring in its rows beats factoring in its columns."""
    return isinstance(loss.single_design, DenseRows) and loss.dim > max(loss.n, FLAT_COLUMNS)


def is_tall(loss: Loss) -> bool:
    """Whether X has so many rows that passes over it are worth sparing."""
    listed = isinstance(loss, LinearLoss) and not loss.storage.is_matrix_free
    return listed and loss.n >= TALL_ROWS * max(loss.dim / CHEAP_COLUMNS, 1)


def analysed(loss: Loss, A: Operator, penalty: Penalty | None) -> Structure | Scattered | None:
    """Analyses the sparsity patterns of a wide problem on the host, and plans its linear step.

    It returns None where the patterns are traced, or where that would gain nothing over `evident`.
    """
    storage, d, shapes = loss.storage, loss.dim, shapes_of(loss, A)
    if has_few_rows(loss) and not evident(A) and _is_banded(A, read=True):
        return Structure(None, jax.device_put(np.zeros(0, np.int32)), shapes=shapes)
    # An operator without entries is chosen for its small memory, which factors would undo.
    if d <= (CHEAP_COLUMNS if storage.is_sparse else DENSE_COLUMNS) or storage.is_matrix_free:
        return None
    X = None
    if isinstance(loss, LinearLoss) and not (loss.outputs or has_diagonal_curvature(loss)):
        X = _pattern(loss.X) if storage.row_cost <= LONG_ROW else None
        X = X if X is not None and _is_local(X) else None
    if (X is None and evident(A)) or (whole := _operator_pattern(A, loss.dtype)) is None:
        return None
    is_long = np.diff(whole.indptr) > LONG_ROW
    if is_long.sum() > MOST_LONG_ROWS:
        return None
    long_rows = jax.device_put(np.flatnonzero(is_long).astype(np.int32))

    # The entries are numbered through A's, the groups' copy of A's, and X's.
    parts, groups = [whole[np.flatnonzero(~is_long)]], _groups(penalty, A.shape[0])
    if groups is not None and (merged := _merged(whole, groups)) is not None:
        parts.append(merged)
    groups = jax.device_put(groups) if len(parts) > 1 else None
    if X is not None:
        X.data += len(parts) * whole.nnz
        # A linearised X costs far fewer extra steps than a linearised A.
        if (layout := _layout([*parts, X], 1 / 4)) is not None:
            return Structure(layout, long_rows, groups, True, shapes)
    if _spans(parts[0]).max(initial=0) <= A.bandwidth:
        return Structure(None, long_rows, shapes=shapes)
    if (layout := _layout(parts, 1)) is not None:
        return Structure(layout, long_rows, groups, False, shapes)
    # The band's solve is sequential, so it pays only if it holds a good part of the rows.
    spans = _spans(whole)
    return None if np.median(spans[spans > 0]) <= A.bandwidth else Scattered(shapes)


def has_kinks_alone(penalty: Penalty | None, groups: bool) -> bool:
    """Whether h is piecewise linear in each entry of y. With `groups`, group norms count too."""
    if isinstance(penalty, Blocks):
        return all(has_kinks_alone(part, groups) for part in penalty.parts)
    return isinstance(penalty, L1 | Box) or (groups and type(penalty) in (Isotropic, GroupLasso))


def is_entrywise(penalty: Penalty) -> bool:
    """Whether h is a sum over the entries of y."""
    if isinstance(penalty, Blocks):
        return all(map(is_entrywise, penalty.parts))
    return penalty.separable


def _groups(penalty: Penalty | None, p: int) -> np.ndarray | None:
    """Labels each row of A with the first row of its penalty's group, or with p if it is in none.

    It returns None unless h is made of group norms with known groups and piecewise linear terms.
    """
    if has_kinks_alone(penalty, False) or not has_kinks_alone(penalty, True):
        return None
    if isinstance(penalty, Blocks):
        groups = np.full(p, p, np.int32)
        starts = np.cumsum([0, *penalty.sizes])
        for part, size, start in zip(penalty.parts, penalty.sizes, starts, strict=False):
            if (own := _groups(part, size)) is not None:
                groups[start : start + size] = np.where(own < size, start + own, p)
            elif not has_kinks_alone(part, False):
                return None
        return groups
    if isinstance(penalty, Isotropic):
        return np.arange(p, dtype=np.int32) % (p // penalty.axes)
    assert isinstance(penalty, GroupLasso)
    if is_traced(penalty.groups):
        return None
    _, firsts, places = np.unique(np.asarray(penalty.groups), True, True)
    return firsts[places].astype(np.int32)


def _merged(pattern: Any, groups: np.ndarray) -> Any:
    """A copy of A's pattern in which each group's rows are one row; None if such a row is long."""
    owners = np.repeat(groups, np.diff(pattern.indptr))
    order = np.argsort(owners, kind="stable")[: (owners < len(groups)).sum()]
    pointers = np.searchsorted(owners[order], np.arange(len(groups) + 1))
    if np.diff(pointers).max(initial=0) > LONG_ROW:
        return None
    parts = pattern.data[order] + pattern.nnz, pattern.indices[order], pointers
    return sp.csr_array(parts, pattern.shape)


def _is_local(pattern: Any) -> bool:
    """Whether a few columns suggest that each meets few others, as pixels do and words do not.

    This spares most of the time that it takes to find that the factors would be dense.
    """
    if not pattern.nnz:
        return False
    ones = _ones(pattern)
    columns = pattern.indices[np.linspace(0, pattern.nnz - 1, 16).astype(int)]
    neighbours = np.diff((ones[:, columns].T.tocsr() @ ones).indptr)
    return bool(np.quantile(neighbours, 0.25) <= NEIGHBOURS)


def _ones(pattern: Any) -> Any:
    """The pattern as a boolean matrix, without the numbers of its entries."""
    parts = np.ones(pattern.nnz, bool), pattern.indices, pattern.indptr
    return sp.csr_array(parts, pattern.shape)


def _spans(pattern: Any) -> np.ndarray:
    """For each row that has entries, the most columns by which two of them are apart."""
    columns, starts = pattern.indices, pattern.indptr[:-1][np.diff(pattern.indptr) > 0]
    return np.maximum.reduceat(columns, starts) - np.minimum.reduceat(columns, starts)


def _operator_pattern(A: Operator, dtype: Any) -> Any:
    """The pattern of A in the form of `_pattern`, or None unless it is sparse and concrete."""
    if isinstance(A, Matrix):
        return _pattern(A.rows)
    if not A.has_entries or not isinstance(jax.eval_shape(lambda: A.entries(dtype)), SparseRows):
        return None
    # Weights may be traced where the pattern is not.
    if any(is_traced(leaf) and leaf.dtype.kind != "f" for leaf in jax.tree.leaves(A)):
        return None
    A = jax.tree.map(lambda leaf: np.ones(leaf.shape, leaf.dtype) if is_traced(leaf) else leaf, A)
    with jax.core.eval_context():
        return _pattern(_entries(A, np.dtype(dtype)))


@jax.jit(static_argnames="dtype")
def _entries(A: Operator, dtype: Any) -> Any:
    return A.entries(dtype)


def _pattern(rows: Any) -> Any:
    """The pattern of sparse rows, as a SciPy matrix whose entries are their own flat positions.

    It returns None if the rows are not sparse, or if their pattern is traced.
    """
    if not isinstance(rows, SparseRows) or is_traced((rows.columns, rows.owners)):
        return None
    width, numbers = rows.columns.shape[1], np.arange(rows.columns.size)
    if width > 1:  # segments are padded with zeros
        if is_traced(rows.values):
            return None
        numbers = np.flatnonzero(np.asarray(rows.values))
    owners = np.asarray(rows.owners)[numbers // width]
    pointers = np.searchsorted(owners, np.arange(rows.shape[0] + 1))
    return sp.csr_array((numbers, np.asarray(rows.columns).ravel()[numbers], pointers), rows.shape)


def _layout(parts: list[Any], share: float) -> Fronts | None:
    """Plans sparse factors for the Gram matrix of the stacked patterns.

    It returns None if they would take too much memory, or over `share` of the work allowed.
    """
    pattern = sp.vstack(parts, format="csr")
    lengths, d = np.diff(pattern.indptr).astype(np.int64), pattern.shape[1]
    if lengths @ lengths > MEMORY_ENTRIES / 4:
        return None
    ones = _ones(pattern)
    stages = dissect(ones.T @ ones, WORK_PER_ENTRY * max(share * pattern.nnz, FREE_ENTRIES))
    if stages is None or sum(stage.entries for stage in stages) > MEMORY_ENTRIES:
        return None
    rows = np.repeat(np.arange(len(lengths)), lengths)
    return fronts(stages, rows, pattern.indices, pattern.data, d)

"""The clusters of a pattern, and the move of x that obeys them exactly.

A held row of A with two entries of equal size fuses two coefficients, and one with a single entry
fixes its coefficient. The polish, `selection` and the estimators all find the clusters here.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base import control, device
from ..._data import DenseRows, SparseRows
from ..._linalg import divide
from ..._problem.structure import chain_order
from ...operators import Operator
from ...operators._composite import Stack
from ...operators._structured import Identity, Stencil


class Links(NamedTuple):
    """Row k of A is a[k] x[i[k]] + b[k] x[j[k]]. For a longer row, a and b are zero."""

    i: Array
    j: Array
    a: Array
    b: Array


class Clusters(NamedTuple):
    """The sets of coefficients that held rows fuse, each named by its first coefficient."""

    roots: Array  # (d,): the first coefficient of each one's cluster
    opposed: Array  # (d,): whether a coefficient is minus its root
    free: Array  # (d,): whether its cluster can move
    joining: Array  # (p,): the held rows that fuse two coefficients
    fixing: Array  # (p,): the held rows that fix a cluster

    @property
    def free_roots(self) -> Array:
        """A mask, (d,), of one coefficient from each cluster that can move."""
        return self.free & (self.roots == jnp.arange(len(self.roots)))


def snapped(A: Operator, x: Array, held: Array, targets: Array, weights: Array) -> Array:
    """x with A x = targets on the `held` rows that allow it. Clusters take their weighted means."""
    d, order = A.shape[1], chain_order(A)
    if not A.has_entries or order > 1 or not A.shape[0]:
        return x
    if (diagonal := A.known_diagonal) is not None:
        found = jnp.where(held, targets / diagonal, x[:d])
    elif order == 1:
        found = _along_chain(x[:d], held & (targets == 0))
    else:
        found = _by_clusters(links_of(A, x.dtype), x[:d], held, targets, weights[:d])
    return found if d == len(x) else jnp.concatenate([found, x[d:]])


def _along_chain(x: Array, joined: Array) -> Array:
    """Gives each run of joined points the value of its first."""
    joined, places = jnp.pad(joined, (1, 0)), jnp.arange(len(x), dtype=np.int32)

    def follow(before: Array, entry: tuple[Array, Array]) -> tuple[Array, Array]:
        return (value := jnp.where(entry[1], before, entry[0])), value

    return device.select(
        lambda: control.scan(follow, x[0], (x, joined))[1],
        lambda: x[lax.cummax(jnp.where(joined, 0, places))],
    )


def links_of(A: Operator, dtype: Any) -> Links:
    """The rows of A that have one or two entries. A must be able to list its entries."""
    if isinstance(A, Stack):
        parts = (links_of(part, dtype) for part in A.parts)
        return Links(*map(jnp.concatenate, zip(*parts, strict=True)))
    if isinstance(A, Identity):
        columns, ones = jnp.arange(A.d, dtype=np.int32), jnp.ones(A.d, dtype)
        return Links(columns, columns, ones, 0 * ones)
    if isinstance(A, Stencil) and A.row_length == 2:
        return Links(*A.columns, *A.values)
    entries, p = A.entries(dtype), A.shape[0]
    if isinstance(entries, DenseRows):
        values, total = entries.values, lambda v: v.sum(axis=1)
        columns, spread = lax.broadcasted_iota(np.int32, values.shape, 1), lambda v: v[:, None]
        j = jnp.where(values != 0, columns, 0).max(axis=1)
    else:
        assert isinstance(entries, SparseRows)
        rows, columns, values = entries.entries()
        total, spread = lambda v: jax.ops.segment_sum(v, rows, p), lambda v: v[rows]
        j = jnp.zeros(p, np.int32).at[rows].max(jnp.where(values != 0, columns, 0))
    last, short = columns == spread(j), total(jnp.where(values != 0, 1, 0)) <= 2
    i = total(jnp.where((values != 0) & ~last, columns, 0)).astype(np.int32)
    a, b = (jnp.where(short, total(jnp.where(own, values, 0)), 0) for own in (~last, last))
    # A single entry is the last, and goes first.
    return Links(jnp.where(a == 0, j, i), j, jnp.where(a == 0, b, a), jnp.where(a == 0, 0, b))


def clusters_of(links: Links, d: int, held: Array, targets: Any = 0) -> Clusters:
    """The clusters of d coefficients under A x = targets on the `held` rows."""
    i, j, a, b = links
    joining = held & (a != 0) & (jnp.abs(a) == jnp.abs(b)) & (targets == 0)
    opposed = (a == b).astype(np.int32)
    labels = _components(d, i, jnp.where(joining, j, i), jnp.where(joining, opposed, 0))
    # A row with one entry fixes its cluster, and a cycle with an odd number of sums makes it zero.
    fixing = (held & (a != 0) & (b == 0)) | (joining & (labels[i] != labels[j] ^ opposed))
    roots = labels >> 1
    free = jnp.ones(d, bool).at[jnp.where(fixing, roots[i], d)].set(False, mode="drop")
    return Clusters(roots, labels & 1 == 1, free[roots], joining, fixing)


def _by_clusters(links: Links, x: Array, held: Array, targets: Array, weights: Array) -> Array:
    i, a, d = links.i, links.a, len(x)
    roots, opposed, _, _, fixing = clusters_of(links, d, held, targets)
    signs = jnp.where(opposed, -1, 1).astype(x.dtype)
    sums = jax.ops.segment_sum(jnp.stack([weights * (signs * x - x[roots]), weights], 1), roots, d)
    values = x + divide(sums[:, 0], sums[:, 1])
    values = values.at[jnp.where(fixing, roots[i], d)].set(
        signs[i] * divide(targets, a), mode="drop"
    )
    return jnp.where(values[roots] == 0, 0, signs * values[roots])


def _components(d: int, i: Array, j: Array, opposed: Array) -> Array:
    """For each node, twice the first of its component, plus 1 if its sign is the opposite.

    This is Shiloach and Vishkin's hooking and pointer jumping (1982).
    """

    def merge(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        old = carry[0]
        first, second = old[i], old[j] ^ opposed
        low, high = jnp.minimum(first, second), jnp.maximum(first, second)
        hooked = old.at[high >> 1].min(low ^ (high & 1))
        new = hooked[hooked >> 1] ^ (hooked & 1)
        return new, (new != old).any()

    start = 2 * jnp.arange(d, dtype=np.int32), jnp.asarray(True)
    return control.while_loop(lambda carry: carry[1], merge, start)[0]

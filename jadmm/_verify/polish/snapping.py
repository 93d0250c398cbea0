"""Makes x obey a pattern exactly, where a held row of A has one entry or two of equal size."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base import control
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
        found = _by_clusters(_links(A, x.dtype), x[:d], held, targets, weights[:d])
    return found if d == len(x) else jnp.concatenate([found, x[d:]])


def _along_chain(x: Array, joined: Array) -> Array:
    def follow(before: Array, entry: tuple[Array, Array]) -> tuple[Array, Array]:
        return (value := jnp.where(entry[1], before, entry[0])), value

    return control.scan(follow, x[0], (x, jnp.pad(joined, (1, 0))))[1]


def _links(A: Operator, dtype: Any) -> Links:
    if isinstance(A, Stack):
        return Links(*map(jnp.concatenate, zip(*(_links(p, dtype) for p in A.parts), strict=True)))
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


def free_clusters(A: Operator, held: Array, dtype: Any) -> tuple[Array, Array]:
    """The clusters that the `held` rows leave free, and whether those rows are all links."""
    links, d = _links(A, dtype), A.shape[1]
    labels, joined, fixed = _clustered(links, d, held, 0)
    free = (labels >> 1 == jnp.arange(d)).at[jnp.where(fixed, labels[links.i] >> 1, d)]
    empty = A.entries(dtype).squares_matvec(jnp.ones(d, dtype)) == 0
    return free.set(False, mode="drop").sum(), (~held | joined | fixed | empty).all()


def _clustered(links: Links, d: int, held: Array, targets: Any) -> tuple[Array, Array, Array]:
    """The labels of `_components`, the rows that join two entries, and those that fix a cluster."""
    i, j, a, b = links
    joined = held & (a != 0) & (jnp.abs(a) == jnp.abs(b)) & (targets == 0)
    opposed = (a == b).astype(np.int32)
    labels = _components(d, i, jnp.where(joined, j, i), jnp.where(joined, opposed, 0))
    # A row with one entry fixes its cluster, and a cycle with an odd number of sums makes it zero.
    fixed = (held & (a != 0) & (b == 0)) | (joined & (labels[i] != labels[j] ^ opposed))
    return labels, joined, fixed


def _by_clusters(links: Links, x: Array, held: Array, targets: Array, weights: Array) -> Array:
    i, a, d = links.i, links.a, len(x)
    labels, _, fixed = _clustered(links, d, held, targets)
    roots, signs = labels >> 1, (1 - 2 * (labels & 1)).astype(x.dtype)
    sums = jax.ops.segment_sum(jnp.stack([weights * (signs * x - x[roots]), weights], 1), roots, d)
    values = x + divide(sums[:, 0], sums[:, 1])
    values = values.at[jnp.where(fixed, roots[i], d)].set(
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

"""Sparse Cholesky factors, as batches of dense fronts that `dissection` has laid out.

A front's panel [K11; K21] is its pivots' columns of the matrix, once earlier fronts have been
eliminated. With K11 = L L^T and C = K21 L^-T, the front subtracts C C^T from the later panels. It
keeps G = [L^-1; -C L^-1], so that each half of a solve is one product for each stage.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array, lax

from .._base.pytree import Pytree
from .._base.settings import ROUNDING_UNITS
from . import epsilon
from .dissection import Stage, padded_size

UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Batch(Pytree):
    """The fronts of one `Stage` of the dissection, as index arrays on the device."""

    pivots: Array  # (fronts, pivot slots)
    nodes: Array  # (fronts, slots): the pivots, and then the border
    updates: Array  # (2, count): an entry of the fronts' C C^T, and its place among the panels


class FrontFactors(Pytree):
    """A sparse matrix's factors, one G for each stage. Calling it on a vector solves with them."""

    batches: tuple[Batch, ...]
    factors: list[Array]

    def __call__(self, vector: Array) -> Array:
        # Empty slots read and write a last entry, which stays zero.
        vector, pairs = jnp.pad(vector, (0, 1)), list(zip(self.batches, self.factors, strict=True))
        for batch, G in pairs:
            own = _get(vector, batch.pivots)
            change = jnp.einsum("nfs,ns->nf", G, own)
            vector = vector.at[batch.pivots].set(0, **UNCHECKED)
            vector = vector.at[batch.nodes].add(change, **UNCHECKED)
        for batch, G in reversed(pairs):
            own = jnp.einsum("nfs,nf->ns", G, _get(vector, batch.nodes))
            vector = vector.at[batch.pivots].set(own, **UNCHECKED)
        return vector[:-1]


class Fronts(Pytree):
    """Index tables for factoring any matrix diag(D) + E^T diag(w) E with a fixed pattern of E."""

    batches: tuple[Batch, ...]
    diagonal: Array  # the place of each pivot slot's diagonal entry among the panels
    terms: Array  # (3, count): two entries of one row of E, and the place of their product

    def solver(self, diagonal: Array, values: Array, weighted: Array) -> FrontFactors:
        """Factors the matrix, given D, the entries of E, and the entries of diag(w) E."""
        first, second, places = self.terms
        size = sum(batch.nodes.size * batch.pivots.shape[1] for batch in self.batches)
        products = _get(weighted, first) * _get(values, second)
        panels = jnp.zeros(size + 1, diagonal.dtype).at[places].add(products, **UNCHECKED)
        pivots = jnp.concatenate([batch.pivots.ravel() for batch in self.batches])
        extra = _get(jnp.append(diagonal, 1), pivots)
        # Raised past the rounding of several eliminations, the matrix stays definite.
        extra = extra + 4 * ROUNDING_UNITS * epsilon(extra) * (extra + _get(panels, self.diagonal))
        panels = panels.at[self.diagonal].add(extra, **UNCHECKED)

        factors, offset = [], 0
        for batch in self.batches:
            (n, f), s = batch.nodes.shape, batch.pivots.shape[1]
            panel, offset = panels[offset : offset + n * f * s].reshape(n, f, s), offset + n * f * s
            factor = lax.linalg.cholesky(panel[:, :s], symmetrize_input=False)
            identity = jnp.broadcast_to(jnp.eye(s, dtype=factor.dtype), factor.shape)
            inverse = lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
            C = panel[:, s:] @ inverse.mT
            factors.append(jnp.concatenate([inverse, -(C @ inverse)], axis=1))
            if f > s:
                update = _get((C @ C.mT).ravel(), batch.updates[0])
                panels = panels.at[batch.updates[1]].add(-update, **UNCHECKED)
        return FrontFactors(self.batches, factors)


def _get(values: Array, index: Array) -> Array:
    return values.at[index].get(**UNCHECKED)


def fronts(
    stages: list[Stage], rows: np.ndarray, columns: np.ndarray, entries: np.ndarray, d: int
) -> Fronts:
    """Builds the index tables for a matrix E of d columns, from its dissection and its pattern.

    Non-zero k of E lies at `(rows[k], columns[k])`, with the rows ascending. Its value will be at
    `entries[k]` in the vectors that `Fronts.solver` gets.
    """
    # Each pivot slot has a rank in the elimination, a front, and a column in that front's panel.
    nodes = [np.hstack(stage) for stage in stages]
    pivots = np.concatenate([stage.pivots.ravel() for stage in stages])
    rank = np.zeros(d + 1, np.int32)
    rank[pivots] = np.arange(len(pivots))
    widths = np.concatenate([np.full(len(own), own.shape[1]) for own, _ in stages])
    heights = np.concatenate([np.full(len(table), table.shape[1]) for table in nodes])
    front, column = np.repeat(np.arange(len(widths)), widths), _counted(widths)
    # `starts[front, rank]` is the place at which that node's row of the front's panel starts.
    slots, sizes = np.concatenate([table.ravel() for table in nodes]), np.repeat(widths, heights)
    owners, ends, used = np.repeat(np.arange(len(widths)), heights), np.cumsum(sizes), slots < d
    starts = sp.csr_array(((ends - sizes)[used], (owners[used], rank[slots[used]])))
    diagonal = (np.cumsum(widths * heights) - widths * heights)[front] + column * (
        widths[front] + 1
    )

    def placed(sources: list[np.ndarray], i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """A table of the sources, above the place of each entry (i, j) among the panels.

        i and j are ranks in the elimination, with i >= j. Padding points past the last panel.
        """
        table = np.zeros((len(sources) + 1, padded_size(len(i))), np.int32)
        table[-1] = ends[-1]
        if len(i):
            table[:, : len(i)] = *sources, starts[front[j], i] + column[j]
        return table

    batches = []
    for (own, border), table in zip(stages, nodes, strict=True):
        filled, b = np.flatnonzero(border < d), max(border.shape[1], 1)
        first, second = (filled[k] for k in _pairs(filled // b, filled % b))
        ranks = rank[border].ravel()
        updates = placed([first * b + second % b], ranks[first], ranks[second])
        batches.append(Batch(*jax.device_put((own, table, updates))))
    order = np.lexsort((rank[columns], rows))
    ranks, entries = rank[columns][order], entries[order]
    first, second = _pairs(rows, ranks)
    terms = placed([entries[first], entries[second]], ranks[first], ranks[second])
    return Fronts(tuple(batches), *jax.device_put((diagonal.astype(np.int32), terms)))


def _pairs(rows: np.ndarray, ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The index pairs (a, b) of all items in one row with ranks[b] <= ranks[a].

    The items must be sorted by row and then by rank.
    """
    keys = rows.astype(np.int64) * (int(ranks.max(initial=0)) + 1) + ranks
    starts = np.searchsorted(rows, rows)
    counts = np.searchsorted(keys, keys, side="right") - starts
    return np.repeat(np.arange(len(rows)), counts), np.repeat(starts, counts) + _counted(counts)


def _counted(lengths: np.ndarray) -> np.ndarray:
    """The ranges 0, 1, ..., length - 1 for all the lengths, concatenated."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)

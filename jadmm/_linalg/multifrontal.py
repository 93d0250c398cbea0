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
    """A `Stage` on the device."""

    pivots: Array  # (fronts, pivot slots)
    nodes: Array  # (fronts, slots): the pivots, and then the border
    updates: Array  # (2, count): an entry of the fronts' C C^T, and its place among the panels


class FrontFactors(Pytree):
    """Each stage's G. Called on a vector, it solves with the matrix."""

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
    """The layout for matrices diag(D) + E^T diag(w) E, where the pattern of E is fixed."""

    batches: tuple[Batch, ...]
    diagonal: Array  # the place of each pivot slot's diagonal entry among the panels
    terms: Array  # (3, count): two entries of one row of E, and the place of their product

    def solver(self, diagonal: Array, values: Array, weighted: Array) -> FrontFactors:
        """The matrix's factors, given D, the entries of E, and those of diag(w) E."""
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
    """The layout for the entries of E that have these numbers. Their rows ascend."""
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
        """The sources, over the places of the entries with ranks i >= j. Spare ones go last."""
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
    """Each item with those of its row that rank no higher. Items ascend by row and then rank."""
    keys = rows.astype(np.int64) * (int(ranks.max(initial=0)) + 1) + ranks
    starts = np.searchsorted(rows, rows)
    counts = np.searchsorted(keys, keys, side="right") - starts
    return np.repeat(np.arange(len(rows)), counts), np.repeat(starts, counts) + _counted(counts)


def _counted(lengths: np.ndarray) -> np.ndarray:
    """0, 1, ..., length - 1 for each length in turn."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)

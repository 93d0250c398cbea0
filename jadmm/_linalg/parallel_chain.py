"""The two dynamic programmes of `chain` in logarithmic depth, for an accelerator."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base import control
from . import divide, epsilon
from .prefix import prefixes, times


class Stretch(NamedTuple):
    """Some steps of a chain, from the state s to A s + U w at the cost |Z s|^2 + |w|^2.

    Only 1 / beta enters, so beta may be of any size. Square roots keep a tiny beta from swamping
    its neighbours.
    """

    A: Array
    U: Array
    Z: Array


@jax.custom_jvp
@jax.jit
def least_costs(h: Array, beta: Array, F: Array) -> Array:
    """Riccati's matrices P, (d, k, k), for h and beta of shape (d,) and the steps F, (d, k, k).

    `chain.riccati_solver` defines them. P[i] is Z^T Z for the stretch from point i to the end.
    """
    k = F.shape[1]
    # A beta of zero is raised, but stays within the rounding of h on all the points of its row.
    reach, least = jnp.ones_like(h), jnp.minimum(h, jnp.roll(h, -k))  # w moves x by `reach`
    for a in range(1, k):
        reach = reach * jnp.roll(F[:, a - 1, a], a - k)
        least = jnp.minimum(least, jnp.roll(h, -a))
    beta = jnp.maximum(beta, epsilon(h) * least * reach**2)
    first, last = (np.diag(np.arange(k) == a).astype(h.dtype)[None] for a in (0, k - 1))
    steps = Stretch(F, last * lax.rsqrt(beta)[:, None, None], first * jnp.sqrt(h)[:, None, None])
    Z = _suffixes(_joined, steps).Z
    return times(Z.mT, Z)


@least_costs.defjvp
def _least_costs_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The square roots have no derivative where P is singular. But dP has a linear recurrence: with
    # the gains held, P = h e e^T + beta K^T K + M^T (the next P) M, for w = -K s and M = F - e K.
    (_, beta, F), (dh, dbeta, dF), P = primals, tangents, least_costs(*primals)
    later, units = jnp.pad(P[1:], ((0, 1), (0, 0), (0, 0))), np.eye(F.shape[1], dtype=F.dtype)
    K = times(later[:, -1:], F) / (beta + later[:, -1, -1])[:, None, None]
    M = F - units[None, :, -1:] * K
    moved = times(times(later, M).mT, dF)
    own = dh[:, None, None] * np.diag(units[0])[None] + dbeta[:, None, None] * K.mT * K

    def join(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return times(b[0], a[0]), a[1] + times(a[0].mT, times(b[1], a[0]))

    return P, _suffixes(join, (M, own + moved + moved.mT))[1]


def _suffixes(join: Any, rows: Any) -> Any:
    """`prefixes` from the other end: for each row, all the rows from it on, joined."""

    def backwards(tree: Any) -> Any:
        return jax.tree.map(lambda values: values[::-1], tree)

    return backwards(prefixes(lambda later, earlier: join(earlier, later), backwards(rows)))


def _joined(first: Stretch, second: Stretch) -> Stretch:
    """The stretch that takes the steps of `first` and then those of `second`.

    The first one's w now also pays the second one's cost. Completing that square measures w from
    its best value, and two QR decompositions bring U and Z back to k x k.
    """
    k = first.A.shape[1]
    middle = jnp.concatenate([first.U, first.A], axis=2)  # the state between them, from (w, s)
    own = jnp.broadcast_to(jnp.eye(k, 2 * k, dtype=middle.dtype), middle.shape)
    table = jnp.concatenate([own, times(second.Z, middle), middle], axis=1)
    table = _gram_schmidt(table, 2 * k, k)[0]
    end = times(second.A, table[:, 2 * k :])
    costs = jnp.concatenate([table[:, : 2 * k, k:], first.Z], axis=1)
    moves = jnp.concatenate([end[:, :, :k], second.U], axis=2).mT
    U, Z = _gram_schmidt(moves, 2 * k, k)[1].mT, _gram_schmidt(costs, 3 * k, k)[1]
    return Stretch(end[:, :, k:], U, Z)


def _gram_schmidt(table: Array, rows: int, count: int) -> tuple[Array, Array]:
    """Q and R for the first `count` columns. Only the first `rows` count in the inner product."""
    columns, R = np.arange(table.shape[2])[None, None, :], []
    for a in range(count):
        column = table[:, :, a : a + 1]
        unit = divide(column, jnp.sqrt((column[:, :rows] ** 2).sum(axis=1, keepdims=True)))
        R.append(jnp.where(columns >= a, (unit * table)[:, :rows].sum(axis=1, keepdims=True), 0))
        table = jnp.where(columns == a, unit, table - unit * R[-1])
    return table, jnp.concatenate(R, axis=1)


@jax.jit
def signs_by_splitting(h: Array, v: Array, strengths: Array) -> Array:
    """`chain.total_variation_signs`, by splitting every run of points until none splits.

    A run would be constant at some level. Which of its points lie above that level at the minimum
    is a problem with two labels, and it needs the programme's derivative g only at that level.
    Where the labels change, the sign is known, and the two sides become problems of their own.
    """
    places = jnp.arange(len(h), dtype=np.int32)

    def at_next(marked: Array, values: Array) -> Array:
        return values[lax.cummin(jnp.where(marked, places, places[-1]), reverse=True)]

    def add(a: Any, b: Any) -> Any:  # (whether a run starts, its sum of h, its sum of v)
        return a[0] | b[0], *(jnp.where(b[0], b[j], a[j] + b[j]) for j in (1, 2))

    def clip(a: Any, b: Any) -> Any:  # (shift, low, high) stands for g -> clip(g + shift, ...)
        return a[0] + b[0], *(jnp.clip(a[j] + b[0], b[1], b[2]) for j in (1, 2))

    def split(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        signs = carry[0]
        ends = jnp.append(signs != 0, True)
        pulled = v + jnp.diff(jnp.pad(signs * strengths, 1))
        _, weights, sums = prefixes(add, (jnp.roll(ends, 1), h, pulled))
        slopes = h * at_next(ends, sums / weights) - pulled
        bounds = jnp.where(ends, 0, jnp.pad(strengths, (0, 1)))
        clipped = jnp.clip(*prefixes(clip, (slopes, -bounds, bounds)))
        g = slopes + jnp.pad(clipped[:-1], (1, 0))
        above = at_next(ends | (jnp.abs(g) > bounds), g < 0).astype(h.dtype)
        new = jnp.where(signs == 0, jnp.diff(above), signs)
        return new, (new != signs).any()

    start = jnp.zeros_like(strengths), jnp.asarray(True)
    return control.while_loop(lambda carry: carry[1], split, start)[0]

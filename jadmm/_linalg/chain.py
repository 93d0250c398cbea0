"""Two dynamic programmes for a signal: a linear solve with differences, and total variation.

Both take linear time. Their loops carry scalars, which XLA compiles into one tight kernel on a CPU.
An accelerator gets the same results from `parallel_chain`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve

from .._base import control, device
from .._base.pytree import Pytree
from .parallel_chain import least_costs, signs_by_splitting
from .prefix import affine_scan

UNCHECKED: dict[str, Any] = {"allow_negative_indices": False}


class Riccati(Pytree):
    """The factors that `riccati_solver` makes. Calling it on (v, r) solves, and gives (x, D x)."""

    gains: list[Array]
    inverses: Array
    first: Array  # the Cholesky factor of the first P
    spacings: list[Array] | None

    def __call__(self, v: Array, r: Array) -> tuple[Array, Array]:
        return device.select(lambda: self.solved(control.scan, v, r), lambda: _at_once(self, v, r))

    def solved(self, scan: Callable[..., Any], v: Array, r: Array) -> tuple[Array, Array]:
        """The solve's backward and forward recurrences, each taken by `scan`."""
        k = len(self.gains)

        def backward(q: list[Array], row: Any) -> tuple[list[Array], Array]:
            value, pull, gain, gap = row
            pull = pull + q[-1]
            left = [q[a] - gain[a] * pull for a in range(k)]
            added = [value, *_times(gap, left[:-1])]
            return [own + more for own, more in zip(left, added, strict=True)], pull

        def forward(s: list[Array], row: Any) -> tuple[list[Array], tuple[Array, Array]]:
            w, gain, gap = row
            ahead = [s[a] + step for a, step in enumerate(_times(gap, s[1:]))] + [s[-1]]
            for a in range(k):
                w = w - gain[a] * ahead[a]
            return [*ahead[:-1], ahead[-1] + w], (s[0], w)

        rows = v, jnp.pad(r, (0, k)), self.gains, self.spacings
        q, pulls = scan(backward, [jnp.zeros((), v.dtype)] * k, rows, reverse=True)
        start = list(cho_solve((self.first, False), jnp.stack(q)))
        x, w = scan(forward, start, (pulls * self.inverses, self.gains, self.spacings))[1]
        return x, w[: len(r)]


@jax.jit  # traced once for all the solves of one shape
def _at_once(factors: Riccati, v: Array, r: Array) -> tuple[Array, Array]:
    return factors.solved(affine_scan, v, r)


def riccati_solver(h: Array, beta: Array, gaps: Array | None = None) -> Riccati:
    """(v, r) -> (x, D x) for (diag(h) + D^T diag(beta) D) x = v + D^T r, with k-th differences D.

    The state s[i] is x[i] with its first k - 1 differences, and w[i] = (D x)[i] steers it:
    s[i + 1] = F s[i] + w[i] e, with (F s)[j] = s[j] + s[j + 1] and e the last unit vector. From i
    on, the least cost is s.P s / 2 - q.s. As beta is never added to h, it may be of any size, and
    w has all its digits however small it is beside x.

    With uneven spacing, (F s)[j] = s[j] + gaps[j, i] s[j + 1] for `gaps` of shape (k - 1, d).
    """
    k, zero = len(h) - len(beta), jnp.zeros((), h.dtype)
    last, edge = k - 1, np.arange(k) == k - 1
    spacings = None if gaps is None else list(gaps)

    def eliminate(P: Array, point: Any) -> tuple[Array, Array]:
        curvature, weight, gap = point
        # P stays exactly symmetric, and its last row is found without cancelling.
        row, inverse = P[last], 1 / (weight + P[last, last])
        rest = P - row[:, None] * row[None, :] * inverse
        rest = jnp.where(edge[:, None] | edge[None, :], P * (weight * inverse), rest)
        shifted = jnp.pad(rest, ((1, 0), (1, 0)))
        up, left, both = shifted[:-1, 1:], shifted[1:, :-1], shifted[:-1, :-1]
        if gap is not None:
            c = jnp.stack([zero, *gap])
            up, left, both = c[:, None] * up, c[None, :] * left, c[:, None] * c[None, :] * both
        corner = jnp.where(np.add.outer(range(k), range(k)) == 0, curvature, both)
        return (rest + corner) + (up + left), row

    def in_turn() -> tuple[Array, Array]:
        start = jnp.zeros((k, k), h.dtype)
        return control.scan(eliminate, start, (h, weights, spacings), reverse=True)

    def at_once() -> tuple[Array, Array]:
        steps = (
            jnp.ones((len(h), k), h.dtype) if gaps is None else jnp.pad(gaps.T, ((0, 0), (1, 0)))
        )
        same, above = (np.eye(k, k=a, dtype=h.dtype)[None] for a in (0, 1))
        P = least_costs(h, weights, same + above * steps[:, None, :])
        return P[0], jnp.pad(P[1:, last], ((0, 1), (0, 0)))

    weights = jnp.pad(beta, (0, k), constant_values=1)
    P, rows = device.select(in_turn, at_once)
    inverses = 1 / (weights + rows[:, last])
    return Riccati([rows[:, a] * inverses for a in range(k)], inverses, cho_factor(P)[0], spacings)


def _times(factors: list[Array] | None, values: list[Array]) -> list[Array]:
    return values if factors is None else [c * v for c, v in zip(factors, values, strict=True)]


def total_variation_signs(h: Array, v: Array, strengths: Array) -> Array:
    """The signs of diff(x) at the minimum of sum(h x^2 / 2 - v x) + strengths @ |diff(x)|."""
    return device.select(
        lambda: _signs_by_knots(h, v, strengths), lambda: signs_by_splitting(h, v, strengths)
    )


def _signs_by_knots(h: Array, v: Array, strengths: Array) -> Array:
    """`total_variation_signs`, one point after the other.

    The least cost of x[:i + 1] has, in x[i], the rising piecewise linear derivative
    g[i](x) = h[i] x - v[i] + clip(g[i - 1](x), -strength, strength). Its knots are kept in a
    queue, each with the change (a, b) that it makes to the line a x + b. A clip drops knots from
    both ends, and adds one at each: `lower[i]` and `upper[i]`. Then x[i] is x[i + 1] clipped to
    those. Every knot is dropped once at most. (N. Johnson, 2013.)
    """
    n, padded = len(h), jnp.pad(strengths, 1)
    # Two clips for each point, the lower and then the upper: g's line at that end, and the level.
    lines = jnp.stack([h, padded[:-1] + v, padded[1:], h, padded[:-1] - v, padded[1:]], axis=1)
    lines = lines.reshape(2 * n, 3)

    def read(table: Array, index: Array) -> Array:
        return lax.dynamic_index_in_dim(table, index, keepdims=False, **UNCHECKED)

    def write(table: Array, index: Array, values: Array) -> Array:
        return lax.dynamic_update_index_in_dim(table, values, index, 0, **UNCHECKED)

    # One flat loop either drops a knot or ends a clip. At the lower end x is mirrored, so that both
    # ends look alike. `near` is the slot of the knot at this end, and `far` that at the other.
    def step(carry: Any) -> Any:
        knots, limits, (clip, near, far), (a, b, level), (place, da, db) = carry
        out = 2 * (clip & 1) - 1
        drop = (out * (near - far) >= clip & 1) & (a * place + b > level)
        sign = out.astype(a.dtype)
        limit = sign * (level - b) / a
        knots = write(knots, near + out, jnp.stack([limit, -sign * a, level - b]))
        limits = write(limits, clip, limit)
        at = jnp.where(
            drop, jnp.stack([clip, near - out, far]), jnp.stack([clip + 1, far, near + out])
        )
        line = jnp.where(drop, jnp.stack([a - da, b - db, level]), read(lines, clip + 1))
        side = (2 * (at[0] & 1) - 1).astype(a.dtype)
        return knots, limits, at, line, read(knots, at[1]) * jnp.stack([side, side, side * side])

    knots, at = jnp.zeros((2 * n + 4, 3), h.dtype), np.array([0, n + 2, n + 1], np.int32)
    start = knots, jnp.zeros(2 * n, h.dtype), at, lines[0], knots[0]
    lower, upper = (
        control.while_loop(lambda carry: carry[2][0] < 2 * n, step, start)[1].reshape(n, 2).T
    )

    def follow(later: Array, limits: Any) -> tuple[Array, Array]:
        x = jnp.clip(later, *limits)
        return x, jnp.sign(later - x)

    return control.scan(follow, lower[-1], (lower, upper), reverse=True)[1][:-1]

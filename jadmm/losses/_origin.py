"""The origin from which a loss with an intercept is solved.

With column means m and a level c, the predictions X w + b are (X - m) w + b' + c for the intercept
b' = b + m.w - c. In b', no sum cancels a large mean, and a constant added to a column or to the
targets changes nothing. Any m and c give the same problem, so they need not be exact.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._linalg import epsilon, rounded


def two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """The rounded sum a + b, and the exact error of that rounding (Knuth's TwoSum)."""
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


class Origin(NamedTuple):
    """The column means and the level that are taken out of a problem with an intercept."""

    means: Array  # m, of shape (d,)
    level: Array  # c, a scalar or one for each output

    def moved(self, x: Array, sign: int) -> Array:
        """Converts x's intercept from the user's b to b' if `sign` is 1, and back if it is -1."""
        matrix = x.reshape(len(self.means) + 1, -1)
        w, b = matrix[:-1], matrix[-1]
        exact, rest = self._shift(w)
        # Of b and b', the larger is close to the exact part, and the smaller to the rest.
        return jnp.append(w, (b + exact) + rest if sign > 0 else (b - rest) - exact)

    def _shift(self, w: Array) -> tuple[Array, Array]:
        """Splits m.w - c into an exact sum, and a rest of about sqrt(eps) of its terms."""
        m, c = self.means[:, None], jnp.broadcast_to(jnp.ravel(self.level), w.shape[1:])[None]
        bits = jnp.finfo(w.dtype).nmant // 2 - 1
        m_head, w_head = rounded(m, bits), rounded(w, bits)  # so that their product is exact
        terms = jnp.concatenate([m_head * w_head, -c])
        tails = jnp.concatenate([m * (w - w_head) + (m - m_head) * w_head, 0 * c])
        # Multiples of this power of two add up exactly.
        unit = 2 * epsilon(w) * rounded(jnp.abs(terms).sum(axis=0, keepdims=True))
        unit = jnp.where(unit > 0, unit, 1)
        heads = lax.stop_gradient(unit * jnp.round(terms / unit))
        return heads.sum(axis=0), (terms - heads + tails).sum(axis=0)

    def rounding(self, x: Array) -> Array:
        """Bounds the rounding error of the user's intercept b, as computed from the b' in x."""
        matrix, eps, c = x.reshape(len(self.means) + 1, -1), epsilon(x), jnp.ravel(self.level)
        w, b = matrix[:-1], matrix[-1]
        exact, rest = self._shift(w)
        terms = jnp.abs(self.means) @ jnp.abs(w) + jnp.abs(c)
        # The last sum's error is known. The others are of the size of b' and of the rest.
        return jnp.abs(two_sum(b - rest, -exact)[1]) + eps * (jnp.abs(b) + 8 * eps**0.5 * terms)

"""The origin from which a loss with an intercept is solved.

With column means m and a level c, the predictions X w + b are (X - m) w + b' + c for the intercept
b' = b + m.w - c. In b', no sum cancels a large mean, and a constant added to a column or to the
targets changes nothing. Any m and c give the same problem, so they need not be exact.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Origin(NamedTuple):
    means: Array  # m, of shape (d,)
    level: Array  # c, a scalar or one for each output

    def moved(self, x: Array, sign: int) -> Array:
        """x with b' in place of b for the sign 1, and back for -1."""
        matrix = x.reshape(len(self.means) + 1, -1)
        w, b = matrix[:-1], matrix[-1]
        return jnp.append(w, b + sign * (self.means @ w - jnp.ravel(self.level)))

"""Smoothness constants and operator norms, differentiable in the problem's numbers.

Both are maxima, over rows or over eigenvalues, and ties are the usual case: rows of equal length
under equal weights, or a graph with a symmetry. A maximum has no derivative at a tie, so the
constants from which step sizes follow use `soft_max`.
"""

import jax.numpy as jnp
from jax import Array, lax

from .._base.settings import CHEAP_COLUMNS, EIGENVALUE_MARGIN
from .._linalg import divide, peak, root, top_eigenvalue
from ..losses import Loss
from ..losses._base import Curvature
from ..operators import Operator

# Powers for `soft_max`. BROAD blends values within about 1% of the largest, and is at most 8% below
# it, which the margins of the default steps cover. SHARP blends those within about 0.02%, and is at
# most 0.2% below.
BROAD, SHARP = 2**8, 2**14


def soft_max(values: Array, sharpness: int) -> Array:
    """The mean of non-negative values, weighted by their `sharpness`-th powers. It is smooth.

    It equals the largest value when each of the others is either tied with it or well below it.
    Otherwise it is smaller, by a factor of at most len(values)^(1 / sharpness). No smooth upper
    bound could be exact at a tie.
    """
    top = lax.stop_gradient(values).max(initial=0)  # the result does not depend on this scale
    weights = divide(values, top, 1) ** sharpness
    return top + divide((weights * (values - top)).sum(), weights.sum())


def soft_min(first: Array, second: Array, sharpness: int) -> Array:
    """The smaller of two non-negative scalars, blended like `soft_max` where they are close."""
    return first * divide(second, soft_max(jnp.stack([first, second]), sharpness))


def greatest_curvature(loss: Loss) -> Curvature:
    """The loss's curvature at its bound; where it has none, a generous guess at x = 0."""
    snapshot = loss.snapshot(lax.optimization_barrier(jnp.zeros(loss.size, loss.dtype)))
    return loss.curvature(snapshot, 1.0)


def row_bounds(curvature: Curvature) -> Array:
    """The smoothness constant of each term of the loss, with its weight: shape (n,)."""
    loss = curvature.loss
    return loss.n * curvature.row_traces(jnp.ones(loss.size, loss.dtype)) + loss.l2


def row_smoothness(curvature: Curvature) -> Array:
    """L: the largest smoothness of one term."""
    return peak(row_bounds(curvature))


def scaled_smoothness(curvature: Curvature, steps: Array) -> Array:
    """What takes the place of L times the step when each entry of x has a step of its own."""
    loss = curvature.loss
    rows = loss.n * curvature.row_traces(divide(1, steps, jnp.inf))
    return soft_max(rows, SHARP) + loss.l2 * soft_max(steps[: loss.dim], SHARP)


def mean_smoothness(curvature: Curvature) -> Array:
    """L_f: the smoothness of the mean, or slightly more."""
    loss = curvature.loss
    return EIGENVALUE_MARGIN * top_eigenvalue(curvature.matvec, loss.size, loss.dtype)


def squared_norm(
    A: Operator,
    like: Array,
    sharpness: int = SHARP,
    *,
    rows: Array | float = 1.0,
    columns: Array | float = 1.0,
    dense_columns: int = CHEAP_COLUMNS,
) -> Array:
    """|A^T A| in the dtype of `like`, or slightly more if A has over `dense_columns` columns.

    With weights for the `rows` and `columns`, it is the squared norm of rows^1/2 A columns^1/2.
    """
    entries, (p, d) = A.entries(like.dtype), A.shape
    weights, units = jnp.full(p, rows, like.dtype), root(jnp.full(d, columns, like.dtype))
    if d <= dense_columns:
        gram = units[:, None] * entries.gram(weights) * units[None, :]
        # An eigenvalue's derivative needs none of its vector, which repeated ones would not have.
        vectors = jnp.linalg.eigh(lax.stop_gradient(gram))[1]
        return soft_max((vectors * (gram @ vectors)).sum(axis=0), sharpness)
    magnitudes = entries.map(jnp.abs)
    bound = soft_max(units * magnitudes.rmatvec(weights * magnitudes.matvec(units)), sharpness)
    top = top_eigenvalue(lambda x: units * A.rmatvec(weights * A.matvec(units * x)), d, like.dtype)
    return soft_min(bound, EIGENVALUE_MARGIN * top, sharpness)

"""Smoothness constants and operator norms, differentiable in the problem's numbers."""

import jax.numpy as jnp
from jax import Array, lax

from .._base.settings import CHEAP_COLUMNS, EIGENVALUE_MARGIN
from .._linalg import peak, top_eigenvalue
from ..losses import Loss
from ..losses._base import Curvature
from ..operators import Operator


def greatest_curvature(loss: Loss) -> Curvature:
    """The loss's curvature at its bound; where it has none, a generous guess at x = 0."""
    snapshot = loss.snapshot(lax.optimization_barrier(jnp.zeros(loss.size, loss.dtype)))
    return loss.curvature(snapshot, 1.0)


def row_bounds(curvature: Curvature) -> Array:
    """Each term's smoothness, with its weight."""
    loss = curvature.loss
    return loss.n * curvature.row_traces(jnp.ones(loss.size, loss.dtype)) + loss.l2


def row_smoothness(curvature: Curvature) -> Array:
    """L: the largest smoothness of one term."""
    return peak(row_bounds(curvature))


def mean_smoothness(curvature: Curvature) -> Array:
    """L_f: the smoothness of the mean, or slightly more."""
    loss = curvature.loss
    return EIGENVALUE_MARGIN * top_eigenvalue(curvature.matvec, loss.size, loss.dtype)


def squared_norm(A: Operator, like: Array) -> Array:
    """|A^T A|, or slightly more if A has many columns."""
    entries, (p, d) = A.entries(like.dtype), A.shape
    if d <= CHEAP_COLUMNS:
        gram = entries.gram(jnp.ones(p, like.dtype))
        # An eigenvalue's derivative needs none of its vector, which repeated ones would not have.
        top = jnp.linalg.eigh(lax.stop_gradient(gram))[1][:, -1]
        return top @ gram @ top
    magnitudes = entries.map(jnp.abs)
    bound = peak(magnitudes.rmatvec(magnitudes.matvec(jnp.ones(d, like.dtype))))
    top = top_eigenvalue(lambda x: A.rmatvec(A.matvec(x)), d, like.dtype)
    return jnp.minimum(bound, EIGENVALUE_MARGIN * top)

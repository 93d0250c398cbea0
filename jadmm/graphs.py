"""Feature graphs by sparse inverse covariance selection."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._data import DenseRows, Rows, as_rows, inputs
from ._linalg import divide, epsilon
from ._pytree import choose, full_precision, is_traced
from ._smoothness import DENSE_LIMIT
from ._solution import ConvergenceWarning

__all__ = ["graphical_lasso", "learn"]

# rho doubles or halves when one residual exceeds the other by this factor, and then freezes.
IMBALANCE = 3.0
ADAPTIVE_ITERATIONS = 200
# Over-relaxation: nearer to 2 takes fewer iterations, until they oscillate.
RELAXATION = 1.7
# `learn` needs only the pattern of zeros, which settles long before the values do.
PATTERN_TOL = 1e-5
# A precision entry is an edge above this size, on the scale of the correlations.
EDGE_THRESHOLD = 1e-6


class _Iterate(NamedTuple):
    sparse: Array
    dual: Array
    rho: Array
    error: Array
    steps: Array


def graphical_lasso(
    covariance: Any, alpha: Any, *, tol: Any = None, max_iterations: int = 5000
) -> Array:
    """The precision P that minimises tr(S P) - log det P + alpha * sum of |P[i, j]|, i != j.

    It is solved by ADMM, has exact zeros, and can be jitted. S may be singular. A variable with
    no variance gets a row and a column of zeros.

    Args:
        covariance: S, symmetric and positive semi-definite, of shape (d, d).
        alpha: A scalar.
        tol: On the relative residuals. By default 1e-8 in float64 and 1e-5 in float32.
        max_iterations: Stopping here gives a `ConvergenceWarning`, or NaN under a transformation.

    >>> precision = graphical_lasso([[1.0, 0.05], [0.05, 1.0]], alpha=0.1)
    >>> np.round(precision, 3).tolist()
    [[1.0, 0.0], [0.0, 1.0]]
    """
    S = inputs.numbers(covariance, "covariance")
    if S.ndim != 2 or S.shape[0] != S.shape[1] or not S.size:
        raise ValueError(f"covariance must have shape (d, d); found {S.shape}")
    inputs.check_finite(S, "covariance")
    if not is_traced(S):
        S = np.asarray(S)
        inputs.require(np.diagonal(S), lambda v: v >= 0, "covariance's diagonal", "at least 0")
        if not np.allclose(S, S.T, rtol=0, atol=1e-5 * np.abs(S).max()):
            raise ValueError("covariance must be symmetric; it differs from its transpose")
    dtype = inputs.float_dtype(S)
    tol = (1e-8 if dtype == np.float64 else 1e-5) if tol is None else tol
    alpha, tol = (
        inputs.non_negative(v, name, dtype=dtype) for v, name in ((alpha, "alpha"), (tol, "tol"))
    )
    limit = inputs.count(max_iterations, "max_iterations")
    precision, error = _select(inputs.to_device(S, dtype), alpha, tol, limit)
    if is_traced(error):
        return jnp.where(error <= tol, precision, jnp.nan)
    if not error <= tol:
        message = (
            f"graphical_lasso stopped at a residual of {error:.1e}; raise alpha or max_iterations"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return precision


@jax.jit
@full_precision
def _select(covariance: Array, alpha: Array, tol: Array, limit: Array) -> tuple[Array, Array]:
    # In the correlations' units one rho suits every entry.
    unit = divide(1, jnp.sqrt(jnp.diagonal(covariance)))
    units, diagonal = jnp.outer(unit, unit), jnp.eye(len(unit), dtype=bool)
    S = jnp.where(diagonal, 1, covariance * units)
    strengths, norm = jnp.where(diagonal, 0, alpha * units), jnp.linalg.norm

    def iterate(old: _Iterate) -> _Iterate:
        rho = old.rho
        values, vectors = jnp.linalg.eigh(rho * (old.sparse - old.dual) - S)
        # The positive root of rho p^2 - value p = 1, in the form that does not cancel.
        total = jnp.abs(values) + jnp.sqrt(values**2 + 4 * rho)
        values = jnp.where(values > 0, total / (2 * rho), 2 / total)
        definite = (vectors * values[None, :]) @ vectors.T
        v = old.sparse + RELAXATION * ((definite + definite.T) / 2 - old.sparse) + old.dual
        dual = jnp.clip(v, -strengths / rho, strengths / rho)
        sparse = v - dual
        primal_error = norm(definite - sparse) / norm(definite)
        dual_error = rho * norm(sparse - old.sparse) / norm(S)
        factor = jnp.where(primal_error > IMBALANCE * dual_error, 2, 1)
        factor = jnp.where(dual_error > IMBALANCE * primal_error, 0.5, factor)
        factor = jnp.where(old.steps < ADAPTIVE_ITERATIONS, factor, 1).astype(rho.dtype)
        error = jnp.maximum(primal_error, dual_error)
        new = _Iterate(sparse, dual / factor, rho * factor, error, old.steps + 1)
        # LAPACK can fail on the eigenvalues that repeated columns cluster; another rho moves them.
        retry = old._replace(dual=old.dual / 1.1, rho=1.1 * rho, steps=new.steps)
        return choose(jnp.isfinite(error) | ~jnp.isfinite(S + strengths).all(), new, retry)

    one = jnp.ones_like(alpha)
    start = _Iterate(diagonal * one, 0 * S, one, jnp.inf * one, jnp.zeros((), np.int32))
    last = lax.while_loop(lambda s: (s.error > tol) & (s.steps < limit), iterate, start)
    return last.sparse * units, last.error


def learn(
    X: Any, alpha: Any = 0.1, *, weights: Any = None, max_dense_columns: int = DENSE_LIMIT
) -> np.ndarray:
    """The edges (i, j), i < j, of `graphical_lasso` on the correlations of X's columns: (E, 2).

    Constant columns get no edges. E depends on the data, so this cannot be jitted.

    Args:
        X: (n, d), dense or sparse.
        alpha: Larger gives fewer edges.
        weights: (n,) sample weights.
        max_dense_columns: The limit on the d x d correlation matrix.

    >>> a, b, c = np.random.default_rng(0).normal(size=(3, 500))
    >>> learn(np.column_stack([a, b, a + c]), alpha=0.3).tolist()
    [[0, 2]]
    """
    if is_traced((X, alpha, weights)):
        raise TypeError("the number of edges depends on the data, so call learn outside jit")
    rows = as_rows(X, "X")
    n, d = inputs.count(rows.shape[0], "the number of rows of X"), rows.shape[1]
    inputs.check_square_fits(d, max_dense_columns, "graphs.learn", "pass a graph of your own")
    shares = inputs.shares(np.ones(n) if weights is None else weights, n, rows.dtype)
    precision = graphical_lasso(_correlation(rows, shares), alpha, tol=PATTERN_TOL)
    return np.argwhere(np.triu(np.abs(np.asarray(precision)) > EDGE_THRESHOLD, k=1))


@jax.jit
@full_precision
def _correlation(rows: Rows, shares: Array) -> Array:
    if isinstance(rows, DenseRows):
        # A constant column becomes exactly zero, and a large mean no longer cancels.
        rows = DenseRows(rows.values - rows.values[jnp.argmax(shares)][None, :])
    mean, second = rows.rmatvec(shares), rows.gram(shares)
    covariance = second - jnp.outer(mean, mean)
    variance = jnp.diagonal(covariance)
    varies = variance > epsilon(mean) ** 0.75 * jnp.diagonal(second)
    unit = jnp.where(varies, lax.rsqrt(variance), 0)
    return (covariance + covariance.T) / 2 * jnp.outer(unit, unit)

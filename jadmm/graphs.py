"""Feature graphs by sparse inverse covariance selection."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._base.pytree import Pytree, choose, full_precision, is_traced
from ._base.settings import DENSE_LIMIT, GRAM_ROWS
from ._data import DenseRows, Rows, as_rows, convert, inputs
from ._linalg import divide
from ._solution import ConvergenceWarning

__all__ = ["graphical_lasso", "learn"]

# The default of `max_iterations`, and the limit in `learn`.
MAX_ITERATIONS = 5000


class _Iterate(NamedTuple):
    """The state of ADMM: the sparse copy of the precision, the scaled dual, and the step's rho."""

    sparse: Any
    dual: Any
    rho: Any
    error: Any
    steps: Any


def graphical_lasso(
    covariance: Any, alpha: Any, *, tol: Any = None, max_iterations: int = MAX_ITERATIONS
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
        return precision * inputs.nan_unless(error <= tol, dtype)
    _warn_unless_converged(error, tol, "raise alpha or max_iterations")
    return precision


def _warn_unless_converged(error: Any, tol: Any, advice: str) -> None:
    if not error <= tol:
        message = f"graphical_lasso stopped at a residual of {error:.1e}; {advice}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


def _iterate(old: _Iterate, S: Any, strengths: Any, xp: Any) -> _Iterate:
    """One step of ADMM on a correlation matrix S, in NumPy or `jax.numpy`."""
    rho, norm = old.rho, xp.linalg.norm
    values, vectors = xp.linalg.eigh(rho * (old.sparse - old.dual) - S)
    # The positive root of rho p^2 - value p = 1, in the form that does not cancel.
    total = xp.abs(values) + xp.sqrt(values**2 + 4 * rho)
    values = xp.where(values > 0, total / (2 * rho), 2 / total)
    definite = (vectors * values[None, :]) @ vectors.T
    # Over-relaxation: nearer to 2 takes fewer iterations, until they oscillate.
    v = old.sparse + 1.7 * ((definite + definite.T) / 2 - old.sparse) + old.dual
    dual = xp.clip(v, -strengths / rho, strengths / rho)
    sparse = v - dual
    primal_error = norm(definite - sparse) / norm(definite)
    dual_error = rho * norm(sparse - old.sparse) / norm(S)
    # rho balances the two residuals, and then freezes so that ADMM's proof applies.
    factor = xp.where(primal_error > 3 * dual_error, 2.0, 1.0)
    factor = xp.where(dual_error > 3 * primal_error, 0.5, factor)
    factor = xp.where(old.steps < 200, factor, 1.0).astype(S.dtype)
    error = xp.maximum(primal_error, dual_error)
    return _Iterate(sparse, dual / factor, rho * factor, error, old.steps + 1)


def _retry(old: _Iterate) -> _Iterate:
    """Changes rho a little after a failed step, which moves the eigenvalues that LAPACK failed on.

    Repeated columns make such clusters of eigenvalues.
    """
    return old._replace(dual=old.dual / 1.1, rho=1.1 * old.rho, steps=old.steps + 1)


@jax.jit
@full_precision
def _select(covariance: Array, alpha: Array, tol: Array, limit: Array) -> tuple[Array, Array]:
    """Solves the graphical lasso in JAX. Returns the precision and its final residual."""
    # In the correlations' units one rho suits every entry.
    unit = divide(1, jnp.sqrt(jnp.diagonal(covariance)))
    units, diagonal = jnp.outer(unit, unit), jnp.eye(len(unit), dtype=bool)
    S, strengths = jnp.where(diagonal, 1, covariance * units), jnp.where(diagonal, 0, alpha * units)

    def step(old: _Iterate) -> _Iterate:
        new = _iterate(old, S, strengths, jnp)
        sound = jnp.isfinite(new.error) | ~jnp.isfinite(S + strengths).all()
        return choose(sound, new, _retry(old))

    one = jnp.ones_like(alpha)
    start = _Iterate(diagonal.astype(S.dtype), 0 * S, one, jnp.inf * one, jnp.zeros((), np.int32))
    last = lax.while_loop(lambda s: (s.error > tol) & (s.steps < limit), step, start)
    return last.sparse * units, last.error


def _select_on_host(S: np.ndarray, alpha: float, tol: float) -> _Iterate:
    """Solves the graphical lasso for a correlation matrix in NumPy, so that nothing compiles."""
    identity = np.eye(len(S))
    state, strengths = _Iterate(identity, 0 * S, 1.0, np.inf, 0), alpha * (1 - identity)
    while state.error > tol and state.steps < MAX_ITERATIONS:
        try:
            state = _iterate(state, S, strengths, np)
        except np.linalg.LinAlgError:
            state = _retry(state)
    return state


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
    if len(shape := getattr(X, "shape", None) or inputs.numbers(X, "X").shape) == 2:
        advice = "pass a graph of your own"
        inputs.check_square_fits(shape[1], max_dense_columns, "graphs.learn", advice)
    alpha = inputs.non_negative(alpha, "alpha")
    tol = 1e-5  # the pattern of zeros settles long before the values do
    state = _select_on_host(_correlation(*_moments(X, weights)), float(alpha), tol)
    _warn_unless_converged(state.error, tol, "raise alpha")
    return np.argwhere(np.triu(np.abs(state.sparse) > tol / 10, k=1))


def _moments(X: Any, weights: Any) -> tuple[Any, Any]:
    """The weighted means of the columns and of their products, about any origin.

    For dense rows the origin is one of them. A constant column is then exactly zero, and a large
    mean does not cancel.
    """
    if isinstance(X, Array | Pytree) or hasattr(X, "sparse") or hasattr(X, "nse"):  # pandas, BCOO
        X = as_rows(X, "X")
    elif convert.is_scipy_sparse(X):
        X = convert.checked_csr(X, "X")
    else:
        X = inputs.numbers(X, "X")
        convert.check_shape(X.shape, "X")
        inputs.check_finite(X, "X")
    n, d = inputs.count(X.shape[0], "the number of rows of X"), X.shape[1]
    dtype = X.dtype if isinstance(X, Rows) else inputs.float_dtype()
    shares, _ = inputs.shares(np.ones(n) if weights is None else weights, n, dtype)
    if isinstance(X, Rows):
        return _moments_on_device(X, shares)
    w = np.asarray(shares, float)
    w, heaviest, mean, second = w / w.sum(), w.argmax(), np.zeros(d), np.zeros((d, d))
    for first in range(0, n, GRAM_ROWS):
        block, own = X[first : first + GRAM_ROWS].astype(float), w[first : first + GRAM_ROWS]
        if isinstance(X, np.ndarray):
            block -= X[heaviest]
        product = (block * own[:, None]).T @ block
        mean += own @ block
        second += product if isinstance(X, np.ndarray) else product.toarray()
    return mean, second


@jax.jit
@full_precision
def _moments_on_device(rows: Rows, shares: Array) -> tuple[Array, Array]:
    if isinstance(rows, DenseRows):
        rows = rows.centred(rows.take(jnp.argmax(shares)[None], distinct=True).values[0])
    return rows.rmatvec(shares), rows.gram(shares)


def _correlation(mean: Any, second: Any) -> np.ndarray:
    """The correlation matrix, from the moments.

    A column that is constant but for rounding is correlated with no other.
    """
    rounding = float(np.finfo(mean.dtype).eps) ** 0.75
    mean, second = np.asarray(mean, float), np.asarray(second, float)
    covariance = (second + second.T) / 2 - np.outer(mean, mean)
    variance = np.diagonal(covariance)
    unit = np.where(variance > rounding * np.diagonal(second), variance, np.inf) ** -0.5
    correlation = covariance * np.outer(unit, unit)
    np.fill_diagonal(correlation, 1)
    return correlation

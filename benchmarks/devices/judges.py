"""Finds in NumPy, in float64, how far an answer's objective lies above the optimum."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.optimize import lsq_linear
from scipy.special import expit


class Smooth(NamedTuple):
    """A loss at one point. `hessian` takes the columns for which it is wanted."""

    value: float
    gradient: np.ndarray
    hessian: Callable[[np.ndarray], np.ndarray]


def logistic(X: Any, labels: np.ndarray, x: np.ndarray) -> Smooth:
    """The mean logistic loss for labels of 0 and 1. X may be sparse."""
    t = X @ x
    chances = expit(t)

    def hessian(columns: np.ndarray) -> np.ndarray:
        part = X if columns.all() else X[:, columns]
        product = part.T @ (sp.diags_array(chances * (1 - chances) / len(t)) @ part)
        return product.toarray() if sp.issparse(product) else product

    value = np.mean(np.logaddexp(0, t) - labels * t)
    return Smooth(value, X.T @ (chances - labels) / len(t), hessian)


def cox(X: np.ndarray, events: np.ndarray, x: np.ndarray) -> Smooth:
    """The mean negative log partial likelihood, for rows ordered by falling, distinct times."""
    t, n = X @ x, len(X)
    risks = np.exp(t)
    sums = np.cumsum(risks)
    expected = risks * np.cumsum((events / sums)[::-1])[::-1]

    def hessian(columns: np.ndarray) -> np.ndarray:
        part = X[:, columns]
        means = (np.cumsum(risks[:, None] * part, axis=0) / sums[:, None])[events]
        return ((part.T * expected) @ part - means.T @ means) / n

    return Smooth((np.log(sums) - t)[events].sum() / n, X.T @ (expected - events) / n, hessian)


def excess_by_newton(
    loss: Callable[[np.ndarray], Smooth], strength: float, A: np.ndarray | None, x: np.ndarray
) -> float:
    """The relative fall of loss + strength |A x|_1 in two proximal Newton steps from x.

    Each step solves its dual, a bounded least-squares problem, exactly. For the lasso, where A is
    None, it leaves out the zeros that meet their optimality condition.
    """

    def objective(at: Smooth, x: np.ndarray) -> float:
        return at.value + strength * np.abs(x if A is None else A @ x).sum()

    at = loss(x)
    values = [objective(at, x)]
    for _ in range(2):
        moving = (x != 0) | (np.abs(at.gradient) > strength) | (A is not None)
        if not moving.any():
            break
        L = np.linalg.cholesky(at.hessian(moving))
        rows = np.linalg.solve(L, np.eye(moving.sum()) if A is None else A.T)
        target = L.T @ x[moving] - np.linalg.solve(L, at.gradient[moving])
        dual = lsq_linear(rows, target, (-strength, strength), method="bvls", tol=1e-14).x
        x = np.zeros_like(x)
        x[moving] = scipy.linalg.solve_triangular(L.T, target - rows @ dual)
        values.append(objective(at := loss(x), x))
    return values[0] / min(values) - 1


def variation(x: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """The total variation along these axes, for each entry of the others."""
    return sum(np.abs(np.diff(x, axis=axis)).sum(axis=axes) for axis in axes)


def planted(rng: Any, optimum: np.ndarray, strength: float, axes: tuple[int, ...]) -> np.ndarray:
    """A noisy b for which this optimum minimises |x - b|^2 / 2 + strength variation(x)."""
    b = optimum.copy()
    for axis in axes:
        signs = np.sign(np.diff(optimum, axis=axis))
        dual = np.where(signs == 0, rng.uniform(-0.95, 0.95, signs.shape), signs)
        b -= strength * np.diff(dual, axis=axis, prepend=0, append=0)
    return b

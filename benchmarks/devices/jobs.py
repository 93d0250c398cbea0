"""The problems. Each takes a factor on its size, and generates data that float32 holds exactly."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp

import jadmm
from jadmm import losses, methods, operators, penalties

from . import judges

COLUMNS = 28
EDGES = [(j, j + 1) for j in range(COLUMNS - 1)]
GRAPH = np.vstack([np.diff(np.eye(COLUMNS), axis=0), np.eye(COLUMNS)])


class Job(NamedTuple):
    """A call on data that are already on the device, and NumPy's view of its result."""

    call: Callable[[], tuple[jadmm.Solution, Any]]  # the solution, and a derivative or None
    excess: Callable[[np.ndarray], Any]  # for each lane of x, (objective - optimum) / optimum
    derivative: float | None = None
    tol: float | None = None  # if it is not the dtype's default


def _rounded(values: Any) -> np.ndarray:
    return np.float64(np.float32(values))


def _classes(rng: Any, X: Any, count: int) -> np.ndarray:
    """(count, n) labels. Each set depends on runs of four equal coefficients, among the first."""
    truth = np.repeat(rng.choice([-0.5, 0, 0.5], (COLUMNS // 4, count)), 4, axis=0)
    return (X[:, :COLUMNS] @ truth).T + rng.logistic(size=(count, X.shape[0])) > 0


def _graph_guided(rows: float, dtype: Any, count: int = 1) -> tuple[jadmm.Problem, Any, Any]:
    rng = np.random.default_rng(0)
    X = _rounded(rng.standard_normal((max(int(rows), 500), COLUMNS), np.float32))
    labels, A = _classes(rng, X, count), operators.graph_guided(EDGES, COLUMNS)

    def excess(x: np.ndarray, strength: float = 2**-10, which: int = 0) -> float:
        loss = functools.partial(judges.logistic, X, labels[which])
        return judges.excess_by_newton(loss, strength, GRAPH, x)

    loss = losses.logistic(X.astype(dtype), labels[0])
    return jadmm.Problem(loss, penalties.l1(2**-10), A), labels, excess


def tall(scale: float, dtype: Any) -> Job:
    """Logistic regression with a graph, on 1,000,000 x 28."""
    problem, _, excess = _graph_guided(scale * 10**6, dtype)
    return Job(lambda: (jadmm.solve(problem), None), excess)


def sweep(scale: float, dtype: Any) -> Job:
    """The same for 64 strengths and 4 classes, on 50,000 x 28."""
    problem, labels, excess = _graph_guided(scale * 50_000, dtype, 4)
    strengths = _rounded(np.geomspace(0.02, 1e-4, 64))

    def every_excess(x: np.ndarray) -> list[list[float]]:
        return [[excess(x[k, j], s, j) for j in range(4)] for k, s in enumerate(strengths)]

    return Job(lambda: (jadmm.sweep(problem, strengths, targets=labels), None), every_excess)


def asvrg(scale: float, dtype: Any) -> Job:
    """The paper's method on 100,000 x 28, with batches of a hundredth of the rows."""
    problem, _, excess = _graph_guided(scale * 10**5, dtype)
    method, tol = methods.asvrg(batch_size=max(problem.loss.n // 100, 20)), 1e-4
    return Job(lambda: (jadmm.solve(problem, method, tol=tol), None), excess, tol=tol)


def sparse(scale: float, dtype: Any) -> Job:
    """A logistic lasso on 100,000 x 2,000, with 30 entries in a row."""
    rng, n = np.random.default_rng(0), max(int(scale * 10**5), 2000)
    X = sp.random_array((n, 2000), density=0.015, format="csr", rng=rng)
    X.data = _rounded(3 * rng.normal(size=X.nnz))
    labels, strength = _classes(rng, X, 1)[0], float(_rounded(0.5 / n**0.5))
    problem = jadmm.Problem(losses.logistic(X.astype(dtype), labels), penalties.l1(strength))
    loss = functools.partial(judges.logistic, X, labels)
    excess = functools.partial(judges.excess_by_newton, loss, strength, None)
    return Job(lambda: (jadmm.solve(problem), None), excess)


def cox(scale: float, dtype: Any) -> Job:
    """A Cox lasso on 20,000 x 100."""
    rng, n = np.random.default_rng(0), max(int(scale * 20_000), 500)
    X, events = _rounded(rng.normal(size=(n, 100))), rng.random(n) < 0.7
    X = X[np.argsort(-rng.exponential(np.exp(X[:, :10].sum(axis=1) / 4)))]
    loss = losses.cox(X.astype(dtype), np.arange(n, 0, -1), events)
    problem, judged = (
        jadmm.Problem(loss, penalties.l1(2**-7)),
        functools.partial(judges.cox, X, events),
    )
    excess = functools.partial(judges.excess_by_newton, judged, 2**-7, None)
    return Job(lambda: (jadmm.solve(problem), None), excess)


def _pieces(shape: tuple[int, ...], axes: tuple[int, ...], length: int) -> tuple[Any, Any, Any]:
    """A piecewise constant optimum, the data that give it at a strength of 1, and the excess."""
    rng = np.random.default_rng(0)
    optimum = 2 * rng.normal(size=shape)
    for axis in axes:
        optimum = optimum.take(np.arange(shape[axis]) // length, axis)
    b = _rounded(judges.planted(rng, optimum, 1.0, axes))

    def objective(x: np.ndarray) -> np.ndarray:
        return ((x - b) ** 2).sum(axis=axes) / 2 + judges.variation(x, axes)

    return optimum, b, lambda x: objective(x.reshape(shape)) / objective(optimum) - 1


def _denoising(b: Any, strength: Any, A: operators.Operator) -> jadmm.Problem:
    loss = losses.squared(operators.identity(b.size), b.ravel())
    return jadmm.Problem(loss, penalties.l1(strength / b.size), A)


def chain(scale: float, dtype: Any) -> Job:
    """Total variation on 100,000 points."""
    _, b, excess = _pieces((max(int(scale * 10**5), 200),), (0,), 50)
    problem = _denoising(b.astype(dtype), 1.0, operators.differences(b.size))
    return Job(lambda: (jadmm.solve(problem), None), excess)


def image(scale: float, dtype: Any) -> Job:
    """Total variation on 256 x 256 pixels."""
    _, b, excess = _pieces((max(int(scale**0.5 * 256), 24),) * 2, (0, 1), 16)
    problem = _denoising(b.astype(dtype), 1.0, operators.grid(b.shape))
    return Job(lambda: (jadmm.solve(problem), None), excess)


def layers(scale: float, dtype: Any) -> Job:
    """Total variation on 256 signals of 128 points, with the gradient in their strength."""
    optimum, b, excess = _pieces((max(int(scale * 256), 4), 128), (1,), 16)
    A, signals = operators.differences(128), jax.device_put(b.astype(dtype))

    def half_square(strength: Any, signals: Any) -> tuple[Any, jadmm.Solution]:
        solution = jax.vmap(lambda b: jadmm.solve(_denoising(b, strength, A)))(signals)
        return (solution.x**2).sum() / 2, solution

    gradient = jax.jit(jax.grad(half_square, has_aux=True))
    # Each run's level falls with the strength by its mean of D^T sign(D x).
    derivative = -judges.variation(optimum, (1,)).sum()
    return Job(lambda: gradient(dtype(1), signals)[::-1], excess, derivative)


JOBS = {job.__name__: job for job in (tall, sweep, sparse, layers, image, chain, cox, asvrg)}

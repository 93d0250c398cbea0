"""A small graph-guided problem, in NumPy and as a `Problem`, and the loop that the tests share."""

import dataclasses

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import jadmm
from jadmm import losses, methods, operators, penalties
from jadmm.methods._base import _init

N, D, BATCH = 24, 5, 4
EDGES = np.array([[0, 1], [1, 2], [0, 2], [3, 4]])
GRAPH = np.eye(D)[EDGES[:, 0]] - np.eye(D)[EDGES[:, 1]]
A = np.vstack([GRAPH, np.eye(D)])
KEY = jax.random.key(3)

# Each method on its defaults, with the variants that take other steps.
DEFAULTS = {
    "asvrg": methods.asvrg(),
    "asvrg_strongly_convex": methods.asvrg_strongly_convex(),
    "svrg": methods.svrg(),
    "sag": methods.sag(),
    "sdca": methods.sdca(),
    "scas": methods.scas(),
    "stoc": methods.stoc(),
    "opg": methods.opg(),
    "batch": methods.batch(),
    "batch_linearized": methods.batch(linearized=True),
}


def slow_except(values, *kept):
    """The values as parameters of a test, of which the default command runs only those `kept`."""
    return [pytest.param(v, marks=() if v in kept else pytest.mark.slow) for v in values]


@dataclasses.dataclass(frozen=True)
class Model:
    """Mean loss + l2/2 |x|^2 + l1 |y|_1 subject to A x + tau y = c."""

    X: np.ndarray
    labels: np.ndarray
    l1: float = 0.02
    l2: float = 0.05
    loss: str = "logistic"
    tau: float = -1.0
    c: np.ndarray | None = None

    def problem(self, **options):
        loss = getattr(losses, self.loss)(self.X, self.labels, l2=self.l2, **options)
        general = {} if self.c is None else {"B": self.tau * np.eye(len(A)), "c": self.c}
        operator = operators.graph_guided(EDGES, D)
        return jadmm.Problem(loss, penalties.l1(self.l1), A=operator, **general)

    def value(self, x):
        """f(x) for the logistic loss."""
        return np.logaddexp(0, -self.labels * (self.X @ x)).mean() + self.l2 / 2 * x @ x

    def gradient(self, x, rows=slice(None)):
        X, labels = self.X[rows], self.labels[rows]
        return X.T @ (-labels * expit(-labels * (X @ x))) / len(X) + self.l2 * x

    @property
    def L(self):
        return (self.X**2).sum(axis=1).max() / 4 + self.l2

    def excess(self, weights=None, intercept=False):
        """The function from x, with any intercept last, to its error relative to CVXPY's."""
        v = cp.Variable(D + intercept)
        x, predictions = v[:D], self.X @ v[:D] + (v[D] if intercept else 0)
        margins = cp.multiply(self.labels, predictions)
        terms = {
            "logistic": cp.logistic(-margins),
            "squared": cp.square(1 - margins) / 2,
            "huber_hinge": cp.huber(cp.pos(1 - margins), 0.5),
        }[self.loss]
        weights = np.ones(len(self.labels)) if weights is None else weights
        objective = terms @ (weights / weights.sum()) + self.l2 / 2 * cp.sum_squares(x)
        objective += self.l1 * cp.norm1(A @ x)
        optimum = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)

        def excess(point):
            v.value = np.asarray(point)
            return objective.value / optimum - 1

        return excess


def model(n=N, kind="gaussian", **fields):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, D))
    if kind == "unit":
        X /= np.linalg.norm(X, axis=1, keepdims=True)
    if kind == "binary":
        X = 1.0 * (X > 0.4)
    scores = X @ [1.0, 1.0, 0.5, -1.5, 0.0] / X.std() + rng.normal(size=n)
    return Model(X, np.where(scores > np.median(scores), 1.0, -1.0), **fields)


def states(method, problem, epochs, epoch=None):
    """The state after each epoch."""
    state = method.init(problem, KEY)
    for _ in range(epochs):
        state = (epoch or method.epoch)(problem, state)
        yield state


def last(method, problem, epochs):
    *_, state = states(method, problem, epochs)
    return state


def assert_follows(method, problem, expected, tolerance=1e-9):
    """Four epochs equal those of a transcription."""
    for state, (x, dual, gradients) in zip(states(method, problem, 4), expected, strict=False):
        assert_allclose(method.output(state).x, x, atol=tolerance, rtol=0)
        assert_allclose(state.dual, dual, atol=tolerance, rtol=0)
        if gradients is not None:
            assert float(state.passes) == pytest.approx(gradients / N)


def assert_resumes(method, problem):
    """The epoch after a saved state equals that of an unbroken run."""
    _, second, third = states(method, problem, 3)
    resumed = method.epoch(problem, _init(method, problem, KEY, dict(method.save(second))))
    for found, expected in zip(method.output(resumed), method.output(third), strict=True):
        assert_allclose(found, expected, atol=1e-14, rtol=0)


@jax.jit
def output(method, problem, epochs):
    """The method's x after many epochs, from one compiled loop."""
    start = method.init(problem, KEY)
    return method.output(
        jax.lax.fori_loop(0, epochs, lambda _, state: method.epoch(problem, state), start)
    ).x

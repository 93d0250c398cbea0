"""One small data set, and the estimators' objective in CVXPY."""

import cvxpy as cp
import numpy as np
from scipy.special import entr, expit

N, D = 90, 6
rng = np.random.default_rng(0)
X = rng.normal(size=(N, D))
Y = X @ [2, 2, 2, 0, 0, -1] + 0.5 * rng.normal(size=N) + 1
NOISY = Y + 2 * rng.normal(size=N)
LABELS = np.array(["low", "middle", "high"])[np.digitize(NOISY, [-1, 3])]
WEIGHTS = rng.integers(0, 4, N)
EXPOSURE = rng.uniform(0.5, 5, N)
COUNTS = rng.poisson(EXPOSURE * np.exp(Y / 4))
TRIALS = np.arange(N) % 7
SUCCESSES = rng.binomial(TRIALS, expit(Y / 3))
SHARES = SUCCESSES / np.maximum(TRIALS, 1)
EDGES = np.array([(0, 1), (1, 2), (3, 4)])
NAMES = list("abcdef")


def tweedie(t, y, model):
    a, b = 1 - model.power, 2 - model.power
    if not b:
        return t - np.log(y) + cp.multiply(y, cp.exp(-t)) - 1
    return y**b / (a * b) + cp.multiply(y / -a, cp.exp(a * t)) + cp.exp(b * t) / b


LOSSES = {
    "squared": lambda t, y, _: cp.square(t - y) / 2,
    "huber": lambda t, y, model: cp.huber(t - y, model.delta) / 2,
    "quantile": lambda t, y, model: cp.abs(y - t) / 2 + (model.level - 0.5) * (y - t),
    "poisson": lambda t, y, _: cp.exp(t) - cp.multiply(y, t) + y * np.log(y + (y == 0)) - y,
    "tweedie": tweedie,
    "binomial": lambda t, y, _: cp.logistic(t) - cp.multiply(y, t) - entr(y) - entr(1 - y),
    "logistic": lambda t, y, _: cp.logistic(-cp.multiply(y, t)),
    "hinge": lambda t, y, _: cp.pos(1 - cp.multiply(y, t)),
    "huber_hinge": lambda t, y, _: cp.huber(cp.pos(1 - cp.multiply(y, t)), 0.5),
}


def incidence(d):
    return np.eye(d)[EDGES[:, 0]] - np.eye(d)[EDGES[:, 1]]


def penalty(model, w, G):
    sizes = model.sparsity * cp.sum(cp.abs(w)) + model.fusion * cp.sum(cp.abs(G @ w))
    return model.l1 * sizes + model.l2 / 2 * cp.sum_squares(w)


def assert_optimal(model, X, y, loss="squared", weights=None, row=0, tol=1e-6, G=None, offset=0):
    """Returns CVXPY's coefficients. Its variables are in standard units, for its own accuracy."""
    d, shares = X.shape[1], np.ones(len(y)) if weights is None else weights
    mean, scale = X.mean(axis=0, dtype=float) * model.fit_intercept, X.std(axis=0, dtype=float)
    v, b = cp.Variable(d, nonneg=model.positive), cp.Variable()
    w, t = v / scale, (X - mean) / scale @ v + model.fit_intercept * b + offset
    objective = shares / shares.sum() @ LOSSES[loss](t, y, model)
    objective = objective + penalty(model, w, incidence(d) if G is None else G)
    optimum, expected = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL), w.value
    coef = np.atleast_2d(model.coef_)[row].astype(float)
    v.value, b.value = coef * scale, np.atleast_1d(model.intercept_)[row] + mean @ coef
    assert objective.value <= optimum * (1 + tol)
    return expected

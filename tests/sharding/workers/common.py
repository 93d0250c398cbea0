"""The data and problem that the workers solve, and how they report."""

import json

import jax
import numpy as np

import jadmm

EDGES = np.array([[0, 1], [1, 2], [3, 4]])
STRENGTH, L2, COLUMNS = 0.01, 0.01, 6
# Enough rows for `auto` to sample them, and too few for that.
MANY, FEW = 16_400, 203


def data(n):
    """Rows sorted by class. They repeat 100 patterns, so that CVXPY's problem stays small."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, COLUMNS)) * (rng.random((100, COLUMNS)) < 0.4)
    labels = np.sign(X @ [2.0, 2.0, 1.0, 0.0, 0.0, -1.0] + 0.5 + rng.normal(size=100))
    rows = rng.integers(100, size=n)
    rows = rows[np.argsort(labels[rows], kind="stable")]
    return X[rows], labels[rows]


def ragged(n):
    """A sparse matrix as an array: empty rows, and one far longer than the rest."""
    rng = np.random.default_rng(1)
    X = rng.normal(size=(n, 60)) * (rng.random((n, 60)) < 0.05)
    X[n // 2], X[:9] = rng.normal(size=60), 0
    return X


def problem(X, labels, weights=None, strength=STRENGTH):
    loss = jadmm.losses.logistic(X, labels, l2=L2, weights=weights, intercept=True)
    A = jadmm.operators.graph_guided(EDGES, COLUMNS)
    return jadmm.Problem(loss, jadmm.penalties.l1(strength), A=A)


def other_cases():
    """Problems for the losses of counts, outliers, kinks and classes, by the losses' names."""
    from ...oracle import random_case

    names = {"poisson": "glm_poisson", "huber": "glm_huber"}
    options = {"n": FEW, "operator": "identity", "intercept": True}
    return {
        name: random_case(names.get(name, name), **options)
        for name in ("poisson", "tweedie", "huber", "hinge", "quantile", "multinomial")
    }


def configure(devices):
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", devices)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_numpy_rank_promotion", "raise")


def summary(solution):
    return {name: getattr(solution, name) for name in ("x", "objective", "converged", "epochs")}


def refusal(function, *args):
    try:
        function(*args)
    except (TypeError, ValueError) as error:
        return str(error)
    return "accepted"


def report(results):
    print(json.dumps(results, default=lambda array: np.asarray(array).tolist()), flush=True)

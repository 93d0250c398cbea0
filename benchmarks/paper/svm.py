"""The third experiment: a graph-guided SVM on 20 Newsgroups, one-vs-rest under `vmap`."""

import itertools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp
from sklearn.svm import LinearSVC

import jadmm
from jadmm import losses, methods, operators, penalties, theory
from jadmm.methods import Method

from . import race
from .data import Table
from .logistic import guided_matrix
from .race import Budget, Record, Task

L1 = L2 = 1e-5
WIDTH, BATCH_SIZE, TRAIN_SHARE, EPOCHS = 0.5, 20, 0.8, 10
# An SVRG epoch takes five passes and one of STOC-ADMM takes one, so this evens out the work.
STOC_EPOCHS = 5
NAMES = ("stoc", "svrg", "asvrg", "asvrg_strongly_convex")


def _problem(X: Any, edges: Any, targets: Any) -> jadmm.Problem:
    loss = losses.huber_hinge(X, targets, width=WIDTH, l2=L2)
    return jadmm.Problem(loss, penalties.l1(L1), A=operators.graph_guided(edges, X.shape[1]))


@jax.jit
def _init(method: Method[Any], X: Any, edges: Any, targets: Any, key: jax.Array) -> Any:
    return jax.vmap(lambda signs: method.init(_problem(X, edges, signs), key))(targets)


@jax.jit
def _epoch(method: Method[Any], X: Any, edges: Any, targets: Any, states: Any) -> Any:
    def one_class(signs: jax.Array, state: Any) -> Any:
        return method.epoch(_problem(X, edges, signs), state)

    return jax.vmap(one_class)(targets, states)


def _task(train: Table, test: Table, edges: np.ndarray) -> Task:
    classes, targets = map(np.asarray, jadmm.one_vs_rest(train[1]))
    arrays = jax.device_put((train[0], edges, targets))
    rows, held_out = sp.csr_array(train[0]), sp.csr_array(test[0])
    matrix = guided_matrix(edges, rows.shape[1])

    def score(x: np.ndarray) -> dict[str, float]:
        slack = np.maximum(1 - targets.T * (rows @ x.T), 0)
        loss = np.where(slack < WIDTH, slack**2 / (2 * WIDTH), slack - WIDTH / 2).mean(axis=0).sum()
        objective = loss + L2 / 2 * (x**2).sum() + L1 * np.abs(matrix @ x.T).sum()
        right = classes[(held_out @ x.T).argmax(axis=1)] == test[1]
        return {"objective": float(objective), "accuracy": float(right.mean())}

    return Task(
        lambda method, key: _init(method, *arrays, key),
        lambda method, states: _epoch(method, *arrays, states),
        score,
        theory.constants(_problem(train[0], edges, targets[0])),
        BATCH_SIZE,
    )


def _classical(train: Table, test: Table) -> dict[str, list[float]]:
    """liblinear with the plain hinge and the same ridge, at liblinear's own default tolerance."""
    C, rows = 1 / (L2 * len(train[1])), sp.csr_matrix(train[0])
    model = LinearSVC(
        loss="hinge", C=C, fit_intercept=False, tol=0.1, max_iter=10**6, random_state=0
    )
    start = time.perf_counter()
    model.fit(rows, train[1])
    return {"seconds": [time.perf_counter() - start], "accuracy": [model.score(*test)]}


def _exact_hinge(train: Table, test: Table, edges: np.ndarray) -> dict[str, list[float]]:
    """The problem as the paper states it, with no smoothing, solved by `auto` to its proof."""
    classes, targets = jadmm.one_vs_rest(train[1])
    start = time.perf_counter()
    loss, A = (
        losses.hinge(train[0], targets[0], l2=L2),
        operators.graph_guided(edges, test[0].shape[1]),
    )
    found = jadmm.sweep(jadmm.Problem(loss, penalties.l1(L1), A), [L1], targets=targets)
    x, seconds = np.asarray(found.x)[0], time.perf_counter() - start
    right = classes[(test[0] @ x.T).argmax(axis=1)] == test[1]
    return {
        "seconds": [seconds],
        "accuracy": [float(right.mean())],
        "gap": [float(found.gap.max())],
    }


def prepare(table: Table, budget: Budget) -> Callable[[], Record]:
    """Tunes on the first split, and returns the function that times the methods on every split."""
    keep = np.random.default_rng(0).permutation(len(table[0]))[: budget.max_rows]
    X, labels = table[0][keep], table[1][keep]
    # One graph for all splits, from the words alone, keeps the shapes and so the compiled code.
    edges, cut = jadmm.graphs.learn(X), round(TRAIN_SHARE * len(X))

    def split(seed: int) -> tuple[Table, Table]:
        train, test = np.split(np.random.default_rng(seed + 1).permutation(len(X)), [cut])
        return (X[train], labels[train]), (X[test], labels[test])

    first = _task(*split(0), edges)
    tuned = {name: race.tune(name, first, budget) for name in NAMES}
    race.warm_up(first, methods.auto())
    _exact_hinge(*split(0), edges)  # compiles

    def timed() -> Record:
        runs: dict[str, list[Record]] = {
            name: [] for name in (*NAMES, "auto", "exact_hinge", "classical")
        }
        for seed in range(budget.splits):
            task = _task(*split(seed), edges)
            chosen = {name: race.make(name, task, **tuned[name]) for name in NAMES}
            for name, method in (chosen | {"auto": methods.auto()}).items():
                epochs = EPOCHS * (STOC_EPOCHS if name == "stoc" else 1)
                run = itertools.islice(race.points(task, method, seed), epochs)
                runs[name].append(race.curve(task, run))
            runs["exact_hinge"].append(_exact_hinge(*split(seed), edges))
            runs["classical"].append(_classical(*split(seed)))
        title = "20 Newsgroups" + " (sample)" * (len(X) < len(table[0]))
        return {"title": title, "train": cut, "edges": len(edges), "tuned": tuned, "runs": runs}

    return timed

"""The problems that are timed. Each is a `Case` of the tests, with its objective in NumPy."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

import jadmm
from tests.oracle import Case

from ..reference import datasets

# Below this share of non-zeros, X is given as a sparse matrix.
SPARSE_BELOW = 0.2
OUTPUTS = 4


class Answer(NamedTuple):
    x: Any
    intercept: Any = 0.0
    epochs: int = 0
    proven: bool = False
    polished: Any = False


@dataclasses.dataclass
class Task:
    """One problem, or a path of them if `strengths` is given."""

    case: Case
    optimum: Any = None
    strengths: np.ndarray | None = None
    build: Callable[[], jadmm.Problem] | None = None  # if not `case.problem`

    def problem(self) -> jadmm.Problem:
        return (self.build or self.case.problem)()

    def solve(self, checked: bool = True, **options: Any) -> Answer:
        """Builds the problem and solves it. The earlier release runs this too."""
        if self.strengths is None:
            found = jadmm.solve(self.problem(), **options)
        else:
            found = jadmm.sweep(self.problem(), self.strengths, **options)
        proven = bool(np.all(np.asarray(found.status) == jadmm.Status.CONVERGED))
        if checked and not proven:
            raise RuntimeError(f"not converged: {found!r}")
        point = np.asarray(found.x), np.asarray(found.intercept)
        polished = np.asarray(found.polished)
        return Answer(*point, int(np.max(found.epochs)), proven, polished)

    def objective(self, answer: Answer) -> np.ndarray:
        if self.strengths is None:
            return np.array(self.case.objective(np.ravel(answer.x), answer.intercept))
        intercepts = np.broadcast_to(answer.intercept, len(self.strengths))
        lanes = zip(self.strengths, answer.x, intercepts, strict=True)
        return np.array([self.case.but(strength=s).objective(x, b) for s, x, b in lanes])

    def gap(self, answer: Answer | None) -> float:
        """The true relative error of the objective, in the worst lane; inf if there is none."""
        if answer is None:
            return np.inf
        with np.errstate(all="ignore"):
            error = np.nan_to_num(self.objective(answer) / self.optimum - 1, nan=np.inf)
        if self.case.penalty not in ("box", "bounded_l1") and error.min() < -1e-6:
            raise RuntimeError(f"the optimum is wrong: a solver found {-error.min():.1e} less")
        return float(np.abs(error).max())


def preferred(X: Any) -> Any:
    if not sp.issparse(X) and np.mean(X != 0) >= SPARSE_BELOW:
        return X
    X = sp.csr_array(X)
    X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)  # for liblinear
    return X


def on(data: str, loss: str = "logistic", graph: bool = True, **options: Any) -> Case:
    """A reference data set as its loader gives it: dense, but for "text"."""
    X, labels = datasets().load(data)
    operator = {"edges": datasets().edges(data)} if graph else {"operator": "identity"}
    return Case(X, labels, loss, **operator, **{"strength": 1e-5} | options)


def reference(listed: dict[str, Any]) -> Task:
    graph = listed["graph"] != "none"
    case = on(listed["data"], listed["loss"], graph, strength=listed["l1"], l2=listed["l2"])
    return Task(case.but(X=preferred(case.X)), listed["optimum"])


def name(listed: dict[str, Any]) -> str:
    ridge, plain = f", l2={listed['l2']:g}" * (listed["l2"] > 0), listed["graph"] == "none"
    return f"{listed['data']}, {listed['loss']}, l1={listed['l1']:g}{ridge}" + ", no graph" * plain


def with_targets(data: str, loss: str, graph: bool = True) -> Task:
    """Real rows, and targets drawn from a sparse model. The hinge keeps the real labels."""
    rng, case = np.random.default_rng(0), on(data, loss, graph, strength=1e-3, intercept=graph)
    n, d = case.X.shape
    signals = case.X @ (rng.normal(size=(d, OUTPUTS)) * (rng.random((d, 1)) < 0.3))
    signals = (signals - graph * signals.mean(axis=0)) / signals.std(axis=0)
    signal, rate = signals[:, 0], np.exp(np.clip(signals[:, 0] / 2, -3, 3))

    def classes() -> np.ndarray:
        noisy = signals + rng.gumbel(size=signals.shape)
        return datasets().newsgroups()[1] if data == "news" else noisy.argmax(axis=1)

    targets = {
        "hinge": lambda: case.targets,
        "glm_poisson": lambda: 1.0 * rng.poisson(rate),
        "tweedie": lambda: rng.gamma(2 * rng.poisson(rate), 0.5),
        "glm_huber": lambda: signal + rng.standard_t(2, n),
        "quantile": lambda: signal + rng.standard_t(2, n),
        "multinomial": classes,
        "squared": lambda: signals + rng.normal(size=signals.shape),
    }[loss]()
    case = case.but(X=preferred(case.X), targets=targets, classes=OUTPUTS, level=0.75)
    if loss == "squared":
        case = case.but(penalty="group", groups=np.arange(d * OUTPUTS) // OUTPUTS, strength=1e-2)
    return Task(case)


def path(case: Case, count: int = 50) -> Task:
    """Strengths from the one that zeroes the lasso to 1e-3 of it, or 1e-2 if X is wide."""
    n, d = case.X.shape
    top = np.abs(case.targets @ case.X).max() / n / (2 if case.loss == "logistic" else 1)
    return Task(case, strengths=top * np.geomspace(1, 1e-3 if n > d else 1e-2, count))


def correlated(n: int, d: int) -> Case:
    """A logistic lasso whose columns share one factor, and another in each block of 50."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, d)) + np.repeat(rng.normal(size=(n, d // 50)), 50, axis=1)
    X = (X + rng.normal(size=(n, 1)) / 2) / 1.5
    signal = X[:, rng.choice(d, 30, replace=False)] @ rng.normal(size=30)
    labels = np.where(3 * signal / signal.std() + rng.logistic(size=n) > 0, 1.0, -1.0)
    return Case(X, labels, operator="identity")


def generated(n: int, d: int, per_row: int | None = None, edges: int | None = None) -> Case:
    """Logistic data with piecewise constant coefficients, on a chain or on random edges."""
    rng = np.random.default_rng(0)
    if per_row is None:
        X = rng.normal(size=(n, d))
    else:
        entries = rng.normal(size=n * per_row), rng.integers(0, d, n * per_row, np.int32)
        X = sp.csr_array((*entries, np.arange(n + 1, dtype=np.int32) * per_row), shape=(n, d))
        X.sum_duplicates()
    pieces = -(-d // 25)
    signal = X @ np.repeat(rng.normal(size=pieces) * (np.arange(pieces) % 3 == 0), 25)[:d]
    labels = np.where(3 * signal / signal.std() + rng.logistic(size=n) > 0, 1.0, -1.0)
    pairs = np.c_[: d - 1, 1:d] if edges is None else rng.integers(0, d, (edges, 2))
    # A twentieth of the strength that zeroes the plain lasso, shared among a column's edges.
    l1 = np.abs(labels @ X).max() / (2 * n) / 20 / max(len(pairs) / d, 1)
    return Case(X, labels, strength=l1, edges=pairs)


def higgs_like(n: int) -> Case:
    """Rows of the HIGGS sample drawn with replacement, with 10% noise so that none repeats."""
    case, rng = on("higgs"), np.random.default_rng(0)
    rows = rng.integers(0, len(case.X), n)
    X = rng.standard_normal((n, case.X.shape[1]))
    X *= 0.1 * case.X.std(axis=0)
    X += case.X[rows]
    return case.but(X=X, targets=case.targets[rows])

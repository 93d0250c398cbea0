"""Large data: sparse lassos beside their peers, a long graph, and dense files on disk."""

import functools
import json
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jadmm
from jadmm.estimators import GraphGuidedClassifier
from tests.oracle import Case

from ..reference import large_jobs
from . import release, tasks
from .race import Options, race
from .startup import in_new_process
from .tasks import Task
from .timing import Entry, Row, compiled, in_turn, once

# Rows that are generated and written at a time.
CHUNK = 100_000


def large(options: Options) -> Iterator[Entry]:
    """Large sparse lassos beside liblinear and adelie, a long chain, and fits from files."""
    yield Entry("products", "products with `documents`", _products)
    for k, strength in enumerate((1e-4, 1e-5)):
        name = f"`documents`, l1={strength:g}"
        yield Entry("documents", name, functools.partial(_documents, name, k, options))
    yield Entry("matches", "`matches`, 40 strengths", functools.partial(_matches, options))
    yield Entry("chain", "200,000 x 100,000 with a chain", _chain)
    for kind, name, call in (
        ("int8", "an int8 file of 4,000,000 x 250, `solve`", "print_genotypes(False)"),
        ("int8", "an int8 file of 4,000,000 x 250, an estimator", "print_genotypes(True)"),
        ("higgs", "a float32 file of 11,000,000 x 28", "print_higgs()"),
    ):
        yield Entry(kind, name, functools.partial(_alone, call))


def _alone(call: str) -> Row:
    """The row that a function of this module prints, in a process and a folder of its own."""
    start = "import jax; jax.config.update('jax_enable_x64', True)"
    code = f"{start}; from benchmarks.speed import large; large.{call}"
    return dict(json.loads(in_new_process(code).result))


def _case(job: Any, strength: Any) -> Case:
    X = tasks.preferred(job.X)
    return Case(X, job.labels, operator="identity", strength=strength, intercept=job.intercept)


def _products() -> Row:
    job = large_jobs().documents()
    loss, x = _case(job, 0.0).problem().loss, np.ones(job.X.shape[1])
    sides = {
        "product": compiled(type(loss).predict, loss, x).call,
        "transposed": compiled(type(loss).pull_back, loss, job.labels).call,
        "SciPy's product": lambda: once(job.X.dot, x),
        "SciPy's transposed": lambda: once(job.X.T.dot, job.labels),
    }
    return {name: timed.seconds for name, timed in in_turn(sides).items()}


def _documents(name: str, k: int, options: Options) -> Row:
    job = large_jobs().documents()
    return race(name, Task(_case(job, job.strengths[k])), ["liblinear"], options, cap=10)


def _matches(options: Options) -> Row:
    job = large_jobs().matches()
    strengths = np.outer(job.strengths, job.factors)
    task = Task(_case(job, strengths[0]), strengths=strengths)
    return race("`matches`", task, ["adelie"], options, cap=10)


def _chain_task() -> Task:
    return Task(tasks.generated(200_000, 100_000, per_row=50))


def _chain() -> Row:
    task = _chain_task()
    earlier = release.side(task.solve)().seconds
    release.stop()
    size = sum(array.nbytes for array in (task.case.X.data, task.case.X.indices))
    return _alone("print_chain()") | {release.RELEASE: earlier, "X MB": size / 1e6}


def print_chain() -> None:
    _print_fit(_chain_task().solve)


def _private_bytes() -> int:
    """The memory that this process holds and the system cannot drop, as it can a file's pages."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith("RssAnon"))


def _print_fit(fit: Callable[[], Any]) -> None:
    """Prints the time of a second fit, what the first took beyond that, and their peak memory."""
    sizes, over = [_private_bytes()], threading.Event()

    def watch() -> None:
        while not over.wait(0.02):
            sizes.append(_private_bytes())

    threading.Thread(target=watch, daemon=True).start()
    cold, warm = once(fit).seconds, once(fit).seconds
    over.set()
    row = {"jadmm": warm, "compile": max(cold - warm, 0), "private MB": max(sizes) / 1e6}
    print(json.dumps(row))


def _written(n: int, chunk: Callable[[], tuple[np.ndarray, np.ndarray]]) -> tuple[Any, np.ndarray]:
    """A read-only map of n rows that `chunk` draws, in a file in this folder, and their labels."""
    labels = []
    with open("X.bin", "wb") as file:
        for _ in range(n // CHUNK):
            X, own = chunk()
            X.tofile(file)
            labels.append(own)
    return np.memmap("X.bin", X.dtype, "r", shape=(n, X.shape[1])), np.concatenate(labels)


def _proven(problem: jadmm.Problem) -> None:
    if not (solution := jadmm.solve(problem, polish=False)).converged:
        raise RuntimeError(f"not converged: {solution!r}")


def print_genotypes(by_estimator: bool, n: int = 4_000_000, d: int = 250) -> None:
    """A logistic lasso on counts of 0, 1 or 2. The estimator standardises them, and polishes."""
    rng = np.random.default_rng(0)
    truth = (0.3 * rng.normal(size=d) * (np.arange(d) % 10 == 0)).astype(np.float32)

    def chunk() -> tuple[np.ndarray, np.ndarray]:
        X = rng.integers(0, 3, (CHUNK, d), np.int8)
        return X, (X - 1) @ truth + rng.logistic(size=CHUNK) > 0

    X, labels = _written(n, chunk)

    def core() -> None:
        loss = jadmm.losses.logistic(X, labels, intercept=True)
        _proven(jadmm.Problem(loss, jadmm.penalties.l1(1e-3)))

    def estimator() -> None:
        GraphGuidedClassifier(l1=1e-3, graph=None, standardize=True).fit(X, labels).predict(X)

    _print_fit(estimator if by_estimator else core)


def print_higgs(n: int = 11_000_000) -> None:
    """The paper's largest problem at its full size, from noisy copies of the sample's rows."""
    case, rng = tasks.on("higgs"), np.random.default_rng(0)

    def chunk() -> tuple[np.ndarray, np.ndarray]:
        rows = rng.integers(0, len(case.X), CHUNK)
        noise = 0.1 * case.X.std(axis=0) * rng.normal(size=(CHUNK, case.X.shape[1]))
        return (case.X[rows] + noise).astype(np.float32), case.targets[rows]

    X, labels = _written(n, chunk)
    _print_fit(lambda: _proven(case.but(X=X, targets=labels).problem()))

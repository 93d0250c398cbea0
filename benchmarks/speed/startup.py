"""First calls, each in a new process with no compiled programs on disk."""

import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import jadmm

from . import release, tasks
from .peers import clarabel_options
from .race import Options, remembered
from .timing import Entry, Row, Timed, compiled, once

LOAD = """
import numpy as np, scipy.sparse as sp
X, A, rest = sp.load_npz("X.npz"), sp.load_npz("A.npz"), np.load("rest.npz")
labels, edges, (n, d) = rest["labels"], rest["edges"], X.shape
"""
IMPORT = """
import time, jax, numpy as np, jadmm
from jadmm import losses, operators, penalties
jax.config.update("jax_enable_x64", True)
"""
SOLVE = """
A = operators.graph_guided(edges, X.shape[1])
assert jadmm.solve(jadmm.Problem(losses.logistic(X, labels), penalties.l1({}), A)).converged
"""
SMALL = """
X = np.random.default_rng(0).normal(size={})
labels, edges = X[:, :5].sum(axis=1) > X[:, -1], [(j, j + 1) for j in range(X.shape[1] - 1)]
"""
GRADIENT = """
def fitted_loss(strength, X, labels):
    loss = losses.logistic(X, labels)
    problem = jadmm.Problem(loss, penalties.l1(strength), operators.graph_guided(edges, 10))
    return loss.value(jadmm.solve(problem).x)
assert np.isfinite(jax.jit(jax.grad(fitted_loss))(0.02, X, labels))
"""
CANCER = """
from sklearn.datasets import load_breast_cancer
from jadmm.estimators import GraphGuidedClassifierCV
X, labels = load_breast_cancer(return_X_y=True)
"""
WITH_CVXPY = """
import cvxpy as cp
x = cp.Variable(d)
objective = cp.sum(cp.logistic(-cp.multiply(labels, X @ x))) + n * 1e-5 * cp.norm1(A @ x)
cp.Problem(cp.Minimize(objective)).solve("CLARABEL", **{})
"""
# What is set up, and what is then timed.
FIRST_CALLS = {
    "the README's example": (SMALL.format((1000, 20)), SOLVE.format(0.02)),
    "`solve` on a9a": (LOAD + "X = X.toarray()", SOLVE.format(1e-5)),
    "`jit(grad)` of `solve` on 200 x 10": (SMALL.format((200, 10)), GRADIENT),
    "`GraphGuidedClassifierCV` on breast cancer": (
        CANCER,
        "GraphGuidedClassifierCV().fit(X, labels)",
    ),
}


def in_new_process(code: str, package: Path = release.ROOT, **settings: str) -> Timed:
    """The time of a whole process, in a folder that holds a9a, and what it printed."""
    case = tasks.on("a9a")
    inherited = {name: value for name, value in os.environ.items() if "_CACHE_DIR" not in name}
    environment = inherited | settings | {"PYTHONPATH": str(package)}
    with tempfile.TemporaryDirectory() as name:
        sp.save_npz(Path(name, "X.npz"), tasks.preferred(case.X), compressed=False)
        sp.save_npz(Path(name, "A.npz"), case.matrix(), compressed=False)
        np.savez(Path(name, "rest.npz"), labels=case.targets, edges=case.edges)
        run = functools.partial(subprocess.run, capture_output=True, text=True, env=environment)
        seconds, process = once(lambda: run([sys.executable, "-c", code], cwd=name))
    if process.returncode:
        raise RuntimeError(process.stderr.strip().rpartition("\n")[2])
    return Timed(seconds, process.stdout)


def first_call(options: Options) -> Iterator[Entry]:
    """Tracing, compiling and solving, beside the earlier release and Clarabel."""
    yield Entry("fusions", "fusions in `solve` on a9a", _fusions)
    for name, code in FIRST_CALLS.items():
        yield Entry("first call", name, functools.partial(_first_call, *code))
    yield Entry(
        "process", "a9a, a whole process with its imports", lambda: _best_of_two(_whole_process)
    )


def _count_fusions() -> int:
    return compiled(jadmm.solve, tasks.on("a9a").problem()).fusions


def _fusions() -> Row:
    return {"fusions": _count_fusions(), "earlier fusions": release.call(_count_fusions)}


def _first_call(setup: str, work: str) -> Row:
    lines = IMPORT, setup, "start = time.perf_counter()", work, "print(time.perf_counter() - start)"
    packages = {"jadmm": release.ROOT, release.RELEASE: release.folder()}
    code = "\n".join(lines)
    return _best_of_two(
        lambda: {name: float(in_new_process(code, path).result) for name, path in packages.items()}
    )


def _best_of_two(measure: Callable[[], Row]) -> Row:
    first, second = measure(), measure()
    return {name: min(first[name], second[name]) for name in first}


def _whole_process() -> Row:
    tol = 10.0 ** -remembered().get("a9a, logistic, l1=1e-05: Clarabel", 6)
    ours = IMPORT + LOAD + SOLVE.format(1e-5)
    with tempfile.TemporaryDirectory() as cache:
        keep = {
            "JAX_COMPILATION_CACHE_DIR": cache,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        return {
            "jadmm": in_new_process(ours, **keep).seconds,
            "Clarabel": in_new_process(LOAD + WITH_CVXPY.format(clarabel_options(tol))).seconds,
            "jadmm, from a compile cache": in_new_process(ours, **keep).seconds,
        }

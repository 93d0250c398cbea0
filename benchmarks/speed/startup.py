"""First calls, with every default on, each in a new process with no compiled programs on disk."""

import functools
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from ..reference import FOLDER, layer_jobs
from . import release, tasks
from .peers import clarabel_options
from .race import Options, remembered
from .timing import Entry, Row, Timed, once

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
LASSO = """
strength = np.abs((labels - 0.5) @ X).max() / len(X) / 10
assert {}(jadmm.Problem(losses.logistic(X, labels), penalties.l1(strength))).converged
"""
IMAGE = """
import scipy.sparse as sp
rows, columns = np.mgrid[:100, :100] / 100
disc = (np.hypot(rows - 0.4, columns - 0.5) < 0.3).ravel()
noisy = disc + 0.25 * np.random.default_rng(0).normal(size=disc.size)
"""
DENOISE = """
loss, A = losses.squared(sp.eye_array(noisy.size), noisy), operators.grid((100, 100))
assert {}(jadmm.Problem(loss, penalties.l1(0.2 / noisy.size), A)).converged
"""
EXPLORING = """
import sys
sys.path.insert(0, {!r})
import exploring
data = exploring.newsgroups()
"""
EXPLORE = """
for _, result in exploring.as_written(*data):
    assert np.all(getattr(jax.block_until_ready(result), "converged", True))
"""
LAYER = """
import runpy
job = runpy.run_path({!r})["JOBS"]["heads"]()
"""
STEP = """
def error(parameters, targets):
    x = jax.vmap(lambda b: jadmm.solve(job.problem(parameters, b)).x)(targets)
    return ((x - job.clean) ** 2).mean()
assert np.isfinite(jax.jit(jax.grad(error))(job.parameters, job.targets)).all()
"""
WITH_CVXPY = """
import cvxpy as cp
x = cp.Variable(d)
objective = cp.sum(cp.logistic(-cp.multiply(labels, X @ x))) + n * 1e-5 * cp.norm1(A @ x)
cp.Problem(cp.Minimize(objective)).solve("CLARABEL", **{})
"""
README = re.search(r"```python\n(.*?)```", (release.ROOT / "README.md").read_text("utf-8"), re.S)[1]
# The kind, what is set up, and what is then timed.
FIRST_CALLS = {
    "`solve` on 1,000 x 20": ("first call", SMALL.format((1000, 20)), SOLVE.format(0.02)),
    "`solve` on a9a": ("first call", LOAD + "X = X.toarray()", SOLVE.format(1e-5)),
    "a logistic lasso of 1,000 x 3,000": (
        "first call",
        SMALL.format((1000, 3000)),
        LASSO.format("jadmm.solve"),
    ),
    "total variation on 100 x 100 pixels": ("first call", IMAGE, DENOISE.format("jadmm.solve")),
    "a fit, two paths, cross-validation and a refit on news": (
        "exploring",
        EXPLORING.format(str(FOLDER / "reference")),
        EXPLORE,
    ),
    "`GraphGuidedClassifierCV` on breast cancer": (
        "several",
        CANCER,
        "GraphGuidedClassifierCV().fit(X, labels)",
    ),
    "the README's example": ("several", "", README),
    "`jit(grad)` of `solve` on 200 x 10": ("under jit", SMALL.format((200, 10)), GRADIENT),
    "`jit` of `solve` on that lasso": (
        "wide under jit",
        SMALL.format((1000, 3000)),
        LASSO.format("jax.jit(jadmm.solve)"),
    ),
    "`jit` of `solve` on those pixels": (
        "under jit",
        IMAGE,
        DENOISE.format("jax.jit(jadmm.solve)"),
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

    def best(measure: Callable[..., Row], *arguments: str) -> Row:
        rows = [measure(*arguments) for _ in range(options.processes)]
        return {side: min(row[side] for row in rows) for side in rows[0]}

    for name, (kind, *code) in FIRST_CALLS.items():
        yield Entry(kind, name, functools.partial(best, _first_call, *code))
    code = LAYER.format(layer_jobs().__file__), STEP
    yield Entry(
        "under jit", 'a step through the layer "heads"', functools.partial(best, _first_call, *code)
    )
    if options.peers:
        name = "a9a, a whole process with its imports"
        yield Entry("process", name, functools.partial(best, _whole_process))


def _first_call(setup: str, work: str) -> Row:
    lines = IMPORT, setup, "start = time.perf_counter()", work, "print(time.perf_counter() - start)"
    packages = {"jadmm": release.ROOT, release.RELEASE: release.folder()}
    code = "\n".join(lines)
    return {
        name: float(in_new_process(code, path).result.split()[-1])
        for name, path in packages.items()
    }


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

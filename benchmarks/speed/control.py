"""A call at a prompt: its later calls in each form, how soon it stops, and what a process keeps."""

import functools
import json
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jadmm

from . import release, tasks
from .race import Options
from .startup import IMPORT, in_new_process
from .timing import Entry, Row, in_turn, once

STRENGTHS = np.geomspace(2e-2, 1e-5, 16)
FORMS: dict[str, Callable[[jadmm.Problem], jadmm.Solution]] = {
    "`solve`": jadmm.solve,
    "`sweep`": lambda problem: jadmm.sweep(problem, STRENGTHS),
    "`sweep` with `chunk_size`": lambda problem: jadmm.sweep(problem, STRENGTHS, chunk_size=8),
    "`sweep` under `jit`": jax.jit(lambda problem: jadmm.sweep(problem, STRENGTHS)),
}
KINDS = dict(zip(FORMS, ("solve", "plain sweep", "batched sweep", "batched sweep"), strict=True))
CASES = (("cancer", "logistic"), ("higgs", "squared"), ("news", "logistic"))
SHAPES = """
import json, pathlib
rng, marks = np.random.default_rng(0), {}
for k in range(1, 301):
    X = rng.normal(size=(100 + 4 * (k % 5), 3 + k // 5))
    assert jadmm.solve(jadmm.Problem(losses.squared(X, X[:, 0]), penalties.l1(0.1))).converged
    if k % 100 == 0:
        pages = int(pathlib.Path("/proc/self/statm").read_text().split()[1])
        marks[k] = pages * 4096 / 1e6, pathlib.Path("/proc/self/maps").read_bytes().count(b"\\n")
print(json.dumps(marks))
"""


def later_calls(options: Options) -> Iterator[Entry]:
    """Later calls with every default on, beside the earlier release. A sweep has 16 strengths."""
    for data, loss in CASES:
        for form, kind in KINDS.items():
            yield Entry(
                kind, f"{data}, {loss}, {form}", functools.partial(_later, data, loss, form)
            )


@functools.cache
def _problem(data: str, loss: str) -> jadmm.Problem:
    return tasks.on(data, loss).problem()


def _fit(data: str, loss: str, form: str) -> np.ndarray:
    found = FORMS[form](_problem(data, loss))
    if not np.all(np.asarray(found.status) == jadmm.Status.CONVERGED):
        raise RuntimeError(f"not converged: {found!r}")
    return np.asarray(found.objective)


def _later(*case: str) -> Row:
    work = functools.partial(_fit, *case)
    cold = once(work)
    timed = in_turn({"jadmm": lambda: once(work), release.RELEASE: release.side(work)}, budget=2)
    np.testing.assert_allclose(cold.result, timed[release.RELEASE].result, rtol=2e-6)
    row = {name: each.seconds for name, each in timed.items()}
    return row | {"compile": cold.seconds - row["jadmm"]}


def control(options: Options) -> Iterator[Entry]:
    """The delay of a time limit and of Ctrl-C, and a process that meets 300 shapes."""
    for how in ("`time_limit`", "Ctrl-C"):
        yield Entry("stop", f"{how} on 770,000 x 28", functools.partial(_delay, how))
    yield Entry("shapes", "300 shapes in one process", _many_shapes)


def _delay(how: str) -> Row:
    """The seconds from the stop to the return, beside those of one epoch and a proof."""
    problem, method = tasks.higgs_like(770_000).problem(), jadmm.methods.asvrg(step_size=1e-7)

    def solve(**options: Any) -> jadmm.Solution:
        try:
            return jadmm.solve(problem, method, polish=False, **options)
        except jadmm.Interrupted as stop:
            return stop.solution

    solve(time_limit=0)
    least, seconds = once(lambda: solve(time_limit=0)).seconds, 3.0
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    if how == "Ctrl-C":
        threading.Timer(seconds, signal.raise_signal, [signal.SIGINT]).start()
    begun = time.perf_counter()
    found = solve(time_limit=60 if how == "Ctrl-C" else seconds)
    delay = time.perf_counter() - begun - seconds
    signal.signal(signal.SIGINT, usual)
    assert found.status == jadmm.Status.TIME_LIMIT
    return {"delay": delay, "an epoch and a proof": least}


def _many_shapes() -> Row:
    marks = json.loads(in_new_process(IMPORT + SHAPES).result)
    return {
        "note": "; ".join(
            f"{mb:,.0f} MB and {maps:,} maps after {k}" for k, (mb, maps) in marks.items()
        ),
        "growth x": max(
            last / middle for middle, last in zip(marks["200"], marks["300"], strict=True)
        ),
    }

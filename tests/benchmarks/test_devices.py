"""The judges of `python -m benchmarks.devices`, beside CVXPY, and its verdicts."""

import functools
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest

from benchmarks.devices import judges
from benchmarks.devices.__main__ import has_failed
from benchmarks.devices.jobs import Job
from benchmarks.devices.measuring import Outcome, Task, judged

rng = np.random.default_rng(0)
X, FLAGS = rng.normal(size=(30, 4)), rng.random(30) < 0.6


@pytest.mark.parametrize("kind", ["logistic", "cox"])
def test_newton_steps_find_the_excess(kind):
    x, A = cp.Variable(4), np.diff(np.eye(4), axis=0) if kind == "logistic" else None
    t = X @ x
    if kind == "logistic":
        terms = cp.sum(cp.logistic(t)) - FLAGS @ t
    else:
        terms = sum(cp.log_sum_exp(t[: i + 1]) - t[i] for i in np.flatnonzero(FLAGS))
    objective = terms / 30 + 0.03 * cp.norm1(x if A is None else A @ x)
    least = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    x.value = x.value + 0.02
    loss = functools.partial(getattr(judges, kind), X, FLAGS)
    found = judges.excess_by_newton(loss, 0.03, A, x.value)
    assert found == pytest.approx(objective.value / least - 1, rel=1e-3)


def test_a_planted_image_is_the_optimum():
    optimum, x = np.kron(X[:2, :2], np.ones((3, 3))), cp.Variable((6, 6))
    b = judges.planted(np.random.default_rng(1), optimum, 0.5, (0, 1))
    variation = sum(cp.sum(cp.abs(cp.diff(x, axis=axis))) for axis in (0, 1))
    cp.Problem(cp.Minimize(cp.sum_squares(x - b) / 2 + 0.5 * variation)).solve(cp.CLARABEL)
    np.testing.assert_allclose(x.value, optimum, atol=1e-5)


@pytest.mark.parametrize(
    ("converged", "gap", "excess", "derivative", "verdict"),
    [
        (True, 1e-5, 1e-6, 1.0, "ok"),
        (False, 1e-2, 1e-3, 0.0, "short"),
        (True, 1e-5, 2e-5, 1.0, "FALSE"),
        (True, 1e-2, 1e-3, 1.0, "FALSE"),
        (True, 1e-5, np.nan, 1.0, "FALSE"),
        (True, 1e-5, 1e-6, 1.1, "FALSE"),
    ],
)
def test_verdicts(converged, gap, excess, derivative, verdict):
    solution = SimpleNamespace(x=0.0, converged=converged, gap=gap, epochs=1)
    assert judged(Job(None, lambda x: excess, 1.0), (solution, derivative), 1e-4).verdict == verdict


def test_a_device_may_fall_short_only_where_the_cpu_does():
    def fails(*verdicts):
        tasks = (Task("tall", "float32", platform) for platform in ("gpu", "cpu"))
        return has_failed(dict(zip(tasks, map(Outcome, verdicts), strict=True)))

    assert not (fails("ok", "ok") or fails("short", "short") or fails("ok", "short"))
    assert fails("short", "ok") and fails("ok", "FALSE") and fails("error", "ok")


@pytest.mark.slow
def test_the_command():
    options = ["--only", "chain", "--dtype", "float32", "--scale", "0.01", "--seconds", "120"]
    command = [sys.executable, "-m", "benchmarks.devices", *options]
    printed = subprocess.check_output(command, text=True, cwd=Path(__file__).parents[2])
    assert "| chain | float32 | cpu | ok |" in printed

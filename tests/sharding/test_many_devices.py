"""Many devices and hosts. JAX fixes its devices at start-up, so workers do the solving."""

import json
import os
import re
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jadmm.methods.default.preconditioned_asvrg import STEPS

from .workers.common import EDGES, FEW, L2, MANY, STRENGTH, data, other_cases, ragged

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
# Seconds after which a worker counts as hung.
HUNG = 600
COLLECTIVE = re.compile(r" (all-\w+|all-to-all|collective-\w+|reduce-scatter)(-start)?\(")


def command(worker, *args):
    return [sys.executable, "-m", f"tests.sharding.workers.{worker}", *map(str, args)]


def optimum(n, strength=STRENGTH):
    table, counts = np.unique(np.column_stack(data(n)), axis=0, return_counts=True)
    X, labels = table[:, :-1], table[:, -1]
    x, intercept = cp.Variable(X.shape[1]), cp.Variable()
    f = counts / n @ cp.logistic(-cp.multiply(labels, X @ x + intercept))
    h = cp.norm1(x[EDGES[:, 0]] - x[EDGES[:, 1]]) + cp.norm1(x)
    problem = cp.Problem(cp.Minimize(f + L2 / 2 * cp.sum_squares(x) + strength * h))
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10), x.value


def assert_optimal(found, n):
    objective, x = optimum(n)
    assert found["converged"]
    assert_allclose(found["objective"], objective, rtol=1e-6)
    assert_allclose(found["x"], x, atol=5e-3)


@pytest.fixture(scope="module")
def devices():
    # The inner steps are known by their trip count, which the other tests' flags leave out.
    flags = os.environ["XLA_FLAGS"].replace(",while-loop-trip-count-annotator", "")
    options = {"cwd": ROOT, "env": os.environ | {"XLA_FLAGS": flags}, "timeout": HUNG}
    done = subprocess.run(command("four_devices"), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.fixture(scope="module")
def hosts(tmp_path_factory):
    """Both processes' results."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    log = tmp_path_factory.mktemp("hosts") / "stderr"

    def results(worker):  # gloo also writes to standard output
        return next((json.loads(line) for line in worker.stdout if line.startswith("{")), None)

    with log.open("w") as errors, ThreadPoolExecutor() as pool:
        options = {"cwd": ROOT, "stdout": subprocess.PIPE, "stderr": errors, "text": True}
        workers = [subprocess.Popen(command("two_processes", port, me), **options) for me in (0, 1)]
        try:
            found = list(pool.map(results, workers, timeout=HUNG))
            assert all(found) and not any(w.wait(HUNG) for w in workers), log.read_text()
            return found
        finally:
            for worker in workers:
                worker.kill()
                worker.communicate()


@pytest.mark.parametrize(("case", "n"), [("dense_solve", MANY), ("sparse_wide_run", MANY - 1)])
def test_four_devices_reach_the_optimum(devices, case, n):
    assert_optimal(devices[case], n)


def test_sweep(devices):
    found = devices["sweep"]
    assert np.all(found["converged"])
    for lane, strength in enumerate([STRENGTH, 3 * STRENGTH]):
        objective, x = optimum(FEW, strength)
        assert_allclose(found["objective"][lane], [objective] * 2, rtol=1e-6)
        assert_allclose(found["x"][lane], [x, -x], atol=5e-3)


def test_the_other_losses(devices):
    for name, case in other_cases().items():
        found = devices["other_losses"][name]
        assert found["converged"] and found["sharded"], name
        assert_allclose(found["objective"], case.optimum().objective, rtol=1e-6, err_msg=name)


def test_gradient(devices):
    above, below = (optimum(FEW + 1, STRENGTH + step)[1].sum() for step in (1e-4, -1e-4))
    assert_allclose(devices["gradient"], (above - below) / 2e-4, rtol=1e-3)


@pytest.mark.parametrize("case", ["dense_solve", "sparse_wide_run"])
def test_no_device_holds_all_rows(devices, case):
    program = devices[case]["program"]
    shapes = set(re.findall(r"\b[a-z]+\d*\[([\d,]+)\]", program))
    lengths = {int(length) for shape in shapes for length in shape.split(",")}
    assert MANY // 4 in lengths
    assert not lengths & {MANY, MANY * 6}
    assert {found[0] for found in COLLECTIVE.findall(program)} == {"all-reduce"}


@pytest.mark.parametrize("case", ["dense_solve", "sparse_wide_run"])
def test_inner_steps_do_not_communicate(devices, case):
    program = devices[case]["program"]
    bodies = dict(re.findall(r"^(?:ENTRY )?(%[\w.-]+) [^\n]*\{\n(.*?)^\}", program, re.M | re.S))

    def communicates(name):
        called = set(re.findall(r"%[\w.-]+", bodies[name])) & bodies.keys() - {name}
        return bool(COLLECTIVE.search(bodies[name])) or any(map(communicates, called))

    loops = re.findall(r" while\(.*body=(%[\w.-]+)(.*)", program)
    inner = [body for body, rest in loops if f'"known_trip_count":{{"n":"{STEPS}"' in rest]
    assert inner and not any(map(communicates, inner))
    assert any(communicates(body) for body, _ in loops)


@pytest.mark.parametrize("storage", ["dense", "sparse"])
def test_each_product_matches_numpy(devices, storage):
    X, x, r = np.pad(ragged(FEW), ((0, 1), (0, 0))), np.arange(60.0), np.arange(FEW + 1.0)
    index, cumulative = [202, 0, 101, 50, 51, 101, 153, 12], np.cumsum(r * (r > 60))
    expected = {
        "matvec": X @ x,
        "rmatvec": r @ X,
        "squares_matvec": X**2 @ x,
        "squares_rmatvec": r @ X**2,
        "gram": X.T @ (r[:, None] * X),
        "take": X[index] @ x,
        "take_distinct": X[index[:5]] @ x,
        "locate": np.searchsorted(cumulative, np.linspace(0.001, 0.999, 50) * cumulative[-1]),
        "weights": [1] * FEW + [0],
    }
    for name, value in expected.items():
        assert_allclose(devices[storage][name], value, atol=1e-9, err_msg=name)


def test_large_sparse_shards_have_copies_by_columns(devices):
    X, (copied, found) = ragged(50_001), devices["by_columns"]
    assert copied
    assert_allclose(found, (np.arange(len(X)) % 7.0) @ (X - (X != 0)), atol=1e-7)


def test_sharded_rows_are_recognised_on_every_kind_of_mesh(devices):
    X, labels = data(FEW + 1)
    expected = np.logaddexp(0, -labels * X.sum(axis=1)).mean() + L2 / 2 * 6
    assert len(devices["recognition"]) == 8
    for case, found in devices["recognition"].items():
        assert found == [True, pytest.approx(expected)], case


def test_bad_values_on_any_device_are_named(devices):
    found = devices["refusals"]
    assert "X must be finite; found nan at row 160, column 2" in found["X"]
    assert "found the values [2.0, 4.0]" in found["labels"]
    assert "found -3.0 at row 77" in found["weights"]


def test_two_processes_with_one_class_each_reach_the_optimum(hosts):
    first, second = hosts
    assert_optimal(first["solve"], MANY)
    assert first["solve"] == second["solve"]


def test_padding_across_processes_leaves_the_loss_unchanged(hosts):
    expected = np.mean((ragged(FEW) @ np.arange(60.0) - np.arange(FEW)) ** 2) / 2
    for found in hosts:
        assert_allclose(list(found["values"].values()), [expected] * 3)


def test_bad_input_on_one_process_is_refused_on_both(hosts):
    first, second = hosts
    assert "process 1 were refused" in first["short"]
    assert "targets must have shape (203,)" in second["short"]
    for found in hosts:
        assert "columns of X must be the same on every process; found [60, 59]" in found["columns"]
        assert "found inf at row 200, column 7" in found["inf"]


def test_the_processes_stay_in_step_after_a_refusal(hosts):
    """Had one of them left an exchange early, the next solve would hang or mix up its messages."""
    for found in hosts:
        assert found["solve again"] == found["solve"]

"""Blocks, lanes and results follow the device. A CPU runs an accelerator's choices here."""

import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import jadmm
from jadmm import losses, methods, penalties
from jadmm._base import device
from jadmm._data import as_rows, inputs
from jadmm._data.dense import CentredRows
from jadmm._drivers import recovery

from .programs import longest_scan


def test_a_declared_target_is_part_of_the_key_of_a_trace():
    way = jax.jit(lambda: device.select(lambda: 0, lambda: 1))
    assert way() == 0
    with device.targeting(device.GPU):
        assert way() == 1
    assert way() == 0


def test_a_traced_pass_holds_the_blocks_of_each_platform():
    def gram(X, weights):
        return as_rows(X, "X").gram(weights)

    shapes = [jax.ShapeDtypeStruct(shape, np.float32) for shape in ((10**7, 28), (10**7,))]
    assert longest_scan(gram, *shapes, platform="cpu") > 1000
    assert 1 < longest_scan(gram, *shapes, platform="cuda") < 20


def test_an_accelerators_blocks_give_the_same_products(monkeypatch):
    monkeypatch.setattr(device, "WIDE_BLOCK_ENTRIES", 2**20)  # several blocks, of a small matrix
    rng = np.random.default_rng(0)
    X, x, r = rng.normal(size=(500_001, 9)), rng.normal(size=9), rng.random(500_001)
    M, S = X - x, sp.random_array((70_000, 300), density=0.01, rng=rng, format="csr")
    with device.targeting(device.GPU):
        centred, sparse = CentredRows(*jax.device_put((X, x[None]))), as_rows(S, "X")
        assert_allclose(centred.matvec(x), M @ x, atol=1e-12)
        assert_allclose(centred.gram(r), (M.T * r) @ M, rtol=1e-10)
        weights = jax.device_put(r[:70_000])
        expected = (S.T @ S.multiply(r[:70_000, None])).toarray()
        assert_allclose(sparse.gram(weights), expected, atol=1e-10)
        assert_allclose(sparse.gram_by_blocks(weights), expected, atol=1e-10)


def test_the_lanes_of_a_sweep_follow_the_memory_of_the_device():
    def lanes(X, labels, target):
        problem = jadmm.Problem(losses.logistic(X, labels), penalties.l1(0.01))
        with device.targeting(target):
            return methods.auto().lanes_at_once(problem)

    found, shapes = [], [jax.ShapeDtypeStruct(s, np.float32) for s in ((10**6, 28), (10**6,))]
    targets = device.CPU, device.Target("gpu", 2**34), device.Target("gpu", 2**36)
    jax.eval_shape(lambda *data: found.extend(lanes(*data, t) for t in targets), *shapes)
    assert found[0] <= found[1] and 4 * found[1] <= found[2] < 4 * (found[1] + 1)


def test_the_float64_copy_of_an_accelerators_data_is_made_there(monkeypatch):
    def refuse(dtype, leaf):
        raise AssertionError("an array went to the host")

    X = np.float32([[1, 2], [3, 4.1]])
    loss = losses.squared(X, X[0])
    monkeypatch.setattr(inputs, "is_on_host", lambda array: False)
    monkeypatch.setattr(recovery, "_in", refuse)
    wide = recovery._widened(loss.X).values
    assert wide.dtype == np.float64 and np.array_equal(wide, X)


ON_THE_SECOND_DEVICE = """
import warnings, jax, numpy as np, jadmm
from jadmm._drivers import recovery
jax.config.update("jax_num_cpu_devices", 2)
warnings.simplefilter("ignore", jadmm.ConvergenceWarning)
rng, second = np.random.default_rng(0), jax.devices()[1]
X = rng.normal(size=(50, 2))
X, y = jax.device_put((np.float32(X + 3e4), np.float32(X[:, 0] + rng.normal(size=50))), second)
problem = jadmm.Problem(jadmm.losses.squared(X, y), jadmm.penalties.l1(0.01))
results = {
    "float64": recovery._widened(problem).loss.X,
    "solve": jadmm.solve(problem, polish=False),
    "sweep": jadmm.sweep(problem, [0.1, 0.01], polish=False),
    "grid": jadmm.strength_grid(problem, 3),
}
for name, tree in results.items():
    assert all(leaf.devices() == {second} for leaf in jax.tree.leaves(tree)), name
"""


@pytest.mark.slow
def test_results_stay_on_the_device_of_their_data():
    command = [sys.executable, "-c", ON_THE_SECOND_DEVICE]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr

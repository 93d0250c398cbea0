"""Indices out of range, integers that wrap, strict settings, and refusals that take no memory."""

import subprocess
import sys
import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

import jadmm
from jadmm import graphs, losses, operators, penalties, sharding
from jadmm._data import inputs

M, ONES = np.arange(1.0, 7).reshape(2, 3), np.ones(2)
LOSS = losses.squared(M, ONES)
USES = {
    "X": lambda matrix: losses.squared(matrix, ONES),
    "A": lambda matrix: jadmm.Problem(LOSS, penalties.l1(1.0), A=matrix),
    "B": lambda matrix: jadmm.Problem(LOSS, penalties.l1(1.0), A=M, B=matrix),
}


def shifted(kind, by):
    if kind == "bcoo":
        good = BCOO.fromdense(M)
        return BCOO((good.data, good.indices + np.array([[0, by]])), shape=M.shape)
    matrix = sp.coo_array(M).asformat(kind)
    indices = matrix.coords[1] if kind == "coo" else matrix.indices
    indices += by
    return matrix


@pytest.mark.parametrize("name", USES)
@pytest.mark.parametrize("by", [1, -1])
@pytest.mark.parametrize("kind", ["csr", "csc", "coo", "bsr", "bcoo"])
def test_sparse_indices_out_of_range_are_refused(kind, by, name):
    with pytest.raises(ValueError, match=f"indices of {name} .*numbering starts at 0"):
        USES[name](shifted(kind, by))


def test_sharded_and_learned_matrices_are_checked_too():
    for use in (lambda X: sharding.shard_rows(X, ONES), graphs.learn):
        with pytest.raises(ValueError, match="numbering starts at 0"):
            use(shifted("csr", 1))


def test_row_pointers_that_fall_are_refused():
    matrix = sp.csr_array(M)
    matrix.indptr[1] = 7
    with pytest.raises(ValueError, match="indptr of X"):
        USES["X"](matrix)


def test_a_traced_index_out_of_range_gives_nan():
    value = jax.jit(lambda X: losses.squared(X, ONES).value(np.ones(3)))
    assert value(shifted("bcoo", 0)) == (5**2 + 14**2) / 4
    assert all(np.isnan(value(shifted("bcoo", by))) for by in (1, -1, 2**32))


def test_repeated_small_integers_add_up_without_wrapping():
    values, zeros = np.array([100, 100], np.int8), np.zeros(2, int)
    for X in (sp.coo_array((values, (zeros, zeros))), sp.csr_array((values, zeros, [0, 2]))):
        assert (operators.stack(X) @ [1.0]).tolist() == [200]


@pytest.mark.parametrize(
    "make",
    [
        lambda big: losses.finite_sum(lambda x, count: x[0] * count, big, 1),
        lambda big: operators.graph([(0, big[0])], 3),
        lambda big: operators.select(big, 3),
        lambda big: penalties.group_lasso([1.0, 1.0], big),
    ],
)
def test_integers_past_int32_are_refused(make):
    with jax.enable_x64(False), pytest.raises(ValueError, match=f"found {2**32 + 1}"):
        make(np.array([2**32 + 1]))


def test_constructors_under_strict_settings():
    def build(number, whole):
        edges = np.array([[0, 1]]) * whole
        parts = operators.graph(edges, 3, number, whole), operators.select(edges[0], 3)
        trend = operators.differences(3, 2, whole * np.arange(3))
        A = operators.stack(*parts, trend, number * operators.identity(3))
        h = penalties.blocks(
            (penalties.l1(whole, lower=0), 1),
            (penalties.sparse_group(number, edges[0], number), 2),
            (penalties.box(-number, whole), 2),
            (penalties.nuclear(number, (1, 2)), 2),
        )
        loss = losses.logistic(M, edges[0], weights=1 + edges[0], l2=whole)
        problem = jadmm.Problem(loss, h, A)
        return problem, problem.penalty.prox(problem.A @ np.ones(3), 1.0)

    with jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        for make in (build, jax.jit(build)):
            assert make(0.5, 1)[1].tolist() == [
                0,
                0.5,
                0.5,
                0,
                0.5,
                *[pytest.approx(0.146447, 1e-5)] * 2,
            ]
        slope = jax.grad(lambda number: penalties.l1(number).value(ONES))(0.5)
    assert slope == 2


@pytest.mark.parametrize("dtype", [bool, "boolean", "Int8"])
def test_a_frame_of_dummies_makes_no_python_objects(dtype):
    frame = pd.DataFrame(np.eye(20, dtype=bool)[np.arange(5000) % 20]).astype(dtype)
    frame["a"] = np.arange(5000.0)
    tracemalloc.start()
    found = inputs.numbers(frame, "X")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(found, frame.astype(float))
    assert peak < 1.5 * found.nbytes


CAPPED = """
import resource
import numpy as np, scipy.sparse as sp
from jadmm import graphs, losses, operators, penalties

np.asarray(penalties.l1(1.0).value(np.ones(2)))  # starts the backend
with open("/proc/self/statm") as file:
    cap = int(file.read().split()[0]) * resource.getpagesize() + 2**29
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for refused in (
    lambda: graphs.learn(np.broadcast_to(0.0, (10**5, 10**5))),
    lambda: graphs.learn(sp.coo_array((10**9, 10**5))),
    lambda: losses.squared(np.broadcast_to(0.0, (2**31, 1)), np.broadcast_to(0.0, 2**31)),
    lambda: losses.squared(sp.coo_array((2**31, 2)), [0.0]),
    lambda: operators.gradient((2**15, 2**15)),
    lambda: operators.from_function(lambda x: x, (2**31, 2**31)),
    lambda: operators.stack(*[operators.identity(2**30)] * 2),
):
    try:
        refused()
    except ValueError as error:
        print(error)
print(penalties.group_lasso(1.0, [0, 2**31 - 2]).count)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
def test_sizes_past_a_limit_are_refused_under_a_cap_on_memory():
    run = subprocess.run([sys.executable, "-c", CAPPED], capture_output=True, text=True)
    *messages, count = run.stdout.splitlines() or [run.stderr]
    assert ["max_dense_columns" in m for m in messages] == [True] * 2 + [False] * 5, run.stderr
    assert all("int32" in message for message in messages[2:]) and count == "2"

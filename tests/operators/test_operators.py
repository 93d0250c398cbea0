import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO

from jadmm import losses, operators
from jadmm._data import DenseRows
from jadmm.operators._base import Padded
from jadmm.operators._entrywise import magnitudes_times, single_entry_rows, squares_times
from jadmm.operators._unlisted import unlisted

from ..own_parts import Head, Ring, RunningSum, SparseRing

pytestmark = pytest.mark.core

EYE = np.eye(6)
EDGES = np.array([[0, 1], [4, 2], [0, 1], [3, 3]])
WEIGHTS, SIGNS = np.array([1.0, 2.0, 3.0, 4.0]), np.array([1, -1, 1, -1])
GRAPH = np.array([[1, -1, 0, 0, 0, 0], [0, 0, 2, 0, 2, 0], [3, -3, 0, 0, 0, 0], [0] * 6], float)
CUBE = EYE.reshape(1, 2, 3, 6)
MATRIX = np.arange(18.0).reshape(3, 6) % 4
RING = np.roll(EYE, 1, axis=1) - EYE
MASK = np.array([[1, 1, 0], [1, 1, 1], [0, 0, 1]], bool)  # the cells 0 1 . / 2 3 4 / . . 5
POSITIONS = np.array([0, 1, 3, 7, 8, 9])


def steps_to(following):
    return EYE[following] - EYE


def uneven(t, order):
    D = np.diff(EYE, axis=0)
    for k in range(1, order):
        D = np.diff(k / (t[k:] - t[:-k])[:, None] * D, axis=0)
    return D


KINDS = {
    "identity": (lambda: operators.identity(6), EYE),
    "graph": (lambda: operators.graph(EDGES, 6, WEIGHTS, SIGNS), GRAPH),
    "no edges": (lambda: operators.graph([], 6), EYE[:0]),
    "graph_guided": (lambda: operators.graph_guided(EDGES, 6, WEIGHTS, SIGNS), np.r_[GRAPH, EYE]),
    "chain": (lambda: operators.differences(6), np.diff(EYE, axis=0)),
    "third order": (lambda: operators.differences(6, 3), np.diff(EYE, 3, axis=0)),
    "order past d": (lambda: operators.differences(6, 7), EYE[:0]),
    "grid": (
        lambda: operators.grid((1, 2, 3)),
        np.vstack([np.diff(CUBE, axis=axis).reshape(-1, 6) for axis in range(3)]),
    ),
    "select": (lambda: operators.select([5, 0, 5], 6), EYE[[5, 0, 5]]),
    "matrices": (
        lambda: operators.stack(MATRIX, sp.coo_array(MATRIX), BCOO.fromdense(MATRIX)),
        np.tile(MATRIX, (3, 1)),
    ),
    "scaled": (lambda: -2 * operators.differences(6), -2 * np.diff(EYE, axis=0)),
    "transposed": (lambda: operators.graph(EDGES, 6, WEIGHTS, SIGNS).T, GRAPH.T),
    "gradient": (
        lambda: operators.gradient((2, 1, 3)),
        np.r_[steps_to([3, 4, 5, 3, 4, 5]), 0 * EYE, steps_to([1, 2, 2, 4, 5, 5])],
    ),
    "masked gradient": (
        lambda: operators.gradient((3, 3), MASK),
        np.r_[steps_to([2, 3, 2, 3, 5, 5]), steps_to([1, 1, 3, 4, 4, 5])],
    ),
    "masked grid": (
        lambda: operators.grid((3, 3), MASK),
        EYE[[2, 3, 5, 1, 3, 4]] - EYE[[0, 1, 4, 0, 2, 3]],
    ),
    "even positions": (lambda: operators.differences(6, 3, range(6)), np.diff(EYE, 3, axis=0)),
    "timestamps": (lambda: operators.differences(6, 2, 10**18 + POSITIONS), uneven(POSITIONS, 2)),
    "per output": (
        lambda: operators.per_output(operators.graph_guided(EDGES, 6, WEIGHTS, SIGNS), 2),
        np.kron(np.r_[GRAPH, EYE], np.eye(2)),
    ),
    "dense per output": (lambda: operators.per_output(MATRIX, 3), np.kron(MATRIX, np.eye(3))),
    "function": (lambda: operators.from_function(lambda x: MATRIX @ x, (3, 6)), MATRIX),
    "sparse product": (
        lambda: operators.differences(4) @ operators.graph(EDGES, 6, WEIGHTS, SIGNS),
        np.diff(GRAPH, axis=0),
    ),
    "product": (lambda: Head(2, 6) @ RunningSum(), np.tri(6)[:2]),
    "own": (
        lambda: operators.stack(Ring(6, 2.0), SparseRing(6), RunningSum().T),
        np.r_[2 * RING, RING, np.tri(6).T],
    ),
}


@jax.jit
def views(A, x, u):
    """Every way to read A, in one program: done eagerly, each operation would compile alone."""
    entries, ones = A.entries(float), jnp.ones_like(u)
    return {
        "columns": A @ jnp.eye(len(x)),
        "entries": entries.values if isinstance(entries, DenseRows) else entries.to_dense(),
        "gram": entries.gram(ones),
        "squares": entries.squares_rmatvec(ones),
        "product": A @ x,
        "adjoint": A.T @ u,
        "from the left": u @ A,
    }


@pytest.mark.parametrize("kind", KINDS)
def test_equals_its_matrix(kind):
    make, matrix = KINDS[kind]
    A, gram, rng = make(), matrix.T @ matrix, np.random.default_rng(0)
    assert A.shape == matrix.shape
    for _ in range(20):
        x, u = rng.normal(size=A.shape[1]), rng.normal(size=A.shape[0])
        found = views(A, x, u)
        np.testing.assert_allclose(found["product"], matrix @ x, atol=1e-12)
        np.testing.assert_allclose(found["adjoint"], u @ matrix, atol=1e-12)
        np.testing.assert_array_equal(found["from the left"], found["adjoint"])
    np.testing.assert_array_equal(found["columns"], matrix)
    np.testing.assert_array_equal(found["entries"], matrix)
    np.testing.assert_allclose(found["gram"], gram)
    np.testing.assert_allclose(found["squares"], np.diag(gram))


@pytest.mark.parametrize("kind", ["graph", "function"])
def test_products_with_numpy_arrays_outside_jit(kind):
    A, matrix = KINDS[kind][0](), KINDS[kind][1]
    x, u = np.arange(6.0), np.arange(1.0, 1 + len(matrix))
    np.testing.assert_array_equal(A @ x, matrix @ x)
    np.testing.assert_array_equal(u @ A, u @ matrix)


def test_structure_is_not_stored_densely():
    for A in (operators.grid((1000, 1000)), operators.graph_guided(EDGES, 10**6)):
        assert sum(leaf.size for leaf in jax.tree.leaves(A)) <= 16


def test_traced_edge_outside_the_columns_gives_nan():
    apply = jax.jit(lambda edges: operators.graph(edges, 3) @ jnp.arange(3.0))
    np.testing.assert_array_equal(apply(np.array([[0, 2], [1, 3], [-1, 0]])), [-2, np.nan, np.nan])


def test_traced_positions_give_the_same_operator_or_nan():
    matrix = jax.jit(lambda t: operators.differences(6, 4, t).to_dense())
    np.testing.assert_allclose(matrix(POSITIONS), uneven(POSITIONS, 4))
    assert np.isnan(matrix(POSITIONS[::-1])).any(axis=1).all()


def test_a_product_of_long_sparse_operators_keeps_its_band():
    A = operators.differences(10**4 - 1) @ operators.differences(10**4)
    assert A.has_entries and A.bandwidth == 2


def test_an_operator_as_X_is_stored_by_what_it_knows():
    n, targets = 3000, np.arange(3000, dtype=np.float32)
    sparse, free = (losses.squared(X, targets) for X in (operators.identity(n), Ring(n)))
    assert sparse.dtype == free.dtype == np.float32
    assert sum(leaf.size for leaf in jax.tree.leaves((sparse, free))) < 12 * n
    assert sparse.value(targets + 2) == pytest.approx(2)
    assert free.value(np.ones(n)) == pytest.approx(np.mean(targets**2) / 2, rel=1e-5)


@pytest.mark.slow
def test_the_estimates_for_an_operator_without_entries():
    n = 4000
    scales = np.r_[0, np.geomspace(1e-3, 1, n - 1)]
    ring = Ring(n).entries(float)
    assert not Ring(n).has_entries and ring.is_matrix_free
    np.testing.assert_allclose(ring.squares_rmatvec(np.ones(n)), 2, rtol=0.4)
    assert 2 <= ring.map(jnp.abs).matvec(np.ones(n))[0] < 2.1  # the spectral norm is 2
    A = Ring(n) @ operators.from_function(lambda x: scales * x, (n, n))
    found = A.entries(float).squares_rmatvec(np.ones(n))
    assert found[0] == 0 and np.abs(np.log(found[1:] / (2 * scales[1:] ** 2))).mean() < 0.3
    rows, x = ring.take(np.array([5, 0, 5]), distinct=False), np.arange(n) ** 2.0
    assert rows.matvec(x).tolist() == [11, 1, 11] and rows.rmatvec(np.ones(3)) @ x == 23


def test_unlisted_differences_have_the_same_magnitudes():
    parts = operators.gradient((2, 1, 3)), operators.grid((1, 2, 3)), operators.identity(6)
    matrix = np.pad(np.r_[KINDS["gradient"][1], KINDS["grid"][1], EYE], ((0, 0), (0, 1)))
    entries = unlisted(Padded(operators.stack(*parts))).entries(float)
    x, u = 2.0 ** np.arange(7), np.arange(len(matrix)) ** 2.0
    assert not jax.tree.leaves(entries)
    found = jax.jit(lambda x, u: (entries.map(jnp.abs).matvec(x), entries.squares_rmatvec(u)))(x, u)
    np.testing.assert_array_equal(found[0], np.abs(matrix) @ x)
    np.testing.assert_array_equal(found[1], u @ matrix**2)


def test_a_graph_has_the_magnitudes_and_squares_of_its_matrix():
    A = Padded(operators.graph_guided(EDGES[:3], 6, WEIGHTS[:3], SIGNS[:3]))
    matrix, x = np.pad(np.r_[GRAPH[:3], EYE], ((0, 0), (0, 1))), jnp.asarray(2.0 ** np.arange(7))
    np.testing.assert_array_equal(magnitudes_times(A, x), np.abs(matrix) @ x)
    np.testing.assert_array_equal(squares_times(A, x), matrix**2 @ x)
    np.testing.assert_array_equal(single_entry_rows(A, x), np.count_nonzero(matrix, axis=1) == 1)


def test_every_product_asks_for_full_precision():
    for A in (operators.stack(MATRIX), KINDS["function"][0]()):
        for apply in (lambda x, A=A: A @ x, jax.grad(lambda x, A=A: (A @ x).sum())):
            text = jax.jit(apply).trace(np.ones(6)).lower(lowering_platforms=("tpu",)).as_text()
            assert text.count("dot_general") == text.count("[HIGHEST, HIGHEST]") > 0


def function(matvec, rmatvec=None):
    return lambda: operators.from_function(matvec, (6, 6), rmatvec)


REFUSED = {
    "must increase; found 1 after 1 at row 2": lambda: operators.differences(3, 2, [0, 1, 1]),
    "positions must increase": lambda: operators.differences(2, 1, np.array([2, 1], np.uint8)),
    "positions must have shape": lambda: operators.differences(3, 2, [0, 1]),
    "positions must be finite": lambda: operators.differences(2, 1, [0, np.nan]),
    "mask must have the grid's shape": lambda: operators.grid((3, 2), MASK),
    "mask must be boolean": lambda: operators.gradient((3, 3), 0.5 * MASK),
    "true cells in mask": lambda: operators.gradient((3, 3), 0 * MASK),
    "mask sets the size": lambda: jax.jit(lambda mask: operators.grid((3, 3), mask))(MASK),
    "must be linear": function(jnp.tanh),
    "matvec must be linear": function(lambda x: x + 1),
    "must be the adjoint": function(jnp.cumsum, jnp.cumsum),
    "to a real one of shape": function(jnp.fft.fft),
    "written in JAX": function(np.sort),
    "needs 6 rows on the right": lambda: operators.identity(6) @ operators.identity(5),
    "k must be at least 1": lambda: operators.per_output(MATRIX, 0),
    "must fit int32": lambda: operators.per_output(operators.identity(2**20), 2**20),
    "X must be .*from_function": lambda: losses.squared(jnp.cumsum, np.ones(6)),
    "MatrixLinearOperator.*from_function": lambda: operators.stack(
        scipy.sparse.linalg.aslinearoperator(MATRIX)
    ),
    "matvec must return a real vector": lambda: operators.stack(Head(7, 6)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_arguments(message):
    with pytest.raises((TypeError, ValueError), match=message):
        REFUSED[message]()

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO

from jadmm import operators
from jadmm._data import DenseRows

pytestmark = pytest.mark.core

EYE = np.eye(6)
EDGES = np.array([[0, 1], [4, 2], [0, 1], [3, 3]])
WEIGHTS, SIGNS = np.array([1.0, 2.0, 3.0, 4.0]), np.array([1, -1, 1, -1])
GRAPH = np.array([[1, -1, 0, 0, 0, 0], [0, 0, 2, 0, 2, 0], [3, -3, 0, 0, 0, 0], [0] * 6], float)
CUBE = EYE.reshape(1, 2, 3, 6)
MATRIX = np.arange(18.0).reshape(3, 6) % 4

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
}


@pytest.mark.parametrize("kind", KINDS)
def test_equals_its_matrix(kind):
    make, matrix = KINDS[kind]
    A = make()
    assert A.shape == matrix.shape
    np.testing.assert_array_equal(A @ np.eye(A.shape[1]), matrix)
    entries = jax.jit(lambda A: A.entries(float))(A)
    dense = entries.values if isinstance(entries, DenseRows) else entries.to_dense()
    np.testing.assert_array_equal(dense, matrix)


@pytest.mark.parametrize("kind", KINDS)
@given(seed=st.integers(0, 2**32 - 1))
def test_adjoint(kind, seed):
    A, rng = KINDS[kind][0](), np.random.default_rng(seed)
    x, u = rng.normal(size=A.shape[1]), rng.normal(size=A.shape[0])
    np.testing.assert_allclose(u @ (A @ x), (A.T @ u) @ x, atol=1e-12)
    np.testing.assert_array_equal(u @ A, A.T @ u)


def test_structure_is_not_stored_densely():
    for A in (operators.grid((1000, 1000)), operators.graph_guided(EDGES, 10**6)):
        assert sum(leaf.size for leaf in jax.tree.leaves(A)) <= 16


def test_traced_edge_outside_the_columns_gives_nan():
    apply = jax.jit(lambda edges: operators.graph(edges, 3) @ jnp.arange(3.0))
    np.testing.assert_array_equal(apply(np.array([[0, 2], [1, 3], [-1, 0]])), [-2, np.nan, np.nan])

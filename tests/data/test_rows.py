"""Every way of storing X gives the products of the plain array."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

from jadmm._data import WithOnes, as_rows
from jadmm._data.base import locate
from jadmm._data.pairs import gram_by_pairs

pytestmark = pytest.mark.core

rng = np.random.default_rng(0)
X = rng.normal(size=(2500, 70)) * (rng.random((2500, 70)) < 0.05)  # more than one block of rows
X[3], X[4] = 1.5, 0
INDEX = np.array([7, 3, 4, 2499, 0, *range(100, 130)])


@jax.jit
def products(matrix, x, r):
    rows = as_rows(matrix, "X")
    rows = rows if len(x) == 70 else WithOnes(rows)
    batch = rows.take(INDEX, distinct=True)
    simple = rows.matvec(x), rows.rmatvec(r), rows.squares_matvec(x), rows.squares_rmatvec(r)
    return *simple, rows.gram(r), batch.matvec(x), batch.rmatvec(r[INDEX])


def traced_bcoo():
    """Unsorted, with each entry split in two, and with padding."""
    rows, columns = np.nonzero(X)
    indices = np.r_[np.c_[rows, columns][::-1], np.c_[rows, columns], [X.shape] * 3]
    halves = X[rows, columns] / 2
    return BCOO((np.r_[halves[::-1], halves, np.ones(3)], indices), shape=X.shape)


@pytest.mark.parametrize(
    ("make", "ones"),
    [
        (lambda: X, False),
        (lambda: as_rows(sp.csr_array(X), "X"), True),
        (traced_bcoo, False),
    ],
    ids=["dense", "sparse with ones", "traced BCOO"],
)
def test_products(make, ones):
    assert_products(make(), np.c_[X, np.ones(len(X))] if ones else X)


def assert_products(matrix, M):
    x, r = rng.normal(size=M.shape[1]), rng.normal(size=len(M))
    expected = M @ x, r @ M, M**2 @ x, r @ M**2, (M.T * r) @ M, M[INDEX] @ x, r[INDEX] @ M[INDEX]
    for found, value in zip(products(matrix, x, r), expected, strict=True):
        np.testing.assert_allclose(found, value, atol=1e-10)


@pytest.mark.parametrize("density", [0.1, 0.2, 0.5])
def test_rows_in_wide_segments(density):
    M = rng.normal(size=X.shape) * (rng.random(X.shape) < density)
    M[3], M[4], M[-1] = 1.5, 0, 0
    rows, shuffled = (as_rows(sp.csr_array(part), "X") for part in (M, rng.permuted(M, axis=0)))
    assert rows.values.shape == shuffled.values.shape  # or each pattern would compile anew
    assert rows.values.shape[1] > 1 and rows.values.size <= 1.35 * np.count_nonzero(M)
    assert_products(rows, M)
    weights = rng.normal(size=len(M))
    found = jax.jit(gram_by_pairs)(rows, weights)
    np.testing.assert_allclose(found, (M.T * weights) @ M, atol=1e-10)


def test_the_gradient_of_a_gram_matrix_from_pairs():
    rows, C = as_rows(sp.csr_array(X), "X"), rng.normal(size=(70, 70))
    assert "while" in str(jax.make_jaxpr(rows.gram)(np.ones(len(X))))
    found = jax.jit(jax.grad(lambda w, rows: (C * rows.gram(w)).sum()))(np.ones(len(X)), rows)
    np.testing.assert_allclose(found, ((X @ C) * X).sum(axis=1), atol=1e-10)


@pytest.mark.parametrize("n", [1, 2, 128, 129, 1000])
def test_locate(n):
    mass, fractions = rng.integers(0, 3, n) + 1.0 * (np.arange(n) == 0), np.r_[0, rng.random(50), 1]
    expected = np.searchsorted(np.cumsum(mass), fractions * mass.sum())
    np.testing.assert_array_equal(jax.jit(locate)(mass, fractions), expected)


def test_one_long_row_pads_neither_the_matrix_nor_a_batch():
    n = d = 20_000
    matrix = sp.vstack([sp.eye_array(n - 1, d), np.ones((1, d))])
    rows = as_rows(matrix, "X")
    assert rows.values.size <= 1.25 * matrix.nnz
    for distinct in (True, False):
        batch = jax.eval_shape(lambda rows: rows.take(np.arange(1000), distinct=distinct), rows)  # noqa: B023
        assert batch.values.size <= 4 * (d + 1000)

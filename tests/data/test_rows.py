"""Every way of storing X gives the products of the plain array."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

from jadmm._data import SparseRows, WithOnes, as_rows
from jadmm._data.base import locate
from jadmm._data.pairs import gram_by_pairs
from jadmm._drivers.padding import _with_rows
from jadmm.operators._base import Scaled, converted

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


def large_sparse(seed, n=3000, d=200):
    """A matrix that gets a copy by columns, with an empty column and a full one."""
    own = np.random.default_rng(seed)
    M = own.normal(size=(n, d)) * (own.random((n, d)) < 0.06)
    M[:, 5], M[:, 7] = 0, 3 + own.normal(size=n)
    return M


def test_the_copy_by_columns_follows_every_change_of_the_matrix():
    M, r = large_sparse(0), rng.normal(size=3000)
    rows, means = as_rows(sp.csr_array(M), "X"), 2.0 * (np.arange(200) == 7)
    assert rows.by_columns is not None

    @jax.jit
    def transposed(rows, r):
        doubled = rows.replace(values=2 * rows.values)
        changed = rows.centred(jax.numpy.asarray(means)), rows.pattern(), doubled
        lanes = jax.vmap(rows.rmatvec)(np.arange(3.0)[:, None] * r[None])
        slope = jax.grad(lambda r: rows.rmatvec(r).sum())(r)
        return rows.squares_rmatvec(r), lanes[2], slope, *(own.rmatvec(r) for own in changed)

    expected = r @ M**2, 2 * r @ M, M.sum(axis=1), r @ (M - means[None]), r @ (M != 0), 2 * r @ M
    for found, value in zip(transposed(rows, r), expected, strict=True):
        np.testing.assert_allclose(found, value, atol=1e-9)


def test_a_large_sparse_operator_with_a_factor_for_each_row():
    M, factors, u = large_sparse(0), rng.normal(size=3000), rng.normal(size=3000)
    A = Scaled(converted(sp.csr_array(M), "A"), factors)
    assert A.operator.rows.by_columns is not None
    for found in jax.jit(lambda A, u: (A.rmatvec(u), A.entries(float).rmatvec(u)))(A, u):
        np.testing.assert_allclose(found, (factors * u) @ M, atol=1e-9)


def test_a_long_column_keeps_its_digits_in_float32():
    rows = as_rows(sp.csr_array(np.full((2**20, 1), 0.1, np.float32)), "X")
    found = jax.jit(SparseRows.rmatvec)(rows, np.ones(2**20, np.float32))
    assert rows.by_columns is not None and found.dtype == np.float32
    np.testing.assert_allclose(found, 0.1 * 2**20, rtol=2e-5)


def test_padding_gives_like_matrices_one_shape_by_columns_too():
    matrices = large_sparse(0), large_sparse(1, n=2990)
    padded = [_with_rows(as_rows(sp.csr_array(M), "X"), 3072) for M in matrices]
    first, second = (jax.tree.map(np.shape, rows.by_columns) for rows in padded)
    assert vars(first) == vars(second)
    r = rng.normal(size=3072)
    for M, rows in zip(matrices, padded, strict=True):
        np.testing.assert_allclose(jax.jit(SparseRows.rmatvec)(rows, r), r[: len(M)] @ M, atol=1e-9)


def test_a_pickle_from_before_the_copy_by_columns():
    M, r = large_sparse(0), rng.normal(size=3000)
    stored, old = as_rows(sp.csr_array(M), "X").__getstate__(), object.__new__(SparseRows)
    del stored["by_columns"]
    old.__setstate__(stored)
    np.testing.assert_allclose(jax.jit(SparseRows.squares_rmatvec)(old, r), r @ M**2, atol=1e-9)

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import jadmm
from jadmm import Problem, losses, operators, penalties
from jadmm.selection import adaptive, clusters
from jadmm.selection._clusters import cluster_numbers

from ..test_terms import EDGES, LOSS, TARGETS, D, G, N, X, make


@pytest.fixture(scope="module")
def fit():
    return jadmm.solve(make(0.1, 0.15), tol=1e-10)


def with_y(fit, problem, y):
    """A solution of this problem's shapes. These functions read nothing but y."""
    y = np.asarray(y, float)
    return fit.replace(x=np.zeros((*y.shape[:-1], problem.loss.dim)), y=y, dual=y)


def test_clusters_of_a_fit(fit):
    x = cp.Variable(D)
    penalty = 0.1 * cp.norm1(x) + 0.15 * cp.norm1(G @ x)
    cp.Problem(cp.Minimize(cp.sum_squares(X @ x - TARGETS) / (2 * N) + penalty)).solve(cp.CLARABEL)
    numbers = clusters(make(), fit)
    assert ((numbers == -1) == (np.abs(x.value) < 1e-6)).all() and numbers.max() < D - 2
    equal = np.abs(x.value[:, None] - x.value[None, :]) < 1e-6
    assert ((numbers[:, None] == numbers[None, :]) == equal).all()


@given(st.lists(st.booleans(), min_size=11, max_size=11), st.sampled_from([None, np.array]))
def test_clusters_follow_the_null_space(fit, zeros, convert):
    signs = np.array([1, 1, -1, 1, -1])  # the cycle of the first three edges holds them at zero
    dense = np.vstack([np.eye(D)[EDGES[:, 0]] - signs[:, None] * np.eye(D)[EDGES[:, 1]], np.eye(D)])
    problem = Problem(LOSS, penalties.l1(1.0), (convert or scipy.sparse.csr_array)(dense))
    zeros = np.array(zeros) & (np.arange(11) % 10 < 6)
    numbers = clusters(problem, with_y(fit, problem, [[~zeros]]))[0, 0]
    projector = np.eye(D) - np.linalg.pinv(dense[zeros]) @ dense[zeros]
    joined = (numbers[:, None] == numbers[None, :]) & (numbers >= 0)[:, None]
    assert (joined == (np.abs(projector) > 1e-9)).all()
    assert list(dict.fromkeys(numbers[numbers >= 0])) == list(range(numbers.max() + 1))


def test_clusters_from_edges_and_masks():
    edges, zero = np.array([[4, 1], [0, 2], [2, 3], [3, 5]]), np.arange(6) == 5
    assert cluster_numbers(edges, np.array([1, 1, 0, 1], bool), zero).tolist() == [
        0,
        1,
        0,
        -1,
        1,
        -1,
    ]
    assert cluster_numbers(edges[:0], zero[:0], zero).tolist() == [0, 1, 2, 3, 4, -1]


def test_longer_rows_and_an_offset_fuse_nothing(fit):
    trend = Problem(LOSS, penalties.l1(1.0), operators.differences(D, 2))
    assert clusters(trend, with_y(fit, trend, np.zeros(4))).tolist() == list(range(D))
    shifted = Problem(LOSS, penalties.l1(1.0), c=np.eye(D)[0])
    assert clusters(shifted, with_y(fit, shifted, np.zeros(D))).tolist() == [0] + [-1] * 5


def test_the_adaptive_problem_keeps_the_zeros_at_a_far_weaker_strength(fit):
    problem, y, A = make(0.1, 0.15), np.asarray(fit.y), np.vstack([np.eye(D), G])
    again = jadmm.solve(adaptive(problem, fit, 2).with_strengths(1e-3, relative=True), tol=1e-10)
    x, kept = cp.Variable(D), y != 0
    strengths = 1e-3 * np.repeat([0.1, 0.15], [D, 5])[kept] / y[kept] ** 2
    objective = cp.sum_squares(X @ x - TARGETS) / (2 * N) + strengths @ cp.abs(A[kept] @ x)
    cp.Problem(cp.Minimize(objective), [A[~kept] @ x == 0]).solve(cp.CLARABEL)
    np.testing.assert_allclose(again.x, x.value, atol=1e-5)
    assert not again.y[~kept].any()


def test_adaptive_strengths_of_groups_and_of_a_sweep(fit):
    problem = Problem.from_terms(
        losses.squared(np.eye(4), np.ones(4)),
        groups=penalties.group_lasso([1.0, 2.0], [0, 0, 1, 1]),
        pairs=penalties.isotropic(3.0, 2),
        positive=penalties.l1([1.0, 1.0, 0.0, 1.0], lower=0),
        limits=penalties.box(-9, 9),
    )
    y = np.tile([3.0, 4.0, 0.0, 0.0], 4)
    parts = adaptive(problem, with_y(fit, problem, [y, 2 * y])).penalty.parts
    np.testing.assert_allclose(parts[0].strength, [[1 / 5, 2e6], [1 / 10, 2e6]])
    np.testing.assert_allclose(parts[1].strength, [[1, 3 / 4], [1 / 2, 3 / 8]])
    np.testing.assert_allclose(parts[2].strength[0], [1 / 3, 1 / 4, 0, 1e6])


def test_bad_arguments(fit):
    low_rank, lasso = Problem(LOSS, penalties.nuclear(1.0, (2, 3))), Problem(LOSS, penalties.l1(1))
    for call, message in [
        (lambda: clusters(make(), fit.x), "result of solve or sweep"),
        (lambda: clusters(LOSS, fit), "must be a jadmm.Problem"),
        (lambda: clusters(lasso, fit), r"another problem.*\(6, 11, 11\)"),
        (lambda: jax.jit(clusters)(make(), fit), "concrete values"),
        (lambda: adaptive(make(), fit, -1), "power must be"),
        (lambda: adaptive(low_rank, with_y(fit, lasso, np.ones(D))), "each entry or group"),
        (lambda: adaptive(Problem(LOSS), with_y(fit, lasso, np.ones(D))), "with a strength"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()

"""Real data with known optima."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import jadmm

from .shared import datasets, needs_shared, optimised

pytestmark = needs_shared

# The dense data sets, each with its number of cases.
DENSE = {"a9a": 8, "w8a": 8, "news": 6, "susy": 6, "higgs": 8, "cancer": 6}


def solved(name, convert, keys=1, losses=("logistic", "squared", "huber_hinge"), graphs=None):
    """Each case's solutions, with their true relative gaps."""
    shared = datasets()
    X, labels = shared.load(name)
    solve = optimised(jadmm.solve) if name == "w8a" and keys > 1 else jadmm.solve
    for case in shared.cases():
        if (
            case["data"] != name
            or case["loss"] not in losses
            or graphs not in (None, case["graph"])
        ):
            continue
        edges, given = shared.case_edges(case), convert(X)
        problem = jadmm.Problem(
            getattr(jadmm.losses, case["loss"])(given, labels.astype(given.dtype), l2=case["l2"]),
            jadmm.penalties.l1(case["l1"]),
            jadmm.operators.graph_guided(edges, X.shape[1]),
        )
        A = shared.operator(edges, X.shape[1])
        for key in range(keys):
            solution = solve(problem, key=jax.random.key(key))
            value = shared.objective(solution.x, X, labels, A, case["loss"], case["l1"], case["l2"])
            yield case, solution, value / case["optimum"] - 1


def assert_all_converge(results, count, tol=1e-6):
    results = list(results)
    assert len(results) == count
    for case, solution, gap in results:
        assert solution.converged, case
        assert -1e-8 <= gap <= min(tol, solution.gap + 1e-8), case


@pytest.mark.parametrize("name", DENSE)
def test_dense(name):
    assert_all_converge(solved(name, np.asarray, keys=3), 3 * DENSE[name])


@pytest.mark.parametrize("name", DENSE)
def test_float32(name):
    results = list(solved(name, lambda X: X.astype(np.float32)))
    assert all(solution.x.dtype == np.float32 for _, solution, _ in results)
    assert_all_converge(results, DENSE[name], tol=1e-4)


@pytest.mark.parametrize("name", ["a9a", "w8a", "news"])
def test_csr(name):
    assert_all_converge(solved(name, sp.csr_array, losses=["logistic"], graphs="given"), 4)


def test_text():
    assert_all_converge(solved("text", sp.csr_array), 4)

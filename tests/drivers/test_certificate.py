"""The duality bound is never below the true error, however poor the point."""

import dataclasses

import numpy as np
import pytest
from sklearn.datasets import load_digits

import jadmm

from ..oracle import Case, assert_solves, random_case

GRAPH_ONLY = random_case("huber_hinge", operator="graph", intercept=True)
CASES = {
    "logistic": random_case(),
    "hinge with an intercept and a null space": GRAPH_ONLY,
    "empty columns at the graph's loose end": GRAPH_ONLY.but(X=GRAPH_ONLY.X * [1, 1, 1, 0, 0, 1]),
    "groups with a ridge": random_case(
        "squared",
        operator="select",
        penalty="group",
        groups=np.arange(6) // 3,
        l2=0.01,
        strength=0.1,
    ),
    "nuclear": random_case(operator="identity", penalty="nuclear", shape=(3, 2), strength=0.15),
}


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param(kind, marks=pytest.mark.slow if case.penalty != "l1" else [])
        for kind, case in CASES.items()
    ],
)
def test_bound_holds_everywhere_and_is_tight_near_the_optimum(kind):
    case, rng = CASES[kind], np.random.default_rng(0)
    problem, optimum = case.problem(), case.optimum().objective
    solution = jadmm.solve(problem)
    assert 0 <= jadmm.certify(problem, solution) <= 1e-6 * optimum
    for size in 10 ** rng.uniform(-6, 2, 60):
        moved = {
            name: value + size * rng.choice([0, 1]) * rng.normal(size=value.shape)
            for name in ("x", "intercept", "dual")
            if (value := getattr(solution, name)).ndim or case.intercept
        }
        point = dataclasses.replace(solution, **moved)
        error = case.objective(point.x, point.intercept) - optimum
        assert jadmm.certify(problem, point) >= error - 1e-10


@pytest.mark.slow
def test_bound_reaches_rounding_where_x_is_not_unique():
    case = random_case(operator="identity", strength=1e-5)
    for columns in ([0, 0, 2, 2, 4, 5], [0, 1, 1, 1, 5, 5]):
        assert jadmm.solve(case.but(X=case.X[:, columns]).problem(), tol=1e-12).converged


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_fused_lasso_on_images_with_blank_pixels_is_certified(dtype):
    X, digit = (values.astype(dtype) for values in load_digits(return_X_y=True))
    case = Case(X, digit, "squared", operator="differences", strength=0.01, intercept=True)
    assert_solves(case, tol=1e-6 if dtype == np.float64 else 1e-4)


def test_no_bound_without_a_dual():
    solution = jadmm.solve(random_case().problem())
    assert jadmm.certify(random_case("finite_sum").problem(), solution) == np.inf


@pytest.mark.slow
def test_bound_from_a_part_of_many_rows():
    # With one column and the squared loss the optimum has a closed form.
    rng = np.random.default_rng(0)
    column = rng.normal(size=600_000)
    targets = 2 * column + rng.normal(size=len(column))
    case = random_case("squared", operator="identity").but(X=column[:, None], targets=targets)
    problem, curvature = case.problem(), np.mean(column**2)
    best = (np.mean(column * targets) - case.strength) / curvature
    solution = jadmm.solve(problem)
    assert solution.converged
    assert curvature * (solution.x[0] - best) ** 2 / 2 <= solution.gap * solution.objective

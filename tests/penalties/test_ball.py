import jax
import numpy as np
import pytest

import jadmm
from jadmm import penalties, testing

from ..oracle import random_case

project = jax.jit(lambda radius, v: penalties.l1_ball(radius).prox(v, 1.0))


def test_it_passes_the_checker():
    testing.check_penalty(penalties.l1_ball(1.5), 6)


@pytest.mark.parametrize(
    ("radius", "v", "expected"),
    [
        (0.0, [1.0, -1, 0], [0, 0, 0]),
        (1.0, [0.0, 0, 0], [0, 0, 0]),
        (1.0, [5.0, -5, 4], [0.5, -0.5, 0]),
        (1e-9, [1e12, -1, 3], [1e-9, 0, 0]),
    ],
)
def test_projections_with_ties_zeros_and_a_far_point(radius, v, expected):
    np.testing.assert_allclose(project(radius, np.array(v)), expected, rtol=1e-14)


def test_a_long_projection_is_inside():
    v = np.random.default_rng(0).normal(size=100_000).astype(np.float32)
    for radius in np.float32([1, 1e3, 5e4]):
        assert penalties.l1_ball(radius).value(project(radius, v)) == 0


def test_the_ball_is_the_lasso_at_its_multiplier_and_has_a_derivative():
    case = random_case("squared", operator="identity", strength=0.2)
    lasso = case.optimum(precise=True).x

    def fit(radius):
        solution = jadmm.solve(case.but(penalty="l1_ball", radius=radius).problem(), tol=1e-9)
        return solution.x, solution

    _, slope, found = jax.jvp(fit, (np.abs(lasso).sum(),), (1.0,), has_aux=True)
    assert found.converged and np.abs(found.dual).max() == pytest.approx(0.2, rel=1e-4)
    np.testing.assert_allclose(found.y, lasso, atol=1e-5)
    kept = np.abs(lasso) > 1e-7
    assert not found.y[~kept].any() and not kept.all()
    path = np.linalg.solve(case.X[:, kept].T @ case.X[:, kept], np.sign(lasso[kept]))
    np.testing.assert_allclose(slope[kept], path / (path @ np.sign(lasso[kept])), atol=1e-5)

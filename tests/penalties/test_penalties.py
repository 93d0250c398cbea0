import cvxpy as cp
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ..oracle import random_case

pytestmark = pytest.mark.core

BASE = random_case(operator="identity", strength=0.7, groups=np.array([0, 2, 0, 1, 2, 2]))
CASES = {
    "l1": BASE,
    "l1 per entry": BASE.but(strength=np.array([0, 0.1, 1, 2, 0.5, 0])),
    "group": BASE.but(penalty="group"),
    "group per group": BASE.but(penalty="group", strength=np.array([0, 3, 0.5])),
    "tall nuclear": BASE.but(penalty="nuclear", shape=(3, 2)),
    "wide nuclear": BASE.but(penalty="nuclear", shape=(2, 3)),
    "box": BASE.but(penalty="box"),
    "half-open box": BASE.but(penalty="box", upper=np.inf),
    "blocks": BASE.but(penalty="blocks"),
    "custom": BASE.but(penalty="custom"),
}
prox = jax.jit(lambda penalty, v, step: penalty.prox(v, step))
value = jax.jit(lambda penalty, y: penalty.value(y))


@pytest.mark.parametrize("kind", CASES)
@given(seed=st.integers(0, 2**32 - 1), step=st.floats(0.01, 10))
def test_prox_and_value_match_cvxpy(kind, seed, step):
    case, v, y = CASES[kind], np.random.default_rng(seed).normal(size=6), cp.Variable(6)
    h, bounds = case._h(y)
    model = cp.Problem(cp.Minimize(h + cp.sum_squares(y - v) / (2 * step)), bounds)
    least = model.solve("CLARABEL", tol_gap_rel=1e-9)
    penalty = case.problem().penalty
    ours = np.asarray(prox(penalty, v, step))
    np.testing.assert_allclose(ours, y.value, atol=1e-3)
    reached = float(value(penalty, ours)) + np.sum((ours - v) ** 2) / (2 * step)
    assert reached == pytest.approx(least, abs=1e-6)


@pytest.mark.parametrize("singular_values", [(3, 1), (2, 2), (2, 0), (0, 0), (0.3, 0.3)])
@pytest.mark.parametrize("kind", ["tall nuclear", "wide nuclear"])
def test_nuclear_prox_has_a_derivative_where_singular_values_repeat(kind, singular_values):
    rng, penalty = np.random.default_rng(0), CASES[kind].problem().penalty
    U, _, Vt = np.linalg.svd(rng.normal(size=penalty.shape), full_matrices=False)
    v, direction = (U * singular_values @ Vt).ravel(), rng.normal(size=6)

    def shrunk(t):
        U, sigma, Vt = np.linalg.svd(
            (v + t * direction).reshape(penalty.shape), full_matrices=False
        )
        return (U * np.maximum(sigma - 0.7 * (1 + t), 0) @ Vt).ravel()

    _, slope = jax.jvp(lambda v, step: prox(penalty, v, step), (v, 1.0), (direction, 1.0))
    np.testing.assert_allclose(slope, (shrunk(1e-6) - shrunk(-1e-6)) / 2e-6, atol=1e-7)


def test_box_is_infinite_outside():
    assert CASES["box"].problem().penalty.value(np.full(6, 0.31)) == np.inf

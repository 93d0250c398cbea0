"""The paper's formulas against their definitions, and its bounds against the iterates."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize, minimize_scalar

import jadmm
from jadmm import losses, methods, operators, penalties, theory

from .methods.small import A, D, N, model, states

CONSTANTS = theory.Constants(n=1000, L=3.0, L_f=1.5, mu=0.1, a_max=4.0, a_min=0.5)


@pytest.mark.parametrize("size", [1, 3, 7])
def test_lemma_1_bounds_the_variance_over_all_batches(size):
    small, rng = model(7), np.random.default_rng(0)
    loss, delta = small.problem().loss, float(theory.delta(size, 7))
    subsets = np.array(list(itertools.combinations(range(7), size)))
    changes = jax.jit(
        jax.vmap(lambda rows, x, s: loss.batch(rows).gradient_change(x, s), (0, None, None))
    )
    for x, snapshot in rng.normal(size=(5, 2, D)):
        mean = small.gradient(x) - small.gradient(snapshot)
        errors = np.asarray(changes(subsets, x, snapshot)) - mean
        variance = (errors**2).sum(axis=1).mean()
        single = [small.gradient(x, [i]) - small.gradient(snapshot, [i]) - mean for i in range(7)]
        assert_allclose(errors.mean(axis=0), 0, atol=1e-14)
        assert variance == pytest.approx(delta * np.square(single).sum() / 7, abs=1e-14)
        bregman = small.value(snapshot) - small.value(x) + (x - snapshot) @ small.gradient(x)
        assert variance <= 2 * small.L * delta * bregman + 1e-28


def test_the_theta_sequence_meets_its_recurrence_and_bound():
    theta = np.asarray(theory.theta_sequence(0.9, 50))
    assert theta[0] == 0.9
    assert_allclose((1 - theta[1:]) / theta[1:] ** 2, 1 / theta[:-1] ** 2)
    assert (theta <= 2 / (np.arange(50) + 2)).all()


def test_gamma_min_is_where_the_metric_reaches_the_identity():
    gamma = float(theory.gamma_min(0.2, 0.7, np.linalg.norm(A, 2) ** 2, 0.4))
    assert np.linalg.eigvalsh(gamma * np.eye(D) - 0.2 * 0.7 / 0.4 * A.T @ A)[0] == pytest.approx(1)


def test_constants_equal_numpy_eigenvalues():
    small, chain = model(), np.diff(np.eye(D), axis=0)
    hessian = np.linalg.eigvalsh(small.X.T @ small.X / N)
    expected = [N, small.L, hessian[-1] / 4 + 0.05, 0.05, np.linalg.norm(A, 2) ** 2, 0]
    assert_allclose(theory.constants(small.problem()), expected)

    loss = losses.squared(small.X, small.labels)
    found = theory.constants(jadmm.Problem(loss, penalties.l1(0.1), A=operators.differences(D)))
    assert_allclose(found[2:], [*hessian[[-1, 0]], *np.linalg.eigvalsh(chain @ chain.T)[[-1, 0]]])


def test_beta_star_minimises_the_rate():
    def rate(log_beta):
        return float(theory.theorem_1_rate(CONSTANTS, 10, 200, 0.05, np.exp(log_beta), 0.9))

    best = minimize_scalar(rate, bounds=(-5, 5))
    assert float(theory.beta_star(CONSTANTS)) == pytest.approx(np.exp(best.x), rel=1e-4)


def test_proposition_1_takes_the_best_theta_for_its_step():
    step_size, beta, theta = map(float, theory.proposition_1(CONSTANTS, 10, 200))
    assert theta <= float(theory.first_theta(step_size, CONSTANTS.L, 10, CONSTANTS.n))

    def rate(theta):
        return float(theory.theorem_1_rate(CONSTANTS, 10, 200, step_size, beta, theta))

    assert theta == pytest.approx(minimize_scalar(rate, bounds=(0.1, 0.95)).x, rel=1e-4)
    assert rate(theta) < 1


@pytest.mark.slow
def test_algorithm_1_is_within_theorem_1():
    small, m = model(l2=0.3), 60
    problem = jadmm.Problem(small.problem().loss, penalties.l1(small.l1))
    constants = theory.constants(problem)
    chosen = theory.proposition_1(constants, 4, m)
    rate = float(theory.theorem_1_rate(constants, 4, m, *chosen))
    method = methods.asvrg_strongly_convex(
        batch_size=4, inner_steps=m, reset_dual=True, **chosen._asdict()
    )

    def split(v):
        g = small.gradient(v[:D] - v[D:])
        return small.value(v[:D] - v[D:]) + small.l1 * v.sum(), np.append(g, -g) + small.l1

    v = minimize(split, np.zeros(2 * D), jac=True, bounds=[(0, None)] * 2 * D, tol=1e-15).x
    best = v[:D] - v[D:]

    def criterion(x, y):
        """The paper's P, in which h's subgradient at the optimum is -grad f."""
        excess = small.value(x) - small.value(best) + small.l1 * (abs(y).sum() - abs(best).sum())
        return excess + small.gradient(best) @ (y - x)

    assert rate < 0.7
    for epoch, state in enumerate(states(method, problem, 8), start=1):
        found = criterion(np.asarray(state.x), np.asarray(state.y_mean))
        assert found <= rate**epoch * criterion(np.zeros(D), np.zeros(D))


@pytest.mark.parametrize(
    ("call", "assumption"),
    [
        (lambda: theory.beta_star(theory.constants(model().problem())), "full row rank"),
        (lambda: theory.beta_star(CONSTANTS._replace(mu=0.0)), "strongly convex"),
        (lambda: theory.proposition_1(CONSTANTS, 10, 50), "inner_steps >"),
        (lambda: theory.first_theta(0.6, 1.0, 1, 10), "step_size <"),
        (lambda: theory.theorem_1_rate(CONSTANTS, 10, 200, 0.05, 1.0, 1.0), "theta <="),
        (lambda: theory.delta(11, 10), "batch_size <= n"),
        (lambda: theory.constants(model().problem(), max_dense_columns=2), "dense 5 x 5"),
    ],
)
def test_a_failed_assumption_is_named(call, assumption):
    with pytest.raises(ValueError, match=assumption):
        call()


def test_a_failed_assumption_is_nan_under_jit():
    found = jax.jit(jax.vmap(lambda mu: theory.beta_star(CONSTANTS._replace(mu=mu))))(
        np.arange(2.0)
    )
    assert_allclose(found, [np.nan, 0.75**0.5])

"""A loss, a penalty, an operator and a method from outside the package, with public names only."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jadmm
from jadmm import losses, methods

from .marks import slow_except
from .own_parts import Lasso, Ring

rng = np.random.default_rng(0)
X = rng.normal(size=(40, 6))
TARGETS = X @ np.repeat([1.0, -1.0], 3) + rng.normal(size=40)


class PseudoHuber(losses.Family):
    scale: float

    def value(self, t, target):
        return jnp.hypot(self.scale, t - target) - self.scale

    def conjugate(self, r, target):
        return r * target + self.scale * (1 - jnp.sqrt(1 - r * r))


class HeavyState(methods.State):
    velocity: jax.Array


class HeavyPrimalDual(methods.Method):
    """Condat and Vu's steps, with a little momentum."""

    name = "heavy"
    carried = ("velocity",)

    step: float

    def start(self, problem, state):
        return HeavyState(**vars(state), velocity=jnp.zeros_like(state.x))

    def advance(self, problem, state):
        A = problem.padded_A
        force = problem.loss.gradient(state.x) + A.rmatvec(state.dual)
        velocity = 0.1 * state.velocity - self.step * force
        v = state.dual / self.step + A.matvec(state.x + 2 * velocity)
        y = problem.penalty.prox(v, 1 / self.step)
        moved = {"x": state.x + velocity, "y": y, "dual": self.step * (v - y)}
        return state.replace(**moved, velocity=velocity, passes=state.passes + 1)


def problem(strength, scale=1.0):
    loss = losses.glm(PseudoHuber(scale), X, TARGETS, intercept=True)
    return jadmm.Problem(loss, Lasso(strength), Ring(6))


def optimum(strength, scale=1.0):
    x, b = cp.Variable(6), cp.Variable()
    terms = cp.norm(cp.vstack([X @ x + b - TARGETS, np.full(40, scale)]), axis=0) - scale
    total = cp.sum(terms) / 40 + strength * cp.norm1(x[np.r_[1:6, 0]] - x)
    return cp.Problem(cp.Minimize(total)).solve("SCS", eps=1e-11), x.value


METHODS = {"auto": methods.auto(), "own": HeavyPrimalDual(0.3)}


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_a_proof_and_a_sweep(name):
    method = METHODS[name]
    solution, least = jadmm.solve(problem(0.05), method), optimum(0.05)[0]
    assert solution.converged and f"{method.name}.epochs" in solution.state
    assert (
        solution.objective - least - 1e-10 <= jadmm.certify(problem(0.05), solution) <= 2e-6 * least
    )

    fits = jadmm.sweep(problem(1.0), [0.01, 0.2], method=method)
    assert fits.converged.all()
    np.testing.assert_allclose(fits.objective, [optimum(0.01)[0], optimum(0.2)[0]], rtol=1e-6)


@pytest.mark.parametrize("name", slow_except(METHODS, "own"))
def test_a_gradient(name):
    method, at = METHODS[name], np.array([0.05, 1.0])
    slopes = jax.jit(jax.grad(lambda p: jadmm.solve(problem(*p), method, tol=1e-10).x[0]))(at)
    expected = [(optimum(*at + h)[1][0] - optimum(*at - h)[1][0]) / 2e-4 for h in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(slopes, expected, rtol=1e-3)

"""Each check passes right classes, and names the fault of classes that are wrong on purpose."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jadmm import losses, penalties, testing

from .own_parts import Cube, ElasticNet, Head, Lasso, NonNegative, Pairs, Ring, SparseRing, soft


def changed(base, **members):
    return type("Wrong", (base,), members)


@pytest.mark.parametrize(
    "penalty",
    [
        Lasso(np.array([0.5, 2.0, 0.1])),
        ElasticNet(0.5),
        NonNegative(),
        Cube(2.0),
        Pairs(0.7, 5),
        penalties.l1(0.3, lower=[-1, 0, 0.5], upper=[1, np.inf, 2]),
        penalties.isotropic(0.3, 2),
    ],
    ids=lambda penalty: type(penalty).__name__,
)
def test_right_penalties_pass(penalty):
    testing.check_penalty(penalty)


class Stale(Lasso):
    def __init__(self, strength):
        self.strength, self.threshold = strength, strength

    def prox(self, v, step):
        return soft(v, step * self.threshold)


def unsafe_root(self, v, step):
    y = soft(v, step * self.strength)
    return jnp.sign(y) * jnp.sqrt(y * y)


WRONG_PENALTIES = {
    "prox must minimise": changed(Lasso, prox=lambda h, v, step: soft(v, h.strength)),
    "must minimise value": changed(Lasso, prox=lambda h, v, t: soft(v, 1.02 * t * h.strength)),
    "value must be convex": changed(Lasso, value=lambda h, y: jnp.sqrt(jnp.abs(y)).sum()),
    "value must return a scalar": changed(Lasso, value=lambda h, y: jnp.abs(y)),
    "must work under jit": changed(Lasso, value=lambda h, y: np.abs(np.asarray(y)).sum()),
    "NaN or inf at v = 0": changed(Lasso, prox=lambda h, v, t: soft(v, t * h.strength) * v / v),
    "inf outside its domain": changed(Lasso, conjugate=lambda h, s: 0.0),
    "conjugate.s. must equal": changed(ElasticNet, conjugate=lambda h, s: s @ s / 2),
    "one step for each entry": changed(
        ElasticNet, prox=lambda h, v, step: ElasticNet.prox(h, v, jnp.mean(step))
    ),
    "after with_strength": Stale,
    "derivative of prox must be finite": changed(Lasso, prox=unsafe_root),
    "must match finite differences": changed(
        Lasso, prox=lambda h, v, step: jax.lax.stop_gradient(soft(v, step * h.strength))
    ),
}


@pytest.mark.parametrize("message", WRONG_PENALTIES)
def test_wrong_penalties_are_named(message):
    with pytest.raises(AssertionError, match=message):
        testing.check_penalty(WRONG_PENALTIES[message](0.5), 3)


@pytest.mark.parametrize("operator", [Head(2, 6), SparseRing(6, 2.0), Ring(5000)], ids=repr)
def test_right_operators_pass(operator):
    testing.check_operator(operator)


WRONG_OPERATORS = {
    "must be linear": changed(Ring, matvec=lambda A, x: x + 1e-2),
    "matvec must be linear": changed(Ring, matvec=lambda A, x: jnp.clip(x, -5, 5)),
    "must be the adjoint": changed(Ring, rmatvec=Ring.matvec),
    "rmatvec must return shape": changed(Ring, rmatvec=lambda A, u: u[1:]),
    r"real vector of shape \(6,\)": changed(Ring, matvec=lambda A, x: jnp.diff(x)),
    "under jit": changed(Ring, matvec=lambda A, x: x if A.weight > 0 else -x),
    "to_dense must agree": changed(Ring, to_dense=lambda A: np.eye(6)),
    "nonzeros must agree": changed(SparseRing, matvec=lambda A, x: jnp.roll(x, 1) - x),
    "in row order": changed(SparseRing, row_length=3),
}


@pytest.mark.parametrize("message", WRONG_OPERATORS)
def test_wrong_operators_are_named(message):
    with pytest.raises(AssertionError, match=message):
        testing.check_operator(WRONG_OPERATORS[message](6))


class Poisson(losses.Family):
    def value(self, t, count):
        return jnp.exp(t) - count * t

    def conjugate(self, r, count):
        return jax.scipy.special.xlogy(r + count, r + count) - (r + count)


class Logistic(losses.Family):
    """Its conjugate is right only for the labels -1 and 1."""

    def value(self, t, label):
        return jax.nn.softplus(-label * t)

    def conjugate(self, r, label):
        return -jax.scipy.special.entr(-label * r) - jax.scipy.special.entr(1 + label * r)


class Huber(losses.Family):
    delta: float = 1.0

    def value(self, t, target):
        size = jnp.abs(t - target)
        return jnp.where(size < self.delta, size**2 / 2, self.delta * (size - self.delta / 2))

    def conjugate(self, r, target):
        return jnp.where(jnp.abs(r) <= self.delta, r * target + r**2 / 2, jnp.inf)


@pytest.mark.parametrize("family", [Poisson(), Logistic(), Huber(0.7)], ids=repr)
def test_right_families_pass(family):
    testing.check_family(family)


WRONG_FAMILIES = {
    "value must return the shape": changed(Poisson, value=lambda f, t, c: jnp.exp(t).sum()),
    "entry by entry": changed(Poisson, value=lambda f, t, c: jnp.exp(t - t.mean())),
    "value must be finite": changed(Poisson, value=lambda f, t, c: t - c * jnp.log(t)),
    "value must be convex": changed(Poisson, value=lambda f, t, c: jnp.log1p((t - c) ** 2)),
    "must work under jit": changed(Poisson, value=lambda f, t, c: np.exp(t)),
    "slope must be the derivative": changed(Poisson, slope=lambda f, t, c: jnp.exp(t) + c),
    "curvature must be the derivative": changed(Poisson, curvature=lambda f, t, c: 2 * jnp.exp(t)),
    "max_curvature": changed(Logistic, max_curvature=0.1),
    "conjugate.* must equal": changed(Poisson, conjugate=lambda f, r, c: (r + c) ** 2 / 2),
    "inf outside its domain": changed(
        Huber, conjugate=lambda f, r, y: r * y + jnp.minimum(r**2, 1) / 2
    ),
}


@pytest.mark.parametrize("message", WRONG_FAMILIES)
def test_wrong_families_are_named(message):
    with pytest.raises(AssertionError, match=message):
        testing.check_family(WRONG_FAMILIES[message]())


def test_a_class_in_place_of_an_instance_is_refused():
    with pytest.raises(TypeError, match="an instance of Penalty"):
        testing.check_penalty(Lasso)

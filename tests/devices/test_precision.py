"""Every matrix product asks for full precision, since a GPU or TPU otherwise rounds its factors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jadmm
from jadmm import losses, operators, penalties

from .programs import precisions

rng = np.random.default_rng(0)
X, W = rng.normal(size=(5000, 4)), np.tri(4)
Y, LABELS = X[:, 0] + rng.normal(size=5000), np.arange(5000) % 3


def assert_full_precision(function, *args):
    found = precisions(function, *args)
    assert found and all(found), f"{found.count(False)} of {len(found)} products are rounded"


def with_jvp():
    product = jax.custom_jvp(lambda x: W @ x)
    product.defjvp(lambda x, dx: (jnp.dot(W, *x), jnp.dot(W, *dx)))
    return product


def with_vjp():
    product = jax.custom_vjp(lambda x: W @ x)
    product.defvjp(lambda x: (jnp.dot(W, x), None), lambda _, u: (jnp.dot(u, W),))
    return product


def as_subclass(product):
    class Sums(operators.Operator):
        shape = (4, 4)

        def matvec(self, x):
            return product(x)

    return Sums()


def as_function(product):
    return operators.from_function(product, (4, 4))


LOSSES = {
    "squared": lambda: losses.squared(X, Y, intercept=True, l2=0.1),
    "centred": lambda: losses.logistic(X, Y > 0, intercept=True).centred(),
    "multinomial": lambda: losses.multinomial(X, LABELS, intercept=True),
    "cox": lambda: losses.cox(X, np.exp(Y), LABELS > 0),
    "operator": lambda: losses.squared(as_function(lambda x: W @ x), Y[:4]),
    "finite_sum": lambda: losses.finite_sum(lambda x, row: (row @ x) ** 2, X, 4),
}


@pytest.mark.parametrize("name", LOSSES)
def test_the_methods_of_a_loss(name):
    loss = LOSSES[name]()

    def everything(x):
        value = jax.value_and_grad(loss.value)(x[: loss.dim])
        held = loss.held_out_value(x, jnp.arange(loss.n) < 2)
        rest = () if name == "finite_sum" else loss.pull_back(loss.slopes(loss.predict(x)))
        return value, held, loss.gradient(x), rest

    assert_full_precision(jax.vmap(everything), np.ones((3, loss.size)))


def test_the_products_of_operators_and_penalties():
    dense = jadmm.Problem(LOSSES["squared"](), penalties.l1(0.1), W).A
    own = as_function(lambda x: W @ x)
    every = [
        dense,
        own,
        dense.T,
        2 * own,
        own @ dense,
        operators.stack(dense, own, sp.eye_array(4)),
    ]
    nuclear, subclass = penalties.nuclear(0.1, (2, 2)), as_subclass(lambda x: W @ x)

    def everything(x):
        products = [(A.rmatvec(A.matvec(x)), (A @ x) @ A, A.to_dense()) for A in every]
        prox = jax.value_and_grad(lambda v: nuclear.value(nuclear.prox(v, 1.0)))(x)
        return products, prox, subclass @ x, subclass.rmatvec(x)

    assert_full_precision(jax.vmap(everything), np.ones((3, 4)))


def run(problem):
    return jadmm.run(problem, jadmm.methods.asvrg(), epochs=2, check=False)


# docs/devices.md names the rules that JAX traces only after the solver has returned.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "rule", "driver", "under_jit"),
    [
        (as_subclass, with_jvp, run, False),
        (as_function, with_jvp, run, True),
        (as_subclass, with_jvp, jadmm.solve, True),
    ],
)
def test_a_users_derivative_rule(kind, rule, driver, under_jit):
    loss, A = losses.squared(X[:50], Y[:50]), kind(rule())

    def first(strength):
        return driver(jadmm.Problem(loss, penalties.l1(strength), A)).x[0]

    assert_full_precision(jax.grad(jax.jit(first) if under_jit else first), 0.1)

"""A point is not polished where the loss has no minimum, and is where one only lies far out."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jadmm
from jadmm import losses, penalties

N, GROUP = 60, 10
LOSSES = {
    "logistic": lambda X, y: losses.logistic(X, 2 * (y > 0) - 1, intercept=True),
    "poisson": lambda X, y: losses.poisson(X, y, intercept=True),
    "tweedie": lambda X, y: losses.tweedie(X, y, intercept=True),
    "multinomial": lambda X, y: losses.multinomial(X, y.astype(int), 3, intercept=True),
    "cox": lambda X, y: losses.cox(X, np.arange(N) * 7 % N + 1.0, y > 0),
    "a user's": lambda X, y: losses.linear_model(lambda t, y: jnp.exp(t) - y * t + 2, X, y),
    "a user's flat": lambda X, y: losses.linear_model(
        lambda t, y: jnp.maximum(1 - jnp.where(y > 0, t, -t), 0) ** 2, X, y
    ),
}


@functools.cache
def solver(loss):
    def solve(X, targets, strengths):
        f = LOSSES[loss](X, targets)
        return jadmm.solve(jadmm.Problem(f, penalties.l1(jnp.repeat(strengths, f.dim // 3))))

    return jax.jit(solve)


def cases(seed):
    """Each kind's X, targets and strengths, and whether it has a minimum."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.normal(size=(N, 2)), np.arange(N) < GROUP])
    mixed = np.r_[np.arange(GROUP) % 3, rng.integers(0, 3, N - GROUP)].astype(float)
    empty, free = np.where(X[:, 2] == 1, 0, mixed), np.array([0.01, 0, 0])
    far = np.vstack([X[:-1], [0, 300, 0]])
    return {
        "a group of zeros": (X, empty, free, False),
        "on a column of another scale": (X * [1, 1e-2, 1e3], empty, free, False),
        "along a sum of columns": (X @ [[1, 0, 0], [0, 1, 1], [0, 1, -1]], empty, free, False),
        "with a slight penalty": (X, empty, np.array([0.01, 0, 1e-4]), True),
        "a mixed group": (X, mixed, free, True),
        "repeated columns": (X[:, [0, 2, 2]], mixed, free, True),
        "a row far out": (far, np.r_[mixed[:-1], 0], free, True),
    }


@pytest.mark.parametrize(
    ("loss", "dtype"),
    [
        ("logistic", "float32"),
        ("cox", "float64"),
        pytest.param("poisson", "float64", marks=pytest.mark.slow),
        pytest.param("tweedie", "float32", marks=pytest.mark.slow),
        pytest.param("multinomial", "float64", marks=pytest.mark.slow),
        pytest.param("a user's", "float32", marks=pytest.mark.slow),
        pytest.param("a user's flat", "float64", marks=pytest.mark.slow),
    ],
)
def test_polished_exactly_where_there_is_a_minimum(loss, dtype):
    wrong = []
    for seed in range(5):
        for kind, (*arrays, has_minimum) in cases(seed).items():
            with jax.enable_x64(dtype == "float64"):
                fit = solver(loss)(*(array.astype(dtype) for array in arrays))
            if fit.polished != (has_minimum or loss == "a user's flat"):
                wrong.append(f"{kind}, seed {seed}: {fit!r} at {np.asarray(fit.x)}")
    assert not wrong, "\n".join(wrong)


@pytest.mark.slow
def test_the_intercept_of_an_absent_class_has_no_minimum():
    X, labels, *_ = cases(0)["a mixed group"]
    fits = [solver("multinomial")(X, y, np.full(3, 0.01)) for y in (labels, labels % 2)]
    assert fits[0].polished and not fits[1].polished

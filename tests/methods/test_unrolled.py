"""The derivative of `run` is that of its computation, for every method of the paper."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jadmm
from jadmm import losses, methods, operators, penalties

from .small import BATCH, EDGES, KEY, A, D, N, model

RNG = np.random.default_rng(1)
NUMBERS = {
    "strengths": RNG.uniform(0.01, 0.05, len(A)),
    "l2": 0.05,
    "X": model().X,
    "targets": RNG.normal(size=N),
    "weights": RNG.uniform(0.5, 2, N),
    "edge_weights": RNG.uniform(0.5, 2, len(EDGES)),
    "c": RNG.normal(size=len(A)) / 10,
    "x": RNG.normal(size=D) / 3,
    "step_size": 0.03,
    "beta": 0.3,
    "theta": 0.8,
}
# Here the defaults' maxima are ties: the rows have one length, and A^T A's top eigenvalue repeats.
TIED = NUMBERS | {"X": model(kind="unit").X, "weights": np.ones(N), "edge_weights": np.ones(4)}
DIRECTION = {name: v * RNG.normal(size=np.shape(v)) for name, v in NUMBERS.items()}
PROBE = RNG.normal(size=D)
H, TINY = 1e-6, 1e-8  # for central and for one-sided differences

STEP = ("step_size", "beta")
# The numbers that each method is given, and its other settings. `svrg` derives its numbers from
# the problem, so there the derivative passes through the defaults.
CASES = {
    "asvrg_strongly_convex": ((*STEP, "theta"), {"batch_size": BATCH, "reset_dual": True}),
    "svrg": ((), {"batch_size": BATCH}),
    "sag": (STEP, {"batch_size": BATCH}),
    "sdca": ((), {"batch_size": BATCH}),
    "scas": (STEP, {"batch_size": BATCH}),
    "stoc": (STEP, {"batch_size": BATCH}),
    "opg": (STEP, {"batch_size": BATCH}),
    "batch": (("beta",), {}),
    "batch_linearized": (("beta",), {"linearized": True}),
    "asvrg": ((*STEP, "theta"), {"batch_size": BATCH}),
}


def outcome(name, v):
    given, settings = CASES[name]
    make = getattr(methods, name.removesuffix("_linearized"))
    problem = jadmm.Problem(
        losses.squared(v["X"], v["targets"], l2=v["l2"], weights=v["weights"]),
        penalties.l1(v["strengths"]),
        A=operators.graph_guided(EDGES, D, weights=v["edge_weights"]),
        c=None if name == "sdca" else v["c"],
    )
    method = make(**{each: v[each] for each in given}, **settings)
    return jadmm.run(problem, method, epochs=2, key=KEY, init=v["x"], check=False).x @ PROBE


def moved(numbers, lengths):
    """The numbers, each moved along its direction by its own length."""
    return {name: numbers[name] + lengths[k] * DIRECTION[name] for k, name in enumerate(NUMBERS)}


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CASES if name != "asvrg"])
def test_the_gradient_equals_finite_differences_and_has_no_kink_at_ties(name):
    along = jax.value_and_grad(lambda t, numbers: outcome(name, moved(numbers, [t] * len(NUMBERS))))
    along = jax.jit(jax.vmap(along, (0, None)))
    values, slopes = map(np.asarray, along(np.array([-H, 0, H]), NUMBERS))
    assert abs(slopes[1]) > 1e-3
    assert_allclose(slopes[1], (values[2] - values[0]) / (2 * H), rtol=1e-5)
    values, slopes = map(np.asarray, along(np.array([-TINY, 0, TINY]), TIED))
    assert_allclose(np.diff(values) / TINY, slopes[1], rtol=1e-3)


def test_asvrg_has_the_right_derivative_in_each_input_in_both_modes():
    def function(lengths, numbers):
        return outcome("asvrg", moved(numbers, lengths))

    count = len(NUMBERS)
    points = np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])
    both = jax.jit(jax.vmap(jax.value_and_grad(function), (0, None)))
    values, gradients = map(np.asarray, both(H * points, NUMBERS))
    differences = (values[1 : count + 1] - values[count + 1 :]) / (2 * H)
    assert np.abs(differences).min() > 1e-5
    assert_allclose(gradients[0], differences, rtol=1e-5)
    assert_allclose(jax.jit(jax.jacfwd(function))(points[0], NUMBERS), differences, rtol=1e-5)
    values, gradients = map(np.asarray, both(TINY * points, TIED))
    for side in (values[1 : count + 1] - values[0], values[0] - values[count + 1 :]):
        assert_allclose(side / TINY, gradients[0], rtol=1e-3, atol=1e-6)

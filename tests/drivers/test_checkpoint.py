"""A saved `solution.state` is a stored format, which every later release must read."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jadmm
from jadmm import losses, methods, penalties

TARGETS, STRENGTH = np.array([3.0, 0.5]), 0.5
# f = |x - TARGETS|^2 / 4, so the optimum is TARGETS shrunk by 2 STRENGTH.
OPTIMUM, LEAST = [2.0, 0.0], 1.3125

# Written by release 0.1. Never edit these: add a state for each release that adds names.
POINT = {"x": [1.5, 0.25], "y": [1.25, 0.0], "dual": [0.5, 0.125]}
STORED = {
    "auto": POINT
    | {
        "auto.epochs": 7,
        "auto.beta": [0.25, 2.0],
        "auto.care": [0.5, 0.25],
        "auto.diagonal": [0.5, 0.5],
    },
    "asvrg": POINT
    | {
        "asvrg.epochs": 7,
        "asvrg.z": [1.75, 0.125],
        "asvrg.y_mean": [1.0, 0.0],
        "asvrg.theta": 0.25,
    },
}


def problem():
    return jadmm.Problem(losses.squared(np.eye(2), TARGETS), penalties.l1(STRENGTH))


def stochastic(epochs, init=None):
    return jadmm.run(problem(), methods.asvrg(batch_size=1), epochs=epochs, init=init)


def resume(folder):
    """The new process's part."""
    finish = {"auto": lambda s: jadmm.solve(problem(), init=s), "asvrg": lambda s: stochastic(2, s)}
    for name, go_on in finish.items():
        with np.load(f"{folder}/{name}.npz") as saved:
            np.savez(f"{folder}/{name}_resumed.npz", **go_on(dict(saved)).state)


@pytest.fixture(scope="module")
def resumed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("checkpoints")
    with pytest.warns(jadmm.ConvergenceWarning):
        first = jadmm.solve(problem(), max_epochs=1, tol=0)
    np.savez(folder / "auto.npz", **first.state)
    np.savez(folder / "asvrg.npz", **stochastic(2).state)
    code = (
        "import sys, jax; jax.config.update('jax_enable_x64', True);"
        "from tests.drivers.test_checkpoint import resume; resume(sys.argv[1])"
    )
    subprocess.run([sys.executable, "-c", code, folder], cwd=Path(__file__).parents[2], check=True)

    def load(name):
        with np.load(folder / f"{name}_resumed.npz") as saved:
            return dict(saved)

    return {name: load(name) for name in STORED}


@pytest.mark.slow
def test_auto_goes_on_to_the_optimum_in_a_new_process(resumed):
    assert_allclose(resumed["auto"]["x"], OPTIMUM, atol=3e-3)


@pytest.mark.slow
def test_asvrg_goes_on_in_a_new_process_as_if_it_had_never_stopped(resumed):
    unbroken = stochastic(4).state
    assert resumed["asvrg"].keys() == set(unbroken)
    for name, value in unbroken.items():
        assert_allclose(resumed["asvrg"][name], value, rtol=1e-12, atol=1e-14, err_msg=name)


@pytest.mark.parametrize("name", STORED)
def test_every_stored_name_is_still_read(name):
    state = jadmm.run(problem(), getattr(methods, name)(), epochs=0, init=STORED[name]).state
    for field, value in STORED[name].items():
        assert_allclose(state[field], value, atol=1e-14, err_msg=field)


@pytest.mark.parametrize("name", STORED)
def test_a_state_stored_by_any_method_leads_to_the_optimum(name):
    solution = jadmm.solve(problem(), init=STORED[name] | {"a name from a later release": 1.0})
    assert_allclose(solution.objective, LEAST, rtol=1e-6)


def test_a_state_that_does_not_fit_is_refused():
    with pytest.raises(ValueError, match=r"lacks \['dual'\]"):
        jadmm.solve(problem(), init={"x": [0.0, 0.0], "y": [0.0, 0.0]})
    with pytest.raises(ValueError, match=r"its x has shape \(3,\), and \(2,\) is needed"):
        jadmm.solve(problem(), init=POINT | {"x": [0.0, 0.0, 0.0]})

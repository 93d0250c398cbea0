"""What must hold although a GPU's float32 division is approximate."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jadmm
from jadmm import losses, penalties
from jadmm._problem import Point
from jadmm._verify.certificate.multiplier import Multiplier
from jadmm._verify.systems import Change
from jadmm.losses._build import shares_and_trials


def check_the_bounds():
    values = np.float32(np.random.default_rng(0).uniform(0.5, 3, 2000))
    ratios = np.asarray(jax.jit(jnp.divide)(values, values))
    assert ratios.min() < 1 < ratios.max() and np.ptp(ratios) < 5e-7  # the imitation is at work

    assert (shares_and_trials(jnp.stack([values, 0 * values], axis=1), None)[0] == 1).all()
    huber = losses.huber(np.ones((1, 1), np.float32), [0.0]).family
    assert (jax.vmap(lambda delta: huber.replace(delta=delta).room(9.0, 0.0))(values) == 0).all()
    softmax = losses.multinomial(np.ones((2, 1), np.float32), [0, 1]).family
    slopes, first = np.stack([-values, values], axis=1), np.float32([[1, 0]])
    assert (softmax.project(jnp.asarray(slopes), first) >= -1).all()

    def scale(strength, u):
        loss, one = losses.squared(np.ones((1, 1), np.float32), np.float32([1])), jnp.ones(1)
        problem = jadmm.Problem(loss, penalties.l1(strength))
        multiplier = Multiplier(problem, Point(one, one, 0 * one), one[0], one)
        return multiplier.finished(Change(0 * one, -u * one), 0 * one)[0]

    # Rounded division leaves the scaled multiplier at most one unit past its bound.
    outside = values * np.float32(1 + np.geomspace(1e-7, 1, len(values)))
    scaled = np.float64(jax.jit(jax.vmap(scale))(values, outside)) * outside
    assert (scaled <= np.float64(values) * (1 + np.finfo(np.float32).eps)).all()


@pytest.mark.slow
def test_bounds_hold_under_approximate_division():
    code = f"""
from tests.devices.imitation import as_on_a_gpu
from tests.devices.test_division import {check_the_bounds.__name__} as check
with as_on_a_gpu():
    check()
"""
    root = Path(__file__).parents[2]
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=root)
    assert result.returncode == 0, result.stderr

"""A method that cannot take a problem or a setting says why."""

import jax
import numpy as np
import pytest

import jadmm
from jadmm import losses, methods, penalties

from .small import A, D, N, last, model


def test_sag_refuses_a_table_past_its_limit():
    with pytest.raises(ValueError, match=rf"table of {N} x {D} numbers \(960 bytes\)"):
        methods.sag(batch_size=1, max_table_bytes=959).init(model().problem())


@pytest.mark.parametrize(
    ("make", "advice"),
    [
        (methods.stoc, "use opg"),
        (methods.batch, "linearized=True"),
        (lambda **limit: methods.sag(linearized=False, **limit), "linearized=True"),
        (lambda **limit: methods.svrg(reset_dual=True, **limit), "reset_dual off"),
        (lambda **limit: methods.asvrg_strongly_convex(reset_dual=True, **limit), "reset_dual off"),
    ],
)
def test_a_square_matrix_past_the_limit_is_refused(make, advice):
    with pytest.raises(ValueError, match=f"dense {D} x {D} matrix.*{advice}"):
        jadmm.run(model().problem(), make(max_dense_columns=D - 1), epochs=1)


def test_sdca_needs_a_conjugate_and_a_plain_constraint():
    small = model()
    loss = losses.linear_model(lambda t, target: (t - target) ** 4, small.X, small.labels)
    with pytest.raises(ValueError, match="needs the conjugate"):
        last(methods.sdca(), jadmm.Problem(loss, penalties.l1(0.1)), 1)
    with pytest.raises(ValueError, match="needs y = A x"):
        last(methods.sdca(), model(tau=2.0, c=np.ones(len(A))).problem(), 1)


@pytest.mark.parametrize(
    ("make", "settings", "cause"),
    [
        (methods.asvrg, {"theta": 1.5}, "theta"),
        (methods.asvrg, {"theta": 0.0}, "theta"),
        (methods.asvrg, {"step_size": -1.0}, "step_size"),
        (methods.svrg, {"beta": float("nan")}, "beta"),
        (methods.asvrg, {"step_size": [0.1, 0.0]}, "step_size must be finite and positive"),
        (methods.svrg, {"beta": np.ones((2, 2))}, "beta must be a scalar or a vector"),
        (methods.asvrg, {"theta": [0.5, 0.5]}, "theta must be a scalar"),
        (methods.asvrg, {"theta": lambda epoch: 2.0}, "theta's schedule must be at most 1"),
        (methods.svrg, {"beta": lambda epoch: 0.0}, "beta's schedule must be finite and positive"),
        (methods.svrg, {"step_size": lambda epoch: -1.0}, "step_size's schedule must be finite"),
        (methods.sag, {"step_size": [0.1, 0.1]}, "step_size must be a scalar"),
        (methods.svrg, {"batch_size": 0}, "batch_size"),
        (methods.scas, {"inner_steps": 1}, "inner_steps"),
        (methods.sdca, {"rho": 0.0}, "rho"),
        (methods.sag, {"max_table_bytes": -1}, "max_table_bytes"),
        (methods.opg, {"step_size": 1.0, "mu": 1.0}, "only one"),
        (methods.batch, {"step_size": 1.0}, "linearized=True"),
    ],
)
def test_a_bad_setting_is_named(make, settings, cause):
    with pytest.raises(ValueError, match=cause):
        make(**settings)


@pytest.mark.parametrize(
    ("make", "settings", "cause"),
    [
        (methods.asvrg, {"step_size": lambda epoch: np.ones(3)[epoch]}, "index a JAX array"),
        (methods.asvrg, {"beta": lambda epoch: [1.0, 2.0][epoch]}, "index a JAX array"),
        (methods.svrg, {"beta": lambda epoch: 1.0 if epoch else 2.0}, "jnp.where"),
        (methods.asvrg, {"gamma": lambda epoch: 1.0}, "gamma .* cannot be a schedule"),
        (methods.sag, {"step_size": lambda epoch: 1.0}, "step_size .* cannot be a schedule"),
    ],
)
def test_a_schedule_that_cannot_work_is_explained(make, settings, cause):
    with pytest.raises(TypeError, match=cause):
        make(**settings)


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        (
            methods.asvrg(step_size=np.ones(D + 1)),
            rf"step_size .* \({D},\).* without the intercept",
        ),
        (methods.asvrg_strongly_convex(step_size=[0.1]), r"found shape \(1,\)"),
        (methods.svrg(beta=lambda epoch: np.ones(D)), rf"beta .* \({len(A)},\).* per row of A"),
    ],
)
def test_an_array_of_the_wrong_length_is_refused(method, cause):
    with pytest.raises(ValueError, match=cause):
        jax.eval_shape(method.init, model().problem(intercept=True))

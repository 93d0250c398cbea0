"""A solve that stalls in float32 is finished in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jadmm
from jadmm import losses, penalties
from jadmm._drivers import recovery

from ..random_problems import Structure, cases, trial
from ..random_problems.reference import Centred

pytestmark = pytest.mark.slow

# One row is a thousand times the others, so float32 cannot hold the Hessian.
STIFF = Structure.named("sweep-squared-l1-graph_guided-float32"), 14


def test_the_stalled_lanes_of_a_sweep_get_a_proof_of_their_rounded_points():
    outcomes = trial(*STIFF)
    assert all(each.converged and each.excess <= 1 for each in outcomes)


def test_the_answer_is_in_float32_and_explain_lists_the_rescue():
    inside = []
    with jax.enable_x64(False):
        problem = cases(*STIFF)[0].problem()
        traced, found = jax.eval_shape(jadmm.solve, problem), jadmm.solve(problem)
        assert "float64" in jadmm.explain(problem).rescues[0]
        jax.eval_shape(lambda problem: inside.append(jadmm.explain(problem).rescues), problem)
        assert not jax.config.jax_enable_x64
    assert inside == [()] and found.converged and found.polished
    assert [a.dtype for a in jax.tree.leaves(found)] == [a.dtype for a in jax.tree.leaves(traced)]
    assert found.history.gap[found.epochs - 1] == found.gap


def test_a_stall_in_the_last_epoch_leaves_float64_none_to_take(monkeypatch):
    with jax.enable_x64(False), pytest.warns(jadmm.ConvergenceWarning, match="STALLED"):
        problem = cases(*STIFF)[0].problem()
        with monkeypatch.context() as patch:
            patch.setattr(recovery, "can_widen", lambda *_: False)
            stalled = jadmm.solve(problem)
        found = jadmm.solve(problem, max_epochs=int(stalled.epochs))
    assert found.status == jadmm.Status.STALLED and found.epochs == stalled.epochs


def test_an_optimum_that_float32_cannot_hold_is_still_stalled():
    case = cases(*STIFF)[0]
    case = case.but(targets=case.targets + np.float32(1e7 * case.targets.std()), intercept=True)
    with jax.enable_x64(False), pytest.warns(jadmm.ConvergenceWarning, match="STALLED"):
        jadmm.solve(case.but(X=case.X + np.float32(1e6) * case.X.std(axis=0)).problem())


@pytest.mark.parametrize(
    ("name", "seeds"),
    [
        ("dense-own_squared-l1-identity-intercept-float32", [21, 37, 42]),  # large means
        ("dense-squared-box-matrix-float32", [35, 186]),  # bounds, and an optimum of zero
    ],
)
def test_own_losses_and_bounds_are_finished_too(name, seeds):
    outcomes = [each for seed in seeds for each in trial(Structure.named(name), seed)]
    assert all(each.converged and not each.wrong for each in outcomes)


def test_a_function_that_has_changed_or_needs_float32_is_left_alone():
    case, scale = (
        cases(Structure.named("dense-own_squared-l1-identity-intercept-float32"), 42)[0],
        [0.5],
    )

    def changing(t, target):
        return scale[0] * (t - target) ** 2

    def narrow(t, target):
        return jnp.float32(t - target) ** 2 / 2

    def mixed(t, target):
        return jax.lax.mul((t - target) ** 2, np.float32(0.5))

    def problem(function):
        rows = {"intercept": True, "weights": case.weights, "l2": case.l2}
        loss = losses.linear_model(function, case.X, case.targets, **rows)
        return jadmm.Problem(loss, penalties.l1(case.strength))

    with jax.enable_x64(False):
        problems = [problem(function) for function in (changing, narrow, mixed)]
        assert jadmm.solve(problems[0]).converged
        scale[0] = 5.0
        for each in problems:
            with pytest.warns(jadmm.ConvergenceWarning, match="STALLED"):
                jadmm.solve(each)


def test_a_stalled_solve_reports_the_objective_of_the_point_that_it_returns():
    (case,) = cases(Structure.named("stochastic-tweedie-l1-identity-intercept-float32"), 67)
    with jax.enable_x64(False), pytest.warns(jadmm.ConvergenceWarning, match="STALLED"):
        found = jax.device_get(jadmm.solve(case.problem()))
    true = Centred.of(case.but(copies=None)).objective(found.x, found.intercept)
    assert found.objective == pytest.approx(true, rel=1e-5)

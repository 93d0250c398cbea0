"""Where proximal Newton stalls on a loss with a kink, the default tries its other method."""

import warnings

import jax
import numpy as np

import jadmm
from jadmm import Status, methods
from jadmm._drivers.second_opinion import other_method, retried

from ..oracle import random_case
from ..random_problems import Structure, trial


def test_draws_that_stall_on_a_vertex_converge():
    structure = Structure.named("dense-hinge-l1-graph-intercept-warm")
    outcomes = [outcome for seed in (79, 182, 233) for outcome in trial(structure, seed)]
    assert all(each.converged and not each.wrong for each in outcomes)


def test_only_the_default_method_on_a_kink_has_another():
    kinked, smooth = (random_case(loss).problem() for loss in ("hinge", "logistic"))
    assert other_method(kinked, methods.auto()) is not None
    assert other_method(kinked, methods.prox_newton()) is None
    assert other_method(smooth, methods.auto()) is None


def test_a_stalled_lane_is_replaced_and_the_others_are_kept():
    case, grid = random_case("hinge", intercept=True), [0.1, 0.03, 0.01]
    fits, middle = jadmm.sweep(case.problem(), grid), np.array([False, True, False])
    stalled = fits.replace(
        x=np.where(middle[:, None], 0, fits.x),
        gap=np.where(middle, 1, fits.gap),
        status=np.where(middle, np.int32(Status.STALLED), fits.status),
    )

    def alone(number, **options):
        problem = case.but(strength=grid[number]).problem()
        with warnings.catch_warnings(action="ignore", category=jadmm.ConvergenceWarning):
            return jadmm.solve(problem, other_method(problem, methods.auto()), **options)

    found = retried(stalled, lambda number: alone(number, max_epochs=100))
    best = case.but(strength=grid[1]).optimum().objective
    assert found.converged.all()
    assert case.but(strength=grid[1]).objective(found.x[1], found.intercept[1]) <= best * (1 + 1e-6)
    assert found.history.gap[1, found.epochs[1] - 1] == found.gap[1]
    for new, old in zip(jax.tree.leaves(found), jax.tree.leaves(fits), strict=True):
        np.testing.assert_array_equal(new[~middle], old[~middle])

    kept = retried(stalled, lambda number: alone(number, max_epochs=100, tol=1e-30))
    assert kept.status[1] == Status.STALLED and not kept.x[1].any()

"""Sweeps whose lanes share work, and warm starts."""

import re

import jax
import numpy as np
import pytest

import jadmm
from jadmm import Status, penalties

from ..oracle import assert_solves, random_case
from ..shared import datasets, needs_shared, optimised

TALL = random_case(n=5000, intercept=True)  # enough rows for a shared sample and metric
STRENGTHS = np.array([0.003, 0.2, 0.02, 0.003, 0.05, 0.001, 0.01])
FOLDS = 1.0 * (np.arange(5000) % 2 == np.arange(2)[:, None])
optimised_solve = optimised(jadmm.solve)


def lane(fits, *place):
    return jax.tree.map(lambda leaf: leaf[place], fits)


@jax.jit
def in_blocks(problem, strengths):
    return jadmm.sweep(problem, strengths, chunk_size=3)


def test_blocks_come_back_in_the_callers_order_and_a_bad_lane_harms_no_other():
    optima = {s: TALL.but(strength=s).optimum().objective for s in set(STRENGTHS)}
    for bad in (None, 1, 4):
        strengths = np.where(np.arange(7) == bad, np.nan, STRENGTHS)
        fits = in_blocks(TALL.problem(), strengths)
        for k, strength in enumerate(STRENGTHS):
            if k == bad:
                assert fits.status[k] == Status.DIVERGED
            else:
                assert_solves(TALL.but(strength=strength), lane(fits, k), optima[strength])


@pytest.mark.slow
def test_a_lane_without_a_minimum_harms_no_other():
    separable = TALL.but(targets=np.sign(TALL.X[:, 0]))
    fits = in_blocks(separable.problem(), np.r_[STRENGTHS[:5], 0.0, 1e-4])
    assert fits.converged.tolist() == [True] * 5 + [False, True]
    assert fits.epochs[fits.converged].max() < 20


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["logistic", "squared"])
def test_folds_and_targets_in_one_block(loss, capsys):
    case = random_case(loss, n=5000, intercept=True)
    case = case.but(X=case.X + 100)
    targets = np.stack([case.targets, np.sign(case.X[:, 3] - 101 + case.targets)])
    fits = jadmm.sweep(
        case.problem(), [0.01, 0.05], targets=targets, weights=FOLDS, progress=True, chunk_size=8
    )
    jax.effects_barrier()
    assert fits.x.shape == (2, 2, 2, 6) and "8/8 " in capsys.readouterr().err
    for f, s, t in np.ndindex(2, 2, 2):
        own = case.but(weights=FOLDS[f], strength=[0.01, 0.05][s], targets=targets[t])
        assert_solves(own, lane(fits, f, s, t), own.but(X=own.X - 100).optimum().objective)


@pytest.mark.slow
def test_folds_and_bootstraps_share_one_sample_of_the_rows():
    rng = np.random.default_rng(0)
    weights, strengths = np.r_[FOLDS, rng.poisson(1, (1, 5000))], STRENGTHS[[0, 1, 2, 4, 5]]
    program = jax.jit(lambda problem: jadmm.sweep(problem, strengths, weights=weights))
    lowered = program.lower(TALL.problem())
    batches = set(re.findall(r"tensor<([\dx]*)256x6xf64>", lowered.as_text()))
    assert batches <= {"", "1x", "32x"} and "32x" in batches  # no axis for the lanes
    fits = lowered.compile()(TALL.problem())
    for f, s in np.ndindex(3, 5):
        assert_solves(TALL.but(weights=weights[f], strength=strengths[s]), lane(fits, f, s))


@pytest.mark.slow
def test_the_derivative_of_a_sweep_is_that_of_its_solves():
    def total(fits):
        return fits.x.sum() + fits.intercept.sum()

    def swept(strengths, scale):
        problem = TALL.but(X=scale * (TALL.X + 1)).problem()
        return total(jadmm.sweep(problem, strengths, weights=FOLDS[:1], chunk_size=2, tol=1e-10))

    def exact(strength, scale):
        case = TALL.but(X=scale * (TALL.X[::2] + 1), targets=TALL.targets[::2], strength=strength)
        return total(jadmm.solve(case.problem(), tol=1e-10))

    strengths = STRENGTHS[[0, 2, 4]]
    by_strength, by_scale = jax.jit(jax.grad(swept, (0, 1)))(strengths, 1.0)
    singles = np.array([jax.jit(jax.grad(exact, (0, 1)))(s, 1.0) for s in strengths])
    np.testing.assert_allclose(
        np.r_[by_strength, by_scale], np.r_[singles[:, 0], singles[:, 1].sum()], rtol=1e-3
    )


def test_relative_strengths_keep_their_ratios_and_others_warn():
    own = np.r_[np.full(5, 3.0), 0, np.ones(5)]
    case = random_case("squared", strength=own)
    factors = np.asarray(jadmm.strength_grid(case.problem(), 3, ratio=0.01, relative=True))
    fits = jadmm.sweep(case.problem(), factors, relative=True)
    assert not fits.y[0, own > 0].any() and fits.y[1, own > 0].any()
    for k, factor in enumerate(factors):
        assert_solves(case.but(strength=factor * own), lane(fits, k))
    parts = penalties.blocks((penalties.l1(0.1), 5), (penalties.l1(0.01), 6))
    for problem in (case.problem(), jadmm.Problem(case.problem().loss, parts, case.problem().A)):
        with pytest.warns(UserWarning, match="relative=True"):
            jax.eval_shape(lambda problem=problem: jadmm.sweep(problem, [0.1]))


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (FOLDS[0], r"shape \(F, 5000\)"),
        (-FOLDS, "at least 0"),
        (0 * FOLDS, "sum of each row"),
        (np.nan * FOLDS, "finite"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(ValueError, match=message):
        jadmm.sweep(TALL.problem(), [0.1], weights=weights)


@needs_shared
@pytest.mark.parametrize("name", ["a9a", "higgs"])
def test_warm_starts_save_epochs_along_a_path(name):
    (X, labels), edges = datasets().load(name), datasets().edges(name)
    loss, A = jadmm.losses.logistic(X, labels), jadmm.operators.graph_guided(edges, X.shape[1])
    problems = [jadmm.Problem(loss, penalties.l1(s), A) for s in np.geomspace(2e-2, 1e-5, 32)]
    solve = optimised(lambda problem, init: jadmm.solve(problem, init=init))
    cold = [optimised_solve(problem) for problem in problems[1::3]]
    warm = [cold[0]]
    for problem in problems[2:]:
        warm.append(solve(problem, warm[-1].state))
    assert all(fit.converged for fit in warm)
    assert sum(int(fit.epochs) for fit in warm[3::3]) <= 0.8 * sum(
        int(fit.epochs) for fit in cold[1:]
    )
    assert solve(problems[-1], warm[-1].state).epochs <= 2

"""Each method takes the steps that its authors wrote down."""

import itertools

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chisquare

from jadmm import methods
from jadmm.methods.published import sampling

from . import transcriptions
from .small import (
    BATCH,
    KEY,
    A,
    D,
    N,
    assert_follows,
    assert_resumes,
    last,
    model,
    slow_except,
    states,
)

STEP = {"beta": 0.3, "step_size": 0.15}
GENERAL = {"tau": 1.7, "c": np.linspace(-0.3, 0.4, len(A))}
CASES = {
    "asvrg": ("asvrg", STEP, {}),
    "asvrg-general": ("asvrg", STEP | {"gamma": 2.5, "theta": 0.7}, GENERAL),
    "strongly_convex": ("asvrg_strongly_convex", STEP | {"theta": 0.8}, {}),
    "strongly_convex-reset": ("asvrg_strongly_convex", STEP | {"reset_dual": True}, GENERAL),
    "svrg": ("svrg", STEP | {"average": True}, {}),
    "svrg-reset": ("svrg", STEP | {"strongly_convex": True, "reset_dual": True}, {}),
    "sag": ("sag", STEP, {}),
    "sag-exact": ("sag", STEP | {"linearized": False, "average": True}, GENERAL),
    "sdca": ("sdca", {"rho": 0.1}, {}),
    "sdca-squared": ("sdca", {"rho": 0.1}, {"loss": "squared"}),
    "sdca-hinge": ("sdca", {"rho": 0.1}, {"loss": "huber_hinge"}),
    "scas": ("scas", STEP | {"average": True}, {}),
    "stoc": ("stoc", STEP, {}),
    "stoc-mu": ("stoc", {"beta": 0.3, "mu": 0.5, "average": False}, GENERAL),
    "opg": ("opg", STEP, {}),
    "opg-mu": ("opg", {"beta": 0.3, "mu": 0.5, "average": False}, {}),
    "batch": ("batch", {"beta": 0.3}, {}),
    "batch-linearized": ("batch", STEP | {"linearized": True}, {}),
}
# The default command runs every method once, and the paper's two algorithms in all their forms.
PLAIN = [case for case in CASES if "-" not in case or case.startswith(("asvrg", "strongly_convex"))]


def build(case):
    name, settings, fields = CASES[case]
    size = {} if name == "batch" else {"batch_size": BATCH}
    small = model(**fields)
    method = getattr(methods, name)(**settings, **size)
    return method, small.problem(), getattr(transcriptions, name)(small, **settings)


@pytest.mark.parametrize("case", slow_except(CASES, *PLAIN, "batch-linearized"))
def test_iterates_and_passes_equal_the_transcription(case):
    assert_follows(*build(case))


@pytest.mark.parametrize(
    "case", ["asvrg", "strongly_convex", "svrg", "sag", "sdca", "scas", "stoc", "opg", "batch"]
)
def test_a_saved_state_continues_exactly(case):
    assert_resumes(*build(case)[:2])


def test_batches_takes_any_key_and_size():
    def drawn(key, size=4, steps=3):
        return np.asarray(methods.batches(key, 9, batch_size=size, steps=steps))

    assert drawn(jax.random.PRNGKey(3)).tolist() == drawn(KEY).tolist()
    assert drawn(KEY, size=9).tolist() == [list(range(9))] * 3
    assert drawn(KEY, steps=0).shape == (0, 4)
    with pytest.raises(ValueError, match="batch_size must be at most n=9"):
        drawn(KEY, size=10)
    with pytest.raises(TypeError, match="key must come from"):
        drawn(3)


@pytest.mark.slow
def test_newton_steps_count_as_passes():
    # On a quadratic: one step to the minimiser, one to see that, and one for the derivative.
    assert last(methods.batch(beta=0.3), model(loss="squared").problem(), 2).passes == 6


@pytest.mark.parametrize("name", slow_except(["stoc", "opg"], "opg"))
def test_an_optax_schedule_gives_the_steps(name):
    schedule = optax.piecewise_constant_schedule(0.25, {3: 0.5, 14: 0.25})
    method = getattr(methods, name)(batch_size=BATCH, beta=0.3, step_size=schedule)

    def step(k):
        return 0.25 if k <= 3 else 0.125 if k <= 14 else 0.03125

    expected = transcriptions.decaying(model(), 0.3, step, exact=name == "stoc", average=True)
    assert_follows(method, model().problem(), expected)


def test_theta_one_is_svrg():
    method = methods.asvrg_strongly_convex(batch_size=BATCH, theta=1.0, **STEP)
    expected = transcriptions.svrg(model(), strongly_convex=True, **STEP)
    assert_follows(method, model().problem(), expected)


@pytest.mark.slow
def test_all_rows_and_one_inner_step_is_the_batch_method():
    # The batch method moves x before y, so the two keep their duals half a step apart.
    small = model()
    steps, x, lam = transcriptions.Counted(small, 0.3), np.zeros(D), np.zeros(len(A))
    method = methods.asvrg_strongly_convex(batch_size=N, inner_steps=1, **STEP)
    for state in states(method, small.problem(), 5):
        y = steps.y_step(x, lam)
        x = x - (small.gradient(x) + steps.pull(x, y, lam)) / (1 / 0.15 + 0.3 * transcriptions.a)
        lam = lam + steps.violation(x, y)
        assert_allclose(state.x, x, atol=1e-12)
    batch = methods.batch(linearized=True, **STEP)
    limits = [last(each, small.problem(), 1500).x for each in (method, batch)]
    assert_allclose(*limits, atol=1e-7)


@pytest.mark.parametrize("floyd_limit", [sampling.FLOYD_LIMIT, 0])
def test_batches_are_uniform_among_subsets(floyd_limit, monkeypatch):
    monkeypatch.setattr(sampling, "FLOYD_LIMIT", floyd_limit)
    drawn = np.sort(jax.jit(lambda key: sampling.draw_batches(key, 6, 3, 10_000))(KEY), axis=1)
    subsets, counts = np.unique(drawn, axis=0, return_counts=True)
    assert list(map(tuple, subsets)) == list(itertools.combinations(range(6), 3))
    assert chisquare(counts).pvalue > 1e-3

"""Calls outside a transformation: one program for many fits, and stopping them."""

import contextlib
import functools
import gc
import signal
import weakref

import jax
import numpy as np
import pytest

import jadmm
from jadmm import Status, methods
from jadmm._drivers import compiling, padding, progress, stepping, workspace
from jadmm._drivers.arguments import checked_job, solving

from ..oracle import assert_solves, random_case

CASE = random_case()
STRENGTHS = np.array([0.1, 0.03, 0.01])
# Its steps are far too short, so it never converges.
CRAWLING = methods.svrg(step_size=1e-5)


def crawl(call=jadmm.solve, *args, **options):
    return call(CASE.problem(), *args, method=CRAWLING, polish=False, **options)


@contextlib.contextmanager
def compiling_no_solver():
    """Counts programs and not seconds, so a cache on disk cannot hide one."""
    built, build = [], stepping.Pieces
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stepping, "Pieces", lambda *given: built.append(1) or build(*given))
        yield
    assert not built


@pytest.mark.core
def test_one_program_serves_lanes_starts_weights_limits_and_nearby_sizes():
    first, rng = jadmm.solve(CASE.problem()), np.random.default_rng(0)
    weighted, fewer = (
        CASE.but(weights=rng.random(40)),
        CASE.but(X=CASE.X[3:], targets=CASE.targets[3:]),
    )
    problems, targets = [weighted.problem(), fewer.problem()], np.sign(CASE.X.T[:2])
    with compiling_no_solver(), jax.no_tracing():
        found = [jadmm.solve(problem, init=first, max_epochs=2000) for problem in problems]
    for case, solution in zip((weighted, fewer), found, strict=True):
        assert assert_solves(case, solution).history.gap.shape == (2000,)
    with compiling_no_solver():
        grid = jadmm.strength_grid(CASE.problem(), 4, ratio=0.1)
        fits = jadmm.sweep(CASE.problem(), grid, targets=targets, weights=rng.random((3, 40)))
        jadmm.selection.cross_validate(CASE.problem(), STRENGTHS, folds=4)
    assert fits.converged.shape == (3, 4, 2) and fits.converged.all()


@pytest.mark.slow
def test_a_few_more_non_zeros_share_a_program_and_a_kink_keeps_the_callers_rows():
    case = random_case("hinge", sparse=True, l2=0.1)
    X = case.X * (np.random.default_rng(0).random(case.X.shape) < 0.9)
    first = assert_solves(case := case.but(X=X))
    assert first.state["auto.shares"].shape == (2, 40)
    with compiling_no_solver():
        assert jadmm.solve(case.problem(), init=first).epochs <= 2
        assert_solves(case.but(X=X[1:], targets=case.targets[1:]))


@pytest.mark.parametrize("d", [20, 300])
def test_padding_never_changes_the_method_that_explain_names(d):
    for n in range(900, 1400, 29):
        loss = jadmm.losses.logistic(np.ones((n, d)), np.arange(n) % 2)
        problem = jadmm.Problem(loss, jadmm.penalties.l1(0.1))
        job = checked_job(problem, methods.auto(), None, None, None, solving(10, True, False))
        larger = padding.padded(job, padding.padded_loss(problem, job.method)).problem
        ran, told = jadmm.explain(larger), jadmm.explain(problem)
        assert (ran.method, ran.rule, ran.wrappers) == (told.method, told.rule, told.wrappers), n


def test_fits_on_one_loss_pad_it_once_and_keep_it_no_longer_than_the_caller(monkeypatch):
    padded, pad = [], padding.padded_loss
    monkeypatch.setattr(padding, "padded_loss", lambda *given: padded.append(1) or pad(*given))
    problem = CASE.problem()
    fits = [jadmm.solve(problem.with_strengths(strength)) for strength in STRENGTHS]
    assert len(padded) == 1
    for strength, fit in zip(STRENGTHS, fits, strict=True):
        alone = assert_solves(CASE.but(strength=strength))
        jax.tree.map(np.testing.assert_array_equal, fit, alone)
    flipped = problem.replace(loss=problem.loss.replace(targets=-problem.loss.targets))
    jadmm.solve(problem)
    assert_solves(CASE.but(targets=-CASE.targets), jadmm.solve(flipped))
    targets = weakref.ref(flipped.loss.targets)
    del flipped
    gc.collect()
    assert targets() is None and not workspace._last


@pytest.mark.slow
def test_without_the_polish_a_start_from_another_strength_is_not_tested_before_an_epoch(
    monkeypatch,
):
    case = random_case("squared")
    first = jadmm.solve(case.problem(), polish=False, tol=1e-10)
    tests, judge = [], stepping.Pieces.judge
    monkeypatch.setattr(stepping.Pieces, "judge", lambda *a, **k: tests.append(1) or judge(*a, **k))
    assert jadmm.solve(case.problem(), polish=False, init=first).epochs == 0
    for factor in (0.5, 2):
        other, tests[:] = case.but(strength=factor * case.strength), []
        assert_solves(other, jadmm.solve(other.problem(), polish=False, init=first))
        assert len(tests) == 1


def test_a_large_X_is_not_copied(monkeypatch):
    monkeypatch.setattr(stepping.padding, "SMALL", CASE.X.size - 1)
    seen, problem = [], CASE.problem()
    monkeypatch.setattr(
        stepping.Stepper, "solve_blocks", lambda self: seen.append(self.job) or 1 / 0
    )
    with pytest.raises(ZeroDivisionError):
        jadmm.solve(problem)
    assert seen[0].problem.loss.X.values is problem.loss.X.values


@pytest.mark.filterwarnings("ignore::jadmm.ConvergenceWarning")
@pytest.mark.parametrize(
    "call",
    [
        functools.partial(crawl, max_epochs=150),
        lambda: jadmm.solve(CASE.but(strength=1e-4).problem(), tol=1e-13),
        pytest.param(
            lambda: jadmm.sweep(random_case(n=5000).problem(), STRENGTHS, chunk_size=2, tol=1e-10),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["published", "default", "block"],
)
def test_results_do_not_depend_on_the_slices(call, monkeypatch):
    usual = call()
    monkeypatch.setattr(stepping, "SLICE_SECONDS", 0)
    assert usual.epochs.max() > 1
    for found, expected in zip(jax.tree.leaves(call()), jax.tree.leaves(usual), strict=True):
        np.testing.assert_array_equal(found, expected)


def test_a_time_limit_gives_the_best_point_with_a_true_gap():
    with pytest.warns(jadmm.ConvergenceWarning, match="TIME_LIMIT.*time_limit"):
        found = crawl(time_limit=0)
    objective = CASE.objective(found.x, 0)
    assert found.status == Status.TIME_LIMIT and found.epochs == 1
    assert found.objective == pytest.approx(objective) and objective < np.log(2)
    assert objective / CASE.optimum().objective - 1 <= found.gap == found.history.gap[0] < np.inf
    assert jadmm.solve(CASE.problem(), time_limit=1e6).converged


def test_lanes_that_never_began_say_so_and_can_be_taken_up_again():
    with pytest.warns(jadmm.ConvergenceWarning, match="TIME_LIMIT"):
        fits = jadmm.sweep(CASE.problem(), STRENGTHS[::-1], time_limit=0)
    assert fits.converged[2] == (fits.gap[2] <= 1e-6)
    assert (fits.status[:2] == Status.TIME_LIMIT).all() and fits.epochs.tolist() == [0, 0, 1]
    assert np.isnan(fits.x[:2]).all() and np.isinf(fits.gap[:2]).all()
    again = jadmm.sweep(CASE.problem(), STRENGTHS[::-1], init=fits)
    for strength, lane in zip(STRENGTHS[::-1], again, strict=True):
        assert_solves(CASE.but(strength=strength), lane)


def test_time_limits_that_cannot_be_kept():
    with pytest.raises(ValueError, match=r"time_limit.*transformation"):
        jax.jit(lambda problem: jadmm.solve(problem, time_limit=1))(CASE.problem())
    for bad in (-1, np.nan, "soon", [1, 2], True):
        with pytest.raises((ValueError, TypeError), match="time_limit must be"):
            jadmm.solve(CASE.problem(), time_limit=bad)


def test_compiling_does_not_count_towards_the_limit(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(progress.time, "perf_counter", lambda: now[0])
    clock = progress.Clock(2.0)
    with clock.compiling():
        now[0] += 60
    now[0] += 0.5
    assert clock.left == 1.5


@pytest.fixture
def ctrl_c(monkeypatch):
    """Sends this process's own SIGINT after the first slice of epochs."""
    usual, sent = signal.signal(signal.SIGINT, signal.default_int_handler), []

    def update(*_):
        if not sent:
            sent.append(signal.raise_signal(signal.SIGINT))

    monkeypatch.setattr(
        progress.Bar, "update", lambda bar, *given: compiling.is_traced(given) or update()
    )
    yield
    assert signal.signal(signal.SIGINT, usual) is signal.default_int_handler


@pytest.mark.parametrize(
    ("call", "epochs"),
    [
        (crawl, 1),
        (functools.partial(crawl, jadmm.sweep, STRENGTHS), [1, 0, 0]),
        (lambda: jadmm.run(CASE.problem(), CRAWLING, epochs=10**6, check=False), 1),
    ],
    ids=["solve", "sweep", "run"],
)
def test_ctrl_c_stops_the_work_and_keeps_what_there_is(ctrl_c, call, epochs):
    with pytest.raises(jadmm.Interrupted) as caught:
        call()
    found = caught.value.solution
    assert (found.status == Status.TIME_LIMIT).all() and found.epochs.tolist() == epochs
    assert np.nanmax(found.objective) < np.log(2)


def test_one_bar_for_a_call(capsys):
    epochs = int(jadmm.solve(CASE.problem(), progress=True).epochs)
    shown = capsys.readouterr().err
    assert f"{epochs}/{epochs} " in shown and shown.count("\n") == 1
    jadmm.sweep(CASE.problem(), STRENGTHS, progress=True)
    shown = capsys.readouterr().err
    assert "3/3 " in shown and shown.count("\n") == 1


def test_only_the_latest_programs_are_kept(monkeypatch):
    class Program:
        pass

    monkeypatch.setattr(compiling, "_programs", type(compiling._programs)())
    count, built = compiling.KEPT_PROGRAMS + 3, []
    for k in range(count):
        built.append(weakref.ref(compiling.kept(k, Program)))
        compiling.kept(0, Program)
    gc.collect()
    assert [k for k, program in enumerate(built) if program() is None] == [1, 2, 3]


@pytest.mark.parametrize(
    ("loss", "method"),
    [("logistic", methods.auto()), ("hinge", methods.auto()), ("logistic", methods.asvrg())],
    ids=["default", "kink", "paper"],
)
def test_a_scan_can_carry_the_state_from_its_first_step(loss, method):
    problem = random_case(loss).problem()

    def step(state, strength):
        own = problem.with_strengths(strength)
        state = jadmm.run(own, method, epochs=1, check=False, init=state).state
        return jadmm.solve(own, method, init=state, polish=False).state, None

    first = jadmm.initial_state(problem, method)
    last, _ = jax.eval_shape(lambda: jax.lax.scan(step, first, STRENGTHS))
    assert set(last) == set(first) and not first["x"].any()

"""The loop of `solve`: epochs while the estimate is high, then the polish and the test, and again.

The test sits in an outer loop, so that lanes under `vmap` take it together and not at every epoch.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base import control
from .._base.pytree import choose
from .._kkt import Factor, blank
from .._linalg import divide
from .._problem import Point
from .._solution import Solution, Status
from .._verify import polish as _polish
from .._verify.certificate import Verdict, default_tol
from .._verify.certificate.verdict import relative
from .._verify.report import Pool, Report, start_error
from ..losses._kinked import Smoothing
from ..methods._base import Given, Method, State, advance, begin
from . import exact_hessian
from .forms import Forms, completed
from .implicit import Linearisation
from .log import (
    PATIENCE,
    RUNNING,
    Answer,
    Earlier,
    Log,
    Settings,
    first_log,
    observe,
    solution_of,
    status_of,
)

# After a test that failed, the estimate must fall as far as the gap has to, within these factors.
LEAST_FALL, MOST_FALL = 0.5, 1e-3
# An estimate above this is too far off to polish.
POLISH_BELOW = 0.1
# After the proof: the polish is tried this many more times, each once the estimate has fallen by
# this factor, and within as many epochs again as the proof took, held to this range.
RETRIES, RETRY_FALL, RETRY_EPOCHS = 4, 1e-2, (8, 30)
# The polish's steps of conjugate gradients in all: so many, and so many more for each epoch.
POLISH_STEPS, POLISH_STEPS_PER_EPOCH = 200, 32
# Lanes that still share a Hessian after this many epochs take turns, each with its own.
SHARED_EPOCHS = 12


class _Polishing(NamedTuple):
    """What the polish has spent so far, and the factor that it built last."""

    factor: Factor  # of the last point that was tested
    steps: Array
    retries: Array
    skip: Array  # whether the last polished point could not be proven, so the method's has its turn

    def budget(self, log: Log) -> Array:
        """The steps of conjugate gradients that are left."""
        return POLISH_STEPS + POLISH_STEPS_PER_EPOCH * log.epochs - self.steps


class _Progress(NamedTuple):
    """What the epochs change."""

    state: State
    log: Log
    lowest: tuple[Array, Point]  # the least objective seen at a feasible point, and that point


class _Tests(NamedTuple):
    """What the tests change."""

    threshold: Array  # the estimate below which the gap is tested
    lapse: Array  # the epoch from which the first threshold holds again
    deadline: Array  # the last epoch
    verdict: Verdict  # the last, with the highest floor so far
    status: Array
    answer: Answer  # the best point that was tested
    smoothing: Smoothing | None  # and its rows' slopes
    polishing: _Polishing | None


class Search:
    """One method on one problem, as pure steps on a carry. Nothing here is differentiated.

    After `start`, `epoch` is repeated while `needs_epoch`. Then `judge` sets the status, and while
    that is RUNNING the epochs go on. `run` makes those loops in JAX, and `stepping` in Python.
    """

    def __init__(self, forms: Forms, method: Method[Any], tol: Array, settings: Settings) -> None:
        (self.prepared, self.test), self.problem = forms, forms.test.problem
        self.method, self.tol, self.settings = method, tol, settings
        self.first_threshold = tol / self.test.looseness

    def run(
        self,
        key: Array,
        saved: Mapping[str, Array],
        earlier: Earlier | None = None,
        given: Given | None = None,
    ) -> tuple[Solution, Linearisation]:
        """All the steps as one program, and what they have built that a derivative can use."""

        def round_(carry: tuple[_Progress, _Tests]) -> tuple[_Progress, _Tests]:
            progress, tests = carry
            progress = control.while_loop(
                lambda now: self.needs_epoch(now, tests),
                lambda now: self.epoch(now, tests),
                progress,
            )
            return self.judge(progress, tests)

        first = self.start(key, saved, earlier, given)
        progress, tests = control.while_loop(lambda now: now[1].status == RUNNING, round_, first)
        report, polishing = self.method.report(self.problem, progress.state), tests.polishing
        factor = None if polishing is None else polishing.factor
        return self.solution(progress, tests), Linearisation(
            report.diagonal, report.hessian, factor
        )

    def start(
        self,
        key: Array,
        saved: Mapping[str, Array],
        earlier: Earlier | None = None,
        given: Given | None = None,
    ) -> tuple[_Progress, _Tests]:
        """The first carry. An `earlier` stage's epochs count, and its proof stands."""
        state = begin(self.method, self.prepared, key, saved, given)
        log, report = first_log(self.settings.history, self.tol.dtype, earlier), self._report(state)
        unknown, no = jnp.full_like(self.tol, jnp.inf), jnp.asarray(False)
        status, zero = jnp.asarray(RUNNING, np.int32), jnp.zeros((), np.int32)
        objective, estimate, _ = self.test.estimate(report)
        if earlier is not None:
            state, status = state.replace(passes=state.passes + earlier.passes), earlier.status
        # A warm start may need no epoch at all. From another strength, only the polish gets there.
        if not self.settings.polish:
            error = start_error(self.problem, report.snapshot, report.point, report.diagonal)
            estimate = jnp.maximum(estimate, jnp.nan_to_num(error, posinf=0))
        estimate = (given or Given.of(saved)).pick("dual", estimate, unknown)
        log = log._replace(objective=0 * self.tol, estimate=estimate)
        point, polishing = Point(*self.method.output(state)), None
        if self.settings.polish and _polish.applies(self.problem, report.hessian):
            polishing = _Polishing(_polish.blank_factor(self.problem, report), zero, zero, no)
        tests = _Tests(
            threshold=self.first_threshold,
            lapse=log.epochs,
            deadline=jnp.asarray(self.settings.max_epochs, np.int32),
            verdict=Verdict(unknown, unknown, -unknown, 0 * self.tol, no),
            status=status,
            answer=Answer(point, unknown, unknown, no),
            smoothing=blank(lambda: report.smoothing),
            polishing=polishing,
        )
        return _Progress(state, log, self._lowest((unknown, point), state, objective)), tests

    def solution(self, progress: _Progress, tests: _Tests) -> Solution:
        """The best point so far. Its status is RUNNING if the search would go on."""
        state, answer = progress.state, self._best(progress, tests)
        saved = self.method.save(state) | answer.point._asdict()
        saved |= {} if tests.smoothing is None else tests.smoothing.saved()
        return solution_of(self.problem, answer, tests.status, progress.log, state.passes, saved)

    def _report(self, state: State) -> Report:
        return completed(self.problem, self.method.report(self.problem, state), self.tol)

    def _lowest(
        self, old: tuple[Array, Point], state: State, objective: Array
    ) -> tuple[Array, Point]:
        problem, point = self.problem, Point(*self.method.output(state))
        if not problem.is_composite:
            return old
        lower = objective < old[0]
        if not problem.penalty.has_conjugate:  # then the objective may have h at y
            lower = lower & jnp.isfinite(problem.penalty.value(problem.padded_A.matvec(point.x)))
        return choose(lower, (objective, point), old)

    def _gives_up(self, progress: _Progress) -> Array:
        return jnp.asarray(self.method.gives_up(self.prepared, progress.state, progress.log.epochs))

    def needs_epoch(self, progress: _Progress, tests: _Tests) -> Array:
        """Whether it is not yet time to judge the method's point."""
        log = progress.log
        going = (tests.status == RUNNING) & (log.epochs < tests.deadline)
        going = going & (log.idle < PATIENCE) & jnp.isfinite(log.objective)
        # Now and then the test is made whatever the estimate, which rounding can hold up.
        going = going & (log.epochs < 2 * jnp.maximum(tests.lapse, 2 * PATIENCE))
        threshold = jnp.where(log.epochs < tests.lapse, tests.threshold, self.first_threshold)
        return going & ~self._gives_up(progress) & (log.estimate >= threshold)

    def epoch(self, old: _Progress, tests: _Tests) -> _Progress:
        """One epoch of the method, with the work that the lanes of a block can share."""
        method, turn = self.method, None
        if self.settings.lanes:
            pool = Pool(self.needs_epoch(old, tests), self.settings.lanes)
            if (sharing := method.is_sharing(pool)) is not False:
                turn = _whose_turn(pool, old.log.epochs * sharing)
                method = method.pooled(pool.replace(active=turn))
        state = advance(method, self.prepared, old.state)
        log = observe(self.test, self.method, state, old.log, self.settings.bar)
        new = _Progress(state, log, self._lowest(old.lowest, state, log.objective))
        return new if turn is None else choose(turn, new, old)

    def judge(
        self, progress: _Progress, old: _Tests, stop: Any = False
    ) -> tuple[_Progress, _Tests]:
        """Polishes and tests the method's point, and decides whether to go on.

        Where the caller will `stop` anyway, no time is spent on the polish.
        """
        tol, log, given_up = self.tol, progress.log, self._gives_up(progress)
        state = self.method.refresh(self.prepared, progress.state)
        running, hopeless = old.status == RUNNING, given_up & (log.estimate >= self.first_threshold)
        report = self._report(state)
        pool = Pool(running, self.settings.lanes) if self.settings.lanes else None
        if pool is not None and self.method.is_sharing(pool) is not False:
            report, pool = exact_hessian.for_lanes(self.problem, report, pool)
        report, verified, polishing = self._polished(
            report, log, old.polishing, running & ~(hopeless | stop)
        )
        handed_on = hopeless & (log.epochs < old.deadline) & ~jnp.asarray(stop)
        verdict = self._verdict(state, report, jnp.where(hopeless, 1, tol), pool, handed_on)
        diverged = jnp.isnan(log.estimate) | ~jnp.isfinite(log.objective)
        gap = jnp.where(diverged, jnp.nan, verdict.gap)

        point = report.point._replace(x=self.problem.loss.to_user(report.point.x))
        close = gap <= jnp.maximum(tol, default_tol(tol.dtype))
        new = Answer(point, verdict.objective, gap, verified & close)
        kept = old.answer, old.smoothing
        answer, smoothing = choose(_is_better(new, old.answer, tol), (new, report.smoothing), kept)

        # Where a polished point has no proof, the method's own may yet have one.
        spent, unproven = log.epochs >= old.deadline, verified & ~(gap <= tol)
        skip = unproven & ~spent
        stalled = ((log.idle >= PATIENCE) | verdict.limited) & (gap > old.answer.gap / 2) & ~skip
        status = status_of(verdict.objective, gap, tol, stalled | given_up, spent)
        fall = jnp.clip(divide(tol, 2 * gap), MOST_FALL, LEAST_FALL)
        lower = jnp.minimum(log.estimate * jnp.where(gap <= tol, RETRY_FALL, fall), old.threshold)
        tests = _Tests(
            threshold=jnp.where((log.epochs > 0) & ~skip, lower, old.threshold),
            # The estimate may never fall so far, so the demand lapses once the epochs grow by half.
            lapse=log.epochs + jnp.maximum(log.epochs, PATIENCE) // 2,
            deadline=old.deadline,
            verdict=verdict._replace(gap=gap, floor=jnp.fmax(verdict.floor, old.verdict.floor)),
            status=jnp.where(answer.gap <= tol, np.int32(Status.CONVERGED), status),
            answer=answer,
            smoothing=smoothing,
            polishing=polishing and polishing._replace(skip=skip),
        )
        tests = _with_retry(tests, log, old.answer.gap <= tol, ~given_up & jnp.isfinite(gap))
        log = log._replace(estimate=jnp.full_like(tol, jnp.inf), idle=jnp.zeros_like(log.idle))
        return progress._replace(state=state, log=log), tests

    def _verdict(
        self, state: State, report: Report, tol: Array, pool: Pool | None, handed_on: Array
    ) -> Verdict:
        """The stopping test. A point that is `handed_on` to the next stage is spared the proof.

        A shortcut's Hessian does not suit the point at which it gives up, so that would take long.
        """
        if self.method.gives_up(self.prepared, state, state.epochs) is False:
            return self.test.verdict(report, tol, pool)

        def unproven() -> Verdict:
            objective, unknown = self.test.estimate(report).objective, jnp.full_like(tol, jnp.inf)
            return Verdict(objective, unknown, -unknown, 0 * tol, jnp.asarray(False))

        needed = control.any_lane(~handed_on)
        return control.cond(needed, lambda: self.test.verdict(report, tol, pool), unproven)

    def _polished(
        self, report: Report, log: Log, old: _Polishing | None, wanted: Array
    ) -> tuple[Report, Array, _Polishing | None]:
        """The report that is to be judged, and whether its pattern is verified."""
        if old is None:
            return report, jnp.asarray(False), None
        wanted = wanted & ~old.skip & (jnp.fmin(log.estimate, log.best) < POLISH_BELOW)
        exact = None if self.settings.lanes else exact_hessian.for_tall(self.problem, report)
        given = self.problem, exact or report, wanted, old.budget(log)
        found = _polish.polish(*given, by_matrix=exact is not None)
        new = old._replace(factor=found.factor, steps=old.steps + found.steps)
        return found.report, found.verified, new

    def _best(self, progress: _Progress, tests: _Tests) -> Answer:
        """The answer, unless it has no proof and an earlier point was lower beyond rounding."""
        (objective, point), answer, verdict = progress.lowest, tests.answer, tests.verdict
        if not self.problem.is_composite:
            return answer
        rounding = jnp.nan_to_num(verdict.charge, posinf=0)
        lower = jnp.isfinite(objective) & ~(answer.objective - rounding <= objective)
        lower = lower & (tests.status != Status.CONVERGED.value) & ~answer.polished
        # The lower bound on the optimum holds for any point. Without one, the other's gap stands.
        gap = relative(jnp.abs(objective - verdict.floor) + rounding, jnp.abs(objective))
        gap = jnp.where(
            verdict.floor > -jnp.inf, jnp.maximum(gap, jnp.nextafter(self.tol, 1)), answer.gap
        )
        return choose(lower, Answer(point, objective, gap, answer.polished), answer)


def _is_better(new: Answer, old: Answer, tol: Array) -> Array:
    """A proof comes first, and then the polish. Then the objective decides, or the gap."""
    proven = new.gap <= tol
    between_proofs = proven & (new.polished | (new.objective <= old.objective))
    otherwise = (new.gap <= old.gap) & (proven | new.polished | ~old.polished)
    return jnp.where(old.gap <= tol, between_proofs, otherwise | jnp.isinf(old.gap))


def _with_retry(tests: _Tests, log: Log, had_proof: Array, able: Array) -> _Tests:
    """Goes on after the proof, within limits, while the pattern is not verified."""
    if (polishing := tests.polishing) is None:
        return tests
    proven, retries = tests.status == Status.CONVERGED.value, polishing.retries + had_proof
    last = jnp.minimum(tests.deadline, log.epochs + jnp.clip(log.epochs, *RETRY_EPOCHS))
    deadline = jnp.where(proven & ~had_proof, last, tests.deadline)
    within = (retries < RETRIES) & (log.epochs < deadline) & (polishing.budget(log) > 0)
    more = proven & ~tests.answer.polished & within & (log.idle < PATIENCE) & able
    return tests._replace(
        deadline=deadline,
        status=jnp.where(more, RUNNING, tests.status),
        polishing=polishing._replace(retries=retries, skip=polishing.skip & ~had_proof),
    )


def _whose_turn(pool: Pool, epochs: Array) -> Array:
    """All the active lanes at first, and later only the first of them."""
    rank = (lax.axis_size(pool.axes) - lax.axis_index(pool.axes)).astype(np.int32)
    return pool.active & ((pool.largest(epochs) < SHARED_EPOCHS) | (rank == pool.largest(rank)))

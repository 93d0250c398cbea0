"""Polishing: Newton's steps on the pattern, which is mended after each, until one is only rounding.

This is the primal-dual active set method, a semismooth Newton method (Hintermueller, Ito and
Kunisch, 2002). It is started from a point that is nearly optimal, and has no safeguard of its own:
if it fails, that point comes back.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base import control
from ..._base.pytree import choose
from ..._base.settings import ROUNDING_UNITS
from ..._kkt import Factor, Hessian, blank
from ..._kkt.dense import DenseHessian
from ..._linalg import Map, divide, dot, epsilon, largest
from ..._problem import Point, Problem
from ..._problem.structure import chain_order
from ...losses._base import Snapshot
from ...penalties import Penalty
from ...penalties._norms import Norm
from ..report import Report, value_rounding
from . import recession
from .at_point import active_sets_at, scale_of, size_at, split_at
from .pattern import Pattern, Step
from .rows import ActiveSet, Units, active_set, units_of
from .snapping import snapped
from .terms import Contact, Split

# Newton's steps at most, and the most in a row that do not halve the error's square.
ROUNDS, IDLE_ROUNDS = 12, 3
# A step whose square is this many times the objective has left the optimum for good.
FAR_OFF = 1e3
# A step is rounding if its square, in the objective's units, is below eps to this power. Its gain
# is then far below the objective's last digit.
ROUNDING_POWER = 1.25
# Conjugate gradients reach a relative error of 10% at least, and stop once their error is 1% of the
# rounding error.
ROUGHEST, FINEST = 0.1, 0.01
# A y that lands within this share of its step from a kink was headed for it.
NEAR_SHARE = 1e-2


class Polished(NamedTuple):
    """The outcome of the polish."""

    report: Report  # of the polished point if it is `verified`, and otherwise of the method's own
    verified: Array
    factor: Factor  # of that point's pattern
    steps: Array  # of conjugate gradients


class _Trial(NamedTuple):
    x: Array
    sets: list[ActiveSet]


class _Round(NamedTuple):
    tried: _Trial
    snapshot: Snapshot
    factor: Factor
    next: _Trial
    verified: Array
    giving_up: Array  # whether the next round is to go back to the method's point
    probing: Array  # whether the next round is to look for a direction of recession
    done: Array
    least: Array  # the least square of an error so far
    counts: Array  # rounds, idle rounds, and steps of conjugate gradients


def applies(problem: Problem, hessian: Hessian | None) -> bool:
    """Whether there is a pattern to find, and a linear solve on it that can finish."""
    wide_operator = problem.loss.storage.is_matrix_free and not isinstance(hessian, DenseHessian)
    if problem.B_diagonal is None or wide_operator:
        return False
    if isinstance(problem.penalty, Norm):
        return True
    y = jax.ShapeDtypeStruct((problem.y_size,), problem.loss.dtype)
    try:
        jax.eval_shape(
            lambda h, v: jax.linearize(lambda v: h.prox_each(v, 1.0), v)[0], problem.penalty, y
        )
    except (TypeError, ValueError, NotImplementedError):  # a user's prox that has no derivative
        return False
    return True


@jax.jit(inline=True)  # a loop needs the factor's shape first, and this traces it once for both
def _factor(split: Split, sets: Any, units: Any, hessian: Hessian, scale: Array) -> Any:
    pattern = Pattern.of(split, sets, units, jnp.zeros_like, hessian, scale)
    return pattern.factored(hessian).factor


def blank_factor(problem: Problem, report: Report) -> Factor:
    """Zeros in the shape of `Polished.factor`."""
    split, y = split_at(problem, report, jnp.asarray(True)), [report.point.y]
    y += [report.snapshot.predictions] * split.is_kinked
    sets = [ActiveSet(Contact(v, v), v > 0, jnp.asarray(True)) for v in y]
    return blank(
        _factor, split, sets, [Units(v, v, v, v, v) for v in y], report.hessian, scale_of(report)
    )


def polish(
    problem: Problem, report: Report, wanted: Array, budget: Array, by_matrix: bool = False
) -> Polished:
    """Polishes the report's point if that is `wanted`, in `budget` steps of conjugate gradients.

    With `by_matrix`, the report has the exact Hessian at its point, which then serves every round.
    """
    hessian, scale, size = report.hessian, scale_of(report), size_at(problem, report)
    assert hessian is not None
    exact, x = Split.of(problem), report.point.x
    units = units_of(exact, x, size, scale)
    first = fallback = _Trial(x, active_sets_at(exact, report, units))
    if exact.is_kinked:
        soft = split_at(problem, report, jnp.asarray(True))
        rows = soft.contacts(report.point, report.snapshot, report.smoothing)[1]
        fallback = _Trial(x, [first.sets[0], active_set(soft.terms[1].h, rows, units[1])])
    rounding = _rounding(report, first, units, size)

    can_recede = recession.can_recede(problem.loss)

    def one_round(old: _Round) -> _Round:
        split = split_at(problem, report, old.giving_up)
        trial = choose(old.giving_up, fallback, old.next)
        # Step 1. The method's own y comes back with its point, and x must not hold more than that.
        y, held = trial.sets[0].contact.y, trial.sets[0].held
        held = held & (~old.giving_up | (y == report.point.y))
        x = snapped(problem.A, trial.x, held, -problem.shifted(problem.By(y)), scale)
        # The value is left for the last point alone.
        trial, snapshot = trial._replace(x=x), split.snapshot(x)._replace(value=old.snapshot.value)

        # Steps 2 to 4. Half the steps that are left are kept for later rounds.
        sets, diagonal, probing = trial.sets, scale, old.probing if can_recede else None
        if probing is not None:
            sets, diagonal = _for_probing(problem, sets[0], snapshot, scale, probing)
        factor = _factor(split, sets, units, hessian, diagonal)
        product = _by_matrix(hessian) if by_matrix else split.smooth_product(snapshot)
        pattern = Pattern.of(split, sets, units, product, hessian, diagonal)
        most = jnp.where(old.giving_up, 0, (budget - old.counts[2]) // 2 + 1)
        given = pattern._replace(factor=factor), snapshot, trial, units, size, rounding, most
        step, error, moved, settled = _newton(*given, probing)

        # Step 5.
        verified = settled & (error <= rounding) & ~old.giving_up
        idle = jnp.where(error < old.least / 2, 0, old.counts[1] + 1)
        counts = jnp.stack([old.counts[0] + 1, idle, old.counts[2] + step.steps])
        hopeless = (counts[0] >= ROUNDS) | (idle >= IDLE_ROUNDS) | (counts[2] >= budget)
        new = _Round(
            tried=trial,
            snapshot=snapshot,
            factor=factor,
            next=moved,
            verified=verified,
            giving_up=~verified & (hopeless | ~(error < FAR_OFF * size)),
            probing=no,
            done=verified | old.giving_up,
            least=jnp.minimum(error, old.least),
            counts=counts,
        )
        return _with_probe(split, old, new, step.dx) if can_recede else new

    no, factor, counts = jnp.asarray(False), blank_factor(problem, report), jnp.zeros(3, np.int32)
    unknown = jnp.inf * size
    start = _Round(first, report.snapshot, factor, first, no, ~wanted, no, no, unknown, counts)
    last = control.while_loop(lambda state: ~state.done, one_round, start)
    return Polished(_chosen(exact, report, last), last.verified, last.factor, last.counts[2])


def _penalised(penalty: Penalty, active: ActiveSet) -> Array:
    """The rows that the penalty holds, or on which it has a slope."""
    return active.held | (penalty.block_max(jnp.abs(active.contact.s)) > 0)


def _for_probing(
    problem: Problem, active: ActiveSet, snapshot: Snapshot, scale: Array, probing: Array
) -> tuple[list[ActiveSet], Array]:
    """The pattern and the scale of a round. One that is `probing` holds every penalised row."""
    held = jnp.where(probing, _penalised(problem.penalty, active), active.held)
    diagonal = control.cond(
        control.any_lane(probing),
        lambda: jnp.where(probing, recession.unsaturated_diagonal(problem.loss, snapshot), scale),
        lambda: scale,
    )
    return [active._replace(held=held)], diagonal


def _with_probe(split: Split, old: _Round, new: _Round, dx: Array) -> _Round:
    """Step 6: one more round at a verified point, which shares the code of Newton's linear solve.

    Its dx is the flat part of x. If the loss recedes along that, the point is no minimum.
    """
    problem = split.problem
    penalised = _penalised(problem.penalty, new.tried.sets[0])
    wanted = new.verified & recession.has_loose_entry(split, new.tried.x, penalised)
    new = new._replace(next=choose(wanted, new.tried, new.next), probing=wanted)
    new = new._replace(done=new.done & ~wanted)
    recedes = control.cond(
        control.any_lane(old.probing),
        lambda: recession.recedes(problem.loss, old.snapshot, dx),
        lambda: jnp.asarray(False),
    )
    after = old._replace(verified=~recedes, giving_up=recedes, done=~recedes, counts=new.counts)
    return choose(old.probing, after._replace(probing=jnp.asarray(False)), new)


def _by_matrix(hessian: Hessian) -> Map:
    assert isinstance(hessian, DenseHessian)
    return lambda v: hessian.matrix @ v


def _rounding(report: Report, trial: _Trial, units: list[Units], size: Array) -> Array:
    """The square of a step that is only rounding: of the objective, or of the residual's terms."""
    x, eps, diagonal = trial.x, epsilon(size), jnp.maximum(scale_of(report), report.diagonal)
    pairs = zip(trial.sets, units, strict=True)
    forces = sum(dot(active.contact.s**2, 1 / own.natural) for active, own in pairs)
    terms = dot(diagonal, x**2) + len(x) * size + forces
    return eps**ROUNDING_POWER * size + (ROUNDING_UNITS * eps) ** 2 * terms


def _newton(
    pattern: Pattern,
    snapshot: Snapshot,
    trial: _Trial,
    units: list[Units],
    size: Array,
    rounding: Array,
    most: Array,
    probing: Array | None,
) -> tuple[Step, Array, _Trial, Array]:
    """Newton's step, its size squared, where it leads, and whether it confirms the pattern.

    When `probing`, the step is instead x's projection on the directions that the damping governs.
    """
    split, contacts = pattern.split, [active.contact for active in trial.sets]
    a = -snapshot.gradient - split.adjoint([contact.s for contact in contacts])
    b = [contact.y - w for contact, w in zip(contacts, split.arguments(snapshot), strict=True)]
    # Rows that depend on each other cannot all be rid of their rounding. A chain's are independent.
    blurred = [
        jnp.where(jnp.abs(v) <= own.y_rounding, 0, v) for v, own in zip(b, units, strict=True)
    ]
    b = [b[0] if chain_order(split.problem.A) > 1 else blurred[0], *blurred[1:]]

    # The next error is about the square of this one, unless the smooth part is quadratic.
    before, linear = pattern.size_of(a, b), split.is_kinked or split.problem.loss.is_quadratic
    aim = jnp.maximum(
        0 if linear else divide(before, size), divide(FINEST**2 * rounding, before, 1)
    )
    aim = jnp.clip(jnp.sqrt(aim), epsilon(a) ** 0.5, ROUGHEST)
    if probing is not None:
        pull = jnp.where(split.problem.loss.ridge > 0, 0, pattern.damping * trial.x)
        a, b, aim = choose(probing, (pull, [0 * b[0]], 0 * aim + epsilon(a) ** 0.5), (a, b, aim))
    step = pattern.step(a, b, aim, most, pattern.damping)

    sets, settled = [], step.error <= ROUGHEST
    for k, (term, rows) in enumerate(zip(split.terms, pattern.rows, strict=True)):
        moved = term.matvec(step.dx)
        dy = rows.free(moved - b[k] + step.ds[k] / rows.sigma)
        pair = Contact(contacts[k].y + dy, contacts[k].s + step.ds[k])
        # A row that has just been freed has a y of arbitrary size, so x's own move counts too.
        near = NEAR_SHARE * jnp.minimum(jnp.abs(dy), jnp.abs(moved))
        sets.append(new := active_set(term.h, pair, units[k], near))
        changed = largest(jnp.where(new.held == rows.held, 0.0, 1.0)) > 0
        settled = settled & new.consistent & ~changed
    error = before + jnp.abs(dot(step.dx, a))
    return step, error, _Trial(trial.x + step.dx, sets), settled


def _chosen(split: Split, report: Report, last: _Round) -> Report:
    """The verified point, or the method's with x snapped to its pattern if that costs nothing."""
    problem, (x, y, dual), old, new = split.problem, report.point, report.snapshot, last.snapshot
    take, new = last.verified, new._replace(value=problem.loss.value_at(new.x, new.predictions))
    if problem.is_composite and problem.penalty.has_conjugate:
        before, after = (
            s.value + problem.penalty.value(problem.padded_A.matvec(s.x)) for s in (old, new)
        )
        take = take | (after <= before + value_rounding(before, x, scale_of(report)))
    snapshot, contacts = choose(take, new, old), [one.contact for one in last.tried.sets]
    found = (
        contacts[0].y,
        split.terms[0].scaled(contacts[0].s),
        split.smoothing(contacts, report.smoothing),
    )
    y, dual, smoothing = choose(last.verified, found, (y, dual, report.smoothing))
    return report._replace(point=Point(snapshot.x, y, dual), snapshot=snapshot, smoothing=smoothing)

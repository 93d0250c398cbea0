"""Iterative refinement of the derivative's linear solve, and the error by which that is judged.

The system is `Pattern`'s: H dx + G^T ds = a and ds = C (G dx - b). Its solver measures errors
beside the whole right side. That is too coarse for a derivative: a column of small scale may fill
the right side and yet be held, so that dx is next to nothing in that norm. Here the residuals are
computed afresh, measured beside the solution, and solved for again while that helps.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import control
from .._base.pytree import choose
from .._base.settings import ROUNDING_UNITS
from .._linalg import divide, dot, epsilon, largest
from .._verify.certificate import default_tol
from .._verify.polish import Pattern
from .._verify.polish.pattern import AIM_DIGITS, MOST_STEPS, Step
from .._verify.polish.rows import ProxJacobian, stiffness
from .._verify.polish.terms import Term
from ..operators._entrywise import magnitudes_times
from .tangents import ACCEPTED

# The solves at most. Each gains several digits, and a dx of zero needs twice the dtype's.
ROUNDS = 8
# The error at which refinement stops, unless the dtype's rounding stops it first.
GOAL = 1e-9
# The share of the solution that rounding may blur. It is a tenth of what the manual promises, since
# the derivative is a sum over the solution, which may cancel.
BLURRED = 1e-2
# The residuals use a prox whose weight is this many times the term's curvature. Its Jacobian then
# tells what the term holds from what it only bends.
ABOVE_CURVATURE = 100

#: `Pattern.step`: from the right sides, the relative error to aim at and the most steps to take.
Solve = Callable[[Array, list[Array], Array, Array], Step]


class Refined(NamedTuple):
    """A solution of the system on a pattern."""

    dx: Array
    ds: list[Array]
    error: Array  # relative to the solution
    contradictory: Array  # whether no dx meets the held rows, so that this is their compromise


class _Round(NamedTuple):
    now: Refined
    best: Refined
    unbalanced: Array  # a - G^T ds, kept by its changes so that what ds absorbs is rounded once
    residuals: tuple[Array, list[Array]]  # the right sides of the next correction
    size: Array  # the square of the residuals' norm
    most: Array  # steps for the next correction, or 0 if there is to be none
    number: Array


def refined(pattern: Pattern, solve: Solve, a: Array, b: list[Array]) -> Refined:
    """The solution for the right sides a and b, by repeated calls of the approximate `solve`."""
    eps, terms, norms = epsilon(a), pattern.split.terms, _Norms.of(pattern)
    goal = max(GOAL, 4 * ROUNDING_UNITS * eps)
    # With the right side's rounding as the unit, no square of a residual that matters underflows.
    rounding = eps * jnp.sqrt(pattern.size_of(a, b))
    a, b = jax.tree.map(lambda side: divide(side, rounding), (a, b))

    def one_round(old: _Round) -> _Round:
        first = old.number == 0
        aim = jnp.where(first, 0, jnp.minimum(goal / old.now.error, 1) / 10)
        unit = jnp.sqrt(old.size)
        sides = jax.tree.map(lambda side: divide(side, unit), old.residuals)
        step = solve(sides[0], sides[1], jnp.fmax(aim, eps**AIM_DIGITS), old.most)
        dx, contradictory = old.now.dx + unit * step.dx, first & step.contradictory
        contradictory = contradictory | old.now.contradictory

        changes, misfits = [], []
        given = terms, pattern.rows, old.now.ds, step.ds, b, norms.row_terms(dx)
        for term, rows, ds, change, target, sizes in zip(*given, strict=True):
            move, sizes = term.matvec(dx) - target, sizes + jnp.abs(target)
            misfit = _misfit(term, rows, move, ds + unit * change, sizes)
            changes.append(unit * change + misfit.force)
            # A change that pulls held rows apart is at a true kink, and dx lies between its pieces.
            misfits.append(
                misfit._replace(move=jnp.where(contradictory & rows.held, 0, misfit.move))
            )
        unbalanced, Hdx = old.unbalanced - pattern.split.adjoint(changes), pattern.product(dx)
        error = norms.error(dx, Hdx, unbalanced - Hdx, misfits)
        now = Refined(dx, jax.tree.map(jnp.add, old.now.ds, changes), error, contradictory)

        residuals = unbalanced - Hdx, [-misfit.move - misfit.slack for misfit in misfits]
        size = pattern.size_of(*residuals)
        gained = first | (size < old.size / 4) | (error < old.now.error / 2)
        going = (error > goal) & gained & (step.steps > 0) & (old.number + 1 < ROUNDS)
        # On a singular system a correction may chase rounding, which must not cost more than this.
        most = jnp.where(first, jnp.minimum(2 * step.steps + 20, old.most), old.most)
        best = choose(error < old.best.error, now, old.best)
        return _Round(now, best, unbalanced, residuals, size, going * most, old.number + 1)

    unknown = jnp.where(rounding == 0, 0, jnp.inf).astype(a.dtype)
    zero = Refined(jnp.zeros_like(a), [*map(jnp.zeros_like, b)], unknown, jnp.asarray(False))
    most = (rounding > 0) * np.int32(min(MOST_STEPS, 20 * len(a) + 100))
    start = _Round(zero, zero, a, (a, b), jnp.full_like(unknown, eps**-2), most, 0 * most)
    best = control.while_loop(lambda state: state.most > 0, one_round, start).best
    return best._replace(dx=rounding * best.dx, ds=[rounding * ds for ds in best.ds])


class _Misfit(NamedTuple):
    """By how much a term's move and ds miss ds = C move, beyond their rounding.

    ds + `force` is C times the move less `move` and `slack`.
    """

    move: Array  # along what the term holds
    force: Array  # along what it leaves free
    slack: Array  # the move that goes with that force
    bending: Array  # not a misfit: the part of ds that comes from the term's curvature


def _misfit(term: Term, rows: ProxJacobian, move: Array, ds: Array, sizes: Array) -> _Misfit:
    """`sizes` are those of the products that were summed to give the move."""

    def block_size(values: Array) -> Array:
        return term.h.block_max(jnp.where(rows.held, 0, jnp.abs(values)))

    # A weight just above the curvature keeps the digits of the move and of ds, whatever the prox.
    curvature = divide(block_size(ds), block_size(move), jnp.inf)
    weights = jnp.minimum(ABOVE_CURVATURE * curvature, block_size(rows.sigma))
    weights = jnp.maximum(weights, rows.balanced)
    stiff = stiffness(term.h, rows.contact, rows.held, weights)
    pull = jnp.where(rows.held, 0, ds / weights)
    bending = pull - stiff(pull)
    total = stiff(move) - bending
    along_held, unit = stiff(total), ROUNDING_UNITS * epsilon(ds)
    # Rows that depend on each other cannot all be rid of their rounding.
    blur = unit * jnp.where(rows.held, sizes, block_size(sizes) + block_size(pull))
    forces = block_size(ds) + rows.balanced * block_size(move)
    along_free = _beyond(total - along_held, unit * forces / weights)
    return _Misfit(
        _beyond(along_held, blur), weights * along_free, 2 * along_free, weights * bending
    )


def _beyond(values: Array, rounding: Array) -> Array:
    return jnp.where(jnp.abs(values) <= rounding, 0, values)


class _Norms(NamedTuple):
    """The scales on which the residuals of one system are measured."""

    pattern: Pattern
    diagonal: Array  # about that of H and the penalty's curvature

    @staticmethod
    def of(pattern: Pattern) -> "_Norms":
        problem, term, rows = pattern.split.problem, pattern.split.terms[0], pattern.rows[0]
        diagonal, ridge = pattern.scale, problem.loss.ridge
        if pattern.split.is_kinked:  # the ridge is then all of H
            diagonal = jnp.where(ridge > 0, ridge, diagonal)
        bent = term.scaled(term.scaled(jnp.where(rows.held, 0, rows.balanced)))
        diagonal = diagonal + problem.padded_A.entries(bent.dtype).squares_rmatvec(bent)
        return _Norms(pattern, diagonal)

    def row_terms(self, dx: Array) -> list[Array]:
        """|G| |dx| for the penalty, and for the rows of X a bound on it."""
        pattern = self.pattern
        term, length = pattern.split.terms[0], jnp.sqrt(dot(pattern.scale, dx**2))
        first = jnp.abs(term.scaled(magnitudes_times(term.G, jnp.abs(dx))))
        return [first, *(length / jnp.sqrt(natural) for natural in pattern.natural[1:])]

    def error(self, dx: Array, Hdx: Array, residual: Array, misfits: list[_Misfit]) -> Array:
        """An estimate of dx's relative error, which is acceptable up to `ACCEPTED` times tol."""
        (pattern, diagonal), floor = self, 1  # a solution of this norm is zero but for rounding

        def norm(force: Array) -> Array:
            return jnp.sqrt(dot(force, force / diagonal))

        # The residual counts beside the force that moves x, not beside what the held rows absorb.
        moving = norm(Hdx) + norm(pattern.split.adjoint([own.bending for own in misfits])) + floor
        rounding = ROUNDING_UNITS * epsilon(dx) * jnp.sqrt(dot(diagonal, dx**2))
        least = norm(residual) * ACCEPTED * default_tol(dx.dtype) / BLURRED
        forces = jnp.maximum(norm(residual) - rounding, least) / moving

        # The held rows count on the columns' own scales, and also in the user's units. On the first
        # a small column may be far off unseen, and in the second a large one.
        pairs = zip(pattern.natural, misfits, strict=True)
        scaled = jnp.sqrt(sum(dot(natural, own.move**2) for natural, own in pairs))
        scaled = scaled / (jnp.sqrt(dot(pattern.scale, dx**2)) + floor)
        entry = largest(dx[: pattern.split.problem.loss.dim]) + floor / jnp.sqrt(largest(diagonal))
        plain = largest(divide(misfits[0].move, self.row_terms(jnp.ones_like(dx))[0])) / entry
        return jnp.maximum(forces, jnp.maximum(scaled, plain))

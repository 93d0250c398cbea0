"""Derivatives of the optimum, from the optimality conditions on its pattern.

With the objective split into f and terms h(w), for w = G x - c, the conditions are

    grad f + G^T s = 0,    w - prox(w + s / tau) = 0,

for any weights tau > 0, of which moderate ones lose the fewest digits. Their linearisation is the
system that the polish solves, so its factor serves here too.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jax.lax import stop_gradient

from .._base import control
from .._base.pytree import Pytree, full_precision, static
from .._kkt import Factor, Hessian
from .._linalg import divide, dot, largest
from .._problem import Point, Problem
from .._solution import Solution, Status
from .._verify.certificate import default_tol
from .._verify.polish import Contact, Pattern, Split, pattern_at, split_at
from .._verify.polish.pattern import Step
from .._verify.polish.rows import ProxJacobian
from .._verify.report import Report, report_at
from .._verify.systems import SingleEntryRows
from ..losses._kinked import Smoothing, kinked_loss
from ..losses._linear import LinearLoss
from .fixed_point import by_fixed_point
from .forms import completed, report_of
from .refinement import Refined, refined
from .sharing import Linear, can_share, shared_step
from .tangents import ACCEPTED, partial_jvp, pinned

Solver = Callable[[Array, list[Array]], Refined]


class Linearisation(NamedTuple):
    """What the forward solve has built that the derivative can use."""

    diagonal: Array | None
    hessian: Hessian | None
    factor: Factor | None


class Optimum(NamedTuple):
    """The parts of a solution that carry derivatives."""

    point: Point
    objective: Array
    slopes: Array | None  # the rows', with their weights, where the loss has a kink


class _Context(Pytree):
    known: Linearisation
    smoothing: Smoothing | None
    polished: Array
    solved: Array
    shares: bool = static()  # whether the lanes of a `vmap` may solve with one decomposition


def differentiable(
    problem: Problem, solution: Solution, known: Linearisation, tol: Array, batched: bool
) -> Solution:
    """The solution as a function of the problem. Its derivative is NaN unless it is optimal."""
    close = solution.gap <= jnp.maximum(tol, default_tol(tol.dtype))
    solved, slopes = close & (solution.status != Status.DIVERGED.value), None
    if (smoothing := Smoothing.stored(solution.state, problem.loss)) is not None:
        loss = kinked_loss(stop_gradient(problem.loss))
        slopes = loss.weigh(smoothing.slopes(loss))
    shares = batched and known.factor is None and can_share(problem)
    found = Optimum(
        Point(*(solution.state[name] for name in Point._fields)), solution.objective, slopes
    )
    (x, y, dual), objective, _ = _optimum(
        problem, found, _Context(known, smoothing, solution.polished, solved, shares)
    )
    x, intercept = problem.loss.split(x)
    return solution.replace(x=x, intercept=intercept, y=y, dual=dual, objective=objective)


@jax.custom_jvp
def _optimum(problem: Problem, found: Optimum, context: _Context) -> Optimum:
    return found


@functools.partial(_optimum.defjvp, symbolic_zeros=True)
@full_precision
def _jvp(primals: Any, tangents: Any) -> tuple[Optimum, Optimum]:
    given, optimum = primals[0], _optimum(*primals)
    # The origin is held fixed: any origin gives the same problem.
    fixed, point, context = stop_gradient((given.centred(), optimum.point, primals[2]))
    diagonal, hessian, factor = context.known
    smoothing, solved = context.smoothing, context.solved
    tol = default_tol(fixed.loss.dtype)
    if diagonal is None:
        report = report_of(fixed, point, smoothing, tol)
    else:
        report = report_at(fixed, point, diagonal)._replace(hessian=hessian, smoothing=smoothing)
        report = completed(fixed, report, tol)

    def centred(problem: Problem) -> Problem:
        return problem.replace(loss=problem.loss.centred_like(fixed.loss))

    point = optimum.point._replace(x=fixed.loss.from_user(optimum.point.x))
    if fixed.B_diagonal is None:
        motion, slope = by_fixed_point(centred, given, tangents[0], point, report, solved)
        slopes = jax.tree.map(jnp.zeros_like, optimum.slopes)
    else:
        split = split_at(fixed, report, ~context.polished)
        pattern, contacts = pattern_at(split, report, _moves(tangents[0].A))
        step: Solver
        if context.shares:
            step = functools.partial(_shared_first, stop_gradient(given), pattern, report)
        else:
            assert report.hessian is not None
            ready = pattern._replace(factor=factor) if factor else pattern.factored(report.hessian)
            step = functools.partial(refined, ready, ready.step)
        s = jax.tree.leaves([given.subgradient(point.dual), optimum.slopes])

        def split_of(problem: Problem) -> Split:
            return Split.of(centred(problem), split.softening)

        conditions = _Conditions(split_of, pattern, step, contacts, point.y)
        motion, slopes = conditions.motion(given, tangents[0], point.x, s, solved)
        slope = partial_jvp(
            lambda problem: conditions.lagrangian(problem, point.x, s), given, tangents[0]
        )
    motion = motion._replace(x=jax.jvp(fixed.loss.to_user, (point.x,), (motion.x,))[1])
    return optimum, Optimum(
        motion, slope * jnp.where(solved, 1, jnp.nan).astype(slope.dtype), slopes
    )


def _shared_first(
    problem: Problem,
    pattern: Pattern,
    report: Report,
    a: Array,
    b: list[Array],
) -> Refined:
    """The linear solve, with a factor for each lane only if the shared decomposition fails any."""
    assert report.hessian is not None
    (rows,), hessian, accepted = pattern.rows, report.hessian, ACCEPTED * default_tol(a.dtype)
    loss = pattern.split.problem.loss
    assert isinstance(loss, LinearLoss)

    def shared(a: Array, b: list[Array], aim: Array, most: Array) -> Step:
        system = Linear(report.point.x, loss.origin, rows.contact, rows.held, a, b[0])
        return shared_step(
            problem, system, jnp.where(most > 0, jnp.maximum(aim, accepted), jnp.inf)
        )

    quick = refined(pattern, shared, a, b)
    return control.cond(
        control.any_lane(~(quick.error <= accepted)),
        lambda: refined(pattern, pattern.factored(hessian).step, a, b),
        lambda: quick,
    )


def _moves(tangent: Any) -> bool:
    return not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangent))


class _Conditions(NamedTuple):
    """The optimality conditions, as functions of the problem, x and the subgradients s.

    They are evaluated at the `contacts`, which lie exactly on the pattern. The arguments x and s
    only carry the derivatives.
    """

    split_of: Callable[[Problem], Split]
    pattern: Pattern
    step: Solver
    contacts: list[Contact]
    y: Array  # the penalty's, as it is returned

    def evaluated(self, problem: Problem, x: Array, s: list[Array]) -> tuple[Any, Any]:
        """Both conditions' left sides, and the y and the multiplier that go with them."""
        split, proxes, residuals = self.split_of(problem), [], []
        s = [pinned(rows.contact.s, own) for rows, own in zip(self.pattern.rows, s, strict=True)]
        for term, rows, (y, _), own in zip(
            split.terms, self.pattern.rows, self.contacts, s, strict=True
        ):
            w = pinned(y, term.at(x))
            v = w + own / rows.balanced
            prox = term.h.prox_each(jnp.where(rows.held, stop_gradient(v), v), 1 / rows.balanced)
            residuals.append(w - prox)
            # The two are equal. A held row's prox is exact, and a free row's is a difference.
            proxes.append(jnp.where(rows.held, prox, w))
        gradient = split.smooth_gradient(x) + split.adjoint(s)
        return (gradient, residuals), (proxes[0], split.terms[0].scaled(s[0]))

    def motion(
        self, problem: Problem, tangent: Problem, x: Array, s: list[Array], solved: Array
    ) -> tuple[Point, Array | None]:
        """The derivatives along `tangent` of the point and, under a kink, of the rows' slopes."""
        linear = jax.linearize(functools.partial(self.evaluated, problem), x, s)[1]
        change, direct = partial_jvp(
            lambda problem: self.evaluated(problem, x, s), problem, tangent
        )
        target, pair_of = ravel_pytree(jax.tree.map(jnp.negative, change))

        def system(w: Array) -> Array:
            return ravel_pytree(linear(*pair_of(w))[0])[0]

        def checked(solve: Callable[..., tuple[Pair, Array]], _: Any, target: Array) -> Array:
            """The solution, or NaN if the point is not `solved` or the solve fails."""
            unit = largest(target)
            found, error = solve(
                self.pattern, self.step, *pair_of(jnp.where(solved, divide(target, unit), 0))
            )
            succeeded = (solved & (error <= ACCEPTED * default_tol(unit.dtype))) | (unit == 0)
            return jnp.where(succeeded, unit * ravel_pytree(found)[0], jnp.nan)

        solvers = (functools.partial(checked, solve) for solve in (_forward, _transposed))
        dx, ds = pair_of(lax.custom_linear_solve(system, target, *solvers))
        (_, missed), (dy, dual) = jax.tree.map(jnp.add, (change, direct), linear(dx, ds))
        return Point(self._held_exactly(dx, missed[0]), dy, dual), ds[1] if len(ds) > 1 else None

    def _held_exactly(self, dx: Array, missed: Array) -> Array:
        """Removes the solve's error from the entries of dx that a row holds alone, as at zero."""
        term, held = self.pattern.split.terms[0], self.pattern.rows[0].held
        scale = term.scaled(jnp.ones_like(missed))
        return dx - SingleEntryRows.of(term.G, held * scale**2, dx).fitted(missed / scale)

    def lagrangian(self, problem: Problem, x: Array, s: list[Array]) -> Array:
        """A function of the problem with the optimum's derivative (the envelope theorem)."""
        split = self.split_of(problem)
        value = split.smooth_value(x)
        given = zip(
            split.terms, self.pattern.split.terms, self.pattern.rows, self.contacts, s, strict=True
        )
        for k, (term, fixed, rows, (y, exact), own) in enumerate(given):
            # This vanishes for a norm. For a bound it is the multiplier times the bound's move.
            hidden = jnp.nan_to_num(jax.grad(fixed.h.value)(y)) - exact
            step = 1 / rows.balanced
            bound = dot(hidden, term.h.prox_each(y + step * rows.contact.s, step))
            y = pinned(y, self.y) if k == 0 else y
            value = value + term.h.value(y) + bound + dot(pinned(exact, own), term.at(x) - y)
        return value


Pair = tuple[Array, list[Array]]


def _forward(pattern: Pattern, solve: Solver, a: Array, rho: list[Array]) -> tuple[Pair, Array]:
    """Solves H dx + G^T ds = a and (I - J) G dx - J ds / tau = rho, and gives the error too."""
    forces = [_free_force(rows, own) for rows, own in zip(pattern.rows, rho, strict=True)]
    found = solve(a + pattern.split.adjoint(forces), rho)
    return (found.dx, jax.tree.map(jnp.subtract, found.ds, forces)), found.error


def _transposed(pattern: Pattern, solve: Solver, a: Array, b: list[Array]) -> tuple[Pair, Array]:
    """The transpose of `_forward`. The solve at its heart is symmetric."""
    found = solve(a, b)
    given = zip(pattern.split.terms, pattern.rows, found.ds, b, strict=True)
    rho = [ds + _free_force(rows, term.matvec(found.dx) - own) for term, rows, ds, own in given]
    # Here held rows contradict each other if what is differentiated is not unique.
    return (found.dx, rho), jnp.where(found.contradictory, jnp.inf, found.error)


def _free_force(rows: ProxJacobian, move: Array) -> Array:
    """tau times the move, on the rows that are not held. The others would only absorb it."""
    return jnp.where(rows.held, 0, rows.balanced * move)

"""A grid of strengths that starts where y is zero."""

import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base import control
from .._base.pytree import choose, is_traced
from .._base.settings import KRYLOV_STEPS, MAX_EPOCHS
from .._data import inputs
from .._kkt import Beta, Hessian
from .._kkt.dense import DenseHessian
from .._kkt.sparse import SparseHessian
from .._linalg import divide, epsilon, largest
from .._linalg.krylov import conjugate_gradients
from .._problem import Problem, named_terms
from .._problem.terms import naming
from .._solution import ConvergenceWarning
from .._verify.certificate import default_tol
from ..methods import auto
from ..methods.default.auto import form_for
from ..penalties import Penalty
from .compiling import driver
from .solve import check_arguments, unpolished_solve

# The largest factor between two strengths that a search tries, and the most solves that it takes.
LEAP, ATTEMPTS = 30.0, 16


def strength_grid(
    problem: Problem,
    count: int = 20,
    *,
    ratio: Any = 1e-3,
    relative: bool = False,
    term: str | None = None,
) -> Array:
    """A descending log grid of scalar strengths, shape (count,), whose first makes y zero.

    The last is `ratio` times the first. The first is a little above the least such strength:
    about 1% if A is diagonal and 10% otherwise. It takes a few solves to find and confirm.
    With `relative`, the values multiply the penalty's own strengths, as in `sweep`.

    With `term`, the grid is that term's, and its first makes that part of y zero while the other
    terms keep their strengths. If those make it zero by themselves, it is the grid without them.

    >>> import numpy as np
    >>> from jadmm import losses, penalties
    >>> problem = Problem(losses.squared(np.eye(2), [4.0, 1.0]), penalties.l1(1.0))
    >>> [round(float(strength), 1) for strength in strength_grid(problem, 2, ratio=0.1)]
    [2.0, 0.2]
    """
    check_arguments(problem, auto())
    count = inputs.count(count, "count")
    ratio = inputs.require(inputs.numbers(ratio, "ratio"), lambda r: r < 1, "ratio", "below 1")
    ratio = inputs.non_negative(ratio, "ratio", strict=True, dtype=problem.loss.dtype)
    first, found = _first_strength(problem, term, relative)
    if not is_traced(found) and not found:
        message = "no strength that makes y zero was found; check that A x = c has a solution"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    powers = np.linspace(0, 1, count, dtype=first.dtype)
    if is_traced((first, ratio)):
        return first * ratio**powers
    return inputs.to_device(np.asarray(first) * np.asarray(ratio) ** powers, first.dtype)


def _first_strength(problem: Problem, term: str | None, relative: bool) -> tuple[Array, Array]:
    one = inputs.to_device(np.ones(()), problem.loss.dtype)

    def unit(penalty: Penalty) -> Penalty:
        scaled = penalty.scaled(one) if relative else penalty.with_strength(one)
        if not scaled.has_conjugate:
            raise TypeError(f"strength_grid needs a penalty made of norms; found {penalty!r}")
        return scaled

    if term is None:
        return _zeroing_strength(problem.replace(penalty=unit(problem.penalty)))
    terms = named_terms(problem, f"term={term!r}")
    parts, place = terms.parts(problem.penalty), terms.place(term)
    with naming(term):
        parts[place] = unit(parts[place])
    problem = problem.replace(penalty=terms.joined(parts))
    return _zeroing_strength(problem) if len(parts) == 1 else _bisected(problem, place=place)


def _vanishes(penalty: Penalty, y: Array) -> Array:
    """Whether y is zero, but for entries with no strength of their own, which never are."""
    return ~jnp.where(penalty.subgradient_size(y) > 0, y, 0).any()


def _guess(problem: Problem) -> Array:
    """A strength that is likely to be large enough."""
    loss = problem.loss
    guess = 2 * jnp.abs(loss.gradient(jnp.zeros(loss.size, loss.dtype))).sum()
    return jnp.where(guess > 0, guess, 1)


class _Search(NamedTuple):
    strength: Array
    factor: Array  # on the strength, if it leaves y non-zero
    near: Array  # whether the strength has been brought down to about the least
    found: Array
    attempts: Array


@driver()
def _zeroing_strength(problem: Problem) -> tuple[Array, Array]:
    """A strength at which `solve` gives y = 0, and whether one was found.

    Any strength that is large enough gives a multiplier, and y = 0 is optimal from the dual norm
    of any multiplier upwards. Just above that the solver's y may only tend to zero, so it is tried.
    """
    problem = lax.stop_gradient(problem)
    # The first try is this far above the least strength, which is exact only for a diagonal A.
    margin = 1.08 if problem.A.known_diagonal is None else 1.01
    guess, no = _guess(problem), jnp.asarray(False)

    def attempt(old: _Search) -> _Search:
        solution = unpolished_solve(
            problem.replace(penalty=problem.penalty.scaled(old.strength)), MAX_EPOCHS
        )
        zero = _vanishes(problem.penalty, solution.y)
        lowering = zero & ~old.near
        least = control.cond(
            lowering, _least_dual_norm, lambda *_: 0 * guess, problem, solution.dual
        )
        strength = jnp.where(zero, old.strength, old.strength * old.factor)
        return _Search(
            # If no strength is needed at all, any grid will do.
            strength=jnp.where(least > 0, margin * least, strength),
            factor=jnp.where(lowering, margin, jnp.minimum(old.factor**2, LEAP)),
            near=old.near | zero,
            found=zero & old.near,
            attempts=jnp.where(jnp.isfinite(solution.objective), old.attempts + 1, ATTEMPTS),
        )

    start = _Search(guess, LEAP + 0 * guess, no, no, jnp.zeros((), int))
    last = control.while_loop(lambda s: ~s.found & (s.attempts < ATTEMPTS), attempt, start)
    return last.strength, last.found


class _Bracket(NamedTuple):
    strength: Array  # the next to try
    low: Array  # one that leaves the term non-zero, or 0
    high: Array  # one that makes it zero, or inf
    objective: Array  # that at `high`
    others: Array  # the factor on the other terms: 1, or 0 once they have proved to be enough
    attempts: Array


@driver("place")
def _bisected(problem: Problem, place: int) -> tuple[Array, Array]:
    """`_zeroing_strength` for one term among several.

    The others' multipliers can take over part of this term's, so no dual norm gives the least.
    """
    problem, terms = lax.stop_gradient(problem), named_terms(problem, "a term's grid")
    parts, tol = terms.parts(problem.penalty), default_tol(problem.loss.dtype)
    # The bracket's last width, and a margin so that a sweep's own solves also find zero.
    width, margin, guess = 1.04, 1.01, _guess(problem)
    leaps = ATTEMPTS // 2  # these span twelve orders of magnitude
    start = _Bracket(guess, 0 * guess, jnp.inf * guess, guess, 1 + 0 * guess, jnp.zeros((), int))

    def attempt(old: _Bracket) -> _Bracket:
        trial = [part.scaled(old.others) if part.has_strength else part for part in parts]
        trial[place] = parts[place].scaled(old.strength)
        solution = unpolished_solve(problem.replace(penalty=terms.joined(trial)), MAX_EPOCHS)
        zero = _vanishes(parts[place], terms.split(solution.y)[terms.names[place]])
        # A term that the others hold at zero is left with the solver's noise, which gains nothing.
        gains = solution.objective < old.objective - 2 * tol * jnp.abs(old.objective)
        below = ~zero & (gains | (old.low > 0) | jnp.isinf(old.high))
        low, high = jnp.where(below, old.strength, old.low), jnp.where(zero, old.strength, old.high)
        leap = jnp.where(low > 0, old.strength * LEAP, old.strength / LEAP)
        new = _Bracket(
            strength=jnp.where((low > 0) & (high < jnp.inf), low * jnp.sqrt(high / low), leap),
            low=low,
            high=high,
            objective=jnp.where(zero, solution.objective, old.objective),
            others=old.others,
            attempts=jnp.where(jnp.isfinite(solution.objective), old.attempts + 1, ATTEMPTS),
        )
        needless = (low == 0) & (new.attempts == leaps) & (old.others > 0)
        return choose(needless, start._replace(others=0 * guess), new)

    def is_wide(bracket: _Bracket) -> Array:
        return (bracket.high > width * bracket.low) & (bracket.attempts < ATTEMPTS)

    last = control.while_loop(is_wide, attempt, start)
    found = last.high < jnp.inf
    # If no strength is needed at all, any grid will do.
    return jnp.where(found & (last.low > 0), margin * last.high, guess), found


def _least_dual_norm(problem: Problem, dual: Array) -> Array:
    """Lawson's reweighted least squares, among the multipliers with the same A^T u."""
    A, penalty, eps = problem.padded_A, problem.penalty, epsilon(dual)
    best = penalty.zeroing_factor(problem.subgradient(dual))
    if problem.B is not None or A.known_diagonal is not None or not dual.size:
        return best
    target, ones = A.rmatvec(dual), jnp.ones(A.shape[1], dual.dtype)
    size = jnp.linalg.norm(target)
    damping = eps**0.5 * (A.entries(dual.dtype).squares_rmatvec(jnp.ones_like(dual)) + eps)
    hessian: Hessian = SparseHessian(ones, damping, damping, None, None)
    if form_for(problem) in ("gram", "dense"):
        hessian = DenseHessian(ones, damping, jnp.diag(damping))

    def judge(_: Array, left: Array) -> tuple[Array, Array]:
        return jnp.linalg.norm(left), jnp.linalg.norm(left) <= 10 * eps * size

    def reweight(_: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        weights, best = carry
        solver = hessian.factor(problem, Beta.of(weights)).solve
        v, left = conjugate_gradients(
            lambda v: A.rmatvec(weights * A.matvec(v)), solver, target, judge, KRYLOV_STEPS
        )
        u = weights * A.matvec(v)
        valid = jnp.linalg.norm(left) <= eps**0.5 * size  # to half its digits
        sizes = penalty.block_max(jnp.abs(u))
        weights = weights / jnp.maximum(divide(sizes, largest(sizes)), 0.25)
        weights = jnp.minimum(weights / weights.min(), eps**-0.25)
        return weights, jnp.where(valid, jnp.minimum(best, penalty.zeroing_factor(u)), best)

    # After 20 rounds the norm is within a few percent of the least.
    return control.fori_loop(0, 20, reweight, (jnp.ones_like(dual), best))[1]

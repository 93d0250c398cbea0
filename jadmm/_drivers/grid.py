"""A grid of strengths that starts where y is zero."""

import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import control, device
from .._base.mesh import is_spread
from .._base.pytree import is_traced
from .._base.settings import KRYLOV_STEPS, MAX_EPOCHS
from .._data import inputs
from .._kkt import Beta, Hessian
from .._kkt.dense import DenseHessian
from .._kkt.sparse import SparseHessian
from .._linalg import divide, epsilon, largest
from .._problem import Problem, named_terms
from .._problem.terms import naming
from .._solution import ConvergenceWarning
from .._verify.certificate import default_tol
from .._verify.systems import Change, solve_weighted
from ..methods import auto
from ..methods.default.auto import form_for
from ..penalties import Penalty
from .arguments import check_arguments
from .compiling import driver, is_outermost
from .drive import default_solve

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
    grid, anchor = np.asarray(first) * np.asarray(ratio) ** powers, device.anchor(problem)
    return inputs.beside(None if is_spread(anchor) else anchor, grid.astype(first.dtype))


def _first_strength(problem: Problem, term: str | None, relative: bool) -> tuple[Any, Any]:
    one, place = inputs.to_device(np.ones(()), problem.loss.dtype), None

    def unit(penalty: Penalty) -> Penalty:
        scaled = penalty.scaled(one) if relative else penalty.with_strength(one)
        if not scaled.has_conjugate:
            raise TypeError(f"strength_grid needs a penalty made of norms; found {penalty!r}")
        return scaled

    if term is None:
        problem = problem.replace(penalty=unit(problem.penalty))
    else:
        terms = named_terms(problem, f"term={term!r}")
        parts, k = terms.parts(problem.penalty), terms.place(term)
        with naming(term):
            parts[k] = unit(parts[k])
        problem, place = problem.replace(penalty=terms.joined(parts)), k if parts[1:] else None
    if is_outermost(problem):
        with np.errstate(all="ignore"):
            return _zeroing_strength(problem, place)
    return _traced_zeroing_strength(jax.lax.stop_gradient(problem), place)


class _Bracket(NamedTuple):
    strength: Any  # the next to try
    low: Any  # one that is no more than the least, or 0
    high: Any  # one that makes the term zero, or inf
    objective: Any  # the optimum at `high`
    others: Any  # the factor on the other terms: 1, or 0 once they have proved to be enough
    attempts: Any


def _zeroing_strength(problem: Problem, place: int | None) -> tuple[Any, Any]:
    """A factor on the penalty at which `solve` gives y = 0, and whether one was found.

    The search leaps until y is zero, and then bisects. For the whole penalty, y = 0 is optimal from
    the dual norm of any such solve's multiplier upwards, which mostly closes the bracket at once.
    The term at one `place` has no such bound: the other terms' multipliers can take over its own.

    Outside a transformation the loop is Python's, and its solves are the programs of `solve`.
    """
    eager = is_outermost(problem)
    xp, fetch = (np, jax.device_get) if eager else (jnp, lambda values: values)
    tol, guess = default_tol(problem.loss.dtype), fetch(_large_strength(problem))
    # The bracket's last width. The dual norm is exact only for a diagonal A.
    width = 1.04 if place is not None else 1.08 if problem.A.known_diagonal is None else 1.01
    start = _Bracket(guess, 0 * guess, np.inf * guess, guess, 1 + 0 * guess, np.int32(0))

    def attempt(old: _Bracket) -> _Bracket:
        penalty = _scaled(problem, place, old.strength, old.others)
        solution = default_solve(problem.replace(penalty=penalty), MAX_EPOCHS, polish=eager)
        zero, objective = fetch((_vanishes(problem, place, solution.y), solution.objective))
        # A term that the others hold at zero is left with the solver's noise, which gains nothing.
        gains = objective < old.objective - 2 * tol * xp.abs(old.objective)
        below = ~zero & (gains | (old.low > 0) | xp.isinf(old.high))
        low, high = xp.where(below, old.strength, old.low), xp.where(zero, old.strength, old.high)
        leap = xp.where(low > 0, old.strength * LEAP, old.strength / LEAP)
        strength = xp.where((low > 0) & (high < np.inf), low * xp.sqrt(high / low), leap)
        if place is None:
            first, given = zero & xp.isinf(old.high), (problem, solution.dual)
            if eager:
                least = fetch(_least_dual_norm(*given)) if first else low
            else:
                least = control.cond(first, _least_dual_norm, lambda *_: low, *given)
            # If no strength is needed at all, any grid will do.
            low = xp.where(first & ~(least > 0), high, least)
            strength = xp.where(first, width * low, strength)
        attempts = xp.where(xp.isfinite(objective), old.attempts + 1, np.int32(ATTEMPTS))
        new = _Bracket(
            strength, low, high, xp.where(zero, objective, old.objective), old.others, attempts
        )
        # Half the attempts span twelve orders of magnitude.
        needless = (low == 0) & (attempts == ATTEMPTS // 2) & (old.others > 0)
        again = start._replace(others=0 * guess)
        return jax.tree.map(functools.partial(xp.where, needless), again, new)

    def is_wide(bracket: _Bracket) -> Any:
        return (bracket.high > width * bracket.low) & (bracket.attempts < ATTEMPTS)

    last = start if eager else control.while_loop(is_wide, attempt, start)
    while eager and is_wide(last):
        last = attempt(last)
    # A bisected term's first strength gets a margin, so that a sweep's own solves also find zero.
    found, margin = last.high < np.inf, 1.0 if place is None else 1.01
    return xp.where(found & (last.low > 0), margin * last.high, guess), found


_traced_zeroing_strength = driver("place")(_zeroing_strength)


def _scaled(problem: Problem, place: int | None, factor: Any, others: Any) -> Penalty:
    """The penalty times `factor`, or one term of it times that and the rest times `others`."""
    if place is None:
        return problem.penalty.scaled(factor)
    terms = named_terms(problem, "a term's grid")
    parts = terms.parts(problem.penalty)
    scaled = [part.scaled(others) if part.has_strength else part for part in parts]
    scaled[place] = parts[place].scaled(factor)
    return terms.joined(scaled)


@driver("place")
def _vanishes(problem: Problem, place: int | None, y: Array) -> Array:
    """Whether y is zero, but for entries with no strength of their own, which never are."""
    penalty = problem.penalty
    if place is not None:
        terms = named_terms(problem, "a term's grid")
        penalty, y = terms.parts(penalty)[place], terms.split(y)[terms.names[place]]
    return ~jnp.where(penalty.subgradient_size(y) > 0, y, 0).any()


@driver()
def _large_strength(problem: Problem) -> Array:
    """A strength that is likely to make y zero."""
    loss = problem.loss
    guess = 2 * jnp.abs(loss.gradient(jnp.zeros(loss.size, loss.dtype))).sum()
    return jnp.where(guess > 0, guess, 1)


@driver()
def _least_dual_norm(problem: Problem, dual: Array) -> Array:
    """About the least dual norm of the multipliers with this A^T u, by Lawson's reweighting."""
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

    def judge(_: Change, left: Array) -> tuple[Array, Array]:
        return jnp.linalg.norm(left), jnp.linalg.norm(left) <= 10 * eps * size

    def reweight(_: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        weights, best = carry
        V = Beta.of(weights)
        (_, u), left = solve_weighted(
            jnp.zeros_like, A, V, hessian.factor(problem, V), target, judge, KRYLOV_STEPS
        )
        valid = jnp.linalg.norm(left) <= eps**0.5 * size  # to half its digits
        sizes = penalty.block_max(jnp.abs(u))
        weights = weights / jnp.maximum(divide(sizes, largest(sizes)), 0.25)
        weights = jnp.minimum(weights / weights.min(), eps**-0.25)
        return weights, jnp.where(valid, jnp.minimum(best, penalty.zeroing_factor(u)), best)

    # After 20 rounds the norm is within a few percent of the least.
    return control.fori_loop(0, 20, reweight, (jnp.ones_like(dual), best))[1]

"""A grid of strengths that starts where y is zero."""

import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._data import inputs
from .._linalg import divide, epsilon, largest
from .._linalg.krylov import conjugate_gradients
from .._problem import Problem
from .._pytree import is_traced
from .._settings import KRYLOV_STEPS, MAX_EPOCHS
from .._solution import ConvergenceWarning
from ..methods import auto
from ..methods._base import as_key
from ..methods.auto.metrics import DenseMetric, Metric
from ..methods.auto.plan import plan_for
from ..methods.auto.sparse import SparseMetric
from .compiling import driver
from .solve import check_arguments, compiled_solve
from .stopping import default_tol


def strength_grid(
    problem: Problem, count: int = 20, *, ratio: Any = 1e-3, relative: bool = False
) -> Array:
    """A descending log grid of scalar strengths, shape (count,), whose first makes y zero.

    The last is `ratio` times the first. The first is a little above the least such strength:
    about 1% if A is diagonal and 10% otherwise. It takes a few solves to find and confirm.
    With `relative`, the values multiply the penalty's own strengths, as in `sweep`.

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
    unit, one = problem.penalty, inputs.to_device(np.ones(()), problem.loss.dtype)
    unit = unit.scaled(one) if relative else unit.with_strength(one)
    if not unit.has_conjugate:
        raise TypeError(f"strength_grid needs a penalty made of norms; found {problem.penalty!r}")
    first, found = _zeroing_strength(problem.replace(penalty=unit))
    if not is_traced(found) and not found:
        message = "no strength that makes y zero was found; check that A x = c has a solution"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    powers = np.linspace(0, 1, count, dtype=first.dtype)
    if is_traced((first, ratio)):
        return first * ratio**powers
    return inputs.to_device(np.asarray(first) * np.asarray(ratio) ** powers, first.dtype)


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
    loss, margin = problem.loss, 1.08 if problem.A.known_diagonal is None else 1.01
    leap, attempts = 30.0, 16  # the largest factor between two tries, and the most solves
    tol = jnp.asarray(default_tol(loss.dtype), loss.dtype)

    def attempt(old: _Search) -> _Search:
        trial = problem.replace(penalty=problem.penalty.scaled(old.strength))
        solution = compiled_solve(
            trial,
            auto().suited_to(trial),
            tol,
            as_key(None),
            {},
            max_epochs=MAX_EPOCHS,
            progress=False,
        )
        # Entries with no strength of their own never become zero.
        zero = ~jnp.where(problem.penalty.subgradient_size(solution.y) > 0, solution.y, 0).any()
        lowering = zero & ~old.near
        least = lax.cond(lowering, _least_dual_norm, lambda *_: 0 * tol, problem, solution.dual)
        strength = jnp.where(zero, old.strength, old.strength * old.factor)
        return _Search(
            # If no strength is needed at all, any grid will do.
            strength=jnp.where(least > 0, margin * least, strength),
            factor=jnp.where(lowering, margin, jnp.minimum(old.factor**2, leap)),
            near=old.near | zero,
            found=zero & old.near,
            attempts=jnp.where(jnp.isfinite(solution.objective), old.attempts + 1, attempts),
        )

    guess, no = (
        2 * jnp.abs(loss.gradient(jnp.zeros(loss.size, loss.dtype))).sum(),
        jnp.asarray(False),
    )
    start = _Search(jnp.where(guess > 0, guess, 1), leap + 0 * tol, no, no, jnp.zeros((), int))
    last = lax.while_loop(lambda s: ~s.found & (s.attempts < attempts), attempt, start)
    return last.strength, last.found


def _least_dual_norm(problem: Problem, dual: Array) -> Array:
    """Lawson's reweighted least squares, among the multipliers with the same A^T u."""
    A, penalty, eps = problem.padded_A, problem.penalty, epsilon(dual)
    best = penalty.zeroing_factor(problem.subgradient(dual))
    if problem.B is not None or A.known_diagonal is not None or not dual.size:
        return best
    target, ones = A.rmatvec(dual), jnp.ones(A.shape[1], dual.dtype)
    size = jnp.linalg.norm(target)
    faint = eps**0.5 * (A.entries(dual.dtype).squares_rmatvec(jnp.ones_like(dual)) + eps)
    metric: Metric = SparseMetric(ones, faint, faint, None, None)
    if plan_for(problem, None).narrow:
        metric = DenseMetric(ones, faint, jnp.diag(faint))

    def judge(_: Array, left: Array) -> tuple[Array, Array]:
        return jnp.linalg.norm(left), jnp.linalg.norm(left) <= 10 * eps * size

    def reweight(_: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        weights, best = carry
        solver = metric.solver(1.0, problem, weights)
        v, left = conjugate_gradients(
            lambda v: A.rmatvec(weights * A.matvec(v)), solver, target, judge, KRYLOV_STEPS
        )
        u = weights * A.matvec(v)
        valid = jnp.linalg.norm(left) <= eps**0.6 * size
        sizes = penalty.block_max(jnp.abs(u))
        weights = weights / jnp.maximum(divide(sizes, largest(sizes)), 0.25)
        weights = jnp.minimum(weights / weights.min(), eps**-0.25)
        return weights, jnp.where(valid, jnp.minimum(best, penalty.zeroing_factor(u)), best)

    # After 20 rounds the norm is within a few percent of the least.
    return lax.fori_loop(0, 20, reweight, (jnp.ones_like(dual), best))[1]

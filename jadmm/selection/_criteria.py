"""Estimates of a fit's error on new rows that need no refit."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base import control
from .._base.pytree import is_traced
from .._base.settings import CHEAP_COLUMNS, CPU_LANES, MEMORY_ENTRIES
from .._data import inputs
from .._drivers.compiling import driver
from .._linalg import epsilon
from .._problem import Problem
from .._problem.structure import has_kinks_alone
from .._solution import ConvergenceWarning, Solution
from ..losses._families import Squared
from ..losses._finite_sum import FiniteSum
from ..losses._kinked import is_kinked, kinked_loss
from ..losses._linear import LinearLoss
from ..penalties._norms import L1
from ._fits import checked_lanes, over_lanes, point_of
from ._hat import EXACT_SOLVES, Hat, is_short, is_softmax
from ._pattern import Fit, free_parameters, held_entries

# A leverage is taken to be 1 if it has this share of the digits in common with 1. The damping of
# the solve on the pattern leaves no more.
LEVERAGE_DIGITS = 1 / 3


def degrees_of_freedom(problem: Problem, solution: Solution) -> Array:
    """The trace of the hat matrix on the solution's pattern, for each of its lanes.

    Without l2 or groups that is the number of free parameters, intercepts included, less any that
    the data cannot tell apart (Tibshirani and Taylor, 2012). For `hinge` and `quantile` it is the
    number of independent rows on the kink (Li and Zhu, 2008).

    On a long x, the free parameters of a lasso, a fusion or a trend are counted from the pattern
    alone. Otherwise, where both x and the predictions have more than 2048 entries, the trace is a
    stochastic estimate from 128 fixed random vectors. Its deviation is about sqrt(df / 64).

    >>> import numpy as np
    >>> import jadmm
    >>> loss = jadmm.losses.squared(np.eye(2), [3.0, 0.5])
    >>> problem = Problem(loss, jadmm.penalties.l1(0.5))
    >>> float(degrees_of_freedom(problem, jadmm.solve(problem)))
    1.0
    """
    checked_lanes(problem, solution, "degrees_of_freedom")
    return _checked(_traces, problem, solution)


def information_criterion(problem: Problem, solution: Solution, kind: str = "bic") -> Array:
    """The deviance plus k times the degrees of freedom, for each lane. Lower is better.

    For the squared loss, whose variance is unknown, n log(RSS / n) stands for the deviance. Weights
    count observations, so n is their sum. The dispersion of `tweedie` is taken to be 1.

    Args:
        kind: "aic" for k = 2, or "bic" for k = log n.

    >>> import numpy as np
    >>> import jadmm
    >>> problem = Problem(jadmm.losses.squared(np.eye(2), [3.0, 1.0]), jadmm.penalties.l1(0.75))
    >>> round(float(information_criterion(problem, jadmm.solve(problem), "aic")), 3)
    2.971
    """
    if not isinstance(kind, str) or kind not in ("aic", "bic"):
        raise ValueError(f"kind must be 'aic' or 'bic'; found {kind!r}")
    checked_lanes(problem, solution, "information_criterion")
    loss = problem.loss
    if not (loss.is_deviance or loss.is_quadratic):
        raise TypeError(
            f"information_criterion needs a likelihood, which {loss!r} is not. Use cross_validate"
        )
    if loss.total_weight is not None and not is_traced(loss.total_weight):
        needed = "2 or more, since here they count observations"
        inputs.require(loss.total_weight, lambda n: n >= 2, "the sum of the weights", needed)
    return _criterion(
        problem, point_of(solution), _checked(_traces, problem, solution), kind == "bic"
    )


def leave_one_out(problem: Problem, solution: Solution) -> Array:
    """The weighted mean of each row's loss under a fit without that row, for each lane.

    Each of those fits is one Newton step on the pattern (Rad and Maleki, 2020), in which the other
    rows keep their weights. A row that alone decides its own prediction has no such step, and is
    scored at the mean prediction. The loss needs curvature and independent rows.

    Where both x and the predictions have more than 2048 entries, each row's leverage is a
    stochastic estimate from 128 fixed random vectors.

    >>> import numpy as np
    >>> import jadmm
    >>> loss = jadmm.losses.squared([[1.0, 0.0], [1.0, 0.0]], [1.0, 3.0])
    >>> problem = Problem(loss, jadmm.penalties.l1(0.0))
    >>> round(float(leave_one_out(problem, jadmm.solve(problem))), 3)
    2.0
    """
    checked_lanes(problem, solution, "leave_one_out")
    loss = problem.loss
    if isinstance(loss, FiniteSum):
        if loss.size > EXACT_SOLVES:
            raise ValueError(
                f"leave_one_out solves with each example's own Hessian, so finite_sum may have at "
                f"most {EXACT_SOLVES} coefficients; found {loss.size}. Use cross_validate"
            )
    elif not isinstance(loss, LinearLoss) or is_kinked(loss):
        needed = "curvature for its Newton step" if is_kinked(loss) else "independent rows"
        raise TypeError(f"leave_one_out needs {needed}, which {loss!r} lacks. Use cross_validate")
    return _checked(_left_out, problem, solution)


def _checked(function: Callable[..., Array], problem: Problem, solution: Solution) -> Array:
    if problem.B_diagonal is None:
        raise TypeError(f"the solve on a pattern needs a diagonal B; found {problem.B!r}")
    values = function(problem, point_of(solution), solves=np.size(solution.x) // problem.loss.dim)
    if not is_traced(values) and np.isnan(values).any():
        message = "the result has NaN, where a fit is not finite or the solve on its pattern failed"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return values


def _lanes_at_once(problem: Problem) -> int:
    """Lanes share the indexing of a sparse X, which is most of a Gram matrix's cost."""
    loss = problem.loss
    if not (loss.storage.is_sparse and loss.size <= CHEAP_COLUMNS):
        return 1
    held = 2 * loss.n * loss.storage.row_cost  # by each lane: about two numbers for each non-zero
    return min(CPU_LANES, max(int(MEMORY_ENTRIES / held), 1))


def _hats(problem: Problem, any_weights: Array | bool = False) -> Callable[[Fit], Hat]:
    """The lanes share one Hessian if it is constant, or if any with positive weights will do."""
    loss = problem.loss
    if not is_short(problem):
        return lambda fit: Hat(fit, None)
    if any_weights is False and not loss.is_quadratic:
        return lambda fit: Hat(fit, fit.curvature().dense())

    def at_zero() -> Array:
        return loss.curvature(loss.snapshot(jnp.zeros(loss.size, loss.dtype)), 0.0).dense()

    if loss.is_quadratic:
        shared = at_zero()
        return lambda fit: Hat(fit, shared)
    shared = control.cond(any_weights, at_zero, lambda: jnp.zeros((loss.size,) * 2, loss.dtype))
    return lambda fit: Hat(
        fit, control.cond(any_weights, lambda: shared, lambda: fit.curvature().dense())
    )


@driver()
def _traces(problem: Problem, point: tuple[Array, ...]) -> Array:
    problem = problem.centred()
    loss = problem.loss
    if is_kinked(loss):
        return over_lanes(_rank_on_kink, problem, point)
    # With no curvature but the rows', the hat matrix is a projection, and its trace a rank.
    flat = has_kinks_alone(problem.penalty, False) and (loss.is_deviance or loss.is_quadratic)
    is_rank = flat and loss.l2 == 0
    hat = _hats(problem, is_rank)

    def trace(fit: Fit) -> Array:
        if is_short(problem) or not flat or is_softmax(loss):
            value = hat(fit).trace()
            return jnp.where(is_rank, jnp.round(value), value)
        count, known = free_parameters(fit)
        count = jnp.minimum(
            count, jnp.count_nonzero(loss.weigh(jnp.ones_like(loss.predict(fit.x))))
        )
        return control.cond(
            is_rank & known, lambda: count.astype(loss.dtype), lambda: hat(fit).trace()
        )

    return over_lanes(trace, problem, point, _lanes_at_once(problem))


def _rank_on_kink(fit: Fit) -> Array:
    """A row on the kink has an infinite curvature, beside which every other is zero."""
    loss, eps = kinked_loss(fit.problem.loss), epsilon(fit.x)
    t = loss.predict(fit.x)
    distances = jnp.abs(loss.distances(t))
    kink = distances <= eps**0.5 * loss.mean(jnp.abs(t) + distances)
    rows = loss.replace(family=Squared(), weights=loss.weigh(kink.astype(t.dtype)), l2=0 * loss.l2)
    held = held_entries(fit.problem.penalty, fit.y, fit.problem.subgradient(fit.dual))
    flat = fit.problem.replace(loss=rows, penalty=L1(held.astype(t.dtype)))
    own = Fit(flat, fit.x, jnp.where(held, 0, fit.y), jnp.zeros_like(fit.dual))
    return jnp.round(_hats(flat)(own).trace())


@driver()
def _criterion(problem: Problem, point: tuple[Array, ...], df: Array, bic: Array) -> Array:
    problem = problem.centred()
    loss = problem.loss.replace(l2=jnp.zeros_like(problem.loss.l2))
    mean = over_lanes(
        lambda fit: loss.value_at(fit.x, loss.predict(fit.x)), problem, point, CPU_LANES
    )
    n = jnp.asarray(loss.n if loss.total_weight is None else loss.total_weight, loss.dtype)
    deviance = 2 * n * mean
    if isinstance(loss, LinearLoss) and loss.is_quadratic:
        n = n * loss.width  # the outputs share one variance
        deviance = n * jnp.log(deviance / n)
    return deviance + jnp.where(bic, jnp.log(n), 2) * df


@driver()
def _left_out(problem: Problem, point: tuple[Array, ...]) -> Array:
    problem = problem.centred()
    hat, generic = _hats(problem), isinstance(problem.loss, FiniteSum)
    score = _without_each_example if generic else _without_each_row
    return over_lanes(lambda fit: score(hat(fit)), problem, point, _lanes_at_once(problem))


def _without_each_row(hat: Hat) -> Array:
    """A row's t moves by (I - B W)^-1 B g, for its influence B, curvature W and slope g."""
    loss, x = hat.loss, hat.fit.x
    assert isinstance(loss, LinearLoss)
    t, B, identity = hat.predictions, hat.own_influence(), jnp.eye(loss.width, dtype=x.dtype)

    def curvatures(unit: Array) -> Array:
        return hat.response(jnp.broadcast_to(unit.reshape(loss.outputs), t.shape))

    W = jax.vmap(curvatures, out_axes=-1)(identity).reshape(B.shape)
    step = _times(B, loss.slopes(t).reshape(loss.n, -1, 1))
    rest = identity[None] - _times(B, W)
    gain = 1 / rest if loss.width == 1 else jnp.linalg.inv(rest)
    # The trace is the sum of 1 / (1 - h) over the row's leverages h.
    size = jnp.trace(gain, axis1=1, axis2=2)
    alone = (size <= 0) | (size > epsilon(x) ** -LEVERAGE_DIGITS)
    moved = t.reshape(loss.n, -1) + _times(gain, step)[..., 0]
    moved = jnp.where(alone[:, None], loss.level(t).reshape(1, -1), moved)
    return loss.mean(loss.terms(x, moved.reshape(t.shape)))


def _times(left: Array, right: Array) -> Array:
    """Each row's matrix product. XLA would call a routine for each, even of 1 x 1 matrices."""
    return left * right if left.shape[-1] == 1 else left @ right


def _without_each_example(hat: Hat) -> Array:
    """x moves by (I - w P H)^-1 w P g, for the example's weight w, Hessian H and gradient g."""
    loss, x, P = hat.loss, hat.fit.x, hat.inverse
    assert isinstance(loss, FiniteSum)

    def left_out(own: tuple[Any, Array]) -> Array:
        example, weight = own

        def term(x: Array) -> Array:
            return loss.function(x, example).astype(x.dtype)

        rest = jnp.eye(len(x), dtype=x.dtype) - weight * P @ jax.hessian(term)(x)
        value = term(x + jnp.linalg.solve(rest, weight * P @ jax.grad(term)(x)))
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    return loss.mean(lax.map(left_out, (loss.data, loss.weigh(jnp.ones(loss.n, x.dtype)))))

"""Estimates of a fit's error on new rows that need no refit."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erf

from .._base.pytree import is_traced
from .._data import inputs
from .._problem import Problem
from .._solution import ConvergenceWarning, Solution
from ..losses import Loss
from ..losses._families import Huber, Tweedie
from ..losses._finite_sum import FiniteSum
from ..losses._kinked import Quantile, is_kinked
from ..losses._linear import LinearLoss
from ._fits import checked_lanes, over_lanes
from ._freedom import freedom_of, lanes_at_once, shared_hessian
from ._iterative_hat import EXACT_SOLVES
from ._left_out import left_out_loss
from ._pattern import Fit, excess_over_rounding, has_linear_pattern

# With this many coefficients for each observation, a weak strength all but interpolates. The
# deviance then falls faster than any criterion's penalty grows,
CROWDED = 3 / 4
# so a fit may have only this many degrees of freedom for each observation.
MOST_FREEDOM = 1 / 2


def degrees_of_freedom(
    problem: Problem, solution: Solution, *, require_polished: bool = True
) -> Array:
    """The trace of the hat matrix on the solution's pattern, for each of its lanes.

    Without l2 or groups that is the number of free parameters, intercepts included, less any that
    the data cannot tell apart (Tibshirani and Taylor, 2012). For `hinge` and `quantile` it is the
    number of independent rows on the kink (Li and Zhu, 2008).

    On a long x, the free parameters of a lasso, a fusion or a trend are counted from the pattern
    alone. Otherwise, where both x and the predictions have more than 2048 entries, the trace is a
    stochastic estimate from 128 fixed random vectors. Its deviation is about sqrt(df / 64).

    What cannot be trusted is NaN, with a warning outside `jit`.

    Args:
        problem: The problem that was solved. Its strengths may differ from the lanes', but a lane
            that was fitted to other targets or weights is an error, and NaN under `jit`.
        solution: A solution, or a sweep over strengths.
        require_polished: Whether a lane that is not polished gives NaN. If not, its pattern is
            trusted as it is.

    >>> import numpy as np
    >>> import jadmm
    >>> loss = jadmm.losses.squared(np.eye(2), [3.0, 0.5])
    >>> problem = Problem(loss, jadmm.penalties.l1(0.5))
    >>> float(degrees_of_freedom(problem, jadmm.solve(problem)))
    1.0
    """
    checked_lanes(problem, solution, "degrees_of_freedom", require_polished)
    return _trusted(_summary, "freedom", problem, solution, require_polished)


def information_criterion(
    problem: Problem, solution: Solution, kind: str = "bic", *, require_polished: bool = True
) -> Array:
    """Minus twice the log-likelihood, plus k times the degrees of freedom. Lower is better.

    Where the family has a dispersion, each fit estimates its own, so the choice among fits does not
    depend on the targets' unit. For `squared` and `tweedie` that gives n log(deviance / n). For
    `quantile` the likelihood is the asymmetric Laplace's, and for `huber` that of the density
    exp(-loss / dispersion). Weights count observations, so n is their sum.

    Where there are at least 3 n / 4 coefficients, a fit with more than n / 2 degrees of freedom is
    near interpolation, and scores inf. The other arguments are those of `degrees_of_freedom`.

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
    checked_lanes(problem, solution, "information_criterion", require_polished)
    loss = problem.loss
    if not _has_likelihood(loss):
        raise TypeError(
            f"information_criterion needs a likelihood, which {loss!r} is not. Use cross_validate"
        )
    if loss.total_weight is not None and not is_traced(loss.total_weight):
        needed = "2 or more, since here they count observations"
        inputs.require(loss.total_weight, lambda n: n >= 2, "the sum of the weights", needed)
    return _trusted(_summary, kind, problem, solution, require_polished)


def leave_one_out(problem: Problem, solution: Solution, *, require_polished: bool = True) -> Array:
    """The weighted mean of each row's loss under a fit without that row, for each lane.

    Each of those fits is one Newton step on the pattern (Rad and Maleki, 2020), in which the other
    rows keep their weights. The loss needs curvature and independent rows. The result is NaN if a
    row alone decides its own prediction, or if rounding or a second step for the row that matters
    most would change it by a tenth. The arguments are those of `degrees_of_freedom`.

    Where both x and the predictions have more than 2048 entries, each row's leverage is a
    stochastic estimate from 128 fixed random vectors.

    >>> import numpy as np
    >>> import jadmm
    >>> loss = jadmm.losses.squared([[1.0, 0.0], [1.0, 0.0]], [1.0, 3.0])
    >>> problem = Problem(loss, jadmm.penalties.l1(0.0))
    >>> round(float(leave_one_out(problem, jadmm.solve(problem))), 3)
    2.0
    """
    checked_lanes(problem, solution, "leave_one_out", require_polished)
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
    return _trusted(_left_out, "left_out", problem, solution, require_polished)


def _trusted(
    function: Callable[..., dict[str, Array]],
    name: str,
    problem: Problem,
    solution: Solution,
    require_polished: bool,
) -> Array:
    """The result `name` of the function at each lane, with NaN where it cannot be trusted."""
    if problem.B_diagonal is None:
        raise TypeError(f"the solve on a pattern needs a diagonal B; found {problem.B!r}")
    shared = shared_hessian(problem, for_trace=function is _summary)
    found = over_lanes(function, problem, solution, shared, lanes_at_once(problem))
    xp = inputs.namespace(found[name])
    polished, foreign = found["polished"], found["foreign"]
    wanted = polished | (not require_polished)
    values = xp.where(wanted & ~foreign, found[name], np.nan)
    if not has_linear_pattern(problem.penalty) and is_traced(values):
        values = values + _unknown_slope(solution.y).astype(values.dtype)
    if is_traced(values):
        return values
    if (refused := np.asarray(polished & foreign)).any():
        which = f"lane {np.argwhere(refused)[0].tolist()} is" if refused.ndim else "the solution is"
        raise ValueError(
            f"{which} not an optimum of this problem's loss. If it was fitted to other targets or "
            "weights, as in a sweep over those, pass it with a problem that has its own"
        )
    if np.isnan(values)[np.asarray(wanted)].any():
        warnings.warn(
            "the result is NaN where it cannot be trusted: rounding hides the rank of X on the "
            "pattern, a row all but decides its own prediction, or the fit is not an optimum. "
            "Try float64, or cross_validate",
            ConvergenceWarning,
            stacklevel=3,
        )
    return jax.device_put(values)


@jax.custom_jvp
def _unknown_slope(y: Array) -> Array:
    """Zero for each lane, with a derivative of NaN, since a curved pattern turns as y moves."""
    return jnp.zeros(y.shape[:-1], y.dtype)


_unknown_slope.defjvps(lambda change, *_: jnp.nan * change.sum(axis=-1))


def _checks(fit: Fit) -> dict[str, Array]:
    """Whether the fit is polished, and whether it belongs to some other loss."""
    return {"polished": fit.polished, "foreign": excess_over_rounding(fit) > 1}


def _left_out(fit: Fit, shared: Array | None) -> dict[str, Array]:
    return _checks(fit) | {"left_out": left_out_loss(fit, shared)}


def _summary(fit: Fit, shared: Array | None) -> dict[str, Array]:
    """The degrees of freedom and both criteria, so that one program serves all three."""
    loss, freedom = fit.problem.loss, freedom_of(fit, shared)
    found = _checks(fit) | {"freedom": freedom}
    if not _has_likelihood(loss):
        return found
    loss = loss.replace(l2=jnp.zeros_like(loss.l2))
    mean = loss.value_at(fit.x, loss.predict(fit.x))
    n = jnp.asarray(loss.n if loss.total_weight is None else loss.total_weight, loss.dtype)
    width = loss.width if isinstance(loss, LinearLoss) else 1
    observations = n * width
    if _has_dispersion(loss):
        # The outputs share one dispersion. Weights do not keep a fit from matching every row.
        rows = jnp.count_nonzero(loss.weigh(jnp.ones(loss.n, loss.dtype)))
        n, observations = observations, jnp.minimum(n, rows) * width
        deviance = n * _profiled(loss, mean / width)
    else:
        deviance = 2 * n * mean
    columns = jnp.count_nonzero(_column_sizes(fit, loss))
    saturated = (columns >= CROWDED * observations) & (freedom > MOST_FREEDOM * observations)
    for kind, k in (("aic", 2), ("bic", jnp.log(n))):
        found[kind] = jnp.where(saturated, jnp.inf, deviance + k * freedom)
    return found


def _column_sizes(fit: Fit, loss: Loss) -> Array:
    """A number for each coefficient, which is zero if no row depends on it."""
    return lax.stop_gradient(loss.curvature(loss.snapshot(fit.x), 1.0).diagonal())


def _has_likelihood(loss: Loss) -> bool:
    return loss.is_deviance or _has_dispersion(loss)


def _has_dispersion(loss: Loss) -> bool:
    if not isinstance(loss, LinearLoss):
        return False
    return loss.is_quadratic or isinstance(loss.family, Tweedie | Huber | Quantile)


def _profiled(loss: Any, mean: Array) -> Array:
    """Minus twice the mean log-likelihood at the best dispersion, from the mean loss.

    It leaves out what no fit changes. For `tweedie` it is the extended quasi-likelihood of Nelder
    and Pregibon (1987).
    """
    if isinstance(loss.family, Quantile):
        return 2 * jnp.log(mean)
    if not isinstance(loss.family, Huber):
        return jnp.log(2 * mean)

    def masses(dispersion: Array) -> tuple[Array, Array]:
        """The integrals of exp(-loss / dispersion) within delta, and beyond it."""
        delta = loss.family.delta
        edge = delta / jnp.sqrt(2 * dispersion)
        tails = 2 * dispersion / delta * jnp.exp(-(edge**2))
        return jnp.sqrt(2 * math.pi * dispersion) * erf(edge), tails

    # The best dispersion is between once and twice the mean, and each step gains about a digit.
    dispersion = mean
    for _ in range(6):
        core, tails = masses(dispersion)
        dispersion = lax.stop_gradient(mean * (core + tails) / (core / 2 + tails))
    value = 2 * (mean / dispersion + jnp.log(jnp.add(*masses(dispersion))))
    return jnp.where(mean == 0, -jnp.inf, value - math.log(2 * math.pi * math.e))

"""`solve`, `run`, `initial_state` and `certify`: the calls on one problem."""

from typing import Any

import jax
from jax import Array

from .._base.settings import MAX_EPOCHS
from .._problem import Point, Problem
from .._solution import SavedState, Solution
from .._verify.certificate import absolute_bound, default_tol
from ..losses._kinked import Smoothing
from ..methods import Method, auto
from ..methods._base import as_key, begin
from .arguments import check_arguments, checked_job, fitted_point, running, solving
from .compiling import driver
from .drive import drive
from .forms import forms_of, report_of, saved_state


def solve(
    problem: Problem,
    method: Method[Any] = auto(),  # noqa: B008
    *,
    tol: Any = None,
    max_epochs: int = MAX_EPOCHS,
    key: Array | None = None,
    init: Any = None,
    progress: bool = False,
    polish: bool = True,
    time_limit: float | None = None,
) -> Solution:
    """Runs `method` until the relative gap is at most `tol`, and verifies the pattern.

    If it stops short, it returns the best point that it has seen.
    Derivatives are those of the optimum, and are NaN if it was not reached. Outside any JAX
    transformation, a solve that does not converge gives a `ConvergenceWarning`, and Ctrl-C raises
    `Interrupted`.

    Args:
        problem: What to minimise.
        method: One of `jadmm.methods`.
        tol: By default 1e-6 in float64 and 1e-4 in float32.
        max_epochs: The most epochs to take, and the length of the history up to 100,000.
        key: The source of all randomness; None is a fixed key.
        init: An earlier `Solution` or its `state`, or a starting x of shape (d,). It is dropped
            if its objective is higher than that of x = 0.
        progress: Whether to show a bar; it needs tqdm.
        polish: Whether to solve on the pattern until that is verified, within a few more epochs.
            False stops at the proof. See `Solution.polished`.
        time_limit: Seconds of solving, without compiling. The best point so far then comes back
            with its true gap, after at most one more epoch and a proof. It cannot be used under a
            transformation or on sharded data.

    >>> import numpy as np
    >>> from jadmm import losses, penalties
    >>> solution = solve(Problem(losses.squared(np.eye(2), [3.0, 0.5]), penalties.l1(0.5)))
    >>> bool(solution.converged), np.round(solution.y, 2).tolist()
    (True, [2.0, 0.0])
    """
    job = checked_job(problem, method, tol, key, init, solving(max_epochs, polish, progress))
    return drive(job, time_limit)


def run(
    problem: Problem,
    method: Method[Any] = auto(),  # noqa: B008
    *,
    epochs: int,
    key: Array | None = None,
    init: Any = None,
    progress: bool = False,
    check: bool = True,
) -> Solution:
    """Runs exactly `epochs` epochs of `method`. The other arguments are those of `solve`.

    Derivatives are those of the computation. The status is `CONVERGED` only if the last point
    passes `solve`'s test at the default tol. `check=False` leaves that test out, and with it much
    of the compile time: `gap` is then a cheap estimate, and the status `MAX_EPOCHS` or `DIVERGED`.

    >>> import numpy as np
    >>> from jadmm import losses, penalties
    >>> loss = losses.squared(np.eye(2), [3.0, 0.5])
    >>> first = lambda strength: run(Problem(loss, penalties.l1(strength)), epochs=5).x[0]
    >>> round(float(jax.grad(first)(0.5)), 2)
    -2.0
    """
    return drive(checked_job(problem, method, None, key, init, running(epochs, check, progress)))


def initial_state(problem: Problem, method: Method[Any] = auto()) -> SavedState:  # noqa: B008
    """A cold start with the structure of `solution.state`: the first carry of a `lax.scan`.

    `solve` and `run` take it as `init`, and give states of the same structure.

    >>> import numpy as np
    >>> from jadmm import losses, penalties
    >>> problem = Problem(losses.squared(np.eye(2), [3.0, 0.5]), penalties.l1(0.5))
    >>> initial_state(problem)["x"].tolist()
    [0.0, 0.0]
    """
    check_arguments(problem, method)
    return _initial_state(problem, method.suited_to(problem), as_key(None))


@driver()
def _initial_state(problem: Problem, method: Method[Any], key: Array) -> SavedState:
    prepared, test = forms_of(problem, method)
    return SavedState(saved_state(method, test.problem, begin(method, prepared, key, {})))


def certify(problem: Problem, solution: Solution) -> Array:
    """An upper bound, by duality, on the objective at `solution` less the optimum.

    It is exact but for rounding, which is charged at its typical size.
    The result is a scalar; use `jax.vmap` for the lanes of a sweep. It is `inf` where no feasible
    dual point is found, as for `linear_model`, `finite_sum`, `custom` or a B that is not diagonal.

    >>> import numpy as np
    >>> from jadmm import losses, penalties
    >>> problem = Problem(losses.squared(np.eye(2), [3.0, 0.5]), penalties.l1(0.5))
    >>> bool(certify(problem, solve(problem)) < 1e-3)
    True
    """
    check_arguments(problem, auto())
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a jadmm.Solution; found {type(solution).__name__}")
    if solution.x.shape != (problem.loss.dim,):
        raise ValueError(
            f"solution.x must have shape ({problem.loss.dim},); found {solution.x.shape}. "
            "For the lanes of a sweep, use jax.vmap"
        )
    x = problem.loss.join(solution.x, solution.intercept)
    arrays = fitted_point(problem, {"x": x, "y": solution.y, "dual": solution.dual}, "solution")
    return _certify(problem, Point(**arrays), Smoothing.stored(solution.state, problem.loss))


@driver()
def _certify(problem: Problem, point: Point, smoothing: Smoothing | None) -> Array:
    problem, point = jax.lax.stop_gradient((problem.centred(), point))
    return absolute_bound(problem, report_of(problem, point, smoothing, default_tol(point.x.dtype)))

"""`solve`, `run` and `certify`: the checks and defaults in front of the compiled loops."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
from jax import Array

from .._base.pytree import is_traced
from .._base.settings import MAX_EPOCHS
from .._data import inputs
from .._problem import Point, Problem
from .._solution import ConvergenceWarning, Solution, Status
from .._verify.certificate import absolute_bound, default_tol, has_dual
from ..losses._kinked import Smoothing
from ..methods import Method, auto
from ..methods._base import as_key, begin
from ..methods.default.auto import Auto
from . import second_opinion
from .compiling import driver, is_outermost
from .forms import Stages, forms_of, report_of, stages_of, without_worse_start
from .loops import for_epochs, until_converged
from .progress import Bar
from .promotion import can_promote, promoted, quality_of
from .search import Settings
from .staging import staged, tightened

# The epochs that the default method may take to bound another's gap.
BOUND_EPOCHS = 30

ADVICE = {
    Status.MAX_EPOCHS: "Raise max_epochs, or check that the problem is feasible and has a minimum.",
    Status.STALLED: (
        "The precision is used up: use float64 or raise tol. "
        "If the columns or targets have large means, subtract those first."
    ),
    Status.DIVERGED: "NaN or inf appeared: check the data, and lower the step size if you set one.",
}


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
) -> Solution:
    """Runs `method` until the relative gap is at most `tol`, and verifies the pattern.

    If it stops short, it returns the best point that it has seen.
    Derivatives are those of the optimum, and are NaN if it was not reached. Outside any JAX
    transformation, a solve that does not converge gives a `ConvergenceWarning`.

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

    >>> import numpy as np
    >>> from jadmm import losses, penalties
    >>> solution = solve(Problem(losses.squared(np.eye(2), [3.0, 0.5]), penalties.l1(0.5)))
    >>> bool(solution.converged), np.round(solution.y, 2).tolist()
    (True, [2.0, 0.0])
    """
    check_arguments(problem, method)
    tol = checked_tol(problem, tol)
    max_epochs = inputs.count(max_epochs, "max_epochs")
    saved = starting_arrays(problem, init)
    options = {"max_epochs": max_epochs, "progress": bool(progress), "polish": bool(polish)}
    given, stages = (tol, as_key(key), saved), stages_of(problem, method)
    options["traced"] = not is_outermost((problem, stages, given))

    def call(now: Stages, earlier: Solution | None) -> Solution:
        return compiled_solve(problem, stages[-1], now, *given, earlier, **options)

    def go_on(problem: Problem, tol: Array, earlier: Solution) -> Solution:
        last = stages[-1]
        return compiled_solve(problem, last, (last,), tol, given[1], {}, earlier, **options)

    solution = staged(call, stages, max_epochs, (problem, stages, given))
    if can_promote(problem, method, solution, tol):
        solution = promoted(solution, tol, problem, go_on, quality_of)
    if (other := second_opinion.other_method(problem, method)) is not None:
        given_again = other, tol, given[1], min(max_epochs, second_opinion.EPOCHS), bool(polish)
        solution = second_opinion.retried(solution, lambda _: cold_solve(problem, *given_again))
    solution = _with_useful_gap(problem, method, solution, tol)
    warn_unless_converged(solution)
    return solution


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
    check_arguments(problem, method)
    epochs = inputs.count(epochs, "epochs", minimum=0)
    saved = starting_arrays(problem, init)
    options = {"epochs": epochs, "check": bool(check), "progress": bool(progress)}
    solution = _run(problem, method.suited_to(problem), as_key(key), saved, **options)
    tol = default_tol(problem.loss.dtype)
    return _with_useful_gap(problem, method, solution, tol) if check else solution


def _with_useful_gap(
    problem: Problem, method: Method[Any], solution: Solution, tol: Any
) -> Solution:
    """Where another method's own bound is very loose, the default one finds a better."""
    if isinstance(method, Auto) or not (problem.is_composite and has_dual(problem)):
        return solution
    return tightened(solution, lambda: unpolished_solve(problem, BOUND_EPOCHS), tol)


def unpolished_solve(problem: Problem, max_epochs: int) -> Solution:
    """What `solve` gives without the polish, and without its checks and warnings."""
    return cold_solve(problem, auto(), checked_tol(problem, None), as_key(None), max_epochs, False)


def cold_solve(
    problem: Problem, method: Method[Any], tol: Array, key: Array, max_epochs: int, polish: bool
) -> Solution:
    """One compiled program from the usual start, for arguments that have been checked."""
    stages = stages_of(problem, method)
    options = {"max_epochs": max_epochs, "progress": False, "polish": polish}
    return compiled_solve(problem, stages[-1], stages, tol, key, {}, None, **options)


@driver("max_epochs", "progress", "polish", "traced")
def compiled_solve(
    problem: Problem,
    method: Method[Any],
    stages: Stages,
    tol: Array,
    key: Array,
    saved: dict[str, Array],
    earlier: Solution | None,
    max_epochs: int,
    progress: bool,
    polish: bool,
    traced: bool = False,
) -> Solution:
    """The problem is prepared for `method`, and solved by the `stages`."""
    forms = forms_of(problem, method)
    settings = Settings(max_epochs, polish, Bar(progress, max_epochs), batched=traced)
    if saved and earlier is None:
        fixed, first, saved = jax.lax.stop_gradient((forms.prepared, stages[0], saved))
        saved = without_worse_start(fixed, saved, first.save(begin(first, fixed, key, {})))
    return until_converged(problem, forms, stages, tol, key, saved, earlier, settings)


@driver("epochs", "check", "progress")
def _run(
    problem: Problem,
    method: Method[Any],
    key: Array,
    saved: Any,
    epochs: int,
    check: bool,
    progress: bool,
) -> Solution:
    forms, bar = forms_of(problem, method), Bar(progress, epochs)
    return for_epochs(problem, forms, method, key, saved, epochs, check, bar)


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
    arrays = _fitted_point(problem, {"x": x, "y": solution.y, "dual": solution.dual}, "solution")
    return _certify(problem, Point(**arrays), Smoothing.stored(solution.state, problem.loss))


@driver()
def _certify(problem: Problem, point: Point, smoothing: Smoothing | None) -> Array:
    problem, point = jax.lax.stop_gradient((problem.centred(), point))
    return absolute_bound(problem, report_of(problem, point, smoothing, default_tol(point.x.dtype)))


def check_arguments(problem: Any, method: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a jadmm.Problem; found {type(problem).__name__}")
    if not isinstance(method, Method):
        raise TypeError(f"method must be made by a call such as methods.auto(); found {method!r}")


def checked_tol(problem: Problem, tol: Any) -> Array:
    dtype = problem.loss.dtype
    return inputs.non_negative(default_tol(dtype) if tol is None else tol, "tol", dtype=dtype)


def starting_arrays(problem: Problem, init: Any, lanes: tuple[int, ...] = ()) -> dict[str, Array]:
    """What `init` holds, checked. The arrays have the leading axes `lanes`."""
    if init is None:
        return {}
    if isinstance(init, Solution):
        init = init.state
    if not isinstance(init, Mapping):
        x = inputs.vector(init, "init", problem.loss.dim, "column")
        return {"x": problem.loss.join(x, 0.0)}
    if missing := [name for name in Point._fields if name not in init]:
        raise ValueError(f"init must be the state of a Solution; it lacks {missing}")
    arrays = {name: inputs.numbers(init[name], f"init[{name!r}]") for name in init}
    for name in () if lanes else Point._fields:  # a lane that failed harms only itself
        inputs.check_finite(arrays[name], f"init's {name}")
    return arrays | _fitted_point(problem, arrays, "init", lanes)


def _fitted_point(
    problem: Problem, arrays: Mapping[str, Any], name: str, lanes: tuple[int, ...] = ()
) -> dict[str, Array]:
    needed = {"x": problem.loss.size, "y": problem.y_size, "dual": problem.A.shape[0]}
    for field, length in needed.items():
        if arrays[field].shape != (*lanes, length):
            raise ValueError(
                f"{name} must come from one problem of the same shape: its {field} has shape "
                f"{arrays[field].shape}, and {(*lanes, length)} is needed (x counts any intercept)"
            )
    return {field: inputs.to_device(arrays[field], problem.loss.dtype) for field in needed}


def warn_unless_converged(solution: Solution) -> None:
    if is_traced(solution):
        return
    status, gap = jax.device_get((solution.status, solution.gap))
    for outcome, advice in ADVICE.items():
        if (lanes := status == outcome).any():
            share = f" in {lanes.sum()} of {lanes.size} lanes" if lanes.ndim else ""
            message = (
                f"jadmm stopped with {outcome.name}{share}, at a gap of {gap[lanes].max():.1e}."
            )
            warnings.warn(f"{message} {advice}", ConvergenceWarning, stacklevel=3)

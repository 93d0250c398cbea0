"""Checks the arguments that `solve`, `run` and `sweep` have in common, and makes a job of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array

from .._data import inputs
from .._problem import Point, Problem
from .._solution import Solution
from .._verify.certificate import default_tol
from ..methods._base import Method, as_key
from .job import Job, Options
from .lanes import Lanes


def solving(max_epochs: Any, polish: Any, progress: Any) -> Options:
    return Options(inputs.count(max_epochs, "max_epochs"), None, bool(polish), bool(progress))


def running(epochs: Any, check: Any, progress: Any) -> Options:
    return Options(inputs.count(epochs, "epochs", minimum=0), bool(check), False, bool(progress))


def checked_job(
    problem: Problem,
    method: Method[Any],
    tol: Any,
    key: Any,
    init: Any,
    options: Options,
    lanes: Lanes = Lanes(),  # noqa: B008
) -> Job:
    check_arguments(problem, method)
    dtype, init = problem.loss.dtype, init.state if isinstance(init, Solution) else init
    tol = inputs.non_negative(default_tol(dtype) if tol is None else tol, "tol", dtype=dtype)
    by_lane = isinstance(init, Mapping) and np.shape(init.get("x", 0))[:-1] == lanes.shape
    saved = _starting_arrays(problem, init, lanes.shape if by_lane else ())
    return Job(problem, method, tol, as_key(key), saved, lanes, options)


def check_arguments(problem: Any, method: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a jadmm.Problem; found {type(problem).__name__}")
    if not isinstance(method, Method):
        raise TypeError(f"method must be made by a call such as methods.auto(); found {method!r}")


def _starting_arrays(problem: Problem, init: Any, lanes: tuple[int, ...] = ()) -> dict[str, Array]:
    """What `init` holds, checked. The arrays have the leading axes `lanes`."""
    if init is None:
        return {}
    if not isinstance(init, Mapping):
        x = inputs.vector(init, "init", problem.loss.dim, "column")
        return {"x": problem.loss.join(x, 0.0)}
    if missing := [name for name in Point._fields if name not in init]:
        raise ValueError(f"init must be the state of a Solution; it lacks {missing}")
    arrays = {name: inputs.numbers(init[name], f"init[{name!r}]") for name in init}
    for name in () if lanes else Point._fields:  # a lane that failed harms only itself
        inputs.check_finite(arrays[name], f"init's {name}")
    return arrays | fitted_point(problem, arrays, "init", lanes)


def fitted_point(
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

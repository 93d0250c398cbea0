"""The one way in for every fit: it hands a job to Python's loops or to JAX's, and warns."""

import numbers
import warnings
from typing import Any

import jax

from .._base import device
from .._base.pytree import is_traced
from .._problem import Problem
from .._solution import ConvergenceWarning, Solution, Status
from .._verify.certificate import has_dual
from ..methods import auto
from . import recovery, stepping
from .arguments import checked_job, solving
from .compiling import is_outermost
from .job import Job
from .traced import in_one_program

# The epochs that the default method may take to bound another's gap.
BOUND_EPOCHS = 30

ADVICE = {
    Status.MAX_EPOCHS: "Raise max_epochs, or check that the problem is feasible and has a minimum.",
    Status.STALLED: (
        "Further epochs gained nothing, most often because the precision is used up: "
        "use float64 or raise tol. "
        "If the columns or targets have large means, subtract those first."
    ),
    Status.DIVERGED: "NaN or inf appeared: check the data, and lower the step size if you set one.",
    Status.TIME_LIMIT: "Raise time_limit, or pass this solution as init to go on.",
}


def drive(job: Job, time_limit: Any = None) -> Solution:
    """The job's solution, with a warning if it should have converged and has not."""
    solution, tried = _quietly(job, time_limit)
    problem, options = job.problem, job.options
    can_bound = problem.is_composite and has_dual(problem) and options.check is not False
    alone = not (job.method.is_default or job.lanes.shape) and time_limit is None
    if alone and can_bound and is_outermost(solution):
        solution = recovery.with_useful_gap(
            solution, lambda: default_solve(problem, BOUND_EPOCHS, polish=False), job.tol
        )
    if options.check is None:
        warn_unless_converged(solution, tried, stacklevel=4)
    return solution


def _quietly(job: Job, time_limit: Any = None) -> tuple[Solution, set[str]]:
    """The job's solution, and the rescues that were tried on it."""
    transformed = not is_outermost(job)
    obstacle = (
        stepping.obstacle(job)
        if not transformed
        else (
            "it is inside a JAX transformation, whose program cannot read a clock; use max_epochs"
        )
    )
    if time_limit is not None:
        if obstacle:
            raise ValueError(f"this call cannot have a time_limit, because {obstacle}")
        seconds = jax.device_get(time_limit)
        seconds = seconds.item() if getattr(seconds, "shape", None) == () else seconds
        if isinstance(seconds, bool) or not isinstance(seconds, numbers.Real):
            raise TypeError(f"time_limit must be a number of seconds; found {time_limit!r}")
        if not (time_limit := float(seconds)) >= 0:
            raise ValueError(f"time_limit must be at least 0 seconds; found {time_limit}")
    if obstacle:
        return in_one_program(job, transformed), set()
    with device.targeting(device.target(job)):
        return stepping.stepped(job, time_limit)


def default_solve(problem: Problem, max_epochs: int, polish: bool) -> Solution:
    """What `solve` gives by default, without its warnings."""
    job = checked_job(problem, auto(), None, None, None, solving(max_epochs, polish, False))
    return _quietly(job)[0] if is_outermost(job) else in_one_program(job, is_transformed=False)


def warn_unless_converged(solution: Solution, tried: Any = (), stacklevel: int = 3) -> None:
    if is_traced(solution):
        return
    status, gap = jax.device_get((solution.status, solution.gap))
    for outcome, advice in ADVICE.items() if status.any() else ():
        if (lanes := status == outcome).any():
            share = f" in {lanes.sum()} of {lanes.size} lanes" if lanes.ndim else ""
            message = (
                f"jadmm stopped with {outcome.name}{share}, at a gap of {gap[lanes].max():.1e}"
            )
            if tried and outcome == Status.STALLED:
                message += f", although it tried {' and '.join(sorted(tried))}"
            warnings.warn(f"{message}. {advice}", ConvergenceWarning, stacklevel=stacklevel)

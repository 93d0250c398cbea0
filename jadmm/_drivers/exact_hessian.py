"""The exact Hessian in place of a method's estimate, for the polish and the proof.

Both solve by conjugate gradients, with a pass over X for each step. A sampled Hessian gains them
half a digit in a step, and the exact one several.
"""

from .._base.settings import CHEAP_COLUMNS, FEW_COLUMNS
from .._kkt.dense import DenseHessian, dense_hessian
from .._linalg import epsilon
from .._problem import Problem
from .._problem.structure import is_tall
from .._verify.polish.pattern import DAMPING_DIGITS
from .._verify.report import Pool, Report
from ..losses._base import Curvature
from ..losses._linear import LinearLoss


def for_lanes(problem: Problem, report: Report, pool: Pool) -> tuple[Report, Pool]:
    """The report with the mean of the lanes' Hessians, which takes one Gram matrix for all."""
    if not _applies(problem, report, CHEAP_COLUMNS):
        return report, pool
    curvature = problem.loss.curvature(report.snapshot, 0.0).pooled(pool.mean)
    return _with_hessian(report, curvature), pool.replace(has_mean_hessian=True)


def for_tall(problem: Problem, report: Report) -> Report | None:
    """The report with its own Hessian, if that costs a few passes and each pass is dear."""
    if not (is_tall(problem.loss) and _applies(problem, report, FEW_COLUMNS)):
        return None
    return _with_hessian(report, problem.loss.curvature(report.snapshot, 0.0))


def _applies(problem: Problem, report: Report, columns: int) -> bool:
    loss = problem.loss
    if not isinstance(loss, LinearLoss) or loss.gram is not None or report.smoothing is not None:
        return False
    return isinstance(report.hessian, DenseHessian) and loss.size <= columns


def _with_hessian(report: Report, curvature: Curvature) -> Report:
    damping = epsilon(report.decrement) ** DAMPING_DIGITS
    return report._replace(hessian=dense_hessian(curvature, None, damping))

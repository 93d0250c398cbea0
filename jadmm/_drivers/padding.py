"""Rounds a small problem up to one of a few shapes, since compiling takes far longer than solving.

The added rows have a weight of zero, so the optimum is unchanged. An unweighted problem gets equal
weights, so that it shares a program with its folds.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.settings import FEW_COLUMNS, MAX_BANDWIDTH
from .._data import DenseRows, Rows, SparseRows, inputs
from .._data.segments import segments_for
from .._problem import Problem
from .._problem.structure import has_diagonal_curvature, has_few_rows, is_tall, shapes_of
from .._solution import SavedState, Solution
from ..losses import Loss
from ..losses._cox import Cox
from ..losses._finite_sum import FiniteSum
from ..losses._linear import LinearLoss
from ..methods import Method
from .job import Job

# Stored entries up to which X is copied and padded. Beyond, a copy costs memory that may be needed.
SMALL = 2**20
# With few columns, a step's time is mostly overhead up to this many rows.
FEW_ROWS = 128
# The saved array that has an entry for each row, along its last axis.
BY_ROW = "auto.shares"


def bucket(size: int, unit: int = 1) -> int:
    """The next multiple of `unit` among 4, 5, 6, 7, 8, 10, 12, ..., which rise by a quarter."""
    unit = max(1 << max(size.bit_length() - 3, 0), unit)
    return -(-size // unit) * unit


def extended(array: Any, length: int, axis: int = 0, repeat: bool = True) -> Any:
    """The array at this length along one axis, filled with its last entry or with zeros."""
    if (missing := length - array.shape[axis]) == 0:
        return array
    on_host = not isinstance(array, jax.Array) or inputs.is_on_host(array)
    xp, values = (np, np.asarray(array)) if on_host else (jnp, array)
    last = xp.take(values, np.full(missing, -1), axis)
    parts = [values, last if repeat else xp.zeros_like(last)]
    if not on_host:
        return jnp.concatenate(parts, axis)
    shape = list(values.shape)
    shape[axis] = length
    return np.concatenate(parts, axis, out=inputs.aligned(tuple(shape), values.dtype))


def padded_loss(problem: Problem, method: Method[Any]) -> Loss:
    """A new loss with the problem's rows in a standard shape, where it allows that."""
    given = loss = problem.loss.replace()
    if not isinstance(loss, LinearLoss | Cox | FiniteSum) or is_tall(loss):
        return given
    weights = np.full(loss.n, 1 / loss.n, loss.dtype) if loss.weights is None else loss.weights
    loss = loss.replace(weights=weights, total_weight=None)
    if not isinstance(loss, LinearLoss) or not _can_pad(problem, loss):
        return loss
    n = bucket(loss.n, FEW_ROWS if loss.dim <= FEW_COLUMNS else 1)
    loss = loss.replace(
        X=_with_rows(loss.X, n),
        targets=extended(loss.targets, n),
        offset=None if loss.offset is None else extended(loss.offset, n),
        weights=extended(weights, n, repeat=False),
    )
    if has_few_rows(loss) != has_few_rows(given):  # it would lose its factors in the rows
        return given
    # Under `jit` nothing is padded, and the same method must run there.
    return loss if method.route(_with_loss(problem, loss)) == method.route(problem) else given


def padded(job: Job, loss: Loss) -> Job:
    """The job with the `padded_loss`, and with all else that has an entry for each row extended."""
    problem, lanes, n = job.problem, job.lanes, loss.n
    lanes = lanes.replace(
        weights=None if lanes.weights is None else extended(lanes.weights, n, 1, repeat=False),
        targets=None if lanes.targets is None else extended(lanes.targets, n, 1),
    )
    init = dict(job.init)
    if BY_ROW in init and init[BY_ROW].shape[-1:] == (problem.loss.n,):
        init[BY_ROW] = extended(init[BY_ROW], n, -1)
    return job.replace(problem=_with_loss(problem, loss), lanes=lanes, init=init)


def trimmed(solution: Solution, n: int) -> Solution:
    """The solution of a padded job, with the state of the first n rows."""
    if BY_ROW not in solution.state:
        return solution
    own: Any = {BY_ROW: np.asarray(solution.state[BY_ROW])[..., :n]}
    return solution.replace(state=SavedState(dict(solution.state) | own))


def _can_pad(problem: Problem, loss: LinearLoss) -> bool:
    """Rows that are the points of a signal, or part of a sparse factor, must stay as they are."""
    if not isinstance(loss.X, DenseRows | SparseRows) or loss.X.values.size > SMALL:
        return False
    local = problem.structure is not None and problem.structure.with_X
    by_row = any(loss.n in np.shape(leaf) for leaf in jax.tree.leaves(loss.family))
    return not (local or by_row or has_diagonal_curvature(loss))


def _with_rows(X: Rows, n: int) -> Rows:
    """A dense X repeats its last row. A sparse one gets empty rows, and zeros past their end."""
    if isinstance(X, DenseRows):
        return X.replace(values=extended(X.values, n))
    assert isinstance(X, SparseRows)
    segments = bucket(len(X.values))
    most = segments * X.values.shape[1]
    # These are only bounds, so they may be loosened, and an added row raises none.
    longest = [*X.longest, *X.longest[-1:] * n.bit_length()][: n.bit_length() + 1]
    rounded = (
        k if k <= MAX_BANDWIDTH + 1 else min(1 << (k - 1).bit_length(), most) for k in longest
    )
    if (copy := X.by_columns) is not None:  # its shape follows from that by rows
        count = segments_for(most, X.d, copy.values.shape[1])
        copy = copy.replace(
            values=extended(copy.values, count, repeat=False),
            rows=extended(copy.rows, count),
            owners=extended(copy.owners, count),
        )
    return X.replace(
        values=extended(X.values, segments, repeat=False),
        columns=extended(X.columns, segments),
        owners=extended(X.owners, segments),
        starts=extended(X.starts, n + 1),
        longest=tuple(rounded),
        by_columns=copy,
    )


def _with_loss(problem: Problem, loss: Loss) -> Problem:
    """Rows of weight zero change no pattern, so the problem's analysis still holds."""
    analysis = problem.analysis
    if analysis is not None and analysis.shapes == shapes_of(problem.loss, problem.A):
        analysis = analysis.replace(shapes=shapes_of(loss, problem.A))
    return problem.replace(loss=loss, analysis=analysis)

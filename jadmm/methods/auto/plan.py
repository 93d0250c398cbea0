"""Sizes that follow from a problem's shape alone."""

from typing import Literal, NamedTuple

import jax

from ..._data import DenseRows
from ..._problem import Problem
from ..._settings import CHEAP_COLUMNS, DENSE_COLUMNS, FEW_COLUMNS, MEMORY_ENTRIES, TALL_ROWS
from ..._structure import has_diagonal_curvature, has_few_rows, has_kinks_alone, is_tall
from ...losses._kinked import is_kinked
from ...losses._linear import LinearLoss
from ...operators._base import Matrix
from .._base import lanes_within_memory
from . import settings


class Plan(NamedTuple):
    """How `methods.auto` spends an epoch, and which metric the other drivers use."""

    narrow: bool  # the metric is a dense matrix
    exact: bool  # the metric is the curvature of all the rows
    gradient: Literal["sampled", "full", "metric", "gram"]  # where an inner step gets it from
    batch_size: int
    steps: int
    sparse: bool = False  # the metric is a sparse matrix
    direct: bool = False  # K is exact, and the steps and beta are those of `direct`
    tall: bool = False  # a pass over X costs far more than the rest of an epoch

    def passes(self, n: int) -> float:
        """The sample gradients that an epoch takes, divided by n."""
        return {"gram": 0, "metric": 1}.get(self.gradient, 1 + self.steps * self.batch_size / n)

    @property
    def glides(self) -> bool:
        """Whether x follows z at every step, which needs gradients without noise."""
        return self.gradient == "full" and not self.exact

    @property
    def step_size(self) -> float:
        """The paper's eta. Noise costs a dense metric half; the other one has it built in."""
        return 0.5 if self.narrow and self.gradient == "sampled" else 1.0


def plan_for(problem: Problem, max_dense_columns: int | None) -> Plan:
    loss = problem.loss
    n, d, storage = loss.n, loss.dim, loss.storage
    structure, diagonal = problem.structure, has_diagonal_curvature(loss)
    direct = (
        structure is not None
        and problem.B_diagonal is not None
        and has_kinks_alone(problem.penalty, structure.groups is not None)
    )
    usual, many = settings.STEPS, 2 * settings.STEPS
    steps = usual // 2 if direct else many
    short_rows = structure is not None and not len(structure.long_rows)
    if max_dense_columns is None and short_rows and diagonal:
        max_dense_columns = FEW_COLUMNS
    elif max_dense_columns is None and short_rows and direct and has_few_rows(loss):
        # Factors of a kinked loss's rows would span too many magnitudes for Woodbury's identity.
        max_dense_columns = DENSE_COLUMNS if is_kinked(loss) else min(n, DENSE_COLUMNS)
    elif max_dense_columns is None:
        dense_A = isinstance(problem.A, Matrix) and isinstance(problem.A.rows, DenseRows)
        max_dense_columns = CHEAP_COLUMNS if storage.is_sparse and not dense_A else DENSE_COLUMNS
    narrow = d <= max_dense_columns

    # A batch should cost about as much as the ADMM step that uses it.
    balanced = d if narrow else int((d + problem.A.shape[0]) / (2 * storage.row_cost))
    # The steps do not divide among devices as the passes do, so their growth with n stops.
    b = max(settings.MIN_BATCH, balanced, min(n, 16 * TALL_ROWS) // settings.TALL_SHARE)
    if narrow and problem.loss.is_quadratic and not storage.is_matrix_free:
        # On few rows a pass costs little, and spares the digits that the Gram matrix loses.
        return Plan(narrow, True, "gram" if n > 4 * b else "metric", 1, many)
    if narrow and is_kinked(loss):  # a sample would miss the few rows on their kinks
        return Plan(narrow, True, "metric", 1, many)
    if not narrow and (diagonal or (structure and structure.with_X)):
        return Plan(narrow, True, "full", n, steps, sparse=True, direct=direct)
    if storage.is_matrix_free:
        return Plan(narrow, narrow, "full", n, many if narrow else usual)
    if storage.is_sharded and not is_kinked(loss):
        # An epoch's batches are sent to every device, so they must stay well short of all of X.
        most = max(n // (2 * usual), 1)
        if narrow and b > most:
            return Plan(narrow, True, "metric", n, many)
        return Plan(narrow, False, "sampled", min(b, most), usual)
    if narrow and n <= 4 * b:
        return Plan(narrow, True, "full", n, many)
    if narrow:
        tall = is_tall(loss) and not storage.is_sparse
        return Plan(narrow, n <= 2 * settings.HESSIAN_BATCHES * b, "sampled", b, usual, tall=tall)

    has_root = isinstance(loss, LinearLoss) and not (
        storage.is_sparse or storage.is_sharded or loss.outputs
    )
    # Such a metric holds about four copies of X.
    if has_root and n <= min(DENSE_COLUMNS // 2, max_dense_columns, MEMORY_ENTRIES // (4 * d)):
        return Plan(narrow, True, "full", n, steps, direct=direct)
    # Steps on all rows can each have momentum, so batches must save more than the other half.
    if n <= max(usual * settings.WIDE_BATCH * d // 2, 2 * b) or is_kinked(loss):
        return Plan(narrow, False, "full", n, usual)
    return Plan(
        narrow,
        False,
        "sampled",
        max(b, min(n // usual, settings.WIDE_BATCH * d)),
        usual,
    )


def wide_lanes(problem: Problem, side: float) -> int:
    """Lanes at a time, where each has factors of about `side` squared entries.

    Those take most of the time, so on a CPU a lane gains most from starting at its neighbour.
    """
    return 1 if jax.default_backend() == "cpu" else lanes_within_memory(problem, int(8 * side**2))

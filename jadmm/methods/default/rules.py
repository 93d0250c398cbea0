"""Which method runs: one record of facts about a problem, and one table of rules on them.

The facts come from shapes and patterns alone. The first rule that fits wins, and gives its method
a Hessian and a batch size. docs/which-method.md prints the table.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from ..._base.settings import (
    CACHE_ENTRIES,
    CHEAP_COLUMNS,
    DENSE_COLUMNS,
    FEW_COLUMNS,
    MEMORY_ENTRIES,
    TALL_ROWS,
)
from ..._data import DenseRows, SparseRows
from ..._kkt.beta import groups_of
from ..._kkt.restricted import can_restrict, layout_of
from ..._kkt.sampling import HESSIAN_BATCHES
from ..._problem import Problem
from ..._problem.structure import (
    chain_order,
    has_diagonal_curvature,
    has_few_rows,
    has_kinks_alone,
    is_tall,
)
from ...losses._kinked import is_kinked
from ...operators._base import Matrix
from ...penalties._norms import L1
from .preconditioned_asvrg import STEPS, PreconditionedAsvrg
from .prox_newton import ProxNewton
from .second_order import SecondOrder

NEWTON, ASVRG = "prox_newton", "preconditioned_asvrg"

# Rows in a batch: fewer would leave a step's time to overhead.
LEAST_BATCH = 256
# A tall X gets batches of this share of its rows, so an epoch's steps cost a fraction of a pass.
# The steps do not divide among devices as the passes do, so that growth stops at this size.
BATCH_SHARE, MOST_BATCH = 1 / 1024, 16 * TALL_ROWS // 1024
# Up to this many batches of rows, an exact Hessian and full gradients cost less than sampling.
FEW_BATCHES = 4
# A wide problem's batch has this many rows per column: with fewer, its noise would set the step.
WIDE_BATCH = 8
# Up to this many rows, K can be factored in the rows. That Hessian holds this many copies of X.
FLAT_ROWS, FLAT_COPIES = 1024, 4
# The least and the most columns in a working set, and its columns for each row of X where its
# Hessian is factored in the rows.
LEAST_SET, MOST_SET, SET_PER_ROW = 320, 1280, 32
# A working set pays if it has at most this share of the columns.
SET_SHARE = 1 / 4
# A working set's size is a multiple of the step. While it needs few columns it takes this share.
SET_STEP, NARROW_SHARE = 64, 1 / 3


class Facts(NamedTuple):
    """What the rules know of a problem with n rows and d columns."""

    n: int
    d: int
    batch: int  # the rows that cost about as much as the ADMM step that uses them
    quadratic: bool  # the Hessian is constant, and X has entries
    kinked: bool
    samples: bool  # whether batches can stand for all the rows
    sharded: bool
    tall: bool
    narrow: bool  # whether a dense d x d matrix is formed
    sparse: bool  # whether the Hessian is diagonal, or has cheap factors together with A
    flat: bool  # whether K can be factored in the rows of X
    piecewise: bool  # whether h holds each row at a kink or is linear in it
    barrier: bool  # whether h is made of kinks, and a sparse K holds every row of A exactly
    chain: bool  # whether h is l1 on the first differences of a signal
    cached: bool = False  # whether X is a working set's dense copy, which stays in the cache

    @property
    def dear_passes(self) -> bool:
        """Whether a pass over X costs too much for every ADMM step to take one."""
        return self.n > self.batch * FEW_BATCHES and not self.cached

    @property
    def many_rows(self) -> bool:
        """Whether steps on batches of rows would be cheaper than steps on all of them."""
        # An epoch's batches are sent to every device, so they must stay well short of all of X.
        return self.samples and (
            self.n > self.batch * 2 * STEPS if self.sharded else self.dear_passes
        )

    @property
    def dear_hessian(self) -> bool:
        """Whether the lanes of a sweep should share one Hessian.

        Under a kink they cannot, since each lane has its own few rows on the kink.
        """
        return not self.kinked and self.dear_passes

    @property
    def wide_batch(self) -> int | None:
        """The batch size for a problem with many columns, or None to take all the rows.

        Steps on all the rows can each have momentum, so batches must save over half the work.
        """
        if self.samples and self.sharded:
            return min(self.batch, max(self.n // (2 * STEPS), 1))
        if not self.samples or self.n <= max(STEPS * WIDE_BATCH * self.d // 2, 2 * self.batch):
            return None
        return max(self.batch, min(self.n // STEPS, WIDE_BATCH * self.d))


def facts_of(problem: Problem, max_dense_columns: int | None) -> Facts:
    loss, structure, storage = problem.loss, problem.structure, problem.loss.storage
    n, d, kinked, diagonal = loss.n, loss.dim, is_kinked(loss), has_diagonal_curvature(loss)
    barrier = (
        structure is not None
        and problem.B_diagonal is not None
        and has_kinks_alone(problem.penalty, structure.groups is not None)
    )
    limit = _dense_limit(problem, barrier) if max_dense_columns is None else max_dense_columns
    balanced = d if d <= limit else int((d + problem.A.shape[0]) / (2 * storage.row_cost))
    listed = DenseRows | SparseRows if kinked or n * d <= CACHE_ENTRIES else DenseRows
    has_rows = isinstance(loss.single_design, listed)
    return Facts(
        n=n,
        d=d,
        batch=_batch(n, balanced),
        quadratic=loss.is_quadratic and not storage.is_matrix_free,
        kinked=kinked,
        # A sample would miss the few rows on their kinks.
        samples=loss.has_independent_rows and not (kinked or storage.is_matrix_free),
        sharded=storage.is_sharded,
        tall=is_tall(loss) and not (storage.is_sparse or storage.is_sharded),
        narrow=d <= limit,
        sparse=diagonal or (structure is not None and structure.with_X),
        flat=has_rows and n <= min(FLAT_ROWS, limit, MEMORY_ENTRIES // (FLAT_COPIES * d)),
        piecewise=problem.B_diagonal is not None
        and problem.A.has_entries
        and has_kinks_alone(problem.penalty, False),
        barrier=barrier,
        chain=diagonal
        and chain_order(problem.A) == 1
        and loss.size == d
        and problem.is_composite
        and isinstance(problem.penalty, L1),
    )


def _batch(n: int, balanced: int) -> int:
    return max(LEAST_BATCH, balanced, min(int(BATCH_SHARE * n), MOST_BATCH))


def _dense_limit(problem: Problem, barrier: bool) -> int:
    """The columns up to which a dense Hessian is the best that this problem can have."""
    loss, structure, A = problem.loss, problem.structure, problem.A
    banded = structure is not None and not len(structure.long_rows)
    if banded and has_diagonal_curvature(loss):
        return FEW_COLUMNS
    if is_kinked(loss):  # its rows' curvature spans too many magnitudes for any cheaper form
        return CHEAP_COLUMNS if structure is not None and structure.with_X else DENSE_COLUMNS
    if banded and barrier and has_few_rows(loss):
        return min(loss.n, DENSE_COLUMNS)
    dense_A = isinstance(A, Matrix) and isinstance(A.rows, DenseRows)
    return CHEAP_COLUMNS if loss.storage.is_sparse and not dense_A else DENSE_COLUMNS


class Rule(NamedTuple):
    """A row of the table: `when` and `reason` say in words what `fits` and `build` do."""

    name: str
    method: str
    when: str
    reason: str
    fits: Callable[[Facts], bool]
    build: Callable[[Facts], SecondOrder[Any]]


def _structured(facts: Facts) -> ProxNewton:
    form: Any = "sparse" if facts.sparse else "rows"
    # The dynamic programme sums the rows' curvature, and would lose that of a row off its kink.
    by_programme = facts.chain and not facts.kinked
    return ProxNewton(form, "barrier" if facts.barrier else "secant", by_programme)


def _on_batches(facts: Facts) -> PreconditionedAsvrg:
    exact = not facts.samples or (
        facts.n <= 2 * HESSIAN_BATCHES * facts.batch and not facts.sharded
    )
    batch = facts.batch if facts.samples else None
    return PreconditionedAsvrg("dense" if exact else "sampled", batch)


def _on_all_rows(facts: Facts) -> PreconditionedAsvrg:
    # `auto` gives a problem with one of the exact forms to `prox_newton`.
    return PreconditionedAsvrg(
        "sparse" if facts.sparse else "rows" if facts.flat else "nystrom", None
    )


RULES = (
    Rule(
        "gram",
        NEWTON,
        "Few columns, and the squared loss",
        "The Hessian is constant, so one Gram matrix serves every epoch.",
        lambda facts: facts.narrow and facts.quadratic,
        lambda facts: ProxNewton("gram", "secant"),
    ),
    Rule(
        "dense",
        NEWTON,
        "Few columns, and few rows or rows that cannot be sampled",
        "The exact Hessian is a small matrix, and batches of rows would save nothing.",
        lambda facts: facts.narrow and not facts.many_rows,
        lambda facts: ProxNewton(
            "dense",
            "barrier" if facts.piecewise and facts.kinked else "secant",
            many_rows=facts.dear_passes,
            shares=facts.dear_hessian,
        ),
    ),
    Rule(
        "tall",
        ASVRG,
        "Few columns, and a dense X of 524,288 rows or more",
        "Passes over X take nearly all the time, so an epoch reads only its batches besides one.",
        lambda facts: facts.narrow and facts.tall and facts.samples,
        lambda facts: PreconditionedAsvrg("sampled", facts.batch, tall=True),
    ),
    Rule(
        "sampled",
        ASVRG,
        "Few columns, and many rows",
        "A sample of the rows gives a good Hessian, and batches make up for its error.",
        lambda facts: facts.narrow,
        _on_batches,
    ),
    Rule(
        "sparse",
        NEWTON,
        "Many columns, and a Hessian that is diagonal or has cheap factors",
        "The exact Hessian is sparse, as for a signal, an image or a map.",
        lambda facts: facts.sparse,
        _structured,
    ),
    Rule(
        "rows",
        NEWTON,
        "Many columns, and up to 1,024 rows; a sparse X must be small, or the loss have a kink",
        "The exact Hessian has the rank of the few rows, so it is factored in those.",
        lambda facts: facts.flat,
        _structured,
    ),
    Rule(
        "wide_batches",
        ASVRG,
        "Many columns, and over 128 rows for each, or a sharded X",
        "No exact Hessian is cheap, and the rows are enough for large batches to save passes.",
        lambda facts: facts.wide_batch is not None,
        lambda facts: PreconditionedAsvrg("nystrom", facts.wide_batch),
    ),
    Rule(
        "wide",
        ASVRG,
        "Any other problem",
        "No exact Hessian is cheap, so every step takes all the rows and has momentum.",
        lambda facts: True,
        _on_all_rows,
    ),
)


def rule_for(facts: Facts, method: str | None = None) -> Rule | None:
    """The first rule that fits, among those of one method if it is named."""
    if method == NEWTON:
        facts = facts._replace(samples=False)
    return next((r for r in RULES if method in (None, r.method) and r.fits(facts)), None)


def working_set_facts(problem: Problem, facts: Facts, limit: int | None) -> Facts | None:
    """The facts of the problem on a working set of d columns, or None if no set would pay."""
    if not can_restrict(problem) or groups_of(problem) is not None:
        return None
    if (facts.narrow and facts.quadratic) or (facts.sparse and not facts.narrow):
        return None
    # About the columns whose Hessian costs as much as a few dozen passes.
    n, layout = facts.n, layout_of(problem)
    balanced = min(8 * problem.loss.storage.row_cost**0.5, n + SET_STEP, MOST_SET)
    size = columns = max(SET_STEP * round(balanced / SET_STEP), LEAST_SET)
    has_graph = layout is not None and layout.graph is not None
    in_rows = facts.flat and not (facts.narrow or facts.kinked or problem.loss.storage.is_sparse)
    if in_rows and 2 * n <= size:
        if facts.barrier and has_graph:
            return None  # a set's graph would be linearised
        # Factors in the few rows allow a set with room for fused columns, which outnumber them.
        size, columns = max(size, SET_PER_ROW * n), n
    if size > SET_SHARE * facts.d or (limit is not None and columns > limit):
        return None
    return facts._replace(
        d=size,
        batch=_batch(n, size),
        quadratic=False,  # each set has its own Hessian
        samples=facts.samples and not facts.quadratic,
        narrow=size == columns,
        sparse=False,
        barrier=not has_graph and has_kinks_alone(problem.penalty, False),
        chain=False,
        cached=n * size <= CACHE_ENTRIES,
    )


def set_sizes(facts: Facts) -> tuple[int, ...]:
    """The sizes among which a working set with these facts chooses. Each adds to compiling."""
    narrow = SET_STEP * round(NARROW_SHARE * facts.d / SET_STEP)
    return (narrow, facts.d) if facts.narrow else (facts.d,)


def can_grow(problem: Problem, facts: Facts) -> bool:
    """Whether a working set needs no capacity, on a problem that has one and these facts.

    X must have a copy by columns, and the whole problem no exact Hessian, which would do better.
    """
    X, layout = problem.loss.single_design, layout_of(problem)
    by_columns = isinstance(X, SparseRows) and X.by_columns is not None
    # A group's columns would share one step length, which is slow where their scales differ.
    plain = layout is not None and layout.graph is None and isinstance(problem.penalty, L1)
    return by_columns and plain and not (facts.kinked or facts.narrow or facts.flat)

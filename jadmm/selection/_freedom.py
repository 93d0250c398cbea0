"""The hat matrix of one fit, in the form that suits its size, and the trace of that matrix."""

import jax.numpy as jnp
from jax import Array

from .._base import control
from .._base.settings import CHEAP_COLUMNS, CPU_LANES, MEMORY_ENTRIES
from .._drivers.compiling import driver
from .._problem import Problem
from .._problem.structure import has_kinks_alone
from ..losses._families import Squared
from ..losses._finite_sum import FiniteSum
from ..losses._kinked import is_kinked, kinked_loss
from ..losses._linear import LinearLoss
from ..methods.default.auto import form_for
from ..penalties._norms import L1
from . import _iterative_hat
from ._basis import coupled_entries
from ._dense_hat import DenseHat, data_curvature, is_softmax
from ._iterative_hat import IterativeHat, free_parameters
from ._pattern import Fit, rows_on_kink

Hat = DenseHat | IterativeHat

# The dense form holds about this many matrices with a row for each row of A.
DENSE_COPIES = 8


def is_dense(problem: Problem) -> bool:
    """Whether the Hessian is decomposed as a dense matrix."""
    loss, most = problem.loss, _iterative_hat.EXACT_SOLVES
    if max(loss.size, coupled_entries(problem.penalty, problem.y_size)) > most:
        return False
    if DENSE_COPIES * problem.y_size * loss.size > MEMORY_ENTRIES:
        return False
    if loss.size <= CHEAP_COLUMNS or isinstance(loss, FiniteSum):
        return True
    predictions = loss.n * (loss.width if isinstance(loss, LinearLoss) else 1)
    return loss.size <= predictions and form_for(problem) != "sparse"


def lanes_at_once(problem: Problem) -> int:
    """Lanes share the indexing of a sparse X, which is most of a Gram matrix's cost."""
    loss = problem.loss
    if not (loss.storage.is_sparse and loss.size <= CHEAP_COLUMNS):
        return 1
    # Each lane holds about two numbers for each non-zero.
    held = 2 * loss.n * loss.storage.row_cost + DENSE_COPIES * problem.y_size * loss.size
    return min(CPU_LANES, max(int(MEMORY_ENTRIES / held), 1))


def _is_flat(problem: Problem) -> bool:
    """Whether, without l2, the hat matrix is a projection whose rank any row weights give."""
    loss = problem.loss
    return has_kinks_alone(problem.penalty, False) and (loss.is_deviance or loss.is_quadratic)


def shared_hessian(problem: Problem, for_trace: bool) -> Array | None:
    """The data's Hessian at x = 0, if the lanes can use it in place of their own."""
    useful = problem.loss.is_quadratic or (for_trace and _is_flat(problem))
    return _hessian_at_zero(problem) if useful and is_dense(problem) else None


@driver()
def _hessian_at_zero(problem: Problem) -> Array:
    loss = problem.loss.centred()
    return data_curvature(loss, jnp.zeros(loss.size, loss.dtype)).dense()


def hat_of(fit: Fit, shared: Array | None) -> Hat:
    """The hat matrix of a smooth loss, given the result of `shared_hessian`."""
    if not is_dense(fit.problem):
        return IterativeHat(fit)
    loss = fit.problem.loss
    if shared is None or loss.is_quadratic:
        curvature = data_curvature(loss, fit.x)
        return DenseHat(fit, curvature, curvature.dense() if shared is None else shared)
    curvature = data_curvature(loss, jnp.where(loss.l2 == 0, 0, fit.x))
    return DenseHat(fit, curvature, control.cond(loss.l2 == 0, lambda: shared, curvature.dense))


def freedom_of(fit: Fit, shared: Array | None) -> Array:
    """The degrees of freedom of one fit, or NaN where rounding leaves them in doubt."""
    problem, loss = fit.problem, fit.problem.loss
    if is_kinked(loss):
        return _rank_on_kink(fit)
    if is_dense(problem) or not _is_flat(problem):
        return hat_of(fit, shared).trace()

    def by_solves() -> Array:
        trace = IterativeHat(fit).trace()
        return jnp.where(loss.l2 == 0, jnp.round(trace), trace)

    if is_softmax(loss):
        return by_solves()
    count, known = free_parameters(fit)
    count = jnp.minimum(count, jnp.count_nonzero(loss.weigh(jnp.ones_like(loss.predict(fit.x)))))
    return control.cond(known & (loss.l2 == 0), lambda: count.astype(loss.dtype), by_solves)


def _rank_on_kink(fit: Fit) -> Array:
    """A row on the kink has an infinite curvature, beside which every other curvature is zero."""
    loss, (weights, doubtful) = kinked_loss(fit.problem.loss), rows_on_kink(fit)
    rows = loss.replace(family=Squared(), weights=weights, l2=jnp.zeros_like(loss.l2))
    own = fit._replace(problem=fit.problem.replace(loss=rows), smoothing=None)
    if is_dense(fit.problem):
        curvature = data_curvature(rows, fit.x)
        hat = DenseHat(own, curvature, curvature.dense(), penalised=False)
        # A further row on the kink changes nothing once the others decide all of the pattern.
        return jnp.where(doubtful & (hat.rank < hat.dimension), jnp.nan, hat.rank)
    held = fit.held
    flat = own.problem.replace(penalty=L1(held.astype(loss.dtype)))
    own = own._replace(problem=flat, y=jnp.where(held, 0, fit.y), dual=jnp.zeros_like(fit.dual))
    return jnp.where(doubtful, jnp.nan, jnp.round(IterativeHat(own).trace()))

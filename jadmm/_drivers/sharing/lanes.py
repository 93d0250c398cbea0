"""Finds out what the lanes of an enclosing `vmap` have in common."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from ..._base.pytree import full_precision
from ..._base.settings import CHEAP_COLUMNS, CHEAP_ROWS, COPY_ENTRIES, CPU_LANES
from ..._kkt.spectral import SpectralHessian, spectral_hessian
from ..._problem import Problem
from ..._verify.certificate import has_dual
from ...losses._curvature import RowCurvature
from ...losses._kinked import is_kinked
from ...losses._linear import LinearLoss

T = TypeVar("T")


def can_share(problem: Problem) -> bool:
    """Whether a batch of problems of these shapes could share a decomposition."""
    loss, storage = problem.loss, problem.loss.storage
    if not isinstance(loss, LinearLoss) or is_kinked(loss) or storage.is_sharded:
        return False
    if problem.B is not None or not has_dual(problem) or not problem.padded_A.has_entries:
        return False
    small = loss.size <= CHEAP_COLUMNS and 0 < problem.A.shape[0] * loss.size <= COPY_ENTRIES
    return small and (loss.is_quadratic or loss.n <= CHEAP_ROWS)


def if_shared(
    together: Callable[..., T], otherwise: Callable[..., T], problem: Problem, *more: Any
) -> T:
    """`together(problem, hessian, exact, *more)` under a `vmap` that leaves X and A alone.

    The problem is then centred. Its own Hessian is the shared one if that is `exact`. Anywhere
    else the result is `otherwise(*more)`.
    """

    @custom_vmap
    def call(problem: Problem, *more: Any) -> T:
        return otherwise(*more)

    @call.def_vmap
    @full_precision
    def over_lanes(size: int, batched: Any, *given: Any) -> tuple[T, Any]:
        loss, varies = given[0].loss, batched[0]
        same_rows = not _any(varies.loss.weights, varies.loss.l2)
        exact = loss.is_quadratic and same_rows
        shared = not _any(varies.loss.X, varies.A) and _any(varies) and size >= CPU_LANES

        def lane(problem: Problem, *more: Any) -> T:
            if not (shared and (exact or loss.n <= CHEAP_ROWS)):
                return otherwise(*more)
            return together(*_decomposed(problem, same_rows), exact, *more)

        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        found = jax.vmap(lane, in_axes=axes)(*given)
        return found, jax.tree.map(lambda _: True, found)

    return call(problem, *more)


def _any(*flags: Any) -> bool:
    return any(jax.tree.leaves(flags))


def _decomposed(problem: Problem, same_rows: bool) -> tuple[Problem, SpectralHessian]:
    """The centred problem, and the Hessian that it would have with a curvature of 1 in each row."""
    loss = problem.loss
    assert isinstance(loss, LinearLoss)
    if not same_rows:
        loss = loss.with_centred_columns(jnp.full(loss.n, 1 / loss.n, loss.dtype))
    loss = loss.centred()
    common = loss if same_rows else loss.replace(weights=None, l2=jnp.zeros_like(loss.l2))
    problem, ones = problem.replace(loss=loss), jnp.ones((loss.n, *loss.outputs), loss.dtype)
    return problem, spectral_hessian(problem, RowCurvature(common, ones, ones))

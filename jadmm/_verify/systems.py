"""Two linear solves with the rows of A, which the certificate, the polish and the drivers share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._kkt import Beta, Factor
from .._linalg import Map, divide, flushed
from .._linalg.krylov import factored_cg
from ..operators import Operator
from ..operators._entrywise import single_entry_rows


class Change(NamedTuple):
    """A solution v of `solve_weighted`. V can be huge, so V A v is summed step by step with v."""

    v: Array
    dual: Array  # V A v

    def plus(self, other: "Change") -> "Change":
        return Change(self.v + other.v, self.dual + other.dual)


def solve_weighted(
    product: Map,
    A: Operator,
    V: Beta,
    factor: Factor,
    target: Array,
    judge: Callable[[Change, Array], tuple[Array, Array]],
    max_steps: Array | int,
) -> tuple[Change, Array]:
    """Solves (H + A^T V A) v = target by conjugate gradients, and gives the residual too.

    `product` multiplies by H with any damping, and `factor` is that of a model of the matrix.
    `judge(change, residual)` returns a cost and whether to stop. The cheapest iterate is kept.
    """
    return factored_cg(
        lambda v: Change(v, V.times(A.matvec(v))),
        lambda change: product(change.v) + A.rmatvec(change.dual),
        factor.solve,
        target,
        judge,
        max_steps,
    )


class SingleEntryRows(NamedTuple):
    """The rows of A that act on one column alone, with weights. A^T diag(weights) A is diagonal."""

    A: Operator
    weights: Array  # zero on the other rows
    capacity: Array  # that diagonal, which is zero for a column without such a row

    @staticmethod
    def of(A: Operator, weights: Any, like: Array) -> "SingleEntryRows":
        """`weights` may be a mask, and `like` has the shape and the dtype of x."""
        weights = jnp.where(single_entry_rows(A, like), weights, 0).astype(like.dtype)
        return SingleEntryRows(A, weights, flushed(A.entries(like.dtype).squares_rmatvec(weights)))

    def spread(self, residual: Array) -> Array:
        """The least multipliers u on these rows with A^T u = residual in the columns they have."""
        return self.weights * self.A.matvec(divide(residual, self.capacity))

    def fitted(self, values: Array) -> Array:
        """The x for which A x is nearest to `values` on these rows: the transpose of `spread`."""
        return divide(1, self.capacity) * self.A.rmatvec(self.weights * values)

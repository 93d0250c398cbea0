"""The hat matrix of a fit whose x is short, from a dense decomposition on its pattern.

For a basis N of the pattern, and the Hessian K of the loss and the penalty, the hat matrix is
X P X^T diag(w) W with P = N (N^T K N)^+ N^T. Here w holds the rows' weights and W their curvatures.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, vmap

from .._base import control
from .._base.settings import CPU_LANES, ROUNDING_UNITS
from .._data import DenseRows, Rows, SparseRows, WithOnes
from .._data.base import UNCHECKED
from .._data.sparse import segments_for
from .._linalg import diagonal_of, divide, epsilon
from ..losses import Loss
from ..losses._base import Curvature
from ..losses._linear import LinearLoss
from ._basis import basis_of, faces_of, moves_of_y
from ._pattern import CLEARLY, Fit

# An eigenvalue of the Hessian that has kept less than this share of its digits is computed again.
KEPT_DIGITS = 1 / 3
# A singular value of X is zero if it is below the largest by this share of the digits.
RANK_DIGITS = 3 / 4


def is_softmax(loss: Loss) -> bool:
    return isinstance(loss, LinearLoss) and loss.family.is_softmax


def data_curvature(loss: Loss, x: Array) -> Curvature:
    """The curvature of the loss at x, without l2."""
    loss = loss.replace(l2=jnp.zeros_like(loss.l2))
    return loss.curvature(loss.snapshot(x), 0.0)


class DenseHat:
    """The hat matrix of a fit, for the `curvature` of its data, whose dense form is `matrix`.

    Attributes:
        inverse: P, or NaN if rounding leaves its rank in doubt.
        rank: The number of the pattern's directions that have curvature.
        dimension: The number of all its directions.
    """

    def __init__(
        self, fit: Fit, curvature: Curvature, matrix: Array, penalised: bool = True
    ) -> None:
        self.fit, self.loss = fit, (loss := fit.problem.loss)
        faces = faces_of(fit.problem.penalty, *fit.contact, fit.held)
        # Cox's Hessian is a covariance, whose rounding is on the scale of the second moments.
        diagonal = diagonal_of(matrix) if loss.has_independent_rows else curvature.diagonal()
        basis, certain = basis_of(fit, faces, diagonal + loss.ridge)
        if is_softmax(loss) and (k := loss.size - loss.dim):
            # Only the intercepts' differences matter, and `dense` gives their sum a curvature.
            matrix = matrix.at[-k:, -k:].add(-matrix[-k:, -k:].mean())
            basis = basis.at[:, -1].set(0)

        def stiffness(left: Array, right: Array) -> Array:
            """left^T S right, for the curvature S of l2 and the penalty."""
            product = left.T @ (loss.ridge[:, None] * right)
            for face in faces if penalised else []:
                first, second = (face.root(moves_of_y(fit, v)[face.entries]) for v in (left, right))
                product = product + first.T @ second
            return product

        def from_rows(left: Array, right: Array) -> Array:
            return left.T @ vmap(curvature.matvec, 1, 1)(right) + stiffness(left, right)

        squares = diagonal @ basis**2 + diagonal_of(stiffness(basis, basis))
        unit = lax.stop_gradient(basis * divide(1, jnp.sqrt(squares))[None, :])
        at_once = 1 if loss.storage.is_sparse else min(CPU_LANES, loss.size)
        reduced = unit.T @ matrix @ unit + stiffness(unit, unit)
        T, rank, resolved = _whitening(unit, lax.stop_gradient(reduced), from_rows, at_once)

        # T is held fixed, so P has its derivative from dP = -P dK P.
        shrinkage = stiffness(T, T)
        change = (whole := T.T @ matrix @ T + shrinkage) - lax.stop_gradient(whole)
        unknown = jnp.where(certain & resolved, 0, jnp.nan).astype(loss.dtype)
        self.inverse = (T - T @ change) @ T.T + unknown
        self.rank, self.dimension = rank + unknown, (basis != 0).any(axis=0).sum()
        self._trace = self.rank - jnp.trace(shrinkage) + jnp.vdot(change, shrinkage)

    def solve(self, v: Array) -> Array:
        """P v."""
        return self.inverse @ v

    def trace(self) -> Array:
        return self._trace

    def own_influence(self) -> tuple[Array, Array]:
        """The diagonal blocks of X P X^T diag(w), (n, k, k), and their diagonals' errors."""
        loss = self.loss
        assert isinstance(loss, LinearLoss)
        k = loss.width
        P = self.inverse.reshape(-1, k, loss.size // k, k).transpose(1, 3, 0, 2)
        first, second = np.triu_indices(k)
        forms = lax.map(functools.partial(row_forms, loss.design), P[first, second]).T
        places = np.zeros((k, k), int)
        places[first, second] = places[second, first] = np.arange(len(first))
        terms = loss.to_rows(loss.design.squares_matvec, diagonal_of(self.inverse))
        errors = ROUNDING_UNITS * epsilon(terms) * terms.reshape(loss.n, k)
        return loss.weigh(forms[:, places]), loss.weigh(errors)


def _whitening(
    basis: Array, reduced: Array, from_rows: Callable[[Array, Array], Array], at_once: int
) -> tuple[Array, Array, Array]:
    """T with P = T T^T, the rank of P, and whether that rank is certain.

    `reduced` is K on the basis, with a diagonal of about 1. Forming it has squared the condition of
    X, so its small eigenvalues cannot tell correlated columns from dependent ones. Along those, K
    is applied again `from_rows`, which has the accuracy of a QR factorisation of X.
    """
    size, eps = len(basis), epsilon(basis)
    unused = (basis == 0).all(axis=0)
    values, vectors = jnp.linalg.eigh(reduced + jnp.diag(unused.astype(basis.dtype)))
    rounding = ROUNDING_UNITS * eps * jnp.maximum(values[-1], 1)
    T = basis @ vectors / jnp.sqrt(jnp.maximum(values, rounding))[None, :]
    small = ~(rounding <= eps**KEPT_DIGITS * values)

    def refined() -> tuple[Array, Array, Array]:
        def renew(state: tuple[Array, Array]) -> tuple[Array, Array]:
            first, columns = state
            block = lax.stop_gradient(from_rows(T, lax.dynamic_slice_in_dim(T, first, at_once, 1)))
            return first + at_once, lax.dynamic_update_slice_in_dim(columns, block, first, 1)

        identity = jnp.eye(size, dtype=T.dtype)
        start = jnp.zeros((), np.int32), identity
        columns = control.while_loop(lambda state: state[0] < small.sum(), renew, start)[1]
        K = jnp.where(small[None, :], columns, jnp.where(small[:, None], columns.T, identity))
        values, vectors = jnp.linalg.eigh(K)
        zero = eps ** (2 * RANK_DIGITS - 1) / ROUNDING_UNITS  # in units of `rounding`
        null, kept = jnp.abs(values) <= zero, values > CLEARLY * zero
        factors = jnp.where(kept, lax.rsqrt(jnp.where(kept, values, 1)), 0)
        return T @ vectors * factors[None, :], null.sum(), (null | kept).all()

    def as_it_is() -> tuple[Array, Array, Array]:
        return T, jnp.zeros_like(small.sum()), jnp.asarray(True)

    T, lost, resolved = control.cond(control.any_lane(small.any()), refined, as_it_is)
    return lax.stop_gradient(T), (size - unused.sum() - lost).astype(T.dtype), resolved


def row_forms(X: Rows, M: Array) -> Array:
    """The diagonal of X M X^T, shape (n,), for M of shape (d, d)."""
    if isinstance(X, WithOnes):
        return row_forms(X.X, M[:-1, :-1]) + X.X.matvec(M[:-1, -1] + M[-1, :-1]) + M[-1, -1]
    if isinstance(X, DenseRows):
        return X.stack_blocks(lambda block: ((block @ M) * block).sum(axis=1), M[0])
    if isinstance(X, SparseRows):
        return _by_pairs(X, M)

    def add_column(j: Array, forms: Array) -> Array:
        return forms + X.matvec(M[j]) * X.matvec(jnp.zeros_like(M[j]).at[j].set(1))

    return control.fori_loop(0, len(M), add_column, jnp.zeros(X.shape[0], M.dtype))


def _by_pairs(X: SparseRows, M: Array) -> Array:
    """Round g pairs each segment with the one g places further along its row."""
    (count, width), both = X.values.shape, (M + M.T).ravel()

    def add_pairs(gap: Array, sums: Array) -> Array:
        other = jnp.arange(count) + gap
        owners, columns, values = (
            array.at[other].get(mode="clip") for array in (X.owners, X.columns, X.values)
        )
        # Written out, the sum joins the gathers in one kernel.
        products = sum(
            X.values[:, i]
            * values[:, j]
            * both.at[X.columns[:, i] * X.d + columns[:, j]].get(**UNCHECKED)
            for i in range(width)
            for j in range(width)
        )
        paired = (owners == X.owners) & (other < count)
        return sums + jnp.where(paired, products, 0) / jnp.where(gap == 0, 2, 1)

    rounds = segments_for(X.longest[0], 1, width)
    sums = control.fori_loop(0, rounds, add_pairs, jnp.zeros(count, M.dtype))
    return jnp.zeros(X.shape[0], M.dtype).at[X.owners].add(sums, **UNCHECKED)

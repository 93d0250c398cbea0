"""The curvature of a loss of predictions."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._data import DenseRows, SparseRows
from .._linalg import divide, flushed, root, total
from ._base import Curvature


class RowCurvature(Curvature):
    """The Hessian H = X^T diag(weights * W) X + l2 I, where W is each row's second derivative.

    Under a softmax, a row with the entries w in W has the block diag(w) - w w^T / sum(w).
    """

    loss: Any  # the `LinearLoss` that made it
    predictions: Array
    W: Array  # of the predictions' shape

    def response(self, shift: Array) -> Array:
        """The change of each row's slope when its predictions move by `shift`."""
        if self.loss.family.is_softmax:
            shift = shift - divide(_by_row(self.W * shift), _by_row(self.W))
        return self.W * shift

    @property
    def _own(self) -> Array:
        """The diagonal of each row's block of second derivatives: W, except under a softmax."""
        if self.loss.family.is_softmax:
            return self.W * divide(
                self.W @ (1 - np.eye(self.loss.width, dtype=self.W.dtype)), _by_row(self.W)
            )
        return self.W

    @property
    def _gram(self) -> Array:
        """The loss's stored Gram matrix, less the column of ones if there is no intercept."""
        assert self.loss.gram is not None
        return self.loss.gram if self.loss.intercept else self.loss.gram[:-1, :-1]

    def matvec(self, v: Array) -> Array:
        loss = self.loss
        if loss.gram is not None:
            return (self._gram @ v.reshape(-1, loss.width)).ravel() + loss.ridge * v
        return loss.pull_back(self.response(loss.predict(v))) + loss.ridge * v

    def dense(self) -> Array:
        loss, k = self.loss, self.loss.width
        if not loss.outputs:
            matrix = loss.design.gram(loss.weigh(self.W)) if loss.gram is None else self._gram
            return matrix + jnp.diag(loss.ridge)
        # One d x d block for each pair of outputs that the loss couples.
        first, second = np.triu_indices(k) if loss.family.is_softmax else (np.arange(k),) * 2

        def block(pair: tuple[Array, Array]) -> Array:
            if loss.gram is not None:
                return self._gram
            i, j = pair
            coupling = -divide(self.W[:, i] * self.W[:, j], self.W.sum(axis=1))
            return loss.design.gram(loss.weigh(jnp.where(i == j, self._own[:, i], coupling)))

        blocks, d = lax.map(block, (first, second)), loss.size // k
        matrix = jnp.zeros((k, k, d, d), loss.dtype).at[first, second].set(blocks)
        matrix = matrix.at[second, first].set(blocks).transpose(2, 0, 3, 1)
        matrix = matrix.reshape(loss.size, loss.size)
        if loss.family.is_softmax and loss.intercept:
            # Nothing depends on the intercepts' sum, so rounding alone would drive steps along it.
            matrix = matrix.at[-k:, -k:].add(jnp.diagonal(matrix)[-k:].min() / k)
        return matrix + jnp.diag(loss.ridge)

    def root(self) -> Array:
        """The dense R, of X's shape, for which H = R^T R + l2 I. It needs a single output."""
        X = self.loss.X
        assert isinstance(X, DenseRows | SparseRows)
        rows = jnp.pad(X.to_dense(), ((0, 0), (0, int(self.loss.intercept))), constant_values=1)
        return root(self.loss.weigh(self.W))[:, None] * rows

    def diagonal(self) -> Array:
        loss = self.loss
        if loss.gram is not None:
            return jnp.repeat(jnp.diagonal(self._gram), loss.width) + loss.ridge
        return flushed(loss.to_columns(loss.design.squares_rmatvec, self._own) + loss.ridge)

    def centre(self) -> Array:
        loss = self.loss
        if loss.gram is not None:
            return jnp.repeat(loss.gram[-1, : len(self._gram)], loss.width)
        means = loss.pull_back(self._own).reshape(-1, loss.width)
        masses = jax.vmap(total, 1)(loss.weigh(self._own).reshape(loss.n, -1))
        return divide(means, jnp.sqrt(masses)[None, :]).ravel()

    def row_traces(self, scale: Array, centre: Array | None = None) -> Array:
        loss, mass = self.loss, self.loss.weigh(self._own)
        squares = loss.to_rows(loss.design.squares_matvec, 1 / scale)
        if centre is not None and not loss.outputs:
            whole = mass.sum()
            mean = divide(centre, jnp.sqrt(whole))
            squares = squares - 2 * loss.predict(mean / scale) + mean @ (mean / scale)
            squares = jnp.maximum(squares, 0) + divide(1, flushed(whole))
        return (mass * squares).reshape(loss.n, -1).sum(axis=1)

    def gradient_change(self, move: Array, limit: float) -> Array:
        loss, shift = self.loss, self.loss.predict(move)
        change = self.response(shift)
        if not loss.is_quadratic:
            rise, most = (
                loss.slopes(self.predictions + shift) - loss.slopes(self.predictions),
                limit * change,
            )
            excess = (rise - most) * shift
            within = (_by_row(excess) if loss.family.is_softmax else excess) <= 0
            change = jnp.where(within, rise, most)
        return loss.pull_back(change) + loss.ridge * move

    def intercept_step(self, gradient: Array) -> Array:
        """The move of the intercepts alone that changes their own gradient by `gradient`."""
        loss = self.loss
        own = loss.weigh(self._own).sum(axis=0).reshape(-1)
        if not loss.family.is_softmax:
            return divide(gradient, own)
        coupling = loss.weigh(self.W).T @ divide(self.W, _by_row(self.W))
        block = jnp.where(np.eye(loss.width, dtype=bool), own[None, :], -coupling)
        return jnp.linalg.solve(
            block + own.min(), gradient
        )  # the constant fixes the flat direction

    def take(self, index: Array, scale: Array | float) -> Self:
        loss = self.loss.take(index, scale, distinct=False)
        return self.replace(loss=loss, predictions=self.predictions[index], W=self.W[index])

    def pooled(self, largest: Callable[[Array], Array]) -> Self:
        W = largest(self.loss.weigh(self.W)) * self.loss.n
        return self.replace(loss=self.loss.replace(weights=None), W=W)

    def locate(self, mass: Array, fractions: Array) -> Array:
        return self.loss.X.locate(mass, fractions)

    def affordable(self, probabilities: Array, count: int) -> Array:
        return self.loss.X.affordable(probabilities, count)


def _by_row(values: Array) -> Array:
    return values.sum(axis=-1, keepdims=True)

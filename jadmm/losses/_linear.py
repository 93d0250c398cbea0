"""Losses of the predictions X x."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from .._data import DenseRows, Rows, WithOnes, inputs
from .._linalg import divide, epsilon
from .._pytree import describe, static
from ._base import Curvature, Loss, Snapshot, Storage
from ._pointwise import DualPointwise, Pointwise

# How fast a row's assumed curvature may fall per epoch: faster saves epochs but overshoots more.
STIFFNESS_DECAY = 4.0
# How fast it may rise where no bound is known: one wild secant must not freeze a row for long.
STIFFNESS_GROWTH = 100.0


class LinearLoss(Loss):
    X: Rows
    targets: Array
    pointwise: Pointwise
    intercept: bool = static()

    @property
    def n(self) -> int:
        return self.X.shape[0]

    @property
    def dim(self) -> int:
        return self.X.shape[1]

    @property
    def size(self) -> int:
        return self.dim + self.intercept

    @property
    def design(self) -> Rows:
        return WithOnes(self.X) if self.intercept else self.X

    @property
    def storage(self) -> Storage:
        return Storage(self.X.row_cost, self.X.is_sparse, self.X.is_sharded)

    @property
    def has_conjugate(self) -> bool:
        return isinstance(self.pointwise, DualPointwise)

    @property
    def is_quadratic(self) -> bool:
        return self.pointwise.is_quadratic

    @property
    def can_vanish(self) -> bool:
        return self.pointwise.can_vanish

    def predict(self, x: Array) -> Array:
        return self.design.matvec(x)

    def terms(self, x: Array, predictions: Array) -> Array:
        return self.pointwise.value(predictions, self.targets)

    def slopes(self, predictions: Array) -> Array:
        return self.pointwise.slope(predictions, self.targets)

    def pull_back(self, slopes: Array) -> Array:
        """The weighted mean of slope times row."""
        return self.mean(slopes, self.design.rmatvec)

    def gradient_at(self, x: Array, predictions: Array) -> Array:
        return self.pull_back(self.slopes(predictions)) + self.ridge * x

    def gradient_change(self, x: Array, earlier: Array) -> Array:
        change = self.slopes(self.predict(x)) - self.slopes(self.predict(earlier))
        return self.pull_back(change) + self.ridge * (x - earlier)

    def take(self, index: Array, scale: Array | float, *, distinct: bool) -> Self:
        return self.replace(
            X=self.X.take(index, distinct=distinct),
            targets=self.targets[index],
            weights=self._taken_weights(index, scale),
        )

    def converted_targets(self, targets: Any, name: str) -> Array:
        if self.pointwise.takes_labels:
            return inputs.signs(targets, name, self.dtype)
        return inputs.to_device(targets, self.dtype)

    def stiffness(self, snapshot: Snapshot, floor: Array | float) -> Array:
        t, pointwise = snapshot.predictions, self.pointwise
        bends = pointwise.bend(t, self.targets)
        if isinstance(pointwise, DualPointwise):
            return jnp.maximum(bends, pointwise.max_bend * jnp.minimum(floor, 1))
        # slope^2 / (2 value) is a parabola's curvature, and gives a scale where the loss is linear.
        slope2, value, bend = (
            self.mean(jnp.abs(terms))
            for terms in (self.slopes(t) ** 2, self.terms(snapshot.x, t), bends)
        )
        typical = jnp.maximum(divide(slope2, 2 * value), bend)
        return jnp.maximum(bends, floor * jnp.where(typical > 0, typical, 1))

    def restiffened(self, snapshot: Snapshot, floor: Array, reach: Array, previous: Array) -> Array:
        if self.is_quadratic:
            return previous
        # Second derivatives alone miss the curvature that a row is about to run into.
        t, local = snapshot.predictions, self.stiffness(snapshot, floor)
        reach = reach + resolution(t)
        slopes = self.slopes(t)
        rise = jnp.maximum(self.slopes(t + reach) - slopes, slopes - self.slopes(t - reach))
        secant = divide(rise, reach)
        if isinstance(self.pointwise, DualPointwise):
            secant = jnp.minimum(secant, self.pointwise.max_bend)
        else:
            secant = jnp.fmin(secant, STIFFNESS_GROWTH * previous)
        return jnp.maximum(jnp.maximum(secant, local), previous / STIFFNESS_DECAY)

    def curvature(self, snapshot: Snapshot, stiffness: Array) -> "RowCurvature":
        return RowCurvature(self, snapshot.predictions, stiffness)

    def __repr__(self) -> str:
        options = [f"{'sparse ' if self.X.is_sparse else ''}{self.n} x {self.dim}"]
        options += [f"l2={describe(self.l2)}"]
        options += ["weighted"] * (self.weights is not None) + ["intercept"] * self.intercept
        return f"{self.pointwise.name}({', '.join(options)})"


def resolution(predictions: Array) -> Array:
    """The least move of each prediction over which a secant is more than rounding."""
    typical = predictions @ jnp.sign(predictions) / len(predictions)
    return epsilon(predictions) ** 0.5 * (jnp.abs(predictions) + typical)


class RowCurvature(Curvature):
    """H = X^T diag(weights * stiffness) X + l2 I."""

    loss: LinearLoss
    predictions: Array
    stiffness: Array

    @property
    def _mass(self) -> Array:
        return self.loss.weigh(self.stiffness)

    def matvec(self, v: Array) -> Array:
        return self.loss.pull_back(self.stiffness * self.loss.predict(v)) + self.loss.ridge * v

    def dense(self) -> Array:
        return self.loss.design.gram(self._mass) + jnp.diag(self.loss.ridge)

    def root(self) -> Array:
        """The dense R, of X's shape, for which H = R^T R + l2 I."""
        X = self.loss.X
        assert isinstance(X, DenseRows)
        rows = jnp.pad(X.values, ((0, 0), (0, int(self.loss.intercept))), constant_values=1)
        return jnp.sqrt(self._mass)[:, None] * rows

    def diagonal(self) -> Array:
        return self.loss.mean(self.stiffness, self.loss.design.squares_rmatvec) + self.loss.ridge

    def centre(self) -> Array:
        return divide(self.loss.pull_back(self.stiffness), jnp.sqrt(self._mass.sum()))

    def row_traces(self, scale: Array, centre: Array | None = None) -> Array:
        X = self.loss.design
        squares = X.squares_matvec(1 / scale)
        if centre is None:
            return self._mass * squares
        total = self._mass.sum()
        mean = divide(centre, jnp.sqrt(total))
        squares = squares - 2 * X.matvec(mean / scale) + mean @ (mean / scale)
        return self._mass * (jnp.maximum(squares, 0) + divide(1, total))

    def gradient_change(self, move: Array, limit: float) -> Array:
        loss, shift = self.loss, self.loss.predict(move)
        secant = self.stiffness
        if not loss.is_quadratic:
            t = self.predictions
            rise = loss.slopes(t + shift) - loss.slopes(t)
            measured = jnp.clip(divide(rise, shift), 0, limit * secant)
            secant = jnp.where(jnp.abs(shift) > resolution(t), measured, secant)
        # Held constant, the secant keeps the derivative's iteration as stable as the iteration.
        return loss.pull_back(lax.stop_gradient(secant) * shift) + loss.ridge * move

    def take(self, index: Array, scale: Array | float) -> Self:
        return self.replace(
            loss=self.loss.take(index, scale, distinct=False),
            predictions=self.predictions[index],
            stiffness=self.stiffness[index],
        )

    def locate(self, mass: Array, fractions: Array) -> Array:
        return self.loss.X.locate(mass, fractions)

    def affordable(self, probabilities: Array, count: int) -> Array:
        return self.loss.X.affordable(probabilities, count)

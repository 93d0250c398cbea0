"""Losses of the predictions X x."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from .._base.pytree import describe, static
from .._data import DenseRows, Rows, SparseRows, WithOnes
from .._linalg import diagonal_of, divide, epsilon
from ._base import Loss, Snapshot, Storage
from ._curvature import RowCurvature
from ._family import Family
from ._origin import Origin, two_sum


class LinearLoss(Loss):
    """The mean of family(X x + offset, targets). With k outputs, x is a flat (d, k) matrix."""

    X: Rows
    targets: Array  # (n,) or (n, k)
    family: Family
    offset: Array | None
    origin: Origin | None  # that of a centred loss
    gram: Array | None  # that of [X, 1], with the weights, once `with_gram` has formed it
    lost: Array | None  # the mean rounding of the targets, where `levelled` has left it in them
    intercept: bool = static()
    outputs: tuple[int, ...] = static()  # () or (k,)

    @property
    def n(self) -> int:
        return self.X.shape[0]

    @property
    def width(self) -> int:
        """k, or 1 for a vector of predictions."""
        return self.outputs[0] if self.outputs else 1

    @property
    def dim(self) -> int:
        return self.X.shape[1] * self.width

    @property
    def size(self) -> int:
        return self.dim + self.intercept * self.width

    @property
    def design(self) -> Rows:
        return WithOnes(self.X) if self.intercept else self.X

    @property
    def storage(self) -> Storage:
        return Storage.of(self.X)

    @property
    def single_design(self) -> Rows | None:
        return None if self.outputs else self.X

    def on_columns(self, index: Array) -> Self:
        assert isinstance(self.X, DenseRows | SparseRows)
        return self.replace(X=self.X.take_columns(index), origin=None)

    @property
    def is_non_negative(self) -> Array | bool:
        return self.family.is_non_negative(self.targets)

    @property
    def has_conjugate(self) -> bool:
        return self.family.has_conjugate

    @property
    def is_quadratic(self) -> bool:
        return self.family.is_quadratic

    @property
    def is_deviance(self) -> bool:
        return self.family.is_deviance

    @property
    def can_vanish(self) -> Array | bool:
        each = self.family.can_vanish(self.targets)
        return each if isinstance(each, bool) else self.mean((~each).astype(self.dtype)) == 0

    def split(self, x: Array) -> tuple[Array, Array]:
        if not self.intercept:
            return x, jnp.zeros(self.outputs, self.dtype)
        intercept = x[self.dim :].reshape(self.outputs)
        # A softmax ignores a constant in all its intercepts, so that is fixed by a sum of zero.
        return x[: self.dim], intercept - intercept.mean() if self.family.is_softmax else intercept

    def to_rows(self, product: Callable[[Array], Array], x: Array) -> Array:
        """A product such as `design.matvec`, for each output."""
        if not self.outputs:
            return product(x)
        return jax.vmap(product, 1, 1)(x.reshape(-1, self.width))

    def to_columns(self, product: Callable[[Array], Array], values: Array) -> Array:
        """The weighted mean by a product such as `design.rmatvec`, for each output."""
        return self.mean(values, jax.vmap(product, 1, 1) if self.outputs else product).ravel()

    def predict(self, x: Array) -> Array:
        return self.to_rows(self.design.matvec, x)

    def with_offset(self, predictions: Array) -> Array:
        """t, which the family takes."""
        return predictions if self.offset is None else predictions + self.offset

    def distances(self, predictions: Array) -> Array:
        """t - targets."""
        return self.with_offset(predictions) - self.targets

    def terms(self, x: Array, predictions: Array) -> Array:
        return self.family.value(self.with_offset(predictions), self.targets)

    def slopes(self, predictions: Array) -> Array:
        return self.family.slope(self.with_offset(predictions), self.targets)

    def pull_back(self, slopes: Array) -> Array:
        return self.to_columns(self.design.rmatvec, slopes)

    def gradient_at(self, x: Array, predictions: Array) -> Array:
        return self.pull_back(self.slopes(predictions)) + self.ridge * x

    def gap_at_zero(self, snapshot: Snapshot) -> Array:
        """A bound on the rows' mean Fenchel-Young gap at slopes of zero."""
        if self.family.non_negative:
            return snapshot.value
        t = self.with_offset(snapshot.predictions)
        return self.mean(self.family.fenchel_gap(t, jnp.zeros_like(t), self.targets))

    def gradient_change(self, x: Array, earlier: Array) -> Array:
        change = self.slopes(self.predict(x)) - self.slopes(self.predict(earlier))
        return self.pull_back(change) + self.ridge * (x - earlier)

    def take(self, index: Array, scale: Array | float, *, distinct: bool) -> Self:
        return self.replace(
            X=self.X.take(index, distinct=distinct),
            targets=self.targets[index],
            family=self.family.take(index),
            offset=None if self.offset is None else self.offset[index],
            weights=self.taken_weights(index, scale),
            origin=None,
            gram=None,
        )

    def converted_targets(self, targets: Any, name: str) -> Array:
        return self.family.checked_targets(targets, name, self.dtype)

    def with_centred_columns(self, weights: Array | None = None, frozen: bool = False) -> Self:
        """The half of `centred` that a sweep's lanes share. `frozen` means have no derivative."""
        if not self.intercept or self.origin is not None:
            return self
        means = self.X.means(
            self.weigh(jnp.ones(self.n, self.dtype)) if weights is None else weights
        )
        means = jax.lax.stop_gradient(means) if frozen else means
        return self.replace(X=self.X.centred(means), origin=Origin(means, jnp.zeros_like(self.l2)))

    def centred(self) -> Self:
        loss = self.with_centred_columns()
        if not self.family.is_location:
            return loss
        net = self.targets if self.offset is None else self.targets - self.offset
        return loss.levelled(None if loss.origin is None else self.level(net))

    def centred_like(self, other: Self) -> Self:
        loss = self
        if self.origin is None and other.origin is not None:
            origin = Origin(other.origin.means, jnp.zeros_like(self.l2))
            loss = self.replace(X=self.X.centred(origin.means), origin=origin)
        if not self.family.is_location:
            return loss
        return loss.levelled(None if other.origin is None else other.origin.level)

    def levelled(self, level: Array | None) -> Self:
        """The loss with the offset and the level taken from its targets, where they may be huge."""
        net, lost = (
            (self.targets, 0) if self.offset is None else two_sum(self.targets, -self.offset)
        )
        if level is None or self.origin is None:
            mean = self.lost if self.offset is None else self.mean(jnp.abs(lost)) / self.width
            return self.replace(targets=net, offset=None, lost=mean)
        origin = self.origin._replace(level=level)
        return self.replace(targets=(net - level[None]) + lost, offset=None, origin=origin)

    def level(self, values: Array) -> Array:
        """The weighted mean over rows. A second round makes it exact for a constant."""
        first = self.weigh(values).sum(axis=0)
        return first + self.weigh(values - first[None]).sum(axis=0)

    def to_user(self, x: Array) -> Array:
        return x if self.origin is None else self.origin.moved(x, -1)

    def from_user(self, x: Array) -> Array:
        return x if self.origin is None else self.origin.moved(x, 1)

    def with_gram(self) -> Self:
        """A quadratic loss whose curvature no longer reads X."""
        gram = WithOnes(self.X).gram(self.weigh(jnp.ones(self.n, self.dtype)))
        # Its rounding must not leave a negative eigenvalue, along which x would run away.
        margin = 2 * len(gram) ** 0.5 * epsilon(gram)
        return self.replace(gram=gram + margin * jnp.diag(diagonal_of(gram)))

    def curvature(self, snapshot: Snapshot, floor: Any, reach: Array | None = None) -> RowCurvature:
        family, t, targets = self.family, self.with_offset(snapshot.predictions), self.targets
        if self.is_quadratic:
            return RowCurvature(self, snapshot.predictions, jnp.ones_like(t))
        W = family.curvature(t, targets)
        if (most := family.max_curvature) is not None:
            if reach is not None:
                W = jnp.maximum(W, jnp.minimum(family.curvature_within(t, reach, targets), most))
            W = jnp.maximum(W, most * jnp.minimum(floor, 1))
        elif reach is not None or isinstance(floor, Array) or floor > 0:
            # slope^2 / (2 value) is a parabola's curvature, and gives a scale where l is linear.
            size = self.mean(jnp.abs(family.value(t, targets)))
            typical = jnp.maximum(
                divide(self.mean(family.slope(t, targets) ** 2), 2 * size), self.mean(W)
            )
            W = jnp.maximum(W, floor * jnp.where(typical > 0, typical, 1))
            if reach is not None:  # within a limit, since one wild step must not freeze its row
                W = jnp.clip(family.curvature_within(t, reach, targets), W, 100 * W)
        return RowCurvature(self, snapshot.predictions, W)

    def __repr__(self) -> str:
        options = [f"{'sparse ' if self.X.is_sparse else ''}{self.n} x {self.X.shape[1]}"]
        options += [f"{k} outputs" for k in self.outputs] + [f"l2={describe(self.l2)}"]
        options += ["weighted"] * (self.weights is not None) + ["intercept"] * self.intercept
        options += ["offset"] * (self.offset is not None)
        return f"{self.family.name}({', '.join(options)})"

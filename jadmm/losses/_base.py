"""What the solvers may ask of a loss f.

Inside the package, x is the coefficients followed by the intercepts, if the loss has any.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from .._base.pytree import Pytree, full_precision
from .._data import Rows, inputs
from .._data.base import locate
from .._linalg import dot, total


class Snapshot(NamedTuple):
    """The result of one pass over the data at x."""

    x: Array
    predictions: Array  # linear in x, so those between two snapshots cost no further pass
    value: Array
    gradient: Array


class Storage(NamedTuple):
    """What the choice of batch sizes and of a metric depends on."""

    row_cost: float
    is_sparse: bool
    is_sharded: bool
    is_matrix_free: bool = False

    @staticmethod
    def of(X: Rows) -> "Storage":
        return Storage(X.row_cost, X.is_sparse, X.is_sharded, X.is_matrix_free)


class Loss(Pytree):
    """f(x): a weighted mean of n convex terms, plus l2/2 |x|^2.

    It has `n`, `dim`, `dtype` and `value`. A `Method` also uses `size`, `gradient` and `batch`,
    and where the loss is one of predictions X x, `predict`, `slopes`, `pull_back` and `ridge`.

    >>> from jadmm import losses
    >>> f = losses.squared([[1.0, 0.0], [0.0, 1.0]], [1.0, 3.0])
    >>> f.n, f.dim, float(f.value([1.0, 1.0]))
    (2, 2, 1.0)
    """

    l2: Array
    weights: Array | None  # each row's share of the mean; None is 1/n
    total_weight: Array | None  # the sum of the weights as they were given; None is n

    @property
    @abstractmethod
    def n(self) -> int:
        """The number of samples."""

    @property
    @abstractmethod
    def dim(self) -> int:
        """The length of x, which leaves out the intercept."""

    @property
    def dtype(self) -> Any:
        """The floating type that every computation uses."""
        return self.l2.dtype

    @full_precision
    def value(self, x: Any, intercept: Any = 0.0) -> Array:
        """f at x of shape (dim,), and at `intercept`, a scalar or (k,), if the loss has one."""
        x = self.join(inputs.vector(x, "x", self.dim, "column"), intercept)
        return self.value_at(x, self.predict(x))

    @property
    def size(self) -> int:
        """The length of x with the intercepts."""
        return self.dim

    @property
    def has_independent_rows(self) -> bool:
        """Whether each term depends on its own row alone, so that a `batch` is unbiased."""
        return True

    def gradient(self, x: Array) -> Array:
        """The gradient of f at x of shape (size,)."""
        with jax.default_matmul_precision("highest"):
            return self.gradient_at(x, self.predict(x))

    def batch(self, index: Array) -> Self:
        """The loss on distinct rows, weighted to be unbiased if they were drawn uniformly."""
        return self.take(index, self.n / len(index), distinct=True)

    @abstractmethod
    def predict(self, x: Array) -> Array:
        """X x plus the intercept, without any offset: (n,) or (n, k), for x of shape (size,)."""

    def slopes(self, predictions: Array) -> Array:
        """The derivative of each row's unweighted loss at the result of `predict`, in its shape."""
        raise TypeError(f"slopes needs a loss of predictions X x; found {self!r}")

    def pull_back(self, slopes: Array) -> Array:
        """The weighted mean of slope times row, shape (size,). It is linear in the slopes.

        The gradient is `pull_back(slopes(predict(x))) + ridge * x`.
        """
        raise TypeError(f"pull_back needs a loss of predictions X x; found {self!r}")

    @property
    def ridge(self) -> Array:
        """l2 for each entry of x, shape (size,): zero for the intercepts."""
        return jnp.pad(jnp.full(self.dim, self.l2), (0, self.size - self.dim))

    def held_out_value(self, x: Array, held: Array) -> Array:
        """The mean loss, without l2, of the rows in the mask `held`, (n,), at x of shape (size,).

        Cross-validation scores a fold by it. A loss whose rows are not independent overrides it.
        """
        shares = self.weigh(held.astype(self.dtype))
        return self.replace(weights=shares / total(shares)).mean(self.terms(x, self.predict(x)))

    # The members below serve the built-in methods and the drivers.

    def sampling_error(self, who: str) -> ValueError:
        """What to raise where a loss without independent rows would be sampled."""
        return ValueError(
            f"{who} samples rows, but the rows of {self!r} are not independent: each term depends "
            "on many, so a sample would give a biased gradient. Use auto, prox_newton or batch"
        )

    def join(self, x: Any, intercept: Any) -> Array:
        x, count = jnp.asarray(x, self.dtype), self.size - self.dim
        if not count:
            return x
        return jnp.append(x, jnp.broadcast_to(jnp.asarray(intercept, self.dtype), (count,)))

    def split(self, x: Array) -> tuple[Array, Array]:
        """The coefficients and the intercept, as a `Solution` has them."""
        return x, jnp.zeros((), self.dtype)

    def weigh(self, values: Array) -> Array:
        if self.weights is None:
            return values / self.n
        weights = self.weights.reshape(self.weights.shape + (1,) * (values.ndim - 1))
        # A row of weight zero is dropped, even where its term overflows.
        return weights * jnp.where((weights == 0) & ~jnp.isfinite(values), 0, values)

    def mean(self, values: Array, reduce: Callable[[Array], Array] | None = None) -> Array:
        """The linear map `reduce` of the weighted values, with no vector of equal weights."""
        reduce = reduce or (lambda values: total(values.ravel()))
        return reduce(values) / self.n if self.weights is None else reduce(self.weigh(values))

    def taken_weights(self, index: Array, scale: Array | float) -> Array:
        shares = jnp.full(index.shape, 1 / self.n, self.dtype)
        return scale * (shares if self.weights is None else self.weights[index])

    def value_at(self, x: Array, predictions: Array) -> Array:
        return self.mean(self.terms(x, predictions)) + dot(x, self.ridge * x) / 2

    def snapshot(self, x: Array) -> Snapshot:
        t = self.predict(x)
        return Snapshot(x, t, self.value_at(x, t), self.gradient_at(x, t))

    def snapshot_at_zero(self, zero: Array) -> Snapshot:
        """`snapshot` at an x of zeros, whose predictions take no pass."""
        t = jnp.zeros_like(self.predict(zero))
        return Snapshot(zero, t, self.value_at(zero, t), self.gradient_at(zero, t))

    def gradient_change(self, x: Array, earlier: Array) -> Array:
        """The gradient at x less that at `earlier`: two sample gradients a row."""
        return self.gradient(x) - self.gradient(earlier)

    def centred(self) -> Self:
        """The same loss with the intercept measured from the data's means; see `_origin`."""
        return self

    def centred_like(self, other: Self) -> Self:
        """`centred`, from the origin that another loss of the same shape has."""
        return self

    def to_user(self, x: Array) -> Array:
        """x in the coordinates of the loss that was `centred`."""
        return x

    def from_user(self, x: Array) -> Array:
        return x

    @property
    def single_design(self) -> Rows | None:
        """X, if the data's part of f reads the coefficients only through the one vector X x."""
        return None

    def on_columns(self, index: Array) -> Self:
        """The loss with the other coefficients held at zero. It needs a `single_design`."""
        raise NotImplementedError

    @property
    def is_non_negative(self) -> Array | bool:
        """Whether f is known to be at least 0."""
        return False

    @property
    def has_conjugate(self) -> bool:
        return False

    @property
    def is_quadratic(self) -> bool:
        return False

    @property
    def is_deviance(self) -> bool:
        """Whether f, without l2, is half the deviance of a likelihood over the total weight."""
        return False

    @property
    def can_vanish(self) -> Array | bool:
        """Whether f may be exactly zero at a finite x."""
        return True

    @property
    @abstractmethod
    def storage(self) -> Storage: ...

    @abstractmethod
    def terms(self, x: Array, predictions: Array) -> Array:
        """Each sample's loss."""

    @abstractmethod
    def gradient_at(self, x: Array, predictions: Array) -> Array: ...

    @abstractmethod
    def take(self, index: Array, scale: Array | float, *, distinct: bool) -> Self:
        """The sum over the given rows, each with its weight times `scale`, plus the ridge."""

    @abstractmethod
    def curvature(self, snapshot: Snapshot, floor: Any, reach: Array | None = None) -> "Curvature":
        """The curvature at the snapshot, and within `reach` of its predictions if that is given.

        No row's is taken to be below `floor` times a typical row's.
        """


class Curvature(Pytree):
    """A positive semi-definite model H of f's Hessian near a snapshot: one term a row, plus l2."""

    loss: Loss

    @abstractmethod
    def matvec(self, v: Array) -> Array:
        """H v."""

    @abstractmethod
    def dense(self) -> Array:
        """H."""

    @abstractmethod
    def diagonal(self) -> Array: ...

    def centre(self) -> Array:
        """The vector m for which H - m m^T is the curvature with the columns' means taken out."""
        return jnp.zeros(self.loss.size, self.loss.dtype)

    @abstractmethod
    def row_traces(self, scale: Array, centre: Array | None = None) -> Array:
        """The trace of each row's term, with column j (less its mean) divided by scale[j]."""

    @abstractmethod
    def gradient_change(self, move: Array, limit: float) -> Array:
        """The gradient at snapshot + move less that at the snapshot.

        Where it can be, each row's part is held to `limit` times what H predicts for it.
        """

    @abstractmethod
    def take(self, index: Array, scale: Array | float) -> Self:
        """The model on a sample of the rows; see `Loss.take`."""

    def pooled(self, largest: Callable[[Array], Array]) -> Self:
        """A model above those of several lanes, given the maximum over them, or else this one.

        For a loss of predictions, the mean over the lanes gives the mean of their models.
        """
        return self

    def locate(self, mass: Array, fractions: Array) -> Array:
        return locate(mass, fractions)

    def affordable(self, probabilities: Array, count: int) -> Array:
        return jnp.asarray(count, self.loss.dtype)

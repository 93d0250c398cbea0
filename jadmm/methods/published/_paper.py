"""What the paper's methods share: their settings, their defaults and their batches."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ... import theory
from ..._base import control
from ..._data import inputs
from ..._linalg import divide, positive
from ..._problem import Point, Problem, smoothness
from ...losses import Loss
from ...losses._base import Curvature
from .._base import Method, S, State

C = TypeVar("C")

# The default step is 1 / (this times L); the paper asks for more than 2.
STEP_MARGIN = 2.5
# Floyd's sampling compares b^2 pairs a batch; past this many per row of X, sorting is cheaper.
FLOYD_LIMIT = 500


class Scales(NamedTuple):
    """The problem's sizes, from which the defaults follow."""

    curvature: Curvature
    L: Array
    a: Array  # |A^T A|
    beta: Array

    def batch_smoothness(self, batch_size: int | None) -> Array:
        """L_b: a bound on a batch's expected smoothness, from L at b = 1 to the mean row's at n."""
        loss = self.curvature.loss
        share = theory.delta(batch_size_for(loss, batch_size), loss.n).astype(loss.dtype)
        mean = smoothness.row_bounds(self.curvature).mean()
        return share * self.L + (1 - share) * jnp.where(mean == 0, 1, mean)


class PaperMethod(Method[S]):
    samples_rows: ClassVar[bool] = True

    beta: Array | None

    def _scales(self, problem: Problem) -> Scales:
        loss = problem.loss
        if self.samples_rows and not loss.has_independent_rows:
            raise loss.sampling_error(self.name)
        curvature = smoothness.greatest_curvature(loss)
        diagonal, a = (
            positive(curvature.diagonal()),
            smoothness.squared_norm(problem.padded_A, loss.l2),
        )
        L = smoothness.row_smoothness(curvature)
        L = jnp.where(L == 0, 1, L)
        beta = _default_beta(problem, diagonal.mean(), L, a) if self.beta is None else self.beta
        return Scales(curvature, L, a, beta)


def _default_beta(problem: Problem, curvature: Array, L: Array, a: Array) -> Array:
    loss, (p, _) = problem.loss, problem.A.shape
    zero, one = jnp.zeros(loss.size, loss.dtype), jnp.ones((), loss.dtype)
    energy = jnp.abs(loss.value_at(zero, loss.predict(zero)))
    row = problem.padded_A.entries(loss.dtype).squares_matvec(1 + zero).sum() / max(p, 1)
    natural = divide(curvature, row, one)
    radius = problem.penalty.subgradient_size(jnp.zeros(problem.y_size, loss.dtype))
    # Fifteen times the strength over a typical |y|. On 0/1 data that is about 3 strengths.
    beta = 15 * radius.sum() / max(len(radius), 1) * jnp.sqrt(divide(natural, energy, one))
    # Beyond L / a, the augmented term would cut the step by more than it speeds up the dual.
    return jnp.where(beta > 0, jnp.minimum(beta, divide(L, a, one)), natural)


def optional_count(value: Any, name: str) -> int | None:
    return None if value is None else inputs.count(value, name)


def batch_size_for(loss: Loss, chosen: int | None) -> int:
    """The chosen or default batch size; with fewer rows than that, all of them.

    The paper took 20 rows on its smaller data sets, and about the cube root of n on the larger.
    """
    return min(chosen or max(20, round(loss.n ** (1 / 3))), loss.n)


def draw_batches(key: Array, n: int, size: int, count: int) -> Array:
    """`count` independent batches, each uniform among the subsets of `size` of the n rows."""
    if size == n:
        return jnp.broadcast_to(jnp.arange(n, dtype=np.int32), (count, n))
    if size**2 > FLOYD_LIMIT * n:
        keys = jax.random.split(key, count)
        return lax.map(lambda key: jax.random.permutation(key, n)[:size].astype(np.int32), keys)

    # Floyd: the k-th pick is uniform on 0..n-size+k, and becomes that top value if it is taken.
    tops = np.arange(n - size, n, dtype=np.int32)
    picks = jax.random.randint(key, (count, size), 0, tops[None, :] + 1, np.int32)

    def settle(k: Array, picks: Array) -> Array:
        pick = picks[:, k]
        taken = ((picks == pick[:, None]) & (jnp.arange(size) < k)[None, :]).any(axis=1)
        return picks.at[:, k].set(jnp.where(taken, n - size + k, pick).astype(np.int32))

    return control.fori_loop(1, size, settle, picks)


def over_batches(
    loss: Loss, state: State, size: int, count: int, step: Callable[[C, Loss], C], start: C
) -> C:
    """Scans `step(carry, the loss on a batch)` over the epoch's `count` random batches."""

    # Checkpointed, a step leaves reverse mode its carry to store, and not its rows of X.
    def on_rows(carry: C, rows: Array | None) -> tuple[C, None]:
        return step(carry, loss if rows is None else loss.batch(rows)), None

    batches = None if size == loss.n else draw_batches(state.epoch_key, loss.n, size, count)
    return control.scan(jax.checkpoint(on_rows, prevent_cse=False), start, batches, length=count)[0]


class AveragingState(State):
    """The state of a method whose proof is about the running mean of its iterates."""

    mean: Array
    beta: Array

    def averaged(self, epoch_mean: Array) -> Array:
        return self.mean + (epoch_mean - self.mean) / (self.epochs + 1).astype(self.mean.dtype)

    def output(self, average: bool) -> Point:
        return Point(self.mean if average else self.x, self.y, self.dual)

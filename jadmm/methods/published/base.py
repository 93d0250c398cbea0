"""What the published methods share: the problem's constants, and the default beta."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ... import theory
from ..._base.pytree import Function
from ..._base.settings import FEW_COLUMNS
from ..._data import inputs
from ..._linalg import divide
from ..._problem import Point, Problem, smoothness
from ...losses._base import Curvature
from ...penalties import Penalty
from .._admm import Admm, admm_steps
from .._base import Method, S, State
from .sampling import batch_size_for

# A number or an array, a schedule that gives one, or None for the default.
Setting = Array | Function | None


class Scales(NamedTuple):
    """The constants of a problem from which the default settings follow."""

    curvature: Curvature
    L: Array  # the largest smoothness of one term
    a: Array  # |A^T A|
    beta: Array  # the one given, or else the default

    def batch_smoothness(self, batch_size: int | None) -> Array:
        """L_b: a bound on a batch's expected smoothness, from L at b = 1 to the mean row's at n."""
        loss = self.curvature.loss
        share = theory.delta(batch_size_for(loss, batch_size), loss.n).astype(loss.dtype)
        mean = smoothness.row_bounds(self.curvature).mean()
        return share * self.L + (1 - share) * _one_if_zero(mean)


class PaperMethod(Method[S]):
    """A published ADMM with a weight beta on its augmented term, and a step size."""

    samples_rows: ClassVar[bool] = True

    beta: Setting
    step_size: Setting

    def _scales(self, problem: Problem) -> Scales:
        loss = problem.loss
        if self.samples_rows and not loss.has_independent_rows:
            raise loss.sampling_error(self.name)
        curvature = smoothness.greatest_curvature(loss)
        rows = smoothness.row_bounds(curvature)
        L = _one_if_zero(smoothness.soft_max(rows, sharpness_for(self.step_size)))
        a = smoothness.squared_norm(problem.padded_A, L, sharpness_for(self.beta))
        if self.beta is None or isinstance(self.beta, Function):
            return Scales(curvature, L, a, _default_beta(problem, curvature, L, a))
        return Scales(curvature, L, a, self.beta)


def sharpness_for(setting: Setting) -> int:
    """How closely the constant that multiplies this setting must follow its true maximum.

    With a given step or beta, L or |A^T A| enters the authors' own formulas, such as those for
    theta and gamma. A default is our choice, so it can afford to be smoother.
    """
    return smoothness.BROAD if setting is None else smoothness.SHARP


def _default_beta(problem: Problem, curvature: Curvature, L: Array, a: Array) -> Array:
    loss, (p, _) = problem.loss, problem.A.shape
    zero, one = jnp.zeros(loss.size, loss.dtype), jnp.ones((), loss.dtype)
    energy = jnp.abs(loss.value_at(zero, loss.predict(zero)))
    row = problem.padded_A.entries(loss.dtype).squares_matvec(1 + zero).sum() / max(p, 1)
    natural = divide(_one_if_zero(curvature.diagonal().mean()), row, one)
    radius = problem.penalty.subgradient_size(jnp.zeros(problem.y_size, loss.dtype))
    # Fifteen times the strength over a typical |y|. On 0/1 data that is about 3 strengths.
    beta = 15 * radius.sum() / max(len(radius), 1) * jnp.sqrt(divide(natural, energy, one))
    # Beyond L / a, the augmented term would cut the step by more than it speeds up the dual.
    capped = smoothness.soft_min(beta, divide(L, a, one), smoothness.BROAD)
    return jnp.where(beta > 0, capped, natural)


def admm_for(problem: Problem, beta: Array) -> Admm:
    """The y-step and the dual step. Unlike `admm_steps`, they are smooth in a general B."""
    B = problem.B
    if B is None or B.known_diagonal is not None:
        return admm_steps(problem, beta)
    rows = jnp.broadcast_to(beta, B.shape[:1])
    metric = B.entries(beta.dtype).squares_rmatvec(rows)
    metric = block_means(problem.penalty, jnp.where(metric > 0, metric, rows.mean()))
    # This runs in every epoch, so only a small matrix is decomposed.
    excess = smoothness.squared_norm(
        B, beta, rows=rows, columns=1 / metric, dense_columns=FEW_COLUMNS
    )
    return Admm(problem, beta, metric * _one_if_zero(excess))


def block_means(penalty: Penalty, values: Array) -> Array:
    """Each entry replaced by the mean of those that the penalty's prox couples with it."""
    if penalty.separable or not values.ndim:
        return values
    size = len(values)
    last = penalty.block_max(jnp.arange(size, dtype=values.dtype)).astype(np.int32)
    blocks = jnp.minimum(last, size - 1)  # float32 can round a position upwards
    sums, counts = (jax.ops.segment_sum(v, blocks, size) for v in (values, jnp.ones_like(values)))
    return sums[blocks] / counts[blocks]


def optional_number(value: Any, name: str) -> Array | None:
    """A checked setting that is one positive number for the whole run, or None."""
    if callable(value):
        raise TypeError(f"{name} must be a number here, and cannot be a schedule; found {value!r}")
    return inputs.positive(value, name)


def optional_count(value: Any, name: str) -> int | None:
    return None if value is None else inputs.count(value, name)


def _one_if_zero(value: Array) -> Array:
    return jnp.where(value == 0, 1, value)


class AveragingState(State):
    """The state of a method whose proof is about the running mean of its iterates."""

    mean: Array

    def averaged(self, epoch_mean: Array) -> Array:
        """The running mean once it has taken in this epoch's."""
        return self.mean + (epoch_mean - self.mean) / (self.epochs + 1).astype(self.mean.dtype)

    def output(self, average: bool) -> Point:
        return Point(self.mean if average else self.x, self.y, self.dual)

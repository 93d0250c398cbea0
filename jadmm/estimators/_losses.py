"""What the estimators need of each loss on the host: its values, slopes and best constant.

Predictions t and targets y have shape (n, k), and the rows' weights (n,). k is 1 but for the
softmax, whose y is one-hot. Each class's `name` is a function of `jadmm.losses`, and its fields are
that function's keywords. The values and slopes are those of the `Family` that the solver uses.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

import jax
import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit, logsumexp

from .. import losses
from .._base import device
from .._data import Rows
from ..losses import Family, _families, _kinked, _labels

# A family is evaluated on blocks of this many predictions, so that one small program serves any
# number of rows.
BLOCK = 2**13


@dataclass
class HostLoss(ABC):
    """A loss as an estimator sees it, with its settings and without its data."""

    name: ClassVar[str]
    has_likelihood: ClassVar[bool] = True  # which AIC and BIC need
    has_row_curvature: ClassVar[bool] = True  # which leaving out a row by a Newton step needs

    @abstractmethod
    def slope(self, t: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The derivative in t. At a kink, one whose weighted sum is as near 0 as it can be."""

    @abstractmethod
    def on_device(self, X: Rows, y: np.ndarray, intercept: bool, **options: Any) -> losses.Loss:
        """The same loss from `jadmm.losses`."""

    def outputs(self, y: np.ndarray) -> int:
        """k, the number of predictions for each row."""
        return y.shape[-1]

    def mean(self, t: np.ndarray) -> np.ndarray:
        """The inverse of the link."""
        return t


@dataclass
class RowLoss(HostLoss):
    """A sum over independent rows, which may have an intercept."""

    family_type: ClassVar[type[Family]]

    @property
    def family(self) -> Family:
        return self.family_type(**{name: np.float64(value) for name, value in asdict(self).items()})

    def value(self, t: np.ndarray, y: np.ndarray) -> np.ndarray:
        """(n, 1): each row's loss."""
        return _in_blocks(self.family, "value", t, y)

    def slope(self, t: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return _in_blocks(self.family, "slope", t, y)

    @abstractmethod
    def best_constant(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """(k,): the b that minimises the weighted loss at t = offset + b."""

    def _root(
        self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray, ends: Any, step: float
    ) -> np.ndarray:
        """`best_constant` to within `step`, from two ends that enclose it."""

        def pull(b: float) -> float:
            return (weights @ self.slope(offset + b, y, weights)).item()

        return np.array([brentq(pull, *ends, xtol=step, disp=False)])

    def on_device(self, X: Rows, y: np.ndarray, intercept: bool, **options: Any) -> losses.Loss:
        options |= asdict(self) | {"intercept": intercept}
        return getattr(losses, self.name)(X, y[:, 0].astype(X.dtype), **options)


@dataclass
class KinkedLoss(RowLoss):
    """A loss with a kink where t equals y."""

    has_row_curvature = False

    def slope(self, t: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        kink = np.abs(t - y) <= 2 * np.spacing(np.abs(y).max())  # offset + (y - offset) rounds
        low = super().slope(np.where(kink, -np.inf, t), y, weights)
        return _balanced(low, low + kink, weights)


@dataclass
class Squared(RowLoss):
    name = "squared"
    family_type = _families.Squared

    def best_constant(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
        rough = np.average(y - offset, 0, weights)
        return rough + np.average(y - offset - rough, 0, weights)  # exact for a constant y


@dataclass
class Huber(RowLoss):
    name = "huber"
    family_type = _families.Huber
    delta: float

    def best_constant(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
        rest = y - offset
        step = np.spacing(min(self.delta, np.ptp(rest) or 1))
        return self._root(rest, weights, 0 * rest, (rest.min(), rest.max()), step)


@dataclass
class Quantile(KinkedLoss):
    name = "quantile"
    family_type = _kinked.Quantile
    level: float

    def best_constant(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
        return np.quantile(y - offset, self.level, axis=0, weights=weights, method="inverted_cdf")


@dataclass
class LogLink(RowLoss):
    def mean(self, t: np.ndarray) -> np.ndarray:
        return np.exp(t)


@dataclass
class Poisson(LogLink):
    name = "poisson"
    family_type = _families.Poisson

    def best_constant(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
        return _log_rate(y, weights, offset, 1)


@dataclass
class Tweedie(LogLink):
    name = "tweedie"
    family_type = _families.Tweedie
    power: float

    def best_constant(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
        return _log_rate(y, weights, offset, self.power)


@dataclass
class Binomial(RowLoss):
    name = "binomial"
    family_type = _labels.Binomial

    def best_constant(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
        plain = logit(np.average(y[:, 0], weights=weights))
        if not np.isfinite(plain):  # a fold without a success, or without a failure
            return np.array([plain])
        ends = plain - offset.max() - 1, plain - offset.min() + 1
        return self._root(y, weights, offset, ends, 1e-15)

    def mean(self, t: np.ndarray) -> np.ndarray:
        return expit(t)


@dataclass
class Logistic(RowLoss):
    name = "logistic"
    family_type = _labels.Logistic

    def best_constant(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
        return np.log(odds(y, weights))


@dataclass
class HuberHinge(RowLoss):
    name = "huber_hinge"
    family_type = _labels.HuberHinge
    has_likelihood = False
    width: float = 0.5

    def best_constant(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
        # The lighter class pulls with slope 1, and the heavier with slope (1 - |b|) / width.
        ratio = odds(y, weights)
        return np.sign(ratio - 1) * (1 - self.width * np.minimum(ratio, 1 / ratio))


@dataclass
class Hinge(KinkedLoss):
    name = "hinge"
    family_type = _kinked.Hinge
    has_likelihood = False

    def best_constant(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
        return np.sign(odds(y, weights) - 1)


@dataclass
class Multinomial(RowLoss):
    name = "multinomial"
    family_type = _labels.Multinomial

    def best_constant(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
        logs = -np.log1p(1 / odds(y, weights))
        return logs - logs.mean()

    def on_device(self, X: Rows, y: np.ndarray, intercept: bool, **options: Any) -> losses.Loss:
        return losses.multinomial(X, y.argmax(axis=1), y.shape[1], intercept=intercept, **options)


@jax.jit(static_argnames="method")
def _evaluate(family: Family, t: jax.Array, y: jax.Array, method: str) -> jax.Array:
    return getattr(family, method)(t, y).reshape(len(t), -1)


def _in_blocks(family: Family, method: str, t: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A method of the family on host arrays, in float64 wherever the device has it."""
    rows = max(BLOCK // y.shape[1], 1)
    places = np.minimum(np.arange(-(-len(y) // rows) * rows), len(y) - 1).reshape(-1, rows)
    t, y = np.asarray(t, float), np.asarray(y, float)
    with jax.enable_x64(device.target().has_float64):
        blocks = [_evaluate(family, t[own], y[own], method) for own in places]
    return np.concatenate(blocks, dtype=float)[: len(y)]


def odds(y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(k,): the weight of the rows with y > 0 over that of the rest, the same on every machine."""
    ratios = (math.fsum(weights[own]) / math.fsum(weights[~own]) for own in y.T > 0)
    return np.array([float(f"{ratio:.12g}") for ratio in ratios])  # the rest is rounding


def _log_rate(y: np.ndarray, weights: np.ndarray, offset: np.ndarray, power: float) -> np.ndarray:
    """Solves sum of w (exp((2 - power) t) - y exp((1 - power) t)) = 0 at t = offset + b."""
    weights = weights[:, None]
    found = logsumexp((1 - power) * offset, axis=0, b=weights * y)
    return found - logsumexp((2 - power) * offset, axis=0, b=weights)


def _balanced(low: np.ndarray, high: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The point on the way from `low` to `high` whose weighted sum is nearest 0."""
    room = (weights @ (high - low)).item()
    return low + (high - low) * np.clip(-(weights @ low).item() / (room or 1), 0, 1)

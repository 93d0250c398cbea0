"""What the estimators need of each loss on the host, where NumPy has nothing to compile.

Predictions t and targets y have shape (n, k), and the rows' weights (n,). k is 1 but for the
softmax, whose y is one-hot. `name` and the fields are a function of `jadmm.losses` and its
keywords.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, huber, logit, logsumexp, softmax, xlogy

from .. import losses
from .._data import Rows


@dataclass
class HostLoss(ABC):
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
        """k."""
        return y.shape[-1]

    def mean(self, t: np.ndarray) -> np.ndarray:
        """The inverse of the link."""
        return t


@dataclass
class RowLoss(HostLoss):
    """A sum over independent rows, which may have an intercept."""

    @abstractmethod
    def value(self, t: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Terms that sum, along each row, to its loss."""

    @abstractmethod
    def best_constant(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """(k,): the b that minimises the weighted loss at t = offset + b."""

    def on_device(self, X: Rows, y: np.ndarray, intercept: bool, **options: Any) -> losses.Loss:
        options |= asdict(self) | {"intercept": intercept}
        return getattr(losses, self.name)(X, y[:, 0].astype(X.dtype), **options)


@dataclass
class Squared(RowLoss):
    name = "squared"

    def value(self, t: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (t - y) ** 2 / 2

    def slope(self, t: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return t - y

    def best_constant(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
        rough = np.average(y - offset, 0, weights)
        return rough + np.average(y - offset - rough, 0, weights)  # exact for a constant y


@dataclass
class Huber(RowLoss):
    name = "huber"
    has_likelihood = False
    delta: float

    def value(self, t: np.ndarray, y: np.ndarray) -> np.ndarray:
        return huber(self.delta, t - y)

    def slope(self, t: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.clip(t - y, -self.delta, self.delta)

    def best_constant(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
        rest = (y - offset)[:, 0]
        ends, step = (rest.min(), rest.max()), np.spacing(min(self.delta, np.ptp(rest) or 1))
        root = brentq(
            lambda b: weights @ self.slope(b, rest, weights), *ends, xtol=step, disp=False
        )
        return np.array([root])


@dataclass
class Quantile(RowLoss):
    name = "quantile"
    has_likelihood = has_row_curvature = False
    level: float

    def value(self, t: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.maximum(self.level * (y - t), (self.level - 1) * (y - t))

    def slope(self, t: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        kink = np.abs(t - y) <= 2 * np.spacing(np.abs(y).max())  # offset + (y - offset) rounds
        return _balanced(((t > y) & ~kink) - self.level, ((t > y) | kink) - self.level, weights)

    def best_constant(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
        return np.quantile(y - offset, self.level, axis=0, weights=weights, method="inverted_cdf")


@dataclass
class LogLink(RowLoss):
    def mean(self, t: np.ndarray) -> np.ndarray:
        return np.exp(t)


@dataclass
class Poisson(LogLink):
    name = "poisson"

    def value(self, t: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.exp(t) - y * t + xlogy(y, y) - y

    def slope(self, t: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.exp(t) - y

    def best_constant(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
        return _log_rate(y, weights, offset, 1)


@dataclass
class Tweedie(LogLink):
    name = "tweedie"
    power: float

    def value(self, t: np.ndarray, y: np.ndarray) -> np.ndarray:
        if self.power == 2:
            return t - np.log(y) + y * np.exp(-t) - 1
        a, b = 1 - self.power, 2 - self.power
        return y**b / (a * b) - y * np.exp(a * t) / a + np.exp(b * t) / b

    def slope(self, t: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.exp((2 - self.power) * t) - y * np.exp((1 - self.power) * t)

    def best_constant(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
        return _log_rate(y, weights, offset, self.power)


@dataclass
class Binomial(RowLoss):
    name = "binomial"

    def value(self, t: np.ndarray, y: np.ndarray) -> np.ndarray:
        entropy = xlogy(y, y) + xlogy(1 - y, 1 - y)
        return y * np.logaddexp(0, -t) + (1 - y) * np.logaddexp(0, t) + entropy

    def slope(self, t: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return expit(t) - y

    def best_constant(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
        plain = logit(np.average(y[:, 0], weights=weights))
        if not np.isfinite(plain):  # a fold without a success, or without a failure
            return np.array([plain])
        ends = plain - offset.max() - 1, plain - offset.min() + 1
        root = brentq(lambda b: weights @ (expit(offset + b) - y)[:, 0], *ends, xtol=1e-15)
        return np.array([root])

    def mean(self, t: np.ndarray) -> np.ndarray:
        return expit(t)


@dataclass
class Logistic(RowLoss):
    name = "logistic"

    def value(self, t: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.maximum(-y * t, 0) + np.log1p(np.exp(-np.abs(t)))

    def slope(self, t: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return -y * expit(-y * t)

    def best_constant(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
        return np.log(odds(y, weights))


@dataclass
class HuberHinge(RowLoss):
    name = "huber_hinge"
    has_likelihood = False
    width: float = 0.5

    def value(self, t: np.ndarray, y: np.ndarray) -> np.ndarray:
        return huber(self.width, np.maximum(1 - y * t, 0)) / self.width

    def slope(self, t: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return -y * np.clip((1 - y * t) / self.width, 0, 1)

    def best_constant(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
        # The lighter class pulls with slope 1, and the heavier with slope (1 - |b|) / width.
        ratio = odds(y, weights)
        return np.sign(ratio - 1) * (1 - self.width * np.minimum(ratio, 1 / ratio))


@dataclass
class Hinge(RowLoss):
    name = "hinge"
    has_likelihood = has_row_curvature = False

    def value(self, t: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.maximum(1 - y * t, 0)

    def slope(self, t: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        sides = -y * (y * t < 1), -y * (y * t <= 1)
        return _balanced(np.minimum(*sides), np.maximum(*sides), weights)

    def best_constant(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
        return np.sign(odds(y, weights) - 1)


@dataclass
class Multinomial(RowLoss):
    name = "multinomial"

    def value(self, t: np.ndarray, y: np.ndarray) -> np.ndarray:
        t = t - t.max(axis=1, keepdims=True)
        return y * (np.log(np.exp(t).sum(axis=1, keepdims=True)) - t)

    def slope(self, t: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return softmax(t, axis=1) - y

    def best_constant(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
        logs = -np.log1p(1 / odds(y, weights))
        return logs - logs.mean()

    def on_device(self, X: Rows, y: np.ndarray, intercept: bool, **options: Any) -> losses.Loss:
        return losses.multinomial(X, y.argmax(axis=1), y.shape[1], intercept=intercept, **options)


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

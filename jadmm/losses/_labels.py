"""The built-in losses of class labels, and of shares of successes."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import xlog1py, xlogy

from .._base import control
from .._data import inputs
from .._linalg import epsilon
from ._family import Family


@jax.custom_jvp
def _softplus(a: Array) -> Array:
    """log(1 + exp(a)). On a CPU this form fuses with the mean, and `jax.nn.softplus` does not."""
    return jnp.maximum(a, 0) + jnp.log1p(jnp.exp(-jnp.abs(a)))


_softplus.defjvps(lambda change, _, a: change * jax.nn.sigmoid(a))


class Margin(Family):
    """A loss of label * t, for labels in {-1, 1}, whose l* is finite for -label r in [0, 1]."""

    takes_labels = True
    non_negative = True

    def project(self, r: Array, target: Array) -> Array:
        return target * jnp.clip(target * r, -1, 0)

    def room(self, t: Array, target: Array) -> Array:
        share = jnp.abs(self.slope(t, target))
        return 4 * self.max_curvature * share * (1 - share)  # type: ignore[operator]

    def checked_targets(self, targets: Any, name: str, dtype: Any) -> Array:
        return inputs.signs(targets, name, dtype)


class Logit(Family):
    """A loss whose slope is sigmoid(t) less a constant."""

    is_deviance = True
    non_negative = True

    @property
    def max_curvature(self) -> float:
        return 0.25

    def curvature(self, t: Array, target: Array) -> Array:
        smaller = jax.nn.sigmoid(-jnp.abs(t))
        return smaller * (1 - smaller)

    def curvature_within(self, t: Array, reach: Array, target: Array) -> Array:
        # The midpoint rule, on the side towards zero. The slope changes by 1 at most.
        middle = self.curvature(jnp.maximum(jnp.abs(t) - reach / 2, 0), target)
        return middle / jnp.maximum(middle * reach, 1)


def _entropy_prox(m: Array, step: Array) -> Array:
    """The p that minimises p log p + (1 - p) log(1 - p) + (p - m)^2 / (2 step)."""
    # Solves step w + sigmoid(w) = m. Reflected to m <= 1/2, the iterates fall monotonically.
    flip = m > 0.5
    m = jnp.where(flip, 1 - m, m)

    def newton(w: Array, m: Array, step: Array) -> Array:
        share = jax.nn.sigmoid(w)
        return w - (step * w + share - m) / (step + share * (1 - share))

    # At the root, one more step has the root's derivative, so the others need not be stored.
    fixed = lax.stop_gradient((m, step))
    start = jnp.minimum(fixed[0] / fixed[1], 0)
    # Twenty steps give full precision for steps down to 1e-8.
    w = newton(control.fori_loop(0, 20, lambda _, w: newton(w, *fixed), start), m, step)
    return jax.nn.sigmoid(jnp.where(flip, -w, w))


class Logistic(Logit, Margin):
    def can_vanish(self, target: Array) -> bool:
        return False

    def value(self, t: Array, target: Array) -> Array:
        # optax's cross-entropy takes two logarithms a row, which would be a tenth of a solve.
        return _softplus(-(target * t))

    def slope(self, t: Array, target: Array) -> Array:
        return -(target * jax.nn.sigmoid(-(target * t)))

    def conjugate(self, r: Array, target: Array) -> Array:
        share = -(target * r)
        return xlogy(share, share) + xlog1py(1 - share, -share)

    def fenchel_gap(self, t: Array, r: Array, target: Array) -> Array:
        # The gap is a Kullback-Leibler divergence, and these two bounds on it need no logarithm:
        # Taylor's, with the larger 1 / variance of the two ends (or chi-squared, if that is less),
        # and one for chances that round to 0 or 1, whose logits are at most `maxexp`.
        share, slope, own = jnp.abs(r), jnp.abs(self.slope(t, target)), self.curvature(t, target)
        change = jnp.abs(share - slope) + epsilon(t) * slope
        variance = jnp.maximum(jnp.minimum(own, share * (1 - share)), own / 2)
        linear = change * (jnp.abs(t) + jnp.finfo(t.dtype).maxexp)
        return jnp.fmin(change**2 / (2 * variance), linear)

    def conjugate_prox(self, u: Array, step: Array, target: Array) -> Array:
        return -target * _entropy_prox(-target * u, step)


def _divergence(t: Array, p: Array, q: Array) -> Array:
    """The Kullback-Leibler divergence of the chances (p, q = 1 - p) from sigmoid(t).

    In z = t - logit(p) it is log(q + p exp(z)) - p z, which keeps its digits near z = 0.
    """
    t, p = jnp.where(p <= q, t, -t), jnp.where(p <= q, p, q)
    some = jnp.where(p > 0, p, 0.5)
    z = t - jnp.log(some) + jnp.log1p(-some)
    near = jnp.log1p(p * jnp.expm1(jnp.minimum(z, 1)))
    return jnp.where((z < 1) & (p > 0), near, _softplus(t) + jnp.log1p(-p)) - p * z


class Binomial(Logit):
    """Half the deviance of a share of successes. l* is finite for target + r in [0, 1]."""

    def can_vanish(self, target: Array) -> Array:
        return (target > 0) & (target < 1)

    def value(self, t: Array, target: Array) -> Array:
        return _divergence(t, target, 1 - target)

    def slope(self, t: Array, target: Array) -> Array:
        return (1 - target) * jax.nn.sigmoid(t) - target * jax.nn.sigmoid(-t)

    def conjugate(self, r: Array, target: Array) -> Array:
        zero = jnp.zeros_like(r)
        finite = self.fenchel_gap(zero, r, target) - self.value(zero, target)
        return jnp.where(r == self.project(r, target), finite, jnp.inf)

    def fenchel_gap(self, t: Array, r: Array, target: Array) -> Array:
        return _divergence(t, target + r, (1 - target) - r)

    def project(self, r: Array, target: Array) -> Array:
        return jnp.clip(r, -target, 1 - target)

    def conjugate_prox(self, u: Array, step: Array, target: Array) -> Array:
        return _entropy_prox(u + target, step) - target

    def checked_targets(self, targets: Any, name: str, dtype: Any) -> Array:
        needed = "from 0 to 1 (give counts as two columns: successes and failures)"
        targets = inputs.require(targets, lambda share: (share >= 0) & (share <= 1), name, needed)
        return inputs.to_device(targets, dtype)


class HuberHinge(Margin):
    width: Array

    @property
    def max_curvature(self) -> Array:
        return 1 / self.width

    def value(self, t: Array, target: Array) -> Array:
        slack = jnp.maximum(1 - target * t, 0)
        return jnp.where(slack < self.width, slack**2 / (2 * self.width), slack - self.width / 2)

    def slope(self, t: Array, target: Array) -> Array:
        return target * jnp.clip((target * t - 1) / self.width, -1, 0)

    def conjugate(self, r: Array, target: Array) -> Array:
        return jnp.where(r == self.project(r, target), r * (target + self.width * r / 2), jnp.inf)

    def fenchel_gap(self, t: Array, r: Array, target: Array) -> Array:
        slope = self.slope(t, target)
        return (slope - r) * (t - target - self.width * (slope + r) / 2)

    def conjugate_prox(self, u: Array, step: Array, target: Array) -> Array:
        return self.project((u - step * target) / (1 + step * self.width), target)


class Multinomial(Family):
    """t and the one-hot targets have shape (n, k). `curvature` is the w of `is_softmax`."""

    takes_labels = True
    non_negative = True
    is_softmax = True
    is_deviance = True

    def can_vanish(self, target: Array) -> bool:
        return False

    @property
    def max_curvature(self) -> float:
        return 0.5

    def value(self, t: Array, target: Array) -> Array:
        # optax's cross-entropy is a difference, which loses a small loss's digits.
        margins = t - (t * target).sum(axis=-1, keepdims=True)
        top = lax.stop_gradient(margins.max(axis=-1, keepdims=True))
        others = (jnp.exp(margins - top) * (1 - target)).sum(axis=-1, keepdims=True)
        return (top + jnp.log1p(jnp.expm1(-top) + others))[..., 0]

    def slope(self, t: Array, target: Array) -> Array:
        # The true class's entry is minus the sum of the others, as p - 1 would round to zero.
        others = jax.nn.softmax(t) * (1 - target)
        return others - target * others.sum(axis=-1, keepdims=True)

    def curvature(self, t: Array, target: Array) -> Array:
        return jax.nn.softmax(t)

    def curvature_within(self, t: Array, reach: Array, target: Array) -> Array:
        return jnp.exp(jnp.minimum(jax.nn.log_softmax(t) + reach / 2, 0))

    def conjugate(self, r: Array, target: Array) -> Array:
        return xlogy(r + target, r + target).sum(axis=-1)

    def fenchel_gap(self, t: Array, r: Array, target: Array) -> Array:
        # The divergence of the chances r + target from the softmax, and the rounding of its terms.
        chances, log_p = r + target, jax.nn.log_softmax(t)
        terms = xlogy(chances, chances) - chances * log_p - chances + jnp.exp(log_p)
        return terms.sum(axis=-1) + jnp.finfo(t.dtype).eps

    def project(self, r: Array, target: Array) -> Array:
        others = jnp.maximum(r, 0) * (1 - target)
        total = others.sum(axis=-1, keepdims=True)
        # A GPU's float32 quotient of equal numbers can exceed 1.
        return jnp.maximum((others - target * total) / jnp.maximum(total, 1), -1)

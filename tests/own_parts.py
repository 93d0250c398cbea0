"""Penalties and operators as a user would write them, with only public names."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from jadmm.operators import Operator
from jadmm.penalties import Penalty


def soft(v, threshold):
    return jnp.sign(v) * jnp.maximum(jnp.abs(v) - threshold, 0)


class Lasso(Penalty):
    strength: float

    def value(self, y):
        return jnp.sum(self.strength * jnp.abs(y))

    def prox(self, v, step):
        return soft(v, step * self.strength)

    def conjugate(self, s):
        return jnp.where((jnp.abs(s) <= self.strength).all(), 0.0, jnp.inf)


class ElasticNet(Penalty):
    """strength (|y|_1 + |y|^2 / 2)."""

    separable = True

    def __init__(self, strength):
        self.strength = strength

    def value(self, y):
        return self.strength * (jnp.abs(y).sum() + y @ y / 2)

    def prox(self, v, step):
        return soft(v, step * self.strength) / (1 + step * self.strength)

    def conjugate(self, s):
        return jnp.sum(soft(s, self.strength) ** 2) / (2 * self.strength)


class NonNegative(Penalty):
    def value(self, y):
        return jnp.where((y >= 0).all(), 0.0, jnp.inf)

    def prox(self, v, step):
        return jnp.maximum(v, 0)

    def conjugate(self, s):
        return jnp.where((s <= 0).all(), 0.0, jnp.inf)


@dataclasses.dataclass
class Pairs(Penalty):
    """The sum of the norms of runs of `width` entries."""

    strength: float
    width: int = 2

    def norms(self, y):
        squares = (y.reshape(-1, self.width) ** 2).sum(axis=1)
        return jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)

    def value(self, y):
        return self.strength * self.norms(y).sum()

    def prox(self, v, step):
        threshold = step * self.strength
        return v * jnp.repeat(1 - threshold / jnp.maximum(self.norms(v), threshold), self.width)

    def conjugate(self, s):
        return jnp.where(self.norms(s).max() <= self.strength, 0.0, jnp.inf)


class Cube(Penalty):
    radius: float

    def value(self, y):
        return jnp.where(jnp.abs(y).max() <= self.radius, 0.0, jnp.inf)

    def prox(self, v, step):
        return jnp.clip(v, -self.radius, self.radius)

    def conjugate(self, s):
        return self.radius * jnp.abs(s).sum()


class Ring(Operator):
    """Weighted differences around a cycle."""

    def __init__(self, d, weight=1.0):
        self.shape, self.weight = (d, d), weight

    def matvec(self, x):
        return self.weight * (jnp.roll(x, -1) - x)


class SparseRing(Ring):
    def nonzeros(self):
        """Out of order, and with the diagonal in two halves."""
        cells = np.arange(self.shape[0])
        values = np.repeat([1, -0.5, -0.5], len(cells))
        return np.tile(cells, 3), np.r_[np.roll(cells, -1), cells, cells], self.weight * values


class RunningSum(Operator):
    shape = (6, 6)

    def matvec(self, x):
        return jnp.cumsum(x)

    def to_dense(self):
        return np.tri(6)


class Head(Operator):
    count: int
    d: int

    @property
    def shape(self):
        return self.count, self.d

    def matvec(self, x):
        return x[: self.count]

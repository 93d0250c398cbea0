"""The hat matrix of a fit, X P X^T diag(w) W: its trace, and its diagonal.

P is the inverse of the Hessian on the pattern, w holds the rows' weights and W their curvatures.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base import control
from .._base.settings import CHEAP_COLUMNS, CPU_LANES
from .._linalg import divide, epsilon, noise
from .._problem import Problem
from .._verify.polish.pattern import AIM_DIGITS
from ..losses import Loss
from ..losses._finite_sum import FiniteSum
from ..losses._linear import LinearLoss
from ..methods.default.auto import form_for
from ._forms import row_forms
from ._pattern import Fit, pattern_solve

# The most solves on the pattern that an exact answer may take: one a column, or one a row.
EXACT_SOLVES = 2048
# Past that, the random vectors of an estimate. A trace t then has a deviation near sqrt(t / 64).
PROBES = 128
# The relative error of each probe's solve, which is far below the estimate's own.
PROBE_AIM = 1e-4
# The share of the mean curvature that each row's is raised by, where it scales a probe.
PROBE_FLOOR = 0.25


def is_short(problem: Problem) -> bool:
    """Whether P is formed as a dense matrix. Otherwise it is applied row by row, or to probes."""
    loss = problem.loss
    if loss.size <= min(CHEAP_COLUMNS, EXACT_SOLVES) or isinstance(loss, FiniteSum):
        return loss.size <= EXACT_SOLVES
    return loss.size <= min(_predictions(loss), EXACT_SOLVES) and form_for(problem) != "sparse"


def _predictions(loss: Loss) -> int:
    return loss.n * (loss.width if isinstance(loss, LinearLoss) else 1)


class Hat:
    """The hat matrix of a fit. For a short x, `matrix` is the loss's Hessian there."""

    def __init__(self, fit: Fit, matrix: Array | None) -> None:
        self.fit, self.loss, self.matrix = fit, fit.problem.loss, matrix
        self.predictions = self.loss.predict(fit.x)
        exact = matrix is not None or _predictions(self.loss) <= EXACT_SOLVES
        aim = max(epsilon(fit.x) ** AIM_DIGITS, 0 if exact else PROBE_AIM)
        self.solve = pattern_solve(fit, matrix, aim)

    @property
    def inverse(self) -> Array:
        """P, dense."""
        return jax.vmap(self.solve)(jnp.eye(self.loss.size, dtype=self.loss.dtype))

    def response(self, shift: Array) -> Array:
        """W shift: the change of the rows' slopes when their predictions move."""
        return jax.jvp(self.loss.slopes, (self.predictions,), (shift,))[1]

    def influence(self, slopes: Array) -> Array:
        """X P X^T diag(w) slopes."""
        return self.loss.predict(self.solve(self.loss.pull_back(slopes)))

    def trace(self) -> Array:
        loss = self.loss
        if self.matrix is not None:
            fit = self.matrix - jnp.diag(loss.ridge)
            if is_softmax(loss) and loss.size > loss.dim:
                # `dense` gives the intercepts' sum a curvature that the loss does not have.
                k = loss.size - loss.dim
                fit = fit.at[-k:, -k:].add(-fit[-k:, -k:].mean())
            return jnp.vdot(self.inverse, fit)
        if isinstance(loss, FiniteSum):
            curvature = self.fit.curvature()
            scale = jnp.sqrt(divide(1, curvature.diagonal()))
            return _diagonal(
                lambda v: self.solve(curvature.matvec(v) - loss.ridge * v), scale
            ).sum()
        # With this scale the matrix is nearly symmetric, and so the estimate's variance is least.
        scale = jnp.sqrt(divide(1, loss.weigh(self._row_curvatures())))
        return _diagonal(lambda shift: self.influence(self.response(shift)), scale).sum()

    def own_influence(self) -> Array:
        """The k x k blocks on the diagonal of X P X^T diag(w), shape (n, k, k)."""
        loss = self.loss
        assert isinstance(loss, LinearLoss)
        k = loss.width
        if self.matrix is not None:
            P = self.inverse.reshape(-1, k, loss.size // k, k).transpose(1, 3, 0, 2)
            first, second = np.triu_indices(k)
            forms = lax.map(functools.partial(row_forms, loss.design), P[first, second]).T
            places = np.zeros((k, k), int)
            places[first, second] = places[second, first] = np.arange(len(first))
            return loss.weigh(forms[:, places])
        curvatures = self._row_curvatures().reshape(loss.n, k).mean(axis=1)
        scale = jnp.sqrt(divide(curvatures, loss.weigh(jnp.ones_like(curvatures))))

        def column(direction: Array) -> Array:
            def image(probe: Array) -> Array:
                slopes = (probe[:, None] * direction[None, :]).reshape(self.predictions.shape)
                return self.influence(slopes).reshape(loss.n, k)

            return _diagonal(image, scale)

        # A softmax's slopes sum to zero, and P need not exist for any others.
        directions = jnp.eye(k, dtype=loss.dtype) - is_softmax(loss) / k
        return lax.map(column, directions).transpose(1, 2, 0)

    def _row_curvatures(self) -> Array:
        """About the diagonal of W, and positive."""
        signs = _signs(self.predictions.shape, self.loss.dtype, 0)
        own = jnp.abs(self.response(signs))
        return own + PROBE_FLOOR * self.loss.mean(own) / math.prod(own.shape[1:])


def is_softmax(loss: Loss) -> bool:
    return isinstance(loss, LinearLoss) and loss.family.is_softmax


def _signs(shape: tuple[int, ...], dtype: np.dtype, seed: Array | int) -> Array:
    return jnp.where(noise(shape, dtype, seed) < 0.5, -1, 1).astype(dtype)


def _diagonal(apply: Callable[[Array], Array], scale: Array) -> Array:
    """The diagonal of a linear map on arrays of the scale's shape, whose result may have more axes.

    It is exact on a short array, and otherwise Hutchinson's estimate from fixed random signs.
    """
    exact = scale.size <= EXACT_SOLVES

    def term(number: Array) -> Array:
        units = (jnp.arange(scale.size) == number).reshape(scale.shape).astype(scale.dtype)
        probe = units if exact else _signs(scale.shape, scale.dtype, number)
        image = apply(scale * probe)
        return image * jnp.expand_dims(divide(probe, scale), range(scale.ndim, image.ndim))

    def add(total: Array, numbers: Array) -> tuple[Array, None]:
        return total + jax.vmap(term)(numbers).sum(axis=0), None

    count = -(-scale.size // CPU_LANES) * CPU_LANES if exact else PROBES
    numbers = jnp.arange(count).reshape(-1, CPU_LANES)
    total = control.scan(add, jnp.zeros_like(jax.eval_shape(term, numbers[0, 0])), numbers)[0]
    return total if exact else total / PROBES

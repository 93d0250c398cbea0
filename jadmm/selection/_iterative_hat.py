"""The hat matrix of a fit whose x is long, from the polish's iterative solve on its pattern.

The hat matrix is X P X^T diag(w) W, where P is the inverse of the Hessian on the pattern, w holds
the rows' weights and W their curvatures. Its trace and its diagonal take a solve for each row, or
are estimated from random vectors.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base import control
from .._base.settings import CPU_LANES, ROUNDING_UNITS
from .._kkt import from_all_rows
from .._linalg import Map, divide, epsilon, noise
from .._problem import Point
from .._problem.structure import chain_order
from .._verify.polish import Split, pattern_at
from .._verify.polish.pattern import AIM_DIGITS, MOST_STEPS
from .._verify.polish.snapping import clusters_of, links_of
from .._verify.report import Report
from ..losses._finite_sum import FiniteSum
from ..losses._linear import LinearLoss
from ..methods.default.auto import form_for
from ._dense_hat import is_softmax
from ._pattern import Fit, has_linear_pattern

# The most solves on the pattern that an exact answer may take: one a column, or one a row.
EXACT_SOLVES = 2048
# Past that, the random vectors of an estimate. A trace t then has a deviation near sqrt(t / 64).
PROBES = 128
# The relative error of each probe's solve, which is far below the estimate's own.
PROBE_AIM = 1e-4
# The share of the mean curvature that each row's is raised by, where it scales a probe.
PROBE_FLOOR = 0.25


class IterativeHat:
    """The hat matrix of a fit, which is never formed."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.loss = fit, fit.problem.loss
        self.predictions = self.loss.predict(fit.x)
        self.is_exact = self.predictions.size <= EXACT_SOLVES
        self.aim = max(epsilon(fit.x) ** AIM_DIGITS, 0 if self.is_exact else PROBE_AIM)
        self.solve = _pattern_solve(fit, self.aim)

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
        if isinstance(loss, FiniteSum):
            curvature = self.fit.curvature()
            scale = jnp.sqrt(divide(1, curvature.diagonal()))
            return _diagonal(
                lambda v: self.solve(curvature.matvec(v) - loss.ridge * v), scale
            ).sum()
        # With this scale the matrix is nearly symmetric, and so the estimate's variance is least.
        scale = jnp.sqrt(divide(1, loss.weigh(self._row_curvatures())))
        return _diagonal(lambda shift: self.influence(self.response(shift)), scale).sum()

    def own_influence(self) -> tuple[Array, Array]:
        """The diagonal blocks of X P X^T diag(w), (n, k, k), and their diagonals' errors."""
        loss = self.loss
        assert isinstance(loss, LinearLoss)
        k = loss.width
        curvatures = self._row_curvatures().reshape(loss.n, k).mean(axis=1)
        scale = jnp.sqrt(divide(curvatures, loss.weigh(jnp.ones_like(curvatures))))

        def column(direction: Array) -> Array:
            def image(probe: Array) -> Array:
                slopes = (probe[:, None] * direction[None, :]).reshape(self.predictions.shape)
                return self.influence(slopes).reshape(loss.n, k)

            return _diagonal(image, scale)

        # A softmax's slopes sum to zero, and P need not exist for any others.
        directions = jnp.eye(k, dtype=loss.dtype) - is_softmax(loss) / k
        blocks = lax.map(column, directions).transpose(1, 2, 0)
        own = jnp.abs(jnp.diagonal(blocks, axis1=1, axis2=2))
        # An estimate of the leverage h has the variance h (1 - h) over the number of probes.
        W = jnp.abs(self.response(_signs(self.predictions.shape, loss.dtype, 0))).reshape(own.shape)
        variance = 0 if self.is_exact else divide(own * jnp.abs(1 - own * W), W * PROBES)
        return blocks, ROUNDING_UNITS * self.aim * own + jnp.sqrt(variance)

    def _row_curvatures(self) -> Array:
        """About the diagonal of W, and positive."""
        signs = _signs(self.predictions.shape, self.loss.dtype, 0)
        own = jnp.abs(self.response(signs))
        return own + PROBE_FLOOR * self.loss.mean(own) / math.prod(own.shape[1:])


def free_parameters(fit: Fit) -> tuple[Array, Array]:
    """The dimension of an entrywise pattern, and whether the form of A allows it to be counted."""
    A, loss, held = fit.problem.A, fit.problem.loss, fit.held
    if chain_order(A):  # its rows are independent
        return loss.size - held.sum(), jnp.asarray(True)
    if not A.has_entries:
        return jnp.asarray(0), jnp.asarray(False)
    found = clusters_of(links_of(A, loss.dtype), loss.dim, held)
    empty = A.entries(loss.dtype).squares_matvec(jnp.ones(loss.dim, loss.dtype)) == 0
    known = (~held | found.joining | found.fixing | empty).all()
    return found.free_roots.sum() + loss.size - loss.dim, known


def _pattern_solve(fit: Fit, aim: float) -> Map:
    """v -> P v for a v in the span of the rows, or NaN if the error stays far above `aim`."""
    fixed = lax.stop_gradient(fit)
    problem, loss = fixed.problem, fixed.problem.loss
    hessian = from_all_rows(fixed.curvature(), epsilon(fit.x), form=form_for(problem))
    point, zero = Point(fixed.x, fixed.y, fixed.dual), jnp.zeros((), loss.dtype)
    report = Report(point, loss.snapshot(fixed.x), zero, hessian.diagonal, hessian)
    pattern = pattern_at(Split.of(problem), report)[0].factored(hessian)

    def solve(v: Array) -> Array:
        # Damping would take degrees of freedom from correlated columns.
        step = pattern.step(v, [jnp.zeros_like(fixed.y)], aim, MOST_STEPS)
        return jnp.where(step.error <= aim**0.5, step.dx, jnp.nan)

    if not has_linear_pattern(problem.penalty):
        return solve

    def whole(v: Array) -> Array:
        """H v. Only its derivative is used, as in dP = -P dH P."""
        term, slope = Split.of(fit.problem).terms[0], jax.grad(fit.problem.penalty.value)
        bent = term.rmatvec(jax.jvp(slope, (fit.y,), (term.matvec(v),))[1])
        return fit.curvature().matvec(v) + bent

    return lambda v: lax.custom_linear_solve(whole, v, lambda _, v: solve(v), symmetric=True)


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

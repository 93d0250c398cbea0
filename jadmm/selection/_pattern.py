"""What the polish verified at a fit: the entries that the penalty holds, and the rows on a kink."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base.settings import ROUNDING_UNITS
from .._linalg import divide, dot, epsilon, largest, positive, root
from .._problem import Problem
from .._problem.structure import is_entrywise
from .._verify.polish import Contact, Split
from .._verify.polish.rows import Units, active_set, units_of
from ..losses._base import Curvature
from ..losses._kinked import Smoothing, is_kinked, kinked_loss
from ..penalties import Penalty
from ..penalties._ball import L1Ball
from ..penalties._bounds import BoundedL1, Box
from ..penalties._norms import L1, GroupLasso, Isotropic, Norm
from ..penalties._nuclear import Nuclear
from ..penalties._other import Blocks

# A quantity this many times its own rounding is taken to be real, and not rounding.
CLEARLY = 64
# A row lies on the kink, and not near it by chance, if it is this much nearer than any other row.
BY_CHANCE = 1e-3
# A fit that is not polished may be this share of the objective from its optimum: 100 times the
# default tol of float32.
UNPOLISHED_ERROR = 1e-2


class Fit(NamedTuple):
    """One lane of a solution, on its centred problem and at its own strengths."""

    problem: Problem
    x: Array  # with the intercepts, in the centred coordinates
    y: Array
    dual: Array
    polished: Array
    smoothing: Smoothing | None  # the rows' slopes, where the loss has a kink

    @property
    def subgradient(self) -> Array:
        return self.problem.subgradient(self.dual)

    def curvature(self) -> Curvature:
        loss = self.problem.loss
        return loss.curvature(loss.snapshot(self.x), 0.0)

    @property
    def contact(self) -> Contact:
        """y, and a subgradient that agrees with it exactly."""
        return Contact(self.y, _agreeing(self.problem.penalty, self.y, self.subgradient))

    @property
    def held(self) -> Array:
        """The entries of y that the penalty holds at a kink or a bound, by the polish's test."""
        h, (y, s) = lax.stop_gradient((self.problem.penalty, self.contact))
        # The polish has moved y onto its kinks exactly, so no rounding is allowed for again.
        weights, exact = prox_weights(h, y, s), jnp.zeros_like(y)
        return active_set(h, Contact(y, s), Units(weights, weights, exact, exact, weights)).held


def prox_weights(h: Penalty, y: Array, s: Array) -> Array:
    """Weights w for which y = prox(y + s / w) keeps the digits of both y and its subgradient s."""
    if isinstance(h, Blocks):
        return jnp.concatenate([*map(prox_weights, h.parts, h.slices(y), h.slices(s))])
    ratio = divide(h.block_max(jnp.abs(s)), h.block_max(jnp.abs(y)))
    return jnp.where(ratio > 0, ratio, 1)


def _agreeing(h: Penalty, y: Array, s: Array) -> Array:
    """The subgradient s without its rounding, and strictly inside its bounds where y is held.

    y is an output of the prox, and so has its pattern exactly. s may have lost most of its digits.
    """
    if isinstance(h, Blocks):
        return jnp.concatenate([*map(_agreeing, h.parts, h.slices(y), h.slices(s))])
    if isinstance(h, L1Ball):
        on_surface = jnp.abs(y).sum() >= h.radius * (1 - CLEARLY * epsilon(y))
        return jnp.where(on_surface, largest(s), 0) * jnp.sign(y)
    if isinstance(h, Nuclear):
        U, values, Vt = jnp.linalg.svd(lax.stop_gradient(y).reshape(h.shape), full_matrices=False)
        kept = values > CLEARLY * epsilon(y) * values[0]
        U, Vt, across = U * kept[None, :], kept[:, None] * Vt, s.reshape(h.shape)
        across = across - U @ (U.T @ across)
        across = across - (across @ Vt.T) @ Vt
        return (h.strength * U @ Vt + (1 - epsilon(y) ** 0.5) * across).ravel()
    return jax.grad(h.value)(y) if isinstance(h, Norm | Box) else s


def has_linear_pattern(penalty: Penalty) -> bool:
    """Whether the pattern is one subspace while the fit moves, unlike the matrices of a rank."""
    if isinstance(penalty, Blocks):
        return all(map(has_linear_pattern, penalty.parts))
    return is_entrywise(penalty) or isinstance(penalty, GroupLasso | Isotropic | L1Ball)


def _sizes(fit: Fit) -> tuple[Array, Array, list[Units]]:
    """The size of the objective, about the Hessian's diagonal, and the polish's units for those."""
    loss = fit.problem.loss
    snapshot = loss.snapshot(fit.x)
    scale = positive(loss.curvature(snapshot, 1.0).diagonal())
    size = jnp.abs(snapshot.value) + dot(jnp.abs(fit.subgradient), jnp.abs(fit.y))
    return size, scale, units_of(Split.of(fit.problem), fit.x, size, scale)


def rows_on_kink(fit: Fit) -> tuple[Array, Array]:
    """Weights that put the rows on the loss's kink on one scale, and are zero for the other rows.

    The polish leaves a row's slope strictly between its two limits only if it holds that row on the
    kink. A row whose slope is at a limit may be there too. The second result is whether such a row
    is so near that rounding cannot tell.
    """
    fit = lax.stop_gradient(fit)
    loss, units = kinked_loss(fit.problem.loss), _sizes(fit)[2][1]
    distances = jnp.abs(loss.distances(loss.predict(fit.x)))
    counted = loss.weigh(jnp.ones_like(distances)) > 0
    inside = jnp.zeros(loss.n, bool)
    if fit.smoothing is not None:
        room = fit.smoothing.shares.min(axis=0)
        # Without the polish every slope is inside, by a margin that falls with the row's distance.
        margin = jnp.where(fit.polished, 0, divide(distances, loss.mean(distances)))
        inside = room > jnp.maximum(margin, CLEARLY * epsilon(room))
    near = inside | (distances <= units.y_rounding)
    next_nearest = jnp.min(distances, where=counted & ~near, initial=jnp.inf)
    certain = inside | (near & (distances <= BY_CHANCE * next_nearest))
    return jnp.where(counted & certain, units.natural, 0), (counted & near & ~certain).any()


def excess_over_rounding(fit: Fit) -> Array:
    """How far the fit is from its problem's optimality conditions, where 1 is clearly off.

    A lane that was fitted to other targets or weights is far from them. The penalty's strength does
    not enter, since the multipliers stand for it.
    """
    fit = lax.stop_gradient(fit)
    problem, loss, x, eps = fit.problem, fit.problem.loss, fit.x, epsilon(fit.x)
    (size, scale, units), t = _sizes(fit), loss.predict(x)
    terms = dot(scale, x**2) + len(x) * size + dot(fit.subgradient**2, 1 / units[0].natural)
    # The stored intercept is in the user's coordinates, where it may be far larger.
    stored = jnp.abs(loss.to_user(x) - x)
    rounding = (ROUNDING_UNITS * eps) ** 2 * (terms + dot(scale, stored**2))
    share, off_slopes = jnp.where(fit.polished, eps, UNPOLISHED_ERROR), jnp.zeros_like(size)
    if not is_kinked(loss):
        gradient = loss.gradient_at(x, t)
    elif fit.smoothing is None:
        return off_slopes
    else:
        rows, slopes = kinked_loss(loss), fit.smoothing.slopes(loss)
        gradient = loss.pull_back(slopes) + loss.ridge * x
        gaps = loss.mean(rows.family.fenchel_gap(rows.with_offset(t), slopes, rows.targets))
        blur = loss.mean(units[1].y_rounding) + eps * largest(stored)
        off_slopes = divide(gaps, share**0.5 * size + CLEARLY * blur)
    residual = gradient + problem.padded_A.rmatvec(fit.dual)
    off = divide(dot(residual, residual / scale), share * size + CLEARLY * rounding)
    return jnp.maximum(off, off_slopes)


def penalty_of_fit(penalty: Penalty, y: Array, s: Array) -> Penalty:
    """The penalty at strengths that give a fit's pattern and curvature; a sweep stores none.

    A group that is not zero has its strength as the dual norm of the subgradient s. For one that is
    zero, any larger strength will do.
    """
    if not penalty.has_strength:
        return penalty
    if isinstance(penalty, Blocks):
        own = zip(penalty.parts, penalty.slices(y), penalty.slices(s), strict=True)
        return penalty.replace(parts=tuple(penalty_of_fit(*part) for part in own))
    if isinstance(penalty, L1 | BoundedL1):
        norms = jnp.where(y == 0, jnp.abs(s), jnp.maximum(s * jnp.sign(y), 0))
        return penalty.with_strength(_inside(norms, y != 0))
    if not isinstance(penalty, Norm):
        # A user's penalty is taken to be proportional to its strength. s.y is its slope along y.
        factor = divide(s @ y, jax.jvp(penalty.value, (y,), (y,))[1], 1)
        return penalty.scaled(jnp.where(factor > 0, factor, 1).astype(y.dtype))
    if isinstance(penalty, GroupLasso):
        # s.y is each group's value. Unlike a sparse group's dual norm, it can be differentiated.
        unit = jax.grad(penalty.with_strength(jnp.ones((), y.dtype)).value)(y)
        work, value = (jax.ops.segment_sum(v * y, penalty.groups, penalty.count) for v in (s, unit))
        sizes = root(jax.ops.segment_sum(s * s, penalty.groups, penalty.count))
        # The dual norm of a sparse group is at most its Euclidean norm.
        return penalty.with_strength(_inside(divide(jnp.abs(work), value, sizes), value > 0))
    strengths = _inside(penalty.dual_norms(s), penalty.block_max(jnp.abs(y)) > 0)
    if isinstance(penalty, Isotropic):
        return penalty.with_strength(strengths[: len(y) // penalty.axes])
    return penalty.with_strength(strengths[0])


def _inside(norms: Array, active: Array) -> Array:
    """Twice the norm where a block is not active, and never zero there."""
    above = 2 * jnp.where(norms > 0, norms, largest(norms))
    return jnp.where(active, norms, jnp.where(above > 0, above, 1))

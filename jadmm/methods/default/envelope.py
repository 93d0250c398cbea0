"""Proximal Newton on a loss with a kink, where each row is smoothed to its Moreau envelope.

The envelope of row i has the curvature W_i, and is centred on an estimate r_i of its slope. Both
move with ADMM's steps, so the rows are split off just as those of A are, with W for their beta. A
row is then exactly on its kink or off it. docs/wrappers.md has the formulas.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ..._base import control
from ..._base.pytree import choose
from ..._base.settings import ROUNDING_UNITS
from ..._kkt import Beta, Factor, blank, from_all_rows
from ..._linalg import divide, epsilon, rounded
from ..._problem import Point, Problem
from ..._verify.report import decrement
from ...losses._base import Snapshot
from ...losses._curvature import RowCurvature
from ...losses._kinked import Hinge, Kinked, KinkState, kinked_loss
from ...losses._linear import LinearLoss
from .._base import State
from . import barrier
from .inner_admm import RELAXATION, Iterate, admm_residual, relaxed_steps
from .prox_newton import NewtonState, ProxNewton
from .second_order import first_fields, objective_at

# ADMM's steps in an epoch. Each takes two passes over X.
STEPS = {"secant": 32, "barrier": 16}
# A row's curvature stays within this share of the digits of a typical row's, on either side.
CURVATURE_DIGITS = 0.5
# On a chain, beta stays below eps to this power. Past it, A z loses the multiplier's digits.
CHAIN_POWER = -1.25
# The weights move a share of the way to their next values. That share is multiplied by the first
# rate after an epoch that lowered the error, and by the second after any other.
SHARE_RATES, LEAST_SHARE = (1.15, 0.7), 0.25


class EnvelopeNewton(ProxNewton):
    """Proximal Newton whose ADMM also has a variable and a multiplier for each row of X.

    The state's `diagonal` keeps its first value, since the rows' curvature gives no scale for
    errors. Its `snapshot.gradient` is formed from the estimated slopes r. Its `damping` holds the
    share of the way that the weights W and beta move towards their next values.
    """

    def first_kinks(self, problem: Problem, fields: dict[str, Any]) -> KinkState:
        loss, size = kinked_loss(problem.loss), fields["allowance"]
        z, W = loss.distances(fields["snapshot"].predictions), 1 / jnp.where(size > 0, size, 1)
        assert isinstance(loss.family, Kinked)
        return KinkState(z, -loss.family.low(loss.targets) + 0 * z, jnp.full_like(z, rounded(W)))

    def start(self, problem: Problem, state: State) -> NewtonState:
        fields = first_fields(problem, state)
        fields["kinks"] = self.first_kinks(problem, fields)
        hessian = blank(self._hessian, kinked_loss(problem.loss), fields["kinks"])
        return self.first_state(problem, fields, hessian)

    def _hessian(self, loss: LinearLoss, kinks: KinkState) -> Any:
        # The rows' curvature spans many orders of magnitude, which any damping would hide.
        W = kinks.curvature
        return from_all_rows(RowCurvature(loss, W, W), epsilon(W), form=self.form)

    def advance(self, problem: Problem, state: NewtonState) -> NewtonState:
        assert state.kinks is not None
        loss, (fixed, old) = kinked_loss(problem.loss), stop_gradient((problem, state))
        hessian = self._hessian(loss, state.kinks)
        typical = stop_gradient(hessian).replace(scale=old.diagonal, diagonal=old.diagonal)
        span, along, beta = self.beta_for(problem, state, typical, epsilon(state.x) ** CHAIN_POWER)
        factor = hessian.factor(problem, beta)
        last, kinks, residual = self._split_steps(problem, state, factor, beta)
        stable = jnp.isfinite(residual + stop_gradient(last.point.x).sum())
        point, kinks = choose(stable, (last.point, kinks), (old.point, state.kinks))
        new, error = _follow_iterate(
            problem, state.replace(hessian=hessian, kinks=kinks), point, last.Az
        )

        last = last._replace(gradients=(new.snapshot.gradient,) * 2)
        given = stop_gradient((last, residual, span, beta, factor))
        new, rows = self.adapt(fixed, new, *given, extra=(error, loss.n)), stop_gradient(kinks)
        size = jnp.abs(new.objective)
        W = _next_curvature(kinked_loss(fixed.loss), rows, residual, size, len(along))
        # The weights go only a share of their way after an epoch that lost ground, or they cycle.
        share = old.damping * jnp.where(new.error < old.error, *SHARE_RATES).astype(size.dtype)
        share = jnp.clip(share, LEAST_SHARE, 1)

        def towards(weights: Array, target: Array, safe: Array) -> Array:
            # Factors that fail have lost the small weights in the rounding of the large.
            target = jnp.where(stable & jnp.isfinite(target), target, jnp.sqrt(weights * safe))
            return weights * (target / weights) ** share[0]

        W = rounded(towards(rows.curvature, W, divide(1, size, 1)))
        return new.replace(
            kinks=kinks._replace(curvature=W),
            beta=towards(along, new.beta, span.first),
            damping=share,
            passes=state.passes + 1 + STEPS[self.rule],
        )

    def _split_steps(
        self, problem: Problem, state: NewtonState, factor: Factor, beta: Beta
    ) -> tuple[Iterate, KinkState, Array]:
        """Over-relaxed ADMM on the rows of A and of X, and the residual of its last step."""
        assert state.kinks is not None
        loss, A, W = kinked_loss(problem.loss), problem.padded_A, state.kinks.curvature
        first, y_step = relaxed_steps(problem, state.iterate, beta, self.rule)

        def forces(old: _Split, z: Array, Az: Array, distances: Array) -> tuple[Array, Array]:
            """The x-step's gradient at z, as a vector and a part that A^T still multiplies."""
            (_, y, u), kinks = old.iterate.point, old.kinks
            slopes = kinks.slopes(loss) + W * (distances - kinks.distance)
            return loss.pull_back(slopes) + loss.ridge * z, u + beta.times(problem.violation(Az, y))

        @jax.checkpoint
        def step(pair: tuple[_Split, _Split], counted: Array) -> tuple[Any, None]:
            iterate, (y, p, _), distances = old = pair[1]
            # X z and A z follow the moves. Formed anew they have z's rounding, which W amplifies.
            move, A_move = factor.solve_rows(
                A, *forces(old, iterate.point.x, iterate.Az, distances)
            )
            distances = distances - loss.predict(move)
            target = -problem.shifted(problem.By(iterate.point.y))
            iterate = y_step(iterate, iterate.point.x - move, iterate.Az - A_move, target, counted)
            v = p + W * (y + RELAXATION * (distances - y))
            p = jnp.clip(v, 0, 1)
            return (old, _Split(iterate, KinkState((v - p) / W, p, W), distances)), None

        distances = loss.distances(loss.predict(state.z)) - _clearance(loss, state)
        start, count = _Split(first, state.kinks, distances), STEPS[self.rule]
        second_half = (np.arange(count) >= count // 2).astype(W.dtype)
        before, (last, kinks, distances) = control.scan(step, (start, start), second_half)[0]
        y, earlier = kinks.distance, before.kinks.distance
        squares = W * ((y - earlier) ** 2 + (y - distances) ** 2)
        # The factor's rounding damps the steps, and can leave a slope along an edge of the linear
        # programme. That costs to first order, and must keep mu from falling.
        gradient, rows = forces(before, last.point.x, last.Az, distances)
        left = decrement(gradient + A.rmatvec(rows), state.diagonal)
        residual = admm_residual(problem, last, beta) + loss.mean(squares)
        residual = residual + jnp.sqrt(stop_gradient(left) * jnp.abs(state.objective))
        return last, kinks, stop_gradient(residual)


class _Split(NamedTuple):
    """ADMM's iterate for the rows of A and for the rows of X."""

    iterate: Iterate
    kinks: KinkState
    distances: Array  # how far the predictions at z lie from their kinks


def _follow_iterate(
    problem: Problem, state: NewtonState, point: Point, Az: Array
) -> tuple[NewtonState, Array]:
    """The state with x moved towards ADMM's iterate z, and the rows' Fenchel-Young gap at z.

    z can lie far above the objective at x for many epochs, while the slopes of the rows that it has
    carried across their kinks catch up. x then goes only as far as half the allowance pays for, and
    spends that half. If it stood still, the solve would be taken for stalled.
    """
    assert state.kinks is not None
    loss, (z, y, dual), old = kinked_loss(problem.loss), point, state.snapshot
    t, slopes = loss.predict(z), state.kinks.slopes(loss)
    at_z = loss.value_at(z, t) + problem.penalty_value(Az, y)
    rise = stop_gradient(at_z) - objective_at(problem, old, state.y)
    worse = ~(rise <= state.allowance) & problem.is_composite
    # By convexity, a fraction of the move costs at most that fraction of the rise.
    allowance = jnp.where(worse, state.allowance / 2, state.allowance)
    fraction = rounded(jnp.where(worse & (rise > 0), divide(allowance, rise), 0))
    nearer = old.x + fraction * (z - old.x), old.predictions + fraction * (t - old.predictions)
    x, at_x = choose(worse, nearer, (z, t))
    value = stop_gradient(loss.value_at(x, at_x))
    snapshot = Snapshot(x, at_x, value, loss.pull_back(slopes) + loss.ridge * x)
    gaps = loss.mean(loss.family.fenchel_gap(loss.with_offset(t), slopes, loss.targets))
    new = state.replace(x=loss.to_user(x), y=y, dual=dual, z=z, snapshot=snapshot)
    new = new.replace(allowance=allowance, trust=jnp.inf * state.trust)
    return new, stop_gradient(jnp.abs(gaps) + jnp.where(worse, rise, 0))


def _clearance(loss: LinearLoss, state: NewtonState) -> Array | float:
    """The signed distance from its kink at which each row is held, if it is held at all.

    Rounding x can push a row that is exactly on the hinge's kink to the side where it has a loss.
    On nearly separable data that alone can exceed tol times the objective. Holding the row just
    inside the flat side costs only its slope times the distance. The cheaper one is taken.
    """
    if not isinstance(loss.family, Hinge):  # no other kink has a flat side
        return 0.0
    loss, state = stop_gradient((loss, state))
    assert state.kinks is not None
    eps, intercept = epsilon(state.z), loss.split(state.x)[1]
    by_row = eps * (jnp.sqrt(loss.design.squares_matvec(state.z**2)) + 1)
    common = eps * jnp.abs(intercept)
    distance = 2 * (ROUNDING_UNITS * by_row + common)
    cheaper = jnp.abs(state.kinks.slopes(loss)) * distance < (by_row + common) / 2
    return jnp.where(cheaper, loss.targets * rounded(distance), 0)


def _next_curvature(
    loss: LinearLoss, kinks: KinkState, residual: Array, size: Array, p: int
) -> Array:
    """The rows' next curvature W by the barrier rule, with one mu for them and the p rows of A."""
    (y, share, W), eps = kinks, epsilon(size)
    mu, room = barrier.next_mu(residual, size, p + loss.n), jnp.minimum(share, 1 - share)
    t = jnp.sqrt(divide(loss.weigh(W), mu)) * (jnp.abs(y) - room / W)
    # The few rows on the kink must hold x against all the others.
    most = eps**-CURVATURE_DIGITS * max(loss.n / loss.size, 1) / size
    least = eps**CURVATURE_DIGITS / jnp.maximum(jnp.abs(y), size)
    return rounded(jnp.clip(barrier.rescale(W, t), least, most))

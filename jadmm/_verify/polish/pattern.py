"""The linear solve on a pattern.

With C for the curvature of the terms, which is infinite along what they hold, it is the symmetric

    H dx + G^T ds = a,    ds = C (G dx - b).

The method of multipliers (Hestenes; Powell, 1969) solves it with the finite weights sigma (I - J)
in place of C, and conjugate gradients solve each of its steps. They are preconditioned by one
factor, of the method's own Hessian with those weights.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base import control
from ..._base.pytree import choose
from ..._base.settings import MEMORY_ENTRIES, ROUNDING_UNITS
from ..._kkt import Beta, Factor, Hessian
from ..._kkt.beta import groups_of, most_anisotropy
from ..._kkt.dense import DenseHessian
from ..._kkt.sparse import SparseHessian
from ..._linalg import Map, divide, dot, epsilon, noise
from ..._problem.structure import is_entrywise
from ...losses._curvature import RowCurvature
from ...losses._kinked import kinked_loss
from .rows import ActiveSet, ProxJacobian, Units, prox_jacobian
from .terms import Split

# The Hessian is damped by eps to this power, so that it has a factor where x is not unique.
DAMPING_DIGITS = 2 / 3
# A solve to full accuracy aims at an error of eps to this power, in this many steps at most.
AIM_DIGITS, MOST_STEPS = 2 / 3, 4000
# Conjugate gradients stop, whatever the aim, once their energy is eps to this power. They would go
# on to steps that are all rounding, and can then leave the solution without a sign in the residual.
SPENT_POWER = 1.75
# Samples on a kink are held with fewer digits than the rows of A. Where more are tied than x can
# follow, any change frees some of them, and the rows of A stay held.
KINK_DIGITS = 1 / 3


class Step(NamedTuple):
    """An approximate solution of the linear system on a pattern."""

    dx: Array
    ds: list[Array]
    error: Array  # relative to the right side
    steps: Array
    contradictory: Array  # whether no dx meets the held rows, so that this is their compromise


class _Iterate(NamedTuple):
    dx: Array
    pulls: list[Array]  # -ds
    error: Array  # or -1, where the held rows contradict each other


class _Progress(NamedTuple):
    now: _Iterate
    best: _Iterate | None
    left: Array  # a - H dx
    anchors: list[Array]  # the ds of the last step of the method of multipliers
    direction: tuple[Array, list[Array]]  # of dx, and its images under G
    energy: Array
    gain: Array  # since that step
    steps: Array
    going: Array


class Pattern(NamedTuple):
    """A split problem, linearised at a point."""

    split: Split
    rows: list[ProxJacobian]
    natural: list[Array]  # the problem's curvature along each row, which gives errors their size
    product: Map  # with the smooth part's Hessian
    scale: Array  # about that Hessian's diagonal, which gives forces their size
    factor: Factor | None = None

    @staticmethod
    def of(
        split: Split,
        sets: list[ActiveSet],
        units: list[Units],
        product: Map,
        hessian: Hessian,
        scale: Array,
    ) -> "Pattern":
        """The pattern with these active sets, without its factor."""
        problem = split.problem
        on_chain = isinstance(hessian, SparseHessian) and hessian.is_chain(problem)
        limits = hessian.beta_limit(problem) if on_chain else None, epsilon(scale) ** -KINK_DIGITS
        given = zip(split.terms, sets, units, limits, strict=False)
        rows = [prox_jacobian(term.h, active, own, limit) for term, active, own, limit in given]
        natural = [
            jnp.where(one.held, sizes.own, sizes.natural)
            for one, sizes in zip(rows, units, strict=True)
        ]
        return Pattern(split, rows, natural, product, scale)

    @property
    def damping(self) -> Array:
        return epsilon(self.scale) ** DAMPING_DIGITS * self.scale

    def factored(self, hessian: Hessian) -> "Pattern":
        """The pattern with the factor of `hessian` + G^T sigma (I - J) G, or of nearly that."""
        problem, term, rows = self.split.problem, self.split.terms[0], self.rows[0]
        if self.split.is_kinked:
            loss, kinks = kinked_loss(problem.loss), self.rows[1]
            # A column without any weight would be taken for one without data.
            least = epsilon(self.scale) * self.natural[1]
            W = divide(kinks.stiff(kinks.sigma) + least, loss.weigh(jnp.ones_like(least)))
            hessian = hessian.renewed(RowCurvature(loss, W, W))
        hessian = hessian.damped(self.damping)
        if is_entrywise(term.h):
            beta = Beta.of(term.scaled(term.scaled(rows.stiff(rows.sigma))))
        elif isinstance(hessian, DenseHessian):
            return self._replace(factor=hessian.factor_with(self._dense_weights()))
        else:
            beta = self._block_weights()
        return self._replace(factor=hessian.factor(problem, beta))

    def _dense_weights(self) -> Array:
        """The penalty's G^T sigma (I - J) G."""
        term, rows, size = self.split.terms[0], self.rows[0], len(self.scale)

        def column(unit: Array) -> Array:
            return term.rmatvec(rows.force(term.matvec(unit)))

        identity = jnp.eye(size, dtype=self.scale.dtype)
        at_once = 64 * size * len(rows.sigma) <= MEMORY_ENTRIES
        return jax.vmap(column)(identity) if at_once else lax.map(column, identity)

    def _block_weights(self) -> Beta:
        """About the diagonal of the penalty's sigma (I - J), from its product with random signs."""
        problem, term, rows = self.split.problem, self.split.terms[0], self.rows[0]
        s = rows.contact.s
        signs = jnp.where(rows.held, 0, jnp.sign(noise(s.shape, s.dtype) - 0.5))
        groups = groups_of(problem)
        if groups is not None:  # the product is then taken across each group
            plain = Beta.turned(groups, s, 0 * signs, jnp.ones_like(signs))
            signs = jnp.where(groups < len(groups), plain.times(signs), signs)
        bent = divide(
            term.h.block_max(jnp.abs(rows.stiff(signs))), term.h.block_max(jnp.abs(signs))
        )
        weights = term.scaled(term.scaled(rows.sigma * jnp.where(rows.held, 1, bent)))
        if groups is None:
            return Beta.of(weights)
        turned = (groups < len(groups)) & ~rows.held
        along = jnp.where(turned, weights / most_anisotropy(weights), weights)
        return Beta.turned(groups, term.scaled(s), along, weights)

    def size_of(self, a: Array, b: list[Array]) -> Array:
        """The square of a right side's norm, in the units of the objective."""
        held = (rows.stiff(own) for rows, own in zip(self.rows, b, strict=True))
        return sum(
            (dot(w, v * v) for w, v in zip(self.natural, held, strict=True)), dot(a, a / self.scale)
        )

    def _preconditioned(self, a: Array, pulls: list[Array]) -> tuple[Array, list[Array]]:
        """Solves K v = a + G^T pulls with the factor, and gives v and G v."""
        assert self.factor is not None
        first, *others = self.split.terms
        a = sum((term.rmatvec(own) for term, own in zip(others, pulls[1:], strict=True)), a)
        v, image = self.factor.solve_rows(first.G, a, first.scaled(pulls[0]))
        return v, [first.scaled(image), *(term.matvec(v) for term in others)]

    def step(self, a: Array, b: list[Array], aim: Any, most: Any, damping: Any = None) -> Step:
        """The solution for H + `damping`, to a relative error of `aim`, in `most` steps at most.

        Without damping the system may be singular. Its steps then drift off once they have reached
        their rounding, so the best is kept.
        """
        size, eps, rows = self.size_of(a, b), epsilon(a), self.rows
        moves_rows = self.size_of(jnp.zeros_like(a), b) > 0  # else dx = 0 meets them all

        def iterate(old: _Progress) -> _Progress:
            # The residual is kept as the pair (left, pulls), and G v comes from the factor. On a
            # chain, sigma is so large that neither could be formed without losing every digit.
            new = self._preconditioned(old.left, old.now.pulls)
            energy = _inner(old.left, old.now.pulls, *new)
            share = divide(energy, old.energy)
            v, images = direction = jax.tree.map(lambda v, d: v + share * d, new, old.direction)
            Hv = self.product(v) if damping is None else self.product(v) + damping * v
            forces = _each(ProxJacobian.force, rows, images)
            length = divide(energy, _inner(v, images, Hv, forces))
            left, pulls = (
                old.left - length * Hv,
                _each(lambda p, f: p - length * f, old.now.pulls, forces),
            )

            residual = left + self.split.adjoint(pulls)
            blur = (ROUNDING_UNITS * eps) ** 2 * _squares(pulls, self.natural)
            unsolved = jnp.maximum(dot(residual, residual / self.scale) - blur, 0)
            unsolved, gain = jnp.sqrt(divide(unsolved, size)), old.gain + jnp.abs(length * energy)

            # Once that is small the multipliers take a step. Its square is about the next error.
            changes = _each(lambda r, p, anchor: r.stiff(-p - anchor), rows, pulls, old.anchors)
            infeasible = _squares(changes, [own.sigma for own in rows])
            # If their last step moved nothing, the held rows contradict each other.
            error = jnp.maximum(unsolved, divide(infeasible, size))
            solved = (unsolved <= aim) | (jnp.abs(energy) <= eps**SPENT_POWER * size)
            restart = solved & (infeasible > aim * size)
            contradictory = restart & (gain < eps**0.5 * infeasible) & moves_rows
            now = _Iterate(
                dx=old.now.dx + length * v,
                pulls=_each(lambda p, c: jnp.where(restart, p - c, p), pulls, changes),
                error=jnp.where(contradictory, -1, error),
            )
            return _Progress(
                now=now,
                best=old.best and choose(now.error < old.best.error, now, old.best),
                left=left,
                anchors=_each(lambda p, anchor: jnp.where(restart, -p, anchor), pulls, old.anchors),
                direction=direction,
                energy=jnp.where(restart, 0, energy),
                gain=jnp.where(restart, 0, gain),
                steps=old.steps + 1,
                going=(error > aim) & (restart | ~solved) & ~contradictory,
            )

        zeros, pulls = _each(jnp.zeros_like, b), _each(ProxJacobian.force, rows, b)
        none, count, inf = jnp.zeros_like(a), jnp.zeros((), np.int32), jnp.full_like(size, jnp.inf)
        first = _Iterate(none, pulls, jnp.sign(size))
        best = first if damping is None else None
        start = _Progress(first, best, a, zeros, (none, zeros), 0 * size, inf, count, size > 0)
        last = control.while_loop(lambda p: p.going & (p.steps < most), iterate, start)
        dx, pulls, error = last.best or last.now
        ds, contradictory = [-pull for pull in pulls], error < 0
        return Step(dx, ds, jnp.where(contradictory, jnp.inf, error), last.steps, contradictory)


def _each(function: Any, *lists: Any) -> list[Array]:
    return [function(*own) for own in zip(*lists, strict=True)]


def _inner(x: Array, xs: list[Array], y: Array, ys: list[Array]) -> Array:
    return sum(_each(dot, xs, ys), dot(x, y))


def _squares(forces: list[Array], weights: list[Array]) -> Any:
    return sum(_each(lambda force, weight: dot(force, force / weight), forces, weights))

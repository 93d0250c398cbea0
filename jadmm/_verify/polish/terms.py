"""The objective as a smooth part plus terms h(G x - c) that have a prox.

The penalty is one such term. A loss with a kink is another, and leaves only its ridge smooth.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._base.pytree import Pytree
from ..._base.settings import ROUNDING_UNITS
from ..._linalg import Map, divide, dot, epsilon
from ..._problem import Point, Problem
from ...losses._base import Snapshot
from ...losses._kinked import Kinked, Smoothing, is_kinked, kinked_loss
from ...penalties import Penalty


class Contact(NamedTuple):
    """A term's argument y, and a subgradient s of its h there."""

    y: Array
    s: Array


class Term(Pytree):
    """One term h(w) of the objective, at w = scale (G x - c)."""

    h: Penalty
    G: Any
    c: Array | None
    scale: Array | None

    def scaled(self, values: Array) -> Array:
        return values if self.scale is None else self.scale * values

    def at(self, x: Array) -> Array:
        return self.scaled(self.G.matvec(x) if self.c is None else self.G.matvec(x) - self.c)

    def matvec(self, v: Array) -> Array:
        return self.scaled(self.G.matvec(v))

    def rmatvec(self, s: Array) -> Array:
        return self.G.rmatvec(self.scaled(s))


class KinkPenalty(Penalty):
    """The rows of a loss with a kink, each with the slope low + p for a share p in [0, 1].

    A row whose share is inside lies at the distance `compliance` p - `anchor` from its kink. Both
    are zero for the loss itself. Otherwise they linearise the barrier that smoothed it.
    """

    separable = True

    weights: Array
    low: Array
    compliance: Array
    anchor: Array

    def value(self, y: Array) -> Array:
        return dot(self.weights, jnp.where(y > 0, self.low + 1, self.low) * y)

    def prox(self, v: Array, step: Any) -> Array:
        length, margin = step * self.weights, ROUNDING_UNITS * epsilon(v)
        p = divide(v - length * self.low + self.anchor, length + self.compliance)
        inside = (p >= -margin) & (p <= 1 + margin) & (self.weights > 0)
        outside = v - length * jnp.where(p > 0, self.low + 1, self.low)
        return jnp.where(inside, self.compliance * p - self.anchor, outside)

    def project(self, s: Array) -> Array:
        return jnp.clip(s, self.weights * self.low, self.weights * (self.low + 1))

    def room(self, s: Array) -> Array:
        return jnp.minimum(s - self.weights * self.low, self.weights * (self.low + 1) - s)

    def subgradient_size(self, like: Array) -> Array:
        return self.weights / 2


class Split(NamedTuple):
    """A centred problem with a diagonal B, as a smooth part and terms. The penalty comes first."""

    problem: Problem
    terms: tuple[Term, ...]
    softening: tuple[Array, Array] | None = None  # the `KinkPenalty`'s compliance and anchor

    @staticmethod
    def of(problem: Problem, softening: tuple[Array, Array] | None = None) -> "Split":
        assert problem.B_diagonal is not None
        scale = (
            None if problem.B is None else -1 / jnp.asarray(problem.B_diagonal, problem.loss.dtype)
        )
        penalty = Term(problem.penalty, problem.padded_A, problem.c, scale)
        if not is_kinked(problem.loss):
            return Split(problem, (penalty,))
        loss = kinked_loss(problem.loss)
        assert isinstance(loss.family, Kinked)
        ones, c = jnp.ones_like(loss.targets), -loss.distances(jnp.zeros_like(loss.targets))
        kinks = KinkPenalty(
            loss.weigh(ones), loss.family.low(loss.targets) * ones, *(softening or (0 * c, 0 * c))
        )
        return Split(problem, (penalty, Term(kinks, loss.design, c, None)), softening)

    @property
    def is_kinked(self) -> bool:
        return len(self.terms) > 1

    def snapshot(self, x: Array) -> Snapshot:
        """The whole loss's value, and the smooth part's gradient."""
        loss = self.problem.loss
        if not self.is_kinked:
            return loss.snapshot(x)
        t = loss.predict(x)
        return Snapshot(x, t, loss.value_at(x, t), loss.ridge * x)

    def smooth_value(self, x: Array) -> Array:
        loss = self.problem.loss
        return dot(x, loss.ridge * x) / 2 if self.is_kinked else loss.value_at(x, loss.predict(x))

    def smooth_gradient(self, x: Array) -> Array:
        return self.problem.loss.ridge * x if self.is_kinked else self.problem.loss.gradient(x)

    def smooth_product(self, snapshot: Snapshot) -> Map:
        """The product with the smooth part's Hessian."""
        loss = self.problem.loss
        return (
            (lambda v: loss.ridge * v) if self.is_kinked else loss.curvature(snapshot, 0.0).matvec
        )

    def arguments(self, snapshot: Snapshot) -> list[Array]:
        """Each term's argument w at the snapshot, with no pass over X."""
        found = [self.terms[0].at(snapshot.x)]
        if self.is_kinked:
            found.append(kinked_loss(self.problem.loss).distances(snapshot.predictions))
        return found

    def adjoint(self, values: list[Array]) -> Array:
        """The sum over the terms of G^T times each one's values."""
        first, *rest = (term.rmatvec(s) for term, s in zip(self.terms, values, strict=True))
        return sum(rest, first)

    def contacts(
        self, point: Point, snapshot: Snapshot, smoothing: Smoothing | None
    ) -> list[Contact]:
        """The pairs that a method's output gives. They need not lie on the graphs of the h."""
        found = [Contact(point.y, self.problem.subgradient(point.dual))]
        if smoothing is None:
            return found
        loss = kinked_loss(self.problem.loss)
        return [
            *found,
            Contact(loss.distances(snapshot.predictions), loss.weigh(smoothing.slopes(loss))),
        ]

    def smoothing(self, contacts: list[Contact], old: Smoothing | None) -> Smoothing | None:
        """The smoothing that stores the rows' slopes in these contacts, at the `old` width."""
        if old is None:
            return None
        kinks = self.terms[1].h
        assert isinstance(kinks, KinkPenalty)
        p = jnp.clip(divide(contacts[1].s, kinks.weights) - kinks.low, 0, 1)
        return Smoothing.of(old.width, p)

"""The active set of a term, and the Jacobian of its prox there.

A row is *held* if h keeps its y at a kink or a bound while its subgradient s moves, and *free*
otherwise. A free row is *bent* if h has curvature along it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.settings import ROUNDING_UNITS
from ..._kkt.base import curvature_along
from ..._kkt.beta import least_stiffness, scales_of
from ..._linalg import Map, divide, dot, epsilon, largest, noise
from ..._problem.structure import is_entrywise
from ...losses._kinked import kinked_loss
from ...operators._entrywise import magnitudes_times
from ...penalties import Penalty
from ...penalties._norms import Norm
from .terms import Contact, Split

# A row's weight sigma is its natural one over eps to these powers. A held row of a separable h can
# take the second, larger one, because its I - J is exactly 1.
BENT_DIGITS, HELD_DIGITS = 1 / 2, 2 / 3
# A held row whose multiplier is near its bound has its weight cut, by eps to this power at most.
CRAMPED_DIGITS = 1 / 4
# A prox that couples its entries, as by an SVD, has this many times the rounding of one entry's.
COUPLED_ROUNDING = 8


class Units(NamedTuple):
    """The sizes by which a term's rows are judged."""

    natural: Array  # the problem's curvature along each row
    balanced: Array  # the weight at which a change of s counts as much as one of y
    y_rounding: Array
    s_rounding: Array
    own: Array  # `natural` for each row by itself, where that is one mean for a block of rows


def units_of(split: Split, x: Array, size: Array, scale: Array) -> list[Units]:
    """Each term's units at x, for an objective of this `size` and a Hessian's diagonal `scale`."""
    problem, term, unit = split.problem, split.terms[0], ROUNDING_UNITS * epsilon(x)
    zero, factor = (
        jnp.zeros(problem.y_size, x.dtype),
        1 if term.scale is None else jnp.abs(term.scale),
    )
    curvature = curvature_along(problem.padded_A, scale)
    along = scales_of(problem, curvature, zero, size)
    # The terms of a gradient, and so of a multiplier, have about the size sqrt(energy curvature).
    energy = size + dot(scale, x**2)

    def units(natural: Array, balanced: Array, terms: Array, unit: float) -> Units:
        return Units(natural, balanced, unit * terms, unit * jnp.sqrt(energy * natural), natural)

    natural, balanced = (term.h.block_max(weights / factor**2) for weights in along)
    terms = magnitudes_times(problem.padded_A, jnp.abs(x)) + (
        0 if term.c is None else jnp.abs(term.c)
    )
    coupling = 1 if is_entrywise(term.h) else COUPLED_ROUNDING
    found = [units(natural, balanced, term.h.block_max(factor * terms), coupling * unit)]
    if not is_entrywise(term.h):
        own = (curvature + least_stiffness(problem, zero, size)) / factor**2
        found[0] = found[0]._replace(own=own)
    if split.is_kinked:
        loss = kinked_loss(problem.loss)
        natural = divide(1, loss.design.squares_matvec(1 / scale), 1 / largest(1 / scale))
        terms = jnp.sqrt(dot(scale, x**2) / natural) + jnp.abs(loss.targets)  # Cauchy-Schwarz
        found.append(units(natural, natural, terms, unit))
    return found


class ActiveSet(NamedTuple):
    """A point on the graph of h's subgradient, and the rows that h holds there."""

    contact: Contact
    held: Array  # the rows whose y does not move with the argument of the prox
    consistent: Array  # whether the pair was on the graph of h's subgradient already, to rounding


def active_set(h: Penalty, pair: Contact, units: Units, margin: Array | float = 0.0) -> ActiveSet:
    """Moves the pair onto the graph of h's subgradient by one prox, and finds the held rows.

    A row within rounding or `margin` of being held counts as held. Where the multiplier is not
    unique, it often lies on its bound, and rounding alone would otherwise free the row.
    """
    (y, s), radius, eps = pair, h.subgradient_size(pair.y), epsilon(pair.y)
    # With this cap s keeps its digits, and a y that has crossed its kink stops there.
    weight = jnp.minimum(
        units.balanced, divide(radius, (radius > 0) * h.block_max(jnp.abs(y)), jnp.inf)
    )
    v, nudge = y + s / weight, 1 + noise(y.shape, y.dtype)
    blur = units.y_rounding + ROUNDING_UNITS * eps * jnp.abs(s) / weight
    rounding = blur + units.s_rounding / weight

    def prox(v: Array) -> Array:
        return h.prox_each(v, 1 / weight)

    plain = new = prox(v)
    # Over the capped weight, a rounding of s that nears its bound would hold a y of any size.
    held, shift = jnp.zeros(y.shape, bool), units.s_rounding / units.balanced
    if not is_entrywise(h):  # a y that is visible on the block's stiffest row is not rounding
        shift = shift * jnp.sqrt(units.natural / h.block_max(units.own))
    shift = blur + shift + margin
    # A norm's kink lies towards zero, and a bound on either side.
    for side in (-1, 1) if h.is_constraint else (-jnp.sign(plain),):
        near, moved = jax.jvp(
            prox,
            (v + side * jnp.minimum(shift, jnp.inf if h.is_constraint else jnp.abs(v)),),
            (nudge,),
        )
        new, held = jnp.where(moved == 0, near, new), held | (moved == 0)
    s = weight * (v - plain)
    consistent = largest(jnp.where(jnp.abs(y - plain) <= rounding, 0.0, 1.0)) == 0
    return ActiveSet(Contact(new, s), held, consistent)


class ProxJacobian(NamedTuple):
    """The symmetric Jacobian J of a term's prox at a contact, for large weights sigma.

    sigma (I - J) is sigma along what h holds, and h's curvature along the rest.
    """

    sigma: Array
    contact: Contact  # with s moved inside its bounds on the held rows
    held: Array
    stiff: Map  # I - J
    balanced: Array  # a small weight, for which y + s / weight keeps the digits of both y and s

    def free(self, v: Array) -> Array:
        """J v."""
        return v - self.stiff(v)

    def force(self, v: Array) -> Array:
        """sigma (I - J) v."""
        return self.sigma * self.stiff(v)


def prox_jacobian(h: Penalty, active: ActiveSet, units: Units, limit: float | None) -> ProxJacobian:
    """Chooses the weights sigma, and linearises the prox with them.

    `limit` replaces the usual ratio of sigma to the natural weight, on a separable h's held rows.
    """
    (y, s), held, eps = active.contact, active.held, epsilon(active.contact.y)
    bent, alone = eps**-BENT_DIGITS, is_entrywise(h)
    share = jnp.ones_like(s)
    if alone or h.has_conjugate:
        # Where several rows can take a force, it goes to those that have room for it.
        share = divide(h.room(s), jnp.maximum(h.subgradient_size(s), jnp.abs(s))) ** 2
        share = -h.block_max(-jnp.clip(share, eps**CRAMPED_DIGITS, 1))
    whole = held if alone else h.block_max(jnp.where(held, 0.0, 1.0)) == 0
    most = (limit or eps**-HELD_DIGITS) if alone else bent
    contact = Contact(y, jnp.where(held, (1 - eps**BENT_DIGITS) * s, s))
    ratio = divide(h.block_max(jnp.abs(s)), h.block_max(jnp.abs(y)))
    balanced = jnp.where(ratio > 0, jnp.minimum(units.balanced, ratio), units.balanced)
    weights = units.natural
    if not (alone or isinstance(h, Norm)):
        # sigma must exceed h's curvature, which is about that ratio. Any more, and its rounding
        # would swamp the curvature of the block's softest row.
        stiffest = h.block_max(jnp.where(held, 0, units.own))
        softest = -h.block_max(-jnp.where(held, jnp.inf, units.own))
        weights = jnp.where(whole, weights, jnp.clip(ratio, softest, stiffest))
    # J does not couple a held row to the rest of its block, so that row can have its own weight.
    weights = bent * weights
    sigma = jnp.where(held, units.own * jnp.where(whole, most * share, bent), weights)
    return ProxJacobian(sigma, contact, held, stiffness(h, contact, held, weights), balanced)


def stiffness(h: Penalty, contact: Contact, held: Array, weights: Array) -> Map:
    """The product with I - J, for `weights` that are constant on each of h's blocks."""
    product = h.prox_stiffness(*contact, weights)
    if is_entrywise(h):
        diagonal = jnp.where(held, 1, product(jnp.ones_like(weights)))
        return lambda v: diagonal * v
    return lambda v: jnp.where(held, v, product(jnp.where(held, 0, v)))

"""Reads the pattern at a point from the report that a method or a stored solution gives."""

import jax.numpy as jnp
from jax import Array

from ..._base.pytree import choose
from ..._linalg import divide, dot, epsilon
from ..._problem import Problem
from ...losses._kinked import kinked_loss
from ..report import Report
from .pattern import Pattern
from .rows import ActiveSet, Units, active_set, units_of
from .terms import Contact, Split


def scale_of(report: Report) -> Array:
    """About the diagonal of the Hessian, without what a barrier adds to it."""
    assert report.hessian is not None
    return report.hessian.scale if report.smoothing is None else report.diagonal


def size_at(problem: Problem, report: Report) -> Array:
    """The typical size of the objective's terms, which sets the scale of rounding."""
    size = jnp.abs(report.snapshot.value) + jnp.abs(problem.penalty.value(report.point.y))
    return jnp.maximum(size, epsilon(size) ** 2 * dot(scale_of(report), report.point.x**2))


def split_at(problem: Problem, report: Report, softened: Array) -> Split:
    """The split problem. If `softened`, a loss with a kink keeps the report's smoothing."""
    if report.smoothing is None:
        return Split.of(problem)
    distances = kinked_loss(problem.loss).distances(report.snapshot.predictions)
    return Split.of(problem, report.smoothing.at(distances).distance_by_share(softened))


def active_sets_at(split: Split, report: Report, units: list[Units]) -> list[ActiveSet]:
    """For each term, the report's argument and subgradient made to agree, and the held rows."""
    contacts = split.contacts(report.point, report.snapshot, report.smoothing)
    given = zip(split.terms, contacts, units, strict=True)
    return [active_set(term.h, contact, own) for term, contact, own in given]


def pattern_at(
    split: Split, report: Report, from_above: bool = False
) -> tuple[Pattern, list[Contact]]:
    """The pattern without its factor, and each term's argument and subgradient.

    With `from_above`, a row of A whose weight is 0 counts as the limit of a small positive weight.
    """
    problem, scale, hessian = split.problem, scale_of(report), report.hessian
    assert hessian is not None
    units = units_of(split, report.point.x, size_at(problem, report), scale)
    sets = active_sets_at(split, report, units)
    if from_above and problem.is_composite:
        sets[0] = _empty_rows_freed(problem, report.point.x, sets[0], units[0])
    pattern = Pattern.of(split, sets, units, split.smooth_product(report.snapshot), hessian, scale)
    return pattern, [active.contact for active in sets]


def _empty_rows_freed(problem: Problem, x: Array, active: ActiveSet, units: Units) -> ActiveSet:
    """The active set as the limit from above, on the rows of A that have a weight of 0.

    Such a row allows any multiplier. With a tiny weight w, y = w a.x would be off its kink, and the
    multiplier on its bound. The row's direction a survives in the signs of its zeros.
    """
    entries, h = problem.padded_A.entries(x.dtype), problem.penalty
    empty = h.block_max(entries.squares_matvec(jnp.ones_like(x))) == 0
    direction = entries.map(lambda zeros: jnp.copysign(jnp.ones_like(zeros), zeros)).matvec(x)
    s = 2 * divide(direction, h.block_max(jnp.abs(direction))) * h.subgradient_size(direction)
    freed = active_set(h, Contact(0 * s, s), units._replace(s_rounding=0 * s))
    return active._replace(
        contact=choose(empty, freed.contact, active.contact),
        held=jnp.where(empty, freed.held, active.held),
    )

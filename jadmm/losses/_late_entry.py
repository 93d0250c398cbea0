"""The sums over risk sets when rows enter late, so that the sets are no longer nested.

In the order of `_risk_sets`, an event's risk set has two parts: the earlier rows whose interval
covers the first position of its tie, and the tie itself, which Efron's rule counts in part.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._linalg import divide
from .._linalg.running import MAXIMUM, previous, running, running_back
from ._intervals import Intervals
from ._risk_sets import RiskSets, Weighing, deviance_terms, exp_within_range


class Covering(NamedTuple):
    """The sums of weight exp(t) over leading parts of the chains, and over each position's cover.

    Each sum is held in units of exp(top), where top is the highest t among its rows.
    """

    link_tops: Array  # (m,)
    link_sums: Array
    tops: Array  # (n,)
    sums: Array

    def scales(self, lookups: Array) -> Array:
        """The factors from the units of one level's links to those of the positions."""
        return jnp.exp(self.link_tops[lookups] - self.tops)

    def shares(self, lookups: Array) -> Array:
        """One level's share of each position's sum."""
        return divide(self.scales(lookups) * self.link_sums[lookups], self.sums)


class Mixture(NamedTuple):
    """How the softmax of each risk set is put together, and the weight on each part."""

    covering: Covering
    kept: Array  # (m,): along a chain, mean[c] = kept[c] mean[c - 1] + new[c] value[c]
    new: Array
    link_expected: Array  # (m,): the weighted events that a row is expected to have, by this link
    within_tie: Array  # (n,): an event's share of its tie's sum
    before: Array  # (n,): the share of an event's risk set that is not in its tie
    tied: Array  # (n,): the share that is; 1 - before, without its rounding


class LateHazards(NamedTuple):
    """The sums over risk sets at predictions t. The last three are as in `Hazards`."""

    mixture: Mixture
    log_sums: Array
    terms: Array
    expected: Array


def highest(sets: RiskSets, values: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The maxima over the rows with weight: along the chains, in each cover, and in each risk set.

    Where there is no such row it is the least of all their values, so no maximum exceeds that of
    a set which holds it.
    """
    intervals = intervals_of(sets)
    least = jnp.min(jnp.where(weights > 0, values, values.max()))
    values = jnp.where(weights > 0, values, least)
    restarts = jnp.where(intervals.opens, -jnp.inf, jnp.zeros_like(least))
    links = running(restarts, intervals.on_links(values, least), MAXIMUM)
    covers = intervals.fold(
        lambda tops, at: jnp.maximum(tops, links[at]), jnp.full_like(values, least)
    )
    ties = jax.ops.segment_max(values, sets.last, len(values))[sets.last]
    return links, covers, jnp.maximum(covers[sets.first], ties)


@jax.jit(inline=True)  # a solve asks in many places, and `jit` traces it once for all
def late_hazards(sets: RiskSets, given: Weighing, t: Array) -> LateHazards:
    intervals, weights = intervals_of(sets), given.weights
    link_tops, tops, unit = highest(sets, lax.stop_gradient(t), weights)
    decay = jnp.exp(jnp.where(intervals.opens, -jnp.inf, previous(link_tops, 0) - link_tops))
    risks = exp_within_range(intervals.on_links(t, -jnp.inf) - link_tops)
    weighted = intervals.on_links(weights) * risks
    link_sums = running(decay, weighted)
    covering = Covering(link_tops, link_sums, tops, sums=tops)
    sums = intervals.gather(lambda at: covering.scales(at) * link_sums[at], t)

    # From here on, sums are in the units of the whole risk set.
    carry, own = jnp.exp(tops[sets.first] - unit), exp_within_range(t - unit)
    early, tie = carry * sums[sets.first], sets.over_ties(weights * own)
    whole = early + (1 - given.gone) * tie
    jumps = divide(given.masses, whole)

    at_first = sets.at_first(carry * jumps)
    inflow = intervals.scatter(lambda at: covering.scales(at) * at_first, t)
    cumulative = running_back(decay, inflow)
    mixture = Mixture(
        covering._replace(sums=sums),
        kept=divide(decay * previous(link_sums, 0), link_sums),
        new=divide(weighted, link_sums),
        link_expected=weighted * cumulative,
        within_tie=divide(weights * own, tie),
        before=divide(early, whole),
        tied=divide((1 - given.gone) * tie, whole),
    )
    in_tie = own * sets.over_ties((1 - given.gone) * jumps)
    return LateHazards(
        mixture,
        log_sums=unit + jnp.log(jnp.where(whole == 0, 1, whole)),
        terms=deviance_terms(sets, given, t, unit, whole),
        expected=intervals.on_rows(risks * cumulative) + in_tie,
    )


class Means(NamedTuple):
    """The means of one vector under the parts of a `Mixture`."""

    links: Array  # (m,)
    covers: Array  # (n,)
    ties: Array  # (n,)

    @staticmethod
    def of(sets: RiskSets, mixture: Mixture, values: Array) -> "Means":
        intervals = intervals_of(sets)
        links = running(mixture.kept, mixture.new * intervals.on_links(values))
        covers = intervals.gather(lambda at: mixture.covering.shares(at) * links[at], values)
        return Means(links, covers, sets.over_ties(mixture.within_tie * values))


def intervals_of(sets: RiskSets) -> Intervals:
    assert sets.intervals is not None
    return sets.intervals

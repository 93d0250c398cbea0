"""The risk sets of survival data, and sums over them in time and memory of the order of n.

The rows are put in order of stratum, then of falling time, and at one time the censored come first.
An event's risk set is then its stratum's rows up to the last event that it ties with. Under Efron's
rule (1977), the k-th of d tied events counts those d rows only in part, by 1 - k / d. Its risk set
is then a mixture of two such leading sets: the one before the tie, and the one that ends with it.
With late entry a row leaves the later sets again, and `_late_entry` takes the place of `hazards`.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.pytree import Pytree, static
from .._linalg import divide
from .._linalg.running import MAXIMUM, SHORT, previous, running, running_back
from ._intervals import Intervals


class RiskSets(Pytree):
    """The sorted rows. Every array but `places` is in the order of the module's docstring."""

    order: Array  # the rows' own numbers
    places: Array  # the inverse of `order`
    events: Array  # 1 or 0
    opens: Array  # whether a stratum starts here
    first: Array  # the position where this row's tie starts. A censored row ties only with itself.
    last: Array  # and where it ends
    intervals: Intervals | None  # with late entry, the positions at which each row is at risk
    efron: bool = static()

    def over_ties(self, values: Array) -> Array:
        """The sum over each row's tie."""
        return jax.ops.segment_sum(self.partly_summed(values), self.last, len(values))[self.last]

    def at_first(self, values: Array) -> Array:
        """The sum over each tie at its first position, and zero at the others."""
        return jax.ops.segment_sum(self.partly_summed(values), self.first, len(values))

    def partly_summed(self, values: Array) -> Array:
        """Values with the same sum over each tie, but of which few in a long tie are not zero.

        Adding 100,000 equal terms one by one would leave float32 with three digits.
        """
        n = len(values)
        if n <= SHORT or values.dtype == jnp.float64:
            return values
        run_ends = (jnp.arange(n, dtype=np.int32) // math.isqrt(n) + 1) * math.isqrt(n) - 1
        return jax.ops.segment_sum(values, jnp.minimum(self.last, run_ends), n)

    @property
    def restarts(self) -> Array:
        """The factors for a running maximum, or sum of exponentials, within each stratum."""
        return jnp.where(self.opens, -jnp.inf, jnp.zeros_like(self.events))

    def highest(self, values: Array, weights: Array) -> Array:
        """The running maximum over the rows that have weight; -inf before a stratum's first."""
        return running(self.restarts, jnp.where(weights > 0, values, -jnp.inf), MAXIMUM)


class Weighing(NamedTuple):
    """The quantities that depend on the rows' weights and not on t, in `RiskSets`' order."""

    weights: Array
    masses: Array  # the weight on each event's log-sum; Efron's rule evens them out within a tie
    portions: Array  # masses / weights
    gone: Array  # Efron's k / d, for the events that have weight
    least: Array  # the risk set's sum in a saturated model: only the tied events, at equal t
    follows: Array  # whether an earlier row with weight is at risk at this position


def weighing(sets: RiskSets, weights: Array) -> Weighing:
    """The `Weighing` for sorted weights. A row of weight zero is as if it were not there."""
    masses, portions, gone = weights * sets.events, sets.events, jnp.zeros_like(weights)
    tied, counted = sets.over_ties(masses), (masses > 0).astype(weights.dtype)
    if sets.efron:
        ranks = running((sets.first != jnp.arange(len(weights))).astype(weights.dtype), counted)
        count = ranks[sets.last]
        gone = divide(counted * (ranks - 1), count)
        masses = jnp.where(count > 1, counted * divide(tied, count), masses)
        portions = jnp.where(count > 1, divide(masses, weights), portions)
    if sets.intervals is None:
        seen = sets.highest(jnp.zeros_like(weights), weights)
        follows = previous(seen, -jnp.inf) + sets.restarts == 0
    else:
        reach = lax.cummax(jnp.where(weights > 0, sets.intervals.ends, 0))
        follows = previous(reach, 0) > jnp.arange(len(weights))
    return Weighing(weights, masses, portions, gone, (1 - gone) * tied, follows)


class Hazards(NamedTuple):
    """The sums over risk sets at predictions t, in `RiskSets`' order.

    With S[j] the stratum's sum of weight exp(t) up to row j, each is a ratio that cannot overflow.
    """

    kept: Array  # S[j - 1] / S[j]
    relative: Array  # exp(t[j]) / S[j]
    before: Array  # the share of an event's risk set that is the set before its tie
    log_sums: Array  # the log of the sum over each event's risk set
    terms: Array  # each row's part of half the deviance, for each unit of its weight
    expected: Array  # the events that the model expects of each row, for each unit of its weight


@jax.jit(inline=True)  # a solve asks in many places, and `jit` traces it once for all
def hazards(sets: RiskSets, given: Weighing, t: Array) -> Hazards:
    # Every sum is held in units of exp(top). Any top would give the same results.
    highest = sets.highest(lax.stop_gradient(t), given.weights)
    top = jnp.where(highest == -jnp.inf, 0, highest)
    decay = jnp.exp(jnp.where(given.follows, previous(top, 0) - top, -jnp.inf))
    risks = exp_within_range(t - top)
    sums = running(decay, given.weights * risks)
    carried = decay * previous(sums, 0)
    kept, relative = divide(carried, sums), divide(risks, sums)

    whole, unit, before = sums[sets.last], top[sets.last], jnp.zeros_like(t)
    ends, parts = sets.last, [given.masses]
    if sets.efron:
        early = given.gone * carried[sets.first] * jnp.exp(jnp.minimum(top[sets.first] - unit, 0))
        whole = early + (1 - given.gone) * whole
        before = divide(early, whole)
        ends = jnp.append(ends, jnp.maximum(sets.first - 1, 0))
        parts = [(1 - before) * given.masses, before * given.masses]
    masses = jnp.concatenate([sets.partly_summed(part) for part in parts])
    # `decay` is mostly exactly 1. A product of many `kept` would gather their rounding.
    cumulative = running_back(decay, divide(jax.ops.segment_sum(masses, ends, len(t)), sums))
    return Hazards(
        kept,
        relative,
        before,
        log_sums=unit + jnp.log(jnp.where(whole == 0, 1, whole)),
        terms=deviance_terms(sets, given, t, unit, whole),
        expected=risks * cumulative,
    )


def exp_within_range(exponents: Array) -> Array:
    """exp, held far below overflow. Only a row without weight has a positive exponent."""
    return jnp.exp(jnp.minimum(exponents, jnp.finfo(exponents.dtype).maxexp / 3))


def deviance_terms(sets: RiskSets, given: Weighing, t: Array, unit: Array, sums: Array) -> Array:
    """`Hazards.terms`, from the risk sets' sums in units of exp(unit)."""
    return sets.events * (unit - t) + given.portions * jnp.log(divide(sums, given.least, 1))

"""The risk sets of survival data, and sums over them in time and memory of the order of n.

The rows are put in order of stratum, then of falling time, and at one time the censored come first.
An event's risk set is then its stratum's rows up to the last event that it ties with. Under Efron's
rule (1977), the k-th of d tied events counts those d rows only in part, by 1 - k / d. Its risk set
is then a mixture of two such leading sets: the one before the tie, and the one that ends with it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.pytree import Pytree, is_traced, static
from .._data import inputs
from .._linalg import divide
from .._linalg.running import MAXIMUM, previous, running, running_back


class RiskSets(Pytree):
    """All but `places` is in the order of the module's docstring."""

    order: Array  # the rows' own numbers
    places: Array  # the inverse of `order`
    events: Array  # 1 or 0
    opens: Array  # whether a stratum starts here
    first: Array  # of the events that tie with this one. A censored row ties only with itself.
    last: Array
    efron: bool = static()

    def over_ties(self, values: Array) -> Array:
        """The sum over each row's tie."""
        return jax.ops.segment_sum(values, self.last, len(values))[self.last]

    @property
    def restarts(self) -> Array:
        """The factors for a running maximum, or sum of exponentials, within each stratum."""
        return jnp.where(self.opens, -jnp.inf, jnp.zeros_like(self.events))

    def highest(self, values: Array, weights: Array) -> Array:
        """The running maximum over the rows that have weight; -inf before a stratum's first."""
        return running(self.restarts, jnp.where(weights > 0, values, -jnp.inf), MAXIMUM)


class Weighing(NamedTuple):
    """All that depends on the rows' weights and not on t, in `RiskSets`' order."""

    weights: Array
    masses: Array  # the weight on each event's log-sum; Efron's rule evens them out within a tie
    portions: Array  # masses / weights
    gone: Array  # Efron's k / d, for the events that have weight
    least: Array  # the risk set's sum in a saturated model: only the tied events, at equal t
    follows: Array  # whether a row of the stratum with weight comes before


def weighing(sets: RiskSets, weights: Array) -> Weighing:
    """A row of weight zero is as if it were not there."""
    masses, portions, gone = weights * sets.events, sets.events, jnp.zeros_like(weights)
    tied, counted = sets.over_ties(masses), (masses > 0).astype(weights.dtype)
    if sets.efron:
        ranks = running((sets.first != jnp.arange(len(weights))).astype(weights.dtype), counted)
        count = ranks[sets.last]
        gone = divide(counted * (ranks - 1), count)
        masses = jnp.where(count > 1, counted * divide(tied, count), masses)
        portions = jnp.where(count > 1, divide(masses, weights), portions)
    seen = sets.highest(jnp.zeros_like(weights), weights)
    follows = previous(seen, -jnp.inf) + sets.restarts == 0
    return Weighing(weights, masses, portions, gone, (1 - gone) * tied, follows)


class Hazards(NamedTuple):
    """The sums over risk sets at predictions t, in `RiskSets`' order.

    With S[j] the stratum's sum of weight exp(t) up to row j, each is a ratio that cannot overflow.
    """

    kept: Array  # S[j - 1] / S[j]
    relative: Array  # exp(t[j]) / S[j]
    before: Array  # the share of an event's risk set that is the set before its tie
    log_sums: Array  # of the risk sets
    terms: Array  # each row's part of half the deviance, for each unit of its weight
    expected: Array  # the events that the model expects of each row, likewise


@jax.jit(inline=True)  # a solve asks in many places, and `jit` traces it once for all
def hazards(sets: RiskSets, given: Weighing, t: Array) -> Hazards:
    # Every sum is held in units of exp(top). Any top would give the same results.
    highest = sets.highest(lax.stop_gradient(t), given.weights)
    top = jnp.where(highest == -jnp.inf, 0, highest)
    decay = jnp.exp(jnp.where(given.follows, previous(top, 0) - top, -jnp.inf))
    risks = jnp.exp(jnp.minimum(t - top, jnp.finfo(t.dtype).maxexp / 3))  # over 1 without weight
    sums = running(decay, given.weights * risks)
    carried = decay * previous(sums, 0)
    kept, relative = divide(carried, sums), divide(risks, sums)

    whole, unit, before = sums[sets.last], top[sets.last], jnp.zeros_like(t)
    ends, masses = sets.last, given.masses
    if sets.efron:
        early = given.gone * carried[sets.first] * jnp.exp(jnp.minimum(top[sets.first] - unit, 0))
        whole = early + (1 - given.gone) * whole
        before = divide(early, whole)
        ends = jnp.append(ends, jnp.maximum(sets.first - 1, 0))
        masses = jnp.append((1 - before) * masses, before * masses)
    return Hazards(
        kept,
        relative,
        before,
        log_sums=unit + jnp.log(jnp.where(whole == 0, 1, whole)),
        terms=sets.events * (unit - t) + given.portions * jnp.log(divide(whole, given.least, 1)),
        expected=relative * running_back(kept, jax.ops.segment_sum(masses, ends, len(t))),
    )


def risk_sets(
    times: Any, events: Any, strata: Any, ties: Any, weights: Any, n: int, dtype: Any
) -> RiskSets:
    """Checks a user's arguments, and sorts them; on the host, at their own precision, if it can."""
    if not isinstance(ties, str) or ties not in ("efron", "breslow"):
        raise ValueError(f'ties must be "efron" or "breslow"; found {ties!r}')
    times = inputs.vector(times, "times", n, "row of X")
    events = inputs.vector(events, "events", n, "row of X")
    strata = np.zeros(n, np.int32) if strata is None else _numbered(strata, n)
    xp: Any = jnp if is_traced((times, events, strata)) else np
    times, events, strata = (a if is_traced(a) else np.asarray(a) for a in (times, events, strata))
    valid = inputs.require(times, lambda t: (t >= 0) & (t < np.inf), "times", "at least 0")
    needed = "1 for an event and 0 if censored"
    events = inputs.require(events, lambda e: (e == 0) | (e == 1), "events", needed)
    _check_some_event(events, weights)
    events = events.astype(dtype)
    if xp is jnp:
        events = events * inputs.nan_unless((valid == valid) & (strata == strata), dtype)
        events = events * inputs.nan_unless(events.sum() > 0, dtype)

    order = xp.lexsort((1 - events, times, strata))[::-1]
    times, events, strata = (xp.asarray(a)[order] for a in (times, events, strata))
    position = xp.arange(n, dtype=np.int32)
    opens = (strata != xp.roll(strata, 1)) | (position == 0)
    starts = opens | (times != xp.roll(times, 1)) | (xp.roll(events, 1) != 1)
    first = xp.maximum.accumulate(xp.where(starts, position, 0))
    last = xp.minimum.accumulate(xp.where(xp.roll(starts, -1), position, n)[::-1])[::-1]
    order, places, first, last = (
        inputs.to_device(a, np.int32) for a in (order, xp.argsort(order), first, last)
    )
    events, opens = inputs.to_device(events, dtype), inputs.to_device(opens, bool)
    return RiskSets(order, places, events, opens, first, last, ties == "efron")


def _numbered(strata: Any, n: int) -> Any:
    """Labels of any kind as numbers."""
    if is_traced(strata):
        return inputs.vector(strata, "strata", n, "row of X")
    labels = np.asarray(strata)
    if labels.shape not in ((n,), (n, 1)):
        raise ValueError(f"strata must have shape ({n},), one per row of X; found {labels.shape}")
    if (row := inputs.first_where(inputs.missing(strata, labels.ravel()))) is not None:
        raise ValueError(f"strata must not be missing; found NaN or None at row {row[0]}")
    if labels.dtype == object:  # labels of mixed types cannot be sorted
        numbers: dict[Any, int] = {}
        return np.array([numbers.setdefault(label, len(numbers)) for label in labels.ravel()])
    return np.unique(labels.ravel(), return_inverse=True)[1]


def _check_some_event(events: Any, weights: Any) -> None:
    if is_traced(events):
        return
    counted = events if weights is None or is_traced(weights) else events * np.asarray(weights)
    if not counted.any():
        found = "no event has a positive weight" if events.any() else "every row is censored"
        raise ValueError(f"the partial likelihood needs at least one event; {found}")

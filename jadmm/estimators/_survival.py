"""Cox's model on the host: its targets, partial likelihood, baseline hazard and concordance.

y has shape (n, 2): each row's time, and 1 for an event or 0 if it is censored.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .. import losses
from .._data import Rows, inputs
from ._losses import HostLoss


def times_and_events(y: Any) -> np.ndarray:
    """y from two columns, or from scikit-survival's records, whose boolean field is the event."""
    forms = "of shape (n, 2), time then event, or a structured array of a boolean event and a time"
    if fields := getattr(getattr(y, "dtype", None), "names", None):
        if sorted(y.dtype[name].kind == "b" for name in fields) != [False, True]:
            raise ValueError(f'y must be {forms} for loss="cox"; found the fields {y.dtype}')
        columns = sorted((y[name] for name in fields), key=lambda column: column.dtype == bool)
        y = np.column_stack([inputs.numbers(column, "y") for column in columns])
    if y is None or (y := np.asarray(inputs.numbers(y, "y"), float)).shape[1:] != (2,):
        raise ValueError(f'y must be {forms} for loss="cox"; found shape {np.shape(y)}')
    needed = "1 for an event and 0 if censored"
    inputs.require(y[:, 1], lambda e: (e == 0) | (e == 1), "y's second column", needed)
    needed = "finite and at least 0"
    inputs.require(y[:, 0], lambda t: (t >= 0) & (t < np.inf), "the times in y", needed)
    return y


class _RiskSets(NamedTuple):
    """At each of the G distinct times of the rows that have weight, in rising order."""

    times: np.ndarray  # (G,)
    places: np.ndarray  # (n,): each row's time among them
    log_risk: np.ndarray  # (G,): of the sum of weight exp(t) over the rows that last so long
    deaths: np.ndarray  # (G,): the weight of the events

    @classmethod
    def at(cls, t: np.ndarray, y: np.ndarray, weights: np.ndarray) -> "_RiskSets":
        """For t and positive weights of shape (n,)."""
        order = np.argsort(y[:, 0])
        times, firsts = np.unique(y[order, 0], return_index=True)
        sums = np.logaddexp.accumulate((t + np.log(weights))[order[::-1]])[::-1]
        places = np.searchsorted(times, y[:, 0])
        return cls(times, places, sums[firsts], np.bincount(places, weights * y[:, 1]))


@dataclass
class Cox(HostLoss):
    """With Efron's rule (1977): the k-th of m tied events finds the share k / m of them gone."""

    name = "cox"
    has_row_curvature = False

    def outputs(self, y: np.ndarray) -> int:
        return 1

    def on_device(self, X: Rows, y: np.ndarray, intercept: bool, **options: Any) -> losses.Loss:
        return losses.cox(X, y[:, 0], y[:, 1], **options)

    def mean(self, t: np.ndarray) -> np.ndarray:
        return np.exp(t)

    def total(self, t: np.ndarray, y: np.ndarray, weights: np.ndarray) -> float:
        """Half the deviance."""
        sets, places, gone, masses, left = _efron(t[:, 0], y, weights)
        logs = sets.log_risk[places] + np.log(left / ((1 - gone) * sets.deaths[places]))
        return float(masses @ logs - (weights * y[:, 1]) @ t[:, 0])

    def slope(self, t: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        sets, places, gone, masses, left = _efron(t[:, 0], y, weights)
        jumps, spared = (
            np.bincount(places, share * masses / left, len(sets.times)) for share in (1, gone)
        )
        expected = np.exp(t[:, 0] + _log_cumulative(sets, jumps)[sets.places])
        expected -= y[:, 1] * np.exp(t[:, 0] - sets.log_risk[sets.places]) * spared[sets.places]
        return (expected - y[:, 1])[:, None]


def _efron(t: np.ndarray, y: np.ndarray, weights: np.ndarray) -> tuple[Any, ...]:
    """The risk sets; and each event's time, k / m, weight and the share of its set that stays."""
    sets, events = _RiskSets.at(t, y, weights), y[:, 1] > 0
    places, count = np.sort(sets.places[events]), len(sets.times)
    ties = np.bincount(places, minlength=count)[places]
    gone = (np.arange(len(places)) - np.searchsorted(places, places)) / ties
    tied = np.bincount(sets.places, events * weights * np.exp(t - sets.log_risk[sets.places]))
    return sets, places, gone, sets.deaths[places] / ties, 1 - gone * tied[places]


def _log_cumulative(sets: _RiskSets, masses: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):  # a time without an event adds nothing
        return np.logaddexp.accumulate(np.log(masses) - sets.log_risk)


def baseline(t: np.ndarray, y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The times of the events, and at each the log of Breslow's cumulative hazard for t = 0."""
    sets = _RiskSets.at(*(array[weights > 0] for array in (t, y, weights)))
    return sets.times[sets.deaths > 0], _log_cumulative(sets, sets.deaths)[sets.deaths > 0]


def survival(t: np.ndarray, times: Any, steps: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """The chance of no event up to and including each time, from the `baseline`."""
    times = np.asarray(inputs.numbers(times, "times"), float)
    if times.ndim > 1:
        raise ValueError(f"times must be a scalar, or have shape (m,); found {times.shape}")
    inputs.require(times, lambda time: time >= 0, "times", "at least 0")
    logs = np.append(-np.inf, steps[1])[np.searchsorted(steps[0], times, side="right")]
    with np.errstate(over="ignore"):
        return np.exp(-np.exp(np.add.outer(t, logs)))


def held_out_deviance(
    t: np.ndarray, y: np.ndarray, training: np.ndarray, held: np.ndarray
) -> float:
    """That of all rows less the training rows', for each unit of the weights `held`.

    The held-out rows alone would have risk sets that are too small (Verweij and van Houwelingen,
    1993).
    """
    whole, rest = (
        Cox().total(t[own > 0, None], y[own > 0], own[own > 0])
        for own in (training + held, training)
    )
    return float(2 * (whole - rest) / held.sum())


def concordance(t: np.ndarray, y: np.ndarray, weights: np.ndarray) -> float:
    """Harrell's C: of the pairs known to have one event first, the share where its t is higher.

    Equal t count half. Latest first, the rows that outlast an event are a leading part of all, and
    that is a few blocks whose lengths are powers of two, so no pair is ever listed.
    """
    order, n = np.lexsort((y[:, 1], -y[:, 0])), len(t)
    ranks, (times, events), weights = (
        np.unique(t, return_inverse=True)[1],
        y[order].T,
        weights[order],
    )
    ranks, new = ranks[order], np.r_[True, (np.diff(times) != 0) | (np.diff(events) != 0)]
    lengths = np.maximum.accumulate(new * np.arange(n)) * (events > 0)
    pairs = weights @ np.append(0, np.cumsum(weights))[lengths]
    if not pairs:
        raise ValueError("the concordance needs an event that another row outlasts; y has none")
    agreeing = 0.0
    for bit in range(n.bit_length()):
        keys, asking = (np.arange(n) >> bit) * n + ranks, (lengths >> bit) % 2 == 1
        by_key, block = np.argsort(keys), ((lengths[asking] >> bit) - 1) * n
        keys, sums = keys[by_key], np.append(0, np.cumsum(weights[by_key]))
        start, below, up_to = (
            sums[np.searchsorted(keys, block + rank)]
            for rank in (0, ranks[asking], ranks[asking] + 1)
        )
        agreeing += weights[asking] @ ((below + up_to) / 2 - start)
    return float(agreeing / pairs)

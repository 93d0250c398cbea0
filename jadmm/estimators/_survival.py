"""Cox's model on the host: its targets, partial likelihood, baseline hazards and concordance.

Inside the estimators y has shape (n, 4), with the columns of `Outcomes`, so that entries and strata
pass through the padding and the folds as any targets do.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .. import losses
from .._data import Rows, inputs
from ..losses._survival_data import stratum_labels, with_rounding_tied
from ._losses import HostLoss

NO_ENTRY = -1.0  # before every time

# The times of a stratum's events, and the log of the cumulative hazard for t = 0 at each.
Baseline = tuple[np.ndarray, np.ndarray]


class Outcomes(NamedTuple):
    """The columns of y, which `Outcomes(*y.T)` names."""

    times: np.ndarray
    events: np.ndarray  # 1 for an event and 0 if censored
    entry: np.ndarray
    strata: np.ndarray  # each row's place among the labels

    def keys(self) -> tuple[np.ndarray, np.ndarray]:
        """Integers for the entries and the times that sort by stratum and then by time.

        A row is at risk at the times whose keys are from its entry's up to its own.
        """
        distinct, ranks = np.unique(self.times, return_inverse=True)
        base = self.strata.astype(np.int64) * (len(distinct) + 1)
        return base + np.searchsorted(distinct, self.entry, side="right"), base + ranks


def packed(y: Any, strata: Any) -> tuple[np.ndarray, list[Any] | None]:
    """A user's y and strata as the columns of `Outcomes`, and the strata's distinct labels."""
    y = _columns(y)
    needed, place = "1 for an event and 0 if censored", ["second", "third"][y.shape[1] - 2]
    inputs.require(y[:, -1], lambda e: (e == 0) | (e == 1), f"y's {place} column", needed)
    needed = "finite and at least 0"
    inputs.require(y[:, -2], lambda t: (t >= 0) & (t < np.inf), "the times in y", needed)
    entry = y[:, 0] if y.shape[1] == 3 else np.full(len(y), NO_ENTRY)
    inputs.require(entry, np.isfinite, "the entries in y", "finite")
    times, entry = with_rounding_tied(y[:, -2], entry)
    labels, places = (None, np.zeros(len(y))) if strata is None else stratum_labels(strata, len(y))
    return np.column_stack(Outcomes(times, y[:, -1], entry, places)), labels


def as_given(y: np.ndarray) -> np.ndarray:
    """The (n, 2) or (n, 3) array that `packed` took."""
    times, events, entry, _ = y.T
    return np.column_stack([times, events] if (entry == NO_ENTRY).all() else [entry, times, events])


def _columns(y: Any) -> np.ndarray:
    """Two or three columns, also from scikit-survival's records, whose boolean is the event."""
    forms = (
        "of shape (n, 2), time then event, or (n, 3), entry, time and event, or a structured array "
        'of a boolean event and a time, for loss="cox"'
    )
    if fields := getattr(getattr(y, "dtype", None), "names", None):
        if sorted(y.dtype[name].kind == "b" for name in fields) != [False, True]:
            raise ValueError(f"y must be {forms}; found the fields {y.dtype}")
        columns = sorted((y[name] for name in fields), key=lambda column: column.dtype == bool)
        y = np.column_stack([inputs.numbers(column, "y") for column in columns])
    y = np.asarray(np.nan if y is None else inputs.numbers(y, "y"), float)
    if y.shape[1:] not in ((2,), (3,)) or not len(y):
        raise ValueError(f"y must be {forms}; found shape {y.shape}")
    return y


@dataclass
class Cox(HostLoss):
    """The partial likelihood, with Efron's or Breslow's rule for ties."""

    name = "cox"
    has_row_curvature = False
    ties: str = "efron"

    def outputs(self, y: np.ndarray) -> int:
        return 1

    def on_device(self, X: Rows, y: np.ndarray, intercept: bool, **options: Any) -> losses.Loss:
        times, events, entry, strata = y.T
        late = entry if entry.max() >= times.min() else None
        return losses.cox(X, times, events, entry=late, strata=strata, ties=self.ties, **options)

    def mean(self, t: np.ndarray) -> np.ndarray:
        return np.exp(t)

    def total(self, t: np.ndarray, y: np.ndarray, weights: np.ndarray) -> float:
        """Half the deviance, for positive weights."""
        sets = _RiskSets(t[:, 0], y, weights, self.ties)
        logs = sets.log_sums[sets.ties] + np.log(sets.left / sets.saturated)
        return float(sets.masses @ logs - (weights * y[:, 1]) @ t[:, 0])

    def slope(self, t: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        sets = _RiskSets(t[:, 0], y, weights, self.ties)
        expected = np.exp(t[:, 0] + _log_sums_within(sets.starts, sets.ends, sets.log_jumps()))
        spared = sets.over_ties(sets.gone * sets.masses / sets.left)[sets.ties]
        expected[sets.events] -= np.exp(t[sets.events, 0] - sets.log_sums[sets.ties]) * spared
        return (expected - y[:, 1])[:, None]

    def baselines(self, t: np.ndarray, y: np.ndarray, weights: np.ndarray) -> dict[int, Baseline]:
        """The baseline of each stratum that has weight, by the loss's rule for ties."""
        t, y, weights = (array[weights > 0] for array in (t, y, weights))
        sets = _RiskSets(t, y, weights, self.ties)
        times, _, _, strata = y[sets.events[np.unique(sets.ties, return_index=True)[1]]].T
        present, jumps = np.unique(y[:, 3]), sets.log_jumps()
        pieces = (np.split(each, np.searchsorted(strata, present[1:])) for each in (times, jumps))
        return {
            int(stratum): (own_times, np.logaddexp.accumulate(own_jumps))
            for stratum, own_times, own_jumps in zip(present, *pieces, strict=True)
        }

    def held_out_deviance(
        self, t: np.ndarray, y: np.ndarray, training: np.ndarray, held: np.ndarray
    ) -> float:
        """The deviance of all rows less the training rows', for each unit of the weights `held`.

        The held-out rows alone would have risk sets that are too small (Verweij and van
        Houwelingen, 1993).
        """
        whole, rest = (
            self.total(t[own > 0, None], y[own > 0], own[own > 0])
            for own in (training + held, training)
        )
        return float(2 * (whole - rest) / held.sum())


class _RiskSets:
    """The sums over risk sets, for predictions t and positive weights of shape (n,).

    The events of one stratum and time are a tie, and the G ties are in order of stratum and time.
    """

    def __init__(self, t: np.ndarray, y: np.ndarray, weights: np.ndarray, rule: str) -> None:
        entry, times = Outcomes(*y.T).keys()
        events = np.flatnonzero(y[:, 1])
        self.events = events = events[np.argsort(times[events])]  # (m,): their rows
        keys, firsts, self.ties, sizes = np.unique(
            times[events], return_index=True, return_inverse=True, return_counts=True
        )
        # Row i is at risk at the ties from starts[i] up to, and not including, ends[i].
        self.starts, self.ends = np.searchsorted(keys, entry), np.searchsorted(keys, times, "right")
        logs = t + np.log(weights)
        self.log_sums = _log_sums_covering(self.starts, self.ends, logs, len(keys))

        # Under Efron's rule (1977), the k-th of d tied events finds the share k / d of them gone.
        sizes, deaths = sizes[self.ties], self.over_ties(weights[events])[self.ties]
        self.gone = (rule == "efron") * (np.arange(len(events)) - firsts[self.ties]) / sizes
        self.masses, self.saturated = deaths / sizes, (1 - self.gone) * deaths
        tied = self.over_ties(np.exp(logs[events] - self.log_sums[self.ties]))
        self.left = 1 - self.gone * tied[self.ties]  # the share of the set's sum that counts

    def over_ties(self, values: np.ndarray) -> np.ndarray:
        """(G,): the sums of the events' values."""
        return np.bincount(self.ties, values)

    def log_jumps(self) -> np.ndarray:
        """(G,): the log of the hazard for t = 0."""
        return np.log(self.over_ties(self.masses / self.left)) - self.log_sums


def _blocks(starts: np.ndarray, ends: np.ndarray, size: int) -> Iterator[tuple[Any, Any]]:
    """Splits ranges into the nodes of a binary tree, as pairs of the ranges' and nodes' numbers.

    Position g is the leaf size + g, and node k has the children 2 k and 2 k + 1. Sums over such
    blocks never subtract, so a large row that has left leaves no rounding behind.
    """
    rows, low, high = np.arange(len(starts)), starts + size, ends + size
    while (going := low < high).any():
        rows, low, high = rows[going], low[going], high[going]
        for odd, nodes in ((low & 1 == 1, low), (high & 1 == 1, high - 1)):
            yield rows[odd], nodes[odd]
        low, high = (low + 1) >> 1, high >> 1


def _log_sums_covering(
    starts: np.ndarray, ends: np.ndarray, logs: np.ndarray, count: int
) -> np.ndarray:
    """(count,): the log of the sum of exp(logs) over the ranges that cover each position."""
    size = 1 << count.bit_length()
    tree, leading = np.full(2 * size, -np.inf), np.full(count + 1, -np.inf)
    late = starts > 0  # the other ranges are nested, and one running sum does for them
    np.logaddexp.at(leading, ends[~late], logs[~late])
    logs = logs[late]
    for rows, nodes in _blocks(starts[late], ends[late], size):
        np.logaddexp.at(tree, nodes, logs[rows])
    for width in 1 << np.arange(1, size.bit_length()):
        level = tree[width : 2 * width]
        np.logaddexp(level, np.repeat(tree[width // 2 : width], 2), out=level)
    return np.logaddexp(tree[size : size + count], np.logaddexp.accumulate(leading[:0:-1])[::-1])


def _log_sums_within(starts: np.ndarray, ends: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """For each range, the log of the sum of exp(logs) over its positions."""
    size = 1 << len(logs).bit_length()
    tree, sums = np.full(2 * size, -np.inf), np.full(len(starts), -np.inf)
    tree[size : size + len(logs)] = logs
    for width in size >> np.arange(1, size.bit_length()):
        tree[width : 2 * width] = np.logaddexp(*tree[2 * width : 4 * width].reshape(-1, 2).T)
    for rows, nodes in _blocks(starts, ends, size):
        sums[rows] = np.logaddexp(sums[rows], tree[nodes])
    return sums


def by_label(baselines: dict[Any, Baseline], strata: Any, n: int) -> tuple[list[Baseline], Any]:
    """The baselines of the strata that n rows have, and each row's place among them."""
    labels, places = stratum_labels(strata, n)
    if unknown := [label for label in labels if label not in baselines]:
        raise ValueError(
            f"strata must be among those that fit saw, such as {list(baselines)[:3]}; found "
            f"{unknown[0]!r}, which has no baseline"
        )
    return [baselines[label] for label in labels], places


def survival(t: np.ndarray, times: Any, baselines: list[Baseline], places: Any) -> np.ndarray:
    """The chance of no event up to and including each time. Row i has baselines[places[i]]."""
    times = np.asarray(inputs.numbers(times, "times"), float)
    if times.ndim > 1:
        raise ValueError(f"times must be a scalar, or have shape (m,); found {times.shape}")
    inputs.require(times, lambda time: time >= 0, "times", "at least 0")
    logs = [
        np.append(-np.inf, own)[np.searchsorted(steps, times, "right")] for steps, own in baselines
    ]
    with np.errstate(over="ignore"):
        return np.exp(-np.exp(t.reshape(-1, *[1] * times.ndim) + np.array(logs)[places]))


def concordance(t: np.ndarray, y: np.ndarray, weights: np.ndarray) -> float:
    """Harrell's C: of the pairs known to have one event first, the share where its t is higher.

    The other row must be of the event's stratum, and at risk at its time. Equal t count half. Those
    rows are the ones that outlast the event, less the ones that have yet to enter.
    """
    t, y, weights = (array[weights > 0] for array in (t, y, weights))
    (entry, times), ranks = Outcomes(*y.T).keys(), np.unique(t, return_inverse=True)[1]
    events = np.flatnonzero(y[:, 1])
    # At one time the censored outlast the events. The rows of later strata are in both sums.
    outlasting = _sums_above(2 * times + (y[:, 1] == 0), 2 * times[events], ranks, events, weights)
    unentered = _sums_above(entry, times[events], ranks, events, weights)
    counts, pairs, agreeing = outlasting - unentered
    if not counts.any():
        raise ValueError(
            "the concordance needs an event that another row at risk outlasts; y has none"
        )
    asking = weights[events] * (counts > 0)
    return float(np.clip(asking @ agreeing / (asking @ pairs), 0, 1))


def _sums_above(
    keys: np.ndarray, limits: np.ndarray, ranks: np.ndarray, events: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """(3, m): for each event, the number and the weight of the rows whose key is above its limit,
    and the weight of those that rank below it, with equals counting half.

    By falling key those rows are a leading part of all. That part is a few blocks whose lengths are
    powers of two, so no pair is ever listed.
    """
    order, n, own = np.argsort(-keys), len(keys), ranks[events]
    lengths, ranks, weights = np.searchsorted(-keys[order], -limits), ranks[order], weights[order]
    lower = np.zeros(len(events))
    for bit in range(int(lengths.max(initial=0)).bit_length()):
        blocks, asking = (np.arange(n) >> bit) * n + ranks, (lengths >> bit) % 2 == 1
        by_rank, block = np.argsort(blocks), ((lengths[asking] >> bit) - 1) * n
        blocks, sums = blocks[by_rank], np.append(0, np.cumsum(weights[by_rank]))
        start, below, up_to = (
            sums[np.searchsorted(blocks, block + rank)]
            for rank in (0, own[asking], own[asking] + 1)
        )
        lower[asking] += (below + up_to) / 2 - start
    return np.array([lengths, np.append(0, np.cumsum(weights))[lengths], lower])

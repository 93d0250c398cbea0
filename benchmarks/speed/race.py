"""jadmm and its peers on one task, in turns, each to the same true gap."""

import dataclasses
import functools
import json
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

from . import release
from .peers import PEERS, Fit
from .tasks import Task
from .timing import GAP, Row, Timed, in_turn, once, tally

# For each case and peer, the k of the loosest tolerance 10^-k at which it reaches the gap.
TOLERANCES = Path(__file__).with_name("tolerances.json")
TIGHTEST = 14
# Seconds past which a peer is not run again just to try a looser tolerance. An interior-point
# method gains a digit in a step or two of about twenty, so its time depends little on that.
PATIENCE = {"Clarabel": 1.0}


@dataclasses.dataclass
class Options:
    full: bool = False  # more peers and data sets
    search: bool = False  # for the loosest tolerances, however long that takes
    peers: bool = True  # if not, only jadmm and the earlier release run
    processes: int = 2  # a first call is the best of this many


def remembered() -> dict[str, int]:
    return json.loads(TOLERANCES.read_text())


def _remember(key: str, k: int) -> None:
    if (known := remembered()).get(key) != k:
        TOLERANCES.write_text(json.dumps(known | {key: k}, indent=0, sort_keys=True) + "\n")


def _loosest(
    task: Task, fit: Fit, k: int | None, cap: float, patience: float
) -> tuple[int | None, Timed, bool]:
    """The tolerance's k, the call at it, and whether that reached the gap.

    From 10^-k it tightens until the gap is reached, or loosens while calls take under `patience`.
    """

    def attempt(k: int | None) -> tuple[Timed, float]:
        timed = once(fit, 10.0 ** -(k or 0))
        return timed, task.gap(timed.result)

    start, (timed, gap) = k, attempt(k)
    while gap > GAP:
        if k in (None, TIGHTEST) or timed.seconds > cap or timed.result is None:
            return k, timed, False
        k, (timed, gap) = k + 1, attempt(k + 1)
    while k and 1 < k <= start and gap < GAP / 3 and timed.seconds < patience:
        looser, gap = attempt(k - 1)
        if gap <= GAP:
            k, timed = k - 1, looser
    return k, timed, True


def race(
    name: str,
    task: Task,
    peers: Sequence[str],
    options: Options,
    beside_release: bool = False,
    cap: float | None = None,
) -> Row:
    """Seconds for each side: "jadmm" stops at the proof, and "default" goes on to polish.

    A peer that stops short of the gap has {"over": its seconds}.
    """
    unpolished = functools.partial(task.solve, polish=False)
    first, cold = once(unpolished), once(task.solve)
    if task.optimum is None:
        task.optimum = task.objective(task.solve(checked=False, tol=GAP / 100))
    if (gap := max(task.gap(first.result), task.gap(cold.result))) > GAP:
        raise RuntimeError(f"CONVERGED at a true gap of {gap:.1e}")
    sides: dict[str, Callable[[], Timed]] = {
        "jadmm": functools.partial(once, unpolished),
        "default": functools.partial(once, task.solve),
    }
    if beside_release:
        sides[release.RELEASE] = release.side(unpolished)
    earlier, short = {}, {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for peer in peers if options.peers else ():
            prepare, start, limit = PEERS[peer]
            limit, key = cap or limit, f"{name}: {peer}"
            fit, known = prepare(task, limit), remembered().get(key)
            patience = limit if options.search else 0 if known else PATIENCE.get(peer, limit)
            k, timed, reached = _loosest(task, fit, known or start, limit, patience)
            if k:
                _remember(key, k)
            if reached:
                sides[peer], earlier[peer] = functools.partial(once, fit, 10.0 ** -(k or 0)), timed
            else:
                short[peer] = {"over": timed.seconds, "fails": timed.seconds < 0.8 * limit}
        seconds = {side: timed.seconds for side, timed in in_turn(sides, earlier).items()}
    details = {
        "polished": tally(cold.result.polished),
        "compile": max(cold.seconds - seconds["default"], 0),
        "epochs": first.result.epochs,
        "without peers": bool(peers) and not options.peers,
    }
    return seconds | short | details

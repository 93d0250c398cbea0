"""Tables of outcomes, and files in which two runs can be compared."""

import collections
import json

import numpy as np

from jadmm import Status

from .trials import Outcome


def summary(outcomes):
    """Counts, with the share converged and the mean epochs among those that can be solved."""
    solvable = [outcome for outcome in outcomes if outcome.solvable]
    solved = [outcome for outcome in solvable if outcome.converged]
    return {
        "problems": len(outcomes),
        "falsely CONVERGED": sum(outcome.wrong for outcome in outcomes),
        "worse than before": sum(outcome.worse for outcome in outcomes),
        "no minimum": sum(outcome.kind != "minimum" for outcome in outcomes),
        "beyond the dtype": sum(o.kind == "minimum" and not o.representable for o in outcomes),
        "converged, %": round(100 * len(solved) / max(len(solvable), 1), 1),
        "mean epochs": round(sum(outcome.epochs for outcome in solved) / max(len(solved), 1), 1),
        "not compared": sum(outcome.excess is None for outcome in solved),
    }


def failures(outcomes):
    """The seeds of each kind of failure."""
    found = collections.defaultdict(list)
    for outcome in outcomes:
        kinds = {
            "WRONG": outcome.wrong,
            "WORSE": outcome.worse,
            outcome.status.name: outcome.missed,
        }
        for kind in (kind for kind, failed in kinds.items() if failed):
            found[kind].append(outcome.name.split(":")[1])
    return "".join(f"\n    {kind} {' '.join(seeds)}" for kind, seeds in found.items())


def table(title, groups, summary=summary):
    """Markdown, with one line for each list of outcomes."""
    columns = [title, *summary([])]
    rows = ([name, *summary(outcomes).values()] for name, outcomes in groups.items() if outcomes)
    lines = [columns, ["---"] * len(columns), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def save(file, outcomes):
    for outcome in outcomes:
        print(
            json.dumps(outcome._asdict() | {"status": outcome.status.name}), file=file, flush=True
        )


def load(path):
    records = map(json.loads, path.read_text().splitlines())
    return [Outcome(**record | {"status": Status[record["status"]]}) for record in records]


def comparison(outcomes, others):
    """What has changed since another run, on the draws that both have."""
    others = {other.name: other for other in others}
    pairs = [(each, others[each.name]) for each in outcomes if each.name in others]
    lost = [new.name for new, old in pairs if new.missed and old.converged and not old.wrong]
    gained = sum(old.missed and new.converged for new, old in pairs)
    both = [(new.epochs, old.epochs) for new, old in pairs if new.converged and old.converged]
    logs = [np.log(max(new, 1) / max(old, 1)) for new, old in both]
    return "\n    ".join(
        [
            f"Of {len(pairs)} draws in both runs, {gained} are gained and {len(lost)} lost. "
            f"The epochs are {np.exp(np.mean(logs or 0)):.2f} times as many, in geometric mean.",
            *lost,
        ]
    )

"""What is compared with what, and the figure that each comparison aims for."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from .races import MODELS
from .release import RELEASE
from .timing import Row, geometric_mean

# For each section, each case's row. A row has its "kind", and "failed" or its measurements.
Results = dict[str, dict[str, Row]]


def rows_of(results: Results, section: str, kinds: tuple[str, ...]) -> dict[str, Row]:
    return {name: row for name, row in results.get(section, {}).items() if row["kind"] in kinds}


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 9.95 else f"{value:.2g}"


class Standing(NamedTuple):
    """The best peer's time over ours. One that stopped short counts with the time that it took."""

    ratios: dict[str, float]
    short: int  # cases in which the best peer stopped short, so that the ratio is a lower bound
    failed: list[str]  # cases with no result; their rows say why

    @property
    def cases(self) -> int:
        return len(self.ratios) + len(self.failed)

    @property
    def mean(self) -> float:
        return geometric_mean(self.ratios.values())

    @property
    def worst(self) -> float:
        return min(self.ratios.values())

    def __str__(self) -> str:
        text = f"{'over ' * (self.short > 0)}{figure(self.mean)}x" if self.ratios else ""
        if len(self.ratios) > 1:
            text += f" ({figure(self.worst)}x to {figure(max(self.ratios.values()))}x)"
        failures = f"failed on {'; '.join(self.failed)}" if self.failed else ""
        return "; ".join(part for part in (text, failures) if part)


class Race(NamedTuple):
    work: str
    section: str
    kinds: tuple[str, ...]
    peers: tuple[str, ...]
    mean: float = 0  # the least geometric mean that meets the target; 0 if there is no target
    worst: float = 0
    public: bool = True  # whether it helps a user to choose a solver

    @property
    def beside(self) -> str:
        return "the best of " * (len(self.peers) > 1) + ", ".join(self.peers)

    def standing(self, results: Results) -> Standing | None:
        ratios, short, failed = {}, 0, []
        for name, row in rows_of(results, self.section, self.kinds).items():
            if "failed" in row:
                failed.append(name)
            elif cells := [row[peer] for peer in self.peers if peer in row]:
                reached = [cell for cell in cells if not isinstance(cell, dict)]
                ratios[name] = min(reached or [cell["over"] for cell in cells]) / row["jadmm"]
                short += not reached
        return Standing(ratios, short, failed) if ratios or failed else None


class Limit(NamedTuple):
    work: str
    section: str
    kind: str
    measure: Callable[[Row], float]
    most: float


class Headline(NamedTuple):
    """A line of the README's table. No case before it in its section may share its program."""

    work: str
    section: str
    case: str
    peers: tuple[str, ...]


CLARABEL, EARLIER = ("Clarabel",), (RELEASE,)
LASSO = ("liblinear", "saga", "skglm")
HEADLINES = [
    Headline(
        "Graph-guided logistic regression on a9a", "reference", "a9a, logistic, l1=1e-05", CLARABEL
    ),
    Headline("Graph-guided least squares on a9a", "reference", "a9a, squared, l1=0.001", CLARABEL),
    Headline("Total variation on 256 x 256 pixels", "long", "denoise", CLARABEL),
    Headline(
        "A plain logistic lasso on sparse text, 2,000 x 9,947",
        "reference",
        "text, logistic, l1=0.0001, no graph",
        LASSO,
    ),
]
# The section and the case behind the README's sentence on the disk cache.
NEW_PROCESS = "first_call", "a9a, a whole process with its imports"
README_CASES = {NEW_PROCESS, *((headline.section, headline.case) for headline in HEADLINES)}
RACES = [
    Race("Graph-guided logistic regression", "reference", ("logistic",), CLARABEL),
    Race("Graph-guided smoothed SVM", "reference", ("huber_hinge",), CLARABEL),
    Race("Graph-guided least squares", "reference", ("squared",), CLARABEL, 3, 1),
    *(
        Race(f"Graph-guided, {kind} loss", "models", (kind,), CLARABEL, least)
        for kind, least in zip(MODELS, (10, 10, 10, 10, 3, 3), strict=True)
    ),
    Race("Signals, images, maps and volumes", "long", ("job",), CLARABEL, 12, 3),
    Race("The same, from another seed", "seeds", ("job",), CLARABEL, 12, 3, public=False),
    Race("Long fits with bounds or a Laplacian", "hard", ("hard",), CLARABEL, 1, 1),
    Race("Total variation on a chain", "long", ("job",), ("chain prox",), 1 / 30),
    Race("One logistic lasso", "reference", ("lasso",), LASSO, 2, 0.1),
    Race("A lasso path of 50 strengths", "paths", ("path",), ("adelie",), 1, 0.2),
    Race(
        "A logistic lasso on 100,000 documents", "large", ("documents",), ("liblinear",), 0.7, 0.4
    ),
    Race("A sparse path with 400 unpenalised columns", "large", ("matches",), ("adelie",), 0.2),
    Race("200,000 x 100,000 with a chain", "large", ("chain",), EARLIER, 3, public=False),
    Race("Multinomial lasso", "models", ("multinomial lasso",), ("saga",), 5),
    Race("Poisson lasso", "models", ("Poisson lasso",), ("glum", "skglm", "adelie"), 0.3),
    Race(
        "Multi-task lasso",
        "models",
        ("multi-task lasso",),
        ("scikit-learn", "skglm", "adelie"),
        0.3,
    ),
    Race("A sweep of 8 strengths x 4 classes", "sweeps", ("loop",), ("loop",), 3),
    Race("5 folds x 16 strengths", "folds", ("folds",), EARLIER, 0.5, 0.5, public=False),
    Race("A layer's value and gradient", "layers", ("layer",), ("by hand",), 1, 0.3),
    Race("The same layers", "layers", ("layer",), ("Moreau",), 4, 1),
    Race("One fit in a new process, compiling included", "first_call", ("process",), CLARABEL, 1),
    Race("A first look at a data set", "first_call", ("exploring",), EARLIER, 3.5, public=False),
    Race("Several fits' first calls", "first_call", ("several",), EARLIER, 2, 2, public=False),
    Race("First calls of `solve`", "first_call", ("first call",), EARLIER, 1, public=False),
    Race("First calls under `jit`", "first_call", ("under jit",), EARLIER, 1.3, 1, public=False),
    Race(
        "A wide first call under `jit`",
        "first_call",
        ("wide under jit",),
        EARLIER,
        1.8,
        public=False,
    ),
    Race("Later calls of `solve`", "later_calls", ("solve",), EARLIER, 1, 0.7, public=False),
    Race("Later batched sweeps", "later_calls", ("batched sweep",), EARLIER, 1, 0.7, public=False),
    Race("Later plain sweeps", "later_calls", ("plain sweep",), EARLIER, 0.5, 0.5, public=False),
    Race("Later calls on the long jobs", "long", ("job",), EARLIER, 1, 0.7, public=False),
    Race("Later calls on the sweeps", "sweeps", ("sweep",), EARLIER, 0.5, 0.5, public=False),
    Race(
        "Later calls on the reference cases",
        "reference",
        ("logistic", "huber_hinge", "squared", "lasso"),
        EARLIER,
        1,
        0.7,
        public=False,
    ),
]
LIMITS = [
    Limit(
        "Sparse X^T r over X x", "large", "products", lambda r: r["transposed"] / r["product"], 1.5
    ),
    Limit(
        "200,000 x 100,000: MB beyond twice X's",
        "large",
        "chain",
        lambda row: row["private MB"] - 2 * row["X MB"],
        1000,
    ),
    Limit("An int8 file of 1 GB: private MB", "large", "int8", lambda r: r["private MB"], 2500),
    Limit(
        "A stop: seconds past an epoch and a proof",
        "control",
        "stop",
        lambda row: row["delay"] - row["an epoch and a proof"],
        2,
    ),
    Limit(
        "The last 100 of 300 shapes: memory and maps",
        "control",
        "shapes",
        lambda row: row["growth x"],
        1.1,
    ),
    Limit(
        "7,700,000 x 28: gradients", "tall", "tallest", lambda r: r["jadmm"] / r["one gradient"], 5
    ),
    Limit(
        "The same: scratch over X", "tall", "tallest", lambda r: r["scratch MB"] / r["X MB"], 0.3
    ),
    Limit(
        f"The same: peak memory over {RELEASE}'s",
        "tall",
        "tallest",
        lambda row: row["peak MB"] / row[f"{RELEASE} peak MB"],
        1,
    ),
    Limit("Ten times the lanes: time", "tenfold", "lanes", lambda row: row["time x"], 10),
    Limit("Ten times a long job: time", "tenfold", "job", lambda row: row["time x"], 15),
    Limit("Ten times a long job: memory", "tenfold", "job", lambda row: row["memory x"], 12),
    Limit("A cubic trend, not proven: epochs", "hard", "unproven", lambda row: row["epochs"], 200),
    Limit("Sparse: the process's GB", "sparse", "sparse", lambda row: row["process MB"] / 1e3, 2),
    *(
        Limit(f"An {kind} gradient: forward passes", "derivatives", kind, cost, most)
        for kind, most in (("implicit", 2), ("unrolled", 5))
        for cost in [lambda row: row["gradient"] / row["forward"]]
    ),
]
# The most that the default may take over `polish=False`: in geometric mean, and in any case.
POLISH_MEAN, POLISH_WORST = 1.5, 2.5


def polish_cost(rows: dict[str, Row]) -> Standing:
    """The default's time over that of `polish=False`."""
    ratios = {name: row["default"] / row["jadmm"] for name, row in rows.items() if "default" in row}
    return Standing(ratios, 0, [name for name, row in rows.items() if "failed" in row])


def verdicts(results: Results) -> Iterator[list[str]]:
    """The work, the target, what was measured and the verdict, for each target that was run."""

    def verdict(met: bool) -> str:
        return "met" if met else "**missed**"

    for race in RACES:
        if race.mean and (found := race.standing(results)):
            target = f"{race.mean:.2g}x {race.beside}"
            target += f", none under {race.worst:g}x" * (race.worst > 0)
            met = not found.failed and found.mean >= race.mean and found.worst >= race.worst
            yield [race.work, target, f"{found}; cases: {found.cases}", verdict(met)]
    raced = (rows for rows in results.values() if polish_cost(rows).ratios)
    if (
        cost := polish_cost(
            {f"{k}, {n}": row for k, rows in enumerate(raced) for n, row in rows.items()}
        )
    ).ratios:
        target = f"at most {POLISH_MEAN:g}x, none over {POLISH_WORST:g}x"
        met = cost.mean <= POLISH_MEAN and max(cost.ratios.values()) <= POLISH_WORST
        measured = f"{cost}; cases: {cost.cases}"
        yield [
            "The default over `polish=False`",
            target,
            measured,
            verdict(met and not cost.failed),
        ]
    for limit in LIMITS:
        if rows := rows_of(results, limit.section, (limit.kind,)):
            values = {name: limit.measure(row) for name, row in rows.items() if "failed" not in row}
            parts = [f"fails on {name}" for name in rows if name not in values]
            met = not parts and max(values.values()) <= limit.most
            if values:
                worst = max(values, key=values.__getitem__)
                parts.insert(0, f"{values[worst]:.3g}" + f" at most ({worst})" * (len(rows) > 1))
            yield [limit.work, f"at most {limit.most:g}", "; ".join(parts), verdict(met)]

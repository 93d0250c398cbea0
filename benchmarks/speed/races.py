"""The sections in which jadmm races other solvers, or an earlier release of itself."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

import jadmm
from jadmm.estimators import GraphGuidedClassifierCV
from tests.oracle import Case

from ..reference import datasets, structured
from . import release, signals, tasks
from .race import Options, race
from .tasks import Task
from .timing import Entry, Row, in_turn, once, tally

MODELS = {
    "Poisson": "glm_poisson",
    "Tweedie": "tweedie",
    "Huber": "glm_huber",
    "multinomial": "multinomial",
    "hinge": "hinge",
    "quantile": "quantile",
}


def _entry(
    kind: str, name: str, make: Callable[[], Task], peers: Sequence[str], *more: Any, **named: Any
) -> Entry:
    return Entry(kind, name, lambda: race(name, make(), peers, *more, **named))


def _reference_cases() -> list[dict[str, Any]]:
    """Those that share a program are adjacent, since programs are freed as the run goes on."""
    cases = datasets().cases()
    order = [listed["data"] for listed in cases]
    return sorted(cases, key=lambda c: (order.index(c["data"]), c["graph"], c["loss"], c["l2"] > 0))


def reference(options: Options) -> Iterator[Entry]:
    """The 46 reference cases, beside their best peers and the earlier release."""
    for listed in _reference_cases():
        kind, peers = listed["loss"], ["Clarabel"]
        if listed["graph"] == "none":
            kind, peers = "lasso", ["liblinear", "saga", "skglm"]
        elif options.full and kind == "logistic":
            peers += ["SCS", "copt"]
        make = functools.partial(tasks.reference, listed)
        yield _entry(kind, tasks.name(listed), make, peers, options, beside_release=True)


def prepare() -> None:
    """Compiles the earlier release's programs for the reference cases, which it keeps on disk."""
    for listed in _reference_cases():
        release.side(functools.partial(tasks.reference(listed).solve, polish=False))
        print(tasks.name(listed), flush=True)
    release.stop()


def models(options: Options) -> Iterator[Entry]:
    """Counts, outliers, classes, the hinge and quantiles, with a graph and without."""
    names = ("a9a", "w8a", "news", "susy", "higgs") if options.full else ("a9a", "news", "higgs")
    for kind, loss in MODELS.items():
        for data in names:
            make = functools.partial(tasks.with_targets, data, loss)
            yield _entry(kind, f"{data}, {kind}", make, ["Clarabel"], options, cap=10)
    for kind, loss, sets, peers in (
        ("multinomial lasso", "multinomial", ["news"], ["saga"]),
        ("Poisson lasso", "glm_poisson", names, ["glum", "skglm", "adelie"]),
        ("multi-task lasso", "squared", names, ["scikit-learn", "skglm", "adelie"]),
    ):
        for data in sets:
            make = functools.partial(tasks.with_targets, data, loss, graph=False)
            yield _entry(kind, f"{data}, {kind}", make, peers, options, cap=5)


def long(options: Options) -> Iterator[Entry]:
    """Eight signals, images, maps and volumes, beside Clarabel and the earlier release."""
    for name in structured().JOBS:
        peers = ["Clarabel", "chain prox"] if name == "steps" else ["Clarabel"]
        make = functools.partial(signals.job, name)
        yield _entry("job", name, make, peers, options, beside_release=True)


def seeds(options: Options) -> Iterator[Entry]:
    """The same eight, from another seed and at half the size."""
    for name in structured().JOBS:
        make = functools.partial(signals.job, name, 1, 0.5)
        yield _entry("job", f"{name}, seed 1, half the size", make, ["Clarabel"], options)


def hard(options: Options) -> Iterator[Entry]:
    """Six long problems with bounds, or with differences of a high order."""
    for name, make in signals.HARD.items():
        if make is signals.cubic_trend:
            yield Entry("unproven", name, _cubic_trend)
        else:
            yield _entry("hard", name, make, ["Clarabel"], options)


def _cubic_trend() -> Row:
    """float64 cannot hold a proof here, and Clarabel fails. So x is judged, by its loss alone."""
    task = signals.cubic_trend()
    cold = once(task.solve, False)
    seconds, answer = in_turn({"jadmm": lambda: once(task.solve, False)})["jadmm"]
    excess = np.mean((answer.x - task.case.targets) ** 2) / 2 / task.optimum - 1
    if not abs(excess) < 1e-3:
        raise RuntimeError(f"the loss is {excess:.1e} off that of the least-squares cubic")
    row = {"jadmm": seconds, "compile": cold.seconds - seconds, "epochs": answer.epochs}
    return row | {"note": "" if answer.proven else "not proven"}


def paths(options: Options) -> Iterator[Entry]:
    """Lasso paths of 50 strengths, beside adelie."""
    for name, case in {
        "higgs, logistic": lambda: tasks.on("higgs", graph=False),
        "a9a, logistic": lambda: tasks.on("a9a", graph=False),
        "a9a, squared": lambda: tasks.on("a9a", "squared", graph=False),
        "text, logistic": lambda: tasks.on("text", graph=False),
        "correlated 1,000 x 5,000, logistic": lambda: tasks.correlated(1000, 5000),
    }.items():
        yield _entry("path", name, lambda case=case: tasks.path(case()), ["adelie"], options)


def sweeps(options: Options) -> Iterator[Entry]:
    """Sweeps with a graph, beside the earlier release and a loop of `solve`."""
    for data in ("higgs", "a9a", "news"):

        def make(data: str = data) -> Task:
            return Task(tasks.on(data), strengths=np.geomspace(2e-2, 1e-5, 64))

        yield _entry("sweep", f"{data}, 64 strengths", make, [], options, beside_release=True)
    yield Entry("sweep", "news, CV classifier, 4 folds x 16 strengths", _cross_validation)
    yield Entry("loop", "news, 8 strengths x 4 classes", _beside_a_loop)


def folds(options: Options) -> Iterator[Entry]:
    """Sweeps of 5 folds x 16 strengths with a graph, beside the earlier release."""
    for data in ("higgs", "news", "a9a"):
        for loss in ("logistic", "squared"):
            yield Entry("folds", f"{data}, {loss}", functools.partial(_folds, data, loss))


def _fit_folds(case: Case, **options: Any) -> tuple[np.ndarray, np.ndarray]:
    """The lanes' objectives, and which are polished."""
    weights = 1.0 * (np.arange(len(case.X)) % 5 != np.arange(5)[:, None])
    found = jadmm.sweep(case.problem(), np.geomspace(2e-2, 1e-5, 16), weights=weights, **options)
    if not np.all(np.asarray(found.status) == jadmm.Status.CONVERGED):
        raise RuntimeError(f"not converged: {found!r}")
    return np.asarray(found.objective), np.asarray(found.polished)


def _folds(data: str, loss: str) -> Row:
    default = functools.partial(_fit_folds, tasks.on(data, loss))
    first, cold = once(functools.partial(default, polish=False)), once(default)
    sides = {
        "jadmm": lambda: once(functools.partial(default, polish=False)),
        "default": lambda: once(default),
        release.RELEASE: release.side(functools.partial(default, polish=False)),
    }
    timed = in_turn(sides, budget=2)
    for found in (first, cold):
        np.testing.assert_allclose(found.result[0], timed[release.RELEASE].result[0], rtol=1e-6)
    row = {name: each.seconds for name, each in timed.items()}
    return row | {"polished": tally(cold.result[1]), "compile": cold.seconds - row["default"]}


def _fit_by_cross_validation() -> float:
    model = GraphGuidedClassifierCV(16, graph=datasets().edges("news"), cv=4)
    return model.fit(*datasets().load("news")).l1_


def _cross_validation() -> Row:
    """An estimator always polishes, so here that is what races the release."""
    cold = once(_fit_by_cross_validation)
    sides = {"jadmm": lambda: once(_fit_by_cross_validation)}
    sides[release.RELEASE] = release.side(_fit_by_cross_validation)
    row = {name: timed.seconds for name, timed in in_turn(sides).items()}
    return row | {"compile": cold.seconds - row["jadmm"], "note": "with the polish"}


def _beside_a_loop() -> Row:
    case, strengths = tasks.on("news"), np.logspace(-3, -5, 8)
    targets = jadmm.one_vs_rest(datasets().newsgroups()[1])[1]

    def loop() -> list[jadmm.Solution]:
        lanes = (case.but(strength=s, targets=t) for s in strengths for t in targets)
        return [jadmm.solve(lane.problem(), polish=False) for lane in lanes]

    def batch(polish: bool) -> jadmm.Solution:
        return jadmm.sweep(case.problem(), strengths, targets=targets, polish=polish)

    first, cold = once(batch, False), once(batch, True)
    singles = [float(solution.objective) for solution in loop()]
    for found in (first.result, cold.result):
        np.testing.assert_allclose(np.ravel(found.objective), singles, rtol=1e-6)
    sides = {"jadmm": lambda: once(batch, False), "default": lambda: once(batch, True)}
    timed = in_turn(sides | {"loop": lambda: once(loop)}, budget=2)
    row = {name: each.seconds for name, each in timed.items()}
    return row | {"polished": tally(cold.result.polished), "compile": cold.seconds - row["default"]}

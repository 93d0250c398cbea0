"""How time and memory grow with the rows, the columns, the lanes and the derivative."""

import functools
import json
import resource
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array, lax

import jadmm
from jadmm.estimators import GraphGuidedRegressorCV

from ..reference import structured
from . import release, signals, tasks
from .race import Options
from .startup import in_new_process
from .timing import Compiled, Entry, Row, Timed, at_two_sizes, compiled, in_turn, once, tally

# Rows, and the columns for each: on both sides of where `auto` changes its metric or starts to use
# a working set.
SHAPES = {
    200: (100, 1000, 5000),
    1000: (100, 300, 1200, 1400, 2000, 2200, 5000),
    20_000: (100, 300, 1000),
}


def _row(program: Compiled, timed: Timed) -> Row:
    seconds, solution = timed
    if not np.all(solution.converged):
        raise RuntimeError(f"not converged: {solution!r}")
    row = {"jadmm": seconds, "compile": program.seconds, "epochs": int(np.max(solution.epochs))}
    return row | {"polished": tally(solution.polished), "scratch MB": program.scratch / 1e6}


def _measure(function: Callable[..., jadmm.Solution], *arguments: Any) -> Row:
    program = compiled(function, *arguments)
    return _row(program, in_turn({"jadmm": program.call})["jadmm"])


def _gradient(X: Array, labels: Array, x: Array) -> Array:
    return (-labels * jax.nn.sigmoid(-labels * (X @ x))) @ X


def _gradient_in_blocks(rows: int, X: Array, labels: Array, x: Array) -> Array:
    """It reads X once, since a block stays in the cache between its two products."""

    def add(total: Array, block: tuple[Array, Array]) -> tuple[Array, None]:
        return total + _gradient(*block, x), None

    return lax.scan(add, 0 * x, (X.reshape(-1, rows, len(x)), labels.reshape(-1, rows)))[0]


def tall(options: Options) -> Iterator[Entry]:
    """Resampled rows of HIGGS, already on the device, beside the fastest of four gradients."""
    for n in (77_000, 770_000, 7_700_000):
        tallest = n > 1e6
        measure = functools.partial(_tall, n, beside_release=tallest)
        yield Entry("tallest" if tallest else "tall", f"{n:,} x 28", measure)


def _planned_memory(n: int) -> int:
    return compiled(jadmm.solve, tasks.higgs_like(n).problem()).memory


def _tall(n: int, beside_release: bool) -> Row:
    """The memory is that of the default, and both times include building the problem."""
    earlier = {}
    if beside_release:
        earlier[f"{release.RELEASE} peak MB"] = release.call(_planned_memory, n) / 1e6
        release.stop()
    case = tasks.higgs_like(n)
    case = case.but(X=jax.device_put(case.X), targets=jax.device_put(case.targets))
    problem, arguments = case.problem(), (case.X, case.targets, np.ones(28))
    unpolished = compiled(functools.partial(jadmm.solve, polish=False), problem)
    default = compiled(jadmm.solve, problem)
    forms = [_gradient, *(functools.partial(_gradient_in_blocks, k) for k in (200, 1000, 7000))]
    gradients = {str(k): compiled(form, *arguments).call for k, form in enumerate(forms)}
    sides = {"jadmm": unpolished.call, "default": default.call}
    timed = in_turn(sides | {"building": lambda: once(case.problem)} | gradients, budget=2)
    row = _row(default, timed["default"])
    row["epochs"] = _row(unpolished, timed["jadmm"])["epochs"]
    row |= {name: timed[name].seconds + timed["building"].seconds for name in sides}
    row["one gradient"] = min(timed[name].seconds for name in gradients)
    return row | {"X MB": case.X.nbytes / 1e6, "peak MB": default.memory / 1e6} | earlier


def tenfold(options: Options) -> Iterator[Entry]:
    """A sweep with ten times the lanes, and each long job at ten times its size."""

    def lanes(factor: int) -> Compiled:
        case = tasks.generated(20_000, 100, edges=300)
        return compiled(jadmm.sweep, case.problem(), case.strength * np.logspace(1, -1, 8 * factor))

    def job(name: str, factor: int) -> Compiled:
        solve = functools.partial(jadmm.solve, max_epochs=200)  # a failure must not take an hour
        return compiled(solve, signals.job(name, scale=factor).problem())

    yield Entry("lanes", "8 lanes on 20,000 x 100", functools.partial(_tenfold, lanes))
    for name in structured().JOBS:
        yield Entry("job", name, functools.partial(_tenfold, functools.partial(job, name)))


def _tenfold(make: Callable[[int], Compiled]) -> Row:
    """Only the factors: a job's own time is in `long`."""
    usual, large = make(1), make(10)
    short, long = at_two_sizes(usual, large)
    growth = _row(large, long)["jadmm"] / _row(usual, short)["jadmm"]
    return {"time x": growth, "memory x": large.memory / usual.memory}


def shapes(options: Options) -> Iterator[Entry]:
    """Dense logistic regression fused along a chain, on a grid of rows and columns."""

    def measure(n: int, d: int) -> Row:
        row = _measure(jadmm.solve, tasks.generated(n, d).problem())
        return row | {"for each entry of X": row["jadmm"] / (n * d)}

    for n, columns in SHAPES.items():
        for d in columns:
            yield Entry(f"{n} rows", f"{n:,} x {d:,}", functools.partial(measure, n, d))
    yield Entry("spectra", "`GraphGuidedRegressorCV` on 60 generated spectra of 401", _spectra)


def _spectra() -> Row:
    rng, wavelengths = np.random.default_rng(0), np.linspace(0, 1, 401)
    peaks = np.exp(-(((wavelengths - rng.random((12, 1))) / 0.04) ** 2))
    amounts = rng.lognormal(0, 0.3, (60, 12))
    X = amounts @ peaks + 0.003 * rng.normal(size=(60, 401))
    targets = amounts[:, :3] @ [2.0, -1.0, 1.0] + 0.05 * rng.normal(size=60)

    def fit() -> Timed:
        return once(lambda: GraphGuidedRegressorCV(graph=np.c_[:400, 1:401]).fit(X, targets).l1_)

    cold, seconds = fit().seconds, in_turn({"jadmm": fit})["jadmm"].seconds
    return {"jadmm": seconds, "compile": cold - seconds}


def sparse(options: Options) -> Iterator[Entry]:
    """50 non-zeros a row and a chain graph, to 1e-4, each in a process of its own."""

    def measure(n: int) -> Row:
        code = f"from benchmarks.speed.scale import print_sparse; print_sparse({n})"
        return json.loads(in_new_process(code).result)

    for n in (20_000, 200_000):
        yield Entry("sparse", f"{n:,} x {n // 2:,}", functools.partial(measure, n))


def print_sparse(n: int) -> None:
    jax.config.update("jax_enable_x64", True)
    problem = tasks.generated(n, n // 2, per_row=50).problem()
    row = _measure(lambda problem: jadmm.solve(problem, tol=1e-4), problem)
    print(json.dumps(row | {"process MB": _peak_bytes() / 1e6}))


def _peak_bytes() -> float:
    """On Linux, `ru_maxrss` would include the peak of the process that started this one."""
    try:
        with open("/proc/self/status") as status:
            return 1024 * next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    except FileNotFoundError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def derivatives(options: Options) -> Iterator[Entry]:
    """A loss at the solution and its gradient in the strength, beside the forward pass alone."""
    yield Entry("implicit", "`solve`", functools.partial(_derivative, jadmm.solve))
    for name in ("auto", "asvrg"):
        fit = functools.partial(jadmm.run, method=getattr(jadmm.methods, name)(), epochs=30)
        yield Entry("unrolled", f"`run`, `{name}`, 30 epochs", functools.partial(_derivative, fit))


def _derivative(fit: Callable[[jadmm.Problem], jadmm.Solution]) -> Row:
    def fitted_loss(strength: Array, problem: jadmm.Problem) -> Array:
        changed = jadmm.Problem(problem.loss, jadmm.penalties.l1(strength), problem.A)
        return problem.loss.value(fit(changed).x)

    arguments = np.float64(1e-5), tasks.on("a9a").problem()
    backward = compiled(jax.value_and_grad(fitted_loss), *arguments)
    forward = compiled(fitted_loss, *arguments)
    timed = in_turn({"gradient": backward.call, "forward": forward.call}, budget=2)
    if not np.isfinite(timed["gradient"].result[1]):
        raise RuntimeError("the gradient is not finite")
    row = {name: each.seconds for name, each in timed.items()}
    return row | {"compile": backward.seconds, "scratch MB": backward.scratch / 1e6}

"""How time and memory are measured."""

import gc
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

GAP = 1e-6
# A side is called up to this often, and no more once its calls have taken this many seconds.
REPEATS, BUDGET = 5, 0.5

Row = dict[str, Any]


class Entry(NamedTuple):
    """One case of a section. A mean is taken over all the cases of a kind."""

    kind: str
    name: str
    measure: Callable[[], Row]


class Timed(NamedTuple):
    seconds: float
    result: Any


def once(work: Callable[..., Any], *arguments: Any) -> Timed:
    start = time.perf_counter()
    result = jax.block_until_ready(work(*arguments))
    return Timed(time.perf_counter() - start, result)


def in_turn(
    sides: Mapping[str, Callable[[], Timed]],
    earlier: Mapping[str, Timed] | None = None,
    budget: float = BUDGET,
) -> dict[str, Timed]:
    """Each side's fastest call. They take turns, so that a slow spell hits them all."""
    runs = {name: [earlier[name]] if earlier and name in earlier else [] for name in sides}
    for _ in range(REPEATS):
        for name, side in sides.items():
            if sum(run.seconds for run in runs[name]) < budget:
                runs[name].append(side())
    return {name: min(calls, key=lambda run: run.seconds) for name, calls in runs.items()}


class Compiled(NamedTuple):
    call: Callable[[], Timed]
    seconds: float
    scratch: int  # bytes, as XLA plans them, apart from the arguments and results
    memory: int  # with those


def compiled(function: Callable[..., Any], *arguments: Any) -> Compiled:
    seconds, program = once(lambda: jax.jit(function).lower(*arguments).compile())
    plan = program.memory_analysis()
    scratch = plan.temp_size_in_bytes
    memory = scratch + plan.argument_size_in_bytes + plan.output_size_in_bytes
    return Compiled(lambda: once(program, *arguments), seconds, scratch, memory)


def at_two_sizes(usual: Compiled, large: Compiled, budget: float = BUDGET) -> tuple[Timed, Timed]:
    """The fastest call of each, after one that does not count.

    A first call pays for memory that the process has never touched. The large program may use up
    the budget in one call, and would then be the only one to have paid.
    """
    usual.call()
    large.call()
    timed = in_turn({"usual": usual.call, "large": large.call}, budget=budget)
    return timed["usual"], timed["large"]


def free_compiled_programs() -> None:
    """Each compiled kernel takes memory maps, and Linux ends a process that has about 65,000."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


def tally(flags: Any) -> str:
    """A flag as "yes" or "no", and those of a sweep's lanes as a count."""
    if np.ndim(flags):
        return f"{np.count_nonzero(flags)} of {np.size(flags)}"
    return "yes" if flags else "no"


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))

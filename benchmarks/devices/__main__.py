"""Times first and later calls on JAX's default device and on the CPU, and judges them in NumPy.

A fit is FALSE if its objective lies further above the optimum than its gap says, or than tol when
it is CONVERGED, or if its gradient is wrong. It is short if it is honest and not CONVERGED.
"""

import argparse
import itertools
import multiprocessing
import os
import sys
import time
from collections.abc import Iterator
from typing import Any

import jax

from .jobs import JOBS
from .measuring import TOL, Outcome, Task, measured

# Processes that compile side by side, at most. Each holds its job's data.
MOST_WORKERS = 8


def outcomes(tasks: list[Task], options: Any) -> Iterator[tuple[Task, Outcome]]:
    context, end = multiprocessing.get_context("spawn"), time.monotonic() + options.seconds
    with context.Manager() as manager:
        for start in range(0, len(tasks), options.jobs):
            wave = tasks[start : start + options.jobs]
            if time.monotonic() >= end:
                yield from ((task, Outcome("out of time")) for task in wave)
                continue
            shared = options.scale, manager.Barrier(len(wave)), manager.Lock()
            with context.Pool(len(wave), maxtasksperchild=1) as pool:
                pending = [pool.apply_async(measured, (task, *shared)) for task in wave]
                for task, result in zip(wave, pending, strict=True):
                    try:
                        yield task, result.get(max(end - time.monotonic(), 0))
                    except multiprocessing.TimeoutError:
                        yield task, Outcome("out of time")
                    except Exception as error:
                        print(f"{task}: {error!r}", file=sys.stderr)
                        yield task, Outcome("error")


def has_failed(found: dict[Task, Outcome]) -> bool:
    """Whether any fit is neither ok nor short, or is short where the CPU's is not."""
    allowed = {"ok": ("ok",), "short": ("ok", "short")}
    return any(
        outcome.verdict not in allowed.get(found[task._replace(platform="cpu")].verdict, ())
        for task, outcome in found.items()
    )


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.devices", description=__doc__)
    add, workers = parser.add_argument, min(os.cpu_count() or 1, MOST_WORKERS)
    add("--only", nargs="+", choices=JOBS, default=list(JOBS), help="some of the jobs")
    add("--dtype", nargs="+", choices=TOL, default=list(TOL))
    add("--scale", type=float, default=1, help="a factor on the rows, points or layers")
    add("--jobs", type=int, default=workers, help="processes that make first calls side by side")
    add("--seconds", type=float, default=460, help="after which the rest is given up")
    options = parser.parse_args()
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the processes share a GPU
    default, found = jax.devices()[0], {}
    platforms = dict.fromkeys([default.platform, "cpu"])
    tasks = [Task(*each) for each in itertools.product(options.only, options.dtype, platforms)]
    print(f"JAX {jax.__version__} on {default.device_kind}, with {os.cpu_count()} CPU cores\n")
    print("| job | dtype | device | verdict | excess | gap | epochs | first, s | later, ms |")
    print("|---" * 9 + "|")
    for task, outcome in outcomes(tasks, options):
        found[task], (verdict, excess, gap, epochs, first, later) = outcome, outcome
        figures = f"{excess:.1e} | {gap:.1e} | {epochs} | {first:.1f} | {1000 * later:.1f}"
        print(f"| {' | '.join(task)} | {verdict} | {figures} |", flush=True)
    return int(has_failed(found))


if __name__ == "__main__":
    sys.exit(main())

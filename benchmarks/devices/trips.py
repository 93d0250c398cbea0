"""Counts the trips of all loops in a solve with an accelerator's algorithms, at two sizes.

An accelerator launches kernels on every trip, so the count should hardly grow with the points.
Any device can count them.
"""

import argparse
import contextlib
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax import lax

import jadmm
from jadmm import losses, operators, penalties
from jadmm._base import device


@contextlib.contextmanager
def counting() -> Iterator[list[int]]:
    """Loops that are traced in this context add their trips to the list as they run."""
    trips: list[int] = []
    scan, while_loop, fori_loop, map_ = lax.scan, lax.while_loop, lax.fori_loop, lax.map

    def count(amount: Any) -> None:
        jax.debug.callback(lambda amount: trips.append(int(amount)), amount)

    def counted_scan(step: Any, start: Any, rows: Any = None, **options: Any) -> Any:
        count(options.get("length") or len(jax.tree.leaves(rows)[0]))
        return scan(step, start, rows, **options)

    def counted_while(going: Any, step: Any, start: Any) -> Any:
        last, amount = while_loop(
            lambda c: going(c[0]), lambda c: (step(c[0]), c[1] + 1), (start, 0)
        )
        count(amount)
        return last

    def counted_fori(first: Any, last: Any, step: Any, start: Any) -> Any:
        count(last - first)
        return fori_loop(first, last, step, start)

    def counted_map(function: Any, rows: Any, batch_size: int | None = None) -> Any:
        count(len(jax.tree.leaves(rows)[0]) // (batch_size or 1))
        return map_(function, rows, batch_size=batch_size)

    loops = {"scan": counted_scan, "while_loop": counted_while, "fori_loop": counted_fori}
    jax.clear_caches()
    with mock.patch.multiple(lax, map=counted_map, **loops):
        yield trips
        jax.effects_barrier()
    jax.clear_caches()


def signal(n: int, order: int) -> jadmm.Problem:
    """A noisy signal with a jump, or a bend, at every hundredth point."""
    rng = np.random.default_rng(0)
    knots = rng.normal(size=n // 100 + 1)
    places = np.arange(n) // 100 if order == 1 else np.arange(n) / 100
    y = np.interp(places, np.arange(len(knots)), knots) + 0.3 * rng.normal(size=n)
    loss = losses.squared(operators.identity(n), y)
    return jadmm.Problem(loss, penalties.l1(3.0**order / n), operators.differences(n, order))


def survival(n: int) -> jadmm.Problem:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 10))
    loss = losses.cox(X, rng.exponential(np.exp(X[:, 0] - X[:, 1])), rng.random(n) < 0.7)
    return jadmm.Problem(loss, penalties.l1(0.01))


PROBLEMS: dict[str, Callable[[int], jadmm.Problem]] = {
    "chain": lambda n: signal(n, 1),
    "trend": lambda n: signal(n, 2),
    "cox": survival,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.devices.trips", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--points", type=int, nargs="+", default=[2000, 20_000])
    parser.add_argument("--cpu", action="store_true", help="with the CPU's algorithms")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("| problem | points | status | epochs | trips | for each epoch |\n" + "|---" * 6 + "|")
    for name in options.only:
        for n in options.points:
            with device.targeting(device.CPU if options.cpu else device.GPU), counting() as trips:
                solution = jadmm.solve(PROBLEMS[name](n))
            status, epochs = jadmm.Status(int(solution.status)).name, int(solution.epochs)
            counts = f"{epochs} | {sum(trips):,} | {sum(trips) // epochs:,}"
            print(f"| {name} | {n:,} | {status} | {counts} |", flush=True)


if __name__ == "__main__":
    main()

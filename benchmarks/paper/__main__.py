"""Reruns the paper's experiments, and writes figures, results.json and a verdict on each claim."""

import argparse
import functools
import json
import os
import platform
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import jax
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import jadmm

from . import claims, data, figures, findings, logistic, race, svm
from .download import DataError
from .race import Record

DOCS = Path(__file__).resolve().parents[2] / "docs"
PAGE = Path(__file__).with_name("README.md")
WITH_RIDGE = ("a9a", "w8a")
# More threads finish sooner, but each job holds copies of its data.
MOST_THREADS = 4


def _in_parallel(jobs: Mapping[Any, Callable[[], Any]]) -> dict[Any, Any]:
    """For untimed work. An inner loop uses one core, and JAX releases the GIL."""
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, MOST_THREADS))
    try:
        futures = {pool.submit(job): name for name, job in jobs.items()}
        finished = tqdm(as_completed(futures), "tuning", total=len(jobs))
        return {futures[future]: future.result() for future in finished}
    finally:
        pool.shutdown(cancel_futures=True)


def measure(folder: Path | None, quick: bool) -> Record:
    start, budget = time.perf_counter(), race.QUICK if quick else race.FULL
    # All files are read first, so that a missing one is reported at once.
    names = ["a9a"] if quick else list(data.SIZES)
    splits = {name: data.load(name, folder, budget.max_rows) for name in names}
    news = data.newsgroups(folder)

    edges = {
        name: jadmm.graphs.learn(split.train[0]) for name, split in tqdm(splits.items(), "graphs")
    }

    def logistic_job(name: str, l2: float) -> Callable[[], Any]:
        return functools.partial(logistic.prepare, splits[name], edges[name], l2, budget)

    # The jobs that can reuse the compiled code of the first ones come last.
    races = {("lasso", splits[name].title): logistic_job(name, 0.0) for name in names}
    races["svm", ""] = functools.partial(svm.prepare, news, budget)
    for name in (name for name in names if name in WITH_RIDGE):
        races["ridge", splits[name].title] = logistic_job(name, logistic.L2)
    studies = {
        study.__name__: functools.partial(study, splits["a9a"], edges["a9a"])
        for study in (findings.momentum, findings.linear_rate, findings.memory)
    }
    ready = _in_parallel({**races, **studies})

    results: Record = {name: ready[name] for name in studies}
    for kind, title in tqdm(races, "timing"):
        record = ready[kind, title]()
        results[kind] = results.get(kind, {}) | {title: record} if title else record

    device = jax.devices()[0].device_kind
    results["run"] = {
        "command": "python -m benchmarks.paper" + " --quick" * quick,
        "seconds": time.perf_counter() - start,
        "jax": jax.__version__,
        "machine": f"{os.cpu_count()} {platform.machine()} cores (device: {device})",
        "budget": budget._asdict(),
    }
    return results


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, metavar="FOLDER", help="the data files (default: download them)")
    add("--out", type=Path, metavar="FOLDER", default=Path("results/paper"), help="the output")
    add("--redraw", action="store_true", help="measure nothing; use the results.json in --out")
    group = parser.add_mutually_exclusive_group()
    group.add_argument("--quick", action="store_true", help="a small run that checks the code")
    group.add_argument("--docs", action="store_true", help="also update the tables and figures")
    options = parser.parse_args(arguments)

    jax.config.update("jax_enable_x64", True)
    if options.quick:  # nearly all of a small run is compiling
        flags = ["--xla_backend_optimization_level=0", os.environ.get("XLA_FLAGS", "")]
        if jax.__version__.startswith("0.10."):
            flags.insert(0, "--xla_cpu_use_fusion_emitters=false")
        os.environ["XLA_FLAGS"] = " ".join(flags)
    stored = options.out / "results.json"
    try:
        options.out.mkdir(parents=True, exist_ok=True)
        if not options.redraw:
            # LAPACK's threads spin after each call, and would slow the epochs that are timed next.
            with threadpool_limits(1, user_api="blas"):
                stored.write_text(json.dumps(measure(options.data, options.quick)))
        results = json.loads(stored.read_text())
    except (DataError, OSError) as error:
        sys.exit(f"error: {error}")

    text = claims.markdown(results)
    (options.out / "claims.md").write_text(text, encoding="utf-8")
    figures.save(results, options.out)
    if options.docs:
        PAGE.write_text(claims.with_generated(PAGE.read_text("utf-8"), text), encoding="utf-8")
        figures.save(results, DOCS / "figures")
    for claim in claims.claims(results):
        print(f"{claim.text}\n    {claim.verdict}")
    print(f"Figures, results.json and claims.md are in {options.out}")


if __name__ == "__main__":
    main()

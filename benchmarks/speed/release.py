"""An earlier release, taken from git's history and run in a process of its own.

This module must not import jadmm: that process imports it to choose which jadmm it gets.
"""

import functools
import io
import multiprocessing
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax

from .timing import Timed, free_compiled_programs, once

RELEASE = "99e50ad"
ROOT = Path(__file__).resolve().parents[2]
CACHE = Path.home() / ".cache" / "jadmm"

_work: list[Callable[[], Any]] = []  # in the release's process: what it is to time


def present_commit() -> str:
    """The last commit that changed the package, with a plus if it has been edited since."""

    def git(*command: str) -> str:
        arguments = ["git", *command, "--", "jadmm"]
        return subprocess.run(arguments, cwd=ROOT, capture_output=True, text=True).stdout.strip()

    return git("log", "-1", "--format=%h") + "+" * bool(git("status", "--porcelain"))


@functools.cache
def folder() -> Path:
    """The folder that holds the release's package."""
    if not (target := CACHE / RELEASE).exists():
        command = ["git", "archive", RELEASE, "jadmm"]
        archive = subprocess.run(command, cwd=ROOT, check=True, capture_output=True).stdout
        CACHE.mkdir(parents=True, exist_ok=True)
        partial = tempfile.mkdtemp(dir=CACHE)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(partial, filter="data")
        Path(partial).rename(target)
    return target


def _begin(path: Path) -> None:
    sys.path.insert(0, str(path))
    import jadmm

    assert Path(jadmm.__file__).is_relative_to(path), jadmm.__file__
    jax.config.update("jax_enable_x64", True)
    # Its later calls alone are timed here, so it may keep its programs from run to run.
    jax.config.update("jax_compilation_cache_dir", str(path / "programs"))


@functools.cache
def _process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _begin, (folder(),))


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """The function's result, with the release as its jadmm."""
    return _process().submit(function, *arguments).result()


def _load(work: Callable[[], Any]) -> None:
    free_compiled_programs()
    _work[:] = [work]
    work()


def _time() -> Timed:
    return once(_work[0])


def side(work: Callable[[], Any]) -> Callable[[], Timed]:
    """Compiles `work` with the release, and returns what times it there."""
    call(_load, work)
    return functools.partial(call, _time)


def stop() -> None:
    """Ends the process, if there is one, and so frees its compiled programs."""
    if _process.cache_info().currsize:
        _process().shutdown()
        _process.cache_clear()

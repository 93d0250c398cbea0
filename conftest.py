"""Which tests and docstring examples run, and with what settings of JAX."""

import ctypes
import gc
import importlib.metadata
import os
import re
import tempfile
import time
from pathlib import Path

import pytest

from benchmarks.reference import NEEDED, PRESENT

# The tests' problems are small, so compiling takes nearly all the time. These flags halve it.
FLAGS = [
    "--xla_backend_optimization_level=0",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops,"
    "while-loop-trip-count-annotator",
]
if importlib.metadata.version("jaxlib").startswith("0.10."):
    FLAGS.append("--xla_cpu_use_fusion_emitters=false")
# A worker inherits them. They are part of the disk cache's keys, so they must not be added twice.
if (_flags := " ".join(FLAGS)) not in os.environ.get("XLA_FLAGS", ""):
    os.environ["XLA_FLAGS"] = f"{_flags} {os.environ.get('XLA_FLAGS', '')}"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin, and starve the workers
os.environ.setdefault("MPLBACKEND", "agg")
gc.set_threshold(100_000)  # tracing makes many small objects, and few cycles

# The tests that get the marker `extras`, by a pattern in their id.
EXTRAS = [
    r"test_host\.py",
    r"estimators/test_(tables|scoring|separation)\.py",
    r"test_plot\.py",
    r"test_own_file\.py",
    r"check_estimator\[GraphGuidedClassifierCV",
    r"reference_has_every",
]
# A docstring example that makes one of these calls compiles a solver, and so counts as slow.
SOLVER_CALL = re.compile(r"\b(solve|sweep|run|fit|cross_validate|strength_grid)\(")
SLOW_LEFT_OUT = pytest.StashKey[bool]()


def pytest_configure(config):
    _leave_out_slow_tests_unless_some_are_chosen(config)
    _share_one_compilation_cache(config)

    import hypothesis
    import jax  # only now, since it reads the environment once

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_numpy_rank_promotion", "raise")
    hypothesis.settings.register_profile(
        "seeded", derandomize=True, deadline=None, database=None, max_examples=20
    )
    hypothesis.settings.load_profile("seeded")


def _leave_out_slow_tests_unless_some_are_chosen(config):
    """A path, `-m`, `-k` or `--lf` gets exactly the tests that it names, slow or not."""
    option = config.option
    if not (
        option.file_or_dir or option.markexpr or option.keyword or getattr(option, "lf", False)
    ):
        option.markexpr = "not slow"
        config.stash[SLOW_LEFT_OUT] = True


def _share_one_compilation_cache(config):
    """The workers, and the processes that tests start, find the cache through the environment.

    It is new for each run unless JAX_COMPILATION_CACHE_DIR names one. JAX takes no lock, so a
    reader may meet a half-written file. It then warns, which pyproject.toml allows, and compiles.
    A test can still count programs, since JAX reports one that it loads as one that it compiles.
    """
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="jadmm-tests-", ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        if item.get_closest_marker("shared"):
            item.add_marker("slow")
            if not PRESENT:
                item.add_marker(pytest.mark.skip(reason=NEEDED))
        if isinstance(item, pytest.DoctestItem) and any(
            SOLVER_CALL.search(example.source) for example in item.dtest.examples
        ):
            item.add_marker("slow")
    for pattern in EXTRAS:
        matches = [item for item in items if re.search(pattern, item.nodeid)]
        if not matches and "extras" in config.option.markexpr and not config.option.file_or_dir:
            raise pytest.UsageError(f"no test matches {pattern}, which conftest.py lists in EXTRAS")
        for item in matches:
            item.add_marker("extras")


def pytest_terminal_summary(terminalreporter, config):
    if SLOW_LEFT_OUT in config.stash:
        terminalreporter.write_line("The slow tests were left out. Add `-m slow` to run them.")


# A worker frees its compiled programs past this many bytes, or this many memory maps. Each kernel
# takes some, and Linux ends a process that has about 65,000.
MOST_BYTES, MOST_MAPS = 1.5e9, 35_000
_kept = [0]  # the bytes that were left the last time
# Listing the maps takes longer than most tests, so it waits for this many seconds of CPU time.
SECONDS_BETWEEN_CHECKS = 2
_checked = [0.0]  # the CPU time at the last check


def _resident():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


@pytest.fixture(autouse=True)
def _free_compiled_programs():
    yield
    maps, now = Path("/proc/self/maps"), time.process_time()
    if now < _checked[0] + SECONDS_BETWEEN_CHECKS or not maps.exists():
        return
    _checked[0] = now
    if _resident() > max(MOST_BYTES, 1.2 * _kept[0]) or maps.read_bytes().count(b"\n") > MOST_MAPS:
        import jax

        jax.clear_caches()
        gc.collect()
        if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):  # glibc keeps freed memory
            trim(0)
        _kept[0] = _resident()

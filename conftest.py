"""JAX's settings for the tests and the docstring examples."""

import ctypes
import gc
import importlib.metadata
import os
import re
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
os.environ["XLA_FLAGS"] = " ".join([*FLAGS, os.environ.get("XLA_FLAGS", "")])
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin, and starve the workers
os.environ.setdefault("MPLBACKEND", "agg")
gc.set_threshold(100_000)  # tracing makes many small objects, and few cycles


# The tests that get each marker, by a pattern in their id. Moving a file leaves it in.
MARKED = {
    "quick": r"test_(solve|sweep|certificate|structure|pytree|rows|penalties)\.py"
    r"|never_falsely\[logistic",
    "extras": r"test_(host|plot|own_file)\.py|check_estimator\[GraphGuidedClassifierCV"
    r"|reference_has_every",
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("shared") and not PRESENT:
            item.add_marker(pytest.mark.skip(reason=NEEDED))
        for marker, pattern in MARKED.items():
            if re.search(pattern, item.nodeid):
                item.add_marker(marker)


def pytest_configure():
    import hypothesis
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_numpy_rank_promotion", "raise")
    hypothesis.settings.register_profile(
        "seeded", derandomize=True, deadline=None, database=None, max_examples=20
    )
    hypothesis.settings.load_profile("seeded")


# A worker frees its compiled programs past this many bytes, or this many memory maps. Each kernel
# takes some, and Linux ends a process that has about 65,000.
MOST_BYTES, MOST_MAPS = 1.5e9, 35_000
_kept = [0]  # the bytes that were left the last time


def _resident():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


@pytest.fixture(autouse=True)
def _free_compiled_programs():
    yield
    if not (maps := Path("/proc/self/maps")).exists():
        return
    if _resident() > max(MOST_BYTES, 1.2 * _kept[0]) or maps.read_bytes().count(b"\n") > MOST_MAPS:
        import jax

        jax.clear_caches()
        gc.collect()
        if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):  # glibc keeps freed memory
            trim(0)
        _kept[0] = _resident()

"""JAX's settings for the tests and the docstring examples."""

import gc
import importlib.metadata
import os
import re
from pathlib import Path

import pytest

# The tests' problems are small, so compiling takes nearly all the time. These flags halve it.
FLAGS = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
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


@pytest.fixture(autouse=True)
def _free_compiled_programs():
    """Each compiled kernel takes memory maps, and Linux ends a process that has about 65,000."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        import jax

        jax.clear_caches()
        gc.collect()

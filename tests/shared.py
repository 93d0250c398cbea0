"""The reference problems, which live in a folder beside the checkout."""

import jax
import pytest

from benchmarks.reference import FOLDER, datasets

__all__ = ["FOLDER", "datasets", "needs_shared", "optimised"]

needs_shared = pytest.mark.shared  # conftest.py skips these where the folder is missing


def optimised(function):
    """Compiled with the optimiser, which the tests turn off, for long runs on real data."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 2})

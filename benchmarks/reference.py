"""The reference problems: real data, graphs and known optima, kept outside the repository."""

import functools
import importlib.util
import os
import sys
from pathlib import Path
from typing import Any

FOLDER = Path(os.environ.get("JADMM_SHARED", Path(__file__).resolve().parents[2] / "shared"))
PRESENT = (FOLDER / "reference" / "optima.json").exists()
NEEDED = "needs the reference data in ../shared, or in the folder named by JADMM_SHARED"


def _module(name: str) -> Any:
    spec = importlib.util.spec_from_file_location(name, FOLDER / "reference" / f"{name}.py")
    if not PRESENT or spec is None or spec.loader is None:
        raise FileNotFoundError(f"this {NEEDED}")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@functools.cache
def datasets() -> Any:
    """The folder's own loader, with `load` cached."""
    module = _module("datasets")
    module.load = functools.cache(module.load)
    return module


@functools.cache
def layer_jobs() -> Any:
    """The folder's batches of small problems, and an ADMM for them that is written by hand."""
    return _module("layers")


@functools.cache
def large_jobs() -> Any:
    """The folder's generators of large sparse lassos."""
    return _module("large")


@functools.cache
def structured() -> Any:
    """The folder's generators of jobs with a long x. They import its loader by name."""
    sys.modules["datasets"] = datasets()
    try:
        return _module("structured")
    finally:
        del sys.modules["datasets"]

"""Many draws of one structure, with Clarabel's optima remembered on disk."""

import time
import traceback
from pathlib import Path

import jax
import joblib

from .draws import STRUCTURES
from .reference import reference
from .trials import trial

CACHE = Path.home() / ".cache" / "jadmm" / "optima"


def chosen(only):
    """The structures whose name is, or else contains, one of these comma-separated words."""
    names = {str(structure): structure for structure in STRUCTURES}
    words = only.split(",")
    return [
        structure
        for name, structure in names.items()
        if any(word == name or (word not in names and word in name) for word in words)
    ]


def seeds(structure, draws, first=0):
    """This structure's part of `draws` draws over all the structures. Large ones get fewer."""
    total = sum(other.size[2] for other in STRUCTURES)
    return range(first, first + max(round(draws * structure.size[2] / total), 1))


def attempt(structure, seeds, cache=CACHE):
    """The outcomes, the first error if a draw raised one, and the CPU seconds."""
    jax.config.update("jax_enable_x64", True)
    remembered = joblib.Memory(cache, verbose=0).cache(reference)
    start, outcomes, error = time.process_time(), [], None
    for seed in seeds:
        try:
            outcomes += trial(structure, seed, remembered)
        except Exception as raised:
            error = error or f"seed {seed}: {traceback.format_exception_only(raised)[0].strip()}"
            if not outcomes:
                break
    jax.clear_caches()  # a process can hold only so many compiled kernels
    return structure, outcomes, error, time.process_time() - start

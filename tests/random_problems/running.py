"""Many draws of one structure."""

import dataclasses
import hashlib
import pickle
import time
import traceback
from pathlib import Path

import jax
import numpy as np
import scipy.sparse as sp

from .draws import LANES
from .reference import reference
from .structures import structures
from .trials import trial


def seeds(structure, draws, first=0):
    """This structure's part of `draws` problems over all the structures. Large ones get fewer."""
    total = sum(
        other.share * (len(LANES) if other.path == "sweep" else 1) for other in structures()
    )
    return range(first, first + max(round(draws * structure.share / total), 1))


def remembered(cache):
    """`reference`, with its results kept in that folder unless it is None."""
    if cache is None:
        return reference
    Path(cache).mkdir(parents=True, exist_ok=True)

    def stored(case, thorough=False):
        # joblib.Memory would take longer to name and describe a case than jadmm does to solve it.
        fields = {f.name: _contents(getattr(case, f.name)) for f in dataclasses.fields(case)}
        given = {name: each for name, each in fields.items() if each is not None}
        path = Path(cache, hashlib.sha256(repr((given, thorough)).encode()).hexdigest()[:32])
        try:
            return pickle.loads(path.read_bytes())
        except (FileNotFoundError, EOFError):  # the second if another process is writing it
            path.write_bytes(pickle.dumps(found := reference(case, thorough)))
            return found

    return stored


def _contents(value):
    if sp.issparse(value):
        return [_contents(part) for part in (value.data, value.indices, value.indptr)]
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype.name, hashlib.sha256(value.tobytes()).hexdigest()
    return value


def attempt(structure, seeds, cache=None, **options):
    """The outcomes, the first error if a draw raised one, and the CPU seconds."""
    start, outcomes, error, reference = time.process_time(), [], None, remembered(cache)
    for seed in seeds:
        try:
            outcomes += trial(structure, seed, reference, **options)
        except Exception as raised:
            error = error or f"seed {seed}: {traceback.format_exception_only(raised)[0].strip()}"
            if not outcomes:
                break
    jax.clear_caches()  # a process can hold only so many compiled kernels
    return structure, outcomes, error, time.process_time() - start

"""The one place that knows which kind of device a program is for.

A CPU wants loops over scalars, and blocks that fit its cache. An accelerator pays for each launch
of a kernel, so it wants few, wide steps. Where the data are concrete, a driver declares their
device with `targeting`, and only its way is traced. A tracer has no device, so there `select`
traces both ways and leaves the choice to the compiler.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
from jax import lax

from . import control
from .settings import BLOCK_ENTRIES, MEMORY_ENTRIES

T = TypeVar("T")

# Entries in an accelerator's block of rows. Reading them takes longer than launching the kernels.
WIDE_BLOCK_ENTRIES = 2**24
# The bytes of an accelerator that does not report its own.
USUAL_MEMORY = 2**34
# XLA's float32 quotient on a GPU can be off by this many rounding units. On a CPU it is rounded.
DIVISION_UNITS = 2
# The share of an accelerator's memory that the lanes of a sweep may take, in float64.
LANES_SHARE = 1 / 4


class Target(NamedTuple):
    """The properties of a device on which the solver's algorithms and sizes depend."""

    platform: str  # "cpu", "gpu" or "tpu"
    memory: int = USUAL_MEMORY  # in bytes

    @property
    def is_cpu(self) -> bool:
        return self.platform == "cpu"

    @property
    def has_float64(self) -> bool:
        return self.platform != "tpu"

    @property
    def block_entries(self) -> int:
        """The entries in a block of rows."""
        return BLOCK_ENTRIES if self.is_cpu else WIDE_BLOCK_ENTRIES

    @property
    def lane_entries(self) -> int:
        """The entries of working memory that all the lanes of a block may take."""
        return MEMORY_ENTRIES if self.is_cpu else int(LANES_SHARE * self.memory / 8)


CPU, GPU = Target("cpu"), Target("gpu")

# JAX makes this part of the key of every trace, so no cached program outlives its choices.
_declared = jax.make_user_context(None)


@contextlib.contextmanager
def targeting(target: Target) -> Iterator[None]:
    """Makes the choices for this target, on whichever device the programs then run."""
    with _declared(target):
        yield


def anchor(data: Any) -> Any:
    """The tree's first array that is committed to its devices, or None. JAX computes beside it."""
    known = (leaf for leaf in jax.tree.leaves(data) if not isinstance(leaf, jax.core.Tracer))
    return next((leaf for leaf in known if getattr(leaf, "committed", False)), None)


def target(data: Any = None) -> Target:
    """The declared target, or else the device on which JAX would compute with `data`."""
    if _declared.value is not None:
        return _declared.value
    if (placed := anchor(data)) is not None:
        return _described(next(iter(placed.sharding.addressable_devices)))
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    if default is None:
        return _described(jax.local_devices()[0])._replace(platform=jax.default_backend())
    return _described(jax.local_devices(backend=default)[0] if type(default) is str else default)


@functools.cache
def _described(device: Any) -> Target:
    if device.platform == "cpu":
        return CPU
    return Target(device.platform, (device.memory_stats() or {}).get("bytes_limit", USUAL_MEMORY))


def is_declared() -> bool:
    """Whether the target is known as the program is traced."""
    return _declared.value is not None


def select(cpu: Callable[[], T], accelerator: Callable[[], T]) -> T:
    """The result of the way that suits the device. Both must give the same shapes."""
    if is_declared():
        return cpu() if target().is_cpu else accelerator()
    return lax.platform_dependent(
        cpu=lambda: control.varying(cpu()), default=lambda: control.varying(accelerator())
    )


def with_size(size: Callable[[Target], int], function: Callable[[int], T]) -> T:
    """`function` of the size that suits the device. It is traced once if the sizes agree."""
    if is_declared():
        return function(size(target()))
    small, large = size(CPU), size(GPU)
    if small == large:
        return function(small)
    return select(lambda: function(small), lambda: function(large))

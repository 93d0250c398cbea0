"""Compiles programs with as much optimisation as their size repays, and keeps only the latest."""

import functools
import inspect
import os
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from .._base import device
from .._base.pytree import full_precision, is_traced

T = TypeVar("T")

# Up to this many numbers in the data, and in a d x d matrix, a solve takes milliseconds even
# without XLA's optimiser, which would take seconds.
SMALL = 2**15
# Up to this many, the optimiser's first level runs as fast as its last, and compiles twice as soon.
MEDIUM = 2**22
# A sweep counts as larger from this many solves on.
FEW_SOLVES = 64
# The programs that are kept. Each takes about 32 MB and up to 1,700 memory maps, of which Linux
# allows a process 65,530.
KEPT_PROGRAMS = 24
# XLA's older code generator is quicker, but its scatters are slow. JAX 0.11 has dropped it.
OLD_GENERATOR = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}

_programs: OrderedDict[tuple[int, Hashable], Any] = OrderedDict()
_lock = threading.RLock()


@jax.tree_util.register_static
class _Context:
    """Stands for the settings under which JAX traces, such as `jax_enable_x64`.

    `jit` makes a new one when they change, and drops it in `jax.clear_caches`.
    """

    def __init__(self) -> None:
        weakref.finalize(self, _forget, id(self))


def _forget(context: int) -> None:
    with _lock:
        for key in [key for key in list(_programs) if key[0] == context]:
            _programs.pop(key, None)


@jax.jit
def _probe() -> tuple[Any, _Context]:
    return jnp.zeros(()), _Context()


def is_outermost(arguments: Any) -> bool:
    """Whether nothing is being traced, not even a `jit` whose tracers are not among these."""
    return not is_traced(arguments) and not is_traced(_probe())


def kept(key: Hashable, build: Callable[[], T]) -> T:
    """The program of this key, which is built if it is not among those that were used last."""
    context = _probe()[1]
    whole_key = id(context), key
    with _lock:
        program = _programs.get(whole_key)
    program = build() if program is None else program
    with _lock:
        _programs[whole_key] = program
        _programs.move_to_end(whole_key)
        while len(_programs) > KEPT_PROGRAMS:
            _programs.popitem(last=False)
    return program


def driver(*static: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` with exact products, for a function of a problem. `static` names arguments."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        signature = inspect.signature(function)

        def call(problem: Any, *args: Any, solves: int = 1, **kwargs: Any) -> Any:
            given = signature.bind(problem, *args, **kwargs).arguments
            fixed = {name: given.pop(name) for name in static if name in given}
            leaves, tree = jax.tree.flatten(given)
            # Only an outermost `jit` may have options.
            outermost = is_outermost(leaves)
            options = compiler_options(problem, solves) if outermost else None

            def build() -> Any:
                exact: Any = full_precision(functools.partial(function, **fixed))
                exact.__name__ = function.__name__  # for JAX's logs and profiles
                return jax.jit(exact, compiler_options=options)

            # A history is padded with other values while `debug_nans` is on.
            settings = *fixed.items(), str(options), bool(jax.debug_nans.value)
            key = function, tree, tuple(map(jax.typeof, leaves)), settings
            program = kept(key, build)
            if outermost:
                with device.targeting(device.target(leaves)):
                    return program(**given)
            # Under `grad` this call traces a user's derivative rule, after the function itself.
            with jax.default_matmul_precision("highest"):
                return program(**given)

        return call

    return decorate


def entries(problem: Any) -> int:
    """The numbers that a problem holds."""
    return sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(problem))


def compiler_options(problem: Any, solves: int = 1) -> dict[str, Any] | None:
    """XLA's options for this many solves in one program. They depend on sizes alone."""
    size = entries(problem) * max(solves / FEW_SOLVES, 1)
    level = int(max(size, problem.loss.dim**2) > SMALL)
    if not device.target(problem).is_cpu or size > MEDIUM or (level and _user_sets_level()):
        return None
    options: dict[str, Any] = {
        "xla_backend_optimization_level": level,
        # On nested loops these two run a dozen times over, and take up to a third of the time.
        "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
    }
    return options if level and problem.loss.storage.is_sparse else options | OLD_GENERATOR


def by_part(options: dict[str, Any] | None) -> tuple[Any, Any]:
    """The options for the epochs, which take most of a fit's time, and for the other programs,
    which hold most of its code."""
    if options is None:
        return None, None
    level = {} if _user_sets_level() else {"xla_backend_optimization_level": 1}
    return options | level, options | OLD_GENERATOR


def _user_sets_level() -> bool:
    return "optimization_level" in os.environ.get("XLA_FLAGS", "")

"""Compiles a driver, with as much optimisation as the problem's size repays."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._base.pytree import full_precision, is_traced

# Up to this many numbers in the data, and in a d x d matrix, a solve takes milliseconds even
# without XLA's optimiser, which would take seconds.
SMALL = 2**15
# Up to this many, the optimiser's first level runs as fast as its last, and compiles twice as soon.
MEDIUM = 2**22
# A sweep counts as larger from this many solves on.
FEW_SOLVES = 64


def driver(*static: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` with exact products. The choice of optimiser depends on sizes alone."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.cache
        def compiled(level: int | None, sparse: bool, debugging: bool) -> Any:
            """Each has traces of its own, since a history is padded otherwise while `debugging`."""
            options = None if level is None else _options(level, sparse)
            return jax.jit(
                full_precision(function), static_argnames=static, compiler_options=options
            )

        def call(problem: Any, *args: Any, solves: int = 1, **kwargs: Any) -> Any:
            level = _level(problem, solves)
            if level is not None and not is_outermost((problem, args, kwargs)):
                level = None  # no other `jit` may have options
            sparse = bool(level) and problem.loss.storage.is_sparse
            return compiled(level, sparse, bool(jax.debug_nans.value))(problem, *args, **kwargs)

        return call

    return decorate


def _level(problem: Any, solves: int) -> int | None:
    """XLA's level of optimisation, or None for its own default."""
    size = sum(jnp.size(leaf) for leaf in jax.tree.leaves(problem)) * max(solves / FEW_SOLVES, 1)
    if jax.default_backend() != "cpu" or size > MEDIUM:
        return None
    if max(size, problem.loss.dim**2) <= SMALL:
        return 0
    return None if "optimization_level" in os.environ.get("XLA_FLAGS", "") else 1  # the user's wins


def is_outermost(arguments: Any) -> bool:
    """Whether nothing is being traced, not even a `jit` whose tracers are not among these."""
    return not is_traced(arguments) and not is_traced(_probe())


@jax.jit
def _probe() -> Any:
    return jnp.zeros(())


def _options(level: int, sparse: bool) -> dict[str, Any]:
    options: dict[str, Any] = {
        "xla_backend_optimization_level": level,
        # On nested loops these two run a dozen times over, and take up to a third of the time.
        "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
    }
    # The older code generator is quicker, but its scatters are slow. JAX 0.11 has dropped it.
    if jax.__version_info__ < (0, 11) and not sparse:
        options["xla_cpu_use_fusion_emitters"] = False
    return options

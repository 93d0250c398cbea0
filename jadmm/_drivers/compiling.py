"""Compiles a driver, at a low level of optimisation where the problem is small."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._pytree import full_precision, is_traced
from .._settings import SMALL


def driver(*static: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` with exact products. The choice of optimiser depends on sizes alone."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        exact = full_precision(function)
        optimised = jax.jit(exact, static_argnames=static)

        @functools.cache
        def quick() -> Any:
            return jax.jit(exact, static_argnames=static, compiler_options=_quick_options())

        def call(problem: Any, *args: Any, solves: int = 1, **kwargs: Any) -> Any:
            size = sum(jnp.size(leaf) for leaf in jax.tree.leaves(problem))
            small = (  # a sweep counts as larger, from 64 solves on
                size * max(solves / 64, 1) <= SMALL
                and problem.loss.dim**2 <= SMALL
                and jax.default_backend() == "cpu"
            )
            # Only an outermost `jit` may have options.
            outermost = not is_traced((problem, args, kwargs)) and _is_eager()
            return (quick() if small and outermost else optimised)(problem, *args, **kwargs)

        return call

    return decorate


def _is_eager() -> bool:
    """Whether no `jit` is being traced, even one whose tracers are not among the arguments."""
    return not is_traced(_identity(0))


@jax.jit
def _identity(value: Any) -> Any:
    return value


def _quick_options() -> dict[str, Any]:
    options: dict[str, Any] = {"xla_backend_optimization_level": 0}
    if jax.__version_info__ < (0, 11):  # later releases have dropped this one
        options["xla_cpu_use_fusion_emitters"] = False
    return options

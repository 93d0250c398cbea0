"""JAX's loops and branches, in a form that also works inside a user's `shard_map`.

There a value's type says along which axes it varies between devices. A loop's start, such as a
zero, must have the type of its result, so each is declared to vary as the problem does.
"""

import contextvars
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap

T = TypeVar("T")

_axes: contextvars.ContextVar[frozenset[str]] = contextvars.ContextVar("axes", default=frozenset())


def _axes_of(leaf: Any) -> frozenset[str]:
    """The mesh axes along which a traced value varies inside `shard_map`."""
    if not isinstance(leaf, jax.core.Tracer):
        return frozenset()
    kind: Any = jax.typeof(leaf)
    return frozenset(kind.mat.varying if hasattr(kind, "mat") else getattr(kind, "vma", ()))


def varying(tree: T) -> T:
    """Declares every leaf to vary along the mesh axes that the enclosing `within` has found."""

    def cast(leaf: Any) -> Any:
        missing = tuple(sorted(_axes.get() - _axes_of(leaf)))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if _axes.get() else tree


def within(function: Callable[..., T], args: Any, kwargs: Any) -> T:
    """Calls `function` so that its arrays and loops vary along every axis that an argument does."""

    def declared(leaf: Any) -> Any:
        return varying(leaf) if isinstance(leaf, jax.Array) else leaf

    token = _axes.set(_axes.get().union(*map(_axes_of, jax.tree.leaves((args, kwargs)))))
    try:
        if _axes.get():
            args, kwargs = jax.tree.map(declared, (args, kwargs))
        return function(*args, **kwargs)
    finally:
        _axes.reset(token)


def while_loop(going: Callable[[T], Any], step: Callable[[T], T], start: T) -> T:
    return lax.while_loop(going, lambda carry: varying(step(carry)), varying(start))


def fori_loop(first: Any, last: Any, step: Callable[[Any, T], T], start: T) -> T:
    return lax.fori_loop(first, last, lambda k, carry: varying(step(k, carry)), varying(start))


def scan(step: Callable[[Any, Any], Any], start: Any, rows: Any = None, **options: Any) -> Any:
    return lax.scan(lambda carry, row: varying(step(carry, row)), varying(start), rows, **options)


def cond(which: Any, if_true: Callable[..., T], if_false: Callable[..., T], *given: Any) -> T:
    return lax.cond(which, lambda: varying(if_true(*given)), lambda: varying(if_false(*given)))


def switch(which: Any, branches: Sequence[Callable[[], T]]) -> T:
    def declared(branch: Callable[[], T]) -> Callable[[], T]:
        return lambda: varying(branch())

    return lax.switch(which, list(map(declared, branches)))


@custom_vmap
def any_lane(flag: Array) -> Array:
    """Whether the flag is set in any lane of an enclosing `vmap`.

    The result is not batched, so a `cond` on it skips a branch, where `vmap` would compute both.
    """
    return flag


@any_lane.def_vmap
def _over_lanes(size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return any_lane(flag.any()), False

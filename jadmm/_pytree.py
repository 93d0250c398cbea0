"""Immutable records that JAX can transform, and small helpers for trees of arrays."""

import abc
import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self, TypeVar, cast, dataclass_transform

import jax
import jax.numpy as jnp

from ._data.mesh import compiler_shards

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


def static(**options: Any) -> Any:
    """Marks a field as structure: it is hashed, and a new value recompiles."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class _Record(abc.ABC):  # noqa: B024
    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        own_init = "__init__" in vars(cls)
        dataclasses.dataclass(frozen=True, eq=False, repr=False, init=not own_init)(cls)
        fields = dataclasses.fields(cast(Any, cls))
        leaves = [field.name for field in fields if "static" not in field.metadata]
        statics = [field.name for field in fields if "static" in field.metadata]

        def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in leaves]
            return children, tuple(getattr(node, name) for name in statics)

        # JAX rebuilds trees from placeholders, which the checks in an `__init__` would refuse.
        def unflatten(structure: tuple[Any, ...], children: Any) -> Any:
            node = object.__new__(cls)
            vars(node).update(zip(leaves + statics, (*children, *structure), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)


class Pytree(_Record):
    """A frozen dataclass whose fields are leaves, except those marked `static`."""

    def replace(self, **changes: Any) -> Self:
        """A copy with the given fields changed."""
        node = copy.copy(self)
        vars(node).update(changes)
        return node

    def __repr__(self) -> str:
        fields = (f"{name}={describe(value)}" for name, value in vars(self).items())
        return f"{type(self).__name__}({', '.join(fields)})"


def describe(value: Any) -> str:
    """A concrete scalar's value, an array's dtype and shape, or else the repr."""
    if not hasattr(value, "ndim"):
        return repr(value)
    if value.ndim == 0 and not is_traced(value) and jnp.issubdtype(value.dtype, jnp.number):
        return f"{value.item():.7g}"
    return f"{value.dtype}{list(value.shape)}"


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def choose(condition: jax.Array, if_true: T, if_false: T) -> T:
    """`jnp.where` on every leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def cast_floats(tree: T, dtype: Any) -> T:
    """The tree with every floating-point leaf in `dtype`."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, float):
            return jnp.asarray(leaf, dtype)
        floating = hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
        return leaf.astype(dtype) if floating and leaf.dtype != dtype else leaf

    return jax.tree.map(convert, tree)


def full_precision(function: F) -> F:
    """Traces `function` with exact products: GPUs and TPUs otherwise round their factors.

    Every entry to the numerical code passes here, so it is also where XLA takes over the shardings.
    """

    @compiler_shards
    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return cast(F, wrapped)


class Function(Pytree):
    """A user's function as a pytree. A new function recompiles; new leaves do not."""

    call: jax.tree_util.Partial

    @staticmethod
    def of(function: Callable[..., Any]) -> "Function":
        partial = jax.tree_util.Partial
        return Function(function if isinstance(function, partial) else partial(function))

    def __call__(self, *args: Any) -> Any:
        return self.call(*args)

    def hoisted(self, *example: Any) -> "Function":
        """The function, with the traced values that it closes over as leaves.

        A derivative rule sees only its arguments, so that is how such values must reach it.
        """
        # A fresh lambda defeats JAX's cache, which would keep the tracers of finished calls alive.
        converted, captured = jax.closure_convert(lambda *args: self(*args), *example)
        if not captured:
            return self
        return Function(jax.tree_util.Partial(lambda own, *args: converted(*args, *own), captured))

    def __repr__(self) -> str:
        return getattr(self.call.func, "__name__", "function")

"""Immutable records that JAX can transform, and small helpers for trees of arrays."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp

from . import control
from .mesh import compiler_shards
from .program import Bound, Program
from .record import Record, attributes
from .record import static as static

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


class Pytree(Record):
    """An immutable record, declared by annotated fields or by an `__init__` that sets attributes.

    Arrays, floats and other records are leaves. Integers, strings, functions, tuples of those, and
    fields marked `static` are structure.
    """

    def __repr__(self) -> str:
        fields = (f"{name}={describe(value)}" for name, value in attributes(self).items())
        return f"{type(self).__name__}({', '.join(fields)})"


def overrides(node: Any, base: type, name: str) -> bool:
    """Whether the object's class has its own version of a method of `base`."""
    return getattr(type(node), name) is not getattr(base, name)


def describe(value: Any) -> str:
    """Text for a repr: a concrete scalar's value, an array's dtype and shape, or else `repr`."""
    if not hasattr(value, "ndim"):
        return repr(value)
    if value.ndim == 0 and not is_traced(value) and jnp.issubdtype(value.dtype, jnp.number):
        return f"{value.item():.7g}"
    return f"{value.dtype}{list(value.shape)}"


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def choose(condition: jax.Array, if_true: T, if_false: T) -> T:
    """Picks one of two trees of the same structure, by `jnp.where` on every leaf."""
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

    Every entry to the numerical code passes here, so it is also where XLA takes over the shardings,
    and where a caller's strict dtype promotion is lifted for the counts and masks inside.
    """

    @compiler_shards
    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
            return control.within(function, args, kwargs)

    return cast(F, wrapped)


class Function(Pytree):
    """A user's function as a pytree."""

    call: jax.tree_util.Partial | Bound

    @staticmethod
    def of(function: Callable[..., Any]) -> "Function":
        partial = jax.tree_util.Partial
        return Function(function if isinstance(function, partial) else partial(function))

    def __call__(self, *args: Any) -> Any:
        return self.call(*args)

    def hoisted(self, *example: Any) -> "Function":
        """Traces the function now, for arguments like `example`, and lifts out its arrays.

        The arrays that it closes over become leaves, which is also how traced ones reach a
        derivative rule. Two results that compute the same share their compiled programs.
        """
        call: Any = self.call
        if isinstance(old := call.func, Program):
            if old.takes(example) or old.source is None:
                return self
            call = old.source
        return Function(Program(call, example).bound())

    def __repr__(self) -> str:
        function = self.call.func
        return str(getattr(function, "name", getattr(function, "__name__", "function")))

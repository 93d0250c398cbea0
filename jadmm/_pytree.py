"""Immutable records that JAX can transform, and small helpers for trees of arrays."""

import abc
import copy
import dataclasses
import functools
import inspect
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar, cast, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from ._data.mesh import compiler_shards

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


# An annotation made of these words alone does not say that a field holds arrays, so its value does.
PLAIN_WORDS = frozenset(
    ["class", "typing", "collections", "abc", "Optional", "Union", "None", "NoneType", "Any"]
) | {"object", "int", "bool", "str", "tuple", "Tuple", "list", "List", "Sequence", "range"}


def static(**options: Any) -> Any:
    """Marks a field as structure: it is never traced, and a new value recompiles.

    It takes the keywords of `dataclasses.field`. Integers, strings, functions and tuples of them
    are structure without it.

    >>> from jadmm.penalties import Penalty
    >>> class Power(Penalty):
    ...     strength: float
    ...     exponent: float = static(default=2.0)
    """
    return dataclasses.field(metadata={"static": True}, **options)


class _Layout(NamedTuple):
    """The names of a record's attributes."""

    leaves: tuple[str, ...]
    statics: tuple[str, ...]


class _Sealing(abc.ABCMeta):
    """Lets an `__init__` set attributes, and then fixes which of them are leaves."""

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        node = super().__call__(*args, **kwargs)
        layout = _layout(node)
        for name in _members(cls).intersection(layout.leaves + layout.statics):
            if not callable(getattr(node, name)):
                raise TypeError(
                    f"the attribute {name!r} of {cls.__name__} hides a member that its base class "
                    "needs; give it another name"
                )
        object.__setattr__(node, "__layout__", layout)
        return node


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class _Record(metaclass=_Sealing):
    __slots__ = ("__dict__", "__layout__", "__weakref__")

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        _declare_fields(cls)
        jax.tree_util.register_pytree_with_keys(
            cls, _flatten_with_keys, functools.partial(_unflatten, cls), _flatten
        )

    def __getstate__(self) -> dict[str, Any]:
        return _attributes(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            object.__setattr__(self, name, value)
        object.__setattr__(self, "__layout__", _layout(self))

    if not TYPE_CHECKING:

        def __setattr__(self, name: str, value: Any) -> None:
            if hasattr(self, "__layout__"):
                raise dataclasses.FrozenInstanceError(
                    f"cannot assign to {name!r}; replace({name}=...) gives a changed copy"
                )
            object.__setattr__(self, name, value)


def _declare_fields(cls: Any) -> None:
    """Gives the class the fields and `__init__` of a dataclass.

    They are made on a twin, which leaves the class as it was written for a `@dataclass` of its own.
    """
    annotations = inspect.get_annotations(cls)
    namespace = {name: copy.copy(vars(cls)[name]) for name in annotations if name in vars(cls)}
    namespace |= {"__annotations__": annotations, "__module__": cls.__module__}
    if hasattr(cls, "__post_init__"):
        namespace["__post_init__"] = cls.__post_init__
    twins = tuple(vars(base)["__twin__"] for base in cls.__bases__ if "__twin__" in vars(base))
    own_init = "__init__" in vars(cls)
    as_dataclass = dataclasses.dataclass(frozen=True, eq=False, repr=False, init=not own_init)
    twin: Any = as_dataclass(type(cls.__name__, twins, namespace))
    cls.__twin__ = twin
    fields = dataclasses.fields(twin)
    cls.__kinds__ = {field.name: _declared_static(field) for field in fields}
    if fields:
        cls.__dataclass_fields__ = twin.__dataclass_fields__
        cls.__dataclass_params__ = twin.__dataclass_params__
    if not own_init and (len(twins) > 1 or any(field.name in annotations for field in fields)):
        cls.__init__ = twin.__init__


def _declared_static(field: "dataclasses.Field[Any]") -> bool | None:
    """Whether a field is structure, or None if its value must tell."""
    if field.metadata.get("static"):
        return True
    words = set(re.findall(r"\w+", str(field.type)))
    return None if words <= PLAIN_WORDS or words & {"Callable", "callable", "Literal"} else False


def _is_structure(value: Any) -> bool:
    def is_data(leaf: Any) -> bool:
        sized = hasattr(leaf, "dtype") and hasattr(leaf, "shape") and not isinstance(leaf, type)
        counted = isinstance(leaf, np.integer | np.bool_ | str)
        return isinstance(leaf, float | complex | Pytree) or (sized and not counted)

    leaves = jax.tree.leaves(value, is_leaf=lambda node: isinstance(node, Pytree))
    return bool(leaves) and not any(map(is_data, leaves))


@functools.cache
def _members(cls: type) -> frozenset[str]:
    """The methods and properties that jadmm's own base classes give a class."""
    bases = (base for base in cls.__mro__[1:] if base.__module__.startswith("jadmm."))
    members = (item for base in bases for item in vars(base).items())
    return frozenset(name for name, m in members if inspect.isfunction(m) or type(m) is property)


def _layout(node: Any, known: dict[str, bool] | None = None) -> _Layout:
    if (fixed := getattr(node, "__layout__", None)) is not None:
        return cast(_Layout, fixed)
    kinds = node.__kinds__
    present = {*vars(node), *(name for name in node.__slots__ if name in kinds)}
    names = [name for name in kinds if name in present] + sorted(present - kinds.keys())
    kinds = kinds | (known or {})
    statics = tuple(
        name
        for name in names
        if (_is_structure(getattr(node, name)) if kinds.get(name) is None else kinds[name])
    )
    return _Layout(tuple(name for name in names if name not in statics), statics)


def _attributes(node: Any) -> dict[str, Any]:
    layout = _layout(node)
    return {name: getattr(node, name) for name in layout.leaves + layout.statics}


def _flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
    layout = _layout(node)
    structure = layout, *(getattr(node, name) for name in layout.statics)
    return [getattr(node, name) for name in layout.leaves], structure


def _flatten_with_keys(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
    children, structure = _flatten(node)
    keys = map(jax.tree_util.GetAttrKey, structure[0].leaves)
    return list(zip(keys, children, strict=True)), structure


def _unflatten(cls: type, structure: tuple[Any, ...], children: Any) -> Any:
    # JAX rebuilds trees from placeholders, which the checks in an `__init__` would refuse.
    node: Any = object.__new__(cls)
    layout, *statics = structure
    for name, value in zip(layout.leaves + layout.statics, (*children, *statics), strict=True):
        object.__setattr__(node, name, value)
    object.__setattr__(node, "__layout__", layout)
    return node


class Pytree(_Record):
    """An immutable record, declared by annotated fields or by an `__init__` that sets attributes.

    Arrays, floats and other records are leaves. Integers, strings, functions, tuples of those, and
    fields marked `static` are structure.
    """

    def replace(self, **changes: Any) -> Self:
        """A copy with the given fields changed."""
        node, old = object.__new__(type(self)), _layout(self)
        for name, value in (_attributes(self) | changes).items():
            object.__setattr__(node, name, value)
        kept = {name: name in old.statics for name in old.leaves + old.statics}
        kept = {name: is_static for name, is_static in kept.items() if name not in changes}
        object.__setattr__(node, "__layout__", _layout(node, kept))
        return node

    def __repr__(self) -> str:
        fields = (f"{name}={describe(value)}" for name, value in _attributes(self).items())
        return f"{type(self).__name__}({', '.join(fields)})"


def overrides(node: Any, base: type, name: str) -> bool:
    """Whether the object's class has its own version of a method of `base`."""
    return getattr(type(node), name) is not getattr(base, name)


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

    Every entry to the numerical code passes here, so it is also where XLA takes over the shardings,
    and where a caller's strict dtype promotion is lifted for the counts and masks inside.
    """

    @compiler_shards
    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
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

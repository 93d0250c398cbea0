"""How a class becomes an immutable pytree, in whichever style its attributes are written."""

import abc
import builtins
import collections.abc
import copy
import dataclasses
import enum
import functools
import inspect
import sys
import types
import typing
from collections import ChainMap
from typing import TYPE_CHECKING, Any, NamedTuple, Self, cast, dataclass_transform

import jax
import numpy as np

# A type made of these alone does not say that a field holds arrays.
PLAIN = (None, types.NoneType, ..., Any, object, int, bool, str, range)
CONTAINERS = (tuple, list, collections.abc.Sequence, typing.Union, types.UnionType)
# Nor does one that allows any of these, whatever else it names.
NEVER_ARRAYS = (collections.abc.Callable, callable, typing.Literal)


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
    """The names of a record's attributes, split into pytree leaves and static structure."""

    leaves: tuple[str, ...]
    statics: tuple[str, ...]


class _Sealing(abc.ABCMeta):
    """Lets an `__init__` set attributes, and then fixes which of them are leaves."""

    @property
    def __signature__(cls: Any) -> inspect.Signature:
        """The signature of `__init__`, where `inspect` and `help` would show that of `__call__`."""
        own = inspect.signature(cls.__init__)
        return own.replace(parameters=list(own.parameters.values())[1:])

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        node = super().__call__(*args, **kwargs)
        object.__setattr__(node, "__layout__", _layout(node))
        return node


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Record(metaclass=_Sealing):
    """The base of every immutable pytree. Its subclass `Pytree` says how to declare one."""

    __slots__ = ("__dict__", "__layout__", "__weakref__")

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "__twin__" not in vars(cls):  # `dataclass(slots=True)` makes the class a second time
            _declare_fields(cls)
        jax.tree_util.register_pytree_with_keys(
            cls, _flatten_with_keys, functools.partial(_unflatten, cls), _flatten
        )

    def replace(self, **changes: Any) -> Self:
        """A copy with the given fields changed."""
        node, old = object.__new__(type(self)), _layout(self)
        for name, value in (attributes(self) | changes).items():
            object.__setattr__(node, name, value)
        # Arrays, and fields that are declared to be leaves, leave the layout as it is.
        kinds = type(self).__kinds__  # type: ignore[attr-defined]
        if all(
            name in old.leaves and (kinds.get(name) is False or isinstance(value, jax.Array))
            for name, value in changes.items()
        ):
            object.__setattr__(node, "__layout__", old)
            return node
        kept = {name: name in old.statics for name in old.leaves + old.statics}
        kept = {name: is_static for name, is_static in kept.items() if name not in changes}
        object.__setattr__(node, "__layout__", _layout(node, kept))
        return node

    def __getstate__(self) -> dict[str, Any]:
        return attributes(self)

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
            if not callable(value):
                _check_name(type(self), name)
            object.__setattr__(self, name, value)


def _declare_fields(cls: Any) -> None:
    """Gives the class the fields and `__init__` of a dataclass.

    They are generated on a throwaway copy of the class, kept as `__twin__`. That leaves the class
    as it was written, so a user may still decorate it with `@dataclass`.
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
    for field in fields:
        _check_name(cls, field.name)
    # An annotation is read in the module that wrote it, so an inherited field keeps its kind.
    kinds = {
        k: v for base in cls.__mro__[:0:-1] for k, v in vars(base).get("__kinds__", {}).items()
    }
    cls.__kinds__ = {
        field.name: _declared_static(field, cls) if field.name in annotations else kinds[field.name]
        for field in fields
    }
    if fields:
        cls.__dataclass_fields__ = twin.__dataclass_fields__
        cls.__dataclass_params__ = twin.__dataclass_params__
    if not own_init and (len(twins) > 1 or any(field.name in annotations for field in fields)):
        cls.__init__ = twin.__init__


def _declared_static(field: "dataclasses.Field[Any]", cls: type) -> bool | None:
    """Whether a field is structure, or None if its value must tell."""
    if field.metadata.get("static"):
        return True
    return None if _may_be_structure(field.type, cls.__module__) else False


def _is_structure(value: Any) -> bool:
    """Whether a value is static: it is not empty, and holds no float, array or record."""

    def is_data(leaf: Any) -> bool:
        sized = hasattr(leaf, "dtype") and hasattr(leaf, "shape") and not isinstance(leaf, type)
        counted = isinstance(leaf, np.integer | np.bool_ | str)
        return isinstance(leaf, float | complex | Record) or (sized and not counted)

    leaves = jax.tree.leaves(value, is_leaf=lambda node: isinstance(node, Record))
    return bool(leaves) and not any(map(is_data, leaves))


def _check_name(cls: type, name: str) -> None:
    """Refuses an attribute with the name of a method or property that the solvers call."""
    for base in cls.__mro__[1:]:
        member = vars(base).get(name) if base.__module__.startswith("jadmm.") else None
        if inspect.isfunction(member) or isinstance(member, property):
            raise TypeError(
                f"the attribute {name!r} of {cls.__name__} hides {base.__name__}.{name}; "
                "give it another name"
            )


def _layout(node: Any, known: dict[str, bool] | None = None) -> _Layout:
    """Sorts a record's attributes into leaves and statics; `known` says which some of them are."""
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


def attributes(node: Any) -> dict[str, Any]:
    """A record's attributes by name, the leaves first."""
    layout = _layout(node)
    return {name: getattr(node, name) for name in layout.leaves + layout.statics}


def _flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
    layout = getattr(node, "__layout__", None) or _layout(node)
    structure = layout, *[getattr(node, name) for name in layout.statics]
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


def _may_be_structure(annotation: Any, module: str) -> bool:
    """Whether the type allows integers, strings or functions that are not meant as arrays."""
    kinds = _kinds(annotation, module)

    def among(kind: Any, known: tuple[Any, ...]) -> bool:
        return any(kind is other for other in known)

    plain = (among(kind, PLAIN + CONTAINERS) or isinstance(kind, enum.EnumType) for kind in kinds)
    return all(plain) or any(among(kind, NEVER_ARRAYS) for kind in kinds)


def _kinds(annotation: Any, module: str, seen: tuple[str, ...] = ()) -> list[Any]:
    """Every class or special form in the annotation."""
    if isinstance(annotation, typing.ForwardRef):
        annotation = annotation.__forward_arg__
    if isinstance(annotation, str):
        if annotation in seen:  # a recursive alias
            return []
        return _kinds(_evaluated(annotation, module), module, (*seen, annotation))
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (typing.Annotated, typing.Final):
        return _kinds(arguments[0], module, seen)
    if origin is None or origin in NEVER_ARRAYS:
        return [annotation if origin is None else origin]
    return [origin, *(kind for part in arguments for kind in _kinds(part, module, seen))]


class _AnyUse(type):
    """A metaclass whose classes allow `name.attribute` and `name[item]` in an annotation."""

    def __getattr__(cls, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(typing, name, cls)

    def __getitem__(cls, _: Any) -> Any:
        return cls


class _Unknown(metaclass=_AnyUse):
    """Stands for a name that is local to a function, defined later or only for type checkers."""


class _Names(ChainMap[str, Any]):
    """A namespace in which an undefined name is looked up in `typing`, or else is `_Unknown`."""

    def __missing__(self, name: str) -> Any:
        return getattr(_Unknown, name, _Unknown)


def _evaluated(text: str, module: str) -> Any:
    """Evaluates an annotation that was written as a string, with `_Unknown` for undefined names.

    `typing.get_type_hints` would give up on a whole class at its first unknown name.
    """
    names = _Names(getattr(sys.modules.get(module), "__dict__", {}), vars(builtins))
    try:
        return eval(text, {}, names)
    except Exception:  # an annotation may be any text
        return _Unknown

"""What a field's annotation says about whether it holds arrays."""

import builtins
import collections.abc
import enum
import sys
import types
import typing
from collections import ChainMap
from typing import Any

# A type made of these alone does not say that a field holds arrays.
PLAIN = (None, types.NoneType, ..., Any, object, int, bool, str, range)
CONTAINERS = (tuple, list, collections.abc.Sequence, typing.Union, types.UnionType)
# Nor does one that allows any of these, whatever else it names.
NEVER_ARRAYS = (collections.abc.Callable, callable, typing.Literal)


def may_be_structure(annotation: Any, module: str) -> bool:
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
    def __getattr__(cls, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(typing, name, cls)

    def __getitem__(cls, _: Any) -> Any:
        return cls


class _Unknown(metaclass=_AnyUse):
    """Stands for a name that is local to a function, defined later or only for type checkers."""


class _Names(ChainMap[str, Any]):
    def __missing__(self, name: str) -> Any:
        return getattr(_Unknown, name, _Unknown)


def _evaluated(text: str, module: str) -> Any:
    """`typing.get_type_hints` would give up on a whole class at its first unknown name."""
    names = _Names(getattr(sys.modules.get(module), "__dict__", {}), vars(builtins))
    try:
        return eval(text, {}, names)
    except Exception:  # an annotation may be any text
        return _Unknown

"""A user's function, traced once, and equal to any other that computes the same thing.

`jit` knows a function by its identity. It would compile each new lambda again, and would not see
that a value which an old one closes over has changed.
"""

import hashlib
import weakref
from collections.abc import Callable, Hashable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call", "custom_lin")


class _Source:
    """Holds the Python function behind a program, for pickling and for tracing it on new shapes."""

    def __init__(self, function: jax.tree_util.Partial, key: Hashable) -> None:
        self.function, self.key = function, key
        _SOURCES.add(self)


_SOURCES: "weakref.WeakSet[_Source]" = weakref.WeakSet()


class Program:
    """The jaxpr of a user's function, which compares equal to any other with the same equations.

    It is called as `program(constants, *args)`, where `constants` are the arrays that the function
    closed over, and `args` have the shapes that it was traced on.
    """

    def __init__(self, function: jax.tree_util.Partial, example: tuple[Any, ...]) -> None:
        self.example = jax.tree.map(_shape_and_dtype, example)
        # A fresh lambda defeats JAX's cache of traces. Another cache keeps the arguments' structure
        # for ever, so the function is not among them.
        leaves, tree = jax.tree.flatten(function)
        trace = jax.make_jaxpr(
            lambda own, args: jax.tree.unflatten(tree, own)(*args), return_shape=True
        )
        # Each equation records its mesh, and the solvers run under another one than their caller.
        no_mesh = jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))
        with jax.default_matmul_precision("highest"), no_mesh:
            closed, result = trace(leaves, self.example)
            self.jaxpr, self.result = _without_constants(closed), jax.tree.structure(result)
            self.key = self.result, jax.tree.structure(self.example), _with_derivatives(self.jaxpr)
        self.name = getattr(function.func, "__name__", "function")
        self.constants = [_own_copy(value) for value in (*closed.consts, *leaves)]
        self._held = None if _any_traced(self.constants) else _Source(function, self.key)
        self._source = None if self._held is None else weakref.ref(self._held)

    def bound(self) -> "Bound":
        """Moves the closed-over arrays, and the function that holds them, into a new `Bound`.

        JAX's caches keep a program for ever, so the program itself must keep neither alive.
        """
        bound, self.constants = Bound(self, self.constants), []
        if bound.constants:
            self._held = None
        return bound

    def live_source(self) -> _Source | None:
        """This program's Python function or, once that is freed, an equal program's.

        A result of `jit` carries the first program that `jit` saw, whose own function may be gone.
        """
        if self._source is None:
            return None
        return self._source() or next((s for s in list(_SOURCES) if s.key == self.key), None)

    @property
    def source(self) -> jax.tree_util.Partial | None:
        return source.function if (source := self.live_source()) else None

    def widened(self, constants: list[Any]) -> "Bound":
        """The function traced for float64. It fails if that may no longer be the same function."""
        if (source := self.source) is None:
            raise ValueError(f"the function behind {self.name} is gone")
        again = Program(source, self.example)
        if again != self or _structure(again.constants) != _structure(constants):
            raise ValueError(f"{self.name} has changed since it was traced")

        def wider(leaf: Any) -> Any:
            floating = jnp.issubdtype(leaf.dtype, jnp.floating)
            return jax.ShapeDtypeStruct(leaf.shape, np.float64) if floating else leaf

        with jax.enable_x64(True):
            wide = Program(source, jax.tree.map(wider, self.example))
        if any(result.aval.dtype != np.float64 for result in wide.jaxpr.outvars):
            raise ValueError(f"{self.name} does not keep float64")
        return wide.bound()

    def takes(self, args: Any) -> bool:
        """Whether the arguments have the shapes that the program was traced on."""
        return jax.tree.map(jnp.shape, args) == jax.tree.map(jnp.shape, self.example)

    def __call__(self, constants: list[Any], *args: Any) -> Any:
        if self.takes(args):
            values = _evaluate(self.jaxpr, *constants, *jax.tree.leaves(args))
            return jax.tree.unflatten(self.result, values)
        if all(getattr(leaf, "shape", None) == () for leaf in self.example):
            return jnp.vectorize(lambda *args: self(constants, *args))(*jnp.broadcast_arrays(*args))
        raise ValueError(
            f"{self.name} was traced for shapes {jax.tree.map(jnp.shape, self.example)}; "
            f"found {jax.tree.map(jnp.shape, args)}"
        )

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self.key == other.key)

    def __hash__(self) -> int:
        return len(self.jaxpr.eqns)

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Program, (self.source, self.example)


@jax.tree_util.register_pytree_node_class
class Bound:
    """A program together with its closed-over arrays, which are the leaves of this pytree.

    The Python function behind the program stays alive as long as one of these does.
    """

    def __init__(self, func: Program, constants: list[Any]) -> None:
        self.func, self.constants = func, constants
        # A traced copy can end up in a cache, inside a derivative rule.
        self._source = None if _any_traced(constants) else func.live_source()

    def __call__(self, *args: Any) -> Any:
        return self.func(self.constants, *args)

    def tree_flatten(self) -> tuple[list[Any], Program]:
        return self.constants, self.func

    @classmethod
    def tree_unflatten(cls, func: Program, constants: Any) -> Self:
        return cls(func, list(constants))

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebound, (self.func, self.constants)


def _without_constants(closed: Any) -> Any:
    """The equations alone. From JAX 0.12 on, `closed.jaxpr` still holds the constants' values."""
    return closed.with_consts([]) if hasattr(closed, "with_consts") else closed.jaxpr


def _rebound(program: Program, constants: list[Any]) -> Bound:
    """Rebuilds a pickled `Bound`, whose program has just been traced again."""
    bound = program.bound()
    bound.constants = constants
    return bound


def mentions_infinity(program: core.ClosedJaxpr) -> bool:
    """Whether +inf is among the known numbers of a jaxpr, or of those that it calls."""

    def found(value: Any) -> bool:
        if isinstance(value, core.ClosedJaxpr):
            return found(value.consts) or within(value.jaxpr)
        if isinstance(value, core.Jaxpr):
            return within(value)
        if isinstance(value, tuple | list):
            return any(map(found, value))
        if isinstance(value, core.Literal):
            return found(np.asarray(value.val))
        known = hasattr(value, "shape") and hasattr(value, "__array__") and not _any_traced([value])
        real = known and jnp.issubdtype(value.dtype, jnp.floating)
        return bool(real and (np.asarray(value) == np.inf).any())

    def within(jaxpr: core.Jaxpr) -> bool:
        parts = [[*equation.invars, *equation.params.values()] for equation in jaxpr.eqns]
        return found(parts) or found(jaxpr.outvars)

    return found(program)


def _any_traced(values: list[Any]) -> bool:
    return any(isinstance(value, jax.core.Tracer) for value in values)


def _shape_and_dtype(value: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(np.shape(value), jnp.result_type(value))


def _own_copy(value: Any) -> Any:
    """The value as a JAX array, which later changes to the caller's NumPy array cannot reach."""
    return value if isinstance(value, jax.Array) else jax.device_put(np.array(value))


def _evaluate(jaxpr: core.Jaxpr, *values: Any) -> list[Any]:
    """Evaluates a jaxpr on its constants and arguments, each cast to its traced dtype."""
    variables, split = (*jaxpr.constvars, *jaxpr.invars), len(jaxpr.constvars)
    cast = [
        value if getattr(value, "dtype", None) == aval.dtype else jnp.asarray(value, aval.dtype)
        for value, aval in zip(values, _avals(variables), strict=True)
    ]
    return jax.core.eval_jaxpr(jaxpr, cast[:split], *cast[split:])


def _avals(variables: Any) -> list[Any]:
    return [variable.aval for variable in variables]


def _with_derivatives(jaxpr: core.Jaxpr) -> Hashable:
    """A key that is equal for jaxprs which have the same values and the same derivatives.

    A custom derivative rule is a Python function that the jaxpr only points to, so two rules are
    told apart by the jaxprs of the derivatives that they give.
    """
    keys = [_equations(jaxpr)]
    for _ in range(3):  # the slope, the curvature, and its implicit derivative
        if not _has_custom_rule(jaxpr):
            break
        if (derivative := _derivative(jaxpr)) is None:
            return *keys, object()  # unknown, so equal to nothing else
        keys.append(_structure(derivative))
        jaxpr = derivative.jaxpr
    return tuple(keys)


def _has_custom_rule(jaxpr: core.Jaxpr) -> bool:
    own = any(equation.primitive.name in CUSTOM_RULES for equation in jaxpr.eqns)
    return own or any(map(_has_custom_rule, core.subjaxprs(jaxpr)))


def _derivative(jaxpr: core.Jaxpr) -> core.ClosedJaxpr | None:
    """The jaxpr of a first derivative, in whichever mode JAX can take it."""

    def moving(values: Any) -> list[Any]:
        return [value for value in values if jnp.issubdtype(value.dtype, jnp.inexact)]

    def on_moving(values: Any) -> Callable[..., Any]:
        def function(*own: Any) -> list[Any]:
            rest = iter(own)
            return moving(_evaluate(jaxpr, *(next(rest) if moving([v]) else v for v in values)))

        return function

    def forward(*values: Any) -> Any:
        return jax.jvp(on_moving(values), moving(values), moving(values))[1]

    def backward(*values: Any) -> Any:
        results, pull_back = jax.vjp(on_moving(values), *moving(values))
        return pull_back(results)

    avals = _avals((*jaxpr.constvars, *jaxpr.invars))
    for mode in (backward, forward):
        try:
            return jax.make_jaxpr(mode)(*(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals))
        except Exception:  # a loop has no reverse mode, and a user's rule may raise anything
            continue
    return None


def _structure(value: Any) -> Hashable:
    """A key for a jaxpr, an array or a parameter, equal for those that compute the same."""
    if isinstance(value, core.ClosedJaxpr):
        # From JAX 0.12 on the two classes are one, and `value.jaxpr` is `value`.
        return _equations(value.jaxpr), _structure(value.consts)
    if isinstance(value, core.Jaxpr):
        return _equations(value)
    if isinstance(value, tuple | list):
        return tuple(map(_structure, value))
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return _structure(jax.random.key_data(value))
    if isinstance(value, float | complex) or (
        hasattr(value, "__array__") and not isinstance(value, type)
    ):
        array = np.asarray(value)
        return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()
    return value if isinstance(value, Hashable) else object()


def _equations(jaxpr: core.Jaxpr) -> Hashable:
    """A hashable key for a jaxpr's equations, with its variables numbered in order of use."""
    numbers: dict[Any, int] = {}

    def name(variable: Any) -> Hashable:
        if isinstance(variable, core.Literal):
            return _structure(variable.val)
        return numbers.setdefault(variable, len(numbers))

    def operands(variables: Any) -> Hashable:
        return tuple((variable.aval, name(variable)) for variable in variables)

    parts: list[Hashable] = [operands(jaxpr.constvars), operands(jaxpr.invars)]
    for equation in jaxpr.eqns:
        settings = {key: value for key, value in equation.params.items() if key != "name"}
        if equation.primitive.name in CUSTOM_RULES:
            settings = {key: settings.get(key) for key in ("call_jaxpr", "num_consts")}
        ends = operands(equation.invars), operands(equation.outvars)
        parts.append((equation.primitive, ends, _structure(sorted(settings.items()))))
    return *parts, operands(jaxpr.outvars)

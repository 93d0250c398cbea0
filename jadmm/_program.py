"""A user's function, traced once, and equal to any other that computes the same thing.

`jit` knows a function by its identity. It would compile each new lambda again, and would not see
that a value which an old one closes over has changed.
"""

import hashlib
from collections.abc import Callable, Hashable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call", "custom_lin")


class Program:
    """Called as `program(constants, *args)`, with arguments of the shapes that it was traced on."""

    def __init__(self, function: jax.tree_util.Partial, example: tuple[Any, ...]) -> None:
        self.example = jax.tree.map(_shape_and_dtype, example)
        # A fresh lambda defeats JAX's cache of traces.
        trace = jax.make_jaxpr(lambda function, args: function(*args), return_shape=True)
        # Each equation records its mesh, and the solvers run under another one than their caller.
        no_mesh = jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))
        with jax.default_matmul_precision("highest"), no_mesh:
            closed, result = trace(function, self.example)
            self.jaxpr, self.result = closed.jaxpr, jax.tree.structure(result)
            self.key = self.result, jax.tree.structure(self.example), _with_derivatives(self.jaxpr)
        self.name = getattr(function.func, "__name__", "function")
        self.constants = [
            _own_copy(value) for value in (*closed.consts, *jax.tree.leaves(function))
        ]
        traced = any(isinstance(value, jax.core.Tracer) for value in self.constants)
        self.source = None if traced else function  # for pickling

    def release_constants(self) -> list[Any]:
        """The arrays that the function closes over. A cached program must not keep them alive."""
        constants, self.constants = self.constants, []
        return constants

    def takes(self, args: Any) -> bool:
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


def _shape_and_dtype(value: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(np.shape(value), jnp.result_type(value))


def _own_copy(value: Any) -> Any:
    return value if isinstance(value, jax.Array) else jax.device_put(np.array(value))


def _evaluate(jaxpr: core.Jaxpr, *values: Any) -> list[Any]:
    """The jaxpr on its constants and arguments, each cast to the type that it was traced with."""
    variables, split = (*jaxpr.constvars, *jaxpr.invars), len(jaxpr.constvars)
    cast = [
        value if getattr(value, "dtype", None) == aval.dtype else jnp.asarray(value, aval.dtype)
        for value, aval in zip(values, _avals(variables), strict=True)
    ]
    return jax.core.eval_jaxpr(jaxpr, cast[:split], *cast[split:])


def _avals(variables: Any) -> list[Any]:
    return [variable.aval for variable in variables]


def _with_derivatives(jaxpr: core.Jaxpr) -> Hashable:
    """The jaxpr's structure. A custom derivative rule is a Python function that the jaxpr only
    points to, so it is told apart by the derivatives that it gives."""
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
    """A value that is equal for jaxprs, and their parameters, that do the same."""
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

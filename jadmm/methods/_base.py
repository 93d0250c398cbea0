"""What every method is: an `init` and an `epoch` on an immutable state."""

import functools
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._linalg import epsilon
from .._problem import Point, Problem
from .._pytree import Pytree, cast_floats, full_precision
from .._solution import SavedState
from ..losses._base import Snapshot


class State(Pytree):
    """A method's state. x ends with the intercept if the loss has one; `dual` is unscaled."""

    x: Array
    y: Array
    dual: Array
    key: Array
    epochs: Array
    passes: Array
    diagonal: Array  # the loss's curvature in each coordinate, which gives errors their scale

    @property
    def epoch_key(self) -> Array:
        return jax.random.fold_in(self.key, self.epochs)


class Report(NamedTuple):
    """A method's output, and what the drivers need in order to judge it."""

    point: Point
    snapshot: Snapshot
    decrement: Array  # an estimate of the objective's excess due to grad f + A^T u


S = TypeVar("S", bound=State)


class Method(Pytree, Generic[S]):
    """A solver's update rule. `solve` and `run` drive it, or your own loop can.

    >>> import jadmm
    >>> loss = jadmm.losses.squared(np.eye(2), [3.0, 0.5])
    >>> problem, method = jadmm.Problem(loss, jadmm.penalties.l1(0.5)), jadmm.methods.auto()
    >>> state = method.init(problem, jax.random.key(0))
    >>> for _ in range(3):
    ...     state = method.epoch(problem, state)
    >>> np.round(state.y, 2).tolist()
    [2.0, 0.0]
    """

    name: ClassVar[str]
    # The state's fields that a later call takes over. The rest are derived from its own problem.
    carried: ClassVar[tuple[str, ...]] = ()

    def init(self, problem: Problem, key: Array | None = None) -> S:
        """The state at x = 0. It has the fields `x`, `y`, `dual`, `epochs` and `passes`."""
        return _init(self, problem, as_key(key), {})

    def epoch(self, problem: Problem, state: S) -> S:
        """The state one epoch later."""
        return _epoch(self, problem, state)

    @abstractmethod
    def start(self, problem: Problem, common: dict[str, Array]) -> S:
        """The first state, given the fields of `State` other than `diagonal`."""

    @abstractmethod
    def advance(self, problem: Problem, state: S) -> S:
        """One epoch, which counts its own passes."""

    def output(self, state: S) -> Point:
        return Point(state.x, state.y, state.dual)

    def report(self, problem: Problem, state: S) -> Report:
        point = self.output(state)
        snapshot = problem.loss.snapshot(point.x)
        residual = snapshot.gradient + problem.padded_A.rmatvec(point.dual)
        return Report(point, snapshot, residual @ (residual / state.diagonal) / 2)

    @property
    def metric_limit(self) -> int | None:
        """The user's limit on dense matrices, which the drivers respect too."""
        return None

    def save(self, state: S) -> SavedState:
        own = {f"{self.name}.{field}": getattr(state, field) for field in ("epochs", *self.carried)}
        return SavedState(self.output(state)._asdict() | own)

    def resume(self, problem: Problem, state: S, saved: Mapping[str, Array]) -> S:
        """Takes over what this method saved, if all of it fits."""
        own = {field: saved.get(f"{self.name}.{field}") for field in ("epochs", *self.carried)}
        if any(v is None or v.shape != getattr(state, f).shape for f, v in own.items()):
            return state
        return state.replace(**{f: jnp.asarray(v, getattr(state, f).dtype) for f, v in own.items()})


def as_key(key: Any) -> Array:
    """A typed key from a typed key, a raw one, or None."""
    if key is None:
        return _default_key()
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        typed = key
    elif getattr(key, "dtype", None) == np.uint32 and key.ndim:
        typed = jax.random.wrap_key_data(key)
    else:
        raise TypeError(f"key must come from jax.random.key(seed); found {key!r}")
    if typed.ndim:
        raise ValueError(f"key must be one key; found shape {typed.shape}. Use jax.vmap for many")
    return typed


@functools.cache
def _default_key() -> Array:
    with jax.ensure_compile_time_eval():
        return jax.random.wrap_key_data(jax.device_put(np.zeros(2, np.uint32)), impl="threefry2x32")


@full_precision
def begin(method: Method[S], problem: Problem, key: Array, saved: Mapping[str, Array]) -> S:
    """The first state, from as much of `x`, `y`, `dual` and the method's own as is `saved`."""
    dtype, method = problem.loss.dtype, cast_floats(method, problem.loss.dtype)
    # The barrier keeps XLA from evaluating a pass at a constant x while it compiles.
    x = saved.get("x", lax.optimization_barrier(jnp.zeros(problem.loss.size, dtype)))
    zero = jnp.zeros(problem.y_size, dtype)
    near = problem.shifted(problem.padded_A.matvec(x)) if problem.B is None else zero
    common = {
        "x": x,
        "y": problem.penalty.prox_each(saved.get("y", near), epsilon(x) ** 2),
        "dual": saved.get("dual", jnp.zeros(problem.A.shape[0], dtype)),
        "key": key,
        "epochs": jnp.zeros((), np.int32),
        "passes": jnp.zeros((), dtype),
    }
    return method.resume(problem, method.start(problem, common), saved)


@full_precision
def advance(method: Method[S], problem: Problem, state: S) -> S:
    state = cast_floats(method, problem.loss.dtype).advance(problem, state)
    return state.replace(epochs=state.epochs + 1)


_init, _epoch = jax.jit(begin), jax.jit(advance)

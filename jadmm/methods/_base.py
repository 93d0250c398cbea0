"""What every method is: a first state, and an epoch on an immutable state."""

import functools
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.pytree import cast_floats, full_precision
from .._linalg import epsilon, positive
from .._problem import Point, Problem
from ._hooks import Hooks, S
from ._hooks import State as State
from ._hooks import lanes_within_memory as lanes_within_memory


class Method(Hooks[S]):
    """A solver's update rule. `solve` and `run` drive it, or your own loop can.

    A subclass has `advance`, and `start` if its state has fields of its own. Those that `carried`
    names are saved in `solution.state` under the method's `name`, and `init=` takes them over.

    >>> import jadmm
    >>> loss = jadmm.losses.squared(np.eye(2), [3.0, 0.5])
    >>> problem, method = jadmm.Problem(loss, jadmm.penalties.l1(0.5)), jadmm.methods.auto()
    >>> state = method.init(problem, jax.random.key(0))
    >>> for _ in range(3):
    ...     state = method.epoch(problem, state)
    >>> np.round(state.y, 2).tolist()
    [2.0, 0.0]
    """

    def init(self, problem: Problem, key: Array | None = None) -> S:
        """The first state. It has the fields `x`, `y`, `dual`, `epochs` and `passes`."""
        return _init(self.suited_to(problem), problem, as_key(key), {})

    def epoch(self, problem: Problem, state: S) -> S:
        """The state one epoch later."""
        return _epoch(self.suited_to(problem), problem, state)

    def start(self, problem: Problem, state: State) -> S:
        """The method's own first state, from the starting point in a plain `State`."""
        return state  # type: ignore[return-value]

    @abstractmethod
    def advance(self, problem: Problem, state: S) -> S:
        """The state after one epoch, with `passes` raised by its work."""

    def output(self, state: S) -> Point:
        """The answer (x, y, dual), for a method whose answer is not its last iterate."""
        return super().output(state)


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


class Given(NamedTuple):
    """Which parts of a saved state are real, and not placeholders. The flags may be traced, so
    that one compiled program serves cold and warm starts alike."""

    x: Any
    dual: Any  # and y
    rest: Any  # what the method saves besides the point

    @staticmethod
    def of(saved: Mapping[str, Array]) -> "Given":
        return Given("x" in saved, "dual" in saved, True)

    def pick(self, part: str, if_given: Any, otherwise: Any) -> Any:
        if isinstance(flag := getattr(self, part), bool):
            return if_given if flag else otherwise
        return jax.tree.map(
            lambda a, b: a if a is b else jnp.where(flag, a, b), if_given, otherwise
        )


def begin(
    method: Method[S],
    problem: Problem,
    key: Array,
    saved: Mapping[str, Array],
    given: Given | None = None,
) -> S:
    """The first state on a prepared problem, from as much of a state as is `saved`."""
    loss, method = problem.loss, cast_floats(method, problem.loss.dtype)
    given = given or Given.of(saved)
    # The barrier keeps XLA from evaluating a pass at a constant x while it compiles.
    origin = lax.optimization_barrier(jnp.zeros(loss.size, loss.dtype))
    x = given.pick("x", saved.get("x"), loss.to_user(origin))
    zero = jnp.zeros(problem.y_size, loss.dtype)
    near = problem.shifted(problem.padded_A.matvec(x)) if problem.B is None else zero
    y = given.pick("dual", saved.get("y"), near)
    fixed = lax.stop_gradient(loss)
    state = State(
        x=x,
        y=problem.penalty.prox(y, jnp.asarray(epsilon(x) ** 2, x.dtype)),
        dual=given.pick("dual", saved.get("dual"), jnp.zeros(problem.A.shape[0], loss.dtype)),
        key=key,
        epochs=jnp.zeros((), np.int32),
        passes=jnp.zeros((), loss.dtype),
        diagonal=positive(fixed.curvature(fixed.snapshot_at_zero(origin), 1.0).diagonal()),
    )
    first = method.start(problem, state)
    return given.pick("rest", method.resume(problem, first, saved), first)


def advance(method: Method[S], problem: Problem, state: S) -> S:
    """One epoch on a prepared problem."""
    state = cast_floats(method, problem.loss.dtype).advance(problem, state)
    return state.replace(epochs=state.epochs + 1)


@jax.jit
@full_precision
def _init(method: Method[S], problem: Problem, key: Array, saved: Mapping[str, Array]) -> S:
    return begin(method, method.prepare(problem), key, saved)


@jax.jit
@full_precision
def _epoch(method: Method[S], problem: Problem, state: S) -> S:
    return advance(method, method.prepare(problem), state)

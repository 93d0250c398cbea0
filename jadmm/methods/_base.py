"""What every method is: a first state, and an epoch on an immutable state."""

import functools
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Generic, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.pytree import Pytree, cast_floats, full_precision
from .._base.settings import MEMORY_ENTRIES
from .._linalg import epsilon, positive
from .._problem import Point, Problem
from .._verify.report import Pool, Report, report_at


class State(Pytree):
    """What a method carries from epoch to epoch. Subclass it to add fields.

    Attributes:
        x: (loss.size,): the coefficients, followed by the intercepts if the loss has any.
        y: (q,), an output of the prox.
        dual: (p,), the unscaled multiplier.
        key: The call's random key; see `epoch_key`.
        epochs: The epochs taken. The drivers count them.
        passes: The sample gradients taken, divided by n. The method counts them.
        diagonal: The loss's curvature in each coordinate, which gives errors their scale.

    >>> import jadmm
    >>> problem = jadmm.Problem(jadmm.losses.squared([[1.0]], [2.0]), jadmm.penalties.l1(1.0))
    >>> jadmm.methods.svrg().init(problem).replace(x=np.ones(1)).x.tolist()
    [1.0]
    """

    x: Array
    y: Array
    dual: Array
    key: Array
    epochs: Array
    passes: Array
    diagonal: Array

    @property
    def epoch_key(self) -> Array:
        """A random key that differs from epoch to epoch."""
        return jax.random.fold_in(self.key, self.epochs)


S = TypeVar("S", bound=State)


class Method(Pytree, Generic[S]):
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

    name: ClassVar[str] = "method"
    carried: ClassVar[tuple[str, ...]] = ()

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
        return Point(state.x, state.y, state.dual)

    # The members below let the default methods work with the drivers. A method of your own needs
    # none of them. The drivers go on honouring each, but overriding them is deprecated.

    #: Whether `prepare` centres the loss.
    centres: ClassVar[bool] = False
    #: Whether lanes with the same X and A may first take steps of ADMM with one decomposition.
    takes_head_start: ClassVar[bool] = False

    def lanes_at_once(self, problem: Problem) -> int:
        """How many lanes of a sweep to take at a time."""
        return lanes_within_memory(problem, 0)

    def warm_start(self, saved: dict[str, Array]) -> dict[str, Array]:
        """What of a saved state helps the solve at a neighbouring strength."""
        return {name: saved[name] for name in Point._fields}

    def suited_to(self, problem: Problem) -> "Method[Any]":
        """The form of the method that takes this problem."""
        return self

    def shortcut(self, problem: Problem) -> "Method[Any] | None":
        """A method that `solve` should try first, on the same prepared problem."""
        return None

    def gives_up(self, problem: Problem, state: S, epochs: Array) -> Array | bool:
        """Whether a `shortcut` has failed, after this many epochs."""
        return False

    def prepare(self, problem: Problem) -> Problem:
        """The problem in the form that `start` and `advance` take."""
        return problem

    def pooled(self, pool: Pool) -> Self:
        """The method with what work it can shared among the pool's lanes."""
        return self

    def is_settled(self, problem: Problem, state: S) -> Array | None:
        """Whether further epochs could change nothing but rounding, if the method can tell."""
        return None

    def refresh(self, problem: Problem, state: S) -> S:
        """The state with whatever it only tracks computed afresh, before a stopping test."""
        return state

    def report(self, problem: Problem, state: S) -> Report:
        """The output, and what the drivers need in order to judge it."""
        return report_at(problem, Point(*self.output(state)), state.diagonal)

    def save(self, state: S) -> dict[str, Array]:
        own = {f"{self.name}.{field}": getattr(state, field) for field in ("epochs", *self.carried)}
        return Point(*self.output(state))._asdict() | own

    def resume(self, problem: Problem, state: S, saved: Mapping[str, Array]) -> S:
        """Takes over what this method saved, if all of it fits."""
        own = {field: saved.get(f"{self.name}.{field}") for field in ("epochs", *self.carried)}
        if any(v is None or v.shape != getattr(state, f).shape for f, v in own.items()):
            return state
        return state.replace(**{f: jnp.asarray(v, getattr(state, f).dtype) for f, v in own.items()})


def lanes_within_memory(problem: Problem, metric_entries: int) -> int:
    """The lanes that fit the budget, each with its vectors, sparse products and metric."""
    loss, storage = problem.loss, problem.loss.storage
    products = 2 * loss.n * storage.row_cost * storage.is_sparse
    entries = 16 * loss.n + 40 * (loss.size + problem.A.shape[0]) + products + metric_entries
    return max(int(MEMORY_ENTRIES / entries), 1)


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


def begin(method: Method[S], problem: Problem, key: Array, saved: Mapping[str, Array]) -> S:
    """The first state on a prepared problem, from as much of a state as is `saved`."""
    loss, method = problem.loss, cast_floats(method, problem.loss.dtype)
    # The barrier keeps XLA from evaluating a pass at a constant x while it compiles.
    origin = lax.optimization_barrier(jnp.zeros(loss.size, loss.dtype))
    x = saved["x"] if "x" in saved else loss.to_user(origin)
    zero = jnp.zeros(problem.y_size, loss.dtype)
    near = problem.shifted(problem.padded_A.matvec(x)) if problem.B is None else zero
    fixed = lax.stop_gradient(loss)
    state = State(
        x=x,
        y=problem.penalty.prox(saved.get("y", near), jnp.asarray(epsilon(x) ** 2, x.dtype)),
        dual=saved.get("dual", jnp.zeros(problem.A.shape[0], loss.dtype)),
        key=key,
        epochs=jnp.zeros((), np.int32),
        passes=jnp.zeros((), loss.dtype),
        diagonal=positive(fixed.curvature(fixed.snapshot_at_zero(origin), 1.0).diagonal()),
    )
    return method.resume(problem, method.start(problem, state), saved)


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

"""A method's state, and the hooks through which the default method steers the drivers."""

from collections.abc import Mapping
from typing import Any, ClassVar, Generic, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np  # noqa: F401  (for the example)
from jax import Array

from .._base import device
from .._base.pytree import Pytree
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


class Hooks(Pytree, Generic[S]):
    """What the drivers ask of a method besides its epochs.

    The answers here suit any plain method, so a user's `Method` inherits them and needs none. The
    default method overrides them to centre the data, try a working set, share a Hessian among
    lanes and hand its own Hessian to the proof. A user's override is honoured in the same way.
    """

    name: ClassVar[str] = "method"
    carried: ClassVar[tuple[str, ...]] = ()
    #: Whether the solver may choose how to reach the optimum: pad the rows, or finish in float64.
    is_default: ClassVar[bool] = False
    #: Whether `prepare` centres the loss.
    centres: ClassVar[bool] = False
    #: Whether lanes with the same X and A may first take steps of ADMM with one decomposition.
    takes_head_start: ClassVar[bool] = False

    @property
    def reads_columns(self) -> bool:
        """Whether it needs a sparse X's copy by columns."""
        return False

    def output(self, state: S) -> Point:
        """The answer (x, y, dual), for a method whose answer is not its last iterate."""
        return Point(state.x, state.y, state.dual)

    def lanes_at_once(self, problem: Problem) -> int:
        """How many lanes of a sweep to take at a time."""
        return lanes_within_memory(problem, 0)

    def warm_start(self, saved: dict[str, Array]) -> dict[str, Array]:
        """What of a saved state helps the solve at a neighbouring strength."""
        return {name: saved[name] for name in Point._fields}

    def suited_to(self, problem: Problem) -> Any:
        """The form of the method that takes this problem."""
        return self

    def route(self, problem: Problem) -> Any:
        """A value that is equal for problems which get the same algorithm, whatever its sizes."""
        return None

    def shortcut(self, problem: Problem) -> Any:
        """A method that `solve` should try first, on the same prepared problem."""
        return None

    def gives_up(self, problem: Problem, state: S, epochs: Array) -> Array | bool:
        """Whether a `shortcut` has failed, after this many epochs."""
        return False

    def followed_by(self, problem: Problem, last: Any) -> Any:
        """The form of the `last` method that goes on from a `shortcut`, or None if none need."""
        return last

    def prepare(self, problem: Problem) -> Problem:
        """The problem in the form that `start` and `advance` take."""
        return problem

    def pooled(self, pool: Pool) -> Self:
        """The method with what work it can shared among the pool's lanes."""
        return self

    def is_sharing(self, pool: Pool) -> Array | bool:
        """Whether the `pooled` method's next epoch would share any work."""
        return self.pooled(pool) is not self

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
        """The named arrays of `solution.state`."""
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
    target = device.target(problem)
    if not target.is_cpu:  # each lane weighs its own copy of a block, which is not small there
        entries += min(loss.n * loss.dim, 2 * target.block_entries)
    return max(int(target.lane_entries / entries), 1)

"""What a solver returns."""

import enum
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._base.pytree import Pytree, describe, full_precision, is_traced
from ._base.settings import CPU_LANES
from ._data import Rows, as_rows, inputs


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` is an integer array to compare with these.

    - `CONVERGED`: the gap is at most tol.
    - `MAX_EPOCHS`: the epochs ran out first.
    - `STALLED`: further epochs gained nothing. Mostly the dtype's precision is used up.
    - `DIVERGED`: NaN or inf appeared.
    - `TIME_LIMIT`: `time_limit` or Ctrl-C stopped it. A lane that never began holds NaN.

    >>> Status(1).name
    'MAX_EPOCHS'
    """

    CONVERGED = 0
    MAX_EPOCHS = 1
    STALLED = 2
    DIVERGED = 3
    TIME_LIMIT = 4


class ConvergenceWarning(UserWarning):
    """A `solve` or `sweep` outside any JAX transformation stopped short of its tol."""


class Interrupted(KeyboardInterrupt):
    """What Ctrl-C raises from `solve`, `run` or `sweep`, outside any JAX transformation.

    The work has stopped, so JAX is free again. A second Ctrl-C does not wait for that.

    Attributes:
        solution: What there is, with the status `TIME_LIMIT` where a fit is unfinished. It is None
            if the call was still compiling.

    >>> issubclass(Interrupted, KeyboardInterrupt)
    True
    """

    def __init__(self, solution: "Solution | None" = None) -> None:
        super().__init__("jadmm was interrupted; this exception's `solution` holds what there is")
        self.solution = solution


class History(NamedTuple):
    """One value after each epoch, and NaN past the last. Only `run`'s objective has a derivative.

    `gap` is a cheap estimate, which can be far too small. Only the last entries are the solution's
    own `objective` and `gap`; the point that a `solve` returns need not be its last epoch's.
    """

    objective: Array
    gap: Array
    passes: Array


class SavedState(Pytree, Mapping[str, Array]):
    """Named arrays from which `init=` goes on. Any mapping with these names serves as well.

    The names are a stored format: a later release may add some and must go on reading these.
    """

    arrays: dict[str, Array]

    def __getitem__(self, name: str) -> Array:
        return self.arrays[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.arrays)

    def __len__(self) -> int:
        return len(self.arrays)

    def __repr__(self) -> str:
        return f"SavedState({', '.join(self.arrays)})"


class Solution(Pytree):
    """The result of `solve`, `run` or `sweep`. Under `vmap` every field gains leading axes.

    Attributes:
        x: (d,) coefficients.
        intercept: A scalar; 0 if the loss has none.
        y: (q,), an output of the prox, so its zeros, fused pairs, groups and rank are exact.
        dual: (p,), the unscaled multiplier u. At the optimum, grad f + A^T u = 0.
        objective: f(x) + h(A x) where y = A x and h is finite; otherwise f(x) + h(y).
        gap: The relative error and infeasibility that is compared with tol.
        status: A `Status` value.
        epochs: The epochs that this call took, in all its stages. Those before `init` do not count.
        passes: Sample gradients taken by this call, divided by n.
        history: `objective`, `gap` and `passes` after each epoch, NaN past the last. Its `gap` is
            only an estimate, but for the last entry.
        state: A mapping of named arrays: what `init=` needs to go on.
        polished: Whether the point solves the problem restricted to its pattern, and the signs and
            multipliers confirm that pattern, both to rounding. Then x obeys it exactly.

    >>> import jadmm
    >>> loss = jadmm.losses.squared(np.eye(2), [3.0, 0.5])
    >>> solution = jadmm.solve(jadmm.Problem(loss, jadmm.penalties.l1(0.5)))
    >>> bool(solution.converged), np.round(solution.y, 2).tolist()
    (True, [2.0, 0.0])
    """

    x: Array
    intercept: Array
    y: Array
    dual: Array
    objective: Array
    gap: Array
    status: Array
    epochs: Array
    passes: Array
    history: History
    state: SavedState
    polished: Array = np.False_  # type: ignore[assignment]

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A solution that was stored without this field was not polished.
        super().__setstate__({"polished": np.zeros(np.shape(state["status"]), bool)} | state)

    @property
    def converged(self) -> Array:
        """Whether `status` is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED.value

    def __getitem__(self, index: Any) -> "Solution":
        """Some of a sweep's lanes. The index applies to the lanes' axes alone, as in NumPy.

        >>> import jadmm
        >>> loss = jadmm.losses.squared(np.eye(2), [3.0, 0.5])
        >>> fits = jadmm.sweep(jadmm.Problem(loss, jadmm.penalties.l1(1.0)), [2.0, 1.0, 0.5])
        >>> fits[1:].x.shape, np.round(fits[-1].y, 2).tolist()
        ((2, 2), [2.0, 0.0])
        """
        if not (lanes := np.shape(self.status)):
            raise TypeError("a single solve has no lanes to index; only a sweep or a vmap has")
        count = math.prod(lanes)
        numbers = (jnp if is_traced(index) else np).arange(count).reshape(lanes)[index]

        def taken(field: Any) -> Any:
            shape = count, *field.shape[len(lanes) :]
            if is_traced((field, numbers)):
                return jnp.reshape(field, shape)[numbers]
            if not isinstance(field, jax.Array) or not inputs.is_on_host(field):
                return field.reshape(shape)[numbers]
            # NumPy has nothing to compile.
            return inputs.beside(field, np.asarray(field).reshape(shape)[numbers])

        return jax.tree.map(taken, self)

    def predict(self, X: Any) -> Array:
        """X x plus the intercept, for a dense or sparse X of shape (n, d).

        The result has the lanes' axes first, and then (n,), or (n, k) for a loss with k outputs.
        It is the linear prediction: no offset is added and no link is inverted.

        >>> import jadmm
        >>> loss = jadmm.losses.squared(np.eye(2), [3.0, 0.5])
        >>> solution = jadmm.solve(jadmm.Problem(loss, jadmm.penalties.l1(0.5)))
        >>> np.round(solution.predict([[2.0, 7.0]]), 2).tolist()
        [4.0]
        """
        outputs = np.shape(self.intercept)[np.ndim(self.status) :]
        rows, d = as_rows(X, "X", self.x), self.x.shape[-1] // math.prod(outputs)
        if rows.shape[1] != d:
            raise ValueError(f"X must have {d} columns, as in the fit; found shape {rows.shape}")
        return _predictions(rows, self.x, self.intercept)

    def __repr__(self) -> str:
        if is_traced(self) or not hasattr(self.status, "__array__"):
            return f"Solution(x={describe(self.x)})"
        fields = self.status, self.gap, self.epochs, self.polished
        status, gap, epochs, polished = map(np.asarray, fields)
        if status.ndim == 0:
            return (
                f"Solution({Status(int(status)).name}, objective={describe(self.objective)}, "
                f"gap={gap:.1e}, epochs={epochs}, nonzeros={np.count_nonzero(self.y)} "
                f"of {self.y.size}, polished={polished})"
            )
        counts = (f"{(status == s).sum()} {s.name}" for s in Status if (status == s).any())
        return (
            f"Solution(lanes={status.shape}, {', '.join(counts)}, "
            f"worst gap={gap.max(initial=0):.1e}, most epochs={epochs.max(initial=0)}, "
            f"{polished.sum()} polished)"
        )


@jax.jit
@full_precision
def _predictions(X: Rows, x: Array, intercept: Array) -> Array:
    lanes, outputs = x.shape[:-1], intercept.shape[x.ndim - 1 :]
    columns = jnp.moveaxis(x.reshape(*lanes, X.shape[1], math.prod(outputs)), -1, -2)
    columns = columns.reshape(-1, X.shape[1]).astype(X.dtype)
    # Each product with a sparse X holds a value for every entry, so few are taken at a time.
    batch = CPU_LANES if X.is_sparse else max(len(columns), 1)
    products = jax.lax.map(X.matvec, columns, batch_size=batch) + intercept.reshape(-1, 1)
    products = products.reshape(*lanes, math.prod(outputs), X.shape[0])
    return jnp.moveaxis(products, -2, -1).reshape(*lanes, X.shape[0], *outputs)

"""What a solver returns."""

import enum
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ._base.pytree import Pytree, describe, is_traced


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` is an integer array to compare with these.

    - `CONVERGED`: the gap is at most tol.
    - `MAX_EPOCHS`: the epochs ran out first.
    - `STALLED`: the dtype's precision is used up.
    - `DIVERGED`: NaN or inf appeared.

    >>> Status(1).name
    'MAX_EPOCHS'
    """

    CONVERGED = 0
    MAX_EPOCHS = 1
    STALLED = 2
    DIVERGED = 3


class ConvergenceWarning(UserWarning):
    """A `solve` or `sweep` outside any JAX transformation stopped short of its tol."""


class History(NamedTuple):
    """One value after each epoch, and NaN past the last. It carries no derivative.

    `gap` is a cheap estimate, except at the epochs where the true test was made, as at the last.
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
        epochs: Epochs taken by this call.
        passes: Sample gradients taken by this call, divided by n.
        history: `objective`, `gap` and `passes` after each epoch, NaN past the last.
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

    def __repr__(self) -> str:
        if is_traced(self) or not hasattr(self.status, "shape"):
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

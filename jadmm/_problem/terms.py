"""Named terms: several penalties, each on its own A x, as one penalty and one operator."""

import contextlib
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.pytree import Pytree, cast_floats, is_traced, static
from .._data import inputs
from ..losses import Loss
from ..operators import Operator, identity, stack
from ..operators._base import converted
from ..operators._structured import Stencil
from ..penalties import Penalty
from ..penalties._norms import L1
from ..penalties._other import Blocks


class NoPenalty(L1):
    """The penalty h = 0. Solvers see an l1 norm of strength 0, and a sweep refuses to vary it."""

    def strengths(self) -> list[Array]:
        return []

    @property
    def has_strength(self) -> bool:
        return False

    def with_strength(self, strength: Array) -> NoReturn:
        raise TypeError("the problem has no penalty, and so no strength to vary")

    def scaled(self, factor: Array) -> NoReturn:
        self.with_strength(factor)

    def __repr__(self) -> str:
        return "no penalty"


class Terms(Pytree):
    """The name and the length of each consecutive slice of y."""

    names: tuple[str, ...] = static()
    sizes: tuple[int, ...] = static()

    def place(self, name: Any) -> int:
        """The position of a term among the terms, or an error that lists their names."""
        if name not in self.names:
            raise ValueError(f"the problem has no term {name!r}; its terms are {list(self.names)}")
        return self.names.index(name)

    def split(self, values: Any) -> dict[str, Any]:
        """Cuts the last axis of `values` into the terms' slices, by name."""
        ends = itertools.accumulate(self.sizes)
        return {
            name: values[..., end - size : end]
            for name, size, end in zip(self.names, self.sizes, ends, strict=True)
        }

    def parts(self, whole: Penalty) -> list[Penalty]:
        """Takes the whole penalty apart into one for each term, which undoes `joined`."""
        if len(self.names) == 1:
            return [whole]
        if isinstance(whole, Blocks) and whole.sizes == self.sizes:
            return list(whole.parts)
        if type(whole) is not L1:
            raise TypeError(
                f"the penalty {whole!r} has replaced that of the terms {list(self.names)}; "
                "build the problem again with Problem.from_terms"
            )
        strengths = _namespace(whole).broadcast_to(whole.strength, (sum(self.sizes),))
        return [L1(own) for own in self.split(strengths).values()]

    def joined(self, parts: Sequence[Penalty]) -> Penalty:
        """The sum of the terms' penalties. The fastest solvers need l1 norms to be one l1 norm."""
        if len(parts) == 1:
            return parts[0]
        strengths = [part.strength for part in parts if type(part) is L1]
        if len(strengths) < len(parts):
            return Blocks(tuple(parts), self.sizes)
        xp, pairs = _namespace(strengths), zip(strengths, self.sizes, strict=True)
        return L1(_concatenated([xp.broadcast_to(own, (size,)) for own, size in pairs]))


@contextlib.contextmanager
def naming(name: str) -> Iterator[None]:
    """Adds the term's name to an error about bad input."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if type(error) not in (TypeError, ValueError):
            raise
        raise type(error)(f"in the term {name!r}, {error}") from None


def combined(loss: Loss, given: Mapping[str, Any]) -> tuple[Terms, Penalty, Operator]:
    """Checks the named terms, and joins them into their slices, one penalty and one operator."""
    penalties, operators = zip(*(_checked(loss, *item) for item in given.items()), strict=True)
    terms = Terms(tuple(given), tuple(A.shape[0] for A in operators))
    # Neighbouring graphs become one, which is the form that the working set takes.
    runs = itertools.groupby(operators, lambda A: isinstance(A, Stencil) and A.row_length)
    parts = [A for length, run in runs for A in ([_one_stencil(list(run))] if length else run)]
    return terms, terms.joined(penalties), parts[0] if len(parts) == 1 else stack(*parts)


def _checked(loss: Loss, name: str, term: Any) -> tuple[Penalty, Operator]:
    """One term's penalty and operator, checked against the loss. A missing A is the identity."""
    penalty, A = term if isinstance(term, tuple | list) and len(term) == 2 else (term, None)
    if not isinstance(penalty, Penalty):
        raise TypeError(
            f"the term {name!r} must be a penalty from jadmm.penalties, or a pair (penalty, A); "
            f"found {type(penalty).__name__} in the penalty's place"
        )
    A = identity(loss.dim) if A is None else converted(A, f"A of the term {name!r}")
    if A.shape[1] != loss.dim:
        raise ValueError(
            f"A of the term {name!r} must have {loss.dim} columns, one for each entry of x; "
            f"found shape {A.shape}"
        )
    with naming(name):
        return cast_floats(penalty, loss.dtype).fitted(A.shape[0], loss.dtype), A


def _one_stencil(parts: list[Stencil]) -> Stencil:
    """Stacks stencils whose rows have equally many entries into a single stencil."""
    if len(parts) == 1:
        return parts[0]
    columns = _concatenated([part.columns for part in parts])
    return Stencil(columns, _concatenated([part.values for part in parts]), parts[0].d)


def _namespace(tree: Any) -> Any:
    """`jax.numpy` for traced arrays, and NumPy for others, since eager JAX operations compile."""
    return jnp if is_traced(tree) else np


def _concatenated(arrays: list[Any]) -> Array:
    """Joins arrays on their last axis. Concrete ones stay so under `jit`, to be analysed later."""
    with jax.ensure_compile_time_eval():
        whole = _namespace(arrays).concatenate(arrays, axis=-1)
        return inputs.to_device(whole, whole.dtype)

"""The problem: minimise f(x) + h(y) subject to A x + B y = c."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.pytree import Pytree, cast_floats, is_traced
from .._data import DenseRows, inputs
from .._linalg import dot, total
from ..losses import Loss
from ..operators import Operator, identity
from ..operators._base import Matrix, Padded, Scaled, as_operator
from ..operators._unlisted import unlisted
from ..penalties import Penalty
from .structure import Scattered, Structure, analysed, evident, shapes_of
from .terms import NoPenalty, Terms, combined, naming


class Point(NamedTuple):
    """A primal and dual point. x ends with the intercept, if the loss has one."""

    x: Array
    y: Array
    dual: Array


class Problem(Pytree):
    """Minimise f(x) + h(y) subject to A x + B y = c. The defaults give f(x) + h(A x).

    For a sum of penalties use `from_terms`, and then `split` and `with_strengths`.

    Args:
        loss: f, from `jadmm.losses`, on x of shape (d,). It sets the dtype.
        penalty: h, from `jadmm.penalties`, on y of shape (q,). None is no penalty.
        A: (p, d): an operator, a dense array, a SciPy sparse matrix or a BCOO. None is I.
        B: (p, q), of the same kinds. None is -I.
        c: (p,). None is 0.

    >>> from jadmm import losses, operators, penalties
    >>> loss = losses.squared(np.eye(3), [1.0, 2.0, 4.0])
    >>> Problem(loss, penalties.l1(0.1), A=operators.differences(3))
    Problem(squared(3 x 3, l2=0), L1(strength=0.1), A=Differences(2 x 3))
    """

    loss: Loss
    penalty: Penalty
    A: Operator
    B: Operator | None
    c: Array | None
    analysis: Structure | Scattered | None = None
    terms: Terms | None = None

    def __init__(
        self,
        loss: Loss,
        penalty: Penalty | None = None,
        A: Any = None,
        B: Any = None,
        c: Any = None,
    ) -> None:
        _check_loss(loss)
        if penalty is None:
            penalty = NoPenalty(inputs.to_device(np.zeros(()), loss.dtype))
        if not isinstance(penalty, Penalty):
            raise TypeError(
                f"penalty must come from jadmm.penalties; found {type(penalty).__name__}"
            )
        A = identity(loss.dim) if A is None else as_operator(A, "A")
        if A.shape[1] != loss.dim:
            raise ValueError(
                f"A must have {loss.dim} columns, one for each entry of x; found shape {A.shape}"
            )
        p = A.shape[0]
        if B is not None:
            B = _spot_diagonal(as_operator(B, "B"))
            if B.shape[0] != p:
                raise ValueError(f"B must have {p} rows, as A has; found shape {B.shape}")
        if c is not None:
            c = inputs.to_device(inputs.vector(c, "c", p, "row of A"), loss.dtype)
        penalty = cast_floats(penalty, loss.dtype).fitted(
            p if B is None else B.shape[1], loss.dtype
        )
        A, B = cast_floats((A, B), loss.dtype)
        vars(self).update(
            loss=loss,
            penalty=penalty,
            A=A,
            B=B,
            c=c,
            analysis=analysed(loss, A, penalty if B is None else None),
            terms=None,
        )

    @classmethod
    def from_terms(cls, loss: Loss, **terms: Any) -> Self:
        """Minimise f(x) plus named terms h_k(A_k x), which are stacked in the order given.

        `sweep` and `strength_grid` then take a term by its name, and `split` cuts y into the terms.

        Args:
            loss: f, on x of shape (d,).
            **terms: Each is a penalty, which acts on x, or a pair `(penalty, A)` with A of shape
                (p_k, d), which acts on A x.

        >>> from jadmm import losses, operators, penalties
        >>> problem = Problem.from_terms(
        ...     losses.squared(np.eye(3), [1.0, 2.0, 4.0]),
        ...     lasso=penalties.l1(0.1),
        ...     fused=(penalties.l1(0.5), operators.differences(3)),
        ... )
        >>> problem.A.shape
        (5, 3)
        """
        _check_loss(loss)
        if not terms:
            return cls(loss)
        named, penalty, A = combined(loss, terms)
        return cls(loss, penalty, A).replace(terms=named)

    def split(self, values: Any) -> dict[str, Array]:
        """Each term's part of a solution's `y` or `dual`: (..., p) gives (..., p_k) by name.

        >>> from jadmm import losses, penalties
        >>> loss, l1 = losses.squared(np.eye(2), [1.0, 2.0]), penalties.l1(0.1)
        >>> problem = Problem.from_terms(loss, each=l1, total=(l1, [[1.0, 1.0]]))
        >>> problem.split([1.0, 2.0, 3.0])["total"].tolist()
        [3.0]
        """
        terms, values = named_terms(self, "split"), inputs.numbers(values, "values")
        if values.shape[-1:] != (self.y_size,):
            raise ValueError(
                f"split takes y or dual, whose last axis has {self.y_size} entries; "
                f"found shape {values.shape}"
            )
        return terms.split(values)

    def with_strengths(self, strengths: Any, *, relative: bool = False) -> Self:
        """The problem at one point of a `sweep`'s grid.

        Args:
            strengths: The penalty's new strength, a scalar or (k,), or a dict of them by term.
                Terms that it leaves out keep theirs.
            relative: Whether each value multiplies the strengths that the problem has.

        >>> from jadmm import losses, penalties
        >>> problem = Problem.from_terms(losses.squared([[1.0]], [2.0]), lasso=penalties.l1(1.0))
        >>> problem.with_strengths({"lasso": 0.25}).penalty
        L1(strength=0.25)
        """
        dtype, penalty = self.loss.dtype, self.penalty

        def varied(own: Penalty, value: Any, size: int) -> Penalty:
            value = inputs.non_negative(value, "strength", max_ndim=1, dtype=dtype)
            return (own.scaled(value) if relative else own.with_strength(value)).fitted(size, dtype)

        if not isinstance(strengths, Mapping):
            return self.replace(penalty=varied(penalty, strengths, self.y_size))
        terms = named_terms(self, "a dict of strengths")
        parts = terms.parts(penalty)
        for name, value in strengths.items():
            k = terms.place(name)
            with naming(name):
                parts[k] = varied(parts[k], value, terms.sizes[k])
        return self.replace(penalty=terms.joined(parts))

    @property
    def structure(self) -> Structure | None:
        """How to solve with all the rows of A exactly, if that is known."""
        if self.loss.storage.is_matrix_free:  # `padded_A` may then list no entries
            return None
        return found if isinstance(found := self._found, Structure) else evident(self.A)

    @property
    def bandwidth(self) -> int:
        """The bandwidth of A's rows that are solved exactly even without a structure."""
        return 0 if isinstance(self._found, Scattered) else self.A.bandwidth

    @property
    def _found(self) -> Structure | Scattered | None:
        fits = self.analysis is not None and self.analysis.shapes == shapes_of(self.loss, self.A)
        return self.analysis if fits else None

    @property
    def padded_A(self) -> Operator:
        """A on x with its intercept."""
        count = self.loss.size - self.loss.dim
        A = Padded(self.A, count) if count else self.A
        return unlisted(A) if self.loss.storage.is_matrix_free else A

    @property
    def y_size(self) -> int:
        return self.A.shape[0] if self.B is None else self.B.shape[1]

    @property
    def B_diagonal(self) -> Array | float | None:
        return -1.0 if self.B is None else self.B.known_diagonal

    @property
    def is_composite(self) -> bool:
        """Whether the problem is f(x) + h(A x), so that every x is feasible."""
        return self.B is None and self.c is None and not self.penalty.is_constraint

    def centred(self) -> "Problem":
        """The same problem with its intercepts measured from the data's means."""
        return self.replace(loss=self.loss.centred())

    def By(self, y: Array) -> Array:
        return -y if self.B is None else self.B.matvec(y)

    def subgradient(self, dual: Array) -> Array:
        """-B^T u, which at the optimum is a subgradient of h at y."""
        return dual if self.B is None else -self.B.rmatvec(dual)

    def multiplier_sizes(self, y: Array) -> Array:
        """The size that h sets for each row's multiplier, or zero where it sets none."""
        if self.B_diagonal is None:
            return jnp.zeros(self.A.shape[0], y.dtype)
        return jnp.abs(self.penalty.subgradient_size(y) / self.B_diagonal)

    def shifted(self, Ax: Array) -> Array:
        return Ax if self.c is None else Ax - self.c

    def violation(self, Ax: Array, y: Array) -> Array:
        """A x + B y - c."""
        return self.shifted(Ax) + self.By(y)

    def penalty_value(self, Ax: Array, y: Array) -> Array:
        """The objective's second term."""
        if not self.is_composite:
            return self.penalty.value(y)
        at_x = self.penalty.value(Ax)
        if self.penalty.has_conjugate:
            return at_x
        return jnp.where(at_x == jnp.inf, self.penalty.value(y), at_x)

    def slack(self, Ax: Array, y: Array, dual: Array) -> Array:
        """What it costs the objective that x and y do not yet meet the constraint."""
        violation = self.violation(Ax, y)
        if not self.is_composite:
            return total(jnp.abs(dual * violation))
        return jnp.abs(self.penalty_value(Ax, y) - self.penalty.value(y) - dot(dual, violation))

    def __repr__(self) -> str:
        parts = [repr(self.loss), repr(self.penalty), f"A={self.A!r}"]
        parts += [] if self.B is None else [f"B={self.B!r}"]
        parts += [] if self.c is None else ["c"]
        parts += [] if self.terms is None else [f"terms={self.terms.names}"]
        return f"Problem({', '.join(parts)})"


def named_terms(problem: Problem, who: str) -> Terms:
    """The problem's terms, which `who` cannot do without."""
    if problem.terms is None or sum(problem.terms.sizes) != problem.y_size:
        raise ValueError(f"{who} needs named terms; build the problem with Problem.from_terms")
    return problem.terms


def _check_loss(loss: Any) -> None:
    if not isinstance(loss, Loss):
        raise TypeError(f"loss must come from jadmm.losses; found {type(loss).__name__}")


def _spot_diagonal(B: Operator) -> Operator:
    """A concrete, invertible diagonal matrix as one, which allows a certificate."""
    if not isinstance(B, Matrix) or B.shape[0] != B.shape[1] or is_traced(B):
        return B
    values = np.asarray(B.rows.values)
    if isinstance(B.rows, DenseRows):
        diagonal = np.diagonal(values)
    else:
        rows, columns = np.asarray(B.rows.owners), np.asarray(B.rows.columns)[:, 0]
        diagonal = np.bincount(rows, values[:, 0] * (rows == columns), B.shape[0])
    if not np.count_nonzero(values) == np.count_nonzero(diagonal) == B.shape[0]:
        return B
    return Scaled(identity(B.shape[0]), inputs.to_device(diagonal, values.dtype))

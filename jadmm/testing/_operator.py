"""The check of an operator."""

import jax
import numpy as np

from .._base.pytree import cast_floats
from .._data.convert import checked_operator
from ..operators import Operator
from ..operators._checks import adjoint_fault, linearity_fault
from ._common import Fault, check_derivative, checking, mapped, must, worst


def check_operator(operator: Operator) -> None:
    """Tests the shape, linearity, the adjoint, any entries given, and `jit`, `vmap` and `grad`.

    >>> from jadmm import operators
    >>> check_operator(operators.gradient((2, 3)))
    """
    with checking(operator, Operator):
        with must("matvec must map shape[1] entries to shape[0] under jit"):
            A = cast_floats(checked_operator(operator, "the operator"), np.float64)
        rng, (p, d) = np.random.default_rng(0), A.shape
        x, u = rng.normal(size=(4, d)), rng.normal(size=(4, p))
        Ax = mapped("matvec", A, lambda A, x: A.matvec(x), x)
        if fault := linearity_fault(A, np.float64):
            raise Fault(fault)
        if (shape := mapped("rmatvec", A, lambda A, u: A.rmatvec(u), u).shape[1:]) != (d,):
            raise Fault(f"rmatvec must return shape ({d},); found {shape}")
        if fault := adjoint_fault(A, np.float64):
            raise Fault(fault)
        if A.has_entries:
            _check_entries(A, x, Ax)
        if (diagonal := A.known_diagonal) is not None:
            _check_same("known_diagonal", np.reshape(diagonal, (1, -1)) * x, Ax)
        check_derivative("matvec", A, lambda A, x: A.matvec(x), x)


def _check_entries(A: Operator, x: np.ndarray, Ax: np.ndarray) -> None:
    with must("nonzeros must work"):
        triples = A.nonzeros()
    if A.row_length is not None:
        if triples is None:
            raise Fault("row_length describes nonzeros; found no nonzeros")
        rows, columns, values = map(np.asarray, triples)
        places = np.column_stack([rows, columns])[values != 0]
        ordered = (np.diff(rows) >= 0).all() and len(np.unique(places, axis=0)) == len(places)
        if not ordered or np.bincount(rows).max(initial=0) > A.row_length:
            raise Fault(
                "with row_length, nonzeros must be in row order, without repeats, and have at "
                f"most {A.row_length} entries in a row"
            )
    name = "to_dense" if triples is None else "nonzeros"
    with must(f"{name} must give the operator's entries under jit"):
        found = jax.jit(lambda A: jax.vmap(A.entries(np.float64).matvec)(x))(A)
    _check_same(name, np.asarray(found), Ax)


def _check_same(name: str, found: np.ndarray, Ax: np.ndarray) -> None:
    if found.shape != Ax.shape:
        raise Fault(f"{name} must give {Ax.shape[1]} rows; found {found.shape[1]}")
    if (place := worst(np.abs(found - Ax), np.abs(Ax).max(initial=0))) is not None:
        raise Fault(
            f"{name} must agree with matvec; found {found[place]:.6g} against {Ax[place]:.6g} "
            f"in row {place[1]} of a product"
        )

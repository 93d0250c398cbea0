"""Numerical tests that an operator is linear and that its adjoint matches."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.pytree import cast_floats, full_precision
from .._linalg import divide, noise
from ._base import Operator

# Errors above this are faults. It leaves room for a function that works in float32 inside.
TOLERANCE = 1e-3


@jax.jit(static_argnames="dtype")
@full_precision
def linearity_error(A: Operator, dtype: Any) -> Array:
    """The relative error in A (a x + b z) = a A x + b A z, with a and b of very different sizes."""
    A, (x, z) = cast_floats(A, dtype), 2 * noise((2, A.shape[1]), dtype) - 1
    mixes = jnp.asarray([[1, 0], [0, 1], [-0.7, 1.9], [300, -100], [0.003, 0.001]], dtype)
    images = jax.lax.map(lambda mix: A.matvec(mix[0] * x + mix[1] * z), mixes)
    errors = jnp.linalg.norm(images - mixes @ images[:2], axis=1)
    sizes = jnp.abs(mixes) @ jnp.linalg.norm(images[:2], axis=1)
    return divide(errors, sizes, errors).max()


@jax.jit(static_argnames="dtype")
@full_precision
def adjoint_error(A: Operator, dtype: Any) -> Array:
    """The relative error in u . A x = x . A^T u, for random vectors and for u = A x, x = A^T u.

    Random vectors alone are nearly orthogonal in a large space, which would hide an error.
    """
    A, (p, d) = cast_floats(A, dtype), A.shape
    x, u = 2 * noise((d,), dtype, 1) - 1, 2 * noise((p,), dtype, 2) - 1
    Ax, Atu = A.matvec(x), A.rmatvec(u)
    pairs = [(u * Ax, x * Atu), (Ax * Ax, x * A.rmatvec(Ax)), (u * A.matvec(Atu), Atu * Atu)]
    # A sum of terms of random sign is about as large as their Euclidean norm.
    sizes = [jnp.abs(a.sum()) + jnp.linalg.norm(a) + jnp.linalg.norm(b) for a, b in pairs]
    errors = [jnp.abs(a.sum() - b.sum()) for a, b in pairs]
    return divide(jnp.stack(errors), jnp.stack(sizes)).max()


def linearity_fault(A: Operator, dtype: Any) -> str | None:
    """What is wrong with a concrete operator's `matvec`, if anything is."""
    error = linearity_error(A, np.dtype(dtype))
    if not np.isfinite(error):
        return "matvec must be finite; found NaN or inf for a finite vector"
    if error > TOLERANCE:
        return (
            "matvec must be linear; found that matvec(a x + b z) differs from "
            f"a matvec(x) + b matvec(z) by a relative {error:.1e}"
        )
    return None


def adjoint_fault(A: Operator, dtype: Any) -> str | None:
    """What is wrong with a concrete operator's `rmatvec`, if anything is."""
    if not (error := adjoint_error(A, np.dtype(dtype))) <= TOLERANCE:
        return (
            "rmatvec must be the adjoint of matvec; found that u @ matvec(x) differs from "
            f"x @ rmatvec(u) by a relative {error:.1e}. Leave rmatvec out to have it derived"
        )
    return None

"""The steps that need A^T A as a dense matrix: exact x-steps, and the paper's dual reset."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._data import inputs
from ..._problem import Problem
from .._admm import Admm


def gram(problem: Problem, limit: int, who: str, advice: str) -> Array:
    """A^T A. Past `limit` columns it is an error that names `who` asked, and gives the `advice`."""
    inputs.check_square_fits(problem.loss.dim, limit, who, advice)
    dtype = problem.loss.dtype
    return problem.padded_A.entries(dtype).gram(jnp.ones(problem.A.shape[0], dtype))


class Eigenbasis(NamedTuple):
    """A^T A = vectors diag(values) vectors^T. It is found once, and serves every step size."""

    values: Array
    vectors: Array

    def solve(self, admm: Admm, shift: Array, target: Array) -> Array:
        """Solves (shift I + beta A^T A) x = target."""
        A = admm.problem.padded_A
        scaled = lax.stop_gradient(shift + admm.beta * self.values)
        # Derivatives come from the equation, since eigenvectors have none where eigenvalues repeat.
        return lax.custom_linear_solve(
            lambda x: shift * x + admm.beta * A.rmatvec(A.matvec(x)),
            target,
            lambda _, v: self.vectors @ ((v @ self.vectors) / scaled),
            symmetric=True,
        )


def eigenbasis(problem: Problem, limit: int, who: str, advice: str) -> Eigenbasis:
    """The decomposition of A^T A, with the same limit and error as `gram`."""
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(gram(problem, limit, who, advice)))
    return Eigenbasis(jnp.maximum(values, 0), vectors)


def reset_dual(problem: Problem, gradient: Array, limit: int) -> Array:
    """-(A^T)^+ gradient, which is the optimal multiplier only if A has full row rank."""
    matrix = gram(problem, limit, "reset_dual=True", "leave reset_dual off")
    return -problem.padded_A.matvec(jnp.linalg.pinv(matrix, hermitian=True) @ gradient)

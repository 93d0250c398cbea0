"""Batch ADMM (Boyd et al., 2011): every step uses all the rows."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..._base import control
from ..._base.pytree import static
from ..._base.settings import DENSE_LIMIT
from ..._data import inputs
from ..._linalg import divide, epsilon
from ..._linalg.cholesky import cholesky_solver
from ..._problem import Problem, smoothness
from ...losses._kinked import is_kinked
from .._admm import Admm
from .._base import Method, State
from .base import PaperMethod, admm_for, optional_number
from .dense_steps import gram


class BatchState(State):
    beta: Array
    step_size: Array


class Batch(PaperMethod[BatchState]):
    name = "batch"
    samples_rows = False

    step_size: Array | None
    linearized: bool = static()
    max_dense_columns: int = static()

    def start(self, problem: Problem, state: State) -> BatchState:
        if is_kinked(problem.loss) and not self.linearized:
            raise ValueError(
                f"batch takes Newton steps, which need a smooth loss; "
                f"found {problem.loss!r}. Use auto or sdca"
            )
        s, eta = self._scales(problem), self.step_size
        inverse = smoothness.mean_smoothness(s.curvature) if eta is None else 1 / eta
        rate = divide(1, inverse + s.beta * s.a)
        return BatchState(**vars(state), beta=s.beta, step_size=rate)

    def advance(self, problem: Problem, state: BatchState) -> BatchState:
        admm, x, y, lam = admm_for(problem, state.beta), state.x, state.y, state.dual / state.beta
        if self.linearized:
            x = x - state.step_size * _gradient(admm, x, y, lam)
            passes = jnp.ones_like(state.passes)
        else:
            x, passes = self._minimise(admm, x, y, lam)
        y, lam = admm.follow(x, y, lam)
        return state.replace(x=x, y=y, dual=state.beta * lam, passes=state.passes + passes)

    def _minimise(self, admm: Admm, x: Array, y: Array, lam: Array) -> tuple[Array, Array]:
        """The exact x-step by Newton's method, and the gradients that it took."""
        fixed, x0, y0, lam0 = lax.stop_gradient((admm, x, y, lam))
        loss, A, eps = fixed.problem.loss, fixed.problem.padded_A, epsilon(x)
        limit = self.max_dense_columns
        augmented = fixed.beta * gram(fixed.problem, limit, "batch", "set linearized=True")

        def merit(x: Array) -> Array:
            u = fixed.multiplier(A.matvec(x), y0, lam0)
            return loss.value_at(x, loss.predict(x)) + u @ u / (2 * fixed.beta)

        def newton_solver(x: Array) -> Any:
            snapshot = loss.snapshot(x)
            return cholesky_solver(loss.curvature(snapshot, eps).dense() + augmented)

        def newton(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, steps, _ = carry
            gradient, value = _gradient(fixed, x, y0, lam0), merit(x)
            move = -newton_solver(x)(gradient)
            slope = gradient @ move
            close = ~(-slope > eps**0.75 * jnp.abs(value))

            def too_long(s: Array) -> Array:  # Armijo's rule
                return ~close & (s > eps) & ~(merit(x + s * move) <= value + s * slope / 10)

            length = control.while_loop(too_long, lambda s: s / 2, jnp.ones_like(slope))
            return x + length * move, steps + 1, close

        start = (x0, jnp.zeros_like(fixed.beta), jnp.asarray(False))
        x, steps, _ = control.while_loop(lambda c: ~c[2] & (c[1] < 50), newton, start)
        # At the minimiser, one more step changes nothing but has the minimiser's derivative.
        return x - newton_solver(x)(_gradient(admm, x, y, lam)), steps + 1


def _gradient(admm: Admm, x: Array, y: Array, lam: Array) -> Array:
    """The gradient in x of f plus the augmented term."""
    return admm.problem.loss.gradient(x) + admm.gradient(admm.problem.padded_A.matvec(x), y, lam)


def batch(
    *,
    beta: Any = None,
    linearized: bool = False,
    step_size: Any = None,
    max_dense_columns: int = DENSE_LIMIT,
) -> Method[Any]:
    """Deterministic ADMM. An epoch is one iteration. `beta`: as in `asvrg`.

    Args:
        linearized: False minimises over x by Newton's method, at one pass a Newton step. True
            takes one gradient step of length 1 / (1 / step_size + beta |A^T A|).
        step_size: For `linearized` only. Default: 1 / L_f.
        max_dense_columns: The limit on Newton's d x d matrix.

    >>> import jadmm
    >>> loss = jadmm.losses.squared([[1.0], [1.0]], [2.0, 4.0])
    >>> solution = jadmm.run(jadmm.Problem(loss, jadmm.penalties.l1(1.0)), batch(), epochs=30)
    >>> round(float(solution.x[0]), 2)
    2.0
    """
    if step_size is not None and not linearized:
        raise ValueError("step_size needs linearized=True; the exact x-step has no step size")
    return Batch(
        optional_number(beta, "beta"),
        optional_number(step_size, "step_size"),
        bool(linearized),
        inputs.count(max_dense_columns, "max_dense_columns"),
    )

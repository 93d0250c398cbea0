"""SDCA-ADMM (Suzuki, 2014): ADMM on the dual problem, one block of rows at a time.

The dual is to minimise mean l*(alpha) + h*(v / n) subject to X^T alpha + A^T v = 0, and x is that
constraint's multiplier. The ridge joins h, as the rows I under A; v's part there is `ridge_dual`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.pytree import static
from ..._linalg import divide, top_eigenvalue
from ..._problem import Problem, smoothness
from ...losses import Family
from ...losses._linear import LinearLoss
from .._base import Method, State
from .base import optional_count, optional_number, sharpness_for
from .sampling import blocks_for, over_table


class SdcaState(State):
    alpha: Array  # (blocks, rows in a block)
    ridge_dual: Array
    rho: Array
    eta_A: Array
    eta_blocks: Array


class Sdca(Method[SdcaState]):
    name = "sdca"
    carried = ("alpha", "ridge_dual")

    rho: Array | None
    gamma: Array | None
    batch_size: int | None = static()

    def start(self, problem: Problem, state: State) -> SdcaState:
        loss = _linear_model(problem)
        blocks, x = blocks_for(loss, self.batch_size), state.x

        @jax.checkpoint
        def squared_norm(block: Array) -> Array:
            part = blocks.loss(loss, block, loss.n)
            return top_eigenvalue(lambda v: part.pull_back(part.predict(v)), x.size, x.dtype)

        # Suzuki's linearisations exceed their norms by a tenth. His rho of 0.1, for the logistic
        # loss on rows of unit length, is 0.025 over the Hessian's trace.
        eta_blocks = 1.1 * lax.map(squared_norm, jnp.arange(blocks.number, dtype=np.int32))
        curvature = smoothness.greatest_curvature(loss)
        rho = divide(0.025, curvature.diagonal().sum(), 1) if self.rho is None else self.rho
        a = smoothness.squared_norm(problem.padded_A, x, sharpness_for(self.rho))
        return SdcaState(
            **vars(state),
            alpha=jnp.zeros(blocks, x.dtype),
            ridge_dual=jnp.zeros_like(x),
            rho=rho,
            eta_A=1.1 * (a + (loss.l2 > 0)),
            eta_blocks=jnp.where(eta_blocks == 0, 1, eta_blocks),
        )

    def advance(self, problem: Problem, state: SdcaState) -> SdcaState:
        loss, A, rho = _linear_model(problem), problem.padded_A, state.rho
        n, blocks = loss.n, blocks_for(loss, self.batch_size)
        e = rho * jnp.where(state.eta_A == 0, 1, state.eta_A)
        gamma = 1 / n if self.gamma is None else self.gamma

        def step(carry: tuple[Array, ...], block: Array, alpha: Array) -> tuple[Any, Array]:
            x, _, v, ridge_v, old_r = carry
            q, ridge_q = v + A.matvec(x - rho * old_r) / e, ridge_v + (x - rho * old_r) / e
            y = problem.penalty.prox(e * q, n * e)
            new_v, new_ridge_v = q - y / e, ridge_q - ridge_q / (1 + n * e * loss.ridge)
            r = old_r + A.rmatvec(new_v - v) + new_ridge_v - ridge_v

            part, C = blocks.loss(loss, block, n), divide(1, rho * state.eta_blocks[block])
            u = alpha + C * part.with_offset(part.predict(x - rho * r))
            new_alpha = loss.family.conjugate_prox(u, C, part.targets)
            r = r + part.pull_back(new_alpha - alpha)
            x = x - gamma * rho * (n * r - (n - n / blocks.number) * old_r)
            return (x, y, new_v, new_ridge_v, r), new_alpha

        # r is formed afresh each epoch, so it stays true on a warm start and does not drift.
        v, ridge_v = n * state.dual, n * state.ridge_dual
        r = n * loss.pull_back(state.alpha.T.ravel()[:n]) + A.rmatvec(v) + ridge_v
        start: tuple[Array, ...] = (state.x, state.y, v, ridge_v, r)
        (x, y, v, ridge_v, _), alpha = over_table(state, state.alpha, step, start)
        passes = state.passes + blocks.number * blocks.size / n
        return state.replace(
            x=x, y=y, dual=v / n, ridge_dual=ridge_v / n, alpha=alpha, passes=passes
        )


def _linear_model(problem: Problem) -> LinearLoss:
    """The problem's loss, or an error that says why SDCA-ADMM cannot take the problem."""
    loss = problem.loss
    if not loss.has_independent_rows:
        raise loss.sampling_error("sdca")
    if (
        not isinstance(loss, LinearLoss)
        or type(loss.family).conjugate_prox is Family.conjugate_prox
        or loss.outputs
    ):
        raise ValueError(
            "sdca needs the conjugate of a loss of one prediction, and its prox, so it takes "
            f"logistic, squared, huber, huber_hinge, hinge or quantile; found {loss!r}. "
            "Use auto or asvrg"
        )
    if problem.B is not None or problem.c is not None:
        raise ValueError("sdca needs y = A x; found a B or a c. Use auto or asvrg")
    return loss


def sdca(*, batch_size: int | None = None, rho: Any = None, gamma: Any = None) -> Method[Any]:
    """SDCA-ADMM, for y = A x and a loss with a `conjugate_prox`. An epoch is one pass.

    Args:
        batch_size: b, the most rows in one of the fixed blocks. Default: as in `asvrg`.
        rho: The weight of the dual's augmented term. Default: from the rows' mean length.
        gamma: The multiplier's step. Default: 1 / n; the linear rate is proved for 1 / (4 n).

    >>> import jadmm
    >>> loss = jadmm.losses.squared([[1.0], [1.0]], [2.0, 4.0])
    >>> solution = jadmm.run(jadmm.Problem(loss, jadmm.penalties.l1(1.0)), sdca(), epochs=500)
    >>> round(float(solution.x[0]), 2)
    2.0
    """
    return Sdca(
        optional_number(rho, "rho"),
        optional_number(gamma, "gamma"),
        optional_count(batch_size, "batch_size"),
    )

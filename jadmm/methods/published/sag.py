"""SAG-ADMM (Zhong and Kwok, 2014): averages of old gradients and of their points."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.pytree import static
from ..._base.settings import DENSE_LIMIT
from ..._data import inputs
from ..._problem import Point, Problem
from .._base import Method, State
from .base import AveragingState, PaperMethod, admm_for, optional_count, optional_number
from .dense_steps import Eigenbasis, eigenbasis
from .sampling import blocks_for, over_table


class SagState(AveragingState):
    beta: Array
    table: Array  # point - gradient / L for each block: the only combination that the step needs
    L: Array
    a: Array
    basis: Eigenbasis | None


class Sag(PaperMethod[SagState]):
    name = "sag"
    carried = ("x", "mean", "table")

    step_size: Array | None
    batch_size: int | None = static()
    linearized: bool = static()
    average: bool = static()
    max_table_bytes: int = static()
    max_dense_columns: int = static()

    def start(self, problem: Problem, state: State) -> SagState:
        loss, x = problem.loss, state.x
        blocks = blocks_for(loss, self.batch_size)
        if (needed := blocks.number * x.size * x.dtype.itemsize) > self.max_table_bytes:
            raise ValueError(
                f"sag needs a table of {blocks.number} x {x.size} numbers ({needed} bytes), past "
                f"max_table_bytes={self.max_table_bytes}. Raise that or batch_size, or use svrg"
            )
        s, basis = self._scales(problem), None
        if not self.linearized:
            basis = eigenbasis(problem, self.max_dense_columns, "sag", "set linearized=True")
        L = s.batch_smoothness(self.batch_size) if self.step_size is None else 1 / self.step_size

        @jax.checkpoint
        def entry(block: Array) -> Array:
            return x - blocks.loss(loss, block, blocks.number).gradient(x) / L

        table = lax.map(entry, jnp.arange(blocks.number, dtype=np.int32))
        state = state.replace(passes=state.passes + 1)
        return SagState(**vars(state), mean=x, beta=s.beta, table=table, L=L, a=s.a, basis=basis)

    def advance(self, problem: Problem, state: SagState) -> SagState:
        loss, admm, L = problem.loss, admm_for(problem, state.beta), state.L
        blocks, L_A = blocks_for(loss, self.batch_size), state.beta * state.a

        def step(carry: tuple[Array, ...], block: Array, old: Array) -> tuple[Any, Array]:
            x, y, lam, w, total = carry
            new = x - blocks.loss(loss, block, blocks.number).gradient(x) / L
            w = w + (new - old) / blocks.number
            if state.basis is None:
                x = (L * w + L_A * x - admm.gradient(problem.padded_A.matvec(x), y, lam)) / (
                    L + L_A
                )
            else:
                x = state.basis.solve(admm, L, L * w - admm.gradient(0 * lam, y, lam))
            return (x, *admm.follow(x, y, lam), w, total + x), new

        lam, w = state.dual / state.beta, state.table.mean(axis=0)
        start: tuple[Array, ...] = (state.x, state.y, lam, w, 0 * w)
        (x, y, lam, _, total), table = over_table(state, state.table, step, start)
        return state.replace(
            x=x,
            mean=state.averaged(total / blocks.number),
            y=y,
            dual=state.beta * lam,
            table=table,
            passes=state.passes + blocks.number * blocks.size / loss.n,
        )

    def output(self, state: SagState) -> Point:
        return state.output(self.average)


def sag(
    *,
    batch_size: int | None = None,
    step_size: Any = None,
    beta: Any = None,
    linearized: bool = True,
    average: bool = False,
    max_table_bytes: int = 2**30,
    max_dense_columns: int = DENSE_LIMIT,
) -> Method[Any]:
    """SAG-ADMM, on n / b fixed blocks. An epoch is n / b steps. `beta`: as in `asvrg`.

    Args:
        batch_size: b, the most rows in a block.
        step_size: Default: 1 / L_b, for a batch's smoothness L_b. Larger is often much faster.
        linearized: True is SA-IU-ADMM; False is SA-ADMM, whose x-step needs a d x d matrix.
        average: Whether x is the mean of all iterates, as in the proof, or the last one.
        max_table_bytes: The limit on the table of n d / b numbers, checked before it is made.
        max_dense_columns: The limit on the d x d matrix.

    >>> import jadmm
    >>> loss = jadmm.losses.squared([[1.0], [1.0]], [2.0, 4.0])
    >>> solution = jadmm.run(jadmm.Problem(loss, jadmm.penalties.l1(1.0)), sag(), epochs=50)
    >>> round(float(solution.x[0]), 2)
    2.0
    """
    if max_table_bytes < 0:
        raise ValueError(f"max_table_bytes must be at least 0; found {max_table_bytes}")
    return Sag(
        optional_number(beta, "beta"),
        optional_number(step_size, "step_size"),
        optional_count(batch_size, "batch_size"),
        bool(linearized),
        bool(average),
        int(max_table_bytes),
        inputs.count(max_dense_columns, "max_dense_columns"),
    )

"""ASVRG-ADMM (Liu, Shang and Cheng, AAAI 2017) in the metric of an estimated Hessian.

The paper's z-subproblem, its equation 6, leaves the metric G free. Here G is the estimate M, and
the subproblem is solved exactly, which takes the data's conditioning out of the rate. The steps
are numbered as in docs/preconditioned-asvrg.md.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ... import theory
from ..._base import control
from ..._base.pytree import choose, static
from ..._base.settings import COPY_ENTRIES
from ..._data import SparseRows
from ..._kkt import Beta, Factor, Form, Hessian, blank, from_all_rows
from ..._kkt.low_rank import LowRankHessian, columns_of, nystrom_hessian, random_basis
from ..._kkt.sampling import Sample, draw, draw_by_diagonal, draw_from_tall, sampled_hessian
from ..._linalg import dot, total
from ..._problem import Point, Problem
from ..._verify.report import Pool, decrement
from ...losses._base import Curvature
from .._admm import Admm, admm_steps
from .._base import State
from .beta import PathLengths, adapt_by_secant, beta_range, zero_vanishing_entries
from .line_search import search_line
from .screening import screened
from .second_order import (
    SecondOrder,
    SecondOrderState,
    curvature_at,
    first_fields,
    floor_at,
    lanes_for,
    record_error,
)

# Inner steps: more solve the epoch's subproblem better, and are wasted on a stale Hessian.
STEPS = 32
# The paper's eta on batches, under a dense Hessian. Nystrom's has the batches' noise built in.
NOISY_STEP_SIZE = 0.5
# Where every step has momentum, an epoch's thetas add up to this. Less suits flatter problems.
THETA_SUM = 4.0
# An epoch that cuts the error by this factor is doing well, and momentum would only slow it.
FAST_PROGRESS = 0.3
# Steps that multiply the augmented term by this much have diverged, and their multiplier with them.
DIVERGENCE = 1e3
# Epochs in which a tall X is sampled uniformly, if none fails. If that suffices, these mostly do.
UNIFORM_EPOCHS = 3
# With this many entries of X for each of x and y, a pass costs about four steps of ADMM, which gain
# little from a new gradient each.
DEAR_PASS = 20


class AsvrgState(SecondOrderState):
    z: Array
    z_dual: Array  # the multiplier that goes with z; `dual` is a mean and goes with x
    theta: Array
    stride: Array | None = None  # the steps of ADMM that one gradient serves, if not always 1

    def restarted(self) -> Self:
        return self.replace(z=self.snapshot.x, theta=jnp.ones_like(self.theta))


class Estimate(NamedTuple):
    """An epoch's estimate of the Hessian, and its batches."""

    curvature: Curvature  # covers the rows that `sample` indexes
    hessian: Hessian
    sample: Sample | None


class Iterate(NamedTuple):
    """The variables of the paper's inner loop. `lam` is the scaled multiplier, u / beta."""

    x: Array | None  # on batches it stays at the snapshot
    z: Array
    Az: Array
    y: Array
    lam: Array
    dual: Array


class PreconditionedAsvrg(SecondOrder[AsvrgState]):
    """ASVRG-ADMM with a Hessian of one `form`, on batches of rows or, for None, on all of them.

    With `tall`, the curvature is computed only for the rows that the batches draw. One that
    `screens` reads only the columns that can be active, and has no derivative in reverse mode. One
    that also `hurries` takes a gradient only in every second step, until an epoch is slow.
    """

    form: Form = static()
    batch_size: int | None = static()
    tall: bool = static(default=False)
    screens: bool = static(default=False)
    hurries: bool = static(default=False)
    pool: Pool | None = None

    @property
    def reads_columns(self) -> bool:
        return self.screens

    def start(self, problem: Problem, state: State) -> AsvrgState:
        fields = first_fields(problem, state)
        z, one = fields["snapshot"].x, fields["trust"]
        first = AsvrgState(**fields, hessian=None, z=z, z_dual=state.dual, theta=one)  # type: ignore[arg-type]
        hessian = blank(_estimate, self.replace(pool=None), problem, first, None).hessian
        if isinstance(hessian, LowRankHessian) and self.form == "nystrom":
            hessian = hessian.replace(basis=random_basis(problem.loss))
        stride = jnp.full((), 2, np.int32) if self.hurries else None
        return first.replace(hessian=hessian, stride=stride)

    def advance(self, problem: Problem, state: AsvrgState) -> AsvrgState:
        # Steps 1 and 2: the batches, and the Hessian.
        basis = state.hessian.basis if isinstance(state.hessian, LowRankHessian) else None
        curvature, hessian, sample = _estimate(self, problem, state.replace(hessian=None), basis)
        fixed, old, seen = stop_gradient((problem, state, hessian))
        X: Any = curvature.loss.single_design
        share = X.share if self.screens else (self.batch_size or problem.loss.n) / problem.loss.n
        gradients = STEPS if old.stride is None else (STEPS // old.stride).astype(old.theta.dtype)
        passes = state.passes + 1 + gradients * share
        state = state.replace(hessian=hessian, diagonal=seen.diagonal, passes=passes)

        # Step 3: beta, and the factor of K = theta M / eta + A^T diag(beta) A.
        span = beta_range(fixed, seen, old.snapshot, old.point)
        beta = span.for_epoch(old.beta, old.trust)
        theta = old.theta * (THETA_SUM / gradients if sample is None else 1)
        eta = NOISY_STEP_SIZE if sample is not None and self.form != "nystrom" else 1.0
        factor = hessian.factor(problem, Beta.of(beta), theta / eta)

        # Step 4: the paper's inner loop.
        admm = admm_steps(fixed, beta)._replace(problem=problem)
        change = _gradient_estimator(curvature, sample, eta)
        last, proposal, paths, stable = _inner_loop(admm, state, theta, factor, *change)

        # Step 5: the line search.
        wanted = stable if self.pool is None else stable & self.pool.active
        new, modelled = search_line(
            problem, state, proposal, problem.padded_A.matvec(proposal.x), wanted
        )
        kept = (state.y, state.dual, state.dual)
        y, dual, z_dual = choose(stable, (last.y, proposal.dual, last.dual), kept)
        new = new.replace(y=y, dual=dual, z=last.x, z_dual=z_dual)

        # Steps 6 and 7: the momentum, and the next beta. Steps that diverged say nothing of it.
        solve = stop_gradient(factor).solve
        new = _update_momentum(fixed, old, new, modelled, lambda v: theta / eta * solve(v))
        if old.stride is not None:  # a hard problem's progress goes by its gradients
            new = new.replace(
                stride=jnp.where(new.error < FAST_PROGRESS * old.error, old.stride, 1)
            )
        next_beta = adapt_by_secant(fixed, beta, span, stop_gradient(new.point), paths)
        return new.replace(
            y=zero_vanishing_entries(fixed, new.y, span, paths, new.snapshot.value),
            beta=jnp.where(stable & jnp.isfinite(next_beta), next_beta, beta),
        )

    def on_needed_columns(self, problem: Problem) -> Self:
        loss, X = problem.loss, problem.loss.single_design
        by_columns = isinstance(X, SparseRows) and X.by_columns is not None
        if (
            not (by_columns and loss.has_independent_rows)
            or self.form != "nystrom"
            or self.batch_size
        ):
            return self
        dear = loss.n * loss.storage.row_cost >= DEAR_PASS * (loss.dim + problem.A.shape[0])
        return self.replace(screens=True, hurries=dear)

    def pooled(self, pool: Pool) -> Self:
        return self.replace(pool=pool) if self.form in ("dense", "sampled") else self

    def lanes_at_once(self, problem: Problem) -> int:
        return lanes_for(problem, dense=self.form in ("dense", "sampled"))


@jax.jit(inline=True)  # `start` needs its shapes, and this traces it once for both
def _estimate(
    method: PreconditionedAsvrg, problem: Problem, state: AsvrgState, basis: Array | None
) -> Estimate:
    loss, pool, damping, epochs = problem.loss, method.pool, state.damping[1], state.epochs
    shape = STEPS, method.batch_size or loss.n
    if method.tall and pool is None:
        uniformly = (epochs < UNIFORM_EPOCHS) & (damping <= 1)
        given = loss, state.snapshot, floor_at(state), state.shifts, shape
        own, sample, diagonal = draw_from_tall(*given, _seed(state.key, epochs), uniformly)
        return Estimate(own, sampled_hessian(own, sample, diagonal, damping), sample)

    own = curvature_at(problem, state)
    own = common = screened(problem, state, own) if method.screens else own
    seed, drawn = _seed(state.key, epochs), None
    if pool is not None:  # one Hessian that lies above those of all the lanes, and one sample
        common = own.pooled(pool.largest)
        damping, seed = pool.largest(damping), pool.largest(seed)
    if method.form == "nystrom":
        columns, variance = columns_of(stop_gradient(own)), 0 * damping
        if method.batch_size:
            traces = stop_gradient(own).row_traces(columns.scale, columns.centre)
            variance = (drawn := draw(stop_gradient(own), traces, shape, seed)).variance
        basis, cold = random_basis(loss) if basis is None else basis, state.error == jnp.inf
        return Estimate(own, nystrom_hessian(own, columns, basis, cold, variance, damping), drawn)
    if method.batch_size:
        drawn, diagonal = draw_by_diagonal(common, shape, seed)
        if method.form == "sampled":
            return Estimate(own, sampled_hessian(common, drawn, diagonal, damping), drawn)
    return Estimate(own, from_all_rows(common, damping, form=method.form), drawn)


Change = Callable[[Any, Array], Array]


def _gradient_estimator(
    curvature: Curvature, sample: Sample | None, eta: float
) -> tuple[Change, Any]:
    """The function `change(batch, move)`, and the epoch's batches along a leading axis.

    The function estimates grad f(snapshot + move) - grad f(snapshot). It caps each row's part at
    1 / eta times what the row's curvature predicts.
    """
    storage = curvature.loss.storage
    if sample is None:
        return lambda _, move: curvature.gradient_change(move, 1 / eta), None
    rows, scales, _ = sample
    if storage.is_sharded:  # one exchange fetches all the epoch's rows
        curvature = curvature.take(rows.T.ravel(), 1.0)
        rows = jnp.arange(rows.size).reshape(rows.T.shape).T
    if rows.size * storage.row_cost <= COPY_ENTRIES:  # one gather is several times faster
        batches = jax.vmap(curvature.take)(rows, scales)
        return lambda batch, move: batch.gradient_change(move, 1 / eta), batches
    return lambda batch, move: curvature.take(*batch).gradient_change(move, 1 / eta), (rows, scales)


def _inner_loop(
    admm: Admm, state: AsvrgState, theta: Array, factor: Factor, change: Change, batches: Any
) -> tuple[Point, Point, PathLengths, Array]:
    """Returns the last iterate, the proposed point, the path lengths, and whether it was stable.

    On all the rows, x follows z at every step: each is an epoch of the paper's Algorithm 1 with
    b = n and m = 1. On batches, the proposal comes from the mean of the second half of the steps.
    """
    problem, A, half = admm.problem, admm.problem.padded_A, STEPS // 2
    snapshot, stride = state.snapshot, state.stride

    def towards(x: Array | None, z: Array) -> Array:
        """(1 - theta) x + theta z, less the snapshot."""
        return theta * (z - snapshot.x) if x is None else x - snapshot.x + theta * (z - x)

    def augmented(s: Iterate) -> Array:
        return admm.beta * problem.violation(s.Az, s.y) ** 2

    @jax.checkpoint
    def step(carry: tuple[Iterate, Any], inputs: tuple[Array, Any]) -> tuple[Any, None]:
        old, (counted, batch) = carry[0], inputs
        gradient = snapshot.gradient + change(batch, towards(old.x, old.z))

        def admm_step(_: Any, carry: tuple[Iterate, Any]) -> tuple[Iterate, Any]:
            now, sums = carry
            y = admm.y_step(now.Az, now.y, now.lam)
            dual = admm.multiplier(now.Az, y, now.lam)
            pull = dual if now is old else admm.multiplier(old.Az, y, now.lam)
            z = old.z - factor.solve(gradient + A.rmatvec(pull))
            Az = A.matvec(z)
            terms = z, dual, *stop_gradient((abs(dual - now.dual), abs(problem.By(y - now.y))))
            sums = jax.tree.map(lambda so_far, term: so_far + counted * term, sums, terms)
            return Iterate(now.x, z, Az, y, admm.dual_step(Az, y, now.lam), dual), sums

        if stride is None:
            new, sums = admm_step(0, carry)
        else:  # the steps share the gradient, and the z to which the metric holds them
            new, sums = control.fori_loop(0 * stride, stride, admm_step, carry)
        x = None if old.x is None else old.x + theta * (new.z - old.x)
        return (new._replace(x=x), sums), None

    z, u = state.z, state.z_dual
    first = Iterate(
        snapshot.x if batches is None else None, z, A.matvec(z), state.y, u / admm.beta, u
    )
    start = first, jax.tree.map(jnp.zeros_like, (z, u, u, u))
    if stride is None:
        last, sums = control.scan(
            step, start, ((np.arange(STEPS) >= half).astype(z.dtype), batches)
        )[0]
    else:
        last, sums = control.fori_loop(
            0 * stride,
            STEPS // stride,
            lambda k, carry: step(carry, ((k * stride >= half).astype(z.dtype), None))[0],
            start,
        )
    z_mean, dual_mean = sums[0] / half, sums[1] / half
    x = snapshot.x + towards(None, z_mean) if last.x is None else last.x
    growth = total(augmented(last) / DIVERGENCE - augmented(first) - u * first.lam)
    size = jnp.abs(snapshot.value) + 2 * decrement(snapshot.gradient, state.diagonal)
    paths = PathLengths(sums[2], sums[3], stop_gradient(2 * abs(last.z - z_mean)))
    end = Point(last.z, last.y, admm.beta * last.lam)
    return end, Point(x, last.y, dual_mean), paths, growth <= size


def _update_momentum(
    problem: Problem,
    old: AsvrgState,
    state: AsvrgState,
    modelled: Array,
    solve: Callable[[Array], Array],
) -> AsvrgState:
    """Estimates the error, and restarts the momentum unless it is needed and is helping.

    The last of the tests is O'Donoghue and Candes's gradient restart (2015).
    """
    snapshot, (x, y, dual) = stop_gradient((state.snapshot, state.point))
    residual = snapshot.gradient + problem.padded_A.rmatvec(dual)
    slack = problem.slack(problem.padded_A.matvec(x), y, dual)
    state = record_error(problem, state, jnp.abs(dot(residual, solve(residual))) / 2, slack)
    restart = (
        ~modelled
        | (state.error < FAST_PROGRESS * old.error)
        | (slack >= old.objective - state.objective)  # x trails z by more than an epoch's progress
        | (dot(x - old.snapshot.x, residual) > 0)
    )
    return state.replace(
        z=jnp.where(restart & ((old.theta < 1) | ~modelled), state.snapshot.x, state.z),
        theta=jnp.where(restart, 1, theory.next_theta(old.theta)),
    )


def _seed(key: Array, epochs: Array) -> Array:
    """A 32-bit seed for `noise`, from the key and the epoch's number."""
    words = jax.random.key_data(key)
    odd = np.uint32(0x9E3779B9) * (2 * np.arange(len(words), dtype=np.uint32) + 3)
    return (words * odd).sum(dtype=np.uint32) + epochs.astype(np.uint32) * np.uint32(0x7FEB352D)

"""The solver as a layer: the value and gradient of a loss through a batch of small problems."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

import jadmm

from ..reference import layer_jobs
from .race import Options
from .timing import GAP, Entry, Row, Timed, in_turn, once

Solver = Callable[[Array, Array], Array]  # the batch's x, from the parameters and the targets
# The hand-written ADMM's betas, over the mean square of X, and its steps in one look at the error.
BETAS, STRIDE, MOST_STEPS = 2.0 ** np.arange(-3, 7), 5, 2000
# A gradient may be this far from that of a long run of the hand-written ADMM.
GRADIENT_ERROR = 1e-2


def layers(options: Options) -> Iterator[Entry]:
    """Training steps through four batches, beside ADMM tuned by hand, and Moreau."""
    for name in layer_jobs().JOBS:
        yield Entry("layer", name, functools.partial(_race, name, options))


def _step(job: Any, solver: Solver) -> Callable[[], Any]:
    """What gives the outer loss's gradient, and x."""

    def outer(parameters: Array, targets: Array) -> tuple[Array, Array]:
        x = solver(parameters, targets)
        return ((x - job.clean) ** 2).mean(), x

    step = jax.jit(jax.value_and_grad(outer, has_aux=True))
    return functools.partial(step, jnp.asarray(job.parameters), jnp.asarray(job.targets))


def _ours(job: Any, **options: Any) -> Solver:
    def x_of(parameters: Array, b: Array) -> Array:
        found = jadmm.solve(job.problem(parameters, b), **options)
        return jnp.where(found.converged, found.x, jnp.nan)

    return jax.vmap(x_of, in_axes=(None, 0))


def _fewest_steps(job: Any, beta: float, optima: np.ndarray, most: int) -> int:
    """Those in which the hand-written ADMM, transcribed in NumPy, reaches the gap in every lane."""
    X, strengths, A = job.parts(job.parameters)
    inverse = np.linalg.inv(X.T @ X / len(X) + beta * A.T @ A)
    first, through = job.targets @ X / len(X) @ inverse, beta * A @ inverse
    y = u = np.zeros((len(job.targets), len(A)))
    for steps in range(most):
        x = first + (y - u) @ through
        if steps % STRIDE == 0 and (layer_jobs().objectives(job, x) <= optima * (1 + GAP)).all():
            return steps
        v = x @ A.T + u
        u = np.clip(v, -strengths / beta, strengths / beta)
        y = v - u
    return most


def _by_hand(job: Any, optima: np.ndarray) -> tuple[float, int]:
    """The best beta, and its steps. The search starts in the middle of the betas."""
    betas, best = BETAS * (job.parts(job.parameters)[0] ** 2).mean(), (0.0, MOST_STEPS)
    for k in np.argsort(np.abs(np.arange(len(betas)) - len(betas) // 2)):
        if (steps := _fewest_steps(job, betas[k], optima, best[1])) < best[1]:
            best = betas[k], steps
    return best


def _moreau(job: Any, tol: float) -> Solver:
    """A quadratic programme in x and t, with -t <= A x <= t, and the patterns of X^T X and A."""
    import moreau
    from moreau.jax import Solver as Conic

    X, _, A = job.parts(job.parameters)
    (p, d), eye = A.shape, sp.eye_array(len(A))
    pattern = sp.csr_array(sp.block_diag([sp.csr_array(X.T @ X), sp.csr_array((p, p))]))
    rows = sp.block_array([[sp.csr_array(A), -eye], [-sp.csr_array(A), -eye]], format="csr")
    precision = moreau.IPMSettings(tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
    settings = moreau.Settings(solver="ipm", ipm_settings=precision, batch_size=len(job.targets))
    shapes = pattern.indptr, pattern.indices, rows.indptr, rows.indices
    conic = Conic(d + p, 2 * p, *shapes, moreau.Cones(num_nonneg_cones=2 * p), settings)
    entries = pattern.tocoo().coords

    def x_of(parameters: Array, b: Array) -> Array:
        X, strengths, _ = map(jnp.asarray, job.parts(parameters))
        linear = jnp.concatenate([-b @ X / len(X), jnp.broadcast_to(strengths, (p,))])
        return conic.solve((X.T @ X / len(X))[entries], rows.data, linear, jnp.zeros(2 * p)).x[:d]

    return jax.vmap(x_of, in_axes=(None, 0))


def _race(name: str, options: Options) -> Row:
    reference = layer_jobs()
    job = reference.JOBS[name]()
    steps = {"jadmm": _step(job, _ours(job, polish=False)), "default": _step(job, _ours(job))}
    cold = once(steps["default"])
    optima = reference.objectives(job, cold.result[0][1])

    def excess(step: Callable[[], Any]) -> float:
        return float((reference.objectives(job, step()[0][1]) / optima).max() - 1)

    beta, count = _by_hand(job, optima)
    steps["by hand"] = _step(job, functools.partial(reference.by_hand, job, beta=beta, steps=count))
    long_run = functools.partial(reference.by_hand, job, beta=beta, steps=3 * count)
    truth = _step(job, long_run)()[1]
    if options.peers:
        tried = (_step(job, _moreau(job, 10.0**-k)) for k in range(6, 13))
        steps["Moreau"] = next(step for step in tried if excess(step) <= GAP)
    for side, step in steps.items():
        off = np.linalg.norm(step()[1] - truth) / np.linalg.norm(truth)
        if not abs(excess(step)) <= GAP or (side in ("jadmm", "default") and off > GRADIENT_ERROR):
            raise RuntimeError(f"{side}: the gap is {excess(step):.1e}, the gradient off {off:.1e}")
    sides: dict[str, Callable[[], Timed]] = {
        side: functools.partial(once, step) for side, step in steps.items()
    }
    row: Row = {side: timed.seconds for side, timed in in_turn(sides, budget=2).items()}
    return row | {"steps by hand": count, "compile": cold.seconds - row["default"]}

"""Many solves in one compiled call: the checks and defaults in front of `lanes`."""

import inspect
import math
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from .._base.pytree import is_traced
from .._data import inputs
from .._problem import Problem, named_terms
from .._problem.terms import naming
from .._solution import Solution
from .._verify.report import Pool
from ..losses._build import one_hot
from ..losses._linear import LinearLoss
from ..methods import Method
from ..methods._base import as_key
from ..penalties import Penalty
from . import second_opinion
from .forms import Stages, stages_of
from .lanes import Block, Lanes, Options, qualities_of, solve_lanes
from .promotion import can_promote, promoted
from .solve import (
    check_arguments,
    checked_tol,
    cold_solve,
    run,
    solve,
    starting_arrays,
    warn_unless_converged,
)
from .staging import staged

# On a CPU, a block has a quarter of the strengths within these limits. Fewer lanes would share too
# little, and more would start too far from their answers. The polish wants the fewest, since its
# steps multiply as the lanes' Hessians drift apart.
LEAST_LANES, MOST_LANES = 8, 16
# Folds that share a Hessian fill a block instead, so that its strengths lie closer together.
FOLD_BLOCK = Block(lanes=24, strengths=4)


def sweep(
    problem: Problem,
    strengths: Any = None,
    *,
    targets: Any = None,
    weights: Any = None,
    relative: bool = False,
    chunk_size: int | None = None,
    **options: Any,
) -> Solution:
    """Solves the problem for every row of `weights`, every strength and every row of `targets`.

    The lanes share X and much of the work, and each has its own proof and status. Each field of
    the result has the leading axes (F, S, T), without those of arguments that were not given. A
    dict of grids has one axis for each entry, in its order, where S stands.

    Args:
        problem: Its penalty's strength is replaced, and its targets and weights if they are given.
        strengths: (S,), in any order, or (S, k) for a penalty with a strength per entry or group.
            Or a dict of such grids, by the names of `Problem.from_terms`; the other terms keep
            their strengths. None keeps them all.
        targets: (T, n), such as `one_vs_rest` gives, or (T, n, k) for k real outputs.
        weights: (F, n) sample weights, such as folds or bootstraps.
        relative: Whether each value multiplies the penalty's own strengths, and keeps their ratios.
        chunk_size: The most lanes at a time. By default as many as fit 2^27 numbers of working
            memory (1 GB in float64); on a CPU at most 8 to 24, and 1 on a wide problem.
        **options: For `solve`, or for `run` if `epochs` is among them. `init` is one start for
            every lane, or an earlier sweep of the same shape.

    >>> from jadmm import losses, penalties
    >>> problem = Problem(losses.squared(np.eye(2), [3.0, 0.5]), penalties.l1(1.0))
    >>> np.round(sweep(problem, [2.0, 0.5]).y, 2).tolist()
    [[0.0, 0.0], [2.0, 0.0]]
    """
    options = {name: value for name, value in options.items() if value is not None}
    fixed = "epochs" in options
    call = inspect.signature(run if fixed else solve).bind(problem, **options)
    call.apply_defaults()
    given, method = call.arguments, call.arguments["method"]
    check_arguments(problem, method)
    stages = (method.suited_to(problem),) if fixed else stages_of(problem, method)
    names, grids = _grids(problem, strengths, bool(relative))
    weights, targets = _weights(problem, weights), _targets(problem, targets)
    lanes = Lanes(weights, grids, targets, names, bool(relative))
    if not lanes.shape:
        raise ValueError("sweep needs strengths, targets or weights to vary; for one fit use solve")
    length, polish = "epochs" if fixed else "max_epochs", bool(given.get("polish"))
    static = Options(
        epochs=inputs.count(given[length], length, minimum=0 if fixed else 1),
        check=bool(given["check"]) if fixed else None,
        progress=bool(given["progress"]),
        polish=polish,
        block=_block(problem, stages[0], lanes, chunk_size, fixed, polish),
    )
    tol, init = checked_tol(problem, given.get("tol")), _starts(problem, given["init"], lanes.shape)
    arguments, solves = (tol, as_key(given["key"]), init), math.prod(lanes.shape)

    def solved(now: Stages, earlier: Solution | None) -> Solution:
        own = lanes, stages[-1], now, *arguments, earlier
        return solve_lanes(problem, *own, options=static, solves=solves)

    def go_on(given: tuple[Problem, Lanes], tol: Array, earlier: Solution) -> Solution:
        own: Any = stages[-1], stages[-1:], tol, arguments[1], {}, earlier
        return solve_lanes(*given, *own, options=static, solves=solves)

    solution = staged(solved, stages, static.epochs, (problem, lanes, stages, arguments))
    if not fixed:
        if can_promote(problem, method, solution, tol):
            solution = promoted(solution, tol, (problem, lanes), go_on, qualities_of)
        if (other := second_opinion.other_method(problem, method)) is not None:
            again = other, *arguments[:2], min(static.epochs, second_opinion.EPOCHS), static.polish
            solution = second_opinion.retried(
                solution, lambda number: cold_solve(lanes.lane(problem, number), *again)
            )
        warn_unless_converged(solution)
    return solution


def _block(
    problem: Problem,
    method: Method[Any],
    lanes: Lanes,
    chunk_size: int | None,
    fixed: bool,
    polish: bool,
) -> Block:
    """On a CPU, more than a few lanes at a time pay only where the strengths lie close."""
    if chunk_size is not None:
        return Block(count := inputs.count(chunk_size, "chunk_size"), count)
    most, (F, S, T) = method.lanes_at_once(problem), lanes.counts
    if jax.default_backend() != "cpu":
        return Block(most, most)
    shares = not fixed and method.pooled(Pool(jax.device_put(True), ())) is not method
    if shares and T == 1 and F * FOLD_BLOCK.strengths > LEAST_LANES:
        return Block(*(min(most, limit) for limit in FOLD_BLOCK))
    wanted = LEAST_LANES if polish else min(max(S // 4, LEAST_LANES), MOST_LANES)
    return Block(count := min(most, wanted), count)


def _grids(
    problem: Problem, strengths: Any, relative: bool
) -> tuple[tuple[str, ...], tuple[Array, ...]]:
    """The names of the terms that vary, none for the whole penalty, and the grids."""
    dtype = problem.loss.dtype
    if strengths is None:
        return (), ()
    if not isinstance(strengths, Mapping):
        return (), (_grid(problem.penalty, problem.y_size, strengths, relative, dtype),)
    terms, grids = named_terms(problem, "a dict of strengths"), []
    parts = terms.parts(problem.penalty)
    for name, grid in strengths.items():
        k = terms.place(name)
        with naming(name):
            grids.append(_grid(parts[k], terms.sizes[k], grid, relative, dtype))
    return tuple(strengths), tuple(grids)


def _grid(penalty: Penalty, size: int, strengths: Any, relative: bool, dtype: Any) -> Array:
    strengths = inputs.numbers(strengths, "strengths")
    if strengths.ndim not in (1, 2) or not len(strengths):
        raise ValueError(f"strengths must have shape (S,) or (S, k); found {strengths.shape}")
    vary = penalty.scaled if relative else penalty.with_strength
    example = jax.ShapeDtypeStruct(strengths.shape[1:], dtype)
    jax.eval_shape(lambda value: vary(value).fitted(size, dtype), example)  # its shape
    own = penalty.strengths()
    if not relative and strengths.ndim == 1 and own and not is_traced(own):
        values = np.concatenate([np.ravel(value) for value in own])
        if values.size and values.min() != values.max():
            warnings.warn(
                f"sweep replaces the penalty's strengths, which range from {values.min():.3g} to "
                f"{values.max():.3g}, by one value. To keep their ratios, pass relative=True",
                UserWarning,
                stacklevel=4,
            )
    return inputs.non_negative(strengths, "strengths", max_ndim=2, dtype=dtype)


def _targets(problem: Problem, targets: Any) -> Array | None:
    if targets is None:
        return None
    loss, targets = problem.loss, inputs.numbers(targets, "targets")
    if not isinstance(loss, LinearLoss):
        raise TypeError(f"targets need a loss that has them; found {loss!r}")
    shape = (loss.n,) if loss.family.is_softmax else loss.targets.shape
    if targets.shape[1:] != shape or not len(targets):
        raise ValueError(
            f"targets must have shape (T, {', '.join(map(str, shape))}); found {targets.shape}"
        )
    if loss.family.is_softmax:
        targets = one_hot(targets.ravel(), loss.width).reshape(len(targets), loss.n, loss.width)
    inputs.check_finite(targets, "targets")
    return loss.converted_targets(targets, "targets")


def _weights(problem: Problem, weights: Any) -> Array | None:
    if weights is None:
        return None
    loss, weights = problem.loss, inputs.numbers(weights, "weights")
    if weights.ndim != 2 or weights.shape[1] != loss.n or not len(weights):
        raise ValueError(f"weights must have shape (F, {loss.n}); found {weights.shape}")
    inputs.check_finite(weights, "weights")
    weights = inputs.require(weights, lambda w: w >= 0, "weights", "at least 0")
    with jax.ensure_compile_time_eval():
        weights = weights.astype(float if isinstance(weights, np.ndarray) else loss.dtype)
        totals = inputs.require(
            weights.sum(axis=1), lambda w: w > 0, "the sum of each row of weights", "positive"
        )
        return inputs.to_device(weights / totals[:, None], loss.dtype)


def _starts(problem: Problem, init: Any, shape: tuple[int, ...]) -> dict[str, Array]:
    init = init.state if isinstance(init, Solution) else init
    own = isinstance(init, Mapping) and np.shape(init.get("x", 0))[:-1] == shape
    return starting_arrays(problem, init, shape if own else ())


def one_vs_rest(labels: Any) -> tuple[np.ndarray, np.ndarray]:
    """The sorted classes, shape (K,), and for each its targets in {-1, 1}, shape (K, n).

    `labels` has shape (n,), and may hold any values. They set a shape, so they cannot be traced.

    >>> classes, targets = one_vs_rest(["b", "a", "b"])
    >>> classes.tolist(), targets.tolist()
    (['a', 'b'], [[-1, 1, -1], [1, -1, 1]])
    """
    if is_traced(labels):
        raise TypeError("labels set the number of classes, so call one_vs_rest outside jit")
    given, labels = labels, np.asarray(labels)
    if labels.shape[1:] not in ((), (1,)) or not labels.ndim or not labels.size:
        raise ValueError(f"labels must have shape (n,) with n >= 1; found {labels.shape}")
    labels = labels.ravel()
    if (missing := inputs.first_where(inputs.missing(given, labels))) is not None:
        raise ValueError(f"labels must not be missing; found NaN or None at row {missing[0]}")
    classes, numbers = np.unique(labels, return_inverse=True)
    return classes, np.where(numbers == np.arange(len(classes))[:, None], 1, -1).astype(np.int8)

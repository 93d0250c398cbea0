"""`sweep`: many fits in one call. It checks what varies, and chooses the shape of a block."""

import inspect
import math
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from .._base import device
from .._base.pytree import is_traced
from .._data import inputs
from .._problem import Problem, named_terms
from .._problem.terms import naming
from .._solution import Solution
from .._verify.report import Pool
from ..losses._build import one_hot
from ..losses._linear import LinearLoss
from ..penalties import Penalty
from . import stepping
from .arguments import check_arguments, checked_job, running, solving
from .compiling import SMALL, entries, is_outermost
from .drive import drive
from .job import Job
from .lanes import Block, Lanes
from .solve import run, solve

# On a CPU, a block has a quarter of the strengths within these limits. Fewer lanes would share too
# little, and more would start too far from their answers. The polish wants the fewest, since its
# steps multiply as the lanes' Hessians drift apart.
LEAST_LANES, MOST_LANES = 8, 16
# Folds that share a Hessian fill a block instead, so that its strengths lie closer together.
FOLD_LANES, FOLD_STRENGTHS = 24, 4
# Lanes times the problem's numbers from which a CPU's blocks save more time than they take to
# compile. A smaller sweep runs lane by lane, on the programs of `solve`.
REPAYS_A_BLOCK = 2**28


def sweep(
    problem: Problem,
    strengths: Any = None,
    *,
    targets: Any = None,
    weights: Any = None,
    relative: bool = False,
    chunk_size: int | None = None,
    max_lanes: int = 1_000_000,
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
            Outside a transformation, a CPU takes a small sweep one lane at a time, which needs no
            program but that of `solve`.
        max_lanes: A sweep with more lanes is refused before anything is allocated.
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
    names, grids = _grids(problem, strengths, bool(relative))
    weights, targets = _weights(problem, weights), _targets(problem, targets)
    lanes = Lanes(weights, grids, targets, names, bool(relative))
    if not lanes.shape:
        raise ValueError("sweep needs strengths, targets or weights to vary; for one fit use solve")
    if (count := math.prod(lanes.shape)) > inputs.count(max_lanes, "max_lanes"):
        raise ValueError(
            f"this sweep has {' x '.join(map(str, lanes.shape))} = {count:,} lanes, past "
            f"max_lanes={max_lanes:,}. Use a coarser grid, or raise max_lanes"
        )
    if fixed:
        own = running(given["epochs"], given["check"], given["progress"])
    else:
        own = solving(given["max_epochs"], given["polish"], given["progress"])
    job = checked_job(problem, method, given.get("tol"), given["key"], given["init"], own, lanes)
    with device.targeting(device.target(job)):
        job = job.replace(options=own._replace(block=_block(job, chunk_size)))
    return drive(job, given.get("time_limit"))


def _block(job: Job, chunk_size: int | None) -> Block:
    """The shape of a block. It depends on sizes alone, never on a clock or on earlier calls."""
    (F, S, T), stepped = job.lanes.counts, is_outermost(job) and stepping.obstacle(job) is None
    if chunk_size is not None:
        lanes = strengths = inputs.count(chunk_size, "chunk_size")
    elif not device.target(job).is_cpu:
        lanes = strengths = job.stages()[0].lanes_at_once(job.problem)
    elif stepped and F * S * T * max(entries(job.problem), SMALL) <= REPAYS_A_BLOCK:
        return Block()
    else:
        lanes, strengths = _cpu_limits(job)

    def size(count: int, most: int) -> int:
        """Even blocks waste the fewest lanes, but standard ones need no new program."""
        return (
            min(1 << (count - 1).bit_length(), most) if stepped else -(-count // -(-count // most))
        )

    strengths = size(S, strengths)
    return Block(size(F * T, max(lanes // strengths, 1)), strengths, T == 1)


def _cpu_limits(job: Job) -> tuple[int, int]:
    """The most lanes in a block, and the most strengths. Many pay only where they lie close."""
    method, (F, S, T), solves = job.stages()[0], job.lanes.counts, job.options.check is None
    most = method.lanes_at_once(job.problem)
    shares = solves and method.pooled(Pool(jax.device_put(True), ())) is not method
    if shares and T == 1 and F * FOLD_STRENGTHS > LEAST_LANES:
        return min(most, FOLD_LANES), min(most, FOLD_STRENGTHS)
    wanted = LEAST_LANES if job.options.polish else min(max(S // 4, LEAST_LANES), MOST_LANES)
    return min(most, wanted), min(most, wanted)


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

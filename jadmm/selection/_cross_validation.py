"""Cross-validation from one sweep, in which a fold is a row of weights."""

import functools
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.pytree import Pytree, describe, full_precision, is_traced
from .._base.settings import CPU_LANES
from .._data import inputs
from .._drivers.lanes import by_name
from .._drivers.solve import check_arguments
from .._drivers.sweep import sweep
from .._problem import Problem
from .._solution import Solution
from ..losses import Loss
from ..methods import auto
from ..methods._base import as_key
from ._choice import best_place, mean_and_error, one_se_place
from ._folds import fold_weights, held_out_rows

Score = Callable[[Loss, Solution], Any]


class CrossValidation(Pytree):
    """The result of `cross_validate`. G stands for the axes of the grid.

    Attributes:
        scores: (F, G): each fit's score on the rows that it did not see.
        mean: (G): their mean, weighted by each fold's total weight.
        standard_error: (G): the root of their weighted variance over F - 1.
        strengths: The grid, or the dict of grids.
        best: The strength with the lowest mean, or a dict of them. Of ties it is the strongest.
        one_se: The strongest whose mean is within the best's standard error of the best's mean.
            With several terms, none is weaker than in `best`, and their ranks are the highest.
        solutions: The sweep on all rows, with the leading axes G.
        solution: Its lane at `best`.
        one_se_solution: Its lane at `one_se`.

    >>> from jadmm import losses, penalties
    >>> loss = losses.squared(np.ones((4, 1)), [1.0, 1.0, 3.0, 3.0])
    >>> record = cross_validate(Problem(loss, penalties.l1(1.0)), [4.0], folds=[0, 0, 1, 1])
    >>> record.scores.tolist(), record.mean.tolist(), record.standard_error.tolist()
    ([[0.5], [4.5]], [2.5], [2.0])
    """

    scores: Array
    mean: Array
    standard_error: Array
    strengths: Array | dict[str, Array]
    best: Array | dict[str, Array]
    one_se: Array | dict[str, Array]
    solutions: Solution
    solution: Solution
    one_se_solution: Solution

    def __repr__(self) -> str:
        def shown(choice: Any) -> str:
            if not isinstance(choice, dict):
                return describe(choice)
            return "{" + ", ".join(f"{k!r}: {describe(v)}" for k, v in choice.items()) + "}"

        return (
            f"CrossValidation(scores={describe(self.scores)}, best={shown(self.best)}, "
            f"one_se={shown(self.one_se)})"
        )


def cross_validate(
    problem: Problem,
    strengths: Any,
    *,
    folds: Any = 5,
    key: Array | None = None,
    score: Score | None = None,
    **options: Any,
) -> CrossValidation:
    """Fits each strength without each fold's rows, and scores it on them.

    The folds and the fits to all rows are one `sweep`, so they share X. The score is the held-out
    rows' weighted mean loss, without l2.

    Args:
        problem: The loss's own weights apply both to the fits and to the scores.
        strengths: As for `sweep`: (S,), (S, k), or a dict of grids by term.
        folds: A count, for folds of equal size drawn at random; or (n,) with each row's fold,
            numbered from 0. It sets a shape, so it cannot be traced.
        key: The source of the folds and of the solver's randomness; None is a fixed key.
        score: Maps a loss and one fit's `Solution` to a scalar; lower is better. That loss has no
            l2, and weights that are zero outside the fold. Outside `jit` it may use NumPy.
        **options: For `sweep`, such as `relative` and `tol`.

    >>> from jadmm import losses, penalties
    >>> loss = losses.squared(np.ones((4, 1)), [1.0, 1.0, 3.0, 3.0])
    >>> record = cross_validate(Problem(loss, penalties.l1(1.0)), [4.0, 0.5], folds=[0, 1, 0, 1])
    >>> float(record.best), np.round(record.solution.y, 2).tolist()
    (0.5, [1.5])
    """
    check_arguments(problem, auto())
    for name in ("weights", "targets"):
        if options.pop(name, None) is not None:
            raise TypeError(f"cross_validate takes no {name}; give them to the loss")
    if not (score is None or callable(score)):
        raise TypeError(f"score must be a function of (loss, solution); found {score!r}")
    if strengths is None or (isinstance(strengths, Mapping) and not strengths):
        raise ValueError(f"cross_validate needs strengths to choose from; found {strengths!r}")
    loss = problem.loss
    held = held_out_rows(loss, folds, as_key(key))
    training, totals = fold_weights(loss, held)
    fits = sweep(problem, strengths, weights=training, key=key, **options)
    names = tuple(strengths) if isinstance(strengths, Mapping) else ()
    given = strengths.values() if names else [strengths]
    grids = tuple(inputs.to_device(inputs.numbers(g, "strengths"), loss.dtype) for g in given)
    if score is None:
        scores = _held_out_losses(loss, held, fits.x, fits.intercept)
    else:
        scores = _own_scores(score, loss, held, fits)
    record = _record(scores, totals, grids, fits, names)
    # JAX sorts a plain dict's keys, which would no longer give the order of the axes.
    return record.replace(strengths=OrderedDict(by_name(names, grids)) if names else grids[0])


@jax.jit(static_argnames="names")
@full_precision
def _record(
    scores: Array, totals: Array, grids: tuple[Array, ...], fits: Solution, names: tuple[str, ...]
) -> CrossValidation:
    solutions = jax.tree.map(lambda field: field[-1], fits)
    mean, error = mean_and_error(scores, totals)

    def chosen(place: tuple[Array, ...]) -> tuple[Any, Solution]:
        values = [grid[index] for grid, index in zip(grids, place, strict=True)]
        return by_name(names, values), jax.tree.map(lambda field: field[place], solutions)

    best, solution = chosen(best_place(mean, grids))
    one_se, simpler = chosen(one_se_place(mean, error, grids))
    return CrossValidation(scores, mean, error, {}, best, one_se, solutions, solution, simpler)


def _over_fits(score: Callable[[Array, Any], Array], held: Array, fits: Any, shape: Any) -> Array:
    """`score(mask, fit)` for each fold's fits, a few at a time: each holds a vector of length n."""

    def fold(own: tuple[Array, Any]) -> Array:
        return lax.map(functools.partial(score, own[0]), own[1], batch_size=CPU_LANES)

    def flat(field: Array) -> Array:
        return field[:-1].reshape(len(held), int(np.prod(shape)), *field.shape[1 + len(shape) :])

    return lax.map(fold, (held, jax.tree.map(flat, fits))).reshape(len(held), *shape)


@jax.jit
@full_precision
def _held_out_losses(loss: Loss, held: Array, x: Array, intercept: Array) -> Array:
    def score(mask: Array, fit: tuple[Array, Array]) -> Array:
        return loss.held_out_value(loss.join(*fit), mask)

    return _over_fits(score, held, (x, intercept), x.shape[1:-1])


@jax.jit
@full_precision
def _on_rows(loss: Loss, mask: Array) -> tuple[Array, Array]:
    """The weights of the rows in the mask alone, and an l2 of zero."""
    shares = loss.weigh(mask.astype(loss.dtype))
    return shares / shares.sum(), jnp.zeros_like(loss.l2)


def _own_scores(score: Score, loss: Loss, held: Array, fits: Solution) -> Array:
    shape = fits.status.shape[1:]

    def held_out(mask: Array) -> Loss:
        weights, l2 = _on_rows(loss, mask)
        return loss.replace(weights=weights, l2=l2)

    def scalar(own: Loss, fit: Solution) -> Any:
        value = inputs.numbers(score(own, fit), "the result of score")
        if value.shape:
            raise ValueError(f"score must return a scalar; found shape {value.shape}")
        return value.astype(loss.dtype)

    if is_traced(fits):
        return _over_fits(
            lambda mask, fit: jnp.asarray(scalar(held_out(mask), fit)), held, fits, shape
        )
    # A plain loop lets the function use NumPy, and a new function then compiles nothing.
    (fields, structure), values = jax.tree.flatten(jax.device_get(fits)), []
    for fold, own in enumerate(map(held_out, held)):
        for lane in np.ndindex(shape):
            fit = jax.tree.unflatten(structure, [field[(fold, *lane)] for field in fields])
            values.append(scalar(own, fit))
    scores = inputs.numbers(values, "scores").reshape(len(held), *shape)
    if not is_traced(scores) and np.isnan(scores).any(axis=0).all():
        raise ValueError("score gave NaN in some fold at every strength, so none can be chosen")
    return inputs.to_device(scores, loss.dtype)

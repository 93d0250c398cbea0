"""Cross-validation from one sweep, in which a fold is a row of weights."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from .._base.pytree import Pytree, describe, is_traced
from .._data import inputs
from .._drivers.lanes import by_name
from .._drivers.solve import check_arguments
from .._drivers.sweep import sweep
from .._problem import Problem
from .._solution import Solution
from ..methods import auto
from ..methods._base import as_key
from ._choice import best_place, mean_and_error, one_se_place
from ._folds import folds_of
from ._scores import Score, held_out_scores


class CrossValidation(Pytree):
    """The result of `cross_validate`. G stands for the axes of the grid.

    Attributes:
        scores: (F, G): each fit's score on the rows that it did not see, summed over any targets.
        mean: (G): their mean, weighted by each fold's total weight.
        standard_error: (G): the root of their weighted variance over F - 1.
        strengths: The grid, or the dict of grids.
        best: The strength with the lowest mean, or a dict of them. Of ties it is the strongest.
            It is NaN if no strength has a score in every fold, as a time limit may bring about.
        one_se: The strongest whose mean is within the best's standard error of the best's mean.
            With several terms, none is weaker than in `best`, and their ranks are the highest.
        solutions: The sweep on all rows, with the leading axes G, and then T for any targets.
        solution: Its lane at `best`, or its T lanes.
        one_se_solution: Its lane at `one_se`, or its T lanes.

    >>> import numpy as np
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
    targets: Any = None,
    time_limit: float | None = None,
    max_folds: int | None = None,
    **options: Any,
) -> CrossValidation:
    """Fits each strength without each fold's rows, and scores it on them.

    The folds and the fits to all rows are one `sweep`, so they share X. The score is the held-out
    rows' weighted mean loss, without l2.

    Args:
        problem: The loss's own weights apply both to the fits and to the scores.
        strengths: As for `sweep`: (S,), (S, k), or a dict of grids by term.
        folds: A count, for folds of equal size drawn at random; or (n,) with each row's fold,
            numbered from 0. It sets a shape, so it cannot be traced. The random folds of `cox`
            share out the events evenly.
        key: The source of the folds and of the solver's randomness; None is a fixed key.
        score: Maps a loss and one fit's `Solution` to a scalar; lower is better. That loss has no
            l2, and weights that are zero outside the fold. Outside `jit` it may use NumPy.
        targets: As for `sweep`: (T, n), such as `one_vs_rest` gives. A fold's score is the sum over
            the targets, so one strength is chosen for all.
        time_limit: As for `sweep`: the seconds of solving, for all the fits together.
        max_folds: More folds are refused, since each takes a vector of n weights. By default it is
            2^27 / n (1 GB of weights in float64), and at least 20.
        **options: For `sweep`, such as `relative` and `tol`.

    >>> import numpy as np
    >>> from jadmm import losses, penalties
    >>> loss = losses.squared(np.ones((4, 1)), [1.0, 1.0, 3.0, 3.0])
    >>> record = cross_validate(Problem(loss, penalties.l1(1.0)), [4.0, 0.5], folds=[0, 1, 0, 1])
    >>> float(record.best), np.round(record.solution.y, 2).tolist()
    (0.5, [1.5])
    """
    check_arguments(problem, auto())
    if options.pop("weights", None) is not None:
        raise TypeError("cross_validate takes no weights; give them to the loss")
    if not (score is None or callable(score)):
        raise TypeError(f"score must be a function of (loss, solution); found {score!r}")
    if strengths is None or (isinstance(strengths, Mapping) and not strengths):
        raise ValueError(f"cross_validate needs strengths to choose from; found {strengths!r}")
    loss = problem.loss
    split = folds_of(loss, folds, as_key(key), max_folds)
    training, totals = split.weights(loss)
    options |= {"targets": targets, "weights": training, "key": key, "time_limit": time_limit}
    fits = sweep(problem, strengths, **options)
    names = tuple(strengths) if isinstance(strengths, Mapping) else ()
    given = strengths.values() if names else [strengths]
    grids = tuple(inputs.to_device(inputs.numbers(g, "strengths"), loss.dtype) for g in given)

    scores = held_out_scores(score, loss, targets, split, fits)
    if is_traced(scores):
        record = _record(scores, totals, grids, fits, names)
    else:  # on the host, nothing is compiled for the number of folds, strengths or targets
        scores, totals, host_grids, fits = jax.device_get((scores, totals, grids, fits))
        record = jax.device_put(_record(scores, totals, host_grids, fits, names))
    # JAX sorts a plain dict's keys, which would no longer give the order of the axes.
    return record.replace(strengths=OrderedDict(by_name(names, grids)) if names else grids[0])


def _record(
    scores: Any, totals: Any, grids: tuple[Any, ...], fits: Solution, names: tuple[str, ...]
) -> CrossValidation:
    """The choices that follow from the scores, in NumPy if all the arrays are NumPy's."""
    solutions = jax.tree.map(lambda field: field[-1], fits)
    mean, error = mean_and_error(scores, totals)

    def chosen(place: tuple[Array, ...]) -> tuple[Any, Solution]:
        pairs, xp = zip(grids, place, strict=True), inputs.namespace(mean, *grids)
        values = [xp.where(xp.isnan(mean[place]), np.nan, grid[index]) for grid, index in pairs]
        return by_name(names, values), jax.tree.map(lambda field: field[place], solutions)

    best, solution = chosen(best_place(mean, grids))
    one_se, simpler = chosen(one_se_place(mean, error, grids))
    return CrossValidation(scores, mean, error, {}, best, one_se, solutions, solution, simpler)

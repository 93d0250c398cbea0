"""Scores the fits of a cross-validation on the rows that they did not see."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.pytree import full_precision, is_traced
from .._base.settings import CPU_LANES
from .._data import inputs
from .._solution import Solution
from ..losses import Loss
from ..losses._build import one_hot
from ..losses._linear import LinearLoss
from ._folds import Folds

Score = Callable[[Loss, Solution], Any]


def held_out_scores(
    score: Score | None, loss: Loss, targets: Any, folds: Folds, fits: Solution
) -> Any:
    """The scores (F, G) of a sweep with the axes (F + 1, G), or their sums over its T targets."""
    lanes = fits.status.shape
    grid = lanes[1:] if targets is None else lanes[1:-1]
    targets = None if targets is None else _converted(loss, targets)
    traced, count = is_traced(fits), 1 if targets is None else len(targets)

    def by_group(field: Any) -> Any:
        """The field with the axes (F, T, S), for the S points of the grid."""
        shape = folds.size, int(np.prod(grid)), count, *field.shape[len(lanes) :]
        return field[:-1].reshape(shape).swapaxes(1, 2)

    fits = jax.tree.map(by_group, fits if traced else jax.device_get(fits))
    scores = (_traced_scores if traced else _host_scores)(score, loss, targets, folds, fits)
    scores = scores.sum(axis=1).reshape(folds.size, *grid)
    if score is None or is_traced(scores):
        return scores
    if np.isnan(scores).any(axis=0).all() and np.isfinite(fits.x).all():
        raise ValueError("score gave NaN in some fold at every strength, so none can be chosen")
    return scores


def _converted(loss: Loss, targets: Any) -> Array:
    """Targets that `sweep` has accepted, in the form in which the loss holds its own."""
    assert isinstance(loss, LinearLoss)
    targets = inputs.numbers(targets, "targets")
    if loss.family.is_softmax:
        targets = one_hot(targets.ravel(), loss.width).reshape(len(targets), loss.n, loss.width)
    return loss.converted_targets(targets, "targets")


def _with_targets(loss: Loss, targets: Any) -> Loss:
    return loss if targets is None else loss.replace(targets=targets)


def _traced_scores(
    score: Score | None, loss: Loss, targets: Array | None, folds: Folds, fits: Solution
) -> Array:
    """The scores (F, T, S), a few at a time, since each holds a vector of length n."""

    def of_group(fold: Array, own_targets: Array | None, path: Solution) -> Array:
        own = _with_targets(loss, own_targets)

        def of_fit(fit: Solution) -> Array:
            if score is None:
                return _held_out_loss(own, folds.numbers, fold, fit.x, fit.intercept)
            return jnp.asarray(_checked(score, _on_fold(own, folds.numbers, fold), fit))

        return lax.map(of_fit, path, batch_size=CPU_LANES)

    def of_fold(fold: Array, paths: Solution) -> Array:
        return lax.map(lambda group: of_group(fold, *group), (targets, paths))

    return lax.map(lambda fold: of_fold(*fold), (jnp.arange(folds.size, dtype=np.int32), fits))


def _host_scores(
    score: Score | None, loss: Loss, targets: Array | None, folds: Folds, fits: Solution
) -> Any:
    """The scores (F, T, S) by a loop in Python, so that a user's function may use NumPy."""
    (F, T, S), numbers = fits.status.shape, jax.device_put(folds.numbers)
    each = [None] if targets is None else jax.device_put(list(np.asarray(targets)))
    fields, structure = jax.tree.flatten(fits)
    values: list[Any] = []
    for fold, target in np.ndindex(F, T):
        own = _with_targets(loss, each[target])
        if score is None:
            path = fits.x[fold, target], fits.intercept[fold, target]
            values.extend(_in_blocks(own, numbers, fold, *path))
            continue
        held_out = _on_fold(own, numbers, fold)
        for lane in range(S):
            fit = jax.tree.unflatten(structure, [field[fold, target, lane] for field in fields])
            has_point = np.isfinite(fit.x).all()  # a time limit may have come before it began
            values.append(_checked(score, held_out, fit) if has_point else np.nan)
    return inputs.numbers(values, "scores").reshape(F, T, S).astype(loss.dtype)


def _in_blocks(loss: Loss, numbers: Array, fold: int, x: Any, intercept: Any) -> np.ndarray:
    """The held-out losses of S fits, in blocks of one size, so that one program serves any S."""
    starts = np.arange(0, len(x), CPU_LANES)
    blocks = np.minimum(starts[:, None] + np.arange(CPU_LANES)[None, :], len(x) - 1)
    found = [_held_out_losses(loss, numbers, fold, x[own], intercept[own]) for own in blocks]
    return np.concatenate(found)[: len(x)]


@full_precision
def _held_out_loss(loss: Loss, numbers: Array, fold: Any, x: Array, intercept: Array) -> Array:
    return loss.held_out_value(loss.join(x, intercept), numbers == fold)


_held_out_losses = jax.jit(jax.vmap(_held_out_loss, (None, None, None, 0, 0)))


def _on_fold(loss: Loss, numbers: Array, fold: Any) -> Loss:
    """The loss of one fold's rows alone, without l2."""
    weights, l2 = _fold_weights_and_l2(loss, numbers, fold)
    return loss.replace(weights=weights, l2=l2)


@jax.jit
def _fold_weights_and_l2(loss: Loss, numbers: Array, fold: Any) -> tuple[Array, Array]:
    shares = loss.weigh((numbers == fold).astype(loss.dtype))
    return shares / shares.sum(), jnp.zeros_like(loss.l2)


def _checked(score: Score, loss: Loss, fit: Solution) -> Any:
    value = inputs.numbers(score(loss, fit), "the result of score")
    if value.shape:
        raise ValueError(f"score must return a scalar; found shape {value.shape}")
    return value.astype(loss.dtype)

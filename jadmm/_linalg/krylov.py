"""Conjugate gradients that keep their best iterate."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import control
from .._base.pytree import choose
from . import Map, divide, dot

T = TypeVar("T")


class _Progress(NamedTuple):
    last: Any
    best: Any
    cost: Array
    direction: Array
    energy: Array
    steps: Array


def factored_cg(
    expand: Callable[[Array], T],
    contract: Callable[[T], Array],
    precondition: Map,
    target: Array,
    judge: Callable[[T, Array], tuple[Array, Array]],
    max_steps: Array | int,
) -> tuple[T, Array]:
    """Solves `contract(expand(v)) = target`, and returns the best `expand(v)` with its residual.

    Summed step by step, `expand(v)` matches the residual far better than if it were computed from
    v. `judge(expand(v), residual)` returns a cost and whether to stop. The iterate of least cost is
    kept, because on a singular system the later ones can be far worse.
    """

    def step(old: _Progress) -> _Progress:
        summed, residual = old.last
        preconditioned = precondition(residual)
        energy = dot(residual, preconditioned)
        direction = preconditioned + divide(energy, old.energy) * old.direction
        parts = expand(direction)
        image = contract(parts)
        length = divide(energy, dot(direction, image))
        summed = jax.tree.map(lambda summed, part: summed + length * part, summed, parts)
        last = summed, residual - length * image
        cost, done = judge(*last)
        best, cost = choose(cost <= old.cost, (last, cost), (old.best, old.cost))
        steps = jnp.where(done | ~(length > 0), max_steps, old.steps + 1)
        return _Progress(last, best, cost, direction, energy, steps)

    first = jax.tree.map(jnp.zeros_like, jax.eval_shape(expand, target)), target
    zero = jnp.zeros((), target.dtype)
    none, steps = jnp.zeros_like(target), jnp.zeros((), np.int32)
    start = _Progress(first, first, zero + jnp.inf, none, zero, steps)
    return control.while_loop(lambda progress: progress.steps < max_steps, step, start).best

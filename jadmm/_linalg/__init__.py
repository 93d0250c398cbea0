"""Small numerical pieces that several layers share."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._pytree import choose

T = TypeVar("T")
Map = Callable[[Array], Array]

# Power iterations: enough to come within a few percent of a tightly clustered top eigenvalue.
POWER_STEPS = 60
# They come from below, so an estimate that must be safe is raised by this factor.
EIGENVALUE_MARGIN = 1.05


def epsilon(array: Any) -> float:
    """The rounding unit of an array's dtype."""
    return float(jnp.finfo(array.dtype).eps)


def divide(numerator: Any, denominator: Array, otherwise: Any = 0.0) -> Array:
    """The quotient, with `otherwise` (and a finite derivative) where the denominator is zero."""
    zero = denominator == 0
    return jnp.where(zero, otherwise, numerator / jnp.where(zero, 1, denominator))


def root(square: Array) -> Array:
    """The square root, with derivative zero at zero."""
    zero = square == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, square)))


def largest(values: Array) -> Array:
    """The largest magnitude; zero for an empty array."""
    return jnp.max(jnp.abs(values), initial=0)


def peak(values: Array) -> Array:
    """The maximum, safe to differentiate.

    The derivative of `max` looks for equal values, and finds none if XLA rounds them differently.
    """
    return values[jnp.argmax(values)]


def noise(shape: tuple[int, ...], dtype: Any, seed: Any = 0) -> Array:
    """Uniform numbers in [0, 1) from an integer hash, which compiles far faster than a PRNG."""
    bits = lax.iota(np.uint32, int(np.prod(shape))).reshape(shape)
    bits = lax.optimization_barrier(bits + 1) * np.uint32(0x9E3779B9) + jnp.asarray(seed, np.uint32)
    for shift, odd in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * np.uint32(odd)
    return ((bits ^ (bits >> 16)) >> 8).astype(dtype) / 2**24


def top_eigenvalue(apply: Map, size: int, dtype: Any) -> Array:
    """The largest eigenvalue of a positive semi-definite map, approached from below."""

    @jax.checkpoint
    def iterate(_: Any, vector: Array) -> Array:
        image = apply(vector)
        return divide(image, root(image @ image))

    vector = lax.fori_loop(0, POWER_STEPS, iterate, noise((size,), dtype) - 0.5)
    return vector @ apply(vector)


def conjugate_gradients(
    apply: Map,
    precondition: Map,
    target: Array,
    judge: Callable[[Array, Array], tuple[Array, Array]],
    max_steps: int,
) -> tuple[Array, Array]:
    """The best iterate for `apply(v) = target`, and its residual; see `factored_cg`."""
    return factored_cg(lambda v: v, apply, precondition, target, judge, max_steps)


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
    max_steps: int,
) -> tuple[T, Array]:
    """Conjugate gradients on `contract(expand(v)) = target`: the best `expand(v)`, and residual.

    Summed step by step, `expand(v)` matches the residual far better than if it were computed from
    v. `judge(expand(v), residual)` returns a cost and whether to stop. The iterate of least cost
    is kept, because on a singular system the later ones can be far worse.
    """

    def step(old: _Progress) -> _Progress:
        total, residual = old.last
        preconditioned = precondition(residual)
        energy = residual @ preconditioned
        direction = preconditioned + divide(energy, old.energy) * old.direction
        parts = expand(direction)
        image = contract(parts)
        length = divide(energy, direction @ image)
        total = jax.tree.map(lambda total, part: total + length * part, total, parts)
        last = total, residual - length * image
        cost, done = judge(*last)
        best, cost = choose(cost <= old.cost, (last, cost), (old.best, old.cost))
        steps = jnp.where(done | ~(length > 0), max_steps, old.steps + 1)
        return _Progress(last, best, cost, direction, energy, steps)

    first = jax.tree.map(jnp.zeros_like, jax.eval_shape(expand, target)), target
    zero = jnp.zeros((), target.dtype)
    start = _Progress(first, first, zero + jnp.inf, 0 * target, zero, jnp.zeros((), np.int32))
    return lax.while_loop(lambda progress: progress.steps < max_steps, step, start).best

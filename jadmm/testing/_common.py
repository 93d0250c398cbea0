"""What the three checks share."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# The step of a central difference. The slope that it gives may be off by its square root.
STEP = 1e-4


class Fault(AssertionError):
    """A fault that a check has found in the user's class."""


@contextlib.contextmanager
def checking(part: Any, base: type) -> Iterator[None]:
    """Runs the checks in float64, and puts the class's name before what they find."""
    if not isinstance(part, base):
        raise TypeError(f"the check needs an instance of {base.__name__}; found {part!r}")
    try:
        with jax.enable_x64(True), jax.default_matmul_precision("highest"):
            yield
    except Fault as fault:
        raise AssertionError(f"{type(part).__name__}: {fault}") from fault.__cause__


@contextlib.contextmanager
def must(what: str) -> Iterator[None]:
    """Turns any error in the user's code into a `Fault` that begins with the requirement `what`."""
    try:
        yield
    except Fault:
        raise
    except Exception as error:
        first_line = str(error).strip().partition("\n")[0]
        raise Fault(f"{what}; found {type(error).__name__}: {first_line}") from error


def mapped(name: str, part: Any, function: Callable[..., Any], *batches: Any) -> np.ndarray:
    """Calls `function(part, *row)` on each row of the batches, under `jit` and `vmap`."""
    with must(f"{name} must work under jit"):
        jax.eval_shape(function, part, *(batch[0] for batch in batches))
    with must(f"{name} must work under vmap"):
        return np.asarray(jax.jit(jax.vmap(function, (None, *[0] * len(batches))))(part, *batches))


def worst(excess: np.ndarray, size: np.ndarray, tolerance: float = 1e-5) -> Any:
    """The index of the largest `excess / size`, or None if all are within the tolerance.

    NaN counts as too large. The default tolerance leaves room for constants held in float32.
    """
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        ratio = np.where(excess <= 0, 0, np.nan_to_num(excess / size, nan=np.inf, posinf=np.inf))
    return np.unravel_index(ratio.argmax(), ratio.shape) if (ratio > tolerance).any() else None


def check_derivative(name: str, part: Any, function: Callable[..., Any], *batches: Any) -> None:
    """Compares reverse mode with central differences, in the arguments and the part's numbers.

    A few rows may straddle a kink, so most must agree, and all must be finite.
    """
    rng = np.random.default_rng(0)

    def along(t: Any, part: Any, *row: Any) -> Any:
        def moved(leaf: Any) -> Any:
            if not jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
                return leaf
            own = jnp.where(jnp.isfinite(leaf), leaf, 0)
            return leaf + t * own * rng.uniform(0.5, 1, np.shape(leaf))

        part, row = jax.tree.map(moved, (part, row))
        result = function(part, *row)
        return jnp.sum(result * rng.uniform(0.5, 1, result.shape))

    def both(part: Any, *row: Any) -> Any:
        steps = jnp.array([-STEP, 0, STEP])
        values, slopes = jax.vmap(jax.value_and_grad(lambda t: along(t, part, *row)))(steps)
        return slopes[1], (values[2] - values[0]) / (2 * STEP), values[1]

    with must(f"{name} must work under grad"):
        batched = jax.jit(jax.vmap(both, (None, *[0] * len(batches))))
        slope, difference, value = map(np.asarray, batched(part, *batches))
    if not np.isfinite(slope).all():
        raise Fault(
            f"the derivative of {name} must be finite; found NaN or inf. Look for a root or a "
            "division at zero, also in the branch of a jnp.where that is not taken"
        )
    wrong = np.abs(slope - difference) > STEP**0.5 * (np.abs(difference) + np.abs(value))
    if wrong.mean() > 0.25:
        raise Fault(
            f"the derivative of {name} must match finite differences; found "
            f"{slope[wrong][0]:.6g} against {difference[wrong][0]:.6g}"
        )

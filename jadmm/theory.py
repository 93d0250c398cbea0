"""The formulas of Liu, Shang and Cheng (AAAI 2017), and their constants for a given problem.

Every function takes numbers or tracers. With concrete numbers, one whose assumption fails raises
a `ValueError` that names it; with tracers it returns NaN.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._base.pytree import full_precision, is_traced
from ._base.settings import DENSE_LIMIT
from ._data import inputs
from ._linalg import divide, epsilon
from ._problem import Problem, smoothness

__all__ = [
    "Constants",
    "Parameters",
    "beta_star",
    "constants",
    "delta",
    "first_theta",
    "gamma_min",
    "next_theta",
    "proposition_1",
    "theorem_1_rate",
    "theta_sequence",
]


class Constants(NamedTuple):
    """The scalars that the paper's results depend on; see `constants`.

    Attributes:
        n: The number of samples.
        L: The largest smoothness of one term f_i.
        L_f: The smoothness of f.
        mu: The strong convexity of f; 0 if it has none.
        a_max: The largest eigenvalue of A^T A.
        a_min: The smallest eigenvalue of A A^T; 0 unless A has full row rank.
    """

    n: Any
    L: Any
    L_f: Any
    mu: Any
    a_max: Any
    a_min: Any


class Parameters(NamedTuple):
    """Keywords for `methods.asvrg_strongly_convex`; see `proposition_1`."""

    step_size: Array
    beta: Array
    theta: Array


def constants(problem: Problem, *, max_dense_columns: int = DENSE_LIMIT) -> Constants:
    """The constants of a problem whose loss is `logistic`, `squared` or `huber_hinge`.

    They come from d x d eigenvalue problems, which are refused past `max_dense_columns`.

    >>> import jadmm
    >>> loss = jadmm.losses.squared([[2.0, 0.0], [0.0, 1.0]], [1.0, 1.0])
    >>> found = constants(jadmm.Problem(loss, jadmm.penalties.l1(0.1)))
    >>> [round(float(value), 4) for value in found]
    [2.0, 4.0, 2.0, 0.5, 1.0, 1.0]
    """
    if not problem.loss.has_conjugate:
        raise ValueError(
            "the paper assumes a bound on the loss's curvature, which is known only for logistic, "
            f"squared and huber_hinge; found {problem.loss!r}"
        )
    advice = "build a Constants from your own bounds"
    inputs.check_square_fits(problem.loss.dim, max_dense_columns, "theory.constants", advice)
    return Constants(problem.loss.n, *_constants(problem))


@jax.jit
@full_precision
def _constants(problem: Problem) -> tuple[Array, ...]:
    loss, (p, d) = problem.loss, problem.padded_A.shape
    curvature = smoothness.greatest_curvature(loss)
    of_loss = _rounded_eigenvalues(curvature.dense())
    gram = problem.padded_A.entries(loss.dtype).gram(jnp.ones(p, loss.dtype))
    of_A = _rounded_eigenvalues(gram)
    # Only a quadratic keeps its curvature everywhere; the others fall back on the ridge.
    mu = of_loss[0] if loss.is_quadratic else loss.ridge.min()
    a_min = of_A[d - p] if 0 < p <= d else 0 * mu
    return smoothness.row_smoothness(curvature), of_loss[-1], mu, of_A[-1], a_min


def _rounded_eigenvalues(matrix: Array) -> Array:
    values = jnp.linalg.eigvalsh(matrix)
    return jnp.where(values > len(matrix) * epsilon(matrix) * values[-1], values, 0)


def _assume(holds: Any, assumption: str) -> Array:
    """1 where the assumption holds."""
    if not is_traced(holds) and not np.all(holds):
        raise ValueError(f"the paper assumes that {assumption}, which does not hold here")
    return jnp.where(holds, 1.0, jnp.nan)


def delta(batch_size: Any, n: Any) -> Array:
    """delta(b) = (n - b) / (b (n - 1)): the variance of a batch drawn without replacement.

    >>> float(delta(1, 100)), float(delta(100, 100))
    (1.0, 0.0)
    """
    holds = _assume((batch_size >= 1) & (batch_size <= n), "1 <= batch_size <= n")
    return holds * divide((n - batch_size) / batch_size, jnp.asarray(n - 1.0))


def gamma_min(step_size: Any, beta: Any, a_max: Any, theta: Any) -> Array:
    """1 + eta beta |A^T A| / theta: the least gamma for which the metric G is at least I.

    >>> float(gamma_min(0.5, 2.0, 3.0, 0.5))
    7.0
    """
    return jnp.asarray(1 + step_size * beta * a_max / theta)


def first_theta(step_size: Any, L: Any, batch_size: Any, n: Any) -> Array:
    """1 - L eta delta(b) / (1 - L eta): Algorithm 2's theta_0, and the most that any theta may be.

    >>> round(float(first_theta(0.25, 1.0, 1, 100)), 4)
    0.6667
    """
    product, variance = L * step_size, delta(batch_size, n)
    holds = _assume(product * (1 + variance) < 1, "step_size < 1 / (L (1 + delta(b)))")
    return holds * (1 - product * variance / (1 - product))


def next_theta(theta: Any) -> Array:
    """Algorithm 2's momentum weight one epoch later.

    >>> round(float(next_theta(1.0)), 4)
    0.618
    """
    return (jnp.sqrt(theta**4 + 4 * theta**2) - theta**2) / 2


def theta_sequence(theta: Any, epochs: int) -> Array:
    """The weights of the first `epochs` epochs, starting with `theta`: shape (epochs,).

    >>> [round(float(value), 3) for value in theta_sequence(1.0, 3)]
    [1.0, 0.618, 0.456]
    """
    length = inputs.count(epochs, "epochs", minimum=0)
    return lax.scan(lambda t, _: (next_theta(t), t), 1.0 * jnp.asarray(theta), length=length)[1]


def _assume_theorem_1(c: Constants) -> Array:
    convex = _assume(c.mu > 0, "f is strongly convex (set l2 > 0, with no intercept)")
    return convex * _assume(c.a_min > 0, "A has full row rank (which [G; I] never has)")


def beta_star(constants: Constants) -> Array:
    """sqrt(L_f mu / (a_min a_max)): the beta that minimises Theorem 1's rate.

    >>> float(beta_star(Constants(n=10, L=9.0, L_f=4.0, mu=1.0, a_max=1.0, a_min=1.0)))
    2.0
    """
    c = constants
    return _assume_theorem_1(c) * jnp.sqrt(c.L_f * c.mu / (c.a_min * c.a_max))


def proposition_1(constants: Constants, batch_size: Any, inner_steps: Any) -> Parameters:
    """The step size, beta and theta that Proposition 1 chooses for Algorithm 1.

    >>> c = Constants(n=10, L=1.0, L_f=1.0, mu=1.0, a_max=1.0, a_min=1.0)
    >>> [float(value) for value in proposition_1(c, batch_size=10, inner_steps=8)]
    [0.25, 1.0, 0.75]
    """
    c, beta = constants, beta_star(constants)
    kappa, spare = c.L / c.mu, inner_steps - 2 * jnp.sqrt(c.L_f / c.mu * c.a_max / c.a_min)
    holds = _assume(spare > 2 * kappa, "inner_steps > 2 kappa + 2 sqrt(kappa_f omega)")
    variance = delta(batch_size, c.n)
    alpha = holds * (spare / (2 * kappa) + variance + 1)
    return Parameters(1 / (c.L * alpha), beta, holds * spare / (spare + 2 * kappa * (variance + 1)))


def theorem_1_rate(
    constants: Constants, batch_size: Any, inner_steps: Any, step_size: Any, beta: Any, theta: Any
) -> Array:
    """Theorem 1's bound rho on Algorithm 1's contraction per epoch, at gamma_min.

    A result of 1 or more promises nothing.

    >>> c = Constants(n=10, L=1.0, L_f=1.0, mu=1.0, a_max=1.0, a_min=1.0)
    >>> round(float(theorem_1_rate(c, 10, 8, *proposition_1(c, 10, 8))), 4)
    0.7188
    """
    c, m = constants, inner_steps
    most = first_theta(step_size, c.L, batch_size, c.n)
    holds = _assume_theorem_1(c) * _assume(
        theta <= most * (1 + 10 * epsilon(most)), "theta <= 1 - delta(b) / (alpha - 1)"
    )
    # theta G + eta beta A^T A is the multiple theta gamma of I.
    norm = theta * gamma_min(step_size, beta, c.a_max, theta)
    primal, dual = theta * norm / (step_size * m * c.mu), c.L_f * theta / (beta * m * c.a_min)
    return holds * (primal + 1 - theta + dual)

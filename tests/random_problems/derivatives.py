"""Judges derivatives of `solve` under `jit` on ill-conditioned data, beside NumPy's in float64.

Each pair of a loss and a penalty is one program. Its draws have correlated columns, scales from
1e-3 to 1e3, and outliers. x is differentiated in the penalty's strength and bound, the offsets and
the rows' lengths, in forward and in reverse mode. A draw is left out if it is near a kink.
"""

import argparse
import collections
import functools
import importlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import threadpoolctl

import jadmm
from jadmm import losses, operators, penalties

from . import optimality, report

N, CLASSES = 60, 3
CORRELATIONS = (0.0, 0.9, 0.99, 0.999, 0.9999)
WITHIN = 0.1
# A draw is near a kink if one lies within this change of a strength, or a tenth of it in the data.
REACH = 0.01
# An entry is judged beside itself, but beside this share of its column of the Jacobian at least.
SMALL_SHARE = 0.05

PAIRS = [
    "squared-l1",
    "squared-l1_ball",
    "squared-group_lasso",
    "squared-nuclear",
    "huber-custom",
    "logistic-sparse_group",
    "logistic-l1_ball",
    "binomial-blocks",
    "poisson-bounded_l1",
    "tweedie-isotropic",
    "huber_hinge-box",
    "hinge-l1",
    "quantile-group_lasso",
    "multinomial-l1",
    "cox-group_lasso",
]


class Draw(NamedTuple):
    X: np.ndarray
    targets: np.ndarray
    l2: float
    strength: float
    bound: float
    shifts: np.ndarray  # the direction in which the offsets move
    stretches: np.ndarray  # and that of the rows' lengths

    def moved(self, amounts):
        """X, the offsets, the strength and the bound. It serves both NumPy and JAX."""
        X, factor = self.X * (1 + amounts[2] * self.stretches[:, None]), 1 + amounts[0]
        return X, amounts[1] * self.shifts, self.strength * factor, self.bound / factor


def drawn(loss, seed):
    """A draw whose numbers float32 holds exactly, and its correlation."""
    rng, correlation = np.random.default_rng(seed), CORRELATIONS[seed % len(CORRELATIONS)]
    d, outputs = (4, (CLASSES,)) if loss == "multinomial" else (6, ())
    X = (1 - correlation) ** 0.5 * rng.normal(size=(N, d))
    X += correlation**0.5 * rng.normal(size=(N, 1))
    powers = 0, rng.uniform(-3, 3), rng.uniform(-3, 3, d), rng.choice([-3, 0, 3], d)
    scales = np.broadcast_to(10.0 ** powers[rng.integers(4)], d)
    truth = rng.normal(size=(d, *outputs)) * (rng.random((d, *outputs)) < 0.8)
    targets, outlier = _targets(loss, X @ truth, rng), rng.integers(4)
    if outlier == 0 and loss in ("squared", "huber", "quantile", "poisson", "tweedie"):
        targets[0] += 10 ** rng.uniform(1, 3)
    X[1] *= 30 if outlier == 1 else 1
    strength = 10 ** rng.uniform(-4, -0.5) * rng.choice(scales)
    bound = rng.uniform(0.3, 3) / rng.choice(scales)
    l2 = rng.choice([0, 1e-3]) * scales.min() ** 2
    directions = 0.1 * rng.normal(size=(N, *outputs)), 0.1 * rng.normal(size=N)
    draw = Draw(X * scales, targets, l2, strength, bound, *directions)
    return jax.tree.map(lambda leaf: np.float32(leaf).astype(float), draw), correlation


def _targets(loss, t, rng):
    if loss in ("squared", "huber", "quantile"):
        return t + rng.normal(size=N)
    t = t / max(t.std(), 1)
    if loss == "multinomial":
        return np.argmax(t + rng.gumbel(size=t.shape), axis=1)
    if loss in ("poisson", "tweedie"):
        return rng.poisson(np.exp(t)).astype(float)
    if loss == "binomial":
        return rng.binomial(4, 1 / (1 + np.exp(-t))) / 4
    return rng.random(N) < 0.8 if loss == "cox" else np.sign(t + rng.logistic(size=N))


def has_intercept(loss):
    return loss in ("huber", "logistic", "poisson", "hinge", "quantile")


def matrix(penalty, size):
    """A: a chain above the identity for the l1 norm, and otherwise the identity."""
    chain = -np.diff(np.eye(size), axis=0)
    return np.vstack([chain, np.eye(size)]) if penalty == "l1" else np.eye(size)


def built_penalty(name, strength, bound, size):
    groups = np.arange(size) // 3
    return {
        "l1": lambda: penalties.l1(strength),
        "bounded_l1": lambda: penalties.l1(strength, lower=-bound, upper=bound),
        "box": lambda: penalties.box(-bound, bound),
        "l1_ball": lambda: penalties.l1_ball(bound),
        "group_lasso": lambda: penalties.group_lasso(strength, groups),
        "sparse_group": lambda: penalties.sparse_group(strength, groups, optimality.L1_RATIO),
        "isotropic": lambda: penalties.isotropic(strength, 2),
        "nuclear": lambda: penalties.nuclear(strength, (size // 2, 2)),
        "blocks": lambda: penalties.blocks(
            (penalties.group_lasso(strength, groups[:3]), 3),
            (penalties.box(-bound, bound), size - 3),
        ),
        "custom": lambda: penalties.custom(
            lambda y: strength * (jnp.abs(y).sum() + y @ y / (2 * bound)),
            lambda v, t: (
                (v - jnp.clip(v, -t * strength, t * strength)) / (1 + t * strength / bound)
            ),
        ),
    }[name]()


def built(loss, penalty, draw, amounts):
    X, offset, strength, bound = draw.moved(amounts)
    options = {"l2": draw.l2, "offset": offset} | (
        {"intercept": True} if has_intercept(loss) else {}
    )
    given = {
        "cox": (np.arange(1.0, N + 1), draw.targets),
        "multinomial": (draw.targets.astype(int), CLASSES),
        "quantile": (draw.targets, optimality.LEVEL),
    }.get(loss, (draw.targets,))
    f = getattr(losses, loss)(X, *given, **options)
    edges = np.column_stack([np.arange(f.dim - 1), np.arange(1, f.dim)])
    A = operators.graph_guided(edges, f.dim) if penalty == "l1" else None
    return jadmm.Problem(f, built_penalty(penalty, strength, bound, f.dim), A)


def with_sum(values):
    """The entries of x and then their sum, which a column of small scale can fill."""
    return jnp.concatenate([values, values.sum(axis=0, keepdims=True)])


@functools.cache
def program(loss, penalty, lanes=0):
    """A compiled function of a draw: the solution, and the Jacobians of both modes.

    With `lanes`, it is the last of so many unpolished solves under `vmap`, which share their X.
    """

    def solved(draw, amounts):
        solution = jadmm.solve(built(loss, penalty, draw, amounts))
        return with_sum(solution.x), solution

    def batched(draw, amounts):
        def lane(factor):
            own = draw._replace(strength=factor * draw.strength, bound=draw.bound / factor)
            return jadmm.solve(built(loss, penalty, own, amounts), polish=False)

        last = jax.tree.map(lambda leaf: leaf[-1], jax.vmap(lane)(jnp.linspace(3, 1, lanes)))
        return with_sum(last.x), last

    @jax.jit
    def both_modes(draw):
        zero = jnp.zeros(3, draw.X.dtype)
        function = functools.partial(batched if lanes else solved, draw)
        value, linear, solution = jax.linearize(function, zero, has_aux=True)
        forward = jax.vmap(linear, out_axes=1)(jnp.eye(3, dtype=zero.dtype))
        (reverse,) = jax.vmap(jax.linear_transpose(linear, zero))(jnp.diag(jnp.ones_like(value)))
        return solution, forward, reverse

    return both_modes


def exact(loss, penalty, draw, solution):
    """`Conditions.derivative` from the solution, and the natural size of each entry of x."""
    k, ones = CLASSES if loss == "multinomial" else 1, np.ones((N, int(has_intercept(loss))))

    def moved(amounts):
        X, offset, *numbers = draw.moved(amounts)
        return (
            np.kron(np.hstack([X, ones]), np.eye(k)) if k > 1 else np.hstack([X, ones]),
            offset.ravel(),
            *numbers,
        )

    size, extra = len(solution.x), ones.shape[1]
    x, s = np.append(solution.x, [solution.intercept] * extra).astype(float), solution.dual
    A, ridge = np.pad(matrix(penalty, size), ((0, 0), (0, extra))), np.full(size, draw.l2)
    # At these weights y and s count about alike in the prox.
    curvatures = 1 / (A[:, :size] ** 2 @ (1 / np.repeat(np.mean(draw.X**2, axis=0), k)))
    coupled = np.full(len(A), np.exp(np.log(curvatures).mean()))
    weights = curvatures if penalty in ("l1", "bounded_l1", "box") else coupled
    targets = draw.targets.astype(int) if k > 1 else draw.targets
    given = moved, targets, A, np.pad(ridge, (0, extra)), weights / 100
    conditions, slopes = optimality.Conditions(loss, penalty, *given), np.zeros(0)
    if loss in optimality.KINKS:
        low, high = optimality.KINKS[loss](targets)
        slopes = low + (high - low) * solution.state["auto.shares"][0].astype(float)
    with np.errstate(all="ignore"):
        return conditions.derivative(x, s.astype(float), slopes, REACH), conditions.x_units[:size]


def error_of(found, x, jacobian, units):
    """The largest relative error among the finite entries of a Jacobian of `with_sum(x)`."""
    # Where x does not move at all, it is its own size that sets the scale.
    sizes = np.maximum(np.abs(jacobian), 1e-4 * (np.abs(x) + 1e-3 * units.min())[:, None])
    plain, scaled = sizes.max(axis=0), (sizes / units[:, None]).max(axis=0)
    least = SMALL_SHARE * np.vstack([np.minimum(plain, units[:, None] * scaled), plain])
    expected = np.vstack([jacobian, jacobian.sum(axis=0)])
    errors = np.abs(found - expected) / np.maximum(np.abs(expected), least)
    return errors[~np.isnan(errors)].max(initial=0)


class Finding(NamedTuple):
    name: str
    correlation: float
    converged: bool
    polished: bool
    error: float | None  # None if the draw is not judged
    has_nan: bool


def finding(pair, seed, dtype="float32", lanes=0):
    loss, penalty = pair.split("-")
    draw, correlation = drawn(loss, seed)
    with jax.enable_x64(dtype == "float64"):
        typed = jax.tree.map(lambda leaf: leaf.astype(dtype), draw)
        solution, *modes = jax.device_get(program(loss, penalty, lanes)(typed))
    error = None
    if solution.converged:
        truth, units = exact(loss, penalty, draw, solution)
        if truth is not None and truth[1] is not None:
            x, jacobian = (part[: len(units)] for part in truth)
            error = max(error_of(found, x, jacobian, units) for found in modes)
    flags = bool(solution.converged), bool(solution.polished)
    return Finding(f"{pair}:{seed}", correlation, *flags, error, bool(np.isnan(modes).any()))


def summary(findings):
    judged = [each for each in findings if each.error is not None]
    polished = [each for each in judged if each.polished]
    mild = [each for each in polished if each.correlation <= 0.99]
    return {
        "draws": len(findings),
        "polished": sum(each.polished for each in findings),
        "judged": len(polished),
        "finite and wrong": sum(each.error > WITHIN for each in polished),
        "judged up to 0.99": len(mild),
        "NaN up to 0.99": sum(each.has_nan for each in mild),
        "NaN above": sum(each.has_nan for each in polished if each.correlation > 0.99),
        "unpolished, judged": len(judged) - len(polished),
        "unpolished and wrong": sum(each.error > WITHIN for each in judged if not each.polished),
    }


def main():
    parser = argparse.ArgumentParser(f"python -m {__spec__.name}", description=__doc__)
    add = parser.add_argument
    add("pairs", nargs="*", default=PAIRS, metavar="LOSS-PENALTY")
    add("--dtype", choices=["float32", "float64"], default="float32")
    add("--count", type=int, default=200, help="draws of each pair")
    add("--first", type=int, default=0, help="the first seed")
    add("--lanes", type=int, default=0, help="solve under vmap, without the polish")
    options, groups = parser.parse_args(), collections.defaultdict(list)
    importlib.import_module("conftest")  # its XLA flags halve the time to compile
    threadpoolctl.threadpool_limits(1)
    for pair in options.pairs:
        for seed in range(options.first, options.first + options.count):
            groups[pair].append(each := finding(pair, seed, options.dtype, options.lanes))
            if each.error is not None and (each.error > WITHIN or each.has_nan):
                print(each, flush=True)
    everything = [each for own in groups.values() for each in own]
    print(report.table(options.dtype, {**groups, "all": everything}, summary))


if __name__ == "__main__":
    main()

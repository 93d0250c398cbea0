"""Derivatives of `solve`, and of `run` with `auto`, against finite differences of CVXPY.

Those of `run` with the paper's methods are tested with those methods.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jadmm
from jadmm import methods, penalties

from ..oracle import Case, D, N, random_case
from ..random_problems import derivatives

slow = pytest.mark.slow

rng = np.random.default_rng(2)
WEIGHTED = {"l2": 0.01, "weights": rng.uniform(0.5, 2, N), "edge_weights": rng.uniform(0.5, 2, 5)}
COMMON = ("strength", "l2", "X", "weights")


def outputs(solution):
    return jnp.hstack([solution.x, solution.intercept, solution.y, solution.objective])


def implicit(problem):
    return jadmm.solve(problem)


def unrolled(problem):
    return jadmm.run(problem, epochs=40)


def check(case, names, fit=implicit, reverse=True, step=1e-4, intercept=lambda b: b):
    """Compares the derivative along one random direction in each named input."""
    rng = np.random.default_rng(0)
    values = {name: np.asarray(getattr(case, name), float) for name in names}
    directions = {name: value * rng.normal(size=value.shape) for name, value in values.items()}

    def moved(amounts):
        return case.but(**{n: values[n] + amounts[k] * directions[n] for k, n in enumerate(names)})

    def exact(amounts):
        optimum = moved(amounts).optimum(precise=True)
        return np.hstack([optimum.x, intercept(optimum.intercept), optimum.y, optimum.objective])

    shifts = step * np.eye(len(names))
    expected = np.column_stack([(exact(s) - exact(-s)) / (2 * step) for s in shifts])
    jacobian = jax.jacrev if reverse else jax.jacfwd
    found = jax.jit(jacobian(lambda a: outputs(fit(moved(a).problem()))))(np.zeros(len(names)))
    scale = np.maximum(np.abs(expected).max(axis=0), 1e-3)
    np.testing.assert_allclose(found / scale[None, :], expected / scale, atol=1e-3)


def graph_case(loss, **options):
    """Columns 0 to 2 form a cycle and are fused, so the dual is not unique."""
    case = random_case(
        loss, **WEIGHTED, strength=np.r_[np.full(3, 0.2), np.full(8, 0.03)], **options
    )
    assert np.abs(case.optimum().y[:3]).max() < 1e-8 < abs(case.optimum().x[0])
    return case


@pytest.mark.parametrize(
    ("loss", "more", "reverse"),
    [
        pytest.param("logistic", (), True, marks=pytest.mark.core),
        pytest.param("squared", ("targets",), False, marks=slow),
        pytest.param("huber_hinge", ("width",), True, marks=slow),
        pytest.param("poisson", ("targets",), True, marks=slow),
        pytest.param("finite_sum", (), False, marks=slow),
    ],
)
def test_each_loss_on_a_fused_cycle(loss, more, reverse):
    case = graph_case(loss, intercept=loss != "finite_sum")
    check(case, (*COMMON, "edge_weights", *more), reverse=reverse)


PENALTIES = {
    "a zero group": (
        random_case(
            operator="select",
            penalty="group",
            groups=np.arange(6) // 3,
            strength=np.array([0.05, 0.5]),
        ),
        ("strength", "X"),
    ),
    "a vanishing singular value": (
        random_case("squared", operator="identity", penalty="nuclear", shape=(3, 2), strength=1.0),
        ("strength", "X"),
    ),
    "blocks with a box": (
        random_case("squared", operator="identity", penalty="blocks"),
        ("strength", "lower", "upper", "targets"),
    ),
    "general A, B and c": (
        random_case(
            "squared",
            operator=rng.normal(size=(4, D)),
            B=rng.normal(size=(4, 5)),
            c=rng.normal(size=4),
            strength=0.3,
        ),
        ("strength", "operator", "B", "c"),
    ),
    "fewer rows than columns": (random_case("squared", n=4, strength=0.05), ("strength", "X")),
}


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[] if "general" in kind else slow) for kind in PENALTIES]
)
def test_implicit_at_awkward_points(kind):
    check(*PENALTIES[kind])


@slow
@pytest.mark.parametrize("kind", ["a zero group", "a vanishing singular value"])
def test_unrolled_at_awkward_points(kind):
    check(*PENALTIES[kind], fit=unrolled)


@pytest.mark.parametrize("reverse", [True, pytest.param(False, marks=slow)])
def test_unrolled_tends_to_the_optimum(reverse):
    check(graph_case("logistic", intercept=True), (*COMMON, "edge_weights"), unrolled, reverse)


@slow
@pytest.mark.parametrize(
    "fit", [jadmm.solve, functools.partial(jadmm.run, epochs=60)], ids=["solve", "run"]
)
def test_sparse_wide(fit):
    case = random_case("squared", n=1200, sparse=True, strength=0.03, l2=0.01)
    check(case, ("strength", "l2"), lambda problem: fit(problem, methods.auto(max_dense_columns=0)))


@slow
def test_trend_filtering_on_a_long_series():
    n = 5000
    series = np.abs(np.linspace(-1, 2, n)) + 0.3 * np.random.default_rng(0).normal(size=n)
    case = Case(sp.eye_array(n), series, "squared", strength=0.05, operator="trend", sparse=True)

    def misfit(x):
        return ((x - series) ** 2).mean()

    slope = jax.grad(lambda s: misfit(jadmm.solve(case.but(strength=s).problem()).x))(0.05)
    above, below = (misfit(case.but(strength=0.05 + h).optimum().x) for h in (1e-4, -1e-4))
    np.testing.assert_allclose(slope, (above - below) / 2e-4, rtol=1e-2)


@slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_long_fused_runs_of_correlated_columns_in_few_rows(dtype):
    rng, (n, d) = np.random.default_rng(0), (40, 600)
    X = rng.normal(size=(n, 3)) @ rng.normal(size=(3, d)) + 0.2 * rng.normal(size=(n, d))
    targets = X[:, 100:200].mean(axis=1) + 0.03 * rng.normal(size=n)
    case = Case(X, targets, "squared", intercept=True, operator="differences")

    def size(strength):
        typed = case.but(X=X.astype(dtype), targets=targets.astype(dtype), strength=strength)
        return (jadmm.solve(typed.problem(), methods.auto(max_dense_columns=n)).x ** 2).sum()

    with jax.enable_x64(dtype == np.float64):
        slope = jax.jit(jax.grad(size))(0.003)
    above, below = ((case.but(strength=0.003 + h).optimum().x ** 2).sum() for h in (1e-5, -1e-5))
    np.testing.assert_allclose(slope, (above - below) / 2e-5, rtol=1e-3)


@pytest.mark.parametrize(
    "pair",
    [
        "squared-l1_ball",
        "squared-group_lasso",
        "squared-l1",
        pytest.param("huber-custom", marks=slow),
    ],
)
def test_a_finite_derivative_is_right_on_correlated_columns_of_any_scale_in_float32(pair):
    findings = [derivatives.finding(pair, seed) for seed in range(80)]
    judged = [each for each in findings if each.polished and each.error is not None]
    assert len(judged) >= 40
    assert [each for each in judged if each.error > 0.1] == []
    assert [each for each in judged if each.has_nan and each.correlation <= 0.99] == []


@pytest.mark.parametrize(
    "name", ["l1_ball", "group_lasso", "sparse_group", "isotropic", "nuclear", "blocks"]
)
def test_a_penalty_keeps_its_curvature_at_a_weight_that_float32_cannot_subtract_from(name):
    weight, prox, ones = 1e4, derivatives.optimality.PROXES[name], np.ones(6)
    v = np.array([3.0, -2, 0.1, 1.5, -1.2, 0.2])
    y = prox(v, ones, 0.7, 4.0)
    ends = (
        prox(y + (v - y) / weight + h * np.eye(6), ones / weight, 0.7, 4.0) for h in (1e-6, -1e-6)
    )
    expected = np.eye(6) - np.subtract(*ends) / 2e-6

    @jax.jit
    def stiffness(y, s):
        h = derivatives.built_penalty(name, 0.7, 4.0, 6)
        return jax.vmap(h.prox_stiffness(y, s, jnp.full(6, weight)))(jnp.eye(6))

    with jax.enable_x64(False):
        found = stiffness(np.float32(y), np.float32(v - y))
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=2e-9)


@slow
def test_float32():
    case = graph_case("squared", intercept=True)
    single = case.but(X=case.X.astype(np.float32), targets=case.targets.astype(np.float32))
    with jax.enable_x64(False):
        slope = jax.grad(lambda l2: jadmm.solve(single.but(l2=l2).problem()).x[0])(0.01)
    above, below = (case.but(l2=0.01 + h).optimum().x[0] for h in (1e-4, -1e-4))
    np.testing.assert_allclose(slope, (above - below) / 2e-4, rtol=1e-3)


@slow
def test_unrolled_equals_finite_differences_of_run():
    def first(strength):
        return unrolled(random_case(strength=strength).problem()).x[0]

    both = jax.jit(jax.value_and_grad(first))
    difference = (both(0.02 + 1e-6)[0] - both(0.02 - 1e-6)[0]) / 2e-6
    assert float(both(0.02)[1]) == pytest.approx(float(difference), rel=1e-5)


def denoised(penalty, targets, **options):
    """With this X, the optimum is the penalty's prox of the targets."""
    loss = jadmm.losses.squared(2 * np.eye(4), 2 * targets)
    return jadmm.solve(jadmm.Problem(loss, penalty), **options)


@slow
def test_repeated_singular_values_and_a_strength_that_zeroes_everything():
    def trace(strength):
        return denoised(penalties.nuclear(strength, (2, 2)), np.array([3.0, 0, 0, 3])).x[::3].sum()

    slopes = jax.jit(jax.vmap(jax.grad(trace)))(np.array([1.0, 100.0]))
    np.testing.assert_allclose(slopes, [-2, 0], atol=1e-6)


@slow
def test_custom_penalty_that_closes_over_the_parameter():
    targets = np.array([1.0, 2, 3, 4])

    def total(weight):
        ridge = penalties.custom(lambda y: weight * y @ y / 2, lambda v, t: v / (1 + t * weight))
        return denoised(ridge, targets).x.sum()

    assert jax.grad(total)(1.0) == pytest.approx(-targets.sum() / 4, rel=1e-4)


def test_grad_of_vmap_and_a_failed_solve_gives_nan():
    targets = np.array([3.0, -2, 0.1, 0])

    def total(strengths, tols):
        fit = lambda s, tol: denoised(penalties.l1(s), targets * s / s, tol=tol).x[0]  # noqa: E731
        return jax.vmap(fit)(strengths, tols).sum()

    slopes = jax.grad(total)(np.array([0.5, 5.0, np.nan]), np.full(3, 1e-6))
    np.testing.assert_allclose(slopes, [-1, 0, np.nan], atol=1e-6)


def test_no_derivative_where_x_is_not_unique_or_not_reached():
    twins = random_case("squared", operator="identity", strength=1e-3)
    twins = twins.but(X=twins.X[:, [0, 0, 2, 3, 4, 5]])

    @jax.jit
    def slopes(X, strengths):
        def fit(strengths):
            solution = jadmm.solve(twins.but(X=X, strength=strengths).problem(), max_epochs=3)
            return jnp.stack([solution.x[0], solution.x[0] + solution.x[1]]), solution.converged

        return jax.jacrev(fit, has_aux=True)(strengths)

    (one, both), converged = slopes(twins.X, np.full(D, 1e-3))
    assert converged and np.isnan(one).all() and np.isfinite(both).all()
    found, converged = slopes(rng.normal(size=(N, 1)) + 1e-7 * rng.normal(size=(N, D)), np.zeros(D))
    assert not converged and np.isnan(found).all()


@slow
@pytest.mark.parametrize("method", [methods.auto(), methods.asvrg()], ids=["auto", "asvrg"])
def test_reverse_mode_stores_states_not_steps_or_copies_of_X(method):
    case = random_case(n=5000, d=60)

    def stored(epochs):
        def fit(X):
            return jadmm.run(case.but(X=X).problem(), method, epochs=epochs).x

        backward = jax.eval_shape(lambda X: jax.vjp(fit, X)[1], case.X)
        return sum(leaf.size for leaf in jax.tree.leaves(backward))

    state = jax.eval_shape(method.init, case.problem())
    assert stored(20) - stored(10) <= 10 * sum(leaf.size for leaf in jax.tree.leaves(state))


@slow
@pytest.mark.parametrize("n", [N, 5000], ids=["all rows", "sampled"])
def test_a_run_has_the_gradient_of_its_output_from_the_first_epoch(n):
    case = random_case(n=n, l2=0.01, intercept=True)
    direction = np.random.default_rng(1).normal(size=case.X.shape)

    def first(amounts, epochs):
        moved = case.but(strength=0.02 + 0.02 * amounts[0], X=case.X + amounts[1] * direction)
        return jadmm.run(moved.problem(), epochs=epochs, check=False).x[0]

    for epochs in (1, 2, 3, 300) if n == N else (1, 3):
        both = jax.jit(jax.value_and_grad(functools.partial(first, epochs=epochs)))
        differences = [(both(h)[0] - both(-h)[0]) / 2e-8 for h in 1e-8 * np.eye(2)]
        np.testing.assert_allclose(both(np.zeros(2))[1], differences, rtol=0.02, err_msg=epochs)


@slow
def test_the_derivative_at_edge_weights_of_zero_is_from_above():
    case = random_case("squared", edge_weights=np.array([0, 0, 1.0, 0, 0]), strength=0.1)

    def fit(weights):
        return outputs(jadmm.solve(case.but(edge_weights=weights).problem(), tol=1e-10))

    def exact(weights):
        return np.hstack(case.but(edge_weights=weights).optimum(precise=True)[:4])

    at = case.edge_weights
    expected = np.column_stack([(exact(at + h) - exact(at)) / 1e-5 for h in 1e-5 * np.eye(5)])
    np.testing.assert_allclose(jax.jit(jax.jacrev(fit))(at), expected, atol=1e-3)

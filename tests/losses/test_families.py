"""The losses of counts, outliers, kinks, classes and several outputs."""

import math
import re

import jax
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from sklearn import metrics

import jadmm
from jadmm import losses, methods, operators, penalties, testing

from .. import formulas
from ..marks import slow_except
from ..oracle import D, N, assert_solves, random_case

rng = np.random.default_rng(4)
COMMON = {"intercept": True, "weights": np.ones(N), "offset": 0.3 * rng.normal(size=N)}
MATRIX = COMMON | {"offset": 0.3 * rng.normal(size=(N, 3))}
TASKS = random_case("squared", **MATRIX)
CASES = {
    name: random_case(name, **COMMON)
    for name in ("glm_poisson", "tweedie", "glm_huber", "hinge", "binomial")
} | {
    "quantile": random_case("quantile", level=0.77, **COMMON),
    "multinomial": random_case("multinomial", **MATRIX),
    "outputs": TASKS.but(targets=np.c_[TASKS.targets, rng.normal(size=N), 100 - TASKS.targets]),
}


@given(seed=st.integers(0, 10**6), power=st.sampled_from([1.01, 1.5, 1.99, 2.0]))
def test_values_are_those_of_scikit_learn_and_optax(seed, power):
    rng = np.random.default_rng(seed)
    t, X, counts = rng.normal(size=(5, 3)), np.eye(5), rng.poisson(2, 5) + 0.5 * (power == 2)
    v, mean, labels = t[:, 0], np.exp(t[:, 0]), rng.integers(0, 3, 5)
    signs = np.array([1, -1, 1, -1, 1])
    pairs = [
        (losses.poisson(X, counts).value(v), metrics.mean_poisson_deviance(counts, mean) / 2),
        (
            losses.tweedie(X, counts, power).value(v),
            metrics.mean_tweedie_deviance(counts, mean, power=power) / 2,
        ),
        (
            losses.huber(X, counts, 0.7).value(v),
            optax.losses.huber_loss(v, 1.0 * counts, delta=0.7).mean(),
        ),
        (losses.hinge(X, signs).value(v), metrics.hinge_loss(signs, v)),
        (losses.quantile(X, counts, 0.2).value(v), metrics.mean_pinball_loss(counts, v, alpha=0.2)),
        (
            losses.multinomial(X, labels, 3).value(t.ravel()),
            metrics.log_loss(labels, np.asarray(jax.nn.softmax(t)), labels=range(3)),
        ),
        (losses.squared(X, 2 * t).value(t.ravel()), (t**2).sum() / 10),
    ]
    np.testing.assert_allclose(*np.array(pairs, float).T, rtol=1e-9)


def test_the_logistic_value_has_the_right_slope_at_zero_and_far_from_it():
    loss = losses.logistic([[1.0]], [1])
    for t in (0.0, 30.0, -800.0):
        value, slope = jax.value_and_grad(lambda t: loss.value([t]))(t)
        np.testing.assert_allclose(
            [value, slope], [np.logaddexp(0, -t), -1 / (1 + np.exp(t))], rtol=1e-14
        )


@pytest.mark.parametrize("name", slow_except(CASES, *CASES.keys() - {"outputs"}))
def test_against_cvxpy_with_a_true_gap_and_weights_as_repeated_rows(name):
    case = CASES[name]
    optimum = case.optimum().objective
    solution = assert_solves(case, optimum=optimum)
    assert solution.intercept.shape == case.outputs
    assert solution.objective - optimum - 1e-10 <= solution.gap * solution.objective

    counts = rng.integers(0, 4, N)
    rows = {k: np.repeat(getattr(case, k), counts, axis=0) for k in ("X", "targets", "offset")}
    assert_solves(case.but(**rows, weights=None), jadmm.solve(case.but(weights=counts).problem()))


@pytest.mark.parametrize("name", slow_except(CASES, "hinge"))
def test_certify_bounds_the_gap_tightly(name):
    problem, optimum = CASES[name].problem(), CASES[name].optimum().objective
    solution = jadmm.solve(problem)
    assert (
        solution.objective - optimum - 1e-10 <= jadmm.certify(problem, solution) <= 2e-6 * optimum
    )


@pytest.mark.parametrize("name", slow_except(CASES, "glm_poisson"))
def test_a_sweep_over_the_grid_in_float32_on_sparse_rows(name):
    """Each loss meets the other storage, dtype and driver here, in one program."""
    case = CASES[name]
    targets = case.targets if name == "multinomial" else np.float32(case.targets)
    case = case.but(X=np.float32(case.X * (np.abs(case.X) > 0.5)), targets=targets, sparse=True)
    strengths = np.asarray(jadmm.strength_grid(case.problem(), 3, ratio=0.05))
    fits = jadmm.sweep(case.problem(), strengths)
    assert fits.x.dtype == np.float32 and not fits.y[0].any() and fits.y[1].any()
    for k, strength in enumerate(strengths):
        lane = jax.tree.map(lambda leaf, k=k: leaf[k], fits)
        assert_solves(case.but(strength=float(strength)), lane, tol=1e-4)


@pytest.mark.parametrize("name", ["glm_poisson", "tweedie"])
def test_counts_from_nearly_all_zero_to_the_millions(name):
    case = CASES[name]
    rare = case.but(targets=1.0 * (np.arange(N) == 3), strength=1e-3)
    assert_solves(rare)
    # Scaling the counts by s scales the loss by s^(2 - power), and moves only the intercept.
    plain, factor = (
        jadmm.solve(case.problem(), tol=1e-10),
        1e6 ** (1 if name == "glm_poisson" else 0.5),
    )
    large = jadmm.solve(
        case.but(targets=1e6 * case.targets, strength=factor * case.strength).problem()
    )
    assert large.converged and large.objective == pytest.approx(
        factor * case.optimum().objective, rel=1e-6
    )
    np.testing.assert_allclose(large.x, plain.x, atol=2e-3)


def test_the_gamma_needs_no_program_of_its_own():
    case = CASES["tweedie"]
    jadmm.solve(case.problem())
    case = case.but(targets=case.targets + 0.5, power=2.0)
    problem = case.problem()
    with jax.no_tracing():
        solution = jadmm.solve(problem)
    assert_solves(case, solution)


@pytest.mark.parametrize("name", slow_except(["hinge", "quantile"], "hinge"))
def test_a_kinked_loss_resumes_and_has_a_second_method(name):
    case = CASES[name].but(l2=0.1)
    first = jadmm.solve(case.problem())
    assert assert_solves(case, jadmm.solve(case.problem(), init=first)).epochs <= 2
    other = case.but(strength=0.05)
    assert_solves(other, jadmm.solve(other.problem(), init=first))
    found = jadmm.run(case.problem(), methods.sdca(), epochs=2000)
    assert found.objective == pytest.approx(case.optimum().objective, rel=1e-3)


def test_successes_out_of_trials_are_the_logistic_loss_of_each_trial():
    X, counts = CASES["hinge"].X, np.random.default_rng(0).integers(0, 4, (N, 2))
    counts[0], x, own = 0, np.linspace(-1, 1, D), 1 + np.arange(N) % 3
    trials = counts.sum(axis=1)
    shares, t = counts[:, 0] / np.maximum(trials, 1), X @ x
    each = counts[:, 0] * np.logaddexp(0, -t) + counts[:, 1] * np.logaddexp(0, t)
    expected = own @ (each - trials * formulas.entropy(shares)) / (own @ trials)
    traced = jax.jit(lambda counts: losses.binomial(X, counts, weights=own))(counts)
    for loss in (losses.binomial(X, shares, weights=own * trials), traced):
        assert loss.value(x) == pytest.approx(expected, rel=1e-13)


def test_the_binomial_keeps_its_digits_at_a_close_fit_and_far_from_it():
    def value(t, share):
        return losses.binomial([[1.0]], [share]).value([t])

    assert value(np.log(1 / 3) + 1e-6, 0.25) == pytest.approx(3 / 32 * 1e-12, rel=1e-5, abs=0)
    assert value(50.0, 1) == value(-50.0, 0) == pytest.approx(np.exp(-50), rel=1e-12, abs=0)
    for t in (-1e4, 0.0, 1e4):
        for share in (0, 0.5, 0.9, 1):
            assert jax.grad(value)(t, share) == pytest.approx(special.expit(t) - share, abs=1e-14)


LEVELS = CASES["quantile"].but(level=np.resize([0.1, 0.5, 0.95], N))


@pytest.mark.slow
def test_a_level_for_each_row_in_a_solve():
    assert_solves(LEVELS)


def test_a_level_for_each_row_in_a_batch():
    case = LEVELS
    loss, rows, x = case.problem().loss, np.array([7, 3, 2]), np.linspace(-1, 1, D)
    part = {name: getattr(case, name)[rows] for name in ("X", "targets", "offset", "level")}
    expected = case.but(**part, weights=None, strength=0).objective(x, 0)
    assert loss.batch(rows).value(x) == pytest.approx(expected, rel=1e-13)


def test_a_hinge_of_zero_has_a_proof():
    case = CASES["hinge"]
    for column in range(D):  # separable, so that the rows that hold x lie on their kinks
        assert_solves(
            case.but(targets=np.sign(case.X[:, column]), offset=0 * case.offset, strength=1e-4)
        )


@pytest.mark.parametrize("name", ["glm_poisson", "tweedie", "glm_huber", "binomial"])
def test_the_families_pass_the_checker(name):
    loss = CASES[name].problem().loss
    testing.check_family(loss.family, loss.targets)


def test_a_softmax_holds_no_copy_of_X_for_each_class():
    X, k = np.zeros((100_000, 30)), 8
    A = operators.per_output(operators.differences(30), k)
    problem = jadmm.Problem(losses.multinomial(X, np.arange(len(X)) % k), penalties.l1(1.0), A)
    program = jax.jit(jadmm.solve).lower(problem).as_text()
    shapes = set(re.findall(r"tensor<((?:\d+x)+)", program))
    largest = max(math.prod(map(int, shape.split("x")[:-1])) for shape in shapes)
    assert X.size <= largest < 2 * X.size


def test_a_class_that_no_row_has_is_named_unless_the_classes_are_counted():
    with pytest.warns(UserWarning, match="no row has the class 0, 2 of the 4"):
        losses.multinomial(np.eye(3), [1, 3, 1])
    assert losses.multinomial(np.eye(3), [1, 3, 1], num_classes=4).dim == 12


X, ONES = np.ones((3, 2)), np.ones(3)
ERRORS = {
    "counts must be at least 0; found -1.0 at row 1": lambda: losses.poisson(X, [1.0, -1, 0]),
    "targets must be at least 0": lambda: losses.tweedie(X, -ONES),
    "positive for the gamma; found 0": lambda: losses.tweedie(X, [1, 0, 1], power=2),
    "power must be above 1 and at most 2; found 1": lambda: losses.tweedie(X, ONES, power=1),
    "power must be above 1 and at most 2; found 2.5": lambda: losses.tweedie(X, ONES, power=2.5),
    "level must be between 0 and 1": lambda: losses.quantile(X, ONES, level=1),
    "level must be between 0 and 1; found 0.0 at row 2": lambda: losses.quantile(
        X, ONES, level=[0.5, 0.1, 0.0]
    ),
    r"level must have shape \(3,\)": lambda: losses.quantile(X, ONES, level=[0.5, 0.1]),
    "shares must be from 0 to 1.*found 3 at row 1": lambda: losses.binomial(X, [0, 3, 1]),
    "failures must be at least 0; found -1.0 at row 0": lambda: losses.binomial(X, -X),
    "number of trials must be positive": lambda: losses.binomial(X, 0 * X),
    "use losses.binomial": lambda: losses.logistic(X, [0.0, 0.25, 1.0]),
    "must be real.*real pairs": lambda: losses.squared(X, 1j * ONES),
    "delta must be finite and positive": lambda: losses.huber(X, ONES, delta=0),
    "from 0 to 2; found 3": lambda: losses.multinomial(X, [1, 2, 3], num_classes=3),
    "from 0 to 1; found -1": lambda: losses.multinomial(X, [-1, 1, 1]),
    "whole numbers.*found 0.5": lambda: losses.multinomial(X, [0.5, 1, 2]),
    "Renumber": lambda: losses.multinomial(X, [0, 1, 10**9]),
    "labels must have 3 rows": lambda: losses.multinomial(X, [0, 1]),
    "num_classes is needed": lambda: jax.jit(losses.multinomial)(X, np.arange(3)),
    r"offset must have the predictions' shape \(3, 2\)": lambda: losses.squared(X, X, offset=ONES),
    "found -inf at row 1.*exposure": lambda: losses.poisson(X, ONES, offset=[0, -np.inf, 0]),
    "family must be an instance": lambda: losses.glm(losses.Family, X, ONES),
    "sdca needs.*Use auto": lambda: methods.sdca().init(CASES["multinomial"].problem()),
    "smooth loss.*Use auto": lambda: methods.batch().init(CASES["hinge"].problem()),
}


@pytest.mark.parametrize("message", ERRORS)
def test_bad_input_is_refused_with_its_cause(message):
    with pytest.raises((ValueError, TypeError), match=message):
        ERRORS[message]()


def test_a_traced_label_out_of_range_gives_nan():
    value = jax.jit(lambda labels: losses.multinomial(X, labels, 3).value(np.zeros(D)))
    assert np.isfinite(value(np.arange(3))) and np.isnan(value(np.arange(1, 4)))


def test_a_small_multinomial_loss_keeps_its_digits():
    loss = losses.multinomial(np.eye(2), [0, 2], 3)
    x = 1e3 + np.array([[40.0, 0, 0], [0, 0, 40]])
    assert float(loss.value(x.ravel())) == pytest.approx(2 * np.exp(-40), rel=1e-12, abs=0)

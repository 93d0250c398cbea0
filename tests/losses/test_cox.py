"""Cox's partial likelihood, beside a transcription that visits one risk set at a time."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import jadmm
from jadmm import losses, methods, selection
from jadmm._linalg import running

from .. import formulas
from ..oracle import D, N, assert_solves, random_case

TIES = ["efron", "breslow"]


def awkward(seed=0, n=N, **options):
    """With ties, strata, offsets, and weights of which a quarter are zero."""
    rng = np.random.default_rng(seed)
    rows = {
        "weights": rng.integers(0, 4, n) * rng.uniform(0.5, 2, n),
        "strata": rng.integers(0, 3, n),
        "offset": rng.normal(size=n),
    }
    return random_case("cox", seed, n, **rows | {"l2": 0.01} | options)


def derivatives(case, x):
    """The value, gradient and Hessian."""
    t = case.X @ x + case.offset
    gradient, hessian = case.l2 * x - (case.shares * case.events) @ case.X, case.l2 * np.eye(len(x))
    for mass, parts, _ in formulas.risk_sets(case):
        chances, rows = special.softmax(t[parts > 0] + np.log(parts[parts > 0])), case.X[parts > 0]
        mean = chances @ rows
        gradient = gradient + mass * mean
        hessian = hessian + mass * (chances * (rows - mean).T) @ (rows - mean)
    return case.but(strength=0).objective(x, 0), gradient, hessian


@jax.jit
def ours(loss, x):
    curvature = loss.curvature(snapshot := loss.snapshot(x), 0.0)
    return snapshot.value, snapshot.gradient, curvature.dense(), curvature.matvec(x)


def assert_agrees(case, x, tol=1e-11):
    value, gradient, hessian = derivatives(case, x)
    found = ours(case.problem().loss, x.astype(case.X.dtype))
    for own, expected in zip(found, (value, gradient, hessian, hessian @ x), strict=True):
        np.testing.assert_allclose(own, expected, rtol=tol, atol=tol * np.abs(expected).max())


@pytest.mark.parametrize("ties", TIES)
@given(seed=st.integers(0, 10**6), size=st.sampled_from([0.0, 1.0, 30.0, 1e4]))
def test_value_gradient_and_hessian_without_overflow(ties, seed, size):
    x = size * np.random.default_rng(seed).normal(size=D)
    assert_agrees(awkward(seed, ties=ties), x, 1e-10)


def test_sparse_rows_and_ties_that_span_blocks_in_float32():
    assert_agrees(awkward(sparse=True), np.linspace(-1, 1, D))
    case = awkward(n=2100, strata=np.arange(2100) % 2)
    assert_agrees(case.but(X=np.float32(case.X)), np.linspace(-1, 1, D), 2e-5)


@pytest.mark.parametrize("ring", [running.SUM, running.MAXIMUM])
def test_a_long_recurrence_is_the_plain_loop(ring):
    factors, values = np.random.default_rng(0).uniform(-1, 1, (2, 601))
    plus, times = (np.add, np.multiply) if ring is running.SUM else (np.maximum, np.add)
    expected = [ring.zero]
    for factor, value in zip(factors, values, strict=True):
        expected.append(plus(times(factor, expected[-1]), value))
    found = jax.jit(running.running, static_argnums=2)(factors, values[:, None], ring)
    np.testing.assert_allclose(found[:, 0], expected[1:], atol=1e-13)


@pytest.mark.parametrize("n", [7, 8])
def test_the_root_of_the_hessian(n):
    case, x = random_case("cox", n=n, offset=np.zeros(n)), np.linspace(-1, 1, D)
    case = case.but(targets=np.arange(n) // 2, events=np.ones(n))
    root = jax.jit(lambda f: f.curvature(f.snapshot(x), 0.0).root())(case.problem().loss)
    np.testing.assert_allclose(root.T @ root, derivatives(case, x)[2], atol=1e-12)


value = jax.jit(lambda loss: loss.value(np.linspace(-1, 1, D)))


@pytest.mark.parametrize("ties", TIES)
def test_zero_weights_drop_rows_and_under_breslow_whole_ones_repeat_them(ties):
    case = awkward(ties=ties)
    counts = np.arange(N) % (2 if ties == "efron" else 3)
    names = "X", "targets", "events", "strata", "offset"
    rows = {name: np.repeat(getattr(case, name), counts, axis=0) for name in names}
    wild = case.but(weights=counts, offset=np.where(counts, case.offset, 1e5))
    expected = case.but(**rows, weights=None, strength=0).objective(np.linspace(-1, 1, D), 0)
    assert value(wild.problem().loss) == pytest.approx(expected, rel=1e-12)


def test_labels_of_any_kind_and_traced_data_give_the_same_loss():
    case = awkward()
    expected = float(value(case.problem().loss))
    rows = {"weights": case.weights, "offset": case.offset}

    def built(times, events, strata):
        return value(losses.cox(case.X, times, events, strata=strata, l2=0.01, **rows))

    names, mixed = np.array(["b", "a", "c"]), np.array(["b", 1, 2.5], object)
    for strata in (names[case.strata], mixed[case.strata], case.strata[:, None]):
        assert built(list(case.targets), case.events == 1, strata) == pytest.approx(expected)
    traced = jax.jit(built)
    assert traced(case.targets, case.events, case.strata) == pytest.approx(expected, rel=1e-13)
    assert np.isnan(traced(-case.targets, case.events, case.strata))
    assert np.isnan(traced(case.targets, 2 * case.events, case.strata))
    assert np.isnan(traced(case.targets, 0 * case.events, case.strata))


@pytest.mark.parametrize("ties", TIES)
def test_the_baseline_hazard_and_the_held_out_score(ties):
    case, x, held = awkward(ties=ties, l2=0.0, strength=0), np.linspace(-1, 1, D), np.arange(N) < 9
    loss, risks, expected = case.problem().loss, np.exp(case.X @ x + case.offset), np.zeros(N)
    for mass, parts, _ in formulas.risk_sets(case):
        stratum, time = case.strata[parts > 0][0], case.targets[parts > 0].min()
        expected += mass / (parts @ risks) * (case.strata == stratum) * (case.targets >= time)
    logs, score = jax.jit(lambda f: (f.log_baseline_hazard(x), f.held_out_value(x, held)))(loss)
    np.testing.assert_allclose(np.exp(logs), expected, rtol=1e-12)

    share = case.shares @ held
    rest = (1 - share) * case.but(weights=case.weights * ~held).objective(x, 0)
    assert score == pytest.approx((case.objective(x, 0) - rest) / share, rel=1e-12)


@pytest.mark.parametrize(
    "name", ["preconditioned_asvrg", "asvrg", "svrg", "sag", "scas", "stoc", "opg", "sdca"]
)
def test_methods_that_sample_rows_refuse_it(name):
    problem = awkward().problem()
    assert not problem.loss.has_independent_rows
    with pytest.raises(ValueError, match=f"{name} samples rows.*not independent"):
        jadmm.solve(problem, getattr(methods, name)())


X, ONES = np.ones((3, 2)), np.ones(3)
ERRORS = {
    "times must be at least 0; found -1 at row 1": lambda: losses.cox(X, [1, -1, 0], ONES),
    "times must be finite; found nan at row 2": lambda: losses.cox(X, [1, 1, np.nan], ONES),
    r"times must have shape \(3,\)": lambda: losses.cox(X, [1, 1], ONES),
    "events must be 1 for an event and 0 if censored; found 2": lambda: losses.cox(
        X, ONES, [1, 2, 1]
    ),
    "one event; every row is censored": lambda: losses.cox(X, ONES, 0 * ONES),
    "no event has a positive weight": lambda: losses.cox(X, ONES, [1, 0, 0], weights=[0, 1, 1]),
    'ties must be "efron" or "breslow"': lambda: losses.cox(X, ONES, ONES, ties="exact"),
    "strata must not be missing.*row 1": lambda: losses.cox(X, ONES, ONES, strata=["a", None, "b"]),
    r"strata must have shape \(3,\)": lambda: losses.cox(X, ONES, ONES, strata=[0, 1]),
}


@pytest.mark.parametrize("message", ERRORS)
def test_bad_input_is_refused_with_its_cause(message):
    with pytest.raises(ValueError, match=message):
        ERRORS[message]()


SOLVED = awkward(l2=0.0, strength=np.full(5 + D, 0.02))


def test_against_cvxpy_with_a_proof():
    case = SOLVED
    optimum = case.optimum().objective
    solution = assert_solves(case, optimum=optimum)
    bound = jadmm.certify(case.problem(), solution)
    assert solution.objective - optimum - 1e-10 <= bound <= 2e-6 * optimum


@pytest.mark.parametrize("column", [2, 5], ids=["joined", "isolated"])
def test_columns_with_no_penalty_large_means_or_no_variation_within_a_stratum(column):
    case = SOLVED.but(strength=np.r_[np.full(5, 0.02), np.zeros(D)])
    X = np.round(64 * case.X) / 64
    optimum = case.but(X=X * (np.arange(D) != column)).optimum().objective
    X[:, column] = case.strata
    found = jadmm.solve(case.but(X=X + 2**23, offset=case.offset + 1e3).problem())
    assert_solves(case.but(X=X), found, optimum)


def test_a_perfect_ranking_has_no_minimum():
    case = SOLVED.but(strength=np.zeros(5 + D))
    with pytest.warns(jadmm.ConvergenceWarning):
        found = jadmm.solve(case.but(targets=np.exp(-case.X[:, 0])).problem())
    assert not found.converged and np.isfinite(found.x).all() and found.objective < 1e-3


def test_the_bound_holds_far_from_the_optimum():
    case = SOLVED
    problem, optimum = case.problem(), case.optimum().objective
    found, bounds = jadmm.solve(problem), []
    for size in (1e-4, 1e-2, 0.1, 1.0, 10.0):
        x = found.x + size * np.random.default_rng(0).normal(size=D)
        bounds.append(jadmm.certify(problem, found.replace(x=x)))
        assert bounds[-1] >= case.objective(x, 0) - optimum > 0
    assert bounds[0] < 1e-4


def test_the_derivative_on_the_pattern():
    case = awkward(operator="identity", strength=0.15)
    x = case.optimum(precise=True).x
    kept, expected = np.abs(x) > 1e-6, np.zeros(D)
    expected[kept] = np.linalg.solve(derivatives(case, x)[2][kept][:, kept], -np.sign(x[kept]))

    def fit(strength):
        found = jadmm.solve(case.but(strength=strength).problem())
        return found.x, found

    slope, found = jax.jit(jax.jacrev(fit, has_aux=True))(0.15)
    assert found.polished and not kept.all() and np.array_equal(found.x != 0, kept)
    np.testing.assert_allclose(slope, expected, rtol=1e-4, atol=1e-9)


def test_folds_of_many_rows_whose_lanes_share_a_hessian():
    case = awkward(n=1100, operator="identity")
    strengths, folds = np.array([0.1, 0.03, 0.001]), np.arange(1100) % 2
    record = selection.cross_validate(case.problem(), strengths, folds=folds)
    assert record.solutions.converged.all() and record.best == 0.001
    for x, strength in zip(np.asarray(record.solutions.x), strengths, strict=True):
        gradient = derivatives(case, x)[1]
        np.testing.assert_allclose(gradient[x != 0], -strength * np.sign(x[x != 0]), atol=1e-9)
        assert (np.abs(gradient[x == 0]) <= strength).all()

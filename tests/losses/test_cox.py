"""Cox's partial likelihood, beside a transcription that visits one risk set at a time."""

import dataclasses
import sys
from typing import Any

import jax
import jax.extend
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import jadmm
from jadmm import losses, methods, selection
from jadmm._linalg import running

from ..oracle import Case, D, N, assert_solves, random_case

TIES = ["efron", "breslow"]


EITHER = pytest.mark.parametrize("late", [False, True], ids=["nested", "late"])
X0 = np.linspace(-1, 1, D)


def risk_sets(case):
    """For each event with weight: its mass, each row's part in its risk set, the set's sum in a
    saturated model, and the rows that its hazard has reached."""
    w, times, strata = case.shares, case.targets, case.strata
    died, entry = (case.events == 1) & (w > 0), -1 if case.entry is None else case.entry
    for stratum, time in set(zip(strata[died], times[died], strict=True)):
        reached = (strata == stratum) & (time <= times)
        tied = reached & died & (times == time)
        for k in range(tied.sum()):
            gone = k / tied.sum() if case.ties == "efron" else 0
            parts = w * (reached * (entry < time) - gone * tied)
            yield w[tied].mean(), parts, (1 - gone) * w[tied].sum(), reached


@dataclasses.dataclass(frozen=True)
class Survival(Case):
    entry: Any = None

    def _loss(self):
        names = "entry", "ties", "strata", "l2", "weights", "offset"
        X = scipy.sparse.csr_array(self.X) if self.sparse else self.X
        return losses.cox(X, self.targets, self.events, **{k: getattr(self, k) for k in names})

    def _f(self, xp, x, intercept):
        t = np.asarray(self.X, float) @ x + self.offset
        logs = sum(
            mass * xp.log_sum_exp(t[np.flatnonzero(parts)] + np.log(parts[parts > 0] / least))
            for mass, parts, least, _ in risk_sets(self)
        )
        return logs - (self.shares * self.events) @ t + self.l2 / 2 * xp.sum(xp.square(x))


def awkward(seed=0, n=N, late=False, **options):
    """With ties, strata, offsets, weights of which a quarter are zero, and entries if `late`."""
    rng = np.random.default_rng(seed)
    rows = {
        "weights": rng.integers(0, 4, n) * rng.uniform(0.5, 2, n),
        "strata": rng.integers(0, 3, n),
        "offset": rng.normal(size=n),
    }
    case = Survival(**vars(random_case("cox", seed, n, **rows | {"l2": 0.01} | options)))
    entry = rng.integers(0, 6, n)
    return case.but(entry=entry, targets=entry + case.targets) if late else case


def derivatives(case, x):
    """The value, gradient and Hessian."""
    t = case.X @ x + case.offset
    gradient, hessian = case.l2 * x - (case.shares * case.events) @ case.X, case.l2 * np.eye(len(x))
    for mass, parts, *_ in risk_sets(case):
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


@EITHER
@pytest.mark.parametrize("ties", TIES)
@given(seed=st.integers(0, 10**6), size=st.sampled_from([0.0, 1.0, 30.0, 1e4]))
def test_value_gradient_and_hessian_without_overflow(late, ties, seed, size):
    x = size * np.random.default_rng(seed).normal(size=D)
    assert_agrees(awkward(seed, late=late, ties=ties), x, 1e-10)


@pytest.mark.slow
@EITHER
def test_sparse_rows_and_ties_that_span_blocks_in_float32(late):
    assert_agrees(awkward(sparse=True, late=late), X0)
    case = awkward(n=2100, late=late, strata=np.arange(2100) % 2)
    assert_agrees(case.but(X=np.float32(case.X)), X0, 2e-5)


def test_large_rows_that_enter_late_leave_no_rounding_in_float32():
    """The risks rise e^30-fold for each period, and each period's rows are alone in their sets."""
    case, period = awkward(), np.arange(N) % 4
    X = np.float32(np.round(64 * case.X) / 64 + 100 * period[:, None] * (np.arange(D) == 0))
    times = period + 1 / case.targets
    case = case.but(X=X, entry=period, targets=times, strata=0 * period)
    x = np.r_[0.3, X0[1:]]
    expected = derivatives(case, np.float32(x))
    found = ours(case.problem().loss, np.float32(x))
    for own, right, tol in zip(found, expected, (2e-5, 1e-3, 1e-4), strict=False):
        # The Hessian's diagonal is raised by the rounding of the first column's squares.
        np.testing.assert_allclose(np.ravel(own)[-35:], np.ravel(right)[-35:], atol=tol)
    np.testing.assert_allclose(found[3], expected[2] @ x, atol=1e-4)


@EITHER
def test_long_ties_keep_their_digits_in_float32(late):
    n = 300_000
    times, x = 1.0 + (np.arange(n) % 3 == 0), np.zeros(1, np.float32)
    entry = np.zeros(n) if late else None
    loss = losses.cox(np.float32(times[:, None]), times, np.ones(n), entry=entry, ties="breslow")
    found, slopes = jax.jit(lambda f: (f.value(x), f.slopes(f.predict(x))))(loss)
    assert float(found) == pytest.approx(np.log(1.5) / 1.5, rel=2e-5)
    np.testing.assert_allclose(slopes, times - 4 / 3, atol=2e-5)


@pytest.mark.parametrize("ring", [running.SUM, running.MAXIMUM, running.LOG_SUM])
@pytest.mark.parametrize(
    ("n", "algorithm"), [(601, "_in_runs"), (601, "_by_doubling"), (1, "_by_doubling")]
)
def test_a_recurrence_is_the_plain_loop_on_any_platform(ring, n, algorithm):
    factors, values = np.random.default_rng(0).uniform(-1, 1, (2, n, 1))
    factors[100::100] = ring.zero
    plus = getattr(np, ring.plus.__name__)
    times, expected = np.multiply if ring is running.SUM else np.add, [np.full(1, ring.zero)]
    for factor, value in zip(factors, values, strict=True):
        expected.append(plus(times(factor, expected[-1]), value))
    found = jax.jit(getattr(running, algorithm), static_argnums=2)(factors, values, ring)
    np.testing.assert_allclose(found, expected[1:], atol=1e-13)


def accelerator_trips(jaxpr):
    """The trips of all the scans, in the branches that a GPU takes."""
    trips = 0
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        inner = list(jax.extend.core.jaxprs_in_params(equation.params))
        if platforms := equation.params.get("branches_platforms"):
            inner = [inner[list(platforms).index(None)]]
        own = sum(map(accelerator_trips, inner))
        trips += equation.params["length"] * (1 + own) if equation.primitive.name == "scan" else own
    return trips


@EITHER
def test_an_accelerators_loops_have_logarithmic_length(late):
    def trips(n):
        def built(X, times):
            return ours(losses.cox(X, times, times > 0, entry=times / 2 if late else None), X0)

        shapes = (jax.ShapeDtypeStruct(shape, float) for shape in ((n, D), (n,)))
        return accelerator_trips(jax.make_jaxpr(built)(*shapes))

    assert 0 < trips(100_000) <= 1.5 * trips(10_000)


@pytest.mark.parametrize(("n", "late"), [(7, False), (8, False), (8, True)])
def test_the_root_of_the_hessian(n, late):
    case = awkward(n=n, l2=0.0, weights=None, strata=np.zeros(n), events=np.ones(n))
    case = case.but(targets=np.arange(n) // 2, entry=np.arange(n) // 3 - 1 if late else None)
    root = jax.jit(lambda f: f.curvature(f.snapshot(X0), 0.0).root())(case.problem().loss)
    np.testing.assert_allclose(root.T @ root, derivatives(case, X0)[2], atol=1e-12)


value = jax.jit(lambda loss: loss.value(X0))


@EITHER
@pytest.mark.parametrize("ties", TIES)
def test_zero_weights_drop_rows_and_under_breslow_whole_ones_repeat_them(late, ties):
    case = awkward(late=late, ties=ties)
    counts = np.arange(N) % (2 if ties == "efron" else 3)
    names = "X", "targets", "events", "strata", "offset", *["entry"] * late
    rows = {name: np.repeat(getattr(case, name), counts, axis=0) for name in names}
    wild = case.but(weights=counts, offset=np.where(counts, case.offset, 1e5))
    expected = case.but(**rows, weights=None, strength=0).objective(X0, 0)
    assert value(wild.problem().loss) == pytest.approx(expected, rel=1e-12)


def test_the_derivative_in_a_late_rows_weight_at_zero():
    case = awkward(late=True, ties="breslow", strength=0)
    raised = (case.weights == 0) & (case.events == 0)
    slopes = jax.jit(jax.grad(lambda w: value(case.but(weights=w).problem().loss)))(case.weights)
    change = case.but(weights=case.weights + 1e-8 * raised).objective(X0, 0) - case.objective(X0, 0)
    assert raised @ slopes == pytest.approx(change / 1e-8, rel=1e-4)


def test_splitting_rows_into_periods_changes_nothing():
    case = awkward(l2=0.0, strength=0)
    cuts = np.floor(case.targets / 2)  # many are the times of events
    later, rows = cuts > 0, np.r_[:N, np.flatnonzero(cuts)]
    names = "X", "strata", "offset", "weights"
    split = case.but(
        entry=np.r_[cuts, 0 * cuts[later]],
        targets=np.r_[case.targets, cuts[later]],
        events=np.r_[case.events, 0 * cuts[later]],
        **{name: getattr(case, name)[rows] for name in names},
    )
    found = split.weights.sum() * value(split.problem().loss)
    assert found == pytest.approx(case.weights.sum() * case.objective(X0, 0), rel=1e-12)


def valued(case, **changes):
    return value(case.but(**changes).problem().loss)


def test_labels_of_any_kind_give_the_same_loss(monkeypatch):
    case = awkward(strength=0)
    names, mixed = np.array(["b", "a", "c"]), np.array(["b", 1, 2.5], object)
    pairs = [[("a", 1), ("a", 2), ("b", 1)][k] for k in case.strata]
    table = pd.DataFrame({"id": 2**60 + (case.strata == 1), "dose": 0.5 * (case.strata == 2)})
    plain = [names[case.strata], mixed[case.strata], case.strata[:, None], np.array(pairs), pairs]
    tables = [pd.Series(pairs), pd.MultiIndex.from_tuples(pairs), pd.DataFrame(pairs), table]
    expected = pytest.approx(case.objective(X0, 0), rel=1e-12)
    for strata in (*plain, *tables, table.to_records(index=False)):
        rows = {"targets": list(case.targets), "events": case.events == 1}
        assert valued(case, strata=strata, **rows) == expected
    monkeypatch.setitem(sys.modules, "narwhals", None)
    assert valued(case, strata=pd.DataFrame(pairs)) == expected


@EITHER
def test_traced_data_give_the_same_loss_or_nan(late):
    case, traced = awkward(late=late, strength=0), jax.jit(lambda rows: valued(case, **rows))
    rows = {name: getattr(case, name) for name in ("targets", "events", "entry")}
    rows["strata"] = 1.0 * np.c_[case.strata == 1, case.strata == 2]
    rounded = case.targets * (1 + 1e-12 * np.sin(np.arange(N)))
    assert traced(rows | {"targets": rounded}) == pytest.approx(case.objective(X0, 0), rel=1e-12)
    wrong = [("targets", -1), ("events", 2), ("events", 0), ("strata", np.nan)]
    for name, factor in wrong + [("entry", 3)] * late:
        assert np.isnan(traced(rows | {name: factor * rows[name]}))


def test_times_and_entries_that_differ_by_rounding_tie():
    case, began = awkward(late=True, strength=0), np.random.default_rng(1).uniform(20, 80, (2, N))
    times, entry = (began + np.array([case.targets, case.entry]) / 365) - began
    assert len(set(times)) > len(set(case.targets))
    assert valued(case, targets=times, entry=entry) == pytest.approx(case.objective(X0, 0), 1e-12)


@pytest.mark.parametrize(
    "stretched",
    [lambda t: 1.7e9 + t / 4, lambda t: 1e-12 * t, np.exp, lambda t: t + 1e12 * (t > 3)],
)
def test_distinct_times_stay_apart_in_any_unit(stretched):
    case = awkward(strength=0)
    found = valued(case, targets=stretched(case.targets))
    assert found == pytest.approx(case.objective(X0, 0), rel=1e-12)


@pytest.mark.parametrize("name", ["events", "weights", "strata", "X", "entry", "targets"])
def test_concrete_times_keep_their_order_beside_traced_data_in_float32(name):
    case = awkward(late=name in ("entry", "targets"), strength=0)
    seconds = {"targets": 1.7e9 + case.targets}  # since 1970, where float32 has steps of 128
    if case.entry is not None:
        seconds["entry"] = 1.7e9 + case.entry
        seconds[name] = seconds[name].astype(np.int32)
    shifted = case.but(**seconds)
    with jax.enable_x64(False):
        found = jax.jit(lambda own: valued(shifted, **{name: own}))(getattr(shifted, name))
    assert float(found) == pytest.approx(case.objective(X0, 0), rel=1e-5)


@pytest.mark.parametrize(("ties", "late"), [("efron", False), ("breslow", False), ("efron", True)])
def test_the_baseline_hazard_and_the_held_out_score(ties, late):
    case, x, held = awkward(late=late, ties=ties, l2=0.0, strength=0), X0, np.arange(N) < 9
    loss, risks = case.problem().loss, np.exp(case.X @ x + case.offset)
    expected = sum(mass / (parts @ risks) * rows for mass, parts, _, rows in risk_sets(case))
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
    "strata must not be missing.*row 2": lambda: losses.cox(
        X, ONES, ONES, strata=[("a", 1), ("a", 2), ("b", np.nan)]
    ),
    "strata must not be missing.*row 0": lambda: losses.cox(
        X, ONES, ONES, strata=pd.DataFrame({"site": [None, 1, 2]}, dtype="Int64")
    ),
    "in one way; found '1' beside 1": lambda: losses.cox(X, ONES, ONES, strata=["1", 1, 2]),
    "in one way; found '2' beside 2.0": lambda: losses.cox(
        X, ONES, ONES, strata=[("a", "2"), ("a", 1), ("a", 2.0)]
    ),
    "entry must be before.*entry 1 and the time 1.0 at row 2": lambda: losses.cox(
        X, ONES, ONES, entry=[0, -1, 1]
    ),
    "entry must be before.*at row 1": lambda: losses.cox(
        X, [1, 0.1 + 0.2, 1], ONES, entry=[0, 0.3, 0]
    ),
    "entry must be finite; found nan at row 0": lambda: losses.cox(
        X, ONES, ONES, entry=np.nan * ONES
    ),
}


@pytest.mark.parametrize("message", ERRORS)
def test_bad_input_is_refused_with_its_cause(message):
    with pytest.raises(ValueError, match=message):
        ERRORS[message]()


def solved(late):
    return awkward(late=late, l2=0.0, strength=np.full(5 + D, 0.02))


# The estimators' tests solve without entries by default.
SOLVING = pytest.mark.parametrize("late", [pytest.param(False, marks=pytest.mark.slow), True])


@SOLVING
def test_against_cvxpy_with_a_proof(late):
    case = solved(late)
    optimum = case.optimum().objective
    solution = assert_solves(case, optimum=optimum)
    bound = jadmm.certify(case.problem(), solution)
    assert solution.objective - optimum - 1e-10 <= bound <= 2e-6 * optimum


@SOLVING
@pytest.mark.parametrize("column", [2, 5], ids=["joined", "isolated"])
def test_columns_with_no_penalty_large_means_or_no_variation_within_a_stratum(late, column):
    case = solved(late).but(strength=np.r_[np.full(5, 0.02), np.zeros(D)])
    X = np.round(64 * case.X) / 64
    optimum = case.but(X=X * (np.arange(D) != column)).optimum().objective
    X[:, column] = case.strata
    found = jadmm.solve(case.but(X=X + 2**23, offset=case.offset + 1e3).problem())
    assert_solves(case.but(X=X), found, optimum)


@pytest.mark.slow
@EITHER
def test_the_criteria_count_the_partial_likelihood(late):
    case = solved(late)
    found = jadmm.solve(problem := case.problem())
    df, n = len(set(np.asarray(found.x).round(9)) - {0}), case.weights.sum()
    deviance = 2 * n * case.but(strength=0).objective(found.x, 0)
    expected = deviance + np.log(n) * df
    assert selection.information_criterion(problem, found, "bic") == pytest.approx(expected)


@SOLVING
def test_a_perfect_ranking_has_no_minimum(late):
    case = solved(late).but(strength=np.zeros(5 + D))
    times = np.exp(-case.X[:, 0])
    with pytest.warns(jadmm.ConvergenceWarning):
        found = jadmm.solve(case.but(targets=times, entry=times / 3 if late else None).problem())
    assert not found.converged and np.isfinite(found.x).all() and found.objective < 1e-3


@SOLVING
def test_the_bound_holds_far_from_the_optimum(late):
    case = solved(late)
    problem, optimum = case.problem(), case.optimum().objective
    found, bounds = jadmm.solve(problem), []
    for size in (1e-4, 1e-2, 0.1, 1.0, 10.0):
        x = found.x + size * np.random.default_rng(0).normal(size=D)
        bounds.append(jadmm.certify(problem, found.replace(x=x)))
        assert bounds[-1] >= case.objective(x, 0) - optimum > 0
    assert bounds[0] < 1e-4


@pytest.mark.slow
@EITHER
def test_the_derivative_on_the_pattern(late):
    case = awkward(late=late, operator="identity", strength=0.15)
    x = case.optimum(precise=True).x
    kept, expected = np.abs(x) > 1e-6, np.zeros(D)
    expected[kept] = np.linalg.solve(derivatives(case, x)[2][kept][:, kept], -np.sign(x[kept]))

    def fit(strength):
        found = jadmm.solve(case.but(strength=strength).problem())
        return found.x, found

    slope, found = jax.jit(jax.jacrev(fit, has_aux=True))(0.15)
    assert found.polished and not kept.all() and np.array_equal(found.x != 0, kept)
    np.testing.assert_allclose(slope, expected, rtol=1e-4, atol=1e-9)


@pytest.mark.slow
@EITHER
def test_folds_of_many_rows_whose_lanes_share_a_hessian(late):
    case = awkward(n=1100, late=late, operator="identity")
    strengths, folds = np.array([0.1, 0.03, 0.001]), np.arange(1100) % 2
    record = selection.cross_validate(case.problem(), strengths, folds=folds, chunk_size=3)
    assert record.solutions.converged.all() and record.best == 0.001
    for x, strength in zip(np.asarray(record.solutions.x), strengths, strict=True):
        gradient = derivatives(case, x)[1]
        np.testing.assert_allclose(gradient[x != 0], -strength * np.sign(x[x != 0]), atol=1e-9)
        assert (np.abs(gradient[x == 0]) <= strength).all()


@pytest.mark.slow
def test_more_columns_than_rows_with_entries():
    case = awkward(late=True, operator="identity", l2=0.0, strength=0.1)
    case = case.but(X=np.c_[case.X, np.random.default_rng(1).normal(size=(N, 600))])
    found = jadmm.solve(case.problem())
    x, gradient = np.asarray(found.x), derivatives(case, np.asarray(found.x))[1]
    assert found.converged and found.polished and x.any()
    np.testing.assert_allclose(gradient[x != 0], -0.1 * np.sign(x[x != 0]), atol=1e-8)
    assert (np.abs(gradient[x == 0]) <= 0.1).all()

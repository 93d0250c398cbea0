"""Each penalty with each kind of loss, and general constraints, against CVXPY."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import jadmm
from jadmm import Status

from ..marks import slow_except
from ..oracle import D, assert_solves, random_case

rng = np.random.default_rng(1)
LOSSES = ("logistic", "squared", "huber_hinge", "poisson", "huber", "finite_sum")
SQUARE = np.eye(D) + 0.3 * rng.normal(size=(D, D))
# Each penalty takes its operators in turn as the loss changes.
MODELS = {
    "l1": ({"strength": 0.04}, ["graph_guided", "trend", "grid", sp.csr_array(np.triu(SQUARE))]),
    "group": ({"strength": 0.12, "groups": np.array([0, 0, 0, 1, 1, 1])}, ["select", "identity"]),
    "nuclear": ({"strength": 0.15, "shape": (3, 2)}, ["identity", SQUARE]),
    "box": ({"lower": 0.0, "upper": 0.6}, ["identity", "differences", SQUARE]),
    "blocks": ({}, ["graph_guided", "identity"]),
    "custom": ({}, ["graph", "identity"]),
}
# The loss with which each penalty runs when the slow tests do not. Many other tests solve with l1.
QUICK = {
    "group": "logistic",
    "nuclear": "huber_hinge",
    "box": "finite_sum",
    "blocks": "poisson",
    "custom": "squared",
}


def structure(case, y, zero):
    """Which entries are zero or at a bound, or the rank."""
    if case.penalty == "nuclear":
        return np.linalg.matrix_rank(y.reshape(case.shape), tol=max(zero, 1e-12))
    kinks = [case.lower, case.upper] if case.penalty == "box" else [0]
    return [(np.abs(y - kink) <= zero).tolist() for kink in kinks]


def pairs():
    """Each penalty meets each kind of loss. Two losses that run the same code take turns."""
    for number, penalty in enumerate(MODELS):
        built_in = ("huber_hinge", "logistic")[number % 2]
        by_hand = ("poisson", "huber")[number // 2 % 2]
        for loss in (built_in, "squared", by_hand, "finite_sum"):
            marks = () if QUICK.get(penalty) == loss else pytest.mark.slow
            yield pytest.param(penalty, loss, marks=marks)


@pytest.mark.parametrize(("penalty", "loss"), list(pairs()))
def test_each_penalty_with_each_kind_of_loss(penalty, loss):
    options, kinds = MODELS[penalty]
    turn = LOSSES.index(loss) + list(MODELS).index(penalty)
    case = random_case(
        loss,
        penalty=penalty,
        operator=kinds[turn % len(kinds)],
        intercept=loss != "finite_sum" and turn % 2 == 1,
        sparse=loss != "finite_sum" and turn % 3 == 2,
        **options,
    )
    optimum = case.optimum()
    solution = assert_solves(case, optimum=optimum.objective)
    assert structure(case, np.asarray(solution.y), 0) == structure(case, optimum.y, 1e-6)


GENERAL = random_case(operator=rng.normal(size=(4, D)), c=rng.normal(size=4))
CONSTRAINTS = {
    "c alone": GENERAL,
    "a multiple of I": GENERAL.but(B=2.5 * np.eye(4)),
    "diagonal, with groups": GENERAL.but(
        B=sp.diags_array([1.0, -3, 0.5, 2]), penalty="group", groups=np.array([0, 0, 1, 1])
    ),
    "wide B": GENERAL.but(B=rng.normal(size=(4, 7))),
    "tall B, with a box": GENERAL.but(B=sp.csr_array(rng.normal(size=(4, 2))), penalty="box"),
    "B = 0": GENERAL.but(B=np.zeros((4, 7))),
}


@pytest.mark.parametrize("kind", slow_except(CONSTRAINTS, "wide B"))
def test_general_constraint(kind):
    case = CONSTRAINTS[kind]
    solution = assert_solves(case)
    x, y, u = map(np.asarray, (solution.x, solution.y, solution.dual))
    By = -y if case.B is None else case.B @ y
    np.testing.assert_allclose(case.operator @ x + By, case.c, atol=1e-5)
    gradient = jax.grad(case.problem().loss.value)(x)
    np.testing.assert_allclose(gradient + u @ case.operator, 0, atol=1e-3)


@pytest.mark.slow
def test_infeasible_problem_is_not_converged():
    # x[0] + x[1] can be at most 0.6, and must be at least 5.
    A = np.r_[np.eye(D)[:3], [[1, 1, 0, 0, 0, 0]]]
    case = GENERAL.but(operator=A, c=np.array([0, 0, 0, 5.2]), penalty="box")
    with pytest.warns(jadmm.ConvergenceWarning, match="feasible"):
        solution = jadmm.solve(case.problem())
    assert solution.status == Status.MAX_EPOCHS
    assert solution.gap > 0.1


def linear(x, slope):
    return slope @ x


@pytest.mark.slow
def test_linear_loss_is_unbounded_only_where_the_penalty_is_too_weak():
    loss = jadmm.losses.finite_sum(linear, np.array([[1.0, -2.0], [3.0, 0.0]]), 2)
    with pytest.warns(jadmm.ConvergenceWarning):
        assert not jadmm.solve(jadmm.Problem(loss, jadmm.penalties.l1(1.5))).converged
    solution = jadmm.solve(jadmm.Problem(loss, jadmm.penalties.l1(2.5)))
    assert solution.converged
    np.testing.assert_allclose(solution.x, 0, atol=1e-9)


@pytest.mark.slow
def test_poisson_with_large_counts():
    case = random_case("poisson", operator="identity", penalty="box", lower=-5.0, upper=5.0)
    case = case.but(X=np.c_[np.full(len(case.X), 3.0), case.X[:, 1:]], targets=1e4 * case.targets)
    assert_solves(case)

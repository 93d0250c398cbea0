"""Other solvers, each with the formulation and the matrix format that suit it best.

Each function prepares its inputs, untimed, and returns a fit at a given tolerance.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.special import expit
from sklearn import linear_model

from tests import formulas
from tests.oracle import Case

from .tasks import Answer, Task, preferred
from .timing import GAP, once

Fit = Callable[[float], Answer | None]
GRAM_COLUMNS = 1000  # up to here X^T X is small, whatever X's pattern


class Peer(NamedTuple):
    prepare: Callable[[Task, float], Fit]  # from the task and the time cap
    start: int | None  # the search starts at the tolerance 10^-start; None if it has none
    cap: float  # seconds


def _summed_loss(case: Case, x: Any, intercept: Any) -> Any:
    """Interior-point solvers do better on a sum than on a mean, whose terms are tiny."""
    X, targets, (n, d) = case.X, case.targets, case.X.shape
    if case.loss == "squared" and not case.intercept and (d <= GRAM_COLUMNS or X.size <= n):
        gram = cp.psd_wrap(sp.csc_array(X.T @ X))
        return cp.quad_form(x, gram) / 2 - (targets @ X) @ x
    if case.k > 1:
        t = X @ cp.reshape(x, (d, case.k), "C") + np.ones((n, 1)) @ cp.reshape(
            intercept, (1, -1), "C"
        )
    else:
        t = X @ x + intercept
    if case.loss == "squared":
        return cp.sum_squares(t - targets) / 2
    if case.loss == "tweedie":  # a target of 0 needs only one cone
        p, some = case.power, np.flatnonzero(targets)
        falling = targets[some] @ cp.exp((1 - p) * t[some]) / (p - 1)
        return cp.sum(cp.exp((2 - p) * t)) / (2 - p) + falling
    return cp.sum(formulas.loss(formulas.CVXPY, case, t, targets))


def _cvxpy(task: Task, solver: str, options: Callable[[float], dict[str, Any]]) -> Fit:
    case = task.case.but(X=preferred(task.case.X))
    A, n = case.matrix(), case.X.shape[0]
    # CVXPY's default is its quickest, except with several outputs, where it is 100 times slower.
    backend = cp.SCIPY_CANON_BACKEND if case.k > 1 else None

    def fit(tol: float) -> Answer | None:
        x = cp.Variable(A.shape[1])
        intercept = cp.Variable(case.outputs) if case.intercept else np.zeros(case.outputs)
        summed = case.but(strength=n * case.strength)
        if case.penalty == "bounded_l1":  # on x >= 0 the norm is a sum
            h, bounds = summed.strength * cp.sum(x), [x >= 0]
        else:
            h, bounds = formulas.penalty(formulas.CVXPY, summed, A @ x), []
            if case.penalty == "box":
                bounds = [A @ x >= case.lower if np.isfinite(case.lower) else A @ x <= case.upper]
        objective = _summed_loss(case, x, intercept) + h
        objective += n * case.l2 / 2 * cp.sum_squares(x) if case.l2 else 0
        problem = cp.Problem(cp.Minimize(objective), bounds)
        try:
            problem.solve(solver, canon_backend=backend, **options(tol))
        except cp.SolverError:
            return None
        if x.value is None:
            return None
        return Answer(x.value, intercept.value if case.intercept else 0.0)

    return fit


def clarabel_options(tol: float) -> dict[str, float]:
    return {"tol_gap_abs": tol, "tol_gap_rel": tol, "tol_feas": min(100 * tol, max(tol, 1e-6))}


def clarabel(task: Task, cap: float) -> Fit:
    return _cvxpy(task, "CLARABEL", lambda tol: clarabel_options(tol) | {"time_limit": cap})


def scs(task: Task, cap: float) -> Fit:
    return _cvxpy(task, "SCS", lambda tol: {"eps": tol, "time_limit_secs": cap})


def copt(task: Task, cap: float) -> Fit:
    """Its primal-dual method, for the number of steps that reached the gap in an untimed run."""
    import copt

    case, A = task.case, task.case.matrix()
    X, labels, (n, d) = case.X, case.targets, case.X.shape
    steps, deadline = 1, time.perf_counter() + 2 * cap

    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        margins = labels * (X @ x)
        value = np.logaddexp(0, -margins).mean() + case.l2 / 2 * x @ x
        return value, X.T @ (-labels * expit(-margins)) / n + case.l2 * x

    def soft_threshold(v: np.ndarray, step: float) -> np.ndarray:
        return v - np.clip(v, -step * case.strength, step * case.strength)

    def goes_on(state: dict[str, Any]) -> bool:
        nonlocal steps
        steps = state["it"] + 1
        reached = steps % 20 == 0 and task.gap(Answer(state["x"])) <= GAP
        return not reached and time.perf_counter() < deadline

    def run(**options: Any) -> Answer:
        options |= {"L": A, "prox_2": soft_threshold, "tol": 0}
        return Answer(copt.minimize_primal_dual(value_and_gradient, np.zeros(d), **options).x)

    run(callback=goes_on, max_iter=10**9)
    return lambda _: run(max_iter=steps)


def chain_prox(task: Task, cap: float) -> Fit:
    """Condat's direct algorithm for total variation on a chain, as copt has it."""
    from copt.tv_prox import prox_tv1d

    signal = task.case.targets
    prox_tv1d(signal[:10], 1.0)  # numba compiles here
    return lambda _: Answer(prox_tv1d(signal, len(signal) * task.case.strength))


def _logistic_regression(case: Case, solver: str, tol: float, max_iter: int) -> Answer:
    options = {"solver": solver, "tol": tol, "max_iter": max_iter, "random_state": 0}
    C = 1 / (case.strength * case.X.shape[0])
    model = linear_model.LogisticRegression(l1_ratio=1, C=C, fit_intercept=False, **options)
    return Answer(model.fit(case.X, case.targets).coef_.T)


def liblinear(task: Task, cap: float) -> Fit:
    return lambda tol: _logistic_regression(task.case, "liblinear", tol, 1000)


def saga(task: Task, cap: float) -> Fit:
    """It cannot be stopped by time, so it gets the passes that fit the cap."""
    passes = int(1.2 * cap / (once(_logistic_regression, task.case, "saga", 0, 5).seconds / 5)) + 1
    return lambda tol: _logistic_regression(task.case, "saga", tol, passes)


def _by_columns(X: Any) -> Any:
    X = preferred(X)
    return sp.csc_matrix(X) if sp.issparse(X) else np.asfortranarray(X)


def multi_task_lasso(task: Task, cap: float) -> Fit:
    case = task.case
    X = np.asfortranarray(case.X.toarray() if sp.issparse(case.X) else case.X)

    def fit(tol: float) -> Answer:
        model = linear_model.MultiTaskLasso(case.strength, fit_intercept=False, tol=tol)
        return Answer(model.fit(X, case.targets).coef_.T)

    return fit


def skglm(task: Task, cap: float) -> Fit:
    import skglm
    from skglm import datafits, penalties, solvers

    case, X = task.case, _by_columns(task.case.X)

    def fit(tol: float, max_iter: int = 100) -> Answer:
        options = {"tol": tol, "max_iter": max_iter, "fit_intercept": False}
        if case.loss == "glm_poisson":
            parts = datafits.Poisson(), penalties.L1(case.strength), solvers.ProxNewton(**options)
            model = skglm.GeneralizedLinearEstimator(*parts)
        else:
            kind = skglm.MultiTaskLasso if case.k > 1 else skglm.SparseLogisticRegression
            model = kind(case.strength, **options)
        return Answer(model.fit(X, case.targets).coef_.T)

    fit(1e-9, max_iter=1)  # numba compiles here
    return fit


def glum(task: Task, cap: float) -> Fit:
    from glum import GeneralizedLinearRegressor

    case, X = task.case, _by_columns(task.case.X)
    options = {"family": "poisson", "alpha": case.strength, "l1_ratio": 1, "fit_intercept": False}
    return lambda tol: Answer(
        GeneralizedLinearRegressor(gradient_tol=tol, **options).fit(X, case.targets).coef_
    )


def adelie(task: Task, cap: float) -> Fit:
    import adelie

    case, X, (n, d) = task.case, _by_columns(task.case.X), task.case.X.shape
    # It divides the loss of k outputs by k.
    strengths = np.atleast_1d(case.strength if task.strengths is None else task.strengths) / case.k
    factors = np.ones(d)
    if strengths.ndim == 2:  # each row is a multiple of one factor for each column
        factors, strengths = strengths[0] / strengths[0].max(), strengths.max(axis=1)
    options = {"lmda_path": strengths, "penalty": factors, "early_exit": False}
    options["progress_bar"] = False

    def family() -> Any:
        if case.loss == "logistic":
            return adelie.glm.binomial(1.0 * (case.targets > 0))
        if case.loss == "glm_poisson":
            return adelie.glm.poisson(case.targets)
        return (adelie.glm.multigaussian if case.k > 1 else adelie.glm.gaussian)(case.targets)

    def fit(tol: float) -> Answer | None:
        if case.loss == "squared" and case.k == 1 and d <= GRAM_COLUMNS:
            gram = X.T @ X / n
            gram = np.asfortranarray(gram.toarray() if sp.issparse(gram) else gram)
            state = adelie.solver.gaussian_cov(gram, case.targets @ X / n, tol=tol, **options)
        else:
            matrix = adelie.matrix.sparse(X) if sp.issparse(X) else X
            state = adelie.grpnet(
                matrix, family(), intercept=case.intercept, tol=tol, irls_tol=tol, **options
            )
        complete = state.betas.shape[0] == len(strengths)
        intercept = state.intercepts if case.intercept else 0.0
        return Answer(state.betas.toarray(), intercept) if complete else None

    return fit


PEERS = {
    "Clarabel": Peer(clarabel, 6, 20.0),
    "SCS": Peer(scs, 4, 2.0),
    "copt": Peer(copt, None, 2.0),
    "chain prox": Peer(chain_prox, None, 2.0),
    "liblinear": Peer(liblinear, 3, 2.0),
    "saga": Peer(saga, 3, 2.0),
    "scikit-learn": Peer(multi_task_lasso, 4, 2.0),
    "skglm": Peer(skglm, 4, 2.0),
    "glum": Peer(glum, 4, 2.0),
    "adelie": Peer(adelie, 8, 10.0),
}

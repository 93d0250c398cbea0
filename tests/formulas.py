"""The losses, penalties and operators, written without jadmm, for both NumPy and CVXPY."""

import functools
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy import special

REAL = ("squared", "own_squared", "huber", "glm_huber", "quantile")  # of prediction - target
COUNTS = ("poisson", "glm_poisson", "tweedie")
KERNEL = np.array([0.05, 0.2, 0.45, 0.25, 0.05])  # not symmetric, so a wrong adjoint shows

NUMPY = SimpleNamespace(
    **{name: getattr(np, name) for name in ("abs", "exp", "multiply", "reshape", "square", "sum")},
    logistic=functools.partial(np.logaddexp, 0),
    pos=functools.partial(np.maximum, 0),
    huber=lambda r, width: 2 * special.huber(width, r),
    log_sum_exp=special.logsumexp,
    norm=np.linalg.norm,
)
CVXPY = SimpleNamespace(
    **{name: getattr(cp, name) for name in vars(NUMPY) if name != "reshape"},
    reshape=functools.partial(cp.reshape, order="C"),
)


def loss(xp, case, t, targets):
    """Each row's loss at the predictions t."""
    if case.loss == "multinomial":
        chosen = np.eye(case.classes)[targets.astype(int)]
        return xp.log_sum_exp(t, axis=1) - xp.sum(xp.multiply(chosen, t), axis=1)
    if case.k > 1:
        return xp.sum(xp.square(t - targets), axis=1) / 2
    targets = targets.ravel()
    r, margins = targets - t, xp.multiply(targets, t)
    return {
        "logistic": lambda: xp.logistic(-margins),
        "finite_sum": lambda: xp.logistic(-margins),
        "squared": lambda: xp.square(r) / 2,
        "own_squared": lambda: xp.square(r) / 2,
        "hinge": lambda: xp.pos(1 - margins),
        "huber_hinge": lambda: xp.huber(xp.pos(1 - margins), case.width) / (2 * case.width),
        "huber": lambda: xp.huber(r, 1) / 2,
        "glm_huber": lambda: xp.huber(r, case.delta) / 2,
        "quantile": lambda: xp.abs(r) / 2 + xp.multiply(_on_kept_rows(case, case.level) - 0.5, r),
        "binomial": lambda: (
            xp.multiply(targets, xp.logistic(-t))
            + xp.multiply(1 - targets, xp.logistic(t))
            - entropy(targets)
        ),
        "poisson": lambda: xp.exp(t) - margins,
        "glm_poisson": lambda: _tweedie(xp, t, targets, 1),
        "tweedie": lambda: _tweedie(xp, t, targets, case.power),
    }[case.loss]()


def risk_sets(case):
    """For each event of positive weight: its mass, each row's part in its risk set, and what the
    log-sum would be in a saturated model."""
    w, times = case.shares, case.targets
    strata = np.zeros(len(w)) if case.strata is None else np.asarray(case.strata)
    died = (case.events == 1) & (w > 0)
    for stratum, time in sorted(set(zip(strata[died], times[died], strict=True))):
        at_risk = (strata == stratum) & (times >= time)
        tied = at_risk & died & (times == time)
        for k in range(tied.sum()):
            gone = k / tied.sum() if case.ties == "efron" else 0
            yield w[tied].mean(), w * (at_risk - gone * tied), np.log((1 - gone) * w[tied].sum())


def cox(xp, case, t):
    """Half the deviance over the total weight, one risk set at a time."""
    return -(case.shares * case.events) @ t + sum(
        mass * (xp.log_sum_exp(t[np.flatnonzero(parts)] + np.log(parts[parts > 0])) - least)
        for mass, parts, least in risk_sets(case)
    )


def _on_kept_rows(case, value):
    return value[case.shares > 0] if np.ndim(value) else value


def entropy(shares):
    return special.entr(shares) + special.entr(1 - shares)


def _tweedie(xp, t, counts, p):
    """Half the deviance, in s = t - log(count), which keeps its digits beside large counts."""
    unit = np.where(counts > 0, counts, 1.0)
    s, some = t - np.log(unit), 1.0 * (counts > 0)
    rising = s if p == 2 else (xp.exp((2 - p) * s) - some) / (2 - p)
    falling = -s if p == 1 else (xp.exp((1 - p) * xp.multiply(some, s)) - 1) / (p - 1)
    return xp.multiply(unit ** (2 - p), rising + xp.multiply(some, falling))


def penalty(xp, case, y):
    """The finite part of h(y)."""

    def l1(strength, y):
        return xp.sum(xp.abs(xp.multiply(strength, y)))

    def groups():
        strengths = np.broadcast_to(case.strength, case.groups.max() + 1)
        return sum(strengths[g] * xp.norm(y[case.groups == g]) for g in set(case.groups))

    def columns():
        return xp.norm(xp.reshape(y, (len(case.shape), -1)), axis=0)

    return {
        "l1": lambda: l1(case.strength, y),
        "bounded_l1": lambda: l1(case.strength, y),
        "blocks": lambda: l1(case.strength, y[:-2]),
        "box": lambda: 0,
        "l1_ball": lambda: 0,
        "group": groups,
        "sparse_group": lambda: (
            case.l1_ratio * l1(case.strength, y) + (1 - case.l1_ratio) * groups()
        ),
        "isotropic": lambda: case.strength * xp.sum(columns()),
        "nuclear": lambda: case.strength * xp.norm(xp.reshape(y, case.shape), "nuc"),
        "custom": lambda: l1(0.05, y) + 0.1 * xp.sum(xp.square(y)),
    }[case.penalty]()


def differences(d, order=1, positions=None):
    """D(k + 1) = D(1) diag(k / (p[i + k] - p[i])) D(k), for the positions p."""
    A = sp.eye_array(d, format="csr")
    for k in range(order):
        if k and positions is not None:
            A = sp.diags_array(k / (positions[k:] - positions[:-k])) @ A
        A = A[1:] - A[:-1]
    return A


def gradient(shape, mask=None):
    """For each axis and cell, the next cell less this one; a row of zeros if there is none."""
    mask = np.ones(shape, bool) if mask is None else mask
    own = np.arange(mask.sum())
    number = np.full(np.add(shape, 1), -1)
    cells = np.argwhere(mask)
    number[tuple(cells.T)] = own
    following = [number[tuple((cells + step).T)] for step in np.eye(len(shape), dtype=int)]
    eye = sp.eye_array(len(own), format="csr")
    return sp.vstack([eye[np.where(j < 0, own, j)] - eye for j in following], format="csr")


def grid(shape, mask=None):
    A = gradient(shape, mask)
    return A[np.flatnonzero(abs(A).sum(axis=1))]


def blur(d):
    """The matrix of `numpy.convolve(x, KERNEL, "same")`."""
    return sp.diags_array(list(KERNEL), offsets=range(2, -3, -1), shape=(d, d), format="csr")

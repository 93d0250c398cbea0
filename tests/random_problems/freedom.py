"""Judges `degrees_of_freedom` and `leave_one_out` under `jit`, beside dense NumPy in float64.

The draws have correlated columns, scales from 1e-3 to 1e3, outliers and repeated columns. The
reference takes the pattern from the fit's y, and the penalty's true strength. The rows on a loss's
kink are those of the float64 fit; a float32 draw is not judged if another row is near the kink.
"""

import argparse
import collections
import itertools
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg
from scipy.special import expit, log_softmax, softmax, xlogy

import jadmm
from jadmm import Problem, losses, operators, penalties, selection

N, D, CLASSES = 80, 9, 3
EDGES = np.array([(j, j + 1) for j in range(D - 1)] + [(0, 2), (3, 8)])
GROUPS = np.arange(D) // 3
KINKED = ("quantile", "hinge")
LOSSES = ("squared", "huber", "logistic", "huber_hinge", "poisson", "tweedie", "multinomial", "cox")
LOSSES += KINKED
PENALTIES = {
    "l1": lambda s: (penalties.l1(s), None),
    "graph": lambda s: (penalties.l1(s), operators.graph_guided(EDGES, D)),
    "trend": lambda s: (penalties.l1(s), operators.differences(D, 2)),
    "positive": lambda s: (penalties.l1(s, lower=0), None),
    "groups": lambda s: (penalties.group_lasso(s, GROUPS), None),
    "sparse_groups": lambda s: (penalties.sparse_group(s, GROUPS, 0.5), None),
    "isotropic": lambda s: (penalties.isotropic(s, 3), None),
    "nuclear": lambda s: (penalties.nuclear(s, (3, 3)), None),
    "ball": lambda radius: (penalties.l1_ball(radius), None),
    "box": lambda radius: (penalties.box(-radius / D, radius / D), None),
}
# Each loss and each penalty at least once. `--all` takes every pair.
PAIRS = (
    "squared-graph squared-ball squared-groups huber-box logistic-sparse_groups huber_hinge-l1 "
    "poisson-trend tweedie-nuclear multinomial-positive cox-isotropic quantile-graph hinge-graph "
    "quantile-groups"
)
FREEDOM_TOLERANCE, LEFT_OUT_TOLERANCE = 0.05, 0.1  # absolute, and relative


class Draw(NamedTuple):
    X: np.ndarray
    targets: np.ndarray
    l2: float
    strength: float


def draw(loss, penalty, seed):
    """Numbers that float32 holds exactly, so that both dtypes solve one problem."""
    rng, k = np.random.default_rng(seed), CLASSES if loss == "multinomial" else 1
    d, correlation = D // k, rng.choice([0, 0.9, 0.99, 0.999, 0.9999])
    X = (1 - correlation) ** 0.5 * rng.normal(size=(N, d)) + correlation**0.5 * rng.normal(
        size=(N, 1)
    )
    if rng.random() < 0.1:
        X[:, 1] = X[:, 0]
    truth = np.repeat(rng.normal(size=3) * (rng.random(3) < 0.8), 3).reshape(d, k) / 3
    t = X @ truth + rng.normal(size=(N, k)) / 2
    targets = t.argmax(axis=1) if k > 1 else t[:, 0]
    if loss in ("logistic", "huber_hinge", "hinge"):
        targets = np.where(targets > np.quantile(targets, 0.4), 1.0, -1.0)
    elif loss in ("poisson", "tweedie"):
        targets = rng.poisson(np.exp(targets))
    elif loss == "cox":
        targets = np.argsort(np.argsort(-targets))
    elif k == 1 and rng.random() < 0.3:
        targets[1] = 10.0 ** rng.uniform(1, 5)
    if rng.random() < 0.2:
        X[0] *= rng.choice([10, 100])
    scales = 2.0 ** np.round(rng.uniform(-10, 10, d if rng.random() < 0.5 else 1))
    strength = np.median(scales) * 10 ** rng.uniform(-3.5, -0.7)
    if penalty in ("ball", "box"):
        strength = rng.uniform(0.2, 3) * D / 3 / np.median(scales)
    l2 = (rng.random() < 0.4) * np.median(scales) ** 2 * 10 ** rng.uniform(-4, -1)
    return Draw(*(np.float32(v).astype(float) for v in (X * scales, targets, l2, strength)))


def problem_of(loss, penalty, given):
    X, targets, l2, strength = given
    if loss == "cox":
        f = losses.cox(X, targets, np.ones(N), l2=l2)
    else:
        own = {"multinomial": {"num_classes": CLASSES}, "quantile": {"level": 0.33}}
        own |= {"huber": {"delta": 1.0}, "tweedie": {"power": 1.5}, "huber_hinge": {"width": 0.5}}
        f = getattr(losses, loss)(X, targets, l2=l2, intercept=True, **own.get(loss, {}))
    return Problem(f, *PENALTIES[penalty](strength))


def rows(loss, t, y):
    """Each row's loss, slope and curvature, for predictions t of shape (n, k)."""
    if loss == "multinomial":
        p, own = softmax(t, axis=1), np.eye(CLASSES)[y.astype(int)]
        W = p[:, :, None] * (np.eye(CLASSES) - p[:, None, :])
        return -(own * log_softmax(t, axis=1)).sum(axis=1), p - own, W
    t, r = t[:, 0], t[:, 0] - y
    if loss == "squared":
        found = r**2 / 2, r, np.ones(N)
    elif loss == "huber":
        found = np.where(abs(r) < 1, r**2 / 2, abs(r) - 0.5), np.clip(r, -1, 1), abs(r) < 1
    elif loss == "logistic":
        found = np.logaddexp(0, -y * t), -y * expit(-y * t), expit(t) * expit(-t)
    elif loss == "huber_hinge":
        z = np.maximum(1 - y * t, 0)
        found = (
            np.where(z < 0.5, z**2, z - 0.25),
            -y * np.minimum(2 * z, 1),
            2 * (z > 0) * (z < 0.5),
        )
    elif loss == "poisson":
        found = np.exp(t) - y * t + xlogy(y, y) - y, np.exp(t) - y, np.exp(t)
    else:
        up, down = np.exp(t / 2), y * np.exp(-t / 2)
        found = 2 * (up + down) - 4 * y**0.5, up - down, (up + down) / 2
    return found[0], found[1][:, None], 1.0 * found[2][:, None, None]


def cox_root(X, t, times):
    """R with R^T R the Hessian, for distinct times that are all events."""
    chances = [softmax(np.where(times >= time, t, -np.inf)) for time in times]
    return np.vstack([np.sqrt(p / N)[:, None] * (X - p @ X) for p in chances])


def face(penalty, y, s, strength):
    """The rows that a move of y must be orthogonal to, and R with R^T R the penalty's Hessian."""
    eye = np.eye(len(y))
    if penalty == "nuclear":
        return nuclear_face(y, s, strength)
    if penalty == "box":
        return eye[np.abs(y) >= strength / D * (1 - 1e-6)], eye[:0]
    if penalty == "ball":
        return np.vstack([eye[y == 0], np.sign(y)]) if s.any() else eye[:0], eye[:0]
    if penalty not in ("groups", "sparse_groups", "isotropic"):
        return eye[y == 0], eye[:0]
    groups = np.arange(D) % 3 if penalty == "isotropic" else GROUPS
    norms = np.sqrt(np.bincount(groups, y * y))[groups]
    unit = y / np.where(norms > 0, norms, 1)
    across = eye - np.outer(unit, unit) * (groups[:, None] == groups[None, :])
    bend = strength / (2 if penalty == "sparse_groups" else 1) / np.where(norms > 0, norms, np.inf)
    return eye[y == 0 if penalty == "sparse_groups" else norms == 0], bend[:, None] ** 0.5 * across


def nuclear_face(y, s, strength):
    """y and s share their singular vectors, and pairs of those are the Hessian's eigenvectors."""
    size = np.abs(y).max() or 1.0
    U, _, Vt = np.linalg.svd((y / size + s / strength).reshape(3, 3))
    a, b = (np.diag(U.T @ v.reshape(3, 3) @ Vt.T) for v in (y, s))
    a, held, roots = np.where(b < strength * (1 - 1e-4), 0, a), [], []
    for i, j in itertools.combinations_with_replacement(range(3), 2):
        for sign in (1, -1)[: 1 + (i != j)]:
            move = (np.outer(U[:, i], Vt[j]) + sign * np.outer(U[:, j], Vt[i])).ravel() / 2**0.5
            if a[i] == a[j] == 0:
                held.append(move)
            elif sign < 0 or (a[i] == 0) != (a[j] == 0):
                roots.append(move * ((b[i] - sign * b[j]) / (a[i] - sign * a[j])) ** 0.5)
    return np.reshape(held, (-1, D)), np.reshape(roots, (-1, D))


def reference(loss, penalty, given, fit):
    """The degrees of freedom, the leave-one-out loss, and how near the fit is to a loss's kink."""
    X, targets, l2, strength = given
    x, y, s = (np.asarray(v, float) for v in (fit.x, fit.y, fit.dual))
    k, operator = D // X.shape[1], PENALTIES[penalty](1.0)[1]
    t = X @ x.reshape(-1, k) + np.asarray(fit.intercept, float)
    Z = X - X.mean(axis=0) if loss == "cox" else np.c_[X - X.mean(axis=0), np.ones(N)]
    Z = np.kron(Z, np.eye(k))
    unit, eye = 1 / np.linalg.norm(Z, axis=0), np.eye(D, Z.shape[1])
    A = eye if operator is None else np.asarray(operator.to_dense(), float) @ eye
    held, bend = face(penalty, y, s, strength)
    held = held @ A * unit
    if k > 1:  # only the intercepts' differences matter, which rounding hides on separated rows
        held = np.vstack([held, np.eye(len(unit))[-1]])
    held = held / np.linalg.norm(held, axis=1, keepdims=True)
    basis = unit[:, None] * (
        scipy.linalg.null_space(held, 1e-12) if len(held) else np.eye(len(unit))
    )
    Z = Z @ basis
    if loss in KINKED:
        distances = np.abs(t[:, 0] - targets) / (np.median(np.abs(t[:, 0] - targets)) + 1e-3)
        on = distances < 1e-6
        rank = np.linalg.matrix_rank(Z[on], 1e-9) if Z[on].size else 0
        return rank, None, distances[~on].min(initial=1)
    if loss == "cox":
        root, nearness = cox_root(Z, t[:, 0], targets), 1
    else:
        _, slopes, W = rows(loss, t, targets)
        values, vectors = np.linalg.eigh(W / N)
        roots = np.sqrt(np.where(values > 1e-14 * values[:, -1:], values, 0))[:, :, None]
        root = (roots * vectors.mT @ Z.reshape(N, k, -1)).reshape(N * k, -1)
        edges = {"huber": [targets - 1, targets + 1], "huber_hinge": [targets, targets / 2]}
        nearness = np.abs(t[:, 0] - edges[loss]).min() if loss in edges else 1
    stacked = np.vstack([root, l2**0.5 * eye @ basis, bend @ A @ basis])
    U, values, Vt = np.linalg.svd(stacked, full_matrices=False)
    kept = values > 1e-11 * values.max(initial=0)
    freedom = np.sum(U[: len(root), kept] ** 2)
    if loss == "cox":
        return freedom, None, nearness
    whitened = (Z @ Vt[kept].T / values[kept]).reshape(N, k, -1)
    B = whitened @ whitened.mT / N
    with np.errstate(over="ignore", invalid="ignore"):
        moves = np.linalg.pinv(np.eye(k) - B @ W) @ B @ slopes[:, :, None]
        return freedom, rows(loss, t + moves[:, :, 0], targets)[0].mean(), nearness


def results(loss, penalty, dtype, draws):
    """Each draw's fit, degrees of freedom and leave-one-out loss, from two compiled programs."""

    @jax.jit
    def scored(given, fit):
        problem, smooth = problem_of(loss, penalty, given), loss not in (*KINKED, "cox")
        left_out = selection.leave_one_out(problem, fit) if smooth else None
        return selection.degrees_of_freedom(problem, fit), left_out

    solve = jax.jit(lambda given: jadmm.solve(problem_of(loss, penalty, given)))
    with jax.enable_x64(dtype == "float64"):
        draws = [Draw(*(np.asarray(v, dtype) for v in given)) for given in draws]
        fits = [solve(given) for given in draws]
        return jax.device_get([(f, *scored(g, f)) for g, f in zip(draws, fits, strict=True)])


def judged(pair, seeds, dtypes=("float64", "float32")):
    """For each dtype, quantity and outcome, the seeds that had it."""
    loss, penalty = pair.split("-")
    draws, found = [draw(loss, penalty, seed) for seed in seeds], collections.defaultdict(list)
    needed = {*dtypes, *["float64"] * (loss in KINKED)}
    each = {dtype: results(loss, penalty, dtype, draws) for dtype in needed}
    for dtype, (number, seed) in itertools.product(dtypes, enumerate(seeds)):
        fit, *values = each[dtype][number]
        judge = each["float64"][number][0] if loss in KINKED else fit
        if not (fit.polished and judge.polished):
            found[dtype, "fits", "unpolished"].append(seed)
            assert fit.polished or np.isnan(values[0])
            continue
        with jax.enable_x64(True):
            *expected, nearness = reference(loss, penalty, draws[number], judge)
        if dtype == "float32" and (nearness < 1e-3 or ((fit.y == 0) != (judge.y == 0)).any()):
            found[dtype, "fits", "near a kink"].append(seed)
            continue
        limits = FREEDOM_TOLERANCE, LEFT_OUT_TOLERANCE * (expected[1] or 0)
        for name, value, truth, limit in zip(("df", "loo"), values, expected, limits, strict=True):
            if value is not None:
                right = "right" if abs(value - truth) <= limit else "wrong"
                found[dtype, name, "NaN" if np.isnan(value) else right].append(seed)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pairs", nargs="*", default=PAIRS.split(), help="such as hinge-graph")
    parser.add_argument("--all", action="store_true", help="every loss with every penalty")
    parser.add_argument("--draws", type=int, default=200, help="for each pair")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    given, totals = parser.parse_args(), collections.Counter()
    for pair in map("-".join, itertools.product(LOSSES, PENALTIES)) if given.all else given.pairs:
        found = judged(pair, range(given.first, given.first + given.draws))
        totals.update({outcome: len(seeds) for outcome, seeds in found.items()})
        print(pair, flush=True)
        for outcome, seeds in sorted(found.items()):
            if outcome[2] != "right":
                print("   ", *outcome, f"{len(seeds)}, such as the seeds {seeds[:5]}", flush=True)
        jax.clear_caches()
    for outcome, count in sorted(totals.items()):
        print(*outcome, count)


if __name__ == "__main__":
    main()

"""The methods' update rules in plain NumPy. Each yields (x, unscaled dual, gradients) an epoch.

Only the random rows come from the package. `Counted` tallies the sample gradients.
"""

import itertools

import jax
import numpy as np
from scipy.optimize import brentq, root
from scipy.special import expit

from jadmm import methods

from .small import BATCH, KEY, A, D, N

a = np.linalg.norm(A, 2) ** 2
BLOCKS = N // BATCH


def soft(v, threshold):
    return np.sign(v) * np.maximum(np.abs(v) - threshold, 0)


def batches(epoch, count):
    return np.asarray(
        methods.batches(jax.random.fold_in(KEY, epoch), N, batch_size=BATCH, steps=count)
    )


def blocks(epoch):
    drawn = jax.random.randint(jax.random.fold_in(KEY, epoch), (BLOCKS,), 0, BLOCKS, np.int32)
    return [(j, np.arange(j, N, BLOCKS)) for j in np.asarray(drawn)]


class Counted:
    """The ADMM steps on a model, with a count of the sample gradients."""

    def __init__(self, model, beta):
        self.model, self.beta, self.count = model, beta, 0
        self.c = 0 if model.c is None else model.c

    def gradient(self, x, rows=range(N)):
        self.count += len(rows)
        return self.model.gradient(x, list(rows))

    def violation(self, x, y):
        return A @ x + self.model.tau * y - self.c

    def pull(self, x, y, lam):
        return self.beta * A.T @ (self.violation(x, y) + lam)

    def y_step(self, x, lam):
        tau = self.model.tau
        return soft((self.c - A @ x - lam) / tau, self.model.l1 / (self.beta * tau**2))

    def follow(self, x, lam):
        y = self.y_step(x, lam)
        return y, lam + self.violation(x, y)

    def exact(self, shift, v, y, lam):
        matrix = shift * np.eye(D) + self.beta * A.T @ A
        return np.linalg.solve(matrix, v - self.pull(np.zeros(D), y, lam))

    def reset(self, gradient):
        return -np.linalg.pinv(A.T) @ gradient / self.beta


def zeros():
    return np.zeros(D), np.zeros(len(A)), np.zeros(len(A))


def asvrg(model, beta, step_size, gamma=None, theta=None, algorithm=2, reset_dual=False):
    s, (snapshot, _, lam), eta = Counted(model, beta), zeros(), step_size
    delta, z = (N - BATCH) / (BATCH * (N - 1)), snapshot
    theta = theta or 1 - model.L * eta * delta / (1 - model.L * eta)
    for epoch in itertools.count():
        full, xs = s.gradient(snapshot), []
        z = snapshot if algorithm == 1 else z
        lam = s.reset(full) if reset_dual else lam
        x = (1 - theta) * snapshot + theta * z
        for rows in batches(epoch, 2 * N // BATCH):
            estimate = s.gradient(x, rows) - s.gradient(snapshot, rows) + full
            y = s.y_step(z, lam)
            scale = (gamma or eta * beta * a / theta + 1) * theta
            z = z - eta * (estimate + s.pull(z, y, lam)) / scale
            x = (1 - theta) * snapshot + theta * z
            lam = lam + s.violation(z, y)
            xs.append(x)
        snapshot = np.mean(xs, axis=0)
        if algorithm == 2:
            theta = (np.sqrt(theta**4 + 4 * theta**2) - theta**2) / 2
        yield snapshot, beta * lam, s.count


def asvrg_strongly_convex(model, **settings):
    return asvrg(model, algorithm=1, **settings)


def rescaled(name, model, step_size, beta, theta=None):
    """`name` with settings that are functions of the epoch, and may be arrays.

    Each epoch is the paper's own, with a step and a beta of 1, after the change of variables
    x = S x' and with the constraint's rows multiplied by R, for S^2 = step_size and R^2 = beta.
    """
    snapshot, z, dual = np.zeros(D), np.zeros(D), np.zeros(len(A))
    L = ((model.X**2) @ (step_size(0) * np.ones(D))).max() / 4 + model.l2 * np.max(step_size(0))
    weight = 1 if name == "svrg" else 1 - L * (N - BATCH) / (BATCH * (N - 1)) / (1 - L)
    for epoch in itertools.count():
        S, R = np.sqrt(step_size(epoch) * np.ones(D)), np.sqrt(beta(epoch) * np.ones(len(A)))
        weight = theta(epoch) if theta else weight
        M, lam, xs = R[:, None] * A * S, dual / R, []
        gamma = 1 + np.linalg.norm(M, 2) ** 2 / weight
        v = (snapshot if name == "asvrg_strongly_convex" else z) / S
        for rows in batches(epoch, 2 * N // BATCH):
            x = (1 - weight) * snapshot + weight * S * v
            change = model.gradient(x, rows) - model.gradient(snapshot, rows)
            y = soft(M @ v + lam, model.l1 / R)
            pull = M.T @ (M @ v - y + lam)
            v = v - (S * (change + model.gradient(snapshot)) + pull) / (gamma * weight)
            lam = lam + M @ v - y
            xs.append((1 - weight) * snapshot + weight * S * v)
        snapshot, z, dual = np.mean(xs, axis=0), S * v, R * lam
        if name == "asvrg":
            weight = (np.sqrt(weight**4 + 4 * weight**2) - weight**2) / 2
        yield snapshot, dual, None


def svrg(model, beta, step_size, strongly_convex=False, reset_dual=False, average=False):
    s, (x, _, lam), snapshots = Counted(model, beta), zeros(), [np.zeros(D)]
    for epoch in itertools.count():
        snapshot, full, xs = snapshots[-1], s.gradient(snapshots[-1]), []
        x = snapshot if strongly_convex else x
        lam = s.reset(full) if reset_dual else lam
        for rows in batches(epoch, 2 * N // BATCH):
            y = s.y_step(x, lam)
            estimate = s.gradient(x, rows) - s.gradient(snapshot, rows) + full
            x = x - step_size / (1 + step_size * beta * a) * (estimate + s.pull(x, y, lam))
            lam = lam + s.violation(x, y)
            xs.append(x)
        snapshots.append(np.mean(xs, axis=0))
        yield np.mean(snapshots[1:], axis=0) if average else snapshots[-1], beta * lam, s.count


def scas(model, beta, step_size, average=False):
    s, (x, y, lam), xs = Counted(model, beta), zeros(), []
    for epoch in itertools.count():
        full, ws = s.gradient(x), [x]
        for rows in batches(epoch, N // BATCH - 1):
            estimate = s.gradient(ws[-1], rows) - s.gradient(x, rows) + full
            ws.append(ws[-1] - step_size * (estimate + s.pull(ws[-1], y, lam)))
        x = np.mean(ws, axis=0)
        y, lam = s.follow(x, lam)
        xs.append(x)
        yield np.mean(xs, axis=0) if average else x, beta * lam, s.count


def decaying(model, beta, step, exact, average):
    s, (x, y, lam), xs = Counted(model, beta), zeros(), []
    for epoch in itertools.count():
        for rows in batches(epoch, N // BATCH):
            eta, g = step(len(xs) + 1), s.gradient(x, rows)
            x = (
                s.exact(1 / eta, x / eta - g, y, lam)
                if exact
                else x - eta * (g + s.pull(x, y, lam))
            )
            y, lam = s.follow(x, lam)
            xs.append(x)
        yield np.mean(xs, axis=0) if average else x, beta * lam, s.count


def stoc(model, beta, step_size=None, mu=None, average=True):
    def step(k):
        return 1 / (mu * k) if mu else step_size / np.sqrt(k)

    return decaying(model, beta, step, True, average)


def opg(model, beta, step_size=None, mu=None, average=True):
    def step(k):
        return 1 / (mu * k + beta * a) if mu else step_size / (1 + step_size * beta * a) / k**0.5

    return decaying(model, beta, step, False, average)


def sag(model, beta, step_size, linearized=True, average=False):
    """With separate tables of points and of gradients, as Zhong and Kwok state it."""
    s, (x, y, lam), xs, L = Counted(model, beta), zeros(), [], 1 / step_size
    points = np.zeros((BLOCKS, D))
    gradients = np.array([s.gradient(x, range(j, N, BLOCKS)) for j in range(BLOCKS)])
    for epoch in itertools.count():
        for j, rows in blocks(epoch):
            points[j], gradients[j] = x, s.gradient(x, rows)
            v = L * points.mean(axis=0) - gradients.mean(axis=0)
            if linearized:
                x = (v + beta * a * x - s.pull(x, y, lam)) / (L + beta * a)
            else:
                x = s.exact(L, v, y, lam)
            y, lam = s.follow(x, lam)
            xs.append(x)
        yield np.mean(xs, axis=0) if average else x, beta * lam, s.count


def conjugate_prox(loss, u, C, t):
    if loss == "squared":
        return (u - C * t) / (1 + C)
    if loss == "huber_hinge":
        return t * np.clip((t * u - C) / (1 + C / 2), -1, 0)
    return -t * expit(brentq(lambda w: C * w + expit(w) + t * u, -1e3, 1e3, xtol=1e-14))


def sdca(model, rho):
    X, tall, p = model.X, np.vstack([A, np.eye(D)]), len(A)
    x, alpha, v, e = np.zeros(D), np.zeros(N), np.zeros(len(tall)), rho * 1.1 * (a + 1)
    for epoch in itertools.count():
        for _, rows in blocks(epoch):
            old = X.T @ alpha + tall.T @ v
            q = e * v + tall @ (x - rho * old)
            v = (q - np.append(soft(q[:p], N * e * model.l1), q[p:] / (1 + N * e * model.l2))) / e
            C = 1 / (rho * 1.1 * np.linalg.norm(X[rows], 2) ** 2)
            u = alpha[rows] + C * X[rows] @ (x - rho * (X.T @ alpha + tall.T @ v))
            pairs = zip(u, model.labels[rows], strict=True)
            alpha[rows] = [conjugate_prox(model.loss, ui, C, t) for ui, t in pairs]
            x = x - rho / N * (N * (X.T @ alpha + tall.T @ v) - (N - N / BLOCKS) * old)
        yield x, v[:p] / N, N * (epoch + 1)


def batch(model, beta, step_size=None, linearized=False):
    """The exact variant has no count: its root finder is not Newton's method."""
    s, (x, y, lam) = Counted(model, beta), zeros()

    def gradient(x, y, lam):
        return s.gradient(x) + s.pull(x, y, lam)

    while True:
        if linearized:
            x = x - gradient(x, y, lam) / (1 / step_size + beta * a)
        else:
            x = root(gradient, x, (y, lam), tol=1e-13).x
        y, lam = s.follow(x, lam)
        yield x, beta * lam, s.count if linearized else None

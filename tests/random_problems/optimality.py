"""The optimality conditions of small problems in NumPy and float64, and the optimum's derivative.

Nothing of jadmm is used here. A point that meets the conditions is the optimum, wherever the search
for it began. Every function takes any number of leading axes, so that one call gives a Jacobian.
"""

import numpy as np
from scipy.special import expit, softmax

LEVEL, POWER, WIDTH, L1_RATIO = 0.3, 1.5, 0.5, 0.5


def cox_slopes(t, targets):
    """For rows in the order of their times, without ties. The targets mark the events."""
    risks = np.exp(t - t.max(axis=-1, keepdims=True))
    at_risk = np.cumsum(risks[..., ::-1], axis=-1)[..., ::-1]
    return risks * np.cumsum(targets / at_risk, axis=-1) - targets


def multinomial_slopes(t, labels):
    chances = softmax(t.reshape(*t.shape[:-1], len(labels), -1), axis=-1)
    return (chances - np.eye(chances.shape[-1])[labels]).reshape(t.shape)


SLOPES = {
    "squared": lambda t, y: t - y,
    "huber": lambda t, y: np.clip(t - y, -1, 1),
    "logistic": lambda t, y: -y * expit(-y * t),
    "binomial": lambda t, y: expit(t) - y,
    "poisson": lambda t, y: np.exp(t) - y,
    "tweedie": lambda t, y: np.exp((2 - POWER) * t) - y * np.exp((1 - POWER) * t),
    "huber_hinge": lambda t, y: y * np.clip((y * t - 1) / WIDTH, -1, 0),
    "multinomial": multinomial_slopes,
    "cox": cox_slopes,
}
# For a loss with a kink at t = y, the slopes to its left and to its right.
KINKS = {
    "hinge": lambda y: (np.minimum(-y, 0), np.maximum(-y, 0)),
    "quantile": lambda y: (-LEVEL, 1 - LEVEL),
}


def soft(v, threshold):
    return v - np.clip(v, -threshold, threshold)


def shrunk(v, threshold, shape, axis):
    """Each group's norm is soft-thresholded. The groups lie along `axis` of v in this `shape`."""
    groups = v.reshape(*v.shape[:-1], *shape)
    norms = np.linalg.norm(groups, axis=axis, keepdims=True) + 1e-300
    threshold = np.broadcast_to(threshold, v.shape).reshape(groups.shape)
    return (groups * np.maximum(1 - threshold / norms, 0)).reshape(v.shape)


def onto_ball(v, radius):
    sums = np.cumsum(-np.sort(-np.abs(v)), axis=-1)
    threshold = ((sums - radius) / np.arange(1, v.shape[-1] + 1)).max(axis=-1, keepdims=True)
    return soft(v, np.maximum(threshold, 0))


def low_rank(v, threshold):
    U, values, Vt = np.linalg.svd(v.reshape(*v.shape[:-1], -1, 2), full_matrices=False)
    return ((U * soft(values, threshold[:2])[..., None, :]) @ Vt).reshape(v.shape)


def group_and_box(v, step, strength, bound):
    groups = shrunk(v[..., :3], step[:3] * strength, (1, 3), -1)
    return np.concatenate([groups, np.clip(v[..., 3:], -bound, bound)], axis=-1)


# From v, a step for each entry, a strength and a bound. The steps are equal within a block.
PROXES = {
    "l1": lambda v, step, s, _: soft(v, step * s),
    "bounded_l1": lambda v, step, s, bound: np.clip(soft(v, step * s), -bound, bound),
    "box": lambda v, step, _, bound: np.clip(v, -bound, bound),
    "l1_ball": lambda v, step, _, bound: onto_ball(v, bound),
    "group_lasso": lambda v, step, s, _: shrunk(v, step * s, (-1, 3), -1),
    "sparse_group": lambda v, step, s, _: shrunk(
        soft(v, L1_RATIO * step * s), (1 - L1_RATIO) * step * s, (-1, 3), -1
    ),
    "isotropic": lambda v, step, s, _: shrunk(v, step * s, (2, -1), -2),
    "nuclear": lambda v, step, s, _: low_rank(v, step * s),
    "blocks": group_and_box,
    "custom": lambda v, step, s, bound: soft(v, step * s) / (1 + step * s / bound),
}


class Conditions:
    """The residual of grad f + A^T s = 0 and A x = prox(A x + s / weights), in units of about 1.

    The unknowns are x, s and, for a loss with a kink, the rows' slopes. `moved(amounts)` gives the
    design with a column for each entry of x, the offsets, the strength and the bound.
    """

    def __init__(self, loss, penalty, moved, targets, A, ridge, weights):
        self.loss, self.penalty, self.moved, self.targets = loss, penalty, moved, targets
        self.A, self.ridge, self.weights = A, ridge, weights
        design = moved(np.zeros(3))[0]
        self.x_units = 1 / np.sqrt(np.median(design**2, axis=0) + np.mean(design**2, axis=0) / 100)
        self.y_units = np.where(A != 0, self.x_units, np.inf).min(axis=1)

    def residual(self, z, amounts):
        (design, offset, *numbers), n, (q, d) = self.moved(amounts), len(self.targets), self.A.shape
        x, s = z[..., :d] * self.x_units, z[..., d : d + q] / self.y_units
        t, y, on_kinks = x @ design.T + offset, x @ self.A.T, []
        if self.loss in KINKS:
            slopes = z[..., d + q :]
            on_kinks = [
                slopes - np.clip(slopes + t - self.targets, *KINKS[self.loss](self.targets))
            ]
        else:
            slopes = SLOPES[self.loss](t, self.targets)
        gradient = slopes @ design / n + self.ridge * x + s @ self.A
        prox = PROXES[self.penalty](y + s / self.weights, 1 / self.weights, *numbers)
        return np.concatenate([gradient * self.x_units, (y - prox) / self.y_units, *on_kinks], -1)

    def inverse(self, z, amounts):
        """The pseudo-inverse of the Jacobian, and whether it leaves x undetermined."""
        (q, d), steps = self.A.shape, np.full(len(z), 1e-6)
        steps[d : d + q] *= np.minimum(self.weights * self.y_units**2, 1e3)
        sides = [self.residual(z + side * np.diag(steps), amounts) for side in (1, -1)]
        jacobian = (sides[0] - sides[1]).T / (2 * steps)
        rows = 1 / np.maximum(np.abs(jacobian).max(axis=1, keepdims=True), 1e-3)
        U, values, Vt = np.linalg.svd(rows * jacobian)
        kept = values > 1e-9
        return (Vt[kept].T / values[kept]) @ (U.T[kept] * rows.T), (abs(Vt[~kept, :d]) > 1e-3).any()

    def solved(self, z, amounts, inverse=None):
        """The root near z by Newton's method, or by the chord method with a given `inverse`."""
        for _ in range(12):
            residual = self.residual(z, amounts)
            if not np.abs(residual).max() < 1e12:
                return None
            step = (self.inverse(z, amounts)[0] if inverse is None else inverse) @ residual
            z = z - step
            if max(np.abs(step).max(), np.abs(residual).max()) < 1e-8:
                return z
        return None

    def derivative(self, x, s, slopes, reach):
        """The optimal x and its Jacobian in the amounts, from a start near the optimum.

        It is None if Newton's method fails, and has no Jacobian if x is not unique, or if the
        optimum leaves its tangent within `reach` of any amount, as it does at a kink.
        """
        zero, d = np.zeros(3), len(x)
        z = self.solved(np.concatenate([x / self.x_units, s * self.y_units, slopes]), zero)
        if z is None:
            return None
        (inverse, free), columns = self.inverse(z, zero), []
        for unit in np.eye(3):
            change = (self.residual(z, 1e-6 * unit) - self.residual(z, -1e-6 * unit)) / 2e-6
            guess = -reach * inverse @ change
            ends = [self.solved(z + k * guess, k * reach * unit, inverse) for k in (1, -1)]
            if free or ends[0] is None or ends[1] is None:
                return z[:d] * self.x_units, None
            ahead, behind = (ends[0] - z)[:d], (z - ends[1])[:d]
            for scale in (1, self.x_units / self.x_units.max()):
                if (
                    np.abs(scale * (ahead - behind)).max()
                    > 0.05 * np.abs(scale * ahead).max() + 1e-12
                ):
                    return z[:d] * self.x_units, None
            columns.append((ahead + behind) / (2 * reach))
        return z[:d] * self.x_units, np.column_stack(columns) * self.x_units[:, None]

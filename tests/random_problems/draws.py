"""The structures, each of which compiles once, and the numbers that are drawn for them."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .. import formulas
from ..formulas import COUNTS, REAL
from ..oracle import Case

ROWS, COLUMNS = 48, 12
SIDE = 36  # of an image. A long x has SIDE**2 entries, too many for a dense metric
# Rows, columns, and the share of the draws beside that of a small structure.
SIZES = {"tall": (3000, COLUMNS, 0.1), "few_rows": (24, 1200, 0.1), "long": (0, SIDE**2, 0.08)}
LANES = np.array([1.0, 30.0, 0.03, 1.0])  # a sweep's strengths: out of order, and with a repeat


class Structure(NamedTuple):
    """The variants "dense", "tall", "few_rows" and "sweep" are dense and in float64.

    "wide" forces on a small problem the metric for many columns, and "long" is a signal or image.
    """

    loss: str
    penalty: str
    operator: str
    variant: str
    intercept: bool
    extra: str = ""

    def __str__(self):
        words = (*self[:4], "intercept" * self.intercept, self.extra)
        return "-".join(word for word in words if word)

    @property
    def size(self):
        return SIZES.get(self.variant, (ROWS, COLUMNS, 0.25 if self.variant == "sweep" else 1))

    def cases(self, seed):
        """One problem, or one for each lane of a sweep."""
        rng = np.random.default_rng([seed, 1])
        if self.variant == "long":
            return [_signal(rng, self)]
        variant = "sparse" if self.variant == "sparse" else "dense"
        case = draw(seed, *self[:3], variant, self.intercept, *self.size[:2])
        for change in (_targets, _constraints, _rows, _origins):
            case = change(rng, self, case)
        if self.variant == "float32":
            case = case.but(X=np.float32(case.X), targets=np.float32(case.targets))
        factors = LANES if self.variant == "sweep" else [1.0]
        return [case.but(strength=factor * case.strength) for factor in factors]


STRUCTURES = [
    Structure("logistic", "l1", "graph_guided", "dense", True),
    Structure("logistic", "l1", "graph", "dense", False),
    Structure("logistic", "group", "identity", "dense", True),
    Structure("logistic", "box", "identity", "dense", False),
    Structure("squared", "l1", "graph_guided", "dense", True),
    Structure("squared", "box", "matrix", "dense", True),
    Structure("squared", "nuclear", "identity", "dense", False),
    Structure("squared", "custom", "identity", "dense", True),
    Structure("huber_hinge", "l1", "matrix", "dense", True),
    Structure("poisson", "l1", "graph_guided", "dense", True),
    Structure("own_squared", "l1", "identity", "dense", True),
    Structure("finite_sum", "l1", "graph", "dense", False),
    Structure("glm_poisson", "l1", "graph_guided", "dense", True, "offset"),
    Structure("tweedie", "sparse_group", "identity", "dense", True),
    Structure("glm_huber", "bounded_l1", "identity", "dense", True),
    Structure("hinge", "l1", "graph_guided", "dense", True),
    Structure("quantile", "l1", "differences", "dense", True, "uneven"),
    Structure("multinomial", "l1", "graph_guided", "dense", True),
    Structure("squared", "group", "identity", "dense", True, "outputs"),
    Structure("logistic", "l1", "graph_guided", "sparse", True),
    Structure("squared", "group", "identity", "sparse", True),
    Structure("huber_hinge", "box", "identity", "sparse", False),
    Structure("glm_poisson", "l1", "product", "sparse", False),
    Structure("squared", "l1", "graph", "wide", False),
    Structure("logistic", "l1", "graph_guided", "wide", True),
    Structure("huber_hinge", "group", "identity", "wide", True),
    Structure("squared", "l1", "graph_guided", "float32", True),
    Structure("squared", "box", "matrix", "float32", False),
    Structure("logistic", "l1", "matrix", "float32", True),
    Structure("own_squared", "l1", "identity", "float32", True),
    Structure("logistic", "l1", "graph_guided", "tall", True),
    Structure("squared", "l1", "graph", "tall", True),
    Structure("logistic", "l1", "identity", "few_rows", True),
    Structure("logistic", "l1", "graph_guided", "sweep", True),
    Structure("squared", "l1", "identity", "sweep", True),
    Structure("squared", "l1", "differences", "long", False),
    Structure("squared", "l1", "differences", "long", False, "uneven"),
    Structure("squared", "box", "differences", "long", False),
    Structure("squared", "box", "trend", "long", False),
    Structure("squared", "isotropic", "gradient", "long", False),
    Structure("glm_poisson", "l1", "image", "long", False, "mask"),
    Structure("squared", "bounded_l1", "identity", "long", False, "blur"),
]


def draw(seed, loss, penalty, operator, variant, intercept, n=ROWS, d=COLUMNS):
    """A regression with low rank, uneven columns, outliers, and heavy and zero weights."""
    rng = np.random.default_rng(seed)
    kind = "squared" if loss in (*REAL, "multinomial") else "poisson" if loss in COUNTS else loss

    def sometimes(chance):
        return rng.random() < chance

    X = rng.normal(size=(n, d))
    if sometimes(0.3):  # low rank, or nearly
        rank = rng.integers(1, 6)
        X = X[:, :rank] @ rng.normal(size=(rank, d)) + rng.choice([0, 1e-3, 0.1]) * X
    if variant == "sparse":  # a fixed pattern, so that the shapes stay the same
        X = X * (np.random.default_rng(0).random((n, d)) < 0.3)
    elif sometimes(0.3):
        X[:, 0], X[:, 1], X[:, 2] = 0, 1, X[:, 3]
    signal = X @ (rng.normal(size=d) * (rng.random(d) < 0.5) + 1e-3)
    signal = signal / signal.std() + rng.choice([0.01, 0.3, 1]) * rng.normal(size=n)
    targets = {
        "squared": signal * 10 ** rng.uniform(-3, 3),
        "poisson": rng.poisson(np.exp(signal + rng.uniform(0, 3))).astype(float),
    }.get(kind, np.sign(signal))
    if variant != "sparse" and sometimes(0.25):
        X = X + 10 ** rng.uniform(0, 2.5, d)
    X = X * 10 ** (rng.choice([0, 0, 1, 3]) * rng.uniform(-1, 1, d))
    if kind != "poisson" and sometimes(0.1):
        X[0] *= 1e3

    weights = rng.exponential(size=n) ** rng.choice([0, 1, 3])
    weights[rng.choice([8, 12, n, n]) :] = 0  # often as few rows as columns, or fewer
    scale = np.abs(X.T @ (weights * targets)) / weights.sum()
    strength = np.median(scale[scale > 0]) * 10 ** rng.uniform(-4, 0.5)
    if variant == "float32":
        X, targets = X.astype(np.float32), targets.astype(np.float32)
    return Case(
        X,
        targets,
        loss,
        l2=rng.choice([0, 0, 1e-4, 0.1]),
        weights=weights,
        intercept=intercept,
        penalty=penalty,
        strength=strength,
        groups=np.arange(d) // 3,
        shape=(3, d // 3),
        lower=-rng.exponential() * rng.choice([0, 1]),
        upper=rng.choice([np.inf, rng.exponential()]),
        operator=rng.normal(size=(8, d)) if operator == "matrix" else operator,
        edges=rng.integers(0, d, (d, 2)),
        sparse=variant == "sparse",
    )


def _positions(rng, d):
    return np.cumsum(0.1 + rng.exponential(size=d))


def _targets(rng, structure, case):
    """Each loss's own kind of target and keyword, with the strength in the units of its slope."""
    (n, d), targets, spread = case.X.shape, case.targets, case.targets.std() or 1.0
    if structure.extra == "uneven":
        case = case.but(order=2, positions=_positions(rng, d))
    if structure.extra == "offset":
        case = case.but(offset=rng.choice([0, 0.3, 2]) * rng.normal(size=n))
    if structure.extra == "outputs":
        others = [-targets + spread * rng.normal(size=n), rng.permutation(targets) / 100]
        return case.but(targets=np.column_stack([targets, *others]), groups=np.arange(3 * d) // 3)
    if case.loss == "multinomial":
        cuts = np.quantile(targets, np.sort(rng.uniform(0.1, 0.9, 2)))
        return case.but(targets=np.digitize(targets, cuts), strength=case.strength / spread)
    if case.loss == "quantile":
        return case.but(level=rng.choice([0.05, 0.5, 0.8]), strength=case.strength / spread)
    if case.loss == "glm_huber":
        share = 10 ** rng.uniform(-2, 0)
        return case.but(delta=share * spread, strength=share * case.strength)
    if case.loss in ("glm_poisson", "tweedie"):  # from nearly all zero to the millions
        factor = 10 ** rng.choice([0, rng.uniform(-2, 0), rng.uniform(0, 5)])
        counts = rng.poisson(factor * targets).astype(float)
        power = rng.choice([1.1, 1.5, 1.9, 2.0]) if case.loss == "tweedie" else 1.0
        counts += (power == 2) * factor * rng.exponential(size=n)
        slope = (factor * targets.mean()) ** (2 - power) / targets.mean()
        return case.but(targets=counts, power=power, strength=slope * case.strength)
    if case.loss == "poisson" and rng.random() < 0.1:  # a negative mean count: unbounded below
        return case.but(targets=targets - (1 + 10 ** rng.uniform(-2, 0)) * (case.shares @ targets))
    return case


def _constraints(rng, structure, case):
    """Rows of A of very different scales, and now and then two that contradict each other."""
    if structure.operator != "matrix":
        return case
    A = case.operator.copy()
    scales = 10 ** (rng.choice([0, 2, 4]) * rng.uniform(-1, 1, len(A)))
    if case.penalty != "box":
        return case.but(operator=scales[:, None] * A)
    if rng.random() < 0.5:
        A = np.eye(A.shape[1])[rng.permutation(A.shape[1])[: len(A)]]
    lower, upper = (bound * case.targets.std() for bound in case.bounds(len(A)))
    if rng.random() < 0.15:  # a x >= margin and a x <= 0
        natural = case.targets.std() / np.where(case.X.std(0) > 1e-9, case.X.std(0), 1)
        margin = np.abs(A[0]) @ natural * 10 ** rng.uniform(-1, 1)
        A[1], lower[:2], upper[:2] = A[0], [margin, -np.inf], [np.inf, 0]
    return case.but(operator=scales[:, None] * A, lower=scales * lower, upper=scales * upper)


def _rows(rng, structure, case):
    """Rows sorted by their target. The pattern of a sparse X is a shape, and so it stays."""
    if structure.variant in ("tall", "few_rows"):
        case = case.but(weights=rng.exponential(size=len(case.X)) ** rng.choice([0, 1, 3]))
    if structure.variant == "few_rows":  # mostly a sparse answer, and sometimes not
        slopes = (case.shares * case.targets) @ (case.X - case.shares @ case.X)
        case = case.but(strength=np.abs(slopes).max() / 2 * 10 ** rng.uniform(-3, 0))
    if case.sparse or rng.random() < 0.5:
        return case
    order = np.argsort(case.targets.reshape(len(case.X), -1)[:, 0], kind="stable")
    arrays = {name: getattr(case, name) for name in ("X", "targets", "weights", "offset")}
    return case.but(**{name: rows[order] for name, rows in arrays.items() if rows is not None})


def _origins(rng, structure, case):
    """Means of up to 1e7 spreads in the targets and the columns, which an intercept takes up."""
    if case.loss in REAL and rng.random() < 0.4:
        mean = rng.choice([-1, 1]) * 10 ** rng.uniform(0, 7 if case.intercept else 3)
        case = case.but(targets=case.targets + mean * case.targets.std(axis=0))
    if case.intercept and not case.sparse and rng.random() < 0.3:
        d = case.X.shape[1]
        means = (rng.random(d) < rng.choice([0.15, 1])) * 10 ** rng.uniform(0, 7, d)
        case = case.but(X=case.X + means * np.abs(case.X - np.median(case.X, axis=0)).mean(axis=0))
    return case


def _signal(rng, structure):
    """A series or an image under noise, in any units, sometimes with holes."""
    rows, columns = np.mgrid[:SIDE, :SIDE] / SIDE
    mask = np.hypot(rows - 0.5, columns - 0.5) < 0.62 if structure.extra == "mask" else None
    d = SIDE**2 if mask is None else mask.sum()
    if structure.operator in ("image", "gradient"):
        centre, tilt = rng.random(2), rng.normal()
        truth = (np.hypot(rows - centre[0], columns - centre[1]) < 0.3) + tilt * rows
        truth = truth.ravel() if mask is None else truth[mask]
    elif structure.extra == "blur":
        truth = (rng.random(d) < 0.1) * rng.exponential(size=d)
    else:
        jumps = rng.normal(size=d) * (rng.random(d) < rng.choice([0.01, 1]))
        truth = np.cumsum(jumps) + rng.choice([0, 3]) * np.log1p(np.arange(d))
    X = formulas.blur(d) if structure.extra == "blur" else sp.eye_array(d, format="csr")
    noise, unit = truth.std() * rng.choice([0.03, 0.3, 1]), 10 ** rng.uniform(-3, 3)
    targets, slope = unit * (X @ truth + noise * rng.normal(size=d)), unit * noise
    if structure.loss in COUNTS:
        targets = rng.poisson(10 ** rng.uniform(-1, 3) * np.exp(truth)).astype(float)
        slope = np.sqrt(targets.mean())
    elif structure.operator != "identity" and rng.random() < 0.3:
        targets += 10 ** rng.uniform(0, 4) * targets.std()
    order = 3 if structure.extra == "uneven" else 1
    decades = 2.5 * order if structure.operator == "differences" else 0.7
    concave = structure.operator == "trend"
    return Case(
        X,
        targets,
        structure.loss,
        weights=1.0 * (rng.random(d) < rng.choice([1, 1, 0.3])),
        penalty=structure.penalty,
        strength=slope / d * 10 ** rng.uniform(-1, decades),
        shape=(SIDE, SIDE),
        lower=-np.inf if concave else 0.0,
        upper=0.0 if concave else np.inf,
        operator=structure.operator,
        order=order,
        positions=_positions(rng, d) if structure.extra == "uneven" else None,
        mask=mask,
        design="blur" if structure.extra == "blur" else "identity",
    )

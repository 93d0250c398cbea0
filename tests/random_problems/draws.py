"""The numbers that are drawn for a structure."""

import numpy as np
import scipy.sparse as sp
from scipy import special

from .. import formulas
from ..formulas import COUNTS, REAL
from ..oracle import Case
from .structures import SIDE

LANES = np.array([1.0, 30.0, 0.03, 1.0])  # a sweep's strengths: out of order, and with a repeat


def cases(structure, seed):
    """One problem, or one for each lane of a sweep."""
    rng = np.random.default_rng([seed, 1])
    if structure.shapes.is_signal:
        case = _signal(rng, structure)
    elif structure.path == "square":
        case = _raw_readings(rng, structure)
    else:
        case = _table(rng, structure, seed)
    case = _offset(rng, structure, case)
    if "unpenalised" in structure.extras:
        columns = np.arange(structure.shapes.columns)
        case = case.but(strength=case.strength * (columns >= rng.choice([5, 100, 350])))
    factors = LANES if structure.path == "sweep" else [1.0]
    return [held(case.but(strength=factor * case.strength), structure.dtype) for factor in factors]


def earlier(structure, seed, case):
    """The problem whose solution is this draw's warm start, or None for a cold one."""
    if "warm" not in structure.extras or seed % 2 == 0:
        return None
    rng = np.random.default_rng([seed, 2])
    kind = rng.choice(["strength", "strength", "units", "unrelated"])
    if kind == "unrelated":
        return cases(structure, seed + 1)[0]
    if kind == "units" and not structure.shapes.is_signal:
        return held(case.but(X=case.X * 10 ** rng.uniform(-2, 2)), structure.dtype)
    return case.but(strength=case.strength * 10 ** rng.uniform(-1.5, 1.5))


def held(case, dtype):
    """The case with the numbers that the solver holds."""
    arrays = {name: getattr(case, name) for name in ("X", "targets", "offset")}
    if isinstance(case.operator, np.ndarray):
        case = case.but(operator=case.operator.astype(dtype).astype(float))
    return case.but(**{name: a.astype(dtype) for name, a in arrays.items() if a is not None})


def _table(rng, structure, seed):
    path = structure.shapes
    n, d = path.distinct or path.rows, path.columns
    intercept = "intercept" in structure.extras
    case = draw(seed, *structure[1:4], "dense", intercept, n, d, _pattern(path))
    if d > n:  # mostly a sparse answer, and sometimes not
        weights = rng.exponential(size=n) ** rng.choice([0, 1, 3])
        case = case.but(weights=weights * (rng.random(n) < rng.choice([1, 1, 0.7])))
        slopes = (case.shares * case.targets) @ (case.X - case.shares @ case.X)
        case = case.but(strength=np.abs(slopes).max() / 2 * 10 ** rng.uniform(-3, 0))
    if path.design == "banded":
        case = case.but(weights=1.0 * (rng.random(n) < rng.choice([1, 0.5])))
    if d >= n:  # the factors of so many columns depend on the edges, which are then a shape
        case = case.but(edges=np.random.default_rng(0).integers(0, d, (d // 2, 2)))
    for change in (_targets, _constraints, _rows, _origins, _copies):
        case = change(rng, structure, case)
    return case


def _raw_readings(rng, structure):
    """Integer readings about one large mean, with weak penalties and labels that may be noise.

    With hardly more rows than columns any labels are separable, and most rows end near the margin.
    """
    n, d = structure.shapes.rows, structure.shapes.columns
    standard = rng.normal(size=(n, d))
    standard[:, :20] = standard[:, :5] @ rng.normal(size=(5, 20)) + 0.1 * standard[:, :20]
    signal = rng.choice([0, 0, 1]) * standard[:, -10:].sum(axis=1)
    return Case(
        np.round(10 ** rng.uniform(1, 3) + rng.uniform(1, 45, d) * standard),
        np.sign(signal + rng.normal(size=n)),
        structure.loss,
        l2=rng.choice([1e-4, 1e-2]),
        intercept="intercept" in structure.extras,
        strength=10 ** rng.uniform(-4.5, -2),
        operator=structure.operator,
        edges=np.random.default_rng(0).integers(0, d, (4 * d // 3, 2)),
    )


def _pattern(path):
    """Where a sparse X has entries. That is a shape, and so the same in every draw."""
    if path.design == "dense":
        return None
    if path.design == "banded":
        return formulas.blur(path.columns).toarray() != 0
    pattern = np.random.default_rng(0).random((path.rows, path.columns)) < path.density
    pattern[:, -1] |= path.columns > path.rows  # a full column, which may have a large mean
    return pattern


def draw(seed, loss, penalty, operator, variant, intercept, n=48, d=12, pattern=None):
    """A regression with low rank, uneven columns, outliers, and heavy and zero weights.

    `variant` is "float32" for that dtype. X is sparse if it has a `pattern`.
    """
    rng = np.random.default_rng(seed)
    kind = (
        "squared"
        if loss in (*REAL, "multinomial", "binomial", "cox")
        else "poisson"
        if loss in COUNTS
        else loss
    )

    def sometimes(chance):
        return rng.random() < chance

    X = rng.normal(size=(n, d))
    if sometimes(0.3):  # low rank, or nearly
        rank = rng.integers(1, 6)
        X = X[:, :rank] @ rng.normal(size=(rank, d)) + rng.choice([0, 1e-3, 0.1]) * X
    if pattern is not None:
        X = X * pattern
    elif sometimes(0.3):
        X[:, 0], X[:, 1], X[:, 2] = 0, 1, X[:, 3]
    signal = X @ (rng.normal(size=d) * (rng.random(d) < 0.5) + 1e-3)
    signal = signal / signal.std() + rng.choice([0.01, 0.3, 1]) * rng.normal(size=n)
    targets = {
        "squared": signal * 10 ** rng.uniform(-3, 3),
        "poisson": rng.poisson(np.exp(np.minimum(signal, 9) + rng.uniform(0, 3))).astype(float),
    }.get(kind, np.sign(signal))
    if pattern is None and sometimes(0.25):
        X = X + 10 ** rng.uniform(0, 2.5, d)
    X = X * 10 ** (rng.choice([0, 0, 1, 3]) * rng.uniform(-1, 1, d))
    if kind != "poisson" and sometimes(0.1):
        X[0] *= 1e3

    weights = rng.exponential(size=n) ** rng.choice([0, 1, 3])
    weights[rng.choice([8, 12, n, n]) :] = 0  # often as few rows as columns, or fewer
    scale = np.abs(X.T @ (weights * targets)) / weights.sum()
    strength = np.median(scale[scale > 0] if scale.any() else 1) * 10 ** rng.uniform(-4, 0.5)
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
        sparse=pattern is not None,
    )


def _positions(rng, d):
    return np.cumsum(0.1 + rng.exponential(size=d))


def _targets(rng, structure, case):
    """Each loss's own kind of target and keyword, with the strength in the units of its slope."""
    (n, d), targets, spread = case.X.shape, case.targets, case.targets.std() or 1.0
    if "uneven" in structure.extras:
        case = case.but(order=2, positions=_positions(rng, d))
    if "outputs" in structure.extras:
        others = [-targets + spread * rng.normal(size=n), rng.permutation(targets) / 100]
        return case.but(targets=np.column_stack([targets, *others]), groups=np.arange(3 * d) // 3)
    if case.loss == "multinomial":
        cuts = np.quantile(targets, np.sort(rng.uniform(0.1, 0.9, 2)))
        return case.but(targets=np.digitize(targets, cuts), strength=case.strength / spread)
    if case.loss == "cox":
        return _survival(rng, structure, case.but(strength=case.strength / spread))
    if case.loss == "binomial":
        trials = np.ceil(10 ** rng.uniform(0, rng.choice([0.5, 4]), n))
        shares = _shares(rng, trials, targets / spread)
        weights = case.weights * trials
        return case.but(targets=shares, weights=weights, strength=case.strength / spread / 4)
    if case.loss == "quantile":
        level = rng.choice([0.05, 0.5, 0.8], n if "levels" in structure.extras else None)
        return case.but(level=level, strength=case.strength / spread)
    if case.loss == "glm_huber":
        share = 10 ** rng.uniform(-2, 0)
        return case.but(delta=share * spread, strength=share * case.strength)
    if case.loss in ("glm_poisson", "tweedie"):  # from nearly all zero to the millions
        factor = 10 ** rng.choice([0, rng.uniform(-2, 0), rng.uniform(0, 5)])
        counts = rng.poisson(factor * targets).astype(float)
        power = rng.choice([1.1, 1.5, 1.9, 2.0]) if case.loss == "tweedie" else 1.0
        counts += (power == 2) * factor * rng.exponential(size=n)
        mean = targets.mean() or 1.0
        slope = (factor * mean) ** (2 - power) / mean
        return case.but(targets=counts, power=power, strength=slope * case.strength)
    if case.loss == "poisson" and rng.random() < 0.1:  # a negative mean count: unbounded below
        return case.but(targets=targets - (1 + 10 ** rng.uniform(-2, 0)) * (case.shares @ targets))
    return case


def _survival(rng, structure, case):
    """From no ties to very many, and from no censoring to nearly all."""
    n, signal = len(case.X), rng.choice([0.3, 1, 10]) * case.targets / case.targets.std()
    ranks = np.argsort(np.argsort(np.log(rng.exponential(size=n)) - signal))
    events = rng.random(n) < rng.choice([0.15, 0.7, 1])
    events[np.argmax(case.weights)] = True
    return case.but(
        targets=1.0 * (ranks // rng.choice([1, 1, 3, n // 3])),
        events=1.0 * events,
        strata=rng.integers(0, rng.choice([1, 1, 3, n // 2]), n),
        ties="breslow" if "breslow" in structure.extras else "efron",
    )


def _shares(rng, trials, signal):
    """Of successes, which may be rare or nearly certain."""
    logits = rng.choice([0.3, 1, 5]) * signal + rng.choice([0, 0, 4]) * rng.normal()
    return rng.binomial(trials.astype(int), special.expit(logits)) / trials


def _constraints(rng, structure, case):
    """Rows of A of very different scales, and now and then two that contradict each other."""
    if case.penalty == "l1_ball":  # from far inside the least-squares solution to beyond it
        reach = np.abs(case.matrix() @ np.linalg.lstsq(case.X, case.targets, 1e-6)[0]).sum()
        return case.but(radius=reach * 10 ** rng.uniform(-3, 0.5))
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
    if case.sparse or rng.random() < 0.5:
        return case
    order = np.argsort(case.targets.reshape(len(case.X), -1)[:, 0], kind="stable")
    arrays = {name: getattr(case, name) for name in ("X", "targets", "weights", "events", "strata")}
    return case.but(**{name: rows[order] for name, rows in arrays.items() if rows is not None})


def _origins(rng, structure, case):
    """Means of up to 1e7 spreads in the targets and the columns, which an intercept takes up."""
    if case.loss in REAL and rng.random() < 0.4:
        mean = rng.choice([-1, 1]) * 10 ** rng.uniform(0, 7 if case.intercept else 3)
        case = case.but(targets=case.targets + mean * case.targets.std(axis=0))
    if (case.intercept or case.loss == "cox") and rng.random() < 0.3:
        d = case.X.shape[1]
        means = (rng.random(d) < rng.choice([0.15, 1])) * 10 ** rng.uniform(0, 7, d)
        means = means * (case.X != 0).all(axis=0) if case.sparse else means
        case = case.but(X=case.X + means * np.abs(case.X - np.median(case.X, axis=0)).mean(axis=0))
    return case


def _copies(rng, structure, case):
    """Many rows, as copies of the few: evenly, or with some rows very rare; shuffled or in runs."""
    path = structure.shapes
    if path.distinct is None:
        return case
    chances = rng.exponential(size=path.distinct) ** rng.choice([0, 1, 5])
    counts = 1 + rng.multinomial(path.rows - path.distinct, chances / chances.sum())
    copies = np.repeat(np.arange(path.distinct), counts)
    weighted = "unweighted" not in structure.extras
    return case.but(
        weights=counts * (case.weights if weighted else 1.0),
        copies=rng.permutation(copies) if rng.random() < 0.5 else copies,
        weighted=weighted,
    )


def _offset(rng, structure, case):
    """Real targets also get offsets of up to 1e7 spreads, which they include."""
    if "offset" not in structure.extras:
        return case
    shape = (case.X.shape[0], *case.outputs)
    offset = rng.choice([0, 0.3, 2]) * rng.normal(size=shape)
    if case.loss not in REAL:  # an intercept takes up a constant, as from the units of an exposure
        return case.but(offset=offset + case.intercept * rng.choice([0, 5]) * rng.normal())
    spread = case.targets.std()
    large = rng.choice([0, spread]) * 10 ** rng.uniform(0, 7) * rng.uniform(1, 2, shape)
    return case.but(offset=spread * offset + large, targets=case.targets + large)


def _truth(rng, structure, mask):
    d = structure.shapes.columns
    if structure.path == "image":
        rows, columns = np.mgrid[:SIDE, :SIDE] / SIDE
        centre, tilt = rng.random(2), rng.normal()
        truth = (np.hypot(rows - centre[0], columns - centre[1]) < 0.3) + tilt * rows
        return truth.ravel() if mask is None else truth[mask]
    if structure.operator == "identity":
        return (rng.random(d) < 0.1) * rng.exponential(size=d)
    jumps = rng.normal(size=d) * (rng.random(d) < rng.choice([0.04, 1]))
    jumps[d // 2] = 1.0
    return np.cumsum(jumps) + rng.choice([0, 3]) * np.log1p(np.arange(d))


def _observed(rng, structure, clean):
    """The loss's keywords for a noisy view of a signal, and the size of a sample's slope."""
    loss, d, share = structure.loss, len(clean), rng.choice([0.03, 0.3, 1])
    noise = share * (rng.normal(size=d) if rng.random() < 0.7 else rng.standard_t(2, d))
    standard = (clean - clean.mean()) / clean.std()
    if loss in COUNTS:
        counts = rng.poisson(10 ** rng.uniform(-1, 4) * np.exp(standard)).astype(float)
        power = rng.choice([1.1, 1.5, 1.9]) if loss == "tweedie" else 1.0
        return {"targets": counts, "power": power}, (counts.mean() + 1 / d) ** (1 - power / 2)
    if loss == "binomial":
        return {"targets": _shares(rng, np.full(d, rng.choice([1, 10, 1000])), standard)}, 0.1
    if loss == "multinomial":
        return {"targets": np.digitize(standard + noise, [-0.5, 0.5])}, 0.3
    if loss not in REAL:
        return {"targets": np.where(standard + noise > 0, 1.0, -1.0)}, 0.3
    unit = 10 ** rng.uniform(-3, 3)
    targets, size = unit * (clean + clean.std() * noise), unit * clean.std() * share
    if rng.random() < 0.2:  # few digits, and so many ties
        targets = size * np.round(targets / size)
    if structure.operator != "identity" and rng.random() < 0.3:
        targets += 10 ** rng.uniform(0, 4) * targets.std()
    delta, level = size * 10 ** rng.uniform(-2, 0), rng.choice([0.05, 0.5, 0.8])
    slope = {"glm_huber": delta, "quantile": 0.3}.get(loss, size)
    return {"targets": targets, "delta": delta, "level": level}, slope


def _signal(rng, structure):
    """A series or an image under noise, in any units, often with missing samples."""
    rows, columns = np.mgrid[:SIDE, :SIDE] / SIDE
    mask = np.hypot(rows - 0.5, columns - 0.5) < 0.62 if "mask" in structure.extras else None
    truth, design = _truth(rng, structure, mask), structure.shapes.design
    d, uneven = len(truth), "uneven" in structure.extras
    X = formulas.blur(d) if design == "blur" else sp.eye_array(d, format="csr")
    keywords, slope = _observed(rng, structure, X @ truth)
    order = 3 if uneven else 2 if structure.operator == "trend" else 1
    decades = 1.5 * order if structure.operator in ("differences", "trend") else 0.7
    concave = structure.operator == "trend"
    return Case(
        X,
        loss=structure.loss,
        weights=1.0 * (rng.random(d) < rng.choice([1, 1, 0.9, 0.3])),
        penalty=structure.penalty,
        strength=slope / d * 10 ** rng.uniform(-1, decades),
        shape=(SIDE, SIDE),
        lower=-np.inf if concave else 0.0,
        upper=0.0 if concave else np.inf,
        operator=structure.operator,
        order=order,
        positions=_positions(rng, d) if uneven else None,
        mask=mask,
        design=design,
        **keywords,
    )

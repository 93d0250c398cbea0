"""One description of a problem, from which come jadmm's, NumPy's and CVXPY's version of it.

"poisson", "huber" and "own_squared" are written by hand for `linear_model`, and so stop on
residuals. "glm_poisson" and "glm_huber" are the built-in `losses.poisson` and `losses.huber`.
"""

import dataclasses
import functools
import warnings
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse as sp

import jadmm
from jadmm import losses, operators, penalties

from . import formulas

N, D = 40, 6  # most tests keep to this shape, so that they share compiled programs
EDGES = np.array([[0, 1], [1, 2], [0, 2], [3, 4], [2, 3]])
OVERLAP = np.array([0, 1, 2, 2, 3, 4])


def poisson(t, count):
    return jnp.exp(t) - count * t


def half_square(t, target):
    return (t - target) ** 2 / 2


def blur(x):
    return jnp.convolve(x, formulas.KERNEL.astype(x.dtype), mode="same", precision="highest")


def logistic_example(x, example):
    row, label = example
    return jnp.logaddexp(0, -label * (row @ x))


def elastic_value(y):
    return 0.05 * jnp.abs(y).sum() + 0.1 * y @ y


def elastic_prox(v, step):
    return jnp.sign(v) * jnp.maximum(jnp.abs(v) - 0.05 * step, 0) / (1 + 0.2 * step)


BY_HAND = {"poisson": poisson, "huber": optax.losses.huber_loss, "own_squared": half_square}
KEYWORD = {"huber_hinge": "width", "tweedie": "power", "glm_huber": "delta", "quantile": "level"}


class Optimum(NamedTuple):
    x: np.ndarray
    intercept: Any
    y: np.ndarray
    objective: float
    dual: Any = None  # up to its sign


@dataclasses.dataclass(frozen=True)
class Case:
    X: Any
    targets: Any
    loss: str = "logistic"
    l2: Any = 0.0
    weights: Any = None
    intercept: bool = False
    width: Any = 0.5
    penalty: str = "l1"
    strength: Any = 0.02
    groups: Any = None
    shape: Any = None  # of the matrix for "nuclear", or of the image for "image" and "gradient"
    lower: Any = -0.2
    upper: Any = 0.3
    operator: Any = "graph_guided"  # a name, or a dense matrix
    edges: Any = dataclasses.field(default_factory=EDGES.copy)
    edge_weights: Any = None
    B: Any = None
    c: Any = None
    sparse: bool = False
    offset: Any = None
    power: Any = 1.5
    delta: Any = 1.0
    level: Any = 0.5
    classes: int = 3  # of "multinomial"
    events: Any = None  # of "cox", whose targets are the times
    strata: Any = None
    ties: str = "efron"
    l1_ratio: Any = 0.5
    radius: Any = None  # of "l1_ball"
    order: int = 1  # of "differences"
    positions: Any = None
    mask: Any = None
    design: str = "matrix"  # or the operator that jadmm gets in X's place: "identity" or "blur"
    copies: Any = None  # the rows that jadmm gets, with repeats that share their row's weight
    weighted: bool = True  # False if the weights only count the copies

    def but(self, **changes):
        return dataclasses.replace(self, **changes)

    @property
    def outputs(self):
        """The shape of one row's prediction: () or (k,)."""
        return (self.classes,) if self.loss == "multinomial" else np.shape(self.targets)[1:]

    @property
    def k(self):
        return int(np.prod(self.outputs))

    def problem(self):
        return jadmm.Problem(self._loss(), self._penalty(), self._operator(), self.B, self.c)

    def _copied(self):
        weights = (self.weights / np.bincount(self.copies))[self.copies] if self.weighted else None
        names = "X", "targets", "offset", "level", "events", "strata"
        arrays = {name: getattr(self, name) for name in names}
        rows = {name: a.take(self.copies, axis=0) for name, a in arrays.items() if np.ndim(a)}
        return self.but(copies=None, weights=weights, **rows)

    def _loss(self):
        if self.copies is not None:
            return self._copied()._loss()
        X = {
            "matrix": lambda: sp.csr_array(self.X) if self.sparse else self.X,
            "identity": lambda: operators.identity(self.X.shape[1]),
            "blur": lambda: operators.from_function(blur, self.X.shape),
        }[self.design]()
        common = {"l2": self.l2, "weights": self.weights}
        if self.loss == "finite_sum":
            return losses.finite_sum(logistic_example, (X, self.targets), X.shape[1], **common)
        if self.loss == "cox":
            common |= {"ties": self.ties, "strata": self.strata, "offset": self.offset}
            return losses.cox(X, self.targets, self.events, **common)
        common["intercept"] = self.intercept
        if self.offset is not None:
            common["offset"] = self.offset
        if self.loss in BY_HAND:
            return losses.linear_model(BY_HAND[self.loss], X, self.targets, **common)
        if self.loss in KEYWORD:
            common[KEYWORD[self.loss]] = getattr(self, KEYWORD[self.loss])
        if self.loss == "multinomial":
            common["num_classes"] = self.classes
        return getattr(losses, self.loss.removeprefix("glm_"))(X, self.targets, **common)

    def _penalty(self):
        def blocks():
            q = self.matrix_shape[0] if self.B is None else self.B.shape[1]
            return penalties.blocks(
                (penalties.l1(self.strength), q - 2), (penalties.box(self.lower, self.upper), 2)
            )

        return {
            "l1": lambda: penalties.l1(self.strength),
            "bounded_l1": lambda: penalties.l1(self.strength, lower=self.lower, upper=self.upper),
            "group": lambda: penalties.group_lasso(self.strength, self.groups),
            "sparse_group": lambda: penalties.sparse_group(
                self.strength, self.groups, self.l1_ratio
            ),
            "isotropic": lambda: penalties.isotropic(self.strength, len(self.shape)),
            "nuclear": lambda: penalties.nuclear(self.strength, self.shape),
            "box": lambda: penalties.box(self.lower, self.upper),
            "l1_ball": lambda: penalties.l1_ball(self.radius),
            "blocks": blocks,
            "custom": lambda: penalties.custom(elastic_value, elastic_prox),
        }[self.penalty]()

    def _operator(self):
        d = np.shape(self.X)[1]
        if not self.named:
            return self.operator
        spacing = {} if self.positions is None else {"positions": self.positions}
        mask = {} if self.mask is None else {"mask": self.mask}
        A = {
            "identity": lambda: None,
            "graph": lambda: operators.graph(self.edges, d, self.edge_weights),
            "graph_guided": lambda: operators.graph_guided(self.edges, d, self.edge_weights),
            "differences": lambda: operators.differences(d, self.order, **spacing),
            "trend": lambda: operators.differences(d, 2),
            "grid": lambda: operators.grid((2, d // 2)),
            "image": lambda: operators.grid(self.shape, **mask),
            "gradient": lambda: operators.gradient(self.shape, **mask),
            "select": lambda: operators.select(OVERLAP, d),
            "product": lambda: (
                operators.graph(self.edges, d) @ operators.from_function(blur, (d, d))
            ),
        }[self.operator]()
        return A if A is None or self.k == 1 else operators.per_output(A, self.k)

    @property
    def matrix_shape(self):
        if not self.named:
            return self.operator.shape
        return self.but(edges=np.asarray(self.edges), edge_weights=None).matrix().shape

    @property
    def named(self):
        return isinstance(self.operator, str)

    def matrix(self):
        """A, built without jadmm."""
        return self._matrix

    @functools.cached_property
    def _matrix(self):
        if not self.named:
            return sp.csr_array(self.operator)
        d = np.shape(self.X)[1]
        eye = sp.eye_array(d, format="csr")

        def graph():
            weights = np.ones(len(self.edges)) if self.edge_weights is None else self.edge_weights
            return sp.diags_array(weights) @ (eye[self.edges[:, 0]] - eye[self.edges[:, 1]])

        A = {
            "identity": lambda: eye,
            "graph": graph,
            "graph_guided": lambda: sp.vstack([graph(), eye], format="csr"),
            "differences": lambda: formulas.differences(d, self.order, self.positions),
            "trend": lambda: formulas.differences(d, 2),
            "grid": lambda: formulas.grid((2, d // 2)),
            "image": lambda: formulas.grid(self.shape, self.mask),
            "gradient": lambda: formulas.gradient(self.shape, self.mask),
            "select": lambda: eye[OVERLAP],
            "product": lambda: graph() @ formulas.blur(d),
        }[self.operator]()
        return A if self.k == 1 else sp.kron(A, sp.eye_array(self.k), format="csr")

    @property
    def shares(self):
        """The rows' weights, which sum to one."""
        n = np.shape(self.X)[0]
        weights = np.ones(n) if self.weights is None else np.asarray(self.weights, float)
        return weights / weights.sum()

    @property
    def is_constrained(self):
        return self.penalty in ("box", "bounded_l1", "blocks", "l1_ball")

    def bounds(self, q):
        """The lower and upper bound that the penalty puts on each of y's q entries."""
        lower, upper = np.full(q, -np.inf), np.full(q, np.inf)
        if self.penalty in ("box", "bounded_l1", "blocks"):
            held = slice(-2 if self.penalty == "blocks" else 0, None)
            lower[held], upper[held] = self.lower, self.upper
        return lower, upper

    def _f(self, xp, x, intercept):
        """The loss, in the functions of `xp`: `formulas.NUMPY` or `formulas.CVXPY`."""
        n, d = np.shape(self.X)
        X = self.X.astype(float) if sp.issparse(self.X) else np.asarray(self.X, float)
        X = sp.csr_array(X) if self.sparse and xp is formulas.CVXPY else X
        if self.k > 1:
            t = X @ xp.reshape(x, (d, self.k)) + np.ones((n, 1)) @ xp.reshape(intercept, (1, -1))
        else:
            t = X @ x + intercept
        t = t if self.offset is None else t + np.asarray(self.offset, float)
        kept, ridge = np.flatnonzero(self.shares), self.l2 / 2 * xp.sum(xp.square(x))
        if self.loss == "cox":
            return formulas.cox(xp, self, t) + ridge
        terms = formulas.loss(xp, self, t[kept], np.asarray(self.targets, float)[kept])
        return self.shares[kept] @ terms + ridge

    def _h(self, y):
        """The penalty's finite part, and its constraints, for a CVXPY variable."""
        constraints = [cp.norm1(y) <= self.radius] if self.penalty == "l1_ball" else []
        for sign, bound in zip((-1, 1), self.bounds(y.size), strict=True):
            if len(held := np.flatnonzero(np.isfinite(bound))):
                constraints.append(sign * y[held] <= sign * bound[held])
        return formulas.penalty(formulas.CVXPY, self, y), constraints

    def objective(self, x, intercept):
        """f(x) + h(A x), without any constraint, in float64."""
        x, intercept = np.asarray(x, float), np.zeros(self.outputs) + np.asarray(intercept, float)
        h = formulas.penalty(formulas.NUMPY, self, self.matrix() @ x)
        return float(self._f(formulas.NUMPY, x, intercept) + h)

    def optimum(self, precise=False, units=1.0, size=1.0):
        """By Clarabel; or by SCS, which is slower but has x right to 1e-10 on small problems.

        The solver sees x / units and the objective / size.
        """
        A = self.matrix()
        B = -sp.eye_array(A.shape[0]) if self.B is None else self.B
        x, y = cp.multiply(units, cp.Variable(A.shape[1])), cp.Variable(B.shape[1])
        shape = self.outputs if self.k > 1 else ()
        intercept = cp.Variable(shape) if self.intercept else cp.Constant(np.zeros(shape))
        h, bounds = self._h(y)
        equation = A @ x + B @ y == (0 if self.c is None else self.c)
        total = self._f(formulas.CVXPY, x, intercept) + h
        problem = cp.Problem(cp.Minimize(total / size), [equation, *bounds])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # "may be inaccurate" at this tight a tolerance
            if precise:
                problem.solve("SCS", eps=1e-11)
            else:
                problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        if x.value is None:
            raise cp.SolverError(problem.status)
        found = intercept.value if shape else float(intercept.value)
        return Optimum(x.value, found, y.value, size * problem.value, size * equation.dual_value)


def random_case(loss="logistic", seed=0, n=N, d=D, **options):
    """Noisy data from a model with a few fused and a few zero coefficients."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, d))
    signal = X @ np.resize([1.0, 1.0, 1.0, 0.0, 0.0, -1.0], d) * (6 / max(d, 6)) ** 0.5
    noisy = signal + rng.normal(size=n)
    counts = rng.poisson(np.exp(signal / 2)).astype(float)
    targets = np.sign(noisy)
    if loss in formulas.REAL + formulas.COUNTS:
        targets = noisy if loss in formulas.REAL else counts
    elif loss == "cox":  # in whole units of time, and so with ties
        targets = np.ceil(4 * rng.exponential(size=n) * np.exp(-signal / 2))
        options = {"events": 1.0 * (rng.random(n) < 0.7)} | options
    elif loss == "binomial":
        targets = rng.binomial(5, 1 / (1 + np.exp(-signal))) / 5
    elif loss == "multinomial":
        targets = np.argsort(np.argsort(noisy)) * options.get("classes", 3) // n
    return Case(X, targets, loss, **options)


def assert_solves(case, solution=None, optimum=None, tol=1e-6):
    """The solution is reported converged, and its objective is within tol of the optimum."""
    solution = jadmm.solve(case.problem()) if solution is None else solution
    optimum = case.optimum().objective if optimum is None else optimum
    assert solution.converged
    reached = [float(solution.objective)]
    if case.B is None and case.c is None:
        reached.append(case.objective(solution.x, solution.intercept))
    np.testing.assert_allclose(reached, optimum, rtol=tol)
    return solution

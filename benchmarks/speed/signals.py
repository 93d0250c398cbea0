"""Problems with a long x: the reference's eight jobs, and six with bounds or high orders."""

import functools
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy import spatial

import jadmm
from jadmm import losses, operators, penalties
from tests import formulas
from tests.oracle import Case

from ..reference import structured
from .tasks import Task


@functools.lru_cache(maxsize=1)
def _generated(name: str, seed: int, scale: float) -> Any:
    return structured().JOBS[name](seed, scale)


def _problem_of(*job: Any) -> jadmm.Problem:
    """The reference's own record of a job cannot be pickled for the release's process."""
    return _generated(*job).problem()


def job(name: str, seed: int = 0, scale: float = 1) -> Task:
    found, build = _generated(name, seed, scale), functools.partial(_problem_of, name, seed, scale)
    options = {"strength": found.l1, "operator": found.A, "intercept": found.intercept}
    optimum = structured().optima()[name] if (seed, scale) == (0, 1) else None
    return Task(Case(found.X, found.targets, found.loss, **options), optimum, build=build)


def _denoising(signal: np.ndarray, **options: object) -> Task:
    return Task(Case(sp.eye_array(len(signal), format="csr"), signal, "squared", **options))


def _rising_curve(n: int) -> np.ndarray:
    return np.log1p(20 * np.linspace(0, 1, n)) + 0.5 * np.random.default_rng(0).normal(size=n)


def concave_regression() -> Task:
    return _denoising(_rising_curve(1000), penalty="box", lower=-np.inf, upper=0, operator="trend")


def isotonic_regression() -> Task:
    bounds = {"penalty": "box", "lower": 0, "upper": np.inf}
    return _denoising(_rising_curve(20_000), operator="differences", **bounds)


def non_negative_deconvolution() -> Task:
    rng, d, lags = np.random.default_rng(0), 10_000, np.arange(-11, 12)
    X = sp.diags_array(list(np.exp(-(lags**2) / 12.5)), offsets=lags, shape=(d, d), format="csr")
    spikes = (rng.random(d) < 0.1) * np.exp(rng.normal(7.6, 1, d))
    seen = np.maximum(X @ spikes + 10 * rng.normal(size=d), 0) / 1e3  # units that suit Clarabel
    strength = 0.01 * (X.T @ seen).max() / d

    def build() -> jadmm.Problem:
        penalty = penalties.blocks((penalties.l1(strength), d), (penalties.box(0, np.inf), d))
        twice = operators.stack(operators.identity(d), operators.identity(d))
        return jadmm.Problem(losses.squared(X, seen), penalty, twice)

    bounds = {"penalty": "bounded_l1", "lower": 0, "upper": np.inf}
    case = Case(X, seen, "squared", strength=strength, operator="identity", **bounds)
    return Task(case, build=build)


def cubic_trend() -> Task:
    """Just above the largest useful strength, where the answer is the least-squares cubic."""
    n, t = 2000, np.linspace(-1, 1, 2000)
    prices = 7 + np.cumsum(0.012 * np.random.default_rng(0).normal(size=n))
    dual = residuals = prices - np.polynomial.Legendre.fit(t, prices, 3)(t)
    for _ in range(4):
        dual = np.cumsum(dual)[:-1]
    task = _denoising(
        prices, strength=1.1 * np.abs(dual).max() / n, operator="differences", order=4
    )
    task.optimum = np.mean(residuals**2) / 2
    return task


def isotropic_inpainting() -> Task:
    rng, side = np.random.default_rng(0), 96
    rows, columns = np.mgrid[:side, :side] / side
    image = (np.hypot(rows - 0.4, columns - 0.5) < 0.3) + 0.5 * rows
    image += 0.05 * rng.normal(size=image.shape)
    X = sp.eye_array(side**2, format="csr")[np.flatnonzero(rng.random(side**2) < 0.15)]
    seen, strength, A = X @ image.ravel(), 0.005 / X.shape[0], formulas.gradient(image.shape)

    def build() -> jadmm.Problem:
        penalty = penalties.group_lasso(strength, np.tile(np.arange(side**2), 2))
        return jadmm.Problem(losses.squared(X, seen), penalty, A)

    options = {"penalty": "isotropic", "shape": image.shape, "operator": A}
    return Task(Case(X, seen, "squared", strength=strength, **options), build=build)


def trend_on_a_graph() -> Task:
    rng, d = np.random.default_rng(0), 3000
    places = rng.random((d, 2))
    starts, neighbours = spatial.Delaunay(places).vertex_neighbor_vertices
    adjacency = sp.csr_array((np.ones(len(neighbours)), neighbours, starts))
    laplacian = sp.diags_array(np.diff(starts) * 1.0) - adjacency
    signal = np.sin(6 * places[:, 0]) + 0.5 * rng.normal(size=d)
    return _denoising(signal, strength=3 / d, operator=laplacian)


HARD = {
    make.__name__.replace("_", " "): make
    for make in (
        *(concave_regression, isotonic_regression, non_negative_deconvolution),
        *(cubic_trend, isotropic_inpainting, trend_on_a_graph),
    )
}

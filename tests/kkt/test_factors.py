"""Each way to solve with K, beside NumPy's dense solve or an optimality condition."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import jadmm
from jadmm import losses, operators, penalties
from jadmm._kkt import Beta, from_all_rows
from jadmm._linalg import chain, dissection, multifrontal
from jadmm.methods.default import barrier

seeds = st.integers(0, 2**32 - 1)


@jax.jit
def riccati(h, beta, v, r, gaps=None):
    return chain.riccati_solver(h, beta, gaps)(v, r)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@given(seed=seeds)
def test_riccati_recursion(order, seed):
    rng, D = np.random.default_rng(seed), np.diff(np.eye(30), order, axis=0)
    h = np.where(rng.random(30) < 0.3, 1e-3, rng.exponential(size=30))
    beta, v, r = 10 ** rng.uniform(-3, 3, len(D)), rng.normal(size=30), rng.normal(size=len(D))
    expected = np.linalg.solve(np.diag(h) + D.T @ (beta[:, None] * D), v + D.T @ r)
    x, Dx = riccati(h, beta, v, r)
    np.testing.assert_allclose(x, expected, atol=1e-7 * abs(expected).max())
    np.testing.assert_allclose(Dx, D @ expected, atol=1e-7 * abs(expected).max())


@given(seed=seeds)
def test_riccati_recursion_at_uneven_positions(seed):
    rng = np.random.default_rng(seed)
    A = operators.differences(30, 3, positions=np.cumsum(rng.uniform(0.3, 3, 30)))
    D, beta, v = np.asarray(A.to_dense()), 10 ** rng.uniform(-2, 3, 27), rng.normal(size=30)
    expected = np.linalg.solve(np.eye(30) + D.T @ (beta[:, None] * D), v)
    x, Dx = riccati(np.ones(30), beta, v, 0 * beta, A.gaps)
    np.testing.assert_allclose(np.r_[x, Dx], np.r_[expected, D @ expected], atol=1e-9)


def test_riccati_recursion_holds_a_beta_past_all_digits():
    t = np.linspace(-1, 1, 5000)
    v = np.random.default_rng(0).normal(size=len(t)) + np.exp(t)
    x, _ = riccati(np.ones_like(t), np.full(len(t) - 4, 1e40), v, np.zeros(len(t) - 4))
    np.testing.assert_allclose(x, np.polynomial.Legendre.fit(t, v, 3)(t), atol=1e-9)


signs_of = jax.jit(chain.total_variation_signs)


@given(seed=seeds, scale=st.sampled_from([1e-3, 0.3, 3.0, 1e3]))
def test_total_variation_signs_meet_the_optimality_conditions(seed, scale):
    rng = np.random.default_rng(seed)
    h, v = rng.exponential(size=40) + 1e-6, rng.normal(size=40)
    strengths = scale * rng.exponential(size=39) * (rng.random(39) < 0.9)
    signs = np.asarray(signs_of(h, v, strengths))
    runs, pulls = np.cumsum(np.r_[0, signs != 0]), np.diff(np.r_[0, signs * strengths, 0])
    x = (np.bincount(runs, v + pulls) / np.bincount(runs, h))[runs]
    assert (np.sign(np.diff(x)) == signs).all()
    assert (abs(np.cumsum(h * x - v)[:-1]) <= strengths + 1e-8).all()


def random_rows(kind, rng):
    if kind == "grid":
        step = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(13, 14))
        return sp.vstack([sp.kron(step, sp.eye_array(14)), sp.kron(sp.eye_array(14), step)])
    if kind == "band":
        return sp.diags_array(rng.normal(size=7), offsets=range(7), shape=(190, 196))
    if kind == "star":
        return sp.hstack([np.ones((195, 1)), -sp.eye_array(195)])
    return sp.random_array((100, 196), density=0.01 if kind == "pieces" else 0.03, rng=rng)


@pytest.mark.parametrize("kind", ["grid", "band", "star", "pieces", "expander"])
def test_fronts(kind):
    rng = np.random.default_rng(0)
    E = sp.csr_array(random_rows(kind, rng))[:, rng.permutation(196)]
    (rows, columns), w = E.tocoo().coords, 10 ** rng.uniform(-2, 4, E.shape[0])
    stages = dissection.dissect(abs(E).T @ abs(E), np.inf)
    assert sorted(np.concatenate([s.pivots[s.pivots < 196] for s in stages])) == list(range(196))
    layout = multifrontal.fronts(stages, rows, columns, np.arange(E.nnz), 196)
    diagonal, v = rng.exponential(size=196), rng.normal(size=196)
    solve = jax.jit(lambda layout, values: layout.solver(diagonal, values, values * w[rows])(v))
    expected = np.linalg.solve(np.diag(diagonal) + (E.T * w @ E).toarray(), v)
    np.testing.assert_allclose(solve(layout, E.data), expected, atol=1e-7)
    assert dissection.dissect(abs(E).T @ abs(E), 100) is None


def test_the_whole_of_K_with_a_blur_an_intercept_a_long_row_and_groups():
    rng, d = np.random.default_rng(0), 23 * 23
    X = sp.diags_array([0.2, 0.5, 0.3], offsets=[0, 1, 23], shape=(d - 30, d))
    A = operators.stack(operators.gradient((23, 23)), rng.normal(size=(1, d)))
    penalty = penalties.blocks((penalties.isotropic(1.0, 2), 2 * d), (penalties.box(0, 1), 1))
    problem = jadmm.Problem(losses.squared(X, np.ones(d - 30), l2=0.1, intercept=True), penalty, A)
    assert problem.structure.with_X and problem.structure.long_rows.tolist() == [2 * d]
    beta = np.r_[np.tile(rng.uniform(3, 9, d), 2), 5]
    downdate, v = np.r_[rng.uniform(-1, 1, 2 * d), 0], rng.normal(size=d + 1)

    @jax.jit
    def solve(problem, beta, downdate, v):
        curvature = problem.loss.curvature(problem.loss.snapshot(jax.numpy.zeros(d + 1)), 0.0)
        hessian = from_all_rows(curvature, 4.0**-3, form="sparse")
        weights = Beta(beta - 1, beta, downdate, problem.structure.groups)
        return hessian.factor(problem, weights, 2.0).solve(v)

    design, E = np.c_[X.toarray(), np.ones(d - 30)], np.pad(A.to_dense(), ((0, 0), (0, 1)))
    H = design.T @ design / (d - 30) + np.diag(np.r_[np.full(d, 0.1), 0])
    turned = (downdate[:, None] * E)[:-1].reshape(2, d, -1).sum(axis=0)
    expected = np.linalg.solve(2 * H + E.T @ (beta[:, None] * E) - turned.T @ turned, v)
    np.testing.assert_allclose(solve(problem, beta, downdate, v), expected, atol=1e-5)


prox_input = jax.jit(barrier.prox_input)


@given(seed=seeds)
def test_the_prox_of_groups_with_two_betas(seed):
    rng, h = np.random.default_rng(seed), penalties.isotropic(1.0, 2)
    along = np.tile(10 ** rng.uniform(-2, 0, 20), 2)
    across = along * np.tile(10 ** rng.uniform(0, 3, 20), 2)
    angle, v = rng.uniform(0, 7, 20), rng.normal(size=40) / across
    n = np.r_[np.cos(angle), np.sin(angle)]
    beta = Beta(along, across, n, np.tile(np.arange(20), 2))
    point = prox_input(beta, np.ones(40), v, 0.7 * n)
    y = np.asarray(h.prox_each(point, 1 / along))
    # The prox's own subgradient must balance the block metric's pull.
    miss = v - y
    radial = np.tile((n * miss).reshape(2, -1).sum(axis=0), 2) * n
    pull = 0.7 * n + along * radial + across * (miss - radial)
    np.testing.assert_allclose(along * (point - y), pull, atol=1e-6)


def has_barrier_rule(problem):
    return jadmm.methods.auto().suited_to(problem).rule == "barrier"


def test_which_problems_get_an_exact_K():
    rng, d = np.random.default_rng(0), 625
    signal, flat = (
        losses.squared(X, np.ones(X.shape[0])) for X in (sp.eye_array(d), rng.normal(size=(20, d)))
    )
    path, l1 = np.c_[np.arange(d - 1), np.arange(1, d)], penalties.l1(1.0)

    def exact(loss, A, penalty=l1):
        return has_barrier_rule(jadmm.Problem(loss, penalty, A))

    assert exact(signal, operators.differences(d, 3))
    assert exact(signal, operators.grid((25, 25)))
    assert exact(flat, operators.graph_guided(path, d))
    shuffled = jadmm.Problem(flat, l1, operators.graph_guided(rng.permutation(d)[path], d))
    assert jadmm.explain(shuffled).rule == "gram"
    nuclear = jadmm.Problem(signal, penalties.nuclear(1.0, (25, 25)))
    assert jadmm.explain(nuclear).rule == "sparse" and not has_barrier_rule(nuclear)

    @jax.jit
    def traced(edges, weights):
        assert not exact(signal, operators.graph(edges, d))
        assert exact(signal, operators.graph(path[::-1] * 7 % d, d, weights=weights))

    traced(path, np.ones(d - 1))


def _traced_problems(dtype):
    rng, d = np.random.default_rng(0), 2304
    b, eye = rng.normal(size=d).astype(dtype), sp.eye_array(d, dtype=dtype)
    flat = losses.logistic(rng.normal(size=(30, d)).astype(dtype), np.sign(b[:30]), intercept=True)
    path, l1 = np.c_[np.arange(d - 1), np.arange(1, d)], penalties.l1(1.0)
    signal = losses.squared(eye, b)
    return {
        "flat": (flat, l1, operators.graph_guided(path, d)),
        "signs": (losses.poisson(eye, abs(b)), l1, operators.differences(d)),
        "uneven": (signal, penalties.box(0, 1), operators.differences(d, 2, np.arange(d) ** 1.5)),
        "groups": (signal, penalties.isotropic(1.0, 2), operators.gradient((48, 48))),
    }


@pytest.mark.parametrize("path", ["flat", "signs", "uneven", "groups"])
def test_every_path_traces_in_float32_with_strict_promotion(path):
    problem = jadmm.Problem(*_traced_problems(np.float32)[path])
    assert has_barrier_rule(problem)
    with jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(jadmm.solve, problem).x.dtype == np.float32

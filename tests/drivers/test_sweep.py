import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse as sp

import jadmm
from jadmm import Status, losses, operators, penalties

N, D = 40, 6
rng = np.random.default_rng(0)
X = rng.normal(size=(N, D))
TARGETS = np.stack([X @ [1, 1, 1, 0, 0, -2], X @ [0, 0, 3, 3, 0, 0]]) + rng.normal(size=(2, N))
EDGES = np.array([(0, 1), (1, 2), (0, 2), (3, 4)])
A = np.vstack([np.eye(D)[EDGES[:, 0]] - np.eye(D)[EDGES[:, 1]], np.eye(D)])
STRENGTHS = np.array([0.5, 0.1, 0.01])
# With X = I the lasso is soft thresholding of the targets, at 4 times the strength.
SIGNAL = np.array([3.0, -2.0, 0.5, 0.1])


def make(strength=1.0, targets=TARGETS[0], X=X):
    A = operators.graph_guided(EDGES, X.shape[1])
    return jadmm.Problem(losses.squared(X, targets), penalties.l1(strength), A)


def denoising():
    return jadmm.Problem(losses.squared(np.eye(4), SIGNAL), penalties.l1(1.0))


def optimum(strength, targets):
    x = cp.Variable(D)
    objective = cp.sum_squares(X @ x - targets) / (2 * N) + strength * cp.norm1(A @ x)
    return cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)


@pytest.fixture(scope="module")
def swept():
    return jadmm.sweep(make(), STRENGTHS, targets=TARGETS)


@pytest.mark.core
def test_lanes_agree_with_cvxpy_and_with_single_solves(swept):
    assert swept.x.shape == (3, 2, D) and swept.converged.all()
    for s, t in np.ndindex(3, 2):
        assert swept.objective[s, t] == pytest.approx(optimum(STRENGTHS[s], TARGETS[t]), rel=1e-6)
        single = jadmm.solve(make(STRENGTHS[s], TARGETS[t]))
        np.testing.assert_allclose(swept.x[s, t], single.x, atol=1e-6)


def test_warm_start_from_a_sweep_in_uneven_chunks(swept):
    """Six lanes in chunks of at most five; only a lane's own start lets it stop at once."""
    again = jadmm.sweep(make(), STRENGTHS, targets=TARGETS, init=swept, chunk_size=5)
    assert again.converged.all() and again.epochs.max() == 0
    np.testing.assert_allclose(again.objective, swept.objective, rtol=1e-6)


@pytest.mark.slow
def test_a_nan_lane_under_jit_leaves_the_others_alone(swept):
    jitted = jax.jit(lambda strengths: jadmm.sweep(make(), strengths, targets=TARGETS))
    found = jitted(np.array([0.5, np.nan, 0.01]))
    assert (found.status[1] == Status.DIVERGED).all() and found.converged[::2].all()
    np.testing.assert_allclose(found.x[::2], swept.x[::2], atol=1e-9)


@pytest.mark.slow
def test_fixed_epochs_with_a_strength_per_entry_and_a_padded_chunk():
    strengths = np.random.default_rng(1).uniform(0.05, 0.3, size=(3, 4))
    found = jadmm.sweep(denoising(), strengths, epochs=12, chunk_size=2)
    assert found.epochs.tolist() == [12] * 3 and found.history.gap.shape == (3, 12)
    expected = np.sign(SIGNAL) * np.maximum(np.abs(SIGNAL) - 4 * strengths, 0)
    np.testing.assert_allclose(found.y, expected, atol=1e-6)


def test_gradient_of_a_sweep():
    def size(strengths):
        return (jadmm.sweep(denoising(), strengths, tol=1e-10).x @ np.sign(SIGNAL)).sum()

    # Each entry that is not zero shrinks at the rate 4.
    np.testing.assert_allclose(jax.grad(size)(np.array([0.6, 0.3, 0.1])), [-4, -8, -12], rtol=1e-5)


def test_stopping_short_warns_and_counts_the_lanes():
    options = {"targets": TARGETS, "init": jadmm.sweep(make(), STRENGTHS, targets=TARGETS)}
    with pytest.warns(jadmm.ConvergenceWarning, match=r"in \d of 6 lanes"):
        found = jadmm.sweep(make(), STRENGTHS, tol=0.0, chunk_size=5, **options)
    assert not found.converged.any()


@pytest.mark.slow
def test_X_is_not_copied_for_each_lane():
    tall = make(X=np.zeros((50_000, 100)), targets=np.zeros(50_000))
    compiled = jax.jit(jadmm.sweep).lower(tall, np.ones(32)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 32 * tall.loss.X.values.nbytes / 4


@pytest.mark.parametrize(
    ("strengths", "options", "message"),
    [
        (0.1, {}, r"strengths must have shape \(S,\)"),
        ([], {}, r"strengths must have shape \(S,\)"),
        ([0.1, -1.0], {}, "strengths must be finite and non-negative; found -1.0"),
        ([np.nan], {}, "strengths must be finite"),
        (np.ones((2, 3)), {}, "one value per entry of y"),
        ([0.1], {"targets": TARGETS[0]}, r"targets must have shape \(T, 40\)"),
        ([0.1], {"targets": np.nan * TARGETS}, "targets must be finite"),
        ([0.1], {"chunk_size": 0}, "chunk_size must be at least 1"),
        ([0.1, 0.2], {"max_lanes": 1}, "2 lanes, past max_lanes=1"),
        ([0.1], {"tol": -1}, "tol must be"),
        ([0.1], {"init": np.zeros(2)}, r"init must have shape \(6,\)"),
        ([0.1], {"method": "auto"}, "method must be"),
        ([0.1], {"tolerance": 1e-3}, "tolerance"),
        ([0.1], {"epochs": 3, "tol": 1e-3}, "tol"),
    ],
)
def test_bad_arguments(strengths, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jadmm.sweep(make(), strengths, **options)


def test_a_product_of_grids_past_the_limit_is_refused_at_once():
    problem = jadmm.Problem.from_terms(make().loss, **dict.fromkeys("abc", penalties.l1(1.0)))
    with pytest.raises(ValueError, match="1000 x 1000 x 1000 = 1,000,000,000 lanes"):
        jadmm.sweep(problem, dict.fromkeys("abc", np.ones(1000)))


@pytest.mark.parametrize("index", [1, (2, 0), slice(1, 3), (..., 1), [2, 0], (-1, None)], ids=str)
def test_an_index_applies_to_the_lanes_alone(swept, index):
    numbers = np.arange(6).reshape(3, 2)[index]
    for found in (swept[index], jax.device_get(swept)[index]):
        for field, every in zip(jax.tree.leaves(found), jax.tree.leaves(swept), strict=True):
            every = np.asarray(every)
            np.testing.assert_array_equal(field, every.reshape(6, *every.shape[2:])[numbers])


def test_indices_that_are_traced_or_out_of_range(swept):
    np.testing.assert_array_equal(jax.jit(lambda k: swept[k, 1].x)(2), swept.x[2, 1])
    assert len(list(swept)) == 3
    with pytest.raises(IndexError):
        swept[3]
    with pytest.raises(TypeError, match="single solve"):
        swept[0, 0][0]


@pytest.mark.parametrize("store", [np.asarray, sp.csr_array])
def test_predictions_have_the_lanes_first(swept, store):
    fits = jax.device_get(swept).replace(intercept=np.arange(6.0).reshape(3, 2))
    expected = fits.x @ X.T + fits.intercept[..., None]
    np.testing.assert_allclose(fits.predict(store(X)), expected, atol=1e-12)
    # x is a flat (d, k) matrix where there are k intercepts.
    pairs = fits[0, 0].replace(intercept=np.array([1.0, -1.0]))
    expected = X[:, :3] @ pairs.x.reshape(3, 2) + [1.0, -1.0]
    np.testing.assert_allclose(pairs.predict(store(X[:, :3])), expected, atol=1e-12)
    with pytest.raises(ValueError, match="must have 6 columns"):
        fits.predict(store(X[:, :3]))


def test_problems_that_cannot_be_swept(swept):
    with pytest.raises(TypeError, match="box penalty has no strength"):
        jadmm.sweep(jadmm.Problem(make().loss, penalties.box(0, 1)), [1.0])
    labelled = jadmm.Problem(losses.logistic(X, TARGETS[0] > 0), penalties.l1(1.0))
    with pytest.raises(ValueError, match=r"targets must be \{-1, 1\}"):
        jadmm.sweep(labelled, [1.0], targets=TARGETS)
    with pytest.raises(ValueError, match="same shape"):
        jadmm.sweep(make(), STRENGTHS[:2], targets=TARGETS, init=swept)


def test_one_vs_rest():
    classes, targets = jadmm.one_vs_rest([[7], [2], [7], [5]])
    assert classes.tolist() == [2, 5, 7]
    assert targets.tolist() == [[-1, 1, -1, -1], [-1, -1, -1, 1], [1, -1, 1, -1]]
    for labels, message in [
        ([1.0, np.nan], "missing.*row 1"),
        (["a", "b", None], "missing.*row 2"),
        (["a", np.nan], "missing.*row 1"),
        ([], "shape"),
        (np.eye(2), "shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            jadmm.one_vs_rest(labels)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(jadmm.one_vs_rest)(np.arange(3))

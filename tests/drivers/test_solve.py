"""The drivers: transformations, statuses, warm starts, history and progress."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jadmm
from jadmm import Status, methods

from ..oracle import D, assert_solves, random_case

CASE = random_case()


@jax.jit
@jax.vmap
def solve_lanes(X, strength):
    return jadmm.solve(CASE.but(X=X, strength=strength).problem())


@pytest.mark.core
def test_jit_and_vmap_agree_with_plain_calls():
    strengths = np.array([0.001, 0.02, 0.05, 0.3])
    lanes = solve_lanes(np.stack([CASE.X] * 4), strengths)
    for k, strength in enumerate(strengths):
        case, lane = CASE.but(strength=strength), jax.tree.map(lambda leaf: leaf[k], lanes)  # noqa: B023
        plain = assert_solves(case)
        assert_solves(case, lane)
        np.testing.assert_allclose(lane.x, plain.x, atol=1e-9)
        assert lane.epochs == plain.epochs


def test_bad_lanes_leave_the_others_alone():
    X, strengths = np.stack([CASE.X] * 4), np.full(4, 0.02)
    clean = solve_lanes(X, strengths)
    X = X.copy()
    X[0, 3, 1], X[1, 0, 0] = np.nan, np.inf
    mixed = solve_lanes(X, np.array([0.02, 0.02, -1.0, 0.02]))
    assert mixed.status.tolist() == [Status.DIVERGED] * 3 + [Status.CONVERGED]
    for found, expected in zip(jax.tree.leaves(mixed), jax.tree.leaves(clean), strict=True):
        np.testing.assert_array_equal(found[3], expected[3])


@pytest.mark.core
def test_new_numbers_do_not_recompile():
    jadmm.solve(CASE.problem())
    other = random_case(seed=5, strength=1, l2=np.float32(0.5), edges=CASE.edges[::-1])
    with jax.no_tracing():
        solution = jadmm.solve(other.problem(), tol=1e-4)
    assert solution.converged


def test_the_key_is_the_only_randomness():
    problem = random_case(n=1500).problem()
    first, again, other = (jadmm.solve(problem, key=jax.random.key(k)) for k in (0, 0, 1))
    np.testing.assert_array_equal(first.x, again.x)
    np.testing.assert_array_equal(first.x, jadmm.solve(problem, key=jax.random.PRNGKey(0)).x)
    assert not np.array_equal(first.x, other.x)


@pytest.mark.core
@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_lowers_for_accelerators(platform, monkeypatch):
    # Some choices follow the back end: the Cholesky factor's blocks, and the lanes at a time.
    monkeypatch.setattr(jax, "default_backend", lambda: platform)
    dense = random_case(d=40, intercept=True)
    dense = dense.but(X=dense.X.astype(np.float32))
    wide = random_case(n=1500, sparse=True, penalty="nuclear", operator="identity", shape=(2, 3))
    wide = wide.but(X=wide.X.astype(np.float32))

    def everything(dense, wide):
        return (
            jax.grad(lambda strength: jadmm.solve(dense.with_strengths(strength)).x.sum())(0.1),
            jadmm.sweep(wide, np.float32([0.1, 0.01]), method=methods.auto(max_dense_columns=0)).x,
            jadmm.run(dense, methods.asvrg(), epochs=3).x,
            jadmm.run(dense, epochs=3).x,
        )

    exported = jax.export.export(jax.jit(everything), platforms=[platform])(
        dense.problem(), wide.problem()
    )
    assert exported.platforms == (platform,)
    assert "lapack" not in exported.mlir_module()
    assert "tensor<41x41xf32>" in exported.mlir_module()  # one factor, and not padded to blocks
    assert "tensor<42x42xf32>" not in exported.mlir_module()


def test_history_and_work():
    solution = jadmm.solve(CASE.but(strength=1e-4).problem(), tol=1e-12)
    epochs, history = int(solution.epochs), solution.history
    for column, last in zip(
        history, (solution.objective, solution.gap, solution.passes), strict=True
    ):
        assert np.isfinite(column[:epochs]).all() and np.isnan(column[epochs:]).all()
        assert column[epochs - 1] == last
    assert (np.diff(history.passes[:epochs], prepend=0) >= 1).all()  # each epoch reads all of X
    assert f"CONVERGED, objective={solution.objective:.7g}" in repr(solution)


def test_passes_count_the_sample_gradients():
    """An epoch of SVRG takes a full gradient, and two for each row of each batch."""
    found = jadmm.run(
        CASE.problem(), methods.svrg(batch_size=4, inner_steps=5), epochs=3, check=False
    )
    np.testing.assert_allclose(
        found.history.passes, np.arange(1, 4) * (1 + 2 * 5 * 4 / len(CASE.X))
    )


@pytest.mark.parametrize("tol", [1e-20, 0.0])
def test_tol_below_the_precision_stalls(tol):
    with pytest.warns(jadmm.ConvergenceWarning, match="STALLED"):
        solution = jadmm.solve(CASE.problem(), tol=tol)
    assert solution.status == Status.STALLED
    assert solution.objective == pytest.approx(CASE.optimum().objective, rel=1e-9)


def test_separable_data_without_a_penalty_has_no_minimum():
    case = CASE.but(targets=np.sign(CASE.X[:, 0]), strength=0.0)
    with pytest.warns(jadmm.ConvergenceWarning):
        solution = jadmm.solve(case.problem())
    assert not solution.converged
    assert np.isfinite(solution.x).all() and np.isfinite(solution.gap)
    assert solution.objective < 1e-6


def test_warm_starts():
    cold = jadmm.solve(CASE.problem())
    assert assert_solves(CASE, jadmm.solve(CASE.problem(), init=cold)).epochs <= 2
    for changed in (CASE.but(strength=0.001), CASE.but(strength=0.1), random_case(seed=3)):
        assert_solves(changed, jadmm.solve(changed.problem(), init=cold))
    assert assert_solves(CASE, jadmm.solve(CASE.problem(), init=cold.x)).epochs <= 2
    assert_solves(CASE, jadmm.solve(CASE.problem(), init=np.full(D, 1e3)))


def test_run_takes_its_epochs_and_equals_a_loop_of_our_own():
    problem, method = CASE.but(strength=1e-3).problem(), methods.auto()
    solution = assert_solves(CASE.but(strength=1e-3), jadmm.run(problem, epochs=7))
    state = method.init(problem)
    for epoch in range(7):
        state = method.epoch(problem, state)
        assert solution.history.objective[epoch] == pytest.approx(
            CASE.but(strength=1e-3).objective(state.x, 0)
        )
    assert solution.epochs == 7


@pytest.mark.core
@pytest.mark.slow
def test_progress_bar_under_jit_and_nothing_when_off(capsys):
    def fit(strength, progress):
        return jadmm.solve(CASE.but(strength=strength).problem(), progress=progress).epochs

    assert "callback" not in str(jax.make_jaxpr(lambda s: fit(s, False))(0.02))
    shown = jax.jit(jax.vmap(lambda s: fit(s, True)))
    for _ in range(2):
        epochs = int(shown(jnp.array([0.02, 1e-4])).max())
        jax.effects_barrier()
        assert f"{epochs}/{epochs} " in capsys.readouterr().err


@pytest.mark.core
@pytest.mark.parametrize("x64", [pytest.param(True, marks=pytest.mark.slow), False])
def test_float32(x64):
    case = CASE.but(X=CASE.X.astype(np.float32), weights=np.arange(40.0), intercept=True)
    with jax.enable_x64(x64):
        solution = assert_solves(case, tol=1e-4)
    floats = {leaf.dtype for leaf in jax.tree.leaves(solution) if leaf.dtype.kind == "f"}
    assert floats == {np.dtype(np.float32)}


def test_a_run_without_the_check_has_the_same_point_and_claims_nothing():
    checked, quick = (jadmm.run(CASE.problem(), epochs=7, check=check) for check in (True, False))
    assert checked.converged and quick.status == Status.MAX_EPOCHS
    np.testing.assert_allclose(quick.x, checked.x, atol=1e-12)
    assert quick.gap == quick.history.gap[-1] < 1e-6


def test_a_huge_max_epochs_costs_no_memory():
    found = jax.eval_shape(lambda problem: jadmm.solve(problem, max_epochs=10**9), CASE.problem())
    assert found.history.gap.shape == (100_000,)


@pytest.mark.core
@pytest.mark.slow
def test_debug_nans_and_strict_promotion_are_quiet():
    with jax.debug_nans(True), jax.numpy_dtype_promotion("strict"):
        solution = assert_solves(CASE)
        assert np.isinf(solution.history.gap[-1])
    assert np.isnan(jadmm.solve(CASE.problem()).history.gap[-1])

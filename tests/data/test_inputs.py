"""Odd inputs get the clean input's answer, and bad ones an error that names the cause."""

import copy
import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR

import jadmm
from jadmm import Problem, losses, methods, operators, penalties

from ..marks import slow_except
from ..oracle import EDGES, D, N, assert_solves, random_case

rng = np.random.default_rng(3)
CLEAN = random_case()
CLEAN = CLEAN.but(X=np.round(2 * CLEAN.X) * (np.arange(N) != 7)[:, None])  # integers; an empty row
X, LABELS = CLEAN.X, CLEAN.targets
OPTIMUM = CLEAN.optimum().objective


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def untidy_csr():
    """With int64 indices out of order, each entry split in two, and stored zeros."""
    data = np.hstack([X[:, ::-1], X]).ravel() / 2
    indices = np.tile(np.r_[np.arange(D)[::-1], np.arange(D)], N)
    matrix = sp.csr_array((data, indices, 2 * D * np.arange(N + 1)), shape=X.shape)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


SAME = {
    "Fortran order": {"X": np.asfortranarray(X)},
    "strided": {"X": np.repeat(X, 2, axis=1)[:, ::2]},
    "read-only": {"X": read_only(X), "targets": read_only(LABELS)},
    "big-endian": {"X": X.astype(">f8")},
    "lists": {"X": X.tolist(), "targets": LABELS.tolist(), "edges": EDGES.tolist()},
    "pandas": {"X": pd.DataFrame(X), "targets": pd.Series(LABELS), "edges": pd.DataFrame(EDGES)},
    "pandas, nullable": {"X": pd.DataFrame(X).astype("Int64")},
    "pandas, sparse": {"X": pd.DataFrame(X).astype(pd.SparseDtype(float, 0))},
    "integers": {"X": X.astype(np.int8), "targets": LABELS.astype(int)},
    "a column of labels": {"targets": LABELS[:, None]},
    "labels 0 and 1": {"targets": (LABELS > 0).astype(np.uint8)},
    "boolean labels": {"targets": LABELS > 0},
    "float32 labels and strength": {"targets": LABELS.astype("f4"), "strength": np.float32(0.02)},
    "sorted by class": {"X": X[np.argsort(LABELS)], "targets": np.sort(LABELS)},
    "untidy CSR": {"X": untidy_csr()},
    "csr_matrix of integers": {"X": sp.csr_matrix(X.astype(int))},
} | {
    form: {"X": sp.coo_array(X).asformat(form)}
    for form in ("csr", "csc", "coo", "bsr", "lil", "dok", "dia")
}


# Stored zeros give the slow cases a program each. All the others share two.
@pytest.mark.parametrize("kind", slow_except(SAME, *SAME.keys() - {"untidy CSR", "bsr"}))
def test_same_answer_and_unchanged_input(kind):
    given = copy.deepcopy(SAME[kind])
    assert_solves(CLEAN, jadmm.solve(CLEAN.but(**SAME[kind]).problem()), OPTIMUM)
    for name, before in given.items():
        after = SAME[kind][name]
        if sp.issparse(before):  # the same matrix, and stored in the same order
            np.testing.assert_array_equal(after.toarray(), before.toarray())
            for part in ("data", "indices", "indptr", "coords", "rows", "offsets"):
                np.testing.assert_array_equal(getattr(after, part, 0), getattr(before, part, 0))
        else:
            np.testing.assert_array_equal(after, before)


def test_jax_containers_and_a_memory_map(tmp_path):
    np.save(tmp_path / "X.npy", X)
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    for matrix in (mapped, jnp.asarray(X), BCSR.fromdense(X)):
        assert_solves(CLEAN, jadmm.solve(CLEAN.but(X=matrix).problem()), OPTIMUM)


@pytest.mark.slow
def test_a_padded_and_a_traced_bcoo():
    assert_solves(CLEAN, jadmm.solve(CLEAN.but(X=BCOO.fromdense(X, nse=300)).problem()), OPTIMUM)
    traced = jax.jit(lambda X, labels: jadmm.solve(CLEAN.but(X=X, targets=labels).problem()))
    assert_solves(CLEAN, traced(BCOO.fromdense(X), LABELS > 0), OPTIMUM)


def test_a_problem_does_not_follow_later_changes_to_the_array():
    mine = np.ones((4096, 2))
    loss = losses.squared(mine, np.zeros(4096))
    mine[:] = 5
    assert loss.value([1.0, 0.0]) == 0.5


# One structure for the rest, so that they compile once.
BASE = random_case("squared", weights=np.ones(N), intercept=True, strength=np.full(5 + D, 0.05))
LOGISTIC = BASE.but(loss="logistic", targets=np.sign(BASE.targets))


def test_boolean_X_and_integer_strength():
    case = BASE.but(X=BASE.X > 0, targets=np.round(50 * BASE.targets).astype(int))
    case = case.but(strength=np.ones(5 + D, int), weights=np.ones(N, bool))
    assert_solves(case.but(X=1.0 * case.X), jadmm.solve(case.problem()))


@pytest.mark.slow
def test_float32_X_with_float64_targets():
    assert assert_solves(BASE.but(X=BASE.X.astype(np.float32))).x.dtype == np.float64


def test_integer_weights_repeat_rows_and_zero_weights_drop_them():
    counts = rng.integers(0, 4, N)
    repeated = BASE.but(X=np.repeat(BASE.X, counts, 0), targets=np.repeat(BASE.targets, counts))
    solution = jadmm.solve(BASE.but(weights=counts).problem())
    assert_solves(repeated.but(weights=None), solution)


def with_columns(*columns):
    return np.column_stack([*columns, BASE.X[:, len(columns) :]])


ODD = {
    "columns from 1e-6 to 1e6": {"X": BASE.X * 10 ** np.array([-6.0, 6, 0, 3, -3, 1])},
    "an outlier row": {"X": BASE.X * np.r_[1e4, np.ones(N - 1)][:, None]},
    "a huge weight": {"weights": np.r_[1e6, np.ones(N - 1)], "strength": np.full(5 + D, 1e-6)},
    "zero, constant and repeated columns": {
        "X": with_columns(np.zeros(N), np.ones(N), BASE.X[:, 4])
    },
    "a one-hot block": {"X": with_columns(*np.eye(3)[np.arange(N) % 3].T)},
    "fewer rows than columns": {"weights": 1.0 * (np.arange(N) < 4)},
    "no strength": {"strength": np.zeros(5 + D)},
    "some strengths zero": {"strength": 0.05 * (np.arange(5 + D) % 2)},
    "repeated edges and a self loop": {"edges": np.array([[0, 1], [1, 0], [0, 1], [3, 3], [4, 5]])},
}


@pytest.mark.parametrize("base", [BASE, LOGISTIC], ids=["squared", "logistic"])
@pytest.mark.parametrize("kind", ODD)
def test_odd_data_reaches_the_optimum(kind, base):
    assert_solves(base.but(**ODD[kind]))


@pytest.mark.parametrize("base", [BASE, LOGISTIC], ids=["squared", "logistic"])
def test_large_means_change_only_the_intercept(base):
    case = base.but(X=base.X + 10 ** np.array([6.0, 5, 0, 3, 6, 1]))
    assert_solves(case, optimum=base.optimum().objective)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_targets_and_strength_scaled_together(factor):
    case = BASE.but(targets=factor * BASE.targets, strength=factor * BASE.strength)
    assert_solves(case, optimum=factor**2 * BASE.optimum().objective)


def test_huge_margins():
    right = np.flatnonzero(LOGISTIC.targets * (BASE.X @ LOGISTIC.optimum().x) > 1)[:3]
    assert_solves(LOGISTIC.but(X=BASE.X * np.where(np.isin(np.arange(N), right), 1e4, 1)[:, None]))


@pytest.mark.parametrize("strength", [1e2, 1e12])
def test_a_huge_strength_stops_at_once(strength):
    case = BASE.but(strength=np.full(5 + D, strength))
    solution = assert_solves(case, optimum=BASE.targets.var() / 2)
    assert solution.epochs <= 2 and not solution.y.any()


@pytest.mark.parametrize(
    "changes",
    [
        {"targets": BASE.X @ np.arange(D) + 2, "strength": np.zeros(5 + D)},
        {"targets": BASE.X.sum(axis=1), "strength": np.r_[np.ones(5), np.zeros(D)]},
        {"targets": np.full(N, 3.0)},
        {"targets": np.zeros(N)},
    ],
    ids=["an exact fit", "a fused exact fit", "the intercept alone", "zero targets"],
)
def test_an_optimum_of_zero(changes):
    case = BASE.but(**changes)
    solution = jadmm.solve(case.problem())
    assert solution.converged
    assert case.objective(solution.x, solution.intercept) < 1e-13


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        random_case("squared", n=1),
        random_case(d=1, operator="identity"),
        random_case(operator="graph", edges=np.zeros((0, 2), int)),
        random_case(n=1301),
        random_case("squared", sparse=True).but(X=np.zeros((N, D))),
    ],
    ids=["one row", "one column", "no rows in A", "batches that do not divide n", "no non-zeros"],
)
def test_odd_sizes(case):
    plain = case if case.matrix_shape[0] else case.but(operator="identity", strength=0.0)
    assert_solves(plain, jadmm.solve(case.problem()))


@pytest.mark.slow
def test_groups_that_overlap_are_single_lie_on_zero_columns_or_leave_a_column_out():
    case = BASE.but(operator="select", penalty="group", groups=np.array([0, 0, 0, 1, 1, 2]))
    assert_solves(case.but(strength=0.1, X=BASE.X * np.array([1, 1, 0, 0, 1, 1])))


def spoiled(value):
    matrix = X.copy()
    matrix[3, 2] = value
    return matrix


LOSS, L1 = (lambda: losses.logistic(X, LABELS)), (lambda: penalties.l1(0.1))
ERRORS = {
    "X must be finite; found nan at row 3, column 2": lambda: losses.squared(
        spoiled(np.nan), LABELS
    ),
    "X must be finite; found inf at row 3, column 2": lambda: losses.squared(
        sp.csc_array(spoiled(np.inf)), LABELS
    ),
    "X must be finite; found -inf at row 3": lambda: losses.squared(
        jnp.asarray(spoiled(-np.inf)), LABELS
    ),
    "X must be finite; found nan at row 3": lambda: losses.squared(
        pd.DataFrame(spoiled(np.nan)).astype("Int64"), LABELS
    ),
    "targets must be finite; found nan at row 3": lambda: losses.squared(X, spoiled(np.nan)[:, 2]),
    "data must be finite": lambda: losses.finite_sum(jnp.dot, spoiled(np.nan), D),
    r"labels must have shape \(40,\).*found shape \(39,\)": lambda: losses.logistic(X, LABELS[1:]),
    r"X must be a matrix.*found shape \(40,\)": lambda: losses.logistic(X[:, 0], LABELS),
    "X must be rectangular": lambda: losses.squared([[1, 2], [3]], [1, 2]),
    "X must be real": lambda: losses.squared(1j * X, LABELS),
    "rows of X must be at least 1; found 0": lambda: losses.logistic(X[:0], LABELS[:0]),
    r"labels must be .* found the values \[1, 2\]": lambda: losses.logistic(X, 1 + (LABELS > 0)),
    r"found the values \[-1, 0, 1\]": lambda: losses.huber_hinge(X, np.arange(N) % 3 - 1),
    "found 'red' in column 'colour'": lambda: losses.squared(
        pd.DataFrame({"a": [1], "colour": ["red"]}), [1]
    ),
    "l2 must be finite and non-negative; found -1": lambda: losses.logistic(X, LABELS, l2=-1),
    "width must be finite and positive": lambda: losses.huber_hinge(X, LABELS, width=0),
    "weights must be at least 0; found -1.0 at row": lambda: losses.logistic(
        X, LABELS, weights=LABELS
    ),
    "weights are all zero": lambda: losses.logistic(X, LABELS, weights=np.zeros(N)),
    "fn must return one scalar": lambda: losses.finite_sum(jnp.multiply, X, D),
    "share their leading axis": lambda: losses.finite_sum(jnp.dot, (X, LABELS[1:]), D),
    "strength must be finite and non-negative; found -0.1": lambda: penalties.l1(-0.1),
    "strength must be finite and non-negative; found nan at row 1": lambda: penalties.l1(
        [1, np.nan]
    ),
    r"one value per entry of y, shape \(6,\)": lambda: Problem(LOSS(), penalties.l1([1, 2])),
    "group of each of the 6 entries": lambda: Problem(LOSS(), penalties.group_lasso(1, [0, 1])),
    "groups must be group numbers .* 0 to 1": lambda: penalties.group_lasso([1, 1], [0, 2]),
    "shape must hold the 6 entries": lambda: Problem(LOSS(), penalties.nuclear(1, (2, 2))),
    "upper - lower must be at least 0": lambda: penalties.box(1, 0),
    "must add up to the 6 entries": lambda: Problem(LOSS(), penalties.blocks((L1(), 5))),
    "value must return a scalar": lambda: Problem(LOSS(), penalties.custom(jnp.abs, jnp.subtract)),
    r"edges must be .* 0 to 5 \(numbering starts at 0\); found 6": lambda: operators.graph(
        [[1, 6]], D
    ),
    "edges must be column numbers.*found -1": lambda: operators.graph_guided([[-1, 2]], D),
    "edges must be integers": lambda: operators.graph([[0.5, 1]], D),
    r"edges must have shape \(E, 2\)": lambda: operators.graph([0, 1, 2], D),
    "d must fit int32": lambda: operators.identity(2**31),
    "columns of X must fit int32": lambda: losses.squared(sp.csr_array((1, 2**31)), [1]),
    "equally many columns": lambda: operators.stack(operators.identity(2), np.eye(3)),
    "A must have 6 columns": lambda: Problem(LOSS(), L1(), np.eye(5)),
    "B must have 6 rows": lambda: Problem(LOSS(), L1(), B=np.eye(5)),
    r"c must have shape \(6,\)": lambda: Problem(LOSS(), L1(), c=np.ones(5)),
    r"init must have shape \(6,\)": lambda: jadmm.solve(CLEAN.problem(), init=np.ones(5)),
    "method must be made by a call": lambda: jadmm.solve(CLEAN.problem(), methods.auto),
    "key must come from jax.random.key": lambda: jadmm.solve(CLEAN.problem(), key=0),
    "tol must be finite and non-negative": lambda: jadmm.solve(CLEAN.problem(), tol=-1),
    "epochs must be an integer": lambda: jadmm.run(CLEAN.problem(), epochs=2.5),
}


@pytest.mark.core
@pytest.mark.parametrize("message", ERRORS)
def test_bad_input_is_refused_with_its_cause(message):
    with pytest.raises((ValueError, TypeError), match=message):
        ERRORS[message]()


def test_concrete_data_is_checked_under_jit_too():
    for matrix in (spoiled(np.nan), jnp.asarray(spoiled(np.nan))):
        with pytest.raises(ValueError, match="row 3, column 2"):
            jax.jit(lambda l2: losses.logistic(matrix, LABELS, l2=l2))(0.1)  # noqa: B023


DAYS = pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-05"])


@pytest.mark.parametrize(
    "times",
    [
        *(pd.Series(DAYS.as_unit(unit)) for unit in ("s", "us", "ns")),
        DAYS.as_unit("ns").tz_localize("UTC"),
        pd.Series((DAYS - DAYS[0]).as_unit("ns")),
        np.array([1, 2, "NaT"], "timedelta64[D]"),
        [np.timedelta64(k, "ns") for k in range(3)],
        np.array([0.5, np.timedelta64(1, "D"), 3], object),
        [datetime.date(2024, 1, k) for k in (1, 2, 5)],
    ],
)
def test_dates_and_durations_are_refused_in_every_unit(times):
    with pytest.raises(TypeError, match=r"positions must hold numbers, not dates.*timedelta64"):
        operators.differences(3, 2, positions=times)

"""The parts that run in NumPy alone: graphs, the null fit and the grid's first strength."""

from types import SimpleNamespace

import cvxpy as cp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jadmm.estimators import _losses
from jadmm.estimators._graph import Graph, given_graph
from jadmm.estimators._zeroing import zeroing_strength
from tests.estimators.data import COUNTS, EXPOSURE, LOSSES, NOISY, SHARES, WEIGHTS, N, Y

ADJACENCY = np.array([[0, 2, 0], [2, 0, -1], [0, -1, 0]])
NAMES = np.array(["a", "b", "c"], object)


@pytest.mark.parametrize(
    "graph",
    [
        ADJACENCY,
        ADJACENCY.tolist(),
        np.triu(ADJACENCY) + 0.0,
        pd.DataFrame(ADJACENCY, NAMES, NAMES).loc[["b", "c", "a"], ["c", "a", "b"]],
        nx.from_numpy_array(ADJACENCY),
        nx.from_numpy_array(ADJACENCY, create_using=nx.DiGraph),
        nx.MultiGraph([("c", "b", {"weight": -1}), ("a", "b"), ("b", "a")]),
    ],
)
def test_spellings_of_one_weighted_graph(graph):
    edges, weights = given_graph(graph, 3, NAMES)
    assert edges.tolist() == [[0, 1], [1, 2]] and weights.tolist() == [2, -1]


def test_a_mask_links_the_true_cells_that_touch():
    mask = np.array([[1, 1, 0], [0, 1, 1], [1, 0, 1]], bool)
    for graph in (mask, mask[None], mask.tolist()):
        edges = given_graph(graph, 6, None).edges
        assert sorted(edges.tolist()) == [[0, 1], [1, 2], [2, 3], [3, 5]]


@pytest.mark.parametrize(
    ("graph", "d", "message"),
    [
        (np.array([[0, 1], [1, 0]]), 2, "two edges or a 2 x 2 adjacency"),
        (np.eye(3, dtype=bool)[::-1], 3, "adjacency matrix or the mask"),
        (np.ones((2, 3), bool), 5, "must have 5 true cells"),
        (np.ones((2, 3), int), 6, "a mask dtype bool"),
        (nx.grid_2d_graph(2, 2), 4, "nodes must be column numbers or names"),
        (nx.path_graph(4), 3, "numbering starts at 0"),
        (pd.DataFrame(ADJACENCY, columns=list("abz")), 3, "columns must be X's"),
    ],
)
def test_a_doubtful_graph_is_refused(graph, d, message):
    with pytest.raises((ValueError, TypeError), match=message):
        given_graph(graph, d, NAMES)


def test_a_constant_target_leaves_no_slope():
    y, loss = np.full((N, 1), 3.0), _losses.Squared()
    assert loss.best_constant(y, np.full(N, 1 / N), 0 * y) == 3


def test_tuples_are_always_edges():
    assert given_graph([(0, 1), (1, 0)], 2, None).edges.tolist() == [[0, 1], [1, 0]]


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([0.0, 0.1, 1.0, 100.0]))
def test_zeroing_strength_is_the_dual_norm(seed, positive, fusion):
    rng = np.random.default_rng(seed)
    d, count = rng.integers(1, 30), rng.integers(1, 60)
    graph = Graph(rng.integers(0, d, (count, 2)), rng.choice([-2, 0.3, 1, 1], count))
    (i, j), gradient, sparsity = graph.edges.T, rng.normal(size=d), rng.uniform(0.01, 2)
    w = cp.Variable(d, nonneg=positive)
    steps = cp.abs(w[i] - cp.multiply(np.sign(graph.weights), w[j]))
    size = sparsity * cp.norm1(w) + fusion * (np.abs(graph.weights) * (i != j)) @ steps
    expected = cp.Problem(cp.Maximize(-gradient @ w), [size <= 1]).solve(cp.CLARABEL)
    found = zeroing_strength(1e-9 * gradient, graph, sparsity, fusion, positive) / 1e-9
    assert found == pytest.approx(expected, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize(
    ("loss", "y"),
    [
        (_losses.Squared(), Y),
        (_losses.Huber(0.7), Y),
        (_losses.Quantile(0.8), Y),
        (_losses.Poisson(), COUNTS),
        (_losses.Binomial(), SHARES),
        (_losses.Tweedie(1.3), COUNTS),
        (_losses.Tweedie(2), COUNTS + 0.5),
        *(
            (loss, np.sign(NOISY - cut))
            for loss in (_losses.Logistic(), _losses.Hinge(), _losses.HuberHinge())
            for cut in (-2, 3)
        ),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_the_best_constant_is_optimal_and_its_slopes_support_the_loss(loss, y):
    offset, shares = np.log(EXPOSURE) * (abs(y) != 1).any(), WEIGHTS / WEIGHTS.sum()
    b, model = cp.Variable(), SimpleNamespace(**vars(loss))
    best = cp.Problem(cp.Minimize(shares @ LOSSES[loss.name](b + offset, y, model))).solve(
        cp.CLARABEL
    )
    y, offset = y[:, None].astype(float), offset[:, None]
    t = loss.best_constant(y, shares, offset) + offset
    assert (shares @ loss.value(t, y)).item() == pytest.approx(best, rel=1e-6)
    slopes = loss.slope(t, y, shares)
    assert (shares @ slopes).item() == pytest.approx(0, abs=1e-9)
    for step in 1e-3 * np.random.default_rng(0).normal(size=(4, N, 1)):
        assert (loss.value(t + step, y) >= loss.value(t, y) + slopes * step - 1e-12).all()

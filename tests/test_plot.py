import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jadmm
from jadmm import plot

X = np.array([0.0, 1.0, 1.0, -2.0])


@pytest.fixture(autouse=True)
def drawn_and_closed():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


@pytest.fixture(scope="module")
def solution():
    loss = jadmm.losses.squared(np.eye(2), [3.0, 0.5])
    return jadmm.solve(jadmm.Problem(loss, jadmm.penalties.l1(0.5)))


def lanes(solution, *shape):
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, shape + leaf.shape), solution)


def test_convergence_names_the_estimates_and_sets_the_last_gap_apart(solution):
    rows = np.array([[9.0, 0.1, 5], [4, 0.01, 10], [3, 0.02, 15], [np.nan] * 3])
    solution, ax = solution.replace(history=type(solution.history)(*rows.T)), plt.subplots()[1]
    assert plot.convergence(solution, ax=ax) is ax and ax.get_yscale() == "log"
    assert ax.lines[0].get_xydata().tolist() == [[5, 0.1], [10, 0.01]]
    assert ax.collections[0].get_offsets().tolist() == [[15, 0.02]]
    assert "estimated" in ax.get_ylabel()
    ax = plot.convergence([solution], optimum=1.0)
    assert ax.lines[0].get_xydata().tolist() == [[5, 8], [10, 3], [15, 2]] and not ax.collections


def test_convergence_of_one_epoch_or_none(solution):
    for rows in (np.array([[3.0, 0.02, 5]]), np.zeros((0, 3))):
        ax = plot.convergence(solution.replace(history=type(solution.history)(*rows.T)))
        assert ax.collections[0].get_offsets().tolist() == rows[:, :0:-1].tolist()
    assert plot.convergence(solution).collections[0].get_offsets()[0, 1] == solution.gap


def test_convergence_gives_a_sweep_one_colour_and_label(solution):
    ax = plot.convergence({"one": solution, "many": lanes(solution, 2, 3)})
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["one", "many"]
    assert len(ax.lines) == 7 and len({line.get_color() for line in ax.lines}) == 2


def test_path(solution):
    x = np.arange(12.0).reshape(3, 2, 2)
    ax = plot.path(lanes(solution, 3, 2).replace(x=x), [1, 0.1, 0], target=1, names=["a", "b"])
    assert ax.lines[0].get_xydata().tolist() == [[0, 10], [0.1, 6], [1, 2]]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["b", "a"]
    assert ax.get_xscale() == "symlog" and plot.path(x[:, 0], [3, 2, 1]).get_xscale() == "log"


def test_coefficients_on_a_grid_have_zero_in_the_middle_of_the_scale(solution):
    (image,) = plot.coefficients(X[None, :], shape=(2, 2)).images
    assert image.get_array().tolist() == [[0, 1], [1, -2]] and image.get_clim() == (-2, 2)
    assert plot.coefficients(0 * X, shape=(1, 4)).images[0].get_clim() == (-1, 1)
    assert plot.coefficients(solution, shape=(1, 2)).images[0].get_array().shape == (1, 2)


def test_coefficients_on_a_graph():
    places = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    ax = plot.coefficients(X, edges=[(1, 2), (2, 3)], positions=places, names=list("abcd"))
    lines, nodes = ax.collections
    np.testing.assert_array_equal(lines.get_segments(), places[[[1, 2], [2, 3]]])
    assert lines.get_colors()[0, 0] < lines.get_colors()[1, 0]
    assert nodes.get_array().tolist() == X.tolist()
    assert [text.get_text() for text in ax.texts] == list("abcd")
    assert len(np.unique(plot.coefficients(X, edges=[]).collections[1].get_offsets(), axis=0)) == 4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot.convergence(X), "must be jadmm.Solution"),
        (lambda: plot.path(np.ones((3, 2, 4)), [1, 2, 3]), "target="),
        (lambda: plot.path(np.ones((3, 4)), [1, 2]), r"found \(3, 4\) and \(2,\)"),
        (lambda: plot.path(np.ones((1, 4)), [1], names=["a"]), "names must have 4"),
        (lambda: plot.coefficients(X), "either shape"),
        (lambda: plot.coefficients(X, shape=(3, 2)), "of 4 entries"),
        (lambda: plot.coefficients(np.eye(2), shape=(2, 2)), "pick one"),
        (lambda: plot.coefficients(X, edges=[(1, 4)]), "numbering starts at 0"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_path_of_a_cv_estimator():
    from sklearn.pipeline import make_pipeline

    from jadmm.estimators import GraphGuidedRegressorCV

    model = GraphGuidedRegressorCV()
    with pytest.raises(ValueError, match="fitted CV estimator"):
        plot.path(model)
    model.coef_path_, model.l1s_, model.l1_ = np.array([[0.0, 0], [2, -1]]), [1.0, 0.1], 0.1
    model.feature_names_in_ = np.array(["a", "b"])
    ax = plot.path(make_pipeline(model))
    assert [line.get_ydata().tolist() for line in ax.lines[:2]] == [[2, 0], [-1, 0]]
    assert list(ax.lines[2].get_xdata()) == [0.1, 0.1]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["a", "b"]


def record_of(solution, strengths, mean, best, one_se):
    mean = np.array(mean)
    fits = lanes(solution, *mean.shape).replace(x=np.stack([mean, -mean], axis=-1))
    fields = mean[None], mean, mean / 10, strengths, best, one_se, fits, solution, solution
    return jadmm.selection.CrossValidation(*fields)


def test_cross_validation_of_one_grid(solution):
    record = record_of(solution, np.array([4.0, 1.0, 2.0]), [3.0, 1.0, 2.0], 1.0, 2.0)
    ax = plot.cross_validation(record)
    curve, best, one_se = ax.lines
    assert np.array(curve.get_data(), float).tolist() == [[1, 2, 4], [1, 2, 3]]
    np.testing.assert_allclose(ax.collections[0].get_segments()[2], [[4, 2.7], [4, 3.3]])
    assert (best.get_xdata()[0], one_se.get_xdata()[0], ax.get_xscale()) == (1, 2, "log")
    assert plot.path(record).lines[1].get_ydata().tolist() == [-1, -2, -3]


def test_cross_validation_of_two_terms(solution):
    grids = {"lasso": np.array([1.0, 0.0, 0.1]), "fused": np.array([2.0, 3.0])}
    best, one_se = {"fused": 2.0, "lasso": 0.1}, {"fused": 3.0, "lasso": 1.0}
    record = record_of(solution, grids, [[6.0, 5.0], [4.0, 3.0], [1.0, 2.0]], best, one_se)
    ax = plot.cross_validation(record)
    assert ax.images[0].get_array().tolist() == [[4, 1, 6], [3, 2, 5]]
    assert [line.get_xydata().tolist() for line in ax.lines] == [[[2, 1]], [[1, 0]]]
    assert [label.get_text() for label in ax.get_xticklabels()] == ["0", "0.1", "1"]
    ax = plot.path(record, term="lasso")
    assert ax.lines[0].get_ydata().tolist() == [4, 1, 6] and "lasso" in ax.get_xlabel()
    for call, message in [
        (lambda: plot.path(record), "term must be one of"),
        (lambda: plot.path(record.solutions, grids), "draws one term"),
        (lambda: plot.cross_validation(solution), "must come from cross_validate"),
        (lambda: plot.cross_validation(record.replace(strengths=grids | {"c": [1]})), "one or two"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()

"""Pictures of solutions. They need the extra `plot`.

Each function draws on `ax`, or on a new figure if it is None, and returns the axes.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ._data import inputs
from ._solution import Solution

inputs.optional("matplotlib", "plot")

import matplotlib.pyplot as plt  # noqa: E402
from matplotlib.axes import Axes  # noqa: E402
from matplotlib.collections import LineCollection  # noqa: E402
from matplotlib.ticker import MaxNLocator  # noqa: E402

__all__ = ["coefficients", "convergence", "path"]


def convergence(
    solutions: Solution | Sequence[Solution] | Mapping[str, Solution],
    *,
    optimum: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The gap against passes over the data, with a line for each solution and each of its lanes.

    Args:
        solutions: One, several, or a mapping from labels to solutions.
        optimum: If given, the objective less this is drawn in place of the gap.

    >>> import jadmm
    >>> loss = jadmm.losses.squared(np.eye(2), [3.0, 0.5])
    >>> ax = convergence({"lasso": jadmm.solve(jadmm.Problem(loss, jadmm.penalties.l1(0.5)))})
    >>> ax.get_ylabel()
    'relative gap'
    """
    several = solutions if isinstance(solutions, Sequence) else [solutions]
    named = solutions.items() if isinstance(solutions, Mapping) else [(None, s) for s in several]
    histories = [(label, _solution(solution).history) for label, solution in named]
    ax = _axes(ax)
    for label, history in histories:
        errors = np.asarray(history.gap if optimum is None else history.objective)
        errors, passes = errors - (optimum or 0), np.asarray(history.passes)
        style: dict[str, Any] = {"label": label}
        for lane in np.ndindex(errors.shape[:-1]):
            taken = ~np.isnan(passes[lane])
            (line,) = ax.plot(passes[lane][taken], errors[lane][taken], ".-", ms=3, **style)
            style = {"color": line.get_color()}
    ax.set_yscale("log", nonpositive="mask")
    ax.set_xlabel("passes over the data")
    ax.set_ylabel("relative gap" if optimum is None else "objective - optimum")
    if isinstance(solutions, Mapping) and solutions:
        ax.legend()
    return ax


def path(
    sweep: Any,
    strengths: Any = None,
    *,
    target: int | None = None,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each coefficient against the strength.

    Args:
        sweep: The result of `jadmm.sweep`, coefficients of shape (S, d) or (S, T, d), or a fitted
            CV estimator, alone or at the end of a `Pipeline`. A dashed line marks its `l1_`.
        strengths: (S,). An estimator brings its own.
        target: Which of the T targets to draw, if there are several.
        names: (d,) labels; by default an estimator's. The legend gives the largest coefficients'.

    >>> len(path([[0.0, 0.0], [2.0, 0.0]], [2.0, 0.5]).lines)
    2
    """
    chosen = None
    if hasattr(sweep, "get_params"):
        model = sweep.steps[-1][1] if hasattr(sweep, "steps") else sweep
        if not hasattr(model, "coef_path_"):
            raise ValueError(f"path needs a fitted CV estimator; {model!r} has no coef_path_")
        if strengths is not None:
            raise ValueError("an estimator brings its own strengths, l1s_; leave them out")
        sweep, strengths, chosen = model.coef_path_, model.l1s_, model.l1_
        names = getattr(model, "feature_names_in_", None) if names is None else names
    x, strengths = _values(sweep, "sweep"), _values(strengths, "strengths")
    if x.ndim == 3:
        if target is None and x.shape[1] > 1:
            raise ValueError(f"the sweep has {x.shape[1]} targets; choose one with target=")
        x = x[:, target or 0]
    if x.ndim != 2 or strengths.shape != x.shape[:1]:
        raise ValueError(
            "path needs coefficients of shape (S, d) and strengths of shape (S,); "
            f"found {x.shape} and {strengths.shape}"
        )
    labels, order, ax = _names(names, x.shape[1]), np.argsort(strengths), _axes(ax)
    lines = ax.plot(strengths[order], x[order])
    if chosen is not None:
        ax.axvline(chosen, color="0.3", linestyle="--", linewidth=1)
    if (strengths > 0).all():
        ax.set_xscale("log")
    else:
        ax.set_xscale("symlog", linthresh=min(strengths[strengths > 0], default=1))
    ax.set(xlabel="strength", ylabel="coefficient")
    if names is not None:
        largest = np.argsort(-np.abs(x).max(axis=0), kind="stable")[:10]  # one for each colour
        for rank, j in enumerate(largest):
            lines[j].set(label=labels[j], color=f"C{rank}", zorder=3)
        for j in np.setdiff1d(np.arange(len(lines)), largest):
            lines[j].set(color="0.8", linewidth=0.8)
        ax.legend(handles=[lines[j] for j in largest], fontsize="small")
    return ax


def coefficients(
    x: Any,
    *,
    shape: tuple[int, int] | None = None,
    edges: Any = None,
    positions: Any = None,
    names: Sequence[str] | None = None,
    limit: float | None = None,
    colorbar: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Coefficients as colours, on a grid or a graph: red is positive, blue negative, white zero.

    Args:
        x: A `Solution`, or coefficients of shape (d,).
        shape: The grid's (rows, columns). Give this or `edges`.
        edges: The graph's (E, 2) column numbers. Edges between equal coefficients are darker.
        positions: (d, 2) places of the nodes. By default a circle, with neighbours close together.
        names: (d,) labels of the nodes.
        limit: The size that gets the deepest colour; by default the largest.
        colorbar: Whether to draw the scale.

    >>> coefficients([0.0, 1.0, 1.0, -2.0], shape=(2, 2)).images[0].get_clim()
    (-2.0, 2.0)
    """
    x = _values(x, "x")
    x = x[0] if x.ndim == 2 and len(x) == 1 else x  # a classifier's coef_ for two classes
    if x.ndim != 1:
        raise ValueError(f"x must have shape (d,), so pick one lane or class; found {x.shape}")
    if (shape is None) == (edges is None):
        raise ValueError("give either shape, for a grid, or edges, for a graph")
    limit = float(limit or np.abs(x[np.isfinite(x)]).max(initial=0) or 1)
    colours: dict[str, Any] = {"cmap": "bwr", "vmin": -limit, "vmax": limit}
    drawn: Any
    if shape is None:
        drawn = _draw_graph(x, edges, positions, names, colours, ax)
    elif np.shape(shape) != (2,) or np.prod(shape) != len(x):
        raise ValueError(f"shape must be (rows, columns) of {len(x)} entries; found {shape}")
    else:
        drawn = _axes(ax).imshow(x.reshape(shape), interpolation="nearest", **colours)
    drawn.axes.set(xticks=[], yticks=[])
    if colorbar:
        drawn.figure.colorbar(drawn, ax=drawn.axes, label="coefficient", ticks=MaxNLocator(5))
    return drawn.axes


def _draw_graph(
    x: np.ndarray, edges: Any, positions: Any, names: Any, colours: dict[str, Any], ax: Axes | None
) -> Any:
    d, labels = len(x), _names(names, len(x))
    edges = inputs.indices(edges, "edges", d, "column numbers")[0]
    if edges.size and edges.shape[1:] != (2,):
        raise ValueError(f"edges must have shape (E, 2); found {edges.shape}")
    edges = edges.reshape(-1, 2)
    places = _circle(edges, d) if positions is None else _values(positions, "positions")
    if places.shape != (d, 2):
        raise ValueError(f"positions must have shape ({d}, 2); found {places.shape}")
    ax = _axes(ax)
    fused = np.abs(x[edges[:, 0]] - x[edges[:, 1]]) <= 1e-3 * colours["vmax"]
    shades = np.where(fused, "0.25", "0.8").tolist()
    ax.add_collection(LineCollection(list(places[edges]), colors=shades, linewidths=0.8, zorder=1))
    size = np.clip(6000 / d, 10, 200)
    across, up = places.T
    nodes = ax.scatter(across, up, size, x, edgecolors="0.3", linewidths=0.5, zorder=2, **colours)
    if d <= 60:  # more names would hide the picture
        for label, place in zip(labels, places, strict=True):
            # On the circle, labels point outwards so that they keep apart.
            outwards = place if positions is None else np.array([1.0, 0.0])
            side = np.copysign(1, outwards[0])
            ax.annotate(
                label,
                place,
                9 * outwards,
                textcoords="offset points",
                rotation=np.degrees(np.arctan2(*(side * outwards[::-1]))),
                rotation_mode="anchor",
                ha="left" if side > 0 else "right",
                va="center",
                size=8,
            )
    ax.margins(0.1 if names is None else 0.5)
    ax.set(aspect="equal", frame_on=False)
    return nodes


def _circle(edges: np.ndarray, d: int) -> np.ndarray:
    import scipy.sparse.csgraph

    adjacency = scipy.sparse.csr_array((np.ones(len(edges)), tuple(edges.T)), shape=(d, d))
    angles = 2 * np.pi / d * np.argsort(scipy.sparse.csgraph.reverse_cuthill_mckee(adjacency))
    return np.column_stack([np.cos(angles), np.sin(angles)])


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _solution(value: Any) -> Solution:
    if not isinstance(value, Solution):
        raise TypeError(f"solutions must be jadmm.Solution objects; found {type(value).__name__}")
    return value


def _values(value: Any, name: str) -> np.ndarray:
    return np.asarray(inputs.numbers(value.x if isinstance(value, Solution) else value, name))


def _names(names: Any, d: int) -> list[str]:
    if names is not None and len(names) != d:
        raise ValueError(f"names must have {d} entries, one per coefficient; found {len(names)}")
    return [str(name) for name in (range(d) if names is None else names)]

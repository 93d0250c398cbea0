"""Pictures of solutions. They need the extra `plot`.

Each function draws on `ax`, or on a new figure if it is None, and returns the axes.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ._data import inputs
from ._solution import Solution
from .selection import CrossValidation

inputs.optional("matplotlib", "plot")

import matplotlib.pyplot as plt  # noqa: E402
from matplotlib.axes import Axes  # noqa: E402
from matplotlib.collections import LineCollection  # noqa: E402
from matplotlib.colors import PowerNorm  # noqa: E402
from matplotlib.ticker import MaxNLocator  # noqa: E402

__all__ = ["coefficients", "convergence", "cross_validation", "path"]


def convergence(
    solutions: Solution | Sequence[Solution] | Mapping[str, Solution],
    *,
    optimum: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Progress against passes over the data, with a line for each solution and each of its lanes.

    A line is the solver's cheap estimate of the gap, which is often a few times too low, and can be
    far too low. A star marks the gap that the solution reports after its last epoch. To compare
    methods, pass `optimum`: the lines are then the true error in the objective.

    Args:
        solutions: One, several, or a mapping from labels to solutions.
        optimum: If given, the objective less this is drawn at every epoch, with no star.

    >>> import jadmm
    >>> loss = jadmm.losses.squared(np.eye(2), [3.0, 0.5])
    >>> ax = convergence({"lasso": jadmm.solve(jadmm.Problem(loss, jadmm.penalties.l1(0.5)))})
    >>> ax.get_ylabel()
    'estimated relative gap (star: solution.gap)'
    """
    several = solutions if isinstance(solutions, Sequence) else [solutions]
    named = solutions.items() if isinstance(solutions, Mapping) else [(None, s) for s in several]
    histories = [(label, _solution(solution).history) for label, solution in named]
    ax = _axes(ax)
    ax.set_yscale("log", nonpositive="mask")
    for label, history in histories:
        errors = np.asarray(history.gap if optimum is None else history.objective)
        errors, passes = errors - (optimum or 0), np.asarray(history.passes)
        style: dict[str, Any] = {"label": label}
        for lane in np.ndindex(errors.shape[:-1]):
            points = np.column_stack([passes[lane], errors[lane]])[np.isfinite(passes[lane])]
            # The last gap comes from the stopping test, so on the line it would look like a jump.
            joined = points[:-1] if optimum is None else points
            (line,) = ax.plot(*joined.T, ".-", ms=3, **style)
            style = {"color": line.get_color()}
            if optimum is None:
                ax.scatter(points[-1:, 0], points[-1:, 1], s=70, marker="*", zorder=3, **style)
    ax.set_xlabel("passes over the data")
    estimated = "estimated relative gap (star: solution.gap)"
    ax.set_ylabel(estimated if optimum is None else "objective - optimum")
    if isinstance(solutions, Mapping) and solutions:
        ax.legend()
    return ax


def path(
    sweep: Any,
    strengths: Any = None,
    *,
    target: int | None = None,
    term: str | None = None,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each coefficient against the strength.

    Args:
        sweep: The result of `jadmm.sweep`, or coefficients of shape (S, d) or (S, T, d). Or the
            record of `cross_validate`, or a fitted CV estimator, alone or at the end of a
            `Pipeline`: a dashed line then marks the strength that was chosen.
        strengths: (S,), or a dict of one such grid by name. A record or estimator brings its own.
        target: Which of the T targets to draw, if there are several.
        term: Which term of a record to vary, if it has several. The others stay at their best.
        names: (d,) labels; by default an estimator's. The legend gives the largest coefficients'.

    >>> len(path([[0.0, 0.0], [2.0, 0.0]], [2.0, 0.5]).lines)
    2
    """
    chosen = None
    if strengths is not None and (
        isinstance(sweep, CrossValidation) or hasattr(sweep, "get_params")
    ):
        raise ValueError(f"a {type(sweep).__name__} brings its own strengths; leave them out")
    if isinstance(sweep, CrossValidation):
        sweep, strengths, chosen = _section(sweep, term)
    elif term is not None:
        raise ValueError("term= chooses among the grids of a record of cross_validate")
    elif hasattr(sweep, "get_params"):
        model = sweep.steps[-1][1] if hasattr(sweep, "steps") else sweep
        if not hasattr(model, "coef_path_"):
            raise ValueError(f"path needs a fitted CV estimator; {model!r} has no coef_path_")
        sweep, strengths, chosen = model.coef_path_, model.l1s_, model.l1_
        own = getattr(model, "coef_names_", getattr(model, "feature_names_in_", None))
        names = own if names is None else names
    if isinstance(strengths, Mapping):
        if len(strengths) != 1:
            raise ValueError(
                f"path draws one term, and the grids are {list(strengths)}; index the sweep's x "
                "at one strength of each other term"
            )
        ((term, strengths),) = strengths.items()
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
    _log_scale(ax, strengths)
    ax.set(xlabel=_axis_label(term), ylabel="coefficient")
    if names is not None:
        largest = np.argsort(-np.abs(x).max(axis=0), kind="stable")[:10]  # one for each colour
        for rank, j in enumerate(largest):
            lines[j].set(label=labels[j], color=f"C{rank}", zorder=3)
        for j in np.setdiff1d(np.arange(len(lines)), largest):
            lines[j].set(color="0.8", linewidth=0.8)
        ax.legend(handles=[lines[j] for j in largest], fontsize="small")
    return ax


def cross_validation(record: CrossValidation, *, ax: Axes | None = None) -> Axes:
    """The mean held-out score: a curve with standard errors for one grid, and a map for two.

    `best` and `one_se` are marked. Of the map, the first term runs across and the second upwards.

    >>> import jadmm
    >>> loss = jadmm.losses.squared(np.ones((4, 1)), [1.0, 1.0, 3.0, 3.0])
    >>> problem = jadmm.Problem(loss, jadmm.penalties.l1(1.0))
    >>> record = jadmm.selection.cross_validate(problem, [4.0, 0.5], folds=[0, 1, 0, 1])
    >>> cross_validation(record).get_ylabel()
    'held-out score'
    """
    if not isinstance(record, CrossValidation):
        raise TypeError(f"record must come from cross_validate; found {type(record).__name__}")
    grids, best, one_se = map(_by_term, (record.strengths, record.best, record.one_se))
    if len(grids) > 2:
        raise ValueError(f"cross_validation draws one or two terms; found {list(grids)}")
    ax, mean = _axes(ax), np.ma.masked_invalid(np.asarray(record.mean))
    if len(grids) == 2:
        _draw_map(mean, grids, best, one_se, ax)
    else:
        ((term, grid),) = grids.items()
        strengths = _sizes(grid)
        order, errors = np.argsort(strengths), np.asarray(record.standard_error)
        ax.errorbar(strengths[order], mean[order], errors[order], fmt="o-", ms=4, ecolor="0.7")
        for label, choice, style in (("best", best, "--"), ("one standard error", one_se, ":")):
            ax.axvline(choice[term].mean(), color="0.3", linestyle=style, linewidth=1, label=label)
        _log_scale(ax, strengths)
        ax.set(xlabel=_axis_label(term), ylabel="held-out score")
    # Inside the map, the legend's markers would pass for places.
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, fontsize="small")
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


def _draw_map(mean: Any, grids: Any, best: Any, one_se: Any, ax: Axes) -> None:
    """A cell for each pair of strengths, so that a grid may be uneven or hold zero."""
    across, up = (np.argsort(_sizes(grid)) for grid in grids.values())
    # The root spends the colours on the scores near the best.
    cells, norm = mean[np.ix_(across, up)].T, PowerNorm(0.5)
    image = ax.imshow(cells, norm=norm, origin="lower", aspect="auto", interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label="held-out score")
    ranked = {term: np.sort(_sizes(grid)) for term, grid in grids.items()}
    for axis, (term, strengths) in zip((ax.xaxis, ax.yaxis), ranked.items(), strict=True):
        ticks = np.arange(0, len(strengths), -(-len(strengths) // 6))
        axis.set_ticks(ticks, [f"{strength:.2g}" for strength in strengths[ticks]])
        axis.set_label_text(_axis_label(term))
    for label, choice, marker in (("one standard error", one_se, "o"), ("best", best, "*")):
        i, j = (np.abs(own - choice[term].mean()).argmin() for term, own in ranked.items())
        ax.plot(i, j, marker, ms=11, color="white", markeredgecolor="black", label=label)


def _section(record: CrossValidation, term: str | None) -> tuple[np.ndarray, Any, float]:
    """The coefficients along one grid through the best place, that grid, and its best value."""
    grids, best = _by_term(record.strengths), _by_term(record.best)
    term = next(iter(grids)) if term is None and len(grids) == 1 else term
    if term not in grids:
        raise ValueError(f"term must be one of the record's {list(grids)}; found {term!r}")
    place = tuple(
        slice(None) if name == term else np.abs(_sizes(grid) - best[name].mean()).argmin()
        for name, grid in grids.items()
    )
    return np.asarray(record.solutions.x)[place], {term: _sizes(grids[term])}, best[term].mean()


def _by_term(values: Any) -> dict[Any, np.ndarray]:
    named = values if isinstance(values, Mapping) else {None: values}
    return {term: np.asarray(value) for term, value in named.items()}


def _sizes(grid: np.ndarray) -> np.ndarray:
    """One number for each point of a grid: the mean, where a point has several strengths."""
    return grid.reshape(len(grid), -1).mean(axis=1)


def _axis_label(term: str | None) -> str:
    return "strength" if term is None else f"strength of {term}"


def _log_scale(ax: Axes, strengths: np.ndarray) -> None:
    if (strengths > 0).all():
        ax.set_xscale("log")
    else:
        ax.set_xscale("symlog", linthresh=min(strengths[strengths > 0], default=1))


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

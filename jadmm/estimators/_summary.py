"""Names the entries of `coef_`, and says which of them are fused."""

from typing import Any

import numpy as np

from .._data import inputs
from ._factors import Levels
from ._graph import Graph, joined


def entries(levels: Levels, d: int, names: np.ndarray | None) -> list[tuple[Any, Any]]:
    """Each coefficient's column, by name or else by number, and its level or None."""
    columns = range(d) if names is None else names
    return [(column, level) for j, column in enumerate(columns) for level in levels.get(j, [None])]


def entry_name(column: Any, level: Any) -> str:
    name = column if isinstance(column, str) else f"x{column}"
    return name if level is None else f"{name}={level}"


def summary(
    owners: list[tuple[Any, Any]],
    coef: np.ndarray,
    penalised: np.ndarray,
    graph: Graph,
    outputs: dict[str, Any],
) -> Any:
    """The table of (K, d) coefficients, which `penalised` has in the penalty's units.

    `outputs` holds the name and the values of a first column that labels the K rows, if any.
    """
    pd = inputs.optional("pandas", "sklearn")
    columns, levels = zip(*owners * len(coef), strict=True)
    table: dict[str, Any] = {
        name: np.repeat(labels, len(owners)) for name, labels in outputs.items()
    }
    table |= {"column": columns, "level": pd.Series(levels, dtype=object)}
    clusters = np.concatenate([_clusters(w, graph) for w in penalised])
    return pd.DataFrame(table | {"coefficient": coef.ravel(), "cluster": clusters})


def _clusters(w: np.ndarray, graph: Graph) -> np.ndarray:
    """As `selection.clusters` numbers them. A fitted estimator keeps no problem to give to it."""
    sets = joined(graph.edges[graph.differences(w[:, None])[:, 0] == 0], len(w))
    numbers = np.full(len(w), -1)
    numbers[w != 0] = np.unique(sets[w != 0], return_inverse=True)[1]
    return numbers

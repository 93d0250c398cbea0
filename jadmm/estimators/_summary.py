"""Names the entries of `coef_`, and says which of them are fused."""

from typing import Any

import numpy as np

from .._data import inputs
from ..selection._clusters import cluster_numbers
from ._factors import Levels
from ._graph import Graph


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
    fused = graph.differences(penalised.T).T == 0
    pairs = zip(fused, penalised == 0, strict=True)
    clusters = np.concatenate([cluster_numbers(graph.edges, *pair) for pair in pairs])
    return pd.DataFrame(table | {"coefficient": coef.ravel(), "cluster": clusters})

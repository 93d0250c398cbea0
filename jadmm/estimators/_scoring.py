"""Prepares a scikit-learn scorer and splitter for a CV estimator, and routes their metadata."""

import copy
import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sklearn
from sklearn import model_selection
from sklearn.metrics import get_scorer
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from .._data.tables import as_pandas

STRATIFIED = (
    model_selection.StratifiedKFold,
    model_selection.StratifiedGroupKFold,
    model_selection.StratifiedShuffleSplit,
    model_selection.RepeatedStratifiedKFold,
)


def scorer_for(scoring: Any) -> Callable[..., Any] | None:
    """The scorer that `scoring` names or is, or None for the estimator's default."""
    if not (scoring is None or isinstance(scoring, str) or callable(scoring)):
        raise TypeError(f"scoring must be None, or one scorer or its name; found {scoring!r}")
    return get_scorer(scoring)


def takes(scorer: Any, keyword: str) -> bool:
    """Whether a scorer takes the keyword. scikit-learn's pass on any, so their metric is asked."""
    parameters = inspect.signature(getattr(scorer, "_score_func", scorer)).parameters.values()
    return any(p.name == keyword or p.kind is p.VAR_KEYWORD for p in parameters)


def with_labels(scorer: Any, classes: np.ndarray) -> Any:
    """The scorer with its metric's `labels` set, since a fold may hold out no row of some class."""
    metric, fixed = getattr(scorer, "_score_func", None), getattr(scorer, "_kwargs", {})
    if metric is None or "labels" in fixed or "labels" not in inspect.signature(metric).parameters:
        return scorer
    scorer = copy.copy(scorer)
    scorer._kwargs = fixed | {"labels": classes}  # noqa: SLF001
    return scorer


def router(estimator: Any) -> MetadataRouter:
    """Routes the metadata of a CV estimator's `fit` to itself, its splitter and its scorer."""
    to_splitter = MethodMapping().add(caller="fit", callee="split")
    to_scorer = MethodMapping().add(caller="fit", callee="score")
    return (
        MetadataRouter(owner=type(estimator).__name__)
        .add_self_request(estimator)
        .add(splitter=estimator.cv, method_mapping=to_splitter)
        .add(scorer=scorer_for(estimator.scoring), method_mapping=to_scorer)
    )


def is_routing() -> bool:
    return bool(sklearn.get_config()["enable_metadata_routing"])


def refuse_unrouted(params: Mapping[str, Any]) -> None:
    if params and not is_routing():
        raise TypeError(
            f"fit got the unexpected arguments {sorted(params)}. To pass metadata to the splitter "
            "or the scorer, call sklearn.set_config(enable_metadata_routing=True)"
        )


def routed(
    estimator: Any,
    scorer: Any,
    weights: np.ndarray | None,
    named: Mapping[str, Any],
    params: Mapping[str, Any],
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keywords of the splitter's `split`, and those of the scorer, for all rows.

    `named` holds `fit`'s own `groups` and `offset`, and `params` its further keywords. The default
    scorer and a plain function can make no requests, so they get the weights if they take them.
    """
    to_splitter, to_scorer = {"groups": named["groups"]}, dict[str, Any]()
    requests = is_routing() and hasattr(scorer_for(estimator.scoring), "get_metadata_routing")
    if is_routing():
        wanted = estimator.get_metadata_routing().consumes("fit", list(named))
        given = {name: named[name] for name in wanted if named[name] is not None} | dict(params)
        given |= {"sample_weight": weights} if requests and weights is not None else {}
        found = process_routing(estimator, "fit", **given)
        to_splitter |= found.splitter.split
        to_scorer |= found.scorer.score
    if weights is not None and scorer is not None and not requests:
        if takes(scorer, "sample_weight"):
            to_scorer["sample_weight"] = weights
        else:
            message = "scoring takes no sample_weight, so held-out rows count equally in scores_"
            warnings.warn(message, UserWarning, stacklevel=5)
    return _readable(to_splitter), _readable(to_scorer)


def _readable(keywords: Mapping[str, Any]) -> dict[str, Any]:
    return {name: as_pandas(value, name) for name, value in keywords.items()}


def on_rows(keywords: Mapping[str, Any], rows: np.ndarray, n: int) -> dict[str, Any]:
    """The keywords, with each value that has an entry for all n rows cut down to these rows."""

    def cut(value: Any) -> Any:
        shape = (len(value),) if isinstance(value, list | tuple) else getattr(value, "shape", ())
        if shape[:1] != (n,):
            return value
        if isinstance(value, list | tuple):
            return [value[row] for row in rows]
        return getattr(value, "iloc", value)[rows]

    return {name: cut(value) for name, value in keywords.items()}

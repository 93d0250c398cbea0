"""scikit-learn estimators for graph-guided models. They need the extra `sklearn`.

Each minimises, over the coefficients w and an unpenalised intercept,

    mean loss + l2/2 |w|^2 + l1 (sparsity |w|_1 + fusion * sum over edges (i, j) of |w[i] - w[j]|).
"""

from .._data.inputs import optional

optional("sklearn", "sklearn")

from ._classifier import GraphGuidedClassifier, GraphGuidedClassifierCV  # noqa: E402
from ._regressor import GraphGuidedRegressor, GraphGuidedRegressorCV  # noqa: E402

__all__ = [
    "GraphGuidedClassifier",
    "GraphGuidedClassifierCV",
    "GraphGuidedRegressor",
    "GraphGuidedRegressorCV",
]

# A pickle names each class by its module, so that must be the public one, which will not move.
for _name in __all__:
    globals()[_name].__module__ = __name__

"""What `auto` will do with a problem, and what the user could change to make that quicker."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ._base.pytree import is_traced
from ._base.settings import FEW_COLUMNS
from ._data import DenseRows
from ._drivers.recovery import rescues
from ._kkt.forms import DESCRIPTIONS
from ._problem import Problem
from ._problem.structure import chain_order, has_diagonal_curvature
from .losses._linear import LinearLoss
from .methods.default.auto import Auto, Choice
from .methods.default.growing_set import GrowingSet
from .methods.default.rules import Facts
from .operators._base import Matrix

# A matrix with over this share of non-zeros is quicker dense, and one with under this share sparse.
NEARLY_FULL, NEARLY_EMPTY = 0.25, 0.02


@dataclasses.dataclass(frozen=True)
class Explanation:
    """What `explain` found. Print it to read it all.

    Attributes:
        method: `"prox_newton"` or `"preconditioned_asvrg"`. With a working set, the one on the set.
        rule: The name of the line in the manual's table that chose it.
        hessian: The form of its Hessian, in words.
        linear_solver: How its steps solve with that, in words.
        wrappers: Any of `"working set"` and `"smoothing"`.
        reasons: Sentences that say why.
        advice: Sentences, each with a change that would save many epochs or seconds.
        rescues: Sentences, each with something that is tried only outside a transformation.

    >>> import jadmm
    >>> jadmm.explain(jadmm.Problem(jadmm.losses.hinge([[1.0], [-1.0]], [1, -1]))).wrappers
    ('smoothing',)
    """

    method: str
    rule: str
    hessian: str
    linear_solver: str
    wrappers: tuple[str, ...]
    reasons: tuple[str, ...]
    advice: tuple[str, ...]
    rescues: tuple[str, ...] = ()

    def __repr__(self) -> str:
        lines = [
            f"Method: {self.method}, by the rule {self.rule!r}",
            f"Hessian: {self.hessian}",
            f"Linear solver: {self.linear_solver}",
            f"Wrappers: {', '.join(self.wrappers) or 'none'}",
        ]
        lines += [f"Reason: {reason}" for reason in self.reasons]
        lines += [f"Rescue: {rescue}" for rescue in self.rescues]
        return "\n".join(lines + [f"Advice: {advice}" for advice in self.advice])


def explain(problem: Problem) -> Explanation:
    """What `methods.auto()` will do in `solve` and `sweep`, and why. It compiles nothing.

    Call it where you call `solve`, inside `jit` too: a traced pattern changes the answer.

    >>> import jadmm
    >>> loss = jadmm.losses.logistic(np.ones((5000, 2)), np.arange(5000) % 2)
    >>> explain(jadmm.Problem(loss, jadmm.penalties.l1(0.1))).method
    'preconditioned_asvrg'
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a jadmm.Problem; found {type(problem).__name__}")
    default = Auto(None, None)
    whole, on_set = default.choice(problem), default.set_choice(problem)
    assert whole is not None
    facts, rule = choice = on_set or whole
    reasons, wrappers = [f"{rule.when}: {facts.n:,} x {facts.d:,}.", rule.reason], []
    if isinstance(default.shortcut(problem), GrowingSet):
        wrappers.append("working set")
        reasons.append(
            f"The penalty holds columns at zero, so that applies to {facts.d:,} of the "
            f"{whole.facts.d:,}. Where more are needed or it is quicker, an epoch instead takes "
            "spectral gradient steps on a set that grows with the answer."
        )
    elif on_set is not None:
        wrappers.append("working set")
        reasons.append(
            f"The penalty holds columns at zero, so an epoch takes {facts.d:,} of the "
            f"{whole.facts.d:,}. If those are too few, {whole.rule.method} goes on with all."
        )
    if facts.kinked:
        wrappers.append("smoothing")
        reasons.append("The loss has a kink, so it is smoothed, and less in each epoch.")
    return Explanation(
        method=rule.method,
        rule=rule.name,
        hessian=DESCRIPTIONS[choice.method.form],
        linear_solver=_linear_solver(problem, choice, on_set is not None),
        wrappers=tuple(wrappers),
        reasons=tuple(reasons),
        advice=(*_on_data(problem, whole.facts), *_on_operator(problem, whole.facts)),
        rescues=rescues(problem),
    )


def _linear_solver(problem: Problem, choice: Choice, on_set: bool) -> str:
    method, structure, loss = choice.method, problem.structure, problem.loss
    if choice.facts.narrow:
        return "a dense Cholesky factor"
    if getattr(method, "by_programme", False):
        return "dynamic programming on the chain"
    if has_diagonal_curvature(loss) and chain_order(problem.A) and loss.size == loss.dim:
        return "Riccati's recursion on the chain"
    if structure is None or (on_set and not choice.facts.barrier):
        sparse = "a band, with the other rows of A linearised"
    else:
        sparse = "a band" if structure.fronts is None else "nested dissection"
    return sparse if method.form == "sparse" else f"{sparse}, and Woodbury's identity"


def _share_of_nonzeros(rows: Any) -> float | None:
    """Estimates the share of a dense, concrete matrix's entries that are not zero."""
    if type(rows) is not DenseRows or is_traced(rows) or not rows.values.size:
        return None
    values = np.asarray(rows.values)
    return float(np.mean(values[:: max(len(values) // 1000, 1)] != 0))


def _on_data(problem: Problem, facts: Facts) -> Iterator[str]:
    loss, storage = problem.loss, problem.loss.storage
    if storage.is_sparse and storage.row_cost > max(NEARLY_FULL * loss.dim, 2):
        yield "X is sparse but nearly full. Its products are several times quicker if dense."
    if storage.is_matrix_free and not facts.narrow:
        yield (
            "X is an operator without entries, so every step applies it and there is no polish. "
            "If it is sparse, pass it as a sparse matrix, or give the operator `nonzeros`."
        )
    if not isinstance(loss, LinearLoss):
        return
    share = _share_of_nonzeros(loss.X)
    if share is not None and share < NEARLY_EMPTY and loss.dim > FEW_COLUMNS:
        yield (
            "X is dense but nearly all zeros. Pass a sparse matrix, or `operators.identity` for a "
            "signal, so that its structure is used."
        )
    if has_diagonal_curvature(loss) and chain_order(problem.A) and loss.intercept:
        yield (
            "Differences leave a constant free already. Without the intercept the chain's own "
            "solver applies, which holds long runs far better."
        )


def _on_operator(problem: Problem, facts: Facts) -> Iterator[str]:
    A, structure = problem.A, problem.structure
    if problem.B_diagonal is None:
        yield (
            "B is traced or not diagonal, so the y-step is linearised, and there is no proof and "
            "no polish. If B can be inverted, fold it into A and c."
        )
    share = _share_of_nonzeros(A.rows) if isinstance(A, Matrix) else None
    if share is not None and share < NEARLY_EMPTY and facts.d > FEW_COLUMNS:
        yield "A is dense but nearly all zeros. Pass a sparse matrix, or one of `jadmm.operators`."
    if not A.has_entries:
        yield (
            "A is an operator without entries, so all its rows share one beta, and take many more "
            "epochs. Pass it as a sparse matrix, or give the operator `nonzeros`."
        )
    elif structure is None and not facts.narrow and _has_traced_pattern(A):
        yield (
            "The edges or indices of A are traced, so its rows are linearised, and take tens of "
            "times the epochs. Build A outside jit; its weights may still be traced."
        )
    elif isinstance(A, Matrix) and facts.sparse and A.shape == (facts.d - A.span, facts.d):
        yield "If A takes differences, `operators.differences` has a solver that holds long runs."


def _has_traced_pattern(A: Any) -> bool:
    return any(is_traced(leaf) and leaf.dtype.kind != "f" for leaf in jax.tree.leaves(A))

"""The default method, and the two that it chooses between, as a user asks for them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jax import Array

from ..._base.pytree import static
from ..._base.settings import DENSE_LIMIT
from ..._data import inputs
from ..._kkt import Form
from ..._problem import Problem
from ..._verify.report import Report
from .._base import Method, State
from .envelope import EnvelopeNewton
from .growing_set import GrowingSet
from .prox_newton import ProxNewton
from .rules import (
    ASVRG,
    NEWTON,
    Facts,
    Rule,
    can_grow,
    facts_of,
    rule_for,
    set_sizes,
    working_set_facts,
)
from .second_order import Centring, SecondOrder
from .smoothing import Smoothed
from .working_set import WorkingSet


class Choice(NamedTuple):
    facts: Facts
    rule: Rule

    @property
    def method(self) -> Any:
        method = self.rule.build(self.facts)
        if self.facts.kinked and isinstance(method, ProxNewton):
            return EnvelopeNewton(method.form, method.rule)
        return method


class Auto(Centring[Any]):
    """Stands for the method that the rules give a problem; `only` names the one that they may."""

    is_default = True

    only: str | None = static()
    max_dense_columns: int | None = static()

    def choice(self, problem: Problem) -> Choice | None:
        """The rule for the whole problem. `prox_newton` may have none."""
        facts = facts_of(problem, self.max_dense_columns)
        if self.only == ASVRG and not problem.loss.has_independent_rows:
            raise problem.loss.sampling_error(ASVRG)
        if rule_for(facts, self.only) is None and self.max_dense_columns is None:
            facts = facts_of(problem, DENSE_LIMIT)
        rule = rule_for(facts, self.only)
        return None if rule is None else Choice(facts, rule)

    def set_choice(self, problem: Problem) -> Choice | None:
        """The rule for a working set, if one is tried first."""
        limit = self.max_dense_columns
        facts = working_set_facts(problem, facts_of(problem, limit), limit)
        rule = None if facts is None else rule_for(facts, self.only)
        return None if facts is None or rule is None else Choice(facts, rule)

    def route(self, problem: Problem) -> Any:
        return [
            choice and choice.rule for choice in (self.choice(problem), self.set_choice(problem))
        ]

    def suited_to(self, problem: Problem) -> Method[Any]:
        if (choice := self.choice(problem)) is not None:
            return _smoothed(choice.method, choice)
        if (choice := self.set_choice(problem)) is not None:
            # Beyond the set, the exact Hessian is known only through its products.
            return type(choice.method)("nystrom", "secant")
        limit = DENSE_LIMIT if self.max_dense_columns is None else self.max_dense_columns
        raise ValueError(
            f"{NEWTON} factors the exact Hessian, and that of {problem.loss!r} is not sparse, has "
            f"too many rows to be factored in those, and has over {limit} columns. "
            f"Raise max_dense_columns, or use auto or {ASVRG}"
        )

    def shortcut(self, problem: Problem) -> Method[Any] | None:
        if (choice := self.set_choice(problem)) is None:
            return None
        if self.only != ASVRG and can_grow(problem, facts_of(problem, self.max_dense_columns)):
            cheap, sizes = choice.facts.cached, set_sizes(choice.facts)
            return GrowingSet(choice.method, sizes if cheap else sizes[-1:], is_cheap=cheap)
        return _smoothed(WorkingSet(choice.method, set_sizes(choice.facts)), choice)

    def prepare(self, problem: Problem) -> Problem:
        return self.suited_to(problem).prepare(problem)

    def start(self, problem: Problem, state: State) -> Any:
        return self.suited_to(problem).start(problem, state)

    def advance(self, problem: Problem, state: Any) -> Any:
        return self.suited_to(problem).advance(problem, state)

    def resume(self, problem: Problem, state: Any, saved: Mapping[str, Array]) -> Any:
        return self.suited_to(problem).resume(problem, state, saved)

    def refresh(self, problem: Problem, state: Any) -> Any:
        return self.suited_to(problem).refresh(problem, state)

    def report(self, problem: Problem, state: Any) -> Report:
        return self.suited_to(problem).report(problem, state)

    def lanes_at_once(self, problem: Problem) -> int:
        return self.suited_to(problem).lanes_at_once(problem)


def _smoothed(method: SecondOrder[Any], choice: Choice) -> Method[Any]:
    """The barrier smooths a kink for the method that cannot split the rows off."""
    return Smoothed(method) if choice.facts.kinked and choice.rule.method == ASVRG else method


def form_for(problem: Problem) -> Form:
    """The form of Hessian for a caller that has none from a method, and draws no sample."""
    facts = facts_of(problem, None)._replace(samples=False)
    rule = rule_for(facts)
    assert rule is not None
    return Choice(facts, rule).method.form


def _asked(only: str | None, max_dense_columns: Any) -> Method[Any]:
    if max_dense_columns is not None:
        max_dense_columns = inputs.count(max_dense_columns, "max_dense_columns", minimum=0)
    return Auto(only, max_dense_columns)


def auto(*, max_dense_columns: int | None = None) -> Method[Any]:
    """`prox_newton` or `preconditioned_asvrg`, whichever suits the problem. It needs no tuning.

    It adds a working set where most of x is zero, and smoothing where the loss has a kink.
    `jadmm.explain` says what it will do.

    Args:
        max_dense_columns: Past this many columns no d x d matrix is formed. The default is 2,048,
            or fewer where X is sparse or has few rows.

    >>> import jadmm
    >>> loss = jadmm.losses.squared([[1.0, 0.0], [0.0, 1.0]], [3.0, 0.5])
    >>> solution = jadmm.solve(jadmm.Problem(loss, jadmm.penalties.l1(0.5)), auto())
    >>> [round(entry, 2) for entry in solution.x.tolist()]
    [2.0, 0.0]
    """
    return _asked(None, max_dense_columns)


def prox_newton(*, max_dense_columns: int | None = None) -> Method[Any]:
    """Proximal Newton with the exact Hessian and full gradients. ADMM solves each model.

    It draws no random number. It refuses a problem whose Hessian has no form that can be factored,
    unless a working set applies. `max_dense_columns` is as in `auto`, and by default rises to 4,096
    where no other form would do.

    >>> import jadmm
    >>> loss = jadmm.losses.squared([[1.0, 0.0], [0.0, 1.0]], [3.0, 0.5])
    >>> solution = jadmm.solve(jadmm.Problem(loss, jadmm.penalties.l1(0.5)), prox_newton())
    >>> [round(entry, 2) for entry in solution.x.tolist()]
    [2.0, 0.0]
    """
    return _asked(NEWTON, max_dense_columns)


def preconditioned_asvrg(*, max_dense_columns: int | None = None) -> Method[Any]:
    """The paper's ASVRG-ADMM in the metric of an estimated Hessian, with restarts, at any size.

    Its steps take batches of rows. They take all the rows where the loss has a kink, X has no
    entries, or the columns are too many for a batch. `max_dense_columns` is as in `auto`.

    >>> import jadmm
    >>> loss = jadmm.losses.squared([[1.0, 0.0], [0.0, 1.0]], [3.0, 0.5])
    >>> problem = jadmm.Problem(loss, jadmm.penalties.l1(0.5))
    >>> [round(entry, 2) for entry in jadmm.solve(problem, preconditioned_asvrg()).x.tolist()]
    [2.0, 0.0]
    """
    return _asked(ASVRG, max_dense_columns)

"""A shortcut and the method that follows it as one method, which a traced flag switches.

A program that cannot leave the choice to Python then holds both their epochs, but one search.
"""

from collections.abc import Mapping
from typing import Any, Self

from jax import Array

from ..._base import control
from ..._base.pytree import choose
from ..._kkt.either import EitherHessian, one_of
from ..._problem import Problem
from ..._verify.report import Pool, Report
from .._base import Method, State, advance
from .second_order import Centring, SavingState


class EitherState(SavingState):
    """Its plain fields are copies of those of the part that is in use."""

    parts: tuple[Any, Any]
    is_first: Array

    def saved(self) -> dict[str, Array]:
        return choose(self.is_first, *(part.saved() for part in self.parts))


class Either(Centring[EitherState]):
    """The first of the `parts` if `is_first`, and else the second."""

    parts: tuple[Method[Any], Method[Any]]
    is_first: Array

    def _state(self, parts: tuple[Any, Any]) -> EitherState:
        plain = (
            {name: getattr(part, name) for name in State.__dataclass_fields__} for part in parts
        )
        return EitherState(**choose(self.is_first, *plain), parts=parts, is_first=self.is_first)

    def _changed(self, state: EitherState, change: Any) -> EitherState:
        """The state after `change(method, its state)` on the part that is in use."""
        (first, last), (one, other) = self.parts, state.parts
        return self._state(
            control.cond(
                self.is_first,
                lambda: (change(first, one), other),
                lambda: (one, change(last, other)),
            )
        )

    def start(self, problem: Problem, state: State) -> EitherState:
        return self._state(one_of(self.is_first, _start, self.parts, problem, state))

    def resume(
        self, problem: Problem, state: EitherState, saved: Mapping[str, Array]
    ) -> EitherState:
        return self._changed(state, lambda method, own: method.resume(problem, own, saved))

    def advance(self, problem: Problem, state: EitherState) -> EitherState:
        def epoch(method: Method[Any], own: State) -> State:
            return advance(method, problem, own.replace(passes=state.passes))

        return self._changed(state, epoch).replace(epochs=state.epochs)

    def report(self, problem: Problem, state: EitherState) -> Report:
        pairs = zip(self.parts, state.parts, strict=True)
        first, last = (method.report(problem, own) for method, own in pairs)
        assert first.hessian is not None and last.hessian is not None
        report = choose(self.is_first, first._replace(hessian=None), last._replace(hessian=None))
        hessians = first.hessian, last.hessian
        return report._replace(hessian=EitherHessian.of(hessians, self.is_first))

    def gives_up(self, problem: Problem, state: EitherState, epochs: Array) -> Array:
        return self.is_first & self.parts[0].gives_up(problem, state.parts[0], epochs)

    def is_settled(self, problem: Problem, state: EitherState) -> Array | None:
        settled = self.parts[1].is_settled(problem, state.parts[1])
        return None if settled is None else settled & ~self.is_first

    def pooled(self, pool: Pool) -> Self:
        return self.replace(parts=tuple(part.pooled(pool) for part in self.parts))

    def is_sharing(self, pool: Pool) -> Array | bool:
        return choose(self.is_first, *(part.is_sharing(pool) for part in self.parts))


def _start(method: Method[Any], problem: Problem, state: State) -> State:
    return method.start(problem, state)

"""What the driver is asked to do. `solve` and `run` are jobs whose lanes have no axis."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jax import Array

from .._base.pytree import Pytree, static
from .._problem import Problem
from ..methods import Method
from .lanes import Block, Lanes


class Options(NamedTuple):
    """The choices that are not arrays. With `check` of None, the lanes run until they converge."""

    epochs: int  # the most, or the exact number
    check: bool | None = None
    polish: bool = False
    progress: bool = False
    block: Block = Block()


class Job(Pytree):
    """Checked arguments. `init` is empty, one start for all lanes, or has the lanes' axes."""

    problem: Problem
    method: Method[Any]
    tol: Array
    key: Array
    init: Mapping[str, Array]
    lanes: Lanes
    options: Options = static()

    @property
    def has_own_starts(self) -> bool:
        return "x" in self.init and self.init["x"].ndim > 1

    @property
    def is_chained(self) -> bool:
        """Whether each block of strengths starts from the one before it."""
        several = self.lanes.counts[1] > self.options.block.strengths
        return several and self.options.check is None and not self.init

    def stages(self) -> tuple[Method[Any], ...]:
        """The methods that are taken in turn: a shortcut, if there is one, and then the last."""
        problem, last = self.problem, self.method.suited_to(self.problem)
        if self.options.check is not None:
            return (last,)
        first = self.method.shortcut(problem) or last.shortcut(problem)
        stages = (last,) if first is None else (first, first.followed_by(problem, last))
        return tuple(method for method in stages if method is not None)

"""The base of the methods that take epochs of `auto` on a changed problem."""

from jax import Array

from ..._problem import Problem
from .._base import Method, S
from .method import Auto


class Wrapper(Method[S]):
    name = "auto"
    centres = True

    auto: Auto

    def prepare(self, problem: Problem) -> Problem:
        return problem.centred()

    def warm_start(self, saved: dict[str, Array]) -> dict[str, Array]:
        return saved

    def lanes_at_once(self, problem: Problem) -> int:
        return self.auto.lanes_at_once(problem)

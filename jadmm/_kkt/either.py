"""A Hessian that has one of two forms, so that one polish and one proof can serve both."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
from jax import Array

from .._base import control
from .._base.pytree import choose
from .._problem import Problem
from ..losses._base import Curvature
from .base import Factor, Hessian, blank
from .beta import Beta


def one_of(is_first: Array, build: Callable[..., Any], parts: tuple[Any, Any], *args: Any) -> Any:
    """The pair of `build(part, *args)` for both parts, with zeros for the one not in use."""
    first, second = (functools.partial(_traced_once, build, part, *args) for part in parts)
    return control.cond(
        is_first, lambda: (first(), blank(second)), lambda: (blank(first), second())
    )


@jax.jit(static_argnums=0, inline=True)
def _traced_once(function: Callable[..., Any], *args: Any) -> Any:
    return function(*args)


class EitherFactor(Factor):
    parts: tuple[Factor, Factor]
    is_first: Array

    def solve(self, vector: Array) -> Array:
        return control.cond(self.is_first, self.parts[0].solve, self.parts[1].solve, vector)


class EitherHessian(Hessian):
    """The first of the `parts` if `is_first`, and else the second. The other holds zeros."""

    parts: tuple[Hessian, Hessian]
    is_first: Array

    @staticmethod
    def of(parts: tuple[Hessian, Hessian], is_first: Array) -> "EitherHessian":
        diagonal, scale = choose(is_first, *((part.diagonal, part.scale) for part in parts))
        return EitherHessian(diagonal, scale, parts, is_first)

    def factor(self, problem: Problem, beta: Beta, weight: Any = 1.0) -> Factor:
        parts = one_of(self.is_first, _factor, self.parts, problem, beta, weight)
        return EitherFactor(parts, self.is_first)

    def exact_rows(self, problem: Problem) -> Array:
        return choose(self.is_first, *(part.exact_rows(problem) for part in self.parts))

    def damped(self, extra: Array) -> Self:
        return self.replace(parts=tuple(part.damped(extra) for part in self.parts))

    def renewed(self, curvature: Curvature) -> Hessian:
        return self.of(one_of(self.is_first, _renewed, self.parts, curvature), self.is_first)


def _factor(hessian: Hessian, problem: Problem, beta: Beta, weight: Any) -> Factor:
    return hessian.factor(problem, beta, weight)


def _renewed(hessian: Hessian, curvature: Curvature) -> Hessian:
    return hessian.renewed(curvature)

"""A working set without a capacity, for a large sparse X and an l1 penalty on x itself.

Each epoch is a step of proximal Newton on the columns that are off zero and as many again of those
nearest their bound. Spectral proximal gradient steps minimise the model (Wright, Nowak and
Figueiredo's SpaRSA, 2009), and read only those columns' entries. docs/wrappers.md has the steps.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base import control
from ..._base.pytree import choose, static
from ..._base.settings import ROUNDING_UNITS
from ..._data.chosen import ChosenColumns
from ..._kkt.base import DAMPING
from ..._kkt.dense import DenseHessian
from ..._kkt.low_rank import columns_of
from ..._kkt.restricted import RestrictedHessian, Restriction
from ..._linalg import Map, divide, dot, epsilon
from ..._problem import Point, Problem
from ...penalties import Penalty
from .._base import State
from .line_search import search_line
from .second_order import curvature_at, objective_at
from .working_set import FULL, NEAR_BOUND, SetState, WorkingSet

# The halvings that find the least score in the set.
BISECTIONS = 16
# Steps on one model at most. If they do not suffice, the model counts as ill-conditioned.
MOST_STEPS = 100
# The steps cut the model's squared residual by a factor in this range, and more near the optimum.
FORCING = 1e-3, 3e-2
# A step may raise the model to the highest of this many last values, and looks as far back for
# its length.
MEMORY = 8
# The short spectral length is taken if it is under this share of the long one (Frassoldati, Zanni
# and Zanghirati, "New adaptive stepsize selections in gradient methods", 2008).
SHORT_SHARE = 0.5


class GrowingState(SetState):
    exact: Array  # whether `inner` takes the epochs while the columns off zero fit its capacity
    unfinished: Array  # whether the last epoch's steps did not suffice


class GrowingSet(WorkingSet):
    """A working set that never gives up. It keeps `inner` and its dense Hessian for two uses.

    That takes every epoch while the columns off zero fit the `sizes`: from the start if it
    `is_cheap`, and otherwise once some steps have not sufficed. If they do not fit, it takes one
    epoch after each such failure, on the columns most likely to be correlated, and the rest stay.
    """

    is_cheap: bool = static(default=False)

    @property
    def reads_columns(self) -> bool:
        return True

    def start(self, problem: Problem, state: State) -> GrowingState:
        flags: Any = {"exact": jnp.asarray(self.is_cheap), "unfinished": jnp.asarray(False)}
        return GrowingState(**vars(super().start(problem, state)), **flags)

    def gives_up(self, problem: Problem, state: SetState, epochs: Array) -> bool:
        return False

    def followed_by(self, problem: Problem, last: Any) -> None:
        return None

    def advance(self, problem: Problem, state: SetState) -> SetState:
        # Among the columns off zero, the unpenalised come first, and then those with most entries.
        loss: Any = problem.loss
        lengths = jnp.diff(loss.X.by_columns.starts).astype(loss.dtype)
        rank = divide(lengths, lengths.max()) + (problem.penalty.subgradient_size(state.y) == 0)
        scores = jnp.where(state.y != 0, state.scores + rank, state.scores)
        return super().advance(problem, state.replace(scores=scores))

    def on_columns(
        self, problem: Problem, state: Any, scores: Array, widest: Restriction
    ) -> tuple[SetState, Array]:
        fits = ~control.any_lane(state.free > FULL * self.sizes[-1])
        return control.cond(
            control.any_lane(state.unfinished | (state.exact & fits)),
            lambda: self._with_others_fixed(problem, state, scores, widest),
            lambda: _newton_step(problem, state, _best_columns(state, self.sizes[-1]), widest),
        )

    def _with_others_fixed(
        self, problem: Problem, state: GrowingState, scores: Array, widest: Restriction
    ) -> tuple[SetState, Array]:
        """An epoch of `inner`. The columns off zero that find no room there become an offset."""
        loss: Any = problem.loss
        others = _outside(problem, state, widest)
        x = jnp.pad(others, (0, loss.size - loss.dim))
        t = loss.predict(x)
        offset = t if loss.offset is None else loss.offset + t
        shifted = problem.replace(loss=loss.replace(offset=offset))
        new, uncounted = super().on_columns(shifted, state, scores, widest)
        x, t, y = x + new.snapshot.x, t + new.snapshot.predictions, others + new.y
        snapshot = new.snapshot._replace(x=x, predictions=t, value=loss.value_at(x, t))
        objective, no = objective_at(problem, snapshot, y), jnp.zeros_like(state.unfinished)
        return new.replace(snapshot=snapshot, y=y, objective=objective, unfinished=no), uncounted


def _outside(problem: Problem, state: SetState, widest: Restriction) -> Array:
    """Where the columns outside the set stay: at x, since y may hold a move that was refused.

    Those that y has at zero go there, unless that raises the objective.
    """
    loss, x = problem.loss, state.snapshot.x
    others = x[: loss.dim].at[widest.rows].set(0)
    trailing = jnp.where(state.y == 0, others, 0)
    tidy = x.at[: loss.dim].add(-trailing)
    objective = loss.value_at(tidy, loss.predict(tidy)) + problem.penalty.value(tidy[: loss.dim])
    return jnp.where(objective <= state.objective, others - trailing, others)


def _best_columns(state: SetState, least: int) -> Array:
    """A mask of the columns that are off zero or unpenalised, and as many again, or `least` in all.

    Columns of equal score come together, however many they are.
    """
    scores = state.scores
    room = jnp.maximum(2 * jnp.sum(scores >= 1), least)

    def halve(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        return choose(jnp.sum(scores >= middle) >= room, (middle, ends[1]), (ends[0], middle))

    ends = jnp.asarray(NEAR_BOUND, scores.dtype), jnp.ones((), scores.dtype)
    lowest, _ = control.fori_loop(0, BISECTIONS, halve, ends)
    return (scores >= lowest) | (state.snapshot.x[: len(scores)] != 0)


def _newton_step(
    problem: Problem, state: GrowingState, chosen: Array, widest: Restriction
) -> tuple[SetState, Array]:
    """`WorkingSet.on_columns` by one step of proximal Newton on the `chosen` columns."""
    loss: Any = problem.loss
    penalty, d, old = problem.penalty, loss.dim, state.snapshot
    X = ChosenColumns.of(loss.X, chosen)
    part = problem.replace(loss=loss.replace(X=X))
    inside = jnp.pad(chosen, (0, loss.size - d), constant_values=True)

    # The intercept takes the columns' means, which leaves the Hessian nearer to its diagonal.
    curvature = curvature_at(part, state)
    diagonal, _, shear, scale = columns_of(curvature)
    metric = jnp.where(inside, diagonal if shear.means is None else scale, state.diagonal)
    damping = DAMPING * state.damping[1] * metric

    def product(v: Array) -> Array:
        return shear.adjoint(curvature.matvec(shear.apply(v))) + damping * v

    gradient = jnp.where(inside, shear.adjoint(old.gradient), 0)
    last = _minimise(penalty, d, _Model(old.x, gradient, product, metric), abs(state.objective))

    y, dual = last.z[:d], last.subgradient[:d]
    proposal = Point((old.x + shear.apply(last.z - old.x)).at[:d].set(y), y, dual)
    descending = state.replace(allowance=0 * state.allowance)  # x does not trail y
    new, _ = search_line(part, descending, proposal, y, jnp.isfinite(last.residual))
    snapshot = new.snapshot._replace(gradient=old.gradient)
    y, dual = choose(jnp.isfinite(last.residual), (y, dual), (state.y, state.dual))

    own = metric[widest.entries]
    hessian = DenseHessian(own, own, jnp.diag(own))
    new = new.replace(
        snapshot=snapshot,
        y=y,
        dual=dual,
        allowance=state.allowance,
        hessian=RestrictedHessian(state.diagonal, metric, hessian, widest),
        passes=state.passes + 1 + (last.steps + 2) * X.share,
        decrement=jnp.zeros_like(state.decrement),
        error=problem.slack(snapshot.x[:d], y, dual),
        objective=objective_at(problem, snapshot, y),
        exact=state.exact | (last.steps >= MOST_STEPS),
        unfinished=last.steps >= MOST_STEPS,
    )
    # The longest step shows about how far the least curvature lies below the diagonal.
    return new, jnp.where(inside, last.longest / metric, 1 / state.diagonal)


class _Model(NamedTuple):
    """The quadratic gradient.s + s.product(s) / 2 in s = z - x, and a diagonal metric for it."""

    x: Array
    gradient: Array
    product: Map
    metric: Array


class _Iterate(NamedTuple):
    z: Array
    gradient: Array  # of the model at z
    subgradient: Array  # of h at z
    residual: Array  # the squared norm of their sum, in the inverse metric
    values: Array  # bounds on the model plus h at the last iterates, less that at z
    length: Array  # of the next step, where 1 is Newton's for a diagonal Hessian
    short: Array  # the last short spectral lengths
    longest: Array  # of the steps that were taken, and at least 1
    steps: Any


def _minimise(penalty: Penalty, d: int, model: _Model, size: Array) -> _Iterate:
    """Roughly minimises the model plus h of z's first d entries. `size` is the objective's."""
    x, metric = model.x, model.metric

    def proposed(z: Array, gradient: Array, length: Array) -> tuple[Array, Array]:
        """A proximal gradient step's end, and the subgradient of h there."""
        steps = length / metric
        v = z - steps * gradient
        end = v.at[:d].set(penalty.prox_each(v[:d], steps[:d]))
        return end, jnp.pad(penalty.project(((v - end) / steps)[:d]), (0, len(x) - d))

    def step(old: _Iterate) -> _Iterate:
        z, subgradient = proposed(old.z, old.gradient, old.length)
        move = z - old.z
        change = model.product(move)
        square, bend = dot(move, metric * move), dot(move, change)
        # h is convex, so this bounds the rise, and no difference of two values loses its digits.
        rise = bend / 2 - square / old.length
        long = divide(square, bend, 1)
        short = divide(bend, dot(change, jnp.where(move == 0, 0, change) / metric), 1)
        shorts, gradient = jnp.append(old.short[1:], short), old.gradient + change
        left = gradient + subgradient
        taken = _Iterate(
            z=z,
            gradient=gradient,
            subgradient=subgradient,
            residual=dot(left, left / metric),
            values=jnp.append(old.values[1:] - rise, 0),
            length=jnp.where(short < SHORT_SHARE * long, shorts.min(), long),
            short=shorts,
            longest=jnp.maximum(old.longest, old.length),
            steps=old.steps + 1,
        )
        refused = old._replace(length=jnp.minimum(long, old.length / 2), steps=old.steps + 1)
        return choose(rise <= old.values.max(), taken, refused)

    one, inf = jnp.ones_like(size), jnp.full_like(size, jnp.inf)
    end, subgradient = proposed(x, model.gradient, one)
    first = dot(end - x, metric * (end - x))
    rounding = (ROUNDING_UNITS * epsilon(x)) ** 2 * (dot(x, metric * x) + size)
    aim = jnp.maximum(first * jnp.clip(jnp.sqrt(divide(first, size)), *FORCING), rounding)
    values, short = jnp.zeros(MEMORY, x.dtype), jnp.full(MEMORY, inf)
    start = _Iterate(x, model.gradient, subgradient, inf, values, one, short, one, np.int32(0))
    return control.while_loop(
        lambda now: (now.residual > aim) & (now.steps < MOST_STEPS), step, start
    )

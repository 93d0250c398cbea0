"""How `auto` takes a loss with a kink: it follows a smoothing whose width mu tends to zero."""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from ..._linalg import epsilon, rounded
from ..._problem import Problem
from ..._pytree import choose
from ...losses._base import Snapshot
from ...losses._kinked import Barrier, Smoothing, central_shares, kinked_loss
from .._base import Report, State
from . import settings
from .epoch import AutoState
from .wrapper import Wrapper


class SmoothingState(State):
    inner: AutoState  # on the smoothed loss
    smoothing: Smoothing
    value: Array  # of the loss itself


class Smoothed(Wrapper[SmoothingState]):
    """Epochs of `auto` on the smoothed loss, each with Newton's step for the rows' slopes too."""

    def start(self, problem: Problem, state: State) -> SmoothingState:
        loss = kinked_loss(problem.loss)
        x = loss.from_user(state.x)
        predictions = loss.predict(x)
        value = stop_gradient(loss.value_at(x, predictions))
        width = rounded(jnp.where(value > 0, value, 1) / 4)
        smoothing = Smoothing(width, central_shares(loss.distances(predictions), width))
        inner = self.auto.start(_smooth(problem, smoothing), state)
        return SmoothingState(**vars(state), inner=inner, smoothing=smoothing, value=value)

    def advance(self, problem: Problem, state: SmoothingState) -> SmoothingState:
        loss, (width, shares), old = kinked_loss(problem.loss), state.smoothing, state.inner
        # The rows' curvature spans many orders of magnitude, which a floor or damping would hide.
        care = jnp.full_like(old.care, 100 * epsilon(width))
        start = old.replace(care=care, theta=jnp.ones_like(width), z=old.snapshot.x)
        smooth = _smooth(problem, state.smoothing)
        new = self.auto.advance(smooth, start)
        new = new.replace(passes=new.passes + 1, epochs=state.epochs + 1)

        # The shares that Newton's step predicts, kept inside (0, 1).
        central = central_shares(loss.distances(old.snapshot.predictions), width)
        change = Barrier.weights(central, shares, width) * loss.predict(new.move)
        least = jnp.minimum(central, shares) / settings.WIDTH_RATE
        shares = central + jnp.stack([change, -change])
        outside = loss.mean((shares < 0).any(axis=0).astype(width.dtype))
        shares = jnp.maximum(shares, least)
        # mu falls once the smooth problem is solved to about mu, and few shares had to be held.
        few = settings.HELD_ROWS * min(loss.size / loss.n, 1 / 32)
        falls = (new.error <= settings.WIDTH_RATE * width) & (outside <= few)
        falls = falls & (width > epsilon(width) ** (2 / 3) * jnp.abs(new.objective))
        width = jnp.where(falls, width / settings.WIDTH_RATE, width)
        smoothing = Smoothing(width, shares / shares.sum(axis=0, keepdims=True))
        return _at(problem, state, new, smoothing).replace(passes=new.passes)

    def report(self, problem: Problem, state: SmoothingState) -> Report:
        report = self.auto.report(problem, state.inner)
        return report._replace(
            snapshot=report.snapshot._replace(value=state.value),
            decrement=report.decrement + state.smoothing.width,
            diagonal=state.diagonal,
            smoothing=state.smoothing,
        )

    def save(self, state: SmoothingState) -> dict[str, Array]:
        saved = self.auto.save(state.inner)
        return saved | {f"auto.{name}": v for name, v in state.smoothing._asdict().items()}

    def resume(
        self, problem: Problem, state: SmoothingState, saved: Mapping[str, Array]
    ) -> SmoothingState:
        smoothing = Smoothing.stored(saved, problem.loss)
        if smoothing is None:
            return state
        # The smoothing is kept only for the same problem, which `auto` tells by the objective.
        same = _at(problem, state, state.inner, smoothing)
        inner = self.auto.resume(_smooth(problem, smoothing), same.inner, saved)
        return choose(
            jnp.isinf(inner.leeway), same.replace(inner=inner, epochs=inner.epochs), state
        )


def _smooth(problem: Problem, smoothing: Smoothing) -> Problem:
    loss = kinked_loss(problem.loss)
    return problem.replace(loss=loss.replace(family=Barrier(loss.family, *smoothing)))


def _at(
    problem: Problem, state: SmoothingState, inner: AutoState, smoothing: Smoothing
) -> SmoothingState:
    """The state with its snapshot taken on the loss behind this smoothing."""
    smooth, (x, t, _, _) = _smooth(problem, smoothing), inner.snapshot
    value, exact = (stop_gradient(p.loss.value_at(x, t)) for p in (smooth, problem))
    snapshot = Snapshot(x, t, value, smooth.loss.gradient_at(x, t))
    objective = inner.objective + value - inner.snapshot.value
    inner = inner.replace(snapshot=snapshot, objective=objective)
    point = {"x": inner.x, "y": inner.y, "dual": inner.dual}
    return state.replace(**point, inner=inner, smoothing=smoothing, value=exact)

"""The check of a family of losses."""

from typing import Any

import numpy as np

from .._base.pytree import cast_floats
from .._data import inputs
from ..losses import Family
from ._common import STEP, Fault, check_derivative, checking, mapped, worst


def check_family(family: Family, targets: Any = None) -> None:
    """Tests convexity, the derivatives, the conjugate if given, and `jit`, `vmap` and `grad`.

    `targets` is a vector of valid targets. By default the family must pass on a few positive
    numbers, or else on the labels -1 and 1.

    >>> class Squared(Family):
    ...     def value(self, t, target):
    ...         return (t - target) ** 2
    >>> check_family(Squared())
    """
    if targets is not None:
        targets = np.asarray(inputs.numbers(targets, "targets"), float).ravel()
        inputs.check_finite(targets, "targets")
        inputs.count(len(targets), "the number of targets")
    with checking(family, Family):
        family = cast_floats(family, np.float64)
        try:  # positive numbers suit every loss of real targets
            _check(family, np.asarray([0.5, 1, 2, 3] if targets is None else targets[:64]))
        except Fault:
            if targets is not None or not _passes(family, np.array([-1.0, 1.0])):
                raise


def _passes(family: Family, targets: np.ndarray) -> bool:
    try:
        _check(family, targets)
    except Fault:
        return False
    return True


def _check(family: Family, targets: np.ndarray) -> None:
    # They are unevenly spaced, so that none lies on a kink at a round number.
    predictions = np.sinh(np.linspace(-2.71, 2.63, 41))
    t, target = np.meshgrid(predictions, targets)  # one row for each target

    def call(name: str, at: np.ndarray, target: np.ndarray = target) -> np.ndarray:
        found = mapped(name, family, lambda f, *row: getattr(f, name)(*row), at, target)
        if found.shape != at.shape:
            raise Fault(
                f"{name} must return the shape of t, {at.shape[1:]}; found {found.shape[1:]}"
            )
        return found

    def around(name: str) -> np.ndarray:
        """The method's results at t - STEP, t and t + STEP, stacked."""
        near = np.concatenate([t - STEP, t, t + STEP])
        return call(name, near, np.tile(target, (3, 1))).reshape(3, *t.shape)

    def need(
        what: str, excess: np.ndarray, size: Any, found: Any, other: Any, *limit: float
    ) -> None:
        if (place := worst(excess, size + 1e-6, *limit)) is not None:
            raise Fault(
                f"{what}; found {found[place]:.6g} against {other[place]:.6g}, "
                f"at t = {predictions[place[1]]:.3g} and target = {targets[place[0]]:.3g}"
            )

    below, value, above = around("value")
    if (bad := inputs.first_where(~np.isfinite(value))) is not None:
        raise Fault(
            f"value must be finite for every t; found {value[bad]} at t = {t[bad]:.3g} and "
            f"target = {target[bad]:.3g}"
        )
    apart = call("value", t.T, target.T).T
    need("value must act entry by entry", np.abs(apart - value), np.abs(value), apart, value)
    secants = np.diff(value, axis=1) / np.diff(t, axis=1)
    left, right = secants[:, :-1], secants[:, 1:]
    need("value must be convex, so its secants must rise", left - right, np.abs(left), right, left)

    slopes = around("slope")
    slope, secant = slopes[1], (above - below) / (2 * STEP)
    size = np.abs(secant) + STEP * (1 + np.abs(value))
    what = "slope must be the derivative of value"
    need(what, np.abs(slope - secant), size, slope, secant, STEP**0.5)
    curvature, secant = call("curvature", t), (slopes[2] - slopes[0]) / (2 * STEP)
    size = np.abs(secant) + STEP * (1 + np.abs(slope))
    what = "curvature must be the derivative of slope"
    need(what, np.abs(curvature - secant), size, curvature, secant, STEP**0.5)
    if family.max_curvature is not None:
        most = np.broadcast_to(family.max_curvature, t.shape)
        need("max_curvature must bound curvature", curvature - most, most, most, curvature)

    if type(family).conjugate is not Family.conjugate:
        # Fenchel-Young: l(t) + l*(r) >= r t, with equality if r is the slope at t.
        found, needed = call("conjugate", slope), slope * t - value
        what = "conjugate(r, target) must equal r t - value(t, target) where r is the slope at t"
        need(what, np.abs(found - needed), np.abs(slope * t) + np.abs(value), found, needed)
        r = 3 * slope - slope[:, ::-1]
        found = np.nan_to_num(call("conjugate", r), nan=np.inf)
        needed = (r[:, :, None] * t[:, None, :] - value[:, None, :]).max(axis=2)
        what = "conjugate(r, target) must be at least r t - value(t, target) for every t"
        need(f"{what}, so inf outside its domain", needed - found, np.abs(needed), found, needed)

    # The targets stay fixed, since labels cannot move.
    fixed = np.repeat(targets, len(predictions))
    check_derivative("slope", family, lambda f, t: f.slope(t, fixed), t.reshape(1, -1))

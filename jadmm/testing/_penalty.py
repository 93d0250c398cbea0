"""The check of a penalty."""

import contextlib
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.pytree import cast_floats
from .._data import inputs
from ..penalties import Penalty
from ._common import Fault, check_derivative, checking, mapped, must, worst


class _Points(NamedTuple):
    """Results y of the prox, h at each, and the subgradients s = (v - y) / step that they imply."""

    y: np.ndarray
    h: np.ndarray
    s: np.ndarray


def check_penalty(penalty: Penalty, size: int | None = None) -> None:
    """Tests convexity, the prox's optimality, the conjugate if given, and `jit`, `vmap`, `grad`.

    `size` is the length of y. By default it is one that the penalty accepts.

    >>> from jadmm import penalties
    >>> check_penalty(penalties.sparse_group(0.5, [0, 0, 1]))
    """
    size = None if size is None else inputs.count(size, "size")
    with checking(penalty, Penalty):
        h = cast_floats(penalty, np.float64)
        size = size or _accepted_size(h)
        with must(f"value and prox must work under jit, on y of shape ({size},)"):
            h = h.fitted(size, np.float64)
        rng = np.random.default_rng(0)
        tried = np.meshgrid([0, 0.01, 0.1, 0.3, 1, 3, 10, 1000], [0.03, 0.4, 1, 7])
        scales, steps = (grid.ravel() for grid in tried)  # the sizes of v, and the prox's steps
        v = scales[:, None] * rng.normal(size=(len(steps), size))
        points = _prox_points("prox", h, v, steps)
        _check_steps_per_entry(h, v, steps[:, None] * rng.uniform(0.2, 5, v.shape))
        if h.has_conjugate:
            _check_conjugate(h, points)
        if h.strengths():
            with must("the strength must be replaceable"):
                doubled = h.scaled(jnp.asarray(2.0))
            _prox_points("after with_strength, prox", doubled, v, steps)
        moving = scales > 0
        check_derivative("prox", h, lambda h, v, step: h.prox(v, step), v[moving], steps[moving])


def _accepted_size(h: Penalty) -> int:
    """A length of y that the penalty accepts, tried from its arrays' sizes and small numbers."""
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(h)]
    sizes = [*(math.prod(shape) for shape in shapes if shape), 12, *range(64, 0, -1)]
    for size in sizes:
        with contextlib.suppress(Exception):  # if none works, the check itself says why
            h.fitted(size, np.float64)
            return size
    return sizes[0]


def _values(h: Penalty, y: np.ndarray) -> np.ndarray:
    flat = y.reshape(-1, y.shape[-1])
    return mapped("value", h, lambda h, y: h.value(y), flat).reshape(y.shape[:-1])


def _prox_points(name: str, h: Penalty, v: np.ndarray, steps: np.ndarray) -> _Points:
    """Applies the prox, and checks h(z) >= h(y) + s . (z - y) at points z near and far."""
    method = "prox" if steps.ndim == 1 else "prox_each"
    y = mapped(name, h, lambda h, v, step: getattr(h, method)(v, step), v, steps)
    if not np.isfinite(y).all():
        where = "at v = 0" if np.isfinite(y[v.any(axis=1)]).all() else "for a finite v"
        raise Fault(f"{name} must be finite; found NaN or inf {where}")
    s, rng = (v - y) / steps.reshape(len(v), -1), np.random.default_rng(1)
    others = np.broadcast_to(y[None], (len(y), *y.shape))
    share = 0.01  # of the way to a far point, at which the near one lies
    sizes = np.abs(y).max(axis=1)[:, None, None] + share
    ends = [others, 0 * y[:, None], 2 * y[:, None], v[:, None]]
    targets = np.concatenate([*ends, y[:, None] + sizes * rng.normal(size=others.shape)], axis=1)
    z = np.stack([np.broadcast_to(y[:, None], targets.shape), targets], axis=2)
    z = np.concatenate([z, z[:, :, :1] + share * (z[:, :, 1:] - z[:, :, :1])], axis=2)
    at_z = _values(h, z)
    here, far, near = np.moveaxis(at_z, 2, 0)
    if not np.isfinite(here).all():
        found = here[~np.isfinite(here)][0]
        raise Fault(f"value must be finite at the result of {name}; found {found}")

    both = np.isfinite(near) & np.isfinite(far)
    chord = np.where(both, (1 - share) * here + share * np.where(both, far, 0), 0)
    if (place := worst(np.where(both, near - chord, 0), np.abs(here) + np.abs(chord))) is not None:
        raise Fault(
            f"value must be convex; found {near[place]:.6g} between two points, above the "
            f"{chord[place]:.6g} of their chord"
        )
    terms = s[:, None, None] * (z - y[:, None, None])
    excess = np.where(np.isnan(at_z), 0, here[:, :, None] + terms.sum(axis=-1) - at_z)
    size = np.abs(here)[:, :, None] + np.abs(terms).sum(axis=-1)
    if (place := worst(excess, size + np.abs(s * y).sum(axis=1)[:, None, None])) is not None:
        raise Fault(
            f"{name} must minimise value(y) + |y - v|^2 / (2 step); found that its result does "
            f"not, for v of size {np.abs(v[place[0]]).max():.3g} and a step of "
            f"{np.mean(steps[place[0]]):.3g}"
        )
    return _Points(y, here[:, 0], s)


def _check_steps_per_entry(h: Penalty, v: np.ndarray, steps: np.ndarray) -> None:
    steps = mapped("block_max", h, lambda h, steps: h.block_max(steps), steps)
    if np.ptp(steps, axis=1).any():
        _prox_points("with one step for each entry, as separable allows, prox", h, v, steps)


def _check_conjugate(h: Penalty, points: _Points) -> None:
    """Checks Fenchel-Young: h(y) + h*(s) >= s . y, with equality if s is a subgradient at y."""
    y, values, s = points
    # (v - y) / step can round to just outside the domain of h*, so one just inside is tried too.
    tried = np.concatenate([s, (1 - 1e-8) * s, 1.01 * s, -s, 3 * s, y])
    found = mapped("conjugate", h, lambda h, s: h.conjugate(s), tried)
    if found.shape != (len(tried),):
        raise Fault(f"conjugate must return a scalar; found shape {found.shape[1:]}")
    at, within = found[: 2 * len(s)].reshape(2, -1)
    at, needed = np.where(np.isfinite(at), at, within), (s * y).sum(axis=1) - values
    size = np.abs(s * y).sum(axis=1) + np.abs(values) + 1e-6
    # Nothing is just inside a domain such as {s: sum(s) = 0}, so there rounding can give inf.
    forgiven = np.isposinf(at) & (np.isposinf(at).mean() < 0.25)
    if (place := worst(np.where(forgiven, 0, np.abs(at - needed)), size)) is not None:
        raise Fault(
            "conjugate(s) must equal s @ y - value(y) where s is a subgradient at y; found "
            f"{at[place]:.6g} against {needed[place]:.6g}"
        )
    found = np.where(np.isnan(found), np.inf, found)
    least = tried @ y.T - values[None, :]
    size = np.abs(tried) @ np.abs(y).T + np.abs(values)[None, :] + 1e-6
    if (place := worst(least - found[:, None], size)) is not None:
        raise Fault(
            "conjugate(s) must be at least s @ y - value(y) for every y, so inf outside its "
            f"domain; found {found[place[0]]:.6g} against {least[place]:.6g}"
        )

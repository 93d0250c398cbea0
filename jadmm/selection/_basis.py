"""A dense basis of a fit's pattern, and the curvature that the penalty has along it.

The pattern's directions are the moves of x that leave the held entries of y where they are. The
basis keeps the zeros of that structure exactly, so columns of very different scales do not mix.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base import control
from .._base.settings import ROUNDING_UNITS
from .._linalg import Map, divide, epsilon, positive, root
from .._problem.structure import chain_order, has_kinks_alone
from .._verify.polish import Split
from .._verify.polish.snapping import clusters_of, links_of
from ..operators._entrywise import magnitudes_times
from ..penalties import Penalty
from ..penalties._norms import GroupLasso, Isotropic, SparseGroup
from ..penalties._other import Blocks
from ._pattern import CLEARLY, Fit, prox_weights


class Face(NamedTuple):
    """A penalty near a fit, on a slice of y. Moves of that slice are the columns of a matrix."""

    entries: slice
    normals: Array | None  # rows that a move must be orthogonal to, besides the held entries
    root: Map  # R, for which R^T R is the penalty's curvature


def faces_of(h: Penalty, y: Array, s: Array, held: Array, start: int = 0) -> list[Face]:
    """A face for each part of h that is curved, or holds more than single entries."""
    if isinstance(h, Blocks):
        starts = start + np.cumsum([0, *h.sizes[:-1]])
        parts = zip(h.parts, *map(h.slices, (y, s, held)), starts.tolist(), strict=True)
        return [face for part in parts for face in faces_of(*part)]
    entries = slice(start, start + len(y))
    if has_kinks_alone(h, False):
        return []
    if isinstance(h, GroupLasso | Isotropic):
        return [Face(entries, None, _group_root(h, y))]
    # The prox at the weight w has the Jacobian (I + C / w)^-1 for the curvature C, and the
    # eigenvalue 0 along what is held.
    weights = lax.stop_gradient(prox_weights(h, y, s))
    jacobian = jax.linearize(lambda v: h.prox_each(v, 1 / weights), y + s / weights)[1]
    if h.separable:
        roots = _roots(jacobian(jnp.ones_like(y)), weights)[0]
        return [Face(entries, None, lambda moves: roots[:, None] * moves)]
    matrix = lax.stop_gradient(jax.vmap(jacobian)(jnp.eye(len(y), dtype=y.dtype)))
    slopes, vectors = jnp.linalg.eigh(matrix + jnp.diag(held.astype(y.dtype)))
    roots, fixed = _roots(slopes, weights)
    return [
        Face(entries, jnp.where(fixed[:, None], vectors.T, 0), (roots[:, None] * vectors.T).dot)
    ]


def coupled_entries(h: Penalty, size: int) -> int:
    """The order of the largest matrix that `faces_of` decomposes."""
    if isinstance(h, Blocks):
        return max(map(coupled_entries, h.parts, h.sizes))
    return 0 if h.separable or isinstance(h, GroupLasso | Isotropic) else size


def _roots(slopes: Array, weights: Array) -> tuple[Array, Array]:
    """The roots of the curvatures that give a prox these slopes, and where those are infinite."""
    rounding = CLEARLY * epsilon(slopes)
    fixed, flat = slopes <= rounding, slopes >= 1 - rounding
    return root(weights * (1 / jnp.where(fixed | flat, 1, slopes) - 1)), fixed


def _group_root(h: GroupLasso | Isotropic, y: Array) -> Map:
    """The norm of a group has the curvature 1 / |y| across y, and none along it."""
    count = h.count if isinstance(h, GroupLasso) else len(y) // h.axes
    groups = h.groups if isinstance(h, GroupLasso) else jnp.arange(len(y)) % count

    def sums(values: Array) -> Array:
        return jax.ops.segment_sum(values, groups, count)[groups]

    strengths = h.subgradient_size(y) * (1 - h.l1_ratio if isinstance(h, SparseGroup) else 1)
    norms = root(sums(y * y))
    along, roots = divide(y, norms)[:, None], root(divide(strengths, norms))[:, None]
    return lambda moves: roots * (moves - along * sums(along * moves))


def moves_of_y(fit: Fit, moves: Array) -> Array:
    """The moves of y, (q, m), that follow from m moves of x, (size, m)."""
    return jax.vmap(Split.of(fit.problem).terms[0].matvec, 1, 1)(moves)


def basis_of(fit: Fit, faces: list[Face], diagonal: Array) -> tuple[Array, Array]:
    """A square matrix whose columns span the pattern or are zero, and whether it is certain.

    `diagonal` is that of the Hessian, and decides which coefficients are expressed by the others.
    """
    fit, diagonal = lax.stop_gradient((fit, diagonal))
    A, loss, held = fit.problem.A, fit.problem.loss, fit.held
    basis = jnp.eye(loss.size, dtype=loss.dtype)
    if not A.shape[0]:
        return basis, jnp.asarray(True)
    if A.has_entries:
        found = clusters_of(links_of(A, loss.dtype), loss.dim, held)
        members = found.free[:, None] & (found.roots[:, None] == jnp.arange(loss.dim)[None, :])
        signs = jnp.where(found.opposed, -1, 1).astype(loss.dtype)
        basis = basis.at[: loss.dim, : loss.dim].set(jnp.where(members, signs[:, None], 0))
        held = held & ~found.joining & ~found.fixing
    normals = [(face.entries, face.normals) for face in faces if face.normals is not None]

    def with_other_rows() -> tuple[Array, Array]:
        term, moves = Split.of(fit.problem).terms[0], moves_of_y(fit, basis)
        sizes = jax.vmap(lambda v: jnp.abs(term.scaled(magnitudes_times(term.G, v))), 1, 1)
        terms = sizes(jnp.abs(basis))
        rows = [jnp.where(held[:, None], moves, 0), *(own @ moves[at] for at, own in normals)]
        bounds = [terms, *(jnp.abs(own) @ terms[at] for at, own in normals)]
        # A chain's rows are independent, so that none of them can cancel to rounding.
        unit = ROUNDING_UNITS * epsilon(basis) * loss.size**0.5
        unit = 0.0 if chain_order(A) and not normals else unit
        lengths = jnp.sqrt(positive(diagonal @ basis**2))
        return _null_space(basis, jnp.vstack(rows), unit * jnp.vstack(bounds), lengths)

    if normals:
        return with_other_rows()
    needed = control.any_lane(held.any())
    return control.cond(needed, with_other_rows, lambda: (basis, jnp.asarray(True)))


def _null_space(basis: Array, rows: Array, errors: Array, lengths: Array) -> tuple[Array, Array]:
    """The combinations of the basis on which the `rows` vanish, and whether their count is certain.

    This is Gaussian elimination with complete pivoting, in coordinates where the columns have the
    given `lengths`. `errors` follows each entry's rounding, and an entry within that becomes zero.
    """

    def cleaned(rows: Array, errors: Array) -> tuple[Array, Array]:
        real = jnp.abs(rows) > errors
        return jnp.where(real, rows, 0), jnp.where(real, errors, 0)

    rows, errors = cleaned(rows, errors)
    sizes = (jnp.abs(rows) / lengths[None, :]).max(axis=1, keepdims=True) * lengths[None, :]

    def eliminate(state: tuple[Array, ...]) -> tuple[Array, ...]:
        basis, rows, errors, certain = state
        i, j = jnp.unravel_index(jnp.argmax(divide(jnp.abs(rows), sizes)), rows.shape)
        pivot, others = jnp.abs(rows[i, j]), jnp.arange(len(lengths))[None, :] != j
        ratios = rows[i] / rows[i, j]
        ratio_errors = jnp.maximum(errors[i], jnp.abs(ratios) * errors[i, j]) / pivot
        added = jnp.maximum(
            jnp.outer(errors[:, j], jnp.abs(ratios)), jnp.outer(jnp.abs(rows[:, j]), ratio_errors)
        )
        left = jnp.where(others, rows - jnp.outer(rows[:, j], ratios), 0).at[i].set(0)
        return (
            jnp.where(others, basis - jnp.outer(basis[:, j], ratios), 0),
            *cleaned(left, jnp.maximum(errors, added)),
            certain & (pivot > CLEARLY * errors[i, j]),
        )

    start: tuple[Array, ...] = basis, rows, errors, jnp.asarray(True)
    last = control.while_loop(lambda state: (state[1] != 0).any(), eliminate, start)
    return last[0], last[3]

"""Spreads the rows of a data set over devices and hosts.

A dense X whose rows divide evenly needs nothing from here: `jax.device_put` it with a sharding
that splits its rows. These functions serve any number of rows, sparse X, and rows that each
process loads for itself. They pad with rows of weight zero, so pass the weights on to the loss.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ._base.mesh import with_auto_axes
from ._data import ShardedRows, SparseRows, convert, inputs, sparse
from ._data.segments import ColumnCopy, column_width, segmented, segments_for, width_for

__all__ = ["shard_local_rows", "shard_rows"]


def shard_rows(
    X: Any, targets: Any, *, weights: Any = None, mesh: Mesh | None = None
) -> tuple[Any, Array, Array]:
    """X, targets and weights, split by rows. With many processes, each passes the same data.

    The rows keep their order, and the padding comes last. Of a memory-mapped X, a process reads
    only the rows for its own devices.

    Args:
        X: (n, d), dense or SciPy sparse.
        targets: (n,) targets or labels, or (T, n) for `sweep`.
        weights: (n,) sample weights. None is all ones.
        mesh: The rows are split over all its axes. None is every device.

    Returns:
        The three with N >= n rows. A dense X comes back as a JAX array, and a sparse one as a
        pytree that only the losses can read.

    >>> from jadmm import losses
    >>> X, targets, weights = shard_rows([[1.0], [2.0]], [3.0, 2.0])
    >>> float(losses.squared(X, targets, weights=weights).value([1.0]))
    1.0
    """
    mesh, data = _checked_mesh(mesh), _checked(X, targets, weights)
    parts = data.split(mesh.size)
    return _assembled([parts[k] for k in _own_places(mesh)], mesh)


def shard_local_rows(
    X: Any, targets: Any, *, weights: Any = None, mesh: Mesh | None = None
) -> tuple[Any, Array, Array]:
    """One data set from the rows that each process has loaded for itself. All must call it.

    The arguments and results are those of `shard_rows`, but each process passes its own rows, and
    may have any number of them, or none. No row leaves its process, and every device is padded to
    the size of the fullest. Bad input on one process raises an error on all.

    >>> from jadmm import losses
    >>> X, targets, weights = shard_local_rows([[1.0], [2.0]], [3.0, 2.0])
    >>> float(losses.squared(X, targets, weights=weights).value([1.0]))
    1.0
    """
    mesh = _checked_mesh(mesh)
    try:
        parts = _checked(X, targets, weights).split(len(_own_places(mesh)))
    except (TypeError, ValueError):
        _exchange([True])  # the others are waiting to hear from this process
        raise
    if (failed := np.flatnonzero(_exchange([False]))).size:
        raise ValueError(f"the rows of process {failed[0]} were refused; its own error says why")
    return _assembled(parts, mesh)


class _Data(NamedTuple):
    """Some rows of a data set, with their targets and weights, in the host's memory."""

    X: Any  # an array, or a canonical CSR matrix
    targets: np.ndarray
    weights: np.ndarray

    def split(self, count: int) -> list["_Data"]:
        n = len(self.weights)
        size = -(-n // count)
        spans = (slice(min(k * size, n), min((k + 1) * size, n)) for k in range(count))
        return [_Data(self.X[s], self.targets[..., s], self.weights[s]) for s in spans]


def _checked(X: Any, targets: Any, weights: Any) -> _Data:
    """Checks shapes and types. The loss checks dense values later, on all devices at once."""
    if convert.is_scipy_sparse(X):
        X = convert.checked_csr(X, "X")
    else:
        X = np.asarray(inputs.numbers(X, "X"))
        convert.check_shape(X.shape, "X")
    n, targets = X.shape[0], np.asarray(inputs.numbers(targets, "targets"))
    if targets.ndim != 2 or targets.shape[1] != n:
        targets = inputs.vector(targets, "targets", n, "row of X")
    weights = np.ones(n) if weights is None else inputs.vector(weights, "weights", n, "row of X")
    return _Data(X, targets, np.asarray(weights))


def _checked_mesh(mesh: Any) -> Mesh:
    if mesh is None:
        current = jax.sharding.get_mesh()
        return Mesh(np.array(jax.devices()), ("rows",)) if current.empty else current
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh; found {type(mesh).__name__}")
    if len({device.process_index for device in mesh.devices.flat}) < jax.process_count():
        raise ValueError(f"mesh must hold a device of every process; found {mesh}")
    return mesh


def _own_places(mesh: Mesh) -> list[int]:
    """The positions in the flattened mesh of this process's devices."""
    me = jax.process_index()
    return [k for k, device in enumerate(mesh.devices.flat) if device.process_index == me]


def _exchange(numbers: Any) -> np.ndarray:
    """Gathers every process's integers on all of them, in shape (processes, len(numbers))."""
    own = np.array(numbers, np.int64)
    if jax.process_count() == 1:
        return own[None, :]
    from jax.experimental.multihost_utils import process_allgather

    # They travel as halves, since JAX may have 64-bit types turned off.
    with jax.set_mesh(None):
        return np.ascontiguousarray(process_allgather(own.view(np.int32))).view(np.int64)


def _agreed(what: str, number: int) -> None:
    """Raises an error on every process unless all of them hold the same number."""
    found = _exchange([number])[:, 0]
    if (found != number).any():
        raise ValueError(f"{what} must be the same on every process; found {found.tolist()}")


def _assembled(parts: list[_Data], mesh: Mesh) -> tuple[Any, Array, Array]:
    """Builds the global X, targets and weights from one part for each of this process's devices."""
    X, targets, _ = parts[0]
    is_sparse = convert.is_scipy_sparse(X)
    _agreed("the number of columns of X", X.shape[1])
    _agreed("whether X is sparse", is_sparse)
    _agreed("the number of sets of targets", len(targets) if targets.ndim == 2 else 0)
    size = int(_exchange([max(len(part.weights) for part in parts)]).max())
    n = inputs.count(size * mesh.size, "the number of rows of X")
    dtype = _common_dtype(X.dtype)
    # Whole-number targets must not become float64, which would widen a float32 X.
    real = _exchange([targets.dtype.kind not in "biu"]).any()
    target_dtype = _common_dtype(targets.dtype) if real else dtype

    def spread(own: Iterable[np.ndarray], axis: int = 0) -> Array:
        devices = mesh.devices.ravel()[_own_places(mesh)]
        arrays = [jax.device_put(array, d) for array, d in zip(own, devices, strict=True)]
        shape = [
            length * (mesh.size if k == axis else 1) for k, length in enumerate(arrays[0].shape)
        ]
        sharding = NamedSharding(mesh, PartitionSpec(*[None] * axis, mesh.axis_names))
        return jax.make_array_from_single_device_arrays(tuple(shape), sharding, arrays)

    if is_sparse:
        shards = _sparse_shards(parts, size, n, dtype, spread)
        X = ShardedRows(shards, n, with_auto_axes(mesh), mesh.axis_names)
    else:
        X = spread(_padded(part.X, size, 0, dtype) for part in parts)
    # Every coding of labels has a 1, and it is in the domain of the usual losses.
    own_targets = (_padded(part.targets.T, size, 1, target_dtype).T for part in parts)
    weights = spread(_padded(part.weights, size, 0, dtype) for part in parts)
    return X, spread(own_targets, targets.ndim - 1), weights


def _common_dtype(own: np.dtype) -> np.dtype:
    """The widest of the processes' floating types."""
    width = inputs.float_dtype(np.empty(0, own)).itemsize
    return np.dtype(f"f{_exchange([width]).max()}")


def _padded(array: np.ndarray, length: int, fill: Any, dtype: Any) -> np.ndarray:
    result = np.full((length, *array.shape[1:]), fill, dtype)
    with np.errstate(over="ignore"):
        result[: len(array)] = array
    return result


def _sparse_shards(
    parts: list[_Data], size: int, n: int, dtype: Any, spread: Callable[..., Array]
) -> SparseRows:
    """Spreads sparse parts as shards of `size` rows, padded with zeros to equally many entries."""
    own = sparse.measured(np.concatenate([np.diff(part.X.indptr) for part in parts]))
    bounds = _exchange(_padded(np.array(own), np.iinfo(np.int32).bits, own[-1], np.int64))
    # Any k rows hold no more than the k longest of each process, nor than k of the very longest.
    longest = tuple(
        min(int(bounds[:, k].sum()), int(bounds[:, 0].max()) << k)
        for k in range(n.bit_length() + 1)
    )
    entries = int(_exchange([max(part.X.nnz for part in parts)]).max())
    inputs.count(entries, "the number of non-zeros of X on one device", minimum=0)
    matrices, d = [part.X for part in parts], parts[0].X.shape[1]

    def on_devices(matrices: Iterable[Any], lines: int, width: int) -> list[Array]:
        count = segments_for(entries, lines, width)
        shards = [segmented(matrix, lines, count, width, dtype) for matrix in matrices]
        return list(map(spread, zip(*shards, strict=True)))

    width = width_for(entries, size)
    values, columns, owners, starts = on_devices(matrices, size, width)
    across, copy = column_width(segments_for(entries, size, width) * width, d), None
    if across is not None:
        copy = ColumnCopy(*on_devices((matrix.T.tocsr() for matrix in matrices), d, across))
    return SparseRows(values, columns, owners, starts, d, longest, copy)

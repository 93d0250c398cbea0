"""How arrays lie on a mesh of devices."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax import Array
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

F = TypeVar("F", bound=Callable[..., Any])


def is_spread(array: Any) -> bool:
    """Whether a concrete array lies on several devices."""
    return isinstance(array, Array) and array.sharding.num_devices > 1


def row_axes(array: Array) -> tuple[Mesh | AbstractMesh, tuple[str, ...]] | None:
    """The mesh of an array and the axes that split its rows, or None if the rows are not split.

    The mesh comes back with all its axes made Auto.
    """
    traced = isinstance(array, jax.core.Tracer)
    sharding = jax.typeof(array).sharding if traced else array.sharding
    if not isinstance(sharding, NamedSharding) or sharding.mesh.manual_axes:
        return None
    mesh, first = sharding.mesh, sharding.spec[0] if len(sharding.spec) else None
    axes = () if first is None else first if isinstance(first, tuple) else (first,)
    if traced and not axes:
        # A tracer does not show how Auto axes split it. If they do not, splitting costs nothing.
        for axis in mesh.auto_axes:
            axes += (axis,) * (len(array) % shard_count(mesh, (*axes, axis)) == 0)
    return (with_auto_axes(mesh), axes) if shard_count(mesh, axes) > 1 else None


def shard_count(mesh: Mesh | AbstractMesh, axes: tuple[str, ...]) -> int:
    """The number of pieces into which these axes of the mesh split an array."""
    return math.prod(mesh.shape[axis] for axis in axes)


def with_auto_axes(mesh: Mesh | AbstractMesh) -> Mesh | AbstractMesh:
    """The same mesh, with the compiler left to choose the shardings along every axis."""
    types = (AxisType.Auto,) * len(mesh.axis_names)
    if isinstance(mesh, Mesh):
        return Mesh(mesh.devices, mesh.axis_names, types)
    return mesh.update_axis_types(dict(zip(mesh.axis_names, types, strict=True)))


def compiler_shards(function: F) -> F:
    """Lets XLA choose the shardings inside `function`, also on a mesh with Explicit axes.

    Such axes would need an annotation on every gather and contraction over rows. The results come
    back on the caller's mesh, replicated.
    """

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        leaves, structure = jax.tree.flatten((args, kwargs))
        arrays = {k: leaf for k, leaf in enumerate(leaves) if isinstance(leaf, Array)}
        meshes = [jax.sharding.get_abstract_mesh()]
        meshes += [jax.typeof(array).sharding.mesh for array in arrays.values()]
        mesh = next((mesh for mesh in meshes if not mesh.empty), None)
        if mesh is None or not mesh.explicit_axes:
            return function(*args, **kwargs)

        def of_arrays(arrays: dict[int, Array]) -> Any:
            args, kwargs = jax.tree.unflatten(
                structure, (dict(enumerate(leaves)) | arrays).values()
            )
            return function(*args, **kwargs)

        def switched(arrays: dict[int, Array]) -> Any:
            with jax.sharding.use_abstract_mesh(mesh):
                options = {"axes": mesh.explicit_axes, "out_sharding": PartitionSpec()}
                return jax.sharding.auto_axes(of_arrays, **options)(arrays)

        return jax.jit(switched)(arrays)

    return cast(F, wrapped)

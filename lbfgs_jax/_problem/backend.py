"""Reading `backend=`."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from lbfgs_jax._problem.snapshot import is_eager
from lbfgs_jax._tracing import is_traced

_PLATFORMS = ("cpu", "gpu", "tpu")
_RECEIVE = jax.jit(lambda arrays: None, keep_unused=True)


def read_backend(backend: Any) -> Any:
    """A platform's name, a device, a mesh, or None to follow the inputs."""
    if backend is None or isinstance(backend, jax.Device | Mesh):
        return backend
    if not isinstance(backend, str):
        raise TypeError(
            f"`backend` must be 'cpu', 'gpu', 'tpu', a device or a Mesh, got {backend!r}."
        )
    if find_devices(backend):
        return backend
    present = ", ".join(repr(name) for name in _PLATFORMS if find_devices(name))
    raise ValueError(f"`backend` {backend!r} is not available. Present here: {present}.")


def find_devices(platform: str) -> list[Any]:
    try:
        return jax.local_devices(backend=platform) if platform else []
    except RuntimeError:
        return []


def check_transfers(inputs: Any) -> None:
    """Let a transfer guard judge the caller's data, as it does the arguments of a jitted call."""
    if jax.transfer_guard_host_to_device.value not in (None, "allow"):
        _RECEIVE([leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, np.ndarray)])


def beside(array: Any, tree: Any, backend: Any) -> Any:
    """`tree` on the one device of a result, which is the CPU if that was too large to stay."""
    if not is_traced(array) and getattr(array, "committed", False) and len(array.devices()) == 1:
        (backend,) = array.devices()
    return tree if isinstance(backend, Mesh) else place(tree, backend)


def describe(leaf: Any) -> jax.ShapeDtypeStruct:
    """What a program depends on: the shape, the dtype, and any device that it is committed to."""
    kind, place = jax.typeof(leaf), leaf.sharding if getattr(leaf, "committed", False) else None
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type, sharding=place)


def like_outputs(shapes: Any, inputs: Any) -> Any:
    """Outputs are committed to a device if an input is. Either may be described."""
    leaves = (
        a if isinstance(a, jax.ShapeDtypeStruct) else describe(a) for a in jax.tree.leaves(inputs)
    )
    place = next((leaf.sharding for leaf in leaves if leaf.sharding is not None), None)
    return jax.tree.map(lambda one: one.update(sharding=place), shapes)


def pin(number: Any, backend: Any) -> Any:
    """An integer that ties a program to the device. Under `jit`, `place` alone is ignored."""
    if backend is None or isinstance(backend, Mesh) or is_eager(()):
        return number
    if isinstance(backend, str):
        devices = find_devices(backend)
        if len(devices) > 1 and devices[0] in jax.local_devices():  # the inputs pick among them
            return number
        backend = devices[0]
    sharding = jax.sharding.SingleDeviceSharding(backend)
    return number + jax.lax.with_sharding_constraint(np.int32(0), sharding)


def place(tree: Any, backend: Any, batched: Sequence[bool] = ()) -> Any:
    """Move arrays to the backend. A mesh splits the `batched` leaves and copies the rest."""
    if backend is None:
        return tree
    backend = find_devices(backend)[0] if isinstance(backend, str) else backend

    def place_leaf(leaf: Any, is_batched: bool) -> Any:
        if not isinstance(backend, Mesh):
            stays = is_batched and isinstance(leaf, np.ndarray)  # it may not fit on the device
            return leaf if stays else jax.device_put(leaf, backend)
        if is_traced(leaf) or getattr(getattr(leaf, "sharding", None), "mesh", None) == backend:
            return leaf
        splits = is_batched and len(leaf) % backend.size == 0
        spec = jax.P(backend.axis_names) if splits else jax.P()
        return jax.device_put(leaf, jax.NamedSharding(backend, spec))

    leaves, structure = jax.tree.flatten(tree)
    return structure.unflatten(map(place_leaf, leaves, batched or [False] * len(leaves)))

"""A start for each curve, from the caller's function of its data."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lbfgs_jax._curves.data import DataSet, as_floats
from lbfgs_jax._problem.arrays import is_list_of_numbers
from lbfgs_jax._problem.snapshot import is_eager

_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def guess(start: Callable[..., Any], curves: DataSet) -> Any:
    """The parameters, with a row for each of the `curves`, which have one batch axis."""
    count, is_now = curves.size, is_eager(curves)
    if is_now and count:  # so that few sizes are compiled
        grain = 2 ** max(count.bit_length() - 3, 0)
        curves = curves.take(np.minimum(np.arange(-(-count // grain) * grain), count - 1))
    leaves, structure = jax.tree.flatten(curves.inputs[:2])
    is_own = jax.tree.leaves(curves.varies[:2])
    own = [_bridge_gaps(_native(leaf)) if varies else None for leaf, varies in zip(leaves, is_own)]
    own[-1] = as_floats(own[-1])

    def one(own: list[Any], convert: Callable[[Any], Any]) -> Any:
        shared = (convert(leaf) if hasattr(leaf, "shape") else leaf for leaf in leaves)
        found = start(*structure.unflatten(a if b is None else b for a, b in zip(shared, own)))
        is_flat = type(found) in (list, tuple) and not any(map(np.ndim, found))
        return convert(found) if is_flat or is_list_of_numbers(found) else found

    leaves = [None if varies else leaf for leaf, varies in zip(leaves, is_own)]
    try:
        rows = jax.vmap(lambda own: one(own, jnp.asarray))(own)
    except _NEEDS_VALUES as error:
        if not is_now or not count:
            raise TypeError("Under `jit` or `vmap`, `start` must use `jax.numpy`.") from error
        own = jax.device_get(own)
        each = (jax.tree.map(lambda rows: rows[at], own) for at in range(count))  # noqa: B023
        return jax.tree.map(lambda *rows: np.stack(rows), *(one(a, np.asarray) for a in each))
    if not is_eager(rows):
        return jax.tree.map(lambda leaf: lax.stop_gradient(leaf[:count]), rows)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], rows)


def _native(array: Any) -> Any:
    return array if array.dtype.isnative else as_floats(array)


@jax.jit
def _bridge_gaps(rows: Array) -> Array:
    """Each NaN becomes the last number before it, or else the first, so that `max` works."""
    is_known = rows == rows
    first = jnp.argmax(is_known, axis=1, keepdims=True)
    places = jnp.where(is_known, jnp.arange(rows.shape[1])[None], first)
    return jnp.take_along_axis(rows, lax.cummax(places, axis=1), axis=1)

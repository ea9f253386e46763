"""Blocks of fits, put back in the shape of the caller's batch."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lbfgs_jax._curves.result import Fit, map_fields
from lbfgs_jax._problem.arrays import is_array
from lbfgs_jax._problem.shards import widest_split
from lbfgs_jax._result import Status
from lbfgs_jax._tracing import is_traced


def assemble(parts: list[Fit], rows: Any, mask: Any, shape: tuple[int, ...]) -> Fit:
    """The `parts` hold the curves numbered `rows`. Outside `jit` NumPy does this, so that nothing
    is compiled."""
    fits, size, status = parts[0], math.prod(shape), parts[0].status
    if len(parts) == 1 and mask is None and len(shape) == 1 and not any(fits.model.is_shared):
        return fits
    xp: Any = jnp if is_traced((fits, mask)) or not status.is_fully_addressable else np
    if xp is np or len(parts) > 1:
        join = lambda *blocks: xp.concatenate(blocks) if is_array(blocks[0]) else blocks[0]
        fits = jax.tree.map(join, *parts)

    def own(array: Any) -> Any:
        if is_traced(mask):
            array = xp.where(_beside(mask.ravel(), array), array, _blank(array))
        elif len(rows) < size:  # those that were left out take a blank row after the others
            places = np.full(size, len(rows))
            places[rows] = np.arange(len(rows))
            blank = xp.full((1, *array.shape[1:]), _blank(array), array.dtype)
            array = xp.concatenate([array, blank])[places]
        return array.reshape(shape + array.shape[1:])

    # After a failure, any curve that has a value holds the last shared parameters.
    success = fits.success
    holds = xp.where(success.any(), success, xp.isfinite(fits.fun))
    summed = lambda array: xp.where(_beside(success, array), array, 0).sum(axis=0)
    fits = map_fields(fits, functools.partial(_pick_shared, holds, xp), own, summed)
    if mask is not None:
        excluded = xp.where(mask, fits.status, np.int32(Status.EXCLUDED))
        fits = dataclasses.replace(fits, status=excluded)
    if xp is jnp:
        return fits
    whole = status.sharding if status.committed else None
    if (split := widest_split(status)) is None:
        send = lambda array: jax.device_put(array, whole)
        return map_fields(fits, send, send)
    whole = jax.NamedSharding(split.mesh, jax.P())
    split = split._replace(axes=split.axes or split.mesh.axis_names)  # an uneven batch had none
    spread = split.sharding(shape[0]) if shape else whole
    return map_fields(fits, *(functools.partial(jax.device_put, device=a) for a in (whole, spread)))


def _pick_shared(holds: Any, xp: Any, array: Any) -> Any:
    """A reduction, unlike an index, suits a sharded axis."""
    least = -np.inf if jnp.issubdtype(array.dtype, jnp.floating) else np.iinfo(array.dtype).min
    value = xp.max(array, axis=0, initial=least, where=_beside(holds, array))
    return xp.where(holds.any(), value, _blank(array))


def _beside(flags: Any, array: Any) -> Any:
    return flags.reshape(len(flags), *[1] * (array.ndim - 1))


def _blank(array: Any) -> Any:
    return array.dtype.type(np.nan if jnp.issubdtype(array.dtype, jnp.inexact) else 0)

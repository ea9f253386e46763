"""The ring buffer: `size` rows, of which the newest overwrites the oldest.

A ring is a plain array. Its owner keeps `count`, the number of rows ever written, so that
several rings can share one counter.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def empty(size: int, row: Array) -> Array:
    """A ring of zero rows with the shape, dtype and sharding of `row`."""
    return jnp.broadcast_to(jnp.zeros_like(row), (size, *row.shape))


def slot(count: Array, size: int) -> Array:
    """Where row number `count` lives: the next row to write, and the oldest of a full ring."""
    return lax.rem(count, jnp.asarray(size, count.dtype))


def ages(count: Array, size: int) -> Array:
    """The age of each slot, 0 for the newest. A slot is filled if its age is below `count`."""
    return (count - 1 - jnp.arange(size, dtype=count.dtype)) % size


def get(ring: Array, index: Array) -> Array:
    """The row in slot `index`."""
    return lax.dynamic_index_in_dim(ring, index, keepdims=False, allow_negative_indices=False)


@jax.custom_batching.custom_vmap
def put(ring: Array, index: Array, row: Array) -> Array:
    """The ring with `row` in slot `index`, written in place."""
    return lax.dynamic_update_index_in_dim(ring, row, index, 0, allow_negative_indices=False)


@put.def_vmap
def _put_by_mask(size: int, batched: list[bool], *operands: Array) -> tuple[Array, Any]:
    # The default rule is a scatter, which fuses with nothing and runs lane by lane on CPUs.
    def put_one(ring: Array, index: Array, row: Array) -> Array:
        chosen = lax.broadcasted_iota(index.dtype, ring.shape, 0) == index
        return jnp.where(chosen, row, ring)

    axes = [0 if is_batched else None for is_batched in batched]
    return jax.vmap(put_one, axes, axis_size=size)(*operands), True

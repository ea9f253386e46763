"""A state's many small arrays as a few vectors.

A GPU takes a launch to update each array that a loop carries, and often another to copy it.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_WIDEST = 16  # entries of an array that is packed


class Packing:
    """For trees like `like`."""

    def __init__(self, like: Any) -> None:
        self._shapes, self._structure = jax.tree.flatten(like)
        self._tables: dict[Any, list[int]] = {}
        for place, leaf in enumerate(self._shapes):
            is_whole = leaf.dtype in (bool, np.int32)
            is_small = leaf.ndim <= 1 and 0 < leaf.size <= _WIDEST
            if is_small and (is_whole or jnp.issubdtype(leaf.dtype, jnp.floating)):
                key = np.dtype(np.int32) if is_whole else leaf.dtype
                self._tables.setdefault(key, []).append(place)

    def pack(self, tree: Any) -> tuple[list[Any], list[Any]]:
        leaves, tables = jax.tree.leaves(tree), []
        for dtype, places in self._tables.items():
            tables.append(
                jnp.concatenate([jnp.asarray(leaves[at], dtype).ravel() for at in places])
            )
        for place in itertools.chain(*self._tables.values()):
            leaves[place] = None
        return tables, leaves

    def unpack(self, packed: tuple[list[Any], list[Any]]) -> Any:
        leaves = list(packed[1])
        for table, places in zip(packed[0], self._tables.values()):
            end = 0
            for place in places:
                like = self._shapes[place]
                start, end = end, end + like.size
                leaves[place] = table[start:end].reshape(like.shape).astype(like.dtype)
        return self._structure.unflatten(leaves)

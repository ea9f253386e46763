"""Evaluating the objective on fewer lanes, as the last problems of a pool end."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

# Each share compiles the objective once more, which pays only in a pool wider than a CPU's.
_SHARES, _WIDE_POOL = (1 / 2, 1 / 4, 1 / 12, 1 / 36), 64


class Narrowing(NamedTuple):
    """Without its fields, every lane is evaluated."""

    level: Any = None  # 0 for every lane, else one more than the index of a share
    places: Any = None  # the needed lanes come first
    ranks: Any = None  # of each lane among them

    @classmethod
    def to(cls, needed: Array) -> "Narrowing":
        if needed.size < _WIDE_POOL:
            return cls()
        widths, counts = _widths(needed.size), jnp.cumsum(needed, dtype=jnp.int32)
        slots, lanes = jnp.where(needed, counts - 1, needed.size), jnp.arange(needed.size)
        places = jnp.zeros(widths[0], jnp.int32).at[slots].set(lanes.astype(jnp.int32), mode="drop")
        level = jnp.sum(counts[-1] <= jnp.asarray(widths), dtype=jnp.int32)
        return cls(level, places, jnp.maximum(counts - 1, 0))

    def call(self, function: Callable[[Any], Any]) -> Any:
        """`function(pick)`, where `pick` takes a few rows that include the needed ones.

        The outputs have a row for every lane, which means nothing where it was not needed.
        """
        on_all = lambda: function(lambda rows: rows)
        if self.level is None:
            return on_all()

        def on_some(width: int) -> Any:
            outputs = function(lambda rows: rows[self.places[:width]])
            return jax.tree.map(lambda rows: rows[self.ranks], outputs)

        narrower = (functools.partial(on_some, width) for width in _widths(self.ranks.size))
        return lax.switch(self.level, [on_all, *narrower])


def _widths(lanes: int) -> list[int]:
    return [int(lanes * share) for share in _SHARES]

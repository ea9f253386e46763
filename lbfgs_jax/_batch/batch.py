"""Which arrays of a `Problem` vary over which batch axes."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array, lax

from lbfgs_jax._linalg import ring


@dataclasses.dataclass(frozen=True)
class Batch:
    """Nested `vmap`s give several axes; one problem has none. Shared arrays are never copied."""

    shape: tuple[int, ...]
    varies: tuple[tuple[bool, ...], ...]  # per leaf and axis; a leaf leads with the axes it has

    @classmethod
    def single(cls, problem: Any) -> "Batch":
        return cls((), ((),) * len(jax.tree.leaves(problem)))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def nest(self, size: int, varies: Sequence[bool]) -> "Batch":
        """This batch inside one more axis."""
        axes = tuple((bool(outer), *inner) for outer, inner in zip(varies, self.varies))
        return Batch((size, *self.shape), axes)

    def resize(self, size: int) -> "Batch":
        return Batch((size, *self.shape[1:]), self.varies)

    def map(self, own: Callable[..., Any], shared: Callable[..., Any], *trees: Any) -> Any:
        """Apply `own` to the leaves that vary in the batch, and `shared` to the others."""
        structure = jax.tree.structure(trees[0])
        rows = zip(self.varies, *map(jax.tree.leaves, trees))
        return structure.unflatten((own if any(axes) else shared)(*row) for axes, *row in rows)

    def take(self, problem: Any, index: Array) -> Any:
        """Problem number `index`, counting over all axes in row-major order."""
        places = []
        for size in self.shape[:0:-1]:
            extent = lax.full_like(index, size)
            places.append(lax.rem(index, extent))
            index = lax.div(index, extent)
        places = [index, *places[::-1]]

        def take_leaf(leaf: Array, axes: tuple[bool, ...]) -> Array:
            for place, varies in zip(places, axes):
                leaf = ring.get(leaf, place) if varies else leaf
            return leaf

        leaves, structure = jax.tree.flatten(problem)
        return structure.unflatten(map(take_leaf, leaves, self.varies))

    def describe_one(self, problem: Any) -> Any:
        """The shapes and dtypes of a single problem."""
        leaves, structure = jax.tree.flatten(problem)
        return structure.unflatten(
            jax.ShapeDtypeStruct(kind.shape[sum(axes) :], kind.dtype, weak_type=kind.weak_type)
            for kind, axes in zip(map(jax.typeof, leaves), self.varies)
        )

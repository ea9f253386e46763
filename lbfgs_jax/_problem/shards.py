"""One problem whose arrays are spread over a mesh."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import lax

from lbfgs_jax._tracing import is_traced


class Split(NamedTuple):
    """The mesh axes that share an axis of an array."""

    mesh: Any
    axes: tuple[str, ...]

    @classmethod
    def of(cls, mesh: Any, entry: Any) -> "Split":
        """From an entry of a `PartitionSpec`."""
        return cls(mesh, (entry,) if isinstance(entry, str) else tuple(entry or ()))

    @property
    def shards(self) -> int:
        return math.prod(self.mesh.shape[axis] for axis in self.axes)

    def sharding(self, size: int, leading: int = 0) -> Any:
        """For an axis of `size` after `leading` others. JAX has no uneven shards."""
        splits = self.axes and size % self.shards == 0
        return jax.NamedSharding(
            self.mesh, jax.P(*[None] * leading, self.axes) if splits else jax.P()
        )

    def in_context(self) -> "Split":
        """The same split, on the mesh as `with_automatic_axes` has retyped it."""
        return self._replace(mesh=jax.sharding.get_abstract_mesh())


def sharding_of(leaf: Any) -> Any:
    """How an array is laid over a mesh of several devices, as far as is known, or None."""
    sharding: Any = getattr(jax.typeof(leaf) if is_traced(leaf) else leaf, "sharding", None)
    is_spread = isinstance(sharding, jax.NamedSharding) and sharding.mesh.size > 1
    return sharding if is_spread and not sharding.mesh.manual_axes else None


def widest_split(tree: Any) -> Split | None:
    """The split into most shards that any array has, or None off a mesh."""
    shardings = filter(None, map(sharding_of, jax.tree.leaves(tree)))
    splits = (Split.of(s.mesh, entry) for s in shardings for entry in (None, *s.spec))
    return max(splits, key=lambda split: split.shards, default=None)


def keep_sharded(
    function: Callable[..., Any], split: Split | None, size: int, static: Any, *inputs: Any
) -> Any:
    """`function(*static, *inputs)`, with each output that ends in an axis of `size` split on it."""
    call = lambda *inputs: function(*static, *inputs)
    if split is None or not split.axes:
        return call(*inputs)

    def lay_out(leaf: Any) -> Any:
        if leaf.shape[-1:] == (size,):
            return split.sharding(size, leaf.ndim - 1)
        return jax.NamedSharding(split.mesh, jax.P())

    if not split.mesh.explicit_axes:
        outputs = call(*inputs)
        return lax.with_sharding_constraint(outputs, jax.tree.map(lay_out, outputs))
    unsplit = jax.NamedSharding(split.mesh, jax.P())
    shapes = jax.eval_shape(lambda: with_automatic_axes(call, unsplit, *inputs))
    return with_automatic_axes(call, jax.tree.map(lay_out, shapes), *inputs)


def with_automatic_axes(function: Callable[..., Any], shardings: Any, *inputs: Any) -> Any:
    """On an explicit mesh each operation must name its sharding. Let the compiler choose."""
    axes = jax.tree.leaves(shardings)[0].mesh.explicit_axes
    return jax.sharding.auto_axes(function, axes=axes, out_sharding=shardings)(*inputs)

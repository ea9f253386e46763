"""The map between the caller's pytree and the flat real vector that the core works on."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lbfgs_jax._problem.arrays import is_list_of_numbers, is_table, read_array


@dataclasses.dataclass(frozen=True)
class Layout:
    """Leaves lie end to end; a complex leaf is its real parts, then its imaginary parts."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, x: Any, name: str = "x0") -> "Layout":
        leaves, tree = jax.tree.flatten(x)
        shapes = tuple(tuple(leaf.shape) for leaf in leaves)
        layout = cls(tree, shapes, tuple(np.dtype(leaf.dtype) for leaf in leaves))
        if layout.size == 0:
            raise ValueError(f"`{name}` is empty: it must hold at least one number.")
        return layout

    @property
    def sizes(self) -> list[int]:
        """How many real numbers each leaf holds."""
        return [
            math.prod(shape) * (2 if dtype.kind == "c" else 1)
            for shape, dtype in zip(self.shapes, self.dtypes)
        ]

    @property
    def size(self) -> int:
        return sum(self.sizes)

    @property
    def dtype(self) -> np.dtype:
        """The working dtype: the widest of the leaves, and at least float32."""
        wide = any(jnp.finfo(dtype).bits == 64 for dtype in self.dtypes)
        return np.dtype(np.float64 if wide else np.float32)

    @property
    def resolution(self) -> float:
        """The machine epsilon of the coarsest leaf."""
        return max(float(jnp.finfo(dtype).eps) for dtype in self.dtypes)

    def describe(self) -> Any:
        """The pytree with a shape and dtype in place of each leaf."""
        return self.tree.unflatten(map(jax.ShapeDtypeStruct, self.shapes, self.dtypes))

    def flatten(self, x: Any) -> Array:
        parts = []
        for leaf, dtype in zip(self.tree.flatten_up_to(x), self.dtypes):
            leaf = jnp.ravel(jnp.asarray(leaf))
            parts += [leaf.real, leaf.imag] if dtype.kind == "c" else [leaf]
        return jnp.concatenate([part.astype(self.dtype) for part in parts])

    def unflatten(self, flat: Array) -> Any:
        leaves = []
        for part, shape, dtype in zip(self.split(flat), self.shapes, self.dtypes):
            if dtype.kind == "c":
                part = jax.lax.complex(*jnp.split(part, 2))
            leaves.append(part.reshape(shape).astype(dtype))
        return self.tree.unflatten(leaves)

    def split(self, flat: Any) -> Sequence[Any]:
        """The part of the last axis that belongs to each leaf."""
        ends = np.cumsum(self.sizes).tolist()
        return [flat[..., end - size : end] for end, size in zip(ends, self.sizes)]

    def flatten_gradient(self, gradient: Any) -> Array:
        """For complex leaves, `jax.grad` gives the conjugate of the direction of ascent."""
        leaves = self.tree.flatten_up_to(gradient)
        return self.flatten(self.tree.unflatten(jnp.conj(jnp.asarray(leaf)) for leaf in leaves))

    def unflatten_gradient(self, flat: Array) -> Any:
        return jax.tree.map(jnp.conj, self.unflatten(flat))

    def round(self, flat: Array) -> Array:
        """The nearest point that the leaves can hold, so that steps are the steps really taken."""
        if self.resolution == np.finfo(self.dtype).eps:
            return flat
        # A cast down and up again would do, but XLA may drop such a pair.
        formats = map(jnp.finfo, self.dtypes)
        return jnp.concatenate(
            [
                jax.lax.reduce_precision(part, info.nexp, info.nmant)
                for part, info in zip(self.split(flat), formats)
            ]
        )

    def read_like(self, value: Any, name: str) -> Any:
        """`value` as a pytree of arrays with this layout's structure and shapes."""
        if is_list_of_numbers(value) and jax.tree_util.treedef_is_leaf(self.tree):
            value = np.asarray(value)
        leaves, tree = jax.tree.flatten(value)
        leaves = [
            read_array(leaf, name) if is_table(leaf) or np.ma.isMaskedArray(leaf) else leaf
            for leaf in leaves
        ]
        if tree != self.tree or tuple(getattr(a, "shape", ()) for a in leaves) != self.shapes:
            found = jax.tree.map(lambda leaf: getattr(leaf, "shape", ()), value)
            raise ValueError(
                f"`{name}` must have the structure and shapes of `x0`, "
                f"{self.tree.unflatten(self.shapes)}, got {found}."
            )
        return tree.unflatten(leaves)

"""A dense factor J of `H = J'J`, which takes changes of rank two in place."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._linalg.loops import rarely
from lbfgs_jax._linalg.vectors import dot

# Writing a large matrix costs two readings, so it takes in several changes at a time.
_LARGE, _CHANGES_AT_ONCE = 1024, 4


class Image(NamedTuple):
    """Of a vector v."""

    half: Array  # J v
    whole: Array  # H v


class Change(NamedTuple):
    """`J <- kept * J + left.T @ right`; or where `diagonal` is positive, `J <- diagonal * I`."""

    kept: Array
    left: Array
    right: Array
    diagonal: Array

    @classmethod
    def none(cls, x: Array, rank: int = 2) -> "Change":
        rows = jnp.zeros((rank, x.size), x.dtype)
        return cls(jnp.ones((), x.dtype), rows, rows, jnp.zeros((), x.dtype))


class Factor(NamedTuple):
    matrix: Array  # (n, n)
    waiting: Change | None  # the changes that a large matrix lacks, newest first
    count: Array  # type: ignore[assignment]  # of those

    @classmethod
    def identity(cls, x: Array) -> "Factor":
        waiting = Change.none(x, 2 * _CHANGES_AT_ONCE) if x.size >= _LARGE else None
        return cls(jnp.eye(x.size, dtype=x.dtype), waiting, jnp.int32(0))

    def image(self, vector: Array) -> Image:
        if self.waiting is None:
            half = dot(self.matrix, vector)
            return Image(half, dot(half, self.matrix))
        kept, left, right, _ = self.waiting
        half = kept * dot(self.matrix, vector) + dot(dot(right, vector), left)
        return Image(half, kept * dot(half, self.matrix) + dot(dot(left, half), right))

    def changed(self, change: Change) -> "Factor":
        if self.waiting is None:
            return self._replace(matrix=_apply(self.matrix, change))
        old, count = self.waiting, self.count + 1
        left = jnp.concatenate([change.left, old.left[:-2]])
        right = jnp.concatenate([change.right, change.kept * old.right[:-2]])
        waiting = Change(change.kept * old.kept, left, right, change.diagonal)
        is_due = (count == _CHANGES_AT_ONCE) | (change.diagonal > 0)
        matrix = rarely(is_due, _apply, self.matrix, waiting)
        waiting = lax.cond(is_due, lambda: Change.none(left[0], len(left)), lambda: waiting)
        return Factor(matrix, waiting, jnp.where(is_due, 0, count))


def _apply(matrix: Array, change: Change) -> Array:
    """Entry by entry: a matrix product would need room for a second matrix."""
    added = sum(left[:, None] * right for left, right in zip(change.left, change.right))
    index = jnp.arange(len(matrix), dtype=jnp.int32)
    restarted = jnp.where(index[:, None] == index, change.diagonal, 0)
    return jnp.where(change.diagonal > 0, restarted, change.kept * matrix + added)

"""Square roots of `rows @ rows.T`, and of its inverse, that keep the digits of `rows`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._linalg import ring
from lbfgs_jax._linalg.cholesky import diagonal, eliminate_row
from lbfgs_jax._linalg.loops import rarely
from lbfgs_jax._linalg.platform import either_form
from lbfgs_jax._linalg.vectors import dot, epsilon

_LIBRARY_WORK = 2**18  # multiplications, from which a matrix product repays its call on a CPU


class Conjugates(NamedTuple):
    """The inverse is `directions.T @ diag(weights) @ directions`."""

    directions: Array
    weights: Array  # 0 for a row that was left out. Its direction then lies in the null space.

    def times(self, vector: Array) -> Array:
        return dot(self.weights * dot(self.directions, vector), self.directions)

    def between(self, left: Array, right: Array) -> Array:
        """The bilinear form on each row of `left` and the same row of `right`."""
        return dot(dot(left, self.directions.T) * dot(right, self.directions.T), self.weights)

    @property
    def variances(self) -> Array:
        """The diagonal of the inverse."""
        return dot(self.weights, self.directions * self.directions)


class Root(NamedTuple):
    """`rows @ rows.T = S @ S.T`, with `S = norms[:, None] * factor`."""

    factor: Array  # (n, n), with rows of length 1 or 0
    norms: Array
    inverse: Conjugates  # of `factor @ factor.T`


def find_root(rows: Array, least: float) -> Root:
    """From the products of the rows, or where those lose too many digits, by Gram-Schmidt.

    `least` is that of `invert`.
    """
    size, eps, limits = len(rows), epsilon(rows), jnp.finfo(rows.dtype)
    gram = by_library = lambda: dot(rows, rows.T)
    if size * rows.size < _LIBRARY_WORK:
        by_rows = lambda: lax.map(lambda row: dot(rows, row), rows)
        gram = lambda: either_form(in_steps=by_rows, at_once=by_library)
    products = gram()
    squares = diagonal(products)
    scales = lax.rsqrt(squares)
    bordered = jnp.concatenate(
        [scales[:, None] * products * scales, jnp.eye(size, dtype=rows.dtype)], 1
    )

    def add_row(index: Array, done: Array) -> Array:
        row = eliminate_row(bordered, done, index)
        return ring.put(done, index, row * lax.rsqrt(ring.get(row, index)))

    factor, inverse = jnp.split(
        lax.fori_loop(0, size, add_row, jnp.zeros_like(bordered)), 2, axis=1
    )
    is_sound = (jnp.sum(inverse * inverse) < eps**-0.55) & (jnp.min(squares) > limits.tiny / eps**2)
    quick = Root(factor.T, jnp.sqrt(squares), Conjugates(inverse, jnp.ones_like(squares)))
    return rarely(~is_sound, lambda _, rows: _by_gram_schmidt(rows, least), quick, rows)


def _by_gram_schmidt(rows: Array, least: float) -> Root:
    largest = jnp.max(jnp.abs(rows), axis=1)
    rows, index = rows / jnp.where(largest > 0, largest, 1)[:, None], jnp.arange(len(rows))

    def eliminate(rows: Array, k: Array) -> tuple[Array, Array]:
        row = ring.get(rows, k)
        overlaps = dot(rows, row)
        pivot = ring.get(overlaps, k)
        scale = jnp.where(pivot > 0, lax.rsqrt(pivot), 0)
        column = jnp.where(index >= k, overlaps * scale, 0)
        return rows - (column * scale)[:, None] * row, column

    factor = lax.scan(eliminate, rows, index.astype(jnp.int32))[1].T
    lengths = jnp.sqrt(jnp.sum(factor * factor, axis=1))
    factor /= jnp.where(lengths > 0, lengths, 1)[:, None]
    return Root(factor, largest * lengths, invert(factor, least))


def invert(rows: Array, least: float) -> Conjugates:
    """Invert `rows @ rows.T`, leaving out each row within `least` of the earlier ones' span."""
    size, width = rows.shape
    index = jnp.arange(size, dtype=jnp.int32)

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        work, weights = carry
        line = ring.get(work, k)
        overlaps = dot(work[:, :width], line[:width])
        pivot = ring.get(overlaps, k)
        weight = jnp.where(pivot > least**2, 1 / pivot, 0)
        shares = jnp.where(index > k, overlaps * weight, 0)
        return work - shares[:, None] * line, jnp.where(index == k, weight, weights)

    start = (
        jnp.concatenate([rows, jnp.eye(size, dtype=rows.dtype)], axis=1),
        jnp.zeros_like(rows[:, 0]),
    )
    work, weights = lax.fori_loop(0, size, eliminate, start)
    return Conjugates(work[:, width:], weights)

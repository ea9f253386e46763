"""Square roots of `rows @ rows.T`, and of its inverse, that keep the digits of `rows`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._linalg import ring
from lbfgs_jax._linalg.cholesky import diagonal, factorise
from lbfgs_jax._linalg.loops import rarely
from lbfgs_jax._linalg.platform import either_form, unrolls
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
    factor, inverse, is_definite, _ = factorise(scales[:, None] * products * scales)
    is_sound = is_definite & (jnp.sum(inverse * inverse) < eps**-0.55)
    is_sound &= jnp.min(squares) > limits.tiny / eps**2
    quick = Root(factor.T, jnp.sqrt(squares), Conjugates(inverse, jnp.ones_like(squares)))
    return rarely(~is_sound, lambda _, rows: _by_gram_schmidt(rows, least), quick, rows)


def _by_gram_schmidt(rows: Array, least: float) -> Root:
    largest = jnp.max(jnp.abs(rows), axis=1)
    rows /= jnp.where(largest > 0, largest, 1)[:, None]
    _, overlaps, weights = _orthogonalise(rows, rows.shape[1], 0.0)
    factor = jnp.tril(overlaps.T) * jnp.sqrt(weights)
    lengths = jnp.sqrt(jnp.sum(factor * factor, axis=1))
    factor /= jnp.where(lengths > 0, lengths, 1)[:, None]
    return Root(factor, largest * lengths, invert(factor, least))


def invert(rows: Array, least: float) -> Conjugates:
    """Invert `rows @ rows.T`, leaving out each row within `least` of the earlier ones' span."""
    size, width = rows.shape
    # Beside the rows, the same operations turn the identity into conjugate directions.
    bordered = jnp.concatenate([rows, jnp.eye(size, dtype=rows.dtype)], axis=1)
    bordered, _, weights = _orthogonalise(bordered, width, least)
    return Conjugates(bordered[:, width:], weights)


def _orthogonalise(rows: Array, width: int, least: float) -> tuple[Array, Array, Array]:
    """Modified Gram-Schmidt on the first `width` columns.

    Returns the orthogonal rows; for each, its products with the rows as they then were; and the
    reciprocal of its square, or 0 if it is no longer than `least`.
    """
    index = jnp.arange(len(rows), dtype=jnp.int32)

    def eliminate(rows: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        row = ring.get(rows, k)
        overlaps = dot(rows[:, :width], row[:width])
        pivot = ring.get(overlaps, k)
        weight = jnp.where(pivot > least**2, 1 / pivot, 0)
        shares = jnp.where(index > k, overlaps * weight, 0)
        return rows - shares[:, None] * row, (overlaps, weight)

    rows, pivots = lax.scan(eliminate, rows, index, unroll=unrolls(len(rows)))
    return rows, *pivots

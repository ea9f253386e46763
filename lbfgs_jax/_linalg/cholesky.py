"""Cholesky factors, with their inverses, of small matrices.

They are loops of matrix-vector products, since a library call can neither stop at a bad pivot nor
say what is wrong there. Where that is not needed, an accelerator makes the call.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lbfgs_jax._linalg import ring
from lbfgs_jax._linalg.platform import either_form
from lbfgs_jax._linalg.vectors import dot


def inverse_factor(matrix: Array, least_pivot: float = 0.0) -> tuple[Array, Array, Array]:
    """L with `inv(matrix) = L' L`, and whether every pivot exceeds `least_pivot`.

    If one does not, L is unfinished, and the third result is a vector w with `w' matrix w` equal
    to that pivot. This is the inverse LDL' decomposition of Lu (1996), Algorithm 3.3.
    """
    size = len(matrix)
    bordered = _border(matrix)

    def unfinished(carry: tuple[Array, Array, Array, Array]) -> Array:
        index, _, _, pivot = carry
        return (index < size) & (pivot > least_pivot)

    def add_row(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        index, rows, _, _ = carry
        row = eliminate_row(bordered, rows, index)
        pivot = ring.get(row, index)
        return index + 1, ring.put(rows, index, row * lax.rsqrt(pivot)), row, pivot

    start = jnp.int32(0), jnp.zeros_like(bordered), bordered[0], jnp.full((), jnp.inf, matrix.dtype)
    _, rows, last, pivot = lax.while_loop(unfinished, add_row, start)
    return rows[:, size:], pivot > least_pivot, last[size:]


def definite_inverse_factor(matrix: Array, least_pivot: float) -> tuple[Array, Array]:
    """The first two results of `inverse_factor`. Without the second, the first means nothing."""

    def by_library() -> tuple[Array, Array]:
        factor, identity = lax.linalg.cholesky(matrix), jnp.eye(len(matrix), dtype=matrix.dtype)
        inverse = lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
        return inverse, jnp.all(diagonal(factor) ** 2 > least_pivot)

    return either_form(in_steps=lambda: inverse_factor(matrix, least_pivot)[:2], at_once=by_library)


def solve_gram(rows: Array, free: Array, vector: Array) -> Array:
    """Solve with the rows and columns `free` of `rows @ rows.T`, which is never formed.

    The other entries of the solution are zero.
    """
    size, index = free.size, jnp.arange(free.size)
    rows, vector = jnp.where(free[:, None], rows, 0), jnp.where(free, vector, 0)
    identity = jnp.eye(size, dtype=rows.dtype)

    # Modified Gram-Schmidt on the rows. Beside them the same row operations turn the identity
    # into conjugate directions.
    def eliminate(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, directions, solution = carry
        row, direction = rows[k], directions[k]
        overlaps = dot(rows, row)
        weight = jnp.where(overlaps[k] > 0, 1 / overlaps[k], 0)
        shares = jnp.where(index > k, overlaps * weight, 0)[:, None]
        solution += weight * dot(direction, vector) * direction
        return rows - shares * row, directions - shares * direction, solution

    def by_library() -> Array:
        triangle = jnp.linalg.qr(jnp.concatenate([rows.T, identity * ~free]), mode="r")
        return jnp.where(free, jax.scipy.linalg.cho_solve((triangle, False), vector), 0)

    by_loop = lambda: lax.fori_loop(0, size, eliminate, (rows, identity, jnp.zeros_like(vector)))[2]
    return either_form(in_steps=by_loop, at_once=by_library)


def find_dependence(gram: Array, share: float) -> tuple[Array, Array]:
    """Whether the earlier rows of V explain all but `share` of a row's square, for `gram = V V'`.

    If so, the second result is a w such that `w' V` is what remains of the first such row.
    Nobody needs the factor, so its rows are left unscaled, which saves a root and a pass over each.
    """
    size = len(gram)
    # Unlike `_border`'s, this identity is a constant: it is small, and needed at every update.
    bordered = jnp.concatenate([gram, np.eye(size, dtype=gram.dtype)], axis=1)
    least_pivots = share * diagonal(gram)

    def add_row(carry: Any) -> Any:
        index, rows, weights, _, _ = carry
        row = eliminate_row(bordered, rows, index, weights)
        pivot = ring.get(row, index)
        rows, weights = ring.put(rows, index, row), ring.put(weights, index, 1 / pivot)
        return index + 1, rows, weights, row, pivot <= ring.get(least_pivots, index)

    unfinished = lambda carry: (carry[0] < size) & ~carry[-1]
    empty = jnp.zeros_like(bordered), jnp.zeros_like(least_pivots)
    start = jnp.int32(0), *empty, bordered[0], jnp.asarray(False)
    *_, last, found = lax.while_loop(unfinished, add_row, start)
    return found, last[size:]


def orthonormalise(gram: Array, least_pivot: float) -> tuple[Array, Array]:
    """An orthonormal basis of the rows of V, found from `gram = V V'` alone.

    Returns T, such that the basis is the rows of `T V`, and the coordinates of V's rows in it.
    Directions in which no row reaches beyond `sqrt(least_pivot)` are left as zeros.
    """
    size = len(gram)
    bordered = _border(gram)

    def add_row(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, unexplained = carry
        # Taking the largest pivot first keeps a singular matrix's factor accurate.
        chosen = lax.argmax(unexplained, 0, jnp.int32)
        row = eliminate_row(bordered, rows, chosen)
        pivot = ring.get(row, chosen)
        row = jnp.where(pivot > least_pivot, row * lax.rsqrt(pivot), 0)
        return ring.put(rows, index, row), unexplained - row[:size] ** 2

    rows, _ = lax.fori_loop(0, size, add_row, (jnp.zeros_like(bordered), diagonal(gram)))
    return rows[:, size:], rows[:, :size].T


def diagonal(matrix: Array) -> Array:
    """The diagonal, as a strided slice: `jnp.diagonal` is a gather."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def _border(matrix: Array) -> Array:
    """Elimination turns `[A, I]` into `[R, inv(R')]`, where `A = R' R`."""
    return jnp.concatenate([matrix, jnp.eye(len(matrix), dtype=matrix.dtype)], axis=1)


def eliminate_row(
    bordered: Array, rows: Array, index: Array, weights: Array | None = None
) -> Array:
    column = lax.dynamic_index_in_dim(rows, index, 1, False, allow_negative_indices=False)
    return ring.get(bordered, index) - dot(column if weights is None else column * weights, rows)

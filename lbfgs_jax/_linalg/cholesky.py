"""Cholesky factors, with their inverses, of small matrices.

One loop of matrix-vector products makes them all, since a library call can neither stop at a bad
pivot nor say what is wrong there. Where that is not needed, an accelerator makes the call.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._linalg import ring
from lbfgs_jax._linalg.platform import either_form, unrolls
from lbfgs_jax._linalg.vectors import dot


class Cholesky(NamedTuple):
    """`matrix = factor.T @ diag(signs) @ factor`. A bad pivot leaves a row of zeros in both."""

    factor: Array
    inverse: Array  # of `factor.T`
    is_complete: Array  # no pivot was bad
    direction: Array  # a vector w with `w' matrix w` equal to the last pivot


def factorise(
    matrix: Array,
    least_pivot: Any = 0.0,
    *,
    stops: bool = False,
    pivoting: bool = False,
    signs: Any = None,
) -> Cholesky:
    """Eliminate `[matrix, I]` row by row, as in Lu (1996), Algorithm 3.3.

    Args:
        least_pivot: What a pivot must exceed: one number, or one for each row.
        stops: End at the first bad pivot. Such a loop makes a GPU wait.
        pivoting: Take the largest pivot first, which keeps a singular matrix's factor accurate.
        signs: Those of the pivots, for an indefinite matrix. Its pivots can cancel terms far above
            the diagonal, so `least_pivot` is then a share of the terms' total size.
    """
    size = len(matrix)
    bordered = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)

    def add_row(index: Array, carry: Any) -> Any:
        rows, _, is_complete, unexplained = carry
        chosen = lax.argmax(unexplained, 0, jnp.int32) if pivoting else index
        line = ring.get(bordered, chosen)
        column = lax.dynamic_index_in_dim(rows, chosen, 1, False, allow_negative_indices=False)
        row = line - dot(column if signs is None else signs * column, rows)
        pivot = ring.get(row, chosen)
        least = ring.get(least_pivot, chosen) if jnp.ndim(least_pivot) else least_pivot
        if signs is not None:
            pivot *= ring.get(signs, chosen)
            least *= jnp.abs(ring.get(line, chosen)) + dot(column, column)
        scaled = jnp.where(pivot > least, row * lax.rsqrt(pivot), 0)
        unexplained = unexplained - scaled[:size] ** 2 if pivoting else None
        return ring.put(rows, index, scaled), row, is_complete & (pivot > least), unexplained

    unexplained = diagonal(matrix) if pivoting else None
    carry = jnp.zeros_like(bordered), bordered[0], jnp.asarray(True), unexplained
    if stops:
        unfinished = lambda pair: (pair[0] < size) & pair[1][2]
        advance = lambda pair: (pair[0] + 1, add_row(*pair))
        carry = lax.while_loop(unfinished, advance, (jnp.int32(0), carry))[1]
    else:
        carry = lax.fori_loop(0, size, add_row, carry, unroll=unrolls(size))
    rows, last, is_complete, _ = carry
    return Cholesky(rows[:, :size], rows[:, size:], is_complete, last[size:])


def inverse_factor(matrix: Array, least_pivot: Any = 0.0) -> tuple[Array, Array, Array]:
    """L with `inv(matrix) = L' L`, and whether every pivot exceeds `least_pivot`.

    If one does not, L is unfinished, and the third result is a vector w with `w' matrix w` equal
    to that pivot.
    """
    return factorise(matrix, least_pivot, stops=True)[1:]


def definite_inverse_factor(
    matrix: Array, least_pivot: float, by_library: bool = False
) -> tuple[Array, Array]:
    """The first two results of `inverse_factor`. Without the second, the first means nothing."""

    def at_once() -> tuple[Array, Array]:
        factor, identity = lax.linalg.cholesky(matrix), jnp.eye(len(matrix), dtype=matrix.dtype)
        inverse = lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
        return inverse, jnp.all(diagonal(factor) ** 2 > least_pivot)

    if unrolls(len(matrix)):
        return factorise(matrix, least_pivot)[1:3]
    in_steps = at_once if by_library else lambda: inverse_factor(matrix, least_pivot)[:2]
    return either_form(in_steps=in_steps, at_once=at_once)


def diagonal(matrix: Array) -> Array:
    """The diagonal, as a strided slice: `jnp.diagonal` is a gather."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))

"""Directions that are conjugate in a symmetric matrix, which may be indefinite or singular.

This is symmetric elimination with complete pivoting, after Bunch and Parlett, "Direct methods for
solving symmetric indefinite systems of linear equations" (1971). Where they pivot on a 2 x 2 block,
we add one of its directions to the other, which moves the large entry onto the diagonal.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._linalg import ring
from lbfgs_jax._linalg.cholesky import diagonal

_DOMINANT = 0.64  # of the largest entry, that a diagonal pivot must have: (1 + sqrt(17)) / 8


class Conjugation(NamedTuple):
    """`mixes @ matrix @ mixes.T = diag(curvatures)`, but for the rows that are not resolved."""

    mixes: Array
    curvatures: Array
    is_resolved: Array


def conjugate(matrix: Array, is_first: Array, terms: Array, least: float) -> Conjugation:
    """The rows that `is_first` marks mix only with each other.

    A curvature is resolved if it exceeds the share `least` of its row's size, which is at least
    `terms`.
    """
    size, sizes = len(matrix), jnp.abs(matrix)
    # These are the diagonal of a definite matrix, and bring every entry of any other within 1.
    shares = jnp.where(sizes > 0, jnp.minimum(sizes / diagonal(sizes), 1), 0)
    shares = jnp.where(is_first[:, None] & ~is_first, 0, shares)
    squares = jnp.maximum(jnp.max(sizes * shares, axis=1), terms)
    scales = lax.rsqrt(jnp.where(squares > jnp.finfo(matrix.dtype).tiny, squares, 1))
    index = jnp.arange(size, dtype=jnp.int32)

    def eliminate(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        matrix, mixes, curvatures, waiting = carry
        is_open = waiting & (is_first | ~jnp.any(waiting & is_first))
        entries = jnp.where(is_open[:, None] & is_open, jnp.abs(matrix), -1)
        largest, own = jnp.max(entries, axis=1), diagonal(entries)
        is_paired = (jnp.max(own) < _DOMINANT * jnp.max(largest)) & (jnp.max(largest) > least)
        place = lax.argmax(jnp.where(is_paired, largest, own), 0, jnp.int32)
        partner = lax.argmax(ring.get(entries, place), 0, jnp.int32)
        add = lambda rows: ring.get(rows, place) + jnp.where(is_paired, ring.get(rows, partner), 0)
        line, mix, is_it = add(matrix), add(mixes), index == place
        pivot = add(line)
        shares = jnp.where(waiting & ~is_it & (jnp.abs(pivot) > least), line / pivot, 0)[:, None]
        mixes = jnp.where(is_it[:, None], mix, mixes - shares * mix)
        return matrix - shares * line, mixes, jnp.where(is_it, pivot, curvatures), waiting & ~is_it

    start = scales[:, None] * matrix * scales, jnp.diag(scales), 0 * scales, jnp.ones(size, bool)
    _, mixes, curvatures, _ = lax.fori_loop(0, size, eliminate, start)
    return Conjugation(mixes, curvatures, jnp.abs(curvatures) > least)

"""Tools for methods that keep a part of H as U U', and update the n x m factor itself.

A factor is stored as its transpose, m rows of length n. Rows that are not yet in use are zero.
"""

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._linalg import ring
from lbfgs_jax._linalg.vectors import dot, epsilon, safe_divide
from lbfgs_jax._matrices.pair import Pair


def normalised(pair: Pair) -> tuple[Array, Array, Array]:
    """s, y and B s, scaled so that s.y = 1.

    No update depends on that scale, and every scalar in one is then free of the objective's
    units, so that none overflows in float32.
    """
    factor = lax.rsqrt(pair.curvature)
    return factor * pair.step, factor * pair.change, -(factor * pair.length) * pair.grad_before


def reject(vector: Array, other: Array) -> Array:
    """The part of `vector` that is orthogonal to `other`."""
    return vector - safe_divide(dot(vector, other), dot(other, other)) * other


def unless_rounding(difference: Array, term: Array) -> Array:
    """`difference`, or zero if it is only the rounding error of a subtraction from `term`.

    XLA may compute such noise twice and differently, so dividing by its norm gives no unit vector.
    """
    is_noise = dot(difference, difference) < epsilon(term) ** 1.5 * dot(term, term)
    return jnp.where(is_noise, 0, difference)


def mix_across(vector: Array, other: Array, count: Array) -> Array:
    """`mix_to_drop` for the part of `vector` that is orthogonal to `other`."""
    return mix_to_drop(unless_rounding(reject(vector, other), vector), count)


def mix_to_drop(wanted: Array, count: Array) -> Array:
    """The unit vector z, such that the next update drops U z and puts its new column there.

    It is along `wanted` once all rows are in use. Before that, or if `wanted` vanishes, it
    picks the rows in turn.
    """
    size = wanted.size
    squared = dot(wanted, wanted)
    usable = (count >= size) & (squared > jnp.finfo(wanted.dtype).tiny ** 0.5) & (squared < jnp.inf)
    return jnp.where(
        usable, wanted * lax.rsqrt(squared), jnp.arange(size) == ring.slot(count, size)
    )


def exchange(rows: Array, mix: Array, column: Array) -> Array:
    """U (I - z z') + column z', whose square has `column` in place of U z."""
    return rows + mix[:, None] * (column - dot(mix, rows))


def square_times(rows: Array, vector: Array) -> Array:
    """U U' times `vector`."""
    return dot(dot(rows, vector), rows)

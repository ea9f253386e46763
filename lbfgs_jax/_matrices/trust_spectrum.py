"""The exact trust-region step from an eigendecomposition, in a fixed number of operations.

In the eigenvectors' coordinates, Newton's method on `1 / |step|` rises to the right shift from any
lower one (Nocedal and Wright, "Numerical Optimization", 2006, section 4.3).
"""

import jax.numpy as jnp
from jax import Array

from lbfgs_jax._linalg.vectors import dot, epsilon

_NEWTON_STEPS = 6


def solve(matrix: Array, gradient: Array, radius: Array) -> tuple[Array, Array, Array]:
    """The step for a gradient of length 1, its decrease, and whether it is Newton's."""
    curvatures, axes = jnp.linalg.eigh(matrix, symmetrize_input=False)
    slopes, lowest = dot(gradient, axes), jnp.minimum(curvatures[0], 0)
    # In the hard case, a slope at the level of rounding stands in for the one that is missing.
    least = epsilon(radius) * jnp.maximum(-lowest * radius, epsilon(radius))
    is_missing = (jnp.arange(slopes.size) == 0) & (curvatures <= 0) & (jnp.abs(slopes) < least)
    pulls = jnp.where(is_missing, jnp.where(slopes < 0, -least, least), slopes) / radius
    gaps = jnp.where(pulls == 0, 1, curvatures - lowest)

    shift = jnp.maximum(jnp.max(jnp.abs(pulls) - gaps), 0)
    for _ in range(_NEWTON_STEPS):
        squares = (pulls / (gaps + shift)) ** 2
        total = jnp.sum(squares)
        shift += jnp.maximum((jnp.sqrt(total) - 1) * total / jnp.sum(squares / (gaps + shift)), 0)
    step = -pulls / (gaps + shift)
    step *= radius / jnp.maximum(jnp.sqrt(dot(step, step)), 1)
    return dot(axes, step), -dot(step, slopes + curvatures * step / 2), shift == 0

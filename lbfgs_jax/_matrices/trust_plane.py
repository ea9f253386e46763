"""A trust-region step, and a bound on the best one, from two products and no factorisation.

Let V be an orthonormal basis of the plane of g and `H g`, where H inverts the model's matrix B.
Limiting `|V's|` in place of `|s|` relaxes the subproblem, so its best decrease is a ceiling. If
`V' H V` has as many negative eigenvalues as B, then B is definite across the plane, and minimising
across it leaves a problem in two variables with the matrix `inv(V' H V)`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._linalg.vectors import dot, epsilon

INVERSE_ERROR = 0.01  # an inverse that leaves a larger share of a vector unsolved is stale


class Relaxed(NamedTuple):
    vector: Array  # on the boundary; NaN if g is an eigenvector
    decrease: Array  # of the model at `vector`
    ceiling: Array  # no step decreases the model by more; infinite if that cannot be shown
    shift: Array  # makes B definite, if the ceiling is finite


def relax(
    matrix: Array, inverse: Array, negatives: Array, gradient: Array, newton: Array, radius: Array
) -> Relaxed:
    """Solve the relaxed subproblem roughly, for a gradient of length 1 and `newton = -H g`."""
    first = -dot(newton, gradient)
    across = newton + first * gradient
    across -= dot(across, gradient) * gradient  # the first pass may leave only rounding
    across *= lax.rsqrt(dot(across, across))
    image = dot(inverse, across)
    values, cosine, sine = _eigenpairs(first, dot(gradient, image), dot(across, image))
    curvatures, slopes = 1 / values, jnp.stack([cosine, -sine])

    # The least shift that keeps each coordinate within the radius. Refining it seldom pays.
    least_gaps = jnp.abs(slopes) / radius
    shift = jnp.maximum(jnp.max(least_gaps - curvatures), 0)
    coordinates = -slopes / jnp.maximum(curvatures + shift, least_gaps)
    ceiling = (shift * radius**2 - dot(slopes, coordinates)) / 2

    # The minimiser's image under B lies in the plane.
    major, minor = curvatures * coordinates
    on_gradient, on_across = cosine * major - sine * minor, sine * major + cosine * minor
    point = on_across * image - on_gradient * newton
    product = dot(matrix, point)
    share = radius * lax.rsqrt(dot(point, point))
    decrease = -share * dot(point, gradient + share / 2 * product)

    residual = product - on_gradient * gradient - on_across * across
    holds = (
        (jnp.sum(values < 0, dtype=negatives.dtype) == negatives)
        & (dot(residual, residual) <= INVERSE_ERROR**2 * (major**2 + minor**2))
        & (jnp.abs(values[1]) > jnp.abs(values[0]) * epsilon(radius) ** 0.5)  # else cancellation
    )
    return Relaxed(share * point, decrease, jnp.where(holds, ceiling, jnp.inf), shift)


def _eigenpairs(first: Array, coupling: Array, second: Array) -> tuple[Array, Array, Array]:
    """A symmetric 2 x 2 matrix's eigenvalues, the larger in size first, and that one's vector."""
    mean, half = (first + second) / 2, (first - second) / 2
    spread = jnp.copysign(jnp.sqrt(half**2 + coupling**2), mean)
    major = mean + spread
    # Of the eigenvector's two formulas, the one without cancellation.
    agrees = half * spread >= 0
    cosine = jnp.where(agrees, spread + half, coupling)
    sine = jnp.where(agrees, coupling, spread - half)
    unit = lax.rsqrt(cosine**2 + sine**2)
    return jnp.stack([major, (first * second - coupling**2) / major]), unit * cosine, unit * sine

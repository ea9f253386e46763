"""The symmetric rank-one update of a dense matrix and its inverse, and the step that they give.

`sr1` holds such a matrix for the whole space, and `lsr1` for the span of its pairs. Equation
numbers are those of Lu, "A study of the limited memory SR1 method in practice" (1996).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lbfgs_jax._linalg.vectors import dot, epsilon
from lbfgs_jax._matrices import trust_step
from lbfgs_jax._matrices.trust_step import Step

# The initial curvature exceeds the least that keeps B positive definite this many times.
DEFINITE_MARGIN = 1.1
_LEAST_COSINE = 1e-7  # rho in (2.17)
_ROUNDING = 16  # the error of a short sum, in units of the last place of its terms


class Hessian(NamedTuple):
    """`B = scale * matrix`, so that the objective's units never enter a product."""

    matrix: Array
    inverse: Array  # of `matrix`
    negatives: Array  # how many eigenvalues are negative
    scale: Array  # in `lsr1`, also the curvature in every direction that no update has touched

    @classmethod
    def identity(cls, size: int, scale: Array) -> "Hessian":
        eye = jnp.eye(size, dtype=scale.dtype)
        return cls(eye, eye, jnp.int32(0), scale)

    def update(self, step: Array, change: Array, optimal_scaling: bool) -> tuple["Hessian", Array]:
        """Make `B step = change` for a step of length 1, if that is safe. Also says if it was."""
        rounding = _ROUNDING * epsilon(step)
        y, image = change / self.scale, dot(self.matrix, step)
        omega, allowed = jnp.ones_like(self.scale), jnp.asarray(True)
        if optimal_scaling:
            omega, allowed = _optimal_scale(
                dot(y, dot(self.inverse, y)), dot(y, step), dot(step, image)
            )
        residual = y / omega - image
        pulled = dot(self.inverse, residual)
        eta, overlap = dot(residual, step), dot(residual, pulled)
        least = max(_LEAST_COSINE, rounding) * jnp.sqrt(dot(residual, residual))
        is_safe = jnp.abs(eta) > least + rounding * jnp.sqrt(dot(image, image))

        # The update multiplies the determinant by this. Where the objective is linear it would be
        # zero, so the update stops short by a rounding error and the inverse still exists.
        growth = 1 + overlap / eta
        is_singular = jnp.abs(growth) < rounding
        growth = jnp.where(is_singular, rounding, growth)
        eta = jnp.where(is_singular, overlap / (rounding - 1), eta)

        applies = allowed & is_safe & jnp.isfinite(dot(pulled, pulled) / (eta * growth))
        crossing = jnp.where(applies & (growth < 0), jnp.where(eta < 0, 1, -1), 0)
        updated = Hessian(
            _add_square(self.matrix, residual, eta, applies),
            _add_square(self.inverse, pulled, -eta * growth, applies),
            self.negatives + crossing.astype(jnp.int32),
            self.scale * omega,
        )
        return updated, applies

    def step(self, direction: Array, slope: Array, radius: Array) -> tuple[Step, Array]:
        """The step for the gradient `slope * direction`, and whether `inverse` has gone stale."""
        unit = slope / self.scale  # the length of the step that `scale * I` would give
        # Beyond these limits squares would overflow, and the step's direction no longer changes.
        limit = epsilon(radius) ** -2
        relative = jnp.clip(radius / unit, 1 / limit, limit)
        step, is_stale = trust_step.solve(
            self.matrix, self.inverse, self.negatives, direction, relative
        )
        unit = jnp.minimum(unit, radius * limit)
        return Step(unit * step.vector, unit * step.decrease * slope, step.is_newton), is_stale


def _optimal_scale(a: Array, b: Array, c: Array) -> tuple[Array, Array]:
    """Omega of Algorithm 4.1, from y'Hy, y's and s'Bs, and whether B can stay positive definite.

    Of the algorithm's two roots the smaller always has the larger psi. This is its reciprocal.
    """
    omega = a / b * (1 + jnp.sqrt(jnp.maximum(1 - (b / a) * (b / c), 0)))
    exists = (b > 0) & (omega > 0) & jnp.isfinite(omega)
    # Where b = a, as after the scaling y'y / y's, an unscaled update would make B singular.
    scales = exists & (b <= a * (1 + epsilon(a) ** 0.5))
    return jnp.where(scales, omega, 1), exists


def _add_square(matrix: Array, vector: Array, denominator: Array, applies: Array) -> Array:
    """`matrix + vector vector' / denominator`, symmetric to the last bit."""
    root = jnp.where(applies, vector / jnp.sqrt(jnp.abs(denominator)), 0)
    return matrix + jnp.where(denominator < 0, -root, root)[:, None] * root

"""A step with its change of gradient."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lbfgs_jax._linalg.vectors import dot, epsilon


class Pair(NamedTuple):
    """What one accepted step shows of the curvature."""

    step: Array  # s
    change: Array  # y, the change of the gradient
    curvature: Array  # s.y
    change_squared: Array  # y.y
    grad_before: Array  # the gradient at the start of the step
    length: Array  # t in s = t d, so that B s = -t g for an unconstrained step

    @classmethod
    def of(cls, step: Array, change: Array, grad_before: Array, length: Array) -> "Pair":
        return cls(step, change, dot(step, change), dot(change, change), grad_before, length)

    def is_usable(self) -> Array:
        """Whether the curvature is positive, and far enough from underflow to divide by."""
        least = float(jnp.finfo(self.step.dtype).tiny) / epsilon(self.step)
        scale = self.curvature / self.change_squared
        return (self.curvature > least) & (scale > 0) & jnp.isfinite(scale)

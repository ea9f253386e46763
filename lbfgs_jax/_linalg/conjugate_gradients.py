"""Conjugate gradients: Nocedal and Wright, "Numerical Optimization" (2006), algorithm 5.2."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lbfgs_jax._linalg.vectors import dot

Product = Callable[[Array], Array]


class Conjugate(NamedTuple):
    """Conjugate gradients, under way."""

    solution: Array
    residual: Array
    direction: Array
    square: Array  # of the residual
    gain: Array  # the target times the solution
    last_gain: Array
    curvature: Array  # along the direction
    largest: Array  # curvature so far, for a direction of length 1
    least: Array
    is_stuck: Array  # at a direction whose curvature is negative, or lost in rounding
    iterations: Array

    def is_gaining(self, share: float) -> Array:
        """Whether the last iteration gained this share of the mean (Nash and Sofer, 1990)."""
        return self.iterations * self.last_gain >= share * self.gain


def conjugate_gradients(
    loop: Any, operator: Product, target: Array, goes_on: Callable[[Conjugate], Array], least: float
) -> Conjugate:
    """Solve for a `target` of about size 1. The share `least` of a curvature is resolved."""
    zero = jnp.zeros((), target.dtype)
    scalars = dot(target, target), zero, zero, zero, zero, zero, zero > 0, jnp.int32(0)
    start = 0 * target, target, target, *scalars
    iterate = lambda state: _conjugate(state, operator(state.direction), least)
    return loop(lambda state: ~state.is_stuck & goes_on(state), iterate, Conjugate(*start))


@jax.jit
def _conjugate(state: Conjugate, image: Array, least: Any) -> Conjugate:
    curvature, length = dot(state.direction, image), dot(state.direction, state.direction)
    largest = jnp.maximum(state.largest, curvature / length)
    is_stuck = ~(curvature > least * largest * length)
    step = jnp.where(is_stuck, 0, state.square / curvature)
    residual = jnp.where(is_stuck, state.residual, state.residual - step * image)
    square = dot(residual, residual)
    direction = residual + square / state.square * state.direction
    return Conjugate(
        state.solution + step * state.direction,
        residual,
        jnp.where(is_stuck, state.direction, direction),
        square,
        state.gain + step * state.square,
        step * state.square,
        curvature,
        largest,
        jnp.where(state.iterations == 0, largest, jnp.minimum(state.least, curvature / length)),
        is_stuck,
        state.iterations + 1,
    )

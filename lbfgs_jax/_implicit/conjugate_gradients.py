"""Conjugate gradients that say whether they succeeded, which JAX's own do not."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._linalg.vectors import dot, epsilon, max_abs_or_nan

Operator = Callable[[Array], Array]

# Rounding costs a badly conditioned system many more iterations than it has variables.
_ITERATIONS_PER_VARIABLE, _MOST_ITERATIONS = 100, 50_000


class Solved(NamedTuple):
    solution: Array
    residual: Array  # these two are largest entries, over the target's
    gain: Array  # of the solution
    least_curvature: Array  # along any direction that was tried


class _Iterate(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    square: Array  # of the residual
    iterations: Array
    least_curvature: Array


def conjugate_gradients(operator: Operator, target: Array, tolerance: float) -> Solved:
    """Solve for an operator of size 1. It stops at a direction with no curvature to speak of."""
    size = max_abs_or_nan(target)
    target = target / jnp.where(size > 0, size, 1)  # so that no square underflows
    limit = min(_ITERATIONS_PER_VARIABLE * target.size, _MOST_ITERATIONS)

    def unfinished(state: _Iterate) -> Array:
        is_far = max_abs_or_nan(state.residual) > tolerance
        return is_far & (state.least_curvature > epsilon(target)) & (state.iterations < limit)

    def iterate(state: _Iterate) -> _Iterate:
        square = dot(state.residual, state.residual)
        direction = state.residual + square / state.square * state.direction
        image = operator(direction)
        bend = dot(direction, image)
        least = jnp.minimum(state.least_curvature, bend / dot(direction, direction))
        step = jnp.where(least > epsilon(target), square / bend, 0)
        solution, residual = state.solution + step * direction, state.residual - step * image
        return _Iterate(solution, residual, direction, square, state.iterations + 1, least)

    zero, one = jnp.zeros_like(target), jnp.ones_like(size)
    last = lax.while_loop(unfinished, iterate, _Iterate(zero, target, zero, one, jnp.int32(0), one))
    # The recurrence can report a small residual that the solution does not have.
    residual = max_abs_or_nan(target - operator(last.solution))
    gain = max_abs_or_nan(last.solution)
    return Solved(last.solution * size, residual, gain, last.least_curvature)

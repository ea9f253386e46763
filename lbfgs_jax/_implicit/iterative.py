"""The system of a derivative, solved by conjugate gradients on Hessian-vector products."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._implicit.system import (
    Answer,
    Gradient,
    Parts,
    Solution,
    allowed_error,
    nearby,
    passing_curvature,
)
from lbfgs_jax._linalg.conjugate_gradients import conjugate_gradients
from lbfgs_jax._linalg.vectors import dot, epsilon, max_abs_or_nan, norm, safe_divide, scatter
from lbfgs_jax._optimality.active_set import find_fixed
from lbfgs_jax._optimality.krylov import equilibrate
from lbfgs_jax._optimality.oracle import Product

# Rounding costs a badly conditioned system many more iterations than it has variables.
_ITERATIONS_PER_VARIABLE, _MOST_ITERATIONS = 100, 50_000
_SOFT = 0.25  # a curvature below this power of epsilon may be there only because `x` is inexact
_ROUGH = 1e-2  # the tolerance of the solves that find out


class _Solved(NamedTuple):
    solution: Array
    residual: Array  # these two are largest entries, over the target's
    gain: Array  # of the solution
    least_curvature: Array  # along any direction that was tried


def solve_iteratively(
    gradient: Gradient, at: Solution, right_side: Parts, is_forward: bool
) -> Answer:
    """For a problem without rows."""
    hessian = jax.linearize(lambda x: gradient(x, at.data), at.x)[1]
    is_on_bound = find_fixed(at, jnp.zeros_like(at.x)) & _is_at_a_bound(at)
    scales = equilibrate(lax.while_loop, hessian, (~is_on_bound).astype(at.x.dtype))[0]
    fixed = is_on_bound | find_fixed(at, scales)
    is_idle, scales = ~fixed & (scales == 0), jnp.where(fixed, 0, scales)
    scaled = lambda vector: jnp.where(scales == 0, 0, scales * vector)
    operator = jax.jit(lambda vector: scaled(hessian(scaled(vector))))
    solve = functools.partial(_solve, operator)
    rounding, allowed = epsilon(at.x), allowed_error(at.x)

    forces, pinned = right_side.x, jnp.zeros_like(at.x)
    if at.region.has_bounds:
        pinned = jnp.where(fixed, right_side.bounds, 0)
        forces -= hessian(pinned)
    # Backward, the error of a gradient is the residual's. Forward, the conditioning multiplies it.
    tolerance = rounding ** (0.9 if is_forward else 0.75)
    solved = solve(scaled(forces), tolerance)
    z = pinned + scaled(solved.solution)
    bounds = jnp.where(fixed, right_side.x - hessian(z), 0) if at.region.has_bounds else None

    softest, is_soft = solved.solution, solved.gain > rounding**-_SOFT
    if is_forward:  # what the Hessian does not determine of a known answer does not come back
        known = jnp.where(scales == 0, 0, scatter(z.size, 4, z.dtype))
        found = solve(operator(known), tolerance)
        is_loose = jnp.abs(found.solution - known) > allowed
        is_soft = (found.least_curvature < rounding**_SOFT) & ~jnp.any(is_loose)
        softest = solve(jnp.where(is_soft, known, 0), _ROUGH).solution

    # A Newton step further on, see what is left of a slight curvature, and of none.
    newton = solve(jnp.where(is_soft, -scaled(at.grad), 0), _ROUGH).solution
    softest = safe_divide(softest, norm(softest))
    point = nearby(at, scaled(newton), is_idle)
    slopes, bends = jax.jvp(lambda x: gradient(x, at.data), (point,), (scaled(softest),))
    passing = passing_curvature(dot(softest, operator(softest)), dot(softest, scaled(bends)))
    is_ignored, is_flat = is_idle & (slopes == 0), is_idle & (slopes != 0)

    is_accurate = solved.residual + jnp.maximum(rounding, passing) * solved.gain <= allowed
    is_accurate &= jnp.all(~is_flat | (forces == 0))
    is_passing = (passing > 0) & (jnp.abs(softest) > allowed * max_abs_or_nan(softest))
    is_loose = is_loose | is_passing if is_forward else is_passing
    return Answer(Parts(z, bounds, None), is_accurate, is_ignored, is_flat, is_loose)


def _is_at_a_bound(at: Solution) -> Array:
    if not at.region.has_bounds:
        return jnp.asarray(False)
    return (at.x == at.region.lower) | (at.x == at.region.upper)


def _solve(operator: Product, target: Array, tolerance: float) -> _Solved:
    """For an operator of size 1. It stops at a direction with no curvature to speak of."""
    size = max_abs_or_nan(target)
    target = target / jnp.where(size > 0, size, 1)  # so that no square underflows
    most = min(_ITERATIONS_PER_VARIABLE * target.size, _MOST_ITERATIONS)
    goes_on = lambda state: (max_abs_or_nan(state.residual) > tolerance) & (state.iterations < most)
    last = conjugate_gradients(lax.while_loop, operator, target, goes_on, epsilon(target))
    # The recurrence can report a small residual that the solution does not have.
    residual = max_abs_or_nan(target - operator(last.solution))
    least = jnp.where(last.iterations > 0, last.least, 1)
    return _Solved(last.solution * size, residual, max_abs_or_nan(last.solution), least)

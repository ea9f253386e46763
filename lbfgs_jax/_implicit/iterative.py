"""The system of a derivative, solved by conjugate gradients on Hessian-vector products."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._implicit.active import find_fixed
from lbfgs_jax._implicit.conjugate_gradients import Operator, conjugate_gradients
from lbfgs_jax._implicit.system import (
    Answer,
    Gradient,
    Parts,
    Solution,
    allowed_error,
    nearby,
    passing_curvature,
)
from lbfgs_jax._linalg.vectors import dot, epsilon, max_abs_or_nan, norm, safe_divide, scatter

_PROBES = 4  # products that estimate the sizes of the Hessian's rows
_SWEEPS = 8  # each halves the decades between the variables' scales
# Rows between these multiples of the typical size may differ by the probes' chance alone.
_LEAST_EVEN, _MOST_EVEN = 1 / 32, 4
_SOFT = 0.25  # a curvature below this power of epsilon may be there only because `x` is inexact
_ROUGH = 1e-2  # the tolerance of the solves that find out


def solve_iteratively(
    gradient: Gradient, at: Solution, right_side: Parts, is_forward: bool
) -> Answer:
    """For a problem without rows."""
    hessian = jax.linearize(lambda x: gradient(x, at.data), at.x)[1]
    is_on_bound = find_fixed(at, jnp.zeros_like(at.x)) & _is_at_a_bound(at)
    scales = _find_scales(hessian, ~is_on_bound, at.x)
    fixed = is_on_bound | find_fixed(at, scales)
    is_idle, scales = ~fixed & (scales == 0), jnp.where(fixed, 0, scales)
    scaled = lambda vector: jnp.where(scales == 0, 0, scales * vector)
    operator = jax.jit(lambda vector: scaled(hessian(scaled(vector))))
    solve = functools.partial(conjugate_gradients, operator)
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
        known = jnp.where(scales == 0, 0, scatter(z.size, _PROBES, z.dtype))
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


def _find_scales(hessian: Operator, free: Array, x: Array) -> Array:
    """Scales that bring the free rows of the Hessian to size 1; zero for the rest, and for zeros.

    This is Ruiz's equilibration, with the rows' sizes estimated from products with fixed probes.
    """

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        scales, count, _ = carry
        add = lambda seed, total: total + jnp.abs(hessian(scales * scatter(x.size, seed, x.dtype)))
        sizes = scales * lax.fori_loop(0, _PROBES, add, jnp.zeros_like(x)) / _PROBES
        counts = (scales != 0) & (sizes != 0)
        sizes = jnp.where(counts, sizes, 1)
        typical = jnp.exp(jnp.sum(jnp.log(sizes)) / jnp.maximum(jnp.sum(counts), 1))
        is_uneven = counts & ((sizes < _LEAST_EVEN * typical) | (sizes > _MOST_EVEN * typical))
        # Variables that are alike keep one scale, since noise in it would cost iterations.
        is_done = (count == 0) & ~jnp.any(is_uneven)
        scales = jnp.where(counts, scales * lax.rsqrt(jnp.where(is_done, typical, sizes)), 0)
        return scales, count + 1, is_done

    start = free.astype(x.dtype), jnp.int32(0), jnp.asarray(False)
    return lax.while_loop(lambda carry: ~carry[2] & (carry[1] < _SWEEPS), sweep, start)[0]

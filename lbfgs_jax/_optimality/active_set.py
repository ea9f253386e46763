"""The active set: which limits a certificate, a covariance or a derivative holds as equalities.

The curvature turns a force into a distance: under a force `f`, a variable of scale `s` moves by
`f s^2`. A limit is strongly active if that would carry the solution to it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lbfgs_jax._constraints.balance import shared_sizes, unit_rows
from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._constraints.slacks import noise_level
from lbfgs_jax._linalg.vectors import dot, epsilon, max_abs
from lbfgs_jax._optimality.elimination import Elimination, eliminate
from lbfgs_jax._tracing import select


class Solution(NamedTuple):
    """A point with its multipliers. Nonlinear constraints are rows of the region, as tangents."""

    x: Array
    grad: Array
    data: Any
    region: FeasibleSet
    bound_multipliers: Any
    row_multipliers: Any


class Face(NamedTuple):
    """The held limits of a problem with rows, over the scaled variables that are not fixed."""

    normals: Array  # of the bounds, if there are any, and then the rows; zero unless active
    lengths: Array  # by which each normal was divided
    elimination: Elimination


def faces_upper(values: Array, multipliers: Array, lower: Array, upper: Array) -> Array:
    """Which of its limits a constraint may hold: its multiplier's, or else the nearer one."""
    return jnp.where(multipliers == 0, upper - values < values - lower, multipliers > 0)


def find_fixed(at: Solution, scales: Array) -> Array:
    """The variables on a strongly active bound. A scale of 0 stands for no curvature."""
    x, region, multipliers = at.x, at.region, at.bound_multipliers
    if not region.has_bounds:
        return jnp.zeros(x.size, bool)
    is_upper = faces_upper(x, multipliers, region.lower, region.upper)
    distances = jnp.where(is_upper, region.upper - x, x - region.lower)
    # Without rows the gradient is the force, even on a bound that the run stopped short of.
    forces = multipliers if region.has_rows else -at.grad
    reaches = jnp.where(is_upper, forces, -forces) * scales * scales > distances
    is_on = (scales == 0) | (distances <= noise_level(x) * jnp.abs(x))
    return reaches | (is_on & (multipliers != 0)) | (region.lower == region.upper)


def find_face(at: Solution, fixed: Array, scales: Array) -> Face:
    """Hold the strongly active limits, then the equalities, and leave out those that others imply.

    Weakly active limits are free to be left, unless they depend on each other
    and on the held ones. Then they may leave no way out, as `x >= 0` and `x <= 0` do, and are held.
    """
    region, x = at.region, at.x
    normals, multipliers = region.rows, at.row_multipliers
    lower, upper = region.row_lower, region.row_upper
    if region.has_bounds:
        normals = jnp.concatenate([jnp.eye(x.size, dtype=x.dtype), normals])
        multipliers = jnp.concatenate([jnp.zeros_like(x), multipliers])
        lower = jnp.concatenate([jnp.where(fixed, -jnp.inf, region.lower), lower])
        upper = jnp.concatenate([jnp.where(fixed, jnp.inf, region.upper), upper])
    values = dot(normals, x)
    is_upper = faces_upper(values, multipliers, lower, upper)
    normals, lengths = unit_rows(normals * scales)
    distances = jnp.where(is_upper, upper - values, values - lower) / lengths

    # A zero is reached only to the rounding of the steps that led there.
    extent = jnp.maximum(max_abs(x / scales), max_abs(jnp.where(fixed, 0, at.grad * scales)))
    sizes = shared_sizes(normals, x / scales) + epsilon(x) * extent
    is_active = distances <= noise_level(x) * dot(jnp.abs(normals), sizes)
    is_strong = (multipliers != 0) & (is_active | (jnp.abs(multipliers) * lengths > distances))
    is_equality = lower == upper

    normals, shares = unit_rows(jnp.where(fixed, 0, normals))
    is_active = (is_active | is_strong | is_equality) & jnp.any(normals != 0, axis=1)
    normals = jnp.where(is_active[:, None], normals, 0)
    is_firm = is_strong | is_equality
    firm, every = eliminate(normals, is_firm, jnp.where(is_strong, 0, 2 - is_firm))
    is_cornered = every.rank - firm.rank < jnp.sum(is_active & ~is_firm)
    return Face(normals, lengths * shares, select(is_cornered, every, firm))

"""The linear system behind a derivative, and what its dense and iterative solvers share.

    H z + bounds + rows @ A = a,    z = b on the held bounds,    A z = c on the held rows

Both solvers work in units in which the Hessian H is of size 1 along every variable. So what they
hold, and when they trust an answer, does not depend on the caller's units.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lbfgs_jax._constraints.slacks import rounding_level
from lbfgs_jax._linalg.vectors import dot, epsilon, safe_divide, scatter
from lbfgs_jax._optimality.active_set import Solution, faces_upper

Gradient = Callable[[Array, Any], Array]  # of `x` and the data

# A Newton step leaves more than 1/e of the curvature of any power, such as a quartic. It leaves
# less than this share of one that is only there because `x` is beside the floor of a flat valley.
_LASTING = 0.25


class Parts(NamedTuple):
    """The unknowns, or a right side. The last two are None without such limits."""

    x: Any
    bounds: Any
    rows: Any


class Answer(NamedTuple):
    unknowns: Parts
    is_accurate: Array
    is_ignored: Array  # for each variable: nothing depends on it, and it stays where it is
    is_flat: Array  # it moves along a direction with no curvature at all
    is_loose: Array  # it moves along a direction whose curvature is lost in rounding


def allowed_error(like: Array) -> float:
    """The relative error beyond which an answer is refused: 1% in float32, 2e-5 in float64."""
    return epsilon(like) ** 0.3


def passing_curvature(curvature: Array, further: Array) -> Array:
    """`curvature` if it is all but gone a Newton step `further` on, and otherwise 0."""
    return jnp.where(further < _LASTING * curvature, curvature, 0)


def gaps(values: Array, multipliers: Array, lower: Array, upper: Array) -> Array:
    """The limit that each constraint faces, less its value; zero if there is no such limit."""
    limits = jnp.where(faces_upper(values, multipliers, lower, upper), upper, lower)
    return jnp.where(jnp.isfinite(limits), limits - values, 0)


def nearby(at: Solution, step: Array, is_idle: Array) -> Array:
    """A feasible point along `step`, with the variables that have no curvature moved a little.

    Their slope there tells one that the objective ignores from one at the bottom of a quartic.
    """
    x, region = at.x, at.region
    lengths = epsilon(x) ** (1 / 3) * jnp.abs(jnp.where(x == 0, 1, x) * scatter(x.size, 0, x.dtype))
    if region.has_bounds:
        lengths = jnp.where(region.upper - x < x - region.lower, -lengths, lengths)
    step = region.clip(x + jnp.where(is_idle, lengths, jnp.where(jnp.isfinite(step), step, 0))) - x
    if region.has_rows:
        values, rates = dot(region.rows, x), dot(region.rows, step)
        room = jnp.where(rates > 0, region.row_upper - values, values - region.row_lower)
        room = jnp.maximum(room, 0) + rounding_level(x) * dot(jnp.abs(region.rows), jnp.abs(x))
        step *= jnp.min(jnp.where(jnp.abs(rates) > room, safe_divide(room, jnp.abs(rates)), 1))
    return region.clip(x + step)

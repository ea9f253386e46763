"""One more evaluation, to set a gradient that JAX has not derived against the values.

Newton's steps lead to the root of a wrong gradient as readily, and the last ones are too short for
values to show it. Over a longer step, the change of a convex function lies between its two slopes.
"""

import jax
import jax.numpy as jnp
from jax import Array

from lbfgs_jax._constraints.linearised import shorten_to_fit
from lbfgs_jax._linalg.vectors import dot, norm, safe_divide
from lbfgs_jax._optimality.oracle import Setting, forces
from lbfgs_jax._optimality.rounding import Rounding
from lbfgs_jax._problem.evaluation import Evaluation

_RISE = 2  # times the noise, that each part of the step is to add


@jax.jit
def step_aside(point: Evaluation, line: Array, roots: Array, setting: Setting) -> Array:
    """Along a model's random `line`, and towards the start, which leads off the constraints."""
    x, region, back = point.x, setting.region, setting.start - point.x
    rise = _RISE * Rounding.at(point, roots, setting).along_one_of(x.size)
    share = safe_divide(rise, abs(dot(point.grad, back)) + jnp.sqrt(rise) * norm(roots * back))
    moves = jnp.sqrt(rise / x.size) * line, jnp.minimum(share, 1) * back
    if region.has_rows:  # which the start need not meet
        return x + sum(shorten_to_fit(region, x, 2 * move) * move for move in moves)
    return x + sum(moves)


@jax.jit
def agrees(
    here: Evaluation, there: Evaluation, multipliers: Array | None, roots: Array, setting: Setting
) -> Array:
    """Whether the Lagrangian changes as its gradients say."""
    change, way = there.value - here.value, there.x - here.x
    if multipliers is not None and here.constraints is not None and there.constraints is not None:
        growth = there.constraints.values - here.constraints.values
        change += dot(multipliers[-growth.size :], growth)
    first, last = (dot(forces(point, multipliers), way) for point in (here, there))
    noise = Rounding.at(here, roots, setting).along_one_of(way.size)
    return abs(2 * change - first - last) <= abs(last - first) + 2 * noise

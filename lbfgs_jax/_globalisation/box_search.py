"""The line search within bounds."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._globalisation.line_search import LineSearchMethod, LineSearchState
from lbfgs_jax._globalisation.protocol import Turn
from lbfgs_jax._linalg.vectors import epsilon, max_abs, safe_divide

GROWTH = 4.0  # of the inverse Hessian, after a step without positive curvature
_NEAR = 10.0  # a first step may move a variable this many times the size of the start, or of 1
_OVERSHOOT = 4  # roundings by which a step aims past a bound, so that clipping lands it there


@dataclasses.dataclass(frozen=True)
class BoxSearchMethod(LineSearchMethod):
    """A subclass's `direction` finds a step within the box, and hands it to `aim`."""

    takes_bounds: ClassVar[bool] = True

    def propose(
        self, state: LineSearchState, turn: Turn, region: FeasibleSet
    ) -> tuple[LineSearchState, Array]:
        if region.has_bounds:
            is_first = turn.anchor & turn.forget
            scale = lax.cond(is_first, _first_scale, lambda turn, _: turn.scale, turn, region)
            turn = turn._replace(scale=scale)
        return super().propose(state, turn, region)


def aim(step: Array, below: Array, above: Array) -> tuple[Array, Array]:
    """The direction of a search towards `step`, and the longest multiple of it to try."""
    past = 1 + _OVERSHOOT * epsilon(step)
    step = jnp.where((step == below) | (step == above), past * step, step)
    return step, jnp.maximum(past * longest_step(step, below, above), 1)


def longest_step(direction: Array, below: Array, above: Array) -> Array:
    """The largest multiple of `direction` that stays in the box."""
    return jnp.min(safe_divide(jnp.where(direction > 0, above, below), direction, jnp.inf))


def _first_scale(turn: Turn, region: FeasibleSet) -> Array:
    """In a small box a whole gradient step often finds most of the active bounds at once."""
    x, _, grad = turn.here
    is_boxed = jnp.all(jnp.isfinite(jnp.where(grad > 0, region.lower, region.upper)) | (grad == 0))
    is_near = max_abs(region.box_gradient(x, grad)) <= _NEAR * jnp.maximum(max_abs(x), 1)
    return jnp.where(is_boxed & is_near, jnp.maximum(turn.scale, 1), turn.scale)

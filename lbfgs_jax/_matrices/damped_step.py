"""The Levenberg-Marquardt step: minimise `g.u + |factor' u|^2 / 2` in a trust region and a box.

The variables are scaled so that the Jacobian's columns have length 1. The damping comes from
Newton's method on `1 / length`, as in Moré, "The Levenberg-Marquardt algorithm: implementation and
theory" (1978). It starts from no damping, and rises.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._linalg.loops import while_at_most
from lbfgs_jax._linalg.roots import Root, invert
from lbfgs_jax._linalg.vectors import dot, safe_divide
from lbfgs_jax._tracing import select

_SLACK = 1.1  # times the radius, that a step may be long
_PASSES, _BOX_PASSES = 5, 2  # and the extra ones with bounds. A step that is still long is cut.


class Undamped(NamedTuple):
    """What the Gauss-Newton step shows of the point, among the variables that no bound holds."""

    gain: Array  # twice the decrease that it predicts
    softness: Array  # the trace of the inverse of J'J
    has_full_rank: Array


class _Pass(NamedTuple):
    step: Array
    free: Array
    damping: Array
    goes_on: Array
    undamped: Undamped


def predict(factor: Array, grad: Array, step: Array) -> Array:
    """The model's decrease."""
    image = dot(step, factor)
    return -dot(grad, step) - dot(image, image) / 2


def solve(
    root: Root, grad: Array, weights: Array, radius: Array, box: Any, least: float
) -> tuple[Array, Array, Undamped]:
    """A step with `|weights * step|` about within `radius`, and whether it needed no damping.

    `box` is None, or the room below and above, and which variables may move. A column within
    `least` of the span of the earlier ones stays put, unless there is damping.
    """
    factor, movable = root.factor, jnp.ones(grad.size, bool) if box is None else box[2]
    length = lambda step: jnp.sqrt(dot(weights * step, weights * step))

    def improve(last: _Pass) -> _Pass:
        free, landed, forces = last.free, jnp.zeros_like(grad), -grad
        if box is not None:
            landed = jnp.where(free, 0, last.step)
            forces = jnp.where(free, forces - dot(factor, dot(landed, factor)), 0)

        def afresh() -> Any:
            rows = jnp.concatenate([factor, jnp.diag(jnp.sqrt(last.damping) * weights)], axis=1)
            return invert(jnp.where(free[:, None], rows, 0), least)

        inverse = lax.cond((last.damping == 0) & jnp.all(free), lambda: root.inverse, afresh)
        move = inverse.times(forces)
        step, pull = move + landed, weights * weights * move

        reach = length(step)
        is_long = reach > _SLACK * radius
        more = safe_divide((reach / radius - 1) * reach**2, dot(pull, inverse.times(pull)))
        crosses = jnp.zeros_like(free)
        if box is not None:
            crosses = ~is_long & ((step < box[0]) | (step > box[1]))
            step = jnp.where(crosses, jnp.clip(step, *box[:2]), step)
        has_full_rank = jnp.all((inverse.weights > 0) | ~free)
        undamped = Undamped(dot(forces, move), jnp.sum(inverse.variances), has_full_rank)
        return _Pass(
            step=step,
            free=free & ~crosses,
            damping=last.damping + jnp.where(is_long, more, 0),
            goes_on=is_long | jnp.any(crosses),
            undamped=select(last.goes_on, last.undamped, undamped),
        )

    zero, no = jnp.zeros_like(radius), jnp.asarray(False)
    start = _Pass(jnp.zeros_like(grad), movable, zero, no, Undamped(zero, zero, no))
    passes = _PASSES + _BOX_PASSES * (box is not None)
    end = while_at_most(passes, lambda last: last.goes_on, improve, start)
    step = end.step * jnp.minimum(safe_divide(_SLACK * radius, length(end.step), 1.0), 1)
    if box is not None:
        # Stopping variables at their bounds can spoil a step. The gradient's never fails.
        way = jnp.where(movable, -grad / weights / weights, 0)
        share = jnp.fmin(-dot(grad, way) / jnp.sum(dot(way, factor) ** 2), radius / length(way))
        step, plain = (jnp.clip(d, *box[:2]) for d in (step, share * way))
        step = jnp.where(predict(factor, grad, plain) > predict(factor, grad, step), plain, step)
    return step, end.damping == 0, end.undamped

"""The Levenberg-Marquardt step: minimise `g.u + |factor' u|^2 / 2` in a trust region and a box.

The variables are scaled so that the Jacobian's columns have length 1. The damping comes from
Newton's method on `1 / length`, as in Moré, "The Levenberg-Marquardt algorithm: implementation and
theory" (1978). It starts from no damping.

In a box, each damping poses a bounded least-squares problem. It is solved by the primal active-set
method of Lawson and Hanson, "Solving Least Squares Problems" (1974), chapter 23, with two bounds
as in Stark and Parker, "Bounded-variable least-squares" (1995). Each pass factorises afresh, so
unlike theirs it may hold or free many variables at once.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._linalg.loops import while_rarely, while_usually
from lbfgs_jax._linalg.platform import unrolls
from lbfgs_jax._linalg.roots import Conjugates, Root, invert
from lbfgs_jax._linalg.vectors import dot, safe_divide
from lbfgs_jax._tracing import select

_SLACK = 1.1  # the ratio by which a step's length may miss the radius
_DAMPINGS, _DAMPINGS_IN_BOX = 5, 10  # to try. A step that is still long is cut.
_USUAL_PASSES, _FURTHER_PASSES = 4, (1, 5)  # in a box, on an accelerator


class _Model(NamedTuple):
    root: Root
    grad: Array
    weights: Array
    radius: Array
    least: Any

    def length(self, step: Array) -> Array:
        return jnp.sqrt(dot(self.weights * step, self.weights * step))

    def value(self, step: Array, damping: Array) -> Array:
        return damping * self.length(step) ** 2 / 2 - predict(self.root.factor, self.grad, step)

    def slopes(self, step: Array, damping: Array) -> Array:
        factor = self.root.factor
        return self.grad + dot(factor, dot(step, factor)) + damping * self.weights**2 * step

    def invert(self, free: Array, damping: Array) -> Conjugates:
        ridge = jnp.diag(jnp.sqrt(damping) * self.weights)
        rows = jnp.concatenate([self.root.factor, ridge], axis=1)
        return invert(jnp.where(free[:, None], rows, 0), self.least)

    def on_face(
        self, inverse: Conjugates, free: Array, start: Array | None, damping: Array
    ) -> tuple[Array, Array]:
        """The minimiser over the `free` variables, and Newton's next damping for its length."""
        # From the last point, whose residuals are small, the slopes keep more digits than from 0.
        forces = -self.grad if start is None else jnp.where(free, -self.slopes(start, damping), 0)
        move = inverse.times(forces)
        step = move if start is None else start + move
        reach, pull = self.length(step), jnp.where(free, self.weights**2 * step, 0)
        more = safe_divide((reach / self.radius - 1) * reach**2, dot(pull, inverse.times(pull)))
        return step, damping + more


class _Pass(NamedTuple):
    step: Array
    damping: Array
    goes_on: Array
    dampings: Array  # tried so far, with this one


class _BoxPass(NamedTuple):
    step: Array  # always in the box
    damping: Array
    goes_on: Array
    dampings: Array
    free: Array
    value: Array  # of the damped model, at the last minimiser on a face
    bracket: tuple[Array, Array]  # of the damping


def predict(factor: Array, grad: Array, step: Array) -> Array:
    """The model's decrease."""
    image = dot(step, factor)
    return -dot(grad, step) - dot(image, image) / 2


def solve(
    root: Root, grad: Array, weights: Array, radius: Array, box: Any, least: float
) -> tuple[Array, Array]:
    """A step with `|weights * step|` about within `radius`, and whether it needed no damping.

    `box` is None, or the least and greatest step, and which variables start free. The others start
    on a bound, and leave it if that lowers the model. A column within `least` of the span of the
    earlier ones stays put, unless there is damping.
    """
    model = _Model(root, grad, weights, radius, jnp.asarray(least, grad.dtype))
    zero = jnp.zeros_like(radius)
    start = _Pass(jnp.zeros_like(grad), zero, jnp.asarray(True), jnp.int32(1))
    end = _without_box(model, start) if box is None else _within_box(model, start, *box)
    cut = jnp.minimum(safe_divide(_SLACK * radius, model.length(end.step), 1.0), 1)
    return cut * end.step, end.damping == 0


def _without_box(model: _Model, start: _Pass) -> _Pass:
    def improve(last: _Pass, model: _Model, is_first: bool = False) -> _Pass:
        everything = jnp.ones(last.step.size, bool)
        inverse = model.root.inverse if is_first else model.invert(everything, last.damping)
        step, damping = model.on_face(inverse, everything, None, last.damping)
        is_long = model.length(step) > _SLACK * model.radius
        goes_on = is_long & (last.dampings < _DAMPINGS)
        return _Pass(step, jnp.where(is_long, damping, last.damping), goes_on, last.dampings + 1)

    first = improve(start, model, is_first=True)
    return while_rarely(_DAMPINGS - 1, lambda last: last.goes_on, improve, first, model)


def _within_box(model: _Model, start: _Pass, below: Array, above: Array, free: Array) -> _BoxPass:
    # With this damping no step is longer than the radius.
    enough = safe_divide(model.length(model.grad / model.weights**2), model.radius)
    first = _BoxPass(*start, free, jnp.full_like(enough, jnp.inf), (start.damping, enough))
    goes_on, read = lambda last: last.goes_on, (model, below, above)
    if unrolls(free.size):  # every pass lowers the model, so the next step can do the rest
        last = _improve_in_box(first, read)
        for passes in _FURTHER_PASSES:
            last = while_rarely(passes, goes_on, _improve_in_box, last, read)
        return last
    return while_usually(_USUAL_PASSES, goes_on, lambda last: _improve_in_box(last, read), first)


def _advance(
    model: _Model, box: Any, step: Array, target: Array, damping: Array
) -> tuple[Array, Array]:
    """A lower point of the box on the way to `target`, and the variables that a bound stops."""
    below, above = box
    clipped = jnp.clip(target, below, above)
    crosses = (target < below) | (target > above)
    shares = jnp.where(crosses, (clipped - step) / (target - step), 1)
    is_first = crosses & (shares == jnp.min(shares))
    partial = jnp.clip(step + jnp.min(shares) * (target - step), below, above)
    partial = jnp.where(is_first, clipped, partial)
    # The projection saves a pass for each bound, but spoils a step among dependent columns.
    projects = ~jnp.any(crosses) | (model.value(clipped, damping) < model.value(partial, damping))
    return select(projects, (clipped, crosses), (partial, is_first))


@jax.jit  # so that it is traced once
def _improve_in_box(last: _BoxPass, read: tuple[_Model, Array, Array]) -> _BoxPass:
    """Hold variables, or else free some, or else change the damping."""
    model, below, above = read
    is_plain = (last.damping == 0) & jnp.all(last.free)
    afresh = lambda: model.invert(last.free, last.damping)
    inverse = lax.cond(is_plain, lambda: model.root.inverse, afresh)
    target, newton = model.on_face(inverse, last.free, last.step, last.damping)
    step, stopped = _advance(model, (below, above), last.step, target, last.damping)
    is_blocked = jnp.any(stopped)

    # Each face's minimum must be lower than the last, so that rounding cannot cause a cycle.
    value, slopes = model.value(step, last.damping), model.slopes(step, last.damping)
    points_inward = ((slopes > 0) & (step > below)) | ((slopes < 0) & (step < above))
    freed = ~last.free & points_inward & ~is_blocked & (value < last.value)
    is_solved = ~is_blocked & ~jnp.any(freed)

    # The length has a kink at each change of face, so Newton's method needs Moré's safeguard.
    reach = model.length(step)
    is_long = is_solved & (reach > _SLACK * model.radius)
    is_short = is_solved & (_SLACK * reach < model.radius) & (last.damping > 0)
    low, high = jnp.where(is_long, last.damping, last.bracket[0]), last.bracket[1]
    high = jnp.where(is_short, last.damping, high)
    middle = jnp.maximum(jnp.sqrt(low) * jnp.sqrt(high), 1e-3 * high)
    damping = jnp.where((low < newton) & (newton < high), newton, middle)
    retries = (is_long | is_short) & (last.dampings < _DAMPINGS_IN_BOX)
    return _BoxPass(
        step=step,
        damping=jnp.where(retries, damping, last.damping),
        goes_on=~is_solved | retries,
        free=(last.free & ~stopped) | freed,
        value=jnp.where(retries, jnp.inf, jnp.where(is_blocked, last.value, value)),
        bracket=(low, high),
        dampings=last.dampings + retries,
    )

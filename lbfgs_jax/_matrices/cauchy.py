"""The generalised Cauchy point: where a quadratic model first stops falling along the
projected path of steepest descent.

Source: Byrd, Lu, Nocedal and Zhu, "A limited memory algorithm for bound constrained
optimization" (1995), section 4. The point is theirs; the way to it differs twice.

- They carry the slope and curvature from one breakpoint to the next by subtraction,
  which cancels when a large gradient entry leaves the path. We form both afresh.
- They pop breakpoints from a heap. We walk past a few, which is all that most
  iterations need. On a long path we then sort, and test a block of segments at a time.

Everything here is a step from the current point, so the box is `below <= z <= above`
and the model is `grad.z + z.Bz / 2`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._linalg.loops import rarely
from lbfgs_jax._linalg.platform import either_form
from lbfgs_jax._linalg.vectors import dot
from lbfgs_jax._matrices.box_models import CompactModel, Model, block_size

# A sort costs about as much as walking past this many breakpoints.
_WALK_BEFORE_SORTING = 12


class _Path(NamedTuple):
    """Variable i moves at `velocity[i]` until time `breaks[i]`, then rests at `wall[i]`."""

    grad: Array
    velocity: Array
    breaks: Array
    wall: Array

    def step(self, time: Array) -> Array:
        return jnp.where(self.breaks > time, time * self.velocity, self.wall)


def cauchy_point(
    model: Model,
    grad: Array,
    below: Array,
    above: Array,
    is_identity: Array,
) -> tuple[Array, Array]:
    """The step to the Cauchy point, and which variables are still free there.

    `is_identity` says that B = I. The answer is then the projection of `-grad`, however
    many breakpoints lie before it.
    """
    binding = ((below == 0) & (grad >= 0)) | ((above == 0) & (grad <= 0))
    grad = jnp.where(binding, 0, grad)
    speed = jnp.maximum(jnp.max(jnp.abs(grad)), jnp.finfo(grad.dtype).tiny)
    velocity = -grad / speed
    wall = jnp.where(binding, 0, jnp.where(grad > 0, below, above))
    resting = velocity == 0
    breaks = jnp.where(resting, jnp.inf, wall / jnp.where(resting, 1, velocity))
    path = _Path(grad, velocity, jnp.where(binding, 0, breaks), wall)

    def advance(
        carry: tuple[Array, Array, Array],
    ) -> tuple[Array, Array, Array]:
        time, _, walked = carry
        if isinstance(model, CompactModel) and block_size(model.basis) > 1:
            skip = lambda time, read: _skip(read[0], read[1], time)
            time = rarely(walked == _WALK_BEFORE_SORTING, skip, time, (model, path))
        return *_cross_segment(model, path, time), walked + 1

    def walk() -> Array:
        start = jnp.where(is_identity, speed, 0), ~is_identity, jnp.int32(0)
        return lax.while_loop(lambda carry: carry[1], advance, start)[0]

    def try_every_segment() -> Array:
        starts = jnp.append(jnp.where(path.breaks < jnp.inf, path.breaks, 0), 0)
        lowest, goes_on = jax.vmap(lambda time: _cross_segment(model, path, time))(starts)
        return jnp.where(is_identity, speed, jnp.min(jnp.where(goes_on, jnp.inf, lowest)))

    is_small = not isinstance(model, CompactModel)
    time = either_form(in_steps=walk, at_once=try_every_segment) if is_small else walk()
    return jnp.clip(path.step(time), below, above), path.breaks > time


def _cross_segment(model: Model, path: _Path, time: Array) -> tuple[Array, Array]:
    """The lowest point of the segment that starts at `time`, and whether it is its end."""
    moving = path.breaks > time
    velocity = jnp.where(moving, path.velocity, 0)
    bent = model.times(velocity)
    slope = dot(path.grad, velocity) + dot(path.step(time), bent)
    # B is positive definite, but rounding can hide it.
    limits = jnp.finfo(time.dtype)
    floor = limits.eps * dot(velocity, velocity) + limits.tiny
    lowest = time + jnp.maximum(-slope, 0) / jnp.maximum(dot(velocity, bent), floor)
    end = jnp.min(jnp.where(moving, path.breaks, jnp.inf))
    return jnp.minimum(lowest, end), (lowest >= end) & (end < jnp.inf)


def _skip(model: CompactModel, path: _Path, time: Array) -> Array:
    """The start of the segment that holds the Cauchy point, from `time` on."""
    size = block_size(model.basis)
    ahead = jnp.where(path.breaks > time, path.breaks, jnp.inf)
    ahead = jnp.pad(ahead, (0, size), constant_values=jnp.inf)
    times, order = lax.sort_key_val(ahead, jnp.arange(ahead.size), is_stable=False)

    def cross_block(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        time, _ = carry
        passed = jnp.sum(times <= time)
        ends = lax.dynamic_slice_in_dim(times, passed, size)
        members = lax.dynamic_slice_in_dim(order, passed, size)
        starts = jnp.append(time, ends[:-1])
        slopes = _slopes_before(model, path, time, ends, members)
        # Variables that share a breakpoint stop together, so empty segments don't count.
        stops = (ends == jnp.inf) | ((ends > starts) & ~(slopes < 0))
        found = jnp.any(stops)
        return jnp.where(found, starts[jnp.argmax(stops)], ends[-1]), ~found

    return lax.while_loop(lambda carry: carry[1], cross_block, (time, jnp.bool_(True)))[0]


def _slopes_before(
    model: CompactModel,
    path: _Path,
    time: Array,
    ends: Array,
    members: Array,
) -> Array:
    """The model's slope just before each of `ends`, the next breakpoints after `time`."""
    # Variables that move throughout the block, ties with its last one included, are
    # summed once; the others enter running sums.
    throughout = jnp.where(path.breaks >= ends[-1], path.velocity, 0)
    inside = ends < ends[-1]

    def pick(values: Array) -> Array:
        return jnp.where(inside, jnp.take(values, members, mode="clip"), 0)

    def still_to_stop(terms: Array) -> Array:
        return lax.cumsum(terms, reverse=True)

    velocity = pick(path.velocity)
    columns = jnp.take(model.basis, members, axis=1, mode="clip").T
    moving = dot(model.basis, throughout) + still_to_stop(columns * velocity[:, None])
    landed = jnp.pad((columns * pick(path.wall)[:, None])[:-1], ((1, 0), (0, 0)))
    at_rest = jnp.where(path.breaks <= time, path.wall, 0)
    position = dot(model.basis, at_rest) + lax.cumsum(landed) + ends[:, None] * moving

    linear = dot(path.grad, throughout) + still_to_stop(pick(path.grad) * velocity)
    square = dot(throughout, throughout) + still_to_stop(velocity**2)
    return linear + ends * square - model.middle.between(moving, position)

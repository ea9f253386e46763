"""What values show over many decades of a flat direction.

A start in the wrong units may lie on a plateau that is wider than any profile: with t in
nanoseconds, `a t / (b + t)` depends only on `a / b` until both have shrunk a millionfold. Such
plateaus are straight in the logarithms of the variables (Transtrum, Machta and Sethna, "Geometry of
nonlinear least squares with applications to sloppy models and optimization", 2011). So a variable
that is idle, or two that make up for each other, are scaled by ever larger factors, up and down.
So, last, are three or more that a flat valley moves.

Bisection finds where the level ends. An edge or an overflow ends it abruptly, and a tail slowly.
A tail that falls shows a plateau, and one that rises may fall for the other sign. The rise alone
counts only where the objective had underflowed: elsewhere the point may just be off the floor.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lbfgs_jax._constraints.linearised import linearise
from lbfgs_jax._linalg.scalars import Record
from lbfgs_jax._linalg.vectors import max_abs, safe_divide
from lbfgs_jax._optimality.model import NewtonStep
from lbfgs_jax._optimality.oracle import Setting
from lbfgs_jax._optimality.rounding import find_blank, find_idle
from lbfgs_jax._problem.evaluation import Evaluation

# Lengths are in octaves.
_STRIDE, _STRIDES = 0.45, 4  # of the dtype's digits: 12 decades in all in float32, 28 in float64
_NEAR = 8  # within which the profile has told edges from tails
_ABRUPT = 1 / 128
_VISIBLE, _FAINT = 4, 32  # times the noise, between which a tail begins
_LONG = 1 / 64  # of x, for a step that belies a definite Hessian
_MOST_RAYS = 8
_WHOLE = 0.9  # a power that is taken for 1
_PARALLEL = 1e-3  # the squared sine between two columns of the Hessian


class Rays(NamedTuple):
    """One for some of the variables: it is scaled, and its partner by a power of that factor."""

    total: Array
    numbers: Array  # from 0; or -1
    partners: Array
    powers: Array  # 0 if there is no partner
    valley: Array  # the powers of the last ray, which moves them all
    is_blank: Array


@jax.jit
def find_rays(
    point: Evaluation, model: Any, step: NewtonStep, noise: Array, setting: Setting, is_due: bool
) -> Rays:
    x, region = point.x, linearise(setting.region, point.x, point.constraints)
    is_loose = (x != 0) & is_due
    if region.has_rows:
        is_loose &= jnp.all(region.rows == 0, axis=0)
    is_idle = find_idle(point, model.roots, x, _VISIBLE * noise)
    partners, powers = _pair(model.stiffness(jnp.where(is_loose & ~is_idle, x, 0)), x)
    # Rounding in the derivatives may lend an idle variable a steady curvature.
    is_in_doubt = model.is_doubtful | (is_idle & (jnp.abs(step.move) > _LONG * setting.reach(x)))
    is_idle &= setting.sizes(x) == jnp.abs(x)  # or else it has vanished, and the profile covers it
    has_ray = is_loose & is_in_doubt & (is_idle | (powers != 0))
    counts = jnp.cumsum(has_ray)
    numbers = jnp.where(has_ray & (counts <= _MOST_RAYS), counts - 1, -1)
    valley = safe_divide(model.soft, jnp.where(is_loose, x, 0))
    valley = safe_divide(valley, max_abs(valley))
    total = jnp.minimum(counts[-1], _MOST_RAYS) + (jnp.sum(abs(valley) > 1 - _WHOLE) > 2)
    return Rays(total, numbers, partners, powers, valley, find_blank(point, model.roots, setting))


def _pair(stiffness: Array | None, x: Array) -> tuple[Array, Array]:
    """For each variable, a later one that can make up for it, by a power as near to 1 as any."""
    places = jnp.arange(x.size)
    if stiffness is None:
        return places, jnp.zeros_like(x)
    diagonal = jnp.sum(jnp.where(places == places[:, None], stiffness, 0), axis=1)
    powers = -safe_divide(stiffness, diagonal)
    is_pair = (powers * powers.T > 1 - _PARALLEL) & (places > places[:, None])
    partners = jnp.argmin(jnp.where(is_pair, abs(powers) + abs(powers.T), jnp.inf), axis=1)
    powers = jnp.sum(jnp.where(is_pair & (places == partners[:, None]), powers, 0), axis=1)
    # An error in a power would grow with the length, and lift the ray off a true valley's floor.
    whole = jnp.round(6 * powers) / 6
    return partners, jnp.where(abs(powers - whole) < _PARALLEL * abs(powers), whole, powers)


class Scan(Record):
    """One side of a ray, under way. Flags are 0 or 1."""

    number: Array  # of the ray
    has_exponent: Array  # the variable with the lesser power is taken for one, as in `a exp(k)`
    side: Array
    length: Array  # of the next sample
    level: Array  # the longest at which the ray was level, or 0
    beyond: Array  # the shortest at which it was not, or 0
    is_mirrored: Array  # the next sample has the other sign
    is_plateau: Array

    @classmethod
    def begin(cls, like: Array) -> "Scan":
        return cls.of(like.dtype, side=1, length=1)

    def _pick(self, rays: Rays, entries: Array) -> Array:
        return jnp.sum(jnp.where(rays.numbers == self.number, entries, 0))

    def target(self, rays: Rays, x: Array) -> Array:
        partner, power = self._pick(rays, rays.partners), self._pick(rays, rays.powers)
        powers = jnp.where(jnp.arange(x.size) == partner, power, 0)
        powers = jnp.where(rays.numbers == self.number, 1, powers) / jnp.maximum(abs(power), 1)
        is_valley = jnp.all(rays.numbers != self.number)
        powers = jnp.where(is_valley, rays.valley, powers)
        logs = math.log(2) * self.side * self.length * powers
        far = x * jnp.where((self.has_exponent > 0) & (abs(powers) < 1), 1 + logs, jnp.exp(logs))
        sign, sizes = 1 - 2 * self.is_mirrored, abs(powers)
        # An offset that cancels an amplitude is scaled only as far as it does.
        in_part = x * (1 - sizes + sign * sizes * jnp.exp(logs / sizes))
        far = jnp.where(is_valley | (powers == 0), far, sign * far)
        return jnp.where(is_valley & (sizes > _WHOLE), in_part, far)

    @jax.jit
    def advance(self, rays: Rays, change: Array, noise: Array, setting: Setting) -> "Scan":
        """Take in the change of the value at the target."""
        length, was_mirrored = self.length, self.is_mirrored > 0
        is_level, is_first = abs(change) <= _VISIBLE * noise, (self.side > 0) & (self.level == 0)
        is_tail = ~is_level & ~is_first & (abs(change) < _FAINT * noise)
        level = jnp.where(is_level, length, self.level)
        beyond = jnp.where(is_level, self.beyond, length)
        stride = -_STRIDE * math.log2(setting.eps)
        ends = jnp.where(beyond > 0, beyond - level < _ABRUPT, level > (_STRIDES - 0.5) * stride)
        # Two variables that matter only as a sum, say, leave their valley at once.
        is_astray = is_first & ~is_level
        ends = was_mirrored | is_astray | (ends & ~is_tail)
        is_done, power = is_astray | (ends & (self.side < 0)), abs(self._pick(rays, rays.powers))
        repeats = (self.has_exponent == 0) & (power != 0) & (power != 1)
        onward = jnp.where(beyond == 0, level + stride, (level + beyond) / 2)
        has_fallen = (is_tail | was_mirrored) & (change < -_VISIBLE * noise)
        has_surfaced = is_tail & (length > _NEAR) & (self._pick(rays, rays.is_blank) > 0)
        onward = jnp.where(is_tail, length + 1, onward)
        return self.replace(
            number=self.number + (is_done & ~repeats),
            has_exponent=jnp.where(is_done, repeats, self.has_exponent),
            side=jnp.where(ends, jnp.where(is_done, 1, -1), self.side),
            length=jnp.where(ends, jnp.where(is_done, 1, stride), onward),
            level=level * ~ends,
            beyond=beyond * ~ends,
            is_mirrored=is_tail & ~ends,
            is_plateau=has_fallen | has_surfaced,
        )

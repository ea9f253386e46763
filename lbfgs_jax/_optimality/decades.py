"""What values show over many decades of a flat direction.

A start in the wrong units may lie on a plateau that is wider than any profile: with t in
nanoseconds, `a t / (b + t)` depends only on `a / b` until both have shrunk a millionfold. Such
plateaus are straight in the logarithms of the variables (Transtrum, Machta and Sethna, "Geometry of
nonlinear least squares with applications to sloppy models and optimization", 2011). So a variable
that is idle, or two that make up for each other, are scaled by ever larger factors, up and down.
So, last, are all that a flat valley moves.

Bisection finds where the level ends. An edge or an overflow ends it abruptly, and a tail slowly.
A tail that falls shows a plateau, and one that rises may fall for the other sign. A ray that moves
several variables may rise only because it is off the floor, so such a point is a lead for a scout.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lbfgs_jax._constraints.linearised import linearise
from lbfgs_jax._linalg.scalars import Record
from lbfgs_jax._linalg.vectors import max_abs, safe_divide
from lbfgs_jax._optimality.oracle import Setting
from lbfgs_jax._optimality.rounding import Rounding, find_blank, find_idle
from lbfgs_jax._problem.evaluation import Evaluation

# Lengths are in octaves.
_STRIDE, _STRIDES = 0.45, 4  # of the dtype's digits: 12 decades in all in float32, 28 in float64
_NEAR = 8  # within which the profile has told a variable's edge from its tail
_ABRUPT = 1 / 128
VISIBLE, _FAINT = 4, 32  # times the noise, between which a tail begins
_MOST_RAYS, _MOST_LEADS = 8, 4
_GROWN = 1e3  # times its start
_WHOLE = 0.9  # a power that is taken for 1
_PARALLEL = 1e-3  # the squared sine between two columns of the Hessian, or a ray and its valley
_EXACT, _ROUGH = 1e-4, 1e-2  # the least and the most error of such a sine, or of a power


class Rays(NamedTuple):
    """One for some of the variables: it is scaled, and its partner by a power of that factor."""

    total: Array
    numbers: Array  # from 0; or -1
    partners: Array
    powers: Array  # 0 if there is no partner
    valley: Array  # the powers of the last ray, which moves them all
    is_blank: Array
    is_unbounded: Array  # away from zero
    astray: Array  # the rise beyond which a ray is not near its valley
    value: Array  # in size; or 0 if there is to be no lead


@jax.jit
def find_rays(
    point: Evaluation, model: Any, rounding: Rounding, setting: Setting, is_due: bool
) -> Rays:
    x, region = point.x, linearise(setting.region, point.x, point.constraints)
    is_idle = find_idle(point, model.roots, x, VISIBLE * rounding.usual)
    # The profile covers a variable that has vanished with its effect, unless that has underflowed.
    is_loose = ~(setting.has_vanished(x) & is_idle) | ((model.roots == 0) & (point.value != 0))
    is_loose &= (x != 0) & is_due
    if region.has_rows:
        is_loose &= jnp.all(region.rows == 0, axis=0)
    # Rounding may lend a valley a steady curvature, and so may the distance to its floor.
    lent = _FAINT * abs(point.grad * x)
    widths = model.spreads * jnp.sqrt(rounding.most + lent)
    is_in_doubt = model.is_doubtful | (widths > jnp.where(is_idle, setting.reach(x), abs(x)))
    stiffness = model.stiffness(jnp.where(is_loose & ~is_idle, x, 0))
    partners, powers = _pair(stiffness, lent)
    # Far out, a second derivative may have overflowed.
    is_far = (abs(x) > _GROWN * abs(setting.start)) & (setting.start != 0)
    has_ray = is_loose & jnp.where(powers == 0, (is_in_doubt & is_idle) | is_far, is_in_doubt)
    counts = jnp.cumsum(has_ray, dtype=jnp.int32)
    valley = safe_divide(model.soft, jnp.where(is_loose, x, 0))
    valley = safe_divide(valley, max_abs(valley))
    has_valley = jnp.sum(abs(valley) > 1 - _WHOLE) > jnp.where(counts[-1] > 0, 2, 0)
    return Rays(
        total=jnp.minimum(counts[-1], _MOST_RAYS) + has_valley,
        numbers=jnp.where(has_ray & (counts <= _MOST_RAYS), counts - 1, -1),
        partners=partners,
        powers=powers,
        valley=valley,
        is_blank=find_blank(point, model.roots, setting),
        is_unbounded=jnp.isinf(region.clip(x * jnp.inf)),
        astray=_PARALLEL * max_abs(model.roots * x) ** 2,
        value=abs(point.value) * (stiffness is not None),
    )


def _pair(stiffness: Array | None, lent: Array) -> tuple[Array, Array]:
    """For each variable, a later one that can make up for it, by a power as near to 1 as any."""
    places = jnp.arange(lent.size, dtype=jnp.int32)
    if stiffness is None:
        return places, jnp.zeros_like(lent)
    diagonal = jnp.sum(jnp.where(places == places[:, None], stiffness, 0), axis=1)
    powers = -safe_divide(stiffness, diagonal)
    error = _EXACT + jnp.minimum(safe_divide(lent, diagonal), _ROUGH)
    is_pair = (powers * powers.T > 1 - _PARALLEL - error) & (places > places[:, None])
    partners = jnp.argmin(jnp.where(is_pair, abs(powers) + abs(powers.T), jnp.inf), axis=1)
    powers = jnp.sum(jnp.where(is_pair & (places == partners[:, None]), powers, 0), axis=1)
    # An error in a power would grow with the length, and lift the ray off a true valley's floor.
    whole = jnp.round(6 * powers) / 6
    return partners, jnp.where(abs(powers - whole) < jnp.max(error) * abs(powers), whole, powers)


class Scan(Record):
    """One side of a ray, under way. Flags are 0 or 1."""

    number: Array  # of the ray
    exponent: Array  # at 1, the lesser power's variable is taken for k in exp(k); at -1, exp(1 / k)
    side: Array
    length: Array  # of the next sample
    level: Array  # the longest at which the ray was level, or 0
    beyond: Array  # the shortest at which it was not, or 0
    is_rough: Array  # the ray is near its valley, but not level even at first
    is_open: Array  # the last side was level to its end
    is_mirrored: Array  # the next sample has the other sign
    is_plateau: Array
    has_lead: Array  # the last sample is one
    has_led: Array  # this side has had one
    is_pair: Array  # the last sample's ray
    leads: Array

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
        logs, sizes = math.log(2) * self.side * self.length * powers, abs(powers)
        factors = jnp.where(self.exponent > 0, 1 + logs, 1 / (1 - logs))
        far = x * jnp.where((self.exponent != 0) & (sizes < 1), factors, jnp.exp(logs))
        sign = 1 - 2 * self.is_mirrored
        # An offset that cancels an amplitude is scaled only as far as it does.
        in_part = x * (1 - sizes + sign * sizes * jnp.exp(logs / sizes))
        far = jnp.where(is_valley | (powers == 0), far, sign * far)
        return jnp.where(is_valley & (sizes > _WHOLE), in_part, far)

    @jax.jit
    def advance(self, rays: Rays, change: Array, noise: Array, setting: Setting) -> "Scan":
        """Take in the change of the value at the target."""
        length, was_mirrored, is_down = self.length, self.is_mirrored > 0, self.side < 0
        is_level, is_first = abs(change) <= VISIBLE * noise, ~is_down & (self.level == 0)
        power, falls = self._pick(rays, rays.powers), change < -VISIBLE * noise
        is_joint = (power != 0) | jnp.all(rays.numbers != self.number)
        # Two variables that matter only as a sum, say, leave their valley at once.
        is_astray = is_first & ~is_level & ~(is_joint & (change <= rays.astray))
        is_rough = jnp.where(is_first, ~is_level, self.is_rough > 0)
        has_lead = jnp.where(is_first, falls, is_joint & (change <= rays.value + rays.astray))
        # Where two variables cancel, their rounding may hide all of the value until they shrink.
        is_hidden = (power > 0) & is_down & (rays.value < _FAINT * noise)
        has_lead = jnp.where(is_level, is_hidden, has_lead)
        has_lead &= (self.has_led == 0) & (self.leads < _MOST_LEADS) & (rays.value != 0)

        is_tail = ~is_level & ~is_rough & (abs(change) < _FAINT * noise)
        level = jnp.where(is_level | is_first, length, self.level)
        beyond = jnp.where(is_level | is_first, self.beyond, length)
        stride = -_STRIDE * math.log2(setting.eps)
        ends = jnp.where(beyond > 0, beyond - level < _ABRUPT, level > (_STRIDES - 0.5) * stride)
        ends |= is_rough & (beyond > 0) & (has_lead | (beyond < 2))
        ends = was_mirrored | is_astray | (ends & ~is_tail)
        is_done = is_astray | (ends & is_down)
        repeats = (self.exponent >= 0) & (power != 0) & (abs(power) != 1)
        onward = jnp.where(beyond == 0, level + stride, (level + beyond) / 2)
        onward = jnp.where(is_tail, length + 1, onward)
        # A rise is a plateau's too if it leads away from an underflow, or from infinity.
        is_outside = is_down & (self.is_open > 0)
        is_outside = self._pick(rays, rays.is_blank | (is_outside & rays.is_unbounded)) > 0
        is_outside &= (length > _NEAR) | (power != 0)
        return self.replace(
            number=self.number + (is_done & ~repeats),
            exponent=jnp.where(is_done, repeats * (1 - 2 * self.exponent), self.exponent),
            side=jnp.where(ends, jnp.where(is_done, 1, -1), self.side),
            length=jnp.where(ends, jnp.where(is_done, 1, stride), onward),
            level=level * ~ends,
            beyond=beyond * ~ends,
            is_rough=is_rough,
            is_open=jnp.where(ends, beyond == 0, self.is_open),
            is_mirrored=is_tail & ~ends,
            is_plateau=(is_tail & (falls | is_outside)) | (was_mirrored & falls),
            has_lead=has_lead,
            is_pair=power != 0,
            has_led=((self.has_led > 0) | has_lead) & ~ends,
            leads=self.leads + has_lead,
        )

"""What values show along a line on which the curvature proves nothing.

Each side is followed outward until the profile falls, rises, or can be followed no further.

| The profile | Means |
|---|---|
| falls on either side | a saddle or a slope: the run goes on from there |
| rises on both sides | a minimiser, as of x⁴ |
| is level on both | a flat direction |
| rises on one | a plateau, unless the rise begins at an edge, as a squared hinge's does |

Bisection finds where the rise begins, and with it any well that the run has jumped over. There the
height over the slope is the rise's own length. Beyond an edge that length grows with the distance,
and in the tail of an exponential or of an inverse power it does not. A flat valley that bends must
at last turn out of reach, so there only a gradual rise of its floor counts.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lbfgs_jax._linalg.scalars import Record, decided
from lbfgs_jax._linalg.vectors import dot, max_abs, safe_divide
from lbfgs_jax._optimality.oracle import Setting
from lbfgs_jax._optimality.sample import Sample
from lbfgs_jax._tracing import select

# Lengths are in sizes of the variables.
FIRST, _FARTHEST, _STRIDE = 1 / 256, 256, 16.0
_NEAREST = 16  # roundings
_MOST_SAMPLES = 60  # on one side
_BENT = 16  # times the floor's height, that the line itself rises where a valley bends
_FLAT = 1e4  # times the noise, that the line rises above a floor that is level beyond doubt
_ALIKE = 4  # the factor by which the curvature across a valley may change while it is in reach
# So many of its own lengths further on, those of a fourth power have doubled, and a bell's not yet.
_FURTHER, _LONGER = 4, 1.6

_UNSEEN, _RISES, _OPEN, _BLOCKED = range(4)  # how a side ends


class Profile(Record):
    """One side of a line, under way. Flags are 0 or 1."""

    side: Array  # 1 is away from the start
    length: Array  # of the next sample
    level: Array  # the longest at which the profile was level, or 0
    beyond: Array  # the shortest at which it was not, or infinity
    own_length: Array  # of the rise there; 0 if it has none
    is_off_floor: Array  # the sample there
    floor: Array  # the least change on the level side
    weight: Array  # of the corrections there, which is below 1 where the valley narrows
    is_last: Array  # the next sample is the one that tells an edge from a tail
    has_skipped: Array  # inward, to the next sample
    bends: Array
    is_gradual: Array  # the floor of a valley that bends has risen
    other: Array  # how the other side ended
    samples: Array

    @classmethod
    def begin(cls, like: Array) -> "Profile":
        return cls.of(like.dtype, side=1, length=FIRST, beyond=jnp.inf, weight=1)


class Finding(NamedTuple):
    is_done: Array
    has_risen: Array
    is_enclosed: Array  # it rises on both sides
    is_plateau: Array
    is_cut_short: Array  # this side proves nothing further: it lost the floor, or rose too late


def advance(
    old: Profile,
    sample: Sample,
    origin: Array,
    line: Array,
    spacings: Array,
    is_blank: Array,
    setting: Setting,
) -> tuple[Profile, Finding]:
    """Take in a sample that is not lower than the origin. None is taken within a few `spacings`.

    A line `is_blank` if its variables have no slope and no curvature at all. They may have
    underflowed between two tails, so a second rise is judged like an only one.
    """
    other = jnp.where(is_blank & (old.other == _RISES), _OPEN, old.other)
    length, point, reach, eps = old.length, sample.point, setting.reach(origin), setting.eps
    way, wanted = (point.x - origin) / reach, old.side * length * line / reach
    has_moved = 2 * max_abs(way) > max_abs(wanted)
    # A correction that slides along the line shows nothing of the profile.
    share = safe_divide(dot(way, wanted), dot(wanted, wanted))
    has_slid = ((share < 1 / 4) | (share > 4)) & (point.constraints is None)
    change = jnp.where(has_slid, sample.on_line, sample.change)
    is_level = change <= sample.noise
    is_bent = sample.on_line > _BENT * jnp.maximum(change, sample.noise)
    # A bend lifts the line as the fourth power of the length. Any more is the end of a plateau.
    is_bent &= is_level | ((length < 5 * old.level) & (sample.on_line < 5**4 * sample.noise))
    is_alike = (sample.weight < _ALIKE) & (sample.weight > 1 / _ALIKE)
    is_slight = change < 2 * _BENT * sample.noise
    is_level, bends, is_gradual, is_blocked = decided(
        is_level,
        (old.bends > 0) | is_bent,
        jnp.where(is_level, old.is_gradual > 0, is_alike & sample.is_reached & is_slight),
        is_level & ~has_moved,
    )
    level, beyond = jnp.where(is_level, length, old.level), jnp.where(is_level, old.beyond, length)
    own_length = jnp.maximum(safe_divide(sample.on_line - old.floor, old.side * sample.slope), 0)
    # A tail begins within the noise. A rise that stays high however near it is taken is a jump.
    is_high = (other > _RISES) & (sample.on_line > _FLAT * sample.noise)
    own_length = jnp.where(is_level, old.own_length, jnp.where(is_high, 0, own_length))
    rises = (beyond < jnp.inf) & (~bends | is_gradual)
    is_off_floor = jnp.where(is_level, old.is_off_floor > 0, ~sample.is_reached)

    # First the bracket is found, to a ratio of 4. Then a rise on one side only is bisected.
    is_wide, stride = beyond > 5 * level, jnp.where(bends, 4, _STRIDE)
    is_one_sided = (other > _RISES) & rises & ~is_wide
    bisects, was_last = is_one_sided & ~bends, old.is_last > 0
    is_last = bisects & (beyond - level <= own_length)
    is_last &= (own_length <= beyond) | (_STRIDE * (beyond - level) <= beyond)
    outward = jnp.where(level < 1, jnp.minimum(stride * level, 1), stride * level)
    # Any well within a power's rise shows where that power has sunk into the noise.
    sinks = beyond * (sample.noise / (2 * sample.on_line)) ** jnp.minimum(own_length / beyond, 1)
    nearest = _NEAREST * jnp.min(jnp.where(line != 0, spacings / jnp.abs(line), 1))
    nearest = jnp.maximum(nearest, max(eps**1.5, 1e-16))
    skips = ~is_level & ~bends & (other <= _RISES) & (own_length > 0) & (sinks < beyond / 5)
    inward = jnp.where(level > 0, jnp.sqrt(level * beyond), beyond / _STRIDE)
    inward = jnp.where(bisects, (level + beyond) / 2, jnp.where(skips, sinks, inward))
    onward = jnp.where(beyond < jnp.inf, jnp.maximum(inward, nearest), outward)
    ends = jnp.where(bisects, beyond - level <= _NEAREST * eps * beyond, ~is_wide)
    ends |= (skips & (sinks < 2 * level)) | (is_level & (old.has_skipped > 0) & ~bends)
    ends |= (beyond == jnp.inf) & (is_blocked | (onward > jnp.where(bends, 1, _FARTHEST)))
    ends |= is_level & (sample.on_line > _FLAT * sample.noise)
    ends |= (beyond <= 2 * nearest) | (old.samples >= _MOST_SAMPLES)
    # Where only the ratios of variables matter, the valley narrows to a point as they shrink.
    weight = jnp.where(is_level, jnp.clip(sample.weight, old.weight / _STRIDE**2, 1), old.weight)
    is_pinched = weight < eps
    rises &= ~is_pinched
    ends = was_last | (ends & ~is_last) | is_pinched

    floor = jnp.where(
        (length <= 1) & (other <= _RISES), jnp.minimum(old.floor, sample.on_line), old.floor
    )
    same = old.replace(
        length=jnp.where(is_last, beyond + _FURTHER * own_length, onward),
        level=level,
        beyond=beyond,
        own_length=own_length,
        is_off_floor=is_off_floor,
        floor=floor,
        weight=weight,
        is_last=is_last,
        has_skipped=skips,
        bends=bends,
        is_gradual=is_gradual,
        samples=old.samples + 1,
    )
    ending = jnp.where(rises, _RISES, jnp.where(is_blocked, _BLOCKED, _OPEN))
    turned = Profile.begin(length).replace(side=-old.side, floor=floor, other=ending)
    # A side that rose before the other was known to be level is taken again.
    turns = (old.other == _UNSEEN) | ((old.other == _RISES) & ~rises)
    is_tail = jnp.where(was_last, own_length < _LONGER * old.own_length, is_one_sided & bends)
    # The far side of a well is level at one point, which its slope gives away.
    is_chance = old.side * length * sample.slope > _FLAT * jnp.maximum(sample.on_line, sample.noise)
    is_chance &= is_level & (old.beyond == jnp.inf) & (old.samples < _MOST_SAMPLES // 10)
    again = old.replace(length=0.8 * length, samples=old.samples + 1)
    ends &= ~is_chance
    is_cut_short = jnp.where(beyond <= 1, is_off_floor | ~rises, bends & (level < 1))
    # A rise that takes the variables' own size to show may be a tail's, with a well far inward.
    is_cut_short |= rises & (old.side > 0) & (beyond >= 1)
    finding = decided(
        ends & ~turns,
        ends & rises,
        ends & rises & (old.other == _RISES),
        ends & is_tail & (other == _OPEN) & ~is_pinched,
        ends & is_cut_short & ~is_pinched,
    )
    return select(ends, turned, select(is_chance, again, same)), Finding(*finding)

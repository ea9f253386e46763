"""Measuring the objective along each variable in turn, one evaluation per tick.

A probe moves one variable downhill, and is lengthened or shortened until it shows a parabola:
the slope changes by a good share of itself, in step with the value. That gives the variable's
curvature, and what moving it alone would gain, whatever its units. Differences of gradients need
no second derivatives, and compile nothing more.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lbfgs_jax._constraints.region import Region
from lbfgs_jax._frames.protocol import Point
from lbfgs_jax._linalg import ring
from lbfgs_jax._linalg.scalars import Record, decided
from lbfgs_jax._linalg.vectors import dot
from lbfgs_jax._solver.guard.evidence import Evidence, Slopes

_FIRST_SHARE = 1e-2  # of a variable's size, that its first probe moves it
_BEND = 0.25  # of the slope, by which it must change along a probe
_STEEP = 8  # times the slope, which it changes by across a smooth minimiser but not across a kink
_SHRINK, _LEAST_GROWTH, _MOST_GROWTH = 0.1, 2.0, 1e3
_MOST_TRIES = 24
_TRIES_IN_VAIN = 3  # along a variable that only rises or stays level; twice this if it has no size
_CANCELLED = 1e-6  # of what they would raise the value by alone, for variables that move together
_SLIGHT = 1e-3  # of the value and of the descent
_UNSIZED = 1e-7  # of the guess, for a variable that has neither a size nor a slope


class Survey(Record):
    # The search along one variable.
    variable: Array  # past the last for the outward probe, and then once the survey is complete
    offset: Array  # of the next probe; 0 once the search is over
    short: Array  # the longest offset that was too short, or 0
    long: Array  # the shortest that was too long, or infinity
    reached: Array  # how far the constraints let `short` move the variable
    own_gain: Array  # infinite while it is unknown, and negative if it may be that of a kink
    tries: Array
    other_side: Array  # the offset to try next if this side leads nowhere, or 0
    mismatch: Array  # the last probe's change of value, in units of what its slopes foretold
    # The findings on the variables before it.
    gain: Array
    doubts: Array
    contradictions: Array  # of the gradient by the values
    endless: Array  # ways out to infinity that never rise
    # The lowest probe, if any was lower than the iterate.
    lead_variable: Array
    lead_offset: Array  # 0 if there is none
    lead_change: Array


class Site(NamedTuple):
    """Where a survey takes place."""

    here: Point
    slopes: Slopes
    evidence: Evidence
    region: Region
    start: Array
    sizes: Array  # a guess at each variable's
    noise: Array  # in the value
    resolution: float  # of x
    precision: float  # of the gradient


def moved(x: Array, variable: Array, offset: Any) -> Array:
    return jnp.where(jnp.arange(x.size, dtype=x.dtype) == variable, x + offset, x)


def read_outward(survey: Survey, curvatures: Array, site: Site, trial: Point) -> Survey:
    """Take in the probe that doubles the variables which have drifted.

    Each may be at its own minimum while together they slide down a valley to infinity.
    """
    step, here = trial.x - site.here.x, site.here
    apart = _CANCELLED * dot(curvatures * step, step)
    slight = _SLIGHT * jnp.minimum(jnp.abs(here.value), site.evidence.descent) + site.noise
    is_level = (apart > 0) & (trial.value - here.value < jnp.minimum(apart, slight))
    return survey.replace(offset=0, own_gain=0, other_side=0, endless=survey.endless + is_level)


def _entry_of(variable: Array, size: int) -> Any:
    index = jnp.minimum(variable.astype(jnp.int32), size - 1)
    return lambda vector: ring.get(vector, index)


def read(
    survey: Survey, curvatures: Array, site: Site, trial: Point, may_wake: Array
) -> tuple[Survey, Array]:
    """Take in a probe, and choose the next along its variable."""
    here, noise, own = site.here, site.noise, _entry_of(survey.variable, curvatures.size)
    step, turn = trial.x - here.x, trial.grad - here.grad
    if site.region.has_rows:  # the other variables follow
        slope, rise = dot(site.slopes.along_rows, step), dot(jnp.where(step != 0, turn, 0), step)
    else:
        slope, rise = own(here.grad * step), own(turn * step)
    change, fall, reached = trial.value - here.value, jnp.abs(slope), jnp.abs(own(step))
    spacing = 2 * site.resolution * jnp.abs(own(here.x))
    if site.region.has_rows:  # at a vertex, all that is left of a probe is its rounding
        spacing += site.resolution**0.75 * jnp.abs(survey.offset) / _FIRST_SHARE
    was_short, was_long, tries = survey.short, survey.long, survey.tries + 1

    # From a parabola, a quartic strays by a quarter of the rise, and a kink by up to a half.
    excess = jnp.abs(change - slope - 0.475 * rise)
    fits = (excess <= 0.275 * jnp.abs(rise) + 0.05 * fall + noise) & (excess < jnp.inf)
    # Where terms cancel in the value, rounding may hide what the slope shows, as off a saddle.
    fits |= ((change == 0) | ((slope == 0) & (rise < 0))) & (excess < jnp.inf)
    is_lower = (change < -noise) & (change > -jnp.inf)
    fits, is_lower, is_bent, is_flat, is_blocked = decided(
        fits,
        is_lower,
        fits & (jnp.where(is_lower, jnp.abs(rise), rise) > _BEND * fall),
        (slope == 0) & (rise == 0),
        ((reached < 1.5 * survey.reached) & (was_long == jnp.inf)) | (reached <= spacing),
    )
    newton = fall / jnp.abs(rise)  # in lengths of this probe

    has_fallen = own(site.evidence.has_fallen(site.slopes.free))
    is_smooth = has_fallen | (rise >= _STEEP * fall) | (is_blocked & ~is_bent)
    gain = jnp.maximum(-slope, 0) * jnp.where(is_bent, newton, 1)
    if site.region.has_rows:
        gain = jnp.where(reached > spacing, gain, 0)
    # A probe that is too long still bounds the gain, if it has passed a minimiser.
    counts = fits | ((was_short == 0) & (slope + rise > 0) & has_fallen)
    energy = jnp.where(is_bent, jnp.abs(rise), jnp.maximum(-slope, 0))
    is_measured = (jnp.arange(step.size, dtype=step.dtype) == survey.variable) & fits
    curvatures = jnp.where(
        is_measured & (reached > spacing) & (energy > 0), energy / reached / reached, curvatures
    )

    length, side = jnp.abs(survey.offset), jnp.sign(survey.offset)
    short, long = jnp.where(fits, length, was_short), jnp.where(fits, was_long, length)
    # At an inflection the slope changes with the square of the length.
    growth = jnp.clip(jnp.minimum(newton, 4 * jnp.sqrt(newton)), _LEAST_GROWTH, _MOST_GROWTH)
    longer = length * jnp.where(is_flat, _MOST_GROWTH, jnp.where(slope == 0, 1 / _SHRINK, growth))
    way_back = own(site.start - here.x) * side  # a plateau is left the way it was entered
    longer = jnp.where(way_back > 1.5 * length, jnp.minimum(longer, way_back), longer)
    between = long * jnp.where(short > 0, jnp.sqrt(short / long), _SHRINK)
    is_vain = (long == jnp.inf) & (is_flat | (slope > 0))
    most = jnp.where(is_vain, _TRIES_IN_VAIN * (1 + (own(site.evidence.extent) == 0)), _MOST_TRIES)
    # Only a wrong gradient misses by the same share along two straight probes of unequal length.
    mismatch = jnp.where(~fits & (jnp.abs(rise) < _BEND * fall), change / (slope + rise / 2), 1)
    contradicts = jnp.abs(mismatch - survey.mismatch) < 0.2 * jnp.abs(mismatch - 1)
    is_over = (
        is_bent
        | contradicts
        | ((slope == 0) & (rise > 0) & (short == 0) & (tries > 1))
        | (fits & is_blocked)
        | (tries >= most)
        | (is_lower & ((slope == 0) | (long <= 4 * short)))
        | (between <= spacing)
        | (long <= (1 + 1e-4) * short)
    )

    # On a saddle such as that of `a * b` at zero, a level move gives another variable a slope.
    wakes = may_wake & is_flat & jnp.any((here.grad == 0) & (jnp.abs(trial.grad) > 0))
    leads = (is_lower | wakes) & (change <= survey.lead_change)
    return survey.replace(
        offset=jnp.where(is_over, 0, side * jnp.where(long < jnp.inf, between, longer)),
        short=short,
        long=long,
        reached=jnp.where(fits, reached, survey.reached),
        own_gain=jnp.where(counts, jnp.where(is_smooth, gain, -gain), survey.own_gain),
        tries=tries,
        mismatch=mismatch,
        contradictions=survey.contradictions + contradicts,
        endless=survey.endless + (is_lower & (tries >= _MOST_TRIES) & (long == jnp.inf)),
        lead_variable=jnp.where(leads, survey.variable, survey.lead_variable),
        lead_offset=jnp.where(leads, survey.offset, survey.lead_offset),
        lead_change=jnp.where(leads, change, survey.lead_change),
    ), curvatures


def move_on(survey: Survey, site: Site) -> Survey:
    """Book the last variable's findings, and aim at the next variable that can move."""
    x, region = site.here.x, site.region
    turns = (survey.other_side != 0) & (survey.lead_offset == 0)
    variable = survey.variable + ~turns
    if region.has_bounds:
        numbers = jnp.arange(x.size, dtype=x.dtype)
        is_due = (numbers >= variable) & (region.lower < region.upper)
        variable = jnp.min(jnp.where(is_due, numbers, jnp.maximum(variable, x.size)))
    own = _entry_of(variable, x.size)
    position, slope, size = own(x), own(site.slopes.along_rows), own(site.sizes)
    goes_up = jnp.where(slope != 0, slope < 0, own(site.start) >= position)
    if region.has_bounds:
        goes_up = (goes_up & (position < own(region.upper))) | (position <= own(region.lower))
    # A zero has no size. Too short a probe is safe, but a long one may find another basin.
    cautious = _FIRST_SHARE * jnp.abs(site.here.value / slope)
    is_informed = (cautious > 0) & (cautious < jnp.inf)
    cautious = jnp.where(is_informed, jnp.minimum(cautious, size), _UNSIZED * size)
    size = jnp.where(own(site.evidence.extent) == 0, cautious, size)
    share, gain = max(_FIRST_SHARE, site.resolution**0.5), survey.own_gain
    offset = jnp.where(turns, survey.other_side, jnp.where(goes_up, share, -share) * size)
    return survey.replace(
        variable=variable,
        offset=offset,
        short=0,
        long=jnp.inf,
        reached=0,
        own_gain=jnp.where(own(site.slopes.free) != 0, jnp.inf, 0),
        tries=0,
        other_side=jnp.where((slope == 0) & ~turns, -offset, 0),
        mismatch=1,
        gain=survey.gain + jnp.where(gain < jnp.inf, jnp.abs(gain), 0),
        doubts=survey.doubts + ~((gain >= 0) & (gain < jnp.inf)),
    )

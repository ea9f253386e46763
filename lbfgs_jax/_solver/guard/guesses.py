"""Guesses that cost no evaluation: the units to begin in, and whether to trust them."""

import jax.numpy as jnp
from jax import Array

from lbfgs_jax._constraints.region import Region
from lbfgs_jax._frames.protocol import Point
from lbfgs_jax._linalg.vectors import dot, max_abs, power_of_two

_ORDINARY = 64.0  # a size within this factor of 1 needs no other units
_FAINT = 1e-2  # of the strongest response to the first step
_MISJUDGED = 300.0  # a first step this many times too long or too short
_FEW = 32  # variables, for which a survey costs no more than a search from a misjudged step


def first_lengths(x0: Array, region: Region) -> Array:
    """Units from the start and the limits. Rows need them before the start can be projected."""
    sizes = jnp.abs(region.clip(x0))
    if region.has_rows:
        sizes = _fill_from_limits(sizes, region)
    largest = max_abs(sizes)
    is_odd = (largest > _ORDINARY) | ((largest > 0) & (largest < 1 / _ORDINARY))
    # Other variables may be far smaller than the largest, and too short a first step is safe.
    lengths = jnp.full_like(x0, jnp.where(is_odd, largest / jnp.where(largest > 1, 32, 4), 1))
    if region.has_rows:
        own = jnp.where(sizes > 0, sizes, lengths)
        is_idle = jnp.all(region.rows == 0, axis=0)
        evens = _imbalance(region.rows * own) * _ORDINARY**0.5 < _imbalance(region.rows)
        evens |= jnp.any(is_idle) & (is_odd | (max_abs(jnp.where(is_idle, 0, sizes)) < _FAINT))
        lengths = jnp.where(evens, own, lengths)
    return power_of_two(jnp.where(jnp.isfinite(lengths), lengths, 1))


def _fill_from_limits(sizes: Array, region: Region) -> Array:
    """In place of a zero, the size at which that variable would matter to a limit."""
    if_finite = lambda limits: jnp.where(jnp.isfinite(limits), jnp.abs(limits), 0)
    weights = jnp.abs(region.rows)
    limits = jnp.maximum(if_finite(region.row_lower), if_finite(region.row_upper))
    levels = jnp.maximum(limits, dot(weights, sizes))[:, None]
    matters = jnp.min(jnp.where((levels > 0) & (weights > 0), levels / weights, jnp.inf), axis=0)
    if region.has_bounds:
        box = jnp.maximum(jnp.abs(region.lower), jnp.abs(region.upper))
        matters = jnp.minimum(matters, jnp.where(box > 0, box, jnp.inf))
    matters = jnp.where(jnp.isfinite(matters), matters, 1 / jnp.max(weights, axis=0))
    return jnp.where(sizes > 0, sizes, if_finite(matters))


def _imbalance(rows: Array) -> Array:
    """How many times the faintest variable's largest share of a row is smaller than 1."""
    weights = jnp.abs(rows)
    largest = jnp.max(weights, axis=1, keepdims=True)
    shares = weights / jnp.where(largest > 0, largest, 1)
    logs = jnp.log(jnp.where(shares > 0, shares, 1))
    return jnp.exp(-jnp.min(jnp.sum(logs, axis=0) / jnp.maximum(jnp.sum(shares > 0, axis=0), 1)))


def first_step_is_odd(start: Point, trial: Point) -> Array:
    """Whether a trial of the first search casts doubt on the units that both points are in."""
    step, change = trial.x - start.x, trial.grad - start.grad
    response = jnp.maximum(
        jnp.abs(start.grad) * (1 / max_abs(start.grad)), jnp.abs(change) * (1 / max_abs(change))
    )
    # Among many variables the strongest stands out by chance, and a survey costs more.
    faint = jnp.sum((response > 0) & (response < _FAINT * min(4 / step.size, 1)), dtype=jnp.int32)
    is_uneven = faint >= max(step.size // 8, 1)
    if step.size > _FEW:
        return is_uneven
    fall, rise = -dot(start.grad, step), dot(change, step)
    fits = (jnp.abs(rise) < _MISJUDGED * fall) & (fall < _MISJUDGED * jnp.abs(rise))
    # A step onto a plateau, or over many waves, changes the value far less than it promised.
    overshoots = jnp.abs(trial.value - start.value) < _FAINT * fall
    return is_uneven | ~fits | overshoots

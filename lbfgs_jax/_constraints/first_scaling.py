"""A first guess at the variables' lengths, from the start, its slopes and the limits.

It costs no evaluation. Only the descent relies on it, so a poor guess costs time and no more.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from lbfgs_jax._constraints.linearised import complete
from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._linalg.vectors import dot, max_abs, power_of_two

_ORDINARY = 16.0  # a length within this factor of 1 needs no other units
_CHANCE = 1.1  # the spread of the logarithms of normal numbers
_OUTLIER = 5.0  # one slope among many may be all but zero by chance


def guess_lengths(
    x: Array, region: FeasibleSet, gradient: Any = None, insists: bool = False
) -> Array:
    """Each variable's own, if that `insists` or evens out the slopes and rows; else one for all."""
    region, largest = complete(region, x), max_abs(x)
    is_odd = (largest > 4 * _ORDINARY) | ((largest > 0) & (largest < 0.25 / _ORDINARY))
    # Other variables may be far smaller than the largest, and too short a first step is safe.
    common = jnp.where(is_odd, largest / jnp.where(largest > 1, 32, 4), 1)
    slopes = 0 * x if gradient is None else gradient
    weights = jnp.abs(jnp.concatenate([slopes[None], region.rows]))
    own = _own_lengths(x, weights, region)
    if insists:
        own = jnp.where((own < _ORDINARY) & (own > 1 / _ORDINARY), 1, own)
    else:
        # The first step follows the gradient, and must not carry a variable far beyond its own.
        safe = jnp.min(own * max_abs(slopes) / weights[0]) / 4
        common = jnp.where(max_abs(slopes * x) > 0, jnp.fmin(common, safe), common)
        own = jnp.where(x == 0, own, jnp.abs(x)) / 4
        # The lengths of zeros even the slopes out by construction, so they are poor evidence.
        of_sized = jnp.where(x == 0, 0, weights)
        both = jnp.stack([of_sized, weights])
        after, before = jax.vmap(jax.vmap(_spread))(jnp.stack([both * own, both]))
        is_uneven = after[0] + _CHANCE < before[0]
        # Where the others are in like units, a zero's slope is more likely small by chance.
        is_alike = ~is_uneven & (jnp.sum(x != 0) > 1)
        own = jnp.where(is_alike, jnp.minimum(own, largest / 4), own)
        own = jnp.where(is_uneven | (after[1] + 2 * _CHANCE < before[1]), own, common)
    limit = float(jnp.finfo(x.dtype).max) ** 0.9
    return jnp.where((own > 1 / limit) & (own < limit), power_of_two(own), 1)


def _own_lengths(x: Array, weights: Array, region: FeasibleSet) -> Array:
    """Between a variable's size and the move by which it would begin to matter to a function."""
    values = dot(region.rows, x)
    gaps = jnp.minimum(jnp.abs(region.row_lower - values), jnp.abs(region.row_upper - values))
    levels = jnp.concatenate([jnp.zeros(1, x.dtype), jnp.where(gaps < jnp.inf, gaps, 0)])
    levels = jnp.maximum(levels, jnp.max(weights * jnp.abs(x), axis=1))[:, None]
    matters = jnp.min(jnp.where((levels > 0) & (weights > 0), levels / weights, jnp.inf), axis=0)
    width = region.upper - region.lower
    matters = jnp.minimum(matters, jnp.where(width > 0, width, jnp.inf))
    is_known = matters < jnp.inf
    between = jnp.where(is_known, jnp.sqrt(jnp.abs(x)) * jnp.sqrt(matters), jnp.abs(x))
    sizes = jnp.where(x != 0, between, jnp.where(is_known, matters, 0))
    # The others are to matter to the objective as much as those, or as each other.
    slopes, level = weights[0], jnp.max(weights[0] * sizes)
    typical = jnp.exp(jnp.sum(jnp.log(jnp.where(slopes > 0, slopes, 1))) / jnp.sum(slopes > 0))
    return jnp.where(sizes > 0, sizes, jnp.where(level > 0, level, typical) / slopes)


def _spread(weights: Array) -> Array:
    """The standard deviation of the logarithms within the rows, zeros aside."""
    counts = (weights > 0) & (weights < jnp.inf)
    logs, each = jnp.log(jnp.where(counts, weights, 1)), jnp.sum(counts, axis=1, keepdims=True)
    logs = jnp.where(counts, logs - jnp.sum(logs, axis=1, keepdims=True) / each, 0)
    logs = jnp.clip(logs, -_OUTLIER, _OUTLIER)
    return jnp.sqrt(jnp.sum(logs * logs) / jnp.maximum(jnp.sum(counts), 1).astype(logs.dtype))

"""Confidence intervals from the profile likelihood, with all profiles as one batch.

Each limit is where the profile's signed root, which is linear for a linear model, reaches its
quantile (Bates and Watts, "Nonlinear Regression Analysis and Its Applications", 1988, section 6.1).
Newton's method finds it, within a bracket. Its slope is the multiplier of the bound that pins the
parameter. Outside `jit` the steps between the solves are NumPy's, and compile nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

_GROWTH = 4  # of the distance in one round, at most, until a point is outside
_MISS, _WIDTH, _CLOSE = 2e-3, 1e-3, 0.05  # relative: of a root, of a bracket, of a trusted start
_DECADES = 20  # within which a profile that rises as it last did must reach its quantile
_MOST_ROUNDS = 60
_FREEDOMS = np.concatenate([np.arange(1.0, 100), np.geomspace(100, 1e9, 100)])[::-1]


class Profiles(NamedTuple):
    """A row for each. One profile moves a group of curves: all of a joint fit, or else one."""

    x: Any  # (profiles, curves, variables), at the solution
    is_pinned: Any  # like `x`
    trend: Any  # like `x`: its move for a unit distance, by the covariance
    centre: Any  # the pinned variable's value
    sign: Any
    edge: Any  # its bound on that side
    rise: Any  # of the objective, at the limit
    first: Any  # the distance to try. It is zero where the limit is the centre, NaN if unknown.


class Outcome(NamedTuple):
    x: Any
    rise: Any
    slope: Any  # by the pinned variable
    success: Any


class _Bracket(NamedTuple):
    trial: Any
    x: Any  # at `inner`
    inner: Any  # the farthest distance that is within the interval
    inner_root: Any
    inner_is_sound: Any
    outer: Any
    outer_is_sound: Any
    outer_is_sure: Any  # its solve started close by, and so on the same branch
    limit: Any
    is_open: Any  # still sought
    rounds: Any


def find_quantile(level: float, freedom: Any, xp: Any) -> Any:
    """Of the normal distribution if `freedom` is None, or else of Student's."""
    import scipy.special  # it loads slowly

    if freedom is None:
        return float(scipy.special.ndtri((1 + level) / 2))
    table = scipy.special.stdtrit(_FREEDOMS, (1 + level) / 2)
    return xp.interp(1 / xp.maximum(freedom, 1), 1 / _FREEDOMS, table)


def find_limits(profiles: Profiles, solve: Callable[[Any, Any], Outcome], xp: Any) -> Any:
    """`solve(starts, values)` pins each profile at its value. It skips one whose start is NaN."""
    centre, first, room = profiles.centre, profiles.first, abs(profiles.edge - profiles.centre)
    zero, yes = xp.zeros_like(centre), xp.ones(centre.shape, bool)
    is_unlimited = (profiles.rise == np.inf) & (first == first)
    limit = xp.where(is_unlimited, profiles.edge, xp.where(first == first, centre, np.nan))
    is_open = (first > 0) & (room > 0) & ~is_unlimited
    outer = zero + np.inf, yes, yes
    bracket = _Bracket(
        xp.minimum(first, room), profiles.x, zero, zero, yes, *outer, limit, is_open, 0
    )

    def play(old: _Bracket) -> _Bracket:
        values = xp.where(old.trial < room, centre + profiles.sign * old.trial, profiles.edge)
        ahead = xp.where(old.inner == 0, old.trial, 0)[:, None, None] * profiles.trend
        starts = xp.where(profiles.is_pinned, values[:, None, None], old.x + ahead)
        outcome = solve(xp.where(old.is_open[:, None, None], starts, np.nan), values)
        return _narrow(profiles, old, outcome, xp)

    goes_on = lambda bracket: bracket.is_open.any() & (bracket.rounds < _MOST_ROUNDS)
    if xp is jnp:
        bracket = lax.while_loop(goes_on, play, bracket)
    while xp is np and goes_on(bracket):
        bracket = play(bracket)
    return xp.where(bracket.is_open, np.nan, bracket.limit)


def _narrow(profiles: Profiles, old: _Bracket, found: Outcome, xp: Any) -> _Bracket:
    """A failed solve ends no lower than the profile, so it can still show a point inside."""
    centre, sign, distance = profiles.centre, profiles.sign, old.trial
    eps, room = float(jnp.finfo(centre.dtype).eps), abs(profiles.edge - centre)
    root = xp.sqrt(xp.maximum(found.rise / profiles.rise, 0))  # 1 at the limit
    slope = sign * found.slope / (2 * profiles.rise * root)
    newton = xp.where(found.success & (slope > 0), distance + (1 - root) / slope, np.inf)
    is_inside, is_found = (
        root < 1,
        (abs(root - 1) <= _MISS) & (abs(newton - distance) <= _CLOSE * distance),
    )

    pick = lambda inside, outside: xp.where(is_inside, inside, outside)
    inner = pick(distance, old.inner)
    outer = pick(xp.where(distance < old.outer, old.outer, np.inf), distance)
    inner_is_sound = pick(found.success, old.inner_is_sound)
    outer_is_sound = pick(old.outer_is_sound, found.success | ~xp.isfinite(root))
    spacing = 4 * eps * abs(centre)
    outer_is_sure = pick(old.outer_is_sure, distance - old.inner <= _CLOSE * distance + spacing)
    is_narrow = (outer < np.inf) & (outer - inner <= _WIDTH * outer + spacing)
    has_closed = is_narrow & outer_is_sure

    gain = (root - old.inner_root) / xp.log10(distance / old.inner)
    is_level = (distance > eps**-0.4 * (profiles.first + abs(centre))) & (
        _DECADES * gain < 1 - root
    )
    is_unlimited = is_inside & ((distance >= room) | (is_level & (outer == np.inf)))
    closed = xp.where(inner_is_sound & outer_is_sound, (inner + outer) / 2, np.nan)
    limit = centre + sign * xp.where(is_found, xp.minimum(newton, room), closed)
    limit = xp.where(is_unlimited, profiles.edge, limit)

    onward = xp.minimum(newton, _GROWTH * distance)
    onward = xp.where(root < 1 / 2, xp.maximum(onward, 2 * distance), onward)
    middle = xp.where(inner > 0, xp.sqrt(inner) * xp.sqrt(outer), outer / _GROWTH)
    within = xp.where((inner < newton) & (newton < outer), newton, middle)
    trial = xp.where(is_narrow, outer, xp.where(outer < np.inf, within, onward))
    return _Bracket(
        trial=xp.where(old.is_open, xp.minimum(trial, room), old.trial),
        x=xp.where(is_inside[:, None, None], found.x, old.x),
        inner=inner,
        inner_root=pick(root, old.inner_root),
        inner_is_sound=inner_is_sound,
        outer=outer,
        outer_is_sound=outer_is_sound,
        outer_is_sure=outer_is_sure,
        limit=xp.where(old.is_open, limit, old.limit),
        is_open=old.is_open & ~(is_found | has_closed | is_unlimited),
        rounds=old.rounds + 1,
    )

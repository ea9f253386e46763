"""The quadratic programme of one step, within the bounds, the rows and the constraints' tangents.

Source: Nocedal and Wright, "Numerical Optimization" (2006), equation 18.11.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lbfgs_jax._constraints import feasibility
from lbfgs_jax._constraints.basis import Basis
from lbfgs_jax._constraints.projection import project
from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._constraints.slacks import Slacks, rounding_level
from lbfgs_jax._linalg.vectors import dot, max_abs, safe_divide
from lbfgs_jax._problem.evaluation import ConstraintValues


class Step(NamedTuple):
    basis: Basis
    is_solved: Array
    target: Array
    coordinates: Array
    slope: Array  # of the objective
    slack_gain: Array  # from meeting the limits that have a multiplier, yet are not quite met
    # These have an entry for each bound, then each linear row, then each nonlinear constraint.
    multipliers: Array
    is_active: Array
    scales: Array  # by which the basis divides each


def complete(region: FeasibleSet, x: Array) -> FeasibleSet:
    """With open bounds and no rows in place of None."""
    open_side, none = jnp.full_like(x, jnp.inf), jnp.zeros(0, x.dtype)
    box = region[:2] if region.has_bounds else (-open_side, open_side)
    return FeasibleSet(
        *box, *(region[2:] if region.has_rows else (none.reshape(0, x.size), none, none))
    )


def linearise(region: FeasibleSet, x: Array, constraints: ConstraintValues | None) -> FeasibleSet:
    """The region with the tangents of the nonlinear constraints at `x` as further rows."""
    if constraints is None:
        return region
    rows, lower, upper = complete(region, x)[2:]
    shift = dot(constraints.jacobian, x) - constraints.values
    return region._replace(
        rows=jnp.concatenate([rows, constraints.jacobian]),
        row_lower=jnp.concatenate([lower, constraints.lower + shift]),
        row_upper=jnp.concatenate([upper, constraints.upper + shift]),
    )


def find_tangents(constraints: ConstraintValues, rounding: Array, share: Any = 1) -> FeasibleSet:
    """The rows on a step that removes a `share` of each violation beyond `rounding`."""
    kept = (1 - share) * constraints.excess() - constraints.values
    sides = constraints.lower + kept, constraints.upper + kept
    low, high = (jnp.where(jnp.abs(side) <= rounding, 0, side) for side in sides)
    return FeasibleSet(None, None, constraints.jacobian, low, high)


def find_step(
    basis: Basis,
    region: FeasibleSet,
    x: Array,
    slopes: Array,
    tangents: Any,
    is_needed: Any = True,
) -> Step:
    """Minimise the model whose gradient has the coordinates `slopes`. `tangents` may be None."""
    region, size = complete(region, x), x.size
    levels = dot(region.rows, x)
    rows: Any = region.rows, region.row_lower - levels, region.row_upper - levels
    if tangents is not None:
        rows = [jnp.concatenate(pair) for pair in zip(rows, tangents[2:])]
    around = Slacks.of(
        FeasibleSet(region.lower - x, region.upper - x, *rows if len(rows[0]) else ()), x
    )
    is_nonlinear = jnp.arange(around.low.size) >= around.low.size - len(rows[0]) + len(region.rows)
    around = around._replace(origin_sizes=around.sizes(x))
    snapped = around.snapped(mends=True)
    around = around._replace(
        low=jnp.where(is_nonlinear, around.low, snapped.low),
        high=jnp.where(is_nonlinear, around.high, snapped.high),
        # So that the projection mends every violation that a success may not have.
        origin_sizes=jnp.where(is_nonlinear, 0.5, 1) * around.origin_sizes,
    )
    projection = project(basis, around, slopes, is_needed, slopes, is_cold=True)

    basis, values = projection.basis, around.values(x)[size:]
    from_zero = around._replace(
        low=jnp.concatenate([region.lower, around.low[size:] + values]),
        high=jnp.concatenate([region.upper, around.high[size:] + values]),
    )
    target, is_solved = feasibility.land(projection, x, from_zero)
    limits, count = around.active_limits(basis), size + len(rows[0])
    coordinates = jnp.where(basis.active, dot(limits, basis.dual), -projection.gradient)
    # A nonlinear constraint has another normal at the next point.
    stale = basis.active & (is_nonlinear[basis.constraint] | (limits != 0))
    return Step(
        basis=basis._replace(stale=stale),
        is_solved=is_solved,
        target=jnp.where(is_solved, target, x),
        coordinates=coordinates,
        slope=dot(projection.gradient, coordinates),
        slack_gain=dot(jnp.abs(projection.multipliers), jnp.abs(limits)),
        multipliers=(around.per_constraint(basis, projection.multipliers) / around.scales)[:count],
        is_active=around.per_constraint(basis, basis.side)[:count] != 0,
        scales=around.scales[:count],
    )


def lagrangian_gradient(gradient: Array, region: FeasibleSet, row_multipliers: Any) -> Array:
    """Without the forces of the bounds."""
    return gradient + dot(row_multipliers, region.rows) if region.has_rows else gradient


def kkt_error(x: Array, gradient: Array, region: FeasibleSet, row_multipliers: Any) -> Array:
    """The largest entry of the projected gradient, given the rows' multipliers."""
    error = max_abs(region.box_gradient(x, lagrangian_gradient(gradient, region, row_multipliers)))
    if not region.has_rows:
        return error
    # As with a bound, a row holds back no more than its distance lets through.
    limits = jnp.where(row_multipliers > 0, region.row_upper, region.row_lower)
    rounding = 4 * rounding_level(x) * dot(jnp.abs(region.rows), jnp.abs(x))
    gaps = jnp.maximum(jnp.abs(limits - dot(region.rows, x)) - rounding, 0)
    sizes = jnp.max(jnp.abs(region.rows), axis=1)
    unmet = jnp.minimum(jnp.abs(row_multipliers) * sizes, safe_divide(gaps, sizes))
    return jnp.maximum(error, max_abs(unmet))


def shorten_to_fit(region: FeasibleSet, x: Array, move: Array) -> Array:
    """The largest share of `move`, up to all, that stays within the bounds and the linear rows."""
    region = complete(region, x)
    values = jnp.concatenate([x, dot(region.rows, x)])
    rates = jnp.concatenate([move, dot(region.rows, move)])
    lower = jnp.concatenate([region.lower, region.row_lower])
    upper = jnp.concatenate([region.upper, region.row_upper])
    sizes = jnp.abs(x) + jnp.abs(move)
    rounding = rounding_level(x) * jnp.concatenate([sizes, dot(jnp.abs(region.rows), sizes)])
    slacks = jnp.maximum(jnp.where(rates > 0, upper - values, values - lower) + rounding, 0)
    return jnp.min(jnp.where(jnp.abs(rates) > slacks, safe_divide(slacks, jnp.abs(rates)), 1))

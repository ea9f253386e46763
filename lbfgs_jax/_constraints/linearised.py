"""The quadratic programme of one SQP step, on the projection, in the variables' own lengths."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lbfgs_jax._constraints import feasibility
from lbfgs_jax._constraints.basis import Basis
from lbfgs_jax._constraints.projection import project
from lbfgs_jax._constraints.proof import Balance
from lbfgs_jax._constraints.region import Region
from lbfgs_jax._constraints.room import Room, rounding_level
from lbfgs_jax._linalg.vectors import dot, max_abs, safe_divide
from lbfgs_jax._problem.curves import Curves


class Step(NamedTuple):
    basis: Basis
    is_solved: Array
    target: Array
    coordinates: Array
    slope: Array  # of the objective
    multipliers: Array  # of the bounds, the linear rows and the nonlinear ones
    scales: Array  # by which the basis divides each nonlinear row
    balance: Balance
    optimality: Array


def complete(region: Region, x: Array) -> Region:
    """With open bounds and no rows in place of None."""
    open_side, none = jnp.full_like(x, jnp.inf), jnp.zeros(0, x.dtype)
    box = region[:2] if region.has_bounds else (-open_side, open_side)
    return Region(*box, *(region[2:] if region.has_rows else (none.reshape(0, x.size), none, none)))


def linearise(region: Region, x: Array, curves: Curves) -> Region:
    """The region with the tangents of the curves at `x` as further rows."""
    rows, lower, upper = complete(region, x)[2:]
    shift = dot(curves.jacobian, x) - curves.values
    return region._replace(
        rows=jnp.concatenate([rows, curves.jacobian]),
        row_lower=jnp.concatenate([lower, curves.lower + shift]),
        row_upper=jnp.concatenate([upper, curves.upper + shift]),
    )


def find_step(
    basis: Basis,
    region: Region,
    x: Array,
    gradient: Array,
    jacobian: Array,
    room: tuple[Array, Array],
    lengths: Array,
    is_needed: Array,
) -> Step:
    """Minimise the model with `jacobian @ step` within `room`. `region` must be `complete`."""
    size, count, z = x.size, len(jacobian), x / lengths
    rows, levels = jnp.concatenate([region.rows, jacobian]), dot(region.rows, x)
    low = jnp.concatenate([region.row_lower - levels, room[0]])
    high = jnp.concatenate([region.row_upper - levels, room[1]])
    box = region.lower / lengths, region.upper / lengths
    around = Room.of(Region(box[0] - z, box[1] - z, rows * lengths, low, high), x)
    is_curved = jnp.arange(around.low.size) >= around.low.size - count
    around = around._replace(origin_sizes=around.sizes(z))
    snapped = around.snapped(mends=True)
    around = around._replace(
        low=jnp.where(is_curved, around.low, snapped.low),
        high=jnp.where(is_curved, around.high, snapped.high),
        # So that the projection mends every violation that a success may not have.
        origin_sizes=jnp.where(is_curved, 0.5, 1) * around.origin_sizes,
    )
    projection = project(basis, around, gradient * lengths, is_needed)

    basis, values = projection.basis, around.values(z)[size:]
    from_zero = around._replace(
        low=jnp.concatenate([box[0], around.low[size:] + values]),
        high=jnp.concatenate([box[1], around.high[size:] + values]),
    )
    target, is_solved = feasibility.land(projection, z, from_zero)
    limits = around.held_limits(basis)
    coordinates = jnp.where(basis.held, dot(limits, basis.dual), -projection.gradient)
    multipliers = around.per_constraint(basis, projection.multipliers) / around.scales
    on_rows = multipliers[size:]
    slopes = gradient + dot(on_rows, rows)
    # A bound takes up the whole slope at x, which the model's own multiplier may be far below.
    is_held = jnp.sign(multipliers[:size]) * slopes < 0
    multipliers = jnp.concatenate([jnp.where(is_held, -slopes, 0), on_rows])
    units = around.scales * jnp.concatenate([lengths, jnp.ones_like(on_rows)])
    in_units = lambda by_slot: jnp.abs(around.per_constraint(basis, by_slot)) * units
    # What the step does to meet a held limit is counted as slack, and not again as a promise.
    rounding = 4 * rounding_level(x) * around.sizes(z)[basis.constraint]
    free = jnp.where(basis.held, 0, coordinates)
    balance = Balance(
        gradient=gradient,
        rows=rows,
        multipliers=on_rows,
        is_held=is_held,
        slack_gain=dot(jnp.abs(multipliers), in_units(jnp.maximum(jnp.abs(limits) - rounding, 0))),
        promise=dot(free, free),
    )
    # As in a projected gradient, a limit holds back no more than its distance lets through.
    sizes = jnp.concatenate([jnp.ones_like(x), jnp.max(jnp.abs(rows), axis=1)])
    unmet = jnp.minimum(jnp.abs(multipliers) * sizes, safe_divide(in_units(limits), sizes))
    # A curve has another normal at the next point.
    stale = basis.held & (is_curved[basis.constraint] | (limits != 0))
    return Step(
        basis=basis._replace(stale=stale),
        is_solved=is_solved,
        target=jnp.where(is_solved, target * lengths, x),
        coordinates=coordinates,
        slope=dot(projection.gradient, coordinates),
        multipliers=multipliers,
        scales=around.scales[-count:],
        balance=balance,
        optimality=jnp.maximum(max_abs(balance.slopes), max_abs(unmet)),
    )


def shorten_to_fit(region: Region, x: Array, move: Array) -> Array:
    """The largest share of `move`, up to all, that stays within the bounds and the linear rows."""
    values = jnp.concatenate([x, dot(region.rows, x)])
    rates = jnp.concatenate([move, dot(region.rows, move)])
    lower = jnp.concatenate([region.lower, region.row_lower])
    upper = jnp.concatenate([region.upper, region.row_upper])
    sizes = jnp.abs(x) + jnp.abs(move)
    rounding = rounding_level(x) * jnp.concatenate([sizes, dot(jnp.abs(region.rows), sizes)])
    room = jnp.maximum(jnp.where(rates > 0, upper - values, values - lower) + rounding, 0)
    return jnp.min(jnp.where(jnp.abs(rates) > room, safe_divide(room, jnp.abs(rates)), 1))

"""What the methods ask of the projection: feasible points, and a measure of optimality."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._constraints.basis import Basis, euclidean_basis
from lbfgs_jax._constraints.projection import Projection, project
from lbfgs_jax._constraints.slacks import Slacks, noise_level, rounding_level
from lbfgs_jax._linalg.vectors import dot, epsilon, max_abs

_MOST_BYTES = 2 * 2**30  # for one problem; a projection of this size already takes many minutes
_SQUARE_COPIES, _ROW_COPIES = 12, 4  # matrices alive at once, temporary ones included
# A start is projected again until it is feasible to its own rounding: a projection is off by the
# rounding of its length, and rows that meet in a point may, as rounded, just miss each other. Each
# round widens the rows by this many rounding levels.
_WIDENINGS = (0, 0, 0.5, 2, 8)


def check_size(method: str, x: Array, count: int) -> None:
    """Refuse a problem whose dense matrices would exhaust memory. `count` is of its rows."""
    needed = (_SQUARE_COPIES * x.size + _ROW_COPIES * count) * x.size * x.dtype.itemsize
    if needed > _MOST_BYTES:
        raise ValueError(
            f"`method` {method!r} keeps dense matrices: {x.size} variables in `x0` and {count} "
            f"rows in `constraints` would take about {needed / 2**30:.1f} GiB of memory, and the "
            f"limit is {_MOST_BYTES / 2**30:.0f} GiB. For bounds alone use 'lbfgsb'; otherwise "
            "remove the rows by a change of variables, such as a softmax for a simplex."
        )


def land(projection: Projection, x: Array, slacks: Slacks) -> tuple[Array, Array]:
    """The end of a projected step from `x`, and whether it is feasible.

    `slacks` is measured from 0. The point lies exactly on the held bounds, and on the held rows to
    its own rounding, whatever the errors of `x` and of the step: so errors never add up.
    """
    basis, size = projection.basis, x.size
    lower, upper = slacks.low[:size], slacks.high[:size]
    sides = slacks.per_constraint(basis, basis.side)[:size]
    lower, upper = jnp.where(sides > 0, upper, lower), jnp.where(sides < 0, lower, upper)
    point = jnp.clip(x + projection.step, lower, upper)
    values = slacks.values(point)
    residuals = slacks.active_limits(basis) - values[basis.constraint]
    refined = jnp.clip(point + dot(dot(residuals, basis.dual), basis.factor), lower, upper)

    magnitudes = jnp.abs(x) + jnp.abs(point)
    sizes = slacks.sizes(magnitudes) + jnp.max(magnitudes)
    error = jnp.max(slacks.violations(values) / sizes)
    refined_error = jnp.max(slacks.violations(slacks.values(refined)) / sizes)
    # Nearly dependent rows magnify their residuals, which can push the point across others.
    helps = refined_error <= jnp.maximum(error, epsilon(x))
    is_feasible = jnp.where(helps, refined_error, error) <= noise_level(x)
    return jnp.where(helps, refined, point), projection.solved & is_feasible


def nearest_point(x: Array, slacks: Slacks) -> tuple[Array, Array]:
    """The feasible point nearest to `x`, and whether there is one."""
    widenings = jnp.asarray(_WIDENINGS, x.dtype)

    def is_unsettled(carry: tuple[Array, Array, Array]) -> Array:
        point, feasible, rounds = carry
        allowed = (1 + widenings[jnp.maximum(rounds - 1, 0)]) * rounding_level(x)
        sizes = slacks.sizes(point) + epsilon(x) * max_abs(x)  # do not chase a zero to underflow
        inside = jnp.all(slacks.violations(slacks.values(point)) <= allowed * sizes)
        return ~(feasible & inside) & (rounds < len(widenings))

    def approach(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point, _, rounds = carry
        wider = slacks.widened(widenings[rounds] * rounding_level(x) * slacks.sizes(point))
        projection = project(euclidean_basis(x), wider.around(point), jnp.zeros_like(x))
        return *land(projection, point, wider), rounds + 1

    return lax.while_loop(is_unsettled, approach, (x, jnp.asarray(True), jnp.int32(0)))[:2]


class Stationarity(NamedTuple):
    """The Euclidean projection of the negative gradient, `-(grad + multipliers @ normals)`."""

    basis: Basis
    descent: Array
    multipliers: Array  # of each slot's constraint

    @classmethod
    def of(cls, projection: Projection) -> "Stationarity":
        return cls(*projection[:3])


def near_origin(slacks: Slacks) -> Slacks:
    """The constraints onto which a gradient is projected, to measure stationarity.

    Distant ones are left out. They would cap the measure at the width of the region, however
    steep the objective, and take multipliers without being active.
    """
    near = epsilon(slacks.low) ** 0.5 * jnp.maximum(slacks.origin_sizes, 1)
    slacks = slacks.snapped()
    return slacks._replace(
        low=jnp.where(slacks.low < -near, -jnp.inf, slacks.low),
        high=jnp.where(slacks.high > near, jnp.inf, slacks.high),
        origin_sizes=jnp.zeros_like(near),  # however small the gradient, it is not rounding in x
    )

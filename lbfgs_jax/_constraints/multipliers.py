"""The multipliers that a result reports, whatever the units of the problem.

Only a limit that `x` is on takes one. That is a matter of distances alone: a gradient, however
steep, says nothing of how near a limit is.
"""

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._constraints.balance import balanced_scales, shared_sizes, unit_rows
from lbfgs_jax._constraints.basis import euclidean_basis
from lbfgs_jax._constraints.projection import project
from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._constraints.slacks import Slacks, noise_level
from lbfgs_jax._linalg.vectors import dot, epsilon, safe_divide
from lbfgs_jax._result import Multipliers

_CLEAR_GAIN = 4  # a method's multipliers give way only to ones that fit this many times better


def settle(
    estimate: Multipliers,
    x: Array,
    gradient: Array,
    region: FeasibleSet,
    gtol: Array,
    refits: bool = False,
) -> Multipliers:
    """The flat multipliers at `x`, given a method's own.

    A run may end as far as `gtol` short of a limit. That limit counts as reached if it holds back
    more than `gtol`, since the run would not have ended without it.
    """
    if not region.has_rows:
        ended_short = region.is_binding(x, gradient, gtol) & (jnp.abs(gradient) > gtol)
        return Multipliers(
            jnp.where(ended_short, -gradient, region.box_multipliers(x, gradient)), None
        )

    slacks = Slacks.of(region, x).around(x)
    own = jnp.concatenate(estimate) * slacks.scales
    scales = balanced_scales(slacks.rows, jnp.zeros_like(x))
    sizes = slacks.sizes(scales * shared_sizes(unit_rows(slacks.rows * scales)[0], x / scales))
    distances = jnp.where(own > 0, slacks.high, -slacks.low)
    ended_short = (distances <= gtol) & (jnp.abs(own) > gtol)
    own = jnp.where(ended_short | (distances <= epsilon(x) ** 0.5 * sizes), own, 0)
    unscaled = lambda multipliers: Multipliers(*jnp.split(multipliers / slacks.scales, [x.size]))
    if not refits:
        return unscaled(own)
    at_lower = (own < 0) | slacks.is_equality | (-slacks.low <= noise_level(x) * sizes)
    at_upper = (own > 0) | slacks.is_equality | (slacks.high <= noise_level(x) * sizes)

    reached = at_lower | at_upper
    is_limited = _combine(jnp.abs(slacks.rows), reached.astype(x.dtype)) > 0

    def misfit(multipliers: Array) -> Array:
        """The share of each entry's terms that fails to cancel, summed."""
        terms = jnp.abs(gradient) + _combine(jnp.abs(slacks.rows), jnp.abs(multipliers))
        left = jnp.abs(gradient + _combine(slacks.rows, multipliers))
        return jnp.sum(jnp.where(is_limited, left / jnp.where(terms > 0, terms, 1), 0))

    # A method projects in the units that it is given, and loses what is small in those.
    def refit(_: tuple[Array, Array]) -> tuple[Array, Array]:
        new = _fit(slacks.rows, at_lower, at_upper, jnp.where(is_limited, gradient, 0))
        return jnp.asarray(False), jnp.where(_CLEAR_GAIN * misfit(new) < own_misfit, new, own)

    # Unlike a branch, a loop is skipped under `vmap` if no problem needs it.
    own_misfit = misfit(own)
    is_poor = own_misfit > epsilon(x) ** 0.4
    return unscaled(lax.while_loop(lambda carry: carry[0], refit, (is_poor, own))[1])


def _combine(rows: Array, multipliers: Array) -> Array:
    """The sum of the normals of the bounds and the rows, each times its multiplier."""
    size = rows.shape[1]
    return multipliers[:size] + dot(multipliers[size:], rows)


def _fit(rows: Array, at_lower: Array, at_upper: Array, gradient: Array) -> Array:
    """The multipliers on these limits that best cancel the gradient, in balanced units."""
    size = gradient.size
    rows = jnp.where((at_lower | at_upper)[size:, None], rows, 0)
    scales = balanced_scales(rows, jnp.zeros_like(gradient))
    # Variables that share no row have no common unit, so the gradient gives them one.
    links, slopes = (rows != 0).astype(rows.dtype), scales * gradient
    scales = safe_divide(scales, shared_sizes(links, shared_sizes(links, slopes)), scales)
    low, high = jnp.where(at_lower, 0, -jnp.inf), jnp.where(at_upper, 0, jnp.inf)
    low, high = low.astype(rows.dtype), high.astype(rows.dtype)
    cone = Slacks.of(
        FeasibleSet(low[:size], high[:size], rows * scales, low[size:], high[size:]), scales
    )
    found = project(euclidean_basis(gradient), cone, scales * gradient)
    units = jnp.concatenate([scales, cone.scales[size:]])
    return cone.per_constraint(found.basis, found.multipliers) / units

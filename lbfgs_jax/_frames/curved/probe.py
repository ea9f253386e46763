"""A short move along the held limits, which tells a minimiser from a saddle."""

import jax.numpy as jnp
from jax import Array

from lbfgs_jax._constraints.linearised import shorten_to_fit
from lbfgs_jax._constraints.region import Region
from lbfgs_jax._frames.curved.state import CurvedState, compare, expand
from lbfgs_jax._frames.protocol import Point
from lbfgs_jax._linalg.vectors import dot, max_abs, safe_divide, scatter
from lbfgs_jax._problem.curves import Curves

FIRST_PROBE = 1e-2  # of the variables' sizes
LEAST_PROBE = 1e-14
_FEW_STEPS = 4  # which may all lie on a line of symmetry


def find_probe(state: CurvedState, x: Array, region: Region, is_needed: Array) -> Array:
    """A short move along the held limits; zero if the steps have seen every direction."""
    basis, sizes = state.metric.basis, jnp.maximum(jnp.abs(x), state.lengths)
    is_due = (is_needed | (state.ledger.steps < _FEW_STEPS) | ~state.has_moved) & (
        state.multipliers[: x.size] == 0
    )
    pulls = scatter(x.size, 1, x.dtype)
    is_low, is_high = x - region.lower < FIRST_PROBE * sizes, region.upper - x < FIRST_PROBE * sizes
    is_upward = region.upper - x > x - region.lower
    pulls = jnp.where(is_low | is_high, jnp.where(is_upward, 1, -1) * jnp.abs(pulls), pulls)
    softness = dot(jnp.where(basis.held, 0, 1).astype(x.dtype), basis.factor * basis.factor)
    pulls = jnp.where(is_due, safe_divide(pulls, jnp.sqrt(softness)), 0)
    move = expand(state, jnp.where(basis.held, 0, dot(basis.factor, pulls)))
    move = jnp.where(region.lower < region.upper, move, 0)
    move *= safe_divide(state.ledger.probe_size, max_abs(move / sizes))
    return move * shorten_to_fit(region, x, move)


def is_way_down(state: CurvedState, here: Point, trial: Point, curves: Curves) -> Array:
    """Whether a probe has found negative curvature."""
    step = trial.x - here.x
    fall, change = compare(state, here, trial, curves)
    is_lower = (dot(step, change) < 0) & (fall > state.arc.noise)
    return (trial.value < jnp.inf) & (is_lower | jnp.any(~state.has_moved & (step * change < 0)))

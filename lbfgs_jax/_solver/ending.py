"""When a run ends, and why."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._linalg.vectors import dot, max_abs
from lbfgs_jax._result import Multipliers, Status
from lbfgs_jax._solver import stall
from lbfgs_jax._solver.state import Events, State
from lbfgs_jax._solver.tolerances import Tolerances

# A run this many times farther out than its start, where the slope still accounts for more than
# the inverse share of the whole decrease, is running away. Even -log(x) stays above that share.
_RUNAWAY = 1e3
# The error of a projected gradient, in units of the last place of the terms that cancel in it.
_PROJECTION_ROUNDING = 100


def conclude(
    state: State,
    events: Events,
    region: FeasibleSet,
    tolerances: Tolerances,
    resolution: float,
    multipliers: Callable[[], Multipliers],
    is_feasible: Any,
) -> State:
    """The state with its status. `multipliers` gives those at the iterate.

    `is_feasible` is None without nonlinear constraints.
    """
    here, finding, is_nonlinear = state.here, events.finding, is_feasible is not None
    is_feasible = is_feasible if is_nonlinear else np.True_
    magnitude = jnp.maximum(jnp.abs(here.value), jnp.abs(here.value + events.decrease))
    is_full_step = events.finished & (finding == stall.NO_STALL)
    small_decrease = jnp.abs(events.decrease) <= tolerances.ftol * jnp.maximum(magnitude, 1)
    small_decrease &= is_full_step & (tolerances.ftol > 0)
    at_precision_limit = events.gives_up & (finding == stall.MINIMISER)
    if region.has_rows or is_nonlinear:
        # A bound holds its entry back exactly, so that entry brings no rounding.
        binding = region.has_bounds and region.is_binding(here.x, here.grad)
        rounding = _PROJECTION_ROUNDING * resolution * max_abs(jnp.where(binding, 0, here.grad))
        at_precision_limit |= events.gives_up & (state.optimality <= rounding)
    converged = state.optimality <= tolerances.gtol

    def by_size() -> tuple[Array, Array]:
        size = jnp.maximum(max_abs(here.x), 1)
        runs_away = (
            np.False_ if is_nonlinear else _is_running_away(state, size, region, multipliers)
        )
        return is_feasible & ~runs_away, events.longest < tolerances.xtol * size

    # Most ticks cannot succeed, and are spared this pass over x.
    may_succeed = converged | small_decrease | at_precision_limit | (tolerances.xtol > 0)
    settled, small_step = lax.cond(may_succeed, by_size, lambda: (may_succeed, may_succeed))
    status = first_that_holds(
        (events.starts_nonfinite, Status.NONFINITE),
        (settled & converged, Status.CONVERGED),
        (settled & small_decrease, Status.SMALL_DECREASE),
        (settled & is_full_step & small_step, Status.SMALL_STEP),
        (settled & at_precision_limit, Status.PRECISION_LIMIT),
        (events.gives_up & (finding == stall.NONFINITE), Status.NONFINITE),
        (events.gives_up & ~is_feasible, Status.INFEASIBLE),
        (events.gives_up, Status.SEARCH_FAILED),
        (state.iterations >= tolerances.max_iterations, Status.MAX_ITERATIONS),
        (state.evaluations >= tolerances.max_evaluations, Status.MAX_EVALUATIONS),
    )
    # An iteration that the end cuts short still counts, if it moved.
    is_cut_short = (status != Status.RUNNING) & ~events.finished & (events.longest > 0)
    return dataclasses.replace(state, status=status, iterations=state.iterations + is_cut_short)


def first_that_holds(*endings: tuple[Array, Any]) -> Array:
    """The status of the first `(condition, status)` that holds, else `RUNNING`."""
    status = jnp.int32(Status.RUNNING)
    for holds, ending in reversed(endings):
        status = lax.select(holds, jnp.asarray(ending, jnp.int32), status)
    return status


def _is_running_away(state: State, size: Array, region: FeasibleSet, multipliers: Any) -> Array:
    """Whether a small gradient is only the far tail of an endless descent, as in -log(x)."""
    start_value, start_size = state.origin

    def still_descends() -> Array:
        slope = state.here.grad
        if region.has_bounds or region.has_rows:
            bounds, rows = multipliers()
            slope = slope + bounds + (dot(rows, region.rows) if region.has_rows else 0)
        descends = -dot(slope, state.here.x) > (start_value - state.here.value) / _RUNAWAY
        return descends | jnp.isinf(size * size)  # then it was overflow that ended the descent

    is_far = size > _RUNAWAY * (1 + start_size)
    return lax.cond(is_far, still_descends, lambda: jnp.asarray(False))

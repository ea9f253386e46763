"""Noticing that a run has stalled, and finding out why.

A run stalls when its search fails, or when neither the value nor the gradient has improved for
a while. The method then restarts with a short steepest-descent trial, the probe. A smooth
minimiser shows in the probe as a slope that rises far above the slope at the iterate, in step
with the value; a wrong gradient, a kink and an endless descent do not. If the run stalls again
without progress, it ends, and the probe decides between `PRECISION_LIMIT` and failure.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._globalisation.protocol import Point, Verdict
from lbfgs_jax._linalg.vectors import dot, max_abs
from lbfgs_jax._problem.evaluation import Evaluation

_ROUNDING = 32  # the error of a computed value, in units of its last place
_OFF_ROWS = 8  # how far a point may be from its rows, in units of its last place
_GRADIENT_GAIN = 0.7  # the gradient has improved once it is this share of its record
_PATIENCE = 8  # iterations without progress, plus a quarter of those that came before
_STEEP = 30  # at a minimiser, the probe's slope exceeds the iterate's this many times

# What the trials since the restart have shown. A later finding outranks an earlier one.
NO_STALL, UNPROBED, NOTHING, NONFINITE, SMOOTH, MINIMISER = range(6)


class Watch(NamedTuple):
    best_value: Array  # the value, optimality and iteration count at the last progress
    best_optimality: Array
    best_iteration: Array
    finding: Array
    measured_noise: Array  # rounding error seen in values, where it is more than they suggest


def start(like: Array) -> Watch:
    infinity = jnp.full_like(like, jnp.inf)
    return Watch(infinity, infinity, jnp.int32(0), jnp.int32(NO_STALL), jnp.zeros_like(like))


def probe_length(x: Array, resolution: float) -> Array:
    """Long enough to rise above rounding, short enough for the objective to look quadratic."""
    return resolution ** (1 / 3) * jnp.maximum(max_abs(x), 1)


def noise(watch: Watch, here: Point, resolution: float, has_rows: bool) -> Array:
    """The largest change of value that may be rounding alone."""
    of_value = jnp.maximum(_ROUNDING * resolution * jnp.abs(here.value), watch.measured_noise)
    if not has_rows:
        return of_value
    # A point is on its rows only to rounding, and the slope across them does not vanish.
    return of_value + _OFF_ROWS * resolution * dot(jnp.abs(here.grad), jnp.abs(here.x))


def examine(watch: Watch, here: Point, trial: Evaluation, resolution: float) -> Watch:
    """After a restart, learn what a trial shows about the iterate."""

    def look() -> tuple[Array, Array]:
        step = trial.x - here.x
        slope, rise = dot(here.grad, step), dot(trial.grad - here.grad, step)
        excess = trial.value - here.value - (slope + rise / 2)  # over the quadratic model
        rounding = _ROUNDING * resolution * jnp.abs(here.value)
        finite = jnp.isfinite(trial.value)
        near = finite & (max_abs(step) <= 2 * probe_length(here.x, resolution))
        # Past a kink the excess is half of the rise. Later trials may be so short that a kink
        # hides in rounding, so only the probe gets that allowance.
        allowance = jnp.where(watch.finding == UNPROBED, rounding, -rounding)
        smooth = near & (rise > 0) & (excess <= rise / 4 + allowance)
        nothing_left = (rise >= _STEEP * jnp.abs(slope)) | (slope / rise * slope <= allowance)
        found = jnp.where(smooth, jnp.where(nothing_left, MINIMISER, SMOOTH), NOTHING)
        finding = jnp.maximum(watch.finding, jnp.where(finite, found, NONFINITE).astype(jnp.int32))
        # A value that is a small difference of large terms is noisier than its size suggests.
        # But up to half of the rise may be the objective's own shape.
        is_noise = near & (finding >= SMOOTH) & (jnp.abs(excess) > jnp.abs(rise))
        seen = jnp.where(is_noise, 2 * jnp.abs(excess), 0)
        return finding, jnp.maximum(watch.measured_noise, seen)

    unchanged = lambda: (watch.finding, watch.measured_noise)
    finding, measured_noise = lax.cond(watch.finding != NO_STALL, look, unchanged)
    return watch._replace(finding=finding, measured_noise=measured_noise)


def react(watch: Watch, verdict: Verdict, iterations: Array) -> tuple[Array, Array]:
    """Whether the method restarts, at a first stall, and whether the run gives up, at a second."""
    is_idle = iterations - watch.best_iteration > _PATIENCE + (watch.best_iteration >> 2)
    stalled = verdict.failed | (verdict.finished & is_idle)
    return stalled & (watch.finding == NO_STALL), stalled & (watch.finding != NO_STALL)


def record(
    watch: Watch, value: Array, fell: Array, optimality: Array, iterations: Array, restarts: Array
) -> Watch:
    """Note any progress at the iterate, and a restart."""
    progressed = fell | (optimality < _GRADIENT_GAIN * watch.best_optimality)
    return Watch(
        best_value=jnp.where(fell, value, watch.best_value),
        best_optimality=jnp.where(progressed, optimality, watch.best_optimality),
        best_iteration=jnp.where(progressed | restarts, iterations, watch.best_iteration),
        finding=jnp.where(restarts, UNPROBED, jnp.where(progressed, NO_STALL, watch.finding)),
        measured_noise=watch.measured_noise,
    )

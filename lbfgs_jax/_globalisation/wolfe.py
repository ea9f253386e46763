"""A strong Wolfe line search that takes one evaluation per tick.

Trial steps follow Moré and Thuente, "Line search algorithms with guaranteed sufficient
decrease" (1994). Four departures:

- A trial that is NaN or infinite closes the bracket, and the search backs off.
- A change of value within rounding is replaced by the trapezoid estimate from the two slopes.
  Sufficient decrease then becomes the approximate Wolfe condition of Hager and Zhang (2005).
- A trial without sufficient decrease always closes the bracket, in place of the paper's
  auxiliary function.
- A trial that gives up nearly all of an earlier one's decrease is refused, however flat: it has
  jumped over a well onto a plateau.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lbfgs_jax._globalisation.interpolation import cubic_minimiser, denoise
from lbfgs_jax._linalg.vectors import epsilon, safe_divide

_DECREASE = 1e-4  # share of the promised decrease that a step must deliver
_KEPT = 0.1  # share of an earlier trial's decrease that a step must keep
_MOST_TRIALS = 24
_LEAST_GROWTH, _MOST_GROWTH = 1.1, 4.0  # of the last stride, before a bracket exists
_SHRINK = 0.66  # a bracket must shrink this much in two trials, or it is halved
_BACK_OFF = 0.2  # share of the way to a non-finite trial that is tried next


class Search(NamedTuple):
    """The ends of the bracket are arrays of (step, change of value, slope)."""

    step: Array  # the trial step
    max_step: Array
    slope: Array  # the slope at step 0
    best: Array  # the lowest trial with sufficient decrease, or step 0
    other: Array  # the other end; its step is infinite until a minimiser is bracketed
    widths: Array  # the bracket's width after each of the last two trials
    best_fell: Array  # whether the objective itself, not only its estimate, fell at `best`
    trials: Array


def start(slope: Array, max_step: ArrayLike = jnp.inf) -> Search:
    """Begin a search, at step 1, along a direction with this slope."""
    zero, infinity = jnp.zeros_like(slope), jnp.full_like(slope, jnp.inf)
    max_step = jnp.asarray(max_step, slope.dtype)
    return Search(
        step=jnp.minimum(1, max_step),
        max_step=max_step,
        slope=slope,
        best=jnp.stack([zero, zero, slope]),
        other=jnp.stack([infinity, zero, zero]),
        widths=jnp.stack([infinity, infinity]),
        best_fell=jnp.asarray(False),
        trials=jnp.int32(0),
    )


def judge(
    search: Search, change: Array, slope: Array, noise: Array, curvature: float, weak: bool = False
) -> tuple[Array, Array]:
    """Whether the trial is accepted, and whether the search has failed: both, if it never ends.

    `change` is the trial's value less the value at step 0, infinite for a non-finite trial.
    `curvature` is the share of the first slope that may remain. The `weak` condition sets no
    limit on a rising slope.
    """
    estimate = denoise(change, search.step, (search.slope, slope), noise)
    decreased = _has_decreased(search, estimate) & (estimate <= _KEPT * search.best[1] + noise)
    flattened = (-slope if weak else jnp.abs(slope)) <= -curvature * search.slope
    blocked = (search.step >= search.max_step) & (slope < 0)
    # The trial after the last is a return to `best`, which is taken as it is.
    settled = search.trials >= _MOST_TRIALS
    descends = search.slope < 0
    accepted = descends & decreased & (flattened | blocked | (settled & (change < 0)))
    endless = settled & jnp.isinf(search.other[0]) & ~flattened & ~blocked
    return accepted, endless | (~accepted & (settled | ~descends))


def advance(search: Search, change: Array, slope: Array, noise: Array) -> Search:
    """Narrow the bracket by a rejected trial, and choose the next."""
    estimate = denoise(change, search.step, (search.slope, slope), noise)
    trial = jnp.stack([search.step, estimate, slope])
    higher = ~_has_decreased(search, estimate) | (estimate > search.best[1])
    turned = ~higher & (slope * jnp.sign(search.best[2]) < 0)
    best = jnp.where(higher, search.best, trial)
    other = jnp.where(higher, trial, jnp.where(turned, search.best, search.other))

    step = _interpolate(search.best, search.other, trial, higher, turned)
    span = other[0] - best[0]
    width, margin = jnp.abs(span), epsilon(step) ** 0.5
    share = jnp.clip(safe_divide(step - best[0], span, 0.5), margin, 1 - margin)
    share = jnp.where(width >= _SHRINK * search.widths[1], 0.5, share)
    share = jnp.where(jnp.isfinite(change), share, _BACK_OFF)
    step = jnp.where(jnp.isfinite(span), best[0] + share * span, step)

    best_fell = jnp.where(higher, search.best_fell, change < 0)
    spent = (search.trials + 1 >= _MOST_TRIALS) | (width <= margin * best[0])
    returns = spent & best_fell & jnp.isfinite(span)
    return search._replace(
        step=jnp.minimum(jnp.where(returns, best[0], step), search.max_step),
        best=best,
        other=other,
        widths=jnp.stack([width, search.widths[0]]),
        best_fell=best_fell,
        trials=jnp.where(spent, _MOST_TRIALS, search.trials + 1),
    )


def _has_decreased(search: Search, change: Array) -> Array:
    return change <= _DECREASE * search.step * search.slope


def _interpolate(best: Array, other: Array, trial: Array, higher: Array, turned: Array) -> Array:
    """The four cases of section 4 of the paper. NaN means that there is no good guess."""
    step, stride = trial[0], trial[0] - best[0]
    bracketed = jnp.isfinite(other[0])
    steeper = ~higher & ~turned & (jnp.abs(trial[2]) >= jnp.abs(best[2]))
    cubic = cubic_minimiser(jnp.where(steeper, other, best), trial)
    secant = step + stride * trial[2] / (best[2] - trial[2])
    quadratic = best[0] + stride * best[2] / (2 * (best[2] - (trial[1] - best[1]) / stride))

    if_higher = jnp.where(
        jnp.abs(cubic - best[0]) < jnp.abs(quadratic - best[0]), cubic, (cubic + quadratic) / 2
    )
    if_turned = jnp.where(jnp.abs(cubic - step) > jnp.abs(secant - step), cubic, secant)

    # Still descending: measure each guess in strides beyond the trial.
    by_cubic = jnp.where((cubic - step) / stride > 0, (cubic - step) / stride, jnp.inf)
    by_secant = (secant - step) / stride
    inside = jnp.minimum(jnp.minimum(by_cubic, by_secant), _SHRINK * (other[0] - step) / stride)
    beyond = jnp.clip(jnp.maximum(by_cubic, by_secant), _LEAST_GROWTH, _MOST_GROWTH)
    if_flatter = step + stride * jnp.where(bracketed, inside, beyond)
    if_steeper = jnp.where(bracketed, cubic, step + _MOST_GROWTH * stride)
    return jnp.where(
        higher, if_higher, jnp.where(turned, if_turned, jnp.where(steeper, if_steeper, if_flatter))
    )

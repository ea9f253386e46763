"""The radius of a trust region, at one evaluation per tick.

Three rules from Lu, "A study of the limited memory SR1 method in practice" (1996):

- "doubling" (Algorithms 3.1 and 3.8). A rejected trial shrinks the radius by interpolation. While
  the model predicts well on the boundary, the radius doubles within the iteration.
- "ratio" (Algorithm 2.4). The first acceptable trial ends the iteration, and the ratio of real to
  predicted decrease sets the next radius.
- "printed" is "doubling" without our changes to it, from the thesis's first radius and matrix.

In all three, a trial that is NaN or infinite is rejected like any other, and Algorithm 3.8 keeps
the interpolated radius, as its text says. Departures of the first two:

- The limits on that radius are shares of the step's length, not of the old radius, or a rejected
  Newton step could be tried again.
- An iteration that follows a rejected trial does not double. It would return to the length that
  has just failed.
- A well-predicted Newton step leaves a radius of at least four times its length, so that a radius
  that once shrank does not cut the next ones short.
- Algorithm 2.4 is printed as growing the radius after Newton steps only, which would never free a
  run from a small radius. We grow it after steps on the boundary.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lbfgs_jax._linalg.vectors import safe_divide

RULES = ("doubling", "ratio", "printed")

_DECREASE = 1e-4  # share of the promised decrease that a step must deliver: alpha, and xi
_DOUBLES = 0.5  # share of the predicted decrease that earns a doubling: mu
_HEADROOM = 4  # the radius stays this many times a Newton step that the model predicted well
_POOR, _GOOD = 0.25, 0.75  # the ratio rule shrinks below one and grows above the other
_SHRINK = 0.25  # of the step's length, in the ratio rule
_LEAST_SHRINK, _MOST_SHRINK = 0.5, 0.1  # limits on the interpolated share of the step's length
_RECOVERY = 0.05  # share of its first radius that an iteration hands on, however far it shrank
_MOST_TRIALS = 40  # in one iteration


class Trust(NamedTuple):
    radius: Array  # of the trial
    first_radius: Array  # of the iteration's first trial
    best_change: Array  # the change of value at the last accepted trial; negative while doubling
    trials: Array  # made in this iteration, counting from 1 in one that may not double


class Outcome(NamedTuple):
    """A trial, as seen from the point where the iteration began."""

    change: Array  # of the value; infinite for a non-finite trial
    slope: Array  # g.s
    length: Array  # of s
    predicted: Array  # the model's decrease
    is_newton: Array


def start(radius: Array) -> Trust:
    """Begin an iteration."""
    return Trust(radius, radius, jnp.zeros_like(radius), jnp.int32(0))


def judge(trust: Trust, outcome: Outcome, rule: str) -> tuple[Array, Array, Array]:
    """Whether the trial is accepted, whether the iteration ends, and whether it has failed."""
    is_last = trust.trials + 1 >= _MOST_TRIALS
    promised = -outcome.predicted if rule == "ratio" else outcome.slope
    accepted = (outcome.change <= _DECREASE * promised) & (outcome.change < trust.best_change)
    if rule == "ratio":
        return accepted, accepted, is_last & ~accepted
    is_doubling = trust.best_change < 0
    may_double = ((trust.trials == 0) | is_doubling) & ~is_last
    doubles = accepted & may_double & _earns_growth(outcome, _DOUBLES)
    finished = (accepted | is_doubling) & ~doubles
    return accepted, finished, is_last & ~finished


def advance(trust: Trust, outcome: Outcome, accepted: Array, finished: Array, rule: str) -> Trust:
    """The radius of the next trial, in this iteration or the next."""
    length = trust.radius if rule == "printed" else jnp.fmin(outcome.length, trust.radius)
    if rule == "ratio":
        radius = jnp.where(_earns_growth(outcome, _GOOD), 2 * trust.radius, trust.radius)
        is_fair = accepted & (-outcome.change >= _POOR * outcome.predicted)
        radius = jnp.where(is_fair, radius, _SHRINK * length)
    else:
        share = safe_divide(outcome.slope, 2 * (outcome.slope - outcome.change))
        shrunk = jnp.clip(share, _MOST_SHRINK, _LEAST_SHRINK) * length
        recovered = jnp.maximum(trust.radius, _RECOVERY * trust.first_radius)
        handed_on = jnp.where(trust.best_change < 0, trust.radius / 2, recovered)
        is_trusted = (
            accepted & outcome.is_newton & (-outcome.change >= _DOUBLES * outcome.predicted)
        )
        handed_on = jnp.maximum(
            handed_on, jnp.where(is_trusted & (rule == "doubling"), _HEADROOM * length, 0)
        )
        radius = jnp.where(finished, handed_on, jnp.where(accepted, 2 * trust.radius, shrunk))
    radius = jnp.minimum(radius, jnp.finfo(radius.dtype).max)
    met_limit = (rule == "doubling") & (~accepted | (trust.radius < trust.first_radius))
    return Trust(
        radius=radius,
        first_radius=jnp.where(finished, radius, trust.first_radius),
        best_change=jnp.where(accepted & ~finished, outcome.change, 0),
        trials=jnp.where(finished, met_limit, trust.trials + 1),
    )


def _earns_growth(outcome: Outcome, share: float) -> Array:
    return ~outcome.is_newton & (-outcome.change >= share * outcome.predicted)

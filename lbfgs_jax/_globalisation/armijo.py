"""A backtracking line search that takes one evaluation per tick.

It never goes beyond its first step, so along a feasible segment every trial is feasible.

Source: Armijo, "Minimization of functions having Lipschitz continuous first partial
derivatives" (1966). Two departures: the next trial is the minimiser of an interpolating cubic,
within limits that the caller sets; and a change of value within rounding is replaced by the
trapezoid estimate from the two slopes, as in Hager and Zhang (2005).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lbfgs_jax._globalisation.interpolation import cubic_minimiser, denoise


class Rule(NamedTuple):
    decrease: float  # share of the promised decrease that a step must deliver
    least_share: float  # a rejected step shrinks to between these shares of itself
    most_share: float
    most_trials: int


class Search(NamedTuple):
    step: Array  # the trial step
    slope: Array  # the slope at step 0
    trials: Array


def start(slope: Array, step: Array) -> Search:
    """Begin a search at `step`, along a direction with this slope."""
    return Search(step, slope, jnp.int32(0))


def judge(
    search: Search, change: Array, slope: Array, noise: Array, rule: Rule
) -> tuple[Array, Array]:
    """Whether the trial is accepted, and whether the search has failed.

    `change` is the trial's value less the value at step 0, infinite for a non-finite trial.
    """
    descends = search.slope < 0
    enough = rule.decrease * search.step * search.slope
    accepted = descends & (denoise(change, search.step, (search.slope, slope), noise) <= enough)
    return accepted, ~accepted & (~descends | (search.trials + 1 >= rule.most_trials))


def advance(search: Search, change: Array, slope: Array, noise: Array, rule: Rule) -> Search:
    """Choose a shorter trial after a rejected one."""
    zero = jnp.zeros_like(change)
    trial = jnp.stack(
        [search.step, denoise(change, search.step, (search.slope, slope), noise), slope]
    )
    share = cubic_minimiser(jnp.stack([zero, zero, search.slope]), trial) / search.step
    share = jnp.clip(jnp.where(jnp.isfinite(share), share, 1), rule.least_share, rule.most_share)
    return Search(share * search.step, search.slope, search.trials + 1)

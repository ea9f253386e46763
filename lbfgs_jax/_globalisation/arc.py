"""A backtracking search on the l1 merit function, along an arc that follows nonlinear constraints.

The merit is the value plus a penalty on each violation (Han, 1977; Powell, 1978). It would refuse
a good straight step along a nonlinear constraint, which is the Maratos effect. So a second-order
correction leads back onto the active constraints, as in Mayne and Polak, "A superlinearly
convergent algorithm for constrained optimization problems" (1982). A trial needs no derivatives.

Departure: where that correction is slight and would pass, the trial is taken without it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lbfgs_jax._constraints.basis import Basis
from lbfgs_jax._linalg.vectors import dot, safe_divide
from lbfgs_jax._problem.evaluation import ConstraintValues

_DECREASE = 1e-4  # share of the promised decrease that a step must deliver
_LEAST_SHARE, _MOST_SHARE = 0.1, 0.5  # of a rejected step, that is tried next
_BACK_OFF = 0.25  # likewise, after a trial that is not finite
_SLIGHT = 0.2  # of the step, in the model's metric
_MOST_TRIALS = 20


class Arc(NamedTuple):
    """The trial is `x + step * (target - x) + step**2 * correction`."""

    target: Array
    correction: Array
    coordinates: Array  # of the straight part, in the basis
    correction_coordinates: Array
    step: Array
    slope: Array  # of the merit
    noise: Array  # in the merit
    trials: Array
    is_blind: Array  # the whole step is too short for values to judge it

    def point(self, x: Array) -> Array:
        straight = jnp.where(self.step == 1, self.target, x + self.step * (self.target - x))
        return straight + self.step**2 * self.correction


class Merit(NamedTuple):
    """The constraints' part in a search. Each array has an entry for each nonlinear row."""

    penalties: Array
    multipliers: Array
    rates: Array  # of the values along the straight part
    scales: Array  # by which the basis divides each row
    caps: Array  # on the violations


class Review(NamedTuple):
    is_accepted: Array
    change: Array  # of the merit, once corrected if that is sound
    correction_coordinates: Array  # with the correction, or zero if it is too long to trust
    is_worth_repeating: Array


def review(
    arc: Arc,
    merit: Merit,
    basis: Basis,
    first: int,
    here: ConstraintValues,
    values: Array,
    change: Array,
) -> Review:
    """`change` is the objective's, and infinite for a trial that is not finite.

    In the basis, the nonlinear constraints count from `first`.
    """
    linear, count = here.values + arc.step * merit.rates, values.size
    holds = basis.active[:, None] & (basis.constraint[:, None] - first == jnp.arange(count))
    errors = jnp.where(jnp.any(holds, axis=0), values - linear, 0)
    correction = -dot(jnp.sum(jnp.where(holds, errors / merit.scales, 0), axis=1), basis.dual)
    total = arc.correction_coordinates + correction / arc.step**2
    length = dot(arc.coordinates, arc.coordinates)
    is_sound = (dot(total, total) * arc.step**2 <= length) & (change < jnp.inf)

    growth = lambda values: jnp.abs(here.excess(values)) - jnp.abs(here.excess())
    actual = change + dot(merit.penalties, growth(values))
    corrected = change + dot(merit.multipliers, errors)
    corrected += dot(merit.penalties, growth(values - errors))
    enough = _DECREASE * arc.step * arc.slope + arc.noise
    is_within = jnp.all(jnp.abs(here.excess(values)) <= merit.caps) & (change < jnp.inf)
    would_pass = is_sound & (corrected <= enough)
    is_slight = dot(correction, correction) <= (_SLIGHT * arc.step) ** 2 * length
    is_blind = arc.is_blind & (arc.trials == 0)
    return Review(
        is_accepted=is_within & ((actual <= enough) | (would_pass & is_slight) | is_blind),
        change=jnp.where(is_sound, corrected, actual),
        correction_coordinates=jnp.where(is_sound, total, 0),
        is_worth_repeating=is_within & would_pass & (arc.trials == 0),
    )


def is_spent(arc: Arc) -> Array:
    return arc.trials + 1 >= _MOST_TRIALS


def shorten(arc: Arc, found: Review) -> Array:
    """The next step, at the least of a parabola."""
    promised = arc.step * arc.slope
    share = safe_divide(promised, 2 * (promised - found.change), _LEAST_SHARE)
    share = jnp.clip(jnp.where(found.change < promised, 1, share), _LEAST_SHARE, _MOST_SHARE)
    share = jnp.where(found.change < jnp.inf, share, _BACK_OFF)
    return arc.step * jnp.where(found.is_worth_repeating, 1, share)

"""What a finished survey means: the run's status, and the units to go on in."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from lbfgs_jax._linalg.scalars import Record, decided
from lbfgs_jax._linalg.vectors import dot, power_of_two
from lbfgs_jax._result import Status
from lbfgs_jax._solver.ending import first_that_holds
from lbfgs_jax._solver.guard.evidence import Yardsticks
from lbfgs_jax._solver.guard.survey import Site, Survey
from lbfgs_jax._solver.units import Units

_MOST_ROUNDS = 12
_PATIENT_ROUNDS = 4  # after these, a run that only creeps, with no change in its value, is stuck
_UNEVEN = 1e3  # a spread of curvatures that is worth the method's memory to mend
_SPACINGS = 30  # of x, by which a method's last steps may miss the best point that the dtype has


class Checks(Record):
    """The endings that surveys have checked."""

    ending: Array  # the one in question, or `RUNNING` for a survey that only measures the units
    struggles: Array  # 1 if the searches before it took many trials each
    rounds: Array
    value: Array  # at the last round
    descent: Array


def measure(curvatures: Array, site: Site) -> Yardsticks:
    sizes = site.evidence.sizes(site.here.x)
    stiffness = dot(curvatures * sizes, sizes)
    return Yardsticks(jnp.abs(site.here.value), site.evidence.descent, stiffness)


def judge(
    found: Survey,
    checks: Checks,
    site: Site,
    sticks: Yardsticks,
    is_strict: Array,
    is_level: Array,
) -> tuple[Array, Checks]:
    """The status, which is `RUNNING` if a fresh run may do better. `is_level` is for `gtol`."""
    gain, value, rounds = found.gain + site.slopes.slack_gain, site.here.value, checks.rounds
    negligible = jnp.maximum(*(f(site.precision, is_strict) for f in (sticks.small, sticks.tiny)))
    # Far out on an endless slope, as of -log(x), it is underflow that leaves nothing to gain.
    is_in_range = jnp.all(site.here.x * site.here.x < jnp.inf)
    is_sure = (found.lead_offset == 0) & (found.doubts == 0) & is_in_range
    # Rounding may keep the gain from being negligible. Then a fresh run must have got no further.
    rounding = (_SPACINGS * site.resolution) ** 2 * sticks.stiffness
    crept = sticks.descent - checks.descent > 100 * (gain + negligible)
    is_stuck = value >= checks.value - site.noise - rounding
    is_stuck &= ~(crept & is_sure & (rounds < _PATIENT_ROUNDS))
    is_blurred = gain <= site.noise + 1e3 * negligible + 100 * rounding
    asks = checks.ending != Status.RUNNING
    succeeds, fails = decided(
        asks & is_sure & ((gain <= negligible) | (is_stuck & is_blurred)),
        (asks & (is_stuck | (rounds + 1 >= _MOST_ROUNDS)))
        | ((asks | (checks.struggles > 0)) & (found.contradictions > 0)),
    )
    status = first_that_holds(
        (succeeds & (found.endless > 0), Status.SEARCH_FAILED),
        (succeeds & is_level, Status.CONVERGED),
        (succeeds, Status.PRECISION_LIMIT),
        (fails, Status.SEARCH_FAILED),
    )
    return status, checks.replace(
        rounds=rounds + asks,
        value=jnp.where(asks, value, checks.value),
        descent=jnp.where(asks, sticks.descent, checks.descent),
    )


def is_uneven(curvatures: Array, site: Site, units: Units) -> Array:
    """Whether the curvatures are far from equal in `units`, or so faint that they may underflow."""
    in_units = jnp.where(site.slopes.is_held, 0, curvatures * units.lengths * units.lengths)
    least = jnp.maximum(jnp.max(in_units) / _UNEVEN, _UNEVEN**-2 / units.weight)
    return jnp.any((in_units > 0) & (in_units < least))


def even_units(
    found: Survey, curvatures: Array, site: Site, sticks: Yardsticks, old: Units
) -> Units:
    """Units in which every curvature is about 1, and so is the length of the step ahead."""
    spacings = _SPACINGS * site.resolution * site.here.x
    floor = jnp.maximum(1e-4 * sticks.least, dot(curvatures * spacings, spacings))
    energy = jnp.maximum(found.gain, floor)
    unbent = jnp.minimum(site.sizes, energy / jnp.abs(site.slopes.along_rows))
    lengths = jnp.where(curvatures > 0, jnp.sqrt(energy / curvatures), unbent)
    limit = float(jnp.finfo(lengths.dtype).max) ** 0.9
    is_sound = lambda size: (size > 1 / limit) & (size < limit)
    return dataclasses.replace(
        old,
        lengths=jnp.where(is_sound(energy) & is_sound(lengths), power_of_two(lengths), old.lengths),
        weight=jnp.where(is_sound(energy), power_of_two(1 / energy), old.weight),
        is_measured=jnp.asarray(True),
    )

"""The rescue, with excursions along a flat valley before it reports a success there.

A ray of `decades` is straight in the logarithms, and so misses the floor of most valleys far out.
It serves as the predictor of a continuation, and a scout's Newton steps as the corrector (Allgower
and Georg, "Numerical Continuation Methods", 1990, chapter 2). If the scout gets lower, the run goes
on from there. If not, the run has not moved, and its scan resumes. Where two variables truly make
up for each other, their valley's floor is level, so a scout that settles above it shows a plateau.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lbfgs_jax._optimality.decades import VISIBLE, Scan
from lbfgs_jax._optimality.oracle import Oracle, Setting
from lbfgs_jax._optimality.rounding import Rounding
from lbfgs_jax._optimality.search import Search
from lbfgs_jax._result import Status
from lbfgs_jax._solver import rescue
from lbfgs_jax._solver.iterate import Iterate
from lbfgs_jax._solver.rescue import Rescue
from lbfgs_jax._solver.tolerances import Tolerances
from lbfgs_jax._tracing import select

_MOST_STEPS = 20  # of a scout
_CLEARER = 16  # times less noise, for which a point that is no lower is preferred


class Tour(NamedTuple):
    home: Rescue  # the run itself, to which a scout only charges its work
    scout: Rescue
    steps: Array  # that the scout has left, or 0 if none is out
    scan: Scan  # as it was broken off
    usual: Array  # these two are of the `Rounding` at home
    most: Array

    @property
    def iterate(self) -> Iterate:
        return self.home.iterate

    def with_iterate(self, iterate: Iterate) -> "Tour":
        return self._replace(home=self.home._replace(iterate=iterate))


def begin(oracle: Oracle, iterate: Iterate, tolerances: Tolerances) -> Tour:
    home, zero = rescue.begin(oracle, iterate, tolerances), jnp.zeros_like(iterate.optimality)
    return Tour(home, home, jnp.int32(0), Scan.begin(zero), zero, zero)


def advance(oracle: Oracle, tour: Tour, tolerances: Tolerances) -> Tour:
    """One iteration, of the run or of its scout."""
    if not (oracle.has_fixed_cost and tour.iterate.is_dense):
        tour = tour._replace(home=rescue.advance(oracle, tour.home, tolerances, tour.scan)[0])
    else:
        old = select(tour.steps > 0, tour.scout, tour.home)
        outcome = rescue.advance(oracle, old, tolerances, tour.scan, is_scout=tour.steps > 0)
        tour = _take_in(tour, old.iterate.here.value, *outcome, oracle.setting)
    return tour.with_iterate(tour.iterate.within_budget(oracle, tolerances))


@jax.jit
def _take_in(
    tour: Tour, value: Array, new: Rescue, found: Search, rounding: Rounding, setting: Setting
) -> Tour:
    """`value` and `rounding` are those before the step that led to `new`."""
    is_away, iterate = tour.steps > 0, new.iterate
    succeeds = (iterate.status == Status.CONVERGED) | (iterate.status == Status.PRECISION_LIMIT)
    sets_out = ~is_away & succeeds & (found.scan.has_lead > 0)
    has_won = is_away & _is_better(tour, value, rounding)
    stays = sets_out | (is_away & ~has_won)

    charged = tour.iterate._replace(evaluations=iterate.evaluations, products=iterate.products)
    moved = charged.moved_to(iterate.here, iterate.multipliers, setting.region)
    steps = jnp.where(stays & iterate.running, tour.steps - 1, 0)
    noise = VISIBLE * jnp.maximum(rounding.usual, tour.usual) + new.noise
    is_stranded = is_away & found.is_probe & (value > charged.here.value + noise)
    plateau = jnp.where(is_stranded & (tour.scan.is_pair > 0), jnp.inf, new.plateau)
    plateau = jnp.where(has_won, charged.here.value - tour.most, plateau)
    onward = new._replace(iterate=select(has_won, moved, iterate))
    home = select(stays, tour.home._replace(iterate=charged), onward)
    scan = select(is_away, tour.scan, found.scan.replace(has_lead=0))
    return Tour(
        home=home._replace(plateau=jnp.maximum(tour.home.plateau, plateau)),
        scout=select(sets_out, rescue.restart(new, found.lead), new),
        steps=jnp.where(sets_out, _MOST_STEPS, steps),
        scan=select(stays, scan, Scan.begin(value)),
        usual=jnp.where(sets_out, rounding.usual, tour.usual),
        most=jnp.where(sets_out, rounding.most, tour.most),
    )


def _is_better(tour: Tour, value: Array, rounding: Rounding) -> Array:
    """Than home: lower, or as low where variables that cancel have shrunk, and hide less."""
    fall, noise = tour.iterate.here.value - value, jnp.maximum(rounding.usual, tour.usual)
    is_lower = fall > VISIBLE * noise + jnp.maximum(rounding.most - tour.most, 0)
    is_clearer = _CLEARER * rounding.usual < jnp.minimum(tour.usual, abs(value) / VISIBLE)
    return is_lower | (is_clearer & (fall > -VISIBLE * noise))

"""The machine under nonlinear constraints. Its method watches for stalls, and proves success."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from lbfgs_jax._constraints.narrowing import INSETS, inset
from lbfgs_jax._constraints.region import Region
from lbfgs_jax._frames.protocol import Turn, Verdict
from lbfgs_jax._linalg.loops import rarely
from lbfgs_jax._linalg.scalars import decided
from lbfgs_jax._linalg.vectors import dot, max_abs, power_of_two
from lbfgs_jax._problem.curves import Curves
from lbfgs_jax._result import Multipliers, Result, Status
from lbfgs_jax._solver.ending import first_that_holds
from lbfgs_jax._solver.machine import Machine, book, read_trial
from lbfgs_jax._solver.state import State
from lbfgs_jax._solver.tolerances import Tolerances
from lbfgs_jax._solver.units import CALLERS_UNITS, Units
from lbfgs_jax._tracing import select

_HEADROOM = 1e3


@dataclasses.dataclass(frozen=True)
class CurvedMachine(Machine):
    def with_resolution(self, resolution: float) -> Machine:
        method: Any = self.method
        method = dataclasses.replace(
            method, resolution=resolution, precision=max(method.precision, resolution)
        )
        return dataclasses.replace(self, method=method, resolution=resolution)

    def init(
        self, x0: Array, region: Region, units: Units = CALLERS_UNITS, nearest: Any = None
    ) -> State:
        """`units` serve to project the start. The method keeps them if the caller gave them."""
        state = super().init(x0, region, units, nearest)
        if units.lengths is None:
            return state
        method = state.method._replace(lengths=power_of_two(units.lengths))
        return dataclasses.replace(state, method=method)

    def follow(
        self,
        state: State,
        value: Array,
        grad: Array,
        curves: Curves,
        region: Region,
        tolerances: Tolerances,
    ) -> tuple[State, Array]:
        """As `tick`, with the constraints' part of the evaluation."""
        method: Any = self.method
        evaluated, trial, finite = read_trial(state, value, grad, region, CALLERS_UNITS)
        # Terms near overflow would make every violation look like rounding.
        terms = jnp.abs(curves.values) + dot(jnp.abs(curves.jacobian), jnp.abs(state.trial))
        finite &= jnp.all(jnp.isfinite(_HEADROOM * terms))
        trial = trial._replace(value=jnp.where(finite, trial.value, jnp.inf))
        anchor, zero = state.is_anchor, jnp.zeros_like(value)
        judged = method.judge(state.method, state.here, trial, zero, curves)
        is_void = jnp.all(state.trial == state.here.x)  # a step that rounds to nothing
        moved, failed = decided(
            judged.moved & ~anchor & ~is_void, (judged.failed | is_void) & ~anchor
        )
        verdict, here = Verdict(moved, moved, failed), select(moved | anchor, evaluated, state.here)
        turn = Turn(
            state.here, trial, here, verdict, zero, anchor & finite, anchor & finite, zero, curves
        )
        gtol = jnp.where(tolerances.has_own_gtol > 0, tolerances.gtol, jnp.inf)
        own = state.method._replace(ledger=state.method.ledger.replace(gtol=gtol))
        own, proposal = method.propose(own, turn, region)
        is_lost = anchor & ~finite
        own = select(is_lost, state.method._replace(curves=curves), own)

        new = dataclasses.replace(
            state,
            here=here,
            trial=region.clip(self.layout.round(proposal)),
            iterations=state.iterations + moved,
            optimality=jnp.where(is_lost, jnp.nan, own.ledger.optimality),
            method=own,
        )
        new, decrease, longest = book(state, new, verdict, anchor)
        is_full_step = moved & (state.method.arc.step == 1) & (state.method.ledger.is_probing == 0)
        status = self._conclude(new, tolerances, is_full_step, decrease, longest)
        has_failed = failed & ~finite & (status == Status.SEARCH_FAILED)
        status = jnp.where(is_lost | has_failed, jnp.int32(Status.NONFINITE), status)
        is_malformed = ~Region(curves.lower, curves.upper).is_well_formed()
        status = jnp.where(is_malformed, jnp.int32(Status.INFEASIBLE), status)
        new = dataclasses.replace(new, status=status)
        if region.has_bounds or region.has_rows:
            new = self._move_inside(new, region, tolerances, is_lost & ~is_malformed)
        return new, moved | anchor

    def result(
        self,
        state: State,
        region: Region,
        tolerances: Tolerances,
        aux: Any = None,
        units: Units = CALLERS_UNITS,
    ) -> Result:
        bounds, rows = self.method.multipliers(state.method, state.here, region)
        violation = jnp.max(jnp.abs(state.method.curves.excess()))
        result = super().result(state, Region(), tolerances, aux)
        return dataclasses.replace(
            result,
            multipliers=Multipliers(self.layout.unflatten(bounds), rows),
            violation=jnp.where(state.evaluations > 0, violation, jnp.nan),
        )

    def _conclude(
        self, state: State, tolerances: Tolerances, is_full_step: Array, fell: Array, longest: Array
    ) -> Array:
        ledger, (x, value, _) = state.method.ledger, state.here
        status = ledger.status.astype(jnp.int32)
        is_sound = (ledger.is_feasible > 0) & (state.optimality < jnp.inf)
        has_gtol, is_level = tolerances.has_own_gtol > 0, state.optimality <= tolerances.gtol
        small_decrease = jnp.abs(fell) <= tolerances.ftol * jnp.maximum(jnp.abs(value), 1)
        small_step = longest < tolerances.xtol * jnp.maximum(max_abs(x), 1)
        return first_that_holds(
            (is_sound & has_gtol & is_level, Status.CONVERGED),
            (status != Status.RUNNING, status),
            (
                is_sound & is_full_step & small_decrease & (tolerances.ftol > 0),
                Status.SMALL_DECREASE,
            ),
            (is_sound & is_full_step & small_step, Status.SMALL_STEP),
            (state.iterations >= tolerances.max_iterations, Status.MAX_ITERATIONS),
            (state.evaluations >= tolerances.max_evaluations, Status.MAX_EVALUATIONS),
        )

    def _move_inside(
        self, state: State, region: Region, tolerances: Tolerances, is_lost: Array
    ) -> State:
        """A function may have no value or no slope on a limit that the start lies on."""

        def find(_: Array, read: tuple[Array, Array, Array, Region]) -> Array:
            x, lengths, tries, region = read
            share = jnp.asarray(INSETS, x.dtype)[jnp.minimum(tries, len(INSETS)) - 1]
            room = inset(region, jnp.where(x != 0, jnp.abs(x), lengths), share)
            point, exists = self.nearest_feasible(x, room, Units(lengths, jnp.ones_like(share)))
            return jnp.where(exists, region.clip(point), x)

        x, tries = state.here.x, state.evaluations
        is_due = is_lost & (tries <= len(INSETS)) & (tries < tolerances.max_evaluations)
        point = rarely(is_due, find, x, (x, state.method.lengths, tries, region))
        retries = is_due & jnp.any(point != x)
        return dataclasses.replace(
            state,
            trial=jnp.where(retries, point, state.trial),
            is_anchor=retries,
            status=jnp.where(retries, jnp.int32(Status.RUNNING), state.status),
        )

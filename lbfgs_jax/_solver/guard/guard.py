"""The guard around the machine: it finds the units to work in, and checks every success.

It acts for a caller who set no `gtol`. A run succeeds once its own steps prove that nothing is
left to gain (`evidence`). Where they do not, or the first step hints at odd units (`guesses`), the
guard takes over (`steering`) and measures each variable (`survey`). Then it ends the run, or starts
it afresh in the measured units (`review`).
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lbfgs_jax._constraints.feasibility import leaves_rows
from lbfgs_jax._constraints.narrowing import INSETS
from lbfgs_jax._constraints.region import Region
from lbfgs_jax._frames.protocol import ModelMethod, Point
from lbfgs_jax._linalg.loops import rarely
from lbfgs_jax._result import Status
from lbfgs_jax._solver.curved import CurvedMachine
from lbfgs_jax._solver.guard import guesses
from lbfgs_jax._solver.guard.evidence import Evidence, weigh
from lbfgs_jax._solver.guard.steering import (
    INSETTING,
    OPENING,
    PROBING,
    WATCHING,
    Course,
    Order,
    Steering,
    View,
)
from lbfgs_jax._solver.machine import Machine
from lbfgs_jax._solver.state import State
from lbfgs_jax._solver.tolerances import Tolerances
from lbfgs_jax._solver.units import CALLERS_UNITS, Units
from lbfgs_jax._tracing import select

_EARLY = 2  # iterations, which show how steep the objective is along each variable
_SURVEY_COST = 10  # evaluations for each variable that a budget must have left, to spare a survey


class Vigil(NamedTuple):
    """The guard's state. It lives only within a call, so it is no part of the stored format."""

    course: Course
    evidence: Evidence
    start: Any

    @property
    def is_probing(self) -> Array:
        return self.course.task == PROBING


@dataclasses.dataclass(frozen=True)
class Guard:
    machine: Machine
    gradient_error: float = 0.0  # relative, where it is more than rounding

    @property
    def _steering(self) -> Steering:
        return Steering(self.machine, max(self.machine.resolution, self.gradient_error))

    @property
    def _has_model(self) -> bool:
        return isinstance(self.machine.method, ModelMethod)

    def init(
        self, x0: Array, x_scale: Any, region: Region, tolerances: Tolerances, start: Any = None
    ) -> tuple[State, Any]:
        one, units, surveys = jnp.ones((), x0.dtype), CALLERS_UNITS, self._steering.surveys
        if x_scale is not None:
            units = Units(x_scale, one, jnp.asarray(False), is_given=True)
        elif surveys:
            lengths = jnp.where(tolerances.verifies, guesses.first_lengths(x0, region), 1)
            units = Units(lengths, one, jnp.asarray(False))
        state = self.machine.init(x0, region, units, start)
        if isinstance(self.machine, CurvedMachine):  # it guards itself
            return state, None
        course = self._steering.init(x0, units, region)
        evidence = Evidence.empty(x0, surveys, region.has_rows)
        return state, Vigil(course, evidence, state.trial if surveys else None)

    def tick(
        self,
        state: State,
        vigil: Vigil,
        value: Array,
        grad: Array,
        region: Region,
        tolerances: Tolerances,
        root: Any = None,
    ) -> tuple[State, Vigil, Array]:
        """As `Machine.tick`."""
        if isinstance(self.machine, CurvedMachine):
            state, moved = self.machine.follow(state, value, grad, root, region, tolerances)
            return state, vigil, moved
        evaluated = Point(state.trial, value, grad)
        state, vigil, moved = self._watch(state, vigil, evaluated, root, region, tolerances)
        course = vigil.course
        if course.log is None and course.insets is None:
            return state, vigil, moved

        def steer(carried: tuple[Order, Course], read: tuple[State, View]) -> tuple[Order, Course]:
            return self._steering.steer(carried[0].into(read[0]), carried[1], read[1])

        order = Order(state.trial, state.is_anchor, state.status)
        view = View(evaluated, vigil.evidence, vigil.start, region, tolerances)
        # What the branch both reads and changes would be copied on every tick.
        read = Order(None, None, None).into(state), view
        order, course = rarely(
            course.task != WATCHING, steer, (order, course), read, is_cheap=not region.has_rows
        )
        return order.into(state), vigil._replace(course=course), moved

    def _can_afford_survey(self, state: State, tolerances: Tolerances) -> Array:
        left = tolerances.max_evaluations - state.evaluations
        return tolerances.verifies & (left > _SURVEY_COST * self.machine.layout.size)

    def _task_for(
        self, state: State, course: Course, trial: Point, tolerances: Tolerances
    ) -> Array:
        """The task, which is to open a survey if a trial of the first search hints at odd units.

        That trial is dropped, since it may have jumped out of the basin.
        """
        if course.log is None or course.units.is_given or self._has_model:
            return course.task
        is_first = (state.iterations == 0) & ~state.is_anchor & (course.task == WATCHING)
        is_first &= course.log.due == self._steering.long_run
        is_first &= self._can_afford_survey(state, tolerances)

        def test(_: Array, read: tuple[Units, Point, Point]) -> Array:
            return guesses.first_step_is_odd(*map(read[0].of_point, read[1:])) * jnp.int32(OPENING)

        return rarely(is_first, test, course.task, (course.units, state.here, trial), is_cheap=True)

    def _watch(
        self,
        state: State,
        vigil: Vigil,
        trial: Point,
        root: Any,
        region: Region,
        tolerances: Tolerances,
    ) -> tuple[State, Vigil, Array]:
        """A tick of the machine, whose ending stands only if it is proven."""
        machine, course = self.machine, vigil.course
        task, units = self._task_for(state, course, trial, tolerances), course.units
        anchor, is_aside = state.is_anchor, task != WATCHING
        new, events = machine.advance(state, *trial[1:], region, anchor, units, is_aside, root)
        moved = events.moved | anchor
        if region.has_rows and units.lengths is not None:
            strays = tolerances.verifies & leaves_rows(region, new.here.x, new.trial, units.lengths)
            new = dataclasses.replace(new, trial=jnp.where(strays, new.here.x, new.trial))

        weigh = self._ask_model if self._has_model else self._weigh_steps
        evidence, gtol = weigh(
            state, new, vigil, moved & ~events.starts_nonfinite, region, tolerances
        )
        trusts = (tolerances.has_own_gtol > 0) | evidence.is_proven
        new = machine.conclude(new, events, region, tolerances._replace(gtol=gtol), units)

        status, next_task = new.status, jnp.int32(WATCHING)
        is_stall = (status == Status.PRECISION_LIMIT) | (status == Status.SEARCH_FAILED)
        status = jnp.where(is_stall & evidence.is_proven, jnp.int32(Status.PRECISION_LIMIT), status)
        if course.log is not None:
            doubts = tolerances.verifies & is_stall & ~evidence.is_proven
            doubts |= (status == Status.CONVERGED) & ~trusts
            is_due = new.running & moved & (new.evaluations >= course.log.due)
            is_due &= self._can_afford_survey(new, tolerances) & (not self._has_model)
            next_task = jnp.where(doubts | is_due, OPENING, next_task)
        if course.insets is not None:
            insets = events.starts_nonfinite & (course.insets < len(INSETS))
            next_task = jnp.where(insets & (new.iterations == 0), INSETTING, next_task)
        course = course._replace(task=jnp.where(is_aside, task, next_task))
        new = dataclasses.replace(new, status=jnp.where(is_aside, Status.RUNNING, status))
        return new, Vigil(course, evidence, vigil.start), moved

    def _weigh_steps(
        self,
        old: State,
        new: State,
        vigil: Vigil,
        moved: Array,
        region: Region,
        tolerances: Tolerances,
    ) -> tuple[Evidence, Array]:
        """The evidence after a tick, and the gradient at which the run may now ask to end."""
        is_early, is_level = new.iterations <= _EARLY, new.optimality <= tolerances.gtol
        may_use = vigil.evidence.may_use(old.here.value, new.here.value)
        weighs = tolerances.verifies & moved & (old.is_anchor | is_early | is_level | may_use)
        before = select(old.is_anchor, new.here, old.here)
        move = before, new, region, vigil.course.units, vigil.start
        evidence, is_settled = rarely(
            weighs, self._weigh, (vigil.evidence, weighs), move, is_cheap=True
        )
        may_end = (tolerances.has_own_gtol > 0) | evidence.is_proven | is_settled
        return evidence, jnp.where(may_end, tolerances.gtol, 0)

    def _ask_model(
        self,
        old: State,
        new: State,
        vigil: Vigil,
        moved: Array,
        region: Region,
        tolerances: Tolerances,
    ) -> tuple[Evidence, Array]:
        """As `_weigh_steps`. The model's verdict stands, however large the gradient is."""
        method: Any = self.machine.method
        is_proven, is_settled = method.assess(new.method, vigil.course.units.of_point(new.here))
        fell = jnp.where(moved & ~old.is_anchor, old.here.value - new.here.value, 0)
        evidence = vigil.evidence.noting(new.here, fell, is_proven)
        by_model = jnp.where(is_proven | is_settled, jnp.inf, 0).astype(fell.dtype)
        return evidence, jnp.where(tolerances.has_own_gtol > 0, tolerances.gtol, by_model)

    def _weigh(self, carried: tuple[Evidence, Array], move: Any) -> tuple[Evidence, Array]:
        (before, state, region, units, start), steering = move, self._steering
        standard = steering.precision, state.evaluations > steering.long_run
        slopes = steering.slopes(state, region, units)
        return weigh(
            carried[0], before, state.here, slopes, state.trial, *standard, units.lengths, start
        )

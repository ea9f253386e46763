"""The guard around the machine: it finds the units to work in, and checks every success.

It acts for a caller who set no `gtol`. A run succeeds once its own steps prove that nothing is
left to gain (`evidence`). Where they do not, or the first step hints at odd units (`guesses`), the
guard measures each variable (`survey`). Then it ends the run, or starts it afresh in the measured
units (`review`).
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._constraints.narrowing import face, inset
from lbfgs_jax._constraints.region import Region
from lbfgs_jax._economy import decided, rarely
from lbfgs_jax._methods.base import Point
from lbfgs_jax._numerics import dot, select
from lbfgs_jax._result import Status
from lbfgs_jax._solver import guesses, review, stall, survey
from lbfgs_jax._solver.evidence import Evidence, Slopes, weigh
from lbfgs_jax._solver.machine import Machine, State
from lbfgs_jax._solver.review import Checks
from lbfgs_jax._solver.survey import Site, Survey
from lbfgs_jax._solver.tolerances import Tolerances
from lbfgs_jax._solver.units import CALLERS_UNITS, Units

LARGEST_SURVEYED = 500  # variables
_LONG_RUN = 12, 40  # evaluations for each variable, and beyond: a survey adds little to these
_SURVEY_COST = 10  # evaluations for each variable that a budget must have left, to spare a survey
_INSETS = 1e-2, 1e-4, 1e-6  # of a variable's size, by which a start may be moved off its limits
_STRUGGLE = 3  # evaluations an iteration
_NEVER = 2**31 - 1

# What the guard is doing: leaving the machine alone, or choosing the trials in its place.
_WATCHING, _OPENING, _PROBING, _INSETTING = range(4)


class Log(NamedTuple):
    survey: Survey
    curvatures: Array  # zero where the survey has seen none
    checks: Checks
    due: Array  # the count of evaluations at which the units are measured again


class Course(NamedTuple):
    """What changes only while the guard steers."""

    task: Array
    units: Units
    log: Any  # a `Log`, or None with too many variables
    insets: Any  # how often the start has been moved, or None without constraints


class Order(NamedTuple):
    """What the guard sets in the machine's state when it steers."""

    trial: Any
    is_anchor: Any
    status: Any

    def into(self, state: State) -> State:
        return dataclasses.replace(state, **self._asdict())


class Vigil(NamedTuple):
    """The guard's state. It lives only within a call, so it is no part of the stored format."""

    course: Course
    evidence: Evidence
    start: Any

    @property
    def is_probing(self) -> Array:
        return self.course.task == _PROBING


@dataclasses.dataclass(frozen=True)
class Guard:
    machine: Machine
    gradient_error: float = 0.0  # relative, where it is more than rounding

    @property
    def _precision(self) -> float:
        return max(self.machine.resolution, self.gradient_error)

    @property
    def _surveys(self) -> bool:
        return self.machine.layout.size <= LARGEST_SURVEYED

    @property
    def _long_run(self) -> int:
        return _LONG_RUN[0] * self.machine.layout.size + _LONG_RUN[1]

    def init(
        self, x0: Array, x_scale: Any, region: Region, tolerances: Tolerances
    ) -> tuple[State, Vigil]:
        one, units, log = jnp.ones((), x0.dtype), CALLERS_UNITS, None
        if x_scale is not None:
            units = Units(x_scale, one, jnp.asarray(False), is_given=True)
        elif self._surveys:
            lengths = jnp.where(tolerances.verifies, guesses.first_lengths(x0, region), 1)
            units = Units(lengths, one, jnp.asarray(False))
        if self._surveys:
            due = jnp.int32(_NEVER if units.is_given else self._long_run)
            checks = Checks.of(x0.dtype, value=jnp.inf)
            log = Log(Survey.of(x0.dtype), jnp.zeros_like(x0), checks, due)
        insets = jnp.int32(0) if region.has_bounds or region.has_rows else None
        evidence = Evidence.empty(x0, self._surveys, region.has_rows)
        course = Course(jnp.int32(_WATCHING), units, log, insets)
        state = self.machine.init(x0, region, units)
        return state, Vigil(course, evidence, state.trial if self._surveys else None)

    def tick(
        self,
        state: State,
        vigil: Vigil,
        value: Array,
        grad: Array,
        region: Region,
        tolerances: Tolerances,
    ) -> tuple[State, Vigil, Array]:
        """As `Machine.tick`."""
        trial = Point(state.trial, value, grad)
        state, vigil, moved = self._step(state, vigil, trial, region, tolerances)
        if vigil.course.log is None and vigil.course.insets is None:
            return state, vigil, moved

        def steer(carried: tuple[Order, Course], read: Any) -> tuple[Order, Course]:
            (order, course), (state, evidence, start, *rest) = carried, read
            return self._steer(order.into(state), Vigil(course, evidence, start), *rest)

        order, course = Order(state.trial, state.is_anchor, state.status), vigil.course
        # What the branch both reads and changes would be copied on every tick.
        read = Order(None, None, None).into(state), *vigil[1:], trial, region, tolerances
        order, course = rarely(course.task != _WATCHING, steer, (order, course), read)
        return order.into(state), vigil._replace(course=course), moved

    def _can_afford_survey(self, state: State, tolerances: Tolerances) -> Array:
        left = tolerances.max_evaluations - state.evaluations
        return tolerances.verifies & (left > _SURVEY_COST * self.machine.layout.size)

    def _slopes(self, state: State, region: Region, units: Units) -> Slopes:
        rows = self.machine.multipliers(state, region, units).rows if region.has_rows else None
        return Slopes.at(state.here, region, rows)

    def _first_task(
        self, state: State, course: Course, trial: Point, tolerances: Tolerances
    ) -> Array:
        """The task, which is to open a survey if a trial of the first search hints at odd units.

        That trial is dropped, since it may have jumped out of the basin.
        """
        if course.log is None or course.units.is_given:
            return course.task
        is_first = (state.iterations == 0) & ~state.is_anchor & (course.log.due == self._long_run)
        is_first &= (course.task == _WATCHING) & self._can_afford_survey(state, tolerances)
        is_odd = lambda: guesses.first_step_is_odd(*map(course.units.of_point, (state.here, trial)))
        return lax.cond(is_first, lambda: is_odd() * jnp.int32(_OPENING), lambda: course.task)

    def _step(
        self, state: State, vigil: Vigil, trial: Point, region: Region, tolerances: Tolerances
    ) -> tuple[State, Vigil, Array]:
        """A tick of the machine, whose ending stands only if it is proven."""
        machine, course, anchor = self.machine, vigil.course, state.is_anchor
        task, units = self._first_task(state, course, trial, tolerances), course.units
        is_aside = task != _WATCHING
        new, events = machine.advance(state, *trial[1:], region, anchor, units, is_aside)
        moved = events.moved | anchor

        def weigh_move() -> tuple[Evidence, Array]:
            slopes, is_strict = self._slopes(new, region, units), new.evaluations > self._long_run
            move = select(anchor, new.here, state.here), new.here, slopes
            return weigh(vigil.evidence, *move, self._precision, is_strict, units.lengths)

        weighs = tolerances.verifies & moved & ~events.starts_nonfinite
        unchanged = lambda: (vigil.evidence, jnp.asarray(False))
        evidence, is_settled = lax.cond(weighs, weigh_move, unchanged)
        trusts = (tolerances.has_own_gtol > 0) | evidence.is_proven
        gtol = jnp.where(trusts | is_settled, tolerances.gtol, 0)
        new = machine.conclude(new, events, region, tolerances._replace(gtol=gtol), units)

        status = new.status
        is_stall = (status == Status.PRECISION_LIMIT) | (status == Status.SEARCH_FAILED)
        status = jnp.where(is_stall & evidence.is_proven, jnp.int32(Status.PRECISION_LIMIT), status)
        next_task = jnp.int32(_WATCHING)
        if course.log is not None:
            doubts = tolerances.verifies & events.gives_up & ~evidence.is_proven
            doubts |= (status == Status.CONVERGED) & ~trusts
            is_due = new.running & moved & (new.evaluations >= course.log.due)
            is_due &= self._can_afford_survey(new, tolerances)
            next_task = jnp.where(doubts | is_due, _OPENING, next_task)
        if course.insets is not None:
            insets = events.starts_nonfinite & (course.insets < len(_INSETS))
            next_task = jnp.where(insets & (new.iterations == 0), _INSETTING, next_task)
        course = course._replace(task=jnp.where(is_aside, task, next_task))
        new = dataclasses.replace(new, status=jnp.where(is_aside, Status.RUNNING, status))
        return new, Vigil(course, evidence, vigil.start), moved

    def _steer(
        self, state: State, vigil: Vigil, trial: Point, region: Region, tolerances: Tolerances
    ) -> tuple[Order, Course]:
        """Choose the next trial in the machine's place."""
        x, course, room = state.here.x, vigil.course, region
        target, status, is_anchor = x, state.status, jnp.asarray(True)
        is_inset = course.task == _INSETTING
        if course.log is not None:
            site = self._site(state, vigil, region)
            surveyed = self._survey(state, course, site, trial, tolerances)
            if course.insets is not None:
                surveyed = select(is_inset, (course, target, status, is_anchor), surveyed)
            course, target, status, is_anchor = surveyed
            if region.has_rows:
                others = survey.moved(x * 0, course.log.survey.variable, 1) == 0
                held = site.slopes.is_held & others, site.slopes.row_multipliers != 0
                room = select(course.task == _PROBING, face(region, x, *held), room)
        if course.insets is not None:
            # The objective may have no value or no slope on a limit that the start lies on.
            share = jnp.asarray(_INSETS, x.dtype)[jnp.minimum(course.insets, len(_INSETS) - 1)]
            lengths = 1 if course.units.lengths is None else course.units.lengths
            inner = inset(region, jnp.where(x != 0, jnp.abs(x), lengths), share)
            room = select(is_inset, inner, room)
        point, exists = self.machine.nearest_feasible(target, room, course.units)
        if course.insets is not None:
            point = jnp.where(exists, region.clip(point), x)
            retries = is_inset & (jnp.any(point != x) | ~exists)
            status = jnp.where(retries, jnp.int32(Status.RUNNING), status)
            task = jnp.where(is_inset, _WATCHING, course.task)
            course = course._replace(task=task, insets=course.insets + is_inset)
        is_spent = (status == Status.RUNNING) & (state.evaluations >= tolerances.max_evaluations)
        status = jnp.where(is_spent, jnp.int32(Status.MAX_EVALUATIONS), status)
        return Order(point, is_anchor, status), course

    def _site(self, state: State, vigil: Vigil, region: Region) -> Site:
        here, units, evidence = state.here, vigil.course.units, vigil.evidence
        resolution = self.machine.resolution
        sizes = jnp.maximum(jnp.abs(here.x), evidence.extent / 32)
        sizes = jnp.where(sizes > 0, sizes, units.lengths)
        noise = stall.noise(state.watch, here.value * units.weight, resolution) / units.weight
        if region.has_rows:
            noise += 8 * resolution * dot(jnp.abs(here.grad), jnp.abs(here.x))
        slopes = self._slopes(state, region, units)
        return Site(
            here, slopes, evidence, region, vigil.start, sizes, noise, resolution, self._precision
        )

    def _survey(
        self, state: State, course: Course, site: Site, trial: Point, tolerances: Tolerances
    ) -> tuple[Course, Array, Array, Array]:
        """The course, the point to evaluate next, the status, and whether to start afresh."""
        log, x, opens = course.log, site.here.x, course.task == _OPENING
        struggles = (state.iterations > 0) & (state.evaluations > _STRUGGLE * state.iterations)
        checks = select(
            opens, log.checks.replace(ending=state.status, struggles=struggles), log.checks
        )
        begin = lambda: (Survey.of(x.dtype, variable=-1), jnp.zeros_like(x))
        read = lambda: survey.read(log.survey, log.curvatures, site, trial, log.checks.rounds == 0)
        found, curvatures = lax.cond(opens, begin, read)
        found = lax.cond(found.offset == 0, lambda: survey.move_on(found, site), lambda: found)
        course = course._replace(
            task=jnp.int32(_PROBING), log=Log(found, curvatures, checks, log.due)
        )

        def probe() -> tuple[Course, Array, Array, Array]:
            target = survey.moved(x, found.variable, found.offset)
            return course, target, jnp.int32(Status.RUNNING), jnp.asarray(False)

        close = lambda: self._close(state, course, site, tolerances)
        return lax.cond(found.variable < x.size, probe, close)

    def _close(
        self, state: State, course: Course, site: Site, tolerances: Tolerances
    ) -> tuple[Course, Array, Array, Array]:
        (found, curvatures, checks, due), units = course.log, course.units
        sticks, asks = review.measure(curvatures, site), checks.ending != Status.RUNNING
        is_strict, is_level = (
            state.evaluations > self._long_run,
            state.optimality <= tolerances.gtol,
        )
        status, checks = review.judge(found, checks, site, sticks, is_strict, is_level)
        is_urgent = asks | (due == 0) | (state.iterations == 0)
        (restarts,) = decided(
            (status == Status.RUNNING) & (is_urgent | review.is_uneven(curvatures, site, units))
        )
        units = select(restarts, review.even_units(found, curvatures, site, sticks, units), units)
        offset = jnp.where(asks, found.lead_offset, 0)
        later = _NEVER if units.is_given else jnp.maximum(2 * state.evaluations, self._long_run + 1)
        log = Log(found, curvatures, checks, jnp.where(offset != 0, 0, later).astype(jnp.int32))
        target = jnp.where(
            restarts, survey.moved(site.here.x, found.lead_variable, offset), state.trial
        )
        return Course(jnp.int32(_WATCHING), units, log, course.insets), target, status, restarts

"""Choosing the trials in the machine's place: a survey's probes, or a start that is moved."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._constraints.feasibility import leaves_rows
from lbfgs_jax._constraints.narrowing import INSETS, face, inset
from lbfgs_jax._constraints.region import Region
from lbfgs_jax._frames.protocol import Point
from lbfgs_jax._linalg.scalars import decided
from lbfgs_jax._result import Status
from lbfgs_jax._solver import stall
from lbfgs_jax._solver.guard import review, survey
from lbfgs_jax._solver.guard.evidence import Evidence, Slopes, has_drifted
from lbfgs_jax._solver.guard.review import Checks
from lbfgs_jax._solver.guard.survey import Site, Survey
from lbfgs_jax._solver.machine import Machine
from lbfgs_jax._solver.state import State
from lbfgs_jax._solver.tolerances import Tolerances
from lbfgs_jax._solver.units import Units
from lbfgs_jax._tracing import select

LARGEST_SURVEYED = 500  # variables
_LONG_RUN = 12, 40  # evaluations for each variable, and beyond: a survey adds little to these
_STRUGGLE = 3  # evaluations an iteration
_NEVER = 2**31 - 1

# The tasks. While the guard is only watching, the machine chooses the trials.
WATCHING, OPENING, PROBING, INSETTING = range(4)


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
    """What steering sets in the machine's state."""

    trial: Any
    is_anchor: Any
    status: Any

    def into(self, state: State) -> State:
        return dataclasses.replace(state, **self._asdict())


class View(NamedTuple):
    """What steering reads, beside the state."""

    evaluated: Point
    evidence: Evidence
    start: Any
    region: Region
    tolerances: Tolerances


@dataclasses.dataclass(frozen=True)
class Steering:
    machine: Machine
    precision: float  # of the gradient

    @property
    def surveys(self) -> bool:
        return self.machine.layout.size <= LARGEST_SURVEYED

    @property
    def long_run(self) -> int:
        return _LONG_RUN[0] * self.machine.layout.size + _LONG_RUN[1]

    def init(self, x0: Array, units: Units, region: Region) -> Course:
        log = None
        if self.surveys:
            due = jnp.int32(_NEVER if units.is_given else self.long_run)
            checks = Checks.of(x0.dtype, value=jnp.inf)
            log = Log(Survey.of(x0.dtype), jnp.zeros_like(x0), checks, due)
        insets = jnp.int32(0) if region.has_bounds or region.has_rows else None
        return Course(jnp.int32(WATCHING), units, log, insets)

    def slopes(self, state: State, region: Region, units: Units) -> Slopes:
        rows = self.machine.multipliers(state, region, units).rows if region.has_rows else None
        return Slopes.at(state.here, region, rows)

    def steer(self, state: State, course: Course, view: View) -> tuple[Order, Course]:
        """Take in `view.evaluated` if it is a probe, and choose the next trial."""
        x, region, units, room = state.here.x, view.region, course.units, view.region
        order, is_inset = Order(x, jnp.asarray(True), state.status), course.task == INSETTING
        if course.log is not None:
            site = self._site(state, units, view)
            surveyed = self._survey(state, course, site, view)
            if course.insets is not None:
                surveyed = select(is_inset, (order, course), surveyed)
            order, course = surveyed
            if region.has_rows:
                held = site.slopes.is_held & (order.trial == x), site.slopes.row_multipliers != 0
                is_probe = (course.task == PROBING) | order.is_anchor
                room = select(is_probe, face(region, x, *held), room)
        if course.insets is not None:
            # The objective may have no value or no slope on a limit that the start lies on.
            share = jnp.asarray(INSETS, x.dtype)[jnp.minimum(course.insets, len(INSETS) - 1)]
            sizes = jnp.where(x != 0, jnp.abs(x), 1 if units.lengths is None else units.lengths)
            room = select(is_inset, inset(region, sizes, share), room)
        point, exists = self.machine.nearest_feasible(order.trial, room, units, state)
        status = order.status
        if region.has_rows and units.lengths is not None:
            exists &= ~leaves_rows(region, x, point, units.lengths)
        if course.insets is not None:
            point = jnp.where(exists, region.clip(point), x)
            retries = is_inset & (jnp.any(point != x) | ~exists)
            status = jnp.where(retries, jnp.int32(Status.RUNNING), status)
            task = jnp.where(is_inset, WATCHING, course.task)
            course = course._replace(task=task, insets=course.insets + is_inset)
        is_spent = state.evaluations >= view.tolerances.max_evaluations
        is_spent &= status == Status.RUNNING
        status = jnp.where(is_spent, jnp.int32(Status.MAX_EVALUATIONS), status)
        # The method's memory is in the old units until it has started afresh.
        course = course._replace(units=select(is_spent, units, course.units))
        return Order(point, order.is_anchor, status), course

    def _site(self, state: State, units: Units, view: View) -> Site:
        here, region, resolution = state.here, view.region, self.machine.resolution
        sizes = jnp.maximum(jnp.abs(here.x), view.evidence.extent / 32)
        noise = stall.noise(state.watch, units.of_point(here), resolution, region.has_rows)
        return Site(
            here=here,
            slopes=self.slopes(state, region, units),
            evidence=view.evidence,
            region=region,
            start=view.start,
            sizes=jnp.where(sizes > 0, sizes, units.lengths),
            noise=noise / units.weight,
            resolution=resolution,
            precision=self.precision,
        )

    def _survey(self, state: State, course: Course, site: Site, view: View) -> tuple[Order, Course]:
        log, x, opens = course.log, site.here.x, course.task == OPENING
        struggles = (state.iterations > 0) & (state.evaluations > _STRUGGLE * state.iterations)
        checks = log.checks.replace(ending=state.status, struggles=struggles)
        begin = lambda: (Survey.of(x.dtype, variable=-1), jnp.zeros_like(x))
        may_wake = site.here.value < log.checks.value - site.noise  # the last round led somewhere
        read = lambda: survey.read(log.survey, log.curvatures, site, view.evaluated, may_wake)
        outward = lambda: (
            survey.read_outward(log.survey, log.curvatures, site, view.evaluated),
            log.curvatures,
        )
        stage = jnp.where(opens, 0, jnp.where(log.survey.variable < x.size, 1, 2))
        found, curvatures = lax.switch(stage, [begin, read, outward])
        found = lax.cond(found.offset == 0, lambda: survey.move_on(found, site), lambda: found)
        log = Log(found, curvatures, select(opens, checks, log.checks), log.due)
        course = course._replace(task=jnp.int32(PROBING), log=log)
        asks = log.checks.ending != Status.RUNNING
        doubles = asks & (found.variable == x.size) & has_drifted(x, site.start)

        def probe() -> tuple[Order, Course]:
            target = survey.moved(x, found.variable, found.offset)
            target = jnp.where(doubles, 2 * x, target)
            return Order(target, jnp.asarray(False), jnp.int32(Status.RUNNING)), course

        close = lambda: self._close(state, course, site, view.tolerances)
        return lax.cond((found.variable < x.size) | jnp.any(doubles), probe, close)

    def _close(
        self, state: State, course: Course, site: Site, tolerances: Tolerances
    ) -> tuple[Order, Course]:
        """End the run, start it afresh in the measured units, or let it go on as it was."""
        (found, curvatures, checks, due), units = course.log, course.units
        sticks, asks = review.measure(curvatures, site), checks.ending != Status.RUNNING
        is_long, is_level = state.evaluations > self.long_run, state.optimality <= tolerances.gtol
        status, checks = review.judge(found, checks, site, sticks, is_long, is_level)
        is_urgent = asks | (due == 0) | (state.iterations == 0)
        is_worth_it = is_urgent | (review.is_uneven(curvatures, site, units) & (found.endless == 0))
        (restarts,) = decided((status == Status.RUNNING) & is_worth_it)
        units = select(restarts, review.even_units(found, curvatures, site, sticks, units), units)
        offset = jnp.where(asks, found.lead_offset, 0)
        start = survey.moved(site.here.x, found.lead_variable, offset)
        later = _NEVER if units.is_given else jnp.maximum(2 * state.evaluations, self.long_run + 1)
        # A lead is far enough away to need units of its own.
        log = Log(found, curvatures, checks, jnp.where(offset != 0, 0, later).astype(jnp.int32))
        order = Order(jnp.where(restarts, start, state.trial), restarts, status)
        return order, Course(jnp.int32(WATCHING), units, log, course.insets)

"""The state machine: one evaluation of the objective in, the next point to evaluate out."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax import _ring as ring
from lbfgs_jax._constraints.multipliers import settle
from lbfgs_jax._constraints.region import Region
from lbfgs_jax._economy import decided
from lbfgs_jax._methods.base import Method, Point, Turn, Verdict
from lbfgs_jax._numerics import all_finite, dot, max_abs, norm, safe_divide, select
from lbfgs_jax._problem.layout import Layout
from lbfgs_jax._result import History, Multipliers, Result, Status
from lbfgs_jax._solver import stall
from lbfgs_jax._solver.tolerances import Tolerances
from lbfgs_jax._solver.units import CALLERS_UNITS, Units

FORMAT = 1
# A run this many times farther out than its start, where the slope still accounts for more than
# the inverse share of the whole decrease, is running away. Even -log(x) stays above that share.
_RUNAWAY = 1e3
_SLIGHT = 1e-3  # of the decrease so far, that the slope may still promise over the size of x
# The error of a projected gradient, in units of the last place of the terms that cancel in it.
_PROJECTION_ROUNDING = 100


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """A run between two evaluations. Its leaves are a stored format: see docs/saving.md."""

    format: Array  # the version of this layout
    here: Point  # the last accepted point
    trial: Array  # the point to evaluate next
    is_anchor: Array  # the trial is a start, to be taken as it is
    status: Array
    iterations: Array
    evaluations: Array
    optimality: Array
    origin: Array  # the value and the largest entry of x at the start
    moved_in_iteration: Array  # the decrease and the longest move since the iteration began
    watch: stall.Watch
    method: Any
    history: History | None
    layout: Layout = dataclasses.field(metadata={"static": True})

    @property
    def running(self) -> Array:
        return self.status == Status.RUNNING


class Events(NamedTuple):
    """What the first half of a tick tells the second."""

    moved: Array
    finished: Array  # an iteration
    starts_nonfinite: Array
    gives_up: Array
    finding: Array  # of the stall's probe
    decrease: Array  # since the iteration began
    longest: Array  # move, likewise


@dataclasses.dataclass(frozen=True)
class Machine:
    """The static half of a solver. The region and the tolerances are its data."""

    method: Method
    layout: Layout
    resolution: float  # machine epsilon of the coarsest of x and the value
    history: int = 0

    def init(self, x0: Array, region: Region, units: Units = CALLERS_UNITS) -> State:
        # A NaN in the state would stop a caller who has set `jax_debug_nans`.
        zero, unknown = jnp.zeros((), x0.dtype), jnp.full((), jnp.inf, x0.dtype)
        unrecorded = jnp.full(self.history, jnp.nan, x0.dtype)
        state = State(
            format=jnp.int32(FORMAT),
            here=Point(x0, unknown, jnp.zeros_like(x0)),
            trial=x0,
            is_anchor=jnp.asarray(True),
            status=jnp.int32(Status.RUNNING),
            iterations=jnp.int32(0),
            evaluations=jnp.int32(0),
            optimality=unknown,
            origin=jnp.stack([zero, zero]),
            moved_in_iteration=jnp.stack([zero, zero]),
            watch=stall.start(zero),
            method=self.method.init(x0, region),
            history=History(unrecorded, unrecorded, unrecorded) if self.history else None,
            layout=self.layout,
        )
        return self.anchor(state, x0, region, units)

    def anchor(self, state: State, x: Array, region: Region, units: Units = CALLERS_UNITS) -> State:
        """Start again from `x`, perhaps on another objective, keeping the curvature memory."""
        nearest, exists = self.nearest_feasible(x, region, units)
        finite = jnp.all(jnp.isfinite(x))
        feasible = region.is_well_formed() & (exists | ~finite)
        x = jnp.where(feasible & finite, nearest, x)
        status = jnp.where(finite, Status.RUNNING, Status.NONFINITE)
        return dataclasses.replace(
            state,
            here=state.here._replace(x=x),
            trial=x,
            is_anchor=jnp.asarray(True),
            status=jnp.where(feasible, status, Status.INFEASIBLE).astype(jnp.int32),
            watch=stall.start(state.optimality),
        )

    def nearest_feasible(
        self, x: Array, region: Region, units: Units, near: State | None = None
    ) -> tuple[Array, Array]:
        """The feasible point that is nearest to `x` in `units`, and whether there is one.

        The search begins with the constraints that hold the iterate of `near`.
        """
        exists = jnp.asarray(True)
        if region.has_rows:
            scaled = units.of_x(x), units.of_region(region)
            nearest, exists = self.method.nearest_feasible(*scaled, near and near.method)
            x = units.to_x(nearest, x, region)
        return region.clip(self.layout.round(x)), exists

    def tell(
        self, state: State, value: Array, grad: Array, region: Region, tolerances: Tolerances
    ) -> State:
        """`tick`, except that a run that has ended stays as it is."""
        tick = lambda state: self.tick(state, value, grad, region, tolerances)[0]
        return lax.cond(state.running, tick, lambda state: state, state)

    def tick(
        self, state: State, value: Array, grad: Array, region: Region, tolerances: Tolerances
    ) -> tuple[State, Array]:
        """Take in the evaluation at `state.trial`. Also returns whether the iterate moved there."""
        new, events = self.advance(state, value, grad, region, state.evaluations == 0)
        # A gradient may be within the default only because the objective is small, or x large.
        is_slight = lambda: (
            new.optimality * max_abs(new.here.x) < _SLIGHT * (new.origin[0] - new.here.value)
        )
        doubts = (tolerances.has_own_gtol == 0) & (new.optimality <= tolerances.gtol)
        trusts = lax.cond(doubts & ~events.gives_up, is_slight, lambda: jnp.asarray(True))
        tolerances = tolerances._replace(gtol=jnp.where(trusts, tolerances.gtol, 0))
        return self.conclude(new, events, region, tolerances), events.moved | state.is_anchor

    def advance(
        self,
        state: State,
        value: Array,
        grad: Array,
        region: Region,
        afresh: Array,
        units: Units = CALLERS_UNITS,
        is_aside: Any = False,
    ) -> tuple[State, Events]:
        """The first half of a tick: judge the trial, and propose the next.

        `afresh` marks an anchor at which the method has no memory worth keeping. An evaluation
        that `is_aside` is only counted, and the method begins its iteration again.
        """
        anchor, room = state.is_anchor, units.of_region(region)
        before = units.of_point(state.here)
        seen = units.of_point(Point(state.trial, value, grad))
        seen = seen._replace(grad=room.tame(seen.x, seen.grad, max_abs(before.grad)))
        if region.has_bounds:
            grad = jnp.where(jnp.isfinite(grad), grad, seen.grad / units.slope)
        finite = jnp.isfinite(seen.value) & all_finite(seen.grad, seen.x)
        trial = Point(
            seen.x, jnp.where(finite, seen.value, jnp.inf), jnp.where(finite, seen.grad, 0)
        )
        distance = max_abs(state.trial - state.here.x)

        watch = select(afresh, stall.start(value), state.watch)
        watch = stall.examine(watch, before, trial, self.resolution, is_aside)
        begins = anchor | is_aside
        noise = jnp.where(begins, 0, stall.noise(watch, before.value, self.resolution))
        judged = self.method.judge(state.method, before, trial, noise)
        counts = ~begins & (distance != 0)  # a step that rounds to nothing is a failed search
        moved = counts & finite & judged.moved
        verdict = Verdict(moved, counts & judged.finished, ~begins & (judged.failed | ~counts))
        verdict = Verdict(*decided(*verdict))
        moved = verdict.moved
        here = select(moved | anchor, Point(state.trial, value, grad), state.here)
        now = units.of_point(here)

        iterations = state.iterations + verdict.finished
        stalled = verdict.failed | (verdict.finished & stall.is_idle(watch, iterations))
        gives_up = stalled & (watch.finding != stall.NO_STALL)
        restarts = stalled & ~gives_up
        forget = afresh | restarts
        restart_scale = lambda: self._restart_scale(now, afresh, state, room, units)
        scale = lax.cond(forget, restart_scale, lambda: jnp.ones_like(value))
        turn = Turn(before, trial, now, verdict, noise, begins, forget, scale)
        method_state, proposal = self.method.propose(state.method, turn, room)
        optimality = self.method.optimality(method_state, here, region, units.slope)
        optimality = jnp.where(anchor & ~finite, jnp.nan, optimality)
        steepness = optimality
        if units.lengths is not None:
            steepness = self.method.optimality(method_state, now, room, 1)

        decrease, longest = state.moved_in_iteration
        decrease = jnp.where(moved, decrease + state.here.value - value, decrease)
        longest = jnp.where(moved, jnp.maximum(longest, distance), longest)
        history = state.history
        if history is not None:
            length = jnp.where(moved, norm(here.x - state.here.x), longest)
            entry = History(here.value, optimality, length)
            history = _record(history, entry, state.iterations, moved)
        new = State(
            format=state.format,
            here=here,
            trial=region.clip(self.layout.round(units.to_x(proposal, here.x, region))),
            is_anchor=jnp.asarray(False),
            status=state.status,
            iterations=iterations,
            evaluations=state.evaluations + 1,
            optimality=optimality,
            origin=lax.cond(
                anchor, lambda: jnp.stack([value, max_abs(here.x)]), lambda: state.origin
            ),
            moved_in_iteration=jnp.where(
                verdict.finished | afresh, 0, jnp.stack([decrease, longest])
            ),
            watch=stall.record(watch, now.value, steepness, iterations, noise, restarts),
            method=method_state,
            history=history,
            layout=self.layout,
        )
        return new, Events(
            moved, verdict.finished, anchor & ~finite, gives_up, watch.finding, decrease, longest
        )

    def conclude(
        self,
        state: State,
        events: Events,
        region: Region,
        tolerances: Tolerances,
        units: Units = CALLERS_UNITS,
    ) -> State:
        """The second half of a tick: end the run if there is a reason to."""
        here, finding = state.here, events.finding
        magnitude = jnp.maximum(jnp.abs(here.value), jnp.abs(here.value + events.decrease))
        is_full_step = events.finished & (finding == stall.NO_STALL)
        small_decrease = events.decrease <= tolerances.ftol * jnp.maximum(magnitude, 1)
        small_decrease &= is_full_step & (tolerances.ftol > 0)
        at_precision_limit = events.gives_up & (finding == stall.MINIMISER)
        if region.has_rows:
            # A bound holds its entry back exactly, so that entry brings no rounding.
            held = region.has_bounds and region.is_held(here.x, here.grad)
            rounding = (
                _PROJECTION_ROUNDING * self.resolution * max_abs(jnp.where(held, 0, here.grad))
            )
            at_precision_limit |= events.gives_up & (state.optimality <= rounding)
        converged = state.optimality <= tolerances.gtol

        def by_size() -> tuple[Array, Array]:
            size = jnp.maximum(max_abs(here.x), 1)
            runs_away = self._is_running_away(state, size, region, units)
            return ~runs_away, events.longest < tolerances.xtol * size

        # Most ticks cannot succeed, and are spared this pass over x.
        may_succeed = converged | small_decrease | at_precision_limit | (tolerances.xtol > 0)
        settled, small_step = lax.cond(may_succeed, by_size, lambda: (may_succeed, may_succeed))
        status = first_that_holds(
            (events.starts_nonfinite, Status.NONFINITE),
            (settled & converged, Status.CONVERGED),
            (settled & small_decrease, Status.SMALL_DECREASE),
            (settled & is_full_step & small_step, Status.SMALL_STEP),
            (settled & at_precision_limit, Status.PRECISION_LIMIT),
            (events.gives_up & (finding == stall.NONFINITE), Status.NONFINITE),
            (events.gives_up, Status.SEARCH_FAILED),
            (state.iterations >= tolerances.max_iterations, Status.MAX_ITERATIONS),
            (state.evaluations >= tolerances.max_evaluations, Status.MAX_EVALUATIONS),
        )
        # An iteration that the end cuts short still counts, if it moved.
        is_cut_short = (status != Status.RUNNING) & ~events.finished & (events.longest > 0)
        return dataclasses.replace(state, status=status, iterations=state.iterations + is_cut_short)

    def multipliers(self, state: State, region: Region, units: Units) -> Multipliers:
        """The flat multipliers at the iterate."""
        here, room = units.of_point(state.here), units.of_region(region)
        return units.to_multipliers(self.method.multipliers(state.method, here, room))

    def result(
        self,
        state: State,
        region: Region,
        tolerances: Tolerances,
        aux: Any = None,
        units: Units = CALLERS_UNITS,
    ) -> Result:
        multipliers = None
        if region.has_bounds or region.has_rows:
            here, room = units.of_point(state.here), units.of_region(region)
            estimate = self.method.multipliers(state.method, here, room)
            settled = settle(estimate, here.x, here.grad, room, tolerances.gtol)
            bounds, rows = units.to_multipliers(settled)
            multipliers = Multipliers(self.layout.unflatten(bounds), rows)
        if_known = lambda number: jnp.where(state.evaluations > 0, number, jnp.nan)
        return Result(
            x=self.layout.unflatten(state.here.x),
            fun=if_known(state.here.value),
            grad=self.layout.unflatten_gradient(state.here.grad),
            aux=aux,
            status=state.status,
            success=~state.running & (state.status <= tolerances.last_success),
            nit=state.iterations,
            nfev=state.evaluations,
            optimality=if_known(state.optimality),
            multipliers=multipliers,
            history=state.history,
        )

    def _restart_scale(
        self, here: Point, afresh: Array, state: State, region: Region, units: Units
    ) -> Array:
        """The multiple of the gradient that makes a first step of length 1, or a probe."""
        probe = stall.probe_length(here.x, self.resolution)
        least = probe  # a first step must not round to nothing
        if units.is_measured is not None:
            least = jnp.where(units.is_measured, self.resolution**0.5 * probe, probe)
        length = jnp.where(afresh, jnp.maximum(least, 1), probe)
        slope = norm(here.grad)
        # Only the projected gradient moves the point.
        if region.has_rows:
            projected = self.method.optimality(state.method, here, region, 1)
            slope = jnp.where(afresh, slope, jnp.maximum(projected, self.resolution * slope))
        elif region.has_bounds:
            held = region.is_held(here.x, here.grad, 4 * self.resolution * jnp.abs(here.x))
            slope = norm(jnp.where(held, 0, here.grad))
        return safe_divide(length, slope, 1.0)

    def _is_running_away(self, state: State, size: Array, region: Region, units: Units) -> Array:
        """Whether a small gradient is only the far tail of an endless descent, as in -log(x)."""
        start_value, start_size = state.origin

        def still_descends() -> Array:
            slope = state.here.grad
            if region.has_bounds or region.has_rows:
                bounds, rows = self.multipliers(state, region, units)
                slope = slope + bounds + (0 if rows is None else dot(rows, region.rows))
            descends = -dot(slope, state.here.x) > (start_value - state.here.value) / _RUNAWAY
            return descends | jnp.isinf(size * size)  # then it was overflow that ended the descent

        is_far = size > _RUNAWAY * (1 + start_size)
        return lax.cond(is_far, still_descends, lambda: jnp.asarray(False))


def first_that_holds(*endings: tuple[Array, Any]) -> Array:
    """The status of the first `(condition, status)` that holds, else `RUNNING`."""
    status = jnp.int32(Status.RUNNING)
    for holds, ending in reversed(endings):
        status = lax.select(holds, jnp.asarray(ending, jnp.int32), status)
    return status


def _record(history: History, entry: History, iteration: Array, moved: Array) -> History:
    size = history.value.size
    slot, writes = jnp.minimum(iteration, size - 1), moved & (iteration < size)
    write = lambda log, new: ring.put(log, slot, jnp.where(writes, new, ring.get(log, slot)))
    return jax.tree.map(write, history, entry)

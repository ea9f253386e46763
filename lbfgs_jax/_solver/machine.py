"""The state machine: one evaluation of the objective in, the next point to evaluate out."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._constraints.feasibility import nearest_point
from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._constraints.scaling import UNSCALED, Scaling
from lbfgs_jax._constraints.slacks import Slacks
from lbfgs_jax._globalisation.protocol import Method, Point, Turn, Verdict
from lbfgs_jax._linalg import ring
from lbfgs_jax._linalg.scalars import decided
from lbfgs_jax._linalg.vectors import max_abs, norm, safe_divide
from lbfgs_jax._optimality.oracle import screen
from lbfgs_jax._problem.evaluation import Evaluation
from lbfgs_jax._problem.layout import Layout
from lbfgs_jax._result import History, Multipliers, Status
from lbfgs_jax._solver import ending, stall
from lbfgs_jax._solver.state import FORMAT, Events, State
from lbfgs_jax._solver.tolerances import Tolerances
from lbfgs_jax._tracing import select

_SLIGHT = 1e-3  # of the decrease so far, that the slope may still promise over the size of x


@dataclasses.dataclass(frozen=True)
class Machine:
    """The static half of a solver. The region and the tolerances are its data."""

    method: Method
    layout: Layout
    resolution: float  # machine epsilon of the coarsest of x and the value
    history: int = 0

    def with_resolution(self, resolution: float) -> "Machine":
        method: Any = self.method
        if hasattr(method, "resolution"):
            method = dataclasses.replace(method, resolution=resolution)
        return dataclasses.replace(self, method=method, resolution=resolution)

    def init(self, x0: Array, region: FeasibleSet, projects: bool = True) -> State:
        """Unless it `projects` the start, the caller must."""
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
        return self.anchor(state, x0, region, projects)

    def anchor(self, state: State, x: Array, region: FeasibleSet, projects: bool = True) -> State:
        """Start again from `x`, perhaps on another objective, keeping the curvature memory."""
        nearest, exists = self.nearest_feasible(x, region, UNSCALED) if projects else (x, True)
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
        self, x: Array, region: FeasibleSet, scaling: Scaling
    ) -> tuple[Array, Array]:
        """The feasible point that is nearest to `x` in `scaling`, and whether there is one."""
        exists = jnp.asarray(True)
        if region.has_rows:
            nearest, exists = nearest_point(
                scaling.of_x(x), Slacks.of(scaling.of_region(region), x)
            )
            x = scaling.to_x(nearest, x, region)
        return region.clip(self.layout.round(x)), exists

    def tell(
        self, state: State, value: Array, grad: Array, region: FeasibleSet, tolerances: Tolerances
    ) -> State:
        """`tick`, except that a run that has ended stays as it is."""
        tick = lambda state: self.tick(state, value, grad, region, tolerances)[0]
        return lax.cond(state.running, tick, lambda state: state, state)

    def tick(
        self, state: State, value: Array, grad: Array, region: FeasibleSet, tolerances: Tolerances
    ) -> tuple[State, Array]:
        """Take in the evaluation at `state.trial`. Also returns whether the iterate moved there.

        This is the whole of a run whose caller keeps the state, which has no room for a Hessian.
        """
        evaluation = Evaluation(state.trial, value, grad)
        new, events = self.advance(state, evaluation, region, state.evaluations == 0)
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
        evaluation: Evaluation,
        region: FeasibleSet,
        afresh: Array,
        scaling: Scaling = UNSCALED,
    ) -> tuple[State, Events]:
        """The first half of a tick: judge the trial, and propose the next.

        `afresh` marks an anchor at which the method has no memory worth keeping.
        """
        before, scaled, begins = (
            scaling.of_point(state.here),
            scaling.of_region(region),
            state.is_anchor,
        )
        typical = max_abs(before.grad) if region.has_bounds else 0.0
        trial, finite = screen(scaling.of_point(evaluation), scaled, typical)
        _, value, grad = evaluation[:3]
        if region.has_bounds:
            grad = jnp.where(jnp.isfinite(grad) | ~finite, grad, trial.grad / scaling.factor)
        watch = select(afresh, stall.start(value), state.watch)
        if trial.constraints is None:  # or else the objective alone says nothing of a stall
            watch = stall.examine(watch, before, trial, self.resolution)
        noise = jnp.where(begins, 0, stall.noise(watch, before, self.resolution, region.has_rows))

        verdict = self._judge(state, before, trial, noise, begins, finite)
        here = select(verdict.moved | begins, Point(state.trial, value, grad), state.here)
        iterations = state.iterations + verdict.finished
        restarts, gives_up = stall.react(watch, verdict, iterations)

        now, forget = scaling.of_point(here), afresh | restarts
        restart_scale = lambda: self._restart_scale(now, afresh, state, scaled)
        scale = lax.cond(forget, restart_scale, lambda: jnp.ones_like(value))
        turn = Turn(before, trial, now, verdict, noise, begins, forget, scale)
        method_state, proposal = self.method.propose(state.method, turn, scaled)

        starts_nonfinite = begins & ~finite
        optimality = self.method.optimality(method_state, here, region, scaling.factor)
        steepness = optimality = jnp.where(starts_nonfinite, jnp.nan, optimality)
        if scaling.lengths is not None:
            steepness = self.method.optimality(method_state, now, scaled, 1)
        fell = self.method.is_descending(method_state)
        fell = now.value < watch.best_value - noise if fell is None else fell
        new = dataclasses.replace(
            state,
            here=here,
            trial=region.clip(self.layout.round(scaling.to_x(proposal, here.x, region))),
            iterations=iterations,
            optimality=optimality,
            watch=stall.record(watch, now.value, fell, steepness, iterations, restarts),
            method=method_state,
        )
        new, decrease, longest = _book(state, new, verdict, afresh)
        flags = verdict.moved, verdict.finished, starts_nonfinite, gives_up
        return new, Events(*flags, watch.finding, decrease, longest)

    def conclude(
        self,
        state: State,
        events: Events,
        region: FeasibleSet,
        tolerances: Tolerances,
        scaling: Scaling = UNSCALED,
    ) -> State:
        """The second half of a tick: end the run if there is a reason to."""
        multipliers = lambda: self.multipliers(state, region, scaling)
        nonlinear = self.method.is_feasible(state.method)
        return ending.conclude(
            state, events, region, tolerances, self.resolution, multipliers, nonlinear
        )

    def multipliers(self, state: State, region: FeasibleSet, scaling: Scaling) -> Multipliers:
        """The flat multipliers at the iterate."""
        here, scaled = scaling.of_point(state.here), scaling.of_region(region)
        bounds, rows = self.method.multipliers(state.method, here, scaled)
        return Multipliers(bounds / scaling.factor, rows)

    def _judge(
        self,
        state: State,
        before: Point,
        trial: Evaluation,
        noise: Array,
        begins: Array,
        finite: Array,
    ) -> Verdict:
        judged = self.method.judge(state.method, before, trial, noise)
        # A step that rounds to nothing is a failed search.
        counts = ~begins & (max_abs(state.trial - state.here.x) != 0)
        moved, failed = counts & finite & judged.moved, ~begins & (judged.failed | ~counts)
        return Verdict(*decided(moved, counts & judged.finished, failed))

    def _restart_scale(
        self, here: Point, afresh: Array, state: State, region: FeasibleSet
    ) -> Array:
        """The multiple of the gradient that makes a first step of length 1, or a probe."""
        probe = stall.probe_length(here.x, self.resolution)
        length = jnp.where(afresh, jnp.maximum(probe, 1), probe)  # it must not round to nothing
        slope = norm(here.grad)
        # Only the projected gradient moves the point.
        if region.has_rows:
            projected = self.method.optimality(state.method, here, region, 1)
            slope = jnp.where(afresh, slope, jnp.maximum(projected, self.resolution * slope))
        elif region.has_bounds:
            binding = region.is_binding(here.x, here.grad, 4 * self.resolution * jnp.abs(here.x))
            slope = norm(jnp.where(binding, 0, here.grad))
        return safe_divide(length, slope, 1.0)


def _book(old: State, new: State, verdict: Verdict, afresh: Array) -> tuple[State, Array, Array]:
    """Count and record a tick. Also returns the iteration's decrease and longest move so far."""
    here, moved, (decrease, longest) = new.here, verdict.moved, old.moved_in_iteration
    decrease = jnp.where(moved, decrease + old.here.value - here.value, decrease)
    longest = jnp.where(moved, jnp.maximum(longest, max_abs(old.trial - old.here.x)), longest)
    history = old.history
    if history is not None:
        length = jnp.where(moved, norm(here.x - old.here.x), longest)
        history = record(
            history, History(here.value, new.optimality, length), old.iterations, moved
        )
    at_start = lambda: jnp.stack([here.value, max_abs(here.x)])
    new = dataclasses.replace(
        new,
        is_anchor=jnp.asarray(False),
        evaluations=old.evaluations + 1,
        origin=lax.cond(old.is_anchor, at_start, lambda: old.origin),
        moved_in_iteration=jnp.where(verdict.finished | afresh, 0, jnp.stack([decrease, longest])),
        history=history,
    )
    return new, decrease, longest


def record(history: History, entry: History, iteration: Array, moved: Array) -> History:
    size = history.value.size
    slot, writes = jnp.minimum(iteration, size - 1), moved & (iteration < size)
    write = lambda log, new: ring.put(log, slot, jnp.where(writes, new, ring.get(log, slot)))
    return jax.tree.map(write, history, entry)

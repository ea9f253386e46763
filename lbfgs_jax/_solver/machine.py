"""The state machine: one evaluation of the objective in, the next point to evaluate out."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax import _ring as ring
from lbfgs_jax._constraints.region import Region
from lbfgs_jax._methods.base import Method, Point, Turn, Verdict
from lbfgs_jax._numerics import all_finite, dot, max_abs, norm, safe_divide, select
from lbfgs_jax._problem.layout import Layout
from lbfgs_jax._result import History, Multipliers, Result, Status
from lbfgs_jax._solver import stall
from lbfgs_jax._solver.tolerances import Tolerances

FORMAT = 1
# A run this many times farther out than its start, where the slope still accounts for more than
# the inverse share of the whole decrease, is running away. Even -log(x) stays above that share.
_RUNAWAY = 1e3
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


@dataclasses.dataclass(frozen=True)
class Machine:
    """The static half of a solver. The region and the tolerances are its data."""

    method: Method
    layout: Layout
    resolution: float  # machine epsilon of the coarsest of x and the value
    history: int = 0

    def init(self, x0: Array, region: Region) -> State:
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
        return self.anchor(state, x0, region)

    def anchor(self, state: State, x: Array, region: Region) -> State:
        """Start again from `x`, perhaps on another objective, keeping the curvature memory."""
        nearest, exists = self.method.nearest_feasible(x, region)
        finite = jnp.all(jnp.isfinite(x))
        feasible = region.is_well_formed() & (exists | ~finite)
        x = jnp.where(feasible & finite, region.clip(self.layout.round(nearest)), x)
        status = jnp.where(finite, Status.RUNNING, Status.NONFINITE)
        return dataclasses.replace(
            state,
            here=state.here._replace(x=x),
            trial=x,
            is_anchor=jnp.asarray(True),
            status=jnp.where(feasible, status, Status.INFEASIBLE).astype(jnp.int32),
            watch=stall.start(state.optimality),
        )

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
        before, anchor, first = state.here, state.is_anchor, state.evaluations == 0
        grad = region.tame(state.trial, grad, max_abs(before.grad))
        finite = jnp.isfinite(value) & all_finite(grad, state.trial)
        trial = Point(state.trial, jnp.where(finite, value, jnp.inf), jnp.where(finite, grad, 0))
        distance = max_abs(trial.x - before.x)

        watch = stall.examine(state.watch, before, trial, self.resolution)
        noise = jnp.where(anchor, 0, stall.noise(watch, before.value, self.resolution))
        judged = self.method.judge(state.method, before, trial, noise)
        counts = ~anchor & (distance != 0)  # a step that rounds to nothing is a failed search
        moved = counts & finite & judged.moved
        verdict = Verdict(moved, counts & judged.finished, ~anchor & (judged.failed | ~counts))
        here = select(moved | anchor, Point(trial.x, value, grad), before)

        iterations = state.iterations + verdict.finished
        stalled = verdict.failed | (verdict.finished & stall.is_idle(watch, iterations))
        gives_up = stalled & (watch.finding != stall.NO_STALL)
        restarts = stalled & ~gives_up
        forget = first | restarts
        scale = lax.cond(
            forget, lambda: self._restart_scale(here, state, region), lambda: jnp.ones_like(value)
        )
        turn = Turn(before, trial, here, verdict, noise, anchor, forget, scale)
        method_state, proposal = self.method.propose(state.method, turn, region)
        optimality = self.method.optimality(method_state, here, region)
        optimality = jnp.where(anchor & ~finite, jnp.nan, optimality)

        decrease, longest = state.moved_in_iteration
        decrease = jnp.where(moved, decrease + before.value - value, decrease)
        longest = jnp.where(moved, jnp.maximum(longest, distance), longest)
        history = state.history
        if history is not None:
            length = jnp.where(moved, norm(here.x - before.x), longest)
            entry = History(here.value, optimality, length)
            history = _record(history, entry, state.iterations, moved)
        new = State(
            format=state.format,
            here=here,
            trial=region.clip(self.layout.round(proposal)),
            is_anchor=jnp.asarray(False),
            status=state.status,
            iterations=iterations,
            evaluations=state.evaluations + 1,
            optimality=optimality,
            origin=lax.cond(
                anchor, lambda: jnp.stack([value, max_abs(here.x)]), lambda: state.origin
            ),
            moved_in_iteration=jnp.where(verdict.finished, 0, jnp.stack([decrease, longest])),
            watch=stall.record(watch, here.value, optimality, iterations, noise, restarts),
            method=method_state,
            history=history,
            layout=self.layout,
        )

        magnitude = jnp.maximum(jnp.maximum(jnp.abs(here.value), jnp.abs(here.value + decrease)), 1)
        is_full_step = verdict.finished & (watch.finding == stall.NO_STALL)
        small_decrease = (tolerances.ftol > 0) & (decrease <= tolerances.ftol * magnitude)
        at_precision_limit = gives_up & (watch.finding == stall.MINIMISER)
        if region.has_rows:
            # A bound holds its entry back exactly, so that entry brings no rounding.
            held = region.has_bounds and region.is_held(here.x, here.grad)
            rounding = (
                _PROJECTION_ROUNDING * self.resolution * max_abs(jnp.where(held, 0, here.grad))
            )
            at_precision_limit |= gives_up & (optimality <= rounding)
        converged, small_decrease = optimality <= tolerances.gtol, is_full_step & small_decrease

        def by_size() -> tuple[Array, Array]:
            size = jnp.maximum(max_abs(here.x), 1)
            return ~self._is_running_away(new, size, region), longest < tolerances.xtol * size

        # Most ticks cannot succeed, and are spared this pass over x.
        may_succeed = converged | small_decrease | at_precision_limit | (tolerances.xtol > 0)
        settled, small_step = lax.cond(may_succeed, by_size, lambda: (may_succeed, may_succeed))
        endings = [
            (anchor & ~finite, Status.NONFINITE),
            (settled & converged, Status.CONVERGED),
            (settled & small_decrease, Status.SMALL_DECREASE),
            (settled & is_full_step & small_step, Status.SMALL_STEP),
            (settled & at_precision_limit, Status.PRECISION_LIMIT),
            (gives_up & (watch.finding == stall.NONFINITE), Status.NONFINITE),
            (gives_up, Status.SEARCH_FAILED),
            (iterations >= tolerances.max_iterations, Status.MAX_ITERATIONS),
            (new.evaluations >= tolerances.max_evaluations, Status.MAX_EVALUATIONS),
        ]
        status = jnp.int32(Status.RUNNING)
        for holds, ending in reversed(endings):
            status = lax.select(holds, jnp.int32(ending), status)
        # An iteration that the end cuts short still counts, if it moved.
        iterations += (status != Status.RUNNING) & ~verdict.finished & (longest > 0)
        return dataclasses.replace(new, status=status, iterations=iterations), moved | anchor

    def result(
        self, state: State, region: Region, tolerances: Tolerances, aux: Any = None
    ) -> Result:
        multipliers = None
        if region.has_bounds or region.has_rows:
            bounds, rows = self.method.multipliers(state.method, state.here, region)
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

    def _restart_scale(self, here: Point, state: State, region: Region) -> Array:
        """The multiple of the gradient that makes a first step of length 1, or a probe."""
        probe = stall.probe_length(here.x, self.resolution)
        first = state.evaluations == 0
        length = jnp.where(first, jnp.maximum(probe, 1), probe)
        slope = norm(here.grad)
        # Only the projected gradient moves the point.
        if region.has_rows:
            slope = jnp.where(first, slope, jnp.maximum(state.optimality, self.resolution * slope))
        elif region.has_bounds:
            held = region.is_held(here.x, here.grad, 4 * self.resolution * jnp.abs(here.x))
            slope = norm(jnp.where(held, 0, here.grad))
        return safe_divide(length, slope, 1.0)

    def _is_running_away(self, state: State, size: Array, region: Region) -> Array:
        """Whether a small gradient is only the far tail of an endless descent, as in -log(x)."""
        start_value, start_size = state.origin

        def still_descends() -> Array:
            slope = state.here.grad
            if region.has_bounds or region.has_rows:
                bounds, rows = self.method.multipliers(state.method, state.here, region)
                slope = slope + bounds + (0 if rows is None else dot(rows, region.rows))
            descends = -dot(slope, state.here.x) > (start_value - state.here.value) / _RUNAWAY
            return descends | jnp.isinf(size * size)  # then it was overflow that ended the descent

        is_far = size > _RUNAWAY * (1 + start_size)
        return lax.cond(is_far, still_descends, lambda: jnp.asarray(False))


def _record(history: History, entry: History, iteration: Array, moved: Array) -> History:
    size = history.value.size
    slot, writes = jnp.minimum(iteration, size - 1), moved & (iteration < size)
    write = lambda log, new: ring.put(log, slot, jnp.where(writes, new, ring.get(log, slot)))
    return jax.tree.map(write, history, entry)

"""`sqp` under nonlinear constraints: BFGS on the Lagrangian, and a search on a merit function.

Each iteration projects the quasi-Newton step onto the bounds, the linear rows and the tangents of
the nonlinear constraints. Only those last are ever violated.

Source: Powell, "A fast algorithm for nonlinearly constrained optimization calculations" (1978),
which is also SLSQP's. Departures:

- The search makes second-order corrections: see `arc`.
- Where the tangents contradict each other, or the steps grow ever shorter, the same method lowers
  the sum of squared violations for a while: a restoration phase, as in Fletcher and Leyffer (2002).
- A start on a line of symmetry would lead to a maximum as readily as to a minimum, so the first
  metric is uneven.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._constraints import feasibility
from lbfgs_jax._constraints.basis import euclidean_basis, stretch
from lbfgs_jax._constraints.linearised import (
    Step,
    find_step,
    find_tangents,
    kkt_error,
    lagrangian_gradient,
    linearise,
    shorten_to_fit,
)
from lbfgs_jax._constraints.metric import Metric
from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._globalisation import arc
from lbfgs_jax._globalisation.arc import Arc, Merit
from lbfgs_jax._globalisation.protocol import Method, Point, Turn, Verdict
from lbfgs_jax._linalg.scalars import Record
from lbfgs_jax._linalg.vectors import dot, max_abs, norm, safe_divide, scatter
from lbfgs_jax._problem.evaluation import ConstraintValues, Evaluation
from lbfgs_jax._result import Multipliers
from lbfgs_jax._tracing import select

_ROUNDING = 16  # of the merit, in units of the last place of its terms
_VANISHED = 1e-3  # of its length, below which a variable counts as zero
_MARGIN = 1.1  # of a penalty over its multiplier
_NEAR = 1e-2  # of its terms, by which a constraint that is nearly met is violated
_REACH = 10.0  # times its size, that a first trial may move a variable
_SHORT, _MOST_SHORT = 1e-2, 3  # steps in a row, after which the violations are lowered first
_EASED = 0.25  # of the violations, that a step removes if it cannot remove them all
_RESTORED = 0.1  # of the squared violations, at which the objective is taken up again
_MOST_RESTORATIONS = 20
_UNEVEN = 0.1  # of the first metric


class Phase(Record):
    """Flags are 0 or 1."""

    is_restoring: Array  # the objective is the sum of squared violations
    is_stale: Array  # the metric is to start afresh
    is_open: Array  # the next trial is still to be chosen
    share: Array  # of each violation, that the step is to remove
    reach: Array  # of the next first trial, in sizes of the variables
    goal: Array  # of the restoration; 0 until its first step
    restorations: Array
    short_steps: Array
    is_feasible: Array
    is_solved: Array  # the last quadratic programme
    fell: Array  # the merit, in the last step


class SQPState(NamedTuple):
    constraints: ConstraintValues  # at the iterate
    weights: Array  # of the violations, in their sum of squares
    metric: Metric
    multipliers: Array  # of the linear rows and the nonlinear constraints
    arc: Arc
    merit: Merit
    phase: Phase


@dataclasses.dataclass(frozen=True)
class NonlinearSQP(Method):
    name: ClassVar[str] = "sqp"
    takes_bounds: ClassVar[bool] = True
    takes_rows: ClassVar[bool] = True
    count: int  # of nonlinear constraints
    resolution: float

    def init(self, x: Array, region: FeasibleSet) -> SQPState:
        rows = self.count + (len(region.rows) if region.has_rows else 0)
        feasibility.check_size(self.name, x, rows)
        zeros, each = jnp.zeros_like(x), jnp.zeros(self.count, x.dtype)
        zero = zeros[0]
        return SQPState(
            constraints=ConstraintValues(each, jnp.outer(each, zeros), each, each),
            weights=each,
            metric=Metric.guess(euclidean_basis(x)),
            multipliers=jnp.zeros(rows, x.dtype),
            arc=Arc(x, zeros, zeros, zeros, zero + 1, zero, zero, jnp.int32(0), jnp.asarray(False)),
            merit=Merit(each, each, each, each + 1, each),
            phase=Phase.of(x.dtype),
        )

    def judge(self, state: SQPState, here: Point, trial: Evaluation, noise: Array) -> Verdict:
        accepted = self._review(state, here, trial).is_accepted
        accepted &= state.phase.restorations <= _MOST_RESTORATIONS
        is_least = (state.phase.is_restoring > 0) & (-state.arc.slope <= state.arc.noise)
        return Verdict(accepted, accepted, is_least | (~accepted & arc.is_spent(state.arc)))

    def propose(self, state: SQPState, turn: Turn, region: FeasibleSet) -> tuple[SQPState, Array]:
        found = self._review(state, turn.before, turn.trial)

        def same_search(state: SQPState) -> SQPState:
            correction = _expand(state, found.correction_coordinates)
            share = shorten_to_fit(region, state.arc.target, correction)
            path = state.arc._replace(
                correction=share * correction,
                correction_coordinates=share * found.correction_coordinates,
                step=arc.shorten(state.arc, found),
                trials=state.arc.trials + 1,
            )
            return state._replace(arc=path, phase=state.phase.replace(fell=0))

        def new_search(state: SQPState) -> SQPState:
            attempt = lambda state: self._attempt(state, turn.here, region)
            return lax.while_loop(
                lambda s: s.phase.is_open > 0, attempt, self._learn(state, turn, found)
            )

        state = lax.cond(turn.begins, new_search, same_search, state)
        return state, state.arc.point(turn.here.x)

    def inverse_hessian(self, state: SQPState, vector: Array) -> Array:
        return _expand(state, dot(state.metric.basis.factor, vector))

    def optimality(self, state: SQPState, here: Point, region: FeasibleSet, factor: Any) -> Array:
        constraints = state.constraints._replace(jacobian=state.constraints.jacobian / factor)
        tangents = linearise(region, here.x, constraints)
        error = kkt_error(here.x, here.grad, tangents, state.multipliers)
        return jnp.where(state.phase.is_solved > state.phase.is_restoring, error, jnp.inf)

    def multipliers(self, state: SQPState, here: Point, region: FeasibleSet) -> Multipliers:
        tangents = linearise(region, here.x, state.constraints)
        slopes = lagrangian_gradient(here.grad, tangents, state.multipliers)
        return Multipliers(region.box_multipliers(here.x, slopes), state.multipliers)

    def is_feasible(self, state: SQPState) -> Array:
        return state.phase.is_feasible > 0

    def is_descending(self, state: SQPState) -> Array:
        return state.phase.fell > 0

    def _review(self, state: SQPState, here: Point, trial: Evaluation) -> arc.Review:
        old, new = state.constraints, _constraints_of(trial)
        change = _aim(state, trial, new).value - _aim(state, here, old).value
        change = jnp.where(trial.value < jnp.inf, change, jnp.inf)
        first = here.x.size + state.multipliers.size - self.count
        return arc.review(
            state.arc, state.merit, state.metric.basis, first, old, new.values, change
        )

    def _learn(self, state: SQPState, turn: Turn, found: arc.Review) -> SQPState:
        """Take in the end of a search, or the start."""
        before, trial, moved = turn.before, turn.trial, turn.verdict.moved
        old, new, phase, path = state.constraints, _constraints_of(trial), state.phase, state.arc
        change = _aim(state, trial, new).grad - _aim(state, before, old).grad
        change += dot(state.merit.multipliers, new.jacobian - old.jacobian)
        s = path.step * (path.coordinates + path.step * path.correction_coordinates)
        updated = state.metric.updated(s, change, path.step == 1)
        taken = max_abs((trial.x - before.x) / jnp.maximum(jnp.abs(before.x), 1))
        reach = jnp.where(path.trials > 0, 3 * taken, jnp.maximum(phase.reach, 4 * taken))
        reach = jnp.where(path.step == 1, _REACH, jnp.minimum(reach, _REACH))

        constraints = select(moved | turn.anchor, new, old)
        is_feasible = constraints.are_met(_sizes(turn.here.x), self.resolution)
        short_steps = jnp.where((path.step < _SHORT) & ~is_feasible, phase.short_steps + moved, 0)
        is_stuck = (turn.forget & ~turn.anchor) | (short_steps >= _MOST_SHORT)
        squares = _sum_squares(state.weights, constraints)
        is_restored = is_feasible | (squares <= phase.goal) | turn.anchor
        restores = jnp.where(phase.is_restoring > 0, ~is_restored, is_stuck & ~is_feasible)
        phase = phase.replace(
            is_stale=turn.forget,
            # Under `vmap` a lane that goes on with its search must not keep the others waiting.
            is_open=turn.begins & (turn.here.value < jnp.inf),
            share=1,
            reach=reach,
            short_steps=short_steps,
            is_feasible=is_feasible,
            fell=moved & (found.change < -path.noise),
        )
        metric = select(moved, updated, state.metric)
        return state._replace(constraints=constraints, metric=metric, phase=_enter(phase, restores))

    def _attempt(self, state: SQPState, point: Point, region: FeasibleSet) -> SQPState:
        """Find a step, and either take it up or change course for another attempt."""
        is_stale = state.phase.is_stale > 0
        state = lax.cond(is_stale, lambda s: _refresh(s, point, region), lambda s: s, state)
        x, constraints, phase, basis = point.x, state.constraints, state.phase, state.metric.basis
        here, is_restoring = _aim(state, point, constraints), phase.is_restoring > 0
        rounding = constraints.rounding(_sizes(x), self.resolution)
        tangents = find_tangents(constraints, rounding, phase.share)
        tangents = tangents._replace(
            row_lower=jnp.where(is_restoring, -jnp.inf, tangents.row_lower),
            row_upper=jnp.where(is_restoring, jnp.inf, tangents.row_upper),
        )
        slopes = dot(basis.factor, here.grad)
        step = find_step(basis, region, x, slopes, tangents, phase.is_open > 0)
        state = self._begin_search(state, here, step, rounding)

        retries = ~step.is_solved & ~is_restoring & (phase.is_feasible == 0)
        restores = is_restoring | (retries & (phase.share < 1))
        share = jnp.where(retries, _EASED, phase.share)
        phase = phase.replace(is_open=retries, is_solved=step.is_solved, share=share)
        return state._replace(phase=_enter(phase, restores))

    def _begin_search(self, state: SQPState, here: Point, step: Step, rounding: Array) -> SQPState:
        x, constraints, is_restoring = here.x, state.constraints, state.phase.is_restoring > 0
        multipliers, target = step.multipliers[-self.count :], step.target
        least = _MARGIN * jnp.abs(multipliers)
        penalties = jnp.maximum(least, (state.merit.penalties + least) / 2)
        penalties = jnp.where(step.is_solved, penalties, state.merit.penalties)
        violations, sizes = jnp.abs(constraints.excess()), jnp.maximum(jnp.abs(x), 1)
        removed = jnp.where(violations > rounding, state.phase.share * violations, 0)
        values, jacobian, lower, upper = constraints
        spans = dot(jnp.abs(jacobian), sizes) + jnp.abs(jnp.minimum(upper - values, values - lower))
        caps = jnp.where((spans > 0) & ~is_restoring, spans, jnp.inf)
        # Far from the constraints, the caps do not grow along with a run that is escaping them.
        is_near = jnp.all(violations <= _NEAR * spans)
        caps = jnp.where(is_near, caps, jnp.minimum(caps, state.merit.caps))
        caps = jnp.maximum(caps, 1.01 * violations + rounding)
        scales = step.scales[-self.count :]

        terms = jnp.abs(here.value) + dot(jnp.abs(here.grad), jnp.abs(x)) / _ROUNDING
        prices = jnp.where(is_restoring, state.weights**2 * violations, penalties)
        path = Arc(
            target=target,
            correction=jnp.zeros_like(x),
            coordinates=step.coordinates,
            correction_coordinates=jnp.zeros_like(x),
            step=jnp.minimum(state.phase.reach / max_abs((target - x) / sizes), 1),
            slope=jnp.minimum(step.slope - dot(penalties, removed), 0),
            noise=_ROUNDING * self.resolution * terms + dot(prices, rounding),
            trials=jnp.int32(0),
            is_blind=jnp.all(jnp.abs(target - x) <= self.resolution**0.6 * _sizes(x)),
        )
        return state._replace(
            metric=state.metric._replace(basis=step.basis),
            multipliers=jnp.where(step.is_solved & ~is_restoring, step.multipliers[x.size :], 0),
            arc=path,
            merit=Merit(penalties, multipliers, dot(jacobian, target - x), scales, caps),
        )


def _constraints_of(trial: Evaluation) -> ConstraintValues:
    assert trial.constraints is not None
    return trial.constraints


def _sizes(x: Array) -> Array:
    return jnp.maximum(jnp.abs(x), _VANISHED)


def _sum_squares(weights: Array, constraints: ConstraintValues) -> Array:
    return jnp.sum((weights * constraints.excess()) ** 2) / 2


def _aim(state: SQPState, point: Any, constraints: ConstraintValues) -> Point:
    """The point with the value and gradient that are being lowered."""
    forces = state.weights * (state.weights * constraints.excess())
    squares = _sum_squares(state.weights, constraints)
    violation = Point(point.x, squares, dot(forces, constraints.jacobian))
    return select(state.phase.is_restoring > 0, violation, Point(*point[:3]))


def _expand(state: SQPState, coordinates: Array) -> Array:
    """The move that has these coordinates. A variable that a bound holds stays exactly still."""
    basis, size = state.metric.basis, coordinates.size
    is_working = jnp.any(
        basis.active[:, None] & (basis.constraint[:, None] == jnp.arange(size)), axis=0
    )
    return jnp.where(is_working, 0, dot(coordinates, basis.factor))


def _enter(phase: Phase, restores: Array) -> Phase:
    """Begin or end a restoration, unless that is the phase already."""
    restorations = phase.restorations + restores
    new = phase.replace(
        is_restoring=restores, restorations=restorations, is_stale=1, share=1, short_steps=0, fell=1
    )
    return select(restores != (phase.is_restoring > 0), new.replace(goal=0), phase)


def _refresh(state: SQPState, point: Point, region: FeasibleSet) -> SQPState:
    """Begin with a new metric, whose first step has about length 1."""
    x, constraints, phase = point.x, state.constraints, state.phase
    spans = jnp.maximum(jnp.sum(jnp.abs(constraints.jacobian), 1), jnp.abs(constraints.excess()))
    # With new weights at each restart, a restoration would never find that it is stuck.
    is_restart = (phase.is_restoring > 0) & (phase.goal > 0)
    state = state._replace(weights=jnp.where(is_restart, state.weights, safe_divide(1.0, spans)))
    here = _aim(state, point, constraints)
    slope = norm(jnp.where(region.has_bounds and region.is_binding(x, here.grad), 0, here.grad))
    scale = safe_divide(1.0, slope, safe_divide(1.0, jnp.abs(here.value), 1.0))
    scale *= jnp.where(phase.is_restoring > 0, jnp.minimum(2 * here.value * scale, 1), 1)
    roots = jnp.sqrt(scale * (1 + _UNEVEN * scatter(x.size, 0, x.dtype)))
    return state._replace(
        metric=Metric.guess(stretch(euclidean_basis(x), roots)),
        merit=state.merit._replace(penalties=0 * spans, caps=spans + jnp.inf),
        phase=phase.replace(
            is_stale=0, reach=_REACH, goal=_RESTORED**phase.restorations * here.value
        ),
    )

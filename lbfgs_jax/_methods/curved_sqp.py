"""`sqp` under nonlinear constraints: BFGS on the Lagrangian, and a search on a merit function.

Each iteration projects the quasi-Newton step onto the bounds, the linear rows and the tangents of
the curves. Only the curves are ever violated.

Source: Powell, "A fast algorithm for nonlinearly constrained optimization calculations" (1978),
which is also SLSQP's. Departures:

- The search follows an arc: see `arc`.
- Where the tangents contradict each other, or the steps grow ever shorter, the same method lowers
  the sum of squared violations for a while. If that sum has a minimum above zero, the run ends.
- Variables are measured in lengths of their own, and success is free of units: see `proof`.
- A start on a line of symmetry would lead to a maximum as readily as to a minimum. So the first
  metric is uneven, and a probe looks for negative curvature where the steps have not.
"""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._constraints import feasibility
from lbfgs_jax._constraints.basis import euclidean_basis
from lbfgs_jax._constraints.linearised import Step, complete, find_step, shorten_to_fit
from lbfgs_jax._constraints.metric import Metric
from lbfgs_jax._constraints.proof import Proof
from lbfgs_jax._constraints.region import Region
from lbfgs_jax._constraints.room import Room
from lbfgs_jax._frames.curved import arc
from lbfgs_jax._frames.curved.arc import Arc, Merit
from lbfgs_jax._frames.curved.course import REACH, SHORT, change_phase, decide, refresh
from lbfgs_jax._frames.curved.probe import FIRST_PROBE, LEAST_PROBE, is_way_down
from lbfgs_jax._frames.curved.state import CurvedState, Ledger, aim, compare, expand, sum_squares
from lbfgs_jax._frames.protocol import Method, Point, Turn, Verdict
from lbfgs_jax._linalg.vectors import dot, max_abs
from lbfgs_jax._problem.curves import Curves
from lbfgs_jax._result import Multipliers, Status
from lbfgs_jax._tracing import select

_ROUNDING = 16  # of the merit, in units of the last place of its terms
_MARGIN = 1.1  # of a penalty over its multiplier
_CAP = 1.0  # times its terms, that a trial may violate a constraint
_NEAR = 1e-2  # likewise, of one that is nearly met


@dataclasses.dataclass(frozen=True)
class CurvedSQP(Method):
    """A `Turn.root` holds the trial's `Curves`. The method says itself when the run ends."""

    name: ClassVar[str] = "sqp"
    takes_bounds: ClassVar[bool] = True
    takes_rows: ClassVar[bool] = True
    count: int  # of nonlinear rows
    resolution: float
    precision: float  # of the derivatives
    has_scale: bool = False  # the caller has given the lengths

    def init(self, x: Array, region: Region) -> CurvedState:
        rows = len(complete(region, x).rows) + self.count
        feasibility.check_size(self.name, x, rows)
        zero, zeros, each = (
            jnp.zeros((), x.dtype),
            jnp.zeros_like(x),
            jnp.zeros(self.count, x.dtype),
        )
        worst = dict.fromkeys(("least_gain", "stall_value", "saddle_value"), jnp.inf)
        return CurvedState(
            curves=Curves(each, jnp.zeros((self.count, x.size), x.dtype), each, each),
            lengths=zeros + 1,
            weights=each,
            has_moved=zeros != 0,
            metric=Metric.guess(euclidean_basis(x)),
            multipliers=jnp.zeros(x.size + rows, x.dtype),
            arc=Arc(x, zeros, zeros, zeros, zero + 1, zero, zero, jnp.int32(0), jnp.asarray(False)),
            merit=Merit(each, each, each, each + 1, each),
            proof=Proof.empty(zeros, self.count),
            ledger=Ledger.of(
                x.dtype, status=Status.RUNNING, is_stale=1, probe_size=FIRST_PROBE, **worst
            ),
        )

    def needs_gradient(self, state: CurvedState) -> Array:
        return state.ledger.is_probing > 0

    def nearest_feasible(self, x: Array, region: Region, state: Any) -> tuple[Array, Array]:
        if not region.has_rows:
            return super().nearest_feasible(x, region, state)
        return feasibility.nearest_point(x, Room.of(region, x))

    def judge(
        self, state: CurvedState, here: Point, trial: Point, noise: Array, curves: Any = None
    ) -> Verdict:
        accepted = self._review(state, here, trial, curves).is_accepted
        is_probe = state.ledger.is_probing > 0
        moved = jnp.where(is_probe, is_way_down(state, here, trial, curves), accepted)
        return Verdict(moved, moved, ~moved & ~is_probe & arc.is_spent(state.arc))

    def propose(self, state: CurvedState, turn: Turn, region: Region) -> tuple[CurvedState, Array]:
        region = complete(region, turn.here.x)
        begins = turn.begins | turn.verdict.failed | (state.ledger.is_probing > 0)

        def same_search(state: CurvedState) -> CurvedState:
            found = self._review(state, turn.before, turn.trial, turn.root)
            bend = expand(state, found.bend_coordinates)
            share = shorten_to_fit(region, state.arc.target, bend)
            path = state.arc._replace(
                bend=share * bend,
                bend_coordinates=share * found.bend_coordinates,
                step=arc.shorten(state.arc, found),
                trials=state.arc.trials + 1,
            )
            return state._replace(arc=path)

        def new_search(state: CurvedState) -> CurvedState:
            state = self._learn(state, turn)
            state = state._replace(ledger=state.ledger.replace(is_settled=~begins))
            is_open = lambda state: state.ledger.is_settled == 0
            return lax.while_loop(is_open, lambda s: self._attempt(s, turn.here, region), state)

        state = lax.cond(begins, new_search, same_search, state)
        return state, state.arc.point(turn.here.x)

    def inverse_hessian(self, state: CurvedState, vector: Array) -> Array:
        return expand(state, dot(state.metric.basis.factor, state.lengths * vector))

    def multipliers(self, state: CurvedState, here: Point, region: Region) -> Multipliers:
        multipliers = jnp.where(state.ledger.is_restoring > 0, 0, state.multipliers)
        return Multipliers(*jnp.split(multipliers, [here.x.size]))

    def _review(self, state: CurvedState, here: Point, trial: Point, curves: Curves) -> arc.Review:
        change = aim(state, trial, curves).value - aim(state, here, state.curves).value
        change = jnp.where(trial.value < jnp.inf, change, jnp.inf)
        basis, first = state.metric.basis, state.multipliers.size - self.count
        return arc.review(state.arc, state.merit, basis, first, state.curves, curves.values, change)

    def _learn(self, state: CurvedState, turn: Turn) -> CurvedState:
        """Take in the end of a search, a probe or the start."""
        (before, trial, here), curves, ledger, path = turn[:3], turn.root, state.ledger, state.arc
        moved, is_probe, step = turn.verdict.moved, ledger.is_probing > 0, trial.x - before.x
        fall, change = compare(state, before, trial, curves)
        s = path.step * (path.coordinates + path.step * path.bend_coordinates)
        updated = state.metric.updated(s, change * state.lengths, path.step == 1)
        swing = jnp.maximum(jnp.abs(curves.values - state.curves.values), jnp.abs(curves.excess()))
        fell = jnp.where(moved, jnp.abs(dot(step, aim(state, before, state.curves).grad)) / 2, 0)
        proof = state.proof.noting(here.x, step, change, fell, swing)
        # A variable at zero has no size, so a probe may be far too long.
        scale = jnp.maximum(jnp.abs(aim(state, before, state.curves).value), state.proof.descent)
        is_wild = (trial.value == jnp.inf) | ((scale > 0) & (jnp.abs(fall) > scale))
        repeats = is_probe & ~moved & is_wild & (ledger.probe_size > LEAST_PROBE)
        proof = select((moved | is_probe) & (trial.value < jnp.inf) & ~repeats, proof, state.proof)
        taken = max_abs(step / jnp.maximum(jnp.abs(before.x), state.lengths))
        reach = jnp.where(path.trials > 0, 3 * taken, jnp.maximum(ledger.reach, 4 * taken))
        reach = jnp.where(path.step == 1, REACH, jnp.minimum(reach, REACH))

        is_short = (path.step < SHORT) & (ledger.is_feasible == 0)
        escapes = moved & is_probe
        ledger = ledger.replace(
            is_probing=0,
            is_probed=is_probe & ~moved & ~repeats,
            probe_size=jnp.where(repeats, ledger.probe_size / 30, ledger.probe_size),
            reach=jnp.where(moved, reach, ledger.reach),
            is_stalled=turn.verdict.failed | (~moved & (ledger.is_stalled > 0)),
            share=1,
            steps=ledger.steps + moved,
            short_steps=jnp.where(is_short, ledger.short_steps + moved, 0),
            idle_steps=jnp.where(escapes | (fall > path.noise), 0, ledger.idle_steps + moved),
            restarts=ledger.restarts + escapes,
            saddle_value=jnp.where(
                escapes, aim(state, before, state.curves).value, ledger.saddle_value
            ),
        )
        return state._replace(
            curves=select(moved | turn.anchor, curves, state.curves),
            has_moved=state.has_moved | (moved & (step != 0)),
            metric=select(moved & ~is_probe, updated, state.metric),
            proof=select(turn.anchor, Proof.empty(here.x, self.count), proof),
            ledger=ledger,
        )

    def _attempt(self, state: CurvedState, point: Point, region: Region) -> CurvedState:
        """Find a step, and either take it up or change course for another attempt."""
        x, curves, ledger = point.x, state.curves, state.ledger
        strict, loose = state.proof.allowances(x, curves, self.resolution)
        violations = jnp.abs(curves.excess())
        is_exact, is_feasible = jnp.all(violations <= strict), jnp.all(violations <= loose)
        squares = sum_squares(state.weights, curves)
        is_restored = (ledger.is_restoring > 0) & (is_feasible | (squares <= ledger.goal))
        state = change_phase(state, is_restored, False)
        ledger = state.ledger.replace(
            is_feasible=is_feasible, was_feasible=is_feasible | (ledger.was_feasible > 0)
        )
        afresh = lambda state: refresh(state, point, region, self.has_scale)
        state = lax.cond(ledger.is_stale > 0, afresh, lambda s: s, state._replace(ledger=ledger))

        here, is_restoring = aim(state, point, curves), ledger.is_restoring > 0
        room = _find_room(curves, strict, ledger.share, is_restoring)
        basis, is_needed = state.metric.basis, ledger.is_settled == 0
        step = find_step(
            basis, region, x, here.grad, curves.jacobian, room, state.lengths, is_needed
        )
        state = self._begin_search(state, here, step, strict)
        precisions = self.resolution, self.precision
        finding = state.proof.judge(x, here.value, step.balance, state.arc.noise, *precisions)
        return decide(state, here, region, step, finding, is_exact)

    def _begin_search(
        self, state: CurvedState, here: Point, step: Step, strict: Array
    ) -> CurvedState:
        x, curves, is_restoring = here.x, state.curves, state.ledger.is_restoring > 0
        multipliers, weights = step.multipliers[-self.count :], jnp.abs(curves.jacobian)
        target = step.target
        least = _MARGIN * jnp.abs(multipliers)
        penalties = jnp.maximum(least, (state.merit.penalties + least) / 2)
        penalties = jnp.where(step.is_solved, penalties, state.merit.penalties)
        violations, sizes = jnp.abs(curves.excess()), jnp.maximum(jnp.abs(x), state.lengths)
        removed = jnp.where(violations > strict, state.ledger.share * violations, 0)
        slack = jnp.minimum(curves.upper - curves.values, curves.values - curves.lower)
        spans = dot(weights, sizes) + jnp.abs(slack)
        caps = jnp.where((spans > 0) & ~is_restoring, _CAP * spans, jnp.inf)
        # Far from the constraints, the caps do not grow along with a run that is escaping them.
        is_near = jnp.all(violations <= _NEAR * spans)
        caps = jnp.where(is_near, caps, jnp.minimum(caps, state.merit.caps))
        caps = jnp.maximum(caps, 1.01 * violations + strict)
        merit = Merit(penalties, multipliers, dot(curves.jacobian, target - x), step.scales, caps)

        terms = jnp.abs(here.value) + dot(jnp.abs(here.grad), jnp.abs(x)) / _ROUNDING
        reach, zeros = max_abs((target - x) / sizes), jnp.zeros_like(x)
        path = Arc(
            target=target,
            bend=zeros,
            coordinates=step.coordinates,
            bend_coordinates=zeros,
            step=jnp.minimum(state.ledger.reach / reach, 1),
            slope=jnp.minimum(step.slope - dot(penalties, removed), 0),
            noise=_ROUNDING * self.resolution * terms + dot(penalties, strict),
            trials=jnp.int32(0),
            is_blind=jnp.all(jnp.abs(target - x) <= self.resolution**0.6 * state.proof.sizes(x)),
        )
        return state._replace(
            metric=state.metric._replace(basis=step.basis),
            multipliers=jnp.where(step.is_solved, step.multipliers, 0),
            arc=path,
            merit=merit,
        )


def _find_room(curves: Curves, strict: Array, share: Array, is_open: Array) -> tuple[Array, Array]:
    """How far each value may change. One within rounding of a limit counts as on it."""
    kept = (1 - share) * curves.excess()
    sides = curves.lower - curves.values + kept, curves.upper - curves.values + kept
    low, high = (jnp.where(jnp.abs(side) <= strict, 0, side) for side in sides)
    return jnp.where(is_open, -jnp.inf, low), jnp.where(is_open, jnp.inf, high)

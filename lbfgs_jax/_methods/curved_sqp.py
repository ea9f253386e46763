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
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._constraints import feasibility, lengths
from lbfgs_jax._constraints.basis import euclidean_basis, stretch
from lbfgs_jax._constraints.linearised import Step, complete, find_step, shorten_to_fit
from lbfgs_jax._constraints.metric import Metric
from lbfgs_jax._constraints.proof import Finding, Proof
from lbfgs_jax._constraints.region import Region
from lbfgs_jax._constraints.room import Room
from lbfgs_jax._frames import arc
from lbfgs_jax._frames.arc import Arc, Merit
from lbfgs_jax._frames.protocol import Method, Point, Turn, Verdict
from lbfgs_jax._linalg.scalars import Record, decided
from lbfgs_jax._linalg.vectors import dot, max_abs, norm, safe_divide, scatter
from lbfgs_jax._problem.curves import Curves
from lbfgs_jax._result import Multipliers, Status
from lbfgs_jax._tracing import select

_ROUNDING = 16  # of the merit, in units of the last place of its terms
_MARGIN = 1.1  # of a penalty over its multiplier
_REACH = 10.0  # times its size, that a first trial may move a variable
_CAP = 10.0  # times its terms, that a trial may violate a constraint
_SHORT, _MOST_SHORT = 1e-2, 3  # steps in a row, after which the violations are lowered first
_RESTORED = 0.1  # of the squared violations, at which the objective is taken up again
_PATIENCE = 8  # iterations without progress
_MOST_RESTARTS = 20
_PROBE = 1e-2  # of the variables' sizes
_FEW_STEPS = 4  # which may all lie on a line of symmetry
_UNEVEN = 0.1  # of the first metric


class Ledger(Record):
    """Flags are 0 or 1."""

    status: Array
    is_restoring: Array  # the objective is the sum of squared violations
    is_probing: Array  # the trial is a probe
    is_probed: Array  # the iterate has been
    is_stalled: Array
    is_feasible: Array
    was_feasible: Array
    is_stale: Array  # the metric is to start afresh
    is_settled: Array  # the next trial is chosen
    share: Array  # of each violation, that the step is to remove
    goal: Array  # of the restoration
    restorations: Array
    restarts: Array
    steps: Array
    short_steps: Array
    idle_steps: Array
    least_gain: Array
    stall_value: Array  # at the last restart
    saddle_value: Array  # at the last point that a probe led away from
    optimality: Array


class CurvedState(NamedTuple):
    curves: Curves  # at the iterate
    lengths: Array
    weights: Array  # of the violations, in their sum of squares
    has_moved: Array  # for each variable
    metric: Metric
    multipliers: Array  # of the bounds, the linear rows and the curves
    arc: Arc
    merit: Merit
    proof: Proof
    ledger: Ledger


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
            ledger=Ledger.of(x.dtype, status=Status.RUNNING, is_stale=1, **worst),
        )

    def nearest_feasible(self, x: Array, region: Region, state: Any) -> tuple[Array, Array]:
        if not region.has_rows:
            return super().nearest_feasible(x, region, state)
        return feasibility.nearest_point(x, Room.of(region, x))

    def judge(
        self, state: CurvedState, here: Point, trial: Point, noise: Array, curves: Any = None
    ) -> Verdict:
        accepted = self._review(state, here, trial, curves).is_accepted
        is_probe = state.ledger.is_probing > 0
        moved = jnp.where(is_probe, self._is_way_down(state, here, trial, curves), accepted)
        return Verdict(moved, moved, ~moved & ~is_probe & arc.is_spent(state.arc))

    def propose(self, state: CurvedState, turn: Turn, region: Region) -> tuple[CurvedState, Array]:
        region = complete(region, turn.here.x)
        begins = turn.begins | turn.verdict.failed | (state.ledger.is_probing > 0)

        def same_search(state: CurvedState) -> CurvedState:
            found = self._review(state, turn.before, turn.trial, turn.root)
            bend = _expand(state, found.bend_coordinates)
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
        return _expand(state, dot(state.metric.basis.factor, state.lengths * vector))

    def multipliers(self, state: CurvedState, here: Point, region: Region) -> Multipliers:
        multipliers = jnp.where(state.ledger.is_restoring > 0, 0, state.multipliers)
        return Multipliers(*jnp.split(multipliers, [here.x.size]))

    def _review(self, state: CurvedState, here: Point, trial: Point, curves: Curves) -> arc.Review:
        change = _aim(state, trial, curves).value - _aim(state, here, state.curves).value
        change = jnp.where(trial.value < jnp.inf, change, jnp.inf)
        basis, first = state.metric.basis, state.multipliers.size - self.count
        return arc.review(state.arc, state.merit, basis, first, state.curves, curves.values, change)

    def _is_way_down(self, state: CurvedState, here: Point, trial: Point, curves: Curves) -> Array:
        """Whether a probe has found negative curvature."""
        step = trial.x - here.x
        fall, change = _compare(state, here, trial, curves)
        is_lower = (dot(step, change) < 0) & (fall > state.arc.noise)
        return (trial.value < jnp.inf) & (
            is_lower | jnp.any(~state.has_moved & (step * change < 0))
        )

    def _learn(self, state: CurvedState, turn: Turn) -> CurvedState:
        """Take in the end of a search, a probe or the start."""
        (before, trial, here), curves, ledger, path = turn[:3], turn.root, state.ledger, state.arc
        moved, is_probe, step = turn.verdict.moved, ledger.is_probing > 0, trial.x - before.x
        fall, change = _compare(state, before, trial, curves)
        s = path.step * (path.coordinates + path.step * path.bend_coordinates)
        updated = state.metric.updated(s, change * state.lengths, path.step == 1)
        swing = jnp.maximum(jnp.abs(curves.values - state.curves.values), jnp.abs(curves.excess()))
        fell = jnp.where(moved, jnp.abs(dot(step, _aim(state, before, state.curves).grad)) / 2, 0)
        proof = state.proof.noting(here.x, step, change, fell, swing)
        proof = select((moved | is_probe) & (trial.value < jnp.inf), proof, state.proof)

        is_short = (path.step < _SHORT) & (ledger.is_feasible == 0)
        escapes = moved & is_probe
        ledger = ledger.replace(
            is_probing=0,
            is_probed=is_probe & ~moved,
            is_stalled=turn.verdict.failed | (~moved & (ledger.is_stalled > 0)),
            share=1,
            steps=ledger.steps + moved,
            short_steps=jnp.where(is_short, ledger.short_steps + moved, 0),
            idle_steps=jnp.where(escapes | (fall > path.noise), 0, ledger.idle_steps + moved),
            restarts=ledger.restarts + escapes,
            saddle_value=jnp.where(
                escapes, _aim(state, before, state.curves).value, ledger.saddle_value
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
        squares = _squares(state.weights, curves)
        is_restored = (ledger.is_restoring > 0) & (is_feasible | (squares <= ledger.goal))
        state = self._change_phase(state, is_restored, False)
        ledger = state.ledger.replace(
            is_feasible=is_feasible, was_feasible=is_feasible | (ledger.was_feasible > 0)
        )
        state = self._refresh(state._replace(ledger=ledger), point, region)

        here, is_restoring = _aim(state, point, curves), ledger.is_restoring > 0
        room = _find_room(curves, strict, ledger.share, is_restoring)
        basis, is_needed = state.metric.basis, ledger.is_settled == 0
        step = find_step(
            basis, region, x, here.grad, curves.jacobian, room, state.lengths, is_needed
        )
        state = self._begin_search(state, here, step, strict)
        precisions = self.resolution, self.precision
        finding = state.proof.judge(x, here.value, step.balance, state.arc.noise, *precisions)
        return self._decide(state, here, region, step, finding, is_exact)

    def _refresh(self, state: CurvedState, point: Point, region: Region) -> CurvedState:
        """Begin with new lengths and a new metric, if that is due."""
        x, curves, ledger = point.x, state.curves, state.ledger
        is_first = ledger.steps + ledger.restarts + ledger.restorations == 0
        sizes = state.lengths
        if not self.has_scale:
            first = lengths.guess(x, point.grad, curves, region)
            later = lengths.revise(sizes, _aim(state, point, curves), state.proof)
            sizes = jnp.where(
                is_first, first, jnp.where(ledger.stall_value < jnp.inf, later, sizes)
            )
        spans = jnp.maximum(dot(jnp.abs(curves.jacobian), sizes), jnp.abs(curves.excess()))
        fresh = state._replace(lengths=sizes, weights=safe_divide(1.0, spans))
        here = _aim(fresh, point, curves)
        slope = norm(jnp.where(region.is_held(x, here.grad), 0, here.grad * sizes))
        scale = safe_divide(1.0, slope, safe_divide(1.0, jnp.abs(here.value), 1.0))
        scale *= jnp.where(ledger.is_restoring > 0, jnp.minimum(2 * here.value * scale, 1), 1)
        roots = jnp.sqrt(scale * (1 + _UNEVEN * scatter(x.size, 0, x.dtype)))
        fresh = fresh._replace(
            metric=Metric.guess(stretch(euclidean_basis(x), roots)),
            merit=state.merit._replace(penalties=0 * spans),
            ledger=ledger.replace(is_stale=0, goal=_RESTORED**ledger.restorations * here.value),
        )
        return select(ledger.is_stale > 0, fresh, state)

    def _change_phase(self, state: CurvedState, is_due: Array, restores: bool) -> CurvedState:
        ledger = state.ledger.replace(
            is_restoring=restores,
            restorations=state.ledger.restorations + restores,
            **dict.fromkeys(("is_stale", "share"), 1),
            **dict.fromkeys(("is_stalled", "is_probed", "short_steps", "idle_steps"), 0),
            **dict.fromkeys(("least_gain", "stall_value", "saddle_value"), jnp.inf),
        )
        new, old = (ledger, state.proof.without_slopes()), (state.ledger, state.proof)
        ledger, proof = select(is_due, new, old)
        return state._replace(ledger=ledger, proof=proof)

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
        caps = _CAP * (dot(weights, sizes) + jnp.abs(slack))
        caps = jnp.where((caps > 0) & ~is_restoring, caps, jnp.inf)
        merit = Merit(penalties, multipliers, dot(curves.jacobian, target - x), step.scales, caps)

        terms = jnp.abs(here.value) + dot(jnp.abs(here.grad), jnp.abs(x)) / _ROUNDING
        reach, zeros = max_abs((target - x) / sizes), jnp.zeros_like(x)
        path = Arc(
            target=target,
            bend=zeros,
            coordinates=step.coordinates,
            bend_coordinates=zeros,
            step=jnp.minimum(_REACH / reach, 1),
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

    def _decide(
        self,
        state: CurvedState,
        here: Point,
        region: Region,
        step: Step,
        finding: Finding,
        is_exact: Array,
    ) -> CurvedState:
        """Search, probe, end the run, or try again in another way."""
        ledger, noise = state.ledger, state.arc.noise
        is_restoring, is_feasible = ledger.is_restoring > 0, ledger.is_feasible > 0
        improves = finding.gain < 0.5 * ledger.least_gain
        idle_steps = jnp.where(improves, 0, ledger.idle_steps)
        is_stalled = (ledger.is_stalled > 0) | (idle_steps > _PATIENCE) | ~step.is_solved
        is_stalled |= jnp.all(state.arc.target == here.x)
        is_astray = ~is_restoring & ~is_feasible
        eases = is_astray & ~step.is_solved & (ledger.share == 1)
        restores = is_astray & ~eases & (is_stalled | (ledger.short_steps >= _MOST_SHORT))

        counts = step.is_solved & ~is_astray
        is_proven = counts & finding.is_proven & (is_exact | is_restoring | is_stalled)
        probe = self._find_probe(state, here.x, region, is_stalled & ~is_proven)
        probes = (is_proven | (counts & is_stalled)) & (ledger.is_probed == 0)
        probes &= jnp.any(here.x + probe != here.x) & (here.value < ledger.saddle_value - noise)
        is_stuck = here.value >= ledger.stall_value - noise
        is_limit = is_stalled & counts & (finding.is_close | (is_stuck & finding.is_blurred))
        is_spent = ledger.restarts + ledger.restorations >= _MOST_RESTARTS
        fails = (is_stalled & ~is_astray & (is_stuck | is_spent)) | (restores & is_spent)
        eases, restores, is_proven, probes, is_limit, fails, is_stalled = decided(
            eases, restores, is_proven, probes, is_limit, fails, is_stalled
        )
        ends = ~probes & (is_proven | is_limit | fails)
        restarts = is_stalled & ~is_astray & ~probes & ~ends

        failure = jnp.where(ledger.was_feasible > 0, Status.SEARCH_FAILED, Status.INFEASIBLE)
        success = jnp.where(is_proven, Status.CONVERGED, Status.PRECISION_LIMIT)
        status = jnp.where((is_proven | is_limit) & ~is_restoring, success, failure)
        ledger = ledger.replace(
            status=jnp.where(ends, status, Status.RUNNING),
            is_probing=probes,
            is_stalled=is_stalled & probes,
            is_stale=restarts,
            is_settled=ends | ~(eases | restores | restarts),
            share=jnp.where(eases, 0.25, ledger.share),
            restarts=ledger.restarts + restarts,
            idle_steps=jnp.where(restarts, 0, idle_steps),
            least_gain=jnp.where(improves, finding.gain, ledger.least_gain),
            stall_value=jnp.where(restarts, here.value, ledger.stall_value),
            optimality=jnp.where(
                step.is_solved & ~is_restoring, max_abs(step.balance.slopes), jnp.inf
            ),
        )
        target, length = select(probes, (here.x + probe, 1), (state.arc.target, state.arc.step))
        state = state._replace(arc=state.arc._replace(target=target, step=length), ledger=ledger)
        return self._change_phase(state, restores & ~ends, True)

    def _find_probe(self, state: CurvedState, x: Array, region: Region, is_needed: Array) -> Array:
        """A short move along the held limits; zero if the steps have seen every direction."""
        basis, sizes = state.metric.basis, jnp.maximum(jnp.abs(x), state.lengths)
        is_due = (is_needed | (state.ledger.steps < _FEW_STEPS) | ~state.has_moved) & (
            state.multipliers[: x.size] == 0
        )
        pulls = scatter(x.size, 1, x.dtype)
        is_low, is_high = x - region.lower < _PROBE * sizes, region.upper - x < _PROBE * sizes
        is_upward = region.upper - x > x - region.lower
        pulls = jnp.where(is_low | is_high, jnp.where(is_upward, 1, -1) * jnp.abs(pulls), pulls)
        softness = dot(jnp.where(basis.held, 0, 1).astype(x.dtype), basis.factor * basis.factor)
        pulls = jnp.where(is_due, safe_divide(pulls, jnp.sqrt(softness)), 0)
        move = _expand(state, jnp.where(basis.held, 0, dot(basis.factor, pulls)))
        move = jnp.where(region.lower < region.upper, move, 0)
        move *= safe_divide(_PROBE, max_abs(move / sizes))
        return move * shorten_to_fit(region, x, move)


def _squares(weights: Array, curves: Curves) -> Array:
    return jnp.sum((weights * curves.excess()) ** 2) / 2


def _aim(state: CurvedState, point: Point, curves: Curves) -> Point:
    """The point with the value and gradient that are being lowered."""
    forces = state.weights * (state.weights * curves.excess())
    violation = Point(point.x, _squares(state.weights, curves), dot(forces, curves.jacobian))
    return select(state.ledger.is_restoring > 0, violation, point)


def _compare(state: CurvedState, here: Point, trial: Point, curves: Curves) -> tuple[Array, Array]:
    """How far the Lagrangian falls from the iterate to the trial, and how its slopes change."""
    old, new, multipliers = state.curves, _aim(state, trial, curves), state.merit.multipliers
    here = _aim(state, here, old)
    fall = here.value - new.value + dot(multipliers, old.values - curves.values)
    return fall, new.grad - here.grad + dot(multipliers, curves.jacobian - old.jacobian)


def _expand(state: CurvedState, coordinates: Array) -> Array:
    """The move that has these coordinates. It leaves a variable that a bound holds exactly still."""
    basis, size = state.metric.basis, coordinates.size
    is_held = jnp.any(basis.held[:, None] & (basis.constraint[:, None] == jnp.arange(size)), axis=0)
    return jnp.where(is_held, 0, dot(coordinates, basis.factor) * state.lengths)


def _find_room(curves: Curves, strict: Array, share: Array, is_open: Array) -> tuple[Array, Array]:
    """How far each value may change. One within rounding of a limit counts as on it."""
    kept = (1 - share) * curves.excess()
    sides = curves.lower - curves.values + kept, curves.upper - curves.values + kept
    low, high = (jnp.where(jnp.abs(side) <= strict, 0, side) for side in sides)
    return jnp.where(is_open, -jnp.inf, low), jnp.where(is_open, jnp.inf, high)

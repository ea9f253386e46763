"""What follows a step's quadratic programme: a search, a probe, a change of course or the end."""

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._constraints import lengths
from lbfgs_jax._constraints.basis import euclidean_basis, stretch
from lbfgs_jax._constraints.linearised import Step
from lbfgs_jax._constraints.metric import Metric
from lbfgs_jax._constraints.proof import Finding
from lbfgs_jax._constraints.region import Region
from lbfgs_jax._frames.curved.probe import find_probe
from lbfgs_jax._frames.curved.state import CurvedState, aim
from lbfgs_jax._frames.protocol import Point
from lbfgs_jax._linalg.scalars import decided
from lbfgs_jax._linalg.vectors import dot, norm, safe_divide, scatter
from lbfgs_jax._result import Status
from lbfgs_jax._tracing import select

REACH = 10.0  # times its size, that a first trial may move a variable
SHORT, _MOST_SHORT = 1e-2, 3  # steps in a row, after which the violations are lowered first
_RESTORED = 0.1  # of the squared violations, at which the objective is taken up again
_PATIENCE = 8  # iterations without progress
_MOST_RESTARTS = 20
_UNEVEN = 0.1  # of the first metric


def decide(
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
    is_proven &= is_restoring | (step.optimality <= ledger.gtol)
    probes = (is_proven | (counts & is_stalled)) & (ledger.is_probed == 0)
    probes &= here.value < ledger.saddle_value - noise
    find = lambda: find_probe(state, here.x, region, is_stalled & ~is_proven)
    probe = lax.cond(probes, find, lambda: jnp.zeros_like(here.x))
    probes &= jnp.any(here.x + probe != here.x)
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
        optimality=jnp.where(step.is_solved & ~is_restoring, step.optimality, jnp.inf),
    )
    target = jnp.where(probes, here.x + probe, state.arc.target)
    length = jnp.where(probes, 1, state.arc.step)
    state = state._replace(arc=state.arc._replace(target=target, step=length), ledger=ledger)
    return change_phase(state, restores & ~ends, True)


def change_phase(state: CurvedState, is_due: Array, restores: bool) -> CurvedState:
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


def refresh(state: CurvedState, point: Point, region: Region, has_scale: bool) -> CurvedState:
    """Begin with new lengths and a new metric."""
    x, curves, ledger = point.x, state.curves, state.ledger
    is_first = ledger.steps + ledger.restarts + ledger.restorations == 0
    sizes = state.lengths
    if not has_scale:
        first = lengths.guess(x, point.grad, curves, region)
        later = lengths.revise(sizes, aim(state, point, curves), state.proof)
        sizes = jnp.where(is_first, first, jnp.where(ledger.stall_value < jnp.inf, later, sizes))
    spans = jnp.maximum(dot(jnp.abs(curves.jacobian), sizes), jnp.abs(curves.excess()))
    fresh = state._replace(lengths=sizes, weights=safe_divide(1.0, spans))
    here = aim(fresh, point, curves)
    slope = norm(jnp.where(region.is_held(x, here.grad), 0, here.grad * sizes))
    scale = safe_divide(1.0, slope, safe_divide(1.0, jnp.abs(here.value), 1.0))
    scale *= jnp.where(ledger.is_restoring > 0, jnp.minimum(2 * here.value * scale, 1), 1)
    roots = jnp.sqrt(scale * (1 + _UNEVEN * scatter(x.size, 0, x.dtype)))
    return fresh._replace(
        metric=Metric.guess(stretch(euclidean_basis(x), roots)),
        merit=state.merit._replace(penalties=0 * spans, caps=spans + jnp.inf),
        ledger=ledger.replace(
            is_stale=0, reach=REACH, goal=_RESTORED**ledger.restorations * here.value
        ),
    )

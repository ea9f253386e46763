"""The first stage: the method runs, in a first guess at the scaling, until it is nearly there.

Its rules for stopping are plain, since they prove nothing. Without a `gtol` of the caller's, the
next stage decides what the point is.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lbfgs_jax._constraints.first_scaling import guess_lengths
from lbfgs_jax._constraints.linearised import linearise
from lbfgs_jax._constraints.narrowing import inset
from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._constraints.scaling import UNSCALED, Scaling
from lbfgs_jax._linalg.loops import rarely
from lbfgs_jax._linalg.vectors import scatter
from lbfgs_jax._methods.nonlinear_sqp import NonlinearSQP
from lbfgs_jax._problem.evaluation import Evaluation
from lbfgs_jax._result import Status
from lbfgs_jax._solver.handover import is_nearly_there
from lbfgs_jax._solver.iterate import Iterate
from lbfgs_jax._solver.machine import Machine
from lbfgs_jax._solver.state import State
from lbfgs_jax._solver.tolerances import Tolerances
from lbfgs_jax._tracing import select

_LARGEST_SCALED = 500  # variables, beyond which the passes over them would show in the time
_INSETS = 0, 1e-2, 1e-4, 1e-6  # of a variable's size, by which each attempt moves the start


class Run(NamedTuple):
    """Only the state is ever stored. A caller who keeps it has none of the rest."""

    state: State
    aux: Any  # the objective's second output at the iterate
    scaling: Scaling = UNSCALED
    attempts: Any = None  # at a start, so far
    is_waiting: Any = np.False_  # for `set_out` to make another
    overrides: Any = None  # of the objective's data: see `Objective.prepare`


def begin(
    machine: Machine, x0: Array, x_scale: Any, region: FeasibleSet, tolerances: Tolerances
) -> Run:
    """With rows, this and `tick` may leave the run waiting for `set_out`."""
    scaling = UNSCALED
    if x_scale is not None:
        scaling = Scaling(x_scale, is_given=True)
    elif region.has_rows:  # they need lengths before the start can be projected
        lengths = guess_lengths(region.clip(x0), region)
        scaling = Scaling(jnp.where(tolerances.has_own_gtol == 0, lengths, 1))
    elif _guesses(machine):
        scaling = Scaling(jnp.ones_like(x0))
    state = machine.init(x0, region, projects=not region.has_rows)
    attempts = jnp.int32(not region.has_rows)
    return Run(state, None, scaling, attempts, state.running & region.has_rows)


def take_over(run: Run, earlier: Iterate) -> Run:
    """After a shortcut. A problem that it has solved stays so."""
    here = run.state.here._replace(x=earlier.here.x, value=earlier.here.value)
    ended = dataclasses.replace(run.state, here=here, status=earlier.status)
    state = select(earlier.running, run.state, ended)
    counts: Any = dict(iterations=earlier.iterations, evaluations=earlier.evaluations)
    return run._replace(state=dataclasses.replace(state, **counts))


def _guesses(machine: Machine) -> bool:
    method = machine.method
    is_small = machine.layout.size <= _LARGEST_SCALED or isinstance(method, NonlinearSQP)
    return is_small and not (method.needs_root or method.needs_products or method.is_rescue)


def tick(
    machine: Machine,
    run: Run,
    evaluation: Evaluation,
    region: FeasibleSet,
    tolerances: Tolerances,
) -> Run:
    """Take in the evaluation at the trial."""
    old, constraints = run.state, evaluation.constraints
    scaling = _rescale(machine, run, evaluation, region, tolerances)
    new, events = machine.advance(old, evaluation, region, old.is_anchor, scaling)
    own_gtol = jnp.where(tolerances.has_own_gtol > 0, tolerances.gtol, -1)
    if machine.method.needs_products:
        has_more = new.method.products < tolerances.most_products(is_fit=True)
        tolerances = tolerances._replace(max_iterations=has_more * tolerances.max_iterations)
    new = machine.conclude(new, events, region, tolerances._replace(gtol=own_gtol), scaling)

    is_near = tolerances.verifies & is_nearly_there(machine, old, new, evaluation, events, scaling)
    hands_over = (new.running | (new.status == Status.MAX_ITERATIONS)) & is_near
    hands_over |= new.running & machine.method.is_rescue
    status = jnp.where(hands_over, jnp.int32(Status.PRECISION_LIMIT), new.status)

    # A function may have no value on a limit, and no slope at a point of symmetry.
    has_limits = region.has_bounds or region.has_rows
    retries = events.starts_nonfinite & (has_limits | jnp.isfinite(evaluation.value))
    if constraints is not None:
        is_sound = FeasibleSet(constraints.lower, constraints.upper).is_well_formed()
        retries = is_sound & (retries | (events.gives_up & (status == Status.INFEASIBLE)))
        status = jnp.where(is_sound, status, jnp.int32(Status.INFEASIBLE))
    retries &= (run.attempts < len(_INSETS)) & (new.evaluations < tolerances.max_evaluations)
    retries &= new.iterations < jnp.maximum(tolerances.max_iterations, 1)
    aux = select(events.moved | old.is_anchor, evaluation.aux, run.aux)
    run = run._replace(state=dataclasses.replace(new, status=status), aux=aux, scaling=scaling)
    if scaling.lengths is None and machine.layout.size > _LARGEST_SCALED and not has_limits:
        return run
    status = jnp.where(retries, jnp.int32(Status.RUNNING), status)
    state = dataclasses.replace(new, status=status, is_anchor=retries)
    run = run._replace(state=state, is_waiting=retries)
    return run if region.has_rows else set_out(machine, run, region)


def _rescale(
    machine: Machine,
    run: Run,
    evaluation: Evaluation,
    region: FeasibleSet,
    tolerances: Tolerances,
) -> Scaling:
    """At a start, whose slopes show more than its size. A caller's `gtol` keeps their units."""
    if run.scaling.is_given or not _guesses(machine):
        return run.scaling
    is_nonlinear = evaluation.constraints is not None

    def guess(_: Array, read: tuple[Evaluation, FeasibleSet]) -> Array:
        start, region = read
        region = linearise(region, start.x, start.constraints)
        return guess_lengths(start.x, region, start.grad, is_nonlinear)

    is_due = run.state.is_anchor & ((tolerances.has_own_gtol == 0) | is_nonlinear)
    read = evaluation._replace(aux=None), region
    return Scaling(rarely(is_due, guess, run.scaling.lengths, read, is_cheap=True))


def set_out(machine: Machine, run: Run, region: FeasibleSet) -> Run:
    """Give a waiting run its feasible start. A later one is shaken, and moved off the limits.

    A driver calls it between ticks, so that all starts share one copy of the projection.
    """

    def move(_: Any, read: tuple[Array, Array, FeasibleSet, Scaling]) -> tuple[Array, Array]:
        x, attempts, region, scaling = read
        share = jnp.asarray(_INSETS, x.dtype)[jnp.minimum(attempts, len(_INSETS) - 1)]
        sizes = jnp.where(x != 0, jnp.abs(x), scaling.factor)
        shaken = x + share * sizes * scatter(x.size, attempts - 1, x.dtype)
        point, exists = machine.nearest_feasible(shaken, inset(region, sizes, share), scaling)
        return jnp.where(exists, region.clip(point), x), exists | (attempts > 0)

    state, read = run.state, (run.state.here.x, run.attempts, region, run.scaling)
    unmoved = state.trial, jnp.asarray(True)
    trial, exists = rarely(run.is_waiting, move, unmoved, read, is_cheap=not region.has_rows)
    state = dataclasses.replace(state, trial=trial)
    if region.has_rows:
        here = state.here._replace(x=jnp.where(run.attempts == 0, trial, state.here.x))
        status = jnp.where(exists, state.status, jnp.int32(Status.INFEASIBLE))
        state = dataclasses.replace(state, here=here, status=status)
    attempts = run.attempts + run.is_waiting
    return run._replace(state=state, attempts=attempts, is_waiting=jnp.asarray(False))


def finish(machine: Machine, run: Run, region: FeasibleSet, tolerances: Tolerances) -> Iterate:
    """A run that has come to rest is left `RUNNING`, if the next stage is to judge it."""
    state, status = run.state, run.state.status
    kept = (getattr(state.method, name, None) for name in ("root", "constraints", "norms"))
    here = run.scaling.inverted().of_point(Evaluation(*state.here, run.aux, *kept))
    here = here._replace(x=state.here.x, grad=state.here.grad)
    is_at_rest = (status == Status.PRECISION_LIMIT) | (status == Status.SEARCH_FAILED)
    is_at_rest |= (status == Status.NONFINITE) & jnp.isfinite(state.optimality)
    goes_on = is_at_rest & (tolerances.verifies | machine.method.is_rescue)
    has_rows = region.has_rows or here.constraints is not None
    return Iterate(
        here=here,
        multipliers=machine.multipliers(state, region, run.scaling).rows if has_rows else None,
        status=jnp.where(goes_on, jnp.int32(Status.RUNNING), status),
        iterations=state.iterations,
        evaluations=state.evaluations,
        products=getattr(state.method, "products", jnp.zeros_like(state.evaluations)),
        optimality=state.optimality,
        history=state.history,
    )

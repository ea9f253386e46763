"""The third stage: Newton's method, until a point is certified or it is clear that none will be.

Each iteration forms a Hessian along the last one's conjugate directions, and searches along the
step. Once the steps have settled, a Hessian that is definite and has held over the last step is the
certificate of `certify`. Along any other direction only values can decide: see `profile`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lbfgs_jax._linalg.vectors import max_abs, safe_divide
from lbfgs_jax._optimality.decades import Scan
from lbfgs_jax._optimality.dense import DenseModel
from lbfgs_jax._optimality.krylov import Krylov, Witness
from lbfgs_jax._optimality.model import MOST_CHANGE, NewtonStep, Terms
from lbfgs_jax._optimality.oracle import Oracle, Setting
from lbfgs_jax._optimality.reduced_hessian import ConjugateBasis
from lbfgs_jax._optimality.rounding import Rounding, find_spacing
from lbfgs_jax._optimality.search import Search, Task, search
from lbfgs_jax._problem.evaluation import Evaluation
from lbfgs_jax._result import Status
from lbfgs_jax._solver import verdict
from lbfgs_jax._solver.certify import CONTRACTION, is_feasible, is_negligible, leap_to_zero
from lbfgs_jax._solver.ending import first_that_holds
from lbfgs_jax._solver.iterate import Iterate, find_optimality, success_status
from lbfgs_jax._solver.tolerances import Tolerances
from lbfgs_jax._solver.verdict import CLEAR, FAIR, Scene
from lbfgs_jax._tracing import select

_PATIENCE = 3  # iterations within the noise that bring no lower decrement
_MOST_IDLE = 20  # iterations in a row that bring none, and no fair share of their promise
_SHORT = 1 / 32  # of a variable, for a step. One on the way to zero is longer, up to x¹⁶.


class Rescue(NamedTuple):
    iterate: Iterate
    basis: Any  # for the next Hessian
    spacing: Array  # of its differences
    sizes: Array  # that the variables have shown themselves to have, or infinity
    radius: Array  # of the next step, relative to the size of x
    noise: Array  # in the values, as measured
    futile: Array  # the decrement of the last step that led nowhere
    slide: Array  # for these two see `Scene`
    plateau: Array
    is_suspect: Array  # the gradient: it is supplied, or has been at odds with the values
    checked: Array  # the value to which a check of it last led, or infinity
    decrement: Array  # of the last step, if it was taken whole; or else -1
    record: Array  # the least decrement since the value last fell
    idle: Array  # iterations since either
    has_failed: Array  # the last search
    was_settled: Array


class Assessment(NamedTuple):
    """Of a step, before the search."""

    rounding: Rounding
    length: Array  # in sizes of the variables
    is_settled: Array
    is_moot: Array
    is_probe: Array  # the steps end, and the directions in doubt are searched
    is_suspect: Array  # for these two see `Task`
    is_step_in_doubt: Array
    noise: Array


def begin(oracle: Oracle, iterate: Iterate, tolerances: Tolerances) -> Rescue:
    here, setting = iterate.here, oracle.setting
    bases: Any = ConjugateBasis if iterate.is_dense else Witness
    basis, sizes = bases.at(here, iterate.multipliers, setting), jnp.full_like(here.x, jnp.inf)
    iterate = iterate.within_budget(oracle, tolerances)
    return _afresh(iterate, basis, find_spacing(here, setting), sizes)


def restart(state: Rescue, point: Evaluation) -> Rescue:
    """At a point far away, on the guess that the curvature is the same in the logarithms."""
    ratios = safe_divide(point.x, state.iterate.here.x, 1.0)
    iterate = state.iterate._replace(here=point, status=jnp.int32(Status.RUNNING))
    basis = state.basis._replace(rows=state.basis.rows * ratios)
    return _afresh(iterate, basis, state.spacing * ratios, jnp.maximum(state.sizes, abs(point.x)))


def _afresh(iterate: Iterate, basis: Any, spacing: Array, sizes: Array) -> Rescue:
    zero, no = jnp.zeros_like(iterate.optimality), jnp.asarray(False)
    return Rescue(
        iterate=iterate,
        basis=basis,
        spacing=spacing,
        sizes=sizes,
        radius=zero + jnp.inf,
        noise=zero,
        futile=zero,
        slide=zero,
        plateau=zero - jnp.inf,
        is_suspect=no,
        checked=zero + jnp.inf,
        decrement=zero - 1,
        record=zero + jnp.inf,
        idle=jnp.int32(0),
        has_failed=no,
        was_settled=no,
    )


def advance(
    oracle: Oracle, state: Rescue, tolerances: Tolerances, scan: Scan, is_scout: Any = False
) -> tuple[Rescue, Search, Rounding]:
    """One Hessian, the search that follows, and the rounding before it. A scout makes no probe."""
    iterate, given = state.iterate, oracle
    oracle = given.within(state.sizes)
    kind: Any = DenseModel if iterate.is_dense else Krylov
    hessian = oracle.hessian(iterate.here.x, iterate.multipliers, state.spacing)
    products = iterate.products_left(oracle, tolerances)
    terms = Terms(products, iterate.multipliers, state.radius, state.futile)
    model = kind.form(oracle, hessian, iterate.here, state.basis, terms)
    step = leap_to_zero(iterate.here, model.step(oracle, hessian, iterate.here), oracle.setting)
    iterate = iterate._replace(products=iterate.products + model.products + step.products)
    sizes = _find_sizes(state.sizes, iterate.here, model, step, oracle.setting)
    is_suspect, oracle = state.is_suspect | (not given.is_derived), given.within(sizes)
    state = state._replace(iterate=iterate, sizes=sizes, is_suspect=is_suspect)

    seen = _assess(state, model, step, tolerances, oracle.setting)
    is_spent = jnp.where(seen.is_probe, is_scout, iterate.iterations >= tolerances.max_iterations)
    evaluations = jnp.where(is_spent, 0, iterate.evaluations_left(oracle, tolerances))
    left = evaluations, 1 if iterate.is_dense else iterate.products_left(oracle, tolerances)
    # A step that has settled is not taken, even if the active set needs another Hessian.
    step = step._replace(target=jnp.where(seen.is_settled, iterate.here.x, step.target))
    doubts = seen.is_suspect, seen.is_step_in_doubt
    task = Task(step, seen.is_probe, *doubts, seen.noise, seen.rounding, scan, *left)
    found = search(oracle, hessian, model, iterate.here, task)
    state = _conclude(state, model, step, found, seen, tolerances, oracle.setting)
    return state, found, seen.rounding


@jax.jit
def _assess(
    state: Rescue, model: Any, step: NewtonStep, tolerances: Tolerances, setting: Setting
) -> Assessment:
    here, decrement = state.iterate.here, step.decrement
    rounding, is_steady = Rounding.at(here, model.roots, setting), model.change <= MOST_CHANGE
    noise = jnp.maximum(rounding.usual, jnp.minimum(state.noise, rounding.most))
    is_level = find_optimality(here, step.multipliers, setting.region) <= tolerances.gtol
    stagnates = (decrement > CONTRACTION * state.decrement) & (decrement <= rounding.most)
    stagnates &= state.record < jnp.inf  # the value did not fall
    stagnates |= (state.decrement <= rounding.of_x) & (decrement <= rounding.of_x)
    is_blind = jnp.where(
        state.idle < _PATIENCE, is_level & (CLEAR**2 * decrement <= noise), decrement <= noise
    )
    is_blind &= (CLEAR**2 * decrement > state.decrement) | (decrement <= rounding.of_x)
    is_settled = jnp.where(is_steady, stagnates, is_blind) & ~step.is_venturing
    # Beside the floor of a flat valley that bends, the curvature along it is not yet zero.
    is_settled |= is_negligible(here, step, rounding, is_level & model.is_definite, setting)
    length = max_abs(step.move / setting.reach(here.x))
    is_short = length <= setting.precision ** (1 / 3)
    is_moot = _is_moot(here, model, step, rounding, is_short, setting)
    # Only a whole step shows whether the Hessian holds over it.
    is_stuck = state.has_failed & (decrement >= state.futile / 2) & is_moot
    is_settled = (
        ((is_settled & (state.decrement >= 0)) | is_stuck) & step.is_sound & ~step.is_damped
    )
    is_probe = is_settled & (step.keeps_active | state.was_settled)
    is_suspect = state.is_suspect & jnp.any(here.x != setting.start)
    of_probe = jnp.where(is_suspect, rounding.along_one_of(here.x.size), rounding.usual)
    noise = jnp.where(is_probe, of_probe, noise)
    doubts = is_suspect, is_stuck | ~is_steady
    return Assessment(rounding, length, is_settled, is_moot, is_probe, *doubts, noise)


def _is_moot(
    point: Evaluation,
    model: Any,
    step: NewtonStep,
    rounding: Rounding,
    is_short: Array,
    setting: Setting,
) -> Array:
    """Whether rounding may explain that a step has failed: that of the value, or of x.

    Unless the Hessian is singular, more than the usual noise excuses only a short step. Over a
    longer one that Hessian may not hold, as in a valley that bends.
    """
    is_singular = ~model.is_definite & (model.concavity <= 0)
    noise = jnp.where(is_short | is_singular, rounding.most, rounding.usual)
    spacings = setting.eps * setting.sizes(point.x)
    return (step.decrement <= noise) | jnp.all(jnp.abs(step.move) <= spacings)


@jax.jit
def _find_sizes(
    sizes: Array, here: Evaluation, model: Any, step: NewtonStep, setting: Setting
) -> Array:
    """A variable that matters at its size and stays there is small, and not on its way to zero."""
    terms = (model.roots * here.x) ** 2
    value, least = abs(here.value), setting.eps * jnp.sum(terms)
    stays = (terms > setting.eps**0.5 * (value + least)) & (model.is_definite | (value > least))
    is_short = (abs(step.move) < _SHORT * abs(here.x)) & (step.move != 0)
    return jnp.where(stays & (is_short | (step.decrement < value)), abs(here.x), sizes)


@jax.jit
def _conclude(
    state: Rescue,
    model: Any,
    step: NewtonStep,
    found: Search,
    seen: Assessment,
    tolerances: Tolerances,
    setting: Setting,
) -> Rescue:
    old, here, decrement = state.iterate, state.iterate.here, step.decrement
    is_probe, can_move = found.is_probe, old.iterations < tolerances.max_iterations
    moves, is_void = found.best_length != 0, step.is_sound & (found.evaluations == 0)
    point = select(can_move, found.best, here)
    multipliers = select(step.is_sound, step.multipliers, old.multipliers)
    new = old.moved_to(point, multipliers, setting.region)
    new = new._replace(
        evaluations=old.evaluations + found.evaluations, products=old.products + found.products
    )

    reach, fall = setting.reach(here.x), -found.best_change
    is_whole = ~is_probe & ~step.is_damped & (is_void | (found.best_length >= 1))
    fails = ~is_probe & ~moves & ~is_void
    gives_up = fails & ~step.is_damped
    has_fallen = fall > jnp.maximum(found.noise, jnp.where(is_probe, 0, FAIR * decrement))
    has_progressed = has_fallen | (
        (fall > FAIR * decrement) & (CLEAR**2 * decrement > found.noise) & ~is_probe
    )
    has_progressed |= decrement < state.record / 2
    idle = jnp.where(has_progressed, 0, state.idle + 1)
    taken = max_abs((point.x - here.x) / reach)
    is_cut = moves & ~is_probe & (found.best_length < 1) & (fall > CLEAR * found.noise)
    radius = jnp.where(has_fallen, jnp.maximum(state.radius, 4 * taken), jnp.inf)
    is_forgotten = fall > jnp.maximum(found.noise, state.futile)

    has_ended, is_met = is_probe & ~moves & ~found.goes_on, jnp.asarray(is_feasible(point, setting))
    now = old, new, model, step, found, seen.rounding, setting, seen.length, has_ended
    scene = Scene(*now, noise=state.noise, last_slide=state.slide, plateau=state.plateau)
    is_lost = verdict.runs_away(scene)
    is_hopeless = (gives_up & ~(seen.is_moot & step.is_sound)) | (idle > _MOST_IDLE)
    # The steps of a wrong gradient take back a small fall, so that the check finds it again.
    is_caught = is_probe & moves & (found.number < 0)
    is_hopeless |= is_caught & (here.value > state.checked + found.noise / 2)
    is_hopeless |= (has_ended & ~is_met) | verdict.is_unproven(scene)
    magnitude = jnp.maximum(jnp.maximum(jnp.abs(here.value), jnp.abs(point.value)), 1)
    longest, is_step = max_abs(point.x - here.x), moves & is_whole & is_met
    is_step |= has_ended & ~tolerances.verifies  # the last step was too small to take
    status = first_that_holds(
        (
            (tolerances.has_own_gtol > 0) & (new.optimality <= tolerances.gtol) & is_met,
            Status.CONVERGED,
        ),
        ((found.goes_on & ~moves) | (moves & ~can_move), new.spent_status(tolerances)),
        (is_lost | (is_hopeless & (scene.growth > verdict.RUNAWAY)), Status.DIVERGED),
        (is_hopeless & found.is_walled, Status.NONFINITE),
        (is_hopeless & ~is_met, Status.INFEASIBLE),
        (is_hopeless, Status.SEARCH_FAILED),
        (
            is_step & (tolerances.ftol > 0) & (fall <= tolerances.ftol * magnitude),
            Status.SMALL_DECREASE,
        ),
        (
            is_step & (longest < tolerances.xtol * jnp.maximum(max_abs(point.x), 1)),
            Status.SMALL_STEP,
        ),
        (has_ended, success_status(new, tolerances)),
    )
    return Rescue(
        iterate=new._replace(status=status),
        basis=step.basis,
        spacing=find_spacing(point, setting, (model.roots, model.spreads)),
        sizes=jnp.maximum(state.sizes, abs(point.x)),
        radius=jnp.where(is_cut, 2 * taken, radius),
        noise=jnp.where(is_forgotten, 0, found.noise),
        futile=jnp.where(gives_up, decrement, jnp.where(is_forgotten, 0, state.futile)),
        slide=scene.slide,
        plateau=jnp.where(is_probe & moves & found.is_blank, jnp.inf, state.plateau),
        is_suspect=state.is_suspect | found.is_suspect,
        checked=jnp.where(is_caught, point.value, state.checked),
        decrement=jnp.where(is_whole, decrement, -1),
        record=jnp.where(has_fallen, jnp.inf, jnp.minimum(state.record, decrement)),
        idle=idle,
        has_failed=gives_up | (state.has_failed & seen.is_settled & ~moves),
        was_settled=seen.is_settled,
    )

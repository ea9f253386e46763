"""The second stage: one Hessian, and Newton steps with it, prove that a point is a minimiser.

If the reduced Hessian is positive definite, the multipliers have the right signs, and the Hessian
hardly changes over a Newton step, then a strict local minimiser lies within twice that step. These
are the second-order sufficient conditions (Nocedal and Wright, "Numerical Optimization", 2006,
theorem 12.6) with Kantorovich's theorem in its affine invariant form (Deuflhard, "Newton Methods
for Nonlinear Problems", 2004, section 2.1). Whatever is less plain is left to the rescue.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lbfgs_jax._constraints.linearised import linearise
from lbfgs_jax._linalg.loops import while_usually
from lbfgs_jax._linalg.vectors import dot
from lbfgs_jax._optimality import gradient_check
from lbfgs_jax._optimality.dense import DenseModel
from lbfgs_jax._optimality.krylov import PlainKrylov, Witness
from lbfgs_jax._optimality.model import MOST_CHANGE, NewtonStep, Terms
from lbfgs_jax._optimality.oracle import Oracle, Setting
from lbfgs_jax._optimality.reduced_hessian import Cholesky, ConjugateBasis
from lbfgs_jax._optimality.rounding import Rounding, find_spacing, has_underflowed, mismatch
from lbfgs_jax._problem.evaluation import Evaluation
from lbfgs_jax._solver.iterate import Iterate, find_optimality, success_status
from lbfgs_jax._solver.tolerances import Tolerances
from lbfgs_jax._tracing import select

_LARGEST_DENSE = 48  # variables, beyond which their products would cost more than the descent
CONTRACTION = 0.25  # of the decrement over a step. Where it shrinks less, it is only rounding.
_SPACINGS = 4  # of x, within which a step is rounding
_SHRINKS = 15 / 16  # a Newton step leaves less of x, on any power up to the 16th
_MOST_STEPS, _ATTEMPTS = 8, 2
_USUAL_STEPS = {4: 2, 8: 3}  # by the size of the dtype. An accelerator makes no more in an attempt.


def is_negligible(
    point: Evaluation, step: NewtonStep, rounding: Rounding, is_level: Array, setting: Setting
) -> Array:
    """Whether a step is not worth taking. `is_level` says that the gradient is within `gtol`."""
    if (constraints := point.constraints) is not None:
        errors = constraints.rounding(setting.reach(point.x), setting.eps)
        is_level &= jnp.all(jnp.abs(constraints.excess()) <= errors)
    is_rounding = jnp.all(jnp.abs(step.move) <= _SPACINGS * setting.eps * jnp.abs(point.x))
    return is_rounding | (is_level & (step.decrement <= rounding.negligible))


@jax.jit
def leap_to_zero(point: Evaluation, step: NewtonStep, setting: Setting) -> NewtonStep:
    """The step, or one to next to zero if the value and the variables that still move all vanish.

    No relative test can end an approach to zero, and an absolute one would stop short of a small
    answer. After the leap the step either is void, or leads to that answer. Zero itself is spared,
    since a norm has no gradient there.
    """
    x, signs = point.x, jnp.sign(point.x)
    small, least = _SPACINGS * setting.resolution(x), setting.eps * setting.resolution(0 * x)
    leaps = (signs * step.target < _SHRINKS * jnp.abs(x)) & (abs(step.target) <= _SPACINGS * small)
    leaps &= (jnp.abs(x) > least) | (jnp.abs(step.target) <= least)
    leaps &= jnp.all(leaps | (abs(step.move) <= small)) & (step.decrement >= jnp.abs(point.value))
    target = jnp.where(leaps, setting.region.clip(jnp.clip(x, -least, least)), step.target)
    if (region := linearise(setting.region, x, point.constraints)).has_rows:
        values = dot(region.rows, target)
        errors = dot(jnp.abs(region.rows), _SPACINGS * setting.eps * jnp.abs(x) + least)
        leaps &= jnp.all(
            abs(values - jnp.clip(values, region.row_lower, region.row_upper)) <= errors
        )
        target = jnp.where(leaps, target, step.target)
    return step._replace(target=target, move=jnp.where(leaps, target - x, step.move))


def is_feasible(point: Evaluation, setting: Setting) -> Any:
    return point.constraints is None or point.constraints.are_met(
        setting.reach(point.x), setting.eps
    )


class _Chord(NamedTuple):
    """Newton steps with one factor."""

    point: Evaluation  # the best so far
    multipliers: Any
    trial: Evaluation
    target: Array  # of the step from `point`
    decrement: Array
    allowance: Array  # for the values to differ from what the gradients foretell
    steps: Array
    products: Array
    is_settled: Array
    goes_on: Array


def is_matrix_free(size: int, root: Any, has_rows: bool) -> bool:
    return size > _LARGEST_DENSE and root is None and not has_rows


def certify(oracle: Oracle, iterate: Iterate, tolerances: Tolerances) -> Iterate:
    """The point, polished and with its status, if it is certified. One that has ended stays."""

    def attempt(carry: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        new, has_moved = _certify(oracle, carry[0], tolerances)
        return new.within_budget(oracle, tolerances), jnp.where(has_moved, carry[1] - 1, 0)

    start = iterate.within_budget(oracle, tolerances), jnp.int32(_ATTEMPTS)
    goes_on = lambda carry: carry[0].running & (carry[1] > 0)
    loop = functools.partial(while_usually, 1) if oracle.is_traced else oracle.loop
    return loop(goes_on, attempt, start)[0]


def _certify(oracle: Oracle, iterate: Iterate, tolerances: Tolerances) -> tuple[Iterate, Array]:
    """Also whether it has moved. If the Hessian did not hold, one from there may."""
    here, setting = iterate.here, oracle.setting
    kind: Any = Cholesky if iterate.multipliers is None else DenseModel
    bases: Any = ConjugateBasis
    if is_matrix_free(here.x.size, here.root, iterate.multipliers is not None):
        kind, bases = PlainKrylov, Witness
    # The products that check the Hessian are set aside first.
    terms = Terms(iterate.products_left(oracle, tolerances) - 2, iterate.multipliers)
    hessian = oracle.hessian(here.x, iterate.multipliers, find_spacing(here, setting), here)
    model = kind.form(oracle, hessian, here, bases.at(here, iterate.multipliers, setting), terms)
    iterate = iterate._replace(products=iterate.products + model.products + 1)

    def advance(chord: _Chord) -> _Chord:
        step = leap_to_zero(chord.trial, model.step(oracle, hessian, chord.trial), setting)
        spent = iterate._replace(products=iterate.products + chord.products + step.products)
        left = spent.evaluations_left(oracle, tolerances)
        left = jnp.where(iterate.iterations < tolerances.max_iterations, left, 0)
        chord = _weigh(chord, step, model.roots, left, tolerances.gtol, setting)
        is_due, x = chord.goes_on, chord.target
        if not oracle.is_derived:
            checks = chord.is_settled & jnp.any(chord.point.x != setting.start)
            chord = chord._replace(is_settled=chord.is_settled & (~checks | (chord.steps < left)))
            aside = gradient_check.step_aside(chord.point, model.random_line, model.roots, setting)
            is_due, x = is_due | (checks & chord.is_settled), jnp.where(checks, aside, x)
        trial = oracle.when(is_due, lambda _: oracle.evaluate(x), chord.trial)
        return chord._replace(trial=trial, steps=chord.steps + is_due)

    infinity, none = jnp.full_like(here.value, jnp.inf), jnp.int32(0)
    rest = here, here.x, infinity, infinity, none, none, jnp.asarray(False), model.is_definite
    chord = _Chord(here, iterate.multipliers, *rest)
    briefly = functools.partial(oracle.briefly, _USUAL_STEPS[here.x.dtype.itemsize] + 1)
    loop = briefly if kind is Cholesky else oracle.loop  # the others' steps hold loops anyway
    chord = loop(lambda chord: chord.goes_on, advance, chord)
    if not oracle.is_derived:
        ends = chord.point, chord.trial, chord.multipliers
        is_right = gradient_check.agrees(*ends, model.roots, setting)
        chord = chord._replace(is_settled=chord.is_settled & is_right)

    spacing = find_spacing(here, setting, (model.roots, model.spreads))
    drift = model.drift(oracle.hessian(chord.target, chord.multipliers, spacing))
    iterate = iterate._replace(
        evaluations=iterate.evaluations + chord.steps, products=iterate.products + chord.products
    )
    polished = iterate.moved_to(chord.point, chord.multipliers, setting.region)
    status = jnp.where(
        drift <= MOST_CHANGE / 2, success_status(polished, tolerances), iterate.status
    )
    polished = polished._replace(status=jnp.where(chord.is_settled, status, iterate.status))
    has_moved = chord.is_settled | chord.goes_on
    return select(has_moved, polished, iterate), has_moved


@jax.jit
def _weigh(
    chord: _Chord, step: NewtonStep, roots: Array, left: Array, gtol: Array, setting: Setting
) -> _Chord:
    """Take in the step from the trial."""
    trial, rounding = chord.trial, Rounding.at(chord.trial, roots, setting)
    is_first = chord.steps == 0
    allowance = jnp.where(is_first, step.decrement / 4, chord.allowance)
    is_sound = step.is_sound & step.keeps_active & (trial.value < jnp.inf)
    is_sound &= mismatch(chord.point, trial) <= allowance + rounding.usual
    # A step that the bounds cut short has found other active ones.
    cut = roots * (trial.x + step.move - step.target)
    is_sound &= dot(cut, cut) <= jnp.maximum(step.decrement / 64, 64 * rounding.of_x)
    is_sound &= ~has_underflowed(trial, rounding)
    contracts = step.decrement < CONTRACTION * chord.decrement
    is_level = find_optimality(trial, step.multipliers, setting.region) <= gtol
    # One step from within the rounding of x leaves nothing that the dtype can hold.
    is_settled = is_negligible(trial, step, rounding, is_level, setting)
    is_settled |= chord.decrement <= jnp.where(contracts, 64 * rounding.of_x, rounding.usual)
    is_better = is_first | (step.decrement < chord.decrement)
    new, old = (trial, step.multipliers), (chord.point, chord.multipliers)
    point, multipliers = select(is_better, new, old)
    return chord._replace(
        point=point,
        multipliers=multipliers,
        target=step.target,
        decrement=step.decrement,
        allowance=allowance,
        products=chord.products + step.products,
        is_settled=is_sound & is_settled & is_feasible(point, setting),
        goes_on=is_sound & ~is_settled & contracts & (chord.steps < jnp.minimum(left, _MOST_STEPS)),
    )

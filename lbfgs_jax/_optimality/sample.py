"""The objective at a point of a line, minimised across that line: a point of its profile.

A valley may bend, and so may a constraint. Newton steps with the model at hand bring the point back
to the floor, as second-order corrections do (Nocedal and Wright, "Numerical Optimization", 2006,
section 15.6). A change that rounding might explain is then set against the noise that nearby
evaluations show, after Moré and Wild, "Estimating computational noise" (2011).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lbfgs_jax._linalg.vectors import dot, max_abs, safe_divide, scatter
from lbfgs_jax._optimality.model import Aim, NewtonStep
from lbfgs_jax._optimality.oracle import Oracle, Product, Setting
from lbfgs_jax._optimality.rounding import Rounding, mismatch
from lbfgs_jax._problem.evaluation import Evaluation
from lbfgs_jax._tracing import select

_MOST_CORRECTIONS = 4, 12  # of a step, and of a probe
_MOST_STALLS = 3
_CAUTION = 8  # times what the model says is left to gain across the line
_MOST_WEIGHT = 64.0  # of a correction
_PENALTY = 2  # times its multiplier, that the merit charges for a violation
_NEAR = 1e-3  # of its terms, by which a point of a profile may violate a constraint
_JITTERS, _JITTER = 3, 1 / 32  # evaluations that measure the noise, and their most of the way back
_NOISE = 8  # times the largest error that they show


class Request(NamedTuple):
    line: Array
    length: Array
    target: Array  # where a length of 1 leads, if this is a Newton step
    is_probe: Array  # the profile itself is wanted, and not just a point that is low enough
    enough: Array  # change, for a step
    is_venturing: Array
    weight: Array  # of the first correction
    noise: Array
    multipliers: Any  # of the rows, at the origin
    evaluations: Array  # that the budget has left


class Sample(NamedTuple):
    point: Evaluation
    change: Array  # of the merit function, from the origin
    on_line: Array  # that change before any correction
    slope: Array  # there
    noise: Array
    measured: Array  # by the jitters
    weight: Array  # of the next correction
    is_open: Array  # to corrections
    is_reached: Array  # they have found the floor
    corrections: Array
    stalls: Array  # of those, that have not halved the change
    jitters: Array
    evaluations: Array
    products: Array
    goes_on: Array


def take_sample(
    oracle: Oracle, hessian: Product, model: Any, origin: Evaluation, request: Request
) -> Sample:
    def advance(sample: Sample) -> Sample:
        step = model.step(oracle, hessian, sample.point, _aim(sample, request))
        sample, x, penalties = _choose(sample, step, origin, request, model.roots, oracle.setting)
        absorb = lambda sample: _absorb(sample, oracle.evaluate(x), step, origin, penalties)
        return oracle.when(sample.goes_on, absorb, sample)

    zero, none, yes = jnp.zeros_like(origin.value), jnp.int32(0), jnp.asarray(True)
    start = Sample(
        point=origin,
        change=zero,
        on_line=zero,
        slope=zero,
        noise=request.noise,
        measured=zero,
        weight=request.weight,
        is_open=yes,
        is_reached=~yes,
        corrections=none,
        stalls=none,
        jitters=none,
        evaluations=none,
        products=none,
        goes_on=yes,
    )
    sample = oracle.loop(lambda sample: sample.goes_on, advance, start)
    return sample if origin.constraints is None else _wall_off(sample, origin, request)


@jax.jit
def _wall_off(sample: Sample, origin: Evaluation, request: Request) -> Sample:
    """A low point that is off the constraints shows nothing, so the profile is to look nearer."""
    is_off = jnp.where(
        sample.change < -sample.noise, ~sample.is_reached, ~_is_near(sample.point, origin)
    )
    is_off &= request.is_probe & (sample.change <= sample.noise)
    change, on_line = (jnp.where(is_off, jnp.inf, a) for a in (sample.change, sample.on_line))
    return sample._replace(change=change, on_line=on_line)


def _is_near(point: Any, origin: Evaluation) -> Array:
    """To the nonlinear constraints. Further off, no penalty may be high enough."""
    sizes = jnp.abs(origin.x) + jnp.abs(point.x)
    return jnp.all(abs(point.constraints.excess()) <= point.constraints.rounding(sizes, _NEAR))


@jax.jit
def _aim(sample: Sample, request: Request) -> Aim:
    is_first = sample.evaluations == 0
    is_needed = request.is_probe | (sample.change > jnp.maximum(request.enough, sample.noise))
    is_needed |= sample.point.constraints is not None
    weight = jnp.where(is_needed & sample.is_open & ~is_first, sample.weight, 0)
    return Aim(request.line, weight, jnp.where(is_first, request.length * request.line, 0))


def _change(point: Evaluation, origin: Evaluation, penalties: Any) -> Array:
    change = point.value - origin.value
    if point.constraints is None or origin.constraints is None:
        return change
    growth = jnp.abs(point.constraints.excess()) - jnp.abs(origin.constraints.excess())
    return change + dot(penalties, growth)


@jax.jit
def _choose(
    sample: Sample,
    step: NewtonStep,
    origin: Evaluation,
    request: Request,
    roots: Array,
    setting: Setting,
) -> tuple[Sample, Array, Any]:
    """The next point to evaluate, if any: the first, a correction, or one that shows the noise."""
    point, weight, is_first = sample.point, sample.weight, sample.evaluations == 0
    is_open, is_finite = sample.is_open, point.value < jnp.inf
    change, penalties = sample.change, None
    rounding = Rounding.at(point, roots, setting)
    # A correction lowers the value, and its rounding with it.
    noise = jnp.where(is_open, request.noise, sample.noise)
    noise = jnp.maximum(noise, jnp.where(is_finite, rounding.usual, 0))
    if point.constraints is not None:
        sizes = jnp.maximum(jnp.abs(request.multipliers), jnp.abs(step.multipliers))
        penalties = _PENALTY * sizes[-point.constraints.values.size :]
        change = jnp.where(is_open, _change(point, origin, penalties), change)
        errors = point.constraints.rounding(setting.sizes(point.x), setting.eps)
        noise = jnp.maximum(noise, dot(penalties, errors))

    left = safe_divide(step.decrement * jnp.maximum(weight, 1), 2 * weight**2)
    is_reached = (
        is_finite & step.is_sound & (_CAUTION * left <= jnp.maximum(jnp.abs(change), noise))
    )
    if point.constraints is None:
        is_reached |= change < -noise
    else:
        is_reached &= _is_near(point, origin)
    may_pass = (change > request.enough) & (change - 2 * left < request.enough)
    may_pass &= left > noise
    corrects = is_open & is_finite & jnp.where(request.is_probe, ~is_reached, may_pass)
    corrects &= sample.corrections < jnp.where(request.is_probe, *_MOST_CORRECTIONS[::-1])
    corrects &= jnp.any(step.target != point.x) & ~is_first & (sample.stalls < _MOST_STALLS)
    is_reached = jnp.where(is_open, is_reached, sample.is_reached)
    jitters = (noise < jnp.abs(change)) & (jnp.abs(change) <= rounding.most) & is_finite
    jitters &= request.is_probe | (request.is_venturing & (change < 0))
    # The usual noise is an upper bound, which an offset inflates. So a nearby fall is measured.
    is_faint = request.is_probe & (abs(request.length) <= 1) & (point.constraints is None)
    is_faint &= (change < -jnp.maximum(rounding.least, sample.measured)) & (change >= -noise)
    is_faint &= noise < 2 * rounding.usual
    jitters |= is_faint
    jitters &= ~is_first & ~corrects & (sample.jitters < _JITTERS)

    x = jnp.where(request.length == 1, request.target, origin.x + request.length * request.line)
    x = jnp.where(is_first & ~request.is_probe & (request.length <= 1), x, step.target)
    shaken = point.x * (1 + setting.eps * scatter(x.size, sample.jitters, x.dtype))
    # The errors of neighbouring numbers may be alike, so each goes eight times further.
    back, spacings = (
        origin.x - point.x,
        2 * setting.eps * 8.0 ** (sample.jitters + 1).astype(x.dtype),
    )
    share = safe_divide(spacings, max_abs(back / setting.reach(point.x)))
    x = jnp.where(
        jitters,
        shaken + jnp.minimum(share, _JITTER / (3 - sample.jitters)).astype(x.dtype) * back,
        x,
    )
    most = jnp.where(sample.jitters > 0, jnp.maximum(rounding.most, request.noise), jnp.inf)
    most = jnp.where(is_faint & (sample.jitters == _JITTERS), sample.measured, most)
    sample = sample._replace(
        change=change,
        noise=jnp.minimum(noise, most),
        is_reached=is_reached,
        products=sample.products + step.products,
        on_line=jnp.where(sample.evaluations == 1, change, sample.on_line),
        slope=jnp.where(sample.evaluations == 1, dot(point.grad, request.line), sample.slope),
        is_open=is_first | corrects,
        goes_on=(is_first | corrects | jitters) & (sample.evaluations < request.evaluations),
    )
    return sample, x, penalties


@jax.jit
def _absorb(
    sample: Sample, new: Evaluation, step: NewtonStep, origin: Evaluation, penalties: Any
) -> Sample:
    old, weight = sample.point, sample.weight
    is_first, is_jitter = sample.evaluations == 0, ~sample.is_open
    change = _change(new, origin, penalties)
    is_taken = is_first | (~is_jitter & (change < sample.change))
    if new.constraints is None:  # the curvature here may be another: Barzilai and Borwein (1988)
        fitted = safe_divide(step.decrement, dot(new.grad - old.grad, new.x - old.x))
        weight = jnp.where(fitted > 0, jnp.minimum(fitted, _MOST_WEIGHT), weight)
    weight = jnp.where(is_taken, weight, jnp.minimum(weight, sample.weight / 2))
    error = jnp.where(is_jitter & (new.value < jnp.inf), _NOISE * mismatch(old, new), 0)
    return sample._replace(
        point=select(is_taken, new, old),
        change=jnp.where(is_taken, change, sample.change),
        noise=jnp.maximum(sample.noise, error),
        measured=jnp.maximum(sample.measured, error),
        corrections=sample.corrections + (~is_first & ~is_jitter),
        stalls=sample.stalls + (~is_first & ~is_jitter & ~(change < sample.change / 2)),
        jitters=sample.jitters + is_jitter,
        evaluations=sample.evaluations + 1,
        weight=jnp.where(is_first | is_jitter, sample.weight, weight),
    )
